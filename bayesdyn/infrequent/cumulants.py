"""The moments that have closed forms (corollaries 1 to 4), in the layout of ``kernels.py``."""

import numpy as np
from numba import njit

_compile = njit(cache=True, nogil=True, error_model="numpy")
type Array = np.ndarray

MEAN, VARIANCE, SKEWNESS, KURTOSIS, COVARIANCE, LEVEL_VARIANCE, LEVEL_COVARIANCE = range(4, 11)
_STEP = 1e-30


@_compile
def _jump(p: complex, mu: complex, sigma: complex) -> tuple[complex, complex, complex]:
    """Cumulants 2 to 4 of a normal shock that arrives with probability p."""
    q, m2, v = p * (1 - p), mu * mu, sigma * sigma
    third = q * mu * (3 * v + (1 - 2 * p) * m2)
    return p * v + q * m2, third, q * (3 * v * v + 6 * (1 - 2 * p) * m2 * v + (1 - 6 * q) * m2 * m2)


@_compile
def closed_forms(theta: Array, rows: Array, settings: Array) -> tuple[Array, Array]:
    """Return a dual for each row (kind, horizon, lag, ...) that has a closed form, and the rows.

    Nothing is divided by 1 - rho, so rho = 1 gives the limits. Derivatives are the imaginary parts after a
    tiny imaginary step, which are exact to rounding.
    """
    out, span, t = np.zeros((len(rows), int(settings[1]))), 0, np.empty(12, np.complex128)
    for i in range(len(rows)):
        span = max(span, int(rows[i, 1] + rows[i, 2])) if rows[i, 0] >= MEAN else span
    half, spread = np.zeros(span + 1, np.complex128), np.zeros(span + 1, np.complex128)
    for c in range(out.shape[1]):
        for j in range(12):
            t[j] = complex(theta[j], _STEP if j == c - 1 else 0.0)
        p, rho, unit = t[1], t[8], t[5] * t[5] / (1 + t[8])
        walk, xi, eta = _jump(t[0], t[9], t[4]), _jump(t[3], t[10], t[7]), _jump(t[2], 0j, t[6])
        first = second = 0j  # moments of 1 + rho + ... + rho^(n-1) over the count n of persistent shocks
        for k in range(1, span + 1):
            second += p * (1 + 2 * rho * first + (rho * rho - 1) * second)
            first += p * (1 + (rho - 1) * first)
            half[k] = unit * first + k * walk[0] / 2 + xi[0] + eta[0] + t[11] * t[11]  # half of Var D(k)
            spread[k] = 12 * unit * unit * (second - first * first)
        for i in range(len(rows)):
            kind = rows[i, 0]
            if kind < MEAN:
                continue
            h, lag = int(rows[i, 1]), int(rows[i, 2])
            variance, value = 2 * half[h], 0j
            if kind == MEAN:
                value = h * t[0] * t[9]
            elif kind == VARIANCE:
                value = variance
            elif kind == COVARIANCE:
                value = half[h + lag] + half[abs(h - lag)] - 2 * half[lag]
            elif kind == LEVEL_VARIANCE:
                value = h * walk[0]
            elif kind == LEVEL_COVARIANCE:
                value = half[h] - half[h + lag] + lag * walk[0] / 2
            elif variance.real < 1e-140:
                value = complex(np.nan, 0.0)
            elif kind == SKEWNESS:
                root = np.sqrt(variance.real)
                value = h * walk[1] / (variance * complex(root, variance.imag / (2 * root)))
            else:
                value = (h * walk[2] + spread[h] + 2 * (xi[2] + eta[2])) / (variance * variance)
            out[i, c] = value.imag / _STEP if c else value.real
    return out, rows.copy()
