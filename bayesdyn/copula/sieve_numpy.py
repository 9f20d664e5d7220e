"""The sieve's likelihood without a mobility score, in NumPy.

It is the arithmetic of ``kernels.sieve_loglik`` on a table of one row. Compiling that kernel takes many times
longer than a whole fit of this kind, which is the first one that most users run.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from bayesdyn.copula.elementary import RANK_LIMIT
from bayesdyn.copula.inverse_table import NODE_STEP, RANK_STEP, TABLE_EDGE
from bayesdyn.copula.lambda_kernels import lambda_inverse, lambda_pullback
from bayesdyn.copula.marginal import normal_pdf
from bayesdyn.copula.sieve_curves import SOFT

_SHARPEN = np.array([-1, 8, -1]) / 6
# The four cubic B-splines of a cell, as coefficients of 1, f, f^2 and f^3.
_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _bases(z: np.ndarray, degree: int) -> list[np.ndarray]:
    at_zero = hermevander(0.0, degree).T[1:]
    return [(hermevander(x, degree).T[1:] - at_zero).T for x in (z, SOFT * np.tanh(z / SOFT))]


def sieve_loglik(
    now: np.ndarray,
    past: np.ndarray,
    rho: np.ndarray,
    kappa: np.ndarray,
    weight: np.ndarray,
    sd: np.ndarray,
    steps: np.ndarray,
    pair_weights: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The log density by pair and, unless all weights are 0, the gradient of its weighted sum."""
    step = steps[NODE_STEP]
    dx = steps[RANK_STEP]
    degree = rho.shape[1]
    z = step * np.arange(-int(RANK_LIMIT / step), int(RANK_LIMIT / step) + 1)
    node_mean, node_scale = _bases(z, degree)
    centre = np.repeat(node_mean @ rho[0], len(sd))
    scale, mass = np.outer(np.exp(node_scale @ kappa[0]), sd), np.outer(step * normal_pdf(z), weight)
    components = centre, scale.ravel(), mass.ravel()

    x = np.clip(now, -TABLE_EDGE, TABLE_EDGE)
    cell = np.floor(x / dx).astype(int)
    f, beyond, grid = x / dx - cell, now - x, dx * np.arange(cell.min() - 2, cell.max() + 4)
    values, rates = lambda_inverse(grid, *components)
    cell -= cell.min()
    windows = np.lib.stride_tricks.sliding_window_view(np.convolve(values, _SHARPEN, "valid"), 4)
    c0, c1, c2, c3 = (_SPLINES @ windows.T).take(cell, axis=1)
    y, rise = c0 + f * (c1 + f * (c2 + f * c3)), (c1 + f * (2 * c2 + 3 * f * c3)) / dx

    by_mean, by_scale = _bases(np.clip(past, -RANK_LIMIT, RANK_LIMIT), degree)
    spread = np.exp(by_scale @ kappa[0])
    e = (y + beyond * rise - by_mean @ rho[0]) / spread
    squares, widest = np.square(e / sd[:, None]), np.square(e / sd.max())
    share = (weight / sd)[:, None] * np.exp(0.5 * (widest - squares))
    total = share.sum(axis=0)
    out = np.log(total * np.maximum(rise, 0) / spread) + 0.5 * (now**2 - widest)
    if not pair_weights.any():
        return (out,)

    share *= pair_weights / total
    pull = e * (sd**-2 @ share)
    g_mean = pull / spread
    g_rise = (pair_weights / rise - g_mean * beyond) / dx
    by_power = [
        -g_mean,
        g_rise - g_mean * f,
        f * (2 * g_rise - g_mean * f),
        f * f * (3 * g_rise - g_mean * f),
    ]
    by_window = _SPLINES.T @ [np.bincount(cell, term) for term in by_power]
    d_values = np.convolve(np.sum([np.pad(by_window[k], (k, 3 - k)) for k in range(4)], axis=0), _SHARPEN)
    slopes = lambda_pullback(values, grid, -d_values / rates, *components)
    d_centre, d_scale, d_mass = (slope.reshape(scale.shape) for slope in slopes)
    return (
        out,
        (g_mean @ by_mean + d_centre.sum(axis=1) @ node_mean)[None],
        ((pull * e - pair_weights) @ by_scale + (d_scale * scale).sum(axis=1) @ node_scale)[None],
        (share.sum(axis=1) + (d_mass * mass).sum(axis=0)) / weight,
        ((share * (squares - 1)).sum(axis=1) + (d_scale * scale).sum(axis=0)) / sd,
    )
