"""The rows of a table of targets, and their values on any histories of earnings, real or simulated."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.panel_limits import MAX_PERIODS
from bayesdyn.moments.facts.histories import Histories
from bayesdyn.moments.facts.measures import Measures
from bayesdyn.moments.kinds import KINDS, NORMAL_KURTOSIS, WITHOUT_EARNINGS, Kind, Sample, Setting

_BAND = 0.01
_OLDEST = 120
_USUAL_LEVEL_SD, _USUAL_GROWTH_SD = 0.8, 0.45
_NEAR_ZERO = (
    0.2  # of the s.d. or the variance of growth: no smaller target has its miss measured against itself
)
_LEAST_SIZE = {"itself": 0.0, "share": 0.05, "skewness": 0.5, "kelley": 0.2}
_THRESHOLD_ROUNDS = 3


class Cells(NamedTuple):
    """Which cells a row is a statistic of. Ages, the date and the rank are those of the first period."""

    of: str
    horizon: int
    lag: int
    residual: bool
    ages: tuple[float, float] | None
    period: int | None
    ranks: tuple[float, float] | None

    @property
    def reach(self) -> int:
        """The periods from the first that it looks at to the last."""
        return self.horizon + self.lag


class Target(NamedTuple):
    """One target."""

    kind: Kind
    cells: Cells
    setting: Setting


class _Columns:
    """The columns of a table as numbers, with errors that name the row."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.table:
            return np.full(len(self.table), np.nan)
        values = pd.to_numeric(self.table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        self.require(np.isfinite(values) | self.table[name].isna().to_numpy(), name, "a number")
        return values

    def require(self, good: np.ndarray, name: str, what: str) -> None:
        if not good.all():
            row = int(good.argmin())
            found = self.table[name].iloc[row] if name in self.table else np.nan
            raise DataError(
                f"Row {row + 1} of the moments, of kind {self.table['kind'].iloc[row]!r}, needs {what} in column "
                f"{name!r}, and has {'none' if pd.isna(found) else found}. Correct or remove the row."
            )

    def constant(self, name: str) -> float:
        """The one value of a column; NaN if it has none."""
        values = self[name]
        self.require(
            (values == values[0]) | (np.isnan(values) & np.isnan(values[0])), name, "the same as row 1"
        )
        return float(values[0])


def _kinds(table: pd.DataFrame, horizon: np.ndarray) -> list[Kind]:
    for row, name in enumerate(table["kind"]):
        if name not in KINDS:
            raise DataError(
                f"Row {row + 1} of the moments has the unknown kind {name!r}. {suggestion(name, KINDS)}"
            )
    return [
        WITHOUT_EARNINGS if name == "share_zero" and not periods else KINDS[name]
        for name, periods in zip(table["kind"], np.nan_to_num(horizon), strict=True)
    ]


def _check_values(columns: _Columns, kinds: list[Kind]) -> None:
    value, threshold, names = columns["value"], columns["threshold"], columns.table["kind"].to_numpy()
    units = np.array([kind.unit for kind in kinds])
    columns.require(
        (units != "share") | ((value >= 0) & (value <= 1)), "value", "a share from 0 to 1, not per cent,"
    )
    columns.require((units != "itself") | (value > 0), "value", "a positive number")
    columns.require(
        (units != "kurtosis") | (value > 1 - NORMAL_KURTOSIS), "value", "an excess kurtosis above -2"
    )
    columns.require((units != "kelley") | (np.abs(value) <= 1), "value", "a number from -1 to 1")
    columns.require((names != "share_within") | (threshold > 0), "threshold", "a positive number")
    is_percentile = names == "percentile"
    columns.require(
        ~is_percentile | ((threshold > 0) & (threshold < 100)), "threshold", "a per cent, such as 90,"
    )
    if is_percentile.sum() > 1 and threshold[is_percentile].max() < 1:
        columns.require(~is_percentile, "threshold", "a per cent, such as 90 and not 0.9,")


def _rows(columns: _Columns) -> list[Target]:
    horizon, lag, threshold = (columns[name] for name in ("horizon", "lag", "threshold"))
    kinds = _kinds(columns.table, horizon)
    needs = {
        name: np.array([name in kind.needs for kind in kinds]) for name in ("horizon", "lag", "threshold")
    }
    for name, values in (("horizon", horizon), ("lag", lag)):
        whole = (values % 1 == 0) & (values >= 1) & (values < MAX_PERIODS / 4)
        columns.require(~needs[name] | whole, name, "a whole number of periods, of at least 1,")
    columns.require(~needs["threshold"] | ~np.isnan(threshold), "threshold", "a number")
    _check_values(columns, kinds)
    horizon = np.where(needs["horizon"], horizon, 0)
    lag = np.where(needs["lag"], lag, np.where(columns.table["kind"] == "cond_cdf", horizon, 0))

    young, old = np.nan_to_num(columns["age_from"]), np.nan_to_num(columns["age_to"], nan=_OLDEST)
    columns.require((young >= 0) & (young <= old) & (old <= _OLDEST), "age_to", "an age of at least age_from")
    rank, period = columns["rank"], columns["period"]
    cuts = np.append(0, np.unique(rank[~np.isnan(rank)]))
    rank_from = np.where(
        np.isnan(columns["rank_from"]), cuts[np.searchsorted(cuts, rank) - 1], columns["rank_from"]
    )
    columns.require(np.isnan(rank) | ((rank > rank_from) & (rank <= 100)), "rank", "a percentile, up to 100,")
    residual, band = np.nan_to_num(columns["residual"]), np.nan_to_num(columns["band"], nan=_BAND)
    return [
        Target(
            kind,
            Cells(
                kind.of,
                int(horizon[i]),
                int(lag[i]),
                bool(residual[i]),
                (young[i], old[i]) if old[i] - young[i] < _OLDEST else None,
                None if np.isnan(period[i]) else int(period[i]),
                None if np.isnan(rank[i]) else (rank_from[i], rank[i]),
            ),
            Setting(threshold[i], band[i]),
        )
        for i, kind in enumerate(kinds)
    ]


class Targets:
    """A checked table of targets.

    Attributes
    ----------
    minimum
        The least earnings that count, as a share of the geometric mean of those that do. It is 0 if all count, and
        NaN if the table says that some do not, but not which.
    oldest
        The age at which the sample ends; NaN if the table does not say.
    """

    def __init__(self, table: pd.DataFrame, dated: bool) -> None:
        columns = _Columns(table)
        self.rows = _rows(columns)
        if not dated:  # the process is then the same at all dates
            self.rows = [row._replace(cells=row.cells._replace(period=None)) for row in self.rows]
        self.names = table["kind"].to_numpy()
        self.values = columns["value"]
        self.minimum = columns.constant("minimum") if "minimum" in table else 0.0
        columns.require(
            ~(np.abs(columns["minimum"] - 0.5) > 0.5), "minimum", "a share of typical earnings, below 1,"
        )
        self.oldest = columns.constant("oldest")
        self.rank_cuts = np.unique([100, *(cut for row in self.rows for cut in row.cells.ranks or () if cut)])

    @property
    def has_means(self) -> bool:
        """Whether any target tells of mean log earnings, or of their mean growth."""
        raw = np.array([not row.cells.residual for row in self.rows])
        return bool((raw & np.isin(self.names, ["level_mean", "mean"])).any())

    def standard_deviations(self) -> tuple[float, float]:
        """Return those of log earnings and of their growth, roughly; usual values where no target tells."""
        levels = self.values[self.names == "level_variance"]
        variances = self.values[self.names == "variance"]
        growth = np.sqrt(variances.min()) if len(variances) else _USUAL_GROWTH_SD
        return float(np.sqrt(levels.mean()) if len(levels) else max(_USUAL_LEVEL_SD, growth)), float(growth)

    def sizes(self) -> np.ndarray:
        """Return what each target's miss is measured against: itself, unless it is near zero."""
        level, growth = self.standard_deviations()
        least = _LEAST_SIZE | {"growth": _NEAR_ZERO * growth, "squared growth": _NEAR_ZERO * growth**2}

        def size(unit: str, value: float) -> float:
            if unit == "kurtosis":
                return value + NORMAL_KURTOSIS
            return level if unit == "level" else max(abs(value), least[unit])

        values = self.values - self._at_middle(self.values)
        return np.array([size(row.kind.unit, value) for row, value in zip(self.rows, values, strict=True)])

    def of_simulation(self, histories: Histories, minimum: float) -> np.ndarray:
        """Return each row's value on simulated histories, which are first cut at a relative minimum, if it is known."""
        floor = -np.inf
        for _ in range(_THRESHOLD_ROUNDS if minimum > 0 else 0):
            floor = np.log(minimum) + np.mean(histories.y, where=histories.y > floor)
        values = self.measure(Measures(histories, np.full(len(histories.times), floor), 2))
        return values - self._at_middle(values - self.values)

    def _at_middle(self, values: np.ndarray) -> np.ndarray:
        """For a percentile of residual growth under an unknown threshold, the value of the middle one; else 0.

        A threshold moves all those percentiles alike, so only their distances from the middle one are matched.
        """
        found = np.zeros(len(values))
        by_cells: dict[Cells, list[int]] = {}
        for at, row in enumerate(self.rows):
            if np.isnan(self.minimum) and self.names[at] == "percentile" and row.cells.residual:
                by_cells.setdefault(row.cells, []).append(at)
        for rows in (rows for rows in by_cells.values() if len(rows) > 1):
            found[rows] = values[min(rows, key=lambda at: abs(self.rows[at].setting.threshold - 50))]
        return found

    def measure(self, measures: Measures) -> np.ndarray:
        """Return each row's value; NaN where it has no cells."""
        measures.rank_cuts = self.rank_cuts
        sample = cache(_Selection(measures).sample)
        return np.array(
            [
                row.kind.compute(sample(row.cells), row.setting)
                if sample(row.cells).arrays[0].size
                else np.nan
                for row in self.rows
            ]
        )

    def people(self, measures: Measures) -> np.ndarray:
        """Return the number of people behind each row."""
        selection = _Selection(measures)
        return np.array([selection.chosen(row.cells)[1].any(axis=0).sum() for row in self.rows])


class _Selection:
    """The samples of some histories. Each array is computed once."""

    def __init__(self, measures: Measures) -> None:
        self.measures = measures
        self.histories = measures.histories
        self.level = cache(self._level)
        self.growth = cache(self._growth)
        self.ages = cache(
            lambda: np.array([self.histories.ages(t) for t in range(len(self.histories.times))])
        )

    def _level(self, residual: bool) -> np.ndarray:
        return self.measures.residuals if residual else self.measures.log_earnings()

    def _growth(self, horizon: int, residual: bool) -> np.ndarray:
        if residual:
            return self.measures.growth(horizon)
        return self.level(False)[horizon:] - self.level(False)[:-horizon]

    def _arrays(self, cells: Cells) -> list[np.ndarray]:
        if cells.of == "status":
            return [np.where(np.isnan(self.histories.y), np.nan, np.isnan(self.level(False)))]
        if cells.of in ("level", "levels"):
            offsets = sorted({0, cells.horizon, cells.reach})
            return [self.level(cells.residual)[offset:] for offset in offsets]
        return [self.growth(cells.horizon, cells.residual)[offset:] for offset in sorted({0, cells.lag})]

    def chosen(self, cells: Cells) -> tuple[slice, np.ndarray, list[np.ndarray]]:
        """The first periods that a row may use, which cells of them count, and its arrays there."""
        starts = max(len(self.histories.times) - cells.reach, 0)
        periods = slice(0, starts)
        if cells.period is not None:
            at = int(np.searchsorted(self.histories.times, cells.period))
            periods = slice(at, min(at + 1, starts))
        arrays = [array[periods] for array in self._arrays(cells)]
        counts = ~np.isnan(sum(arrays[1:], arrays[0]))
        if cells.ages is not None:
            ages = self.ages()[periods]
            counts &= (ages >= np.floor(cells.ages[0])) & (ages <= cells.ages[1])
        if cells.ranks is not None:
            first, last = np.searchsorted(self.measures.rank_cuts, cells.ranks, side="right")
            groups = self.measures.past_rank[periods]
            counts &= (groups >= first) & (groups < last)
        if self.histories.weights is not None:
            counts &= self.histories.weights[periods] > 0
        return periods, counts, arrays

    def sample(self, cells: Cells) -> Sample:
        periods, counts, arrays = self.chosen(cells)
        weights = self.histories.weights
        return Sample(
            [array[counts] for array in arrays], None if weights is None else weights[periods][counts]
        )
