"""The default priors of error components."""

from typing import TYPE_CHECKING

from bayesdyn.components.aggregation import LEAST_RHO
from bayesdyn.components.parameters import SHOCKS
from bayesdyn.components.process import CAREER
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.priors import Prior

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents


def defaults(model: "ErrorComponents", context: ComponentsContext) -> dict[str, Prior]:
    """Return the default priors, scaled to the constants of a process."""
    variance = context.get("variance", 1.0)
    career = max(context.get("oldest", CAREER), 1.0)

    def half_normal(scale: float) -> Prior:
        return Prior("HalfNormal", sigma=scale * variance)

    between = Prior("Uniform", lower=-1, upper=1)
    candidates = [
        ("var_alpha", half_normal(1), model.intercept),
        ("var_beta", half_normal(4 / career**2), model.slope),
        ("corr_alpha_beta", between, model.intercept and model.slope),
        ("var_walk", half_normal(4 / career), model.walk),
        ("rho", Prior("Uniform", lower=LEAST_RHO, upper=1) if model.subperiods > 1 else between, model.ar),
        ("var_ar", half_normal(1), model.ar),
        ("var_ar_initial", half_normal(1), model.ar_initial or context.get("free_start")),
        ("var_transitory", half_normal(1), model.transitory),
        ("theta", between, model.ma),
        ("mean_partial", Prior("Normal", mu=0, sigma=variance**0.5), model.partial_years),
        ("var_partial", half_normal(1), model.partial_years),
        *((f"profile_{s}", Prior("LogNormal", mu=0, sigma=1), getattr(model, f"{s}_degree")) for s in SHOCKS),
        *((f"loading_{part}", Prior("LogNormal", mu=0, sigma=0.3), True) for part in model.loadings),
    ]
    held = {*model.fixed, *(["corr_alpha_beta"] if "cov_alpha_beta" in model.fixed else [])}
    return {name: prior for name, prior, present in candidates if present and name not in held}
