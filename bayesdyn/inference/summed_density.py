"""A log density and its derivatives, from sums over people who may be in many blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from bayesdyn.inference import block_sums
from bayesdyn.inference.block_sums import Share, ravel
from bayesdyn.inference.distance import QuasiNewton, minimise
from bayesdyn.inference.mode import curvature
from bayesdyn.inference.register_plan import RegisterPlan

_MAP_STEP = 1e-6  # for the slopes of the parameters in the coordinates
SCORE_STEP, _CURVATURE_STEP = 1e-4, 0.02  # in standard errors

#: ``summed(function, *arguments)`` is the sum of ``function(*arguments, share)`` over some shares.
type Summed = Callable[..., np.ndarray]


class Summit(NamedTuple):
    """Where a climb ended, and what it had learnt of minus the Hessian."""

    x: np.ndarray
    converged: bool
    precision: np.ndarray


class SummedDensity:
    """The log density in a plan's coordinates, from the sums of the sample or of the whole."""

    def __init__(self, plan: RegisterPlan, summed: Summed, scale: float = 1.0) -> None:
        self.plan = plan
        self.summed = summed
        self.scale = scale
        self.tilt: Any = 0.0  # added to the gradient in the parameters
        self._known: dict[bytes, np.ndarray] = {}

    @classmethod
    def of_share(cls, plan: RegisterPlan, share: Share, scale: float = 1.0) -> Self:
        """Return that of some people who are in memory, each counted ``scale`` times."""
        return cls(plan, lambda function, *arguments: function(*arguments, share), scale)

    def sums(self, x: np.ndarray) -> np.ndarray:
        """The log-likelihood, followed by its gradient in the parameters."""
        if (key := x.tobytes()) not in self._known:
            self._known[key] = self.scale * self.summed(block_sums.total, self.plan.params_at(x))
        return self._known[key]

    def tilted_to(self, other: "SummedDensity", x: np.ndarray) -> Self:
        """Add the linear term that gives this density the other's gradient at a point."""
        self.tilt = other.sums(x)[1:] - self.sums(x)[1:]
        return self

    def _flat(self, x: np.ndarray) -> np.ndarray:
        params = self.plan.params_at(x)
        return ravel(params, params)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the parameters, with a row for each coordinate."""
        moves = _MAP_STEP * np.eye(len(x))
        return np.array([self._flat(x + move) - self._flat(x - move) for move in moves]) / (2 * _MAP_STEP)

    def height(self, x: np.ndarray) -> float:
        """The log density alone; minus infinity where it or its gradient is not finite."""
        if not np.isfinite(sums := self.sums(x)).all():
            return -np.inf
        return float(sums[0] + self.plan.prior(x)[0] + np.sum(self.tilt * self._flat(x)))

    def _density(self, x: np.ndarray, sums: np.ndarray) -> tuple[float, np.ndarray]:
        prior, d_prior = self.plan.prior(x)
        value = sums[0] + prior + np.sum(self.tilt * self._flat(x))
        return float(value), self.slopes(x) @ (sums[1:] + self.tilt) + d_prior

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            return self._density(x, self.sums(x))

    def climb(self, x: np.ndarray, precision: np.ndarray, gain: float, steps: int) -> Summit:
        """Maximise, from a guess at minus the Hessian."""
        derivatives = QuasiNewton(lambda point: -self(point)[1], precision)
        derivatives.sized = True
        with np.errstate(all="ignore"):
            found = minimise(
                lambda point: -self.height(point),
                derivatives,
                x,
                self.plan.within,
                absolute=gain,
                max_iterations=steps,
            )
        return Summit(found.x, found.converged, derivatives.curvature)

    def bends(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Minus the Hessian times each column of ``directions``, by differences, in one reading of the data."""
        points = x + _CURVATURE_STEP * directions.T
        here = self(x)[1]
        sums = self.scale * self.summed(block_sums.totals, [self.plan.params_at(point) for point in points])
        ahead = np.array([self._density(*pair)[1] for pair in zip(points, sums, strict=True)])
        return (here - ahead).T / _CURVATURE_STEP

    def curvature(self, x: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Minus the Hessian, by differences along the columns of ``factor``."""
        inner, back = factor.T @ self.bends(x, factor), np.linalg.inv(factor)
        return back.T @ (inner + inner.T) @ back / 2

    def scores(self, x: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information that people's scores imply, with the prior's; and the variance of the gradient."""
        points = [self.plan.params_at(point) for point in (x, *(x + SCORE_STEP * factor.T))]
        by_weight, by_square = self.summed(block_sums.score_products, points)
        centring = np.column_stack([-by_weight[1:, 0] / by_weight[0, 0], np.eye(len(x))])
        back = np.linalg.solve(factor.T, centring) / SCORE_STEP
        information, noise = (self.scale * back @ products @ back.T for products in (by_weight, by_square))
        prior = curvature(self.plan.prior, x, np.eye(len(x)), SCORE_STEP, self.plan.prior(x)[1])
        return information + np.diag(np.abs(np.diag(prior))), noise
