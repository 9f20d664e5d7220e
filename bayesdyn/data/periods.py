"""From years, dates and labels such as 2011m3 to whole numbers of periods."""

import re
import warnings

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.readers.numbers import blank_missing, to_numbers
from bayesdyn.data.regression import group_means

_CLOCK = r"(?:[T ]\d{1,2}:\d\d.*)?"
_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_NAMES)})[a-z]*\.?"
_FORMS = [
    r"(?P<year>\d{4})[-_ /:]?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])[-_ /:]?(?P<year>\d{4})",
    r"(?P<year>\d{4})[-_ ]?w(?P<week>\d\d?)",
    r"(?P<year>\d{4})[-_ ]?h(?P<half>[12])",
    r"(?P<year>\d{4})(?:(?P<letter>[-_ ]?m)|[-/_])(?P<month>\d\d?)",
    r"(?P<year>\d{4})[-/](?P<end>\d{4})",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.]\d\d?{_CLOCK}",
    rf"(?:\d\d?[-. ]*)?{_NAME}[- ]*(?:\d\d?,? +)?(?P<year>\d{{4}}){_CLOCK}",
    rf"(?P<year>\d{{4}})[- ]?{_NAME}",
    rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d{{4}}){_CLOCK}",
]
CALENDAR_YEARS = (1800, 2200)
_LONGEST_CALENDAR = 104  # more dates than this in that range may count weeks
_USUAL_YEARS = (1 / 52, 1 / 12, 1 / 4, 1 / 2, 1, 2, 3, 4, 5, 10)  # in a period
_ANOTHER_PERSON = 5  # years; an age that jumps by more is a new head's, or a slip


def years_in_period(person: np.ndarray, time: pd.Series, age: pd.Series | None, step: int = 1) -> float:
    """Return the years in ``step`` units of time: by the calendar, else by how fast people age, else ``step``.

    ``person`` numbers the people from 0, and the rows are in order of person and time.
    """
    first, last = time.min(), time.max()
    in_years = CALENDAR_YEARS[0] <= first <= last <= min(CALENDAR_YEARS[1], first + _LONGEST_CALENDAR)
    if in_years or age is None:
        return float(step)
    known = age.notna().to_numpy()
    slope = _ageing(person[known], time.to_numpy()[known] / step, age[known].to_numpy(dtype=float))
    if not slope > 0:
        return float(step)
    usual = np.array([step, *_USUAL_YEARS])
    return float(usual[np.argmin(np.abs(np.log(usual / slope)))])


def _ageing(person: np.ndarray, period: np.ndarray, age: np.ndarray) -> float:
    """The slope of age on the period within people, but for those whose age jumps; 0 if nobody shows it."""
    elapsed = np.diff(period)
    pairs = np.flatnonzero((np.diff(person) == 0) & (elapsed > 0))
    if not len(pairs):
        return 0.0
    elapsed, change = elapsed[pairs], np.diff(age)[pairs]
    jumps = np.abs(change - np.median(change / elapsed) * elapsed) > _ANOTHER_PERSON
    within = period - group_means(period, person)[person]
    within[np.isin(person, person[pairs[jumps]])] = 0
    spread = float(within @ within)
    return float(within @ (age - group_means(age, person)[person])) / spread if spread else 0.0


def parse_periods(
    column: pd.Series, decimal: str | None, time_format: str | None
) -> tuple[pd.Series, int | None]:
    """Return times as numbers, NaN where missing, and how many make a year if the column says so.

    Dates become years if a person can have only one in a year, and otherwise quarters or months counted
    from the year 0, so that 2011Q1 is 8044 and 2011m3 is 24134.
    """
    codes, distinct = pd.factorize(column)
    # One row number for each distinct value, for messages.
    rows = pd.Series(column.index[codes >= 0]).groupby(codes[codes >= 0]).first()
    values = pd.Series(
        np.asarray(distinct) if isinstance(distinct, pd.CategoricalIndex) else distinct, name=column.name
    )
    times, per_year = _parse_distinct(values.set_axis(rows), decimal, time_format)
    return pd.Series(np.append(np.asarray(times, dtype=float), np.nan)[codes], column.index), per_year


def _parse_distinct(
    values: pd.Series, decimal: str | None, time_format: str | None
) -> tuple[pd.Series, int | None]:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if time_format is not None and values.dtype.kind != "M":
        text = blank_missing(values).str.removesuffix(".0")
        try:
            values = pd.to_datetime(text, format=time_format, errors="coerce")
        except (ValueError, re.error) as error:
            raise DataError(f"Cannot use time_format={time_format!r}: {error}") from None
        _refuse(text, values.isna() & text.notna(), f"does not match time_format={time_format!r}")
    if values.dtype.kind == "M":
        return _from_months(values.dt.year * 12 + values.dt.month - 1)
    text = blank_missing(values)
    for form in _FORMS:
        parts = text.str.extract(f"^{form}$", flags=re.IGNORECASE)
        if parts["year"].notna().any():
            example = text[parts["year"].notna()].iloc[0]
            _refuse(text, parts["year"].isna() & text.notna(), f"is not a period like {example!r}")
            if "week" in parts:
                return _from_weeks(parts["year"].astype(float), parts["week"].astype(float), text)
            return _from_months(parts["year"].astype(float) * 12 + _months(parts, text) - 1)
    try:
        numbers = to_numbers(values, decimal).astype(float)
    except DataError as error:
        raise DataError(
            f"{error} For dates in an unusual form, give time_format=, such as '%d/%m/%y'."
        ) from None
    return _from_numbers(numbers)


