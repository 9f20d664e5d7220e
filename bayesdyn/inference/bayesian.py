"""MAP and posterior sampling for any family that can state itself as a PyMC model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Model, Run, announce
from bayesdyn.core.process import Process
from bayesdyn.data.errors import check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.mode import Mode, find_mode, inverse_root, spread_over_bulk
from bayesdyn.inference.progress import progress

if TYPE_CHECKING:
    import pymc as pm

    from bayesdyn.inference.density import Density

_LAPLACE_DRAWS = 1000


@dataclass
class Problem:
    """A family's PyMC model on one data set."""

    # Has a variable, free or deterministic, named for each parameter of `template` that is estimated.
    model: "pm.Model"
    # Supplies the context, and the value of any parameter that the model lacks.
    template: Process
    # Where to start the search for the mode: values of free variables. The best end point wins.
    starts: list[Mapping[str, Any]] = field(default_factory=lambda: [{}])
    # A cheap stand-in for minus the Hessian at an unconstrained vector; see `find_mode`.
    metric: Callable[["Density", np.ndarray], np.ndarray] | None = None
    # Whether NUTS is whitened by that metric, not by the Hessian at the mode.
    sample_with_metric: bool = False
    # Whether to refine that whitening first, for a posterior far from normal; see `spread_over_bulk`.
    spread: bool = False
    # Each person's log-likelihood, where the family has a faster way than `process.loglik(data)`.
    pointwise: Callable[[Any], np.ndarray] | None = None
    # Adds uncertainty from outside the model to the draws, in place, after they have been checked.
    widen: Callable[[Estimate, "Density", Mode], None] | None = None
    # Adds the family's notes, problems, details and tables to a finished estimate, in place.
    finish: Callable[[Estimate], None] | None = None


