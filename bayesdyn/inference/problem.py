"""What a family hands to the shared optimiser and sampler."""

from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.process import Process
from bayesdyn.inference.mode import Density, Mode

if TYPE_CHECKING:
    from bayesdyn.inference.scope import Scope


type Metric = Callable[[Density, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Search:
    """How the optimiser and the sampler go about a difficult posterior. Most families need none of this.

    Attributes
    ----------
    metric, sample_with_metric
        A cheap stand-in for minus the Hessian at an unconstrained vector (see ``find_mode``), and whether
        NUTS is whitened by it, not by the Hessian at the mode.
    penalised
        Whether the density has several local optima, so that the first search should begin with a penalty on
        leaving its start. Needs a metric.
    spread
        Whether to refine the whitening first, for a posterior far from normal; see ``spread_over_bulk``.
    compile_for_map
        Whether MAP should compile the graph, as NUTS does. That takes 10 to 60 s once on each machine.
    curved_along
        A scalar parameter against which the others trade off along a curve. Where it is uncertain, the draws
        of MAP follow that curve; see ``slices``.
    """

    metric: Metric | None = None
    sample_with_metric: bool = False
    penalised: bool = False
    spread: bool = False
    compile_for_map: bool = False
    curved_along: str = ""


@dataclass
class Problem[P: Process]:
    """A family's Bayesian model of one data set.

    Attributes
    ----------
    build
        Adds the priors and the observed data to a ``Scope``, with a parameter or a derived variable named
        for each parameter of ``template`` that is estimated. It may be called more than once.
    template
        Supplies the context, the dimensions of the parameters, and the value of any that the model lacks.
    starts
        Where to start the search for the mode: values of free variables. The best end point wins.
    coords
        The labels of further dimensions. Those of ``template``, and ``person`` and ``period``, are known.
    misspecification
        What the likelihood assumes and real data break, as in "normal shocks". By default the draws are then
        calibrated to errors clustered by person, as they are whenever there are survey weights.
    pointwise
        Each person's part of the likelihood at a process, where that is not ``process.scorer(panel)``.
    gradient_noise
        The covariance over samples of the log-likelihood's gradient at the mode, on the unconstrained scale,
        where it is not just the outer product of people's scores, as after a first stage.
    adjusted
        Whether the likelihood already allows for weights and dependence, so that no calibration is needed.
    widen
        Adds uncertainty from outside the model to the draws, in place, after they have been checked.
    finish
        Adds the family's notes, problems, cautions, details and tables to a finished estimate, in place.
    average
        The parameters that stand for a posterior's draws, where their plain means would not.
    search
        The settings of the optimiser and the sampler. Each may also be given, and read, by its own name.

    Notes
    -----
    ``known_wrong`` is another name for ``misspecification``, and ``ease_in`` for ``search.penalised``.
    """

    build: Callable[["Scope"], None]
    template: P
    starts: list[Mapping[str, ArrayLike]] = field(default_factory=lambda: [{}])
    coords: Mapping[str, ArrayLike] = field(default_factory=dict)
    known_wrong: InitVar[str | None] = None
    pointwise: Callable[[P], np.ndarray] | None = None
    gradient_noise: Callable[[Density, Mode], np.ndarray] | None = None
    adjusted: bool = False
    metric: InitVar[Metric | None] = None
    sample_with_metric: InitVar[bool | None] = None
    ease_in: InitVar[bool | None] = None
    spread: InitVar[bool | None] = None
    compile_for_map: InitVar[bool | None] = None
    widen: Callable[[Estimate, Density, Mode], None] | None = None
    finish: Callable[[Estimate], None] | None = None
    average: Callable[[xr.Dataset], Mapping[str, np.ndarray]] | None = None
    curved_along: InitVar[str | None] = None
    search: Search = field(default_factory=Search)
    misspecification: str = ""

    def __post_init__(self, known_wrong: str | None, *settings: Any) -> None:  # type: ignore[override]
        if known_wrong is not None:
            self.misspecification = known_wrong
        named = zip(_SETTINGS, settings, strict=True)
        self.search = replace(self.search, **{name: value for name, value in named if value is not None})


def _setting(name: str) -> property:
    """An attribute of ``Problem`` that stands for one of its ``search``."""

    def write(problem: Problem, value: Any) -> None:
        problem.search = replace(problem.search, **{name: value})

    return property(lambda problem: getattr(problem.search, name), write)


_SETTINGS = [setting.name for setting in fields(Search)]
for _name in _SETTINGS:
    setattr(Problem, _name, _setting(_name))
Problem.ease_in = _setting("penalised")  # type: ignore[attr-defined]
Problem.known_wrong = property(  # type: ignore[attr-defined]
    lambda problem: problem.misspecification, lambda problem, text: setattr(problem, "misspecification", text)
)
