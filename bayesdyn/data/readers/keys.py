"""Who and when: ids and dates, in one column or several."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError
from bayesdyn.data.readers import numbers
from bayesdyn.data.readers.delimited import fold

# The letter of each part of a year in a label such as 2011q3, and the names that its column may have.
_PARTS = {
    "q": r".*(?:quart|qtr|trim|kvart).*|q",
    "h": r".*(?:half|semest).*|h",
    "w": r".*(?:week|woche).*|wk",
    "m": r".*(?:month|monat|maand|maaned|måned).*|m|mm|mo|mon|mth|mois|mes",
    "d": r".*day|d|dd|tag|jour|dia",
}


def clean_ids(column: pd.Series, typed: bool) -> pd.Series:
    """Keep ids as text, unless that is only how a text file writes whole numbers: "007" is not 7."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        exact = column.isna().any() and column.cat.categories.dtype.kind in "iu"
        column = (
            column.astype("Int64") if exact else pd.Series(np.asarray(column), column.index, name=column.name)
        )
    if column.dtype.kind == "f" and column.abs().max() >= 2 ** (np.finfo(column.to_numpy().dtype).nmant + 1):
        raise DataError(
            f"Column {column.name!r} stores ids as floats too short for them, so people may be merged. "
            "Use text or integers."
        )
    if not numbers.is_text(column):
        return column
    text = numbers.to_labels(column)
    rounded = text[text.str.fullmatch(r"\d(?:[.,]\d+)?[eE]\+\d+")]
    if len(rounded) and not typed:
        raise DataError(
            f"Column {column.name!r} has the id {rounded.iloc[0]!r} in row {rounded.index[0]}, "
            "which a spreadsheet may have rounded. Export ids as text."
        )
    if not typed and text.dropna().str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})(?:[.,]0)?").all():
        whole = text.str.replace(r"[.,]0$", "", regex=True).astype("int64[pyarrow]")
        return whole.astype("Int64")
    return text


def as_text(ids: pd.Series) -> pd.Series:
    """Write ids as text, whole numbers without a decimal point."""
    if ids.dtype.kind == "f" and (ids.dropna() % 1 == 0).all():
        ids = ids.astype("Int64")
    return ids.astype("str")


def join_ids(parts: Sequence[pd.Series]) -> pd.Series:
    """Make one id, such as "12-3", of several. It is missing where any part is."""
    escaped = [
        as_text(part).str.replace("\\", "\\\\", regex=False).str.replace("-", "\\-", regex=False)
        for part in parts
    ]
    joined = escaped[0]
    for part in escaped[1:]:
        joined = joined + "-" + part
    return joined


def _letter(name: str) -> str | None:
    return next((letter for letter, form in _PARTS.items() if re.fullmatch(form, fold(name))), None)


def join_dates(parts: pd.DataFrame) -> pd.Series:
    """Make labels such as 2011m3 of a year and a month, quarter, half or week. A day is ignored."""
    names = sorted(
        (name for name in parts if _letter(name) != "d"), key=lambda name: _letter(name) is not None
    )
    if len(names) != 2 or _letter(names[0]):
        raise DataError(
            f"A date in several columns is a year and a month, quarter, half or week, not {list(parts)}."
        )
    (year_code, years), (part_code, within) = (pd.factorize(parts[name]) for name in names)
    pair = np.where((year_code < 0) | (part_code < 0), np.nan, year_code * len(within) + part_code)
    code, pairs = pd.factorize(pair)
    year = _written(years)[(pairs // max(len(within), 1)).astype(int)].reset_index(drop=True)
    part = _written(within)[(pairs % max(len(within), 1)).astype(int)].reset_index(drop=True)
    counted = part.str.fullmatch("[0-9]+")
    if (odd := part.notna() & ~counted & ~part.str.fullmatch("[A-Za-z].*")).any():
        raise DataError(
            f"Column {names[1]!r} has {part[odd].iloc[0]}, which is no part of a year. If it is a code, declare it "
            f"with missing={{{names[1]!r}: [{part[odd].iloc[0]}]}}."
        )
    letter = _letter(names[1])
    if letter is None and counted.any():
        if not 4 < part[counted].astype(float).max() <= 12:
            raise DataError(
                f"Cannot tell what part of a year column {names[1]!r} counts. Call it month, quarter, half or week."
            )
        letter = "m"
    if letter in ("q", "h"):
        part = part.str.lstrip("0")
    labels = year + part.mask(counted, (letter or "") + part)
    return pd.Series(labels.array.take(code, allow_fill=True), parts.index, name=" and ".join(names))


def _written(values: Any) -> pd.Series:
    return numbers.blank_missing(pd.Series(np.asarray(values))).str.replace(r"[.,]0$", "", regex=True)


def wave_key(wave: object) -> str:
    """A wave's name in one spelling, so that "A" is "a", and 1, 1.0 and "01" are alike."""
    text = str(wave).strip().casefold()
    return re.sub(r"^0*([0-9]+?)(?:\.0)?$", r"\1", text)


def decode_waves(column: pd.Series, waves: Mapping[Any, Any]) -> pd.Series:
    """Replace the name of each wave by its date."""
    dates = {wave_key(wave): date for wave, date in waves.items()}
    code, names = pd.factorize(column)
    blank = numbers.to_labels(pd.Series(np.asarray(names))).isna()
    for position, name in enumerate(names):
        if wave_key(name) not in dates and not blank[position]:
            raise DataError(
                f"Column {column.name!r} has the wave '{name}' in row {column.index[code == position][0]}, which "
                "waves= does not list. Add it, or declare it with missing=."
            )
    decoded = pd.Series([dates.get(wave_key(name)) for name in names])
    return pd.Series(decoded.array.take(code, allow_fill=True), column.index, name=column.name)


def repeat_hint(frame: pd.DataFrame, ids: Sequence[str], times: Sequence[str]) -> str:
    """Say which further column would tell apart rows that have the same id and time."""
    repeated = frame[frame.duplicated(["id", "time"], keep=False)].head(10_000)
    for name in frame.columns.drop(["id", "time", "y", "age"], errors="ignore"):
        if frame[name].dtype.kind != "f" and not repeated.duplicated(["id", "time", name]).any():
            if _letter(name):
                return f"If the date needs a second column, give time={[*times, name]}."
            if len(repeated) >= 20 and repeated[name].nunique() < len(repeated) / 2:
                return f"If people are told apart by a second id column, give id={[*ids, name]}."
    return "If a second id column tells people apart, give both, as in id=['family', 'person']."
