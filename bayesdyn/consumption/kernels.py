"""A normal likelihood with gaps."""

import numba
import numpy as np

_jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@_jit
def normal_loglik(
    covariance: np.ndarray, x: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sum of zero-mean normal log densities of the seen entries of each row, its gradient, and the terms.

    Rows with the same pattern of gaps should be adjacent: they then share one inverse.
    """
    size = len(covariance)
    total, gradient, loglik = np.zeros(()), np.zeros((size, size)), np.zeros(len(x))
    inverse, columns, solved = np.empty((size, size)), np.empty(size, np.int64), np.empty(size)
    local, pivot_row, count, constant = np.empty((size, size)), np.empty(size), 0, 0.0
    for i in range(len(x)):
        fresh, closing = i == 0, i + 1 == len(x)
        for j in range(size):
            fresh |= seen[i, j] != seen[max(i - 1, 0), j]
            closing |= seen[i, j] != seen[min(i + 1, len(x) - 1), j]
        if fresh:
            count, constant = 0, 0.0
            for j in range(size):
                columns[count] = j
                count += seen[i, j]
            for a in range(count):
                for b in range(count):
                    inverse[a, b], local[a, b] = covariance[columns[a], columns[b]], 0.0
            for k in range(count):  # Gauss-Jordan; the pivots multiply to the determinant
                pivot = inverse[k, k]
                if not 0 < pivot < np.inf:
                    total[()] = -np.inf
                    return total, np.zeros((size, size)), np.full(len(x), -np.inf)
                constant += np.log(2 * np.pi * pivot)
                inverse[k, k] = 1.0
                for b in range(count):
                    pivot_row[b] = inverse[k, b] / pivot
                for a in range(count):
                    factor, inverse[a, k] = inverse[a, k], 0.0
                    for b in range(count):
                        inverse[a, b] -= factor * pivot_row[b]
                for b in range(count):
                    inverse[k, b] = pivot_row[b]
        for a in range(count):
            pivot_row[a] = x[i, columns[a]]
        distance = 0.0
        for a in range(count):
            value = 0.0
            for b in range(count):
                value += inverse[a, b] * pivot_row[b]
            solved[a] = value
            distance += value * pivot_row[a]
        loglik[i] = -0.5 * (constant + distance)
        for a in range(count):
            for b in range(count):
                local[a, b] += solved[a] * solved[b] - inverse[a, b]
        for a in range(count if closing else 0):
            for b in range(count):
                gradient[columns[a], columns[b]] += 0.5 * local[a, b]
    total[()] = loglik.sum()
    return total, gradient, loglik
