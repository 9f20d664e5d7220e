"""Columns that move with age or the date, such as age squared or experience, found from the panel's own rows."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataWarning

_ROUNDING = 1e-6  # relative; Stata stores a square in single precision
_DECIMALS = 6
_MOST_TURNS = 4  # of a smooth function of a continuous age
_FEWEST_VALUES = 30  # to see that it is smooth
_FIRST_LOOK = 20_000  # rows that are enough to rule a dependence out
_CLOSE = 0.8  # a correlation with age within people
_WOBBLE = 2  # years between the dates of birth that one cohort reports
_ONE_COHORT = 0.95  # a correlation of the date with age


def latest_seen(seen: np.ndarray, values: pd.Series | np.ndarray) -> np.ndarray:
    """Return the position of the last sorted value that is not after each; a dummy exists for no other."""
    wanted = np.asarray(values, dtype=float)
    return np.maximum(
        np.searchsorted(seen, wanted + _ROUNDING * np.minimum(np.abs(wanted), 100) + 1e-9) - 1, 0
    )


class _Clock(NamedTuple):
    """A column that rises evenly from a start of each person's own."""

    per_year: float
    seen: np.ndarray


class _Function(NamedTuple):
    """A column whose value follows from that of ``base``, times the column ``factor`` if there is one."""

    base: str
    table: pd.Series
    factor: str | None


def _table(base: pd.Series, values: pd.Series) -> pd.Series | None:
    """The value at each value of ``base``, if the rows show that there is only one."""
    if len(base) > _FIRST_LOOK and not _one_each(base.iloc[:_FIRST_LOOK], values.iloc[:_FIRST_LOOK]):
        return None
    if not _one_each(base, values):
        return None
    groups = values.groupby(base)
    table = groups.first().dropna()
    # Where a value of the base comes only once, any column would pass.
    if 2 * len(table) <= groups.count().sum():
        return table
    steps = np.diff(_numbers(table))
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return table if len(table) >= _FEWEST_VALUES and turns <= _MOST_TURNS else None


