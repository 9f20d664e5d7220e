"""Compiled loops for the sieve copula.

Ranks are Gaussian throughout: ``now`` and ``past`` are standard normal given the covariates. numba's cache
watches one file only, so the likelihood and all that it calls stand together.
"""

import math
from functools import partial
from typing import NamedTuple

import numba
import numpy as np

from bayesdyn.inference.kernel_cache import cached_kernel

jit = partial(cached_kernel, fastmath={"arcp", "contract"})
inline = numba.njit(inline="always", error_model="numpy")

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Scores, which have unit variance, are held within this, and past ranks within RANK_LIMIT.
SCORE_LIMIT, RANK_LIMIT = 3.75, 7.5
# The scale of the innovation is a polynomial in SOFT * tanh(rank / SOFT), which cannot explode.
SOFT = 2.5
# Beyond this rank the inverse of Lambda is continued as a line.
TABLE_EDGE = 6.0
# Places in ``steps``: the spacing of the quadrature, and of the table of Lambda in the rank and in the score.
NODE_STEP, RANK_STEP, SCORE_STEP = range(3)


class Coefficients(NamedTuple):
    """The sieve's parameters, or a gradient in them. ``kappa`` gives log sigma, and has the shape of ``rho``."""

    rho: np.ndarray
    kappa: np.ndarray
    weight: np.ndarray
    sd: np.ndarray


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
def _curve(z: float, hw: np.ndarray, coef: np.ndarray, zero: np.ndarray, hz: np.ndarray) -> float:
    """A sieve at z, less its value at zero. Leaves the Hermite polynomials of z in ``hz``."""
    _hermite(z, hz)
    total = 0.0
    for k in range(coef.shape[0]):
        for m in range(coef.shape[1]):
            total += coef[k, m] * hw[k] * (hz[m + 1] - zero[m + 1])
    return total


@jit
def _components(w: float, sieve: Coefficients, step: float) -> tuple:
    """rho(Z) + sigma(Z) omega as a finite mixture of normals, by the trapezoid rule over Z."""
    rho, kappa, weight, sd = sieve
    half, parts = int(RANK_LIMIT / step), len(sd)
    size = (2 * half + 1) * parts
    centre, scale, mass = np.empty(size), np.empty(size), np.empty(size)
    hw, hz, zero = np.empty(rho.shape[0]), np.empty(rho.shape[1] + 1), np.empty(rho.shape[1] + 1)
    _hermite(w, hw)
    _hermite(0.0, zero)
    for q in range(2 * half + 1):
        z = (q - half) * step
        mean = _curve(z, hw, rho, zero, hz)
        spread = math.exp(_curve(SOFT * math.tanh(z / SOFT), hw, kappa, zero, hz))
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


class InverseTable(NamedTuple):
    """The inverse of Lambda at nodes of the score (rows) and of the rank (columns)."""

    first_row: int  # in steps from zero
    first_column: int
    ranks: np.ndarray
    values: np.ndarray
    rates: np.ndarray  # the slope of Lambda at each value


@jit
def _tabulate(now: np.ndarray, score: np.ndarray, sieve: Coefficients, steps: np.ndarray) -> InverseTable:
    """Cover the pairs, with the margin that cubic splines need."""
    node_step = steps[NODE_STEP]
    rank_step = steps[RANK_STEP]
    score_step = steps[SCORE_STEP]
    rank_low = rank_high = score_low = score_high = 0.0
    for i in range(len(now)):
        rank_low = min(rank_low, now[i])
        rank_high = max(rank_high, now[i])
        score_low = min(score_low, score[i])
        score_high = max(score_high, score[i])
    first_column = math.floor(max(rank_low, -TABLE_EDGE) / rank_step) - 2
    first_row = math.floor(max(score_low, -SCORE_LIMIT) / score_step) - 2
    columns = math.floor(min(rank_high, TABLE_EDGE) / rank_step) + 4 - first_column
    rows = math.floor(min(score_high, SCORE_LIMIT) / score_step) + 4 - first_row if len(sieve.rho) > 1 else 1
    ranks = np.empty(columns)
    values = np.empty((rows, columns))
    rates = np.empty((rows, columns))
    for b in range(columns):
        ranks[b] = (first_column + b) * rank_step
    for a in range(rows):
        centre, scale, mass = _components((first_row + a) * score_step, sieve, node_step)
        inverse, rate = lambda_inverse(ranks, centre, scale, mass)
        for b in range(columns):
            values[a, b] = inverse[b]
            rates[a, b] = rate[b]
    return InverseTable(first_row, first_column, ranks, values, rates)


