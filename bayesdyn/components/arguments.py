"""The arguments that an error-components model may be given."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.components import timeline
from bayesdyn.components.parameters import PARTS, SHOCKS, ParameterVector
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.panel_limits import MAX_PERIODS

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

MAX_DEGREE = 6
MAX_ENTRY_AGE = 100
_SWITCHES = ("intercept", "slope", "walk", "ar", "transitory", "ma", "estimate_means", "partial_years")
MAX_SUBPERIODS = 366


def tidy(model: "ErrorComponents") -> None:
    """Refuse what is impossible, and give each argument of a new model its plain type."""
    for name in _SWITCHES:
        if getattr(model, name) not in (True, False):
            raise ValueError(f"{name} must be True or False, not {getattr(model, name)!r}.")
        object.__setattr__(model, name, bool(getattr(model, name)))
    if model.ar_initial not in (True, False, None):
        raise ValueError(f"ar_initial must be True or False, not {model.ar_initial!r}.")
    if model.entry_age is not None:
        number = isinstance(model.entry_age, int | float | np.number)
        if not (number and 0 <= model.entry_age <= MAX_ENTRY_AGE) or model.experience is not None:
            raise ValueError(f"entry_age must be an age, without experience=, not {model.entry_age!r}.")
        object.__setattr__(model, "entry_age", float(model.entry_age))
    for shock in SHOCKS:
        check_count(f"{shock}_degree", getattr(model, f"{shock}_degree"), 0, MAX_DEGREE)
    check_count("loading_span", model.loading_span, 1, MAX_PERIODS)
    check_choice("mean", model.mean, timeline.MEANS)
    if not isinstance(model.experience, str | None):
        raise ValueError(f"experience must be the name of a column, not {model.experience!r}.")
    parts: Any = model.loadings
    if not isinstance(parts, list | tuple | set):
        parts = PARTS if parts is True else [parts] if parts else []
    for part in parts:
        check_choice("part with loadings", part, PARTS)
    object.__setattr__(model, "loadings", tuple(part for part in PARTS if part in parts))
    _check_components(model)
    _check_subperiods(model)
    object.__setattr__(model, "fixed", _checked_fixed(model))


def _check_components(model: "ErrorComponents") -> None:
    parts = model.loadings
    permanent = model.intercept or model.slope or model.walk
    needs = [
        ("ar_initial", model.ar_initial, "ar", model.ar),
        ("ma", model.ma, "transitory", model.transitory),
        *((f"{s}_degree", getattr(model, f"{s}_degree"), s, getattr(model, s)) for s in SHOCKS),
        ("A permanent loading", "permanent" in parts, "intercept", permanent),
        ("A persistent loading", "persistent" in parts, "ar", model.ar),
        ("A transitory loading", "transitory" in parts, "transitory", model.transitory),
        ("The model", True, "a component such as transitory", permanent or model.ar or model.transitory),
    ]
    for feature, used, component, present in needs:
        if used and not present:
            raise ValueError(f"{feature} needs {component}=True.")


def _check_subperiods(model: "ErrorComponents") -> None:
    changing = model.walk_degree or model.ar_degree or set(model.loadings) - {"transitory"}
    if check_count("subperiods", model.subperiods, 1, MAX_SUBPERIODS) > 1 and changing:
        raise ValueError("With subperiods, only the transitory shock can have an age profile or loadings.")


def _checked_fixed(model: "ErrorComponents") -> dict[str, float]:
    if not isinstance(model.fixed, Mapping):
        raise ValueError(f"fixed must give values by name, such as {{'rho': 0.97}}, not {model.fixed!r}.")
    if not model.fixed:
        return {}
    slots = ParameterVector(model, {}).slots
    can_be_fixed = [name for name, at in slots.items() if not at.ndim and f"{name}_powers" not in slots]
    bounds = ComponentsProcess(model, dict.fromkeys(can_be_fixed, 0.0)).parameter_bounds()
    for name, value in model.fixed.items():
        check_choice("parameter to fix", name, can_be_fixed)
        lower, upper = bounds.get(name, (-np.inf, np.inf))
        if not (
            isinstance(value, int | float | np.number) and np.isfinite(value) and lower <= value <= upper
        ):
            raise ValueError(f"{name} can be fixed between {lower:g} and {upper:g}, not at {value!r}.")
    if len(model.fixed) == len(slots):
        raise ValueError(
            "Every parameter is fixed, so there is nothing to estimate. Use model.process instead."
        )
    alpha, beta = (model.fixed.get(name, np.inf) for name in ("var_alpha", "var_beta"))
    if model.fixed.get("cov_alpha_beta", 0.0) ** 2 > (alpha * beta if alpha and beta else 0.0):
        raise ValueError("The fixed cov_alpha_beta implies an impossible correlation.")
    return {name: float(value) for name, value in model.fixed.items()}
