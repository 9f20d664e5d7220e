"""Which rows have earnings, which have none, and which cannot be used."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.periods import CALENDAR_YEARS, years_in_period
from bayesdyn.data.readers import codes, plausibility
from bayesdyn.data.readers.options import Options


class UsableRows(NamedTuple):
    """The usable rows, which of them are periods without earnings, and the count of the rest by reason."""

    frame: pd.DataFrame
    without: np.ndarray
    dropped: dict[str, int]


class _Tally:
    """The rows still kept, and why the others are not."""

    def __init__(self, size: int) -> None:
        self.keep = np.ones(size, bool)
        self.dropped: dict[str, int] = {}

    def drop(self, reason: str, rows: Any) -> None:
        lost = self.keep & np.asarray(rows)
        if count := int(lost.sum()):
            self.dropped[reason] = count
            self.keep &= ~lost


def ages_from_birth(frame: pd.DataFrame, born: pd.Series, per_year: int | None) -> pd.Series:
    """Return the age that each person reaches in the calendar year of each row."""
    year = frame["time"] // (per_year or 1)
    if not year.dropna().between(*CALENDAR_YEARS).all():
        raise DataError(
            f"birth_year= needs dates in calendar years, but they run from {year.min():g} to {year.max():g}. "
            "Give each wave's year, as in waves={1: 2009, 2: 2010}."
        )
    age = year - born
    impossible = (age < 0) | (age > plausibility.OLDEST)
    if impossible.any():
        raise DataError(codes.message(born, str(born.name), born[impossible].unique(), "a year of birth"))
    return age


def _minimum(frame: pd.DataFrame, names: Mapping[str, str], given: Any, per_year: int | None) -> np.ndarray:
    """The least earnings that count, in each row."""
    if "minimum" in names:
        return frame[names["minimum"]].to_numpy(dtype=float)
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and np.isfinite(float(given)):
        return np.full(len(frame), float(given))
    try:
        table = {int(year): float(value) for year, value in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise DataError(
            f"minimum= takes a number, the name of a column, or a number for each year, not {given!r}."
        ) from None
    year = frame["time"] // (per_year or 1)
    least = year.map(table).to_numpy(dtype=float)
    lacking = year[np.isnan(least) & year.notna() & frame["y"].notna()]
    if len(lacking):
        raise DataError(
            f"minimum= has no value for {codes.spelt(np.unique(lacking))}. Add one for every year."
        )
    return least


def sort_out(
    frame: pd.DataFrame, names: Mapping[str, str], options: Options, per_year: int | None
) -> UsableRows:
    """Drop and count what cannot be used. ``names`` has the column of each role, as the source calls it."""
    keep_zeros = options.zeros == "keep"
    y = frame["y"].to_numpy(dtype=float)
    log_of_zero = np.isneginf(y) & (keep_zeros and not options.log)
    _refuse_infinite(frame["y"][~log_of_zero] if log_of_zero.any() else frame["y"], names["y"])
    tally = _Tally(len(frame))
    for role in ("id", "time", "y"):
        tally.drop(f"missing {role}", frame[role].isna())
    for role in options.design:
        tally.drop(f"missing {role}", frame[names[role]].isna())
    without = log_of_zero
    if options.log:
        if ((y < 0) & ~codes.is_negative_code(y)).mean() > 0.25:
            raise DataError(
                f"Column {names['y']!r} is often negative, so it seems to be in logs already. Leave out log=True."
            )
        without = y <= 0
        if not keep_zeros:
            tally.drop("zero or negative earnings", without)
    elif keep_zeros and options.minimum is None and not without.any():
        warnings.warn(
            f"zeros='keep' finds no period without earnings, since column {names['y']!r} is taken to be in logs. "
            "Use log=True if it is in levels, or give minimum=.",
            DataWarning,
            stacklevel=4,
        )
    if options.minimum is not None:
        least = _minimum(frame, names, options.minimum, per_year)
        tally.drop("missing minimum", np.isnan(least) & ~without)
        without = without | (y < least)
        if tally.keep.any() and without[tally.keep].all():
            raise DataError(
                f"All of column {names['y']!r} is under the minimum. Give it in the column's own units: "
                "its log, if the column is in logs."
            )
        if not keep_zeros:
            tally.drop("earnings under the minimum", without)
    if keep_zeros:  # a refusal to answer is no evidence of a year without work
        tally.drop("a negative code", without & codes.is_negative_code(y))
    if "weights" in names:
        _drop_weightless(frame, frame[names["weights"]], without, tally)
    if "age" in frame:
        frame = _drop_ageless(frame, names.get("age") or names["birth_year"], without, tally, per_year)
    if not tally.keep.all():
        frame = frame[tally.keep]
    if isinstance(frame["id"].dtype, pd.Int64Dtype | pd.UInt64Dtype):
        frame = frame.astype({"id": frame["id"].dtype.numpy_dtype})
    return UsableRows(frame, without[tally.keep], tally.dropped)


def _refuse_infinite(column: pd.Series, name: str) -> None:
    infinite = np.isinf(column)
    if infinite.any():
        raise DataError(
            f"Column {name!r} is infinite in row {infinite.idxmax()} ({infinite.sum():,} in all), perhaps "
            "the log of zero. Make such values missing, or declare them with missing=['inf', '-inf']."
        )


def _any_of_person(frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Mark all the rows of the people who have a marked one."""
    return frame["id"].isin(frame["id"][rows].unique()).to_numpy()


def _drop_weightless(frame: pd.DataFrame, weights: pd.Series, without: np.ndarray, tally: _Tally) -> None:
    _refuse_infinite(weights, str(weights.name))
    negative = weights[tally.keep & (weights < 0)]
    if len(negative):
        raise DataError(codes.message(weights, str(weights.name), negative.unique(), "a weight"))
    tally.drop("missing weight", weights.isna())
    counts = tally.keep & (weights > 0).to_numpy()
    # Her years without earnings may count although none of those with earnings does.
    counted = np.where(without, _any_of_person(frame, counts), _any_of_person(frame, counts & ~without))
    tally.drop("a weight of 0 in every period", ~counted)


def _drop_ageless(
    frame: pd.DataFrame, name: str, without: np.ndarray, tally: _Tally, per_year: int | None
) -> pd.DataFrame:
    age = frame["age"]
    unknown = age.isna().to_numpy()
    if unknown.all():
        warnings.warn(f"Column {name!r} is empty, so the panel has no age.", DataWarning, stacklevel=5)
        return frame.drop(columns="age")
    _refuse_infinite(age, name)
    plausibility.check_ages(age if tally.keep.all() else age[tally.keep], name)
    if not unknown.any():
        return frame
    known = tally.keep & ~unknown
    tally.drop("no age in any period", ~_any_of_person(frame, known))
    # A Panel fills ages from a person's periods with earnings. The others are filled here.
    wanting = tally.keep & unknown & (without | ~_any_of_person(frame, known & ~without))
    if not wanting.any():
        return frame
    aged = frame.loc[known, ["id", "time", "age"]].sort_values(["id", "time"])
    unit = (
        1 / per_year if per_year else years_in_period(pd.factorize(aged["id"])[0], aged["time"], aged["age"])
    )
    elapsed = frame["time"] * unit
    born = (age - elapsed).where(known).groupby(frame["id"]).transform("median")
    return frame.assign(age=age.mask(wanting, born + elapsed))
