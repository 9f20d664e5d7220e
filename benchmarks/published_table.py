"""Every published process on the same statistics, as in docs/published-processes.csv."""

import csv
import sys

import numpy as np

import bayesdyn as bd
from bayesdyn.moments import statistics

PEOPLE, YEARS = 50_000, 31
COLUMNS = [
    *("name", "source", "second hand", "sample", "period"),
    *("variance at entry", "variance 30 years later", "variance of 1-year growth"),
    *(f"{statistic} of 4-year growth" for statistic in ("variance", "skewness", "kurtosis")),
]


def annual(process):
    """Log annual earnings by person and year since entry; NaN in a year without any, or without a wave."""
    if isinstance(process.model, bd.InfrequentShocks):
        return process.annualize(n=PEOPLE // 5, years=YEARS).wide().y
    cohort = process.life_cycle(PEOPLE, np.random.default_rng(1))
    logs = cohort.persistent + cohort.transitory
    if cohort.out_of_work is not None:
        logs[cohort.out_of_work] = np.nan
    years = np.round(cohort.ages - cohort.ages[0]).astype(int)
    y = np.full((PEOPLE, YEARS), np.nan)
    y[:, years[years < YEARS]] = logs[:, years < YEARS]
    return y


def shape(values):
    known = values[~np.isnan(values)]
    return statistics.shape(known) if known.size else statistics.Shape(*[np.nan] * 4)


def row(name, entry):
    y = annual(bd.published(name))
    short, long = (shape(y[:, horizon:] - y[:, :-horizon]) for horizon in (1, 4))
    figures = [shape(y[:, 0]).variance, shape(y[:, -1]).variance, short.variance, long.variance]
    cells = [f"{value:.2f}" for value in figures] + [f"{long.skewness:z.1f}", f"{long.kurtosis:.1f}"]
    words = [name, entry["source"], "yes" if entry["second_hand"] else "no", entry["sample"], entry["period"]]
    return words + ["" if cell == "nan" else cell for cell in cells]


if __name__ == "__main__":
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(COLUMNS)
    table.writerows(row(name, entry) for name, entry in bd.published().iterrows())
