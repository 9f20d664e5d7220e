"""Compiled loops for the copulas.

Ranks are Gaussian throughout: ``now`` and ``past`` are standard normal given the covariates.
"""

import math

import numba
import numpy as np

jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"arcp", "contract"})

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Scores, which have unit variance, are held within this, and past ranks within RANK_LIMIT.
SCORE_LIMIT, RANK_LIMIT = 3.75, 7.5
# The scale of the innovation is a polynomial in SOFT * tanh(rank / SOFT), which cannot explode.
SOFT = 2.5
# Beyond this rank the inverse of Lambda is continued as a line.
TABLE_EDGE = 6.0


@jit
def _cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * 0.7071067811865476)


@jit
def _pdf(x: float) -> float:
    return math.exp(-0.5 * x * x - LOG_ROOT_2PI)


@jit
def _probit(p: float) -> float:
    """Abramowitz and Stegun's 26.2.23, polished by a step of Halley's method."""
    q = max(min(p, 1.0 - p), 1e-300)
    t = math.sqrt(-2.0 * math.log(q))
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    r = (_cdf(x) - q) / _pdf(x)
    x -= r / (1.0 + 0.5 * x * r)
    return x if p < 0.5 else -x


@jit
def _spline(f: float) -> tuple:
    """The four cubic B-splines that cover a cell, then their slopes, at the fraction f of it."""
    g = 1.0 - f
    return (
        (g * g * g / 6, 2 / 3 - f * f * (1 - f / 2), 2 / 3 - g * g * (1 - g / 2), f * f * f / 6),
        (-g * g / 2, f * (1.5 * f - 2), g * (2 - 1.5 * g), f * f / 2),
    )


@jit
def _hermite(x: float, out: np.ndarray) -> None:
    out[0] = 1.0
    for k in range(1, len(out)):
        out[k] = x * out[k - 1] - ((k - 1) * out[k - 2] if k > 1 else 0.0)


@jit
def _mix(y: float, side: float, rho: np.ndarray, scale: np.ndarray, mass: np.ndarray) -> tuple:
    """Lambda and its slope at y, for a mixture of normals; ``side`` is -1 to work in the upper tail."""
    tail = density = 0.0
    for q in range(len(rho)):
        e = side * (y - rho[q]) / scale[q]
        if e > 8.5:
            tail += mass[q]
        elif e > -9.5:
            tail += mass[q] * _cdf(e)
            density += mass[q] * _pdf(e) / scale[q]
    rank = _probit(tail)
    return side * rank, density / _pdf(rank)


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
        weight, side = bar[j] / _pdf(rank[j]), 1.0 if rank[j] < 0 else -1.0
        for q in range(len(rho)):
            e = (y[j] - rho[q]) / scale[q]
            if side * e > 8.5:
                d_mass[q] += side * weight
            elif side * e > -9.5:
                pull = weight * mass[q] * _pdf(e) / scale[q]
                d_rho[q] -= pull
                d_scale[q] -= pull * e
                d_mass[q] += side * weight * _cdf(side * e)
    return d_rho, d_scale, d_mass


@jit
def _curves(z: float, hw: np.ndarray, coef: np.ndarray, zero: np.ndarray, hz: np.ndarray) -> float:
    """A sieve at z, less its value at zero. Leaves the Hermite polynomials of z in ``hz``."""
    _hermite(z, hz)
    total = 0.0
    for k in range(coef.shape[0]):
        for m in range(coef.shape[1]):
            total += coef[k, m] * hw[k] * (hz[m + 1] - zero[m + 1])
    return total


