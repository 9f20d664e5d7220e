"""Names and ranges of the parameters."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdyn.data.errors import check_choice

NAMES = (
    *("p_phi", "p_psi", "p_eta", "p_xi"),
    *("sigma_phi", "sigma_psi", "sigma_eta", "sigma_xi"),
    *("rho", "mu_phi", "mu_xi", "sigma_epsilon"),
)
AT = {name: position for position, name in enumerate(NAMES)}
IS_SPREAD = np.array([name.startswith("sigma") for name in NAMES])
IS_MEAN = np.array([name.startswith("mu") for name in NAMES])
IN_UNITS_OF_Y = IS_SPREAD | IS_MEAN
LOWER, UPPER = np.where(IS_MEAN, -np.inf, 0.0), np.where(IN_UNITS_OF_Y, np.inf, 1.0)


def checked(name: str, value: Any) -> float:
    """Return a parameter's value, or raise ``ValueError`` if it is impossible."""
    check_choice("parameter", name, NAMES)
    number = np.asarray(value)[()]
    low, high = LOWER[AT[name]], UPPER[AT[name]]
    if not (isinstance(number, numbers.Real) and np.isfinite(float(number)) and low <= float(number) <= high):
        raise ValueError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}.")
    return float(number)


def held(fixed: Mapping[str, float | None]) -> dict[str, float]:
    """Return all that is not estimated: what is fixed, and the other parameters of a shock that is off."""
    values = {k: v for k, v in {"sigma_epsilon": 0.0, **fixed}.items() if v is not None}
    for shock in ("phi", "psi", "eta", "xi"):
        sizes = [name for name in (f"sigma_{shock}", f"mu_{shock}") if name in AT]
        if values.get(f"p_{shock}") == 0 or all(values.get(name) == 0 for name in sizes):
            values = dict.fromkeys([f"p_{shock}", *sizes, *(["rho"] if shock == "psi" else [])], 0.0) | values
    return values
