"""Copies of a panel's people, with their gaps and covariates, on which any copula can be simulated."""

import numpy as np

from bayesdyn.copula import first_stage
from bayesdyn.copula.copulas import Copula
from bayesdyn.copula.ranking import Ranked
from bayesdyn.data.regression import group_means


class Copies:
    """``copies`` of the rows of ``ranked``, end to end."""

    def __init__(self, ranked: Ranked, copies: int = 1) -> None:
        self.ranked = ranked
        self.copies = copies
        self.lag = self.tiled(ranked.lag)
        self.later = np.flatnonzero(self.lag == 1)
        self.person = np.cumsum(self.lag == 0) - 1
        self.copy = np.repeat(np.arange(copies), len(ranked.lag))
        self.period = self.copy * len(ranked.dates) + self.tiled(ranked.period)
        self.row_weights = self.tiled(ranked.row_weights)
        self.person_weights = self.tiled(ranked.person_weights)

    def tiled(self, values: np.ndarray) -> np.ndarray:
        """Repeat values by row of the data for every copy."""
        return np.concatenate([values] * self.copies)

    def person_means(self, residual: np.ndarray) -> np.ndarray:
        """Each person's mean, by row."""
        return group_means(residual, self.person, self.row_weights)[self.person]

    def ranks(self, residual: np.ndarray) -> np.ndarray:
        """Gaussian ranks within each copy's periods, as the first stage takes them."""
        return first_stage.empirical_ranks(residual, self.period, self.row_weights, self.ranked.unit)


class Replicas(Copies):
    """Rows with the standard normal numbers that every simulation on them shares.

    People are dealt their numbers in the order of their data, so their ids do not matter.

    Attributes
    ----------
    shocks
        For each period of each person's chain, which also runs through her gaps and ``burn_in`` periods before.
    noise, traits
        For each row, and for each person.
    """

    def __init__(self, ranked: Ranked, copies: int, rng: np.random.Generator, burn_in: int = 0) -> None:
        super().__init__(ranked, copies)
        first = self.lag == 0
        # A row stands for all the periods since the one before.
        self._seen = np.cumsum(np.where(first, 1 + burn_in, self.lag)) - 1
        entry = self._seen[first] - burn_in
        lengths = np.diff(entry, append=self._seen[-1] + 1)
        self._entry = entry
        self._steps = [entry[lengths > k] + k for k in range(1, lengths.max())]
        self._row_of_cell = np.searchsorted(self._seen, np.arange(self._seen[-1] + 1))

        turn = (len(ranked.turn) * np.arange(copies)[:, None] + ranked.turn).ravel()
        self.shocks = _dealt(np.repeat(turn, lengths), rng)
        self.noise = _dealt(turn[self.person], rng)
        self.traits = _dealt(turn, rng)
        self._start = self.shocks[entry]

    def chain(self, copula: Copula, score: np.ndarray, shocks: np.ndarray | None = None) -> np.ndarray:
        """Simulate the rank among one's like, given the mobility score by row of the data."""
        shocks = self.shocks if shocks is None else shocks
        scores = self._by_cell(self.tiled(score)) if score.any() else np.zeros(len(shocks))
        rank = np.empty(len(shocks))
        rank[self._entry] = self._start
        for cells in self._steps:
            rank[cells] = copula.advance(rank[cells - 1], scores[cells], shocks[cells])
        return rank[self._seen]

    def _by_cell(self, score: np.ndarray) -> np.ndarray:
        """Across a gap the score moves in a line; before her first period it is as then."""
        row = self._row_of_cell
        line = np.interp(np.arange(len(row)), self._seen, score)
        return np.where(self.lag[row] == 0, score[row], line)


def _dealt(turn: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal numbers, handed out by ``turn``."""
    numbers = np.empty(len(turn))
    numbers[np.argsort(turn, kind="stable")] = rng.standard_normal(len(turn))
    return numbers
