r"""A smooth, robust first estimate of the factors, from which the matching starts.

The matching keeps much of the shape of its start, so that shape must itself be a good estimate. Each factor is
taken as a mixture of three normals, and the mixtures are fitted to the outcomes' characteristic function,
:math:`E e^{i t'Y} = \prod_k \phi_k(A_k' t)`, by two-step minimum distance. Sines and cosines are bounded, so
nobody can move the result by much. Nothing here depends on the seed.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, softmax

from bayesdyn.matching import constraints, distributions, draws

_FREQUENCIES = 150
_RADII = (0.15, 3.0)  # of the frequencies, in inverse robust standard deviations
_RIDGE = 0.01  # added to the moments' variances, which are at most 1/2
_SIMULATED = 4000
_MOST_ROWS = 50_000
_CLIPPED = 0.01
_NORMAL_P90_P10 = 2.563
_ITERATIONS = 60
_ERROR_DRAWS = 40

# A mixture is (logits, means, log s.d.) by component, in units of the factor's rough spread. What the data leave
# open is settled by a penalty: the squared distance from this symmetric mixture, in units of `_LEEWAY`.
_CENTRE = np.array([[0.0, 0.3, -1.0], [0.0, 0.0, 0.0], [-0.7, -0.2, 0.5]])
_LEEWAY = np.array([[0.7], [0.4], [0.4]])
_LEANS = (0.0, 0.6, -0.6)  # the search begins symmetric, and skewed to each side


class Pilot(NamedTuple):
    """Centred quantiles (factor, point), and the standard errors of their ``SHAPES`` (factor, statistic)."""

    x: np.ndarray
    errors: np.ndarray


class _Target(NamedTuple):
    """What the mixtures are fitted to."""

    arguments: np.ndarray  # (factor, frequency): where each factor's characteristic function is read
    known: np.ndarray  # the characteristic function of a known noise
    moments: np.ndarray  # mean cosines, then mean sines
    whitener: np.ndarray  # turns their errors into independent ones of unit variance


class _Optimum(NamedTuple):
    mixtures: np.ndarray
    distance: float
    curvature: np.ndarray


def estimate(
    y: np.ndarray,
    loadings: np.ndarray,
    noise: np.ndarray | None,
    weights: np.ndarray | None,
    people: float,
    points: int,
) -> Pilot:
    """Fit the mixtures from several starts, and average the results by their quasi-likelihood.

    ``people`` is the effective size of the sample, which sets the weight of the data against the penalty.
    """
    rng = np.random.default_rng(0)
    mass = np.ones(len(y)) if weights is None else weights
    y = y - np.average(y, axis=0, weights=mass)
    typical = y if weights is None else y[draws.resample(mass, len(y), np.random.default_rng(0))]
    clipped = np.clip(typical, *np.quantile(typical, [_CLIPPED, 1 - _CLIPPED], axis=0))
    covariance = np.atleast_2d(np.cov(clipped.T))
    if not covariance.any():  # nearly everyone has the same outcomes
        clipped = y
        covariance = np.atleast_2d(np.cov(y.T))
    spread = constraints.rough_spread(covariance, loadings, noise)
    frequencies = _frequencies(clipped[:: 1 + len(y) // _MOST_ROWS], covariance, rng)
    target = _Target(
        arguments=(loadings * spread).T @ frequencies,
        known=np.ones(1) if noise is None else np.exp(1j * np.outer(noise, frequencies[0])).mean(axis=0),
        moments=_mean_waves(y, frequencies, mass),
        whitener=np.sqrt(people) * np.eye(2 * _FREQUENCIES),
    )
    centre = np.tile(_CENTRE, (len(spread), 1, 1))
    first = _minimise(centre, target).mixtures

    # Weights from the data's own covariances would correlate with the moments, and bias the second step.
    factors = rng.permuted(_quantiles(first, _SIMULATED), axis=1)
    simulated = factors.T @ (loadings * spread).T
    if noise is not None:
        simulated += rng.choice(noise, (_SIMULATED, 1))
    variance = np.cov(_waves(simulated, frequencies).T) + _RIDGE * np.eye(2 * _FREQUENCIES)
    target = target._replace(
        whitener=solve_triangular(np.linalg.cholesky(variance), target.whitener, lower=True)
    )
    optima = [_minimise(_leaning(first, lean), target) for lean in _LEANS]
    shares = softmax([-optimum.distance / 2 for optimum in optima])
    x = np.tensordot(shares, [_quantiles(optimum.mixtures, points) for optimum in optima], 1)
    return Pilot(spread[:, None] * x, _errors(optima[shares.argmax()], spread, rng))


def _frequencies(y: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return (outcome, frequency): evenly spread directions, each scaled to the outcomes' spread along it."""
    root = np.linalg.cholesky(covariance + 1e-3 * np.trace(covariance) * np.eye(len(covariance)))
    directions = np.linalg.solve(root.T, rng.normal(size=(len(covariance), _FREQUENCIES)))
    projected = y @ directions
    low, high = np.quantile(projected, [0.1, 0.9], axis=0)
    width = np.maximum((high - low) / _NORMAL_P90_P10, 0.2 * projected.std(axis=0))
    return directions * np.linspace(*_RADII, _FREQUENCIES) / width


