r"""Intervals that follow the curve along which an uncertain rho trades off against the variances.

The data fix sums such as :math:`\sigma_\alpha^2 + \sigma_\eta^2 / (1 - \rho^2)` far better than their parts, so
normal errors, which take that curve for a line, are too small on the side of a high rho. The model is refitted
with rho at each end of its own interval, and the other parameters' intervals and draws bend as those fits do.

Only the bend is taken from them. Unless the criterion weights the data efficiently, its refits set off in another
direction than that in which the estimates vary over samples, and that says nothing about their errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesdyn.components.parameters import RHO, ParameterVector
from bayesdyn.inference.distance import ConvexSet, Minimum

type Search = Callable[[np.ndarray, ConvexSet], Minimum]

ITERATIONS = 50
_REACH = 1.96  # standard errors of rho
_NEARLY_STRAIGHT = 0.25  # an interval that reaches this share of the way to a unit root bends little
_LONGER = 1.1  # a side's error is reported if it is this many times the normal one


class End(NamedTuple):
    """The move from the estimate to one end of rho's interval, and the part of it that a line misses."""

    move: np.ndarray
    bend: np.ndarray


class TradeOff(NamedTuple):
    """The curve through the estimate ``x``, of which ``rho`` is one position."""

    x: np.ndarray
    covariance: np.ndarray
    rho: int
    ends: list[End]

    def bent(self, draws: np.ndarray) -> np.ndarray:
        """Move normal draws from the line to a parabola through each end."""
        away = draws[:, self.rho] - self.x[self.rho]
        for end in self.ends:
            draws = draws + np.outer(np.maximum(away / end.move[self.rho], 0) ** 2, end.bend)
        return draws

    def side_errors(self) -> dict[int, np.ndarray]:
        """By position, the errors below and above the estimate, where either exceeds the normal one."""
        variance = np.maximum(np.diag(self.covariance), 0)
        given_rho = np.maximum(variance - self.covariance[self.rho] ** 2 / variance[self.rho], 0)
        moves = np.array([np.zeros(len(self.x)), *(end.move for end in self.ends)])
        reach = np.column_stack([moves.min(axis=0), moves.max(axis=0)]) / _REACH
        sides = np.sqrt(np.maximum(reach**2 + given_rho[:, None], variance[:, None]))
        longer = (variance > 0) & (sides.max(axis=1) > _LONGER * np.sqrt(variance))
        return {int(position): sides[position] for position in np.flatnonzero(longer)}


def follow(
    vector: ParameterVector, x: np.ndarray, covariance: np.ndarray, bread: np.ndarray, search: Search
) -> TradeOff | None:
    """Refit at the ends of rho's interval; None if there is no rho, or it is precise enough for a line.

    ``bread`` is the inverse of the criterion's curvature.
    """
    if "rho" not in vector.free_names:
        return None
    (rho,) = vector.where(RHO)
    half_width = _REACH * np.sqrt(abs(covariance[rho, rho]))
    if not half_width > _NEARLY_STRAIGHT * abs(1 - abs(x[rho])):
        return None
    ends = []
    for held in np.clip([x[rho] - half_width, x[rho] + half_width], vector.box[0][rho], 1):
        if np.isclose(held, x[rho]):
            continue
        line = x + covariance[rho] / covariance[rho, rho] * (held - x[rho])
        tangent = x + bread[rho] / bread[rho, rho] * (held - x[rho])
        found = search(vector.repair(tangent), _beyond(vector.possible, rho, held, np.sign(held - x[rho])))
        if found.converged and np.isclose(found.x[rho], held, atol=1e-4):
            end = vector.repair(line + found.x - tangent)
            ends.append(End(end - x, end - vector.repair(line)))
    return TradeOff(x, covariance, rho, ends)


def _beyond(possible: ConvexSet, position: int, limit: float, side: float) -> ConvexSet:
    """The possible points that lie at or past ``limit``, on the given side."""

    def repair(x: np.ndarray) -> np.ndarray:
        x = possible.repair(x)
        x[position] = side * max(side * x[position], side * limit)
        return x

    row = side * np.eye(possible.rows.shape[1])[position]
    return possible._replace(
        rows=np.vstack([possible.rows, row]), limits=np.append(possible.limits, side * limit), repair=repair
    )
