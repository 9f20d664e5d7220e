r"""A sample that is reweighted to stand in for a register's likelihood.

Raking gives person :math:`i` the weight :math:`w_i \exp(\lambda' s_i)`, where :math:`s_i` are her scores at the points
visited so far, with the :math:`\lambda` that makes the weighted scores add up to the register's gradients there
(Deville and Särndal, 1992). The result is still a likelihood, so it curves as the register's does, where a quadratic
approximation holds for a few standard errors only.
"""

from collections import deque
from typing import Protocol, Self, runtime_checkable

import numpy as np

from bayesdyn.inference import block_sums
from bayesdyn.inference.block_sums import Share
from bayesdyn.inference.distance import minimise
from bayesdyn.inference.summed_density import SCORE_STEP, SummedDensity

_POINTS_KEPT = 6
_RIDGE = 1e-4  # lets go of totals that the sample can hardly reach; the scores' products are about 1
_NEGLIGIBLE_GAIN = 1e-7


@runtime_checkable
class Reweighable(Share, Protocol):
    """A share whose people can be given other weights."""

    def reweighted(self, weights: np.ndarray) -> Self:
        """Return the same people with these weights."""


def rake(weights: np.ndarray, values: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the nearest positive weights, in relative entropy, that give each row of ``values`` about its total."""

    def tilted(tilt: np.ndarray) -> np.ndarray:
        return weights * np.exp(tilt @ values)

    def dual(tilt: np.ndarray) -> float:
        return float(tilted(tilt).sum() - totals @ tilt + _RIDGE * tilt @ tilt / 2)

    def derivatives(tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = values * tilted(tilt)
        return weighted.sum(axis=1) - totals + _RIDGE * tilt, weighted @ values.T + _RIDGE * np.eye(len(tilt))

    with np.errstate(over="ignore"):
        return tilted(minimise(dual, derivatives, np.zeros(len(totals)), absolute=_NEGLIGIBLE_GAIN).x)


class RakedSample:
    """The sample, with weights that reproduce the gradient of the whole at the latest few points.

    Its people count ``scale`` times each, and the columns of ``factor`` are about its own standard errors.
    """

    def __init__(self, whole: SummedDensity, share: Reweighable, scale: float, factor: np.ndarray) -> None:
        self.whole = whole
        self.share = share
        self.scale = scale
        self.factor = factor
        self._scores: deque[np.ndarray] = deque(maxlen=_POINTS_KEPT)
        self._totals: deque[np.ndarray] = deque(maxlen=_POINTS_KEPT)

    def learn(self, x: np.ndarray) -> None:
        """Take in the gradient of the whole at one more point, unless it or a person's score is not finite."""
        plan, share = self.whole.plan, self.share
        points = [plan.params_at(point) for point in (x, *(x + SCORE_STEP * self.factor.T))]
        with np.errstate(all="ignore"):
            scores = block_sums.changes(points, share) / SCORE_STEP
        # The gap is between exact gradients, so the error of differencing cancels.
        gap = (self.whole(x)[1] - SummedDensity.of_share(plan, share, self.scale)(x)[1]) / self.scale
        totals = scores @ share.weights + gap @ self.factor
        if np.isfinite(totals).all():
            self._scores.append(scores)
            self._totals.append(totals)

    def stand_in(self, x: np.ndarray) -> SummedDensity:
        """Return its density, with exactly the gradient of the whole at one point."""
        weights = self.share.weights
        constant = np.full((1, len(weights)), weights.sum() ** -0.5)
        values, totals = np.vstack([constant, *self._scores]), np.hstack([constant @ weights, *self._totals])
        raked = self.share.reweighted(rake(weights, values, totals))
        return SummedDensity.of_share(self.whole.plan, raked, self.scale).tilted_to(self.whole, x)
