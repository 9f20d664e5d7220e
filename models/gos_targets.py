"""Guvenen, Ozkan and Song (2014): are persistent shocks more left-skewed in recessions? From their 372 targets.

    python models/gos_targets.py TARGETS.csv [REPORT.html]

TARGETS has the first year of the two compared, and columns such as mean_x100_1y and p10_x100_5y, in log points.
"""

import sys

import numpy as np
import pandas as pd

import bayesdyn as bd

RECESSIONS = [
    1945,
    1949,
    1953,
    1957,
    1960,
    1970,
    1974,
    1975,
    *range(1980, 1984),
    1991,
    1992,
    2001,
    2002,
    2008,
    2009,
    2010,
]

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)

long = pd.read_csv(sys.argv[1]).filter(regex="year|x100").melt("year").dropna()
parts = long["variable"].str.extract(r"(?P<kind>mean|p)(?P<threshold>\d*)_x100_(?P<horizon>\d)y")
table = pd.DataFrame(
    {
        "kind": parts["kind"].replace("p", "percentile"),
        "threshold": pd.to_numeric(parts["threshold"]),
        "horizon": parts["horizon"].astype(int),
        "period": long["year"],
        "value": long["value"] / 100,
        "years_per_period": 1,
    }
)
# As in the paper, a constant brings the scale of the mean and the median up to that of P90.
typical = table["value"].abs().groupby([table["horizon"], long["variable"]]).transform("mean")
of_p90 = typical.where(table["threshold"] == 90).groupby(table["horizon"]).transform("max")
table["scale"] = table["value"].abs() + np.where(table["threshold"].isin([10, 90]), 0, of_p90 - typical)

years = pd.RangeIndex(1940, 2012)
targets = bd.Moments(table).with_series(pd.DataFrame({"recession": years.isin(RECESSIONS)}, years))
model = bd.MixtureShocks(
    2, 1, volatility=False, varying={"persistent": "recession"}, fixed={"sd_alpha": 0, "sd_initial": 0}
)
fit = model.fit(targets, method="smm", seed=1)
print(fit, f"Relative miss, root mean square: {fit.details['relative miss']:.3f}", *fit.cautions, sep="\n")

shocks = {
    (source, regime): process.shocks(at={"recession": value}).sel(shock="persistent").to_series()
    for source, process in {"ours": fit.process, "published": bd.published("gos2014")}.items()
    for regime, value in {"expansion": 0, "recession": 1}.items()
}
print("\nThe persistent shock", pd.DataFrame(shocks).T.round(3), sep="\n")
if len(sys.argv) == 3:
    fit.report(sys.argv[2])
