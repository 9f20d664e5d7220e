"""Distributions that the user gives, as equally likely points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.data.errors import DataError
from bayesdyn.matching.distributions import blur, normal_scores, regrid

_POINTS = 2000


def _sorted(sample: ArrayLike, what: str, least: int) -> np.ndarray:
    values = np.squeeze(np.asarray(sample, dtype=float))
    if values.ndim != 1 or len(values) < least or not np.isfinite(values).all():
        raise DataError(f"{what} must be a vector of at least {least} finite numbers.")
    return np.sort(values)


def factors(samples: Any) -> np.ndarray:
    """Return a row of sorted points for each sample, all of one length."""
    rows = [_sorted(sample, "Each distribution", 2) for sample in samples]
    return np.array([regrid(row, min(max(map(len, rows)), _POINTS)) for row in rows])


def noise_points(noise: Any) -> np.ndarray:
    """Return the noise as equally likely points, none of them a member of the sample."""
    if isinstance(noise, Mapping):  # as saved
        points = _sorted(noise["points"], "noise", 2)
    elif hasattr(noise, "ppf"):
        fine = 100 * _POINTS
        points = regrid(_sorted(noise.ppf((np.arange(fine) + 0.5) / fine), "noise.ppf", 2), _POINTS)
    elif np.ndim(noise) == 0:
        if isinstance(noise, str) or not 0 <= noise < np.inf:
            raise ValueError(
                f"noise must be a sample, a distribution or a standard deviation, not {noise!r}."
            )
        points = noise * normal_scores(_POINTS)
    else:
        points = blur(_sorted(noise, "A sample of the noise", 8), 4, _POINTS)
    points.flags.writeable = False
    return points
