"""What a family supplies for its likelihood to be maximised over a register's blocks."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core import checks
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.process import Process
from bayesdyn.core.run import Run
from bayesdyn.data.census import Census
from bayesdyn.data.panel import Panel
from bayesdyn.inference import statement
from bayesdyn.inference.block_sums import Params, Passes, Share
from bayesdyn.inference.density import GraphDensity
from bayesdyn.inference.distance import ConvexSet
from bayesdyn.inference.mode import LogDensity, Mode
from bayesdyn.inference.posterior import Posterior
from bayesdyn.inference.problem import Problem

if TYPE_CHECKING:
    from bayesdyn.inference.bayesian import BayesianModel

#: The search starts from an ordinary fit of so many people times periods.
START_CELLS = 30_000
#: Of the prior's weight, which keeps a maximum likelihood on its bound finite on the unconstrained scale.
PRIOR_IN_ML = 1e-3


class Peak(NamedTuple):
    """The maximum over a whole register, in the plan's coordinates less those that are profiled out."""

    mode: Mode
    params: Params
    loglik: float
    gradient: np.ndarray
    curvature: np.ndarray  # minus the Hessian
    noise: np.ndarray  # the variance of the gradient, clustered by person
    information: np.ndarray  # what the scores imply for the curvature
    density: LogDensity  # each call is a pass


class _OfRegister:
    """A graph's maps and prior, with another log density."""

    def __init__(self, graph: GraphDensity, density: LogDensity) -> None:
        self.graph = graph
        self.density = density

    def __getattr__(self, name: str) -> Any:
        return getattr(self.graph, name)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.density(x)


class _AtPeak(Posterior):
    """A posterior whose mode is known."""

    def __init__(self, plan: "RegisterPlan", peak: Peak) -> None:
        self.problem = plan.problem
        self.problem.gradient_noise = lambda *_: peak.noise
        self.data = plan.sample
        self.model = plan.density.model
        self.observed_data = None  # type: ignore[assignment]
        self.density = _OfRegister(plan.density, peak.density)  # type: ignore[assignment]
        self.estimated = plan.estimated
        self.mode = peak.mode


class RegisterPlan:
    """The coordinates of a search, and what becomes of its maximum. By default they are those of MAP.

    A family writes :meth:`share` and :meth:`context`, and names its subclass in ``model.register_plan``.
    """

    #: The number of coordinates, at the end of the vector, that have no prior and no draws.
    profiled = 0
    within: ConvexSet | None = None

    def __init__(self, model: "BayesianModel", method: str, census: Census, run: Run) -> None:
        self.model: Any = model
        self.method = method
        self.census = census
        self.sample = model.prepare(census.sample)
        self.run = run

    @staticmethod
    def share(template: Any, panel: Panel, weights: pd.Series) -> Share:
        """Lay out a panel, given its people's weights by id."""
        raise NotImplementedError

    def context(self, of_sample: Any) -> Any:
        """Return the context of the whole register, from that of the sample and from the census."""
        raise NotImplementedError

    def correct(self, peak: Peak, passes: Passes) -> np.ndarray | None:
        """Return what to add to the gradient in the parameters, if the likelihood is known to be biased."""
        return None

    def own_run(self, **changes: Any) -> Run:
        """A seed of its own makes the search the same each time, so that it can be resumed."""
        return replace(self.run, seed=np.random.SeedSequence(0), workers=1, **changes)

    def first_guess(self, template: Process) -> Params:
        """Return the parameters of an ordinary fit to a few people, as far as they mean the same."""
        few = self.model.prepare(checks.sample_of(self.sample, START_CELLS))
        run = self.own_run(replicate=True, pooled=self.run.pooled or self.sample)
        shapes = {name: value.shape for name, value in template.params.items()}
        found = self.model.estimate_map(few, run).process.params
        return {name: value for name, value in found.items() if shapes.get(name) == value.shape}

    @cached_property
    def start(self) -> Process:
        """A process near the maximum, in the context of the whole."""
        own = self.model.problem(self.sample, self.own_run(replicate=True)).template
        return type(own)(self.model, own.params | self.first_guess(own), self.context(own.context))

    @cached_property
    def problem(self) -> Problem:
        """That of the sample, in the context of the whole."""
        return self.model.problem(self.sample, self.own_run(start=self.start))

    @property
    def template(self) -> Process:
        """The process whose context and fixed parameters the shares have."""
        return self.problem.template

    @cached_property
    def density(self) -> GraphDensity:
        """The prior, and the maps to and from the unconstrained scale."""
        model = statement.standalone(self.problem, self.sample, internal=True).model
        return GraphDensity(model, self.problem.starts[0])

    @cached_property
    def estimated(self) -> list[str]:
        """The parameters that the vector sets."""
        return [name for name in self.template.params if name in self.density.model.named_vars]

    def first_point(self) -> np.ndarray:
        """Return the vector at which the search starts."""
        return self.density.start

    def params_at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return what a share takes."""
        return self.density.constrain(x, self.estimated)

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log prior and its gradient."""
        value, gradient = self.density.prior(x)
        weight = PRIOR_IN_ML if self.method == "ml" else 1.0
        return weight * value, weight * gradient

    def estimate(self, peak: Peak, robust: bool) -> Estimate:
        """Return the estimate with its draws, and with what the family says of the sample's records."""
        return _AtPeak(self, peak).laplace(self.run, robust)
