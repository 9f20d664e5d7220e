"""Spells to periods, deflation, and the test for a break in how earnings are recorded."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesdyn.data.errors import DataError, DataWarning, check_choice, check_count, suggestion

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS_A_YEAR = 365.25
_LONGEST_SPELL = 100  # years; anything longer is a code for "still running"


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column, or say which was probably meant."""
    if name not in frame:
        raise DataError(f"There is no column {name!r}. {suggestion(name, frame.columns)}")
    return frame[name]


def numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column as floats, NaN where it is missing."""
    given = column(frame, name)
    values = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    require(np.isfinite(values) | given.isna().to_numpy(), given, "must hold finite numbers")
    return values


def require(valid: np.ndarray, values: pd.Series, rule: str) -> None:
    """Name the first row of a column that breaks a rule."""
    if not valid.all():
        row = int(np.argmin(valid))
        raise DataError(
            f"Column {values.name!r} {rule}, but row {values.index[row]} has {values.iloc[row]}. "
            "Correct or drop such rows."
        )


def look_up(frame: pd.DataFrame, on: str, table: Mapping[Any, float] | pd.Series, what: str) -> np.ndarray:
    """Return each row's entry in a table by date."""
    series = pd.Series(table, dtype=float)
    if series.index.has_duplicates:
        raise DataError(f"The {what} is given twice for {series.index[series.index.duplicated()][0]}.")
    values = series.reindex(column(frame, on)).to_numpy()
    if not np.isfinite(values).all():
        date = frame[on].iloc[np.argmin(np.isfinite(values))]
        raise DataError(f"There is no {what} for {on} {date}. Add it, or drop those rows.")
    return values


def _days(frame: pd.DataFrame, name: str) -> np.ndarray:
    given = column(frame, name)
    if pd.api.types.is_numeric_dtype(given):
        raise DataError(f"Column {name!r} must hold dates, not numbers. Convert it with pandas.to_datetime.")
    dates = pd.to_datetime(given, errors="coerce", format="ISO8601")
    require(dates.notna().to_numpy(), given, "must hold dates such as 1990-12-31")
    return dates.dt.tz_localize(None).to_numpy().astype("datetime64[D]")


