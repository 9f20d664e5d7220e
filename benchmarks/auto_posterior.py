"""draws="auto" beside NUTS: CPU time, gradients, and how far their answers differ.

    python benchmarks/auto_posterior.py [nonlinear] [copula] [--draws 1000] [--file psid_1999_2009.csv]

NUTS has each model's default settings, unless --draws makes it longer. BAYESDYN_REFERENCE_DATA holds abb/.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import timed

import bayesdyn as bd
from bayesdyn.inference.density import GraphDensity

gradients = 0
whitened = GraphDensity.whitened


def counting(*arguments):
    density = whitened(*arguments)

    def counted(z):
        global gradients
        gradients += 1
        return density(z)

    return counted


def key_draws(fit):
    def quantities(process):
        key = fit.model.key_quantities(process) or process.params
        return np.concatenate([np.ravel(values) for values in key.values()])

    return pd.DataFrame(map(quantities, fit.processes()))


def run(model, panel, draws):
    before = gradients
    seconds, fit = timed(lambda: model.sample(panel, draws=draws, seed=1, cores=1, robust=False))
    print(
        f"draws={draws}: {fit.n_draws:,} by {fit.method}, {seconds:.0f} s, {gradients - before:,} gradients, "
        f"problems {fit.problems}",
        flush=True,
    )
    return key_draws(fit)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=["nonlinear", "copula"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--file", default="psid_1999_2009.csv")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    GraphDensity.whitened = counting
    psid = bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"], "abb", given.file))
    models = {
        "nonlinear": bd.NonlinearPersistence(),
        "copula": bd.RankCopula(marginal="poly(age, 2)", mobility="poly(age, 2)", individual_effects=False),
    }
    for name in given.models:
        print(name)
        models[name].sample(psid.select(psid.wide().ids[:60]), draws=8, tune=8, chains=1, seed=0)  # compiles
        auto, nuts = (run(models[name], psid, draws) for draws in ("auto", given.draws))
        means = np.sqrt((((auto.mean() - nuts.mean()) / nuts.std()) ** 2).mean())
        spreads = np.sqrt(((auto.std() / nuts.std() - 1) ** 2).mean())
        print(
            f"in root mean square, means differ by {means:.3f} s.d., and s.d.s by {spreads:.1%}", flush=True
        )
