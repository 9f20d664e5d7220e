"""The rank copula on the PSID: log-likelihoods, people left out of the fit, and the posterior.

BAYESDYN_REFERENCE_DATA=... python benchmarks/copula_replication.py [likelihoods | left-out | posterior [kept]]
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
    rows = {}
    for effects in (True, False):
        for name, settings in COPULAS.items():
            model = bd.RankCopula(individual_effects=effects, correct_bias=False, **settings)
            fit = model.fit(panel)
            rows["removed" if effects else "kept", name] = {
                "in sample": fit.details["copula_loglik"],
                "converged": fit.converged,
            }
        print(
            fit.details["pairs"], "pairs;", fit.tables["cubic rank regression"]["estimate"].round(4).to_dict()
        )
    print(pd.DataFrame.from_dict(rows, orient="index").round(1))


def left_out(panel):
    """Five-fold cross-validation over people, on two random partitions."""
    ids = panel.wide().ids
    for effects in (True, False):
        for seed in (1, 2):
            folds, scores = np.array_split(np.random.default_rng(seed).permutation(ids), 5), {}
            for name in ("Plackett", "flexible, degree 2", "flexible, degree 3"):
                model = bd.RankCopula(individual_effects=effects, correct_bias=False, **COPULAS[name])
                fits = (model.fit(panel.select(np.setdiff1d(ids, fold))) for fold in folds)
                scores[name] = pd.concat(
                    fit.process.loglik(panel.select(fold)) for fit, fold in zip(fits, folds, strict=True)
                )
            gains = pd.DataFrame(scores).sub(scores["Plackett"], axis=0).drop(columns="Plackett")
            table = pd.DataFrame({"gain on Plackett": gains.sum(), "s.e.": gains.std() * np.sqrt(len(ids))})
            print(f"individual_effects={effects}, partition {seed}", table.round(), sep="\n", flush=True)


def posterior(panel):
    for effects in [False] if "kept" in sys.argv else [True]:
        model = bd.RankCopula(marginal=SCRIPT["INDEX"], mobility=SCRIPT["INDEX"], individual_effects=effects)
        cpu, wall = time.process_time(), time.perf_counter()
        fit = model.sample(panel, seed=1, cores=1)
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
    studies = {"likelihoods": likelihoods, "left-out": left_out, "posterior": posterior}
    studies[(sys.argv[1:] or ["likelihoods"])[0]](SCRIPT["prepare"](file))
