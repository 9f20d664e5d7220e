"""GRID's tables, written directly in pandas: the baseline of facts_speed.py and the oracle of the tests.

``rows`` has ``id``, ``time``, ``age`` and ``earnings`` in levels, zeros included, for consecutive years.
"""

import numpy as np
import pandas as pd

PERCENTILES = (2.5, 10, 25, 50, 75, 90, 97.5)


def shifted(rows, column, years):
    """A column's value for the same person so many years later."""
    later = rows[["id", "time", column]].assign(time=rows["time"] - years)
    return rows[["id", "time"]].merge(later, how="left")[column].to_numpy()


def measures(rows, minimum, rank_groups):
    """Add each of GRID's variables as a column."""
    rows = rows.copy()
    cell = [rows["time"], rows["age"]]

    def residual(values):
        return values - values.groupby(cell).transform("mean")

    rows["log"] = np.log(rows["earnings"].where(rows["earnings"] >= minimum))
    rows["e"] = residual(rows["log"])
    rows["e_low"] = residual(np.log(rows["earnings"].where(rows["earnings"] >= minimum / 3)))
    rows["relative"] = rows["earnings"] / rows["earnings"].groupby(cell).transform("mean")
    window = pd.DataFrame({back: shifted(rows, "earnings", -back) for back in range(3)}, rows.index)
    window = window.where(rows["time"] >= rows["time"].min() + 2, axis=0)
    counted = (window >= minimum).sum(axis=1)
    rows["recent"] = window.mean(axis=1).where(counted >= 1)
    rows["permanent"] = residual(np.log((window.sum(axis=1) / counted).where(counted >= 2)))
    rows["rank_now"] = (
        np.ceil(percentile(rows["permanent"], rows["time"]) * rank_groups / 100 - 1e-9) * 100 / rank_groups
    )
    rows["rank"] = shifted(rows, "rank_now", -1)
    for years in (1, 5):
        rows[f"growth{years}"] = shifted(rows, "e_low", years) - rows["e"]
        later = shifted(rows, "relative", years)
        rows[f"arc{years}"] = 2 * (later - rows["relative"]) / (later + rows["relative"])
    return rows


def percentile(values, cells):
    groups = values.groupby(cells)
    return 100 * (groups.rank() - 0.5) / groups.transform("count")


def describe(values):
    x = values.to_numpy()
    z = (x - x.mean()) / x.std()
    p = dict(zip(PERCENTILES, np.percentile(x, PERCENTILES, method="averaged_inverted_cdf"), strict=True))
    moments = {"n": len(x), "mean": x.mean(), "sd": x.std(ddof=1), "skewness": np.mean(z * z * z)}
    return pd.Series(
        moments
        | {"kurtosis": np.mean(z * z * z * z), "p10": p[10], "p50": p[50], "p90": p[90]}
        | {"kelley": (p[90] + p[10] - 2 * p[50]) / (p[90] - p[10])}
        | {"crow_siddiqui": (p[97.5] - p[2.5]) / (p[75] - p[25])}
    )


def table(rows, column, by):
    return rows[column].dropna().groupby(rows[by]).apply(describe).unstack()


def mobility(rows, years, rank_groups):
    both = rows[["time", "age", "recent"]].assign(later=shifted(rows, "recent", years)).dropna()
    start, end = (percentile(both[name], [both["time"], both["age"]]) for name in ("recent", "later"))
    return end.groupby(np.ceil(start * rank_groups / 100 - 1e-9) * 100 / rank_groups).mean()


def register(people, periods, seed=0):
    """Earnings with a life-cycle profile, fat tails and 8% of zeros."""
    rng = np.random.default_rng(seed)
    age = rng.integers(25, 35, (people, 1)) + np.arange(periods)
    y = (
        9
        + 0.03 * age
        + 0.5 * rng.normal(size=(people, 1))
        + 0.1 * rng.standard_t(5, age.shape).cumsum(axis=1)
    )
    earnings = np.exp(y + 0.3 * rng.normal(size=age.shape)) * (rng.random(age.shape) > 0.08)
    person, period = np.indices(age.shape).reshape(2, -1)
    return pd.DataFrame(
        {"id": person, "time": 2000 + period, "age": age.ravel(), "earnings": earnings.ravel()}
    )
