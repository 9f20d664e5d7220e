"""MAP, maximum likelihood and the posterior, with the filter's own errors removed or measured."""

from dataclasses import replace
from typing import Self, cast

import numpy as np
import xarray as xr

from bayesdyn.core import bands
from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.inference import sampling, statement
from bayesdyn.inference.mode import Density, Mode, find_mode, inverse_root
from bayesdyn.inference.nuts import SamplerSettings
from bayesdyn.inference.posterior import Posterior
from bayesdyn.inference.register_plan import PRIOR_IN_ML
from bayesdyn.mixture import simulation
from bayesdyn.mixture.density import Adjusted, MixtureDensity
from bayesdyn.mixture.filtering import MOST_COMPONENTS, MOST_NODES, MixtureFilter
from bayesdyn.mixture.parameters import SHOCKS
from bayesdyn.mixture.posterior import SIMULATED_PANELS, MixtureLikelihood, Units
from bayesdyn.mixture.process import MixtureProcess
from bayesdyn.mixture.variance_share import VarianceShare

_TRADING_OFF = ("sd_initial", "sd_alpha")
_SCORING_STEPS = 25
_LONGEST_STEP = 1.0  # on the unconstrained scale
_SMALL_GAIN = 0.05  # in log density
_DRAWS = 1000
_SPIKE = 0.05  # a share of the s.d. of changes in y
_ON_BOUND = 0.05  # a share of the value at the posterior mode
_MATERIAL_MOVE = 0.05  # a share of a parameter, which must also be more than its standard error


def correction_in_errors(move: np.ndarray, mode: Mode) -> float:
    """Return the largest entry of a move, in standard errors."""
    return float(np.max(np.abs(move) / np.linalg.norm(mode.factor, axis=1)))


