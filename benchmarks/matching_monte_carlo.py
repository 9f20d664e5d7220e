"""Table 1 of Arellano and Bonhomme: errors of the density of X1 in Y1 = X1 + X2, Y2 = X1 + X3, at N = 100.

python benchmarks/matching_monte_carlo.py [--replications 200] [--constraint weak] [--starts 10] [--keep FILE]

--paper uses the paper's own settings: independent permutations, one prediction each, and the best start alone.
"""

import argparse
import os

import numpy as np
from scipy import stats

import bayesdyn as bd

LOADINGS = np.array([[1, 1, 0], [1, 0, 1]])
DESIGNS = {
    "Beta(2,2)": (stats.beta(2, 2), {"weak": 0.0088, "strong": 0.0089}),
    "Beta(5,2)": (stats.beta(5, 2), {"weak": 0.0125, "strong": 0.0132}),
    "normal": (stats.norm(), {"weak": 0.0109, "strong": 0.0155}),
    "log-normal": (stats.lognorm(1), {"weak": 0.1625, "strong": 0.2527}),
}
GRID = np.linspace(-6, 12, 1801)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--constraint", choices=["weak", "strong"], default="weak")
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--paper", action="store_true", help="the paper's settings in place of the defaults")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--keep", help="an .npz file for the pseudo-observations of X1")
    options = parser.parse_args()
    os.environ["BAYESDYN_PROGRESS"] = "0"
    # The paper's pair for the strong constraint, whose factors have unit variance.
    constraint = (0.1, 10) if options.constraint == "strong" else "weak"
    model, kept = bd.LatentMatching(LOADINGS, starts=options.starts, constraint=constraint), {}
    settings = {"balanced": False, "repeats": 1, "ties": 0} if options.paper else {}
    for number, (name, (law, published)) in enumerate(DESIGNS.items()):
        truth, errors, kept[name] = law.pdf(law.mean() + law.std() * GRID) * law.std(), [], []
        for replication in range(options.replications):
            x = law.rvs((100, 3), random_state=np.random.default_rng([options.seed, number, replication]))
            y = (x - law.mean()) / law.std() @ LOADINGS.T
            process = model.fit(y, seed=replication, **settings).process
            miss = process.density(GRID).to_numpy()[0] - truth
            errors.append([np.trapezoid(miss**2, GRID), np.trapezoid(np.abs(miss), GRID)])
            kept[name].append(process.params["factors"][0])
        (mise, miae), se = np.mean(errors, axis=0), stats.sem(errors)[0]
        paper = published[options.constraint]
        print(f"{name:11} MISE {mise:.4f} (s.e. {se:.4f}; paper {paper:.4f})  MIAE {miae:.4f}", flush=True)
        if options.keep:
            np.savez(options.keep, **kept)


if __name__ == "__main__":
    main()
