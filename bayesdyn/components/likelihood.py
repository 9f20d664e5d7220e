"""Gaussian maximum likelihood, with errors that do not assume normality."""

from typing import Any

import numpy as np

from bayesdyn.components import bounds, timeline
from bayesdyn.components.conclusion import add_errors, point_estimate
from bayesdyn.components.criterion import Criterion, best
from bayesdyn.components.filtering import Filter
from bayesdyn.components.layout import Layout
from bayesdyn.components.targets import Targets, from_panel
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.distance import Minimum, minimise

_LAGS_FOR_STARTS = 120


class Likelihood:
    """Minus the log-likelihood of a panel, in the optimisers' coordinates, and where to start a search."""

    def __init__(self, model: Any, panel: Panel, run: Run) -> None:
        if run.start is None:
            sample = from_panel(model, panel, max_lag=_LAGS_FOR_STARTS)
            self.layout, self.notes = Layout(model, sample.context), sample.notes
            targets = Targets(sample, not model.loadings, 1)
            criterion = Criterion(self.layout, targets, np.sqrt(targets.count))
            criterion.require_identified()
            self.starts = criterion.starts()
        else:
            self.layout, self.notes = Layout(model, run.start.context), []
            self.starts = [self.layout.reduce(self.layout.pack(run.start.params))]
        self.filter = Filter(self.layout, timeline.careers(panel, model.experience, self.layout.context))
        self.units = self.layout.units[self.layout.free]

    def __call__(self, x: np.ndarray) -> float:
        return -float(self.filter(self.layout.expand(x))[0].sum())

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Return each person's gradient of minus the log-likelihood."""
        return -self.filter(self.layout.expand(x))[1][:, self.layout.free] * self.units

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return -self.filter(self.layout.expand(x))[1].sum(axis=0)[self.layout.free] * self.units

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and the Hessian by forward differences of it."""
        gradient, step = self._gradient(x), 1e-8
        hessian = np.array([self._gradient(x + move) - gradient for move in step * np.eye(len(x))]) / step
        return gradient, (hessian + hessian.T) / 2

    def _convex(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, hessian = self.derivatives(x)
        scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-12))
        values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        return gradient, (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)

    def _outer(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = self.scores(x)
        return scores.sum(axis=0), scores.T @ scores

    def maximise(self, max_iterations: int) -> Minimum:
        """Climb from each start with the outer product of the scores, then finish by Newton's method."""
        within = self.layout.possible

        def search(start: np.ndarray) -> Minimum:
            near = minimise(
                self, self._outer, start, within, absolute=0.05, max_iterations=min(max_iterations, 20)
            )
            return minimise(self, self._convex, near.x, within, absolute=1e-7, max_iterations=max_iterations)

        minimum = best(search, self.starts)
        if not np.isfinite(minimum.value):
            raise DataError(
                "The model gives these data zero density: some observations have no variance of their own. "
                "Switch on the transitory shock."
            )
        return minimum


def fit(model: Any, panel: Panel, run: Run, max_iterations: int) -> Estimate:
    """Maximise the likelihood within the constraints."""
    likelihood = Likelihood(model, panel, run)
    minimum = likelihood.maximise(max_iterations)
    bound = bounds.binding(likelihood.layout, minimum.x)
    minimum = minimum._replace(value=likelihood(bound.x))
    estimate = point_estimate(likelihood.layout, minimum, bound, likelihood.notes)
    if not np.isfinite(minimum.value):
        estimate.problems.append("The likelihood has no maximum: a variance collapses. Simplify the model.")
    elif run.start is None:
        scores = likelihood.scores(bound.x)
        scores -= scores.mean(axis=0)
        add_errors(
            estimate, likelihood.layout, bound, likelihood.derivatives(bound.x), scores.T @ scores, run.rng()
        )
        estimate.notes.append("Standard errors are clustered by person, and do not assume normal shocks.")
    return estimate
