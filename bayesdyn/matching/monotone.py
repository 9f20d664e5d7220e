"""The update step: least squares over quantile functions with bounded level, slope and curvature.

``bounds`` holds the limit on the absolute level, the least and the greatest first difference, and the limit
on the absolute second difference. Every solution has a weighted mean of zero.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, error_model="numpy")
_INSIDE = 0.995  # the share of the way to a bound that a step may go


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


class _Iterate(NamedTuple):
    """Each bounded quantity's distance from its two bounds, and their multipliers; laid out as ``stiff``."""

    below: np.ndarray
    above: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Direction(NamedTuple):
    """A change in the points, in the bounded quantities, and in the two multipliers of each."""

    x: np.ndarray
    bounded: np.ndarray
    low: np.ndarray
    high: np.ndarray


@_kernel
def _straight_start(
    target: np.ndarray, weight: np.ndarray, bounds: np.ndarray, x: np.ndarray
) -> tuple[_Iterate, float]:
    """Set ``x`` to a line inside the bounds. Return its iterate, and the scale of the sum of squares."""
    n = len(x)
    m = 2 * n - 1
    mass = middle = square = 0.0
    span = bounds[1] * n
    for i in range(n):
        mass += weight[i]
        middle += weight[i] * i
        square += weight[i] * target[i] ** 2
        span = max(span, abs(target[i]))
    middle /= mass
    far = 100 * span  # a bound this far away cannot bind
    level = min(bounds[0], far)
    least = bounds[1]
    most = min(bounds[2], far)
    bend = min(bounds[3], far)
    room = min(most, level / max(middle, n - 1 - middle)) - least
    rise = least + min(room / 2, (3 * np.sqrt(square / mass) + least) / n)
    for i in range(n):
        x[i] = rise * (i - middle)
        square += weight[i] * x[i] ** 2
    at = _Iterate(np.empty(m), np.empty(m), np.empty(m), np.empty(m))
    for j in range(m):
        if j < 2:
            at.below[j] = level + x[-j]
            at.above[j] = level - x[-j]
        elif j <= n:
            at.below[j] = rise - least
            at.above[j] = most - rise
        else:
            at.below[j] = at.above[j] = bend
        at.low[j] = 0.1 * square / (m * at.below[j])
        at.high[j] = 0.1 * square / (m * at.above[j])
    return at, square


@_kernel
def _keep_mean(move: _Direction, weight: np.ndarray, shift: np.ndarray, shift_bounded: np.ndarray) -> None:
    """Take from the move as much of ``shift``, the response to the mean's multiplier, as keeps the mean."""
    moved = response = 0.0
    for i in range(len(weight)):
        moved += weight[i] * move.x[i]
        response += weight[i] * shift[i]
    multiplier = moved / response
    for i in range(len(weight)):
        move.x[i] -= multiplier * shift[i]
    for j in range(len(shift_bounded)):
        move.bounded[j] -= multiplier * shift_bounded[j]


@_kernel
def _longest_step(at: _Iterate, move: _Direction) -> tuple[float, float]:
    """Complete the multipliers' move. Return the step that stays inside, and the duality gap after it."""
    worst = _INSIDE
    for j in range(len(at.low)):
        move.low[j] -= at.low[j] * (1 + move.bounded[j] / at.below[j])
        move.high[j] -= at.high[j] * (1 - move.bounded[j] / at.above[j])
        primal = max(-move.bounded[j] / at.below[j], move.bounded[j] / at.above[j])
        dual = max(-move.low[j] / at.low[j], -move.high[j] / at.high[j])
        worst = max(worst, max(primal, dual))
    step = _INSIDE / worst
    gap = 0.0
    for j in range(len(at.low)):
        gap += (at.below[j] + step * move.bounded[j]) * (at.low[j] + step * move.low[j])
        gap += (at.above[j] - step * move.bounded[j]) * (at.high[j] + step * move.high[j])
    return step, gap


@_kernel
def _aim_corrector(at: _Iterate, move: _Direction, aim: float, push: np.ndarray) -> None:
    """Set up the move that brings each slack times its multiplier to ``aim``, given the predictor's."""
    for j in range(len(push)):
        move.low[j] = (aim - move.bounded[j] * move.low[j]) / at.below[j]
        move.high[j] = (aim + move.bounded[j] * move.high[j]) / at.above[j]
        push[j] = move.high[j] - move.low[j]


@_kernel
def _advance(at: _Iterate, x: np.ndarray, move: _Direction, step: float) -> None:
    for i in range(len(x)):
        x[i] += step * move.x[i]
    for j in range(len(at.low)):
        at.below[j] += step * move.bounded[j]
        at.above[j] -= step * move.bounded[j]
        at.low[j] += step * move.low[j]
        at.high[j] += step * move.high[j]


@_kernel
def _interior_point(target: np.ndarray, weight: np.ndarray, bounds: np.ndarray, x: np.ndarray) -> None:
    """Mehrotra's predictor-corrector method from a straight line, feasible at every step."""
    at, scale = _straight_start(target, weight, bounds, x)
    n = len(x)
    m = len(at.low)
    move = _Direction(np.empty(n), np.empty(m), np.empty(m), np.empty(m))
    stiff = np.empty(m)
    push = np.empty(m)
    slope = np.empty(n)
    shift = np.empty(n)
    shift_bounded = np.empty(m)
    gains = np.empty((n, 4))
    gap = 0.2 * scale
    for _ in range(100):
        for j in range(m):
            stiff[j] = at.low[j] / at.below[j] + at.high[j] / at.above[j]
            push[j] = move.low[j] = move.high[j] = 0.0
        for i in range(n):
            slope[i] = weight[i] * (x[i] - target[i])
        _factorize(weight, stiff, gains)
        _newton(gains, weight, push, shift, shift_bounded)

        _newton(gains, slope, push, move.x, move.bounded)
        _keep_mean(move, weight, shift, shift_bounded)
        predicted = _longest_step(at, move)[1]

        _aim_corrector(at, move, (predicted / gap) ** 3 * gap / (2 * m), push)
        _newton(gains, slope, push, move.x, move.bounded)
        _keep_mean(move, weight, shift, shift_bounded)
        step, gap = _longest_step(at, move)
        if not np.isfinite(gap):
            break
        _advance(at, x, move, step)
        if gap < 1e-11 * scale:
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
