"""Consumption on the PSID samples under BAYESDYN_REFERENCE_DATA: estimates, convergence and CPU time, warm.

python benchmarks/consumption_study.py [em | posterior | unbalanced]
"""

import os
import sys
import warnings
from pathlib import Path

import measuring

import bayesdyn as bd

FOLDER = Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "abb"


def timed(label, function):
    (seconds, fit), text = measuring.timed(function), ""
    if hasattr(fit.process, "response"):
        response = fit.process.response().to_numpy()
        text = f"response {response.mean():.3f}, young, poor {response[0, 0]:.2f}, old, rich {response[-1, -1]:.2f}"
    elif hasattr(fit.process, "persistence"):
        text = f"persistence {fit.process.persistence().mean().item():.3f}"
    print(f"{label}: {seconds:.1f} s, {fit} {text}", *fit.problems, flush=True)
    return fit


def by_em(panel):
    options = {"method": "em", "seed": 1, "starts": 1}
    with warnings.catch_warnings(action="ignore"):  # two iterations, only to compile
        bd.Consumption(bd.NonlinearPersistence().fit(panel, iterations=2, **options)).fit(panel, iterations=2)
    earnings = timed("earnings, 500 iterations", lambda: bd.NonlinearPersistence().fit(panel, **options))
    effect = bd.NonlinearPersistence(individual_effect=True)
    print(timed("with an individual effect", lambda: effect.fit(panel, seed=1, starts=2)).tables["starts"])
    timed("consumption, 200 iterations", lambda: bd.Consumption(earnings).fit(panel, seed=1, iterations=200))
    fit = timed("until settled", lambda: bd.Consumption(earnings).fit(panel, seed=1))
    print(*fit.notes[:1])
    timed("with heterogeneity", lambda: bd.Consumption(earnings, heterogeneity=True).fit(panel, seed=1))
    timed("by MAP", lambda: bd.Consumption(earnings).fit(panel, method="map", seed=1))
    return fit


def by_nuts(panel):
    model = bd.Consumption(bd.NonlinearPersistence().fit(panel, seed=1))
    post = timed("posterior", lambda: model.sample(panel, seed=1))
    table, diverged = post.tables["key diagnostics"], post.idata["sample_stats"]["diverging"].sum().item()
    print(
        f"responses: R-hat {table['r_hat'].max():.4f}, ESS {table['ess_bulk'].min():.0f}; {diverged} divergences"
    )


if __name__ == "__main__":
    part = sys.argv[1] if len(sys.argv) > 1 else "em"
    psid = bd.read_panel(FOLDER / ("psid_2005_2017.csv" if part == "unbalanced" else "psid_1999_2009.csv"))
    if part == "posterior":
        by_nuts(psid)
    elif part == "unbalanced":
        by_em(psid)
        for method in bd.PartialInsurance.methods:
            print(
                timed(method, lambda m=method: bd.PartialInsurance().fit(psid, method=m)).summary().iloc[:3]
            )
        print(timed("nuts", lambda: bd.PartialInsurance().sample(psid, seed=1)).summary().iloc[:3])
        by_nuts(psid)
    else:
        process = by_em(psid).process
        for options in ({}, {"budget": "linear", "levels": (78_000, 34_000, 170_000)}):
            print(
                options,
                process.impulse_response([0.1, 0.9], age=37, periods=4, **options)
                .to_series()
                .unstack()
                .round(3),
            )