def _refuse(values: pd.Series, bad: pd.Series, reason: str) -> None:
    if bad.any():
        row = values.index[bad][0]
        raise DataError(f"Column {values.name!r} has '{values[row]}' in row {row}, which {reason}.")


def _months(parts: pd.DataFrame, text: pd.Series) -> pd.Series:
    if "quarter" in parts:
        return parts["quarter"].astype(float) * 3 - 2
    if "half" in parts:
        return parts["half"].astype(float) * 6 - 5
    if "end" in parts:
        length = parts["end"].astype(float) - parts["year"].astype(float)
        _refuse(text, length.notna() & (length != 1), "is not a tax year like 2003/2004")
        return length
    if "name" in parts:
        return parts["name"].str.lower().map({name: i + 1 for i, name in enumerate(_NAMES)}).astype(float)
    if "month" in parts:
        month = parts["month"].astype(float)
        # 2003-04, 2004-05, ... are tax years, not a month that moves on each year.
        if ((parts["year"].astype(float) + 1) % 100 == month)[month.notna()].all() and month.nunique() > 1:
            return month * 0 + 1
        if "letter" in parts and parts["letter"].isna().all():
            _doubt_months(parts["year"], month, text)
    else:
        readings = [
            m for m in (parts["first"].astype(float), parts["second"].astype(float)) if not (m > 12).any()
        ]
        # Waves on the first of each month would otherwise be so many days in January.
        varying = [m for m in readings if m.nunique() > 1]
        month = (varying or readings or [parts["first"].astype(float)])[0]
        annual = text.groupby(parts["year"]).nunique().max() == 1
        if len(varying) == 2 and not varying[0].equals(varying[1]) and not annual:
            _refuse(
                text,
                varying[0] != varying[1],
                "may put the day or the month first. Give time_format='%d/%m/%Y' or the like",
            )
    _refuse(text, (month < 1) | (month > 12), "has no such month")
    return month


def _doubt_months(year: pd.Series, month: pd.Series, written: pd.Series) -> None:
    if year.nunique() > 1 and month.nunique() > 1 and month.max() <= 4:
        warnings.warn(
            f"Column {written.name!r} was read as years and months, but no month is after April. If these are "
            "quarters, write them as 2011Q1; if months, say so with time_format=, such as '%Y-%m' or '%Y%m'.",
            DataWarning,
            stacklevel=2,
        )


def _from_weeks(year: pd.Series, week: pd.Series, written: pd.Series) -> tuple[pd.Series, int]:
    _refuse(written, (week < 1) | (week > 52), "is not one of a year's 52 weeks. Number the weeks 1, 2, 3")
    return year * 52 + week - 1, 52


def _from_months(months: pd.Series) -> tuple[pd.Series, int]:
    known = months.dropna().drop_duplicates()
    if not (known // 12).duplicated().any() and not (known.sort_values().diff() <= 3).any():
        return months // 12, 1
    if (known % 3).nunique() == 1:
        return months // 3, 4
    return months, 12


def _from_numbers(numbers: pd.Series) -> tuple[pd.Series, int | None]:
    known = numbers.dropna()
    _refuse(known, np.isinf(known) | (known.abs() > 1e15), "is not a period")
    fractional = known % 1 != 0
    for per_year in (4, 12):  # 2011.25; a single such value among years is a slip, not a quarter
        if fractional.mean() >= 0.4 and ((known * per_year - (known * per_year).round()).abs() < 0.01).all():
            return (numbers * per_year).round(), per_year
    _refuse(known, fractional, "is not a whole period. Write periods as 2011, 2011Q1 or 2011-03")
    for digits in (100, 10_000):  # 201103 and 20110331
        year, month = numbers // digits, numbers % digits // (digits // 100)
        if year.dropna().between(1800, 2200).all() and month.dropna().between(1, 12).all():
            if digits == 100:
                _doubt_months(year, month, numbers)
            return _from_months(year * 12 + month - 1)
    spans_years = len(known) > 2 and (known // 10).nunique() > 1
    if known.between(19_001, 22_004).all() and (known % 10).between(1, 4).all() and spans_years:
        return numbers // 10 * 4 + numbers % 10 - 1, 4  # 20111 for 2011Q1
    return numbers, None