@jit
def _components(
    w: float, rho: np.ndarray, kappa: np.ndarray, weight: np.ndarray, sd: np.ndarray, step: float
) -> tuple:
    """rho(Z) + sigma(Z) omega as a finite mixture of normals, by the trapezoid rule over Z."""
    half, parts = int(RANK_LIMIT / step), len(sd)
    size = (2 * half + 1) * parts
    centre, scale, mass = np.empty(size), np.empty(size), np.empty(size)
    hw, hz, zero = np.empty(rho.shape[0]), np.empty(rho.shape[1] + 1), np.empty(rho.shape[1] + 1)
    _hermite(w, hw)
    _hermite(0.0, zero)
    for q in range(2 * half + 1):
        z = (q - half) * step
        mean = _curves(z, hw, rho, zero, hz)
        spread = math.exp(_curves(SOFT * math.tanh(z / SOFT), hw, kappa, zero, hz))
        for c in range(parts):
            i = q * parts + c
            centre[i], scale[i], mass[i] = mean, spread * sd[c], step * _pdf(z) * weight[c]
    return centre, scale, mass


@jit
def _sharpen(table: np.ndarray) -> np.ndarray:
    """Turn values into B-spline coefficients of fourth-order accuracy. The map is its own transpose."""
    rows, columns = table.shape
    out = np.zeros((rows, columns))
    for a in range(rows):
        for b in range(columns):
            for i in range(max(a - 1, 0), min(a + 2, rows)):
                across = 1.0 if rows == 1 else (4 / 3 if i == a else -1 / 6)
                for j in range(max(b - 1, 0), min(b + 2, columns)):
                    out[a, b] += across * (4 / 3 if j == b else -1 / 6) * table[i, j]
    return out


