"""A process from parameter values that the user supplies."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.copula import covariates, marginal_kernels, noise
from bayesdyn.copula.copulas import SCALE_EXTRA
from bayesdyn.copula.first_stage import STANDARD_LOGISTIC
from bayesdyn.copula.paths import DEMEANED, ONE_STEP
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.data.errors import check_choice
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.copula.model import RankCopula

_POSITIVE = ("period_scale", "wage_scale", "mixture_weight", "mixture_sd", "odds_ratio")


def _required(values: dict[str, np.ndarray], name: str) -> np.ndarray:
    if name not in values:
        raise ValueError(f"This model needs a value of {name}. See help(RankCopula.process).")
    return values.pop(name)


def _shaped(name: str, value: np.ndarray, shape: tuple[int, ...], pad: bool = False) -> np.ndarray:
    """Broadcast a value to a shape, or fill it out with zeros."""
    if pad:
        value = np.array(value, ndmin=len(shape))
        if value.ndim == len(shape) and all(a <= b for a, b in zip(value.shape, shape, strict=True)):
            return np.pad(value, [(0, b - a) for a, b in zip(value.shape, shape, strict=True)])
    elif value.shape == shape or value.ndim == 0:
        return np.broadcast_to(value, shape)
    raise ValueError(f"{name} has shape {value.shape}, and this model needs {'at most ' * pad}{shape}.")


def _copula(model: "RankCopula", values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if model.copula != "sieve":
        if model.copula == "gaussian" and "correlation" in values:
            if not np.all(np.abs(values["correlation"]) < 1):
                raise ValueError("correlation must be strictly between -1 and 1.")
            values["dependence"] = np.arctanh(values.pop("correlation"))
        if model.copula == "plackett" and "odds_ratio" in values:
            values["dependence"] = np.log(values.pop("odds_ratio"))
        link = _required(values, "dependence")
        return {"dependence": _shaped("dependence", link, (2 if model.mobility else 1,), pad=True)}
    shape = (model.degree + 1 if model.mobility else 1, model.degree)
    params = {"rho": _shaped("rho", _required(values, "rho"), shape, pad=True)}
    if model.innovations == "flexible":
        shape = (shape[0], shape[1] + SCALE_EXTRA)
        params["log_scale"] = _shaped("log_scale", values.pop("log_scale", np.zeros(1)), shape, pad=True)
        weight = _required(values, "mixture_weight")
        if weight.ndim != 1 or not 2 <= len(weight) <= 10 or abs(weight.sum() - 1) > 1e-6:
            raise ValueError("mixture_weight must be a list of 2 to 10 weights that add up to 1.")
        params["mixture_weight"] = weight / weight.sum()
        params["mixture_sd"] = _shaped("mixture_sd", _required(values, "mixture_sd"), weight.shape)
    return params


def _noise(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    given = {"transitory_sd": _required(values, "transitory_sd")}
    given |= {name: values.pop(name) for name in noise.PARAMETERS if name in values}
    params = {name: _shaped(name, given.get(name, np.zeros(())), ()) for name in noise.PARAMETERS}
    for name in ("transitory_sd", "outlier_sd"):
        if params[name] < 0:
            raise ValueError(f"{name} must not be negative, and is {params[name]}.")
    if not 0 <= params["outlier_chance"] < 1:
        raise ValueError(f"outlier_chance must be at least 0 and below 1, not {params['outlier_chance']}.")
    return params


def build(model: "RankCopula", data: Panel | None, given: Mapping[str, ArrayLike]) -> CopulaProcess:
    """Carry out :meth:`RankCopula.process`. By default residuals and y are logistic with unit variance."""
    values = {name: np.asarray(value, dtype=float) for name, value in given.items()}
    for name, value in values.items():
        if not np.isfinite(value).all() or (name in _POSITIVE and not (value > 0).all()):
            raise ValueError(
                f"{name} must be finite{' and positive' * (name in _POSITIVE)}, not {given[name]!r}."
            )
    if data is None and (model.marginal or model.mobility or model.controls not in (None, "1")):
        raise ValueError("A model with formulas needs data=, a panel that holds their covariates.")
    panel = Panel.from_array([[0.0]]) if data is None else data
    context = covariates.learn_context(model.formulas(panel), panel)
    params, dated = _copula(model, values), np.ones(len(context["times"]))
    if model.transitory:
        params |= _noise(values)
    for role in covariates.SCORES:
        if role in context["designs"]:
            name, matrix = f"{role}_index", covariates.whitener(context, role)
            index = _shaped(name, _required(values, name), (len(matrix),))
            if not index.any():
                raise ValueError(f"{name} must not be all zeros. Leave {role}= out instead.")
            params[name] = index / np.linalg.norm(np.linalg.solve(matrix, index))
    defaults = {
        "period_effect": 0 * dated,
        "period_scale": dated,
        "wage_mean": 0 * dated,
        "wage_scale": dated,
    }
    defaults |= {"residual_mixture": STANDARD_LOGISTIC, "wage_mixture": STANDARD_LOGISTIC}
    if "marginal_index" in params:
        score = covariates.panel_designs(context, panel)["marginal"] @ params["marginal_index"]
        defaults["score_share"] = marginal_kernels.score_shares(score, panel.row_weights / len(panel))
        if "log_base" in values:
            defaults["log_base"] = np.zeros((marginal_kernels.NODES,) * 2)
        else:
            shape = _required(values, "marginal_shape")
            params["marginal_shape"] = _shaped("marginal_shape", shape, (2, 4), pad=True)
    if "controls" in context["designs"]:
        defaults["control"] = np.zeros(len(context["designs"]["controls"]["terms"]))
    if model.individual_effects:
        defaults["effect_sd"] = np.zeros(())
    for name, value in (params | defaults).items():
        if model.individual_effects and DEMEANED + name in values:
            defaults[DEMEANED + name] = value
        if model.transitory and ONE_STEP + name in values:
            defaults[ONE_STEP + name] = value
    for name in values:
        check_choice("parameter", name, [*params, *defaults])
    params |= {name: _shaped(name, values.get(name, value), value.shape) for name, value in defaults.items()}
    return CopulaProcess(model, params, context)
