"""Priors as plain descriptions, which can be printed and saved without PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdyn.data.errors import check_choice

_ARGUMENTS = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Laplace": ("mu", "b"),
    "Cauchy": ("alpha", "beta"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "LogitNormal": ("mu", "sigma"),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "LogNormal": ("mu", "sigma"),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
}
_POSITIVE = ("HalfNormal", "HalfStudentT", "HalfCauchy", "LogNormal", "Exponential", "Gamma", "InverseGamma")


class Prior:
    """A PyMC distribution by name, such as ``Prior("Normal", mu=0, sigma=0.5)``.

    An argument may be an array that broadcasts against the parameter.
    """

    def __init__(self, distribution: str, **arguments: Any) -> None:
        check_choice("distribution", distribution, _ARGUMENTS)
        for name, value in arguments.items():
            check_choice(f"argument of {distribution}", name, _ARGUMENTS[distribution])
            positive = name in ("sigma", "nu", "b", "beta", "lam")
            if not np.all(np.asarray(value, dtype=float) > (0 if positive else -np.inf)):
                raise ValueError(f"{name}={value!r} is not a possible argument of a {distribution} prior.")
        self.distribution = distribution
        self.arguments = {name: np.asarray(value, dtype=float).tolist() for name, value in arguments.items()}

    def build(self, name: str, *, variable_arguments: bool = False, **options: Any) -> Any:
        """Add the random variable to the PyMC model in context.

        With ``variable_arguments``, the numbers are inputs of the graph, so that it is compiled once for all.
        """
        import pymc as pm
        import pytensor

        arguments = {key: np.asarray(value) for key, value in self.arguments.items()}
        if variable_arguments:
            # PyMC chooses a variable's transform by whether its limits are finite, which it must be able to see.
            arguments |= {
                key: pytensor.shared(value, name=f"{name}_{key}", shape=value.shape)
                for key, value in arguments.items()
                if key not in ("lower", "upper")
            }
        return getattr(pm, self.distribution)(name, **arguments, **options)

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value that it allows."""
        if self.distribution in ("Beta", "LogitNormal"):
            return 0.0, 1.0
        if self.distribution in _POSITIVE:
            return 0.0, np.inf
        lower, upper = (0.0, 1.0) if self.distribution == "Uniform" else (-np.inf, np.inf)
        return float(np.min(self.arguments.get("lower", lower))), float(
            np.max(self.arguments.get("upper", upper))
        )

    def as_dict(self) -> dict[str, Any]:
        return {"distribution": self.distribution, **self.arguments}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.as_dict() == other.as_dict()

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            low, high = np.min(value), np.max(value)
            return f"{low:z.3g}" if low == high else f"{low:z.3g} to {high:z.3g}"

        return f"{self.distribution}({', '.join(f'{k}={show(v)}' for k, v in self.arguments.items())})"


def as_prior(name: str, value: Any) -> Prior:
    """Accept a ``Prior``, or a dict with its arguments and the key ``distribution``."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, Mapping) and "distribution" in value:
        return Prior(**value)
    raise ValueError(f"The prior of {name!r} must be like bd.Prior('Normal', mu=0, sigma=1), not {value!r}.")
