"""The mixture's likelihood over the blocks of a register."""

from collections.abc import Sequence
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.core.estimate import Estimate
from bayesdyn.data.panel import Panel
from bayesdyn.inference.block_sums import Params, Passes, ravel
from bayesdyn.inference.register_plan import Peak, RegisterPlan
from bayesdyn.mixture import simulation
from bayesdyn.mixture.context import MixtureContext
from bayesdyn.mixture.estimation import Corrected, correction_in_errors
from bayesdyn.mixture.posterior import SIMULATED_PANELS
from bayesdyn.mixture.process import MixtureProcess

_STEP = 1e-6
_MOST_CELLS = 10_000_000  # of the tables that one run of the filter takes


class _Share:
    def __init__(self, template: MixtureProcess, panel: Panel, weights: pd.Series) -> None:
        self.held = template.params
        self.filter = template.filter(panel)
        self.weights = weights.reindex(self.filter.careers.records.ids).to_numpy()

    def _table(self, params: Params) -> np.ndarray:
        return self.filter.table({**self.held, **params})

    def _pulled_back(self, params: Params, d_table: np.ndarray) -> dict[str, np.ndarray]:
        """The table is smooth and cheap, so differences do. Each is small beside the entry's distance from 0."""
        gradient = {}
        for name, value in params.items():
            slopes = []
            for unit in np.eye(value.size).reshape(-1, *value.shape):
                size = abs(np.sum(unit * value)) if name.startswith(("sd_", "chance_")) else 1.0
                step = _STEP * (size or 1.0)
                ahead, behind = (self._table({**params, name: value + s * unit}) for s in (step, -step))
                slopes.append(np.vdot(d_table, ahead - behind) / (2 * step))
            gradient[name] = np.reshape(slopes, value.shape)
        return gradient

    def by_person(self, params: Params) -> np.ndarray:
        return self.filter.run(self._table(params)).loglik

    def changes(self, points: Sequence[Params]) -> np.ndarray:
        rows, ones = self._table(points[0]), np.ones(len(self.weights))
        groups = batched(
            (self._table(params) - rows for params in points[1:]), max(_MOST_CELLS // rows.size, 1)
        )
        return np.vstack(
            [self.filter.run(rows, ones, jacobian=np.stack(group, -1)).scores.T for group in groups]
        )

    def value_and_gradient(self, params: Params) -> tuple[float, Params]:
        found = self.filter.run(self._table(params), self.weights)
        return float(found.loglik @ self.weights), self._pulled_back(params, found.gradient)


def _mean_score(params: Params, seed: int, share: _Share) -> np.ndarray:
    """The gradient's mean over panels simulated at ``params``."""
    bias = simulation.mean_gradient(share.filter, share._table(params), share.weights, seed, SIMULATED_PANELS)
    return ravel(share._pulled_back(params, bias), params)


class MixturePlan(RegisterPlan):
    """MAP or maximum likelihood, less the filter's bias where periods without earnings are modelled."""

    share = staticmethod(_Share)  # type: ignore[assignment]
    uncorrected: np.ndarray | None = None

    def context(self, of_sample: MixtureContext) -> MixtureContext:
        sums, context = self.census.by_date, of_sample.copy()
        context["dates"] = [int(sums.index.min()), int(sums.index.max())]
        if context["has_age"] and self.run.pooled is None:
            context["ages"] = [context["ages"][0], float(np.ceil(self.census.extremes["age"].max().round(6)))]
            context["mean_age"] = round(float(sums["all age"].sum() / sums["all"].sum()), 1)
        return context

    def correct(self, peak: Peak, passes: Passes) -> np.ndarray | None:
        if not self.model.nonemployment:
            return None
        self.uncorrected = peak.mode.x
        return -passes.sum(_mean_score, peak.params, int(self.run.rng().integers(2**31)))

    def estimate(self, peak: Peak, robust: bool) -> Estimate:
        peak = peak._replace(noise=peak.noise * (1 + self.model.nonemployment / SIMULATED_PANELS))
        likelihood: Any = self.model._likelihood(self.sample, self.own_run(start=self.start))
        posterior = Corrected.at(likelihood, self.density, peak.mode)
        if self.method == "ml":
            estimate = Estimate(self.template.with_params(peak.params), -peak.loglik, peak.mode.problems)
            posterior.add_errors(estimate, peak.noise, dict(self.start.params), self.run)
        else:
            estimate = super().estimate(peak, robust)
        if self.uncorrected is not None:
            posterior.correction = correction_in_errors(peak.mode.x - self.uncorrected, peak.mode)
        # A finer filter is tried on the sample, so its step needs the sample's curvature.
        enlarged = np.sqrt(self.census.totals["people"] / len(likelihood.weights))
        posterior.mode = peak.mode._replace(factor=peak.mode.factor * enlarged)
        return posterior.finished(estimate, self.run)
