"""Infrequent shocks: moments of a panel, closed forms, unemployment, annual income and PyTensor functions."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Unemployment": "unemployment",
    "annual_moments": "annual",
    "annualize": "annual",
    "closed_form_probabilities": "lemmas",
    "closed_form_sizes": "lemmas",
    "danish_baseline": "model",
    "growth_cdf": "ops",
    "joint_growth_cdf": "ops",
    "model_moments": "ops",
    "panel_moments": "empirical",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
