"""Bias and spread of the estimated mobility curves: uncorrected, jackknifed, and by default.

The truth is the posterior mode on the PSID, whose marginal is smooth where a kernel estimate carries its own
noise. Each replication keeps the people, ages, schooling and gaps, and runs the whole sequential estimator.

    BAYESDYN_REFERENCE_DATA=... python benchmarks/copula_monte_carlo.py [replications]
"""

import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdyn as bd

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "models" / "rank_copula.py"))
RANKS = np.linspace(-1.5, 1.5, 7)


def main(replications):
    panel = SCRIPT["prepare"](
        Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "psid-heads" / "psid_heads.csv.gz"
    )
    model = bd.RankCopula(marginal=SCRIPT["INDEX"], mobility=SCRIPT["INDEX"])
    truth = model.fit(panel, method="map", seed=0).process.demeaned()
    # The people at the quartiles of the mobility score, and the three profiles of the paper's Figure 5.
    ordered = panel.frame.iloc[np.argsort(truth.ranks(panel)["mobility_score"].to_numpy(), kind="stable")]
    profiles = {
        f"quartile {q}": ordered.iloc[q * len(panel) // 4][["age", "school"]].to_dict() for q in (1, 2, 3)
    }
    profiles |= SCRIPT["PROFILES"]
    target = truth.mobility(RANKS, profiles)
    curves, failed = {"plain": [], "jackknife": [], "default": []}, 0
    for seed in range(replications):
        data = truth.simulate(like=panel, seed=seed)
        fit = model.fit(data, jackknife=True)
        failed += not fit.converged
        default = model.fit(data).process
        for name, process in {
            "plain": default.demeaned(),
            "jackknife": fit.process,
            "default": default,
        }.items():
            curves[name].append(process.mobility(RANKS, profiles).to_numpy())
        print(".", end="", file=sys.stderr, flush=True)
    print(f"{replications} replications, {failed} fits not converged (all are kept)\n{profiles}")
    print("truth", target.to_pandas().round(3), sep="\n")
    for name, results in curves.items():
        lower, upper = np.quantile(results, [0.025, 0.975], axis=0)
        bias, inside = np.mean(results, axis=0) - target, (lower <= target) & (target <= upper)
        print(f"\n{name}: truth inside the 95% range in {int(inside.sum())} of {inside.size} cells")
        print(f"mean bias {float(bias.mean()):.4f}, largest {float(abs(bias).max()):.4f}")
        print(f"mean standard deviation {np.std(results, axis=0).mean():.4f}")
        print(
            pd.concat(
                {"bias": bias.to_pandas().round(3), "inside": inside.astype(int).to_pandas()}, axis=1
            ).to_string()
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
