r"""The normal log-likelihood of rows with gaps.

For the entries x that a person has, with covariance S and a = S⁻¹x, the log density is
-(log|2πS| + x'a) / 2, and its gradient in S is (a a' - S⁻¹) / 2. People with the same gaps share S⁻¹.
"""

import numba
import numpy as np

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@_compiled
def _invert(matrix: np.ndarray) -> float:
    """Invert a matrix in place by Gauss-Jordan steps; return log|2π matrix|, or NaN unless it is positive definite."""
    size = len(matrix)
    log_determinant = 0.0
    for k in range(size):
        pivot = matrix[k, k]
        if not 0 < pivot < np.inf:
            return np.nan
        log_determinant += np.log(2 * np.pi * pivot)
        matrix[k, k] = 1.0
        for column in range(size):
            matrix[k, column] /= pivot
        for row in range(size):
            if row != k:
                factor = matrix[row, k]
                matrix[row, k] = 0.0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[k, column]
    return log_determinant


@_compiled
def _add_people(
    x: np.ndarray, people: np.ndarray, columns: np.ndarray, inverse: np.ndarray, weights: np.ndarray,
    gradient: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Add to the gradient the part of some people who have the same gaps, and return each one's x'a."""
    count, size = len(people), len(columns)
    own, weighted = np.empty((count, size)), np.empty((count, size))
    for i in range(count):
        for column in range(size):
            own[i, column] = x[people[i], columns[column]]
    solved = own @ inverse
    distances, total = np.zeros(count), 0.0
    for i in range(count):
        total += weights[people[i]]
        for column in range(size):
            distances[i] += solved[i, column] * own[i, column]
            weighted[i, column] = weights[people[i]] * solved[i, column]
    products = weighted.T @ solved
    for row in range(size):
        for column in range(size):
            gradient[columns[row], columns[column]] += (
                products[row, column] - total * inverse[row, column]
            ) / 2
    return distances


@_compiled
def normal_loglik(
    covariance: np.ndarray, x: np.ndarray, members: np.ndarray, bounds: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log density, and the gradient of their weighted sum in the covariance.

    ``x`` has NaN in gaps. ``members`` lists the people by their pattern of gaps, which changes at ``bounds``.
    """
    loglik = np.full(len(x), -np.inf)
    gradient = np.zeros(covariance.shape)
    for pattern in range(len(bounds) - 1):
        columns = np.flatnonzero(~np.isnan(x[members[bounds[pattern]]]))
        inverse = np.empty((len(columns), len(columns)))
        for row in range(len(columns)):
            for column in range(len(columns)):
                inverse[row, column] = covariance[columns[row], columns[column]]
        log_determinant = _invert(inverse)
        if np.isnan(log_determinant):
            continue
        people = members[bounds[pattern] : bounds[pattern + 1]]
        for i, distance in enumerate(_add_people(x, people, columns, inverse, weights, gradient)):
            loglik[people[i]] = -(log_determinant + distance) / 2
    return loglik, gradient
