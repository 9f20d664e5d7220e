"""The sieve's curves rho and log sigma, in Hermite polynomials, and the mixture of normals that they imply."""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.copula.elementary import RANK_LIMIT, jit, normal_pdf

# The scale of the innovation is a polynomial in SOFT * tanh(rank / SOFT), which cannot explode.
SOFT = 2.5


class Coefficients(NamedTuple):
    """The sieve's parameters, or a gradient in them. ``kappa`` gives log sigma, and has the shape of ``rho``."""

    rho: np.ndarray
    kappa: np.ndarray
    weight: np.ndarray
    sd: np.ndarray


@jit
def hermite(x: float, out: np.ndarray) -> None:
    out[0] = 1.0
    for k in range(1, len(out)):
        out[k] = x * out[k - 1] - ((k - 1) * out[k - 2] if k > 1 else 0.0)


@jit
def curve(z: float, hw: np.ndarray, coef: np.ndarray, zero: np.ndarray, hz: np.ndarray) -> float:
    """A sieve at z, less its value at zero. Leaves the Hermite polynomials of z in ``hz``."""
    hermite(z, hz)
    total = 0.0
    for k in range(coef.shape[0]):
        for m in range(coef.shape[1]):
            total += coef[k, m] * hw[k] * (hz[m + 1] - zero[m + 1])
    return total


@jit
def curve_pullback(
    bar: float,
    by_score: np.ndarray,
    coefficients: np.ndarray,
    at_zero: np.ndarray,
    by_rank: np.ndarray,
    gradient: np.ndarray,
) -> tuple:
    """Add ``bar`` times the gradient of ``curve``, and return its like in the score and in the rank.

    The derivative of the Hermite polynomial H_k is k H_(k-1).
    """
    d_score = d_rank = 0.0
    for k in range(coefficients.shape[0]):
        score_slope = k * by_score[k - 1] if k else 0.0
        for m in range(coefficients.shape[1]):
            term = bar * (by_rank[m + 1] - at_zero[m + 1])
            gradient[k, m] += by_score[k] * term
            d_score += coefficients[k, m] * score_slope * term
            d_rank += bar * coefficients[k, m] * by_score[k] * (m + 1) * by_rank[m]
    return d_score, d_rank


@jit
def components(w: float, sieve: Coefficients, step: float) -> tuple:
    """rho(Z) + sigma(Z) omega as a finite mixture of normals, by the trapezoid rule over Z."""
    rho, kappa, weight, sd = sieve
    half, parts = int(RANK_LIMIT / step), len(sd)
    size = (2 * half + 1) * parts
    centre, scale, mass = np.empty(size), np.empty(size), np.empty(size)
    hw, hz, zero = np.empty(rho.shape[0]), np.empty(rho.shape[1] + 1), np.empty(rho.shape[1] + 1)
    hermite(w, hw)
    hermite(0.0, zero)
    for q in range(2 * half + 1):
        z = (q - half) * step
        mean = curve(z, hw, rho, zero, hz)
        spread = math.exp(curve(SOFT * math.tanh(z / SOFT), hw, kappa, zero, hz))
        for c in range(parts):
            i = q * parts + c
            centre[i], scale[i], mass[i] = mean, spread * sd[c], step * normal_pdf(z) * weight[c]
    return centre, scale, mass
