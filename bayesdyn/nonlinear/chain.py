"""The process as a Markov chain on a grid: likelihoods, smoothing and distributions without simulation."""

from typing import NamedTuple

import numpy as np

from bayesdyn.nonlinear import kernels, nonemployment, projection
from bayesdyn.nonlinear.context import age_matters, effect_grid, make_grid, within_ages
from bayesdyn.nonlinear.quantile_functions import QuantileFunctions
from bayesdyn.nonlinear.spells import Spells


class Smoothed(NamedTuple):
    """The posterior mean and s.d. of eta in each spell row, and the mean of each person's effect."""

    mean: np.ndarray
    sd: np.ndarray
    effect: np.ndarray


class Chain:
    """Quantile functions projected on ``nodes`` grid points."""

    def __init__(self, functions: QuantileFunctions, nodes: int) -> None:
        self.functions = functions
        self.grid = make_grid(functions.context, nodes)
        self.effects = effect_grid(functions.context) if functions.has_effect else np.zeros(1)
        self._samples: dict[tuple[bool, float | None], tuple[np.ndarray, float]] = {}
        wide = projection.with_ghosts(self.grid)
        self.edges = (wide[1:] + wide[:-1]) / 2

    def project(self, block: str, knots: np.ndarray, grid: np.ndarray | None = None) -> np.ndarray:
        """Replace the last axis, of knots, by the probabilities of the nodes."""
        flat = np.array(knots.reshape(-1, knots.shape[-1]), order="C")
        projected = projection.project(flat, self.functions.rates(block), self.grid if grid is None else grid)
        return projected.reshape(*knots.shape[:-1], -1)

    def initial(self, ages: np.ndarray) -> np.ndarray:
        """Return the distribution (age, node) of eta on entry."""
        return self.project("initial", self.functions.knots("initial", ages))

    def transition(self, ages: np.ndarray) -> np.ndarray:
        """Return the matrices (age, node, next node) of the moves that end at each age."""
        return self.project("transition", self.functions.knots("transition", ages[:, None], self.grid))

    def emission(self, spells: Spells) -> np.ndarray:
        """Return the density (row, node) of y given eta, as the likelihood has it; 1 where there is no y."""
        epsilon = self.functions.knots("epsilon", spells.ages)[spells.age_class]
        return projection.emission(spells.y, epsilon, self.functions.rates("epsilon"), self.grid)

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
        context = self.functions.context
        entry, lengths, people = np.array(context["cohorts"]).T
        entries, cohort = np.unique(entry, return_inverse=True)
        periods = np.arange(max(int(lengths.max()) - lagged, 1))
        weights = np.zeros((len(entries), len(periods)))
        np.add.at(weights, cohort, people[:, None] * (periods < np.maximum(lengths[:, None] - lagged, 1)))
        ages = entries[:, None] + periods * context["years"]
        if near is not None:
            distance = np.where(weights > 0, np.abs(ages - near), np.inf)
            weights *= distance <= distance.min() + context["years"] / 2
        rounded = within_ages(context, ages).round(0 if context["years"] < 1 else 6)
        distinct, index = np.unique(rounded * age_matters(context), return_inverse=True)
        matrices = self.transition(distinct)
        total = np.zeros(len(self.grid))
        states = self.initial(entries)
        for period in periods:
            for row in np.flatnonzero(weights[:, period:].any(axis=1)) if period else ():
                states[row] = states[row] @ matrices[index[row, period]]
            total += weights[:, period] @ states
        return total / weights.sum(), float(
            np.average(self.functions.shift(distinct)[index], weights=weights)
        )

    def _grid_model(self, spells: Spells) -> kernels.GridModel:
        functions = self.functions
        joint = self.initial(spells.ages)[:, None, :]
        if functions.has_effect:
            knots = functions.knots("effect", spells.ages[:, None], self.grid)
            joint = joint * self.project("effect", knots, self.effects).transpose(0, 2, 1)
        chance_out = np.empty((0, 3, len(self.grid)))
        if spells.with_zeros:
            chance_out = nonemployment.on_grid(functions.params, functions.context, self.grid, spells.ages)
        return kernels.GridModel(
            np.ascontiguousarray(joint),
            self.transition(spells.ages),
            functions.knots("epsilon", spells.ages),
            functions.rates("epsilon"),
            chance_out,
        )

    def _filter(
        self, spells: Spells, smoothed: bool = False, last: bool = False
    ) -> tuple[np.ndarray, kernels.Filtered]:
        people = len(spells.ids)
        results = kernels.Filtered(
            np.zeros((len(spells.y) * smoothed, len(self.grid))),
            np.empty((people * last, len(self.effects), len(self.grid))),
        )
        schedule = spells.schedule(len(self.effects))
        weights = np.full(people, float(smoothed))
        model = self._grid_model(spells)
        loglik, _ = kernels.forward_backward(
            model, self.grid, self.effects, spells.y, *schedule, weights, results
        )
        return loglik, results

    def loglik(self, spells: Spells) -> np.ndarray:
        """Return each person's log-likelihood."""
        return self._filter(spells)[0]

    def last_state(self, spells: Spells) -> np.ndarray:
        """Return the distribution (person, effect, node) of each person's state in her last period."""
        return self._filter(spells, last=True)[1].last

    def smooth(self, spells: Spells) -> Smoothed:
        """Return the moments of eta given all of a person's data."""
        results = self._filter(spells, smoothed=True, last=True)[1]
        mean = results.smoothed @ self.grid
        sd = np.sqrt(np.maximum(results.smoothed @ self.grid**2 - mean**2, 0))
        shift = self.functions.shift(spells.ages)[spells.age_class]
        return Smoothed(mean + shift, sd, results.last.sum(axis=2) @ self.effects)
