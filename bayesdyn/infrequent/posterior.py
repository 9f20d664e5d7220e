"""The infrequent-shocks model in PyMC, on moments or on a panel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.core.priors import Prior
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import Problem
from bayesdyn.inference.distance import sensitivity
from bayesdyn.infrequent.composite import Bins, Composite
from bayesdyn.infrequent.formulas import evaluate
from bayesdyn.infrequent.gmm import Targets
from bayesdyn.infrequent.ops import graph
from bayesdyn.infrequent.parameters import AT, NAMES
from bayesdyn.infrequent.search import descend, mirrored

_TOLERANCE = 1e-7  # far below any sampling error, and a third faster than the default
# The data fix about sigma_psi / (1 + rho)^_RIDGE: the power is 1/2 for a single shock, and less for several.
_RIDGE = 0.4
_POSITIVE = ("Beta", "LogitNormal", "LogNormal", "Exponential", "Gamma", "InverseGamma", "Half")


def problem(model: Any, data: Panel | Moments, run: Run) -> Problem:
    """Return the PyMC model of the data, started at the global minimum of the distance between moments."""
    if model.bounds:
        raise ValueError("bounds= is for GMM. Give the parameter a Uniform or TruncatedNormal prior instead.")
    targets, priors = Targets(model, data, run), model.priors_for(data)
    if not targets.names:
        raise ValueError("Every parameter is fixed, so there is no posterior. Free one, or use method='gmm'.")
    theta, pointwise = targets.minimise(run)[0].x, None
    start: dict[str, float] = {}
    straighten = {"rho", "sigma_psi"} <= set(targets.names) and "sigma_psi" not in model.priors
    with pm.Model() as pymc_model:
        params = dict(zip(NAMES, theta, strict=True))
        params |= {n: priors[n].build(n) for n in targets.names if n != "sigma_psi" or not straighten}
        if straighten:
            params["sigma_psi"] = _along_ridge(priors["sigma_psi"], params["rho"])
        if isinstance(data, Panel):
            theta, note, pointwise = _panel_likelihood(targets, data, params, theta)
        else:
            start, note = _quasi_likelihood(targets, params, priors["misfit"], theta)
    # The sampler's coordinates are infinite on a bound.
    theta = targets.space.interior().inside(theta)
    if "rho" in targets.names:
        theta[AT["rho"]] = np.clip(theta[AT["rho"]], 0.02, 0.98)
    start |= {name: theta[AT[name]] for name in targets.names}

    def finish(estimate: Estimate) -> None:
        if run.start is None:
            targets.describe(estimate)
            estimate.notes.append(note)
            estimate.flags = {name: "fixed" for name in NAMES if name not in targets.names}

    start = {name: _supported(value, priors[name]) for name, value in start.items()}
    if straighten:
        start["scale_psi"] = start.pop("sigma_psi") / (1 + start["rho"]) ** _RIDGE
    return Problem(pymc_model, targets.process(theta), [start], pointwise=pointwise, finish=finish)


def _along_ridge(prior: Prior, rho: Any) -> Any:
    """Add ``sigma_psi``, with its gamma prior unchanged, as a multiple of a variable that varies less with rho."""
    factor = (1 + rho) ** _RIDGE
    scale = pm.Gamma("scale_psi", alpha=prior.arguments["alpha"], beta=prior.arguments["beta"] * factor)
    return pm.Deterministic("sigma_psi", scale * factor)


def _supported(value: float, prior: Prior) -> float:
    """Move a starting value to where its prior allows it."""
    low, high = prior.arguments.get("lower", -np.inf), prior.arguments.get("upper", np.inf)
    margin = 0.01 * min(high - low, prior.arguments.get("sigma", np.inf)) if high - low < np.inf else 1e-3
    value = max(abs(value), 1e-6) if prior.distribution.startswith(_POSITIVE) else value
    return float(np.clip(value, low + margin, high - margin))


def _quasi_likelihood(
    targets: Targets, params: dict[str, Any], prior: Prior, theta: np.ndarray
) -> tuple[dict[str, float], str]:
    """Add the moments as independent normals whose variance is a multiple of their inverse weight.

    The multiple is the squared misfit plus a floor, which is as much as sampling error needs once the
    correlation of the moments is allowed for. Without it a model that fits well would be too sure of itself.
    """
    distance, variance = targets.distance, targets.variance
    duals = evaluate(theta, distance.rows, True)
    slopes, floor, unit = duals[:, 1:][:, targets.space.free], 0.0, 1 / distance.weights
    if variance is not None and variance[targets.used].any():
        unit = unit * np.mean(distance.weights * variance[targets.used])
        naive = sensitivity(slopes, distance.weights) ** 2 @ unit
        sandwich = np.diag(targets.covariance(slopes))  # type: ignore[arg-type]
        floor = float(np.mean(sandwich[naive > 0] / naive[naive > 0]))
    model = pm.modelcontext(None)
    model.add_coord("moment", np.array(targets.moments.labels)[targets.used])
    scale = pt.sqrt(floor + prior.build("misfit") ** 2)
    mean = graph(params, distance.rows, _TOLERANCE)
    pm.Normal("moments", mean, scale * np.sqrt(unit), observed=distance.values, dims="moment")
    square = np.mean((duals[:, 0] - distance.values) ** 2 / unit)
    note = (
        "This is a quasi-posterior. It treats the misses as independent errors in proportion to the inverse root "
        "of the weights, with an estimated scale, misfit. Its intervals say how far a parameter can move before "
        "the fit is noticeably worse than it already is: they are not confidence intervals."
    )
    return {"misfit": np.sqrt(max(square - floor, 0.01 * floor, 1e-12))}, note


def _panel_likelihood(
    targets: Targets, panel: Panel, params: dict[str, Any], theta: np.ndarray
) -> tuple[np.ndarray, str, Callable[[Any], np.ndarray]]:
    """Add the likelihood of the binned growth rates, adjusted at its maximum; see ``Composite.adjust``."""
    bins, space = Bins(targets.process(theta)._design, panel.n_periods), targets.space.interior()
    composite = Composite(bins, panel.wide().y)
    theta = descend(composite, space, min(mirrored(theta, space), key=composite)).x
    adjusted = composite.adjust(theta, space.free)
    pm.modelcontext(None).add_coords(
        {"bin": np.arange(len(bins.offset)), "direction": range(len(adjusted.target))}
    )
    shares = bins.matrix @ graph(params, bins.rows, _TOLERANCE) + bins.offset
    counts = pm.Data("effective_counts", adjusted.counts, dims="bin")
    scores = pm.Data("scores", adjusted.matrix, dims=("direction", "bin")) @ shares
    scores -= pm.Data("observed_scores", adjusted.target, dims="direction")
    pm.Potential("growth", counts @ pt.log(shares / bins.probabilities(theta)[:, 0]) - scores @ scores / 2)
    note = (
        "The likelihood is that of binned growth rates, with a bin for the point mass. A person's growth rates are "
        f"dependent, which multiplies variances by {adjusted.effects[0]:.2g} to {adjusted.effects[-1]:.3g}, and "
        "the intervals allow for that. They do not allow for misfit."
    )
    return (
        theta,
        note,
        lambda p: composite.by_person @ np.log(bins.probabilities(p._theta, tol=_TOLERANCE)[:, 0]),
    )
