"""Weighted least squares, with an effect for each group absorbed."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

_ABSORBED = 1e-10  # what is left of a column of unit length that the groups explain
_NEGLIGIBLE = 1e-10  # of the mean weight
DEPENDENT = 1e-11  # the share of a dummy's sum of squares that the others leave, if they span it
DENSE = 0.5  # the share of its rows that a column fills, from which it is no dummy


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


def within_products(
    x: sparse.csc_array, weights: np.ndarray, group: np.ndarray | None
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the weighted products of the columns less their means by group; and their plain sums of squares."""
    weighted = sparse.diags_array(weights) @ x
    products = x.T @ weighted
    squares = products.diagonal()
    if group is not None:
        roots = np.bincount(group, weights)[group] ** -0.5
        between = sparse.csr_array((roots, (group, np.arange(len(group))))) @ weighted
        products = products - between.T @ between
    return sparse.csr_array(products), squares


def independent_columns(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Given products of columns of unit length, return the Cholesky factor of some that span all, and their places."""
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=DEPENDENT)
    rank = rank if np.diag(gram).max() > DEPENDENT else 0
    return factor[:rank, :rank], order[:rank] - 1


class _Dummies:
    """Least squares on many sparse columns and an effect for each group, by the normal equations."""

    def __init__(self, x: sparse.csc_array, weights: np.ndarray, group: np.ndarray | None) -> None:
        self.x, self.weights, self.group = x, weights, group
        products, squares = within_products(x, weights, group)
        self.lengths = np.sqrt(np.maximum(squares, 1e-300))
        gram = products.toarray()
        gram /= self.lengths
        gram /= self.lengths[:, None]
        self.factor, self.used = independent_columns(gram)

    def _within(self, values: np.ndarray) -> np.ndarray:
        return (
            values
            if self.group is None
            else values - group_means(values, self.group, self.weights)[self.group]
        )

    def fit(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients and the residuals."""
        coefficients, residuals = np.zeros(len(self.lengths)), self._within(y)
        for _ in range(2 if len(self.used) else 0):  # the second round mends the rounding of the first
            pull = (self.x.T @ (self.weights * residuals) / self.lengths)[self.used]
            step = linalg.cho_solve((self.factor, False), pull, check_finite=False)
            coefficients[self.used] += step / self.lengths[self.used]
            residuals = self._within(y - self.x @ coefficients)
        return coefficients, residuals


def sparse_least_squares(
    y: np.ndarray, x: sparse.csc_array, weights: np.ndarray | None = None, group: np.ndarray | None = None
) -> LeastSquares:
    """As :func:`least_squares`, in time and memory that grow with the rows, and not with rows times dummies.

    The dummies are taken out of the other columns, which may be nearly collinear, and so keep the exact method.
    """
    mass = np.ones(len(y)) if weights is None else never_zero(weights)
    is_dense = np.diff(x.indptr) >= DENSE * len(y)
    if is_dense.all():
        return least_squares(y, x.toarray(), weights, group)
    dummies, dense = _Dummies(x[:, ~is_dense], mass, group), x[:, is_dense].toarray()
    left = np.zeros(dense.shape)
    for position, column in enumerate(dense.T):
        rest = dummies.fit(column)[1]
        left[:, position] = rest * (np.linalg.norm(rest) > _ABSORBED * np.linalg.norm(column))
    coefficients = np.zeros(len(is_dense))
    coefficients[is_dense] = least_squares(dummies.fit(y)[1], left, weights).coefficients
    coefficients[~is_dense], residuals = dummies.fit(y - dense @ coefficients[is_dense])
    effects = np.empty(0) if group is None else group_means(y - x @ coefficients, group, mass)
    return LeastSquares(coefficients, effects, residuals)
