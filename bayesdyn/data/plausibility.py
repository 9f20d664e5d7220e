"""Signs that a column is not what it claims to be."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.panel import Panel

_OLDEST = 120
_CODES = [sign * (10**digits - less) for digits in range(2, 13) for less in (1, 2, 3) for sign in (1, -1)]
_CODES += [round(10**digits - less, 2) for digits in range(4, 10) for less in (0.1, 0.01)]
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
    # Levels have no bound, so there a code is a run of nines that stands at the top, or is beyond all reason.
    if levels:
        suspect = (y.isin(_CODES) & (y >= max(0.999 * top, 9997))) | (y > 1e6 * max(median, 1))
    else:
        suspect = y.isin(_CODES) | (y.abs() > 1000)
    if not levels and 0 < suspect.mean() < 0.5 and (y[~suspect].abs() < 50).all():
        raise DataError(_code_message(y, suspect, name, "log earnings"))
    if levels and not log:
        _warn(
            f"Column {name!r} has a median of {median:,.0f}, which looks like levels, not logs. Use log=True."
        )
    elif not log and bottom >= 0 and high > max(25, 2 * median):
        _warn(
            f"Column {name!r} is positive and very skewed, which looks like levels, not logs. Use log=True."
        )
    elif log and low > 5 and high < 16 and median > 8 and high < 1.6 * low:
        _warn(
            f"Column {name!r} lies between {low:.1f} and {high:.1f}. If it is in logs already, leave out log=True."
        )
    if not levels and not suspect.any():
        suspect = _whole_and_apart(y) | y.isin([-99.9, -99.99, -999.9, -999.99])
    if suspect.any():
        _warn(_code_message(y, suspect, name, "earnings" if levels else "log earnings"))
        return
    # A ceiling may change from one period to the next.
    at_top = (y == y.groupby(frame["time"]).transform("max")).groupby(frame["time"]).agg(["sum", "size"])
    heaped = at_top[(at_top["sum"] >= 3) & (at_top["sum"] >= 0.005 * at_top["size"])]["sum"].sum()
    if heaped >= 5 and y.nunique() > 20:
        _warn(
            f"Column {name!r} has a heap of {heaped:,} values at its maximum, which looks like a top code. "
            "Changes at the top will be understated: impute them first (see bayesdyn.prepare)."
        )


def _whole_and_apart(y: pd.Series) -> pd.Series:
    """Mark whole numbers, such as -9 or 0, that lie far from logs which are not whole."""
    whole = y == np.rint(y)
    if not whole.any() or (~whole).sum() < max(20, len(y) / 2):
        return whole & False
    rest = y[~whole]
    return whole & ((y < rest.min() - 3) | (y > rest.max() + 3))


def _code_message(y: pd.Series, suspect: pd.Series, name: str, what: str) -> str:
    row = suspect.idxmax()
    return (
        f"Column {name!r} has {y[row]:.12g} in row {row} ({suspect.sum():,} such rows), which looks like a "
        f"code and not like {what}. Declare codes with missing=[{y[row]:.12g}]."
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
    counts = np.bincount(panel.period_index)
    used = np.flatnonzero(counts)
    if len(used) > 2:
        gaps = np.diff(used)
        widest = int(gaps.argmax())
        before = counts[: used[widest] + 1].sum()
        stray = min(before, len(panel) - before)
        if gaps[widest] > max(30, 2 * (used[-1] - gaps[widest])) and stray < 0.05 * len(panel):
            first = np.flatnonzero(panel.period_index == used[widest + (before > stray)])[0]
            time, person = (panel.frame[column].iloc[first] for column in ("time", "id"))
            raise DataError(
                f"Column {names['time']!r} has {time} for person {person}, far from all other dates. "
                "Correct it, or declare it with missing=."
            )
        if gaps.min() >= 28 and panel.step == 1:
            raise DataError(
                f"The dates in column {names['time']!r} are at least {gaps.min()} units apart at uneven steps, so "
                "they seem to count days. Write them as dates, such as 2011-03-31, or as years or months."
            )
        if not panel.per_year and gaps[widest] > max(30, 4 * np.quantile(gaps, 0.5, method="lower")):
            start, end = panel._times[used[widest : widest + 2]]
            _warn(
                f"Column {names['time']!r} jumps from {start} to {end}, which was read as {gaps[widest] - 1:,} periods "
                "without data. If dates are mistyped or abbreviated, write them in full, as 2003 or 2003-04."
            )
        regular = used[counts[used] > 0.02 * counts.max()]
        spacing = int(np.gcd.reduce(regular - regular[0]))
        if spacing > 1:
            stray_time = panel._times[used[(used - regular[0]) % spacing > 0][0]]
            _warn(
                f"Nearly all dates in column {names['time']!r} are {spacing * panel.step} apart, but a few, such as "
                f"{stray_time}, lie between. A period is therefore taken to be {panel.step}; correct them if not."
            )
    if panel.per_year in (4, 12) and panel.step < panel.per_year:
        apart = np.diff(panel.period_index)[np.diff(panel.person_index) == 0] * panel.step / panel.per_year
        if len(apart) and (apart > 0.5).mean() > 0.75:
            _warn(
                f"People's dates in column {names['time']!r} are mostly a year or so apart, but fall in different "
                f"months, so a period is {12 * panel.step // panel.per_year} month(s) and most are gaps. "
                "If these are the dates of interviews, use the wave's year instead."
            )
    if panel.has_age:
        frame = panel.frame
        born = frame["age"] - panel.period_index * panel.years_per_period
        drift = born.groupby(panel.person_index).agg(["min", "max"]).diff(axis=1)["max"]
        if (odd := drift > _MOST_AGE_DRIFT).any():
            _warn(
                f"The age of {odd.sum():,} people, such as {panel._ids[odd.idxmax()]}, does not keep step with time "
                f"to within {_MOST_AGE_DRIFT} years. Each gets the date of birth that most of her reports imply."
            )
        elif _age_stands_still(panel):
            _warn(
                f"Column {names['age']!r} is the same in all of a person's periods, so it may be her age at one date. "
                "Give the age in each period."
            )


def _age_stands_still(panel: Panel) -> bool:
    """Whether nobody ages, although the calendar shows that some are seen in several years."""
    in_years = panel.per_year or 1800 < panel._times[0] < 2200
    if not in_years or (panel.n_periods - 1) * panel.years_per_period < 2:
        return False
    same_person = np.diff(panel.person_index) == 0
    change = np.diff(panel.frame["age"].to_numpy(dtype=float))[same_person]
    return bool((change == 0).sum() >= 20 and not (np.abs(change) > 0).any())
