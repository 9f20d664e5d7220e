"""The process as a PyMC model, and where to start looking for its mode."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import batched
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from bayesdyn.core.priors import Prior
from bayesdyn.data.panel import Panel
from bayesdyn.inference.mode import Density, Mode
from bayesdyn.inference.problem import Problem, Search
from bayesdyn.mixture import parameters, simulation, table
from bayesdyn.mixture.careers import Classes
from bayesdyn.mixture.parameters import SHOCKS
from bayesdyn.mixture.process import MixtureProcess

if TYPE_CHECKING:
    from bayesdyn.inference.scope import Scope

_STEP = 1e-7
_MOST_SLOPES = 20_000_000  # entries of the table's Jacobian in memory at once
#: Panels that are simulated to find the bias of moment matching. They add one part in so many to the variance.
SIMULATED_PANELS = 16


class Units(NamedTuple):
    """The size of y and of its changes, to which the priors and the start are scaled."""

    y_mean: float = 0.0
    y_sd: float = 1.0
    growth_sd: float = 0.5

    @classmethod
    def of(cls, panel: Panel) -> "Units":
        """Return those of a panel, rounded so that they tell of nobody."""
        y = panel.frame["y"].to_numpy()
        growth = np.diff(y)[np.diff(panel.person_index) == 0]
        return cls(*(float(f"{value:.3g}") for value in (y.mean(), y.std(), growth.std() or y.std())))


class MixtureLikelihood:
    """One panel under the processes that share the specification and context of ``template``."""

    def __init__(self, template: MixtureProcess, panel: Panel, priors: Mapping[str, Prior]) -> None:
        self.template = template
        self.model = template.model
        self.panel = panel
        self.priors = priors
        self.filter = template.filter(panel)
        self.weights = self.filter.careers.records.weights
        self.clusters = panel.clusters_of(self.filter.careers.records.ids)
        held = (*self.model.fixed, *parameters.constants(self.model))
        self.estimated = [name for name in template.params if name not in held]

    def problem(self, start: MixtureProcess | None) -> Problem[MixtureProcess]:
        """Return what the optimiser and the sampler need."""
        careers = self.filter.careers
        ids = careers.records.ids.to_numpy()
        free = self.free_start(start)
        # A replaced prior may rule the start out; PyMC then picks one.
        first = {name: free[name] for name in self.priors if name not in self.model.priors}
        return Problem(
            self._build,
            self.template,
            [first],
            coords={"person": ids if ids.dtype.kind in "iuf" else ids.astype(str), "period": careers.times},
            misspecification="that a few normals describe each shock",
            gradient_noise=self.gradient_noise,
            average=self._average,
            search=Search(self.information),
        )

    def free_start(self, start: MixtureProcess | None) -> dict[str, np.ndarray]:
        """Return the variables that have priors at an earlier estimate, or else at a guess."""
        return parameters.free_values(self._naive_start if start is None else start.params)

    @cached_property
    def _naive_start(self) -> dict[str, np.ndarray]:
        """Symmetric shocks of a usual size, about the profile of those who work."""
        careers, units = self.filter.careers, Units.of(self.panel)
        works = np.isfinite(careers.records.frame["y"].to_numpy())
        odds = np.log(max((~works).sum(), 1) / works.sum())
        values = parameters.usual_values(self.model, self.template.context, units.y_sd, units.growth_sd, odds)
        values["profile"] = careers.regression_on_t()
        return {
            name: np.broadcast_to(values.get(name, 0.0), v.shape) for name, v in self.template.params.items()
        }

    def _build(self, scope: "Scope") -> None:
        import pytensor.tensor as pt

        from bayesdyn.mixture.ops import MixtureLoglik

        held = {name: pt.as_tensor(np.array(value)) for name, value in self.template.params.items()}
        dims = self.template.parameter_dims()
        constants = parameters.constants(self.model)
        params = {name: scope.derived(name, held[name].copy, dims[name]) for name in constants}
        for name in self.estimated:
            params[name] = self._parameter(scope, name, held | params)
        careers = self.filter.careers
        layout = [scope.data(name, values) for name, values in self.filter.layout.items()]
        classes = Classes(
            scope.data("t", careers.classes.t),
            scope.data("entered", careers.classes.entered),
            scope.data("marks", careers.classes.marks),
            {key: scope.data(f"{key}_design", design) for key, design in careers.classes.designs.items()},
        )

        def logp(y: Any, tensors: Mapping[str, Any]) -> Any:
            rows = table.build(self.model, {**held, **tensors}, classes, pt)
            return MixtureLoglik().by_person(rows, y, *layout, people=y.shape[0])

        def draw(rng: np.random.Generator, values: Mapping[str, np.ndarray]) -> np.ndarray:
            return simulation.like_observed(
                self.filter, self.filter.table({**self.template.params, **values}), rng
            )

        scope.observe(
            "y", careers.y, ("person", "period"), params, logp=logp, draw=draw, weights=self.weights
        )

    def _parameter(self, scope: "Scope", name: str, made: dict[str, Any]) -> Any:
        import pytensor.tensor as pt

        dims = self.template.parameter_dims()[name]
        if name in self.priors:
            return scope.parameter(name, self.priors[name], dims)
        wider = f"{name.partition('_')[2]}_wider"

        def make() -> Any:
            free = {
                own: scope.parameter(own, self.priors[own], None if own.startswith("widest") else wider)
                for own in parameters.free_names(name)
                if own in self.priors
            }
            return parameters.of_normals(name, made | free, pt)

        return scope.derived(name, make, dims)

    def _average(self, draws: xr.Dataset) -> dict[str, np.ndarray]:
        """Mean chances times mean means would not add up to zero."""
        means = draws.mean(("chain", "draw"))
        return {
            name: (means[name] - (means[name] * means[f"chance_{shock}"]).sum()).to_numpy()
            for shock in SHOCKS
            if (name := f"mean_{shock}") in self.estimated
        }

    def params_at(self, density: Density, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return all the parameters at an unconstrained vector."""
        return self.template.params | density.constrain(x, self.estimated)

    def table_at(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Return the table there."""
        return self.filter.table(self.params_at(density, x))

    def _table_slopes(self, density: Density, x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the derivative of the table in each coordinate. It is smooth and cheap, so differences do."""
        values = density.constrain(np.vstack([x, x + _STEP * np.eye(len(x))]), self.estimated)
        here, *moved = ({name: value[row] for name, value in values.items()} for row in range(len(x) + 1))
        start = self.filter.table(self.template.params | here)
        return ((self.filter.table(self.template.params | params) - start) / _STEP for params in moved)

    def pulled_back(self, density: Density, x: np.ndarray, d_table: np.ndarray) -> np.ndarray:
        """Return a gradient in the unconstrained vector, from that in the table."""
        return np.array([np.vdot(d_table, slope) for slope in self._table_slopes(density, x)])

    def scores(self, density: Density, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each person's log-likelihood, and in rows its gradient."""
        rows, ones = self.table_at(density, x), np.ones(len(self.weights))
        groups = batched(self._table_slopes(density, x), max(_MOST_SLOPES // rows.size, 1))
        runs = [self.filter.run(rows, ones, jacobian=np.stack(group, axis=-1)) for group in groups]
        return runs[0].loglik, np.hstack([run.scores for run in runs])

    def information(self, density: Density, x: np.ndarray, scores: np.ndarray | None = None) -> np.ndarray:
        """Return the outer product of people's scores, plus the prior's precision, which is diagonal."""
        scores = self.scores(density, x)[1] if scores is None else scores
        prior = (density.prior(x)[1] - density.prior(x + _STEP)[1]) / _STEP
        return (scores.T * self.weights) @ scores + np.diag(np.abs(prior))

    def gradient_noise(self, density: Density, mode: Mode) -> np.ndarray:
        """Return the variance of the weighted gradient, with that of the correction for bias."""
        terms = self.scores(density, mode.x)[1] * self.weights[:, None]
        terms -= terms.mean(axis=0)
        return self.clusters.covariance(terms) * (1 + self.model.nonemployment / SIMULATED_PANELS)
