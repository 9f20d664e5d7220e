"""From a simulated cohort to a Markov chain."""

from dataclasses import replace

import numpy as np

from bayesdyn.core import binning, chain_error
from bayesdyn.core.binning import LEAST_IN_BIN, Block
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.markov import MarkovChain
from bayesdyn.core.process import LifeCycle, Process
from bayesdyn.data import memory
from bayesdyn.data.errors import check_count

_MAX_STATES = 501
_MAX_ALL_STATES = 2000
_MAX_CELLS = 200_000_000
_BYTES_A_VALUE = 80  # of the cohort, with its copies
_BYTES_A_MOVE = 32
_NO_SPREAD = 1e-12

type Targets = tuple[
    np.ndarray, np.ndarray, np.ndarray
]  # the mean and variance by age, and first autocovariances


def _points_needed(paths: np.ndarray, asked: int) -> int:
    """One point holds a part that is the same for everybody; more would be copies of it."""
    return asked if np.ptp(paths, axis=0).max() > _NO_SPREAD else 1


def _block(
    share: float, paths: np.ndarray, out: np.ndarray | None, exact: Targets | None, states: int
) -> Block:
    """Bin paths (person, age) at each age, and count their moves."""
    x = np.ascontiguousarray(paths.T)
    mean, variance, covariance = exact or chain_error.sample_moments(x)
    bins, shares, grid = zip(*map(binning.quantize, x, [states] * len(x), mean, variance), strict=True)
    joint = np.empty((len(x) - 1, states, states))
    for age in range(len(joint)):
        counts = np.bincount(bins[age] * states + bins[age + 1], minlength=states**2).reshape(states, states)
        joint[age] = binning.tilt(counts / len(paths), grid[age], grid[age + 1], covariance[age])
    return Block(
        share, np.array(grid), joint, shares[0], None if out is None else _chances_out(out.T, bins, states)
    )


def _chances_out(out: np.ndarray, bins: tuple[np.ndarray, ...], states: int) -> np.ndarray:
    chances = np.empty((len(out), 2, states))
    for age, now in enumerate(out):
        pooled = np.bincount(bins[age], now, states) / np.bincount(bins[age], minlength=states)
        cell = bins[age] + states * (out[age - 1] if age else 0)
        counts = np.bincount(cell, minlength=2 * states)
        seen = np.bincount(cell, now, 2 * states) / np.maximum(counts, 1)
        chances[age] = np.where(counts > 0, seen, np.tile(pooled, 2)).reshape(2, states)
    return chances


def _blocks(cohort: LifeCycle, states: int, types: int) -> list[Block]:
    if types == 1:
        return [
            _block(
                1.0,
                cohort.persistent,
                cohort.out_of_work,
                cohort.exact,
                _points_needed(cohort.persistent, states),
            )
        ]
    if cohort.fixed is None:
        raise ValueError(
            "This process has no fixed effect or slope, so people are all of one type. Leave out types."
        )
    kind, paths = binning.cluster(cohort.fixed, types)
    shares = np.bincount(kind) / len(kind)
    rest = cohort.persistent - cohort.fixed
    states = _points_needed(rest, states)
    if cohort.exact_rest is not None:
        common = _block(1.0, rest, cohort.out_of_work, cohort.exact_rest, states)
        blocks = [common._replace(share=share) for share in shares]
    else:
        if shares.min() * len(kind) < LEAST_IN_BIN * states:
            raise ValueError(f"The rarest of {types} types has too few people for {states} states. Raise n.")
        out = cohort.out_of_work
        blocks = [
            _block(share, rest[kind == k], None if out is None else out[kind == k], None, states)
            for k, share in enumerate(shares)
        ]
    return [
        block._replace(grid=block.grid + path[:, None]) for block, path in zip(blocks, paths, strict=True)
    ]


def discretize(
    process: Process, states: int, nodes: int, n: int | None, seed: int, types: int
) -> MarkovChain:
    """Carry out :meth:`Process.discretize`."""
    check_count("states", states, 2, _MAX_STATES)
    check_count(f"With {states} states, types", types, 1, _MAX_ALL_STATES // states)
    check_count("transitory_nodes", nodes, 1, _MAX_STATES)
    count = len(process.life_cycle(10, np.random.default_rng(seed)).ages)
    least = 2 * LEAST_IN_BIN * max(states, nodes, types)
    n = max(min(200_000, 20_000_000 // count), least) if n is None else n
    n = check_count("n", n, least, _MAX_CELLS // count)
    memory.require(
        count * (_BYTES_A_VALUE * n + _BYTES_A_MOVE * (states * types) ** 2),
        f"A chain of {states * types} states from {n:,} people at {count} ages",
        "Lower n, states or types.",
    )
    cohort = process.life_cycle(n, np.random.default_rng(seed))
    nodes = _points_needed(cohort.transitory, nodes)
    noise = np.ascontiguousarray(cohort.transitory.T)
    weights, points = zip(*(binning.quantize(e, nodes, e.mean(), e.var())[1:] for e in noise), strict=True)
    blocks = _blocks(cohort, states, types)
    chain = MarkovChain.of_blocks(blocks, np.asarray(cohort.ages), np.array(points), np.array(weights))
    error = chain_error.table(cohort, blocks, np.array(points), np.array(weights))
    cautions = chain_error.cautions(error, types, has_types=cohort.fixed is not None)
    cautions += process.life_cycle_cautions()
    for caution in cautions:
        warn(caution, ModelWarning)
    return replace(chain, error=error, cautions=(*cautions, *process.fit_cautions))
