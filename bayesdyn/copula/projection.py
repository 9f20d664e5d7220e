"""The model that best describes a sample of ranks, and how it moves with the sample.

The ranks are the correction's simulations before demeaning, or the data's own. The mobility score is given.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import xlogy

from bayesdyn.copula import noise, sieve_ml
from bayesdyn.copula.copulas import make_copula
from bayesdyn.copula.replicas import Copies
from bayesdyn.copula.search import Coordinates, Extra, jacobian, root_at, search
from bayesdyn.copula.sieve_ml import Free, Pairs
from bayesdyn.inference.mode import inverse_root

_TINY = 1e-5  # for derivatives of a smooth likelihood, in units of `Chart.reach`
_ITERATIONS = 60
_CUTS = np.linspace(-2.4, 2.4, 17)
_LAGS = 5
_SETTLED = 1e-4  # the deviance of so many cells is large even for a true model
_SCORE_CUTS = np.array([-1.3, -0.45, 0.45, 1.3])
_NOISE = {
    "transitory_sd": Extra(0.5, noise.LEAST_SD, 5.0, start=0.2),
    "outlier_chance": Extra(0.2, 0.0, 0.5, start=0.1),
    "outlier_mean": Extra(1.0),
    "outlier_sd": Extra(1.5, 0.0, 8.0, start=1.0),
}
_LEAST_CHANCE = 1e-9  # of a cell, so that one wild move cannot rule


class SimulatedRanks(NamedTuple):
    """Ranks among one's like by row of all the copies, and the mobility score by row of the data."""

    rows: Copies
    z: np.ndarray
    score: np.ndarray


class Projection(Protocol):
    """A fitted ``point`` of a ``chart`` that has no index."""

    chart: Coordinates
    point: np.ndarray

    def shift(self, sample: SimulatedRanks) -> np.ndarray:
        """The point that a nearby sample gives, to first order and but for a constant."""

    def moved(self, shift: np.ndarray) -> np.ndarray:
        """The point within the bounds that fits best, if the sample would move it so."""


def parameters(projection: Projection, point: np.ndarray, sign: float = 1.0) -> Free:
    """The process's parameters at a point, for a mobility index that is multiplied by ``sign``."""
    chart = projection.chart
    point = chart.bounded(point)
    free = sieve_ml.turned(chart.copula(point) | {"direction": np.ones(1)}, sign)
    return sieve_ml.natural(free) | {name: np.array(value) for name, value in chart.extras_at(point).items()}


def _without_index(free: Free) -> Free:
    return {name: value for name, value in free.items() if name != "direction"}


class Gradient:
    """That of the pairs' log-likelihood at fixed parameters; on ``pairs`` also each pair's, and the curvature."""

    def __init__(self, kind: str, free: Free, pairs: Pairs, held: Free | None = None) -> None:
        self.kind = kind
        self.free = free
        self.held = held or {}
        self.chart = Coordinates(kind, free)
        self.steps = sieve_ml.steps_for(kind, free)
        moves = _TINY * self.chart.reach
        values, gradient = self._at(free, pairs)
        moved = [
            self._at(self.chart.unravel(self.chart.ravel(free) + move), pairs) for move in np.diag(moves)
        ]
        self.by_pair = np.array([each[0] - values for each in moved]) / moves[:, None]
        slopes = np.array([each[1] - gradient for each in moved]) / moves[:, None]
        self.curvature = -(slopes + slopes.T) / 2
        #: Takes the gradient to units of about one standard error.
        self.whitening = inverse_root(self.curvature + np.diag(self.chart.reach**-2.0))[0].T

    def _at(self, free: Free, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        values, gradient = sieve_ml.loglik_by_pair(self.kind, free | self.held, pairs, self.steps)
        return values, self.chart.ravel(gradient)

    def __call__(self, pairs: Pairs) -> np.ndarray:
        return self._at(self.free, pairs)[1]


class OneStep:
    """The copula of consecutive ranks, by maximum likelihood."""

    def __init__(self, kind: str, start: Free, sample: SimulatedRanks) -> None:
        self.sample = sample
        self.held = {"direction": np.ones(1)} if "direction" in start else {}
        start = _without_index(start)
        self.chart = Coordinates(kind, start)
        steps = sieve_ml.steps_for(kind, start)
        solution = sieve_ml.ascend(kind, start | self.held, self._pairs(sample), steps, _ITERATIONS)
        self.free = _without_index(solution.free)
        self.point = self.chart.point(self.free)

    def _pairs(self, sample: SimulatedRanks) -> Pairs:
        rows, z, score = sample
        x = rows.tiled(score)[rows.later, None][:, : len(self.held)]
        return Pairs(z[rows.later], z[rows.later - 1], x, rows.person_weights[rows.later])

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self.chart.kind, self.free, self._pairs(self.sample), self.held)

    def shift(self, sample: SimulatedRanks) -> np.ndarray:
        gradient = self._gradient
        step = gradient.whitening.T @ gradient.whitening @ gradient(self._pairs(sample))
        return self.chart.point(self.chart.unravel(self.chart.ravel(self.free) + step))

    def moved(self, shift: np.ndarray) -> np.ndarray:
        return self.chart.bounded(self.point + shift)


