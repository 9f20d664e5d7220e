"""Workbooks: finding the sheet, merged cells, and formulas that have no value."""

import posixpath
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.readers import archives, delimited

ALWAYS_ALLOWED = 5_000_000  # cells from A1 to the last that is filled
MAX_SPARSENESS = 100  # beyond that, such cells for each filled one
MAX_CELLS = 200_000_000
_FOOTER_ROWS = 3
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)"')
_FORMULA = re.compile(
    rb'<c r="(?P<column>[A-Z]{1,3})(?P<row>\d+)"(?P<attributes>[^<>]*)>\s*'
    rb"<f\b[^<>]*?(?:/>|>[^<]*</f>)\s*(?:<v>(?P<value>[^<]*))?"
)


def read(path: Path, wanted: Collection[str], sheet: str | int | None) -> pd.DataFrame:
    """Return the table of the sheet that has the wanted columns, indexed by the sheet's row numbers."""
    import openpyxl

    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        archives.check_zip(archive, path)
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            name, header = _choose_sheet(book, path, wanted, sheet)
            rows = _filled_rows(book[name], path)
        xml = archive.read(_sheet_member(archive, name))
        recalculates = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    width = max(map(len, rows.values()))
    cells = pd.DataFrame(
        [row + [None] * (width - len(row)) for row in rows.values()], list(rows), dtype=object
    )
    names = cells.loc[header].fillna("")
    body = _fill_merged(cells.loc[header + 1 :], xml)
    _check_formulas(xml, recalculates, names, body.index, wanted, path)
    return body.set_axis(names, axis="columns").infer_objects()


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the size that a sheet states is often wrong
    return sheet.iter_rows(values_only=True)


def _choose_sheet(book: Any, path: Path, wanted: Collection[str], sheet: str | int | None) -> tuple[str, int]:
    """Return the sheet's name and the number of its header row."""
    names = [str(one.title) for one in book.worksheets]
    if sheet is not None and str(sheet) not in names and sheet not in range(len(names)):
        raise DataError(f"{path.name} has no sheet {sheet!r}. {suggestion(sheet, names)}")
    chosen = names if sheet is None else [str(sheet) if str(sheet) in names else names[int(sheet)]]
    found = {}
    for name in chosen:
        top = [
            ["" if value is None else str(_plain(value)) for value in row]
            for row in islice(_rows(book[name]), delimited.LOOK_AHEAD)
        ]
        if any(cell.strip() for row in top for cell in row):
            found[name] = delimited.find_header(top, wanted)
    if not found:
        raise DataError(f"{path.name} is empty, at least in its first {delimited.LOOK_AHEAD} rows.")
    best = max(matches for _, matches in found.values())
    candidates = [name for name, (_, matches) in found.items() if matches == best]
    if len(candidates) > 1 and best:
        raise DataError(
            f"Several sheets of {path.name} could hold the data: {candidates}. Choose one with sheet=."
        )
    return candidates[0], found[candidates[0]][0] + 1


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _filled_rows(sheet: Any, path: Path) -> dict[int, list[Any]]:
    """The rows that hold anything, by number. A sheet that is nearly all empty cells is refused."""
    from openpyxl.cell.cell import ERROR_CODES
    from openpyxl.utils import get_column_letter

    blanks = {"", *ERROR_CODES}
    rows = {}
    filled = visited = widest = 0
    corner = "A1"
    for number, row in enumerate(_rows(sheet), 1):
        visited += len(row) or 1
        if count := len(row) - row.count(None):
            values = [None if value in blanks else _plain(value) for value in row]
            while values and values[-1] is None:
                values.pop()
            rows[number] = values
            filled += count
            if len(values) > widest or number - 1 not in rows:
                corner = f"{get_column_letter(max(len(values), 1))}{number}"
            widest = max(widest, len(values))
        if visited > MAX_CELLS or (count and number * widest > max(ALWAYS_ALLOWED, MAX_SPARSENESS * filled)):
            raise DataError(
                f"Sheet {sheet.title!r} of {path.name} reaches to cell {corner}. Delete any stray cell there, or "
                f"save the table as CSV. The limit is {MAX_SPARSENESS} cells for each filled one, and "
                f"{MAX_CELLS:,} in all."
            )
    return rows


def _sheet_member(archive: zipfile.ZipFile, name: str) -> str:
    """The file of a sheet within the workbook's archive."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = next(sheet.attrib for sheet in sheets if sheet.get("name") == name)
    key = next(value for attribute, value in attributes.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _position(letters: bytes) -> int:
    from openpyxl.utils import column_index_from_string

    return int(column_index_from_string(letters.decode())) - 1


def _fill_merged(body: pd.DataFrame, xml: bytes) -> pd.DataFrame:
    """Give the value of cells that are merged downwards to each of their rows."""
    merged = _MERGED.findall(xml) if b"mergeCell" in xml else []
    if not merged:
        return body
    values = body.to_numpy(dtype=object, copy=True)
    numbers = body.index.to_numpy()
    for letters, top, bottom in merged:
        first, end = np.searchsorted(numbers, [int(top), int(bottom) + 1])
        if first < end and numbers[first] == int(top) and (column := _position(letters)) < values.shape[1]:
            values[first:end, column] = values[first, column]
    return pd.DataFrame(values, body.index, dtype=object)


def _check_formulas(
    xml: bytes, recalculates: bool, names: pd.Series, rows: pd.Index, wanted: Collection[str], path: Path
) -> None:
    """Refuse formulas that a program wrote and no spreadsheet has calculated, in the columns that are used."""
    formulas = list(_FORMULA.finditer(xml)) if b"<f" in xml else []
    # Some writers leave the value out. Others put 0, and ask the spreadsheet to calculate on opening.
    placeholders = recalculates and all(formula["value"] == b"0" for formula in formulas)
    last_data_row = rows[-_FOOTER_ROWS - 1] if len(rows) > 3 * _FOOTER_ROWS else np.inf
    cells: dict[str, str] = {}
    for formula in formulas:
        empty = not formula["value"] and b't="str"' not in formula["attributes"]
        if (empty or placeholders) and names.name < int(formula["row"]) <= last_data_row:
            name = str(names.get(_position(formula["column"]), ""))
            cells.setdefault(name, (formula["column"] + formula["row"]).decode())
    used = {delimited.fold(name) for name in wanted}
    for name, cell in cells.items():
        message = (
            f"Column {name!r} of {path.name} has formulas that were never calculated, as in cell {cell}. "
            "Open the file in a spreadsheet and save it."
        )
        if {delimited.fold(name), delimited.fold(name).rstrip("0123456789")} & used:
            raise DataError(message)
        warnings.warn(message, DataWarning, stacklevel=5)
