"""Does the comparison find the true family, and which family predicts the PSID best?

    python benchmarks/comparison_study.py [REPLICATIONS]

Each family is fitted to the PSID sample of Arellano, Blundell and Bonhomme, under BAYESDYN_REFERENCE_DATA. Those
fits are ranked by 5-fold cross-validation, and then serve as truths: each simulates a panel like the data for all
four families to be fitted to, and another of new people to score them on.
"""

import os
import sys
import warnings
from pathlib import Path

import bayesdyn as bd

MODELS = {
    "canonical": (bd.ErrorComponents.canonical(), "ml"),
    "hip": (bd.ErrorComponents.hip(), "ml"),
    "copula": (bd.RankCopula(innovations="flexible", individual_effects=False), "ml"),
    "nonlinear": (bd.NonlinearPersistence(), "map"),
}


def fit_all(panel):
    return {name: model.fit(panel, method=method, seed=1) for name, (model, method) in MODELS.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 10
    psid = bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "abb" / "psid_1999_2009.csv")
    truths = fit_all(psid)
    table = bd.compare(truths | {"rip": bd.ErrorComponents.rip().fit(psid, method="ml")}, folds=5)
    print(table.round(1), *table.attrs["notes"], sep="\n", flush=True)
    for name, truth in truths.items():
        rows = []
        for seed in range(replications):
            panel, new = (truth.process.simulate(like=psid, seed=2 * seed + i) for i in range(2))
            rows.append(bd.compare(fit_all(panel), holdout=new).loc[name])
        first, close = sum(r["rank"] == 0 for r in rows), sum(-r["elpd_diff"] <= 2 * r["dse"] for r in rows)
        print(
            f"{name}: first in {first}, first or within two errors in {close}, of {replications}", flush=True
        )
