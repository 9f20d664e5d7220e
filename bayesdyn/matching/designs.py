"""From a panel to the balanced samples that are matched."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.matching import windows

if TYPE_CHECKING:
    from bayesdyn.matching.model import LatentMatching

_LEAST = 10


@dataclass
class FactorDesign:
    """The balanced samples to match, and which of their factors estimate which of the model's."""

    samples: list[np.ndarray]
    people: list[np.ndarray]  # which rows of the panel each sample holds
    loadings: np.ndarray
    sources: dict[str, list[tuple[int, int]]]
    context: dict[str, Any]
    params: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def person_weights(panel: Panel, column: str | None) -> np.ndarray | None:
    """Return each person's survey weight: the panel's own, or her mean of a named column."""
    if panel.weighted:
        if column not in (None, panel.weights):
            raise ValueError(
                f"The panel already has the survey weights {panel.weights!r}. Leave out weights=."
            )
        return panel.person_weights
    if column is None:
        return None
    if not isinstance(column, str):
        raise ValueError("weights must name a column of the panel.")
    values = pd.DataFrame(panel.wide_column(column))
    weights = values.mean(axis=1).to_numpy()
    if (bad := ~(weights > 0) | (values < 0).any(axis=1).to_numpy()).any():
        person = panel.wide().ids[bad][0]
        raise DataError(f"Column {column!r} has no positive weight for person {person}. Drop such people.")
    return weights


def static(model: "LatentMatching", panel: Panel, weights: np.ndarray, start: Any) -> FactorDesign:
    """Return the one sample of people who have every outcome."""
    wide = panel.wide()
    kept = ~np.isnan(wide.y).all(axis=0)
    y, loadings = wide.y[:, kept], model._matrix(int(kept.sum()))
    if y.shape[1] != len(loadings):
        raise DataError(
            f"The model has {len(loadings)} outcome(s), but column 'time' has {y.shape[1]} periods with data. "
            "Keep one period for each row of the loadings."
        )
    rows = ~np.isnan(y).any(axis=1)
    if rows.sum() < _LEAST:
        raise DataError(
            f"Only {rows.sum()} people have all {y.shape[1]} outcomes in column 'y', and at least {_LEAST} are "
            "needed. Use fewer periods, or LatentMatching.permanent_transitory(), which allows gaps."
        )
    sources = {name: [(0, k)] for k, name in enumerate(model._names(len(loadings)))}
    params = {"mean": np.average(y[rows], axis=0, weights=weights[rows])}
    design = FactorDesign([y[rows]], [rows], loadings, sources, {"times": wide.times[kept].tolist()}, params)
    if not rows.all():
        design.notes.append(f"{(~rows).sum():,} of {len(rows):,} people lack an outcome and are left out.")
    if model._form == "deconvolution":
        variance = float(np.cov(y[rows, 0], aweights=weights[rows], ddof=0))
        if model.noise.var() >= variance:
            design.problems.append(
                f"The noise has a variance of {model.noise.var():.3g}, no less than the outcome's "
                f"{variance:.3g}, which leaves nothing for the signal. Check the scale of noise=."
            )
    return design


def rolling(model: "LatentMatching", panel: Panel, weights: np.ndarray, start: Any) -> FactorDesign:
    """Return a sample of changes for each window; in a resample, for the windows of the process ``start``."""
    panel.require_periods(model.periods, "LatentMatching")
    wide, periods, problems = panel.wide(), model.periods, []
    if start is None:
        firsts = wide.times[windows.find(wide.y, periods)].tolist()
        context = {"times": wide.times.tolist(), "windows": firsts, "years": panel.years_per_period}
        if wide.age is not None:
            ages = wide.age[~np.isnan(wide.y)]
            context["ages"] = [float(np.floor(ages.min())), float(np.floor(ages.max()))]
    else:
        context, firsts = dict(start.context), start.context["windows"]
    y = np.full((len(wide.y), len(context["times"])), np.nan)  # a resample may lack the outer periods
    y[:, np.searchsorted(context["times"], wide.times)] = wide.y
    seen = ~np.isnan(y)
    mass, columns = weights @ seen, np.arange(y.shape[1])
    # The mean of a handful of people would come close to their own values.
    solid = (seen.sum(axis=0) >= _LEAST) & (mass > 0)
    mean = np.interp(columns, columns[solid], (weights @ np.nan_to_num(y))[solid] / mass[solid])
    params, rho = {"mean": mean}, 1.0
    if model._form == "ar1":
        rho, strength = windows.autoregression((y - mean) * np.sqrt(weights)[:, None])
        params["rho"] = np.array(rho)
        if strength < 3 or abs(rho) < 0.05:
            problems.append(
                f"y is too weakly autocorrelated (rho = {rho:.2f}) for a persistent part to be told from a "
                "transitory one. Check the id and time columns."
            )
    starts = [context["times"].index(first) for first in firsts]
    people = [windows.complete(y, s, periods) for s in starts]
    if min(rows.sum() for rows in people) < _LEAST:
        raise DataError(f"A window of column 'time' has fewer than {_LEAST} people in this resample.")
    samples = [windows.changes(y[rows], s, periods, rho) for s, rows in zip(starts, people, strict=True)]
    used = np.zeros_like(seen)
    for s, rows in zip(starts, people, strict=True):
        used[rows, s : s + periods] = True
    notes = [
        f"The shocks come from {len(starts)} balanced subpanel(s) of {periods} consecutive periods. The opening "
        "and closing factors each mix a permanent with a transitory shock."
    ]
    if unused := int(seen.sum() - used.sum()):
        notes.append(
            f"{unused:,} of {seen.sum():,} rows are in no such subpanel of at least {windows.LEAST_PEOPLE} "
            "people, and inform only the means and the initial level."
        )
    params["initial"] = (y - mean)[np.arange(len(y)), seen.argmax(axis=1)]
    sources = windows.factor_sources(firsts, periods, panel.step)
    return FactorDesign(
        samples, people, windows.loadings(periods, rho), sources, context, params, notes, problems
    )
