"""One set of errors for every estimator that minimises a distance: sandwich, bounds and draws."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayesdyn.core.estimate import Estimate
from bayesdyn.inference.distance import normal_draws

DRAWS = 1000
_CANDIDATES = 8 * DRAWS
_SINGULAR = 1e-12


class PseudoInverse(NamedTuple):
    """The inverse of a symmetric matrix, and in columns the directions in which it has none."""

    matrix: np.ndarray
    flat: np.ndarray


def invert(curvature: np.ndarray, definite: bool = True) -> PseudoInverse:
    """Invert a curvature whatever the units of the parameters. If ``definite``, a negative one counts as flat."""
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    good = (values if definite else np.abs(values)) > _SINGULAR
    inverse = (vectors[:, good] / values[good]) @ vectors[:, good].T
    return PseudoInverse(inverse / np.outer(scale, scale), vectors[:, ~good])


def sandwich(curvature: np.ndarray, noise: np.ndarray) -> np.ndarray:
    r"""Return :math:`H^{-1} J H^{-1}`, where :math:`J` is the sampling variance of the criterion's gradient.

    For a distance with Jacobian :math:`G` and weights :math:`W`, the curvature :math:`H` is :math:`G'WG`, and
    the gradient is :math:`G'W` times the error in the moments.
    """
    bread = invert(curvature).matrix
    return bread @ noise @ bread


def attach(
    estimate: Estimate,
    x: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
    *,
    unpack: Callable[[np.ndarray], Mapping[str, np.ndarray]],
    repair: Callable[[np.ndarray], np.ndarray],
    bend: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """Give an estimate its standard errors, and draws from the normal around it that are all possible.

    A parameter on its bound keeps the error that it would have off it, and the summary cuts its interval at
    the bound. One with no variance, because it is fixed or not identified, has no error.

    Parameters
    ----------
    x, covariance
        The free parameters as a vector, and their sampling covariance.
    unpack
        Takes a vector like ``x``, or one in each row, to parameters by name. It may only rescale and relabel.
    repair
        Returns a possible vector near each row.
    bend
        Takes normal draws to where they belong, if the criterion is not quadratic.
    """
    variances = np.diag(covariance)
    errors = unpack(np.sqrt(np.where(variances > 0, variances, np.nan)))
    params = estimate.process.params
    estimate.se = {name: np.asarray(errors.get(name, np.nan * value)) for name, value in params.items()}
    estimate.draws = estimate.process.stack(unpack(possible_draws(x, covariance, rng, repair, bend)))


def possible_draws(
    x: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
    repair: Callable[[np.ndarray], np.ndarray],
    bend: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the draws of :func:`attach`, in rows."""
    # Repairing a draw moves it away from what fits the data, so those that need least repair are kept.
    candidates = normal_draws(x, covariance, rng, _CANDIDATES)
    if bend is not None:
        candidates = bend(candidates)
    repaired = repair(candidates)
    moved = np.round(np.linalg.norm(repaired - candidates, axis=1), 10)
    return repaired[np.sort(np.argsort(moved, kind="stable")[:DRAWS])]
