"""Coverage under a survey's design, of a paired difference, and of partial pooling: survey_design.py STUDY REPLICATIONS

STUDY is clusters, paired or pooling. The truth has skewed shocks, fat-tailed noise and own volatility.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesdyn as bd

MODEL = bd.ErrorComponents.canonical()
TRUTH = pd.Series({"var_alpha": 0.09, "var_walk": 0.02, "var_transitory": 0.05})
PERIODS = 6


def earnings(rng, people, variances=TRUTH):
    scale = np.sqrt(rng.gamma(4, 1 / 4, (people, 1)))
    shocks = (4 - rng.gamma(4, size=(people, PERIODS))) / 2
    shocks[:, 0] = 0
    y = variances["var_alpha"] ** 0.5 * rng.normal(size=(people, 1))
    y = y + scale * variances["var_walk"] ** 0.5 * shocks.cumsum(axis=1)
    return y + scale * (variances["var_transitory"] / 2) ** 0.5 * rng.laplace(size=y.shape)


def covers(fit, truth=TRUTH):
    summary = fit.summary().loc[truth.index]
    return (summary["lower"] <= truth) & (truth <= summary["upper"])


def clusters(rng, strata=60, size=10):
    """Two clusters in each stratum. A cluster's people share a third of their variance, and its size varies too."""
    psu = np.repeat(np.arange(2 * strata), size)
    y = (earnings(rng, 2 * strata)[psu] + 2**0.5 * earnings(rng, len(psu))) / 3**0.5
    by_stratum = np.linspace(0.7, 1.3, strata)[psu // 2]
    y *= np.sqrt(by_stratum * rng.uniform(0.5, 1.5, 2 * strata)[psu])[:, None]
    frame = bd.Panel.from_array(y).frame
    frame = frame.assign(psu=psu[frame["id"]] % 2, stratum=psu[frame["id"]] // 2)
    panels = {"design": bd.Panel(frame, cluster="psu", strata="stratum"), "ignored": bd.Panel(frame)}
    return {
        f"{name}, {method}": covers(MODEL.fit(panel, method=method, seed=1))
        for name, panel in panels.items()
        for method in ("md", "ml")
    }


def paired(rng, people=400):
    """Two incomes with the same process, correlated at 0.8. Each sample lacks another tenth of the people."""
    common, *own = (earnings(rng, people) for _ in range(3))
    panels = [bd.Panel.from_array(0.8**0.5 * common + 0.2**0.5 * each) for each in own]
    a, b = (MODEL.fit(panel.where(f"id % 10 != {k}"), seed=1) for k, panel in enumerate(panels))
    table = bd.difference(a, b, replicates=20, seed=int(rng.integers(2**31)))
    unpaired = np.hypot(a.summary()["se"], b.summary()["se"])
    return {"paired": table["p_value"] > 0.05, "as if independent": table["estimate"].abs() < 1.96 * unpaired}


def pooling(rng, sizes=(60, 60, 100, 100, 200, 200, 400, 400)):
    """Groups whose variances of shocks differ by about 20%. Each row is a mean over them."""
    truths = [TRUTH * np.exp([0, 0.2, 0.2] * rng.normal(size=3)) for _ in sizes]
    frame = bd.Panel.from_array(
        np.vstack([earnings(rng, *each) for each in zip(sizes, truths, strict=True)])
    ).frame
    panel = bd.Panel(frame.assign(group=np.repeat(np.arange(len(sizes)), sizes)[frame["id"]]))
    found = {}
    for name, fits in {
        "pooled": MODEL.sample_by(
            panel, "group", pool=TRUTH.index[1:], draws=250, tune=150, chains=2, seed=1
        ),
        "separate": MODEL.fit_by(panel, "group", method="ml", seed=1),
    }.items():
        found[name] = pd.DataFrame(map(covers, fits.values(), truths)).mean()
        errors = [
            fit.summary()["estimate"] / truth - 1 for fit, truth in zip(fits.values(), truths, strict=True)
        ]
        found[f"{name}, mean absolute relative error"] = pd.DataFrame(errors).abs().mean()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    study = {"clusters": clusters, "paired": paired, "pooling": pooling}[sys.argv[1]]
    results = [pd.DataFrame(study(np.random.default_rng(seed))).T for seed in range(int(sys.argv[2]))]
    print(f"The share of 95% intervals that cover, in {len(results)} replications:")
    print(pd.concat(results).astype(float).groupby(level=0, sort=False).mean().round(3))
