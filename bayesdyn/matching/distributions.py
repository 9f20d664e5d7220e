"""Distributions held as sorted, equally likely points, and what is read from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logsumexp, ndtri

SHAPES = ("dispersion", "skewness", "upper", "lower", "kurtosis")


def normal_scores(n: int) -> np.ndarray:
    """Return ``n`` evenly spaced quantiles of a normal, scaled to a variance of exactly one."""
    scores = ndtri((np.arange(n) + 0.5) / n)
    return scores / scores.std()


def regrid(points: np.ndarray, size: int) -> np.ndarray:
    """Return the means of ``size`` equally likely slices of the distribution."""
    if size == len(points):
        return points
    centre = points.mean()
    running = np.concatenate([[0], np.cumsum(points - centre)]) / len(points)
    sliced = np.diff(np.interp(np.linspace(0, len(points), size + 1), np.arange(len(running)), running))
    return centre + np.maximum.accumulate(sliced * size)


def blur(points: np.ndarray, group: int, size: int | None = None) -> np.ndarray:
    """Return ``size`` points that depend only on the variance and on the means of groups of neighbours."""
    size = size or len(points)
    groups = max(min(len(points) // group, size), 2)
    means, position = regrid(points, groups), (np.arange(size) + 0.5) / size * groups - 0.5
    left = np.clip(np.floor(position).astype(int), 0, groups - 2)
    smooth = means[left] + (position - left) * np.diff(means)[left]
    return points.mean() + (smooth - smooth.mean()) * (points.std() / (smooth.std() or 1.0))


def quantiles(points: np.ndarray, tau: ArrayLike) -> np.ndarray:
    """Interpolate along the last axis, on which point i of n is the quantile at i / (n + 1)."""
    n = points.shape[-1]
    position = np.clip(np.asarray(tau) * (n + 1) - 1, 0, n - 1)
    left = np.minimum(position.astype(int), n - 2)
    return points[..., left] + (position - left) * (points[..., left + 1] - points[..., left])


def shape(points: np.ndarray) -> np.ndarray:
    """Return the statistics named in ``SHAPES``, along the last axis."""
    a, p10, p25, p50, p75, p90, b = quantiles(points, [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]).T
    skewness, kurtosis = _ratio(p90 + p10 - 2 * p50, p90 - p10), _ratio(b - a, p75 - p25)
    return np.stack([p90 - p10, skewness, p90 - p50, p50 - p10, kurtosis], axis=-1)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def bandwidth(points: np.ndarray, n: int) -> float:
    """Silverman's rule in its robust form, for a sample of ``n``."""
    low, high = np.quantile(points, [0.25, 0.75])
    spread = float(points.std())
    # A factor with most of its mass at one value has no interquartile range.
    return max(0.9 * min(spread, max((high - low) / 1.349, spread / 20)) * n**-0.2, 1e-100)


def log_density(points: np.ndarray, x: np.ndarray, width: float) -> np.ndarray:
    """The log of the Gaussian kernel estimate at ``x``."""
    parts = np.array_split(x, 1 + len(x) * len(points) // 2_000_000)
    sums = [logsumexp(-0.5 * ((part[:, None] - points) / width) ** 2, axis=1) for part in parts]
    return np.concatenate(sums) - np.log(len(points) * width * np.sqrt(2 * np.pi))


class Marginals:
    """The questions that any set of estimated factors answers."""

    def _marginals(self) -> tuple[Sequence[str], np.ndarray, Sequence[int]]:
        """The factors' names, their sorted points (factor, point), and the sample size behind each."""
        raise NotImplementedError

    def _by_factor(self, values: Any, name: str, dim: str, labels: Any) -> xr.DataArray:
        coords = {"factor": list(self._marginals()[0]), dim: labels}
        return xr.DataArray(np.asarray(values), coords, ("factor", dim), name=name)

    def quantiles(self, tau: ArrayLike | None = None) -> xr.DataArray:
        """Return quantiles, with dims (factor, tau); by default at 0.01, 0.02, ..., 0.99.

        Pseudo-observation :math:`i` of :math:`N` estimates the quantile at :math:`i / (N + 1)`.
        """
        levels = np.arange(1, 100) / 100 if tau is None else np.ravel(np.asarray(tau, dtype=float))
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"tau must lie between 0 and 1, not {tau!r}.")
        return self._by_factor(quantiles(self._marginals()[1], levels), "quantile", "tau", levels)

    def density(self, x: ArrayLike | None = None, *, width: float | None = None) -> xr.DataArray:
        r"""Return :math:`\frac{1}{Nb} \sum_i \phi((X_{ik} - x) / b)`, with dims (factor, x).

        Parameters
        ----------
        x
            By default 401 values that span the factors. Give your own for ``Fit.interval``.
        width
            The bandwidth :math:`b`; by default :math:`0.9 \min(s.d., IQR / 1.349) N^{-1/5}` for each factor.
        """
        _, points, sizes = self._marginals()
        if width is not None and not width > 0:
            raise ValueError(f"width must be positive, not {width!r}.")
        widths = [width or bandwidth(row, min(n, len(row))) for row, n in zip(points, sizes, strict=True)]
        if x is None:
            x = np.linspace(points.min() - 4 * max(widths), points.max() + 4 * max(widths), 401)
        grid = np.ravel(np.asarray(x, dtype=float))
        values = [np.exp(log_density(row, grid, b)) for row, b in zip(points, widths, strict=True)]
        return self._by_factor(values, "density", "x", grid)

    def moments(self) -> xr.DataArray:
        """Return the mean, variance, skewness and kurtosis (3 for a normal), with dims (factor, moment)."""
        points = self._marginals()[1]
        centred = points - points.mean(axis=1, keepdims=True)
        square = centred * centred
        variance, third, fourth = (np.mean(square * power, axis=1) for power in (1, centred, square))
        values = [points.mean(axis=1), variance, _ratio(third, variance**1.5), _ratio(fourth, variance**2)]
        labels = ["mean", "variance", "skewness", "kurtosis"]
        return self._by_factor(np.transpose(values), "moment", "moment", labels).rename("moments")

    def shape(self) -> xr.DataArray:
        """Return measures built on percentiles, with dims (factor, statistic).

        ``upper`` is P90 - P50, ``lower`` is P50 - P10 and ``dispersion`` is their sum. ``skewness`` is
        Bowley and Kelley's, (upper - lower) / dispersion. ``kurtosis`` is Crow and Siddiqui's,
        (P97.5 - P2.5) / (P75 - P25), which is 2.91 for a normal.
        """
        return self._by_factor(shape(self._marginals()[1]), "shape", "statistic", list(SHAPES))
