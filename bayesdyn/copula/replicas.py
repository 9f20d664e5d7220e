"""Copies of a panel's people, with their gaps and covariates, on which any copula can be simulated."""

import numpy as np

from bayesdyn.copula import first_stage
from bayesdyn.copula.copulas import Copula
from bayesdyn.copula.ranking import Ranked
from bayesdyn.data.regression import group_means


class Replicas:
    """``copies`` of the rows of ``ranked``, end to end. Every simulation uses the same shocks."""

    def __init__(self, ranked: Ranked, copies: int, rng: np.random.Generator) -> None:
        self.ranked = ranked
        self.copies = copies
        self.lag = self.tiled(ranked.lag)
        self.later = np.flatnonzero(self.lag == 1)
        self.person = np.cumsum(self.lag == 0) - 1
        self.copy = np.repeat(np.arange(copies), len(ranked.lag))
        self.period = self.copy * len(ranked.dates) + self.tiled(ranked.period)
        self.row_weights = self.tiled(ranked.row_weights)
        self.person_weights = self.tiled(ranked.person_weights)

        # The chain also runs through gaps, so a row stands for all the periods since the one before.
        spans = np.maximum(self.lag, 1)
        self._seen = np.cumsum(spans) - 1
        entry = self._seen[self.lag == 0]
        lengths = np.diff(entry, append=self._seen[-1] + 1)
        self._steps = [entry[lengths > k] + k for k in range(1, lengths.max())]
        self._shocks = rng.standard_normal(self._seen[-1] + 1)

    def tiled(self, values: np.ndarray) -> np.ndarray:
        """Repeat values by row of the data for every copy."""
        return np.concatenate([values] * self.copies)

    def chain(self, copula: Copula, score: np.ndarray) -> np.ndarray:
        """Simulate the rank among one's like, given the mobility score by row of the data."""
        rank = self._shocks.copy()
        scores = np.interp(np.arange(len(rank)), self._seen, self.tiled(score))
        for cells in self._steps:
            rank[cells] = copula.advance(rank[cells - 1], scores[cells], self._shocks[cells])
        return rank[self._seen]

    def person_means(self, residual: np.ndarray) -> np.ndarray:
        """Each person's mean, by row."""
        return group_means(residual, self.person, self.row_weights)[self.person]

    def ranks(self, residual: np.ndarray) -> np.ndarray:
        """Gaussian ranks within each copy's periods, as the first stage takes them."""
        return first_stage.empirical_ranks(residual, self.period, self.row_weights)
