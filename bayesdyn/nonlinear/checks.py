"""Reasons why a nonlinear fit may mislead, measured on its own data."""

from typing import cast

import numpy as np

from bayesdyn.core.caution import Caution, as_cautions
from bayesdyn.core.checks import Check
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.panel import Panel
from bayesdyn.moments import variances
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.dynamics import OwnVolatility, StillOut
from bayesdyn.moments.statistics import shape
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.spells import Spells

MAX_NODES = 512
_MAX_GRID_VARIANCE = 0.15  # as a share of the variance of the persistent shock
_AIMED_GRID_VARIANCE = 0.1
_MAX_TIED = 0.25
_FAT_KURTOSIS = 4.5  # of changes in y; EM's bands held at 3, and failed at 6
_MAX_FINER_GAIN = 0.01  # in log-likelihood for each observation; smooth data give about a tenth of this
_SPIKE_HALF_WIDTH = 0.02  # in standard deviations of the changes in y
_LEAST_SPIKE = 0.1  # normal changes put 1.6% in such a window
_RIVAL_DISTANCE = 0.05  # in average persistence
_SPELL_HORIZON = 5
_EVEN_RANKS = (np.arange(400) + 0.5) / 400


def check_grid(estimate: Estimate, process: NonlinearProcess) -> None:
    """Projecting on a grid of spacing h adds a variance of h^2 / 6 to each shock, which must stay minor."""
    grid = process.on_grid.grid
    variance = process.quantiles(eta=process.context["y_mean"], tau=_EVEN_RANKS).var().item()
    share = np.diff(grid).min() ** 2 / 6 / variance
    if share > _MAX_GRID_VARIANCE:
        nodes = min(int(np.ceil(len(grid) * np.sqrt(share / _AIMED_GRID_VARIANCE))), MAX_NODES)
        estimate.cautions.append(
            Caution(
                f"The grid is too coarse for persistent shocks this small: it adds {share:.0%} to their variance. "
                f"Raise nodes from {len(grid)} to {nodes}.",
                "coarse_grid",
                {"nodes": nodes},
            )
        )


def check_spike(estimate: Estimate, process: NonlinearProcess, spells: Spells) -> None:
    """Pay that is carried over leaves a spike in the changes, which deflating moves away from zero.

    The likelihood then gains most by fitting the spike, and the shocks narrow until the grid stops them. So a
    moderate spike has done harm if the likelihood is much higher on a finer grid.
    """
    if any(caution.code == "unchanged_pay" for caution in as_cautions(estimate.cautions)):
        return
    share, half_width = _spike(spells)
    if share < _LEAST_SPIKE or (share < _MAX_TIED and _gain_on_finer_grid(process, spells) < _MAX_FINER_GAIN):
        return
    noise = process.functions.quantile("epsilon", _EVEN_RANKS, process.context["age_mean"]).std()
    estimate.cautions.append(
        Caution(
            f"Changes in y have a spike, as when last period's pay is carried over: {share:.0%} lie within "
            f"{half_width:.2g} of their date's commonest value. The shocks narrow to fit it, so the transitory s.d., "
            f"here {noise:.2g}, may be far too low and persistence too high, and EM or a posterior may not converge. "
            "Keep only the periods in which pay was measured afresh, such as every second one.",
            "unchanged_pay",
        )
    )


def _gain_on_finer_grid(process: NonlinearProcess, spells: Spells) -> float:
    """What twice the nodes add to the log-likelihood, for each observation."""
    finer = Chain(process.functions, 2 * len(process.on_grid.grid))
    gain = (finer.loglik(spells) - process.on_grid.loglik(spells)) @ spells.weights
    return gain / spells.weights[spells.person[spells.observed]].sum()


def _changes(spells: Spells) -> np.ndarray:
    """Changes in y from one period to the next, by person and date; NaN where either value is missing."""
    return np.diff(spells.widen(np.where(np.isfinite(spells.y), spells.y, np.nan)))


def _spike(spells: Spells) -> tuple[float, float]:
    """The share of changes in y that lie in their date's fullest narrow window, and half that window's width."""
    by_date = [np.sort(column[~np.isnan(column)]) for column in _changes(spells).T]
    every = np.concatenate(by_date)
    if not len(every):
        return 0.0, 0.0
    half_width = _SPIKE_HALF_WIDTH * every.std()
    inside = 0
    for ordered in by_date:
        # The change at which a window starts is not counted, lest a thin date look like a spike.
        ends = np.searchsorted(ordered, ordered + 2 * half_width, side="right")
        inside += (ends - np.arange(len(ordered)) - 1).max(initial=0)
    return inside / len(every), half_width


