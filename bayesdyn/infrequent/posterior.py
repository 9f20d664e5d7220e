"""The infrequent-shocks model in PyMC, on moments or on a panel."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.priors import Prior
from bayesdyn.core.run import Run
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.distance import sensitivity
from bayesdyn.inference.problem import Problem
from bayesdyn.inference.scope import Scope
from bayesdyn.infrequent.composite import Bins, Composite
from bayesdyn.infrequent.gmm import GmmTargets
from bayesdyn.infrequent.model_values import evaluate
from bayesdyn.infrequent.ops import graph
from bayesdyn.infrequent.parameters import AT, NAMES
from bayesdyn.infrequent.process import InfrequentProcess
from bayesdyn.infrequent.search import descend, mirrored

if TYPE_CHECKING:
    from bayesdyn.infrequent.model import InfrequentShocks

_TOLERANCE = 1e-7  # far below any sampling error, and a third faster than the default
# The data fix about sigma_psi / (1 + rho)^_TRADE_OFF: the power is 1/2 for a single shock, and less for several.
_TRADE_OFF = 0.4
_POSITIVE = ("Beta", "LogitNormal", "LogNormal", "Exponential", "Gamma", "InverseGamma", "Half")


def problem(model: "InfrequentShocks", data: Panel | Moments, run: Run) -> Problem[InfrequentProcess]:
    """Return the Bayesian model of the data, started at the global minimum of the distance between moments."""
    if model.bounds:
        raise ValueError("bounds= is for GMM. Give the parameter a Uniform or TruncatedNormal prior instead.")
    targets = GmmTargets(model, data, run)
    priors = model.priors_for(data)
    if not targets.names:
        raise ValueError("Every parameter is fixed, so there is no posterior. Free one, or use method='gmm'.")
    nearest = targets.minimise(run)[0].x
    likelihood = (
        _OfPanel(targets, data, nearest) if isinstance(data, Panel) else _OfMoments(targets, priors, nearest)
    )
    straighten = {"rho", "sigma_psi"} <= set(targets.names) and "sigma_psi" not in model.priors

    def build(scope: Scope) -> None:
        params: dict[str, Any] = dict(zip(NAMES, targets.space.base, strict=True))
        for name in targets.names:
            if name != "sigma_psi" or not straighten:
                params[name] = scope.parameter(name, priors[name])
        if straighten:
            params["sigma_psi"] = scope.derived(
                "sigma_psi", lambda: _along_trade_off(scope, priors["sigma_psi"], params["rho"])
            )
        likelihood.observe(scope, params)

    def finish(estimate: Estimate) -> None:
        if not run.replicate:
            targets.describe(estimate, nearest)
            estimate.notes.append(likelihood.note)
            estimate.flags = {name: "fixed" for name in NAMES if name not in targets.names}

    theta = targets.space.interior().inside(
        likelihood.theta
    )  # the sampler's coordinates are infinite on a bound
    if "rho" in targets.names:
        theta[AT["rho"]] = np.clip(theta[AT["rho"]], 0.02, 0.98)
    start = likelihood.start | {name: theta[AT[name]] for name in targets.names}
    start = {name: _supported(value, priors[name]) for name, value in start.items()}
    if straighten:
        start["scale_psi"] = start.pop("sigma_psi") / (1 + start["rho"]) ** _TRADE_OFF
    return Problem(build, targets.process(theta), [start], likelihood.coords, adjusted=True, finish=finish)


def _along_trade_off(scope: Scope, prior: Prior, rho: Any) -> Any:
    """Return ``sigma_psi``, with its gamma prior unchanged, as a multiple of a variable that varies less with rho."""
    factor = (1 + rho) ** _TRADE_OFF
    rate = scope.data("rate_psi", prior.arguments["beta"]) * factor
    return pm.Gamma(scope.name("scale_psi"), alpha=prior.arguments["alpha"], beta=rate) * factor


def _supported(value: float, prior: Prior) -> float:
    """Move a starting value to where its prior allows it."""
    low, high = prior.arguments.get("lower", -np.inf), prior.arguments.get("upper", np.inf)
    margin = 0.01 * min(high - low, prior.arguments.get("sigma", np.inf)) if high - low < np.inf else 1e-3
    value = max(abs(value), 1e-6) if prior.distribution.startswith(_POSITIVE) else value
    return float(np.clip(value, low + margin, high - margin))


class _OfMoments:
    """The moments as independent normals whose variance is a multiple of their inverse weight.

    The multiple is the squared misfit plus a floor, which is as much as sampling error needs once the
    correlation of the moments is allowed for. Without it a model that fits well would be too sure of itself.
    A random draw is a table of moments that misses the model's by that much.
    """

    note = (
        "This is a quasi-posterior. It treats the misses as independent errors in proportion to the inverse root "
        "of the weights, with an estimated scale, misfit. Its intervals say how far a parameter can move before "
        "the fit is noticeably worse than it already is: they are not confidence intervals."
    )

    def __init__(self, targets: GmmTargets, priors: Mapping[str, Prior], theta: np.ndarray) -> None:
        self.distance = distance = targets.distance
        self.prior = priors["misfit"]
        self.theta = theta
        self.coords = {"moment": np.array(targets.moments.labels)[targets.used]}
        duals = evaluate(theta, distance.rows, True)
        slopes = duals[:, 1:][:, targets.space.free]
        self.floor = 0.0
        self.unit = 1 / distance.weights
        covariance = targets.covariance(slopes)
        if covariance is not None and targets.variance is not None and targets.variance[targets.used].any():
            self.unit *= np.mean(distance.weights * targets.variance[targets.used])
            naive = sensitivity(slopes, distance.weights) ** 2 @ self.unit
            self.floor = float(np.mean(np.diag(covariance)[naive > 0] / naive[naive > 0]))
        square = np.mean((duals[:, 0] - distance.data) ** 2 / self.unit)
        self.start = {"misfit": np.sqrt(max(square - self.floor, 0.01 * self.floor, 1e-12))}

    def observe(self, scope: Scope, params: Mapping[str, Any]) -> None:
        """Add the observed variable ``moments``."""
        rows = self.distance.rows
        multiple = scope.data("floor", self.floor) + scope.parameter("misfit", self.prior) ** 2
        mean = graph(params, rows, _TOLERANCE, scope.data("rows", rows))
        sigma = pt.sqrt(multiple * scope.data("unit", self.unit))
        pm.Normal(mu=mean, sigma=sigma, **scope.observed("moments", self.distance.data, "moment"))


class _OfPanel:
    """The likelihood of each person's binned growth rates, adjusted at its maximum; see ``Composite.adjust``.

    A person's log density is her tempered likelihood, less her share of the adjustment's penalty. A random
    draw is the counts of a panel simulated from the process, so it keeps the dependence within a person.
    """

    def __init__(self, targets: GmmTargets, panel: Panel, theta: np.ndarray) -> None:
        self.panel = panel
        self.template = targets.process(theta)
        self.bins = Bins.of(self.template._design, panel, targets.model.months)
        self.composite = composite = Composite(
            self.bins, panel.wide().y, panel.person_weights, panel.clusters
        )
        space = targets.space.interior()
        self.theta = descend(composite, space, min(mirrored(theta, space), key=composite)).x
        self.adjusted = composite.adjust(self.theta, space.free)
        self.coords = {"bin": np.arange(len(self.bins.offset))}
        self.start: dict[str, float] = {}
        effects = self.adjusted.effects
        self.note = (
            "The likelihood is that of binned growth rates, with a bin for the point mass. A person's growth rates "
            f"are dependent, which multiplies variances by {effects[0]:.2g} to {effects[-1]:.3g}, and the intervals "
            "allow for that. They do not allow for misfit."
        )

    def observe(self, scope: Scope, params: Mapping[str, Any]) -> None:
        """Add the observed variable ``growth``."""
        bins, adjusted, panel = self.bins, self.adjusted, self.panel
        rows = scope.data("rows", bins.rows)
        matrix = scope.data("scores", adjusted.matrix)
        target = scope.data("observed_scores", adjusted.target)

        def shares_and_penalty(values: Mapping[str, Any]) -> tuple[Any, Any]:
            shares = bins.matrix @ graph(values, bins.rows, _TOLERANCE, rows) + bins.offset
            return shares, ((matrix @ shares - target) ** 2).sum() / 2

        def logp(counts: Any, values: Mapping[str, Any]) -> Any:
            shares, penalty = shares_and_penalty(values)
            return (
                counts @ pt.log(shares) / scope.data("tempering", adjusted.effects[-1])
                - penalty / counts.shape[0]
            )

        def total(values: Mapping[str, Any]) -> Any:
            shares, penalty = shares_and_penalty(values)
            at_maximum = scope.data("best_shares", bins.probabilities(self.theta)[:, 0])
            return scope.data("effective_counts", adjusted.counts) @ pt.log(shares / at_maximum) - penalty

        def draw(rng: np.random.Generator, values: Mapping[str, np.ndarray]) -> np.ndarray:
            return bins.counts(self.template.with_params(values).simulate(like=panel, seed=rng).wide().y)

        scope.observe(
            "growth",
            self.composite.by_person,
            ("person", "bin"),
            params,
            logp=logp,
            draw=draw,
            weights=panel.person_weights,
            total=total,
        )
