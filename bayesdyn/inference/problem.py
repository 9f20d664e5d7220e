"""What a family hands to the shared optimiser and sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.process import Process
from bayesdyn.inference.mode import Mode

if TYPE_CHECKING:
    from bayesdyn.inference.density import Density
    from bayesdyn.inference.scope import Scope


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
    known_wrong
        What the likelihood assumes and real data break, as in "normal shocks". By default the draws are then
        calibrated to errors clustered by person, as they are whenever there are survey weights.
    pointwise
        Each person's part of the likelihood at a process, where that is not ``process.scorer(panel)``.
    gradient_noise
        The covariance over samples of the log-likelihood's gradient at the mode, on the unconstrained scale,
        where it is not just the outer product of people's scores, as after a first stage.
    adjusted
        Whether the likelihood already allows for weights and dependence, so that no calibration is needed.
    metric, sample_with_metric
        A cheap stand-in for minus the Hessian at an unconstrained vector (see ``find_mode``), and whether
        NUTS is whitened by it, not by the Hessian at the mode.
    ease_in
        Whether the density has several peaks, so that the first climb should begin tied to its start. Needs a metric.
    spread
        Whether to refine that whitening first, for a posterior far from normal; see ``spread_over_bulk``.
    compile_for_map
        Whether MAP should compile the graph, as NUTS does. That takes 10 to 60 s once on each machine.
    widen
        Adds uncertainty from outside the model to the draws, in place, after they have been checked.
    finish
        Adds the family's notes, problems, cautions, details and tables to a finished estimate, in place.
    average
        The parameters that stand for a posterior's draws, where their plain means would not.
    curved_along
        A scalar parameter against which the others trade off along a curve. Where it is uncertain, the draws
        of MAP follow that curve; see ``slices``.
    """

    build: Callable[["Scope"], None]
    template: P
    starts: list[Mapping[str, ArrayLike]] = field(default_factory=lambda: [{}])
    coords: Mapping[str, ArrayLike] = field(default_factory=dict)
    known_wrong: str = ""
    pointwise: Callable[[P], np.ndarray] | None = None
    gradient_noise: Callable[["Density", Mode], np.ndarray] | None = None
    adjusted: bool = False
    metric: Callable[["Density", np.ndarray], np.ndarray] | None = None
    sample_with_metric: bool = False
    ease_in: bool = False
    spread: bool = False
    compile_for_map: bool = False
    widen: Callable[[Estimate, "Density", Mode], None] | None = None
    finish: Callable[[Estimate], None] | None = None
    average: Callable[[xr.Dataset], Mapping[str, np.ndarray]] | None = None
    curved_along: str = ""
