"""How often the 95% intervals of method="smm" hold a truth that is simulated apart from the package.

python benchmarks/smm_coverage.py [RUNS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesdyn as bd

PEOPLE, YEARS = 3000, 10
TRUTHS = {
    1: {"var_alpha": 0.2, "rho": 0.9, "var_ar": 0.04, "var_transitory": 0.06},
    4: {"var_alpha": 0.2, "rho": 0.97, "var_ar": 0.01, "var_transitory": 0.06},
}


def panel_of(truth, per_year, rng):
    z = np.zeros((PEOPLE, YEARS * per_year))
    for t in range(1, z.shape[1]):
        z[:, t] = truth["rho"] * z[:, t - 1] + rng.normal(0, truth["var_ar"] ** 0.5, PEOPLE)
    y = (
        rng.normal(0, truth["var_alpha"] ** 0.5, (PEOPLE, 1))
        + z
        + rng.normal(0, truth["var_transitory"] ** 0.5, z.shape)
    )
    return bd.Panel.from_array(y, age=25 + np.arange(z.shape[1]) / per_year, per_year=per_year)


def study(per_year, runs):
    truth, rows = pd.Series(TRUTHS[per_year]), []
    for seed in range(runs):
        targets = bd.facts(panel_of(truth, per_year, np.random.default_rng([per_year, seed]))).moments()
        fit = bd.ErrorComponents.rip().fit(targets, seed=seed, n=PEOPLE, starts=1)
        table = fit.summary()
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        rows.append(
            pd.DataFrame({"covered": covered, "bias / se": (table["estimate"] - truth) / table["se"]})
        )
        rows[-1]["cautioned"] = bool(fit.cautions or fit.problems)
    return pd.concat(rows).groupby(level=0, sort=False).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.ModelWarning)
    for per_year in TRUTHS:
        print(
            f"{per_year} period(s) a year",
            study(per_year, int(sys.argv[1]) if sys.argv[1:] else 50).round(2),
            sep="\n",
        )
