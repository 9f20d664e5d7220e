"""The statistics that the correction's simulations must share with the data. None depends on a person's effect."""

from collections.abc import Iterator

import numpy as np

from bayesdyn.copula import first_stage, sieve_ml
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.projection import Gradient
from bayesdyn.copula.ranking import Ranked
from bayesdyn.copula.replicas import Copies
from bayesdyn.data.regression import group_means
from bayesdyn.inference.mode import inverse_root
from bayesdyn.moments.statistics import mid_ranks

#: How many of a person's earlier rows a term reaches back, and the two factors whose product it is.
type Term = tuple[int, np.ndarray, np.ndarray]

#: The first terms are the products of demeaned ranks so many rows apart.
MEMORY = (1, 2, 3, 5)
_SCORE_GROUPS = 8
_WILD = 1000.0  # standard errors
_RIDGE = 0.003  # the least share of a statistic's variance that counts as its own, and not the others'
_PEOPLE_A_STATISTIC = (
    4  # with only so many, the covariance is mostly chance, and the ridge as large as a variance
)


def _earlier(values: np.ndarray, back: int) -> np.ndarray:
    """What wraps around, or comes from another person, is given no weight."""
    return np.roll(values, back, axis=1)


def _terms(z: np.ndarray, level: np.ndarray) -> Iterator[Term]:
    """From demeaned ranks, and demeaned residuals in units of their mean change, by copy and row.

    Residuals enter through tanh, so that no outlier rules.
    """

    def lagged(now: np.ndarray, past: np.ndarray, back: int, reach: int = 0) -> Term:
        return back + reach, now, _earlier(past, back)

    one = np.ones(z.shape)
    bend = z * z - 1
    change = level - _earlier(level, 1)
    growth = np.tanh(change / 1.3)
    small = np.tanh(change / 0.4)
    size = growth * growth
    far = np.tanh((level - _earlier(level, 3)) / 1.3)
    own = np.tanh(level / 1.3)

    yield from (lagged(z, z, back) for back in MEMORY)
    yield from (lagged(z, bend, 1), lagged(bend, z, 1), lagged(bend, bend, 1))
    # The shapes of short changes, of long ones and of levels.
    yield from ((1, growth, factor) for factor in (one, growth, size))
    yield from ((1, small, factor) for factor in (one, small))
    yield from ((3, far, factor) for factor in (one, far))
    yield from ((0, own, factor) for factor in (one, own))
    # Noise reverses a change at once, and a person's own volatility lasts.
    yield from (lagged(now, past, 1, reach=1) for now in (growth, size) for past in (growth, size))
    yield lagged(size, size, 3, reach=1)
    # These are the same in any panel, by construction. With them the weights allow for ranking and rescaling.
    yield from ((0, factor, one) for factor in (z, bend, level))
    yield from ((1, factor, one) for factor in (change, np.abs(change)))


class MatchedStatistics:
    """The gradient of the copula's likelihood at the uncorrected estimate, and then ``_terms``.

    Attributes
    ----------
    seen
        Their values in the data, as sums over people.
    errors, whitening
        Their standard errors, and the matrix that makes them independent with unit variance.
    """

    def __init__(self, process: CopulaProcess, ranked: Ranked) -> None:
        self.groups = None
        if (direction := sieve_ml.direction_of(process, "marginal")) is not None:
            self.groups = (_SCORE_GROUPS * mid_ranks(ranked.x["marginal"] @ direction)).astype(int)
        data = Copies(ranked)
        residual = ranked.regression.residual
        first = np.flatnonzero(ranked.lag == 0)
        self._earlier_rows = np.arange(len(residual)) - first[data.person]

        z, level = self._standardised(data, residual)
        self.gradient = Gradient(process.model.copula, sieve_ml.free_of(process), self._pairs(data, z))
        self.is_gradient_matched = True
        self.seen = self(data, residual)

        weighted = self.gradient.by_pair * ranked.person_weights[ranked.later]
        by_person = [np.bincount(data.person[ranked.later], each, len(first)) for each in weighted]
        for back, now, past in _terms(z[None], level[None]):
            weights = self._weights(ranked, back)
            values = (now * past)[0]
            mean = weights @ values / (weights.sum() or 1.0)
            by_person.append(np.bincount(data.person, weights * (values - mean)))
        self._by_person = np.array(by_person)
        self.errors, self.whitening = _whitening(self._by_person)

    @property
    def count(self) -> int:
        """How many statistics are matched."""
        return len(self.seen) - (0 if self.is_gradient_matched else self.gradient.chart.size)

    def drop_gradient_if_wild(self, simulated: np.ndarray) -> None:
        """Give the gradient no weight if it is absurd in a simulation.

        A flexible copula that is fitted to few people gives next to no density to some pairs that they lack.
        """
        size = self.gradient.chart.size
        if not (np.abs(simulated - self.seen)[:size] <= _WILD * np.maximum(self.errors[:size], 1)).all():
            self.is_gradient_matched = False
            self._by_person[:size] = 0
            self.errors, self.whitening = _whitening(self._by_person)

    def _weights(self, ranked: Ranked, back: int) -> np.ndarray:
        return ranked.row_weights * (self._earlier_rows >= back)

    def _standardised(self, rows: Copies, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ranks, and residuals in units of their mean change.

        Ranking again within groups of the marginal score stands in for the marginal.
        """
        residual = residual - group_means(residual, rows.period, rows.row_weights)[rows.period]
        z = rows.ranks(residual)
        if self.groups is not None:
            group = rows.copy * _SCORE_GROUPS + rows.tiled(self.groups)
            z = first_stage.empirical_ranks(z, group, rows.row_weights, rows.ranked.unit)
        unit = np.average(np.abs(np.diff(residual)), weights=(rows.row_weights * (rows.lag > 0))[1:])
        return z, residual / unit

    def _pairs(self, rows: Copies, z: np.ndarray) -> sieve_ml.Pairs:
        x = rows.tiled(rows.ranked.x["mobility"][rows.ranked.later])
        return sieve_ml.Pairs(z[rows.later], z[rows.later - 1], x, rows.person_weights[rows.later])

    def __call__(self, rows: Copies, residual: np.ndarray) -> np.ndarray:
        z, level = self._standardised(rows, residual)
        terms = _terms(z.reshape(rows.copies, -1), level.reshape(rows.copies, -1))
        sums = [
            np.einsum("cr,cr->r", now, past) @ self._weights(rows.ranked, back) for back, now, past in terms
        ]
        if not self.is_gradient_matched:
            return np.r_[self.seen[: self.gradient.chart.size], np.divide(sums, rows.copies)]
        return np.r_[self.gradient(self._pairs(rows, z)), sums] / rows.copies

    def memory(self, ranked: Ranked, values: np.ndarray) -> np.ndarray:
        """Pick the mean products of ranks, which are nearly correlations, from values of all the statistics."""
        totals = np.array([self._weights(ranked, back).sum() for back in MEMORY])
        return values[self.gradient.chart.size :][: len(MEMORY)] / np.where(totals > 0, totals, np.inf)


def _whitening(by_person: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A statistic that the panel is too short for gets no weight."""
    count, people = by_person.shape
    errors = np.linalg.norm(by_person, axis=1)
    inverse = np.divide(1, errors, out=np.zeros(count), where=errors > 1e-3)
    standard = by_person * inverse[:, None]
    ridge = max(_RIDGE, count / people / _PEOPLE_A_STATISTIC)
    return errors, inverse_root(standard @ standard.T + ridge * np.eye(count))[0].T * inverse
