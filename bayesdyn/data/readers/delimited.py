"""Text files as people really save them: any encoding, any delimiter, and a title above the header."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.readers import archives

_DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SPELT = {"\\t": "\t", "tab": "\t"}
LOOK_AHEAD = 60


def fold(name: object) -> str:
    """Return a column's name without regard to letter case, spaces or underscores."""
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFC", str(name))).casefold()


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int]:
    """Return the header's position, and how many wanted names it has: the most, or else the first full row."""
    names = {fold(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    matches = [
        len(names & {fold(cell) for cell in row}) * (count > 1)
        for row, count in zip(rows, filled, strict=True)
    ]
    usual = Counter(count for count in filled if count).most_common(1)[0][0] if any(filled) else 0
    full = next((position for position, count in enumerate(filled) if count >= usual), 0)
    best = max(matches, default=0)
    return (matches.index(best) if best > 1 or (best and matches.index(best) <= full) else full), best


def check_encoding(encoding: str | None) -> str | None:
    """Return the name of an encoding, or refuse one that Python does not have."""
    try:
        b"a".decode(encoding or "utf-8", "ignore")
    except (LookupError, TypeError):
        raise DataError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    return encoding


def guessed(name: str, code_page: str, example: str) -> str:
    """The warning for a file that does not say how its letters are written."""
    return (
        f"{name} is not UTF-8 and was read as {code_page}, which gives {example[:40]!r}. If that is garbled, name "
        "the code page, as in encoding='cp1251' (Cyrillic), 'cp1250' (Central European), 'gbk' or 'cp932' (Japanese)."
    )


def decode(data: bytes, name: str, encoding: str | None) -> str:
    """Return the text, in the encoding that a byte-order mark shows, or else the one given, or else a guess."""
    encoding = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), encoding)
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and max(even, odd) > 0.6 * len(data[:400:2]) and min(even, odd) < 5:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"{name} is not in the encoding {encoding}: {error}. Name it with encoding=."
            ) from None
        # One character for each byte keeps numbers right, whatever the code page.
        text = data.decode("latin-1").translate(
            {b: bytes([b]).decode("cp1252", "ignore") or b for b in range(128, 160)}
        )
        if "\0" not in text and (word := re.search(r"[A-Za-z]{0,20}[^\0-\x7f][^\s,;|]*", text)):
            warnings.warn(guessed(name, "Windows-1252", word[0]), DataWarning, stacklevel=5)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise DataError(
            f"{name} is not a text file. Use CSV, Stata, SAS, SPSS, R, Parquet or Excel (.xlsx), unpacked if need be."
        )
    return text


