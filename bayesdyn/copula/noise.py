"""A chain of ranks that is seen through independent noise.

The observed rank is the Gaussian rank of the chain plus the noise. The noise is normal, but now and then has an
outlier added, as when someone misses part of a year. The chain is integrated out on a fixed grid.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from bayesdyn.copula.copulas import Copula, Pair
from bayesdyn.copula.elementary import SCORE_LIMIT
from bayesdyn.copula.lambda_kernels import lambda_inverse
from bayesdyn.copula.marginal import normal_pdf

#: In standard deviations of the chain, but for the chance.
PARAMETERS = ("transitory_sd", "outlier_chance", "outlier_mean", "outlier_sd")
#: The grid resolves no less, so a smaller ``transitory_sd`` counts as this. It moves a correlation by 0.002.
LEAST_SD = 0.045
NODES = np.linspace(-6, 6, 193)
PRIOR = normal_pdf(NODES) / normal_pdf(NODES).sum()
_EDGES = (NODES[1:] + NODES[:-1]) / 2
_TABLE = np.linspace(-6.5, 6.5, 521)
_SCORE_SPACING = 0.25
_LEAST_CHANCE = 1e-13  # of any move, since differences of probabilities lose what is smaller
_PEOPLE_AT_ONCE = 20_000
_NUDGE = 1e-4
_QUADRATURE = np.polynomial.hermite_e.hermegauss(5)


def _normalised(mass: np.ndarray) -> np.ndarray:
    return mass / mass.sum(axis=-1, keepdims=True)


class Noisy(Copula):
    """The copula of consecutive observed ranks, and the filter that remembers more than the last of them."""

    def __init__(self, chain: Copula, params: Mapping[str, np.ndarray] | Mapping[str, float]) -> None:
        sd, chance, mean, wider = (float(params[name]) for name in PARAMETERS)
        self.chain = chain
        kinds = 2 if chance > 0 else 1
        self.means = np.array([0.0, mean])[:kinds]
        self.sds = np.hypot(max(sd, LEAST_SD), [0.0, wider])[:kinds]
        self.chances = np.array([1 - chance, chance])[:kinds]
        # The chain plus the noise, at each rank of the table.
        self._sums = lambda_inverse(_TABLE, self.means, np.hypot(1, self.sds), self.chances)[0]
        self._transitions: dict[float, np.ndarray] = {}

    @cached_property
    def _noise_quantiles(self) -> np.ndarray:
        return lambda_inverse(_TABLE, self.means, self.sds, self.chances)[0]

    def _rank(self, total: np.ndarray) -> np.ndarray:
        return np.interp(total, self._sums, _TABLE)

    def observed(self, state: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """The rank that is seen, given the chain's and a standard normal number for the noise."""
        return self._rank(state + np.interp(normal, _TABLE, self._noise_quantiles))

    def outcomes(self, state: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Weights and observed ranks that integrate over the noise."""
        nodes, weights = _QUADRATURE
        for chance, mean, sd in zip(self.chances, self.means, self.sds, strict=True):
            for node, weight in zip(nodes, _normalised(weights), strict=True):
                yield chance * weight, self._rank(state + mean + sd * node)

    def behind(self, rank: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the chain's rank, given one that is observed."""
        return rng.choice(NODES, count, p=self._given(np.array(rank)))

    def transition(self, score: float) -> np.ndarray:
        """The chain's chances of moving between the cells of the grid."""
        if score not in self._transitions:
            below = np.maximum.accumulate(self.chain.cdf(_EDGES, NODES[:, None], score), axis=1)
            chances = np.diff(np.clip(below, 0, 1), prepend=0, append=1)
            self._transitions[score] = _normalised(chances + _LEAST_CHANCE * PRIOR)
        return self._transitions[score]

    def _step(self, mass: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Advance people who have scores of their own, by mixing the transitions of the two nearest nodes."""
        position = np.clip(score, -SCORE_LIMIT, SCORE_LIMIT) / _SCORE_SPACING
        moved = np.zeros(mass.shape)
        for node in np.union1d(np.floor(position), np.ceil(position)):
            share = 1 - np.abs(position - node)
            near = np.flatnonzero(share > 0)
            moved[near] += share[near, None] * (mass[near] @ self.transition(node * _SCORE_SPACING))
        return moved

    def _standard(self, rank: np.ndarray) -> Iterator[tuple[float, float, np.ndarray]]:
        """For each kind of noise: its chance, its s.d., and by node the standard value that gives this rank."""
        gap = np.interp(rank, _TABLE, self._sums)[..., None] - NODES
        for chance, mean, sd in zip(self.chances, self.means, self.sds, strict=True):
            yield chance, sd, (gap - mean) / sd

    def _below(self, rank: np.ndarray) -> np.ndarray:
        """By node, the chance of being seen below a rank."""
        return np.sum([chance * ndtr(standard) for chance, _, standard in self._standard(rank)], axis=0)

    def _ratio(self, rank: np.ndarray) -> np.ndarray:
        """By node, the density of an observed rank over the standard normal one."""
        kinds = [chance / sd * np.exp(-0.5 * standard**2) for chance, sd, standard in self._standard(rank)]
        density = np.sum(kinds, axis=0) + 1e-200
        return density / (density @ PRIOR)[..., None]

    def _given(self, rank: np.ndarray) -> np.ndarray:
        """The chain's distribution, given one observed rank."""
        return PRIOR * self._ratio(rank)

    def groups(self, cuts: np.ndarray) -> np.ndarray:
        """By node, the chance of being seen in each of the groups into which ``cuts`` divide the ranks."""
        return np.diff(self._below(cuts).T, prepend=0, append=1)

    def loglik(self, now: np.ndarray, past: np.ndarray, score: np.ndarray | float) -> np.ndarray:
        now, past, scores = np.broadcast_arrays(now, past, score)
        pairs = np.column_stack([past.ravel(), now.ravel()]).ravel()
        link = self.filter(pairs, np.tile([0, 1], now.size), np.repeat(scores.ravel(), 2))[0]
        return link[1::2].reshape(now.shape)

    def log_density(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        return np.log(np.einsum("...k,...k", self._given(past) @ self.transition(score), self._ratio(now)))

    def cdf(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        return np.einsum("...k,...k", self._given(past) @ self.transition(score), self._below(now))

    @cached_property
    def _tables(self) -> Pair:
        return self._below(_TABLE).T, self._ratio(_TABLE).T * normal_pdf(_TABLE)

    def quantile(self, shock: np.ndarray, past: np.ndarray, score: float) -> Pair:
        """For a row of shocks and a column of past ranks."""
        given = self._given(past.ravel())
        tilt = (self._given(past.ravel() + _NUDGE) - self._given(past.ravel() - _NUDGE)) / (2 * _NUDGE)
        below, density = self._tables
        mass = given @ self.transition(score)
        shocks = np.maximum.accumulate(ndtri(np.clip(mass @ below, 1e-15, 1 - 1e-15)), axis=1)
        slopes = -(tilt @ self.transition(score) @ below) / np.maximum(mass @ density, 1e-12)
        ranks = np.array([np.interp(shock.ravel(), each, _TABLE) for each in shocks])
        return ranks, np.array([np.interp(at, _TABLE, each) for at, each in zip(ranks, slopes, strict=True)])

    def filter(self, rank: np.ndarray, lag: np.ndarray, score: np.ndarray) -> Pair:
        """Return each row's log density given her earlier ones, over the normal, and her chain's last distribution.

        ``lag`` counts the periods since a person's last row, and is 0 in her first.
        """
        first = np.flatnonzero(lag == 0)
        link = np.zeros(len(rank))
        last = np.empty((len(first), len(NODES)))
        for people in _blocks(len(first)):
            rows = first[people]
            last[people] = self._given(rank[rows])
            while (goes_on := np.r_[lag, 0][rows + 1] > 0).any():
                people, rows = people[goes_on], rows[goes_on] + 1
                mass = last[people]
                for k in range(1, lag[rows].max() + 1):
                    moving = lag[rows] >= k
                    i = rows[moving]
                    on_the_way = score[i - 1] + (score[i] - score[i - 1]) * k / lag[i]
                    mass[moving] = self._step(mass[moving], on_the_way)
                mass *= self._ratio(rank[rows])
                link[rows] = np.log(mass.sum(axis=1))
                last[people] = _normalised(mass)
        return link, last


def _blocks(count: int) -> Iterator[np.ndarray]:
    for start in range(0, count, _PEOPLE_AT_ONCE):
        yield np.arange(start, min(start + _PEOPLE_AT_ONCE, count))
