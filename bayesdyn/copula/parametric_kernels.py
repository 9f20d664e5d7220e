"""Compiled loops for the copulas of one parameter, on Gaussian ranks ``now`` and ``past``."""

import math

import numba
import numpy as np

jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"arcp", "contract"})

_ROOT_HALF = math.sqrt(0.5)
_ROOT_2PI = math.sqrt(2 * math.pi)


@jit
def gaussian_loglik(now: np.ndarray, past: np.ndarray, link: np.ndarray) -> tuple:
    """Log density of the Gaussian copula with correlation tanh(link), and its derivatives, by pair."""
    out = np.empty(len(now))
    d_now = np.empty(len(now))
    d_past = np.empty(len(now))
    d_link = np.empty(len(now))
    for i in range(len(now)):
        sinh = math.sinh(link[i])
        cosh = math.sqrt(1.0 + sinh * sinh)
        shock = cosh * now[i] - sinh * past[i]
        out[i] = math.log(cosh) + 0.5 * (now[i] ** 2 - shock * shock)
        d_now[i] = now[i] - shock * cosh
        d_past[i] = shock * sinh
        d_link[i] = sinh / cosh - shock * (sinh * now[i] - cosh * past[i])
    return out, d_now, d_past, d_link


@jit
def plackett_loglik(now: np.ndarray, past: np.ndarray, link: np.ndarray) -> tuple:
    """Log density of the Plackett copula with odds ratio 1 + t = exp(link), and its derivatives, by pair.

    The density is (1 + t) top / bottom^1.5, and depends on the uniform ranks through ``cross`` and ``gap``.
    """
    out = np.empty(len(now))
    d_now = np.empty(len(now))
    d_past = np.empty(len(now))
    d_link = np.empty(len(now))
    for i in range(len(now)):
        u = 0.5 * math.erfc(-now[i] * _ROOT_HALF)
        v = 0.5 * math.erfc(-past[i] * _ROOT_HALF)
        t = math.expm1(link[i])
        cross = u + v - 2 * u * v
        gap = u - v
        top = 1 + t * cross
        bottom = 1 + 2 * t * cross + (t * gap) ** 2
        out[i] = link[i] + math.log(top / bottom**1.5)
        by_cross = t / top - 3 * t / bottom
        by_gap = -3 * t * t * gap / bottom
        d_now[i] = (by_cross * (1 - 2 * v) + by_gap) * math.exp(-0.5 * now[i] ** 2) / _ROOT_2PI
        d_past[i] = (by_cross * (1 - 2 * u) - by_gap) * math.exp(-0.5 * past[i] ** 2) / _ROOT_2PI
        d_link[i] = 1 + (t + 1) * (cross / top - 3 * (cross + t * gap * gap) / bottom)
    return out, d_now, d_past, d_link
