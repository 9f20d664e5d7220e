"""What a fit says about its data: descriptive tables, and cautions where the model misses them."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesdyn.copula import covariates, first_stage, sieve_ml
from bayesdyn.copula.indirect import nickell_bias
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.ranking import Ranked
from bayesdyn.copula.replicas import Replicas
from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.panel import Panel

STAYING = "staying in the bottom fifth"
TRANSITIONS = "quintile transitions in the data"
_FIFTHS = ndtri([0.2, 0.4, 0.6, 0.8])
_HORIZON = 5
_ROWS = 40_000
_MOST_COPIES = 20
_FEWEST_AT_RISK = 30
# A gap is cautioned if it is past all of these: in standard errors, in probability, and as a share.
_SIGNIFICANT = 3.0
_MATERIAL = 0.02
_MATERIAL_SHARE = 0.2
_MATERIAL_SHAPE = 0.01
_SHORT = 10  # periods a person
_PERSISTENT = 0.6
_SELECTIVE = 0.1  # in Gaussian ranks


def describe(panel: Panel, ranked: Ranked, estimate: Estimate) -> None:
    """Add the tables and notes that do not depend on the estimator."""
    later = ranked.later
    now = ranked.z[later]
    past = ranked.z[later - 1]
    weights = ranked.row_weights[later]
    estimate.tables["cubic rank regression"] = first_stage.cubic_regression(
        now, past, ranked.person[later], weights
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
    scores = {}
    for role, x in ranked.x.items():
        direction = sieve_ml.direction_of(process, role)
        scores[role] = np.zeros(len(x)) if direction is None else x @ direction
    within = rows.chain(process._copula, scores["mobility"])
    z = process._marginal.overall(within, rows.tiled(scores["marginal"]))[0]
    if not process.corrected:
        return rows, z
    scale = rows.tiled(process._dated("period_scale", ranked.dates)[ranked.period])
    residual = scale * first_stage.mixture_value(z, process.params["residual_mixture"])
    return rows, rows.ranks(residual - rows.person_means(residual))


def _staying(z: np.ndarray, rows: Replicas) -> pd.DataFrame:
    """Among those at the bottom who are seen for so many more periods, the share who never leave it."""
    low = z < _FIFTHS[0]
    starts = np.flatnonzero(low)
    stayed = np.ones(len(starts), dtype=bool)
    lag = np.r_[rows.lag, 0]
    table = {}
    for horizon in range(1, _HORIZON + 1):
        seen = lag[starts + horizon] == 1
        starts = starts[seen]
        if len(starts) < _FEWEST_AT_RISK:
            break
        stayed = stayed[seen] & low[starts + horizon]
        weights = rows.row_weights[starts] / rows.row_weights[starts].sum()
        share = weights @ stayed
        table[horizon] = [share, np.linalg.norm(np.bincount(rows.person[starts], weights * (stayed - share)))]
    return pd.DataFrame.from_dict(table, orient="index", columns=["share", "se"], dtype=float)


def compare_with_data(process: CopulaProcess, ranked: Ranked, estimate: Estimate) -> None:
    """Check the data's ranks against ranks simulated from the estimate."""
    rows, z = simulated_ranks(process, ranked)
    _compare_staying(process, rows, z, estimate)
    if process.model.copula == "plackett":
        estimate.cautions += _compare_moves(rows, z)


def _typical_move(rows: Ranked | Replicas, z: np.ndarray) -> tuple[float, float]:
    """The mean absolute change of rank over its root mean square, and that ratio's error clustered by person."""
    later = rows.later
    weights = rows.row_weights[later] / rows.row_weights[later].sum()
    moves = np.abs(z[later] - z[later - 1])
    moves /= np.sqrt(weights @ moves**2)
    ratio = weights @ moves
    influence = moves - ratio * (1 + moves**2) / 2
    return ratio, float(np.linalg.norm(np.bincount(rows.person[later], weights * influence)))


def _compare_moves(rows: Replicas, z: np.ndarray) -> list[str]:
    """Plackett's one parameter sets both persistence and how peaked the moves are, so each can distort the other."""
    data, data_error = _typical_move(rows.ranked, rows.ranked.z)
    model, model_error = _typical_move(rows, z)
    if not abs(data - model) > max(_SIGNIFICANT * np.hypot(data_error, model_error), _MATERIAL_SHAPE):
        return []
    return [
        Caution(
            f"Plackett's copula has the wrong shape for these data: the mean move of a Gaussian rank is {data:.2f} "
            f"standard deviations of the moves, and {model:.2f} in the model. A gap of 0.025 can turn a persistence "
            "of 0.5 at the median into 0.57. Use copula='sieve'.",
            "copula_shape",
            {"copula": "sieve"},
        )
    ]