@jit
def _tabulate_pullback(
    table: InverseTable, d_values: np.ndarray, sieve: Coefficients, steps: np.ndarray, gradient: Coefficients
) -> None:
    """Add what reaches the parameters through the table.

    Lambda(value) = rank holds whatever the parameters, so d value = -d Lambda / rate.
    """
    node_step = steps[NODE_STEP]
    score_step = steps[SCORE_STEP]
    orders, degree = sieve.rho.shape
    parts = len(sieve.sd)
    by_score = np.empty(orders)
    by_rank = np.empty(degree + 1)
    by_soft = np.empty(degree + 1)
    at_zero = np.empty(degree + 1)
    _hermite(0.0, at_zero)
    bar = np.empty(len(table.ranks))
    for a in range(len(table.values)):
        score = (table.first_row + a) * score_step
        centre, scale, mass = _components(score, sieve, node_step)
        for b in range(len(bar)):
            bar[b] = -d_values[a, b] / table.rates[a, b]
        d_centre, d_scale, d_mass = lambda_pullback(table.values[a], table.ranks, bar, centre, scale, mass)
        _hermite(score, by_score)
        for q in range(len(centre)):
            z = (q // parts - int(RANK_LIMIT / node_step)) * node_step
            c = q % parts
            _hermite(z, by_rank)
            _hermite(SOFT * math.tanh(z / SOFT), by_soft)
            gradient.weight[c] += d_mass[q] * mass[q] / sieve.weight[c]
            gradient.sd[c] += d_scale[q] * scale[q] / sieve.sd[c]
            _curve_pullback(d_centre[q], by_score, sieve.rho, at_zero, by_rank, gradient.rho)
            _curve_pullback(d_scale[q] * scale[q], by_score, sieve.kappa, at_zero, by_soft, gradient.kappa)


@jit
def _curve_pullback(
    bar: float,
    by_score: np.ndarray,
    coefficients: np.ndarray,
    at_zero: np.ndarray,
    by_rank: np.ndarray,
    gradient: np.ndarray,
) -> tuple:
    """Add ``bar`` times the gradient of ``_curve``, and return its like in the score and in the rank.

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


class Patch(NamedTuple):
    """The four by four spline coefficients around a point: their corner, weights and weights' slopes."""

    row: int
    column: int
    fraction: float  # of the way across the cell, in the rank
    score_weights: tuple
    score_slopes: tuple
    rank_weights: tuple
    rank_slopes: tuple


class RankInverse(NamedTuple):
    """The inverse of Lambda at a point, and its derivatives in the rank and the score."""

    value: float
    rise: float
    bend: float
    by_score: float
    rise_by_score: float


@inline
def _locate(table: InverseTable, rank: float, score: float, rank_step: float, score_step: float) -> Patch:
    row = math.floor(score / score_step)
    column = math.floor(rank / rank_step)
    fraction = rank / rank_step - column
    score_weights, score_slopes = _spline(score / score_step - row)
    rank_weights, rank_slopes = _spline(fraction)
    row -= table.first_row + 1
    column -= table.first_column + 1
    if len(table.values) == 1:
        row = 0
        score_weights = (1.0, 0.0, 0.0, 0.0)
        score_slopes = (0.0, 0.0, 0.0, 0.0)
    return Patch(row, column, fraction, score_weights, score_slopes, rank_weights, rank_slopes)


@inline
def _interpolate(spline: np.ndarray, at: Patch, rank_step: float, score_step: float) -> RankInverse:
    value = rise = bend = by_score = rise_by_score = 0.0
    second_slopes = (1 - at.fraction, 3 * at.fraction - 2, 1 - 3 * at.fraction, at.fraction)
    for k in range(min(len(spline), 4)):
        level = slope = curve = 0.0
        for m in range(4):
            coefficient = spline[at.row + k, at.column + m]
            level += at.rank_weights[m] * coefficient
            slope += at.rank_slopes[m] * coefficient / rank_step
            curve += second_slopes[m] * coefficient / rank_step**2
        value += at.score_weights[k] * level
        rise += at.score_weights[k] * slope
        bend += at.score_weights[k] * curve
        by_score += at.score_slopes[k] * level / score_step
        rise_by_score += at.score_slopes[k] * slope / score_step
    return RankInverse(value, rise, bend, by_score, rise_by_score)


@inline
def _interpolate_pullback(at: Patch, d_value: float, d_slope: float, d_spline: np.ndarray) -> None:
    for k in range(min(len(d_spline), 4)):
        for m in range(4):
            along = d_value * at.rank_weights[m] + d_slope * at.rank_slopes[m]
            d_spline[at.row + k, at.column + m] += at.score_weights[k] * along


@jit
def _innovation(shock: float, weight: np.ndarray, sd: np.ndarray, share: np.ndarray) -> tuple:
    """The mixture's log density, but for a constant, and minus its slope. Fills in each part's ``share``."""
    widest = 0.0
    for c in range(len(sd)):
        widest = max(widest, sd[c])
    offset = -0.5 * (shock / widest) ** 2  # taken out, so that the sum cannot underflow
    total = pull = 0.0
    for c in range(len(sd)):
        share[c] = weight[c] / sd[c] * math.exp(-0.5 * (shock / sd[c]) ** 2 - offset)
        total += share[c]
    for c in range(len(sd)):
        share[c] /= total
        pull += share[c] * shock / sd[c] ** 2
    return math.log(total) + offset, pull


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
    pair_weights: np.ndarray,
) -> tuple:
    """Log density of the autoregressive copula by pair, then the gradient of its weighted sum in each argument.

    With y the inverse of Lambda at ``now``, and f the density of the innovation,

        shock = (y - rho(past)) / sigma(past),
        log c = log f(shock) + log y' - log sigma(past) + now^2 / 2.

    Let pull = -f' / f. Then log c has the slopes pull / sigma in rho, minus that in y, 1 / y' in y', and
    pull * shock - 1 in log sigma. Those in y and y' are gathered on the table, and taken back through it once.

    The density uses the slope of the interpolant itself, so it integrates to one whatever the table's error.
    """
    rank_step = steps[RANK_STEP]
    score_step = steps[SCORE_STEP]
    orders, degree = rho.shape
    mixed = len(sd) > 1
    sieve = Coefficients(rho, kappa, weight, sd)
    table = _tabulate(now, score, sieve, steps)
    spline = _sharpen(table.values)

    out = np.empty(len(now))
    d_now = np.zeros(len(now))
    d_past = np.zeros(len(now))
    d_score = np.zeros(len(now))
    d_spline = np.zeros(spline.shape)
    d_rho = np.zeros(rho.shape)
    d_kappa = np.zeros(rho.shape)
    d_weight = np.zeros(len(sd))
    d_sd = np.zeros(len(sd))
    differentiated = False

    share = np.ones(len(sd))
    by_score = np.empty(orders)
    by_rank = np.empty(degree + 1)
    by_soft = np.empty(degree + 1)
    at_zero = np.empty(degree + 1)
    _hermite(0.0, at_zero)
    for i in range(len(now)):
        out[i] = -np.inf
        if not math.isfinite(now[i] + score[i]):
            continue
        held_score = min(max(score[i], -SCORE_LIMIT), SCORE_LIMIT)
        held_past = min(max(past[i], -RANK_LIMIT), RANK_LIMIT)
        held_now = min(max(now[i], -TABLE_EDGE), TABLE_EDGE)
        beyond = now[i] - held_now
        patch = _locate(table, held_now, held_score, rank_step, score_step)
        y = _interpolate(spline, patch, rank_step, score_step)
        if not y.rise > 0:
            continue

        _hermite(held_score, by_score)
        shock = y.value + beyond * y.rise - _curve(held_past, by_score, rho, at_zero, by_rank)
        soft = 0.0
        sigma = 1.0
        log_density = -0.5 * shock * shock
        pull = shock
        if mixed:
            soft = math.tanh(held_past / SOFT)
            sigma = math.exp(_curve(SOFT * soft, by_score, kappa, at_zero, by_soft))
            shock /= sigma
            log_density, pull = _innovation(shock, weight, sd, share)
        out[i] = log_density + math.log(y.rise / sigma) + 0.5 * now[i] ** 2

        bar = pair_weights[i]
        if bar == 0:
            continue
        differentiated = True
        d_mean = bar * pull / sigma
        d_rise = bar / y.rise - d_mean * beyond
        d_now[i] = bar * now[i] - d_mean * y.rise + (d_rise * y.bend if beyond == 0 else 0.0)
        _interpolate_pullback(patch, -d_mean, d_rise / rank_step, d_spline)
        score_slope, past_slope = _curve_pullback(d_mean, by_score, rho, at_zero, by_rank, d_rho)
        score_slope += d_rise * y.rise_by_score - d_mean * y.by_score
        if mixed:
            d_log_sigma = bar * (pull * shock - 1.0)
            via_score, via_soft = _curve_pullback(d_log_sigma, by_score, kappa, at_zero, by_soft, d_kappa)
            score_slope += via_score
            past_slope += via_soft * (1 - soft * soft)
            for c in range(len(sd)):
                d_weight[c] += bar * share[c] / weight[c]
                d_sd[c] += bar * share[c] * ((shock / sd[c]) ** 2 - 1.0) / sd[c]
        d_score[i] = score_slope if held_score == score[i] else 0.0
        d_past[i] = past_slope if held_past == past[i] else 0.0

    if differentiated:
        gradient = Coefficients(d_rho, d_kappa, d_weight, d_sd)
        _tabulate_pullback(table, _sharpen(d_spline), sieve, steps, gradient)
    return out, d_now, d_past, d_score, d_rho, d_kappa, d_weight, d_sd