class WithNoise:
    """A chain and its noise, by the likelihood of the tables of moves between ranks 1 to 5 periods apart.

    Consecutive ranks count as much as all the others together, so that one-step mobility stays the data's.
    """

    def __init__(self, kind: str, start: Free, sample: SimulatedRanks) -> None:
        start = _without_index(start)
        self.chart = Coordinates(kind, start, _NOISE)
        groups, self.group = np.unique(np.digitize(sample.score, _SCORE_CUTS), return_inverse=True)
        weights = sample.rows.ranked.person_weights
        self.scores = np.bincount(self.group, weights * sample.score) / np.bincount(self.group, weights)
        self.shape = (len(groups), len(_CUTS) + 1, len(_CUTS) + 1)
        self.counts = self._counts(sample)
        centre = self.chart.point(start)
        first = root_at(self._deviances, self.chart.start(centre, centre[0]), self.chart)
        self.point = search(self._deviances, first, centre, self.chart, jacobians=4, settled=_SETTLED).point

    def _counts(self, sample: SimulatedRanks) -> np.ndarray:
        """By lag, group of the score, earlier rank and later rank."""
        rows = sample.rows
        cell = np.digitize(sample.z, _CUTS)
        group = rows.tiled(self.group)
        # People are further apart on this clock than any lag.
        clock = np.cumsum(np.where(rows.lag == 0, _LAGS + 1, rows.lag))
        tables = []
        for lag in range(1, _LAGS + 1):
            earlier = np.searchsorted(clock, clock - lag)
            now = np.flatnonzero(clock[earlier] == clock - lag)
            position = np.ravel_multi_index((group[now], cell[earlier[now]], cell[now]), self.shape)
            weights = rows.person_weights[now] / rows.copies / (1 if lag == 1 else _LAGS - 1)
            tables.append(np.bincount(position, weights, int(np.prod(self.shape))).reshape(self.shape))
        return np.array(tables)

    def _chances(self, point: np.ndarray) -> np.ndarray:
        """Of the later rank given the earlier, laid out like the counts."""
        chain = make_copula(self.chart.kind, sieve_ml.natural(self.chart.copula(point)))
        copula = noise.Noisy(chain, self.chart.extras_at(point))
        seen_in = copula.groups(_CUTS)
        tables = np.empty(self.counts.shape)
        for group, score in enumerate(self.scores):
            mass = noise.PRIOR * seen_in.T
            for lag in range(_LAGS):
                mass = mass @ copula.transition(float(score))
                tables[lag, group] = mass @ seen_in
        return tables / tables.sum(axis=-1, keepdims=True) + _LEAST_CHANCE

    def _deviances(self, point: np.ndarray) -> np.ndarray:
        """Their squares add up to minus twice the log-likelihood, but for a constant."""
        expected = self._chances(point) * self.counts.sum(axis=-1, keepdims=True)
        gap = expected - self.counts
        squares = 2 * (xlogy(self.counts, self.counts) - xlogy(self.counts, expected) + gap)
        return (np.sign(gap) * np.sqrt(np.maximum(squares, 0))).ravel()

    @cached_property
    def _scores(self) -> np.ndarray:
        """By cell, the gradient of its log chance."""
        logs = np.log(self._chances(self.point)).ravel()
        return jacobian(lambda point: np.log(self._chances(point)).ravel(), self.point, logs, self.chart)

    @cached_property
    def _information(self) -> np.ndarray:
        return self.counts.ravel() * self._scores.T @ self._scores + np.eye(len(self.point))

    def shift(self, sample: SimulatedRanks) -> np.ndarray:
        return self.chart.reach * np.linalg.solve(
            self._information, self._counts(sample).ravel() @ self._scores
        )

    def moved(self, shift: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(self._information).T
        step = self.chart.step(self.point, factor, factor @ (shift / self.chart.reach))
        return self.point + step * self.chart.reach
