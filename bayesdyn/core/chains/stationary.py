"""The long run of a life-cycle chain."""

from collections.abc import Sequence

import numpy as np

from bayesdyn.core.chains import binning, rouwenhorst
from bayesdyn.core.chains.binning import TypeChain

_MOST_PERSISTENT = 0.9995
_DRIFT = 0.03  # standard deviations of the shock, in the mean of a type each period
_AGE_EFFECT = 0.15


def _autoregression(block: TypeChain, age: int) -> tuple[float, float, float]:
    """The intercept, the slope and the variance of the shock from one age to the next."""
    joint = block.joint[age]
    shares = (joint.sum(axis=1), joint.sum(axis=0))
    means = [share @ grid for share, grid in zip(shares, block.grid[age:], strict=False)]
    now, later = (grid - mean for grid, mean in zip(block.grid[age:], means, strict=False))
    slope = now @ joint @ later / max(shares[0] @ now**2, 1e-300)
    return means[1] - slope * means[0], slope, shares[1] @ later**2 - slope**2 * (shares[0] @ now**2)


def settle(block: TypeChain) -> TypeChain:
    """Return two ages of the chain that the last step of this one tends to, if it were repeated for ever."""
    last = len(block.joint) - 1
    if last < 1:
        raise ValueError("A stationary chain needs a process that is followed over three ages or more.")
    _, slope, shock = _autoregression(block, last)
    if abs(slope) > _MOST_PERSISTENT:
        raise ValueError("This process has a random walk, so it has no stationary distribution.")
    shares = block.joint[last].sum(axis=0)
    mean = shares @ block.grid[-1]
    middle = last // 2
    drift = (mean - block.joint[middle].sum(axis=1) @ block.grid[middle]) / (last + 1 - middle)
    if (
        abs(drift) > _DRIFT * np.sqrt(shock) + 1e-12
        or abs(_autoregression(block, middle)[2] - shock) > _AGE_EFFECT * shock + 1e-12
    ):
        raise ValueError(
            "This process changes with age, so no one matrix describes it. Fit a model without slopes or age "
            "effects, and give discretize types= if it has a fixed effect."
        )
    variance = shock / (1 - slope**2)
    if block.is_rouwenhorst:
        moments = np.full(2, mean), np.full(2, variance), np.array([slope * variance])
        return rouwenhorst.block(block.share, *moments, len(shares))
    centred = block.grid[-1] - mean
    grid = mean + centred * np.sqrt(variance / max(shares @ centred**2, 1e-300))
    joint = binning.tilt(
        binning.restore_margins(block.joint[last], shares, shares), grid, grid, slope * variance
    )
    out = None if block.out is None else block.out[[-1, -1]]
    return TypeChain(block.share, np.array([grid, grid]), joint[None], shares, out)


def with_equal_shares(blocks: Sequence[TypeChain]) -> list[TypeChain]:
    """Return stationary types of equal shares, moved so that the mean and the variance of logs stay."""
    shares = np.array([block.share for block in blocks])
    means = np.array([block.first @ block.grid[0] for block in blocks])
    within = np.array([block.first @ block.grid[0] ** 2 for block in blocks]) - means**2
    order = np.argsort(means)
    ranks = (np.argsort(order) + 0.5) / len(blocks)
    levels = np.interp(ranks, np.cumsum(shares[order]) - shares[order] / 2, means[order])
    between = max(shares @ (within + (means - shares @ means) ** 2) - within.mean(), 0)
    levels = shares @ means + (levels - levels.mean()) * np.sqrt(between / max(levels.var(), 1e-300))
    return [
        block._replace(share=1 / len(blocks), grid=block.grid + shift)
        for block, shift in zip(blocks, levels - means, strict=True)
    ]


def distribution(matrix: np.ndarray) -> np.ndarray:
    """Return the chances that an irreducible matrix keeps."""
    equations = np.vstack([matrix.T - np.eye(len(matrix)), np.ones(len(matrix))])
    return np.maximum(np.linalg.lstsq(equations, np.eye(len(equations))[-1])[0], 0)
