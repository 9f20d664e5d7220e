"""The normal distribution and cubic splines, for the copula's compiled loops."""

import math
from functools import partial

from bayesdyn.inference.kernel_cache import cached_kernel

jit = partial(cached_kernel, fastmath={"arcp", "contract"})

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Scores, which have unit variance, are held within this, and past ranks within RANK_LIMIT.
SCORE_LIMIT, RANK_LIMIT = 3.75, 7.5


@jit
def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * 0.7071067811865476)


@jit
def normal_pdf(x: float) -> float:
    return math.exp(-0.5 * x * x - LOG_ROOT_2PI)


@jit
def probit(p: float) -> float:
    """Abramowitz and Stegun's 26.2.23, polished by a step of Halley's method."""
    q = max(min(p, 1.0 - p), 1e-300)
    t = math.sqrt(-2.0 * math.log(q))
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    r = (normal_cdf(x) - q) / normal_pdf(x)
    x -= r / (1.0 + 0.5 * x * r)
    return x if p < 0.5 else -x


@jit
def cubic_spline(f: float) -> tuple:
    """The four cubic B-splines that cover a cell, then their slopes, at the fraction f of it."""
    g = 1.0 - f
    return (
        (g * g * g / 6, 2 / 3 - f * f * (1 - f / 2), 2 / 3 - g * g * (1 - g / 2), f * f * f / 6),
        (-g * g / 2, f * (1.5 * f - 2), g * (2 - 1.5 * g), f * f / 2),
    )
