"""Second moments of levels and of growth, and the mean of levels."""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Covariances, Measured, Statistic, correlation, mean, span_in_words
from bayesdyn.moments.growth import observed_horizons

_USUAL_YEARS = (1, 5)
_MOST_HORIZONS = 60


@dataclass(frozen=True)
class _OfLevels(Statistic):
    """A statistic of y from ``start`` up to but not including ``stop``: ages, or dates in a panel without ages."""

    name: ClassVar[str]

    by_age: bool
    start: float = -np.inf
    stop: float = np.inf

    def label(self, years_per_period: float) -> str:
        clock = "ages" if self.by_age else "dates"
        if np.isinf(self.start):
            return self.name if np.isinf(self.stop) else f"{self.name} at {clock} before {self.stop:g}"
        before = "" if np.isinf(self.stop) else f" and before {self.stop:g}"
        return f"{self.name} at {clock} from {self.start:g}{before}"

    def _weights(self, arrays: PanelArrays) -> np.ndarray:
        clock = _clock(arrays)
        return arrays.weights * ((clock >= self.start) & (clock < self.stop))


@dataclass(frozen=True)
class LevelMean(_OfLevels):
    """The mean of y. A tenth in logs is material, wherever their zero lies."""

    name: ClassVar[str] = "mean"
    material_share: ClassVar[float] = 0.0
    material_amount: ClassVar[float] = 0.1

    def measure(self, arrays: PanelArrays) -> Measured:
        return mean(arrays.y, self._weights(arrays), arrays.panel.clusters)


@dataclass(frozen=True)
class LevelVariance(_OfLevels):
    """The variance of y about its period's mean."""

    name: ClassVar[str] = "variance"
    is_scale: ClassVar[bool] = True

    def measure(self, arrays: PanelArrays) -> Measured:
        weights = self._weights(arrays)
        return mean(
            (arrays.deviations - mean(arrays.deviations, weights).value) ** 2, weights, arrays.panel.clusters
        )

    def implied(self, arrays: PanelArrays, covariances: Covariances) -> float:
        return mean(covariances(0), self._weights(arrays)).value


@dataclass(frozen=True)
class GrowthVariance(Statistic):
    """The variance of the change in a column over ``horizon`` periods, about its mean at each date."""

    horizon: int
    column: str = "y"

    is_scale: ClassVar[bool] = True

    def label(self, years_per_period: float) -> str:
        of = "" if self.column == "y" else f" in {self.column}"
        return f"variance of growth{of} over {span_in_words(self.horizon, years_per_period)}"

    def measure(self, arrays: PanelArrays) -> Measured:
        return mean(
            arrays.growth(self.horizon, self.column) ** 2,
            arrays.pair_weights(self.horizon),
            arrays.panel.clusters,
        )

    def implied(self, arrays: PanelArrays, covariances: Covariances) -> float:
        lag, variances = self.horizon, covariances(0)
        return mean(
            variances[:, :-lag] + variances[:, lag:] - 2 * covariances(lag), arrays.pair_weights(lag)
        ).value


@dataclass(frozen=True)
class GrowthCorrelation(Statistic):
    """The correlation of growth in a column with growth in y, both over ``horizon`` periods."""

    horizon: int
    column: str

    material_amount: ClassVar[float] = 0.05

    def label(self, years_per_period: float) -> str:
        return f"correlation of growth in {self.column} and in y over {span_in_words(self.horizon, years_per_period)}"

    def measure(self, arrays: PanelArrays) -> Measured:
        lag = self.horizon
        return correlation(
            arrays.growth(lag, self.column),
            arrays.growth(lag),
            arrays.pair_weights(lag),
            arrays.panel.clusters,
        )


def _clock(arrays: PanelArrays) -> np.ndarray:
    wide = arrays.panel.wide()
    return np.broadcast_to(wide.times, wide.y.shape) if wide.age is None else wide.age


def by_third_of_age(arrays: PanelArrays) -> list[LevelVariance]:
    """Return the variance in each third of the observations by whole years of age, or else by date."""
    clock = np.floor(_clock(arrays)[arrays.seen])
    cuts = np.unique(np.quantile(clock, [1 / 3, 2 / 3], method="higher"))
    edges = [-np.inf, *cuts[cuts > clock.min()].tolist(), np.inf]
    return [LevelVariance(arrays.panel.has_age, start, stop) for start, stop in pairwise(edges)]


def means_by_third_of_age(arrays: PanelArrays) -> list[LevelMean]:
    """Return the mean in the same thirds."""
    return [LevelMean(third.by_age, third.start, third.stop) for third in by_third_of_age(arrays)]


def usual_horizons(arrays: PanelArrays) -> list[int]:
    """Return the horizons nearest to 1 and 5 years, in periods, among those at which growth is often seen."""
    seen = np.array(observed_horizons(arrays.y, _MOST_HORIZONS))
    if not len(seen):
        return []
    years = seen * arrays.panel.years_per_period
    return sorted({int(seen[np.abs(years - wanted).argmin()]) for wanted in _USUAL_YEARS})


def of_growth(arrays: PanelArrays) -> list[GrowthVariance]:
    """Return the variance of growth at the usual horizons."""
    return [GrowthVariance(horizon) for horizon in usual_horizons(arrays)]
