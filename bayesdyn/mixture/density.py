"""The posterior density in NumPy alone. Building and interpreting a graph would take longer than the whole search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, expit, log_expit, logit

from bayesdyn.core.priors import Prior
from bayesdyn.mixture import parameters
from bayesdyn.mixture.posterior import MixtureLikelihood

_ARGUMENTS = {
    "Normal": {"mu", "sigma"},
    "LogNormal": {"mu", "sigma"},
    "HalfNormal": {"sigma"},
    "Beta": {"alpha", "beta"},
    "Uniform": {"lower", "upper"},
}
_HALF_LOG_2_PI = np.log(2 * np.pi) / 2


class _Free:
    """A variable with a prior, on the unconstrained scale that PyMC gives it."""

    def __init__(self, prior: Prior, shape: tuple[int, ...]) -> None:
        self.kind = prior.distribution
        self.given = {name: np.asarray(value) for name, value in prior.arguments.items()}
        self.shape = shape
        self.in_interval = self.kind in ("Beta", "Uniform")
        self.lower = self.given.get("lower", 0.0)
        self.width = self.given.get("upper", 1.0) - self.lower

    def natural(self, x: np.ndarray) -> np.ndarray:
        if self.in_interval:
            return self.lower + self.width * expit(x)
        return x if self.kind == "Normal" else np.exp(x)

    def unconstrained(self, value: np.ndarray) -> np.ndarray:
        if self.in_interval:
            return logit((value - self.lower) / self.width)
        return value if self.kind == "Normal" else np.log(value)

    def log_prior(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the Jacobian; and its derivative."""
        if self.in_interval:
            a, b = self.given.get("alpha", 1.0), self.given.get("beta", 1.0)
            return a * log_expit(x) + b * log_expit(-x) - betaln(a, b), a - (a + b) * expit(x)
        sigma = self.given["sigma"]
        if self.kind == "HalfNormal":
            square = (np.exp(x) / sigma) ** 2
            return x - square / 2 + np.log(2 / sigma) - _HALF_LOG_2_PI, 1 - square
        z = (x - self.given["mu"]) / sigma
        return -(z**2) / 2 - np.log(sigma) - _HALF_LOG_2_PI, -z / sigma


class MixtureDensity:
    """The same function of the same vector as the PyMC model's ``Density``."""

    def __init__(self, likelihood: MixtureLikelihood) -> None:
        self.likelihood = likelihood
        shapes = {name: np.shape(value) for name, value in likelihood.free_start(None).items()}
        self.free = {name: _Free(prior, shapes[name]) for name, prior in likelihood.priors.items()}
        self.cuts = np.cumsum([int(np.prod(free.shape)) for free in self.free.values()])[:-1]
        np.empty(30_000_000, dtype=np.uint8)  # see `GraphDensity`

    @staticmethod
    def serves(priors: Mapping[str, Prior]) -> bool:
        """Whether the priors are of the kinds that it knows."""
        return all(set(prior.arguments) == _ARGUMENTS.get(prior.distribution) for prior in priors.values())

    def _split(self, points: np.ndarray) -> list[tuple[str, _Free, np.ndarray]]:
        parts = zip(self.free.items(), np.split(points, self.cuts, axis=-1), strict=True)
        return [(name, free, part.reshape(points.shape[:-1] + free.shape)) for (name, free), part in parts]

    def position(self, name: str) -> int:
        """Return the place of a scalar free variable in the vector."""
        return int([0, *self.cuts][list(self.free).index(name)])

    def unconstrain(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the vector of some values. One that its prior rules out goes to the middle of its scale."""
        with np.errstate(all="ignore"):
            parts = [
                np.ravel(free.unconstrained(np.asarray(values[name]))) for name, free in self.free.items()
            ]
        return np.nan_to_num(np.concatenate(parts), posinf=0.0, neginf=0.0)

    def constrain(self, points: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        values = {name: free.natural(part) for name, free, part in self._split(points)}
        known = self.likelihood.template.params | values
        for name in self.likelihood.estimated:
            if name not in values:
                known[name] = parameters.of_normals(name, known, np)
        return {name: known[name] for name in names}

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = zip(*(free.log_prior(part) for _, free, part in self._split(x)), strict=True)
        return float(sum(map(np.sum, values))), np.concatenate([np.ravel(slope) for slope in slopes])

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        likelihood = self.likelihood
        with np.errstate(all="ignore"):
            found = likelihood.filter.run(likelihood.table_at(self, x), likelihood.weights)
            prior, d_prior = self.prior(x)
            gradient = likelihood.pulled_back(self, x, found.gradient)
            return float(found.loglik @ likelihood.weights) + prior, gradient + d_prior


class Adjusted:
    """A density with a linear term added, and with only a share of its prior."""

    def __init__(self, density: Any, tilt: Any, centre: np.ndarray, prior_share: float = 1.0) -> None:
        self.density = density
        self.tilt = tilt
        self.centre = centre
        self.prior_share = prior_share

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.density(x)
        if self.prior_share < 1:
            prior, d_prior = self.density.prior(x)
            value, gradient = (
                value - (1 - self.prior_share) * prior,
                gradient - (1 - self.prior_share) * d_prior,
            )
        return value + np.sum(self.tilt * (x - self.centre)), gradient + self.tilt
