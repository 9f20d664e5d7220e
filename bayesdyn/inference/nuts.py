"""NUTS in whitened coordinates, and the checks of its draws."""

import os
import sys
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesdyn.core.bands import flatten
from bayesdyn.inference import progress
from bayesdyn.inference.density import Density

_STATISTICS = ("diverging", "energy", "n_steps", "step_size", "depth", "maxdepth_reached", "logp")
R_HAT_PARAMETER, R_HAT_KEY, ESS_PARAMETER, ESS_KEY = 1.05, 1.01, 100, 400


def run_nuts(
    density: Density,
    centre: np.ndarray,
    factor: np.ndarray,
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    target_accept: float,
) -> tuple[np.ndarray, xr.Dataset]:
    """Sample ``x = centre + factor @ z`` with nutpie; return ``x`` by chain and draw, and the statistics.

    nutpie adapts a diagonal mass matrix only, so the correlations are taken out beforehand. Chains start at
    ``z`` uniform on (-1, 1).
    """
    import nutpie

    with pm.Model(model=None) as whitened:
        z = pm.Flat("z", shape=len(centre))
        x = pm.Data("centre", centre, shape=centre.shape) + pm.Data("factor", factor, shape=factor.shape) @ z
        pm.Potential("density", density.graph([density.model.logp()], x)[0])
    if progress.enabled():
        print(f"Sampling {chains} chains of {tune:,} tuning steps and {draws:,} draws.", file=sys.stderr)
    tree = nutpie.sample(
        nutpie.compile_pymc_model(whitened, freeze_model=False),
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores or min(chains, os.cpu_count() or 1),
        seed=int(rng.integers(2**31)),
        target_accept=target_accept,
        save_warmup=False,
        progress_bar=progress.interactive(),
    )
    z_draws = tree["posterior"]["z"].to_numpy()
    if z_draws.shape[:2] != (chains, draws) or not np.isfinite(z_draws).all():
        raise KeyboardInterrupt("Sampling stopped early.")  # nutpie swallows Ctrl-C and returns what it has
    statistics = tree["sample_stats"].to_dataset()[list(_STATISTICS)].drop_attrs()
    return centre + z_draws @ factor.T, statistics.rename(logp="lp", depth="tree_depth")


def diagnostics_table(draws: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    """Return R-hat and effective sample sizes; missing for what does not vary, such as a fixed parameter."""
    import arviz as az

    dataset = xr.Dataset(draws)
    varies = flatten(dataset.std(("chain", "draw")) > 1e-12 * abs(dataset).max(("chain", "draw"))) > 0
    if dataset.sizes["chain"] == 1:  # compare the halves of a single chain
        half = dataset.sizes["draw"] // 2
        halves = [dataset.isel(draw=slice(start, start + half)).drop_vars("draw") for start in (0, half)]
        dataset = xr.concat(halves, "chain").assign_coords(chain=[0, 1], draw=np.arange(half))
    with np.errstate(all="ignore"):
        columns = {"r_hat": az.rhat(dataset), "ess_bulk": az.ess(dataset, method="bulk")}
    table = pd.DataFrame({name: flatten(values) for name, values in columns.items()})
    return table.where(varies, axis=0)


def verdict(parameters: pd.DataFrame, key: pd.DataFrame | None, statistics: xr.Dataset) -> list[str]:
    """Say in sentences what is wrong with a posterior. ``key`` is the table of the quantities of interest."""
    problems = []
    if divergences := int(statistics["diverging"].sum()):
        problems.append(f"{divergences} draws diverged, so the posterior may be biased. Raise target_accept.")
    if parameters["r_hat"].isna().all():
        problems.append("The chains did not move, or are too short to check. Take more draws.")
    checks = [(parameters, R_HAT_KEY, ESS_KEY)]
    if key is not None:
        checks = [(parameters, R_HAT_PARAMETER, ESS_PARAMETER), (key, R_HAT_KEY, ESS_KEY)]
    for table, most, least in checks:
        r_hat, ess = table["r_hat"], table["ess_bulk"]
        if r_hat.max() > most:
            problems.append(
                f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {most}. "
                "Take more draws."
            )
        if ess.min() < least:
            problems.append(
                f"The effective sample size (ESS) is {ess.min():.0f} for {ess.idxmin()}, below {least}. "
                "Take more draws."
            )
    return problems
