"""Match each sample of a design, and turn the solutions into an estimate with a verdict."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.matching import averaging, constraints, designs, draws, pilot
from bayesdyn.matching.averaging import Runs, Solver
from bayesdyn.matching.designs import FactorDesign
from bayesdyn.matching.distributions import blur, regrid
from bayesdyn.matching.estimator import SMALL, MatchingProblem
from bayesdyn.matching.process import FactorProcess

if TYPE_CHECKING:
    from bayesdyn.matching.model import LatentMatching

_GROUP = 10  # pseudo-observations are blurred over this many where they could be people's own values
_ROLLING_POINTS = 1000
_LARGE = 20_000
_THIN = 600  # people in a subpanel
_MAX_CELLS = 200_000_000
_MOST_PERMUTATIONS = 1000
_TOO_NOISY = 0.5  # Monte Carlo error, in sampling errors


class Effort(NamedTuple):
    """The starts for each set of permutations, and the least and the most sets."""

    starts: int = 1
    least: int = 1
    most: int = 1


def estimate(
    model: "LatentMatching",
    panel: Panel,
    run: Run,
    solver: Solver,
    survey: np.ndarray | None,
    effort: Effort,
    *,
    start: str = "moments",
    reweighting: np.ndarray | None = None,
    rescale: bool = False,
    exhaustive: bool = False,
    **settings: Any,
) -> Estimate:
    """Match each sample under each set of permutations, and average. ``settings`` go to ``MatchingProblem``.

    ``survey`` holds the people's survey weights, and ``reweighting`` those of a Bayesian bootstrap.
    """
    survey_mass = np.ones(panel.n_people) if survey is None else survey
    mass = survey_mass if reweighting is None else survey_mass * reweighting
    weighted = survey is not None or reweighting is not None
    design = (designs.rolling if model._rolling else designs.static)(model, panel, mass, run.start)
    predictions = max(map(len, design.samples)) * (settings.get("repeats") or 1)
    _check_samples(design, predictions)
    if not exhaustive:
        effort = _affordable(effort, predictions, design)

    noise = None if model.noise is None else model.noise - model.noise.mean()
    samples = []
    for y, rows in zip(design.samples, design.people, strict=True):
        weights = mass[rows] if weighted else None
        problem = MatchingProblem(
            y, design.loadings, model.constraint, noise, weights, effort.starts, **settings
        )
        samples.append(_started(problem, start, survey_mass[rows]))
    averaging.solve_all(solver, samples, run, effort.least, effort.most)

    averages = [_rescaled(sample) if rescale else sample.mean() for sample in samples]
    factors = _factors(design, samples, averages, _grid_size(model, samples, run))
    process = _process(model, design, factors, panel.step, start, mass, run)
    table = _sample_table(design, samples, averages)
    result = Estimate(
        process,
        float(np.average(table["objective"], weights=table["people"])),
        design.problems,
        design.notes,
        details={
            "starts": effort.starts,
            "permutations": int(table["permutations"].max()),
            "trace": samples[0].solutions[0].trace.tolist(),
        },
        tables={"samples": table},
    )
    _judge_match(result, samples, predictions)
    if model._rolling and not rescale and (thin := int((table["people"] <= _THIN).sum())):
        result.notes.append(
            f"{thin} of {len(table)} subpanel(s) have at most {_THIN} people. In simulations of that size a "
            "permanent shock's P90 - P10 comes out 6% to 13% too low, so quote it with the bands of model.sample."
        )
    if not run.replicate:
        _judge_monte_carlo(result, design, samples)
    return result


def _check_samples(design: FactorDesign, predictions: int) -> None:
    if not all(np.ptp(s, axis=0).max() > 1e-12 * np.abs(s).max() for s in design.samples):
        raise DataError("Column 'y' does not vary across people, or its changes do not. Check the y column.")
    if predictions * sum(design.loadings.shape) > _MAX_CELLS:
        raise ValueError(
            f"{predictions:,} predictions are too many to hold. Lower repeats=, or take a sample."
        )


def _affordable(effort: Effort, predictions: int, design: FactorDesign) -> Effort:
    """Cut the effort for a large sample, and say so."""
    if predictions <= _LARGE:
        return effort
    sets = min(effort.least, max(1, 5 * _LARGE // predictions))
    fewer = Effort(1, sets, sets)
    if fewer != effort:
        design.notes.append(
            f"With {predictions:,} predictions, one start and {sets} set(s) of permutations were used. "
            "Pass exhaustive=True for all of them."
        )
    return fewer


def _started(problem: MatchingProblem, start: str, survey: np.ndarray) -> Runs:
    """Give the problem its pilot estimate, where there are people enough for one."""
    if start == "moments" or len(problem.y) < SMALL:
        return Runs(problem)
    points = min(len(problem.y), problem.points)
    effective = survey.sum() ** 2 / (survey**2).sum()
    first = pilot.estimate(problem.y, problem.loadings, problem.noise, problem.weights, effective, points)
    return Runs(replace(problem, first=first.x), first.errors)


def _covariance(problem: MatchingProblem) -> np.ndarray:
    return np.atleast_2d(np.cov(problem.y.T, aweights=problem.weights, ddof=0))


def _noise_variance(problem: MatchingProblem) -> float:
    return 0.0 if problem.noise is None else float(problem.noise.var())


def _rescaled(sample: Runs) -> np.ndarray:
    """The factors, stretched to the variances that the covariances imply."""
    x = sample.mean()
    problem = sample.problem
    wanted = constraints.variances(_covariance(problem) - _noise_variance(problem), problem.loadings)
    return x * np.sqrt(wanted / np.where(np.ptp(x, axis=1) > 0, x.var(axis=1), np.inf))[:, None]


def _grid_size(model: "LatentMatching", samples: list[Runs], run: Run) -> int:
    if run.start is not None:
        return run.start.params["factors"].shape[1]
    points = min(max(len(sample.problem.y) for sample in samples), samples[0].problem.points)
    return min(points, _ROLLING_POINTS) if model._rolling else points


def _exposed(problem: MatchingProblem, x: np.ndarray) -> np.ndarray:
    """Which factors the outcomes reveal almost exactly, so that their points are nearly people's values."""
    scaled = problem.loadings * x.std(axis=1)
    if problem.noise is not None:
        scaled = np.append(scaled, [[problem.noise.std()]], axis=1)
    return np.diag(np.linalg.pinv(scaled, rtol=1e-10) @ scaled)[: len(x)] > 0.95


