"""Signs that a column is not what it claims to be."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.panel import Panel

_OLDEST = 120
_CODES = [sign * (10**digits - less) for digits in range(2, 13) for less in (1, 2, 3) for sign in (1, -1)]
_MOST_AGE_DRIFT = 3  # years between the dates of birth that a person's reports imply


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)


def check_earnings(frame: pd.DataFrame, name: str, log: bool) -> None:
    """Check ``y`` as the file has it, before any log is taken."""
    y = frame["y"]
    if y.empty:
        return
    low, median, high = np.quantile(y, [0.01, 0.5, 0.99])
    bottom, top = y.min(), y.max()
    if len(y) > 1 and bottom == top:
        raise DataError(
            f"Column {name!r} is constant: every value is {top:g}. Check that it is the right column."
        )
    levels = log or median > 25
    if levels and not log:
        _warn(
            f"Column {name!r} has a median of {median:,.0f}, which looks like levels, not logs. Use log=True."
        )
    elif not log and bottom > 0 and high > 5 * median and high > 25:
        _warn(
            f"Column {name!r} is positive and very skewed, which looks like levels, not logs. Use log=True."
        )
    elif log and low > 5 and high < 16 and median > 8 and high < 1.6 * low:
        _warn(
            f"Column {name!r} lies between {low:.1f} and {high:.1f}. If it is in logs already, leave out log=True."
        )
    # Levels have no bound, so there a code is a run of nines that stands at the top.
    suspect = (
        (y.isin(_CODES) & (y >= max(0.999 * top, 9997))) if levels else y.isin(_CODES) | (y.abs() > 1000)
    )
    if suspect.any():
        row = suspect.idxmax()
        message = (
            f"Column {name!r} has {y[row]:.12g} in row {row} ({suspect.sum():,} such rows), which looks like a "
            f"code and not like {'earnings' if levels else 'log earnings'}. Declare codes with missing=[{y[row]:.12g}]."
        )
        if not levels and suspect.mean() < 0.5 and (y[~suspect].abs() < 50).all():
            raise DataError(message)
        _warn(message)
        return
    # A ceiling may change from one period to the next.
    at_top = (y == y.groupby(frame["time"]).transform("max")).groupby(frame["time"]).agg(["sum", "size"])
    heaped = at_top[(at_top["sum"] >= 3) & (at_top["sum"] >= 0.005 * at_top["size"])]["sum"].sum()
    if heaped >= 5 and y.nunique() > 20:
        _warn(
            f"Column {name!r} has a heap of {heaped:,} values at its maximum, which looks like a top code. "
            "Changes at the top will be understated: impute them first (see bayesdyn.prepare)."
        )


def check_ages(frame: pd.DataFrame, name: str) -> None:
    """Refuse ages that nobody has."""
    impossible = (frame["age"] < 0) | (frame["age"] > _OLDEST)
    if impossible.any():
        row = impossible.idxmax()
        value = frame["age"][row]
        raise DataError(
            f"Column {name!r} has the age {value:g} in row {row} ({impossible.sum():,} such rows). Ages are in "
            f"years; if this is a code, declare it with missing={{{name!r}: {value:g}}}."
        )


def check_calendar(panel: Panel, names: Mapping[str, str]) -> None:
    """Look for a mistyped date, for dates that are not periods, and for ages that do not move with time."""
    counts = np.bincount(panel._period)
    used = np.flatnonzero(counts)
    if len(used) > 2:
        gaps = np.diff(used)
        widest = int(gaps.argmax())
        before = counts[: used[widest] + 1].sum()
        stray = min(before, len(panel) - before)
        if gaps[widest] > max(30, 2 * (used[-1] - gaps[widest])) and stray < 0.05 * len(panel):
            row = panel.frame.iloc[np.flatnonzero(panel._period == used[widest + (before > stray)])[0]]
            raise DataError(
                f"Column {names['time']!r} has {row['time']:g} for person {row['id']}, far from all other dates. "
                "Correct it, or declare it with missing=."
            )
        if gaps.min() >= 28 and panel.step == 1:
            raise DataError(
                f"The dates in column {names['time']!r} are at least {gaps.min()} units apart at uneven steps, so "
                "they seem to count days. Write them as dates, such as 2011-03-31, or as years or months."
            )
        regular = used[counts[used] > 0.02 * counts.max()]
        spacing = int(np.gcd.reduce(regular - regular[0]))
        if spacing > 1:
            stray_time = panel._times[used[(used - regular[0]) % spacing > 0][0]]
            _warn(
                f"Nearly all dates in column {names['time']!r} are {spacing * panel.step} apart, but a few, such as "
                f"{stray_time}, lie between. A period is therefore taken to be {panel.step}; correct them if not."
            )
    if panel.has_age:
        frame = panel.frame
        born = frame["age"] - panel._period * panel.years_per_period
        drift = born.groupby(panel._person).agg(["min", "max"]).diff(axis=1)["max"]
        if (odd := drift > _MOST_AGE_DRIFT).any():
            _warn(
                f"The age of {odd.sum():,} people, such as {panel._ids[odd.idxmax()]}, does not keep step with time "
                f"to within {_MOST_AGE_DRIFT} years. Each gets the date of birth that most of her reports imply."
            )
