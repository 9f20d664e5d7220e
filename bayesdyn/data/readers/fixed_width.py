"""Text in which each variable has its own columns, as the PSID and IPUMS ship it."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesdyn.data.errors import DataError
from bayesdyn.data.readers import archives, delimited, numbers
from bayesdyn.data.readers.stata_syntax import Dictionary, Field

_EXACT_DIGITS = 15  # of a float
_NEARLY_ALL = 0.9
_MOST_PADDING = 20  # times the file's size, once every line is as long as the longest


def read(path: Path, dictionary: Dictionary, encoding: str | None) -> pd.DataFrame:
    """Return the fields of each record, indexed by the number of its first line."""
    data = archives.unpacked(path)
    text = delimited.decode(data, path.name, encoding)
    lines = pd.Series(re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n"), dtype=object)
    lines = lines.set_axis(lines.index + 1).iloc[dictionary.skipped :]
    filled = lines.str.strip() != ""
    # Within a record of several lines, an empty one holds missing values.
    lines = lines[filled if dictionary.lines == 1 else filled[::-1].cummax()[::-1]]
    if lines.empty:
        raise DataError(f"{path.name} is empty.")
    if len(lines) % dictionary.lines:
        raise DataError(
            f"{path.name} has {len(lines):,} lines, but a record has {dictionary.lines}. Is the file cut off?"
        )
    if "\t" in text and (tabbed := lines.str.rstrip().str.contains("\t", regex=False)).any():
        raise DataError(f"Line {tabbed.idxmax()} of {path.name} has a tab, so its columns are not fixed.")
    in_bytes = None if text.isascii() else _as_bytes(lines, encoding)
    records = lines.index[:: dictionary.lines]
    columns = {}
    for line in sorted({field.line for field in dictionary.fields}):
        fields = [field for field in dictionary.fields if field.line == line]
        own = (lines if in_bytes is None else in_bytes).iloc[line :: dictionary.lines]
        grid = _grid(own, fields, path.name, len(data))
        for field in fields:
            cells = _cells(grid, field)
            if in_bytes is not None and not pc.all(pc.string_is_ascii(cells)).as_py():
                cells = pa.array([_from_bytes(cell, field, encoding) for cell in cells.to_pylist()])
            columns[field] = _values(pc.utf8_trim_whitespace(cells), field, records)
    return pd.concat([columns[field] for field in dictionary.fields], axis=1)


def _as_bytes(lines: pd.Series, encoding: str | None) -> pd.Series | None:
    """The lines with a character for each byte, if columns count bytes as Stata's do, and not letters."""
    encoded = lines.str.encode(encoding or "utf-8", "replace").str.decode("latin-1").astype(object)
    return encoded if encoded.str.len().nunique() < lines.str.len().nunique() else None


def _from_bytes(cell: str, field: Field, encoding: str | None) -> str:
    try:
        return cell.encode("latin-1").decode(encoding or "utf-8")
    except UnicodeError:
        raise DataError(f"The columns of {field.name} cut a letter in two. Check encoding=.") from None


def _grid(lines: pd.Series, fields: list[Field], name: str, size: int) -> np.ndarray:
    """The code of each character, by line and column. Lines that cannot be whole records are refused."""
    lengths = lines.str.len().to_numpy()
    last = max(fields, key=lambda field: field.stop)
    if lengths.max() <= last.start:
        raise DataError(
            f"The dictionary has {last.name} in columns {last.start + 1} to {last.stop}, but no line of {name} is "
            f"longer than {lengths.max()}. Is it the dictionary of this file?"
        )
    width = min(last.stop, int(lengths.max()))
    if width * len(lines) > max(_MOST_PADDING * size, archives.ALWAYS_ALLOWED):
        raise DataError(f"The lines of {name} differ too much in length to have fixed columns.")
    plain = all(map(str.isascii, lines))
    grid = np.array(lines.tolist(), f"{'S' if plain else 'U'}{width}").view(np.uint8 if plain else np.uint32)
    grid = grid.reshape(len(lines), width)
    grid[grid == 0] = ord(" ")
    if (odd := _misfits(lines, lengths, grid, fields)).any():
        raise DataError(
            f"Line {lines.index[odd][0]} of {name} has {lengths[odd][0]} characters, where most have "
            f"{np.bincount(lengths).argmax()}. It is cut off, or its values have shifted, or it is no record."
        )
    return grid


def _misfits(lines: pd.Series, lengths: np.ndarray, grid: np.ndarray, fields: list[Field]) -> np.ndarray:
    """Mark the lines whose length cannot be due to an editor that trims blanks."""
    usual = np.bincount(lengths).argmax()
    odd = np.zeros(len(lines), bool)
    if (lengths == usual).all():
        return odd
    if usual >= grid.shape[1] and (lengths == usual).mean() >= _NEARLY_ALL:
        if not any(field.is_text and field.stop > usual for field in fields):
            odd |= lines.str.rstrip().str.len().to_numpy() > usual
        odd[-1] |= (lengths[:-1] == usual).all() and lengths[-1] < usual
    for field in fields:
        if not field.is_text and (inside := (field.start < lengths) & (lengths < field.stop)).any():
            whole = grid[lengths >= field.stop, field.start : field.stop] != ord(" ")
            # Numbers that end in their last column cannot lose it to trimming, and those that start in their first can.
            if len(whole) and (whole[:, -1] == whole.any(axis=1)).all():
                odd |= inside & (not whole[:, 0].all() or inside.mean() < 1 - _NEARLY_ALL)
    return odd


def _cells(grid: np.ndarray, field: Field) -> pa.Array:
    block = np.ascontiguousarray(grid[:, field.start : field.stop])
    kind = "S" if grid.dtype == np.uint8 else "U"
    return pa.array(block.view(f"{kind}{block.shape[1]}").ravel()).cast(pa.string())


def _values(cells: pa.Array, field: Field, records: pd.Index) -> pd.Series:
    """Numbers if the field should hold them and does; else text, which is refused if the column is needed."""
    blank = pc.is_in(cells, pa.array([""] if field.is_text else ["", "."]))
    cells = pc.if_else(blank, None, cells)
    text = pd.Series(pd.array(cells, "str"), records, name=field.name)
    if field.is_text:
        return text
    scaled = field.implied_decimals or field.divisor > 1
    if field.stop - field.start > _EXACT_DIGITS and not scaled:
        with suppress(pa.ArrowInvalid):
            return pd.Series(pd.array(cells.cast(pa.int64()).to_pylist(), "Int64"), records, name=field.name)
    try:
        values = pd.Series(cells.cast(pa.float64()).to_numpy(zero_copy_only=False), records, name=field.name)
    except pa.ArrowInvalid:
        if not scaled and not numbers.is_number(numbers.blank_missing(text).dropna()).all():
            return text
        values = numbers.to_numbers(text, ".")
    if field.implied_decimals:
        values = values.where(text.str.contains(".", regex=False), values / 10**field.implied_decimals)
    return numbers.whole_if_possible(values / field.divisor)