def read(
    path: Path, wanted: Collection[str], encoding: str | None, delimiter: str | None
) -> tuple[pd.DataFrame, str]:
    """Return the cells as text, indexed by line number, and the delimiter."""
    text = decode(archives.unpacked(path), path.name, encoding)
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    if not text.strip():
        raise DataError(f"{path.name} is empty.")
    lines = list(islice(io.StringIO(text[:2_000_000]), LOOK_AHEAD))
    if delimiter is not None and len(delimiter := _SPELT.get(delimiter, delimiter)) != 1:
        raise DataError(f"The delimiter must be one character, not {delimiter!r}.")

    def attempt(candidate: str) -> tuple[tuple[int, bool, int], int, str, list[str]]:
        try:
            rows = [
                next(csv.reader([line.strip(" \n")], delimiter=candidate, skipinitialspace=True), [])
                for line in lines
            ]
        except csv.Error as error:
            raise DataError(f"{path.name} is not a table: {error}") from None
        header, matches = find_header(rows, wanted)
        width = len(rows[header])
        agreeing = sum(len(row) == width for row in rows[header:]) * (width > 1)
        return (matches, candidate != " " and width > 1, agreeing), header, candidate, rows[header]

    _, header, delimiter, names = max(
        map(attempt, [delimiter] if delimiter else _DELIMITERS), key=lambda a: a[0]
    )
    end = header + 1
    if lines[header].count('"') % 2:  # a name that a spreadsheet wrapped
        reader = csv.reader(lines[header:], delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            if (whole := next(reader)) and reader.line_num < len(lines) - header:
                names, end = whole, header + reader.line_num
    if _has_row_names(lines[end:], delimiter, len(names)):
        names = ["", *names]
    frame = _parse(text[sum(map(len, lines[:end])) :], delimiter, len(names), end + 1, path.name)
    return _without_headers(frame, names, path.name).set_axis(names, axis="columns"), delimiter


def _has_row_names(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Whether each row begins with a name for which the header has no cell, as R's write.table has it."""
    lines = [line for line in lines if line.strip()]
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return False
    if (
        len(rows) < 2
        or any(len(row) != width + 1 for row in rows)
        or not any(row[-1].strip() for row in rows)
    ):
        return False
    names = [row[0] for row in rows]
    # Between commas, a cell too many is more likely a decimal comma.
    counted = delimiter != "," and names == [str(number) for number in range(1, len(rows) + 1)]
    return counted or (len(set(names)) == len(names) and all(line.startswith('"') for line in lines))


def _without_headers(frame: pd.DataFrame, names: list[str], name: str) -> pd.DataFrame:
    """Drop the headers of further files that were appended, provided that their columns are in the same order."""
    header = [fold(cell) for cell in names]
    column = next((position for position, cell in enumerate(header) if cell), 0)
    spellings = [mark + cell.strip() for cell in names for mark in ("", "\ufeff")]
    repeated = []
    for line, *cells in frame[frame.iloc[:, column].isin(spellings)].fillna("").itertuples():
        if (row := [fold(cell) for cell in cells]) == header:
            repeated.append(line)
        elif len(set(row) & set(header) - {""}) > max(1, len(header) / 2):
            raise DataError(
                f"Line {line} of {name} is a second header, with other columns or another order than the first. "
                "Join the files by column name."
            )
    return frame.drop(repeated) if repeated else frame


def _numeric(cells: Sequence[str]) -> list[bool]:
    return [bool(re.fullmatch(r'"?-?[0-9][0-9.,]*"?', cell.strip())) for cell in cells]


def _swallowed_a_row(row: Sequence[str], position: int, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines is the rest of its own row, and then what look like further rows."""
    first, *further = (line.split(delimiter) for line in row[position].rstrip("\n").split("\n"))
    if not further or len(first) != width - position:
        return False
    own = _numeric([*row[:position], *first])
    whole = further[:-1] if len(further[-1]) == position + 1 < width else further
    if any(len(cells) != width for cells in whole if cells != [""]):
        return False
    start = _numeric(further[0])[: max(position, 1)]
    return any(own) and start == own[: len(start)]


def _parse(body: str, delimiter: str, width: int, first_line: int, name: str) -> pd.DataFrame:
    """Split the lines below the header into cells, refusing any line whose cells may have shifted."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    if not body.strip():
        raise DataError(f"{name} is empty: it has a header but no rows.")
    columns = [str(position) for position in range(width)]
    frame = None
    # Arrow is fast and strict. Whatever it cannot take as it stands goes line by line.
    if delimiter != " " and f'{delimiter} "' not in body:
        try:
            frame = arrow.read_csv(
                pa.BufferReader(body.encode()),
                arrow.ReadOptions(column_names=columns),
                arrow.ParseOptions(delimiter=delimiter),
                arrow.ConvertOptions(column_types=dict.fromkeys(columns, pa.string())),
            ).to_pandas()
        except pa.ArrowInvalid:
            frame = None
    if frame is not None and len(frame) == body.rstrip("\n").count("\n") + 1:
        frame.index += first_line
    else:
        rows, reader = {}, csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                line, filled = first_line + reader.line_num - 1, [cell for cell in row if cell.strip()]
                if not filled or (len(row) < width and row[0].startswith("#")):
                    continue
                if len(row) < width or any(cell.strip() for cell in row[width:]):
                    raise DataError(
                        f"Line {line} of {name} has {len(row)} cells, but the header has {width}: "
                        f"{delimiter.join(row)[:60]!r}. Remove the line if it is a note; otherwise look for a "
                        "cut-off file, an unquoted delimiter or a decimal comma."
                    )
                if any("\n" in c and _swallowed_a_row(row, i, delimiter, width) for i, c in enumerate(row)):
                    raise csv.Error("a quotation mark is not closed")
                rows[line] = row[:width]
        except csv.Error as error:
            raise DataError(
                f"Cannot read {name} after line {max(rows, default=first_line - 1)}: {error}."
            ) from None
        frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=columns, dtype="str")
    return frame.apply(lambda column: column.str.strip().replace("", None))
