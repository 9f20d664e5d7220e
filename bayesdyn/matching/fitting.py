"""From a panel to the samples that are matched, and from their solutions to an estimate."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.workers import run_tasks
from bayesdyn.matching import constraints, estimator, windows
from bayesdyn.matching.distributions import blur, regrid
from bayesdyn.matching.estimator import Problem, Solution
from bayesdyn.matching.process import FactorProcess

if TYPE_CHECKING:
    from bayesdyn.matching.model import LatentMatching

type Solver = Callable[[Problem, np.random.SeedSequence], Solution]

_LEAST = 10
_GROUP = 10  # pseudo-observations are blurred over this many where they could be people's own values
_ROLLING_POINTS = 1000
_LARGE = 20_000
_MAX_CELLS = 200_000_000


@dataclass
class _Design:
    """The balanced samples to match, and which of their factors estimate which of the model's."""

    samples: list[np.ndarray]
    people: list[np.ndarray]  # which rows of the panel each sample holds
    loadings: np.ndarray
    sources: dict[str, list[tuple[int, int]]]
    context: dict[str, Any]
    params: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def person_weights(panel: Panel, column: str | None) -> np.ndarray | None:
    """Return each person's mean of a column of survey weights."""
    if column is None:
        return None
    if not isinstance(column, str):
        raise ValueError("weights must name a column of the panel.")
    values = pd.DataFrame(panel.wide_column(column))
    weights = values.mean(axis=1).to_numpy()
    if (bad := ~(weights > 0) | (values < 0).any(axis=1).to_numpy()).any():
        person = panel.wide().ids[bad][0]
        raise DataError(f"Column {column!r} has no positive weight for person {person}. Drop such people.")
    return weights


def _static(model: "LatentMatching", panel: Panel, weights: np.ndarray, start: Any) -> _Design:
    wide = panel.wide()
    kept = ~np.isnan(wide.y).all(axis=0)
    y, loadings = wide.y[:, kept], model._matrix(int(kept.sum()))
    if y.shape[1] != len(loadings):
        raise DataError(
            f"The model has {len(loadings)} outcome(s), but column 'time' has {y.shape[1]} periods with data. "
            "Keep one period for each row of the loadings."
        )
    rows = ~np.isnan(y).any(axis=1)
    if rows.sum() < _LEAST:
        raise DataError(
            f"Only {rows.sum()} people have all {y.shape[1]} outcomes in column 'y', and at least {_LEAST} are "
            "needed. Use fewer periods, or LatentMatching.permanent_transitory(), which allows gaps."
        )
    sources = {name: [(0, k)] for k, name in enumerate(model._names(len(loadings)))}
    params = {"mean": np.average(y[rows], axis=0, weights=weights[rows])}
    design = _Design([y[rows]], [rows], loadings, sources, {"times": wide.times[kept].tolist()}, params)
    if not rows.all():
        design.notes.append(f"{(~rows).sum():,} of {len(rows):,} people lack an outcome and are left out.")
    if model._form == "deconvolution":
        variance = float(np.cov(y[rows, 0], aweights=weights[rows], ddof=0))
        if model.noise.var() >= variance:
            design.problems.append(
                f"The noise has a variance of {model.noise.var():.3g}, no less than the outcome's "
                f"{variance:.3g}, which leaves nothing for the signal. Check the scale of noise=."
            )
    return design


