"""Signs that a column is not what it claims to be."""

import unicodedata
import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.readers import codes
from bayesdyn.data.readers.options import Options

if TYPE_CHECKING:
    from bayesdyn.data.panel import Panel

OLDEST = 120
_MOST_AGE_DRIFT = 3  # years between the dates of birth that a person's reports imply
_GREATEST_LOG = 25
_SAMPLE = 100_000  # rows that are enough for quantiles
_TOKEN = 50  # earnings this many times under the median are a token
_TOKEN_VARIANCE = 1.25  # the factor by which tokens must raise the variance of logs to matter
_NEAR_THE_REST = 4  # a ceiling is at most this many times the next value, and a code is often more


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)


def check_covariates(data: pd.DataFrame, refusals: Mapping[str, Collection[float]] | None = None) -> None:
    """Warn of codes for a missing answer in the columns that a formula or a model uses.

    ``refusals`` has the values that the file labelled so, as a panel's ``frame.attrs["refusals"]`` does.
    """
    labelled = {name.casefold(): values for name, values in (refusals or {}).items()}
    for name, column in data.items():
        if name in ("id", "time", "y"):
            continue
        if column.dtype.kind not in "fi":
            _check_spellings(column, str(name))
            continue
        values = column.to_numpy(dtype=float, na_value=np.nan)
        values = values[np.isfinite(values)]
        if not len(values):
            continue
        found = {*codes.in_covariate(values), *_present(values, labelled.get(str(name).casefold(), ()))}
        if found:
            _warn(codes.message(column, str(name), found, "a true value"))


def _check_spellings(column: pd.Series, name: str) -> None:
    """Look for one category that is written in two ways, as "nurse" and "NURSE." are."""
    seen: dict[str, str] = {}
    for label in column.dropna().unique():
        if not isinstance(label, str):
            return
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(". ")
        # Short labels may be codes, in which letter case matters.
        if len(plain) > 2 and seen.setdefault(plain, label) != label:
            _warn(
                f"Column {name!r} has both {seen[plain]!r} and {label!r}, which are taken as two categories. "
                "If they are one, write them alike."
            )
            return


def _present(values: np.ndarray, refusals: Collection[float]) -> list[float]:
    return np.unique(values[codes.among(values, refusals)]).tolist() if refusals else []


def check_roles(
    frame: pd.DataFrame,
    without: np.ndarray,
    names: Mapping[str, str],
    refusals: Mapping[str, Collection[float]],
    options: Options,
) -> None:
    """Check earnings, ages and the other columns that were given a role, as the file has them."""
    earning = frame[~without] if without.any() else frame
    if len(earning):
        _check_earnings(earning, names["y"], refusals.get(names["y"], ()), options)
    if without.any() and (
        found := _present(frame["y"].to_numpy(float)[without], refusals.get(names["y"], ()))
    ):
        _warn(codes.message(frame["y"], names["y"], found, "a period without earnings"))
    if "age" in frame and "age" in names and len(frame):
        ages = frame["age"].dropna().to_numpy(dtype=float)
        found = _present(ages, refusals.get(names["age"], ()))
        if found := found or (codes.nines(ages) if ages.max(initial=0) >= codes.NINES.min() else []):
            _warn(codes.message(frame["age"], names["age"], found, "an age"))
    check_covariates(frame[[names[role] for role in ("weights", "minimum") if role in names]], refusals)


