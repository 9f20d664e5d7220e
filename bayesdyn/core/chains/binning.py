"""From simulated values to grids and transition matrices that keep their moments."""

from typing import NamedTuple

import numpy as np

LEAST_IN_BIN = 40
_MAX_LOG_TILT = 2.0
_ROUNDS = 50


class TypeChain(NamedTuple):
    """The chain of one type of people."""

    share: float
    grid: np.ndarray  # (age, bin)
    joint: np.ndarray  # (age - 1, bin, next bin): the chance of each pair
    first: np.ndarray  # (bin,): the chances at the first age
    # The chance of no earnings, by (age, whether she had none the age before, bin), in a process that has it.
    out: np.ndarray | None = None
    is_rouwenhorst: bool = False

    def initial(self) -> np.ndarray:
        """Return the chances of the states at the first age: those in work, and then any out of it."""
        if self.out is None:
            return self.first
        return np.concatenate([self.first * (1 - self.out[0, 0]), self.first * self.out[0, 0]])

    def transition(self) -> np.ndarray:
        """Return the matrix of each age. The bin moves alike in work and out of it."""
        moves = self.joint / self.joint.sum(axis=2, keepdims=True)
        if self.out is None:
            return moves
        out = self.out[1:, :, None, :]
        return np.block([[moves * (1 - out[:, was]), moves * out[:, was]] for was in (0, 1)])

    def values(self) -> np.ndarray:
        """Return the log earnings of each state by age."""
        return self.grid if self.out is None else np.hstack([self.grid, np.full(self.grid.shape, -np.inf)])


def quantize(
    x: np.ndarray, size: int, mean: float, variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bin by Lloyd's algorithm. Return each value's bin, the bins' shares, and points with the given moments."""
    from scipy.special import ndtr, ndtri

    order = np.argsort(x, kind="stable")
    ordered, n = x[order], len(x)
    running = np.concatenate([[0], np.cumsum(ordered)])
    # Start from the cuts that are best for a normal. Working with ranks keeps ties from emptying a bin.
    cuts = np.round(n * ndtr(np.sqrt(3) * ndtri(np.arange(size + 1) / size))).astype(int)
    floor = LEAST_IN_BIN * np.arange(size + 1)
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


def restore_margins(joint: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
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


def tilt(joint: np.ndarray, now: np.ndarray, later: np.ndarray, covariance: float) -> np.ndarray:
    """Reweight staying near one's value against moving, with the margins fixed, to reach a covariance."""
    from scipy.optimize import brentq

    rows, columns = joint.sum(axis=1), joint.sum(axis=0)
    now, later = now - rows @ now, later - columns @ later
    if not (now.any() and later.any()):
        return joint
    # The likeliest next state, which is the same state unless the grids drift apart.
    stay = np.eye(len(now))[(joint / np.sqrt(columns)).argmax(axis=1)]

    def tilted(log_weight: float) -> np.ndarray:
        return restore_margins(joint * np.exp(log_weight * stay), rows, columns)

    def excess(log_weight: float) -> float:
        return now @ tilted(log_weight) @ later - covariance

    limit = -np.sign(excess(0.0)) * _MAX_LOG_TILT
    if excess(0.0) * excess(limit) < 0:
        return tilted(brentq(excess, 0.0, limit, xtol=1e-9))
    return tilted(limit) if abs(excess(limit)) < 0.9 * abs(excess(0.0)) else joint


def cluster(paths: np.ndarray, types: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort straight paths (person, age) into types by k-means; return each person's type, and each type's path.

    The types' paths are then stretched until they have the covariance of all the paths.
    """
    mean = paths.mean(axis=0)
    values, vectors = np.linalg.eigh(np.cov(paths.T, ddof=0).reshape(len(mean), -1))
    axes = vectors[:, ::-1][:, : max(min(int(np.sum(values > 1e-9 * values[-1])), 2), 1)]
    scores = (paths - mean) @ axes
    kind = quantize(scores[:, 0], types, 0.0, 1.0)[0]
    for remaining in range(_ROUNDS if axes.shape[1] > 1 else 0, -1, -1):
        counts = np.bincount(kind, minlength=types)
        centres = np.array([np.bincount(kind, score, types) for score in scores.T]).T / counts[:, None]
        if remaining == _ROUNDS:  # or the types would never leave the first axis
            centres[:, 1] = scores[:, 1].std() * (-1.0) ** np.arange(types)
        if remaining:
            nearest = np.argmin((centres**2).sum(axis=1) - 2 * scores @ centres.T, axis=1)
            kind = nearest if np.bincount(nearest, minlength=types).min() else kind
    kept = (centres.T * counts) @ centres / len(scores)
    stretch = _power(kept, -0.5) @ _power(scores.T @ scores / len(scores), 0.5)
    return kind, mean + centres @ stretch @ axes.T


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    used = values > 1e-12 * max(values[-1], 1e-12)
    return (vectors[:, used] * values[used] ** exponent) @ vectors[:, used].T
