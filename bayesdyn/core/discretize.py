"""From a simulated cohort to a Markov chain."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from bayesdyn.core.markov import MarkovChain
from bayesdyn.core.process import Process
from bayesdyn.data.errors import check_count

_MAX_STATES = 501
_MAX_CELLS = 200_000_000
_LEAST_IN_BIN = 40
_MAX_LOG_TILT = 2.0


def _quantize(
    x: np.ndarray, size: int, mean: float, variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bin by Lloyd's algorithm. Return each value's bin, the bins' shares, and points with the given moments."""
    order = np.argsort(x, kind="stable")
    ordered, n = x[order], len(x)
    running = np.concatenate([[0], np.cumsum(ordered)])
    # Start from the cuts that are best for a normal. Working with ranks keeps ties from emptying a bin.
    cuts = np.round(n * ndtr(np.sqrt(3) * ndtri(np.arange(size + 1) / size))).astype(int)
    floor = _LEAST_IN_BIN * np.arange(size + 1)
    for remaining in range(100, -1, -1):
        cuts = np.maximum.accumulate(np.clip(cuts - floor, 0, n - floor[-1])) + floor
        points = np.diff(running[cuts]) / np.diff(cuts)
        if remaining:
            cuts[1:-1] = np.searchsorted(ordered, (points[1:] + points[:-1]) / 2)
    bins, shares = np.empty(n, dtype=np.intp), np.diff(cuts) / n
    bins[order] = np.repeat(np.arange(size), np.diff(cuts))
    centred = np.maximum.accumulate(points) - shares @ points
    kept = shares @ centred**2
    return bins, shares, mean + centred * (np.sqrt(variance / kept) if kept > 1e-20 else 0.0)


def _restore_margins(joint: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Scale rows and columns to given sums, by Newton's method: alternating is slow near a diagonal matrix."""
    for _ in range(50):
        joint = joint * (rows / joint.sum(axis=1))[:, None]
        sums = joint.sum(axis=0)
        if np.abs(sums / columns - 1).max() < 1e-12:
            break
        slope = np.diag(sums) - joint.T @ (joint / rows[:, None])
        step = np.linalg.lstsq(slope, columns - sums, rcond=1e-12)[0]
        joint = joint * np.exp(step / max(1.0, np.abs(step).max()))
    return joint


def _tilt(joint: np.ndarray, now: np.ndarray, later: np.ndarray, covariance: float) -> np.ndarray:
    """Reweight staying near one's value against moving, with the margins fixed, to reach a covariance."""
    rows, columns = joint.sum(axis=1), joint.sum(axis=0)
    now, later = now - rows @ now, later - columns @ later
    if not (now.any() and later.any()):
        return joint
    # The likeliest next state, which is the same state unless the grids drift apart.
    stay = np.eye(len(now))[(joint / np.sqrt(columns)).argmax(axis=1)]

    def tilted(log_weight: float) -> np.ndarray:
        return _restore_margins(joint * np.exp(log_weight * stay), rows, columns)

    def excess(log_weight: float) -> float:
        return now @ tilted(log_weight) @ later - covariance

    limit = -np.sign(excess(0.0)) * _MAX_LOG_TILT
    if excess(0.0) * excess(limit) < 0:
        return tilted(brentq(excess, 0.0, limit, xtol=1e-9))
    return tilted(limit) if abs(excess(limit)) < 0.9 * abs(excess(0.0)) else joint


def _shape(x: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float, float]:
    """The variance, skewness and kurtosis."""
    centred = x - np.average(x, weights=weights)
    square = centred * centred
    variance = float(np.average(square, weights=weights))
    scale = variance if variance > 1e-20 else np.nan
    third, fourth = (np.average(square * power, weights=weights) for power in (centred, square))
    return variance, third / scale**1.5, fourth / scale**2


def discretize(process: Process, states: int, nodes: int, n: int | None, seed: int) -> MarkovChain:
    """Carry out :meth:`Process.discretize`."""
    check_count("states", states, 2, _MAX_STATES)
    check_count("transitory_nodes", nodes, 1, _MAX_STATES)
    count = len(process.life_cycle(10, np.random.default_rng(seed)).ages)
    least = 2 * _LEAST_IN_BIN * max(states, nodes)
    n = max(min(200_000, 20_000_000 // count), least) if n is None else n
    cohort = process.life_cycle(check_count("n", n, least, _MAX_CELLS // count), np.random.default_rng(seed))
    x, noise = np.ascontiguousarray(cohort.persistent.T), np.ascontiguousarray(cohort.transitory.T)
    mean, variance, covariance = cohort.exact or (
        x.mean(axis=1),
        x.var(axis=1),
        np.array([np.cov(x[a], x[a + 1], ddof=0)[0, 1] for a in range(count - 1)]),
    )
    bins, shares, grid = zip(
        *(_quantize(x[a], states, mean[a], variance[a]) for a in range(count)), strict=True
    )
    weights, points = zip(*(_quantize(e, nodes, e.mean(), e.var())[1:] for e in noise), strict=True)
    transition, rows = np.empty((count - 1, states, states)), []
    for a in range(count):
        process_moments = {"variance": variance[a], "transitory_variance": noise[a].var()}
        chain_moments = {
            "variance": _shape(grid[a], shares[a])[0],
            "transitory_variance": _shape(points[a], weights[a])[0],
        }
        if a + 1 < count:
            joint = (
                np.bincount(bins[a] * states + bins[a + 1], minlength=states**2).reshape(states, states) / n
            )
            joint = _tilt(joint, grid[a], grid[a + 1], covariance[a])
            transition[a] = joint / joint.sum(axis=1, keepdims=True)
            scale = np.sqrt(variance[a] * variance[a + 1]) or np.nan
            process_moments["autocorrelation"] = covariance[a] / scale
            chain_moments["autocorrelation"] = (
                (grid[a] - mean[a]) @ joint @ (grid[a + 1] - mean[a + 1]) / scale
            )
            names = ("change_variance", "change_skewness", "change_kurtosis")
            process_moments |= zip(names, _shape(x[a + 1] - x[a]), strict=True)
            chain_moments |= zip(
                names, _shape((grid[a + 1] - grid[a][:, None]).ravel(), joint.ravel()), strict=True
            )
        sources = {"process": process_moments, "chain": chain_moments}
        rows.append(
            {f"{name}_{source}": sources[source][name] for name in process_moments for source in sources}
        )
    age, state = np.asarray(cohort.ages), np.arange(states)
    by_node = {"age": age, "node": np.arange(nodes)}
    return MarkovChain(
        xr.DataArray(np.array(grid), {"age": age, "state": state}, name="grid"),
        xr.DataArray(transition, {"age": age[:-1], "state": state, "next_state": state}, name="transition"),
        xr.DataArray(shares[0], {"state": state}, name="initial"),
        xr.DataArray(np.array(points), by_node, name="transitory_grid"),
        xr.DataArray(np.array(weights), by_node, name="transitory_weights"),
        pd.DataFrame(rows, index=pd.Index(age, name="age")),
    )
