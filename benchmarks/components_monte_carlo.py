"""Hoffmann's appendix F: bias in slope heterogeneity with and without the AR(1)'s initial condition.

Usage: python benchmarks/components_monte_carlo.py [replications] [people in a cohort]

The appendix's table of parameter values was not available, so the values here are of the size of those in
its table 3, with the substantial slope heterogeneity that its text calls for.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.components import autocovariances

TRUTH = {
    "var_alpha": 0.03,
    "var_beta": 3e-4,
    "cov_alpha_beta": -1e-3,
    "var_walk": 0.0024,
    "rho": 0.65,
    "var_ar": 0.015,
    "var_ar_initial": 0.078,
    "var_transitory": 0.01,
    "var_ar_powers": [-3e-4],
}
SHOWN = ["var_alpha", "var_beta", "cov_alpha_beta", "var_walk", "rho", "var_ar", "var_ar_initial"]


def model(initial):
    return bd.ErrorComponents.hip(walk=True, ar_degree=1, ar_initial=initial)


def design(size):
    """25 cohorts followed from entry to a common last year; 2% leave each year."""
    experience = np.arange(27) - np.repeat(np.arange(25), size)[:, None]
    stays = np.random.default_rng(0).geometric(0.02, (len(experience), 1))
    return bd.Panel.from_array(
        np.where((experience >= 0) & (experience < stays), 0, np.nan), age=20 + experience
    )


def main(replications=200, size=2000):
    like, rows = design(size), []
    absent = TRUTH | {"var_ar_initial": 0.0}
    for seed in range(replications):
        panel, without = (
            model(True).process(**p).simulate(like=like, seed=[seed, i])
            for i, p in enumerate([TRUTH, absent])
        )
        table = autocovariances(panel)
        fits = {
            "right model, errors from records": (TRUTH, model(True).fit(panel)),
            "right model, clustered by cohort": (TRUTH, model(True).fit(table, errors="cohort")),
            "right model, jackknife over cohorts": (TRUTH, model(True).fit(table, errors="jackknife")),
            "initial condition left out": (TRUTH, model(False).fit(table)),
            "initial condition allowed but absent": (absent, model(True).fit(without)),
        }
        for case, (truth, fit) in fits.items():
            for name, row in fit.summary().iterrows():
                if name in SHOWN:
                    covers = row["lower"] <= truth[name] <= row["upper"] if row["se"] > 0 else np.nan
                    rows.append((case, name, truth[name], row["estimate"], covers, fit.converged))
    results = pd.DataFrame(rows, columns=["case", "parameter", "truth", "estimate", "covers", "converged"])
    table = (
        results.astype({"covers": float})
        .groupby(["case", "parameter"], sort=False)
        .agg(
            truth=("truth", "first"),
            mean=("estimate", "mean"),
            sd=("estimate", "std"),
            coverage=("covers", "mean"),
            converged=("converged", "mean"),
        )
    )
    table["bias / its error"] = (table["mean"] - table["truth"]) / table["sd"] * np.sqrt(replications)
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.ConvergenceWarning)  # counted in the table
    main(*map(int, sys.argv[1:]))
