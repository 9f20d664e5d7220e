"""Lambda, which takes a mixture of normals to its Gaussian rank: the map, its inverse and its gradient."""

import math

import numpy as np

from bayesdyn.copula.elementary import jit, normal_cdf, normal_pdf, probit


@jit
def _mix(y: float, side: float, rho: np.ndarray, scale: np.ndarray, mass: np.ndarray) -> tuple:
    """Lambda and its slope at y, for a mixture of normals; ``side`` is -1 to work in the upper tail."""
    tail = density = 0.0
    for q in range(len(rho)):
        e = side * (y - rho[q]) / scale[q]
        if e > 8.5:
            tail += mass[q]
        elif e > -9.5:
            tail += mass[q] * normal_cdf(e)
            density += mass[q] * normal_pdf(e) / scale[q]
    rank = probit(tail)
    return side * rank, density / normal_pdf(rank)


@jit
def lambda_map(y: np.ndarray, rho: np.ndarray, scale: np.ndarray, mass: np.ndarray) -> tuple:
    """Lambda(y) = probit(sum of mass * Phi((y - rho) / scale)) and its slope."""
    rank, slope, centre = np.empty(len(y)), np.empty(len(y)), 0.0
    for q in range(len(rho)):
        centre += mass[q] * rho[q]
    for j in range(len(y)):
        rank[j], slope[j] = _mix(y[j], 1.0 if y[j] < centre else -1.0, rho, scale, mass)
    return rank, slope


@jit
def lambda_inverse(rank: np.ndarray, rho: np.ndarray, scale: np.ndarray, mass: np.ndarray) -> tuple:
    """The inverse of Lambda, and the slope of Lambda there, by guarded Newton steps. Sorted is fastest."""
    y, slope = np.empty(len(rank)), np.empty(len(rank))
    for j in range(len(rank)):
        x, reach, low, high, rate = 0.0, 4.0, -np.inf, np.inf, 1.0
        if j > 0 and abs(rank[j] - rank[j - 1]) < 1.0 and slope[j - 1] > 1e-8:
            x = y[j - 1] + (rank[j] - rank[j - 1]) / slope[j - 1]
            reach += abs(x - y[j - 1])
        for _ in range(200):
            value, rate = _mix(x, 1.0 if rank[j] < 0 else -1.0, rho, scale, mass)
            error = rank[j] - value
            step = error / rate
            if abs(error) < 1e-6 and rate > 0:
                x += step
                break
            low, high = (x, high) if error > 0 else (low, x)
            if not abs(step) < reach:
                step, reach = math.copysign(reach, error), 2 * reach
            x = x + step if low < x + step < high else 0.5 * (low + high)
        y[j], slope[j] = x, rate
    return y, slope


@jit
def lambda_pullback(
    y: np.ndarray, rank: np.ndarray, bar: np.ndarray, rho: np.ndarray, scale: np.ndarray, mass: np.ndarray
) -> tuple:
    """Gradients of ``bar @ Lambda(y)`` in rho, scale and mass, for changes that keep the total mass."""
    d_rho, d_scale, d_mass = np.zeros(len(rho)), np.zeros(len(rho)), np.zeros(len(rho))
    for j in range(len(y)):
        weight, side = bar[j] / normal_pdf(rank[j]), 1.0 if rank[j] < 0 else -1.0
        for q in range(len(rho)):
            e = (y[j] - rho[q]) / scale[q]
            if side * e > 8.5:
                d_mass[q] += side * weight
            elif side * e > -9.5:
                pull = weight * mass[q] * normal_pdf(e) / scale[q]
                d_rho[q] -= pull
                d_scale[q] -= pull * e
                d_mass[q] += side * weight * normal_cdf(side * e)
    return d_rho, d_scale, d_mass
