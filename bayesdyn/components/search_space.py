"""The error-components processes among which simulated moments search."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.components.parameters import SHOCKS
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.space import Outline, SearchSpace, Values
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

_YEARLY_RHO = 0.93
_COVARIANCE = "cov_alpha_beta"


def _most_covariance(values: Values) -> np.ndarray:
    return np.sqrt(values["var_alpha"] * values["var_beta"])


def _with_correlation(params: Values) -> Values:
    return {
        **params,
        _COVARIANCE: params[_COVARIANCE] / np.maximum(_most_covariance(params), np.finfo(float).tiny),
    }


def _with_covariance(free: Values) -> Values:
    return {**free, _COVARIANCE: free[_COVARIANCE] * _most_covariance(free)}


def _guess(model: "ErrorComponents", outline: Outline, years: float, career: int) -> dict[str, float]:
    level, growth = outline.level_sd**2, outline.growth_sd**2
    lasting = min(0.15 * growth, level / career)
    candidates = [
        ("var_alpha", 0.3 * level, model.intercept),
        ("var_beta", 0.3 * level / career**2, model.slope),
        ("var_walk", lasting, model.walk),
        ("rho", _YEARLY_RHO**years, model.ar),
        ("var_ar", 2 * lasting, model.ar),
        ("var_ar_initial", 0.2 * level, model.ar_initial),
        ("var_transitory", 0.3 * growth, model.transitory),
    ]
    return {name: value for name, value, present in candidates if present and name not in model.fixed}


def of(model: "ErrorComponents", like: Panel, outline: Outline) -> SearchSpace:
    """Carry out :meth:`ErrorComponents.search_space`."""
    if model.loadings or model.partial_years or model.experience:
        raise ValueError(
            "Time loadings, partial years and a column of experience need records or autocovariances, and "
            "method='md' or 'ml'."
        )
    years, ages = like.years_per_period, like.frame["age"]
    first_age = float(ages.min()) if model.entry_age is None else model.entry_age
    career = round((ages.max() - first_age) / years) + 1
    typed = model.process(first_age=first_age, **_guess(model, outline, years, career))
    calendar: ComponentsContext = {
        "step": like.step,
        "years": years,
        "per_year": like.per_year,
        "oldest": career - 1.0,
    }
    start = ComponentsProcess(model, typed.params, typed.context | calendar)
    limits = {**start.parameter_bounds(), _COVARIANCE: (-1.0, 1.0)}
    bounds = {name: limits.get(name, (-np.inf, np.inf)) for name in start.params if name not in model.fixed}
    units = {
        powers: start.params[f"var_{shock}"] / float(career) ** np.arange(1, start.params[powers].size + 1)
        for shock in SHOCKS
        if (powers := f"var_{shock}_powers") in bounds
    }
    if _COVARIANCE in bounds:
        return SearchSpace(start, bounds, units, _with_correlation, _with_covariance)
    return SearchSpace(start, bounds, units)
