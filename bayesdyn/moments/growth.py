"""Descriptive statistics of earnings growth."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdyn.data import sampling
from bayesdyn.data.errors import check_count
from bayesdyn.moments import statistics

_STATISTICS = ["n", "mean", "sd", "skewness", "kurtosis", "p10", "median", "p90", "kelley", "share_zero"]


def growth(y: np.ndarray, horizon: int) -> np.ndarray:
    """Return every observed change over ``horizon`` periods in a person-by-period array."""
    change = y[:, horizon:] - y[:, :-horizon]
    return change[~np.isnan(change)]


def growth_weights(y: np.ndarray, horizon: int, weights: np.ndarray | None) -> np.ndarray | None:
    """Return the weight of each change of :func:`growth`: that of the row in which it starts."""
    if weights is None:
        return None
    return weights[:, :-horizon][~np.isnan(y[:, horizon:] - y[:, :-horizon])]


def observed_horizons(y: np.ndarray, most: int = 10) -> list[int]:
    """Return the shortest horizons at which growth is seen at least a twentieth as often as at the best one."""
    seen = ~np.isnan(y)
    counts = np.array([np.sum(seen[:, h:] & seen[:, :-h]) for h in range(1, min(y.shape[1], 61))])
    return [h for h, count in enumerate(counts, 1) if count and 20 * count >= counts.max()][:most]


def distribution_statistics(x: np.ndarray, weights: np.ndarray | None = None) -> dict[str, float]:
    """Return the moments and quantile statistics of a non-empty sample."""
    moments = statistics.shape(x, weights)
    size = len(x) if weights is None else sampling.effective_size(weights)
    if weights is None:
        percentiles = np.quantile(x, statistics.KELLEY_RANKS)
    else:
        percentiles = statistics.quantiles(x, statistics.KELLEY_RANKS, weights)
    values = [
        len(x),
        moments.mean,
        np.sqrt(moments.variance * size / (size - 1)) if size > 1 else np.nan,
        moments.skewness,
        moments.kurtosis,
        *percentiles,
        float(statistics.kelley(percentiles)),
        np.average(np.abs(x) < 1e-9, weights=weights),
    ]
    return dict(zip(_STATISTICS, values, strict=True))


def growth_table(
    y: np.ndarray, horizons: Sequence[int] | None, weights: np.ndarray | None = None
) -> pd.DataFrame:
    """Tabulate the distribution of growth at each horizon that the data contain."""
    if horizons is None:
        horizons = [h for h in (*range(1, 11), 12, 24, 36, 48, 60) if h < y.shape[1]]
    rows = {}
    for horizon in horizons:
        changes = growth(y, check_count("A horizon", horizon, 1))
        mass = growth_weights(y, horizon, weights)
        if len(changes) and (mass is None or mass.any()):
            rows[horizon] = distribution_statistics(changes, mass)
    return pd.DataFrame.from_dict(rows, orient="index", columns=_STATISTICS).rename_axis("horizon")
