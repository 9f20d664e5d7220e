"""The process as a Markov chain on a grid: likelihoods, smoothing and distributions without simulation."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesdyn.nonlinear import kernels
from bayesdyn.nonlinear.law import Law, make_grid
from bayesdyn.nonlinear.layout import Spells

_EFFECT_NODES = 41


class Smoothed(NamedTuple):
    """The posterior mean and s.d. of eta in each spell row, and the mean of each person's effect."""

    mean: np.ndarray
    sd: np.ndarray
    effect: np.ndarray


class Chain:
    """A law projected on ``nodes`` grid points."""

    def __init__(self, law: Law, nodes: int) -> None:
        self.law, self.grid = law, make_grid(law.context, nodes)
        self._samples: dict[tuple[bool, float | None], tuple[np.ndarray, float]] = {}
        middle = (self.grid[1:] + self.grid[:-1]) / 2
        self.edges = np.concatenate(
            [[2 * self.grid[0] - middle[0]], middle, [2 * self.grid[-1] - middle[-1]]]
        )

    def project(self, block: str, knots: np.ndarray, grid: np.ndarray | None = None) -> np.ndarray:
        """Replace the last axis, of knots, by the probabilities of the nodes."""
        flat = np.array(knots.reshape(-1, knots.shape[-1]), order="C")
        projected = kernels.project(flat, self.law.rates(block), self.grid if grid is None else grid)
        return projected.reshape(*knots.shape[:-1], -1)

    def initial(self, ages: np.ndarray) -> np.ndarray:
        """Return the distribution (age, node) of eta on entry."""
        return self.project("initial", self.law.knots("initial", ages))

    def transition(self, ages: np.ndarray) -> np.ndarray:
        """Return the matrices (age, node, next node) of the moves that end at each age."""
        return self.project("transition", self.law.knots("transition", ages[:, None], self.grid))

    def emission(self, spells: Spells) -> np.ndarray:
        """Return the density (row, node) of y given eta, as the likelihood has it; 1 in a gap."""
        grid, seen = self.grid, spells.observed
        wide = np.concatenate([[2 * grid[0] - grid[1]], grid, [2 * grid[-1] - grid[-2]]])
        knots = spells.y[seen, None] - self.law.knots("epsilon", spells.ages)[spells.age_class[seen], ::-1]
        hats = kernels.project(np.array(knots, order="C"), self.law.rates("epsilon")[::-1].copy(), wide)
        density = np.ones((len(spells.y), len(grid)))
        density[seen] = hats[:, 1:-1] * (2 / (wide[2:] - wide[:-2])) + 1e-140
        return density

    def quantiles(self, probabilities: np.ndarray, tau: np.ndarray | float) -> np.ndarray:
        """Return quantiles of one distribution over the nodes."""
        cumulative = np.concatenate([[0], np.cumsum(probabilities)])
        return np.interp(tau, cumulative / cumulative[-1], self.edges)

    def in_sample(self, lagged: bool = False, near: float | None = None) -> tuple[np.ndarray, float]:
        """Return the distribution of eta over the sample's ages, and its mean shift to what users see.

        ``lagged`` leaves out each person's last period; ``near`` keeps only the ages closest to that one.
        """
        if (lagged, near) not in self._samples:
            self._samples[lagged, near] = self._in_sample(lagged, near)
        return self._samples[lagged, near]

    def _in_sample(self, lagged: bool, near: float | None) -> tuple[np.ndarray, float]:
        context = self.law.context
        entry, lengths, people = np.array(context["cohorts"]).T
        entries, cohort = np.unique(entry, return_inverse=True)
        periods = np.arange(max(int(lengths.max()) - lagged, 1))
        weights = np.zeros((len(entries), len(periods)))
        np.add.at(weights, cohort, people[:, None] * (periods < np.maximum(lengths[:, None] - lagged, 1)))
        ages = entries[:, None] + periods * context["years"]
        if near is not None:
            distance = np.where(weights > 0, np.abs(ages - near), np.inf)
            weights *= distance <= distance.min() + context["years"] / 2
        rounded = np.clip(ages, *context["ages"]).round(0 if context["years"] < 1 else 6)
        distinct, index = np.unique(rounded * bool(context["age_degree"]), return_inverse=True)
        matrices, total = self.transition(distinct), np.zeros(len(self.grid))
        states = self.initial(entries)
        for period in periods:
            for row in np.flatnonzero(weights[:, period:].any(axis=1)) if period else ():
                states[row] = states[row] @ matrices[index[row, period]]
            total += weights[:, period] @ states
        return total / weights.sum(), float(np.average(self.law.shift(distinct)[index], weights=weights))

    def _passes(self, spells: Spells, smooth: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Filter at each value of the individual effect; return the values, log-likelihoods and moments."""
        law, batches, none = self.law, spells.batches, np.empty((0, len(self.grid)))
        initial, transition = self.initial(spells.ages), self.transition(spells.ages)
        noise = (law.knots("epsilon", spells.ages), law.rates("epsilon"), self.grid)
        effects, weights = np.zeros(1), np.ones((*initial.shape, 1))
        if "effect" in law.params:
            effects = law.context["y_sd"] * 0.5 * np.sinh(np.linspace(-2.8, 2.8, _EFFECT_NODES))
            weights = self.project("effect", law.knots("effect", spells.ages[:, None], self.grid), effects)
        smoothed = np.empty((len(spells.y), len(self.grid))) if smooth else none
        logliks, moments = [], []
        for k, effect in enumerate(effects):
            data = (batches.y - effect, batches.rows, batches.table)
            result = kernels.forward_backward(
                initial * weights[..., k], transition, *noise, *data, False, smoothed
            )
            logliks.append(result[0])
            moments.append(smoothed @ np.column_stack([self.grid, self.grid**2]))
        return effects, np.array(logliks), np.array(moments)

    def loglik(self, spells: Spells) -> np.ndarray:
        """Return each person's log-likelihood."""
        logliks = self._passes(spells, smooth=False)[1]
        return logliks[0] if len(logliks) == 1 else logsumexp(logliks, axis=0)

    def smooth(self, spells: Spells) -> Smoothed:
        """Return the moments of eta given all of a person's earnings."""
        effects, logliks, by_effect = self._passes(spells, smooth=True)
        posterior = np.exp(logliks - logsumexp(logliks, axis=0))
        moments = np.empty((len(spells.y), 2))
        moments[spells.batches.order] = np.einsum(
            "kr,krm->rm", posterior[:, spells.batches.rows[:, 0]], by_effect
        )
        sd = np.sqrt(np.maximum(moments[:, 1] - moments[:, 0] ** 2, 0))
        return Smoothed(
            moments[:, 0] + self.law.shift(spells.ages)[spells.age_class], sd, effects @ posterior
        )
