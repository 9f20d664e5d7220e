"""The Gaussian likelihood over the blocks of a register. The mean of each period is estimated with the rest."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.components import bounds, estimation, likelihood, timeline
from bayesdyn.components.filtering import GaussianFilter
from bayesdyn.components.objective import SandwichParts
from bayesdyn.components.parameters import ParameterVector, loading_periods
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.components.standard_errors import add_errors, point_estimate
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.process import Process
from bayesdyn.data.panel import Panel
from bayesdyn.inference.block_sums import Params
from bayesdyn.inference.distance import ConvexSet, Minimum
from bayesdyn.inference.register_plan import Peak, RegisterPlan

_SHIFTS = "shifts"  # of the context's means
_START_ITERATIONS = 100


class _Share:
    def __init__(self, template: ComponentsProcess, panel: Panel, weights: pd.Series) -> None:
        context: Any = template.context
        self.vector = ParameterVector(template.model, context)
        people = timeline.careers(panel, template.model.experience, context)
        self.weights = weights.reindex(panel.wide().ids).to_numpy()
        self.everyone = GaussianFilter.of(self.vector, people, self.weights)
        self.few = self.everyone.compressed()
        self.dates = 1.0 * (people.times[:, None] == np.array(context["periods"]))

    def by_person(self, params: Params) -> np.ndarray:
        return self.everyone.shifted(self.dates @ params[_SHIFTS]).by_person(self.vector.pack(params))

    def value_and_gradient(self, params: Params) -> tuple[float, Params]:
        few, theta = self.few.shifted(self.dates @ params[_SHIFTS]), self.vector.pack(params)
        in_means = few.mean_scores(theta).sum(axis=0) @ self.dates
        return few.total(theta), self.vector.unpack(few.gradient(theta)) | {_SHIFTS: in_means}


class ComponentsPlan(RegisterPlan):
    """MAP. The last coordinates move the means, in standard deviations of y."""

    share = staticmethod(_Share)  # type: ignore[assignment]

    def context(self, of_sample: ComponentsContext) -> ComponentsContext:
        model, context = self.model, of_sample.copy()
        sums = self.census.by_date.query("mass > 0")
        means = {
            "period": sums["y"] / sums["mass"],
            "constant": sums["y"].sum() / sums["mass"].sum(),
            "zero": 0,
        }
        context["periods"] = sums.index.tolist()
        context["means"] = (np.zeros(len(sums)) + means[model.mean]).tolist()
        context["loadings"] = loading_periods(model, context["periods"], context["step"])
        if context["clock"] == "age":
            oldest = np.floor((self.census.extremes["age"].max() - context["origin"]) / context["years"])
            context["oldest"] = max(context["oldest"], float(oldest))
        return context

    @cached_property
    def start(self) -> Process:
        def attempt(context: ComponentsContext, run: Any) -> Process:
            return likelihood.fit(self.model, self.sample, context, run, _START_ITERATIONS).process

        run = self.own_run(replicate=True)
        context = self.context(estimation.context_for(self.model, self.sample, run))
        return estimation.with_free_start_if_identified(context, run, attempt)

    @cached_property
    def _basis(self) -> np.ndarray:
        """The moves of the means that the model allows, in columns."""
        context = self.template.context
        count = len(context["periods"])
        moves = {"period": np.eye(count), "constant": np.ones((count, 1)), "zero": np.empty((count, 0))}
        return moves[self.model.mean if self.model.estimate_means else "zero"] * np.sqrt(context["variance"])

    @property
    def profiled(self) -> int:  # type: ignore[override]
        return self._basis.shape[1]

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: len(x) - self.profiled], x[len(x) - self.profiled :]

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.profiled))], axis=-1)

    def _context_at(self, peak: Peak) -> Any:
        context = self.template.context
        return context | {"means": (context["means"] + peak.params[_SHIFTS]).tolist()}

    def first_point(self) -> np.ndarray:
        return self._padded(super().first_point())

    def params_at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        own, moves = self._split(x)
        return super().params_at(own) | {_SHIFTS: self._basis @ moves}

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = super().prior(self._split(x)[0])
        return value, self._padded(gradient)

    def estimate(self, peak: Peak, robust: bool) -> Estimate:
        self.problem.template = ComponentsProcess(self.model, self.template.params, self._context_at(peak))
        return super().estimate(peak, robust)


class LikelihoodPlan(ComponentsPlan):
    """Maximum likelihood, within the constraints of the parameters on their own scale."""

    @property
    def template(self) -> Process:
        return self.start

    @cached_property
    def _vector(self) -> ParameterVector:
        return ParameterVector(self.model, self.start.context)  # type: ignore[arg-type]

    @cached_property
    def within(self) -> ConvexSet:  # type: ignore[override]
        possible = self._vector.possible

        def repair(x: np.ndarray) -> np.ndarray:
            own, moves = self._split(x)
            return np.append(possible.repair(own), moves)

        return ConvexSet(self._padded(possible.rows), possible.limits, possible.cut, repair)

    def first_point(self) -> np.ndarray:
        return self._padded(self._vector.reduce(self._vector.pack(self.start.params)))

    def params_at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        own, moves = self._split(x)
        return self._vector.unpack(self._vector.expand(own)) | {_SHIFTS: self._basis @ moves}

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, np.zeros(len(x))

    def estimate(self, peak: Peak, robust: bool) -> Estimate:
        vector = ParameterVector(self.model, self._context_at(peak))
        bound = bounds.binding(vector, peak.mode.x)
        estimate = point_estimate(vector, Minimum(bound.x, -peak.loglik, not peak.mode.problems), bound, [])
        parts = SandwichParts(-peak.gradient, peak.curvature, peak.noise)
        add_errors(estimate, vector, bound, parts, self.run.draws_rng())
        estimate.notes.append("Standard errors are clustered by person, and do not assume normal shocks.")
        estimation.check_likelihood(self.model, self.sample, vector.context, self.own_run(), estimate)
        return estimate
