"""Descriptive statistics of earnings growth."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdyn.data.errors import check_count

_STATISTICS = ["n", "mean", "sd", "skewness", "kurtosis", "p10", "median", "p90", "kelley", "share_zero"]


def growth(y: np.ndarray, horizon: int) -> np.ndarray:
    """Return every observed change over ``horizon`` periods in a person-by-period array."""
    change = y[:, horizon:] - y[:, :-horizon]
    return change[~np.isnan(change)]


def observed_horizons(y: np.ndarray, most: int = 10) -> list[int]:
    """Return the shortest horizons at which growth is seen at least a twentieth as often as at the best one."""
    seen = ~np.isnan(y)
    counts = np.array([np.sum(seen[:, h:] & seen[:, :-h]) for h in range(1, min(y.shape[1], 61))])
    return [h for h, count in enumerate(counts, 1) if count and 20 * count >= counts.max()][:most]


def distribution_statistics(x: np.ndarray) -> dict[str, float]:
    """Return the moments and quantile statistics of a non-empty sample."""
    centred = x - x.mean()
    square = centred * centred
    variance = square.mean() or np.nan
    p10, median, p90 = np.quantile(x, [0.1, 0.5, 0.9])
    values = [
        len(x),
        x.mean(),
        x.std(ddof=1) if len(x) > 1 else np.nan,
        (square * centred).mean() / variance**1.5,
        (square * square).mean() / variance**2,
        p10,
        median,
        p90,
        (p90 + p10 - 2 * median) / ((p90 - p10) or np.nan),
        np.mean(np.abs(x) < 1e-9),
    ]
    return dict(zip(_STATISTICS, values, strict=True))


def growth_table(y: np.ndarray, horizons: Sequence[int] | None) -> pd.DataFrame:
    """Tabulate the distribution of growth at each horizon that the data contain."""
    if horizons is None:
        horizons = [h for h in (*range(1, 11), 12, 24, 36, 48, 60) if h < y.shape[1]]
    changes = ((h, growth(y, check_count("A horizon", h, 1))) for h in horizons)
    rows = {h: distribution_statistics(x) for h, x in changes if len(x)}
    return pd.DataFrame.from_dict(rows, orient="index", columns=_STATISTICS).rename_axis("horizon")
