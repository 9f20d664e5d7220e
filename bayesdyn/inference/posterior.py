"""From a family's ``Problem`` to an estimate: by its mode, by NUTS, or from a user's own draws."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from bayesdyn.core.arviz_groups import processes_at
from bayesdyn.core.caution import Caution
from bayesdyn.core.design_checks import FOLLOWS_CLUSTERS
from bayesdyn.core.estimate import PLAIN_POSTERIOR, Estimate
from bayesdyn.core.process import Process
from bayesdyn.core.run import Run
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference import calibration, nuts, sampling, slices, statement
from bayesdyn.inference.density import GraphDensity
from bayesdyn.inference.mode import Density, Mode, find_mode, inverse_root, penalised_start, spread_over_bulk
from bayesdyn.inference.problem import Problem
from bayesdyn.inference.progress import progress

type KeyQuantities = Callable[[Any], Mapping[str, xr.DataArray]]
#: The key quantities at the parameters of each draw so far, since chains that go on are checked again.
type Known = dict[bytes, dict[str, np.ndarray]]

_LAPLACE_DRAWS = 1000
# An s.d. on the logit scale, at which an interval goes a quarter of the way to a bound.
_NEARLY_STRAIGHT = 0.125
_TYPICAL_DRAWS = 20
_UNLIKELY_MEAN = 3.0  # in log density; the mean of a normal posterior is above every draw
_TOO_NARROW = 1.3  # a 95% interval then covers 87% of the time


class Posterior:
    """One problem's density and its mode."""

    def __init__(
        self, problem: Problem, data: Panel | Moments, *, compiled: bool, max_iterations: int = 2000
    ) -> None:
        self.problem = problem
        self.data = data
        self.model, self.observed_data = statement.standalone(problem, data, internal=True)
        graph = GraphDensity(self.model, problem.starts[0], compiled)
        self.density: Density = graph
        self.estimated = [name for name in problem.template.params if name in self.model.named_vars]
        starts = [graph.start, *map(graph.unconstrain, problem.starts[1:])]
        self.mode, *self.lower_modes = self.modes_from(starts, max_iterations)

    @property
    def graph(self) -> GraphDensity:
        """The density, for what needs PyMC's graph. A subclass may do without one for a plain mode only."""
        return cast(GraphDensity, self.density)

    def modes_from(self, starts: list[np.ndarray], max_iterations: int) -> list[Mode]:
        """The maximum that each start leads to, the highest first."""
        problem, density = self.problem, self.density
        metric = None if problem.search.metric is None else partial(problem.search.metric, density)
        if problem.search.penalised and metric is not None:
            # The others are there to find other modes, and penalised searches all tend to the same one.
            starts = [penalised_start(density, density.prior, starts[0], metric), *starts[1:]]
        modes = (find_mode(density, start, metric, max_iterations) for start in starts)
        return sorted(modes, key=lambda mode: -mode.logp)

    def _process_at(self, x: np.ndarray) -> Process:
        return self.problem.template.with_params(self.density.constrain(x, self.estimated))

    def laplace(self, run: Run, robust: bool) -> Estimate:
        """Return the mode, with draws from the normal approximation unless this is a bootstrap replicate."""
        estimate = Estimate(self._process_at(self.mode.x), -self.mode.logp, self.mode.problems)
        if run.replicate:
            return self._finish(estimate)
        noise = run.draws_rng().standard_normal((1, _LAPLACE_DRAWS // 2, len(self.mode.x)))
        points = self.approximate_draws(np.concatenate([noise, -noise], axis=1), estimate)
        estimate.draws = self._label(points)
        estimate.draws_kind = "laplace"
        self._calibrate(estimate, points, robust)
        return self._finish(estimate)

    def approximate_draws(self, noise: np.ndarray, estimate: Estimate) -> np.ndarray:
        """Draws from the normal at the mode, or from normals along the curve where one would not do."""
        mode, name = self.mode, self.problem.search.curved_along
        normal = mode.x + noise @ mode.factor.T
        if not name or mode.problems or len(mode.x) == 1:
            return normal
        axis = self.graph.position(name)
        if np.linalg.norm(mode.factor[axis]) < _NEARLY_STRAIGHT:
            return normal
        curved = slices.draws_along(self.density, mode, axis, noise)
        if curved is None:
            estimate.cautions.append(
                Caution(
                    f"The data say little about {name}, and the draws could not follow its trade-off with the other "
                    "parameters. The intervals may be too narrow. Use model.sample.",
                    "weak_identification",
                )
            )
            return normal
        estimate.notes.append(
            f"As {name} is uncertain, the draws mix normal approximations at several of its values."
        )
        return curved

    def sample(self, run: Run, settings: nuts.SamplerSettings, key: KeyQuantities, robust: bool) -> Estimate:
        """Draw from the posterior, in coordinates that are whitened around the mode."""
        problem, mode = self.problem, self.mode
        centre, factor = mode.x, mode.factor
        if problem.search.metric is not None and (problem.search.sample_with_metric or mode.problems):
            factor = inverse_root(problem.search.metric(self.density, mode.x))[0]
        if problem.search.spread:
            centre, factor = spread_over_bulk(self.density, centre, factor, run.rng())
        known: Known = {}

        def judge(points: np.ndarray, statistics: xr.Dataset) -> tuple[tuple[Estimate, np.ndarray], float]:
            found = self._checked(points, statistics, key, known)
            return (found, points), shortfall_of(found)

        (estimate, points), sampler = self.run_sampler(centre, factor, run.draws_rng(), settings, judge)
        sampling.record(estimate, sampler, settings)
        self._calibrate(estimate, points, robust)
        return self._finish(estimate)

    def run_sampler[T](
        self,
        centre: np.ndarray,
        factor: np.ndarray,
        rng: np.random.Generator,
        settings: nuts.SamplerSettings,
        judge: sampling.Judge[T],
    ) -> tuple[T, str]:
        """A subclass may sample in other coordinates, if it hands ``judge`` the density's own."""
        return sampling.sample(self.density, centre, factor, rng, settings, judge)

    def adopt(self, trace: xr.DataTree, key: KeyQuantities, robust: bool) -> Estimate:
        """Take the draws of a user's own sampler."""
        if not isinstance(trace, xr.DataTree) or "posterior" not in trace.children:
            raise TypeError("from_trace takes the result of pm.sample, a DataTree with a posterior group.")
        draws = trace["posterior"].to_dataset().transpose("chain", "draw", ...)
        sizes = (draws.sizes["chain"], draws.sizes["draw"])
        free = {}
        for name, start in self.density.constrain(
            self.mode.x, [rv.name for rv in self.model.free_RVs]
        ).items():
            if name not in draws or draws[name].shape[2:] != start.shape:
                raise ValueError(
                    f"The trace has no {name} of shape {start.shape}, so it is not of this model and these data. "
                    "Sample model.to_pymc(data)."
                )
            free[name] = draws[name].values.reshape(-1, *start.shape)
        self._require_same_data(trace)
        points = self.graph.unconstrain_draws(free).reshape(*sizes, -1)
        estimate = self._checked(points, nuts.statistics_of(trace), key)
        if nuts.sampler_of(trace) == "approximate":
            estimate.draws_kind = "approximate"
            estimate.problems.append(
                "The trace has no statistics of an MCMC sampler, so nothing shows that these draws are from the "
                "posterior. Those of ADVI are often far too narrow. Give the whole result of pm.sample."
            )
        self._calibrate(estimate, points, robust)
        return self._finish(estimate)

    def _require_same_data(self, trace: xr.DataTree) -> None:
        theirs = trace["observed_data"].to_dataset() if "observed_data" in trace.children else xr.Dataset()
        for name, ours in self.observed_data.items():
            if name in theirs and not (
                theirs[name].shape == ours.shape and np.allclose(theirs[name], ours, equal_nan=True)
            ):
                raise ValueError(
                    f"The trace was sampled on other values of {name}. Give the data that it saw."
                )

    def _label(self, points: np.ndarray) -> xr.Dataset:
        """Label the parameters of the process and, for PyMC's own tools, the free variables."""
        model, template = self.model, self.problem.template
        free = [rv.name for rv in model.free_RVs if rv.name not in template.params]
        values = self.density.constrain(points, [*self.estimated, *free])
        params = {
            name: np.broadcast_to(values.get(name, value), (*points.shape[:2], *value.shape)).copy()
            for name, value in template.params.items()
        }
        draws = template.label(params, ("chain", "draw"))
        for name in free:
            unnamed = [f"{name}_dim_{axis}" for axis in range(values[name].ndim - 2)]
            dims = model.named_vars_to_dims.get(name) or unnamed
            coords = {d: list(model.coords[d]) for d in dims if model.coords.get(d) and d not in draws.coords}
            draws[name] = xr.DataArray(values[name], dims=("chain", "draw", *dims), coords=coords)
        return draws

    def _checked(
        self, points: np.ndarray, statistics: xr.Dataset, key: KeyQuantities, known: Known | None = None
    ) -> Estimate:
        """The posterior mean with its draws, and the verdict on them."""
        draws = self._label(points)
        means = {str(name): values.to_numpy() for name, values in draws.mean(("chain", "draw")).items()}
        if self.problem.average is not None:
            means |= self.problem.average(draws)
        process = self.problem.template.with_params(means)
        estimate = Estimate(process, -self.mode.logp, draws=draws, draws_kind="posterior")
        estimate.mode = self._process_at(self.mode.x)
        estimate.groups["sample_stats"] = statistics
        tables = estimate.tables
        tables["diagnostics"] = nuts.diagnostics_table({str(name): v for name, v in draws.items()})
        if quantities := _at_every_draw(key, process, draws, {} if known is None else known):
            tables["key diagnostics"] = nuts.diagnostics_table(quantities)
        estimate.problems += nuts.verdict(tables["diagnostics"], tables.get("key diagnostics"), statistics)
        estimate.cautions += self._unlikely_mean(means, points)
        return estimate

    def _unlikely_mean(self, means: Mapping[str, np.ndarray], points: np.ndarray) -> list[str]:
        """Caution if the mean is less likely than the draws, as between two modes or off a curved trade-off."""
        centre = self.graph.unconstrain_draws({name: value[None] for name, value in means.items()})[0]
        every = points.reshape(-1, points.shape[-1])
        typical = np.median([self.density(x)[0] for x in every[:: max(len(every) // _TYPICAL_DRAWS, 1)]])
        if not (gap := typical - self.density(centre)[0]) > _UNLIKELY_MEAN:
            return []
        return [
            Caution(
                f"The mean of the draws fits the data worse than a typical draw, by {gap:.0f} in log density, so "
                "fit.process may mislead. Use the bands of fit.interval, fit.processes(), or method='map'.",
                "unlikely_mean",
            )
        ]

    def _reasons_to_calibrate(self) -> list[str]:
        """The ways in which the likelihood is known to misjudge its own precision."""
        problem, data = self.problem, self.data
        if not isinstance(data, Panel):
            return []
        reasons = [f"assumes {problem.misspecification}"] if problem.misspecification else []
        if data.weighted and not problem.adjusted:
            reasons.append("counts a survey weight as so many people")
        if data.clustered and not problem.adjusted:
            reasons.append("takes people to be independent")
        return reasons

    def _calibrate(self, estimate: Estimate, points: np.ndarray, robust: bool) -> None:
        """Stretch the draws to clustered errors, or say by how much they fall short."""
        data, reasons = self.data, self._reasons_to_calibrate()
        if not reasons or not isinstance(data, Panel):
            return
        if data.clustered and self.problem.gradient_noise is None:
            estimate.details[FOLLOWS_CLUSTERS] = True
        reason = f"The likelihood {' and '.join(reasons)}"
        stretch = calibration.stretch(self._gradient_noise(data), self.density.prior, self.mode)
        if stretch is None:
            estimate.cautions.append(
                Caution(
                    f"{reason}, and the draws could not be calibrated for it. Use a bootstrap.",
                    "uncalibrated_draws",
                )
            )
        elif robust:
            assert estimate.draws is not None
            estimate.groups[PLAIN_POSTERIOR] = estimate.draws
            estimate.draws = self._label(stretch(points))
            estimate.details["widening"] = stretch.widest
            estimate.notes.append(
                f"{reason}, so the draws are calibrated to errors clustered {data.clusters}, which makes "
                f"intervals up to {stretch.widest:.1f} times as wide. robust=False gives the plain posterior."
            )
        elif stretch.widest > _TOO_NARROW:
            estimate.cautions.append(
                Caution(
                    f"{reason}, and errors clustered {data.clusters} are up to {stretch.widest:.1f} times those "
                    "of this plain posterior. For intervals to publish, use robust=True.",
                    "uncalibrated_draws",
                    {"robust": True},
                )
            )

    def _gradient_noise(self, panel: Panel) -> np.ndarray:
        if self.problem.gradient_noise is not None:
            return self.problem.gradient_noise(self.density, self.mode)
        score = self.problem.pointwise or self.problem.template.scorer(panel)
        return calibration.clustered_noise(
            lambda x: score(self._process_at(x)), panel.person_weights, self.mode, panel.clusters
        )

    def _finish(self, estimate: Estimate) -> Estimate:
        if self.observed_data:
            estimate.groups["observed_data"] = self.observed_data
        if self.problem.widen is not None and estimate.draws is not None:
            estimate.groups.setdefault(PLAIN_POSTERIOR, estimate.draws.copy(deep=True))
            self.problem.widen(estimate, self.density, self.mode)
        if self.problem.finish is not None:
            self.problem.finish(estimate)
        return estimate


def shortfall_of(estimate: Estimate) -> float:
    """Return about how many times as many draws a posterior's verdict needs."""
    return nuts.shortfall(estimate.tables["diagnostics"], estimate.tables.get("key diagnostics"))


def _at_every_draw(
    key: KeyQuantities, process: Process, draws: xr.Dataset, known: Known
) -> dict[str, xr.DataArray]:
    axes = {dim: draws[dim].to_numpy() for dim in ("chain", "draw")}
    templates = {name: values.expand_dims(axes) for name, values in key(process).items()}
    if not templates:
        return {}
    rows = []
    with progress("Checking the draws", draws.sizes["chain"] * draws.sizes["draw"]) as advance:
        for drawn in processes_at(process, draws):
            where = b"".join(value.tobytes() for value in drawn.params.values())
            if where not in known:
                known[where] = {name: values.to_numpy() for name, values in key(drawn).items()}
            rows.append(known[where])
            advance()
    return {
        name: t.copy(data=np.reshape([row[name] for row in rows], t.shape)) for name, t in templates.items()
    }
