r"""Draws from a posterior that curves along one coordinate, and is nearly normal across it.

Hold that coordinate at :math:`t`, and let :math:`m(t)` be the mode of the others and :math:`L(t) L(t)'` their
covariance there. Laplace's method gives :math:`t` the density :math:`p(t, m(t)) \det L(t)` (Tierney and Kadane,
1986). Both are found on a grid and interpolated; :math:`t` is drawn from that density, and the rest from the normal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from bayesdyn.inference.mode import LogDensity, Mode, find_mode

_SPACING = 0.75  # standard deviations of the normal at the mode
_NEGLIGIBLE = 5.0  # the fall in log density at which the grid ends
_MOST_STEPS = 20
_ITERATIONS = 300
_FINE_GRID = 400


class Slice(NamedTuple):
    """The normal approximation to the other coordinates, with one held; ``factor`` is lower triangular."""

    held: float
    centre: np.ndarray
    factor: np.ndarray
    log_mass: float


class _NoModeError(ArithmeticError):
    """A slice has no maximum that could be found."""


def _slice_at(density: LogDensity, axis: int, held: float, guess: np.ndarray, scale: np.ndarray) -> Slice:
    def across(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(np.insert(guess + scale @ z, axis, held))
        return value, np.delete(gradient, axis) @ scale

    origin = np.zeros(len(guess))
    if not np.isfinite(across(origin)[0]):
        raise _NoModeError
    mode = find_mode(across, origin, max_iterations=_ITERATIONS)
    if mode.problems:
        raise _NoModeError
    root = scale @ mode.factor
    factor = np.linalg.cholesky(root @ root.T)
    return Slice(held, guess + scale @ mode.x, factor, mode.logp + np.log(np.diag(factor)).sum())


def _outwards(density: LogDensity, axis: int, middle: Slice, move: np.ndarray) -> Iterator[Slice]:
    """Step away from the middle until there is no mass left. ``move`` is the first step, in every coordinate."""
    last, drift, highest = middle, np.delete(move, axis), middle.log_mass
    for _ in range(_MOST_STEPS):
        following = _slice_at(density, axis, last.held + move[axis], last.centre + drift, last.factor)
        yield following
        last, drift, highest = following, following.centre - last.centre, max(highest, following.log_mass)
        if last.log_mass < highest - _NEGLIGIBLE:
            return


def _grid(density: LogDensity, mode: Mode, axis: int) -> list[Slice]:
    covariance = mode.factor @ mode.factor.T
    along = covariance[axis] / np.sqrt(covariance[axis, axis])
    across = np.delete(np.delete(covariance - np.outer(along, along), axis, 0), axis, 1)
    factor = np.linalg.cholesky(across)
    middle = Slice(mode.x[axis], np.delete(mode.x, axis), factor, mode.logp + np.log(np.diag(factor)).sum())
    below, above = (list(_outwards(density, axis, middle, side * _SPACING * along)) for side in (-1, 1))
    return [*reversed(below), middle, *above]


def draws_along(density: LogDensity, mode: Mode, axis: int, noise: np.ndarray) -> np.ndarray | None:
    """Turn standard normal vectors, on the last axis of ``noise``, into draws; None if a slice has no mode."""
    try:
        held, centres, factors, log_mass = map(np.array, zip(*_grid(density, mode, axis), strict=True))
    except (_NoModeError, np.linalg.LinAlgError):
        return None
    fine = np.linspace(held[0], held[-1], _FINE_GRID)
    mass = np.exp(interpolate.CubicSpline(held, log_mass - log_mass.max())(fine))
    cumulative = integrate.cumulative_trapezoid(mass, initial=0)
    drawn = np.interp(special.ndtr(noise[..., axis]), cumulative / cumulative[-1], fine)
    spread = np.matvec(interpolate.PchipInterpolator(held, factors)(drawn), np.delete(noise, axis, -1))
    return np.insert(interpolate.CubicSpline(held, centres)(drawn) + spread, axis, drawn, -1)
