"""Gaussian maximum likelihood, with errors that do not assume normality."""

from typing import TYPE_CHECKING, Self

import numpy as np

from bayesdyn.components import bounds, partial_years, slopes, timeline, trade_off
from bayesdyn.components.criterion import CovarianceCriterion
from bayesdyn.components.filtering import GaussianFilter
from bayesdyn.components.objective import SandwichParts
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.components.standard_errors import add_errors, point_estimate
from bayesdyn.components.targets import CovarianceTargets, from_panel
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.distance import ConvexSet, Minimum, QuasiNewton, minimise
from bayesdyn.inference.minimum_distance import best

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

_LAGS_FOR_STARTS = 120
_LAGS_FOR_A_ROUGH_START = 6
_STEP = 1e-8
_MOST_ROUNDS = 50
_ROUGH = 0.05  # in log-likelihood
_ROUGH_STEPS = 40
_SETTLED = 1e-7  # in log-likelihood


class GaussianLikelihood:
    """Minus the log-likelihood of a panel, in the optimisers' coordinates, and where to start a search.

    The mean of each period is estimated with the rest. Those of the sample would be the survivors', which are
    too high if people leave after low earnings.
    """

    importance = 1.0
    tolerance = _SETTLED

    def __init__(self, model: "ErrorComponents", panel: Panel, context: ComponentsContext, run: Run) -> None:
        self.notes: list[str] = []
        self.panel = panel
        self.run = run
        self.vector = ParameterVector(model, context)
        if run.start is None:
            self.starts = self._starts_from_moments()
        else:
            self.starts = [self.vector.reduce(self.vector.pack({**run.start.params, **model.fixed}))]
        people = timeline.careers(panel, model.experience, context)
        self.times = people.times
        self.everyone = GaussianFilter.of(self.vector, people, panel.person_weights)
        self.few = self.everyone.compressed()
        self.units = self.vector.units[self.vector.free]
        observed = self.everyone.groups.seen.any(axis=0)
        # The moves of the means that the model allows, in columns.
        self.basis = {
            "period": np.eye(len(observed))[:, observed],
            "constant": np.ones((len(observed), 1)),
            "zero": np.empty((len(observed), 0)),
        }[model.mean if model.estimate_means else "zero"]

    def _starts_from_moments(self) -> list[np.ndarray]:
        model, context = self.vector.model, partial_years.without(self.vector.context)
        sample = from_panel(
            model,
            self.panel,
            context,
            max_lag=_LAGS_FOR_A_ROUGH_START if self.run.rough else _LAGS_FOR_STARTS,
        )
        self.notes = sample.notes
        full_years = ParameterVector(model, context)
        targets = CovarianceTargets(sample, not model.loadings, 1)
        criterion = CovarianceCriterion(full_years, targets, np.sqrt(targets.count))
        criterion.require_identified()
        starts = (full_years.unpack(full_years.expand(x)) for x in criterion.starts())
        partial = self._partial_start()
        return [self.vector.reduce(self.vector.pack(start | partial)) for start in starts]

    def _partial_start(self) -> dict[str, np.ndarray]:
        if not self.vector.partial_kinds:
            return {}
        means, variances = partial_years.of_panel(
            self.panel, self.vector.model.experience, self.vector.context
        )
        return {"mean_partial": means.values, "var_partial": np.maximum(variances.values, 0)}

    def of_model(self, model: "ErrorComponents") -> Self:
        """Return the likelihood of another model on the same data."""
        return type(self)(model, self.panel, self.vector.context, self.run)

    def __call__(self, x: np.ndarray) -> float:
        return -self.few.total(self.vector.expand(x))

    reported = __call__

    def _in_coordinates(self, gradient: np.ndarray) -> np.ndarray:
        return -gradient[..., self.vector.free] * self.units

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self._in_coordinates(self.few.gradient(self.vector.expand(x)))

    def _scores(self, x: np.ndarray) -> np.ndarray:
        return self._in_coordinates(self.everyone.scores(self.vector.expand(x)))

    def _mean_gradient(self, x: np.ndarray) -> np.ndarray:
        return self.few.mean_scores(self.vector.expand(x)).sum(axis=0) @ self.basis

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and the Hessian by forward differences of it."""
        gradient = self._gradient(x)
        hessian = np.array([self._gradient(x + move) - gradient for move in _STEP * np.eye(len(x))]) / _STEP
        return gradient, (hessian + hessian.T) / 2

    def sandwich_parts(self, x: np.ndarray) -> SandwichParts:
        """Return the derivatives and the variance of the score, allowing for the means that were estimated too."""
        gradient, hessian = self.derivatives(x)
        scores = self._scores(x)
        if self.basis.size:
            theta = self.vector.expand(x)
            level = self._mean_gradient(x)
            cross = (
                np.array([self._mean_gradient(x + move) - level for move in _STEP * np.eye(len(x))]) / _STEP
            )
            response = np.linalg.solve(self.few.mean_information(theta, self.basis), cross.T)
            hessian = hessian - cross @ response
            scores = scores - self.everyone.mean_scores(theta) @ self.basis @ response
        scores = scores - scores.mean(axis=0)
        return SandwichParts(gradient, hessian, self.panel.clusters.covariance(scores))

    def convex(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and the Hessian with its negative curvatures reversed."""
        gradient, hessian = self.derivatives(x)
        scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-12))
        values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        return gradient, (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)

    def information(self, x: np.ndarray) -> np.ndarray:
        """Return the expected Hessian, as the outer product of the scores of a panel with normal shocks."""
        vector = self.vector
        process = ComponentsProcess(vector.model, vector.unpack(vector.expand(x)), vector.context)
        simulated = process.simulate(like=self.panel, seed=0)
        people = timeline.careers(simulated, vector.model.experience, vector.context)
        scores = self._in_coordinates(GaussianFilter.of(vector, people).scores(vector.expand(x)))
        return (scores.T * self.everyone.weights) @ scores

    def _outer(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = self._scores(x)
        return scores.sum(axis=0), (scores.T / self.everyone.weights) @ scores

    def _newton(self, start: np.ndarray, max_iterations: int) -> Minimum:
        within = self.vector.possible
        return minimise(self, self.convex, start, within, absolute=_SETTLED, max_iterations=max_iterations)

    def roughly_within(self, start: np.ndarray, within: ConvexSet) -> Minimum:
        """Search again from near the maximum, to a small part of a standard error."""
        return minimise(self, self.convex, start, within, absolute=1e-3, max_iterations=trade_off.ITERATIONS)

    def _search(self, start: np.ndarray, max_iterations: int) -> Minimum:
        """Newton's method, after the outer product of the scores where that is the cheaper way to get near."""
        if len(self.few.y) * len(start) > len(self.everyone.y):
            limit = min(max_iterations, 20)
            start = minimise(
                self, self._outer, start, self.vector.possible, absolute=_ROUGH, max_iterations=limit
            ).x
        return self._newton(start, max_iterations)

    def move_means(self, x: np.ndarray) -> bool:
        """Move the means to their generalised least-squares estimate, and say whether that gained anything."""
        if not self.basis.size:
            return False
        gradient = self._mean_gradient(x)
        step = np.linalg.solve(self.few.mean_information(self.vector.expand(x), self.basis), gradient)
        shift = self.basis @ step
        self.everyone = self.everyone.shifted(shift)
        self.few = self.few.shifted(shift)
        context = self.vector.context
        means = context["means"] + np.interp(context["periods"], self.times, shift)
        self.vector = ParameterVector(self.vector.model, context | {"means": means.tolist()})
        return float(gradient @ step) / 2 >= _SETTLED

    def _roughly(self, start: np.ndarray) -> Minimum:
        """Search from one start by quasi-Newton steps, with one move of the means."""
        self.move_means(start)
        derivatives = QuasiNewton(self._gradient, self._outer(start)[1])
        minimum = minimise(
            self, derivatives, start, self.vector.possible, absolute=_ROUGH, max_iterations=_ROUGH_STEPS
        )
        return minimum._replace(converged=bool(np.isfinite(minimum.value)))

    def solve(self, max_iterations: int) -> Minimum:
        """Maximise from each start, then alternate between the means and the rest, which are nearly orthogonal."""
        if self.run.rough:
            return self._roughly(min(self.starts, key=self))
        minimum = best(lambda start: self._search(start, max_iterations), self.starts)
        if not np.isfinite(minimum.value):
            raise DataError(
                "The model gives these data zero density: some observations have no variance of their own. "
                "Switch on the transitory shock."
            )
        for _ in range(_MOST_ROUNDS):
            if not self.move_means(minimum.x):
                return minimum
            minimum = self._newton(minimum.x, max_iterations)
        return minimum._replace(converged=False)


def fit(
    model: "ErrorComponents", panel: Panel, context: ComponentsContext, run: Run, max_iterations: int
) -> Estimate:
    """Maximise the likelihood within the constraints."""
    likelihood = GaussianLikelihood(model, panel, context, run)
    minimum = likelihood.solve(max_iterations)
    bound = bounds.binding(likelihood.vector, minimum.x)
    minimum = minimum._replace(value=likelihood(bound.x))
    estimate = point_estimate(likelihood.vector, minimum, bound, likelihood.notes)
    if not np.isfinite(minimum.value):
        estimate.problems.append("The likelihood has no maximum: a variance collapses. Simplify the model.")
    elif not run.replicate:
        parts = likelihood.sandwich_parts(bound.x)
        add_errors(estimate, likelihood.vector, bound, parts, run.draws_rng(), likelihood.roughly_within)
        slopes.test_without_ages(estimate, likelihood, bound.x)
        estimate.notes.append(
            f"Standard errors are clustered {panel.clusters}, and do not assume normal shocks."
        )
    return estimate
