"""Arellano and Bonhomme's estimator of Y = AX, and Mallows' algorithm, on arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesdyn.matching import constraints, monotone, transport
from bayesdyn.matching.distributions import regrid

_SWEEPS = 2
_THIRD_MOMENTS = 200  # in smaller samples they are too noisy to start from


@dataclass(frozen=True)
class Problem:
    """One sample and how to fit it. ``noise`` is the sorted, centred noise of a deconvolution."""

    y: np.ndarray
    loadings: np.ndarray
    constraint: str | tuple[float, ...] = "weak"
    noise: np.ndarray | None = None
    weights: np.ndarray | None = None
    starts: int = 1
    points: int = 2000
    repeats: int = 1
    tolerance: float = 1e-3
    iterations: int = 500
    exact_limit: int = transport.EXACT_LIMIT


class Solution(NamedTuple):
    """Sorted pseudo-observations (factor, point), and the mean squared distance after each iteration."""

    x: np.ndarray
    trace: np.ndarray
    converged: bool


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw rows systematically, so that each appears within one of its expected number of times."""
    order = rng.permutation(len(weights))
    edges = np.cumsum(weights[order])
    return order[np.searchsorted(edges, (np.arange(size) + rng.random()) / size * edges[-1], side="right")]


def normal_scores(n: int) -> np.ndarray:
    """Return ``n`` evenly spaced quantiles of a normal, scaled to a variance of exactly one."""
    scores = ndtri((np.arange(n) + 0.5) / n)
    return scores / scores.std()


def skewed_scores(n: int, skewness: float) -> np.ndarray:
    """Return quantiles of unit variance and roughly the given skewness: Wilson and Hilferty's gamma."""
    bend = np.clip(skewness, -2, 2) / 6
    scores = normal_scores(n)
    if abs(bend) > 1e-6:
        scores = np.maximum(1 - bend**2 + bend * scores, 0) ** 3 / bend
    return (scores - scores.mean()) / scores.std()


def _skewness(problem: Problem, y: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each factor's skewness, from the third moments of its own projection of the outcomes."""
    if len(problem.y) < _THIRD_MOMENTS:
        return np.zeros(len(spread))
    loadings = problem.loadings
    third = ((y @ loadings) ** 3).mean(axis=0)
    if problem.noise is not None:
        third -= (problem.noise**3).mean()
    return np.linalg.lstsq((loadings.T @ loadings) ** 3, third)[0] / spread**3


def _observations(problem: Problem, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The centred sample to match, and a first estimate of each factor's standard deviation."""
    y = problem.y
    if problem.weights is not None:
        y = y[resample(problem.weights, len(y), rng)]
    y = y - y.mean(axis=0)
    covariance = y.T @ y / len(y)
    floor = 0.01 * np.trace(covariance) / (problem.loadings**2).sum(axis=0) / problem.loadings.shape[1]
    if problem.noise is not None:
        covariance = covariance - problem.noise.var()
    spread = np.sqrt(np.maximum(constraints.variances(covariance, problem.loadings), floor))
    return np.repeat(y, problem.repeats, axis=0), spread


def _fitted_start(problem: Problem, y: np.ndarray, spread: np.ndarray, points: int) -> np.ndarray:
    """Smooth distributions with the moments of the data. A symmetric start tends to stay too symmetric."""
    return spread[:, None] * [skewed_scores(points, value) for value in _skewness(problem, y, spread)]


def _random_start(spread: np.ndarray, points: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from dispersed mixtures of five normals."""
    shape = (len(spread), 5)
    group = np.arange(points) % 5
    noise = rng.normal(size=(len(spread), points))
    draws = rng.normal(size=shape)[:, group] + rng.uniform(0.2, 1.5, shape)[:, group] * noise
    return spread[:, None] * np.sort(draws, axis=1)


def solve(problem: Problem, seed: np.random.SeedSequence) -> Solution:
    """Draw one set of permutations, alternate the two steps from each start, and keep the best."""
    rng = np.random.default_rng(seed)
    y, spread = _observations(problem, rng)
    n, points, loadings = len(y), min(len(problem.y), problem.points), np.array(problem.loadings)
    slots = np.arange(n) * points // n
    index = np.array([rng.permutation(slots) for _ in spread])
    flat, weight = index + points * np.arange(len(spread))[:, None], np.bincount(slots).astype(float)
    known = 0.0 if problem.noise is None else regrid(problem.noise, n)[:, None]
    limits = constraints.bounds(problem.constraint, spread, points)
    negligible = 1e-4 * float((y**2).sum()) / n
    match, solutions = transport.matcher(y, rng, problem.exact_limit), []
    for number in range(problem.starts):
        first = _random_start(spread, points, rng) if number else _fitted_start(problem, y, spread, points)
        x = np.array([monotone.project(row, weight, limit) for row, limit in zip(first, limits, strict=True)])
        trace, converged = [np.inf], False
        while not converged and len(trace) <= problem.iterations:
            z = x.take(flat).T @ loadings.T + known
            residual = y.take(match(z), axis=0) - z
            total = monotone.update(residual, loadings, index, weight, limits, x, _SWEEPS, problem.tolerance)
            trace.append(total / n)
            converged = trace[-2] - trace[-1] <= problem.tolerance * (trace[-1] + negligible)
        solutions.append(Solution(x, np.array(trace[1:]), converged))
    return min(solutions, key=lambda solution: solution.trace[-1])


def mallows(problem: Problem, seed: np.random.SeedSequence) -> Solution:
    """Permute afresh at each step, match, and absorb the whole residual. Average the second half.

    With several factors the residual is shared in proportion to their variances, as a normal would have it.
    """
    rng = np.random.default_rng(seed)
    y, spread = _observations(problem, rng)
    n, loadings = len(y), problem.loadings
    known = 0.0 if problem.noise is None else regrid(problem.noise, n)[:, None]
    share = spread[:, None] * np.linalg.pinv(loadings * spread)
    x, total, trace = _fitted_start(problem, y, spread, n), np.zeros((len(spread), n)), []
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
    return Solution(mean, np.array(trace), True)
