"""The kinds of statistic that a table of targets may hold."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesdyn.moments import statistics

_NO_CHANGE = 1e-9
NORMAL_KURTOSIS = 3.0


class Sample:
    """The cells behind a statistic: one array, or several that are aligned, with their weights."""

    def __init__(self, arrays: list[np.ndarray], weights: np.ndarray | None) -> None:
        self.arrays = arrays
        self.weights = weights

    @cached_property
    def shape(self) -> statistics.Shape:
        """The moments of the first array."""
        return statistics.shape(self.arrays[0], self.weights)

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray | None]:
        if self.weights is None:
            return np.sort(self.arrays[0]), None
        order = np.argsort(self.arrays[0])
        return self.arrays[0][order], self.weights[order]

    def quantiles(self, *ranks: float) -> np.ndarray:
        """Return quantiles of the first array."""
        values, weights = self._in_order
        return statistics.sorted_quantiles(values, ranks, weights)

    def mean(self, values: np.ndarray) -> float:
        """Return the weighted mean of a value for each cell."""
        return float(np.average(values, weights=self.weights))

    def covariance(self, first: int, second: int) -> float:
        """Return the covariance of two of the arrays."""
        a, b = self.arrays[first], self.arrays[second]
        return self.mean((a - self.mean(a)) * (b - self.mean(b)))


class Setting(NamedTuple):
    """The numbers in a row that its statistic depends on, beside those that choose its cells."""

    threshold: float
    band: float


class Kind(NamedTuple):
    """How a statistic is computed.

    Attributes
    ----------
    of
        The arrays that it needs. ``"growth"`` is over the horizon; ``"two changes"`` start ``lag`` periods apart;
        ``"levels"`` are now, after the horizon, and ``lag`` periods after that; ``"status"`` is 1 without earnings.
    unit
        What a miss is measured against where the target itself is near zero.
    """

    of: str
    unit: str
    compute: Callable[[Sample, Setting], float]
    needs: tuple[str, ...] = ("horizon",)


def _spread(high: float, low: float) -> Kind:
    return Kind("growth", "itself", lambda sample, _: float(np.diff(sample.quantiles(low, high))[0]))


def _conditional_share(sample: Sample, setting: Setting) -> float:
    given = np.abs(sample.arrays[0]) <= setting.band
    return sample.mean(given & (sample.arrays[1] <= setting.threshold)) / (sample.mean(given) or np.nan)


_THRESHOLD = ("horizon", "threshold")
_LAG = ("horizon", "lag")
_AUTOCOVARIANCE = Kind("two changes", "squared growth", lambda sample, _: sample.covariance(0, 1), _LAG)

KINDS = {
    "level_mean": Kind("level", "level", lambda sample, _: sample.shape.mean, ()),
    "level_variance": Kind("level", "itself", lambda sample, _: sample.shape.variance, ()),
    "mean": Kind("growth", "growth", lambda sample, _: sample.shape.mean),
    "variance": Kind("growth", "itself", lambda sample, _: sample.shape.variance),
    "skewness": Kind("growth", "skewness", lambda sample, _: sample.shape.skewness),
    "kurtosis": Kind("growth", "kurtosis", lambda sample, _: sample.shape.kurtosis - NORMAL_KURTOSIS),
    "percentile": Kind(
        "growth", "growth", lambda sample, at: sample.quantiles(at.threshold / 100)[0], _THRESHOLD
    ),
    "p90_p10": _spread(0.9, 0.1),
    "p90_p50": _spread(0.9, 0.5),
    "p50_p10": _spread(0.5, 0.1),
    "kelley": Kind(
        "growth",
        "kelley",
        lambda sample, _: float(statistics.kelley(sample.quantiles(*statistics.KELLEY_RANKS))),
    ),
    "crow_siddiqui": Kind(
        "growth",
        "itself",
        lambda sample, _: float(statistics.crow_siddiqui(sample.quantiles(*statistics.CROW_SIDDIQUI_RANKS))),
    ),
    "share_within": Kind(
        "growth",
        "share",
        lambda sample, at: sample.mean(np.abs(sample.arrays[0]) <= at.threshold),
        _THRESHOLD,
    ),
    "cdf": Kind(
        "growth", "share", lambda sample, at: sample.mean(sample.arrays[0] <= at.threshold), _THRESHOLD
    ),
    "share_zero": Kind(
        "growth", "share", lambda sample, _: sample.mean(np.abs(sample.arrays[0]) < _NO_CHANGE)
    ),
    "autocov": _AUTOCOVARIANCE,
    "frac_autocov": _AUTOCOVARIANCE,
    "cond_cdf": Kind("two changes", "share", _conditional_share, _THRESHOLD),
    "level_var_diff": Kind(
        "levels", "squared growth", lambda sample, _: sample.covariance(1, 1) - sample.covariance(0, 0)
    ),
    "level_cov_diff": Kind(
        "levels", "squared growth", lambda sample, _: sample.covariance(0, 2) - sample.covariance(0, 1), _LAG
    ),
}
#: What ``share_zero`` is in a row that has no horizon.
WITHOUT_EARNINGS = Kind("status", "share", lambda sample, _: sample.mean(sample.arrays[0]), ())

_WORDS = {
    "level_mean": "Mean of logs",
    "level_variance": "Variance of logs",
    "mean": "Mean {growth}",
    "variance": "Variance of {growth}",
    "skewness": "Skewness of {growth}",
    "kurtosis": "Excess kurtosis of {growth}",
    "percentile": "P{threshold:g} of {growth}",
    "p90_p10": "P90 - P10 of {growth}",
    "p90_p50": "P90 - P50 of {growth}",
    "p50_p10": "P50 - P10 of {growth}",
    "kelley": "Kelley skewness of {growth}",
    "crow_siddiqui": "Crow-Siddiqui kurtosis of {growth}",
    "share_within": "Share of {growth} within {threshold:g}",
    "cdf": "Share of {growth} up to {threshold:g}",
}


def in_words(kind: str, growth: str, threshold: float) -> str | None:
    """Name a statistic of some growth, such as "1-year growth"; None if it has no short name."""
    return _WORDS[kind].format(growth=growth, threshold=threshold) if kind in _WORDS else None
