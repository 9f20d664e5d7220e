"""From text to numbers, in any locale, without guessing."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning, check_choice

# What R, Stata, SAS, SQL and spreadsheets write for a missing value.
_MISSING = r"|\.[a-z_]?|\.\.+|na|n/a|n\.a\.|#n/a|nan|null|none|<na>|\\n|-" + "|\u2013|\u2014"
_GROUPING = "[ '\u2019\u00a0\u202f\u2009]"


def _pattern(decimal: str) -> str:
    point, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = (
        rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{other}|{_GROUPING})\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}})"
    )
    number = rf"[-+]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))"
    return number.replace(r"\d", "[0-9]")  # other scripts have digits that Arrow cannot convert


class _AmbiguousError(DataError):
    """Every number of a column could be read with either decimal mark."""


def _ambiguous(name: object, marked: pd.Series) -> _AmbiguousError:
    return _AmbiguousError(
        f"Column {name!r} has {marked.iloc[0]!r} in row {marked.index[0]}, which could have a decimal "
        "mark or a thousands separator. Say which with decimal='.' or decimal=','."
    )


def is_number(text: pd.Series) -> pd.Series:
    """Which cells are numbers, with one decimal mark or the other."""
    return text.str.fullmatch(_pattern(".")) | text.str.fullmatch(_pattern(","))


def is_text(column: pd.Series) -> bool:
    """Whether a column holds text, or a mixture of text and other things."""
    return isinstance(column.dtype, pd.StringDtype) or column.dtype == object


def blank_missing(column: pd.Series) -> pd.Series:
    """Return the column as trimmed text, in which the usual marks of a missing value are missing."""
    text = column.astype("str").str.strip().str.replace("\u2212", "-")
    return text.mask(text.str.fullmatch(_MISSING, case=False))


def _written(column: pd.Series) -> pd.Series:
    """The cells of a column that are text. A spreadsheet's column may also hold true numbers."""
    if column.dtype == object:
        column = column[[isinstance(value, str) for value in column]]
    return blank_missing(column).dropna()


def find_decimal(columns: Iterable[pd.Series], delimiter: str | None, decimal: str | None) -> str | None:
    """Return the decimal mark that the columns show; None if they show neither, or both."""
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
        return decimal
    shown = set()
    for column in filter(is_text, columns):
        text = _written(column.head(200_000))
        point, comma = (text.str.fullmatch(_pattern(mark)) for mark in ".,")
        if (point | comma).sum() > 0.9 * len(text):
            shown |= {mark for mark, only in {".": point & ~comma, ",": comma & ~point}.items() if only.any()}
    # A file that separates with commas was written where the point is the decimal mark.
    return shown.pop() if len(shown) == 1 else "." if delimiter == "," and not shown else None


def has_marks(column: pd.Series) -> bool:
    """Whether this is text that is nearly all numbers, some with a point or a comma."""
    if not is_text(column):
        return False
    text = _written(column.head(200_000))
    return bool(text.str.contains("[.,]").any() and is_number(text).mean() > 0.9)


def ambiguity(column: pd.Series) -> str:
    """Name the first cell of a column whose mark could be either kind."""
    text = _written(column)
    return str(_ambiguous(column.name, text[text.str.contains("[.,]")]))


def _plain_digits(text: pd.Series, mark: str) -> pd.Series:
    bare = text.str.replace(f"{_GROUPING}|[{',' if mark == '.' else '.'}]", "", regex=True)
    return bare.str.replace(",", ".")


def with_decimal_point(column: pd.Series, mark: str) -> pd.Series:
    """Write the numbers of a text column with a decimal point and no grouping. Other cells stay as they are."""
    text = _written(column)
    plain = _plain_digits(text[text.str.fullmatch(_pattern(mark))], mark)
    return column.mask(column.index.isin(plain.index), plain)


def check_thousands(column: pd.Series, mark: str | None) -> None:
    """Refuse to read 850 beside 23.752 and 31.000 as decimals on the word of the delimiter or other columns."""
    if mark is None or not is_text(column):
        return
    text = _written(column.head(200_000))
    marked = text[text.str.contains(mark, regex=False)]
    grouped = len(marked) >= 10 and marked.str.fullmatch(rf"[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}").all()
    if grouped and text.str.fullmatch("[1-8][0-9][0-9]").any():  # from 900 on it may be a code
        raise _ambiguous(column.name, marked)


