"""The process as a Markov chain on a grid: likelihoods, smoothing and distributions without simulation."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.nonlinear import kernels, nonemployment, projection, traits
from bayesdyn.nonlinear.context import age_matters, effect_grid, make_grid, within_ages
from bayesdyn.nonlinear.emission import Noise
from bayesdyn.nonlinear.grid_filter import HiddenChain
from bayesdyn.nonlinear.quantile_functions import QuantileFunctions
from bayesdyn.nonlinear.spells import Spells


class Smoothed(NamedTuple):
    """The posterior mean and s.d. of eta in each spell row, and the means of each person's effect and last traits."""

    mean: np.ndarray
    sd: np.ndarray
    effect: np.ndarray
    volatility: np.ndarray
    propensity: np.ndarray


class Types(NamedTuple):
    """What each hidden type of person has."""

    volatility: np.ndarray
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

    def given(self, **values: Any) -> "Chain":
        """Return the chain of :meth:`QuantileFunctions.given`, whose values must be those of one person."""
        return Chain(self.functions.given(**values), len(self.grid))

    @property
    def types(self) -> Types:
        """The hidden types, in the filter's order."""
        context = self.functions.context
        values = (traits.volatilities(context).values, self.effects)
        return Types(*(axis.ravel() for axis in np.meshgrid(*values, indexing="ij")))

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
        total = np.zeros(len(self.grid))
        for share, functions in self.functions.by_volatility():
            chain = self if functions is self.functions else Chain(functions, len(self.grid))
            matrices = chain.transition(distinct)
            states = share * chain.initial(entries)
            for period in periods:
                for row in np.flatnonzero(weights[:, period:].any(axis=1)) if period else ():
                    states[row] = states[row] @ matrices[index[row, period]]
                total += weights[:, period] @ states
        return total / weights.sum(), float(
            np.average(self.functions.shift(distinct)[index], weights=weights)
        )

    def shift(self, spells: Spells) -> np.ndarray:
        """Return what to add to eta in each spell row, so that epsilon has mean zero."""
        return self.functions.given(covariates=spells.covariates).shift(spells.ages)[spells.row_class]

    def _effect(self, ages: np.ndarray) -> np.ndarray:
        """The distribution (age, node, effect) of the effect, given eta on entry."""
        if not self.functions.has_effect:
            return np.ones((len(ages), len(self.grid), 1))
        return self.project("effect", self.functions.knots("effect", ages[:, None], self.grid), self.effects)

    def for_filter(self, spells: Spells) -> tuple[HiddenChain, Noise]:
        """Return the process in the classes of a panel, as the filter takes it."""
        context = self.functions.context
        volatilities = traits.volatilities(context).values
        spans = [slice(*ends) for ends in pairwise(spells.groups)]
        chains = [
            [self.given(volatility=u, covariates=spells.covariates[span.start]) for span in spans]
            for u in volatilities
        ]

        def by_class(
            part: Callable[[Chain, np.ndarray], np.ndarray], versions: int = len(chains)
        ) -> np.ndarray:
            ages = [spells.ages[span] for span in spans]
            return np.array([np.concatenate(list(map(part, row, ages))) for row in chains[:versions]])

        chance_out = np.empty((1, 0, 3, len(self.grid)))
        if spells.with_zeros:
            everybody = self.functions.given(propensity=nonemployment.every_propensity(context))
            chance_out = nonemployment.chance(everybody, *nonemployment.grid_points(self.grid, spells.ages))
        hidden = kernels.hidden_chain(
            by_class(Chain.initial),
            by_class(Chain.transition),
            by_class(Chain._effect, 1)[0],
            traits.volatilities(context).shares,
            chance_out,
            traits.switches(self.functions.params, context),
        )
        epsilon = by_class(lambda chain, ages: chain.functions.knots("epsilon", ages))
        rates = np.array([[chain.functions.rates("epsilon") for chain in row] for row in chains])
        return hidden, Noise(epsilon, rates, spells.groups, self.effects, self.grid)

    def _filter(
        self, spells: Spells, smoothed: bool = False, last: bool = False
    ) -> tuple[np.ndarray, kernels.GridResults]:
        people = len(spells.ids)
        hidden, noise = self.for_filter(spells)
        propensities = len(traits.propensities(self.functions.context).values)
        results = kernels.GridResults(
            np.zeros((len(spells.y) * smoothed, len(self.grid))),
            np.empty((people * last, len(hidden.initial), propensities, len(self.grid))),
        )
        weights = np.full(people, float(smoothed))
        return kernels.forward_backward(
            hidden, noise, spells.y, spells.schedule(len(self.effects)), weights, results
        )[0], results

    def loglik(self, spells: Spells) -> np.ndarray:
        """Return each person's log-likelihood."""
        return self._filter(spells)[0]

    def last_state(self, spells: Spells) -> np.ndarray:
        """Return the distribution (person, type, propensity, node) of each person's state in her last period."""
        return self._filter(spells, last=True)[1].last

    def smooth(self, spells: Spells) -> Smoothed:
        """Return the moments of eta given all of a person's data."""
        results = self._filter(spells, smoothed=True, last=True)[1]
        mean = results.smoothed @ self.grid
        sd = np.sqrt(np.maximum(results.smoothed @ self.grid**2 - mean**2, 0))
        volatility, effect = (results.last.sum(axis=(2, 3)) @ values for values in self.types)
        propensity = results.last.sum(axis=(1, 3)) @ traits.propensities(self.functions.context).values
        return Smoothed(mean + self.shift(spells), sd, effect, volatility, propensity)
