"""The default posterior of NonlinearPersistence on the PSID sample, against plain PyMC with eta as parameters.

    python benchmarks/nonlinear_posterior.py [PLAIN_DRAWS]

BAYESDYN_REFERENCE_DATA names the folder that holds abb/. The plain model has the same priors and quantile
functions, starts at the mode, and runs two short chains (20 draws unless told otherwise), since it takes about a
thousand gradients a draw. Chains that have not mixed overstate their effective sample, which favours it.
"""

import os
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import bayesdyn as bd
from bayesdyn.nonlinear import quantile_functions


def log_density(x, knots, rates):
    inside = (x[:, None] > knots[:, :-1]) & (x[:, None] <= knots[:, 1:])
    middle = -(inside * pt.log(knots[:, 1:] - knots[:, :-1])).sum(axis=1)
    lower = (x <= knots[:, 0]) * (pt.log(rates[0]) + rates[0] * (x - knots[:, 0]))
    upper = (x > knots[:, -1]) * (pt.log(rates[1]) - rates[1] * (x - knots[:, -1]))
    return (lower + middle + upper).sum()


def plain_model(fit):
    context, wide = fit.process.context, fit.data.wide()
    with pm.Model() as model:
        priors = fit.model.priors_for(fit.data)
        params = {
            name: priors[name].build(name, shape=value.shape) for name, value in fit.process.params.items()
        }
        # As good as flat, but nutpie refuses to start where a gradient is exactly zero.
        eta = pm.Normal("eta", sigma=1000, shape=wide.y.shape)
        z = (eta[:, :-1].ravel() - context["y_mean"]) / context["y_sd"]
        held, by_age = 2 * pt.tanh(z / 2), quantile_functions.age_basis(context, wide.age[:, 1:].ravel())
        bases = [
            pt.concatenate(
                [by_age, *(p[:, None] * by_age for p in (linear, held**2 - 1, held**3 - 3 * held))], axis=1
            )
            for linear in (z, held)
        ]
        blocks = {
            "initial": (eta[:, 0], [quantile_functions.age_basis(context, wide.age[:, 0])] * 2),
            "transition": (eta[:, 1:].ravel(), bases),
            "epsilon": (
                (wide.y - eta).ravel(),
                [quantile_functions.age_basis(context, wide.age.ravel())] * 2,
            ),
        }
        for block, (x, basis) in blocks.items():
            knots = quantile_functions.gap_knots(params, block, *basis, 11, pt.exp)
            pm.Potential(f"{block}_density", log_density(x, knots, params[f"{block}_tails"]))
    return model


def plain_posterior(fit, draws):
    import nutpie

    start = fit.process.params | {"eta": fit.process.smooth(fit.data).to_numpy()}
    compiled = nutpie.compile_pymc_model(plain_model(fit), initial_points=start, jitter_rvs=set())
    clock = time.process_time()
    tree = nutpie.sample(compiled, draws=draws, tune=draws, chains=2, seed=1, progress_bar=False)
    seconds, posterior = time.process_time() - clock, tree["posterior"]
    cells = [
        [
            fit.process.with_params(posterior.to_dataset().isel(chain=c, draw=d)).persistence()
            for d in range(draws)
        ]
        for c in range(2)
    ]
    surface = xr.Dataset({"p": (("chain", "draw", "row", "column"), np.array(cells))})
    return az.ess(surface)["p"].to_numpy(), az.rhat(surface)["p"].max().item(), seconds


if __name__ == "__main__":
    folder = Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "abb"
    published = pd.read_csv(folder / "persistence_eta.csv").to_numpy()[:, 2:]
    psid, wall, cpu = bd.read_panel(folder / "psid_1999_2009.csv"), time.perf_counter(), time.process_time()
    post = bd.NonlinearPersistence().sample(psid, seed=1)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    band, key = post.interval(lambda p: p.persistence()), post.tables["key diagnostics"]
    print(f"{post}: {wall:.0f} s of wall time, {cpu:.0f} s of CPU")
    print(f"divergences {post.idata['sample_stats']['diverging'].sum().item()}")
    print(
        f"persistence: R-hat {key['r_hat'].max():.4f}, ESS {key['ess_bulk'].min():.0f} to {key['ess_bulk'].max():.0f}"
    )
    print(f"parameters: R-hat {post.tables['diagnostics']['r_hat'].max():.4f}")
    print(
        f"mean distance from the published surface {np.abs(band['estimate'] - published).mean().item():.4f}"
    )
    print(
        f"cells inside the 95% band {((band['lower'] <= published) & (published <= band['upper'])).mean().item():.0%}",
        flush=True,
    )
    ess, r_hat, seconds = plain_posterior(post, int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    print(f"plain PyMC: {seconds:.0f} s of CPU, R-hat {r_hat:.2f}, ESS {ess.min():.1f} to {ess.max():.1f}")
    for label, statistic in (("worst", np.min), ("median", np.median)):
        ours, theirs = statistic(key["ess_bulk"]) / cpu, statistic(ess) / seconds
        print(
            f"effective draws a second, {label} cell: {ours:.2f} against {theirs:.4f}, {ours / theirs:.0f} times"
        )
