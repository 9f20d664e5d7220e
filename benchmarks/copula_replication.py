"""The rank copula on the PSID: log-likelihoods, people left out of the fit, and the posterior.

BAYESDYN_REFERENCE_DATA=... python benchmarks/copula_replication.py [likelihoods | posterior [kept]]
"""

import os
import runpy
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

import bayesdyn as bd

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "models" / "rank_copula.py"))
COPULAS = {
    "Gaussian": {"copula": "gaussian"},
    "sieve, degree 3": {"degree": 3},
    "Plackett": {"copula": "plackett"},
    "flexible, degree 2": {"innovations": "flexible"},
    "flexible, degree 3": {"innovations": "flexible", "degree": 3},
}


def likelihoods(panel):
    ids, rows = panel.wide().ids, {}
    for effects in (True, False):
        for name, settings in COPULAS.items():
            model = bd.RankCopula(individual_effects=effects, **settings)
            fit = model.fit(panel)
            left_out = model.fit(panel.select(ids[::2])).process.loglik(panel.select(ids[1::2])).sum()
            rows["removed" if effects else "kept", name] = {
                "in sample": fit.details["copula_loglik"],
                "left out": left_out,
                "converged": fit.converged,
            }
        print(
            fit.details["pairs"], "pairs;", fit.tables["cubic rank regression"]["estimate"].round(4).to_dict()
        )
    print(pd.DataFrame.from_dict(rows, orient="index").round(1))


def posterior(panel):
    for effects in [False] if "kept" in sys.argv else [True]:
        model = bd.RankCopula(marginal=SCRIPT["INDEX"], mobility=SCRIPT["INDEX"], individual_effects=effects)
        cpu, wall = time.process_time(), time.perf_counter()
        fit = model.sample(panel, draws=500, seed=1, cores=1)
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        curves = fit.evaluate(lambda p: p.mobility(np.linspace(-1.5, 1.5, 7), SCRIPT["PROFILES"]))
        curves, statistics = curves.to_dataset(), fit.idata["sample_stats"]
        print(f"individual_effects={effects}: {fit}; {cpu:.0f} CPU s, {wall:.0f} s", *fit.problems)
        print(fit.summary().round(4).to_string())
        print(
            f"mobility curves: R-hat at most {az.rhat(curves)['mobility'].max():.4f}, "
            f"ESS at least {az.ess(curves)['mobility'].min():.0f}; {int(statistics['diverging'].sum())} "
            f"divergences; {float(statistics['n_steps'].mean()):.1f} steps a draw",
            flush=True,
        )


if __name__ == "__main__":
    file = Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "psid-heads" / "psid_heads.csv.gz"
    {"likelihoods": likelihoods, "posterior": posterior}[(sys.argv[1:] or ["likelihoods"])[0]](
        SCRIPT["prepare"](file)
    )