def _rolling(model: "LatentMatching", panel: Panel, weights: np.ndarray, start: Any) -> _Design:
    panel._require_periods(model.periods, "LatentMatching")
    wide, periods, problems = panel.wide(), model.periods, []
    if start is None:
        firsts = wide.times[windows.find(wide.y, periods)].tolist()
        context = {"times": wide.times.tolist(), "windows": firsts, "years": panel.years_per_period}
        if wide.age is not None:
            ages = wide.age[~np.isnan(wide.y)]
            context["ages"] = [float(np.floor(ages.min())), float(np.floor(ages.max()))]
    else:
        context, firsts = dict(start.context), start.context["windows"]
    y = np.full((len(wide.y), len(context["times"])), np.nan)  # a resample may lack the outer periods
    y[:, np.searchsorted(context["times"], wide.times)] = wide.y
    seen = ~np.isnan(y)
    mass, columns = weights @ seen, np.arange(y.shape[1])
    # The mean of a handful of people would come close to their own values.
    solid = (seen.sum(axis=0) >= _LEAST) & (mass > 0)
    mean = np.interp(columns, columns[solid], (weights @ np.nan_to_num(y))[solid] / mass[solid])
    params, rho = {"mean": mean}, 1.0
    if model._form == "ar1":
        rho, strength = windows.autoregression((y - mean) * np.sqrt(weights)[:, None])
        params["rho"] = np.array(rho)
        if strength < 3 or abs(rho) < 0.05:
            problems.append(
                f"y is too weakly autocorrelated (rho = {rho:.2f}) for a persistent part to be told from a "
                "transitory one. Check the id and time columns."
            )
    starts = [context["times"].index(first) for first in firsts]
    people = [windows.complete(y, s, periods) for s in starts]
    if min(rows.sum() for rows in people) < _LEAST:
        raise DataError(f"A window of column 'time' has fewer than {_LEAST} people in this resample.")
    samples = [windows.changes(y[rows], s, periods, rho) for s, rows in zip(starts, people, strict=True)]
    used = np.zeros_like(seen)
    for s, rows in zip(starts, people, strict=True):
        used[rows, s : s + periods] = True
    notes = [
        f"The shocks come from {len(starts)} balanced subpanel(s) of {periods} consecutive periods. The opening "
        "and closing factors each mix a permanent with a transitory shock."
    ]
    if unused := int(seen.sum() - used.sum()):
        notes.append(
            f"{unused:,} of {seen.sum():,} rows are in no such subpanel of at least {windows.LEAST_PEOPLE} "
            "people, and inform only the means and the initial level."
        )
    params["initial"] = (y - mean)[np.arange(len(y)), seen.argmax(axis=1)]
    sources = windows.layout(firsts, periods, panel.step)
    return _Design(samples, people, windows.loadings(periods, rho), sources, context, params, notes, problems)