@jit
def sieve_loglik(
    now: np.ndarray,
    past: np.ndarray,
    score: np.ndarray,
    rho: np.ndarray,
    kappa: np.ndarray,
    weight: np.ndarray,
    sd: np.ndarray,
    steps: np.ndarray,
) -> tuple:
    """Log density of the autoregressive copula by pair, then the gradient of its sum in each argument.

    The inverse of Lambda is tabulated, and the density uses the slope of the interpolant itself, so it
    integrates to one whatever the table's error. ``steps`` holds the spacing of the quadrature, of the table
    in the rank and in the score, and whether to differentiate.
    """
    n, parts, (orders, degree) = len(now), len(sd), rho.shape
    step, dx, dw, differentiate = steps[0], steps[1], steps[2], steps[3] > 0
    x_low = x_high = w_low = w_high = 0.0
    for i in range(n):
        x_low, x_high = min(x_low, now[i]), max(x_high, now[i])
        w_low, w_high = min(w_low, score[i]), max(w_high, score[i])
    x0 = math.floor(max(x_low, -TABLE_EDGE) / dx) - 2
    w0 = math.floor(max(w_low, -SCORE_LIMIT) / dw) - 2
    columns = math.floor(min(x_high, TABLE_EDGE) / dx) + 4 - x0
    rows = math.floor(min(w_high, SCORE_LIMIT) / dw) + 4 - w0 if orders > 1 else 1
    grid, values, rates = np.empty(columns), np.empty((rows, columns)), np.empty((rows, columns))
    for b in range(columns):
        grid[b] = (x0 + b) * dx
    for a in range(rows):
        centre, scale, mass = _components((w0 + a) * dw, rho, kappa, weight, sd, step)
        inverse, rate = lambda_inverse(grid, centre, scale, mass)
        for b in range(columns):
            values[a, b], rates[a, b] = inverse[b], rate[b]
    table, d_table = _sharpen(values), np.zeros((rows, columns))

    out, d_now, d_past, d_score = np.empty(n), np.zeros(n), np.zeros(n), np.zeros(n)
    d_rho, d_kappa = np.zeros((orders, degree)), np.zeros((orders, degree))
    d_weight, d_sd, share = np.zeros(parts), np.zeros(parts), np.ones(parts)
    hw, hz, hs, zero = np.empty(orders), np.empty(degree + 1), np.empty(degree + 1), np.empty(degree + 1)
    _hermite(0.0, zero)
    widest = 0.0
    for c in range(parts):
        widest = max(widest, sd[c])
    for i in range(n):
        if not math.isfinite(now[i] + score[i]):
            out[i] = -np.inf
            continue
        w, x = min(max(score[i], -SCORE_LIMIT), SCORE_LIMIT), min(max(now[i], -TABLE_EDGE), TABLE_EDGE)
        z, beyond = min(max(past[i], -RANK_LIMIT), RANK_LIMIT), now[i] - x
        a, b = math.floor(w / dw), math.floor(x / dx)
        f = x / dx - b
        (bw, sw), (bx, sx) = _spline(w / dw - a), _spline(f)
        a, b = a - w0 - 1, b - x0 - 1
        if rows == 1:
            a, bw, sw = 0, (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
        y = y_x = y_xx = y_w = y_xw = 0.0
        for k in range(min(rows, 4)):
            t0, t1, t2, t3 = table[a + k, b], table[a + k, b + 1], table[a + k, b + 2], table[a + k, b + 3]
            level = bx[0] * t0 + bx[1] * t1 + bx[2] * t2 + bx[3] * t3
            rise = (sx[0] * t0 + sx[1] * t1 + sx[2] * t2 + sx[3] * t3) / dx
            y, y_x, y_w, y_xw = (
                y + bw[k] * level,
                y_x + bw[k] * rise,
                y_w + sw[k] * level,
                y_xw + sw[k] * rise,
            )
            y_xx += bw[k] * ((1 - f) * (t0 - 2 * t1 + t2) + f * (t1 - 2 * t2 + t3))
        if not y_x > 0:
            out[i] = -np.inf
            continue
        _hermite(w, hw)
        e = y + beyond * y_x - _curves(z, hw, rho, zero, hz)
        soft, spread, total, pull, kernel = 0.0, 1.0, 1.0, e, -0.5 * e * e
        if parts > 1:
            soft = math.tanh(z / SOFT)
            spread = math.exp(_curves(SOFT * soft, hw, kappa, zero, hs))
            e /= spread
            total, pull, kernel = 0.0, 0.0, -0.5 * (e / widest) ** 2
            for c in range(parts):
                share[c] = weight[c] / sd[c] * math.exp(-0.5 * (e / sd[c]) ** 2 - kernel)
                total += share[c]
                pull += share[c] * e / sd[c] ** 2
            pull /= total
        out[i] = math.log(total * y_x / spread) + kernel + 0.5 * now[i] ** 2
        if not differentiate:
            continue
        g_mean, g_log = pull / spread, pull * e - 1.0
        g_rise = 1.0 / y_x - g_mean * beyond
        d_now[i] = now[i] - g_mean * y_x + (y_xx / (dx * dx * y_x) if beyond == 0 else 0.0)
        by_w, by_z = (g_rise * y_xw - g_mean * y_w) / dw, 0.0
        for k in range(min(rows, 4)):
            for m in range(4):
                d_table[a + k, b + m] += bw[k] * (g_rise * sx[m] / dx - g_mean * bx[m])
        for k in range(orders):
            lower = k * hw[k - 1] if k else 0.0
            for m in range(degree):
                term = g_mean * (hz[m + 1] - zero[m + 1])
                d_rho[k, m] += hw[k] * term
                by_w += rho[k, m] * lower * term
                by_z += g_mean * rho[k, m] * hw[k] * (m + 1) * hz[m]
                if parts > 1:
                    term = g_log * (hs[m + 1] - zero[m + 1])
                    d_kappa[k, m] += hw[k] * term
                    by_w += kappa[k, m] * lower * term
                    by_z += g_log * kappa[k, m] * hw[k] * (m + 1) * hs[m] * (1 - soft * soft)
        d_score[i], d_past[i] = by_w if w == score[i] else 0.0, by_z if z == past[i] else 0.0
        for c in range(parts if parts > 1 else 0):
            d_weight[c] += share[c] / (total * weight[c])
            d_sd[c] += share[c] / total * ((e / sd[c]) ** 2 - 1.0) / sd[c]

    d_values, bar = _sharpen(d_table), np.empty(columns)
    for a in range(rows if differentiate else 0):
        centre, scale, mass = _components((w0 + a) * dw, rho, kappa, weight, sd, step)
        for b in range(columns):
            bar[b] = -d_values[a, b] / rates[a, b]
        d_centre, d_scale, d_mass = lambda_pullback(values[a], grid, bar, centre, scale, mass)
        _hermite((w0 + a) * dw, hw)
        for q in range(len(centre)):
            z, c = (q // parts - int(RANK_LIMIT / step)) * step, q % parts
            _hermite(z, hz)
            _hermite(SOFT * math.tanh(z / SOFT), hs)
            d_weight[c] += d_mass[q] * mass[q] / weight[c]
            d_sd[c] += d_scale[q] * scale[q] / sd[c]
            for k in range(orders):
                for m in range(degree):
                    d_rho[k, m] += d_centre[q] * hw[k] * (hz[m + 1] - zero[m + 1])
                    d_kappa[k, m] += d_scale[q] * scale[q] * hw[k] * (hs[m + 1] - zero[m + 1])
    return out, d_now, d_past, d_score, d_rho, d_kappa, d_weight, d_sd


@jit
def sieve_total(
    now: np.ndarray,
    past: np.ndarray,
    score: np.ndarray,
    rho: np.ndarray,
    kappa: np.ndarray,
    weight: np.ndarray,
    sd: np.ndarray,
    steps: np.ndarray,
) -> tuple:
    """``sieve_loglik`` with its first result summed, as a vector of one."""
    out = sieve_loglik(now, past, score, rho, kappa, weight, sd, steps)
    total = np.zeros(1)
    for value in out[0]:
        total[0] += value
    return total, out[1], out[2], out[3], out[4], out[5], out[6], out[7]


@jit
def gaussian_loglik(now: np.ndarray, past: np.ndarray, link: np.ndarray) -> tuple:
    """Log density of the Gaussian copula with correlation tanh(link), and its derivatives."""
    out, d_now, d_past, d_link = (
        np.empty(len(now)),
        np.empty(len(now)),
        np.empty(len(now)),
        np.empty(len(now)),
    )
    for i in range(len(now)):
        s = math.sinh(link[i])
        c = math.sqrt(1.0 + s * s)
        e = c * now[i] - s * past[i]
        out[i] = math.log(c) + 0.5 * (now[i] ** 2 - e * e)
        d_now[i], d_past[i], d_link[i] = now[i] - e * c, e * s, s / c - e * (s * now[i] - c * past[i])
    return out, d_now, d_past, d_link


@jit
def plackett_loglik(now: np.ndarray, past: np.ndarray, link: np.ndarray) -> tuple:
    """Log density of the Plackett copula with odds ratio exp(link), and its derivatives."""
    out, d_now, d_past, d_link = (
        np.empty(len(now)),
        np.empty(len(now)),
        np.empty(len(now)),
        np.empty(len(now)),
    )
    for i in range(len(now)):
        u, v, t = _cdf(now[i]), _cdf(past[i]), math.expm1(link[i])
        cross, gap = u + v - 2 * u * v, u - v
        top, bottom = 1 + t * cross, 1 + 2 * t * cross + (t * gap) ** 2
        out[i] = link[i] + math.log(top / bottom**1.5)
        by_cross, by_gap = t / top - 3 * t / bottom, -3 * t * t * gap / bottom
        d_now[i] = (by_cross * (1 - 2 * v) + by_gap) * _pdf(now[i])
        d_past[i] = (by_cross * (1 - 2 * u) - by_gap) * _pdf(past[i])
        d_link[i] = 1 + (t + 1) * (cross / top - 3 * (cross + t * gap * gap) / bottom)
    return out, d_now, d_past, d_link
