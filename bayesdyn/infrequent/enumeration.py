"""Distribution functions of growth as sums over normal components (corollaries 5 and 6).

This is slow but needs no smoothness, so it takes the rows that ``kernels.fourier`` declines. The layout of
rows, duals and ``theta`` is that of ``kernels.py``.
``narrow_paths.py`` builds its shorter lists from the same parts.
"""

import math

import numpy as np
from numba import njit

from bayesdyn.inference.kernel_cache import cached_kernel
from bayesdyn.infrequent.characteristic import (
    MU_PHI,
    MU_XI,
    P_ETA,
    P_PHI,
    P_PSI,
    P_XI,
    RHO,
    S_EPS,
    S_PSI,
)

_compile = njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
type Array = np.ndarray

MARGINAL, JOINT, CONDITIONAL = 1, 2, 3
WEIGHT, MEAN, VARIANCE, SUM = range(4)
TIE, _RARE, FAR, MAX_COMPONENTS = 1e-13, 1e-3, 8.3, 1e8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@_compile
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@_compile
def _owen(h: float, a: float) -> float:
    """Owen's T function."""
    sign, h, a, total = math.copysign(1.0, a), abs(h), abs(a), 0.0
    scale, upper = (h, a) if a <= 1 else (a * h, 1 / a)
    for i in range(len(_NODES) if scale < FAR else 0):
        square = 1 + (upper * (1 + _NODES[i]) / 2) ** 2
        total += _WEIGHTS[i] * math.exp(-scale * scale * square / 2) / square * upper / (4 * math.pi)
    if a > 1:
        first, second = normal_cdf(-h), normal_cdf(-scale)
        total = (first + second) / 2 - first * second - total
    return sign * total


@_compile
def normal_pair(h: float, k: float, r: float, slopes: bool) -> tuple[float, float, float, float]:
    """The bivariate normal distribution function, for r at most 0, and its derivatives in h, k and r."""
    if min(h, k) < -FAR:
        return 0.0, 0.0, 0.0, 0.0
    dh = math.exp(-h * h / 2) / math.sqrt(2 * math.pi) if slopes else 0.0
    dk = math.exp(-k * k / 2) / math.sqrt(2 * math.pi) if slopes else 0.0
    if r == 0 or max(h, k) > FAR:
        return normal_cdf(h) * normal_cdf(k), dh * normal_cdf(k), dk * normal_cdf(h), dh * dk
    if r < -1 + 1e-15:
        return (normal_cdf(h) - normal_cdf(-k), dh, dk, 0.0) if h + k > 0 else (0.0, 0.0, 0.0, 0.0)
    h, k, s = h if h else 1e-100, k if k else 1e-100, math.sqrt((1 - r) * (1 + r))
    zk, zh = (k - r * h) / s, (h - r * k) / s
    value = (normal_cdf(h) + normal_cdf(k) - (h * k < 0)) / 2 - _owen(h, zk / h) - _owen(k, zh / k)
    if not slopes:
        return value, 0.0, 0.0, 0.0
    return (
        value,
        dh * normal_cdf(zk),
        dk * normal_cdf(zh),
        dh * math.exp(-zk * zk / 2) / (math.sqrt(2 * math.pi) * s),
    )


