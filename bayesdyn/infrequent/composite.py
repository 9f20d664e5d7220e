"""The likelihood of a panel's growth rates, and its adjustment for their dependence within a person."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bayesdyn.data.clusters import BY_PERSON, Independent
from bayesdyn.data.panel import Panel
from bayesdyn.infrequent.design import MomentDesign, as_table, both_sides, share_rows
from bayesdyn.infrequent.empirical import Plan, in_season
from bayesdyn.infrequent.model_values import TOLERANCE, encode, evaluate

# The middle bin holds the point mass.
_EDGES = (1e-4, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.45, 0.65, 0.9, 1.3, 1.9)
_FLOOR = 1e-6  # added to each bin, so that one outlier cannot rule the fit
_CHUNK = 20_000


class Bins:
    """Bins of growth at each horizon, and of growth after a small change, which reveal the sign of mu_xi."""

    def __init__(self, design: MomentDesign, periods: int, season: np.ndarray | None = None) -> None:
        self.year = design.year
        self.season = np.ones(periods, dtype=bool) if season is None else season
        edges = both_sides(_EDGES, design.scale)
        table = as_table(share_rows(design.unit, edges, edges), design.scale)
        self.rows = encode(table[table["horizon"] + table["lag"].fillna(0) < max(periods, 2)])
        self.size, self.sets = len(edges) + 1, len(self.rows) // len(edges)
        # Bin probabilities are `matrix @ cdf + offset`.
        kept, steps = (
            1 - self.size * _FLOOR,
            np.eye(self.size, len(edges)) - np.eye(self.size, len(edges), -1),
        )
        self.matrix = np.kron(np.eye(self.sets), kept * steps)
        self.offset = np.tile(_FLOOR + kept * np.eye(self.size)[-1], self.sets)

    @classmethod
    def of(cls, design: MomentDesign, panel: Panel, months: Sequence[int] | None) -> Self:
        """Return the bins of a panel, in which changes over less than a year must end in ``months``."""
        return cls(design, panel.n_periods, in_season(design, panel.wide().times // panel.step, months))

    def counts(self, y: np.ndarray) -> np.ndarray:
        """Return each person's number of growth rates in each bin."""
        plan, cell = Plan(self.rows), np.zeros(y.shape[1], dtype=int)
        usable, out = (
            plan.usable(self.season, self.year),
            np.empty((len(y), len(self.offset)), dtype=np.int16),
        )
        for first in range(0, len(y), _CHUNK):
            part = y[first : first + _CHUNK]
            out[first : first + _CHUNK] = plan.add_up(
                part, np.ones(len(part)), np.arange(len(part)), cell, usable
            )[0][:, 0]
        return out

    def probabilities(self, theta: np.ndarray, slopes: bool = False, tol: float = TOLERANCE) -> np.ndarray:
        """Return each bin's probability, followed if asked by its derivatives."""
        duals = self.matrix @ evaluate(theta, self.rows, slopes, tol)
        duals[:, 0] = np.maximum(duals[:, 0] + self.offset, _FLOOR / 2)
        return duals

    def totals(self, counts: np.ndarray) -> np.ndarray:
        """Give each bin the total of its set."""
        return np.repeat(counts.reshape(*counts.shape[:-1], -1, self.size).sum(axis=-1), self.size, axis=-1)


class Adjustment(NamedTuple):
    """The adjusted log-likelihood of bin probabilities p is ``counts @ log(p) - |matrix @ p - target|^2 / 2``."""

    counts: np.ndarray
    matrix: np.ndarray
    target: np.ndarray
    effects: np.ndarray  # the factors by which dependence multiplies variances, in each principal direction


class Composite:
    """Half the deviance of all growth rates, were they independent."""

    noise = 1e-5

    def __init__(
        self, bins: Bins, y: np.ndarray, weights: np.ndarray | None = None, clusters: Independent = BY_PERSON
    ) -> None:
        self.bins = bins
        self.clusters = clusters
        self.by_person = bins.counts(y)
        self.weights = np.ones(len(y)) if weights is None else weights
        self.counts = np.einsum("i,ij->j", self.weights, self.by_person)
        self.totals = bins.totals(self.counts)
        self.shares = self.counts / np.maximum(self.totals, 1)

    def __call__(self, theta: np.ndarray) -> float:
        seen = self.counts > 0
        value = self.counts[seen] @ np.log(self.shares[seen] / self.bins.probabilities(theta)[seen, 0])
        return float(value) if np.isfinite(value) else np.inf

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Fisher information."""
        duals = self.bins.probabilities(theta, True)
        scores = duals[:, 1:] / duals[:, :1]
        return -self.counts @ scores, scores.T * self.totals @ duals[:, 1:]

    def adjust(self, theta: np.ndarray, free: np.ndarray) -> Adjustment:
        r"""Give the likelihood the sandwich curvature :math:`H J^{-1} H` at its maximum.

        :math:`H` is the information, and :math:`J` the covariance of people's scores. The likelihood is divided by
        the largest eigenvalue of :math:`H^{-1} J`, and the precision that this takes from the other directions is
        returned as a penalty on their scores. Being a function of the bin probabilities, the penalty follows
        curved trade-offs and respects the bounds, as a linear map of the parameters would not.
        """
        duals = self.bins.probabilities(theta, True)
        p, slopes = duals[:, 0], duals[:, 1:][:, free]
        scores = slopes / p[:, None]  # of mean zero in each set of bins
        information = scores.T * self.totals @ slopes
        scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1.0))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        scores = scores / scale @ (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]))
        people = np.vstack(
            [self.by_person[i : i + _CHUNK] @ scores for i in range(0, len(self.by_person), _CHUNK)]
        )
        people *= self.weights[:, None]
        people -= people.mean(axis=0)
        effects, rotation = np.linalg.eigh(self.clusters.covariance(people))
        effects = np.maximum(effects, 1.0)  # no direction is trusted more than under independence
        penalty = (scores @ rotation * np.sqrt(1 / effects - 1 / effects[-1])).T
        return Adjustment(self.counts / effects[-1], penalty * self.totals, penalty @ self.counts, effects)
