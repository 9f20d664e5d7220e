"""The update step: least squares over quantile functions with bounded level, slope and curvature.

``bounds`` holds the limit on the absolute level, the least and the greatest first difference, and the limit
on the absolute second difference. Every solution has a weighted mean of zero.
"""

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def _isotonic(target: np.ndarray, weight: np.ndarray, least: float, x: np.ndarray) -> None:
    """Pool adjacent violators, so that ``x`` rises by at least ``least`` at each step."""
    n, top = len(x), -1
    total, mass, last = np.empty(n), np.empty(n), np.empty(n, np.int64)
    for i in range(n):
        s, w = weight[i] * (target[i] - least * i), weight[i]
        while top >= 0 and total[top] * w > s * mass[top]:
            s, w, top = s + total[top], w + mass[top], top - 1
        top += 1
        total[top], mass[top], last[top] = s, w, i
    block = 0
    for i in range(n):
        block += i > last[block]
        x[i] = total[block] / mass[block] + least * i


@_kernel
def _factorize(weight: np.ndarray, stiff: np.ndarray, gains: np.ndarray) -> None:
    """Riccati's recursion in the state (level, first difference), with the second difference as control.

    A banded Cholesky factor would lose the data's weights beside the huge ones of binding constraints.
    ``stiff`` and the like are laid out as: first level, last level, first differences, second differences.
    """
    n = len(weight)
    b = weight[n - 1] + stiff[1]
    a, c = b + weight[n - 2], b + stiff[n]
    for i in range(n - 3, -1, -1):
        r = stiff[n + 1 + i]
        inverse = 1 / (c + r)
        gains[i, 0], gains[i, 1], gains[i, 2], gains[i, 3] = b * inverse, c * inverse, r * inverse, inverse
        a, b, c = a - b * b * inverse, b * r * inverse, c * r * inverse
        a, b, c = a + weight[i], a + b, a + 2 * b + c + stiff[2 + i]
    a += stiff[0]
    inverse = 1 / (a * c - b * b)
    gains[n - 2, 0], gains[n - 2, 1], gains[n - 2, 2] = c * inverse, -b * inverse, a * inverse


@_kernel
def _newton(gains: np.ndarray, slope: np.ndarray, push: np.ndarray, dx: np.ndarray, dv: np.ndarray) -> None:
    """Minimise the factorized quadratic plus ``slope @ dx + push @ dv``, where ``dv`` is what is bounded."""
    n = len(dx)
    s = slope[n - 1] + push[1]
    p, s = s + slope[n - 2], s + push[n]
    for i in range(n - 3, -1, -1):
        g = push[n + 1 + i]
        dv[n + 1 + i] = (s + g) * gains[i, 3]
        p, s = p - gains[i, 0] * (s + g), s * gains[i, 2] - g * gains[i, 1]
        p, s = p + slope[i], p + s + push[2 + i]
    p += push[0]
    x, d = -gains[n - 2, 0] * p - gains[n - 2, 1] * s, -gains[n - 2, 1] * p - gains[n - 2, 2] * s
    for i in range(n - 2):
        dx[i], dv[2 + i] = x, d
        x += d
        shared = gains[i, 0] * x + dv[n + 1 + i]
        dv[n + 1 + i], d = -shared - gains[i, 1] * d, gains[i, 2] * d - shared
    dx[n - 2], dx[n - 1], dv[n] = x, x + d, d
    dv[0], dv[1] = dx[0], dx[n - 1]


@_kernel
def _interior_point(target: np.ndarray, weight: np.ndarray, bounds: np.ndarray, x: np.ndarray) -> None:
    """Mehrotra's predictor-corrector method from a straight line, feasible at every step."""
    n, m = len(x), 2 * len(x) - 1
    mass, middle, square, span = 0.0, 0.0, 0.0, bounds[1] * n
    for i in range(n):
        mass, middle, square = mass + weight[i], middle + weight[i] * i, square + weight[i] * target[i] ** 2
        span = max(span, abs(target[i]))
    middle, far = middle / mass, 100 * span  # a bound this far away cannot bind
    level, least, most, bend = min(bounds[0], far), bounds[1], min(bounds[2], far), min(bounds[3], far)
    room = min(most, level / max(middle, n - 1 - middle)) - least
    rise = least + min(room / 2, (3 * np.sqrt(square / mass) + least) / n)
    for i in range(n):
        x[i] = rise * (i - middle)
        square += weight[i] * x[i] ** 2
    work = np.zeros((11, m))
    below, above, low, high, stiff, push = work[0], work[1], work[2], work[3], work[4], work[5]
    dv, shift_v, d_low, d_high, nothing = work[6], work[7], work[8], work[9], work[10]
    slope, dx, shift, gains = np.empty(n), np.empty(n), np.empty(n), np.empty((n, 4))
    for j in range(m):
        if j < 2:
            below[j], above[j] = level + x[-j], level - x[-j]
        else:
            below[j], above[j] = (rise - least, most - rise) if j <= n else (bend, bend)
        low[j], high[j] = 0.1 * square / (m * below[j]), 0.1 * square / (m * above[j])
    gap = 0.2 * square
    for _ in range(100):
        for j in range(m):
            stiff[j] = low[j] / below[j] + high[j] / above[j]
            push[j] = d_low[j] = d_high[j] = 0.0
        for i in range(n):
            slope[i] = weight[i] * (x[i] - target[i])
        _factorize(weight, stiff, gains)
        _newton(gains, weight, nothing, shift, shift_v)  # the response to the multiplier of the mean
        step = 1.0
        for corrector in range(2):
            _newton(gains, slope, push, dx, dv)
            moved, response, worst = 0.0, 0.0, 0.995
            for i in range(n):
                moved, response = moved + weight[i] * dx[i], response + weight[i] * shift[i]
            multiplier = moved / response
            for i in range(n):
                dx[i] -= multiplier * shift[i]
            for j in range(m):
                dv[j] -= multiplier * shift_v[j]
                d_low[j] -= low[j] * (1 + dv[j] / below[j])
                d_high[j] -= high[j] * (1 - dv[j] / above[j])
                primal = max(-dv[j] / below[j], dv[j] / above[j])
                worst = max(worst, max(primal, max(-d_low[j] / low[j], -d_high[j] / high[j])))
            step, after = 0.995 / worst, 0.0
            for j in range(m):
                after += (below[j] + step * dv[j]) * (low[j] + step * d_low[j])
                after += (above[j] - step * dv[j]) * (high[j] + step * d_high[j])
            if corrector:
                gap = after
            else:
                aim = (after / gap) ** 3 * gap / (2 * m)
                for j in range(m):
                    d_low[j] = (aim - dv[j] * d_low[j]) / below[j]
                    d_high[j] = (aim + dv[j] * d_high[j]) / above[j]
                    push[j] = d_high[j] - d_low[j]
        if not np.isfinite(gap):
            break
        for i in range(n):
            x[i] += step * dx[i]
        for j in range(m):
            below[j], above[j] = below[j] + step * dv[j], above[j] - step * dv[j]
            low[j], high[j] = low[j] + step * d_low[j], high[j] + step * d_high[j]
        if gap < 1e-11 * square:
            break


