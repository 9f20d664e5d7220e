"""The paths of shocks that a Fourier series cannot resolve, listed as normal components.

A shock is narrow if its s.d. is tiny beside the range of growth, and wide otherwise. Two adjacent changes are
A + M and B - M, where M is the transitory part of the date that they share. The series of ``inversion.py``
takes the paths with a wide shock in at least two of A, M and B. The others are few, and are summed here.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.infrequent.characteristic import P_ETA, P_PHI, P_PSI, P_XI, RHO, S_EPS, S_PSI
from bayesdyn.infrequent.dual_series import Array, compiled
from bayesdyn.infrequent.enumeration import (
    FAR,
    MEAN,
    SUM,
    TIE,
    VARIANCE,
    WEIGHT,
    by_count,
    combine,
    normal_cdf,
    normal_pair,
    prominence,
    score,
)

_WEAK = 0.6  # the largest correlation at which the tetrachoric series is quicker than Owen's function


class Components(NamedTuple):
    """The components of A, M and B, in the layout of ``enumeration.by_count``."""

    earlier: Array
    middle: Array
    later: Array


class Margin(NamedTuple):
    """One change, by component, given a component of M."""

    precision: Array  # 1 / s.d., or 0 for a point mass
    scores: Array  # by component and threshold
    densities: Array  # the standard normal density at the scores
    below: Array  # by threshold, the dual chance of being at most that, over all components


@compiled
def _arrived(theta: Array, j: int, periods: int, kept: Array, tol: float) -> Array:
    parts = by_count(theta, j, periods, tol)
    if kept[j]:
        return parts
    return parts[: 1 if parts[0, VARIANCE, 0] == 0 else 0]  # no arrival, unless that is too rare to be listed


@compiled
def components(theta: Array, k: int, kept: Array, tol: float) -> Components:
    """List the paths on which shock j arrives only if ``kept[j]`` is 1."""
    permanent = _arrived(theta, np.int64(P_PHI), k, kept, tol)
    persistent = _arrived(theta, np.int64(P_PSI), k, kept, tol)
    eta = _arrived(theta, np.int64(P_ETA), np.int64(1), kept, tol)
    xi = _arrived(theta, np.int64(P_XI), np.int64(1), kept, tol)
    date = combine(eta, xi, 1.0, tol)
    for m in range(len(date)):
        date[m, VARIANCE, 0] += theta[S_EPS] ** 2
        date[m, VARIANCE, 1 + S_EPS] += 2 * theta[S_EPS]
    lasting = combine(permanent, persistent, 1.0, tol)
    return Components(combine(lasting, date, -1.0, tol), date, combine(lasting, date, 1.0, tol))


@compiled
def _margin(parts: Array, middle: Array, sign: float, x: Array, width: int) -> Margin:
    """Describe part + sign * middle. A score z = (x - m) / sqrt(v) has dz = -dm / sqrt(v) - z dv / (2 v)."""
    precision = np.zeros(len(parts))
    scores = np.zeros((len(parts), len(x)))
    densities = np.zeros((len(parts), len(x)))
    below = np.zeros((len(x), width))
    for n in range(len(parts)):
        sd = math.sqrt(parts[n, VARIANCE, 0] + middle[VARIANCE, 0])
        precision[n] = 1 / sd if sd > 0 else 0.0
        for i in range(len(x)):
            z = scores[n, i] = score(x[i], parts[n, MEAN, 0] + sign * middle[MEAN, 0], sd)
            chance = 1.0 if z > 0 else 0.0
            if abs(z) < FAR:
                chance = normal_cdf(z)
                densities[n, i] = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            below[i, 0] += parts[n, WEIGHT, 0] * chance
            pull = parts[n, WEIGHT, 0] * densities[n, i] * precision[n]
            for c in range(1, width):
                d_mean = parts[n, MEAN, c] + sign * middle[MEAN, c]
                d_variance = parts[n, VARIANCE, c] + middle[VARIANCE, c]
                below[i, c] += parts[n, WEIGHT, c] * chance
                below[i, c] -= pull * (d_mean + z * precision[n] * d_variance / 2)
    return Margin(precision, scores, densities, below)


@compiled
def _excess(
    h: float, z: float, r: float, density_h: float, density_z: float, tol: float, slopes: bool
) -> tuple[float, float, float, float]:
    """The bivariate normal distribution function less its value at r = 0, and the derivatives in h, z and r.

    The tetrachoric series is phi(h) phi(z) sum(r^j / j! He[j-1](h) He[j-1](z)) over j from 1. Term j is under
    |r|^j, and the derivative of phi He[j-1] is -phi He[j].
    """
    if r < -_WEAK:
        value, d_h, d_z, d_r = normal_pair(h, z, r, slopes)
        below_h = normal_cdf(h)
        below_z = normal_cdf(z)
        return value - below_h * below_z, d_h - density_h * below_z, d_z - density_z * below_h, d_r
    value = d_h = d_z = d_r = before_h = before_z = 0.0
    hermite_h = hermite_z = bound = j = 1.0
    coefficient = density_h * density_z
    while bound > tol:
        next_h = h * hermite_h - (j - 1) * before_h
        next_z = z * hermite_z - (j - 1) * before_z
        d_r += coefficient * hermite_h * hermite_z
        coefficient *= r / j
        value += coefficient * hermite_h * hermite_z
        d_h -= coefficient * next_h * hermite_z
        d_z -= coefficient * hermite_h * next_z
        before_h, hermite_h = hermite_h, next_h
        before_z, hermite_z = hermite_z, next_z
        bound *= abs(r)
        j += 1
    return value, d_h, d_z, d_r


@compiled
def _add_dependence(
    out: Array, theta: Array, paths: Components, mid: Array, first: Margin, second: Margin, least: float
) -> None:
    """Add what correlation within a component changes. Terms under ``least`` are left out.

    The covariance is -(var(M) + sigma_psi^2 kappa S1 S2), in the terms of ``characteristic.persistent``, and
    r = cov / sqrt(v1 v2) has dr = dcov / sqrt(v1 v2) - r (dv1 / v1 + dv2 / v2) / 2.
    """
    width = out.shape[1]
    kappa = (1 - theta[RHO]) / (1 + theta[RHO])
    shared = np.zeros(13)
    shared[0] = theta[S_PSI] ** 2 * kappa
    shared[1 + S_PSI] = 2 * theta[S_PSI] * kappa
    shared[1 + RHO] = -2 * (theta[S_PSI] / (1 + theta[RHO])) ** 2
    for a in range(len(paths.earlier)):
        one = paths.earlier[a]
        if first.densities[a, 0] == 0 and first.densities[a, 1] == 0:
            continue
        for b in range(len(paths.later)):
            two = paths.later[b]
            sums = one[SUM, 0] * two[SUM, 0]
            size = prominence(one) * prominence(two) * prominence(mid)
            if size < least or mid[VARIANCE, 0] + theta[S_PSI] * sums == 0:
                continue
            scale1 = first.precision[a]
            scale2 = second.precision[b]
            r = -(mid[VARIANCE, 0] + shared[0] * sums) * scale1 * scale2
            weight = one[WEIGHT, 0] * two[WEIGHT, 0]
            for i in range(len(out)):
                z = second.scores[b, i]
                value = by_h = by_z = by_r = by_log_sd1 = 0.0
                for edge in range(2):
                    h = first.scores[a, edge]
                    if first.densities[a, edge] * second.densities[b, i] > 0:
                        term, d_h, d_z, d_r = _excess(
                            h, z, r, first.densities[a, edge], second.densities[b, i], least / size, width > 1
                        )
                        sign = 1.0 if edge else -1.0
                        value += sign * term
                        by_h += sign * d_h
                        by_z += sign * d_z
                        by_r += sign * d_r
                        by_log_sd1 -= sign * (d_h * h + d_r * r)
                out[i, 0] += weight * value
                by_log_sd2 = -(by_z * z + by_r * r)
                for c in range(1, width if second.densities[b, i] > 0 else 0):
                    d_sums = one[SUM, c] * two[SUM, 0] + one[SUM, 0] * two[SUM, c]
                    d_covariance = -(mid[VARIANCE, c] + shared[c] * sums + shared[0] * d_sums)
                    change = by_r * scale1 * scale2 * d_covariance
                    change -= by_h * scale1 * (one[MEAN, c] + mid[MEAN, c])
                    change -= by_z * scale2 * (two[MEAN, c] - mid[MEAN, c])
                    change += by_log_sd1 * scale1**2 * (one[VARIANCE, c] + mid[VARIANCE, c]) / 2
                    change += by_log_sd2 * scale2**2 * (two[VARIANCE, c] + mid[VARIANCE, c]) / 2
                    d_weight = one[WEIGHT, c] * two[WEIGHT, 0] + one[WEIGHT, 0] * two[WEIGHT, c]
                    out[i, c] += d_weight * value + weight * change


@compiled
def _add_product(out: Array, duals: Array, dual: Array, factor: float) -> None:
    for i in range(len(out)):
        out[i, 0] += factor * duals[i, 0] * dual[0]
        for c in range(1, out.shape[1]):
            out[i, c] += factor * (duals[i, c] * dual[0] + duals[i, 0] * dual[c])


@compiled
def _nudged(x: Array) -> Array:
    """Raise thresholds so that a point mass at one counts as below it."""
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = x[i] + TIE
    return out


@compiled
def add_marginal(out: Array, narrow: Components, x: Array) -> None:
    """Add the dual chances that growth is at most x and has no wide shock."""
    for m in range(len(narrow.middle)):
        margin = _margin(narrow.later, narrow.middle[m], -1.0, _nudged(x), out.shape[1])
        _add_product(out, margin.below, narrow.middle[m, WEIGHT], 1.0)


@compiled
def _count(paths: Components) -> int:
    return len(paths.earlier) * len(paths.middle) * len(paths.later)


@compiled
def _free_one(narrow: Components, every: Components, part: int) -> Components:
    """Allow wide shocks in A (0), M (1), B (2) or none of them (3)."""
    return Components(
        every.earlier if part == 0 else narrow.earlier,
        every.middle if part == 1 else narrow.middle,
        every.later if part == 2 else narrow.later,
    )


@compiled
def count_joint(narrow: Components, every: Components) -> int:
    """The number of components that ``add_joint`` visits."""
    total = 0
    for part in range(4):
        total += _count(_free_one(narrow, every, part))
    return total


@compiled
def add_joint(
    out: Array, theta: Array, narrow: Components, every: Components, x: Array, interval: Array, tol: float
) -> None:
    """Add the dual chances of B - M at most x, A + M in the interval, and wide shocks in at most one part."""
    width = out.shape[1]
    edges = np.empty(2)
    edges[0] = interval[0] - TIE
    edges[1] = interval[1] + TIE
    least = tol / max(count_joint(narrow, every), 1)
    for part in range(4):
        paths = _free_one(narrow, every, part)
        factor = 1.0 if part < 3 else -2.0  # each of the first three counts the paths with no wide shock
        for m in range(len(paths.middle) if _count(paths) else 0):
            mid = paths.middle[m]
            first = _margin(paths.earlier, mid, 1.0, edges, width)
            second = _margin(paths.later, mid, -1.0, _nudged(x), width)
            given_middle = np.zeros((len(x), width))
            _add_product(given_middle, second.below, first.below[1], 1.0)
            _add_product(given_middle, second.below, first.below[0], -1.0)
            _add_dependence(given_middle, theta, paths, mid, first, second, least)
            _add_product(out, given_middle, mid[WEIGHT], factor)