class Corrected(Posterior):
    """The posterior, less the bias that matching moments leaves where periods without earnings are modelled.

    The score of an exact likelihood has mean zero at the truth. The filter's mean score over panels simulated at the
    mode is subtracted from the gradient, so that it has too.
    """

    def __init__(
        self, likelihood: MixtureLikelihood, run: Run, *, compiled: bool, max_iterations: int = 2000
    ) -> None:
        start = cast(MixtureProcess | None, run.start)
        problem = likelihood.problem(start)
        self.likelihood = likelihood
        self.max_iterations = max_iterations
        self.correction = 0.0
        if compiled or not MixtureDensity.serves(likelihood.priors):
            super().__init__(problem, likelihood.panel, compiled=compiled, max_iterations=max_iterations)
        else:
            self.problem, self.data, self.estimated = problem, likelihood.panel, likelihood.estimated
            self.model, self.observed_data = statement.standalone(problem, self.data, internal=True)
            self.density = MixtureDensity(likelihood)
            first = self.density.unconstrain(likelihood.free_start(start))
            self.mode, *self.lower_modes = self.modes_from([first], max_iterations)
        if likelihood.model.nonemployment and not self.mode.problems:
            self._remove_bias(run.rng())

    @classmethod
    def at(cls, likelihood: MixtureLikelihood, density: Density, mode: Mode) -> Self:
        """Return one whose maximum was found elsewhere, for its errors and cautions."""
        found = cls.__new__(cls)
        found.likelihood, found.density, found.mode, found.correction = likelihood, density, mode, 0.0
        return found

    def modes_from(self, starts: list[np.ndarray], max_iterations: int) -> list[Mode]:
        with np.errstate(all="ignore"):
            nearer = [self._scored(start, min(max_iterations, _SCORING_STEPS)) for start in starts]
        return super().modes_from(nearer, max_iterations)

    def _straightened(self, centre: np.ndarray, factor: np.ndarray) -> VarianceShare | None:
        """The coordinates in which to draw, if both variances of the trade-off are estimated."""
        if not set(_TRADING_OFF) <= set(self.likelihood.priors):
            return None
        return VarianceShare(self.density, centre, factor, *map(self.graph.position, _TRADING_OFF))

    def approximate_draws(self, noise: np.ndarray, estimate: Estimate) -> np.ndarray:
        straight = None if self.mode.problems else self._straightened(self.mode.x, self.mode.factor)
        if straight is None:
            return super().approximate_draws(noise, estimate)
        return straight.points(straight.centre + noise @ straight.factor.T)

    def run_sampler[T](
        self,
        centre: np.ndarray,
        factor: np.ndarray,
        rng: np.random.Generator,
        settings: SamplerSettings,
        judge: sampling.Judge[T],
    ) -> tuple[T, str]:
        if (straight := self._straightened(centre, factor)) is None:
            return super().run_sampler(centre, factor, rng, settings, judge)

        def in_own_coordinates(points: np.ndarray, statistics: xr.Dataset) -> tuple[T, float]:
            return judge(straight.points(points), statistics)

        return sampling.sample(straight, straight.centre, straight.factor, rng, settings, in_own_coordinates)

    def _scored(self, x: np.ndarray, steps: int) -> np.ndarray:
        """Take Newton's steps with the scores' outer product for the curvature, for as long as they gain much."""
        likelihood, density = self.likelihood, self.density
        best, height, step = x, -np.inf, np.zeros(len(x))
        for _ in range(steps):
            values, scores = likelihood.scores(density, best + step)
            prior, d_prior = density.prior(best + step)
            gain = values @ likelihood.weights + prior - height
            if not (gain > 0 and np.isfinite(scores).all()):
                step /= 3
                continue
            best, height = best + step, values @ likelihood.weights + prior
            if gain < _SMALL_GAIN:
                break
            root = inverse_root(likelihood.information(density, best, scores))[0]
            step = root @ ((likelihood.weights @ scores + d_prior) @ root)
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        return best

    def _remove_bias(self, rng: np.random.Generator) -> None:
        own, mode, rows = (
            self.likelihood.filter,
            self.mode,
            self.likelihood.table_at(self.density, self.mode.x),
        )
        seed = int(rng.integers(2**31))
        bias = simulation.mean_gradient(own, rows, self.likelihood.weights, seed, SIMULATED_PANELS)
        tilt = -self.likelihood.pulled_back(self.density, mode.x, bias)
        move = mode.factor @ (tilt @ mode.factor)
        self.correction = correction_in_errors(move, mode)
        self.density = Adjusted(self.density, tilt, mode.x)
        self.mode = mode._replace(x=mode.x + move)

    def maximum_likelihood(self, run: Run) -> Estimate:
        """Maximise from the mode without the prior. The draws are normal, with errors clustered by person."""
        likelihood, at_mode = self.likelihood, self.likelihood.params_at(self.density, self.mode.x)
        flat = Adjusted(self.density, 0.0, self.mode.x, PRIOR_IN_ML)
        precision = np.linalg.inv(self.mode.factor @ self.mode.factor.T)
        self.mode = mode = find_mode(flat, self.mode.x, lambda x: precision, self.max_iterations)
        process = likelihood.template.with_params(likelihood.params_at(self.density, mode.x))
        estimate = Estimate(
            process, -likelihood.filter.loglik(process.params) @ likelihood.weights, mode.problems
        )
        if not run.replicate:
            self.add_errors(estimate, likelihood.gradient_noise(self.density, mode), at_mode, run)
        return estimate

    def add_errors(
        self, estimate: Estimate, variance: np.ndarray, at_mode: dict[str, np.ndarray], run: Run
    ) -> None:
        """Give a maximum likelihood its draws, from the variance of its gradient, and flag what is on a bound."""
        likelihood, mode, process = self.likelihood, self.mode, estimate.process
        values, vectors = np.linalg.eigh(mode.factor.T @ variance @ mode.factor)
        root = mode.factor @ (vectors * np.sqrt(np.maximum(values, 0)))
        noise = run.draws_rng().standard_normal((_DRAWS // 2, len(mode.x)))
        points = mode.x + np.concatenate([noise, -noise]) @ root.T
        estimate.draws = process.stack(self.density.constrain(points, likelihood.estimated))
        estimate.notes.append(f"The errors are clustered {likelihood.clusters}.")
        self._flag_bounds(estimate, at_mode)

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
        estimate.details["loglik"] = float(
            likelihood.filter.loglik(estimate.process.params) @ likelihood.weights
        )
        start = f"at age {context['ages'][0]:g}" if context["has_age"] else "when someone is first seen"
        estimate.notes.append(f"Careers start {start}, and t counts the years from the period before.")
        estimate.notes += likelihood.filter.careers.notes(context)
        if never := len(likelihood.weights) - likelihood.panel.n_people:
            estimate.notes.append(
                f"{never:,} people never earn. They count in the estimate, but not in scores or forecasts."
            )
        self._look_for_spike(estimate)
        if self.correction:
            estimate.notes.append(
                f"The filter's bias was found by simulation and removed, which moved no parameter by more than "
                f"{self.correction:.1f} standard errors."
            )
        elif not estimate.problems:
            self._try_finer_filters(estimate)
        return estimate

    def _look_for_spike(self, estimate: Estimate) -> None:
        """Pay that is carried over lets the likelihood grow without limit as both narrow normals shrink."""
        narrow = np.hypot(*(estimate.process.params[f"sd_{shock}"][-1] for shock in SHOCKS))
        growth = Units.of(self.likelihood.panel).growth_sd
        if narrow < _SPIKE * growth:
            text = (
                f"The narrowest normals of the two shocks together have an s.d. of {narrow:.2g}, where changes in y "
                f"have {growth:.2g}. They fit a spike, as when last period's pay is carried over, and that can "
                "distort every other estimate. Keep only the periods in which pay was measured afresh."
            )
            estimate.cautions.append(Caution(text, "unchanged_pay"))

    def _try_finer_filters(self, estimate: Estimate) -> None:
        """Caution if one Newton step on a more exact likelihood would move the estimate."""
        likelihood, mode, process = self.likelihood, self.mode, estimate.process
        own, rows = likelihood.filter, likelihood.table_at(self.density, mode.x)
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
            other = MixtureFilter(
                replace(likelihood.model, **{argument: count}), process.context, own.careers
            )
            slope = likelihood.pulled_back(
                self.density, mode.x, other.run(rows, likelihood.weights).gradient - gradient
            )
            moved = likelihood.params_at(self.density, mode.x + mode.factor @ (slope @ mode.factor))
            after = bands.flatten(process.label(moved))
            size = (after - before).abs() / np.maximum(se, _MATERIAL_MOVE * before.abs()).clip(lower=1e-12)
            if size.max() > 1:
                name = size.idxmax()
                text = (
                    f"The filter is too coarse for these data: with more {argument}, {name} would move from "
                    f"{before[name]:.3g} to about {after[name]:.3g}, and its standard error is {se[name]:.2g}. "
                    f"Use {argument}={count}."
                )
                estimate.cautions.append(Caution(text, "coarse_filter", {argument: count}))