def _compare_staying(process: CopulaProcess, rows: Replicas, z: np.ndarray, estimate: Estimate) -> None:
    """Set the data's chances of staying at the bottom beside the model's, and caution if they differ."""
    ranked = rows.ranked
    data = _staying(ranked.z, Replicas(ranked, 1, np.random.default_rng(0)))
    model = _staying(z, rows).reindex(data.index)
    table = pd.DataFrame({"data": data["share"], "se": data["se"], "model": model["share"]}).dropna()
    if table.empty:
        return
    estimate.tables[STAYING] = table.rename_axis("horizon")
    gap = (table["data"] - table["model"]).abs()
    # A share near 0 has too small an error of its own, so the model's counts if it is larger.
    error = np.hypot(np.maximum(data["se"], model["se"] * np.sqrt(rows.copies)), model["se"])[table.index]
    material = np.maximum(_MATERIAL, _MATERIAL_SHARE * table[["data", "model"]].max(axis=1))
    if (off := table[(gap > _SIGNIFICANT * error) & (gap > material)]).empty:
        return
    row = off.iloc[-1]
    net = ", net of their own average," if ranked.individual_effects else ""
    remedy = "" if process.model.innovations == "flexible" else ", or try innovations='flexible'"
    estimate.cautions.append(
        Caution(
            f"Of people in the bottom fifth{net} {row['data']:.1%} stay there for {off.index[-1]} more period(s) in "
            f"the data, and {row['model']:.1%} in the model, whose ranks remember one period only. Its staying "
            f"probabilities and long transitions are off by as much. Quote fit.tables['{STAYING}']{remedy}.",
            "staying",
        )
    )


def selective_attrition(ranked: Ranked) -> list[str]:
    """The correction takes each person's dates as given, so caution if leaving follows low or high earnings."""
    level = ranked.regression.residual + ranked.regression.effects
    z = first_stage.empirical_ranks(level, ranked.period, ranked.row_weights)
    at_risk = (ranked.period < ranked.period.max()) & (ranked.lag > 0)
    leaves = (np.r_[ranked.lag[1:], 0] == 0)[at_risk]
    if min(leaves.sum(), (~leaves).sum()) < _FEWEST_AT_RISK:
        return []
    # Leaving that depends on a person's effect does no harm, so her rank is set against her earlier ones.
    first = np.maximum.accumulate(np.where(ranked.lag == 0, np.arange(len(z)), 0))
    before = np.cumsum(z) - z
    surprise = (z - (before - before[first]) / np.maximum(np.arange(len(z)) - first, 1))[at_risk]
    gap = surprise[leaves].mean() - surprise[~leaves].mean()
    error = surprise.std() * np.sqrt(1 / leaves.sum() + 1 / (~leaves).sum())
    if abs(gap) < max(_SIGNIFICANT * error, _SELECTIVE * surprise.std()):
        return []
    return [
        Caution(
            f"People leave the panel after a {'fall' if gap < 0 else 'rise'} in earnings: their last rank, against "
            f"their earlier ones, is {abs(gap):.2f} standard deviations from that of those who stay. The correction "
            "for individual effects takes leaving to be unrelated to shocks, so some bias remains. Compare a fit to "
            "the early periods alone, or use ErrorComponents by method='ml'.",
            "selective_attrition",
        )
    ]


def uncorrected_bias(ranked: Ranked) -> str:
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


def jackknife_bias(process: CopulaProcess, ranked: Ranked) -> list[str]:
    """The jackknife leaves a bias of order 1/T^2, which is large in a short and persistent panel."""
    length = len(ranked.z) / np.sum(ranked.lag == 0)
    if length >= _SHORT or process.mobility(0.0).item() < _PERSISTENT:
        return []
    return [
        Caution(
            f"With {length:.1f} periods a person, the jackknife removes only part of the bias of individual effects: "
            "at six periods a true persistence of 0.8 comes out near 0.7. The default correction removes the rest.",
            "effects_bias",
        )
    ]
