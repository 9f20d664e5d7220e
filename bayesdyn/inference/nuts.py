"""NUTS in whitened coordinates, and the checks of its draws."""

import os
import sys
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.bands import flatten
from bayesdyn.inference import progress
from bayesdyn.inference.mode import LogDensity, whitened

type Draws = int | Literal["auto"]

_STATISTICS = ("diverging", "energy", "n_steps", "step_size", "tree_depth", "maxdepth_reached", "lp")
_RENAMED = {"logp": "lp", "depth": "tree_depth", "reached_max_treedepth": "maxdepth_reached"}
R_HAT_PARAMETER, R_HAT_KEY = 1.05, 1.01
ESS_PARAMETER, ESS_KEY = 100, 400
_LEAST_BFMI = 0.3
_MOST_AT_DEPTH = 0.01  # the share of draws whose path may be cut short
_SAMPLE_SIZES = {
    "ess_bulk": "The effective sample size (ESS)",
    "ess_tail": "The effective sample size (ESS) of the tails, on which intervals rest,",
}
# What PyMC's other step methods record.
_MCMC_STATISTICS = ("accept", "nstep_in", "p_jump")


class SamplerSettings(NamedTuple):
    """The arguments of ``sample`` that go to the sampler."""

    draws: Draws
    tune: int
    chains: int
    cores: int | None
    target_accept: float


def run_nuts(
    density: LogDensity,
    centre: np.ndarray,
    factor: np.ndarray,
    rng: np.random.Generator,
    settings: SamplerSettings,
) -> tuple[np.ndarray, xr.Dataset]:
    """Sample ``x = centre + factor @ z`` with nutpie; return ``x`` by chain and draw, and the statistics.

    nutpie adapts a diagonal mass matrix only, so the correlations are taken out beforehand. Chains start at
    ``z`` uniform on (-1, 1). nutpie is handed a Python function, since it would compile a PyMC model afresh
    in every call; the function releases the GIL.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(centre)
    in_z = whitened(density, centre, factor)
    model = from_pyfunc(
        size,
        make_logp_fn=lambda: in_z,
        make_expand_fn=lambda *_: lambda z: {"z": z},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    draws, tune, chains, cores, target_accept = settings
    if progress.enabled():
        print(f"Sampling {chains} chains of {tune:,} tuning steps and {draws:,} draws.", file=sys.stderr)
    tree = nutpie.sample(
        model,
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
    return centre + z_draws @ factor.T, statistics_of(tree)


def statistics_of(trace: xr.DataTree) -> xr.Dataset:
    """Return those of a sampler's statistics that are kept, under the same names whichever it was."""
    found = trace["sample_stats"].to_dataset() if "sample_stats" in trace.children else xr.Dataset()
    found = found.rename({old: new for old, new in _RENAMED.items() if old in found and new not in found})
    kept = found[[name for name in _STATISTICS if name in found]].drop_attrs()
    return kept.assign_coords({dim: np.arange(size) for dim, size in kept.sizes.items()})


def sampler_of(trace: xr.DataTree) -> str:
    """Tell from its statistics what made a trace: "nuts", another "mcmc", or what is only "approximate"."""
    names = list(map(str, trace["sample_stats"].data_vars)) if "sample_stats" in trace.children else []
    if {"tree_depth", "depth"} & set(names):
        return "nuts"
    is_smc = "log_marginal_likelihood" in names
    is_chain = any(sign in name for name in names for sign in ("diverging", *_MCMC_STATISTICS))
    return "mcmc" if is_chain and not is_smc else "approximate"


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
        columns = {
            "r_hat": az.rhat(dataset),
            "ess_bulk": az.ess(dataset, method="bulk"),
            "ess_tail": az.ess(dataset, method="tail", prob=(0.05, 0.95)),
        }
    table = pd.DataFrame({name: flatten(values) for name, values in columns.items()})
    return table.where(varies, axis=0)


def sampler_problems(statistics: xr.Dataset) -> list[str]:
    """Say what the sampler's own statistics show to be wrong."""
    problems = []
    if divergences := int(np.sum(statistics.get("diverging", 0))):
        problems.append(f"{divergences} draws diverged, so the posterior may be biased. Raise target_accept.")
    if (cut_short := float(np.mean(statistics.get("maxdepth_reached", 0)))) > _MOST_AT_DEPTH:
        problems.append(
            f"{cut_short:.0%} of the draws reached the greatest tree depth, so the chains may not have crossed "
            "the posterior. Raise tune, lower target_accept, or simplify the model."
        )
    if "energy" in statistics:
        energy = statistics["energy"]
        bfmi = float(((energy.diff("draw") ** 2).mean("draw") / energy.var("draw")).min())
        if bfmi < _LEAST_BFMI:
            problems.append(
                f"E-BFMI is {bfmi:.2f} in one chain, below {_LEAST_BFMI}, so the tails of the posterior may be "
                "missed. Raise tune, or simplify the model."
            )
    return problems


def _limits(parameters: pd.DataFrame, key: pd.DataFrame | None) -> list[tuple[pd.DataFrame, float, int]]:
    """Each table, with its greatest R-hat and its least effective sample."""
    if key is None:
        return [(parameters, R_HAT_KEY, ESS_KEY)]
    return [(parameters, R_HAT_PARAMETER, ESS_PARAMETER), (key, R_HAT_KEY, ESS_KEY)]


def shortfall(parameters: pd.DataFrame, key: pd.DataFrame | None) -> float:
    """Return about how many times as many draws the verdict needs. R-hat less 1 falls in proportion to them."""
    ratios = [0.0]
    for table, most, least in _limits(parameters, key):
        ratios += [(table["r_hat"].max() - 1) / (most - 1), least / table[list(_SAMPLE_SIZES)].min(axis=None)]
    return float(np.nanmax(ratios))


def verdict(parameters: pd.DataFrame, key: pd.DataFrame | None, statistics: xr.Dataset) -> list[str]:
    """Say in sentences what is wrong with a posterior. ``key`` is the table of the quantities of interest."""
    problems = sampler_problems(statistics)
    if parameters["r_hat"].isna().all():
        problems.append("The chains did not move, or are too short to check. Take more draws.")
    for table, most, least in _limits(parameters, key):
        r_hat = table["r_hat"]
        if r_hat.max() > most:
            problems.append(
                f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {most}. "
                "Take more draws."
            )
        for column, name in _SAMPLE_SIZES.items():
            if (ess := table[column]).min() < least:
                problems.append(
                    f"{name} is {ess.min():.0f} for {ess.idxmin()}, below {least}. Take more draws."
                )
                break
    return problems
