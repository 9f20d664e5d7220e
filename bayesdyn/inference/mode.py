"""The posterior mode and the normal approximation around it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from bayesdyn.data.errors import DataError
from bayesdyn.inference.progress import progress

type LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
type Metric = Callable[[np.ndarray], np.ndarray]

# Converged when a Newton step would gain less than this in log density.
_GAIN = 1e-3
_TETHERS = (30, 5)  # in turn, as multiples of the prior's precision
_TETHERED_ITERATIONS = 30
_PRIOR_STEP = 1e-4


class Density(Protocol):
    """A log posterior density on the unconstrained scale, Jacobian included, with the maps to and from it."""

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the prior's part of both."""

    def unconstrain(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the vector for given values of the free variables, on their natural scale."""

    def constrain(self, points: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Evaluate named variables of the model at each vector along the last axis of ``points``."""


class Mode(NamedTuple):
    """A maximum. ``factor @ factor.T`` is the inverse of minus the Hessian there."""

    x: np.ndarray
    logp: float
    factor: np.ndarray
    problems: list[str]


def inverse_root(precision: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return ``L`` with ``L @ L.T`` the inverse, by absolute eigenvalues, and whether all were positive."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-12))
    values, vectors = np.linalg.eigh(precision / np.outer(scale, scale))
    root = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))) @ vectors.T
    return root / scale[:, None], bool(values[0] > 1e-10)


def whitened(density: LogDensity, centre: np.ndarray, factor: np.ndarray) -> LogDensity:
    """Return a density as a function of ``z``, where ``x = centre + factor @ z``."""

    def of_z(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(centre + factor.dot(z))
        return value, gradient.dot(factor)

    return of_z


def curvature(
    density: LogDensity, x: np.ndarray, basis: np.ndarray, step: float, gradient: np.ndarray | None = None
) -> np.ndarray:
    """Minus the Hessian in the coordinates ``basis``: by central differences, or one-sided from ``gradient``."""
    ahead = np.array([density(x + step * d)[1] for d in basis.T])
    if gradient is None:
        rows = (np.array([density(x - step * d)[1] for d in basis.T]) - ahead) @ basis / (2 * step)
    else:
        rows = (gradient - ahead) @ basis / step
    return (rows + rows.T) / 2


def _ascend(
    density: LogDensity, x: np.ndarray, factor: np.ndarray, iterations: int, advance: Callable[[], None]
) -> tuple[np.ndarray, bool]:
    """Run L-BFGS in the coordinates ``factor``; return the point and whether it stopped by itself."""
    ceiling = 1e3 - density(x)[0]

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(x + factor @ z)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -gradient @ factor
        return ceiling, np.zeros_like(z)  # finite, so that the line search backs off

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-4}
    result = optimize.minimize(
        objective,
        np.zeros(len(x)),
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=lambda _: advance(),
    )
    return x + factor @ result.x, result.nit < iterations


def _tethered(
    density: LogDensity, anchor: np.ndarray, precision: np.ndarray, x: np.ndarray
) -> tuple[float, np.ndarray]:
    value, gradient = density(x)
    pull = precision * (x - anchor)
    return value - pull @ (x - anchor) / 2, gradient - pull


def penalised_start(density: LogDensity, prior: LogDensity, start: np.ndarray, metric: Metric) -> np.ndarray:
    """Maximise under a fading penalty on leaving the start, and return a start for :func:`find_mode`.

    A free search leaps along directions that few people inform, and rounding error then decides on which of
    several maxima it ends. Penalised, it fits what everybody informs first. The prior's precision must be diagonal.
    """
    precision = np.abs(prior(start)[1] - prior(start + _PRIOR_STEP)[1]) / _PRIOR_STEP
    if not np.isfinite(density(start)[0]):
        return start
    x = start
    for tether in _TETHERS:
        factor = inverse_root(metric(x) + tether * np.diag(precision))[0]
        tied = partial(_tethered, density, start, tether * precision)
        x = _ascend(tied, x, factor, _TETHERED_ITERATIONS, lambda: None)[0]
    return x


def find_mode(
    density: LogDensity, start: np.ndarray, metric: Metric | None = None, max_iterations: int = 2000
) -> Mode:
    """Maximise a log density by L-BFGS, restarted in coordinates whitened by the curvature so far.

    ``metric(x)`` is a cheap positive-definite stand-in for minus the Hessian, such as the outer product of
    the scores. The verdict always rests on the Hessian itself.
    """
    x, factor = start, np.eye(len(start))
    value, gradient = density(x)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise DataError(
            "The model gives the data zero density at its start. Check outliers in y, and the priors."
        )
    remaining, whitened = max_iterations, False
    with progress("Maximising") as advance:
        while True:
            if metric is not None and not whitened:
                factor = inverse_root(metric(x))[0]
            budget = min(remaining, 40 if metric is not None and not whitened else 150)
            x, stopped = _ascend(density, x, factor, budget, advance)
            remaining -= budget
            value, gradient = density(x)
            near = stopped or np.sum((gradient @ factor) ** 2) < _GAIN
            if metric is not None and not whitened and not near and remaining > max_iterations / 2:
                continue
            step = 1e-3 if whitened or metric is not None else 1e-5
            hessian = curvature(density, x, factor, step, None if near else gradient)
            if not np.isfinite(hessian).all():
                return Mode(x, value, factor, ["The density is not finite next to the maximum found."])
            root, definite = inverse_root(hessian)
            factor, whitened = factor @ root, True
            gain = np.sum((gradient @ factor) ** 2) / 2
            if definite and gain < _GAIN:
                return Mode(x, value, factor, [])
            if remaining <= 0:
                reason = f"could still rise by {gain:.2g}" if definite else "is flat or not at a maximum"
                advice = "Raise max_iterations, simplify the model or tighten the priors."
                return Mode(
                    x, value, factor, [f"The maximum was not found: the log density {reason}. {advice}"]
                )


def spread_over_bulk(
    density: LogDensity, centre: np.ndarray, factor: np.ndarray, rng: np.random.Generator, steps: int = 6
) -> tuple[np.ndarray, np.ndarray]:
    """Move a normal approximation from the mode to where the mass is.

    With many parameters the curvature at the mode can be far from its average over the posterior. Each step is
    a damped Newton step on the gradient and curvature averaged over the approximation itself, which converges
    to the normal nearest in Kullback-Leibler divergence.
    """
    size = len(centre)
    for _ in range(steps):
        offsets = np.linalg.qr(rng.standard_normal((size, size)))[0] * np.sqrt(size)
        ahead, behind = (
            np.array([density(centre + s * factor @ z)[1] for z in offsets]) @ factor for s in (1, -1)
        )
        average = offsets.T @ (behind - ahead) / (2 * size)
        if not np.isfinite(average).all():
            break
        values, vectors = np.linalg.eigh((average + average.T) / 2)
        values = 0.4 + 0.6 * np.maximum(values, 0.1)
        move = 0.6 * (vectors / values) @ vectors.T @ (ahead + behind).mean(axis=0) / 2
        centre = centre + factor @ move / max(1.0, np.linalg.norm(move) / np.sqrt(size))
        factor = factor @ (vectors / np.sqrt(values)) @ vectors.T
    return centre, factor
