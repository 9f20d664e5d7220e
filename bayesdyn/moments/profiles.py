"""Statistics by age, horizon and past earnings, with which fits are compared by simulation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.moments import statistics
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import mean
from bayesdyn.moments.dynamics import Unchanged
from bayesdyn.moments.growth import growth
from bayesdyn.moments.statistics import CROW_SIDDIQUI_RANKS, KELLEY_RANKS

LEAST = 20  # observations behind a statistic
_SHAPES = ("dispersion", "skewness", "kurtosis")
_FIFTHS = range(1, 6)

type Profiles = dict[tuple[str, float, float], float]  # by name, position x and, on a surface, z (else 0)


class ProfileSettings(NamedTuple):
    """The horizons, the edges of the age groups if there are ages, and whether periods without earnings count."""

    horizons: list[int]
    age_edges: np.ndarray | None
    zeros: bool


def measure(arrays: PanelArrays, settings: ProfileSettings) -> Profiles:
    """Return all the statistics of one panel."""
    found = _variances(arrays, settings.age_edges) | _by_horizon(arrays, settings.horizons)
    found |= _by_past_earnings(arrays, settings.horizons[0])
    return found | (_zeros(arrays, settings.age_edges) if settings.zeros else {})


def _shape(x: np.ndarray, weights: np.ndarray | None, where: str, at: float) -> Profiles:
    """P90 - P10, Kelley's skewness and Crow and Siddiqui's kurtosis, which outliers do not rule."""
    values = [np.nan] * 3
    if len(x) >= LEAST:
        percentiles = statistics.quantiles(x, [*KELLEY_RANKS, *CROW_SIDDIQUI_RANKS], weights)
        middle, wide = np.split(percentiles, [len(KELLEY_RANKS)])
        values = [np.ptp(middle), float(statistics.kelley(middle)), float(statistics.crow_siddiqui(wide))]
    return {(f"{name} by {where}", at, 0): value for name, value in zip(_SHAPES, values, strict=True)}


def _pairs(arrays: PanelArrays, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Where both periods are seen, and the weights there. As in the facts, a pair has that of the earlier."""
    pairs = arrays.seen[:, lag:] & arrays.seen[:, :-lag]
    return pairs, arrays.weights[:, :-lag][pairs]


def _groups(ages: np.ndarray | None, times: np.ndarray, edges: np.ndarray | None) -> tuple[str, np.ndarray]:
    if edges is None or ages is None:
        return "period", times
    return "age", ((edges[1:] + edges[:-1] - 1) / 2)[np.digitize(ages, edges[1:-1])]


def _variances(arrays: PanelArrays, age_edges: np.ndarray | None) -> Profiles:
    panel = arrays.panel
    by, group = _groups(panel.row_ages if panel.has_age else None, panel.frame["time"].to_numpy(), age_edges)
    y, weights = arrays.deviations[arrays.seen], arrays.weights[arrays.seen]
    return {
        (f"variance by {by}", label, 0): statistics.shape(y[rows], weights[rows]).variance
        for label, rows in pd.Series(group).groupby(group).indices.items()
        if len(rows) >= LEAST and weights[rows].any()
    }


def _zeros(arrays: PanelArrays, age_edges: np.ndarray | None) -> Profiles:
    panel = arrays.panel
    rows = pd.concat([panel.frame.assign(out=0.0), panel.zero_rows.assign(out=1.0)])
    rows = rows.dropna(subset=panel.frame.columns.intersection(["age"]))
    by, group = _groups(rows.get("age"), rows["time"].to_numpy(), age_edges)
    weights = np.ones(len(rows)) if panel.weights is None else rows[panel.weights].to_numpy()
    sums = pd.DataFrame({"out": weights * rows["out"].to_numpy(), "all": weights}).groupby(group).sum()
    return {
        (f"share without earnings by {by}", label, 0): row["out"] / row["all"]
        for label, row in sums.iterrows()
    }


def _by_horizon(arrays: PanelArrays, horizons: list[int]) -> Profiles:
    y = arrays.deviations
    found: Profiles = {("autocovariance", 0.0, 0.0): mean(y**2, arrays.weights).value}
    for lag in horizons:
        _, weights = _pairs(arrays, lag)
        if weights.any():
            found["autocovariance", lag, 0] = mean(y[:, lag:] * y[:, :-lag], arrays.weights[:, :-lag]).value
            found["share of zero changes", lag, 0] = Unchanged(lag).measure(arrays).value
            found |= _shape(growth(arrays.y, lag), weights if arrays.panel.weighted else None, "horizon", lag)
    return found


def _by_past_earnings(arrays: PanelArrays, lag: int) -> Profiles:
    quintile = np.clip(np.ceil(len(_FIFTHS) * arrays.ranks), _FIFTHS[0], _FIFTHS[-1])
    pairs, weights = _pairs(arrays, lag)
    before, after = quintile[:, :-lag][pairs], quintile[:, lag:][pairs]
    changes = growth(arrays.y, lag)
    found: Profiles = {}
    for origin in _FIFTHS:
        if (rows := (before == origin) & (weights > 0)).sum() >= LEAST:
            found |= _shape(
                changes[rows], weights[rows] if arrays.panel.weighted else None, "past earnings", origin
            )
            for to in _FIFTHS:
                found["quintile transitions", origin, to] = np.average(
                    after[rows] == to, weights=weights[rows]
                )
    return found