def _waves(y: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    phase = y @ frequencies
    return np.hstack([np.cos(phase), np.sin(phase)])


def _mean_waves(y: np.ndarray, frequencies: np.ndarray, mass: np.ndarray) -> np.ndarray:
    parts = np.array_split(np.arange(len(y)), 1 + len(y) // _SIMULATED)
    return np.sum([mass[rows] @ _waves(y[rows], frequencies) for rows in parts], axis=0) / mass.sum()


def _leaning(mixtures: np.ndarray, lean: float) -> np.ndarray:
    moved = mixtures.copy()
    moved[:, 1] += lean * np.array([-0.7, 0.3, 1.0])
    return moved


def _characteristic(mixtures: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    r"""Return the product of the factors' characteristic functions, and its derivatives (parameter, frequency).

    A component adds :math:`c = p \exp(i \mu u - \sigma^2 u^2 / 2)` to its factor's :math:`\phi`, whose derivatives
    in the logit, the mean and the log s.d. are :math:`c - p \phi`, :math:`i u c` and :math:`-\sigma^2 u^2 c`.
    """
    logits, means, log_sds = mixtures.transpose(1, 0, 2)[..., None]
    shares = softmax(logits, axis=1)
    u = arguments[:, None]
    decay = (np.exp(log_sds) * u) ** 2
    components = shares * np.exp(1j * means * u - decay / 2)
    own = components.sum(axis=1)
    ones = np.ones((1, own.shape[1]))
    before = np.cumprod(np.vstack([ones, own[:-1]]), axis=0)
    after = np.cumprod(np.vstack([ones, own[:0:-1]]), axis=0)[::-1]
    slopes = np.stack([components - shares * own[:, None], 1j * u * components, -decay * components], axis=1)
    return own.prod(axis=0), (slopes * (before * after)[:, None, None]).reshape(mixtures.size, -1)


def _linearised(mixtures: np.ndarray, target: _Target) -> tuple[_Optimum, np.ndarray]:
    """The penalised distance at these mixtures with its Gauss-Newton curvature, and half its gradient."""
    value, slopes = (part * target.known for part in _characteristic(mixtures, target.arguments))
    miss = target.whitener @ (np.concatenate([value.real, value.imag]) - target.moments)
    jacobian = target.whitener @ np.hstack([slopes.real, slopes.imag]).T
    away = (mixtures - _CENTRE).ravel()
    penalty = np.diag(np.broadcast_to(_LEEWAY**-2, mixtures.shape).ravel())
    distance = miss @ miss + away @ penalty @ away
    return _Optimum(mixtures, distance, jacobian.T @ jacobian + penalty), jacobian.T @ miss + penalty @ away


def _minimise(mixtures: np.ndarray, target: _Target) -> _Optimum:
    """Levenberg and Marquardt's method, until a step gains a negligible part of a chi-squared unit."""
    best, gradient = _linearised(mixtures, target)
    damping = 10.0
    for _ in range(_ITERATIONS):
        step = np.linalg.solve(best.curvature + damping * np.eye(len(gradient)), -gradient)
        step /= max(1.0, np.abs(step).max())
        trial, slope = _linearised(best.mixtures + step.reshape(mixtures.shape), target)
        gain = best.distance - trial.distance
        if gain <= 0:
            damping *= 4
            continue
        best = trial
        gradient = slope
        damping /= 3
        if gain < 0.005:
            break
    return best


def _quantiles(mixtures: np.ndarray, points: int) -> np.ndarray:
    """Return each mixture as centred, equally likely points."""
    levels = (np.arange(points) + 0.5) / points
    rows = []
    for logits, means, log_sds in mixtures:
        sds = np.exp(log_sds)
        grid = np.sort((means + sds * np.linspace(-5, 5, 101)[:, None]).ravel())
        rows.append(np.interp(levels, ndtr((grid[:, None] - means) / sds) @ softmax(logits), grid))
    return rows - np.mean(rows, axis=1, keepdims=True)


def _errors(optimum: _Optimum, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The delta method along random directions, with the inverse curvature as the mixtures' covariance."""
    root = np.linalg.cholesky(np.linalg.inv(optimum.curvature))
    moves = rng.normal(size=(_ERROR_DRAWS, len(root))) @ root.T
    small = 0.1
    shapes = [
        distributions.shape(spread[:, None] * _quantiles(optimum.mixtures + small * move, 200))
        for move in moves.reshape(-1, *optimum.mixtures.shape)
    ]
    return np.std(shapes, axis=0) / small
