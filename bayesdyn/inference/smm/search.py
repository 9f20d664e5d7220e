"""The minimum of the distance between simulated moments and their targets."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bayesdyn.core.run import Workers
from bayesdyn.inference.distance import Minimum, box
from bayesdyn.inference.minimum_distance import WeightedDistance
from bayesdyn.inference.progress import progress
from bayesdyn.inference.smm.simulation import Simulation
from bayesdyn.inference.workers import run_tasks

#: Leaving the start by this much, on the unconstrained scale, costs as much as missing a target by its error. That
#: holds in place what the targets say nothing of.
REACH = 2.0
FRESH_SIMULATIONS = 16
_LIMIT = 4 * REACH
_SPREAD_OF_STARTS = 0.7
# Simulated moments move in small jumps, so their slopes are taken over a wide step.
_STEP = 0.04
_SMALL_GAIN = 0.02
_ROUGH_GAIN, _FINE_GAIN = 0.02, 0.005  # as shares of the distance
_LAST_STEPS = 5
_MOST_ROUNDS = 2
_SAME_OPTIMUM = 1.2  # a ratio of two rough distances


class MomentProblem(NamedTuple):
    """What is matched: the targets, the roots of their weights, and the start."""

    targets: np.ndarray
    root: np.ndarray
    start: np.ndarray

    def distance(
        self,
        moments: Callable[[np.ndarray], np.ndarray],
        slopes: Callable[[np.ndarray], np.ndarray],
        gain: float,
    ) -> WeightedDistance:
        """Return the distance, in which the start is one more target for each parameter."""
        identity = np.eye(len(self.start))
        return WeightedDistance(
            lambda x: np.append(moments(x), x),
            lambda x: np.vstack([np.nan_to_num(slopes(x)), identity]),
            np.append(self.targets, self.start),
            np.append(self.root, np.full(len(self.start), 1 / REACH)),
            _SMALL_GAIN,
            gain,
        )

    def descend(self, distance: WeightedDistance, x: np.ndarray, iterations: int) -> Minimum:
        """Search from a point."""
        return distance.minimise(x, box(self.start - _LIMIT, self.start + _LIMIT), iterations, noisy=True)


class _Fixed:
    """The moments and their slopes on one set of random numbers. Nothing is simulated twice in a row."""

    def __init__(self, simulation: Simulation, seed: int, workers: Workers = 1) -> None:
        self.simulation = simulation
        self.seed = seed
        self.workers = workers
        self._moments = lru_cache(2)(lambda point: simulation(np.array(point), seed))
        self._slopes = lru_cache(1)(lambda point: self._central(np.array(point)))

    def moments(self, x: np.ndarray) -> np.ndarray:
        return self._moments(tuple(x))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self._slopes(tuple(x))

    def _at(self, points: np.ndarray) -> np.ndarray:
        return self.simulation.many([(point, self.seed) for point in points], self.workers)

    def rough_slopes(self, x: np.ndarray) -> np.ndarray:
        return (self._at(x + _STEP * np.eye(len(x))) - self.moments(x)).T / _STEP

    def _central(self, x: np.ndarray) -> np.ndarray:
        moves = _STEP * np.eye(len(x))
        above, below = np.split(self._at(np.vstack([x + moves, x - moves])), 2)
        return (above - below).T / (2 * _STEP)


def _explore(
    problem: MomentProblem, simulation: Simulation, seed: int, iterations: int, x: np.ndarray
) -> Minimum:
    fixed = _Fixed(simulation, seed)
    return problem.descend(problem.distance(fixed.moments, fixed.rough_slopes, _ROUGH_GAIN), x, iterations)


def explore(
    problem: MomentProblem,
    simulation: Simulation,
    starts: int,
    iterations: int,
    rng: np.random.Generator,
    workers: Workers,
) -> list[Minimum]:
    """Descend roughly from the start and from random points around it. Return the ends, the best first.

    Another round follows, around the best so far, unless that fits within the errors or was found twice.
    """
    descend = partial(_explore, problem, simulation, int(rng.integers(2**63)), iterations)
    points = rng.normal(problem.start, _SPREAD_OF_STARTS, (starts, len(problem.start)))
    points[0] = problem.start
    ends: list[Minimum] = []
    for _ in range(_MOST_ROUNDS if starts > 1 else 1):
        ends = sorted(
            [*ends, *run_tasks(descend, list(points), workers, "Searching")], key=lambda end: end.value
        )
        fits = 2 * ends[0].value < np.count_nonzero(problem.root) + len(problem.start) / 2
        if fits or (starts > 1 and ends[1].value < _SAME_OPTIMUM * ends[0].value):
            break
        points = rng.normal(ends[0].x, _SPREAD_OF_STARTS, points.shape)
    return ends


class Solution(NamedTuple):
    """An estimate, and how it does on random numbers that the search never saw."""

    x: np.ndarray
    converged: bool
    distance: WeightedDistance
    fresh: np.ndarray  # the targets, a row for each new simulation
    surprise: np.ndarray  # their mean, less what the search took it to be

    def simulation_noise(self, loadings: np.ndarray) -> np.ndarray:
        """Return the covariance of the error of simulation that is left in ``moments @ loadings``."""
        of_mean = np.atleast_2d(np.cov((self.fresh @ loadings).T)) / len(self.fresh)
        return of_mean + np.outer(self.surprise @ loadings, self.surprise @ loadings)


def refine(
    problem: MomentProblem,
    simulation: Simulation,
    x: np.ndarray,
    iterations: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Solution:
    """Descend on the full simulation, remove the error of its random numbers, and score the result afresh."""
    fixed = _Fixed(simulation, int(rng.integers(2**63)), workers)

    def fresh(x: np.ndarray) -> np.ndarray:
        return simulation.many(
            [(x, int(seed)) for seed in rng.integers(2**63, size=FRESH_SIMULATIONS)], workers
        )

    with progress("Calibrating") as advance:

        def slopes(x: np.ndarray) -> np.ndarray:
            advance()
            return fixed.slopes(x)

        first = problem.descend(problem.distance(fixed.moments, slopes, _FINE_GAIN), x, iterations)
        error = fixed.moments(first.x) - fresh(first.x).mean(axis=0)
        corrected = problem.distance(lambda x: fixed.moments(x) - error, slopes, _FINE_GAIN)
        x = problem.descend(corrected, first.x, _LAST_STEPS).x
        scored = fresh(x)
        at_the_end = corrected.slopes(x)
    surprise = scored.mean(axis=0) - (fixed.moments(x) - error)
    return Solution(x, first.converged, replace(corrected, slopes=lambda _: at_the_end), scored, surprise)
