"""Sums over the records, from which the moments and their bootstrap follow."""

import numpy as np
from numba import njit

POWERS, PAIR, BINS, BINS_GIVEN, LEVEL_VARIANCE, LEVEL_COVARIANCE = range(6)
_TIE = 1e-13


@njit(cache=True, nogil=True)
def accumulate(
    y: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
    cell: np.ndarray,
    usable: np.ndarray,
    plan: np.ndarray,
    limits: np.ndarray,
    edges: np.ndarray,
    growth: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Add each person, times her weight, to her group's sums: ``growth`` by cell, and ``levels`` by date.

    A row of ``plan`` holds a type of sum, a horizon, a lag and its first slot. For that row, ``usable`` says
    which dates count and ``limits`` gives the interval to clip to, or to condition on.
    """
    periods = y.shape[1]
    for person in range(len(y)):
        path = y[person]
        g = group[person]
        w = weights[person]
        for row in range(len(plan)):
            kind, h, lag, at = plan[row, 0], plan[row, 1], plan[row, 2], plan[row, 3]
            low, high = limits[row, 0], limits[row, 1]
            for t in range(h + lag, periods):
                start = t - h - lag
                if not usable[row, t]:
                    continue
                if kind == LEVEL_VARIANCE:  # Var b - Var a = Cov(b - a, b + a)
                    a, b = path[t] - path[start], path[t] + path[start]
                elif kind == LEVEL_COVARIANCE:
                    a, b = path[t] - path[t - lag], path[start]
                else:
                    a, b = path[t] - path[t - h], path[t - lag] - path[start]
                if np.isnan(a + b):
                    continue
                if kind >= LEVEL_VARIANCE:
                    levels[g, start, at] += w
                    levels[g, start, at + 1] += w * a
                    levels[g, start, at + 2] += w * b
                    levels[g, start, at + 3] += w * a * b
                elif kind <= PAIR:
                    a, b, c = min(max(a, low), high), min(max(b, low), high), cell[t]
                    growth[g, c, at] += w
                    growth[g, c, at + 1] += w * a
                    growth[g, c, at + 2] += w * (b if kind == PAIR else a * a * a)
                    growth[g, c, at + 3] += w * a * b
                    if kind == POWERS:
                        growth[g, c, at + 4] += w * a * a * a * a
                elif kind == BINS or low - _TIE <= b <= high + _TIE:
                    below = 0
                    for e in range(len(edges)):
                        below += edges[e] < a - _TIE
                    growth[g, cell[t], at + below] += w
