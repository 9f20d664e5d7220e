"""Guvenen, Karahan, Ozkan and Song (2021): their benchmark process, fitted to 426 of their targets from default starts.

    python models/gkos_targets.py FOLDER [FIT.nc]

FOLDER has the authors' SdSkewKurt_L1.dat, SdSkewKurt_L5.dat, meanLTinc_level.dat, var_lny.dat and EmpCDF.dat.
It shows how to fit statistics of your own, with Moments.custom.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdyn as bd

AGES = np.arange(25, 61)
THRESHOLD = 1.5  # thousands of dollars
RECENT_CUTS = np.array([1, *range(10, 100, 10), 95, 99]) / 100
LIFETIME_CUTS = np.array([1, 5, *range(10, 100, 10), 95, 97, 99]) / 100
AGE_BINS = [(27, 29), (30, 34), (35, 39), (40, 44), (45, 49), (50, 54)]  # pairs of them are averaged
SHAPES = ("sd", "skewness", "kurtosis")
GROWTH_CONSTANT = 0.05
# With these weights on the sets, the published process has the misses that the paper reports for it.
WEIGHTS = pd.Series(
    {**dict.fromkeys(SHAPES, 2 / 21), **dict.fromkeys(["lifetime", "variances", "employment"], 1 / 7)}
)


def labelled(growth, lifetime, variances, employment):
    """The four sets of statistics as one Series, by set and position. Growth is by horizon, group and statistic."""
    sets = {name: np.asarray(growth)[..., at].ravel() for at, name in enumerate(SHAPES)}
    sets |= {"lifetime": np.ravel(lifetime), "variances": variances, "employment": employment}
    return pd.concat({name: pd.Series(values) for name, values in sets.items()})


def groups_of(values, cuts):
    return np.searchsorted(np.quantile(values, cuts), values)


def shapes_by_group(values, groups):
    count = np.bincount(groups)
    centred = values - (np.bincount(groups, values) / count)[groups]
    squares = centred * centred
    second, third, fourth = (
        np.bincount(groups, x) / count for x in (squares, squares * centred, squares * squares)
    )
    return np.column_stack([np.sqrt(second), third / second**1.5, fourth / second**2])


def growth_by_recent_earnings(earnings, employed, factors):
    """The shape of arc growth over 1 and 5 years, by age group and group of recent earnings."""

    def last_five(values):
        totals = np.cumsum(values, axis=0)
        totals[5:] -= totals[:-5].copy()
        return totals

    recent = last_five(np.maximum(earnings, THRESHOLD)) / last_five(factors)[:, None]
    counts = employed & (last_five(employed) >= 3)
    relative = earnings / factors[:, None]
    shapes = np.empty((2, len(AGE_BINS), len(RECENT_CUTS) + 1, len(SHAPES)))
    for at, (first, last) in enumerate(AGE_BINS):
        age, person = np.nonzero(counts[first - AGES[0] : last - AGES[0] + 1])
        age += first - AGES[0]
        groups = groups_of(recent[age, person], RECENT_CUTS)
        start, works = relative[age + 1, person], employed[age + 1, person]
        for row, horizon in enumerate((1, 5)):
            end, seen = relative[age + 1 + horizon, person], works | employed[age + 1 + horizon, person]
            shapes[row, at] = shapes_by_group(2 * (end - start)[seen] / (end + start)[seen], groups[seen])
    return (shapes[:, ::2] + shapes[:, 1::2]) / 2


def statistics(panel):
    """The targets on a simulated cohort."""
    frame = panel.frame
    people = 1 + max(frame["id"].max(), panel.zeros["id"].max() if panel.has_zeros else 0)
    y = np.full((len(AGES), people), -np.inf)
    y[frame["time"], frame["id"]] = frame["y"]
    earnings, employed = np.exp(y), y >= np.log(THRESHOLD)
    factors = np.exp(np.mean(y, axis=1, where=employed))
    years = employed.sum(axis=0)
    floored = np.maximum(earnings[:, years >= 15], THRESHOLD)
    groups = groups_of(floored.mean(axis=0), LIFETIME_CUTS)
    lifetime = np.column_stack([np.bincount(groups, at_age) / np.bincount(groups) for at_age in floored[::5]])
    employment = 100 * np.bincount(years, minlength=len(AGES) + 1).cumsum()[:-1] / people
    growth = growth_by_recent_earnings(earnings, employed, factors)
    return labelled(growth, lifetime, np.var(y, axis=1, where=employed), employment)


def read_targets(folder):
    def read(name):
        return np.loadtxt(Path(folder) / f"{name}.dat")

    growth = [read("SdSkewKurt_L1"), read("SdSkewKurt_L5")]
    return labelled(growth, read("meanLTinc_level"), read("var_lny"), read("EmpCDF")[:-1])


def misses(values, panel):
    """The paper's measure: the difference over the mean size, plus a constant for the statistics of growth."""
    model = statistics(panel)
    constants = GROWTH_CONSTANT * values.index.get_level_values(0).isin(SHAPES)
    return (model - values) / ((values.abs() + model.abs()) / 2 + constants)


def misses_by_set(process, values, people=200_000):
    """In per cent, as a weighted root mean square in each set."""
    squares = misses(values, process.simulate(people, len(AGES), seed=2)) ** 2
    return 100 * np.sqrt(WEIGHTS * squares.groupby(level=0, sort=False).mean())


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    values = read_targets(sys.argv[1])
    weight = WEIGHTS[values.index.get_level_values(0)].to_numpy() / values.groupby(level=0).transform("size")
    # That measure depends on the model's value too, so the statistics are the misses themselves, and should be zero.
    targets = bd.Moments.custom(0 * values, partial(misses, values), scale=1, weight=weight)
    model = bd.MixtureShocks(slope=True, volatility=False, nonemployment=True)
    fit = model.fit(targets, method="smm", seed=1, n=30_000, starts=2)
    print(fit, *fit.cautions, fit.summary()["estimate"].round(4).to_string(), sep="\n")
    processes = {"ours": fit.process, "published": bd.published("gkos2021")}
    table = pd.DataFrame({name: misses_by_set(process, values) for name, process in processes.items()})
    table.loc["all"] = np.sqrt((table**2).sum())
    print("\nMisses in per cent, root mean square", table.round(1), sep="\n")
    if len(sys.argv) == 3:
        fit.save(sys.argv[2])
