"""The moments that a fit aims at, from records or from a table, and the sampling error in them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdyn.components import partial_years, timeline
from bayesdyn.components.autocovariances import (
    GROWTH,
    LEVELS,
    cell_sums,
    cohorts,
    growth,
    period_means,
    read_weights,
    tabulate,
)
from bayesdyn.components.parameters import loading_periods
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.data import sampling
from bayesdyn.data.clusters import BY_PERSON, Independent
from bayesdyn.data.errors import DataError
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents


@dataclass
class SampleCovariances:
    """Autocovariances by cohort, period and lag, with the records behind them where there are any."""

    context: ComponentsContext
    cells: pd.DataFrame
    differences: bool
    people: timeline.PanelTimeline | None = None  # centred, and differenced if the cells are
    weights: np.ndarray | None = None
    replicates: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    clusters: Independent = BY_PERSON


def context_of(
    model: "ErrorComponents",
    panel: Panel,
    pooled: Panel | None = None,
    earlier: ComponentsContext | None = None,
) -> ComponentsContext:
    """Return the constants of a process fitted to this panel. Groups and refits keep an origin."""
    start = timeline.origin_in_run(panel, model.experience, model.entry_age, pooled, earlier)
    context = timeline.describe(panel, model.experience, model.mean, start)
    context["loadings"] = loading_periods(model, context["periods"], panel.step)
    if model.partial_years:
        context["partial_years"] = partial_years.kinds_in(
            timeline.careers(panel, model.experience, context), context
        )
    if model.ar and model.ar_initial is None and context["clock"] == "time":
        context["free_start"] = True
    return context


def from_panel(
    model: "ErrorComponents",
    panel: Panel,
    context: ComponentsContext,
    *,
    differences: bool = False,
    survey_weights: str | None = None,
    max_lag: int | None = None,
) -> SampleCovariances:
    """Return the autocovariances of a panel, without the partial years that the context names."""
    people = timeline.careers(panel, model.experience, context)
    notes = _remarks(people, context)
    weights = read_weights(timeline.aligned(panel, context), survey_weights)
    people = people._replace(y=np.where(partial_years.marks(people, context).any(axis=0), np.nan, people.y))
    if differences:
        people = people._replace(y=growth(people.y))
    sums = cell_sums(people, weights, max_lag)
    cells = tabulate(sums, people.step, model.mean)
    people = people._replace(y=people.y - period_means(sums, model.mean, people.times))
    cells["experience"] = np.round((cells["period"] - cells["cohort"]) / people.step, 6)
    if panel.weights is not None and sampling.are_frequencies(panel.column(panel.weights)):
        cells["count"] = cells["weight_sum"]
    return SampleCovariances(
        context, cells, differences, people, weights, notes=notes, clusters=panel.clusters
    )


def _remarks(people: timeline.PanelTimeline, context: ComponentsContext) -> list[str]:
    notes = []
    if context["clock"] == "time":
        start = " The AR(1) has a variance of its own then." if context.get("free_start") else ""
        notes.append(
            f"The panel has no age, so experience counts from {timeline.origin_in_words(context)}.{start}"
        )
    elif context["clock"] == "age":
        notes.append(
            f"Careers start at {timeline.origin_in_words(context)}: experience counts from it, and var_alpha is "
            "inequality at that age. entry_age= sets it."
        )
    return notes + remarks_on_data(people, context)


def remarks_on_data(people: timeline.PanelTimeline, context: ComponentsContext) -> list[str]:
    """Return the notes on the length of a period, and on an age profile that is left in y."""
    notes = []
    if context["years"] != 1:
        notes.append(f"Persistence, shocks and experience are per period of {context['years']:.3g} years.")
    person, period = np.nonzero(~np.isnan(people.y))
    age, y = (people.experience[person] + period).astype(int), people.y[person, period]
    counts = np.bincount(age)
    explained = np.sum(np.bincount(age, y) ** 2 / np.maximum(counts, 1)) / (y @ y)
    if explained > 0.02 + 4 * len(counts) / len(people.y):
        notes.append(
            f"The mean of y varies with experience, and the model takes that ({explained:.0%} of the "
            "variance) for inequality. Remove it first with panel.residualize."
        )
    return notes


def from_moments(model: "ErrorComponents", moments: Moments, max_lag: int | None = None) -> SampleCovariances:
    """Return the autocovariances of a table, checked, with the context that they imply."""
    if model.partial_years:
        raise DataError("partial_years=True needs the records, and these are autocovariances. Fit a Panel.")
    cells = moments.frame
    kinds = set(cells["kind"].unique())
    if kinds not in ({LEVELS}, {GROWTH}):
        raise DataError(
            f"Column 'kind' must be {LEVELS!r} throughout, or {GROWTH!r}, not {sorted(map(str, kinds))}. "
            "Make the table with bayesdyn.components.autocovariances."
        )
    differences = kinds == {GROWTH}
    for name in ("cohort", "period", "lag"):
        if name not in cells:
            raise DataError(f"The table of autocovariances needs a column {name!r}.")
    for name in ("cohort", "period", "lag", "experience", "age", "count", "weight_sum", "step"):
        if name in cells:
            values = cells[name] = pd.to_numeric(cells[name], errors="coerce").astype(float)
            _require(np.isfinite(values), name, "a number")
            _require((values % 1 == 0) | (name not in ("period", "lag", "step")), name, "a whole number")
            _require((values > 0) | (name not in ("count", "weight_sum", "step")), name, "positive")
    cells = cells.astype({"period": int, "lag": int})
    spacing = np.gcd.reduce(cells["period"].to_numpy() - cells["period"].min())
    step = int(cells["step"].iloc[0] if "step" in cells else spacing or 1)
    if "experience" not in cells:
        cells["experience"] = (cells["period"] - cells["cohort"]) / step
    _require(cells["lag"].between(0, MAX_PERIODS), "lag", f"from 0 to {MAX_PERIODS:,}")
    _require(
        cells["experience"].between(int(differences), MAX_PERIODS),
        "experience",
        f"from {int(differences)} to {MAX_PERIODS:,} (if absent, it is the periods since the date 'cohort')",
    )
    variance = float(cells["value"].abs().max())
    if variance == 0:
        raise DataError("Column 'value' is zero throughout, so there is nothing to estimate.")
    dates = np.union1d(cells["period"], cells["period"] + cells["lag"] * step)
    periods = (np.union1d(dates, dates - step) if differences else dates).tolist()
    years = float(cells["years_per_period"].iloc[0]) if "years_per_period" in cells else float(step)
    context: ComponentsContext = {"step": step, "years": years, "periods": periods, "variance": variance}
    context["oldest"] = float((cells["experience"] + cells["lag"]).max())
    context["loadings"] = loading_periods(model, periods, step)
    if model.experience is None and "age" in cells:
        context["clock"] = "age"
        context["origin"] = float((cells["age"] - cells["experience"] * years).iloc[0])
    elif (
        model.ar and model.ar_initial is None and model.experience is None and cells["cohort"].nunique() == 1
    ):
        context["free_start"] = True  # one cohort and no age is what a panel without ages gives
    if model.entry_age is not None and context.get("origin") != model.entry_age:
        raise DataError("Give entry_age when the table is made, not when it is fitted.")
    if "weight_sum" not in cells:
        cells["weight_sum"] = cells.get("count", 1.0)
    kept = np.ones(len(cells), bool) if max_lag is None else (cells["lag"] <= max_lag).to_numpy()
    if not kept.any():
        raise DataError(f"The table has no lag of at most max_lag={max_lag}.")
    replicates = None if moments.replicates is None else moments.replicates[:, kept]
    notes = ["A table holds no means, so the fitted process describes a y of mean zero."]
    if "origin" in context:
        notes.append(f"Careers start at {timeline.origin_in_words(context)}, from which experience counts.")
    return SampleCovariances(
        context, cells[kept].reset_index(drop=True), differences, None, None, replicates, notes
    )


def _require(valid: pd.Series, name: str, what: str) -> None:
    if not valid.all():
        raise DataError(
            f"Column {name!r} must be {what}, and is not in row {valid.argmin() + 1} of the moments."
        )


class CovarianceTargets:
    """The moments to match: cells, or their means over cohorts, without those that rest on few people."""

    def __init__(self, sample: SampleCovariances, pool: bool, min_count: int | None) -> None:
        self.sample, cells = sample, sample.cells
        group = cells.groupby(["experience", "lag"]).ngroup().to_numpy() if pool else np.arange(len(cells))
        weight = cells["weight_sum"].to_numpy(dtype=float)
        share = weight / np.bincount(group, weight)[group]
        size = cells["count"].to_numpy(dtype=float) if "count" in cells else np.ones(len(cells))
        count = np.bincount(group, size)
        if min_count is None:
            min_count = int(min(30, np.ceil(np.median(count) / 2)))
        elif min_count > 1 and "count" not in cells:
            raise DataError("min_count needs a column 'count' in the table of autocovariances.")
        kept = count >= min_count
        if not kept.any():
            raise DataError(f"No autocovariance rests on {min_count} people or more. Lower min_count.")
        self.min_count, self.dropped = min_count, int((~kept).sum())
        # Row j averages the cells of target j.
        self.average = sparse.csr_array((share, (group, np.arange(len(cells)))))[np.flatnonzero(kept)].tocsc()
        first = np.unique(group, return_index=True)[1][kept]
        self.experience, self.period, self.lag = (
            cells[name].to_numpy()[first] for name in ("experience", "period", "lag")
        )
        value = cells["value"].to_numpy()
        self.value, self.count = self.average @ value, count[kept]
        self.cell_target = np.where(kept, np.cumsum(kept) - 1, -1)[group]
        self.share = np.where(kept[group], share, 0)
        self.variance = None
        if "variance" in cells:
            between = (value - self.value[self.cell_target]) ** 2 / size
            self.variance = self.average @ (share * (cells["variance"].to_numpy() + between))

    def by_person(self, loadings: np.ndarray | sparse.sparray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, in blocks, people's positions and each one's term in the sampling error of ``loadings.T @ value``.

        The outer products of these rows sum to its covariance, so no matrix of fourth moments is needed.
        """
        cells, people, weights = self.sample.cells, self.sample.people, self.sample.weights
        assert people is not None
        members = dict(cohorts(people))
        earlier = (cells["period"].to_numpy() - people.times[0]) // people.step
        later = earlier + cells["lag"].to_numpy()
        scale = self.share / cells["weight_sum"].to_numpy()
        for cohort, rows in cells.groupby("cohort").indices.items():
            rows = rows[self.cell_target[rows] >= 0]
            target, s, t = self.cell_target[rows], earlier[rows], later[rows]
            block, group = loadings[target], members[cohort]
            width = max(len(rows), loadings.shape[1])
            for chunk in np.array_split(group, 1 + len(group) * width // 500_000):
                y = np.ascontiguousarray(people.y[chunk].T)
                errors = y[s] * y[t] - self.value[target, None]
                errors[np.isnan(errors)] = 0
                errors *= scale[rows, None] if weights is None else scale[rows, None] * weights[chunk].T[t]
                yield chunk, (block.T @ errors).T

    def by_cohort(self, loadings: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Return each cohort's term in that sampling error, from its distance to the fitted moments."""
        cells, used = self.sample.cells, self.cell_target >= 0
        target, cohort = self.cell_target[used], pd.factorize(cells["cohort"][used])[0]
        errors = self.share[used] * (cells["value"].to_numpy()[used] - fitted[target])
        return sparse.csr_array((errors, (cohort, target)), (cohort.max() + 1, len(fitted))) @ loadings
