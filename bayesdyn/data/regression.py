"""Weighted least squares, with an effect for each group absorbed."""

from typing import NamedTuple

import numpy as np

_ABSORBED = 1e-10  # what is left of a column of unit length that the groups explain
_NEGLIGIBLE = 1e-10  # of the mean weight


class LeastSquares(NamedTuple):
    """A fitted regression. Collinear columns share their coefficient, and absorbed ones have 0."""

    coefficients: np.ndarray
    effects: np.ndarray  # by group; empty without groups
    residuals: np.ndarray


def group_means(values: np.ndarray, group: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the weighted mean of a vector in each group; 0 in a group without weight."""
    totals = np.bincount(group, weights)
    sums = np.bincount(group, values if weights is None else weights * values)
    return sums / np.where(totals > 0, totals, 1)


def never_zero(weights: np.ndarray) -> np.ndarray:
    """Return weights by which rows of weight 0 settle only what no other row does, such as their own dummy."""
    return weights if weights.all() else np.where(weights > 0, weights, _NEGLIGIBLE * (weights.mean() or 1))


def lightest(weights: np.ndarray) -> float:
    """Return the least weight that is neither 0 nor what :func:`never_zero` puts in its place."""
    return float(weights[weights > 2 * _NEGLIGIBLE * weights.max()].min())


def least_squares(
    y: np.ndarray, x: np.ndarray, weights: np.ndarray | None = None, group: np.ndarray | None = None
) -> LeastSquares:
    r"""Minimise :math:`\sum_j w_j (y_j - x_j'b - a_{g(j)})^2`."""
    weights = None if weights is None else never_zero(weights)
    # Scaling before demeaning lets one cut-off discard the columns that the groups absorb.
    lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    columns = x / lengths
    target = y
    if group is not None:
        target = y - group_means(y, group, weights)[group]
        for column in columns.T:
            column -= group_means(column, group, weights)[group]
    used = np.linalg.norm(columns, axis=0) > _ABSORBED
    columns = columns[:, used]
    if weights is None:
        slopes = np.linalg.lstsq(columns, target, rcond=1e-11)[0]
    else:
        root = np.sqrt(weights)
        slopes = np.linalg.lstsq(columns * root[:, None], target * root, rcond=1e-11)[0]
    coefficients = np.zeros(len(lengths))
    coefficients[used] = slopes / lengths[used]
    effects = np.empty(0) if group is None else group_means(y - x @ coefficients, group, weights)
    return LeastSquares(coefficients, effects, target - columns @ slopes)