def to_numbers(column: pd.Series, decimal: str | None) -> pd.Series:
    """Convert a column, or raise ``DataError`` naming the first cell that is not plainly a number."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "mM":
        raise DataError(f"Column {column.name!r} holds dates, where numbers are needed.")
    if not is_text(column):
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"
        return column.astype("int64" if plain else "float64")
    text = _written(column)
    fits = {mark: text.str.fullmatch(_pattern(mark)) for mark in ".,"}
    whole = fits["."].all() and fits[","].all()
    if whole and (marked := text[text.str.contains("[.,]")]).size and decimal is None:
        raise _ambiguous(column.name, marked)
    mark = decimal or max(fits, key=lambda candidate: fits[candidate].sum())
    other = column.drop(text.index) if column.dtype == object else column.iloc[:0]
    other = other[[not isinstance(value, str) for value in other]].dropna()
    bad = pd.concat([text[~fits[mark]], other[pd.to_numeric(other, errors="coerce").isna()]])
    truths = other[[isinstance(value, bool) for value in other]]
    if len(truths) and not other.isin([0, 1]).all():  # TRUE among amounts is no 1
        bad = pd.concat([bad, truths])
    if len(bad):
        raise DataError(
            f"Column {column.name!r} has {bad.iloc[0]!r} in row {bad.index[0]}, which is not a number like the "
            f"others ({len(bad):,} such in all). Correct it, or declare it with missing= if it marks a missing value."
        )
    values = _plain_digits(text, mark).str.removeprefix("+").astype("float64[pyarrow]").astype("float64")
    return pd.concat([values, other.astype(float)]).reindex(column.index).rename(column.name)


def mask_codes(column: pd.Series, codes: Collection[object]) -> pd.Series:
    """Make the declared codes missing, whether the column or the codes are text or numbers."""
    if not len(codes):
        return column
    numeric = pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce").dropna().astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        return column.cat.remove_categories(levels[mask_codes(levels, codes).isna()])
    if is_text(column):
        written = [
            f"{code:.0f}{end}" for code in numeric if code % 1 == 0 for end in (".0", ",0", ".00", ",00")
        ]
        return column.mask(column.astype("str").str.strip().isin([*map(str, codes), *written]))
    if column.dtype == np.float32:  # Stata's floats hold a code only to their own precision
        numeric = numeric.astype(np.float32)
    elif column.dtype.kind == "f":  # and keep that value when they are widened
        fractions = numeric[(numeric % 1 != 0) & (numeric.abs() < 1e5)]
        numeric = pd.concat([numeric, fractions.astype(np.float32).astype(float)])
    return column.mask(column.isin(numeric)) if column.dtype.kind not in "mM" else column


def whole_if_possible(column: pd.Series) -> pd.Series:
    """Return floats that are all whole as integers, so that every format gives the same table."""
    if isinstance(column.dtype, pd.api.extensions.ExtensionDtype) and column.hasnans:
        return column
    whole = column.dtype.kind == "f" and (column.abs() < 2**53).all() and (column % 1 == 0).all()
    return column.astype("int64") if whole or column.dtype.kind == "i" else column


def numbers_if_possible(column: pd.Series, decimal: str | None) -> pd.Series:
    """Convert a column that need not be numeric. If it is not, it stays text, without marks of missing values."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype == "str":
        levels = _one_spelling(pd.Series(column.cat.categories, column.cat.categories))
        return column if levels.is_unique else column.map(levels).astype("category")
    if not is_text(column):
        return whole_if_possible(column.astype("float64")) if column.dtype.kind in "fiu" else column
    try:
        return whole_if_possible(to_numbers(column, decimal))
    except DataError as error:
        if isinstance(error, _AmbiguousError):
            warnings.warn(f"{error} Until then the column is text.", DataWarning, stacklevel=4)
        return _one_spelling(to_labels(column))


def _one_spelling(text: pd.Series) -> pd.Series:
    """Write alike the labels that look alike: those with another kind of space, or a separate accent."""
    spellings = {
        label: re.sub("[\u00a0\u2000-\u200a\u202f]", " ", unicodedata.normalize("NFC", label))
        for label in text.dropna().unique()
        if not label.isascii()
    }
    changed = {label: plain for label, plain in spellings.items() if plain != label}
    return text.map(changed).fillna(text).astype("str") if changed else text


def years_of(column: pd.Series) -> pd.Series:
    """Return the years of a column of dates, and any other column as it is."""
    if column.dtype.kind == "M":
        return column.dt.year.astype(float)
    if is_text(column):
        dates = column.astype("str").str.extract(r"^\s*([0-9]{4})-[0-9]{2}-[0-9]{2}", expand=False)
        return dates.fillna(column.astype("str")) if dates.notna().any() else column
    return column


def to_labels(column: pd.Series) -> pd.Series:
    """Return trimmed text. Fewer marks count as missing than among numbers: "None" is a fair name."""
    text = column.astype("str").str.strip()
    return text.mask(text.isin(["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL"]))
