"""How often 90% intervals hold the truth, on panels simulated from the model with 3% of months missing.

python benchmarks/infrequent_coverage.py [panels] [people] [routes: gmm map sample]

Panels run on all cores. Each posterior is one chain of 500 draws, which is enough for a 90% interval but often
warns of an R-hat just above 1.01.
"""

import os
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.inference.workers import run_tasks

TRUTH = pd.Series(
    {"p_phi": 0.12, "p_psi": 0.04, "p_eta": 0.08, "p_xi": 0.2}
    | {"sigma_phi": 0.02, "sigma_psi": 0.15, "sigma_eta": 0.5, "sigma_xi": 0.12}
    | {"rho": 0.5, "mu_phi": 0.012, "mu_xi": 0.1}
)


def one_panel(seed, people, routes):
    warnings.simplefilter("ignore", bd.ConvergenceWarning)
    model, rng, rows = bd.InfrequentShocks(), np.random.default_rng(seed), []
    like = bd.Panel.from_array(np.where(rng.random((people, 96)) < 0.03, np.nan, 0.0), per_year=12)
    panel = model.process(**TRUTH).simulate(like=like, seed=rng)
    for route in routes:
        if route == "sample":
            fit = model.sample(panel, seed=seed, chains=1, draws=500, tune=100)
        else:
            fit = model.fit(panel, method=route, seed=seed)
        table = fit.summary(0.9).loc[TRUTH.index]
        covered = (table["lower"] <= TRUTH) & (table["upper"] >= TRUTH)
        rows.append(table.assign(route=route, covered=covered, warned=not fit.converged, batch=seed // 100))
    return pd.concat(rows)


def main(panels=100, people=2000, *routes):
    study = partial(one_panel, people=int(people), routes=routes or ("gmm", "map"))
    rows = run_tasks(study, range(int(panels)), os.cpu_count() or 1, "Panels")
    groups = pd.concat(rows).groupby(["route", "parameter"], sort=False)
    result = groups[["covered", "warned", "estimate", "se"]].mean().assign(sd=groups["estimate"].std())
    print(f"{panels} panels of {people} people", result.round(4).to_string(), sep="\n")
    print(result.groupby("route")["covered"].agg(["min", "mean", "max"]).round(3))
    by_batch = pd.concat(rows).pivot_table("covered", "parameter", ["route", "batch"], sort=False)
    print("In each hundred panels, where the simulation error is 0.03:", by_batch.round(2), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
