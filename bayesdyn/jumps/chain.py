"""A chain with few states whose annual earnings have the moments of the process's."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import ndtr

from bayesdyn.core.chains import stationary
from bayesdyn.data.errors import check_count
from bayesdyn.inference.distance import box
from bayesdyn.inference.minimum_distance import WeightedDistance
from bayesdyn.jumps import simulation
from bayesdyn.moments.kinds import KINDS, NORMAL_KURTOSIS, Sample, Setting

_YEARS = 8
_PEOPLE_OF_PROCESS, _PEOPLE_OF_CHAIN = 200_000, 40_000
# The statistics that are compared: the kind, the horizon in years, the threshold, and the weight in the match.
_STATISTICS = (
    ("level_variance", 0, np.nan, 1.0),
    *(("variance", horizon, np.nan, 1.0) for horizon in (1, 5)),
    *(("kurtosis", horizon, np.nan, 0.5) for horizon in (1, 5)),
    *(("share_within", 1, threshold, 0.01) for threshold in (0.1, 0.2, 0.5)),
)
# By component: the outermost point in s.d.s of a jump, the curvature of the grid, and factors on the two rates.
_USUAL_WIDTH = {3: 1.1, 5: 1.6}
_WIDTH, _CURVATURE = 2.2, 1.3
_HELD = 0.03  # doubling any of those costs as much as a miss of 2%
_CLOSE = 0.05  # a miss short of which no other split of the states is tried
_STEP, _ITERATIONS, _LIMIT = 0.05, 15, 2.0


class Component(NamedTuple):
    """One component on a grid, in continuous time."""

    grid: np.ndarray
    generator: np.ndarray


def _splits(decay: np.ndarray, states: int) -> list[np.ndarray]:
    """Ways to share the states among the components, in odd numbers. The slowest gets most."""
    check_count(f"With {len(decay)} components, states", states, 3 ** len(decay))

    def odd(number: float) -> int:
        return int(number + 1e-9) - 1 | 1

    fewest = max(odd(states ** (1 / len(decay)) / 1.5), 3)
    splits = []
    for others in (fewest, fewest + 2)[: min(len(decay), 2)]:
        if (slowest := odd(states / others ** (len(decay) - 1))) >= others:
            splits.append(np.where(np.arange(len(decay)) == decay.argmin(), slowest, others))
    return splits


def _component(arrival: float, decay: float, sd: float, size: int, log_factors: np.ndarray) -> Component:
    """A jump lands on the nearest point. Drift moves one point inwards, at the rate that keeps its mean."""
    width, curvature, on_arrival, on_decay = np.exp(log_factors)
    even = np.linspace(-1, 1, size)
    shape = np.sign(even) * np.abs(even) ** (_CURVATURE * curvature)
    grid = width * _USUAL_WIDTH.get(size, _WIDTH) * sd * shape
    landing = np.diff(ndtr(np.concatenate([[-np.inf], (grid[1:] + grid[:-1]) / (2 * sd), [np.inf]])))
    generator = np.tile(on_arrival * arrival * landing, (size, 1))
    outer = np.flatnonzero(np.arange(size) != size // 2)
    inner = outer - np.sign(outer - size // 2)
    generator[outer, inner] += on_decay * decay * grid[outer] / (grid[outer] - grid[inner])
    return Component(grid, generator - np.diag(generator.sum(axis=1)))


def _statistics(y: np.ndarray) -> np.ndarray:
    """Those of annual log earnings by year and person. The kurtosis is not excess."""
    horizons = {horizon for _, horizon, _, _ in _STATISTICS}
    samples = {h: Sample([(y[h:] - y[:-h] if h else y).ravel()], None) for h in horizons}
    return np.array(
        [
            KINDS[kind].compute(samples[h], Setting(threshold, 0.0)) + NORMAL_KURTOSIS * (kind == "kurtosis")
            for kind, h, threshold, _ in _STATISTICS
        ]
    )


def _of_chain(components: list[Component], periods_per_year: int, uniforms: np.ndarray) -> np.ndarray:
    from bayesdyn.jumps.kernels import walk

    earnings = np.ones(uniforms.shape[1:])
    for (grid, generator), own in zip(components, uniforms, strict=True):
        moves = expm(generator / periods_per_year)
        earnings *= np.exp(grid)[walk(stationary.distribution(moves).cumsum(), moves.cumsum(axis=1), own)]
    return _statistics(np.log(earnings.reshape(_YEARS, periods_per_year, -1).mean(axis=1)))


class Matched(NamedTuple):
    """The states in order of earnings, the yearly rates of moving between them, and how good the match is."""

    grid: np.ndarray
    generator: np.ndarray
    error: pd.DataFrame

    @property
    def misses(self) -> pd.Series:
        """The chain's relative misses in variances and kurtosis."""
        return (self.error["chain"] / self.error["process"] - 1).filter(regex="variance|kurtosis")


def matched(params: Mapping[str, np.ndarray], states: int, periods_per_year: int, seed: int) -> Matched:
    """Set each component's grid and rates so that a chain which moves so often a year has the annual moments."""
    rng = np.random.default_rng(seed)
    target = _statistics(simulation.log_earnings(params, _PEOPLE_OF_PROCESS, _YEARS, 1.0, rng).T)
    found = []
    for counts in _splits(params["decay"], states):
        found.append(_matched_on(counts, params, target, periods_per_year, rng))
        if found[-1].misses.abs().max() < _CLOSE:
            break
    return min(found, key=lambda each: each.misses.abs().max())


def _matched_on(
    counts: np.ndarray,
    params: Mapping[str, np.ndarray],
    target: np.ndarray,
    periods_per_year: int,
    rng: np.random.Generator,
) -> Matched:
    size = (len(counts), _YEARS * periods_per_year, _PEOPLE_OF_CHAIN)
    fixed = rng.random(size, dtype=np.float32)

    def components(x: np.ndarray) -> list[Component]:
        own = zip(params["arrival"], params["decay"], params["sd"], counts, x.reshape(-1, 4), strict=True)
        return [_component(*arguments) for arguments in own]

    def moments(x: np.ndarray) -> np.ndarray:
        return np.append(_of_chain(components(x), periods_per_year, fixed), x)

    def slopes(x: np.ndarray) -> np.ndarray:
        return (np.array([moments(x + move) for move in _STEP * np.eye(len(x))]) - moments(x)).T / _STEP

    def afresh(x: np.ndarray) -> np.ndarray:
        draws = (rng.random(size, dtype=np.float32) for _ in range(_PEOPLE_OF_PROCESS // _PEOPLE_OF_CHAIN))
        return np.mean([_of_chain(components(x), periods_per_year, uniforms) for uniforms in draws], axis=0)

    x = np.zeros(4 * len(counts))
    root = np.append(np.sqrt([weight for *_, weight in _STATISTICS]) / target, _HELD + x)
    distance = WeightedDistance(moments, slopes, np.append(target, x), root, relative=0.01)
    x = distance.minimise(x, box(x - _LIMIT, x + _LIMIT), _ITERATIONS, noisy=True).x
    grid = reduce(np.add.outer, [each.grid for each in components(x)]).ravel()
    generator = reduce(_independent, [each.generator for each in components(x)])
    order = np.argsort(grid)
    labels = [kind + f"_h{h}" * (h > 0) + f"_x{at:g}" * bool(at > 0) for kind, h, at, _ in _STATISTICS]
    error = pd.DataFrame({"process": target, "chain": afresh(x)}, pd.Index(labels, name="annual moment"))
    return Matched(grid[order], generator[np.ix_(order, order)], error)


def _independent(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
