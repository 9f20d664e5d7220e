"""From a simulated cohort to a Markov chain."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.chains import binning, chain_error, rouwenhorst, stationary
from bayesdyn.core.chains.binning import LEAST_IN_BIN, TypeChain
from bayesdyn.core.chains.chain_exports import BY_AGE
from bayesdyn.core.chains.cohorts import Cohort, Conditions
from bayesdyn.core.chains.markov import MarkovChain
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.process import DirectChain, LifeCycle, Process
from bayesdyn.data import memory
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.moments import statistics

_MAX_STATES = 501
_MAX_ALL_STATES = 2000
_MAX_CELLS = 200_000_000
_BYTES_A_VALUE = 80  # of the cohort, with its copies
_BYTES_A_MOVE = 32
_NO_SPREAD = 1e-12
_TRACE = 1e-9  # of all regimes' moves, so that no state is without any in one
_SAME_WEIGHTS = 4.0  # a share from n draws differs by chance by less than this over the root of n
_ONE_TYPE = "This process has no fixed effect or slope, so people are all of one type. Leave out types."

type Targets = tuple[
    np.ndarray, np.ndarray, np.ndarray
]  # the mean and variance by age, and first autocovariances


def _points_needed(paths: np.ndarray, asked: int) -> int:
    """One point holds a part that is the same for everybody; more would be copies of it."""
    return asked if np.ptp(paths, axis=0).max() > _NO_SPREAD else 1


@dataclass(frozen=True)
class _Binner:
    """Makes the chain of one type of people: over all regimes, and then in each."""

    states: int
    regimes: int
    by_rouwenhorst: bool

    def __call__(
        self,
        share: float,
        paths: np.ndarray,
        out: np.ndarray | None,
        exact: Targets | None,
        regime: np.ndarray | None,
    ) -> list[TypeChain]:
        """Bin paths (person, age) at each age, and count their moves."""
        x = np.ascontiguousarray(paths.T)
        states = _points_needed(paths, self.states)
        mean, variance, covariance = exact or chain_error.sample_moments(x)
        if self.by_rouwenhorst and states > 1:
            return [rouwenhorst.block(share, mean, variance, covariance, states)]
        bins, shares, grid = zip(*map(binning.quantize, x, [states] * len(x), mean, variance), strict=True)
        joint = np.empty((len(x) - 1, states, states))
        for age in range(len(joint)):
            joint[age] = binning.tilt(
                _moves(bins[age], bins[age + 1], states), grid[age], grid[age + 1], covariance[age]
            )
        pooled = TypeChain(
            share,
            np.array(grid),
            joint,
            shares[0],
            None if out is None else _chances_out(out.T, bins, states),
        )
        if regime is None:
            return [pooled]
        return [
            pooled,
            *(_in_regime(pooled, x, bins, out, np.equal(regime.T, each)) for each in range(self.regimes)),
        ]


def _moves(now: np.ndarray, later: np.ndarray, states: int) -> np.ndarray:
    return np.bincount(now * states + later, minlength=states**2).reshape(states, states) / len(now)


def _in_regime(
    pooled: TypeChain, x: np.ndarray, bins: tuple[np.ndarray, ...], out: np.ndarray | None, is_in: np.ndarray
) -> TypeChain:
    """The moves of those who enter an age in one regime, with the variance that their changes have."""
    states, joint = len(pooled.first), np.empty(pooled.joint.shape)
    for age, chosen in enumerate(is_in[1:]):
        moves = _moves(bins[age][chosen], bins[age + 1][chosen], states) + _TRACE * pooled.joint[age]
        now, later = pooled.grid[age : age + 2]
        spread = (
            statistics.shape(now, moves.sum(axis=1)).variance
            + statistics.shape(later, moves.sum(axis=0)).variance
        )
        joint[age] = binning.tilt(
            moves, now, later, (spread - np.var(x[age + 1, chosen] - x[age, chosen])) / 2
        )
    return pooled._replace(joint=joint, out=None if out is None else _chances_out(out.T, bins, states, is_in))


def _chances_out(
    out: np.ndarray, bins: tuple[np.ndarray, ...], states: int, counted: np.ndarray | None = None
) -> np.ndarray:
    chances = np.empty((len(out), 2, states))
    for age, now in enumerate(out):
        pooled = np.bincount(bins[age], now, states) / np.bincount(bins[age], minlength=states)
        cell = bins[age] + states * (out[age - 1] if age else 0)
        chosen = slice(None) if counted is None else counted[age]
        counts = np.bincount(cell[chosen], minlength=2 * states)
        seen = np.bincount(cell[chosen], now[chosen], 2 * states) / np.maximum(counts, 1)
        chances[age] = np.where(counts > 0, seen, np.tile(pooled, 2)).reshape(2, states)
    return chances


def _blocks(
    cohort: LifeCycle, regime: np.ndarray | None, binner: _Binner, types: int
) -> list[list[TypeChain]]:
    """The blocks of the types: over all regimes, and then in each."""
    if types == 1:
        return [[block] for block in binner(1.0, cohort.persistent, cohort.out_of_work, cohort.exact, regime)]
    if cohort.fixed is None:
        raise ValueError(_ONE_TYPE)
    kind, paths = binning.cluster(cohort.fixed, types)
    shares = np.bincount(kind) / len(kind)
    rest = cohort.persistent - cohort.fixed

    def of_type(values: np.ndarray | None, k: int) -> np.ndarray | None:
        return None if values is None else values[kind == k]

    if cohort.exact_rest is not None:
        by_type = [binner(1.0, rest, cohort.out_of_work, cohort.exact_rest, regime)] * len(shares)
    elif shares.min() * len(kind) < LEAST_IN_BIN * _points_needed(rest, binner.states):
        raise ValueError(
            f"The rarest of {types} types has too few people for {binner.states} states. Raise n."
        )
    else:
        by_type = [
            binner(1.0, rest[kind == k], of_type(cohort.out_of_work, k), None, of_type(regime, k))
            for k in range(len(shares))
        ]
    return [
        [
            block._replace(share=share, grid=block.grid + path[:, None])
            for block, share, path in zip(blocks, shares, paths, strict=True)
        ]
        for blocks in zip(*by_type, strict=True)
    ]


class _Transitory(NamedTuple):
    """The nodes by age, and for each person and age the node that she is nearest to."""

    points: np.ndarray
    weights: np.ndarray
    bins: np.ndarray | None = None


def _transitory(cohort: LifeCycle, nodes: int, is_normal: bool) -> _Transitory:
    nodes = _points_needed(cohort.transitory, nodes)
    noise = np.ascontiguousarray(cohort.transitory.T)
    if is_normal:
        weights, points = zip(
            *(rouwenhorst.normal_nodes(e.mean(), e.var(), nodes) for e in noise), strict=True
        )
        return _Transitory(np.array(points), np.array(weights))
    bins, weights, points = zip(*(binning.quantize(e, nodes, e.mean(), e.var()) for e in noise), strict=True)
    return _Transitory(np.array(points), np.array(weights), np.array(bins, dtype=np.int16))


def _with_regimes(
    chain: MarkovChain,
    names: list[str],
    blocks: list[list[TypeChain]],
    noise: _Transitory,
    regime: np.ndarray,
) -> MarkovChain:
    """Give the transitions a dimension for the regime; and the transitory weights too, if they differ by it."""
    labels, ages = pd.Index(names, name="regime"), chain.grid["age"].to_numpy()
    transitions = [MarkovChain.of_blocks(own, ages, noise.points, noise.weights).transition for own in blocks]
    chain = replace(chain, transition=xr.concat(transitions, labels), _blocks=())
    assert noise.bins is not None
    nodes = noise.points.shape[1]
    cells = zip(regime.T.astype(np.int64), noise.bins, strict=True)
    counts = np.array([np.bincount(own * nodes + bins, minlength=len(names) * nodes) for own, bins in cells])
    counts = counts.reshape(len(ages), len(names), nodes).swapaxes(0, 1)
    weights = counts / counts.sum(axis=2, keepdims=True)
    if np.ptp(weights.mean(axis=1), axis=0).max() < _SAME_WEIGHTS / np.sqrt(regime.size / len(names)):
        return chain
    return replace(
        chain, transitory_weights=chain.transitory_weights.expand_dims(regime=labels).copy(data=weights)
    )


def _of_direct(direct: DirectChain, ages: tuple[float, float] | None) -> MarkovChain:
    """A stationary chain; or with ages, the same at each."""
    first, last = ages or (0, 2 * direct.years)
    age = np.round(np.arange(first, last + 1 - 1e-6, direct.years), 9)
    shares = stationary.distribution(direct.transition)
    joint = np.tile(shares[:, None] * direct.transition, (len(age) - 1, 1, 1))
    block = TypeChain(1.0, np.tile(direct.grid, (len(age), 1)), joint, shares)
    chain = MarkovChain.of_blocks([block], age, np.zeros((len(age), 1)), np.ones((len(age), 1)))
    if ages is None:
        chain = replace(chain, **{name: getattr(chain, name).isel(age=0, drop=True) for name in BY_AGE})
    return replace(chain, error=direct.error, cautions=tuple(direct.cautions))


def _of_cohort(
    cohort: Cohort, binner: _Binner, nodes: int, n: int | None, seed: int, types: int
) -> MarkovChain:
    count, states = len(cohort.ages), binner.states
    least = 2 * LEAST_IN_BIN * max(states, nodes, types)
    n = max(min(200_000, 20_000_000 // count), least) if n is None else n
    n = check_count("n", n, least, _MAX_CELLS // count)
    memory.require(
        count * (_BYTES_A_VALUE * n + _BYTES_A_MOVE * (1 + binner.regimes) * (states * types) ** 2),
        f"A chain of {states * types} states from {n:,} people at {count} ages",
        "Lower n, states or types.",
    )
    people, regime = cohort.simulate(n, np.random.default_rng(seed))
    noise = _transitory(people, nodes, binner.by_rouwenhorst)
    blocks, *by_regime = _blocks(people, regime, binner, types)
    chain = MarkovChain.of_blocks(blocks, np.asarray(people.ages), noise.points, noise.weights)
    if regime is not None:
        chain = _with_regimes(chain, list(cohort.conditions.regimes or ()), by_regime, noise, regime)
    error = chain_error.table(people, blocks, noise.points, noise.weights)
    cautions = chain_error.cautions(error, types, has_types=people.fixed is not None)
    return replace(
        chain, error=error, cautions=(*cautions, *cohort.cautions, *cohort.process.chain_cautions(types))
    )


def discretize(
    process: Process, states: int, nodes: int, n: int | None, seed: int, types: int, method: str, **asked: Any
) -> MarkovChain:
    """Carry out :meth:`Process.discretize`."""
    check_count("states", states, 2, _MAX_STATES)
    check_count(f"With {states} states, types", types, 1, _MAX_ALL_STATES // states)
    check_count("transitory_nodes", nodes, 1, _MAX_STATES)
    check_choice("method", method, ("bins", "rouwenhorst"))
    conditions = Conditions(**asked)
    conditions.check()
    if method == "rouwenhorst" and (conditions.regimes or not process.is_gaussian()):
        raise ValueError(
            "Rouwenhorst's chain is for normal shocks in one regime, and would lose the skewness, the tails or the "
            "regimes of this process. Leave out method."
        )
    is_plain = not (conditions.at or conditions.regimes)
    if is_plain and (direct := process.direct_chain(states, conditions.periods_per_year, seed)) is not None:
        if types > 1:
            raise ValueError(_ONE_TYPE)
        chain = _of_direct(direct, conditions.ages)
    else:
        binner = _Binner(states, len(conditions.regimes or ()), method == "rouwenhorst")
        chain = _of_cohort(Cohort(process, conditions), binner, nodes, n, seed, types)
    for caution in chain.cautions:
        warn(caution, ModelWarning)
    return replace(chain, cautions=(*chain.cautions, *process.fit_cautions))
