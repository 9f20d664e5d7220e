"""Compiled loops for the tilted marginal."""

import math

import numpy as np

from bayesdyn.copula.elementary import SCORE_LIMIT, cubic_spline, jit, normal_cdf, normal_pdf, probit

# The marginal lives on NODES by NODES points, SPACING apart, in the score and in the rank.
NODES, SPACING, EDGE = 41, 0.2, 4.0
# Ranks beyond this have a probability that underflows.
FAR = 35.0


@jit
def _locate(score: float) -> tuple:
    """The first of the four nodes that cover a score, their weights and the weights' slopes."""
    position = ((min(score, SCORE_LIMIT) if score > -SCORE_LIMIT else -SCORE_LIMIT) + EDGE) / SPACING
    weights, slopes = cubic_spline(position - int(position))
    return int(position) - 1, weights, slopes, 1.0 / SPACING if abs(score) < SCORE_LIMIT else 0.0


@jit
def score_shares(score: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The share of the sample at each node of the score; the rows' ``mass`` adds up to 1."""
    shares = np.zeros(NODES)
    for i in range(len(score)):
        a, weights, _, _ = _locate(score[i])
        for k in range(4):
            shares[a + k] += weights[k] * mass[i]
    return shares


@jit
def score_shares_pullback(score: np.ndarray, mass: np.ndarray, bar: np.ndarray) -> np.ndarray:
    """The gradient of ``bar @ score_shares(score, mass)``."""
    out = np.zeros(len(score))
    for i in range(len(score)):
        a, _, slopes, rate = _locate(score[i])
        for k in range(4):
            out[i] += bar[a + k] * slopes[k] * rate * mass[i]
    return out


@jit
def rank_parts(z: np.ndarray) -> np.ndarray:
    """What the marginal needs to know of each rank, worked from the nearer tail for precision.

    The columns are the outer node, the way to the inner one, the fraction of that way, the weights of the
    two nodes in the tail probability, and whether the rank is within the grid.
    """
    parts = np.zeros((len(z), 6))
    for i in range(len(z)):
        low = -abs(z[i]) if abs(z[i]) < FAR else -FAR
        cell = min(max(math.floor((low + EDGE) / SPACING), 0), NODES // 2 - 1)
        parts[i, 0] = NODES - 1 - cell if z[i] > 0 else cell
        parts[i, 1] = -1 if z[i] > 0 else 1
        if low < -EDGE:
            parts[i, 3] = normal_cdf(low)
            continue
        left = cell * SPACING - EDGE
        whole = normal_cdf(low) - normal_cdf(left)
        rising = (normal_pdf(left) - normal_pdf(low) - left * whole) / SPACING
        parts[i, 2] = (low - left) / SPACING
        parts[i, 3] = whole - rising
        parts[i, 4] = rising
        parts[i, 5] = 1
    return parts


@jit
def marginal(ratio: np.ndarray, below: np.ndarray, score: np.ndarray, parts: np.ndarray) -> tuple:
    """g(z | score) / phi(z) and probit(G(z | score)); ``parts`` is from ``rank_parts``."""
    density, rank = np.empty(len(score)), np.empty(len(score))
    for i in range(len(score)):
        a, weights, _, _ = _locate(score[i])
        b, way, f = int(parts[i, 0]), int(parts[i, 1]), parts[i, 2]
        value = tail = 0.0
        for k in range(4):
            outer, inner = ratio[a + k, b], ratio[a + k, b + way]
            value += weights[k] * (outer + f * (inner - outer))
            tail += weights[k] * (below[a + k, b] * parts[i, 5] + outer * parts[i, 3] + inner * parts[i, 4])
        density[i], rank[i] = value, way * probit(tail)
    return density, rank


@jit
def marginal_pullback(
    ratio: np.ndarray,
    below: np.ndarray,
    score: np.ndarray,
    parts: np.ndarray,
    rank: np.ndarray,
    bar_density: np.ndarray,
    bar_rank: np.ndarray,
) -> tuple:
    """Gradients of ``marginal`` in its first three arguments."""
    d_ratio, d_below, d_score = np.zeros(ratio.shape), np.zeros(ratio.shape), np.zeros(len(score))
    for i in range(len(score)):
        a, weights, slopes, rate = _locate(score[i])
        b, way, f = int(parts[i, 0]), int(parts[i, 1]), parts[i, 2]
        by_tail = way * bar_rank[i] / normal_pdf(rank[i])
        outer = bar_density[i] * (1 - f) + by_tail * parts[i, 3]
        inner, rest = bar_density[i] * f + by_tail * parts[i, 4], by_tail * parts[i, 5]
        for k in range(4):
            d_ratio[a + k, b] += weights[k] * outer
            d_ratio[a + k, b + way] += weights[k] * inner
            d_below[a + k, b] += weights[k] * rest
            level = outer * ratio[a + k, b] + inner * ratio[a + k, b + way] + rest * below[a + k, b]
            d_score[i] += slopes[k] * rate * level
    return d_ratio, d_below, d_score


@jit
def tilt(log_base: np.ndarray, shares: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Scale exp(log_base) so that rows average to one under ``mass`` and columns under ``shares``."""
    rows, columns = log_base.shape
    ratio, total = np.empty((rows, columns)), np.empty(columns)
    for a in range(rows):
        top = -np.inf
        for b in range(columns):
            top = max(top, log_base[a, b])
        for b in range(columns):
            ratio[a, b] = math.exp(max(log_base[a, b] - top, -200.0))
    for _ in range(20_000):
        for b in range(columns):
            total[b] = 0.0
        for a in range(rows):
            row = 0.0
            for b in range(columns):
                row += ratio[a, b] * mass[b]
            for b in range(columns):
                ratio[a, b] /= row
                total[b] += shares[a] * ratio[a, b]
        overall = error = 0.0
        for b in range(columns):
            overall += total[b] * mass[b]
        for b in range(columns):
            error = max(error, abs(total[b] / overall - 1))
        if not error > 1e-13:
            break
        for a in range(rows):
            for b in range(columns):
                ratio[a, b] /= total[b]
    return ratio


@jit
def tilt_pullback(ratio: np.ndarray, shares: np.ndarray, mass: np.ndarray, bar: np.ndarray) -> tuple:
    """Gradients of ``tilt`` in the base and the shares, from the adjoint of its fixed point."""
    rows, columns = ratio.shape
    p, q, overall = np.zeros(rows), np.zeros(columns), 0.0
    for a in range(rows):
        overall += shares[a]
    for _ in range(20_000):
        for a in range(rows):
            p[a] = 0.0
            for b in range(columns):
                p[a] += ratio[a, b] * (bar[a, b] - q[b] * shares[a] / overall)
        change = size = 0.0
        for b in range(columns):
            new = 0.0
            for a in range(rows):
                new += ratio[a, b] * (bar[a, b] - p[a] * mass[b])
            change, size, q[b] = max(change, abs(new - q[b])), max(size, abs(new)), new
        if not change > 1e-11 * size:
            break
    d_base, d_shares = np.empty((rows, columns)), np.zeros(rows)
    for a in range(rows):
        for b in range(columns):
            d_base[a, b] = ratio[a, b] * (bar[a, b] - p[a] * mass[b] - q[b] * shares[a] / overall)
            d_shares[a] += q[b] * (1.0 - ratio[a, b]) / overall
    return d_base, d_shares
