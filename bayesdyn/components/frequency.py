"""The process in shorter periods whose totals have the covariances of a given one."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.components import aggregation
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.caution import Caution

if TYPE_CHECKING:
    from bayesdyn.components.process import ComponentsProcess

_DRAWS = 200_000


def _transitory_variance(of_total: float, parts: int) -> float:
    """That of independent normal shocks, the log of whose mean earnings has a given variance."""
    from scipy.optimize import brentq

    if of_total == 0:
        return 0.0
    normals = np.random.default_rng(0).standard_normal((parts, _DRAWS))
    normals /= np.sqrt(parts) * normals.mean(axis=0).std()

    def excess(variance: float) -> float:
        return float(np.log(np.exp(np.sqrt(variance) * normals).mean(axis=0)).var()) - of_total

    return brentq(excess, 0.5 * of_total, 1.01 * parts * of_total, rtol=1e-6)


def _before_averaging(values: dict[str, float], parts: int) -> dict[str, float]:
    """The values that, with ``subperiods=parts``, give the covariances which these give with none."""
    walk = aggregation.equivalent(1.0, values["var_walk"], 0.0, parts)
    per_shock = aggregation.equivalent(values["rho"], 1.0, 0.0, parts)
    shock = values["var_ar"] / per_shock.shock
    initial = (values["var_ar_initial"] - shock * per_shock.initial) / aggregation.averaging(
        values["rho"], parts
    ).a ** 2
    return values | {
        "var_alpha": max(values["var_alpha"] - walk.initial, 0.0),
        "var_ar": shock,
        "var_ar_initial": max(initial, 0.0),
        "var_transitory": values["var_transitory"] - walk.noise - shock * per_shock.noise,
    }


def _by_subperiod(values: dict[str, float], parts: int) -> dict[str, float]:
    rho = values["rho"] ** (1 / parts)
    shock = values["var_ar"] / np.sum(rho ** (2 * np.arange(parts)))
    middle = (parts - 1) / (2 * parts)  # the slope's mean over a period is that much later than its start
    alpha, beta = values["var_alpha"], values["var_beta"]
    covariance = np.clip(values["cov_alpha_beta"], -np.sqrt(alpha * beta), np.sqrt(alpha * beta))
    return {
        "var_alpha": alpha - 2 * middle * covariance + middle**2 * beta + values["var_walk"] / parts,
        "var_beta": beta / parts**2,
        "cov_alpha_beta": (covariance - middle * beta) / parts,
        "var_walk": values["var_walk"] / parts,
        "rho": rho,
        "var_ar": shock,
        "var_ar_initial": rho**2 * values["var_ar_initial"] + shock,
        "var_transitory": _transitory_variance(values["var_transitory"], parts),
    }


def shorter(process: "ComponentsProcess", periods_per_year: int) -> "ComponentsProcess":
    """Carry out :meth:`ComponentsProcess.at_frequency`."""
    if process.context.get("years", 1) > 1:
        process = process.annual()
    model, years = process.model, process.context.get("years", 1)
    wanted = round(periods_per_year * years, 6)
    if wanted == 1:
        return process
    parts = model.subperiods if model.subperiods > 1 else wanted
    if wanted % 1 or parts % wanted:
        raise ValueError(
            f"Shocks arrive {round(model.subperiods / years)} times a year in this process, which does not "
            f"identify {periods_per_year} periods a year."
        )
    hidden = [name for name in process.params if name == "theta" or name.endswith("_powers")]
    if hidden or process.params.get("rho", 1) < aggregation.LEAST_RHO:
        raise ValueError(
            f"The data do not identify {(hidden or ['rho'])[0]} within a period, so this process has no chain of "
            f"{periods_per_year} periods a year. Fit a simpler one, or JumpDrift."
        )
    parts = int(parts)
    names = (
        "var_alpha",
        "var_beta",
        "cov_alpha_beta",
        "var_walk",
        "var_ar",
        "var_ar_initial",
        "var_transitory",
    )
    values = {name: float(process.params.get(name, 0.0)) for name in names} | {
        "rho": float(process.params.get("rho", 1))
    }
    values = _by_subperiod(values if model.subperiods > 1 else _before_averaging(values, parts), parts)
    has_intercept = model.intercept or model.walk or model.slope
    fine = type(model)(
        intercept=has_intercept, slope=model.slope, walk=model.walk, ar=model.ar, ar_initial=model.ar
    )
    context: ComponentsContext = {
        key: process.context[key] for key in ("clock", "origin") if key in process.context
    }  # type: ignore[assignment,literal-required]
    context |= {"years": years / parts, "career": process.career() * parts, "loadings": {}}
    params = {name: values[name] for name in ParameterVector(fine, context).slots}
    result = type(process)(fine, params, context)
    result.inherited_cautions = [
        *process.life_cycle_cautions(),
        *([] if model.subperiods > 1 else [_assumed(parts)]),
    ]
    return result


def _assumed(parts: int) -> Caution:
    return Caution(
        f"The data do not show what happens within a period. The chain takes shocks to arrive {parts} times in each, "
        "and transitory ones to last just as long, with sizes that keep the covariances of the period's totals. "
        f"Fit with subperiods={parts} to estimate under that assumption, or JumpDrift, which also uses kurtosis.",
        "assumed_frequency",
    )