def spells_to_panel(
    spells: pd.DataFrame,
    *,
    id: str = "id",
    start: str = "start",
    end: str = "end",
    daily_earnings: str = "daily_earnings",
    frequency: str = "quarter",
    keep_short: bool = False,
    calendar_days: bool = False,
) -> pd.DataFrame:
    """Turn employment spells into one row for each person and period, that of the main job.

    A spell is split over the periods that it touches. The main job is the one with the highest daily
    earnings, or among equals the most days; its earnings are the daily rate times the days of an
    average period, so that constant pay is constant in February too.

    A year has 365.25 days. Spells without positive earnings are dropped. Hoffmann's appendix also drops those that
    fill exactly one period, which are kept here. Dates are datetimes or text such as ``1990-12-31``; replace codes
    such as ``9999-12-31`` by the last day observed.

    Parameters
    ----------
    spells
        One row for each spell.
    id, start, end, daily_earnings
        Columns of the person, the first and the last day, and average earnings a day.
    frequency
        ``"quarter"``, ``"month"`` or ``"year"``.
    keep_short
        Whether to keep spells that lie within one period without filling it.
    calendar_days
        Multiply by each period's own number of days instead.

    Returns
    -------
    pandas.DataFrame
        The other columns of the main job, with ``time`` (the period's first day), ``year``, ``days`` (in the
        job that period) and ``earnings``. ``attrs["dropped"]`` counts what was left out.
    """
    check_choice("frequency", frequency, _MONTHS)
    for name in ("time", "year", "days", "earnings"):
        if name in spells and name != daily_earnings:
            raise DataError(f"The result has its own column {name!r}. Rename that of the spells.")
    first, last, pay = _days(spells, start), _days(spells, end), numbers(spells, daily_earnings)
    require(column(spells, id).notna().to_numpy(), spells[id], "must name a person")
    require(last >= first, spells[end], f"cannot be before {start!r}")
    require((last - first).astype(int) < 366 * _LONGEST_SPELL, spells[end], "must be the real last day")
    months, after = _MONTHS[frequency], last + np.timedelta64(1, "D")

    def first_day(period: np.ndarray) -> np.ndarray:
        return (period * months).astype("datetime64[M]").astype("datetime64[D]")

    opens, closes = (day.astype("datetime64[M]").astype(int) // months for day in (first, last))
    fills = (first == first_day(opens)) & (after == first_day(closes + 1))
    unpaid = ~(pay > 0)
    short = (opens == closes) & ~fills & ~unpaid & (not keep_short)
    counts = np.where(unpaid | short, 0, closes - opens + 1)
    spell = np.repeat(np.arange(len(spells)), counts)
    if not len(spell):
        raise DataError("No spell is left: all are unpaid or lie within a period. Try keep_short=True.")
    period = opens[spell] + np.arange(len(spell)) - np.repeat(np.cumsum(counts) - counts, counts)
    begins, ends = first_day(period), first_day(period + 1)
    days = (np.minimum(after[spell], ends) - np.maximum(first[spell], begins)).astype(int)
    person = pd.factorize(spells[id], sort=True)[0][spell]
    order = np.lexsort((-days, -pay[spell], period, person))
    main = order[np.append(True, (np.diff(person[order]) != 0) | (np.diff(period[order]) != 0))]
    panel = spells.iloc[spell[main]].drop(columns=[start, end]).reset_index(drop=True)
    panel["time"] = begins[main].astype("datetime64[s]")
    panel["year"], panel["days"] = panel["time"].dt.year, days[main]
    length = (ends - begins).astype(int) if calendar_days else _DAYS_A_YEAR * months / 12
    panel["earnings"] = (pay[spell] * length)[main]
    lost = {"spells without earnings": int(unpaid.sum()), "spells within one period": int(short.sum())}
    if any(lost.values()):
        listed = " and ".join(f"{count:,} {reason}" for reason, count in lost.items() if count)
        warnings.warn(f"Dropped {listed}.", DataWarning, stacklevel=2)
    panel.attrs["dropped"] = lost | {"periods of second jobs": len(spell) - len(main)}
    return panel


def deflate(
    frame: pd.DataFrame,
    prices: Mapping[Any, float] | pd.Series | str,
    columns: str | Sequence[str] = "earnings",
    *,
    on: str = "year",
    base: Any = None,
) -> pd.DataFrame:
    r"""Return the table with money in the prices of one date, :math:`x_t P_{base} / P_t`.

    Parameters
    ----------
    frame
        The records.
    prices
        The price index by value of the column ``on``, or the name of a column that holds it.
    columns
        The columns of money, in levels.
    on
        The column of dates.
    base
        The date whose prices are used; by default the last in the records.
    """
    if isinstance(prices, str):
        pairs = pd.DataFrame({"date": column(frame, on), "price": numbers(frame, prices)})
        prices = pairs.dropna().drop_duplicates().set_index("date")["price"]
    index = look_up(frame, on, prices, "price index")
    level = look_up(
        pd.DataFrame({on: [frame[on].max() if base is None else base]}), on, prices, "price index"
    )
    if level[0] <= 0 or (index <= 0).any():
        raise DataError("The price index must be positive. Give its level, not its log or its growth.")
    names = [columns] if isinstance(columns, str) else columns
    return frame.assign(**{name: numbers(frame, name) * level[0] / index for name in names})


def structural_break(
    frame: pd.DataFrame,
    at: Any,
    *,
    id: str = "id",
    time: str = "time",
    y: str = "y",
    degree: int = 6,
    experience: str | None = None,
    incumbents: bool = True,
) -> pd.Series:
    r"""Test whether the variance of y jumps at a date, as it may when the rules of reporting change.

    The variance of each period is regressed on a polynomial in time and on :math:`1(t \ge` ``at`` :math:`)`.

    The second test of Hoffmann's appendix adds later entrants and controls for experience:
    ``incumbents=False, experience="age"``.

    Parameters
    ----------
    frame
        The records, usually with residual log earnings in ``y``.
    at
        The first date under the new rules.
    id, time, y
        The columns.
    degree
        The degree of the polynomial.
    experience
        A column of experience or age. Variances are then by period and experience, and the regression gains
        a polynomial in experience of the same degree.
    incumbents
        Whether to use only people who are seen before the break.

    Returns
    -------
    pandas.Series
        The jump's ``estimate``; its least-squares ``se`` and ``p_value``; ``se_people``, its sampling error
        clustered by person; ``r_squared``; and the number of ``cells``.
    """
    check_count("degree", degree, 0, 12)
    if pd.api.types.is_datetime64_any_dtype(column(frame, time)):
        dates, at = (frame[time] - pd.Timestamp(at)).dt.days.to_numpy(dtype=float), 0
    else:
        dates = numbers(frame, time)
    keys = {"time": dates} | ({} if experience is None else {"experience": numbers(frame, experience)})
    rows = pd.DataFrame({"id": column(frame, id).to_numpy(), "y": numbers(frame, y), **keys}).dropna()
    if lost := len(frame) - len(rows):
        warnings.warn(f"Dropped {lost:,} rows with a missing value.", DataWarning, stacklevel=2)
    if incumbents:
        rows = rows[rows.groupby("id")["time"].transform("min") < at]
    rows = rows[rows.groupby(list(keys))["y"].transform("size") > 1]
    groups = rows.groupby(list(keys))["y"]
    cells = groups.agg(["var", "size"]).reset_index()
    after = (cells["time"] >= at).to_numpy()
    if after.all() or not after.any():
        raise DataError(
            f"Column {time!r} needs dates on both sides of the break, with two people or more each."
        )
    scaled = [2 * (cells[k] - cells[k].min()) / (np.ptp(cells[k]) or 1) - 1 for k in keys]
    x = np.column_stack([np.polynomial.legendre.legvander(values, degree) for values in scaled])
    variance = cells["var"].to_numpy()
    jump, rest = (v - x @ np.linalg.lstsq(x, v, rcond=1e-10)[0] for v in (after.astype(float), variance))
    freedom = len(cells) - np.linalg.matrix_rank(x) - 1
    if freedom < 1 or jump @ jump < 1e-10:
        raise DataError(
            f"Column {time!r} has too few dates for a polynomial of degree {degree}. Lower degree."
        )
    weights = jump / (jump @ jump)
    estimate = weights @ variance
    squares = np.sum((rest - estimate * jump) ** 2)
    se = np.sqrt(squares / freedom / (jump @ jump))
    cell, size = groups.ngroup().to_numpy(), cells["size"].to_numpy()
    errors = (rows["y"] - groups.transform("mean")) ** 2 / (size - 1)[cell] - (variance / size)[cell]
    return pd.Series(
        {
            "estimate": estimate,
            "se": se,
            "p_value": 2 * special.stdtr(freedom, -abs(estimate) / se),
            "se_people": np.linalg.norm((errors * weights[cell]).groupby(rows["id"]).sum()),
            "r_squared": 1 - squares / np.sum((variance - variance.mean()) ** 2),
            "cells": len(cells),
        }
    )
