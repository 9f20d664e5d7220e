"""MAP, maximum likelihood and the posterior, with the filter's own errors removed or measured."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayesdyn.core import bands
from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.inference.density import Density
from bayesdyn.inference.mode import find_mode
from bayesdyn.inference.posterior import Posterior
from bayesdyn.mixture import simulation
from bayesdyn.mixture.filtering import MOST_COMPONENTS, MOST_NODES, Filter
from bayesdyn.mixture.posterior import SIMULATED_PANELS, Likelihood
from bayesdyn.mixture.process import MixtureProcess

_STEP = 1e-6
_DRAWS = 1000
_PRIOR_IN_ML = 1e-3  # of the prior's weight, which keeps an estimate on its bound finite on the unconstrained scale
_ON_BOUND = 0.05  # a share of the value at the posterior mode
_MATERIAL_MOVE = 0.05  # a share of a parameter, which must also be more than its standard error


class _Adjusted:
    """A density with a linear term added, and with only a share of its prior."""

    def __init__(self, density: Any, tilt: Any, centre: np.ndarray, prior_share: float = 1.0) -> None:
        self.density = density
        self.tilt = tilt
        self.centre = centre
        self.prior_share = prior_share

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.density(x)
        if self.prior_share < 1:
            prior, d_prior = self.density.prior(x)
            value, gradient = value - (1 - self.prior_share) * prior, gradient - (1 - self.prior_share) * d_prior
        return value + np.sum(self.tilt * (x - self.centre)), gradient + self.tilt

    def whitened(self, centre: np.ndarray, factor: np.ndarray) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        def density(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(centre + factor @ z)
            return value, gradient @ factor

        return density


class Corrected(Posterior):
    """The posterior, less the bias that matching moments leaves where periods without earnings are modelled.

    The score of an exact likelihood has mean zero at the truth. The filter's mean score over panels simulated at the
    mode is subtracted from the gradient, so that it has too.
    """

    def __init__(self, likelihood: Likelihood, run: Run, *, compiled: bool, max_iterations: int = 2000) -> None:
        start = cast(MixtureProcess | None, run.start)
        super().__init__(likelihood.problem(start), likelihood.panel, compiled=compiled, max_iterations=max_iterations)
        self.likelihood = likelihood
        self.max_iterations = max_iterations
        self.correction = 0.0
        if likelihood.model.nonemployment and not self.mode.problems:
            self._remove_bias(run.rng())

    def _table_at(self, x: np.ndarray) -> np.ndarray:
        return self.likelihood.filter.table(self.likelihood.params_at(self.density, x))

    def _pulled_back(self, d_table: np.ndarray) -> np.ndarray:
        """The gradient in the unconstrained vector at the mode, from that in the table."""
        x = self.mode.x
        changes = (self._table_at(x + step) - self._table_at(x - step) for step in _STEP * np.eye(len(x)))
        return np.array([np.vdot(d_table, change) for change in changes]) / (2 * _STEP)

    def _remove_bias(self, rng: np.random.Generator) -> None:
        own, mode, rows = self.likelihood.filter, self.mode, self._table_at(self.mode.x)
        panels = (simulation.like_observed(own, rows, rng) for _ in range(SIMULATED_PANELS))
        total = sum(own.run(rows, self.likelihood.weights, y).gradient for y in panels)
        tilt = -self._pulled_back(np.asarray(total) / SIMULATED_PANELS)
        move = mode.factor @ (tilt @ mode.factor)
        self.correction = float(np.max(np.abs(move) / np.linalg.norm(mode.factor, axis=1)))
        self.density = cast(Density, _Adjusted(self.density, tilt, mode.x))
        self.mode = mode._replace(x=mode.x + move)

    def maximum_likelihood(self, run: Run) -> Estimate:
        """Climb on from the mode without the prior. The draws are normal, with errors clustered by person."""
        likelihood, at_mode = self.likelihood, self.likelihood.params_at(self.density, self.mode.x)
        flat = _Adjusted(self.density, 0.0, self.mode.x, _PRIOR_IN_ML)
        precision = np.linalg.inv(self.mode.factor @ self.mode.factor.T)
        self.mode = mode = find_mode(flat, self.mode.x, lambda x: precision, self.max_iterations)
        process = likelihood.template.with_params(likelihood.params_at(self.density, mode.x))
        estimate = Estimate(process, -likelihood.filter.loglik(process.params) @ likelihood.weights, mode.problems)
        if run.replicate:
            return estimate
        values, vectors = np.linalg.eigh(mode.factor.T @ likelihood.gradient_noise(self.density, mode) @ mode.factor)
        root = mode.factor @ (vectors * np.sqrt(np.maximum(values, 0)))
        noise = run.draws_rng().standard_normal((_DRAWS // 2, len(mode.x)))
        points = mode.x + np.concatenate([noise, -noise]) @ root.T
        estimate.draws = process.stack(self.density.constrain(points, likelihood.estimated))
        estimate.notes.append("The errors are clustered by person.")
        self._flag_bounds(estimate, at_mode)
        return estimate

    def _flag_bounds(self, estimate: Estimate, at_mode: dict[str, np.ndarray]) -> None:
        process, bound = estimate.process, {}
        for name, (lower, upper) in process.parameter_bounds().items():
            now, before = (np.minimum(v - lower, upper - v) for v in (process.params[name], at_mode[name]))
            bound[name] = 1.0 * (now < _ON_BOUND * before)
        flagged = bands.flatten(process.label(bound))
        estimate.flags |= dict.fromkeys(flagged.index[flagged > 0], "on its bound")
        if estimate.flags:
            estimate.cautions.append(
                Caution(
                    f"The maximum has {', '.join(estimate.flags)} on a bound, where normal errors do not hold, so the "
                    "intervals may be far too short. Use method='map', or simplify the model.",
                    "mixture_on_bound",
                    {"method": "map"},
                )
            )

    def finished(self, estimate: Estimate, run: Run) -> Estimate:
        """Add the notes and cautions that every estimator shares."""
        if run.replicate:
            return estimate
        likelihood, context = self.likelihood, estimate.process.context
        estimate.details["loglik"] = float(likelihood.filter.loglik(estimate.process.params) @ likelihood.weights)
        start = f"at age {context['ages'][0]:g}" if context["has_age"] else "when someone is first seen"
        estimate.notes.append(f"Careers start {start}, and t counts the years from the period before.")
        estimate.notes += likelihood.filter.careers.notes(context)
        if never := len(likelihood.weights) - likelihood.panel.n_people:
            estimate.notes.append(f"{never:,} people never earn. They count in the estimate, but not in scores or forecasts.")
        if self.correction:
            estimate.notes.append(
                f"The filter's bias was found by simulation and removed, which moved no parameter by more than "
                f"{self.correction:.1f} standard errors."
            )
        elif not estimate.problems:
            self._try_finer_filters(estimate)
        return estimate

    def _try_finer_filters(self, estimate: Estimate) -> None:
        """Caution if one Newton step on a more exact likelihood would move the estimate."""
        likelihood, mode, process = self.likelihood, self.mode, estimate.process
        own, rows = likelihood.filter, self._table_at(mode.x)
        finer = {}
        if (pairs := own.sizes.persistent * own.sizes.transitory) > 1:
            finer["components"] = min(own.sizes.components * pairs, MOST_COMPONENTS)
        if likelihood.model.volatility:
            finer["nodes"] = min(2 * own.nodes.shape[1] + 1, MOST_NODES)
        gradient = own.run(rows, likelihood.weights).gradient
        before = bands.flatten(process.label(likelihood.params_at(self.density, mode.x)))
        assert estimate.draws is not None
        se = bands.flatten(estimate.draws[list(process.params)].std(("chain", "draw")))
        for argument, count in finer.items():
            other = Filter(replace(likelihood.model, **{argument: count}), process.context, own.careers)
            slope = self._pulled_back(other.run(rows, likelihood.weights).gradient - gradient)
            moved = likelihood.params_at(self.density, mode.x + mode.factor @ (slope @ mode.factor))
            after = bands.flatten(process.label(moved))
            size = (after - before).abs() / np.maximum(se, _MATERIAL_MOVE * before.abs()).clip(lower=_STEP)
            if size.max() > 1:
                name = size.idxmax()
                text = (
                    f"The filter is too coarse for these data: with more {argument}, {name} would move from "
                    f"{before[name]:.3g} to about {after[name]:.3g}, and its standard error is {se[name]:.2g}. "
                    f"Use {argument}={count}."
                )
                estimate.cautions.append(Caution(text, "coarse_filter", {argument: count}))