@_compile
def by_count(theta: Array, j: int, k: int, least: float) -> Array:
    """For each likely count of shock j in k periods: duals of its weight, mean, variance and sum of rho^n."""
    out, p, sigma, rho = np.zeros((k + 1, 4, 13)), theta[j], theta[4 + j], theta[RHO]
    out[0, WEIGHT, 0], kept, total, slope = 1.0, 0, 0.0, 0.0
    for trial in range(1, k + 1):
        for n in range(trial, -1, -1):
            gain = (out[n - 1, WEIGHT, 0] if n else 0.0) - out[n, WEIGHT, 0]
            out[n, WEIGHT, 0], out[n, WEIGHT, 1 + j] = out[n, WEIGHT, 0] + p * gain, trial * gain
    for n in range(k + 1):
        if abs(out[n, WEIGHT, 0]) + _RARE * abs(out[n, WEIGHT, 1 + j]) >= least / (k + 1):
            part, times, kept = out[kept], float(n), kept + 1
            part[WEIGHT, 0], part[WEIGHT, 1 + j] = out[n, WEIGHT, 0], out[n, WEIGHT, 1 + j]
            if j == P_PSI:
                times, part[SUM, 0], part[SUM, 1 + RHO] = 2 * total / (1 + rho), total, slope
                part[VARIANCE, 1 + RHO] = sigma**2 * (2 * slope - times) / (1 + rho)
            elif j != P_ETA:
                mu = MU_PHI if j == P_PHI else MU_XI
                part[MEAN, 0], part[MEAN, 1 + mu] = n * theta[mu], n
            part[VARIANCE, 0], part[VARIANCE, 5 + j] = times * sigma**2, 2 * times * sigma
        total, slope = 1 + rho * total, total + rho * slope
    return out[:kept]


@_compile
def prominence(part: Array) -> float:
    """A weight, raised by its derivatives so that pruning keeps those too."""
    return abs(part[WEIGHT, 0]) + _RARE * (
        abs(part[WEIGHT, 1]) + abs(part[WEIGHT, 2]) + abs(part[WEIGHT, 3]) + abs(part[WEIGHT, 4])
    )


@_compile
def combine(a: Array, b: Array, sign: float, least: float) -> Array:
    """The components of a + sign * b, for independent a and b, less a total weight of at most ``least``."""
    out, kept = np.empty((len(a) * len(b), 4, 13)), 0
    for i in range(len(a)):
        for j in range(len(b)):
            for c in range(13):
                other = a[i, WEIGHT, 0] * b[j, WEIGHT, c] if c else 0.0
                out[kept, WEIGHT, c] = a[i, WEIGHT, c] * b[j, WEIGHT, 0] + other
                for field in (MEAN, VARIANCE, SUM):
                    out[kept, field, c] = a[i, field, c] + (sign if field == MEAN else 1.0) * b[j, field, c]
            kept += prominence(out[kept]) >= least / len(out)
    return out[:kept]


@_compile
def score(x: float, mean: float, sd: float) -> float:
    return max(-40.0, min((x - mean) / sd, 40.0)) if sd > 0 else 40.0 if mean <= x else -40.0