@_kernel
def _centred(target: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    total, mass, centred = 0.0, 0.0, np.empty(len(target))
    for i in range(len(target)):
        total, mass = total + weight[i] * target[i], mass + weight[i]
    for i in range(len(target)):
        centred[i] = target[i] - total / mass
    return centred, total / mass


@_kernel
def _breach(x: np.ndarray, bounds: np.ndarray, slack: float) -> tuple[int, int]:
    """How far from the lower and from the upper end the bounds on differences are broken; 0 if not at all."""
    n, lower, upper = len(x), 0, 0
    for i in range(1, n):
        rise = x[i] - x[i - 1]
        bend = abs(rise - x[i - 1] + x[i - 2]) if i > 1 else 0.0
        if rise < bounds[1] - slack or rise > bounds[2] + slack or bend > bounds[3] + slack:
            if 2 * i < n:
                lower = i + 2
            else:
                upper = max(upper, n - i + 3)
    return lower, upper


@_kernel
def project(target: np.ndarray, weight: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the admissible vector nearest to ``target`` in weighted least squares.

    Loose bounds bind only in the tails, so these are first solved apart from an isotonic middle. That drops
    constraints, and is therefore the optimum whenever it meets them all.
    """
    n, centred, x = len(target), _centred(target, weight)[0], np.empty(len(target))
    _isotonic(centred, weight, bounds[1], x)
    differences, lower, upper = bounds.copy(), 0, 0
    differences[0] = np.inf
    while max(-x[0], x[n - 1]) <= bounds[0]:
        slack = 1e-14 * (x[n - 1] - x[0])
        below, above = _breach(x, bounds, slack)
        if not below and not above:
            return x
        lower = 2 * max(lower, below) if below else lower
        upper = 2 * max(upper, above) if above else upper
        # Cut between pooled blocks, where the middle's solution does not depend on the tails.
        while 0 < lower < n and x[lower] - x[lower - 1] <= bounds[1] + slack:
            lower += 1
        while 0 < upper < n and x[n - upper] - x[n - upper - 1] <= bounds[1] + slack:
            upper += 1
        if 3 * (lower + upper) > 2 * n:
            break
        for a, b in ((0, lower if below else 0), (n - upper if above else n, n)):
            if a < b:
                tail, mean = _centred(centred[a:b], weight[a:b])
                _interior_point(tail, weight[a:b], differences, x[a:b])
                for i in range(a, b):
                    x[i] += mean
    _interior_point(centred, weight, bounds, x)
    return x


@_kernel
def update(
    residual: np.ndarray,
    loadings: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    bounds: np.ndarray,
    x: np.ndarray,
    sweeps: int,
    tolerance: float,
) -> float:
    """Lower the sum of squares of ``residual`` (n, T) over ``x`` (K, points), a factor at a time; return it.

    Prediction ``i`` uses point ``index[k, i]`` of factor ``k``; ``weight`` counts the uses of each point.
    Sweeps end once one gains less than a share ``tolerance``. ``residual`` and ``x`` are overwritten.
    """
    n, outcomes = residual.shape
    target, total = np.empty(x.shape[1]), 0.0
    for i in range(n):
        for t in range(outcomes):
            total += residual[i, t] ** 2
    for _ in range(sweeps):
        before = total
        for k in range(len(x)):
            norm, gain = 0.0, 0.0
            for t in range(outcomes):
                norm += loadings[t, k] ** 2
            for g in range(len(target)):
                target[g] = 0.0
            for i in range(n):
                for t in range(outcomes):
                    target[index[k, i]] += loadings[t, k] * residual[i, t]
            for g in range(len(target)):
                target[g] = x[k, g] + target[g] / (norm * weight[g])
            new = project(target, weight, bounds[k])
            for g in range(len(target)):
                gain += norm * weight[g] * ((x[k, g] - target[g]) ** 2 - (new[g] - target[g]) ** 2)
            if gain > 0:
                total -= gain
                for i in range(n):
                    change = new[index[k, i]] - x[k, index[k, i]]
                    for t in range(outcomes):
                        residual[i, t] -= loadings[t, k] * change
                for g in range(len(target)):
                    x[k, g] = new[g]
        if len(x) == 1 or before - total <= tolerance * before:
            break
    return max(total, 0.0)
