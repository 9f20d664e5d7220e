"""The nonlinear likelihood over the blocks of a register."""

import copy
from typing import Self, cast

import numpy as np
import pandas as pd

from bayesdyn.core.estimate import Estimate
from bayesdyn.data.panel import Panel
from bayesdyn.inference.block_sums import Params
from bayesdyn.inference.register_plan import Peak, RegisterPlan
from bayesdyn.nonlinear import averaging
from bayesdyn.nonlinear.context import NonlinearContext, bounds_of
from bayesdyn.nonlinear.laplace import allowing_for_ripples
from bayesdyn.nonlinear.posterior import GridLikelihood
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.spells import Spells


class _Share:
    def __init__(self, template: NonlinearProcess, panel: Panel, weights: pd.Series) -> None:
        spells = Spells(panel, template.context)
        self.weights = spells.weights = weights.reindex(spells.ids).to_numpy()
        self.likelihood = GridLikelihood(template, spells)
        self.likelihood.compact()

    def reweighted(self, weights: np.ndarray) -> Self:
        other = copy.copy(self)
        other.weights, other.likelihood = weights, self.likelihood.reweighted(weights)
        return other

    def by_person(self, params: Params) -> np.ndarray:
        return self.likelihood.at(params)

    def value_and_gradient(self, params: Params) -> tuple[float, Params]:
        return self.likelihood.value_and_gradient(params)


class NonlinearPlan(RegisterPlan):
    """MAP, with the basis standardised by the whole register."""

    share = staticmethod(_Share)  # type: ignore[assignment]

    def context(self, of_sample: NonlinearContext) -> NonlinearContext:
        census, context = self.census, of_sample.copy()
        mean, sd = census.mean_and_sd("y")
        context |= {
            "y_mean": mean,
            "y_sd": sd,
            "bounds": bounds_of(census.extremes["y"].to_numpy(), mean, sd),
        }
        if context["has_age"]:
            age_mean, age_sd = census.mean_and_sd("age")
            youngest, oldest = census.extremes["age"].round(9)
            context |= {"age_sd": age_sd or 1.0, "ages": [float(np.floor(youngest)), float(np.ceil(oldest))]}
            if not context.get("shared_age"):
                context["age_mean"] = age_mean
        return context

    def estimate(self, peak: Peak, robust: bool) -> Estimate:
        estimate = super().estimate(
            peak._replace(mode=allowing_for_ripples(peak.mode, peak.information)), robust
        )
        assert estimate.draws is not None
        estimate.draws = averaging.centred(cast(NonlinearProcess, estimate.process).functions, estimate.draws)
        return estimate
