"""Every published process on the same statistics, as the table in docs/published-processes.md."""

import numpy as np

import bayesdyn as bd
from bayesdyn.moments import statistics

PEOPLE, YEARS = 50_000, 31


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
    source = entry["source"] + "†" * entry["second_hand"]
    words = [f"`{name}`", source, f"{entry['sample']}; {entry['period']}"]
    return f"| {' | '.join(words + cells).replace('| nan', '|')} |"


if __name__ == "__main__":
    for name, entry in bd.published().iterrows():
        print(row(name, entry), flush=True)
