"""Arellano and Bonhomme's estimator of Y = AX, and Mallows' algorithm, on arrays."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesdyn.matching import constraints, draws, monotone, starts, transport
from bayesdyn.matching.descent import TOLERANCE, descend
from bayesdyn.matching.distributions import regrid

_SWEEPS = 2
TIES = 2.0
SMALL = 200  # below this, third moments are too noisy to start from, and one prediction each is too few


@dataclass(frozen=True)
class MatchingProblem:
    """One sample and how to fit it. ``noise`` is the sorted, centred noise of a deconvolution."""

    y: np.ndarray
    loadings: np.ndarray
    constraint: str | tuple[float, ...] = "weak"
    noise: np.ndarray | None = None
    weights: np.ndarray | None = None
    starts: int = 1
    points: int = 2000
    repeats: int | None = None
    balanced: bool = True
    ties: float = TIES
    tolerance: float = TOLERANCE
    iterations: int = 500
    exact_limit: int = transport.EXACT_LIMIT
    first: np.ndarray | None = (
        None  # the first start; by default one with the sample's second and third moments
    )


class MatchingSolution(NamedTuple):
    """Sorted pseudo-observations (factor, point), and the mean squared distance after each iteration."""

    x: np.ndarray
    trace: np.ndarray
    converged: bool


def _observations(
    problem: MatchingProblem, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centred sample to match, and first estimates of each factor's s.d. and third moment."""
    loadings, small = problem.loadings, len(problem.y) < SMALL
    repeats = problem.repeats or (2 if small else 1)
    if problem.weights is None:
        y = np.repeat(problem.y, repeats, axis=0)
    else:
        y = problem.y[draws.resample(problem.weights, repeats * len(problem.y), rng)]
    y = y - y.mean(axis=0)
    spread = constraints.rough_spread(y.T @ y / len(y), loadings, problem.noise)
    return y, spread, np.zeros(len(spread)) if small else starts.third_moments(y, loadings, problem.noise)


def solve(problem: MatchingProblem, seed: np.random.SeedSequence) -> MatchingSolution:
    """Draw one set of permutations, alternate the two steps from each start, and pool the best."""
    rng = np.random.default_rng(seed)
    y, spread, third = _observations(problem, rng)
    n, points, loadings = len(y), min(len(problem.y), problem.points), np.array(problem.loadings)
    ranks = draws.permutations(len(spread) + (problem.noise is not None), n, rng, problem.balanced)
    known = 0.0 if problem.noise is None else regrid(problem.noise, n)[ranks[-1], None]
    index = ranks[: len(spread)] * points // n
    flat, weight = index + points * np.arange(len(spread))[:, None], np.bincount(index[0]).astype(float)
    limits = constraints.bounds(problem.constraint, spread, points)
    negligible = 1e-4 * float((y**2).sum()) / n
    match, residual = transport.matcher(y, rng, problem.exact_limit), np.empty(y.shape)

    def step(x: np.ndarray) -> float:
        z = x.take(flat).T @ loadings.T + known
        np.subtract(y.take(match(z), axis=0), z, out=residual)
        return monotone.update(residual, loadings, index, weight, limits, x, _SWEEPS, problem.tolerance) / n

    solutions, errors = [], []
    for number in range(problem.starts):
        if number:
            first = starts.dispersed(spread, points, rng)
        else:
            first = starts.fitted(spread, third, points) if problem.first is None else problem.first
        x = np.array([monotone.project(row, weight, limit) for row, limit in zip(first, limits, strict=True)])
        trace, converged = descend(partial(step, x), negligible, problem.tolerance, problem.iterations)
        solutions.append(MatchingSolution(x, trace, converged))
        errors.append((residual**2).sum(axis=1).std() / len(problem.y) ** 0.5)
    return pool(solutions, problem.ties * np.array(errors))


def pool(solutions: list[MatchingSolution], margins: np.ndarray) -> MatchingSolution:
    """Average the solutions whose objective is within the best one's margin of it; keep its trace.

    Among objectives that differ by less than their sampling error, the least is the one that follows the
    sample's noise most closely. The mean still meets the bounds, which are convex.
    """
    objectives = np.array([solution.trace[-1] for solution in solutions])
    best = int(objectives.argmin())
    tied = [solutions[k] for k in np.flatnonzero(objectives <= objectives[best] + margins[best])]
    x = np.mean([solution.x for solution in tied], axis=0)
    return MatchingSolution(x, solutions[best].trace, all(solution.converged for solution in tied))


def mallows(problem: MatchingProblem, seed: np.random.SeedSequence) -> MatchingSolution:
    """Permute afresh at each step, match, and absorb the whole residual. Average the second half.

    With several factors the residual is shared in proportion to their variances, as a normal would have it.
    """
    rng = np.random.default_rng(seed)
    y, spread, third = _observations(problem, rng)
    n, loadings = len(y), problem.loadings
    known = 0.0 if problem.noise is None else regrid(problem.noise, n)[:, None]
    share = spread[:, None] * np.linalg.pinv(loadings * spread)
    x, total, trace = starts.fitted(spread, third, n), np.zeros((len(spread), n)), []
    burn_in = problem.iterations // 2
    for step in range(problem.iterations):
        x = rng.permuted(x, axis=1)
        z = x.T @ loadings.T + known
        residual = y[transport.matcher(y, rng, problem.exact_limit)(z)] - z
        x = x + share @ residual.T
        trace.append(float((residual**2).sum()) / n)
        if step >= burn_in:
            total += np.sort(x, axis=1)
    points = min(len(problem.y), problem.points)
    mean = np.array([regrid(row, points) for row in total / (problem.iterations - burn_in)])
    return MatchingSolution(mean, np.array(trace), True)
