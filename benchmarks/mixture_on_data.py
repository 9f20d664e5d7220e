"""Mixture shocks on real panels.

    python benchmarks/mixture_on_data.py [holdout] [spells] [cycle] [posterior] [posterior-psid]

BAYESDYN_REFERENCE_DATA names the folder that holds psid-heads/ and nlsy79/.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import timed
from nonlinear_nonemployment import nlsy79

import bayesdyn as bd

# As Guvenen, Ozkan and Song (2014) date them.
RECESSIONS = [1945, 1949, 1953, 1957, 1960, 1970, 1974, 1975, 1980, 1981, 1982, 1983, 1991, 1992]


def psid_men():
    """Residual log earnings of men of 25 to 60 who worked at least 260 hours, up to 1991."""
    heads = pd.read_csv(Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "psid-heads" / "psid_heads.csv.gz")
    men = heads.query(
        "male == 1 and 25 <= age <= 60 and year <= 1991 and topcoded == 0 and hours >= 260 and earnings > 0"
    )
    panel = bd.read_panel(men.assign(y=np.log(men["earnings"] / men["cpi"]))[["id", "year", "age", "y"]])
    residuals = panel.where(min_periods=3).residualize("C(time) + poly(age, 3)")
    return bd.Panel(residuals.frame[["id", "time", "age", "y"]])


def some(panel, start, stop):
    return panel.select(np.random.default_rng(0).permutation(panel.wide().ids)[start:stop])


def fitted(estimate):
    seconds, fit = timed(estimate)
    print(f"{fit} in {seconds:.0f} s", *fit.problems, *fit.cautions, sep="\n  ", flush=True)
    return fit


def holdout():
    panel = psid_men()
    training, held_out = some(panel, 0, 1200), some(panel, 1200, 2700)
    models = (bd.MixtureShocks(slope=True), bd.NonlinearPersistence())
    ours, theirs = (fitted(lambda m=m: m.fit(training, seed=1)).process.loglik(held_out) for m in models)
    gain = (ours - theirs) / len(held_out)
    print(f"Gain on held-out men, a row: {gain.sum():.4f} (s.e. {gain.std() * len(gain) ** 0.5:.4f})")


def spells():
    first = fitted(lambda: bd.MixtureShocks(long_spells=True).fit(nlsy79(), seed=1))
    print(first.checks.iloc[:, :4].to_string())
    better = fitted(first.apply_remedies)
    print(better.model, better.checks.iloc[:, :4].to_string(), sep="\n")


def cycle():
    years = pd.RangeIndex(1930, 1993)
    panel = psid_men().with_series(pd.DataFrame({"recession": years.isin(RECESSIONS)}, years))
    fit = fitted(lambda: bd.MixtureShocks(varying={"persistent": "recession"}).fit(panel, seed=1))

    def by_state(process):
        boom, slump = (process.shocks({"recession": state}).sel(shock="persistent") for state in (0, 1))
        return pd.DataFrame(
            {"expansion": boom, "recession": slump, "change": slump - boom}, boom["statistic"]
        )

    print(panel, fit.interval(by_state, draws=400).to_dataframe().round(3).to_string(), sep="\n")


def posterior(panel):
    print(fitted(lambda: bd.MixtureShocks().sample(panel, seed=1)).summary().round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "holdout": holdout,
        "spells": spells,
        "cycle": cycle,
        "posterior": lambda: posterior(bd.datasets.nlsy()),
        "posterior-psid": lambda: posterior(some(psid_men(), 0, 500)),
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
