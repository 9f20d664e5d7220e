"""Random paths of the process: of new people, and of observed people's futures."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear import nonemployment
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.kernels import NEW
from bayesdyn.nonlinear.quantile_functions import QuantileFunctions, quantile_of
from bayesdyn.nonlinear.spells import Spells

_PATHS_AT_ONCE = 50_000


class Paths(NamedTuple):
    """The parts of earnings in each spell row, and whether the person has none."""

    eta: np.ndarray
    epsilon: np.ndarray
    effect: np.ndarray
    out: np.ndarray

    @property
    def y(self) -> np.ndarray:
        """Log earnings; minus infinity if there are none."""
        return np.where(self.out, -np.inf, self.eta + self.epsilon + self.effect)


def draw_paths(functions: QuantileFunctions, spells: Spells, rng: np.random.Generator) -> Paths:
    """Simulate new people over the same spells."""
    age = spells.ages[spells.age_class]
    first = spells.bounds[:-1]
    lengths = spells.lengths
    noise = functions.knots("epsilon", spells.ages)
    eta, epsilon = np.empty((2, len(age)))
    out = np.zeros(len(age), dtype=bool)
    for period in range(lengths.max()):
        rows = first[lengths > period] + period
        persistent, transitory = rng.random((2, len(rows)))
        if period:
            eta[rows] = functions.clip(functions.quantile("transition", persistent, age[rows], eta[rows - 1]))
        else:
            eta[rows] = functions.clip(functions.quantile("initial", persistent, age[rows]))
        epsilon[rows] = quantile_of(noise[spells.age_class[rows]], functions.rates("epsilon"), transitory)
        if spells.with_zeros:
            before = out[rows - 1] if period else NEW
            chance = nonemployment.chance(functions.params, functions.context, eta[rows], age[rows], before)
            out[rows] = rng.random(len(rows)) < chance
    effect = np.zeros(len(first))
    if functions.has_effect:
        effect = functions.quantile("effect", rng.random(len(first)), age[first], eta[first])
    shift = functions.shift(spells.ages)[spells.age_class]
    return Paths(eta + shift, epsilon - shift, effect[spells.person], out)


def as_panel_like(like: Panel, spells: Spells, paths: Paths) -> Panel:
    """Return the paths in the periods that the panel observes, with earnings or, if they are modelled, without."""
    if not spells.with_zeros:
        return like.with_y(paths.y[spells.observed], eta=paths.eta[spells.observed])
    rows = np.concatenate([spells.observed, spells.without])
    known = pd.concat([like.frame, like.zero_rows], ignore_index=True) if like.has_zeros else like.frame
    known = known.assign(y=paths.y[rows], eta=paths.eta[rows])
    if like.has_age:
        known["age"] = known["age"].fillna(pd.Series(spells.age[rows]))
    out = paths.out[rows]
    return like.derive(known[~out], zeros=known[out])


def forecast(
    chain: Chain, spells: Spells, people: int, horizon: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Return draws (person, draw, horizon) of y after the last period of each of the first ``people`` spells."""
    functions = chain.functions
    state = chain.last_state(spells)
    last = spells.bounds[1 : people + 1] - 1
    y = np.empty((people, draws, horizon))
    at_once = max(_PATHS_AT_ONCE // draws, 1)
    for start in range(0, people, at_once):
        chosen = slice(start, min(start + at_once, people))
        effect, eta = _draw_state(chain, state[chosen], draws, rng)
        out = np.isneginf(spells.y[last[chosen], None])
        for ahead in range(horizon):
            age = spells.age[last[chosen], None] + (ahead + 1) * functions.context["years"]
            eta = functions.clip(functions.quantile("transition", rng.random(eta.shape), age, eta))
            earnings = effect + eta + functions.quantile("epsilon", rng.random(eta.shape), age)
            if spells.with_zeros:
                out = rng.random(eta.shape) < nonemployment.chance(
                    functions.params, functions.context, eta, age, out
                )
            y[chosen, :, ahead] = np.where(out, -np.inf, earnings)
    return y


def _draw_state(
    chain: Chain, probabilities: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the effect and eta (person, draw) from their joint distribution (person, effect, node)."""
    cumulative = probabilities.reshape(len(probabilities), -1).cumsum(axis=1)
    people, states = cumulative.shape
    # Person i's distribution is laid over the interval from i to i + 1, so that one search serves all.
    person = np.arange(people)[:, None]
    found = np.searchsorted(
        (cumulative / cumulative[:, -1:] + person).ravel(), rng.random((people, draws)) + person
    )
    effect, node = np.divmod(np.clip(found - person * states, 0, states - 1), len(chain.grid))
    return chain.effects[effect], chain.grid[node]