def _exposed(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Which factors the outcomes reveal almost exactly, so that their points are nearly people's values."""
    scaled = problem.loadings * x.std(axis=1)
    if problem.noise is not None:
        scaled = np.append(scaled, [[problem.noise.std()]], axis=1)
    return np.diag(np.linalg.pinv(scaled, rtol=1e-10) @ scaled)[: len(x)] > 0.95


def _task(solver: Solver, problems: list[Problem], task: tuple[int, np.random.SeedSequence]) -> Solution:
    return solver(problems[task[0]], task[1])


def estimate(
    model: "LatentMatching",
    panel: Panel,
    run: Run,
    solver: Solver,
    weights: np.ndarray | None,
    *,
    starts: int = 1,
    permutations: int = 1,
    rescale: bool = False,
    exhaustive: bool = False,
    **settings: Any,
) -> Estimate:
    """Match each sample under each set of permutations, and average. ``settings`` go to ``Problem``."""
    mass = np.ones(panel.n_people) if weights is None else weights
    design = (_rolling if model._rolling else _static)(model, panel, mass, run.start)
    sizes = [len(sample) for sample in design.samples]
    if not all(np.ptp(s, axis=0).max() > 1e-12 * np.abs(s).max() for s in design.samples):
        raise DataError("Column 'y' does not vary across people, or its changes do not. Check the y column.")
    largest = max(sizes) * settings.get("repeats", 1)
    if largest * sum(design.loadings.shape) > _MAX_CELLS:
        raise ValueError(f"{largest:,} predictions are too many to hold. Lower repeats=, or take a sample.")
    if largest > _LARGE and not exhaustive:
        fewer = min(permutations, max(1, 5 * _LARGE // largest))
        if (starts, permutations) != (1, fewer):
            design.notes.append(
                f"With {largest:,} predictions, one start and {fewer} set(s) of permutations were used. "
                "Pass exhaustive=True for all of them."
            )
        starts, permutations = 1, fewer
    noise = None if model.noise is None else model.noise - model.noise.mean()
    common = Problem(design.samples[0], design.loadings, model.constraint, noise, None, starts, **settings)
    problems = [
        replace(common, y=sample, weights=None if weights is None else weights[rows])
        for sample, rows in zip(design.samples, design.people, strict=True)
    ]
    seeds = run.seed.spawn(len(problems) * permutations)
    tasks = [(number // permutations, seed) for number, seed in enumerate(seeds)]
    solutions = run_tasks(partial(_task, solver, problems), tasks, run.workers, "Matching")
    points = min(max(sizes), common.points, _ROLLING_POINTS if model._rolling else common.points)
    points = points if run.start is None else run.start.params["factors"].shape[1]
    averages, rows = [], []
    for number, problem in enumerate(problems):
        own = solutions[number * permutations : (number + 1) * permutations]
        x = np.mean([solution.x for solution in own], axis=0)
        covariance = np.atleast_2d(np.cov(problem.y.T, aweights=problem.weights, ddof=0))
        known = 0.0 if noise is None else noise.var()
        if rescale:
            wanted = constraints.variances(covariance - known, design.loadings)
            x = x * np.sqrt(wanted / np.where(np.ptp(x, axis=1) > 0, x.var(axis=1), np.inf))[:, None]
        group = -(-_GROUP * x.shape[1] // len(problem.y))
        hidden = [blur(row, group) if e else row for row, e in zip(x, _exposed(problem, x), strict=True)]
        averages.append([regrid(row, points) for row in hidden])
        implied = (design.loadings**2).sum(axis=0) @ x.var(axis=1) + known
        rows.append(
            {
                "people": len(problem.y),
                "objective": np.mean([solution.trace[-1] for solution in own]),
                "iterations": np.mean([len(solution.trace) for solution in own]),
                "share of variance": implied / np.trace(covariance),
            }
        )
    table = pd.DataFrame(
        rows, pd.Index(design.context.get("windows", design.context["times"][:1]), name="from")
    )
    factors = np.array([np.mean([averages[w][k] for w, k in s], axis=0) for s in design.sources.values()])
    context = design.context | {"step": panel.step, "factors": list(design.sources)}
    context["sizes"] = [max(sizes[w] for w, _ in source) for source in design.sources.values()]
    params = design.params | {"factors": factors}
    if model._form == "deconvolution":
        params |= {"factors": factors + params["mean"] - model.noise.mean(), "mean": np.zeros(1)}
    if model._rolling:
        transitory = [name.startswith("transitory") for name in design.sources]
        params["initial"] = _initial(params["initial"], mass, factors[transitory], run.rng())
    _judge(design, table, solutions, common, largest)
    process = FactorProcess(model, params, context if run.start is None else run.start.context)
    details = {"starts": starts, "permutations": permutations, "trace": solutions[0].trace.tolist()}
    objective = float(np.average(table["objective"], weights=table["people"]))
    return Estimate(
        process, objective, design.problems, design.notes, details=details, tables={"samples": table}
    )


def _initial(
    y: np.ndarray, weights: np.ndarray, transitory: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The persistent level at entry: the shape of y there, less the variance of the transitory shock."""
    points = blur(np.sort(y[estimator.resample(weights, len(y), rng)]), _GROUP, transitory.shape[1])
    kept = max(1 - transitory.var() / (points.var() or np.inf), 0.0)
    return points.mean() + (points - points.mean()) * np.sqrt(kept)


def _judge(
    design: _Design, table: pd.DataFrame, solutions: list[Solution], problem: Problem, largest: int
) -> None:
    """Add what the reader must know about the quality of the match."""
    if stalled := sum(not solution.converged for solution in solutions):
        design.problems.append(
            f"{stalled} of {len(solutions)} runs were still improving after {problem.iterations} iterations. "
            "Raise iterations=."
        )
    share = float(np.average(table["share of variance"], weights=table["people"]))
    if not 0.9 <= share <= 1.1:
        (design.notes if 0.6 <= share <= 1.5 else design.problems).append(
            f"The estimated factors imply {share:.0%} of the variance of the outcomes. Matching shrinks them "
            "with few people, many outcomes, fat tails or tight bounds, or if the loadings are wrong; "
            "rescale=True restores the variances that the covariances imply."
        )
    if largest > problem.exact_limit and len(design.loadings) > 1:
        design.notes.append(f"Samples of more than {problem.exact_limit:,} were matched in batches.")
