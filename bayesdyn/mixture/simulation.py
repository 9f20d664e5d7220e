"""Random careers: of new people, and the rest of those that were observed."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesdyn.core.own_streams import OwnStreams
from bayesdyn.mixture import columns as col
from bayesdyn.mixture.columns import Sizes
from bayesdyn.mixture.filtering import MixtureFilter

_PATHS_AT_ONCE = 50_000

type Source = np.random.Generator | OwnStreams


class Paths(NamedTuple):
    """The parts of earnings by person and step."""

    fixed: np.ndarray  # the profile, alpha and beta t
    z: np.ndarray
    transitory: np.ndarray
    out: np.ndarray

    @property
    def y(self) -> np.ndarray:
        """Log earnings; minus infinity if there are none."""
        return np.where(self.out, -np.inf, self.fixed + self.z + self.transitory)


class People(NamedTuple):
    """All that carries over from one period to the next."""

    state: np.ndarray  # by state and person
    volatility: np.ndarray
    out: np.ndarray


def _shock(
    rows: np.ndarray, kind: np.ndarray, shock: int, sizes: Sizes, u: np.ndarray, rng: Source
) -> np.ndarray:
    start = col.STATES + 3 * (sizes.states + shock * sizes.persistent)
    count = sizes.transitory if shock else sizes.persistent
    at, left, table = start + kind * rows.shape[1], rng.random(len(u)), rows.ravel()
    for k in range(count - 1):
        left -= rows[kind, start + 3 * k + col.CHANCE]
        at = at + 3 * (left > 0)
    draw = table.take(at + col.MEAN) + np.sqrt(table.take(at + col.VARIANCE)) * rng.standard_normal(len(u))
    volatility = rows[kind, col.VOLATILITY + shock]
    return rows[kind, col.DRIFT + shock] + (np.exp(volatility * u) * draw if volatility.any() else draw)


def follow(
    rows: np.ndarray, kinds: np.ndarray, sizes: Sizes, rng: Source, start: People | None = None
) -> Paths:
    """Simulate people through the rows of a table that ``kinds`` names; by default from before their entry."""
    count, steps = kinds.shape
    state, u, out = start or People(
        rng.standard_normal((sizes.states, count)), rng.standard_normal((count,)), np.zeros(count, dtype=bool)
    )
    z, traits, epsilon = state[0], state[1 : sizes.states - sizes.lingers], state[-1]
    fixed, persistent, transitory = np.empty((3, steps, count))
    without = np.zeros((steps, count), dtype=bool)
    for step, of_each in enumerate(np.ascontiguousarray(kinds.T)):
        kind = of_each if np.ptp(of_each) else of_each[:1]  # a cohort shares one row, which is far quicker
        z = persistent[step] = rows[kind, col.KEEP] * z + _shock(rows, kind, 0, sizes, u, rng)
        fixed[step] = rows[kind, col.LEVEL] + sum(
            rows[kind, col.LOAD + 3 * a] * x for a, x in enumerate(traits, 1)
        )
        echo = rows[kind, col.LOAD + 3 * (sizes.states - 1)] * epsilon if sizes.lingers else 0.0
        epsilon = _shock(rows, kind, 1, sizes, u, rng)
        transitory[step] = epsilon + echo + np.sqrt(rows[kind, col.NOISE]) * rng.standard_normal(count)
        if sizes.statuses:
            odds = rows[kind, col.ODDS] + rows[kind, col.WAS_OUT] * out
            odds += sum(rows[kind, col.PULL + 3 * a] * x for a, x in enumerate((z, *traits)))
            out = without[step] = rng.random(count) < expit(odds)
    return Paths(fixed.T, persistent.T, transitory.T, without.T)


def like_observed(likelihood: MixtureFilter, rows: np.ndarray, rng: Source) -> np.ndarray:
    """Return a new y by person and date, with the gaps of the panel."""
    careers = likelihood.careers
    return careers.records.widen(careers.in_records(follow(rows, careers.kinds, likelihood.sizes, rng).y))


def mean_gradient(
    likelihood: MixtureFilter, rows: np.ndarray, weights: np.ndarray, seed: int, panels: int
) -> np.ndarray:
    """Return the gradient in the table, averaged over simulated panels. Its sum over blocks is that of the whole."""
    ids = likelihood.careers.records.ids
    streams = (OwnStreams(ids, own) for own in np.random.SeedSequence(seed).spawn(panels))
    simulated = (like_observed(likelihood, rows, own) for own in streams)
    return np.mean([likelihood.run(rows, weights, y).gradient for y in simulated], axis=0)


def forecast(
    likelihood: MixtureFilter,
    rows: np.ndarray,
    people: int,
    horizon: int,
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return draws (person, draw, horizon) of y after the last record of each of the first ``people``."""
    from bayesdyn.mixture.earnings_step import CENTRE, COVARIANCE, WEIGHT

    careers, sizes = likelihood.careers, likelihood.sizes
    last = likelihood.run(rows, detailed=True).last
    end = careers.spans[:, 1]
    was_out = np.isneginf(careers.by_step(careers.y, np.nan)[np.arange(len(end)), end - 1])
    y = np.empty((people, draws, horizon))
    for chosen in np.array_split(np.arange(people), min(1 + people * draws // _PATHS_AT_ONCE, people)):
        weights = last[chosen, :, WEIGHT, 0]
        counts = rng.multinomial(draws, weights / weights.sum(axis=1, keepdims=True))
        parts = np.repeat(np.tile(np.arange(weights.shape[1]), len(chosen)), counts.ravel())
        part = rng.permuted(parts.reshape(-1, draws), axis=1).ravel()
        person = np.repeat(chosen, draws)
        mixture = last[person, part]
        state = mixture[:, CENTRE] + _correlated(mixture[:, COVARIANCE:], rng)
        start = People(state.T, likelihood.nodes[0, part // sizes.components], was_out[person])
        kinds = careers.kinds[person[:, None], end[person, None] + np.arange(horizon * careers.stride)]
        paths = follow(rows, kinds, sizes, rng, start).y[:, careers.stride - 1 :: careers.stride]
        y[chosen] = paths.reshape(-1, draws, horizon)
    return y


def _correlated(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw normals with each of some covariances, which may be singular, by Cholesky's columns."""
    draws = np.zeros(covariance.shape[:2])
    for a in range(covariance.shape[1]):
        pivot = covariance[:, a, a, None]
        column = np.where(pivot > 1e-14, covariance[:, a], 0) / np.sqrt(np.maximum(pivot, 1e-14))
        draws += column * rng.standard_normal((len(draws), 1))
        covariance = covariance - column[:, :, None] * column[:, None, :]
    return draws
