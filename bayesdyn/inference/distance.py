"""Inference for minimum distance: identification, sandwich covariances and asymptotic draws."""

from collections.abc import Sequence

import numpy as np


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