def _factors(
    design: FactorDesign, samples: list[Runs], averages: list[np.ndarray], points: int
) -> np.ndarray:
    """Put every sample's factors on one grid, and average those that estimate the same thing."""
    gridded = []
    for sample, x in zip(samples, averages, strict=True):
        group = -(-_GROUP * x.shape[1] // len(sample.problem.y))
        exposed = _exposed(sample.problem, x)
        gridded.append([regrid(blur(row, group) if exposed[k] else row, points) for k, row in enumerate(x)])
    return np.array([np.mean([gridded[w][k] for w, k in s], axis=0) for s in design.sources.values()])


def _process(
    model: "LatentMatching",
    design: FactorDesign,
    factors: np.ndarray,
    step: int,
    start: str,
    mass: np.ndarray,
    run: Run,
) -> FactorProcess:
    params = design.params | {"factors": factors}
    if model._form == "deconvolution":
        params |= {"factors": factors + params["mean"] - model.noise.mean(), "mean": np.zeros(1)}
    if model._rolling:
        transitory = [name.startswith("transitory") for name in design.sources]
        params["initial"] = _initial(params["initial"], mass, factors[transitory], run.rng())
    if run.start is not None:
        return FactorProcess(model, params, run.start.context)
    sizes = [max(len(design.samples[w]) for w, _ in source) for source in design.sources.values()]
    context = {"step": step, "factors": list(design.sources), "sizes": sizes, "start": start}
    return FactorProcess(model, params, design.context | context)


def _initial(
    y: np.ndarray, weights: np.ndarray, transitory: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The persistent level at entry: the shape of y there, less the variance of the transitory shock."""
    points = blur(np.sort(y[draws.resample(weights, len(y), rng)]), _GROUP, transitory.shape[1])
    kept = max(1 - transitory.var() / (points.var() or np.inf), 0.0)
    return points.mean() + (points - points.mean()) * np.sqrt(kept)


def _sample_table(design: FactorDesign, samples: list[Runs], averages: list[np.ndarray]) -> pd.DataFrame:
    rows = []
    for sample, x in zip(samples, averages, strict=True):
        implied = (design.loadings**2).sum(axis=0) @ x.var(axis=1) + _noise_variance(sample.problem)
        rows.append(
            {
                "people": len(sample.problem.y),
                "objective": np.mean([solution.trace[-1] for solution in sample.solutions]),
                "iterations": np.mean([len(solution.trace) for solution in sample.solutions]),
                "share of variance": implied / np.trace(_covariance(sample.problem)),
                "permutations": len(sample.solutions),
            }
        )
    firsts = design.context.get("windows", design.context["times"][:1])
    return pd.DataFrame(rows, pd.Index(firsts, name="from"))


def _judge_match(result: Estimate, samples: list[Runs], predictions: int) -> None:
    """Add what the reader must know about the quality of the match."""
    problem = samples[0].problem
    table = result.tables["samples"]
    solutions = [solution for sample in samples for solution in sample.solutions]
    if stalled := sum(not solution.converged for solution in solutions):
        result.problems.append(
            f"{stalled} of {len(solutions)} runs were still improving after {problem.iterations} iterations. "
            "Raise iterations=."
        )
    share = float(np.average(table["share of variance"], weights=table["people"]))
    if not 0.9 <= share <= 1.1:
        text = (
            f"The estimated factors imply {share:.0%} of the variance of the outcomes. Matching shrinks them "
            "with few people, many outcomes, fat tails or tight bounds, or if the loadings are wrong; "
            "rescale=True restores the variances that the covariances imply."
        )
        if 0.6 <= share <= 1.5:
            result.cautions.append(Caution(text, "shrunken_factors", {"rescale": True}))
        else:
            result.problems.append(text)
    if predictions > problem.exact_limit and len(problem.loadings) > 1:
        result.notes.append(f"Samples of more than {problem.exact_limit:,} were matched in batches.")
    if small := int((table["people"] < SMALL).sum()):
        result.notes.append(
            f"{small} of {len(table)} sample(s) have fewer than {SMALL} people. These start from normal factors, "
            "and their skewness and kurtosis lean towards a normal's."
        )


def _error_table(design: FactorDesign, samples: list[Runs]) -> pd.DataFrame:
    """Errors by factor and statistic. Subpanels have independent runs, but share most of their people."""
    monte_carlo = [sample.monte_carlo_error() for sample in samples]
    sampling = [sample.sampling_error() for sample in samples]
    sources = design.sources.values()
    columns = {
        "monte carlo": [np.linalg.norm([monte_carlo[w][k] for w, k in s], axis=0) / len(s) for s in sources],
        "sampling": [np.mean([sampling[w][k] for w, k in s], axis=0) for s in sources],
    }
    index = pd.MultiIndex.from_product([design.sources, averaging.JUDGED], names=["factor", "statistic"])
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


def _judge_monte_carlo(result: Estimate, design: FactorDesign, samples: list[Runs]) -> None:
    """Say how far another seed would move the estimate."""
    table = _error_table(design, samples)
    skewness = table.xs("skewness", level="statistic").mean()
    remedy = "Raise permutations=, or pass exhaustive=True if a note says that they were cut."
    if result.details["permutations"] == 1:
        if np.isfinite(skewness["sampling"]):
            result.cautions.append(
                Caution(
                    "With one set of permutations the Monte Carlo error is not measured. It is usually as large as "
                    f"the sampling error, here about {skewness['sampling']:.2g} in a Bowley-Kelley skewness. {remedy}",
                    "monte_carlo_error",
                    {"permutations": None, "max_permutations": None},
                )
            )
        return
    result.tables["errors"] = table.reset_index()
    ratio = averaging.relative_error(table["monte carlo"].to_numpy(), table["sampling"].to_numpy())
    sentence = f"The Monte Carlo error of a Bowley-Kelley skewness is about {skewness['monte carlo']:.2g}."
    if np.isfinite(ratio):
        result.details["monte_carlo_ratio"] = ratio
        sentence += f" Over all factors, such errors are {ratio:.0%} of the sampling errors."
        result.notes.append(
            f"A Bowley-Kelley skewness has a sampling error of roughly {skewness['sampling']:.2g}. Where the data "
            "say little, the start leans towards a smooth, symmetric shape, and so does the estimate."
        )
    if ratio > _TOO_NOISY:
        # The error falls with the root of the number of permutations.
        needed = min(
            int(np.ceil(result.details["permutations"] * (ratio / _TOO_NOISY) ** 2)) * 2, _MOST_PERMUTATIONS
        )
        more = {"permutations": needed, "max_permutations": needed}
        result.cautions.append(
            Caution(f"The estimate depends on the seed. {sentence} {remedy}", "monte_carlo_error", more)
        )
    else:
        result.notes.append(sentence)
