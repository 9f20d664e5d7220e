"""The best predictor of the factors given the outcomes."""

import numpy as np
from scipy.linalg import qr

from bayesdyn.matching.distributions import bandwidth, log_density, regrid

_DRAWS = 4000
_CELLS = 1_000_000


def predict(y: np.ndarray, loadings: np.ndarray, points: np.ndarray, n: int) -> np.ndarray:
    """Return E(X | Y = y) as (factor, row). A row uses whichever of its outcomes are not NaN."""
    result = np.tile(points.mean(axis=1)[:, None], len(y))
    patterns, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        rows, active = which.ravel() == number, loadings[seen].any(axis=0)
        if active.any():
            matrix = loadings[np.ix_(seen, active)]
            result[np.ix_(active, rows)] = _predict(y[np.ix_(rows, seen)], matrix, points[active], n)
    return result


def _predict(y: np.ndarray, loadings: np.ndarray, points: np.ndarray, n: int) -> np.ndarray:
    """Solve for as many factors as the outcomes allow, given draws of the others; weigh by their density."""
    rank, spread = np.linalg.matrix_rank(loadings), points.std(axis=1)
    # Solving for the widest factors keeps the weights even.
    order = qr(loadings * np.maximum(spread, 1e-6 * spread.max()), mode="r", pivoting=True)[1]
    solved, drawn = order[:rank], order[rank:]
    inverse = np.linalg.pinv(loadings[:, solved])
    result, level = np.empty((len(points), len(y))), inverse @ y.T
    if not len(drawn):
        result[solved] = level
        return result
    rng = np.random.default_rng(0)  # the same for every bootstrap draw
    size = points.shape[1] if len(drawn) == 1 else _DRAWS
    draws = np.array([rng.permutation(regrid(points[k], size)) for k in drawn])
    offset, tables = inverse @ loadings[:, drawn] @ draws, []
    for k in solved:
        width, centre = bandwidth(points[k], min(n, points.shape[1])), points[k].mean()
        # Drawn in by as much as the kernel spreads them out, so that the variance is kept.
        inner = centre + (points[k] - centre) * np.sqrt(max(1 - (width / (spread[k] or 1.0)) ** 2, 0))
        far = width * np.geomspace(5, 1e6, 100)
        near = np.linspace(inner[0] - 4 * width, inner[-1] + 4 * width, 400)
        grid = np.concatenate([inner[0] - far[::-1], near, inner[-1] + far])
        tables.append((grid, log_density(inner, grid, width)))
    for rows in np.array_split(np.arange(len(y)), 1 + len(y) * size // _CELLS):
        log = sum(np.interp(level[j, rows, None] - offset[j], *table) for j, table in enumerate(tables))
        weight = np.exp(log - np.max(log, axis=1, keepdims=True))
        weight /= weight.sum(axis=1, keepdims=True)
        result[np.ix_(drawn, rows)] = draws @ weight.T
        result[np.ix_(solved, rows)] = level[:, rows] - offset @ weight.T
    return result
