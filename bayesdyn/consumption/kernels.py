"""Filtering eta on a grid given earnings, consumption and assets; and a normal likelihood with gaps.

Given the data, the standardised residual of each normal rule is linear in the six terms of
``basis.latent_terms``, which depend on one period's eta. ``residuals`` holds their coefficients,
(row, rule, term); ``density`` (row, node) holds every other factor of a row.
"""

import numba
import numpy as np

_jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@_jit
def _decay(x: float) -> float:
    """Return exp(-min(x, 100)) for x >= 0, to 12 digits. Unlike a call to exp, a loop of these is vectorised."""
    small, value = min(x, 100.0) / -256, 1.0
    for k in range(12, 0, -1):
        value = 1.0 + value * small * (1 / k)
    for _ in range(8):
        value *= value
    return value


@_jit
def _latent_terms(z: np.ndarray, eta_offset: float, y: float, hold: float, terms: np.ndarray) -> None:
    for j in range(len(z)):
        eta, epsilon = z[j] + eta_offset, y - z[j]
        eta_held, epsilon_held = min(max(eta, -hold), hold), min(max(epsilon, -hold), hold)
        square = eta_held * eta_held - 1.0
        terms[0, j], terms[1, j], terms[2, j] = 1.0, epsilon, eta
        terms[3, j], terms[4, j], terms[5, j] = eta_held * epsilon_held, square, square * epsilon_held


@_jit
def _forward(
    residuals: np.ndarray,
    z: np.ndarray,
    offsets: np.ndarray,
    hold: float,
    density: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    ages: np.ndarray,
    start: int,
    length: int,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Filter one person, leaving in ``work`` each period's terms, residuals, normalised factor and filter."""
    (terms, values, weight, alpha), size, loglik = work, len(z), 0.0
    for t in range(length):
        row, age = start + t, ages[start + t]
        _latent_terms(z, offsets[row, 0], offsets[row, 1], hold, terms[t])
        for j in range(size):
            weight[t, j], alpha[t, j] = 0.0, 0.0 if t else initial[age, j]
        for rule in range(residuals.shape[1]):
            values[t, rule] = residuals[row, rule, 0]
            for k in range(1, 6):
                coefficient = residuals[row, rule, k]
                for j in range(size if coefficient else 0):
                    values[t, rule, j] += coefficient * terms[t, k, j]
            for j in range(size):
                weight[t, j] += 0.5 * values[t, rule, j] ** 2
        least, total = np.inf, 0.0
        for j in range(size):
            least = min(least, weight[t, j])
        for i in range(size if t else 0):
            share = alpha[t - 1, i]
            if share > 1e-16:
                for j in range(size):
                    alpha[t, j] += share * transition[age, i, j]
        for j in range(size):
            weight[t, j] = density[row, j] * _decay(weight[t, j] - least)
            total += alpha[t, j] * weight[t, j]
        total = max(total, 1e-300)
        for j in range(size):
            weight[t, j] /= total
            alpha[t, j] *= weight[t, j]
        loglik += np.log(total) - least
    return loglik


@_jit
def _workspace(
    bounds: np.ndarray, rules: int, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    longest = 0
    for person in range(len(bounds) - 1):
        longest = max(longest, bounds[person + 1] - bounds[person])
    terms, values = np.empty((longest, 6, size)), np.empty((longest, rules, size))
    return terms, values, np.empty((longest, size)), np.empty((longest, size))


@_jit
def loglik_and_gradient(
    residuals: np.ndarray,
    z: np.ndarray,
    offsets: np.ndarray,
    hold: np.ndarray,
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
    z, density = np.ascontiguousarray(z), np.ascontiguousarray(density)
    initial, transition = np.ascontiguousarray(initial), np.ascontiguousarray(transition)
    size, people = len(z), len(bounds) - 1
    work = terms, values, weight, alpha = _workspace(bounds, residuals.shape[1], size)
    beta, carried = np.empty(size), np.empty(size)
    loglik, gradient = np.empty(people), np.empty(residuals.shape)
    for person in np.argsort(ages[bounds[:-1]]):  # a cohort's matrices then stay in the cache
        start, length = bounds[person], bounds[person + 1] - bounds[person]
        loglik[person] = _forward(
            residuals, z, offsets, hold[()], density, initial, transition, ages, start, length, work
        )
        beta[:] = 1.0
        for t in range(length - 1, -1, -1):
            row = start + t
            for rule in range(residuals.shape[1]):
                for j in range(size):
                    carried[j] = alpha[t, j] * beta[j] * values[t, rule, j]
                for k in range(6):
                    total = 0.0
                    for j in range(size):
                        total += carried[j] * terms[t, k, j]
                    gradient[row, rule, k] = -total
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
    offsets: np.ndarray,
    hold: np.ndarray,
    density: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    ages: np.ndarray,
    bounds: np.ndarray,
    uniforms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log-likelihood and, given a uniform for each row, an exact draw of the path of nodes."""
    size, loglik, nodes = len(z), np.empty(len(bounds) - 1), np.empty(len(uniforms), np.int64)
    work = _workspace(bounds, residuals.shape[1], size)
    alpha = work[3]
    for person in range(len(bounds) - 1):
        start, length = bounds[person], bounds[person + 1] - bounds[person]
        loglik[person] = _forward(
            residuals, z, offsets, hold[()], density, initial, transition, ages, start, length, work
        )
        for t in range(length - 1 if len(uniforms) else -1, -1, -1):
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