def _check_earnings(frame: pd.DataFrame, name: str, refusals: Collection[float], options: Options) -> None:
    column = frame["y"]
    y = column.to_numpy(dtype=float)
    if len(y) > 1 and y.min() == y.max():
        raise DataError(
            f"Column {name!r} is constant: every value is {y[0]:g}. Check that it is the right column."
        )
    sample = y[:: len(y) // _SAMPLE + 1]
    ordinary = sample[~codes.among(sample, codes.NINES) & ~codes.is_negative_code(sample)]
    ordinary = ordinary if len(ordinary) else sample
    median = float(np.median(ordinary))
    positive = ordinary[ordinary != 0]
    in_levels = options.log or (len(positive) > 0 and np.median(positive) > _GREATEST_LOG)
    at_top = _at_top(frame)
    found = _codes_in_levels(y, at_top, median) if in_levels else _codes_in_logs(column, name)
    found = sorted({*found, *_present(y, refusals)})
    _check_scale(ordinary, name, options.log, in_levels)
    findings = []
    if found:
        findings.append(codes.message(column, name, found, "earnings" if in_levels else "log earnings"))
        frame = frame.loc[~column.isin(found), ["time", "y"]]
        at_top = _at_top(frame)
    findings += _ceilings(frame, at_top, name)
    if findings:
        _warn(" ".join(reversed(findings)))
    if options.log or 5 < median < 16:
        _check_tokens(frame["y"].to_numpy(dtype=float), median, name, options.log)


def _at_top(frame: pd.DataFrame) -> np.ndarray:
    """Mark the greatest earnings of each period."""
    return (frame["y"] == frame.groupby("time")["y"].transform("max")).to_numpy()


def _codes_in_levels(y: np.ndarray, at_top: np.ndarray, median: float) -> list[float]:
    found = codes.negatives(y) + np.unique(y[y > 1e6 * max(median, 1)]).tolist()
    suspects = codes.nines(y)
    for value in suspects:
        rows = y == value
        below = y[(y < value) & ~np.isin(y, suspects)].max(initial=0)
        # Nines that end the distribution of their periods are a top code, which _ceilings reports.
        if (
            at_top[rows].mean() < 0.8
            or value > _NEAR_THE_REST * below
            or (rows.sum() < 3 and value == y.max())
        ):
            found.append(value)
    return found


def _codes_in_logs(column: pd.Series, name: str) -> list[float]:
    y = column.to_numpy(dtype=float)
    size = np.abs(y)
    absurd = size >= codes.NINES.min()
    absurd[absurd] = (size[absurd] > 1000) | codes.among(size[absurd], codes.NINES)
    whole = (y == np.rint(y)) & ~absurd
    found = np.unique(y[absurd]).tolist()
    if whole.any() and len(rest := y[~whole & ~absurd]) >= 20:
        # Whole numbers, such as -9 or 0, that lie far from the other logs or are heaped among them.
        apart = whole & ((y < rest.min() - 3) | (y > rest.max() + 3))
        found += np.unique(y[apart]).tolist() + codes.heaped(y, whole & (y < 0) & ~apart)
    if absurd.any() and not absurd.all() and (size[~absurd] < 2 * _GREATEST_LOG).all():
        raise DataError(codes.message(column, name, found, "log earnings"))
    return found


def _check_scale(y: np.ndarray, name: str, log: bool, in_levels: bool) -> None:
    """Look for levels that are taken as logs, and for logs whose log is taken."""
    low, median, high = np.quantile(y, [0.01, 0.5, 0.99])
    if log:
        if low > 5 and high < 16 and median > 8 and high < 1.6 * low:
            _warn(
                f"Column {name!r} lies between {low:.1f} and {high:.1f}. If it is in logs already, leave out log=True."
            )
    elif in_levels:
        _warn(
            f"Column {name!r} has a median of {median:,.0f}, which looks like levels, not logs. Use log=True."
        )
    elif y.min() >= 0 and (high > max(_GREATEST_LOG, 2 * median) or _skewed_like_wages(y[y > 0])):
        _warn(
            f"Column {name!r} is positive and very skewed, which looks like levels, not logs. Use log=True."
        )


def _skewed_like_wages(y: np.ndarray) -> bool:
    """Whether positive values lean to the right, by Kelley's measure, and their logs lean less."""
    if len(y) < 30:
        return False
    low, middle, high = np.quantile(y, [0.1, 0.5, 0.9])
    if high < 2 * low:
        return False
    skew = (high + low - 2 * middle) / (high - low)
    skew_of_logs = np.log(high * low / middle**2) / np.log(high / low)
    if high - low > 4:  # as logs, the ninth decile would earn 55 times the first
        return bool(abs(skew_of_logs) < skew + 0.1)
    return bool(skew > 0.15 + 2 / np.sqrt(len(y)) and abs(skew_of_logs) < skew)


def _check_tokens(y: np.ndarray, median: float, name: str, log: bool) -> None:
    """Look for earnings so small that their logs would rule the variances."""
    floor = float(f"{(median if log else np.exp(median)) / _TOKEN:.1g}")
    floor = floor if log else round(np.log(floor), 2)
    tokens = y < floor
    if not tokens.any() or len(y) < 30:
        return
    logs = np.log(y) if log else y
    rest = logs[~tokens].var()
    if rest > 0 and logs.var() > _TOKEN_VARIANCE * rest:
        _warn(
            f"Column {name!r} has {tokens.sum():,} token values, from {y.min():.6g} to {y[tokens].max():.6g}. "
            f"Count them as no earnings with minimum={floor:.12g}: they multiply the variance of logs by "
            f"{logs.var() / rest:.1f}."
        )


def _ceilings(frame: pd.DataFrame, at_top: np.ndarray, name: str) -> list[str]:
    """Look for a heap at the maximum, which may change from one period to the next."""
    tops = frame.loc[at_top, ["time", "y"]].groupby("time")["y"].agg(["first", "size"])
    nines = codes.among(tops["first"].to_numpy(dtype=float), codes.NINES[codes.NINES >= 9997])
    if tops.empty or (tops["size"].max() < 3 and not nines.any()):
        return []
    rows = frame["time"].value_counts()[tops.index]
    heaps = (tops["size"] >= 3) & (tops["size"] >= 0.005 * rows)
    tops = tops[nines | tops["first"].isin(tops["first"][heaps])]
    if tops["size"].sum() < (1 if nines.any() else 5) or frame["y"].head(_SAMPLE).nunique() <= 20:
        return []
    spans = tops.reset_index().groupby("first", sort=False)["time"].agg(["min", "max"])
    listed = [
        f"{codes.spelt([value])} in {first:.0f}" + (f" to {last:.0f}" if last > first else "")
        for value, first, last in spans.itertuples()
    ]
    possible = spans.index[codes.among(spans.index.to_numpy(dtype=float), codes.NINES)]
    declare = f" If it marks a missing value, use {codes.option(name, possible)}." if len(possible) else ""
    return [
        f"Column {name!r} has a heap of {tops['size'].sum():,} values at its maximum, which looks like a top code: "
        f"{', '.join(listed[:12])}{', ...' * (len(listed) > 12)}. Changes at the top will be understated: "
        f"impute them first (see bayesdyn.prepare).{declare}"
    ]


def check_ages(ages: pd.Series, name: str) -> None:
    """Refuse ages that nobody has."""
    impossible = (ages < 0) | (ages > OLDEST)
    if not impossible.any():
        return
    if 1800 < ages.median() < 2200:
        raise DataError(f"Column {name!r} seems to hold years of birth, not ages. Give birth_year={name!r}.")
    row = impossible.idxmax()
    found = codes.spelt(np.unique(ages[impossible])[:12])
    raise DataError(
        f"Column {name!r} has the age {ages[row]:g} in row {row} ({impossible.sum():,} such rows). Ages are in "
        f"years; if this is a code, declare it with missing={{{name!r}: [{found}]}}."
    )


def check_calendar(panel: "Panel", names: Mapping[str, str]) -> None:
    """Look for a mistyped date, for dates that are not periods, and for ages that do not move with time."""
    counts = np.bincount(panel.period_index)
    used = np.flatnonzero(counts)
    if len(used) > 2:
        gaps = np.diff(used)
        widest = int(gaps.argmax())
        before = counts[: used[widest] + 1].sum()
        outlying = min(before, len(panel) - before)
        if gaps[widest] > max(30, 2 * (used[-1] - gaps[widest])) and outlying < 0.05 * len(panel):
            first = np.flatnonzero(panel.period_index == used[widest + (before > outlying)])[0]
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
        if spacing > 1 and len(between := used[(used - regular[0]) % spacing > 0]):
            odd_time = panel._times[between[0]]
            _warn(
                f"Nearly all dates in column {names['time']!r} are {spacing * panel.step} apart, but a few, such as "
                f"{odd_time}, lie between. A period is therefore taken to be {panel.step}; correct them if not."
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
        elif "age" in names and _age_stands_still(panel):
            _warn(
                f"Column {names['age']!r} is the same in all of a person's periods, so it may be her age at one date. "
                "Give the age in each period."
            )


def _age_stands_still(panel: "Panel") -> bool:
    """Whether nobody ages, although the calendar shows that some are seen in several years."""
    in_years = panel.per_year or 1800 < panel._times[0] < 2200
    if not in_years or (panel.n_periods - 1) * panel.years_per_period < 2:
        return False
    same_person = np.diff(panel.person_index) == 0
    change = np.diff(panel.frame["age"].to_numpy(dtype=float))[same_person]
    return bool((change == 0).sum() >= 20 and not (np.abs(change) > 0).any())