@dataclass(frozen=True, repr=False)
class BayesianModel[P: Process](Model[P]):
    """A model that gets ``to_pymc``, ``method="map"`` and ``sample`` from its ``problem``."""

    default_target_accept: ClassVar[float] = 0.8
    default_tune: ClassVar[int] = 400
    default_chains: ClassVar[int] = 4

    def problem(self, data: Any, run: Run) -> Problem:
        raise NotImplementedError

    def key_quantities(self, process: Any) -> Mapping[str, xr.DataArray]:
        """What users will publish, if not the parameters: these must then pass the strict checks."""
        return {}

    def to_pymc(self, data: Any) -> "pm.Model":
        """Return the PyMC model that ``sample`` and ``method="map"`` use, to inspect or extend."""
        return self.problem(self.prepare(data), Run(np.random.SeedSequence(0))).model

    def sample(
        self,
        data: Any,
        *,
        draws: int = 1000,
        tune: int | None = None,
        chains: int | None = None,
        seed: int | None = None,
        cores: int | None = None,
        target_accept: float | None = None,
    ) -> Fit:
        """Draw from the posterior with NUTS, started around the mode and whitened by the curvature there.

        The draws are checked for divergences, R-hat and effective sample size. A failed check raises a
        ``ConvergenceWarning`` and makes ``converged`` False.

        Parameters
        ----------
        data
            A ``Panel``, or ``Moments`` where the model takes them.
        draws, tune, chains
            Draws kept and tuning steps in each chain, and the number of chains. By default 4 chains tune
            for 400 steps, unless the model's page says otherwise.
        seed
            Fixes the result for any ``cores``.
        cores
            Chains to run at once; by default as many as the machine allows.
        target_accept
            Raise it towards 1 to remove divergences.
        """
        options = {
            "draws": check_count("draws", draws, 8, 1_000_000),
            "tune": check_count("tune", self.default_tune if tune is None else tune, 1),
            "chains": check_count("chains", self.default_chains if chains is None else chains, 1, 256),
            "cores": None if cores is None else check_count("cores", cores, 1),
            "target_accept": self.default_target_accept if target_accept is None else target_accept,
        }
        if target_accept is not None and not 0 < target_accept < 1:
            raise ValueError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
        return announce(self.run_estimator(self._sample_nuts, data, "nuts", seed, 1, options))

    def estimate_map(self, data: Any, run: Run, *, max_iterations: int = 2000) -> Estimate:
        problem = self.problem(data, run)
        density, mode = _maximise(problem, check_count("max_iterations", max_iterations, 1))
        names = _estimated(problem)
        estimate = Estimate(
            problem.template.with_params(density.constrain(mode.x, names)), -mode.logp, mode.problems
        )
        if run.start is None:
            noise = run.draws_rng().standard_normal((_LAPLACE_DRAWS // 2, len(mode.x)))
            points = mode.x + np.concatenate([noise, -noise]) @ mode.factor.T
            estimate.draws = estimate.process.stack(density.constrain(points, names))
            estimate.draws_kind = "laplace"
        return _finished(problem, estimate, density, mode)

    def _sample_nuts(self, data: Any, run: Run, **options: Any) -> Estimate:
        from bayesdyn.inference import nuts

        problem = self.problem(data, run)
        density, mode = _maximise(problem, 2000)
        factor = mode.factor
        if problem.metric is not None and (problem.sample_with_metric or mode.problems):
            factor = inverse_root(problem.metric(density, mode.x))[0]
        centre, factor = (
            spread_over_bulk(density, mode.x, factor, run.rng()) if problem.spread else (mode.x, factor)
        )
        points, statistics = nuts.run_nuts(density, centre, factor, run.rng(), **options)
        posterior = _label_posterior(problem, density, points)
        process = problem.template.with_params(posterior.mean(("chain", "draw")))  # type: ignore[arg-type]
        estimate = Estimate(process, -mode.logp, draws=posterior, draws_kind="posterior")
        estimate.groups["sample_stats"] = statistics
        key = self._revisit_draws(problem, data, estimate)
        estimate.tables["diagnostics"] = nuts.diagnostics_table({str(k): v for k, v in posterior.items()})
        if key:
            estimate.tables["key diagnostics"] = nuts.diagnostics_table(key)
        tables = estimate.tables
        estimate.problems += nuts.verdict(tables["diagnostics"], tables.get("key diagnostics"), statistics)
        return _finished(problem, estimate, density, mode)

    def _revisit_draws(self, problem: Problem, data: Any, estimate: Estimate) -> dict[str, xr.DataArray]:
        """Store each draw's log-likelihood by person, and return its key quantities."""
        fit: Fit = Fit(estimate, data, {})
        scored = isinstance(data, Panel) and estimate.process.outcome() is not None
        pointwise = problem.pointwise or (lambda process: process.person_loglik(data))
        logliks, quantities = [], []
        with progress("Checking the draws", fit.n_draws) as advance:
            for process in fit.processes():
                logliks.append(pointwise(process) if scored else None)
                quantities.append({name: v.to_numpy() for name, v in self.key_quantities(process).items()})
                advance()
        axes = {dim: estimate.groups["sample_stats"][dim].to_numpy() for dim in ("chain", "draw")}
        key = {name: v.expand_dims(axes) for name, v in self.key_quantities(estimate.process).items()}
        return {
            name: v.copy(data=np.reshape([q[name] for q in quantities], v.shape)) for name, v in key.items()
        }


def _finished(problem: Problem, estimate: Estimate, density: "Density", mode: Mode) -> Estimate:
    if problem.widen is not None and estimate.draws is not None:
        problem.widen(estimate, density, mode)
    if problem.finish is not None:
        problem.finish(estimate)
    return estimate


def _estimated(problem: Problem) -> list[str]:
    return [name for name in problem.template.params if name in problem.model.named_vars]


def _maximise(problem: Problem, max_iterations: int) -> tuple["Density", Mode]:
    from bayesdyn.inference.density import Density

    density = Density(problem.model, problem.starts[0])
    metric = None if problem.metric is None else partial(problem.metric, density)
    starts = [density.start, *map(density.unconstrain, problem.starts[1:])]
    return density, max((find_mode(density, x, metric, max_iterations) for x in starts), key=lambda m: m.logp)


def _label_posterior(problem: Problem, density: "Density", points: np.ndarray) -> xr.Dataset:
    """Label the parameters of the process and, for PyMC's own tools, the free variables."""
    model, template = problem.model, problem.template
    free = [rv.name for rv in model.free_RVs if rv.name not in template.params]
    values = density.constrain(points, [*_estimated(problem), *free])
    params = {
        name: np.broadcast_to(values.get(name, value), (*points.shape[:2], *value.shape)).copy()
        for name, value in template.params.items()
    }
    posterior = template.label(params, ("chain", "draw"))
    for name in free:
        dims = model.named_vars_to_dims.get(name) or [f"{name}_dim_{i}" for i in range(values[name].ndim - 2)]
        coords = {d: list(model.coords[d]) for d in dims if model.coords.get(d) and d not in posterior.coords}
        posterior[name] = xr.DataArray(values[name], dims=("chain", "draw", *dims), coords=coords)
    return posterior
