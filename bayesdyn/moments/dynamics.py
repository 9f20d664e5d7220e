"""Statistics of a person's history that variances do not show."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from bayesdyn.moments.arrays import PanelArrays, ranked
from bayesdyn.moments.base import Measured, Statistic, correlation, mean, span_in_words

_FIFTH = 0.2
_UNCHANGED = 1e-9


@dataclass(frozen=True)
class OwnVolatility(Statistic):
    """The rank correlation of a person's absolute changes in y, ``distance`` periods apart.

    It is positive if some people are always more volatile than others. From a distance of 3 the two changes
    share no transitory shock, even one that lasts a second period.
    """

    distance: int = 3

    material_amount: ClassVar[float] = 0.05

    def label(self, years_per_period: float) -> str:
        return f"rank correlation of absolute changes {span_in_words(self.distance, years_per_period)} apart"

    def measure(self, arrays: PanelArrays) -> Measured:
        weights = arrays.pair_weights(1)
        sizes = ranked(np.abs(arrays.growth(1)), weights)
        apart = self.distance
        return correlation(sizes[:, :-apart], sizes[:, apart:], weights[:, apart:], arrays.panel.clusters)


@dataclass(frozen=True)
class StayingAtBottom(Statistic):
    """Of those in the bottom fifth who are seen for ``horizon`` more periods, the share who never leave it."""

    horizon: int

    material_amount: ClassVar[float] = 0.02

    def label(self, years_per_period: float) -> str:
        return f"chance of staying in the bottom fifth for {span_in_words(self.horizon, years_per_period)}"

    def measure(self, arrays: PanelArrays) -> Measured:
        if self.horizon >= arrays.y.shape[1]:
            return Measured()
        spans = np.lib.stride_tricks.sliding_window_view(arrays.ranks, self.horizon + 1, axis=1)
        at_risk = (spans[..., 0] < _FIFTH) & ~np.isnan(spans).any(axis=-1)
        return mean(
            (spans < _FIFTH).all(axis=-1) * 1.0,
            arrays.pair_weights(self.horizon) * at_risk,
            arrays.panel.clusters,
        )


@dataclass(frozen=True)
class Unchanged(Statistic):
    """The share of changes in y over ``horizon`` periods that are zero."""

    horizon: int

    material_amount: ClassVar[float] = 0.05

    def label(self, years_per_period: float) -> str:
        return f"share with y unchanged over {span_in_words(self.horizon, years_per_period)}"

    def measure(self, arrays: PanelArrays) -> Measured:
        lag = self.horizon
        same = np.abs(arrays.y[:, lag:] - arrays.y[:, :-lag]) < _UNCHANGED
        return mean(same * 1.0, arrays.pair_weights(lag), arrays.panel.clusters)


@dataclass(frozen=True)
class StillOut(Statistic):
    """For a period without earnings, the chance of another ``horizon`` periods later; with 0, the share of them."""

    horizon: int

    material_share: ClassVar[float] = 0.0
    material_amount: ClassVar[float] = 0.05

    def label(self, years_per_period: float) -> str:
        if not self.horizon:
            return "share without earnings"
        return f"chance of no earnings {span_in_words(self.horizon, years_per_period)} after none"

    def measure(self, arrays: PanelArrays) -> Measured:
        out, weights, ids = _work_status(arrays)
        lag = self.horizon
        if lag:
            out, weights = out[:, lag:], weights[:, lag:] * (out[:, :-lag] == 1)
        return mean(out, weights, arrays.panel.clusters_of(ids))


def _work_status(arrays: PanelArrays) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """1 without earnings, 0 with and NaN if unknown; the weights; and the ids. People who never earn are included."""
    panel = arrays.panel
    rows = pd.concat([panel.frame.assign(out=0.0), panel.zero_rows.assign(out=1.0)])
    person, ids = pd.factorize(rows["id"])
    period = ((rows["time"] - rows["time"].min()) // panel.step).to_numpy()
    out = np.full((person.max() + 1, period.max() + 1), np.nan)
    out[person, period] = rows["out"]
    weights = np.zeros(out.shape)
    weights[person, period] = 1.0 if panel.weights is None else rows[panel.weights].fillna(0.0)
    return out, weights, ids
