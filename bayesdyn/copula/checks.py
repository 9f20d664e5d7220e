"""What a fit says about its data: descriptive tables, its checks, and the cautions that no check can give."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesdyn.copula import covariates, first_stage
from bayesdyn.copula.indirect import nickell_bias
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.ranking import Ranked, rank_panel
from bayesdyn.copula.replicas import Replicas
from bayesdyn.core.caution import Caution
from bayesdyn.core.checks import Check, Expected, averaged
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.panel import Panel
from bayesdyn.moments import attrition
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Statistic
from bayesdyn.moments.dynamics import StayingAtBottom
from bayesdyn.moments.ranks import TypicalMove

STAYING = "staying in the bottom fifth"
TRANSITIONS = "quintile transitions in the data"
_FIFTHS = ndtri([0.2, 0.4, 0.6, 0.8])
_STAYING = [StayingAtBottom(horizon) for horizon in range(1, 6)]
_ROWS = 40_000
_MOST_COPIES = 10
_FEWEST_PEOPLE = 30
_SHORT = 10  # periods a person
_PERSISTENT = 0.6
_SELECTIVE = 0.1  # in standard deviations


def describe(panel: Panel, ranked: Ranked, estimate: Estimate) -> None:
    """Add the tables and notes that do not depend on the estimator."""
    later = ranked.later
    now = ranked.z[later]
    past = ranked.z[later - 1]
    weights = ranked.row_weights[later]
    estimate.tables["cubic rank regression"] = first_stage.cubic_regression(
        now, past, np.cumsum(ranked.lag == 0)[later] - 1, weights, ranked.clusters
    )
    counts = np.bincount(5 * np.digitize(past, _FIFTHS) + np.digitize(now, _FIFTHS), weights, 25).reshape(
        5, 5
    )
    estimate.tables[TRANSITIONS] = pd.DataFrame(
        counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300),
        index=pd.Index(range(1, 6), name="origin"),
        columns=[f"to {k}" for k in range(1, 6)],
    )
    if lost := panel.dropped.get("missing covariate"):
        estimate.notes.append(f"{lost:,} rows that lack a covariate are left out.")
    for role in covariates.SCORES:
        design = estimate.process.context["designs"].get(role, {"state": {"columns": []}})
        if spare := [c for c in design["state"]["columns"] if c != "Intercept" and c not in design["terms"]]:
            estimate.notes.append(f"Constant or collinear terms of {role}= are left out: {', '.join(spare)}.")
    if (tied := 1 - len(np.unique(ranked.z + 20.0 * ranked.period)) / len(ranked.z)) > 0.5:
        estimate.notes.append(f"{tied:.0%} of the ranks are tied, and the model takes y to be continuous.")


def simulated_ranks(process: CopulaProcess, ranked: Ranked) -> tuple[Replicas, np.ndarray]:
    """Simulate the ranks that the first stage would find for the data's people."""
    rows = Replicas(ranked, min(1 + _ROWS // len(ranked.y), _MOST_COPIES), np.random.default_rng(1))
    scores = ranked.scores(process)
    within = rows.chain(process._copula, scores["mobility"])
    if process._noisy:
        within = process._noisy.observed(within, rows.noise)
    z = process._marginal.overall(within, rows.tiled(scores["marginal"]))[0]
    if not process.corrected:
        return rows, z
    scale = rows.tiled(process._dated("period_scale", ranked.dates)[ranked.period])
    residual = scale * first_stage.mixture_value(z, process.params["residual_mixture"])
    return rows, rows.ranks(residual - rows.person_means(residual))


def _laid_out(arrays: PanelArrays, ranked: Ranked, z: np.ndarray) -> PanelArrays:
    """Put ranks in the place of y. Someone seen once may have none."""
    panel = arrays.panel
    wide = np.full(arrays.y.shape, np.nan)
    wide[panel.person_index[ranked.kept], panel.period_index[ranked.kept]] = z
    return replace(arrays, y=wide, weights=arrays.weights * ~np.isnan(wide))


def _ranked(process: CopulaProcess, panel: Panel) -> Ranked:
    return rank_panel(panel, process.context, process.model.individual_effects)


def ranks_to_check(process: CopulaProcess, panel: Panel) -> PanelArrays:
    """The Gaussian ranks of the first stage's residuals."""
    ranked = _ranked(process, panel)
    return _laid_out(PanelArrays.of(panel), ranked, ranked.z)


def _simulations(process: CopulaProcess, arrays: PanelArrays, ranked: Ranked) -> Iterator[PanelArrays]:
    rows, z = simulated_ranks(process, ranked)
    return (_laid_out(arrays, ranked, copy) for copy in z.reshape(rows.copies, -1))


def expected(process: CopulaProcess, arrays: PanelArrays, statistics: Sequence[Statistic]) -> list[Expected]:
    """The statistics of the ranks that the first stage would find in simulations."""
    return averaged(statistics, _simulations(process, arrays, _ranked(process, arrays.panel)))


def against_data(process: CopulaProcess) -> list[Check]:
    """Return the statistics on which mobility and the staying probabilities rest."""
    model = process.model
    # Plackett's one parameter sets both persistence and how peaked the moves are, so each can distort the other.
    shape = Check(
        "copula_shape",
        [TypicalMove()],
        "Plackett's copula has the wrong shape for these data, which distorts its persistence too.",
        [{"copula": "sieve"}],
    )
    net = "These ranks are net of each person's own average. " if model.individual_effects else ""
    staying = Check(
        "staying",
        _STAYING,
        f"{net}The model's staying probabilities and long transitions are off by as much; "
        f"fit.tables['{STAYING}'] has the data's.",
        [{"transitory": True}, {"copula": "sieve", "innovations": "flexible"}],
        otherwise="Quote those.",
        explained_by=["copula_shape", "effects_bias"],
    )
    return [shape, staying] if model.copula == "plackett" else [staying]


def tabulate_staying(process: CopulaProcess, panel: Panel, ranked: Ranked, estimate: Estimate) -> None:
    """Set the data's chances of staying at the bottom beside the model's, by horizon."""
    arrays = _laid_out(PanelArrays.of(panel), ranked, ranked.z)
    measured = {statistic: statistic.measure(arrays) for statistic in _STAYING}
    data = {statistic: found for statistic, found in measured.items() if found.people >= _FEWEST_PEOPLE}
    if not data:
        return
    model = averaged(list(data), _simulations(process, arrays, ranked))
    rows = {
        statistic.horizon: [found.value, found.se, simulated.value]
        for (statistic, found), simulated in zip(data.items(), model, strict=True)
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["data", "se", "model"])
    if not (table := table.dropna()).empty:
        estimate.tables[STAYING] = table.rename_axis("horizon")


def selective_attrition(panel: Panel, ranked: Ranked) -> list[Caution]:
    """The correction takes each person's dates as given, so caution if going missing follows a fall or a rise."""
    level = ranked.regression.residual + ranked.regression.effects
    z = first_stage.empirical_ranks(level, ranked.period, ranked.row_weights)
    # Leaving that depends on a person's effect does no harm, so her rank is set against her earlier ones.
    first = np.maximum.accumulate(np.where(ranked.lag == 0, np.arange(len(z)), 0))
    earlier_rows = np.arange(len(z)) - first
    before = np.cumsum(z) - z
    surprise = (z - (before - before[first]) / np.maximum(earlier_rows, 1))[earlier_rows > 0]
    by_row = np.zeros(len(panel))
    by_row[np.flatnonzero(ranked.kept)[earlier_rows > 0]] = surprise / surprise.std()
    found = attrition.measure(panel.with_y(by_row))
    if not found.selective or abs(found.gap) < _SELECTIVE:
        return []
    return [
        Caution(
            f"People leave the panel after a {'fall' if found.gap > 0 else 'rise'} in earnings: their last rank, "
            f"against their earlier ones, is {abs(found.gap):.2f} standard deviations from that of those who stay. "
            "The correction for individual effects takes leaving to be unrelated to shocks, so some bias remains. "
            "Compare a fit to the early periods alone, or use ErrorComponents by method='ml'.",
            "selective_attrition",
        )
    ]


def uncorrected_bias(ranked: Ranked) -> Caution:
    """The caution of a fit that removes individual effects and corrects nothing."""
    persistence = np.corrcoef(ranked.z[ranked.later], ranked.z[ranked.later - 1])[0, 1]
    bias = min(nickell_bias(persistence, ranked), 1 - persistence)
    length = len(ranked.z) / np.sum(ranked.lag == 0)
    return Caution(
        f"Individual effects estimated from {length:.1f} periods a person make ranks look more mobile than they "
        f"are: persistence is too low by about {bias:.2f}, or more. correct_bias=True corrects for that.",
        "effects_bias",
        {"correct_bias": True},
    )


def jackknife_bias(process: CopulaProcess, ranked: Ranked) -> list[Caution]:
    """The jackknife leaves a bias of order 1/T^2, which is large in a short and persistent panel."""
    length = len(ranked.z) / np.sum(ranked.lag == 0)
    persistence = process.mobility(0.0).item()
    if length >= _SHORT or persistence < _PERSISTENT:
        return []
    return [
        Caution(
            f"With {length:.1f} periods a person, the jackknife removes only part of the bias of individual effects: "
            f"its persistence of {persistence:.2f} at the median is still too low. The default correction, with "
            "jackknife=False, removes the rest.",
            "effects_bias",
            {"jackknife": False, "correct_bias": True},
        )
    ]