@_compile
def _sum(theta: Array, row: Array, x: Array, tol: float, width: int) -> Array:
    """Dual chances that growth is at most x, and unless marginal, that earlier growth is in the interval."""
    k, joint, out = int(row[1]), row[0] != MARGINAL, np.zeros((len(x), width))
    counts = [by_count(theta, j, k if j <= P_PSI else 1, tol) for j in range(4)]
    date = combine(counts[P_ETA], counts[P_XI], 1.0, tol)
    for m in range(len(date)):
        date[m, VARIANCE, 0] += theta[S_EPS] ** 2
        date[m, VARIANCE, 1 + S_EPS] += 2 * theta[S_EPS]
    lasting = combine(counts[P_PHI], counts[P_PSI], 1.0, tol)
    later, earlier = combine(lasting, date, 1.0, tol), combine(lasting, date, -1.0, tol)
    total = len(later) * len(date) * (len(earlier) if joint else 1)
    kappa = (1 - theta[RHO]) / (1 + theta[RHO])
    shared, duals = np.zeros(13), np.zeros((6, 13))
    shared[0], shared[1 + S_PSI] = theta[S_PSI] ** 2 * kappa, 2 * theta[S_PSI] * kappa
    shared[1 + RHO] = -2 * (theta[S_PSI] / (1 + theta[RHO])) ** 2
    for index in range(total if total < MAX_COMPONENTS else 0):
        two, mid = later[index % len(later)], date[index // len(later) % len(date)]
        one = earlier[index // (len(later) * len(date))]
        if prominence(two) * prominence(mid) * (prominence(one) if joint else 1.0) < 10 * tol / total:
            continue
        w1, wm, w2 = one[WEIGHT, 0] if joint else 1.0, mid[WEIGHT, 0], two[WEIGHT, 0]
        s1, s2 = one[SUM, 0], two[SUM, 0]
        for c in range(width):
            duals[0, c] = w1 * wm * two[WEIGHT, c]
            duals[1, c], duals[2, c] = one[MEAN, c] + mid[MEAN, c], one[VARIANCE, c] + mid[VARIANCE, c]
            duals[3, c], duals[4, c] = two[MEAN, c] - mid[MEAN, c], two[VARIANCE, c] + mid[VARIANCE, c]
            duals[5, c] = -mid[VARIANCE, c] - shared[c] * s1 * s2
            if c:
                duals[0, c] += w2 * (w1 * mid[WEIGHT, c] + (wm * one[WEIGHT, c] if joint else 0.0))
                duals[5, c] -= shared[0] * (one[SUM, c] * s2 + s1 * two[SUM, c])
        sd1, sd2 = math.sqrt(duals[2, 0]), math.sqrt(duals[4, 0])
        i1, i2 = 1 / sd1 if sd1 > 0 and joint else 0.0, 1 / sd2 if sd2 > 0 else 0.0
        r = duals[5, 0] * i1 * i2
        for edge in range(2 if joint else 1):
            h = score(row[3] - TIE if edge else row[4] + TIE, duals[1, 0], sd1) if joint else 40.0
            sign = -1.0 if edge else 1.0
            for i in range(len(x)):
                z = score(x[i] + TIE, duals[3, 0], sd2)
                value, dh, dz, dr = normal_pair(h, z, r, width > 1)
                out[i, 0] += sign * duals[0, 0] * value
                for c in range(1, width):
                    change = dr * i1 * i2 * duals[5, c] - dh * i1 * duals[1, c] - dz * i2 * duals[3, c]
                    change -= (
                        (dh * h + dr * r) * i1**2 * duals[2, c] + (dz * z + dr * r) * i2**2 * duals[4, c]
                    ) / 2
                    out[i, c] += sign * (duals[0, c] * value + duals[0, 0] * change)
    for i in range(0 if total < MAX_COMPONENTS else len(x)):
        out[i, 0] = np.nan
    return out


@cached_kernel
def enumerate_components(theta: Array, rows: Array, settings: Array) -> tuple[Array, Array]:
    """As ``kernels.fourier``, but declining nothing. A tolerance of 0 keeps every component."""
    theta, rows, width = theta.copy(), rows.copy(), int(settings[1])
    out, members = np.zeros((len(rows), width)), np.zeros(len(rows), np.int64)
    for first in range(len(rows)):
        row, size = rows[first].copy(), 0
        if not MARGINAL <= row[0] <= CONDITIONAL:
            continue
        for i in range(first, len(rows)):
            if (
                rows[i, 0] == row[0]
                and rows[i, 1] == row[1]
                and rows[i, 3] == row[3]
                and rows[i, 4] == row[4]
            ):
                members[size], rows[i, 0], size = i, 0, size + 1
        conditional = row[0] == CONDITIONAL
        x = np.empty(size + conditional)
        for i in range(len(x)):
            x[i] = rows[members[i], 2] if i < size else np.inf
        duals = _sum(theta, row, x, settings[0], width)
        given = max(duals[size, 0], settings[0], 1e-300) if conditional else 1.0
        for i in range(size):
            value = duals[i, 0] / given
            for c in range(1, width):
                out[members[i], c] = (duals[i, c] - (value * duals[size, c] if conditional else 0)) / given
            out[members[i], 0] = 0.0 if value < 0 else 1.0 if value > 1 else value
    return out, rows
