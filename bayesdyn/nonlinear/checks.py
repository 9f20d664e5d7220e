"""Reasons why a nonlinear fit may mislead, measured on its own data."""

from typing import cast

import numpy as np

from bayesdyn.core.estimate import Estimate
from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.work_history import status_table, still_out

_MAX_GRID_VARIANCE = 0.15  # as a share of the variance of the persistent shock
_MAX_TIED = 0.25
_RIVAL_DISTANCE = 0.05  # in average persistence
_SPELL_HORIZON = 5
_MAX_SPELL_MISS = 0.05
_SIMULATIONS = 4
_EVEN_RANKS = (np.arange(400) + 0.5) / 400


def check_grid(estimate: Estimate, process: NonlinearProcess) -> None:
    """Projecting on a grid of spacing h adds a variance of h^2 / 6 to each shock, which must stay minor."""
    grid = process.on_grid.grid
    variance = process.quantiles(eta=process.context["y_mean"], tau=_EVEN_RANKS).var().item()
    share = np.diff(grid).min() ** 2 / 6 / variance
    if share > _MAX_GRID_VARIANCE:
        estimate.cautions.append(
            f"The grid is too coarse for persistent shocks this small: it adds {share:.0%} to their variance. "
            f"Raise nodes from {len(grid)}."
        )


def check_data(estimate: Estimate, panel: Panel) -> None:
    """Continuous shocks leave no two earnings the same."""
    changes = np.diff(panel.frame["y"].to_numpy())[np.diff(panel.person_index) == 0]
    if (tied := np.mean(changes == 0)) > _MAX_TIED:
        estimate.cautions.append(
            f"{tied:.0%} of changes in y are exactly zero, which continuous shocks cannot produce. "
            "InfrequentShocks is made for such data."
        )
    if not panel.has_age:
        estimate.notes.append("The panel has no age, so nothing depends on it.")


def check_em_with_effect(estimate: Estimate) -> None:
    """EM barely moves along the ridge between an individual effect and persistence."""
    found = estimate.tables["starts"]["mean_persistence"]
    ends = f"{found.iloc[0]:.2f}" if len(found) == 1 else f"{found.min():.2f} to {found.max():.2f}"
    estimate.cautions.append(
        f"With an individual effect EM stays near its start, and so does its bootstrap: here average persistence "
        f"ends at {ends}, and it can be 0.1 or more from the maximum of the likelihood. Use method='map'."
    )


def check_reversal_with_effect(estimate: Estimate, process: NonlinearProcess) -> None:
    """An effect that takes too much leaves a persistent part in which higher earnings predict lower ones."""
    surface = process.persistence()
    if (lowest := surface.min().item()) < 0:
        estimate.cautions.append(
            f"With the individual effect, persistence averages {surface.mean().item():.2f} but falls to {lowest:.2f}, "
            "so that higher earnings predict lower ones. The effect may be standing in for fat tails or lasting "
            "shocks. Compare with rho in ErrorComponents.rip(ar_initial=True), which rests on autocovariances alone."
        )


def check_spells_out(estimate: Estimate, process: NonlinearProcess, panel: Panel) -> None:
    """The model remembers one period without earnings, so it may miss people who stay out for long."""
    table = status_table(panel, process.context)
    observed = still_out(table).loc[:_SPELL_HORIZON]
    if observed.empty:
        return
    horizon = observed.index[-1]
    panels = (process.simulate(like=panel, seed=seed) for seed in range(_SIMULATIONS))
    implied = np.mean([still_out(status_table(p, process.context)).get(horizon, 0.0) for p in panels])
    # The standard error of a share, with each person concerned counted once, is at most 0.5 / sqrt(people).
    people = table.loc[table["out"], "person"].nunique()
    if abs(observed[horizon] - implied) > max(_MAX_SPELL_MISS, 3 * 0.5 / np.sqrt(people)):
        estimate.cautions.append(
            f"Of those without earnings, {observed[horizon]:.0%} have none {horizon} periods later in the data, and "
            f"{implied:.0%} in the model, which therefore misstates long spells and their lifetime cost. Leave out "
            "those who have left work for good, or use the model for short horizons only."
        )


def check_rival(best: Estimate, rival: Estimate) -> None:
    """A second peak that is nearly as high leaves persistence undecided between the two."""
    first, second = (cast(NonlinearProcess, e.process).persistence().mean().item() for e in (best, rival))
    gap = rival.objective - best.objective
    if abs(first - second) > _RIVAL_DISTANCE:
        best.cautions.append(
            f"The posterior has two peaks, only {gap:.1f} apart in log density, with average persistence {first:.2f} "
            f"and {second:.2f}: these data hardly tell an individual effect from persistence. The bands draw on "
            "both. Report that range, or use a longer panel."
        )
