"""The compiled likelihood of the sieve copula.

Ranks are Gaussian throughout: ``now`` and ``past`` are standard normal given the covariates.
"""

import math

import numpy as np

from bayesdyn.copula.elementary import RANK_LIMIT, SCORE_LIMIT, jit
from bayesdyn.copula.inverse_table import (
    RANK_STEP,
    SCORE_STEP,
    TABLE_EDGE,
    interpolate,
    interpolate_pullback,
    locate,
    sharpen,
    tabulate,
    tabulate_pullback,
)
from bayesdyn.copula.sieve_curves import SOFT, Coefficients, curve, curve_pullback, hermite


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
    table = tabulate(now, score, sieve, steps)
    spline = sharpen(table.values)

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
    hermite(0.0, at_zero)
    for i in range(len(now)):
        out[i] = -np.inf
        if not math.isfinite(now[i] + score[i]):
            continue
        held_score = min(max(score[i], -SCORE_LIMIT), SCORE_LIMIT)
        held_past = min(max(past[i], -RANK_LIMIT), RANK_LIMIT)
        held_now = min(max(now[i], -TABLE_EDGE), TABLE_EDGE)
        beyond = now[i] - held_now
        patch = locate(table, held_now, held_score, rank_step, score_step)
        y = interpolate(spline, patch, rank_step, score_step)
        if not y.rise > 0:
            continue

        hermite(held_score, by_score)
        shock = y.value + beyond * y.rise - curve(held_past, by_score, rho, at_zero, by_rank)
        soft = 0.0
        sigma = 1.0
        log_density = -0.5 * shock * shock
        pull = shock
        if mixed:
            soft = math.tanh(held_past / SOFT)
            sigma = math.exp(curve(SOFT * soft, by_score, kappa, at_zero, by_soft))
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
        interpolate_pullback(patch, -d_mean, d_rise / rank_step, d_spline)
        score_slope, past_slope = curve_pullback(d_mean, by_score, rho, at_zero, by_rank, d_rho)
        score_slope += d_rise * y.rise_by_score - d_mean * y.by_score
        if mixed:
            d_log_sigma = bar * (pull * shock - 1.0)
            via_score, via_soft = curve_pullback(d_log_sigma, by_score, kappa, at_zero, by_soft, d_kappa)
            score_slope += via_score
            past_slope += via_soft * (1 - soft * soft)
            for c in range(len(sd)):
                d_weight[c] += bar * share[c] / weight[c]
                d_sd[c] += bar * share[c] * ((shock / sd[c]) ** 2 - 1.0) / sd[c]
        d_score[i] = score_slope if held_score == score[i] else 0.0
        d_past[i] = past_slope if held_past == past[i] else 0.0

    if differentiated:
        gradient = Coefficients(d_rho, d_kappa, d_weight, d_sd)
        tabulate_pullback(table, sharpen(d_spline), sieve, steps, gradient)
    return out, d_now, d_past, d_score, d_rho, d_kappa, d_weight, d_sd
