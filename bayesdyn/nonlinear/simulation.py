"""Random paths of the process: of new people, and of observed people's futures."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear import nonemployment, traits
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.grid_filter import NEW
from bayesdyn.nonlinear.quantile_functions import QuantileFunctions
from bayesdyn.nonlinear.spells import Spells

_PATHS_AT_ONCE = 50_000


class SpellPaths(NamedTuple):
    """The parts of earnings in each spell row, whether the person has none, and her volatility."""

    eta: np.ndarray
    epsilon: np.ndarray
    effect: np.ndarray
    out: np.ndarray
    volatility: np.ndarray

    @property
    def y(self) -> np.ndarray:
        """Log earnings; minus infinity if there are none."""
        return np.where(self.out, -np.inf, self.eta + self.epsilon + self.effect)


def draw_paths(functions: QuantileFunctions, spells: Spells, rng: np.random.Generator) -> SpellPaths:
    """Simulate new people over the same spells."""
    age = spells.ages[spells.row_class]
    first = spells.bounds[:-1]
    lengths = spells.lengths
    covariates = spells.covariates[spells.row_class]
    volatilities = traits.volatilities(functions.context)
    volatility = volatilities.values[traits.draw(np.tile(volatilities.shares, (len(first), 1)), rng)]
    propensities = traits.propensities(functions.context).values
    switches = traits.switches(functions.params, functions.context)
    propensity = np.zeros(len(first), dtype=np.int64)
    eta, epsilon = np.empty((2, len(age)))
    out = np.zeros(len(age), dtype=bool)
    for period in range(lengths.max()):
        here = lengths > period
        rows = first[here] + period
        last = out[rows - 1] * len(propensities) + propensity[here] if period else np.full(len(rows), NEW)
        propensity[here] = traits.draw(switches[last], rng)
        own = functions.given(
            covariates=covariates[rows],
            volatility=volatility[here],
            propensity=propensities[propensity[here]],
        )
        persistent, transitory = rng.random((2, len(rows)))
        if period:
            eta[rows] = own.clip(own.quantile("transition", persistent, age[rows], eta[rows - 1]))
        else:
            eta[rows] = own.clip(own.quantile("initial", persistent, age[rows]))
        epsilon[rows] = own.quantile("epsilon", transitory, age[rows])
        if spells.with_zeros:
            chance = nonemployment.chance(own, eta[rows], age[rows], out[rows - 1] if period else NEW)
            out[rows] = rng.random(len(rows)) < chance
    effect = np.zeros(len(first))
    if functions.has_effect:
        on_entry = functions.given(covariates=covariates[first])
        effect = on_entry.quantile("effect", rng.random(len(first)), age[first], eta[first])
    shift = functions.given(covariates=spells.covariates).shift(spells.ages)[spells.row_class]
    return SpellPaths(eta + shift, epsilon - shift, effect[spells.person], out, volatility[spells.person])


def as_panel_like(like: Panel, spells: Spells, y: np.ndarray, **columns: np.ndarray) -> Panel:
    """Return values by spell row in the periods that a panel observes, with earnings or, if modelled, without."""
    if not spells.with_zeros:
        return like.with_y(
            y[spells.observed], **{name: values[spells.observed] for name, values in columns.items()}
        )
    rows = np.concatenate([spells.observed, spells.without])
    known = pd.concat([like.frame, like.zero_rows], ignore_index=True) if like.has_zeros else like.frame
    known = known.assign(y=y[rows], **{name: values[rows] for name, values in columns.items()})
    if like.has_age:
        known["age"] = known["age"].fillna(pd.Series(spells.age[rows]))
    out = np.isneginf(y[rows])
    return like.derive(known[~out], zeros=known[out])


def forecast(
    chain: Chain, spells: Spells, people: int, horizon: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Return draws (person, draw, horizon) of y after the last period of each of the first ``people`` spells."""
    functions = chain.functions
    state = chain.last_state(spells)
    last = spells.bounds[1 : people + 1] - 1
    covariates = spells.covariates_ahead(last, horizon)
    propensities = traits.propensities(functions.context).values
    switches = traits.switches(functions.params, functions.context)
    y = np.empty((people, draws, horizon))
    at_once = max(_PATHS_AT_ONCE // draws, 1)
    for start in range(0, people, at_once):
        chosen = slice(start, min(start + at_once, people))
        kind, propensity, eta = _draw_state(chain, state[chosen], draws, rng)
        volatility, effect = (values[kind] for values in chain.types)
        out = np.isneginf(spells.y[last[chosen], None])
        for ahead in range(horizon):
            age = spells.age[last[chosen], None] + (ahead + 1) * functions.context["years"]
            propensity = traits.draw(switches[out * len(propensities) + propensity], rng)
            own = functions.given(
                covariates=covariates[chosen, ahead, None],
                volatility=volatility,
                propensity=propensities[propensity],
            )
            eta = own.clip(own.quantile("transition", rng.random(eta.shape), age, eta))
            earnings = effect + eta + own.quantile("epsilon", rng.random(eta.shape), age)
            if spells.with_zeros:
                out = rng.random(eta.shape) < nonemployment.chance(own, eta, age, out)
            y[chosen, :, ahead] = np.where(out, -np.inf, earnings)
    return y


def _draw_state(
    chain: Chain, probabilities: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw the type, the propensity's node and eta (person, draw) from their joint distribution by person."""
    cumulative = probabilities.reshape(len(probabilities), -1).cumsum(axis=1)
    people, states = cumulative.shape
    # Person i's distribution is laid over the interval from i to i + 1, so that one search serves all.
    person = np.arange(people)[:, None]
    found = np.searchsorted(
        (cumulative / cumulative[:, -1:] + person).ravel(), rng.random((people, draws)) + person
    )
    kind, propensity, node = np.unravel_index(
        np.clip(found - person * states, 0, states - 1), probabilities.shape[1:]
    )
    return kind, propensity, chain.grid[node]
