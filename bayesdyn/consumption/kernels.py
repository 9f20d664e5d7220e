"""Filtering eta on a grid given earnings, consumption and assets; and a normal likelihood with gaps.

Given the data, the standardised residual of each normal rule is a cubic in one period's eta. ``residuals``
holds those cubics, (row, rule, power); ``density`` (row, node) holds every other factor of a row.
"""

import numba
import numpy as np

_jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@_jit
def _forward(
    residuals: np.ndarray,
    z: np.ndarray,
    density: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    ages: np.ndarray,
    start: int,
    length: int,
    weight: np.ndarray,
    alpha: np.ndarray,
) -> float:
    """Filter one person into ``alpha``, leaving each period's normalised factor in ``weight``."""
    size, loglik = len(z), 0.0
    for t in range(length):
        row, age = start + t, ages[start + t]
        for j in range(size):
            weight[t, j], alpha[t, j] = 0.0, 0.0 if t else initial[age, j]
        for rule in range(residuals.shape[1]):
            c0, c1, c2, c3 = (
                residuals[row, rule, 0],
                residuals[row, rule, 1],
                residuals[row, rule, 2],
                residuals[row, rule, 3],
            )
            for j in range(size):
                weight[t, j] += 0.5 * (c0 + z[j] * (c1 + z[j] * (c2 + z[j] * c3))) ** 2
        least, total = np.inf, 0.0
        for j in range(size):
            least = min(least, weight[t, j])
        for i in range(size if t else 0):
            share = alpha[t - 1, i]
            if share > 1e-16:
                for j in range(size):
                    alpha[t, j] += share * transition[age, i, j]
        for j in range(size):
            weight[t, j] = density[row, j] * np.exp(max(least - weight[t, j], -100.0))
            total += alpha[t, j] * weight[t, j]
        total = max(total, 1e-300)
        for j in range(size):
            weight[t, j] /= total
            alpha[t, j] *= weight[t, j]
        loglik += np.log(total) - least
    return loglik


@_jit
def loglik_and_gradient(
    residuals: np.ndarray,
    z: np.ndarray,
    density: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    ages: np.ndarray,
    bounds: np.ndarray,
    owner: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log-likelihood, less the rules' normalising constants, and its gradient.

    ``owner``, the person of each row, is for the Op, which weighs each row's gradient by it.
    """
    residuals, z, density, initial = residuals.copy(), z.copy(), density.copy(), initial.copy()  # contiguous
    transition, ages = transition.copy(), ages.copy()
    size, people, longest = len(z), len(bounds) - 1, 0
    for person in range(people):
        longest = max(longest, bounds[person + 1] - bounds[person])
    weight, alpha = np.empty((longest, size)), np.empty((longest, size))
    beta, carried, powers, moments = np.empty(size), np.empty(size), np.empty((7, size)), np.empty(7)
    for j in range(size):
        for k in range(7):
            powers[k, j] = powers[k - 1, j] * z[j] if k else 1.0
    loglik, gradient = np.empty(people), np.zeros(residuals.shape)
    for person in range(people):
        start, length = bounds[person], bounds[person + 1] - bounds[person]
        loglik[person] = _forward(
            residuals, z, density, initial, transition, ages, start, length, weight, alpha
        )
        beta[:] = 1.0
        for t in range(length - 1, -1, -1):
            row = start + t
            for k in range(7):
                total = 0.0
                for j in range(size):
                    total += alpha[t, j] * beta[j] * powers[k, j]
                moments[k] = total
            for rule in range(residuals.shape[1]):
                for k in range(4):
                    for m in range(4):
                        gradient[row, rule, k] -= residuals[row, rule, m] * moments[k + m]
            for j in range(size):
                carried[j] = beta[j] * weight[t, j]
            for i in range(size if t else 0):
                total, age = 0.0, ages[row]
                if alpha[t - 1, i] > 1e-16:
                    for j in range(size):
                        total += transition[age, i, j] * carried[j]
                beta[i] = total
    return loglik, gradient


@_jit
def draw_nodes(
    residuals: np.ndarray,
    z: np.ndarray,
    density: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    ages: np.ndarray,
    bounds: np.ndarray,
    uniforms: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Draw each person's whole path of nodes exactly, by filtering forwards and sampling backwards."""
    size, longest, loglik = len(z), 0, 0.0
    for person in range(len(bounds) - 1):
        longest = max(longest, bounds[person + 1] - bounds[person])
    weight, alpha, nodes = np.empty((longest, size)), np.empty((longest, size)), np.empty(len(ages), np.int64)
    for person in range(len(bounds) - 1):
        start, length = bounds[person], bounds[person + 1] - bounds[person]
        loglik += _forward(residuals, z, density, initial, transition, ages, start, length, weight, alpha)
        for t in range(length - 1, -1, -1):
            row, total = start + t, 0.0
            for i in range(size):
                total += alpha[t, i] * (
                    transition[ages[row + 1], i, nodes[row + 1]] if t + 1 < length else 1.0
                )
                alpha[t, i] = total
            node = 0
            for i in range(size - 1):
                node += alpha[t, i] < uniforms[row] * total
            nodes[row] = node
    return loglik, nodes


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
