"""The error-components model in PyMC."""

from math import comb
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesdyn.components.layout import Layout
from bayesdyn.components.likelihood import Likelihood
from bayesdyn.components.ops import KalmanLoglik
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import Problem


class SoftClip(Transform):
    """A map from the line to (-1, 1) that is straight except near the ends.

    Intercepts and slopes trade off against rho along a ridge that is straight in their correlation. The
    usual logistic map bends it, and NUTS then mixes slowly.
    """

    name, reach = "softclip", 10.0

    def backward(self, value: Any, *inputs: Any) -> Any:
        return (pt.softplus(value + self.reach) - pt.softplus(value - self.reach)) / self.reach - 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.expm1((value + 1) * self.reach) / -pt.expm1((value - 1) * self.reach)) - self.reach

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        constant = np.log(-np.expm1(-2 * self.reach) / self.reach)
        return constant - pt.softplus(-value - self.reach) - pt.softplus(value - self.reach)


def problem(model: Any, panel: Panel, run: Run) -> Problem:
    """Return the PyMC model of a panel, started near the maximum of its likelihood."""
    likelihood = Likelihood(model, panel, run)
    layout, priors = likelihood.layout, model.priors_for(panel)
    theta = layout.expand(likelihood.starts[0] if run.start else likelihood.maximise(30).x)
    coords: dict[str, Any] = dict(layout.axis(name) for name, at in layout.slots.items() if at.ndim)
    coords |= {"person": panel.wide().ids, "period": panel.wide().times}
    with pm.Model(coords=coords) as pymc_model:
        values = _parameters(layout, priors)
        free = pt.concatenate([pt.atleast_1d(values[name]) for name in layout.slots])
        dims = {"deviations": ("person", "period"), "seen": ("person", "period"), "experience": "person"}
        data = [pm.Data(name, array, dims=dims.get(name)) for name, array in likelihood.filter.arrays.items()]
        loglik = KalmanLoglik()(pt.as_tensor(layout.pack({}))[layout.free].set(free), *data)[0]
        pm.Potential("y", loglik, dims="person")

    def finish(estimate: Estimate) -> None:
        estimate.notes += [
            *likelihood.notes,
            "The posterior assumes normal shocks. With fat tails its intervals are too narrow; those of "
            "method='ml' allow for them.",
        ]

    template = ComponentsProcess(model, layout.unpack(theta), layout.context)
    inside = _interior(layout, template.params)
    start = {name: value for name, value in inside.items() if name in priors and name not in model.priors}
    return Problem(
        pymc_model,
        template,
        [start],
        pointwise=lambda process: likelihood.filter(layout.pack(process.params))[0],
        finish=finish,
    )


def _parameters(layout: Layout, priors: dict[str, Any]) -> dict[str, Any]:
    """Add the priors to the model in context, and return every parameter of the process."""
    values = {
        name: priors[name].build(name, dims=layout.axis(name)[0] if at.ndim else None)
        for name, at in layout.slots.items()
        if name in priors
    }
    if "cov_alpha_beta" in layout.slots:
        # A user's prior may have another support, so it keeps PyMC's own transform.
        options = {} if "corr_alpha_beta" in layout.model.priors else {"default_transform": SoftClip()}
        correlation = priors["corr_alpha_beta"].build("corr_alpha_beta", **options)
        covariance = correlation * pt.sqrt(values["var_alpha"] * values["var_beta"])
        values["cov_alpha_beta"] = pm.Deterministic("cov_alpha_beta", covariance)
    for shock, at in layout.shocks.items():
        if len(at) > 1:
            # A polynomial whose Bernstein coefficients are positive is positive at every age.
            name = f"var_{shock}_powers"
            dim = layout.axis(name)[0]
            ratios = priors[f"profile_{shock}"].build(f"profile_{shock}", dims=dim)
            powers = _bernstein_to_powers(len(at) - 1, max(layout.oldest, 1.0)) @ (ratios - 1)
            values[name] = pm.Deterministic(name, values[f"var_{shock}"] * powers, dims=dim)
    return values


def _bernstein_to_powers(degree: int, span: float) -> np.ndarray:
    """Coefficients on h, h^2, ... of the Bernstein polynomials 1 to ``degree`` on (0, span)."""
    orders = range(1, degree + 1)
    return np.array(
        [[(-1) ** (j + k) * comb(degree, j) * comb(j, k) / span**j for k in orders] for j in orders]
    )


def _interior(layout: Layout, params: dict[str, np.ndarray]) -> dict[str, Any]:
    """Move an estimate off its bounds, where the sampler's coordinates are infinite."""
    start: dict[str, Any] = {}
    for name, value in params.items():
        if name in ("rho", "theta"):
            start[name] = np.clip(value, -0.98, 0.98)
        elif name.startswith("loading_"):
            start[name] = np.clip(value, 0.5, 2)
        elif name.startswith("var_") and not value.ndim:
            start[name] = np.maximum(value, 0.01 * layout.units[layout.slots[name]])
    if "cov_alpha_beta" in params:
        correlation = params["cov_alpha_beta"] / np.sqrt(start["var_alpha"] * start["var_beta"])
        start["corr_alpha_beta"] = np.clip(correlation, -0.8, 0.8)
    return start
