"""Infrequent shocks: moments of a panel, closed forms, unemployment, annual income and PyTensor functions."""

from importlib import import_module
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from bayesdyn.infrequent.annual import annual_moments, annualize
    from bayesdyn.infrequent.empirical import panel_moments
    from bayesdyn.infrequent.lemmas import closed_form_probabilities, closed_form_sizes
    from bayesdyn.infrequent.model import danish_baseline
    from bayesdyn.infrequent.ops import growth_cdf, joint_growth_cdf, model_moments
    from bayesdyn.infrequent.unemployment import Unemployment
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Unemployment",
    "annual_moments",
    "annualize",
    "closed_form_probabilities",
    "closed_form_sizes",
    "danish_baseline",
    "growth_cdf",
    "joint_growth_cdf",
    "model_moments",
    "panel_moments",
]
