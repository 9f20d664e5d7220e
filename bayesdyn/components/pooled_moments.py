"""Covariances by group and pair of years, pooled over everybody's experience, as Stata's gmmcovearn takes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesdyn.components import timeline
from bayesdyn.components.autocovariances import LEVELS
from bayesdyn.data import sampling
from bayesdyn.data.clusters import BY_PERSON, Independent
from bayesdyn.data.errors import DataError
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

MAX_PERIODS = 100
MAX_COHORTS = 100
_FEWEST = 2
_SUMS = ["people", "weight_sum", "earlier_mean", "later_mean", "value"]
_SUMS += ["experience", "experience_squared", "experience_later", "experience_product"]
_SLOWEST, _FASTEST = 0.25, 1.25  # periods of experience gained in a period, on average


@dataclass(frozen=True)
class CohortRecords:
    """A panel by person and period. ``group`` numbers each person's cohort."""

    y: np.ndarray
    weights: np.ndarray  # 0 in gaps
    experience: np.ndarray  # (person, period)
    group: np.ndarray
    frequencies: bool  # whether a weight counts people
    clusters: Independent = BY_PERSON


#: Sums a function of the records: over the blocks of a register, or over a single panel.
type Summed = Callable[[Callable[[CohortRecords], np.ndarray]], np.ndarray]


@dataclass(frozen=True)
class Pooled:
    """The moments, with whatever gives their sampling error.

    ``cells`` has ``group``, the positions ``earlier`` and ``later`` of the two dates, the mean ``experience``
    and ``experience_squared`` at the earlier one, and ``value``. From records it also has the means of
    ``experience_later`` and of ``experience_product``, since actual experience need not rise by 1 a period.
    """

    cells: pd.DataFrame
    summed: Summed | None = None
    replicates: np.ndarray | None = None

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The cells as arrays."""
        return {name: self.cells[name].to_numpy() for name in self.cells}

    def noise(self, loadings: np.ndarray) -> np.ndarray | None:
        """Return the sampling variance of ``value @ loadings``, if it can be known."""
        if self.summed is not None:
            table = Pooled(self.cells)  # which can be sent to workers
            return self.summed(
                lambda records: records.clusters.covariance(table._by_person(records, loadings))
            )
        if self.replicates is not None:
            return np.atleast_2d(np.cov((self.replicates @ loadings).T))
        return None

    def _by_person(
        self, records: CohortRecords, loadings: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for group, rows in self.cells.groupby("group").indices.items():
            cells = self.cells.iloc[rows]
            members = np.flatnonzero(records.group == group)
            for chunk in np.array_split(members, 1 + len(members) * len(rows) // 2_000_000):
                first, second = (
                    records.y[chunk][:, cells[date]] - cells[f"{date}_mean"].to_numpy()
                    for date in ("earlier", "later")
                )
                errors = np.nan_to_num(first * second - cells["value"].to_numpy())
                shares = records.weights[chunk][:, cells["later"]] / cells["weight_sum"].to_numpy()
                yield chunk, (errors * shares) @ loadings[rows]


def cohort_of_each(panel: Panel, column: str | None) -> pd.Series:
    """Return each person's cohort, which must not change."""
    if column is None:
        return pd.Series(0, range(panel.n_people))
    by_person = panel.column(column).astype(object).groupby(panel.person_index)
    if (odd := by_person.nunique() != 1).any():
        raise DataError(
            f"Person {panel.wide().ids[odd.argmax()]} must have one value of {column!r}, her cohort."
        )
    return by_person.first()


def reported_experience(panel: Panel, name: str, years: float) -> np.ndarray:
    """Return a column of experience by person and period, in periods. It rises evenly where it is not reported."""
    values = timeline.checked_experience(panel, name)
    period = np.where(np.isnan(values), np.nan, np.arange(panel.n_periods))
    within = period - np.nanmean(period, axis=1, keepdims=True)
    if (spread := np.nansum(within**2)) > 0:
        rise = np.nansum(within * values) / spread
        units = [unit for unit in sorted({1.0, years}) if _SLOWEST <= rise / unit <= _FASTEST]
        if not units:
            raise DataError(
                f"Column {name!r} rises by {rise:.2g} a period, so it counts neither periods nor years."
            )
        values = values / units[0]
    behind = pd.DataFrame(values - period).interpolate(axis=1, limit_direction="both")
    return behind.to_numpy() + np.arange(panel.n_periods)


