"""The inverse of Lambda as a table of cubic splines in the score and the rank, with its gradient."""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayesdyn.copula.elementary import RANK_LIMIT, SCORE_LIMIT, cubic_spline, jit
from bayesdyn.copula.lambda_kernels import lambda_inverse, lambda_pullback
from bayesdyn.copula.sieve_curves import SOFT, Coefficients, components, curve_pullback, hermite

inline = numba.njit(inline="always", error_model="numpy")

# Beyond this rank the inverse of Lambda is continued as a line.
TABLE_EDGE = 6.0
# Places in ``steps``: the spacing of the quadrature, and of the table of Lambda in the rank and in the score.
NODE_STEP, RANK_STEP, SCORE_STEP = range(3)


@jit
def sharpen(table: np.ndarray) -> np.ndarray:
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
def tabulate(now: np.ndarray, score: np.ndarray, sieve: Coefficients, steps: np.ndarray) -> InverseTable:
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
        centre, scale, mass = components((first_row + a) * score_step, sieve, node_step)
        inverse, rate = lambda_inverse(ranks, centre, scale, mass)
        for b in range(columns):
            values[a, b] = inverse[b]
            rates[a, b] = rate[b]
    return InverseTable(first_row, first_column, ranks, values, rates)


@jit
def tabulate_pullback(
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
    hermite(0.0, at_zero)
    bar = np.empty(len(table.ranks))
    for a in range(len(table.values)):
        score = (table.first_row + a) * score_step
        centre, scale, mass = components(score, sieve, node_step)
        for b in range(len(bar)):
            bar[b] = -d_values[a, b] / table.rates[a, b]
        d_centre, d_scale, d_mass = lambda_pullback(table.values[a], table.ranks, bar, centre, scale, mass)
        hermite(score, by_score)
        for q in range(len(centre)):
            z = (q // parts - int(RANK_LIMIT / node_step)) * node_step
            c = q % parts
            hermite(z, by_rank)
            hermite(SOFT * math.tanh(z / SOFT), by_soft)
            gradient.weight[c] += d_mass[q] * mass[q] / sieve.weight[c]
            gradient.sd[c] += d_scale[q] * scale[q] / sieve.sd[c]
            curve_pullback(d_centre[q], by_score, sieve.rho, at_zero, by_rank, gradient.rho)
            curve_pullback(d_scale[q] * scale[q], by_score, sieve.kappa, at_zero, by_soft, gradient.kappa)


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
def locate(table: InverseTable, rank: float, score: float, rank_step: float, score_step: float) -> Patch:
    row = math.floor(score / score_step)
    column = math.floor(rank / rank_step)
    fraction = rank / rank_step - column
    score_weights, score_slopes = cubic_spline(score / score_step - row)
    rank_weights, rank_slopes = cubic_spline(fraction)
    row -= table.first_row + 1
    column -= table.first_column + 1
    if len(table.values) == 1:
        row = 0
        score_weights = (1.0, 0.0, 0.0, 0.0)
        score_slopes = (0.0, 0.0, 0.0, 0.0)
    return Patch(row, column, fraction, score_weights, score_slopes, rank_weights, rank_slopes)


@inline
def interpolate(spline: np.ndarray, at: Patch, rank_step: float, score_step: float) -> RankInverse:
    value = rise = bend = by_score = rise_by_score = 0.0
    second_slopes = (1 - at.fraction, 3 * at.fraction - 2, 1 - 3 * at.fraction, at.fraction)
    for k in range(min(len(spline), 4)):
        level = slope = second = 0.0
        for m in range(4):
            coefficient = spline[at.row + k, at.column + m]
            level += at.rank_weights[m] * coefficient
            slope += at.rank_slopes[m] * coefficient / rank_step
            second += second_slopes[m] * coefficient / rank_step**2
        value += at.score_weights[k] * level
        rise += at.score_weights[k] * slope
        bend += at.score_weights[k] * second
        by_score += at.score_slopes[k] * level / score_step
        rise_by_score += at.score_slopes[k] * slope / score_step
    return RankInverse(value, rise, bend, by_score, rise_by_score)


@inline
def interpolate_pullback(at: Patch, d_value: float, d_slope: float, d_spline: np.ndarray) -> None:
    for k in range(min(len(d_spline), 4)):
        for m in range(4):
            along = d_value * at.rank_weights[m] + d_slope * at.rank_slopes[m]
            d_spline[at.row + k, at.column + m] += at.score_weights[k] * along
