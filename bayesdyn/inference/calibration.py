r"""Draws whose spread is that of the estimator, where the likelihood is wrong or weighted.

Let :math:`H` be minus the Hessian of the log posterior at its mode, :math:`P` the prior's part of it, and
:math:`J` the variance over samples of the log-likelihood's gradient. The mode then has the sandwich variance
:math:`H^{-1} (J + P) H^{-1}`. If the likelihood is right, :math:`J = H - P`, and this is the posterior's own
:math:`H^{-1}` (Müller, 2013). The draws are stretched about their mean, on the unconstrained scale, from one
to the other, and never shrunk: near a bound, :math:`J + P` falls short of :math:`H` for no good reason.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesdyn.data.clusters import BY_PERSON, Independent
from bayesdyn.inference.mode import LogDensity, Mode, curvature

_STEP = 1e-3  # in posterior standard deviations


class Stretch(NamedTuple):
    """A linear map of the draws' deviations, and the most by which it widens any one coordinate."""

    matrix: np.ndarray
    widest: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        centre = points.reshape(-1, points.shape[-1]).mean(axis=0)
        return centre + (points - centre) @ self.matrix.T


def clustered_noise(
    pointwise: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    mode: Mode,
    clusters: Independent = BY_PERSON,
) -> np.ndarray:
    """Return :math:`J` from each person's weighted score, by central differences of her log-likelihood."""
    moves = _STEP * mode.factor.T
    slopes = np.array([pointwise(mode.x + move) - pointwise(mode.x - move) for move in moves]) / (2 * _STEP)
    scores = np.linalg.solve(mode.factor.T, slopes * weights)
    scores -= scores.mean(axis=1, keepdims=True)
    return clusters.covariance(scores.T)


def stretch(noise: np.ndarray, prior: LogDensity, mode: Mode) -> Stretch | None:
    """Return the map from the plain posterior to the calibrated one; None if the scores are not finite."""
    factor = mode.factor
    ratio = factor.T @ noise @ factor + curvature(prior, mode.x, factor, _STEP)
    if not np.isfinite(ratio).all():
        return None
    values, vectors = np.linalg.eigh(ratio)
    wider = factor @ (vectors * np.sqrt(np.maximum(values, 1))) @ vectors.T
    widening = np.linalg.norm(wider, axis=1) / np.linalg.norm(factor, axis=1)
    return Stretch(wider @ np.linalg.inv(factor), float(widening.max()))