def check_data(estimate: Estimate, panel: Panel) -> None:
    """Continuous shocks leave no two earnings the same."""
    changes = np.diff(panel.frame["y"].to_numpy())[np.diff(panel.person_index) == 0]
    if (tied := np.mean(changes == 0)) > _MAX_TIED:
        estimate.cautions.append(
            Caution(
                f"{tied:.0%} of changes in y are exactly zero, which continuous shocks cannot produce. "
                "InfrequentShocks is made for such data.",
                "unchanged_pay",
            )
        )
    if not panel.has_age:
        estimate.notes.append("The panel has no age, so nothing depends on it.")


def check_em_with_fat_tails(estimate: Estimate, spells: Spells) -> None:
    """EM's tails are exponential beyond its last knots."""
    changes = _changes(spells)
    person, date = np.nonzero(~np.isnan(changes))
    if not len(person):
        return
    kurtosis = shape(changes[person, date], spells.weights[person]).kurtosis
    if kurtosis > _FAT_KURTOSIS:
        estimate.cautions.append(
            Caution(
                f"Changes in y are fat-tailed, with a kurtosis of {kurtosis:.1f}. EM's exponential tails are then too "
                "thin, so it reads large transitory shocks as persistent ones that reverse, and understates "
                "persistence after extreme shocks. Use method='map'.",
                "em_fat_tails",
                {"method": "map"},
            )
        )


def check_em_with_effect(estimate: Estimate) -> None:
    """EM barely moves along the trade-off between an individual effect and persistence."""
    found = estimate.tables["starts"]["mean_persistence"]
    ends = f"{found.iloc[0]:.2f}" if len(found) == 1 else f"{found.min():.2f} to {found.max():.2f}"
    estimate.cautions.append(
        Caution(
            f"With an individual effect EM stays near its start, and so does its bootstrap: here average persistence "
            f"ends at {ends}, which need not be near the maximum of the likelihood. Use method='map'.",
            "em_individual_effect",
            {"method": "map"},
        )
    )


def check_reversal_with_effect(estimate: Estimate, process: NonlinearProcess) -> None:
    """An effect that takes too much leaves a persistent part in which higher earnings predict lower ones."""
    surface = process.persistence()
    if (lowest := surface.min().item()) < 0:
        estimate.cautions.append(
            Caution(
                f"With the individual effect, persistence averages {surface.mean().item():.2f} but falls to "
                f"{lowest:.2f}, so that higher earnings predict lower ones. The effect may be standing in for fat "
                "tails or lasting shocks. Compare with rho in ErrorComponents.rip(ar_initial=True), which rests on "
                "autocovariances alone.",
                "negative_persistence",
            )
        )


def against_data(arrays: PanelArrays, nonemployment: bool, method: str) -> list[Check]:
    """Return the statistics on which the persistence surface and the simulations rest."""
    spells_out = Check(
        "long_spells",
        [StillOut(0), StillOut(min(_SPELL_HORIZON, arrays.panel.n_periods - 1))],
        "The fit misstates how long people stay out of work, and so the lifetime cost.",
        [{"long_spells": True}],
        "Leave out those who have left work for good, or use the model for short horizons only.",
    )
    volatility = Check(
        "own_volatility",
        [OwnVolatility()],
        "Some people are always more volatile than others. What the model misses of that it reads as nonlinear "
        "persistence, so the fall in persistence after extreme shocks may be an artefact.",
        [{"volatility": True, "method": "map"} if method == "em" else {"volatility": True}],
        "From this fit, quote average persistence and not the corners.",
        explained_by=["unchanged_pay"],
    )
    dispersion = Check(
        "variances",
        [*variances.by_third_of_age(arrays), *variances.of_growth(arrays)],
        "Its simulations, forecasts and chains are off by as much.",
        otherwise="For questions about inequality or the size of shocks, use ErrorComponents.",
        explained_by=["unchanged_pay", "coarse_grid"],
    )
    return [*([spells_out] if nonemployment else []), volatility, dispersion]


def check_rival(best: Estimate, rival: Estimate) -> None:
    """A second mode that is nearly as high leaves persistence undecided between the two."""
    first, second = (cast(NonlinearProcess, e.process).persistence().mean().item() for e in (best, rival))
    gap = rival.objective - best.objective
    if abs(first - second) > _RIVAL_DISTANCE:
        best.cautions.append(
            Caution(
                f"The posterior has two modes, only {gap:.1f} apart in log density, with average persistence "
                f"{first:.2f} and {second:.2f}: these data hardly tell an individual effect from persistence. The "
                "bands draw on both. Report that range, or use a longer panel.",
                "several_optima",
            )
        )
