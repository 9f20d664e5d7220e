r"""The covariance :math:`\Sigma` of random coefficients, from :math:`E(u^2 \mid W) = W' \Sigma W`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.caution import Caution
from bayesdyn.data.errors import DataError

_CRITICAL = 1.96


class CoefficientMoments(NamedTuple):
    """The nearest valid covariance matrix, and each unrestricted variance with its standard error."""

    covariance: np.ndarray
    variances: np.ndarray
    errors: np.ndarray


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric matrix, without its eigenvalues that are not positive."""
    values, axes = np.linalg.eigh(matrix)
    kept = values > 1e-12 * np.abs(values).max()
    return axes[:, kept] * values[kept] ** exponent @ axes[:, kept].T


def estimate(residual: np.ndarray, regressors: np.ndarray) -> CoefficientMoments:
    """Regress squared residuals on products of the standardised regressors, with robust errors."""
    count = regressors.shape[1]
    rows, columns = np.triu_indices(count)
    products = regressors[:, rows] * regressors[:, columns] * np.where(rows == columns, 1, 2)
    if np.linalg.matrix_rank(products) < len(rows):
        raise DataError(
            "The coefficients' variances are not identified, because a covariate is a square or a product of "
            "others. Drop it."
        )
    # A squared residual is noisy in proportion to its mean, which grows with the regressors.
    scale = (regressors**2).sum(axis=1)
    inverse = np.linalg.pinv(products / scale[:, None]) / scale
    entries = inverse @ residual**2
    errors = np.linalg.norm(inverse * (residual**2 - products @ entries), axis=1)
    covariance = np.empty((count, count))
    covariance[rows, columns] = covariance[columns, rows] = entries
    return CoefficientMoments(_power(covariance, 1), np.diag(covariance), errors[rows == columns])


def with_covariance(points: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return centred points of the given covariance, by the linear map that moves them least."""
    centred = points - points.mean(axis=0)
    own = centred.T @ centred / len(points)
    root = _power(own, 0.5)
    inverse_root = _power(own, -0.5)
    return centred @ inverse_root @ _power(root @ covariance @ root, 0.5) @ inverse_root


def constant_slopes(moments: CoefficientMoments, units: np.ndarray, reported: pd.Series) -> list[str]:
    """Caution for each slope whose variance may be zero. ``units`` are the covariates' standard deviations."""
    slopes = zip(reported.items(), moments.variances[1:], moments.errors[1:], units, strict=True)
    return [
        Caution(
            f"The coefficient {name!r} cannot be told from a constant. Its points have an s.d. of {spread:.2g}, but "
            f"the data allow any from 0 to {np.sqrt(max(variance, 0) + _CRITICAL * error) / unit:.2g}. Do not read its "
            "shape or its correlations; more people, or a wider range of the covariate, would be needed.",
            "constant_coefficient",
        )
        for (name, spread), variance, error, unit in slopes
        if variance <= _CRITICAL * error
    ]