def records_of(panel: Panel, experience: np.ndarray, group: np.ndarray) -> CohortRecords:
    """Lay out a panel."""
    y = panel.wide().y
    if panel.weights is None:
        return CohortRecords(
            y, 1.0 - np.isnan(y), experience, group, frequencies=True, clusters=panel.clusters
        )
    weights = np.nan_to_num(panel.wide_column(panel.weights))
    return CohortRecords(
        y, weights, experience, group, sampling.are_frequencies(panel.column(panel.weights)), panel.clusters
    )


def padded(records: CohortRecords, before: int, after: int) -> CohortRecords:
    """Return the records on a longer calendar."""
    width = ((0, 0), (before, after))
    y = np.pad(records.y, width, constant_values=np.nan)
    return replace(
        records, y=y, weights=np.pad(records.weights, width), experience=np.pad(records.experience, width)
    )


def _sums(groups: int, records: CohortRecords) -> np.ndarray:
    """Each of ``_SUMS``, by group and pair of dates."""
    by_group = []
    for group in range(groups):
        members = records.group == group
        seen = 1.0 - np.isnan(records.y[members])
        y = np.nan_to_num(records.y[members])
        weights = records.weights[members]
        h = seen * records.experience[members]
        sums = {
            "people": seen.T @ (weights > 0),
            "weight_sum": seen.T @ weights,
            "earlier_mean": y.T @ weights,
            "later_mean": seen.T @ (weights * y),
            "value": y.T @ (weights * y),
            "experience": h.T @ weights,
            "experience_squared": (h**2).T @ weights,
            "experience_later": seen.T @ (weights * h),
            "experience_product": h.T @ (weights * h),
        }
        by_group.append([sums[name] for name in _SUMS])
    return np.array(by_group)


def from_records(records: CohortRecords) -> Pooled:
    """Take each covariance over the people seen at both dates, about their own means."""
    return from_sums(lambda function: function(records), records.group.max() + 1, records.frequencies)


def from_sums(summed: Summed, groups: int, frequencies: bool) -> Pooled:
    """Carry out :func:`from_records`, for records that may be in blocks."""
    sums = summed(partial(_sums, groups))
    earlier, later = np.triu_indices(sums.shape[-1])
    tables = [
        pd.DataFrame(own[:, earlier, later].T, columns=_SUMS).assign(
            group=group, earlier=earlier, later=later
        )
        for group, own in enumerate(sums)
    ]
    cells = pd.concat(tables).query(f"people >= {_FEWEST}").reset_index(drop=True)
    means = cells.columns.drop(["people", "weight_sum", "group", "earlier", "later"])
    cells[means] = cells[means].div(cells["weight_sum"], axis=0)
    size = cells["weight_sum" if frequencies else "people"]
    cells["value"] = (cells["value"] - cells["earlier_mean"] * cells["later_mean"]) * size / (size - 1)
    return Pooled(cells, summed)


def checked_table(moments: Moments) -> tuple[pd.DataFrame, int]:
    """Return a table of autocovariances with all the columns that are needed, and the length of its period."""
    table = moments.frame
    if set(table["kind"]) != {LEVELS} or not {"cohort", "period", "lag"} <= set(table):
        raise DataError(f"The table needs the columns 'cohort', 'period' and 'lag', and the kind {LEVELS!r}.")
    table = table.astype({"period": int, "lag": int})
    spacing = np.gcd.reduce(table["period"].to_numpy() - table["period"].min())
    step = int(table["step"].iloc[0] if "step" in table else spacing or 1)
    if "experience" not in table:
        table["experience"] = (table["period"] - pd.to_numeric(table["cohort"], errors="coerce")) / step
    if "experience_squared" not in table:
        table["experience_squared"] = table["experience"] ** 2
    table["weight_sum"] = table.get("weight_sum", table.get("count", 1.0))
    return table, step


def from_table(table: pd.DataFrame, replicates: np.ndarray | None, group: np.ndarray, step: int) -> Pooled:
    """Pool the rows of a table that share a group and a pair of years."""
    earlier = (table["period"] - table["period"].min()) // step
    keys = pd.DataFrame({"group": group, "earlier": earlier, "later": earlier + table["lag"]})
    cell = keys.groupby(list(keys)).ngroup().to_numpy()
    share = (table["weight_sum"] / table["weight_sum"].groupby(cell).transform("sum")).to_numpy()
    means = (
        table[["value", "experience", "experience_squared"]]
        .mul(share, axis=0)
        .groupby(cell)
        .sum(skipna=False)
    )
    if replicates is not None:
        replicates = pd.DataFrame((replicates * share).T).groupby(cell).sum().to_numpy().T
    return Pooled(keys.groupby(cell).first().join(means), replicates=replicates)
