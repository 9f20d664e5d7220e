"""Match each sample of a design, and turn the solutions into an estimate with a verdict."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.workers import run_tasks
from bayesdyn.matching import constraints, designs, draws
from bayesdyn.matching.distributions import blur, regrid
from bayesdyn.matching.estimator import Problem, Solution
from bayesdyn.matching.process import FactorProcess

if TYPE_CHECKING:
    from bayesdyn.matching.model import LatentMatching

type Solver = Callable[[Problem, np.random.SeedSequence], Solution]

_GROUP = 10  # pseudo-observations are blurred over this many where they could be people's own values
_ROLLING_POINTS = 1000
_LARGE = 20_000
_MAX_CELLS = 200_000_000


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
    design = (designs.rolling if model._rolling else designs.static)(model, panel, mass, run.start)
    sizes = [len(sample) for sample in design.samples]
    if not all(np.ptp(s, axis=0).max() > 1e-12 * np.abs(s).max() for s in design.samples):
        raise DataError("Column 'y' does not vary across people, or its changes do not. Check the y column.")
    largest = max(sizes) * (settings.get("repeats") or 1)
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
    points = blur(np.sort(y[draws.resample(weights, len(y), rng)]), _GROUP, transitory.shape[1])
    kept = max(1 - transitory.var() / (points.var() or np.inf), 0.0)
    return points.mean() + (points - points.mean()) * np.sqrt(kept)


def _judge(
    design: designs.Design, table: pd.DataFrame, solutions: list[Solution], problem: Problem, largest: int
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
