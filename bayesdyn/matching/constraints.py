"""Bounds on the factors' quantile functions, and what the loadings must satisfy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

from bayesdyn.data.errors import check_choice

# Level, least slope, greatest slope and curvature, in standard deviations of the factor.
_NAMED = {
    "weak": (1e4, 0.0, 1e4, 1e4),
    "strong": (10.0, 0.1, 10.0, 10.0),
    "rule": (2.3 * 2, 2.5 / 2, 37.0 * 2, 3300.0 * 2),
    "none": (np.inf, 0.0, np.inf, np.inf),
}


def check_constraint(constraint: Any) -> str | tuple[float, ...]:
    """Return a name, or the four numbers (level, least slope, greatest slope, curvature)."""
    if isinstance(constraint, str):
        check_choice("constraint", constraint, _NAMED)
        return constraint
    try:
        values = [float(value) for value in constraint]
    except (TypeError, ValueError):
        values = []
    if len(values) == 2:
        values = [values[1], values[0], values[1], values[1]]
    if len(values) != 4 or not (0 <= values[1] < min(values[2], values[0]) and min(values[::3]) > 0):
        raise ValueError(
            f"constraint must be one of {', '.join(_NAMED)}, a pair (lower, upper), or (level, least slope, "
            "greatest slope, curvature), all positive, with the least slope (which may be 0) below both the "
            f"level and the greatest slope; not {constraint!r}."
        )
    if np.isnan(values).any():
        raise ValueError(f"constraint holds a missing value: {constraint!r}.")
    return tuple(values)


def bounds(constraint: str | tuple[float, ...], spread: np.ndarray, points: int) -> np.ndarray:
    """Return, by factor, the bounds on the level and on the differences of ``points`` sorted values."""
    if isinstance(constraint, str):
        limits = np.outer(spread, _NAMED[constraint])
        if constraint == "weak":
            # Held at its value for N = 100, this bound would flatten even a normal's tails in large samples.
            limits[:, 3] *= max(1.0, (points + 1) / 101) ** 2
    else:
        limits = np.tile(constraint, (len(spread), 1))
    return limits / (points + 1.0) ** np.array([0, 1, 1, 2])


def _products(loadings: np.ndarray) -> np.ndarray:
    return np.einsum("sk,tk->stk", loadings, loadings).reshape(-1, loadings.shape[1])


def variances(covariance: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the factors' variances that best fit the outcomes' covariance matrix, none negative."""
    return nnls(_products(loadings), covariance.ravel())[0]


def rough_spread(covariance: np.ndarray, loadings: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
    """Return the factors' standard deviations that the covariances imply, kept away from zero."""
    floor = 0.01 * np.trace(covariance) / (loadings**2).sum(axis=0) / loadings.shape[1]
    known = 0.0 if noise is None else noise.var()
    return np.sqrt(np.maximum(variances(covariance - known, loadings), floor))


def check_loadings(loadings: Any) -> np.ndarray:
    """Return the loadings as a read-only matrix."""
    try:
        matrix = np.array(loadings, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise ValueError("loadings must be a matrix of numbers, with a row for each outcome.") from None
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError("loadings must be a matrix of finite numbers, with a row for each outcome.")
    if matrix.shape[0] > 30 or matrix.shape[1] > 100:
        raise ValueError(f"loadings may have at most 30 outcomes and 100 factors, not {matrix.shape}.")
    matrix.flags.writeable = False
    return matrix


def check_identified(loadings: np.ndarray, blocks: Sequence[Sequence[int]] = ()) -> None:
    """Raise unless the outcomes' covariances determine every variance, and covariance within a block.

    For independent factors this is the condition of Székely and Rao: the matrices A_k A_k' are linearly
    independent. Where it fails, normal noise can be moved between factors without changing the outcomes.
    """
    outcomes, factors = loadings.shape
    norms = np.linalg.norm(loadings, axis=0)
    if not norms.all():
        raise ValueError(f"The loadings do not identify factor {np.argmin(norms) + 1}: its column is zero.")
    unit = loadings / norms
    pairs = [(k, k) for k in range(factors)] + [(j, k) for b in blocks for j in b for k in b if j < k]
    products = [np.outer(unit[:, j], unit[:, k]) for j, k in pairs]
    _, values, vectors = np.linalg.svd(np.array([(p + p.T).ravel() for p in products]).T)
    null = vectors[(values > 1e-8).sum() :]
    if len(null):
        tangled = sorted({k + 1 for p in np.flatnonzero(np.abs(null).max(axis=0) > 1e-6) for k in pairs[p]})
        moments = outcomes * (outcomes + 1) // 2
        reason = (
            f"{outcomes} outcome(s) give {moments} variances and covariances for {len(pairs)} unknowns"
            if len(pairs) > moments
            else "variance can be moved among them without changing the outcomes"
        )
        raise ValueError(
            f"The loadings do not identify factors {', '.join(map(str, tangled))}: {reason}. Merge such "
            "factors, add outcomes, or give the noise's distribution with LatentMatching.deconvolution."
        )
