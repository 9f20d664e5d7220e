"""The error-components model in PyMC."""

from collections.abc import Mapping
from functools import partial
from math import comb
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesdyn.components import timeline
from bayesdyn.components.filtering import GaussianFilter
from bayesdyn.components.likelihood import GaussianLikelihood
from bayesdyn.components.ops import KalmanLoglik
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.priors import Prior
from bayesdyn.core.run import Run
from bayesdyn.data.panel import Panel
from bayesdyn.inference.problem import Problem, Search
from bayesdyn.inference.scope import Scope

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents


class SoftClip(Transform):
    """A map from the line to (-1, 1) that is straight except near the ends.

    Intercepts and slopes trade off against rho along a curve that is straight in their correlation. The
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


def problem(
    model: "ErrorComponents", panel: Panel, context: ComponentsContext, run: Run
) -> Problem[ComponentsProcess]:
    """Return the Bayesian model of a panel. The means, and the start of the search, are those of its likelihood."""
    if model.fixed.get("cov_alpha_beta") and not {"var_alpha", "var_beta"} <= set(model.fixed):
        raise ValueError(
            "With priors on its variances, cov_alpha_beta can be fixed only at 0. Use method='ml'."
        )
    likelihood = GaussianLikelihood(model, panel, context, run)
    x = likelihood.solve(30).x
    vector = likelihood.vector
    template = ComponentsProcess(model, vector.unpack(vector.expand(x)), vector.context)
    priors = model.priors_in(context) | dict(model.priors)
    panel = timeline.aligned(panel, context)

    def build(scope: Scope) -> None:
        def loglik(kalman: GaussianFilter, deviations: Any, params: Mapping[str, Any]) -> Any:
            free = pt.concatenate([pt.atleast_1d(params[name]) for name in vector.free_names])
            theta = pt.as_tensor(vector.pack({}))[vector.free].set(free)
            for slot, value in vector.averaged(theta).items():
                theta = theta[slot].set(value)
            groups = [scope.data(name, array) for name, array in kalman.groups._asdict().items()]
            return KalmanLoglik().by_person(theta, deviations, *groups, people=deviations.shape[0])

        def total(params: Mapping[str, Any]) -> Any:
            few = likelihood.few
            return (
                scope.data("stand_in_weights", few.weights)
                * loglik(few, scope.data("stand_ins", few.y), params)
            ).sum()

        means = scope.data("means", timeline.mean_at(vector.context, likelihood.times))
        scope.observe(
            "y",
            panel.wide().y,
            ("person", "period"),
            _parameters(scope, vector, priors),
            logp=lambda y, params: loglik(likelihood.everyone, y - means, params),
            draw=lambda rng, params: template.with_params(params).simulate(like=panel, seed=rng).wide().y,
            weights=panel.person_weights,
            total=total,
        )

    inside = _interior(vector, template.params)
    start = {name: value for name, value in inside.items() if name in priors and name not in model.priors}
    return Problem(
        build,
        template,
        [start],
        coords={"period": likelihood.times},
        misspecification="normal shocks",
        search=Search(curved_along="rho" if "rho" in vector.free_names else ""),
        finish=lambda estimate: estimate.notes.extend(likelihood.notes),
    )


def _parameters(scope: Scope, vector: ParameterVector, priors: Mapping[str, Prior]) -> dict[str, Any]:
    """Add the priors to the model, and return every parameter of the process."""
    values = {
        name: scope.parameter(name, priors[name], vector.axis(name)[0] if at.ndim else None)
        for name, at in vector.slots.items()
        if name in priors
    }

    known = {**vector.model.fixed, **values}

    def covariance() -> Any:
        # A user's prior may have another support, so it keeps PyMC's own transform.
        options = {} if "corr_alpha_beta" in vector.model.priors else {"default_transform": SoftClip()}
        correlation = scope.parameter("corr_alpha_beta", priors["corr_alpha_beta"], **options)
        return correlation * pt.sqrt(known["var_alpha"] * known["var_beta"])

    def powers(shock: str, dim: str) -> Any:
        # A polynomial whose Bernstein coefficients are positive is positive at every age.
        ratios = scope.parameter(f"profile_{shock}", priors[f"profile_{shock}"], dim)
        matrix = _bernstein_to_powers(len(vector.shocks[shock]) - 1, max(vector.oldest, 1.0))
        return values[f"var_{shock}"] * (scope.data(f"{shock}_bernstein", matrix) @ (ratios - 1))

    if "cov_alpha_beta" in vector.free_names:
        values["cov_alpha_beta"] = scope.derived("cov_alpha_beta", covariance)
    for shock in vector.shocks:
        if (name := f"var_{shock}_powers") in vector.slots:
            dim = vector.axis(name)[0]
            values[name] = scope.derived(name, partial(powers, shock, dim), dim)
    return values


def _bernstein_to_powers(degree: int, span: float) -> np.ndarray:
    """Coefficients on h, h^2, ... of the Bernstein polynomials 1 to ``degree`` on (0, span)."""
    orders = range(1, degree + 1)
    return np.array(
        [[(-1) ** (j + k) * comb(degree, j) * comb(j, k) / span**j for k in orders] for j in orders]
    )


def _interior(vector: ParameterVector, params: dict[str, np.ndarray]) -> dict[str, Any]:
    """Move an estimate off its bounds, where the sampler's coordinates are infinite."""
    start: dict[str, Any] = {}
    for name, value in params.items():
        if name in ("rho", "theta"):
            start[name] = np.clip(
                value, vector.box[0][vector.where(vector.slots[name])].max(initial=-1) + 0.02, 0.98
            )
        elif name == "mean_partial":
            start[name] = value
        elif name.startswith("loading_"):
            start[name] = np.clip(value, 0.5, 2)
        elif name.startswith("var_") and not name.endswith("_powers"):
            start[name] = np.maximum(value, 0.01 * vector.units[vector.slots[name]])
    if "cov_alpha_beta" in params:
        correlation = params["cov_alpha_beta"] / np.sqrt(start["var_alpha"] * start["var_beta"])
        start["corr_alpha_beta"] = np.clip(correlation, -0.8, 0.8)
    return start
