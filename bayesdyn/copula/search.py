"""Coordinates for a copula and whatever is estimated beside it, and least squares in them."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from bayesdyn.copula.sieve_ml import Free

type Miss = Callable[[np.ndarray], np.ndarray]

MOST_PERSISTENT = 0.99
_REACH = 0.6  # of a parameter of the copula
_DECAY = 0.5  # with each order of a sieve
_NUDGE = 0.03  # for derivatives, in units of `Chart.reach`
_SETTLED = 0.01  # in squared standard errors
_MAX_STEPS = 30


class Extra(NamedTuple):
    """An unknown beside the copula: how far from zero it may plausibly be, its bounds, and where it starts."""

    reach: float
    lower: float = -np.inf
    upper: float = np.inf
    start: float = 0.0


class Coordinates:
    """Coordinates in which the bias is nearly linear. The first is like a correlation, and the extras are last.

    ``reach`` says how far a search may plausibly move each. It acts as a weak prior, which settles what the
    data say little about, such as the high orders of a sieve.
    """

    def __init__(self, kind: str, like: Free, extras: Mapping[str, Extra] | None = None) -> None:
        self.kind = kind
        self.extras = extras or {}
        self.lead = "rho" if kind == "sieve" else "dependence"
        self.link_scale = 3.0 if kind == "plackett" else 1.0
        self.shapes = {self.lead: like[self.lead].shape} | {name: value.shape for name, value in like.items()}
        unknowns = []
        for shape in self.shapes.values():
            orders = np.indices(shape).sum(axis=0) if len(shape) == 2 else np.zeros(shape)
            unknowns += [Extra(_REACH * _DECAY**order) for order in orders.ravel()]
        unknowns[0] = Extra(1.0, -MOST_PERSISTENT, MOST_PERSISTENT)
        self.size = len(unknowns)  # of the copula's part
        self.reach, self.lower, self.upper, self._starts = np.transpose([*unknowns, *self.extras.values()])

    def ravel(self, free: Mapping[str, np.ndarray]) -> np.ndarray:
        """Lay the copula's parameters, or a gradient in them, end to end."""
        return np.concatenate([free[name].ravel() for name in self.shapes])

    def unravel(self, vector: np.ndarray) -> Free:
        """Undo :meth:`ravel`."""
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()]).tolist()
        pieces = zip(self.shapes.items(), np.split(vector.copy(), ends), strict=False)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def point(self, free: Free) -> np.ndarray:
        """The coordinates of a copula, with every extra at zero."""
        lead = free[self.lead]
        if self.kind == "sieve":
            lead = lead / np.hypot(1, lead[0, 0])
        else:
            lead = np.r_[np.tanh(lead[0] / self.link_scale), lead[1:] / self.link_scale]
        return np.r_[self.ravel(free | {self.lead: lead}), np.zeros(len(self.extras))]

    def start(self, centre: np.ndarray, persistence: float) -> np.ndarray:
        """Where a search begins: at this persistence, and with every extra at its own start."""
        return self.bounded(np.r_[persistence, centre[1 : self.size], self._starts[self.size :]])

    def copula(self, point: np.ndarray) -> Free:
        """Undo :meth:`point`."""
        free = self.unravel(point)
        if self.kind == "sieve":
            free["rho"] /= np.sqrt(1 - point[0] ** 2)
        else:
            free["dependence"][0] = np.arctanh(point[0])
            free["dependence"] *= self.link_scale
        if "direction" in free:
            free["direction"] /= np.linalg.norm(free["direction"])
        return free

    def extras_at(self, point: np.ndarray) -> dict[str, float]:
        """The other unknowns, by name."""
        return dict(zip(self.extras, point[self.size :].tolist(), strict=True))

    def tangent(self, point: np.ndarray) -> np.ndarray:
        """The projection on the moves that leave the length of the index as it is, to first order."""
        free = self.copula(point)
        only_index = {name: value * (name == "direction") for name, value in free.items()}
        along = np.r_[self.ravel(only_index), np.zeros(len(self.extras))]
        return np.eye(len(point)) - np.outer(along, along)

    def bounded(self, point: np.ndarray) -> np.ndarray:
        """The nearest point that is a stationary process."""
        return np.clip(point, self.lower, self.upper)

    def nudges(self, point: np.ndarray) -> np.ndarray:
        """Small moves for derivatives, in units of ``reach``. None crosses a bound."""
        inwards = (point > 0) & (point - _NUDGE * self.reach > self.lower)
        nudges = np.where(inwards, -_NUDGE, _NUDGE)
        nudges[0] *= 1 - point[0] ** 2 / 1.2
        return nudges

    def straightened(self, centre: np.ndarray, reach: float) -> tuple["Coordinates", np.ndarray]:
        """The chart and centre of a prior that the sieve is about linear in the rank. ``reach`` is its bend's."""
        chart = copy(self)
        bends = {name: np.zeros(shape, dtype=bool) for name, shape in self.shapes.items()}
        if self.kind == "sieve":
            bends["rho"][:, 1:] = True
        bend = np.r_[self.ravel(bends), np.zeros(len(self.extras), dtype=bool)]
        chart.reach = np.where(bend, self.reach * reach / (_REACH * _DECAY), self.reach)
        return chart, np.where(bend, 0.0, centre)

    def without(self, names: Iterable[str]) -> "Coordinates":
        """The same coordinates, with some extras held at zero."""
        chart = copy(self)
        held = [self.size + list(self.extras).index(name) for name in names]
        chart.lower, chart.upper = self.lower.copy(), self.upper.copy()
        chart.lower[held] = chart.upper[held] = 0.0
        return chart

    def step(self, point: np.ndarray, matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Solve ``matrix @ step = target`` by least squares within the bounds, in units of ``reach``."""
        down, up = (self.lower - point) / self.reach, (self.upper - point) / self.reach
        free = down < up
        step = np.where(free, 0.0, down)
        step[free] = lsq_linear(
            matrix[:, free], target - matrix @ step, (down[free], up[free]), method="bvls"
        ).x
        return step


class Root(NamedTuple):
    """A point, by how much the statistics miss there, and the latest derivatives of that."""

    point: np.ndarray
    miss: np.ndarray
    slopes: np.ndarray

    def linearised(
        self, centre: np.ndarray, chart: Coordinates, damping: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """The best step if the miss were linear, and the cost that it would leave."""
        identity = np.eye(len(centre))
        matrix = np.vstack([self.slopes, identity, np.sqrt(damping) * identity])
        target = -np.r_[self.miss, (self.point - centre) / chart.reach, np.zeros(len(centre))]
        step = chart.step(self.point, matrix, target)
        return step, float(np.sum((matrix @ step - target) ** 2))

    def cost(self, centre: np.ndarray, chart: Coordinates) -> float:
        """The squared miss, plus the squared distance from ``centre``."""
        return float(self.miss @ self.miss + np.sum(((self.point - centre) / chart.reach) ** 2))


def jacobian(miss: Miss, point: np.ndarray, value: np.ndarray, chart: Coordinates) -> np.ndarray:
    """Derivatives in units of ``chart.reach``, given the ``value`` at ``point``."""
    nudges = chart.nudges(point)
    slopes = np.zeros((len(value), len(point)))
    # The last unknowns first, since a simulator still has the chain that they leave as it is.
    for k in np.flatnonzero(chart.lower < chart.upper)[::-1]:
        moved = point.copy()
        moved[k] += nudges[k] * chart.reach[k]
        slopes[:, k] = (miss(moved) - value) / nudges[k]
    return np.nan_to_num(slopes)


def root_at(miss: Miss, point: np.ndarray, chart: Coordinates) -> Root:
    """Evaluate the miss and its derivatives, which costs an evaluation for every unknown."""
    value = miss(point)
    return Root(point, value, jacobian(miss, point, value, chart))


def search(
    miss: Miss,
    best: Root,
    centre: np.ndarray,
    chart: Coordinates,
    jacobians: int = 2,
    settled: float = _SETTLED,
) -> Root:
    """Minimise ``Root.cost`` by Levenberg-Marquardt, with Broyden's updates and at most so many new ``jacobians``."""
    fresh = True
    damping = 0.0
    for _ in range(_MAX_STEPS):
        cost = best.cost(centre, chart)
        step, foreseen = best.linearised(centre, chart, damping)
        if cost - foreseen < settled * max(1, cost / 4):
            break
        step /= max(1, np.abs(step).max())
        point = chart.bounded(best.point + step * chart.reach)
        trial = Root(point, miss(point), best.slopes)
        if trial.cost(centre, chart) < cost:
            surprise = trial.miss - best.miss - best.slopes @ step
            best = trial._replace(slopes=best.slopes + np.outer(surprise, step) / (step @ step))
            fresh = False
            damping /= 4
        elif fresh or not jacobians:
            damping = max(6 * damping, 0.5 * (1 + np.sum((best.slopes @ step) ** 2) / (step @ step)))
        else:
            best = best._replace(slopes=jacobian(miss, best.point, best.miss, chart))
            fresh = True
            jacobians -= 1
    return best
