"""Exact quantile regression by a warm-started simplex method."""

import numba
import numpy as np

_jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@_jit
def _line_search(steps: np.ndarray, weights: np.ndarray, rows: np.ndarray, count: int, needed: float) -> int:
    """Find by quickselect the row at which the weights, in order of step, add up to ``needed``; else -1."""
    low, high, found = 0, count, -1
    while low < high:
        pivot, pivot_row = steps[(low + high) // 2], rows[(low + high) // 2]
        split, below, level = low, 0.0, 0.0
        for i in range(low, high):
            if steps[i] < pivot:
                below += weights[i]
                steps[i], steps[split] = steps[split], steps[i]
                weights[i], weights[split] = weights[split], weights[i]
                rows[i], rows[split] = rows[split], rows[i]
                split += 1
        if below >= needed and split > low:
            high, found = split, pivot_row
            continue
        low = split
        for i in range(split, high):
            if steps[i] == pivot:
                level += weights[i]
                steps[i], weights[i], rows[i] = steps[low], weights[low], rows[low]
                low += 1
        needed -= below + level
        if needed <= 0:
            return pivot_row
    return found


@_jit
def _simplex(x: np.ndarray, residual: np.ndarray, tau: float, outside: np.ndarray, beta: np.ndarray) -> bool:
    """Move ``beta`` to the optimum on the columns of ``x``; return False if there is none.

    ``outside`` is the gradient of the observations left out, whose signs are taken as fixed. Each step frees
    one of the observations that the fit passes through, and minimises along that edge.
    """
    p, n = x.shape
    edges, basis = np.eye(p), np.full(p, -1)
    psi, change, gradient = np.empty(n), np.empty(n), np.empty(p)
    steps, weights, rows = np.empty(n), np.empty(n), np.empty(n, np.int64)
    for iteration in range(200 * p + n):
        for i in range(n):
            psi[i] = tau - 1.0 if residual[i] < 0 else tau
        for j in range(min(iteration, p)):
            psi[basis[j]] = 0.0
        for k in range(p):
            total = outside[k]
            for i in range(n):
                total += x[k, i] * psi[i]
            gradient[k] = total
        leaving, sign, descent = -1, 1.0, 1e-9
        for j in range(p):
            slope = 0.0
            for k in range(p):
                slope += edges[j, k] * gradient[k]
            if iteration < p:  # the first p steps pick up an observation each
                if j == iteration:
                    leaving, sign, descent = j, 1.0 if slope >= 0 else -1.0, abs(slope)
            elif slope - (1.0 - tau) > descent:
                leaving, sign, descent = j, 1.0, slope - (1.0 - tau)
            elif -slope - tau > descent:
                leaving, sign, descent = j, -1.0, -slope - tau
        if leaving < 0:
            return True
        change[:] = 0.0
        for k in range(p):
            factor = sign * edges[leaving, k]
            for i in range(n):
                change[i] += factor * x[k, i]
        count = 0
        for i in range(n):
            steps[count], weights[count], rows[count] = residual[i] / change[i], abs(change[i]), i
            count += psi[i] * change[i] > 1e-11
        entering = _line_search(steps, weights, rows, count, descent)
        if entering < 0:
            return False
        step = residual[entering] / change[entering]
        for i in range(n):
            residual[i] -= step * change[i]
        for k in range(p):
            beta[k] += step * sign * edges[leaving, k]
            edges[leaving, k] *= sign / change[entering]
        for j in range(p):
            if j != leaving:
                overlap = 0.0
                for k in range(p):
                    overlap += edges[j, k] * x[k, entering]
                for k in range(p):
                    edges[j, k] -= overlap * edges[leaving, k]
        basis[leaving] = entering
    return False


def _solve(x: np.ndarray, y: np.ndarray, reach: np.ndarray, tau: float, beta: np.ndarray) -> np.ndarray:
    """Solve on the observations nearest the current fit, and add any other whose sign then turns out wrong.

    This is the preprocessing of Portnoy and Koenker (1997); the result is that of the full problem.
    """
    p, n = x.shape
    size = int(3 * np.sqrt(n * p)) + 1
    residual = y - beta @ x
    while True:
        distance = np.abs(residual) / reach
        inside = distance <= (np.partition(distance, size)[size] if size < n else np.inf)
        trial, now = beta.copy(), residual
        for _ in range(4):
            rows = np.flatnonzero(inside)
            outside = x @ (~inside * (tau - (residual < 0)))
            if not _simplex(x.take(rows, axis=1), now[rows], tau, outside, trial):
                break
            now = y - trial @ x
            wrong = ~inside & ((now < 0) != (residual < 0))
            if not wrong.any():
                return trial
            if wrong.sum() > size:
                break
            inside |= wrong
        if size >= n:
            raise ArithmeticError("A quantile regression has no solution. There are too few observations.")
        size *= 3


def quantile_regression(
    x: np.ndarray,
    y: np.ndarray,
    taus: np.ndarray,
    start: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    r"""Minimise :math:`\sum_i w_i \rho_\tau(y_i - x_i'b)` for each :math:`\tau`; return (regressor, tau).

    ``start``, of the same shape, only saves time. Collinear regressors get the solution of least norm.
    """
    if weights is not None:  # the loss is homogeneous, so a weight is a factor on its row
        counted = weights > 0
        x = x[counted] * weights[counted, None]
        y = y[counted] * weights[counted]
    scale = np.sqrt(np.maximum(np.einsum("ij,ij->j", x, x), 1e-300))
    values, vectors = np.linalg.eigh(x.T @ x / np.outer(scale, scale))
    keep = values > 1e-12 * values[-1]
    root = np.sqrt(values[keep] / len(y))
    to_original = vectors[:, keep] / root / scale[:, None]
    white = to_original.T @ x.T
    # Ties could make the simplex cycle. This breaks them, far below any precision that matters.
    y = y + 1e-9 * (y.std() or 1.0) * np.random.default_rng(0).uniform(-1, 1, len(y))
    if start is None:
        mean = white @ y / len(y)
        shifted = mean @ white + np.quantile(y - mean @ white, taus)[:, None]
        betas = shifted @ white.T / len(y)
    else:
        betas = (start.T * scale) @ vectors[:, keep] * root
    reach = np.sqrt(np.einsum("ij,ij->j", white, white)) + 1e-300
    return to_original @ np.array([_solve(white, y, reach, t, b) for t, b in zip(taus, betas, strict=True)]).T