def _numbers(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    return pd.Series(pd.factorize(values)[0], values.index, dtype=float).mask(values.isna())


def _one_each(base: pd.Series, values: pd.Series) -> bool:
    numbers = _numbers(values)
    ends = numbers.groupby(base).agg(["min", "max"])
    return not (ends["max"] - ends["min"] > _ROUNDING * numbers.abs().max()).any()


class AgeColumns:
    """How the ``used`` columns of a panel change as people grow older.

    Attributes
    ----------
    clocks, functions
        The columns that follow, by name.
    """

    def __init__(self, frame: pd.DataFrame, used: Sequence[str], years_per_unit: float) -> None:
        self._frame = frame
        self._years_per_unit = years_per_unit
        self._same_person = np.diff(pd.factorize(frame["id"])[0], prepend=-1) == 0
        self._roots = [name for name in ("time", "age") if name in frame]
        self.clocks: dict[str, _Clock] = {}
        self.functions: dict[str, _Function] = {}
        changing = [name for name in used if name not in ("y", *self._roots) and self._changes(name).any()]
        self._unexplained = [name for name in changing if not self._explain(name, self._roots, [None])]
        if self._unexplained:
            # The square of experience may be used without experience itself.
            others = frame.columns.drop(["id", "y", *self._roots, *self.functions])
            clocks = {name: clock for name in others if (clock := self._clock(name))}
            bases = [*self._roots, *clocks]
            plain = [name for name in used if name in others and name not in clocks]
            factors = [None, *(name for name in plain if pd.api.types.is_numeric_dtype(frame[name]))]
            self.clocks = {name: clocks[name] for name in self._unexplained if name in clocks}
            rest = [name for name in self._unexplained if name not in clocks]
            self._unexplained = [name for name in rest if not self._explain(name, bases, factors)]
            self.clocks |= {f.base: clocks[f.base] for f in self.functions.values() if f.base in clocks}

    def _changes(self, name: str) -> pd.Series:
        """The change in a column since the person's last row."""
        return _numbers(self._frame[name]).diff()[self._same_person]

    def _explain(self, name: str, bases: Sequence[str], factors: Sequence[str | None]) -> bool:
        frame = self._frame
        for factor in factors:
            if factor is not None and self._changes(factor).any():
                continue
            values = frame[name]
            if factor is not None:
                if not pd.api.types.is_numeric_dtype(values) or values[frame[factor] == 0].any():
                    continue
                values = values / frame[factor].astype(float).replace(0, np.nan)
            for base in bases:
                if (table := _table(frame[base], values)) is not None:
                    self.functions[name] = _Function(base, table, factor)
                    return True
        return False

    def _clock(self, name: str) -> _Clock | None:
        column = self._frame[name]
        if not pd.api.types.is_numeric_dtype(column):
            return None
        rise = self._changes(name)
        for root in self._roots:
            years = self._changes(root) * (self._years_per_unit if root == "time" else 1)
            rate = (rise / years)[years != 0].median()
            if (
                rate
                and np.isfinite(rate)
                and (rise - rate * years).abs().max() <= _ROUNDING * column.abs().max()
            ):
                return _Clock(float(rate), np.unique(column.dropna()))
        return None

    def dates_by_age(self) -> pd.Series | None:
        """Return the date at each age, if the two are one clock: age is the time, or there is one cohort."""
        return self._frame.groupby("age")["time"].first() if self._span_of_births() < 1 - _ROUNDING else None

    def _span_of_births(self) -> float:
        born = self._frame["time"] * self._years_per_unit - self._frame["age"]
        return float(born.max() - born.min())

    def clocks_at_birth(self, held: Mapping[str, object]) -> dict[str, pd.Series | float]:
        """Return each clock's reading at age 0. Experience starts later if ``held`` fixes more schooling."""
        readings: dict[str, pd.Series | float] = {}
        for name, clock in self.clocks.items():
            start = (self._frame[name] - clock.per_year * self._frame["age"]).round(_DECIMALS)
            readings[name] = start
            for cause, value in held.items():
                table = _table(self._frame[cause], start)
                if table is not None and value in table.index:
                    readings[name] = float(table[value])
        return readings

    def moved(self, rows: pd.DataFrame, years: pd.Series, held: Collection[str] = ()) -> pd.DataFrame:
        """Bring the other columns into line with rows whose age and date have moved on by ``years``."""
        rows = rows.copy()
        for name, (per_year, seen) in self.clocks.items():
            if name not in held:
                rows[name] = seen[latest_seen(seen, rows[name] + per_year * years)]
        for name, (base, table, factor) in self.functions.items():
            if name not in held:
                values = table.iloc[latest_seen(table.index.to_numpy(), rows[base])].set_axis(rows.index)
                rows[name] = values if factor is None else values * rows[factor]
        return rows

    def warn_of_the_rest(self, result: str, held: Collection[str] = ()) -> None:
        """Warn of the columns that rise with age by no exact rule, and so stay as they are in a result."""
        person = self._frame["id"]
        for name in self._unexplained:
            if name in held or not pd.api.types.is_numeric_dtype(self._frame[name]):
                continue
            pair = self._frame[[name, self._roots[-1]]].astype(float)
            within = pair - pair.groupby(person, observed=True).transform("mean")
            if abs(correlation := within.corr().iloc[0, 1]) > _CLOSE:
                _warn_held(name, correlation, result)

    def warn_of_one_cohort(self, age_is_used: bool) -> None:
        """Warn if the date, which a profile holds fixed, is so nearly age that it takes its effect."""
        if age_is_used and self._span_of_births() > _WOBBLE:
            return
        if (correlation := self._frame[["time", "age"]].corr().iloc[0, 1]) > _ONE_COHORT:
            _warn_held("time", correlation, "age profile")


def _warn_held(name: str, correlation: float, result: str) -> None:
    warnings.warn(
        f"Column {name!r} moves with age (correlation {correlation:.2f}), but by no exact rule, so the {result} "
        "holds it fixed and lacks the growth that comes through it. Write the first stage in age itself, as in "
        "poly(age, 2).",
        DataWarning,
        stacklevel=4,
    )
