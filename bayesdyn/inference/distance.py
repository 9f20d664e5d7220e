"""A constrained solver for minimum distance, with identification, sensitivity and asymptotic draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class ConvexSet(NamedTuple):
    """The points with ``rows @ x >= limits`` that also lie in a convex cone."""

    rows: np.ndarray
    limits: np.ndarray
    # A row `a` with `a @ x < 0` and `a @ y >= 0` for every y of the cone; None if x is in the cone.
    cut: Callable[[np.ndarray], np.ndarray | None] = lambda x: None
    # Moves a point that rounding has left just outside back in.
    repair: Callable[[np.ndarray], np.ndarray] = lambda x: x


def box(lower: np.ndarray, upper: np.ndarray) -> ConvexSet:
    """Return the points within limits on single entries, which may be infinite."""
    eye = np.eye(len(lower))
    limits = np.concatenate([lower, -upper])
    finite = np.isfinite(limits)
    return ConvexSet(
        np.vstack([eye, -eye])[finite], limits[finite], repair=lambda x: np.clip(x, lower, upper)
    )


class Minimum(NamedTuple):
    """Where a search ended."""

    x: np.ndarray
    value: float
    converged: bool


def weigh(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply by a weighting matrix, which may be given as its diagonal."""
    return weights @ values if weights.ndim == 2 else (values.T * weights).T


def collinear_parameters(jacobian: np.ndarray, names: Sequence[str], tolerance: float = 1e-8) -> list[str]:
    """Name the parameters that enter a combination which leaves every moment unchanged."""
    norms = np.linalg.norm(jacobian, axis=0)
    scaled = jacobian / np.where(norms > 0, norms, 1)
    _, values, vectors = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    null = vectors[int(np.sum(values > tolerance * values[0])) :]
    return [name for name, share in zip(names, np.linalg.norm(null, axis=0), strict=True) if share > 1e-4]


def sensitivity(jacobian: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return :math:`(G'WG)^{-1} G'W`, the derivative of the estimate with respect to the data moments.

    With :math:`S` the covariance of the moments, the sandwich covariance is :math:`A S A'` for this
    :math:`A`; apply it to replicates or to people's contributions to avoid forming :math:`S`.
    """
    weighted = weigh(weights, jacobian)
    information = jacobian.T @ weighted
    scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    inverse = np.linalg.pinv(information / np.outer(scale, scale), rcond=1e-14, hermitian=True)
    return inverse / np.outer(scale, scale) @ weighted.T


def normal_draws(
    mean: np.ndarray, covariance: np.ndarray, rng: np.random.Generator, n: int = 1000
) -> np.ndarray:
    """Draw ``n`` rows from a normal distribution whose covariance may be singular."""
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return mean + rng.standard_normal((n, len(mean))) @ root * scale * (np.diag(covariance) > 0)


def minimise(
    objective: Callable[[np.ndarray], float],
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    within: ConvexSet | None = None,
    *,
    absolute: float = 0.0,
    relative: float = 0.0,
    max_iterations: int = 500,
    noisy: bool = False,
) -> Minimum:
    """Minimise by damped Newton steps, each the solution of a quadratic programme over a convex set.

    ``derivatives`` returns the gradient and a positive semi-definite curvature; with :math:`G'WG` this is
    Levenberg and Marquardt's method. The search has converged when an undamped step would gain less than
    ``absolute + relative * abs(value)``. Where the objective is ``noisy``, so that its derivatives promise gains
    that no step finds, it has converged when no step that would gain so much succeeds.
    """
    x = start if within is None else within.repair(start)
    value, damping, scale = objective(x), 1e-4, np.zeros(len(x))
    if not np.isfinite(value):
        return Minimum(x, np.inf, False)
    cuts: list[np.ndarray] = []
    for _ in range(max_iterations):
        gradient, curvature = derivatives(x)
        if not (np.isfinite(gradient).all() and np.isfinite(curvature).all()):
            break
        scale = np.maximum(scale / 2, np.sqrt(np.abs(np.diag(curvature))))
        scale = np.maximum(scale, 1e-8 * scale.max() or 1.0)
        tolerance = absolute + relative * abs(value)
        while True:
            trial, gain = _step(x, gradient, curvature, scale, damping, within, cuts)
            if noisy and gain <= tolerance:
                return Minimum(x, value, True)
            if gain <= tolerance or damping > 1e10:
                undamped = _step(x, gradient, curvature, scale, 1e-10, within, cuts)[1]
                if undamped <= tolerance or damping > 1e10:
                    return Minimum(x, value, bool(undamped <= 1e4 * tolerance))
            if (lower := objective(trial)) < value:
                agreement = min((value - lower) / gain, 1.0) if gain > 0 else 1.0
                damping = max(damping * max(0.1, 1 - (2 * agreement - 1) ** 3), 1e-10)
                x, value = trial, lower
                break
            damping *= 5
    return Minimum(x, value, False)


class QuasiNewton:
    """Derivatives for :func:`minimise` from a gradient alone, by the update of Broyden, Fletcher, Goldfarb and Shanno.

    The first guess at the curvature need only have the right shape: the first step sets its size.
    """

    def __init__(self, gradient: Callable[[np.ndarray], np.ndarray], guess: np.ndarray) -> None:
        self.gradient = gradient
        self.curvature = guess
        self.last: tuple[np.ndarray, np.ndarray] | None = None
        self.sized = False

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = self.gradient(x)
        if self.last is not None:
            self._update(x - self.last[0], gradient - self.last[1])
        self.last = (x, gradient)
        return gradient, self.curvature

    def _update(self, step: np.ndarray, change: np.ndarray) -> None:
        found, expected = change @ step, step @ self.curvature @ step
        if not (found > 0 and expected > 0):
            return
        if not self.sized:
            self.curvature, expected, self.sized = self.curvature * found / expected, found, True
        pushed = self.curvature @ step
        self.curvature = (
            self.curvature + np.outer(change, change) / found - np.outer(pushed, pushed) / expected
        )


def _step(
    x: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    scale: np.ndarray,
    damping: float,
    within: ConvexSet | None,
    cuts: list[np.ndarray],
) -> tuple[np.ndarray, float]:
    """Minimise the damped quadratic model; return the point and the gain that the model predicts."""
    factor = np.linalg.cholesky(curvature / np.outer(scale, scale) + damping * np.eye(len(x)))
    root = np.linalg.inv(factor).T / scale[:, None]
    trial = free = x - root @ (gradient @ root)
    if within is not None:
        del cuts[:-8]  # the latest tangents of the cone are still nearly right
        for _ in range(60):
            rows = np.vstack([within.rows, *cuts])
            shortfall = np.concatenate([within.limits, np.zeros(len(cuts))]) - rows @ free
            trial = free + root @ _least_distance(rows @ root, shortfall)
            if (cut := within.cut(trial)) is None:
                break
            cuts.append(cut)
        trial = within.repair(trial)
    move = trial - x
    return trial, float(-gradient @ move - move @ curvature @ move / 2)


def _least_distance(rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The shortest ``z`` with ``rows @ z >= limits``, from the dual, which is non-negative least squares."""
    from scipy.optimize import nnls

    if not (limits > 0).any():
        return np.zeros(rows.shape[1])
    norms = np.linalg.norm(rows, axis=1)
    size = (limits / norms).max()
    dual = np.vstack([rows.T, limits / size]) / norms
    target = np.eye(len(dual))[-1]
    residual = dual @ nnls(dual, target, maxiter=50 * max(dual.shape))[0] - target
    return -size * residual[:-1] / min(residual[-1], -1e-300)
