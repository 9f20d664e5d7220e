"""Reading a table from a file of any supported format."""

import re
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data import delimited
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, DataWarning, suggestion

_STATA_UNITS = {"%tm": "months", "%tq": "quarters", "%td": "days", "%d": "days"}
# SAS's and SPSS's formats for months, quarters and years, which pyreadstat leaves as numbers.
_SAS_DATES = r"(MONYY|(YYMM|MMYY|YYQR?)[BCDNPS]?|YYMON|YEAR)\d*\.?"
_SPSS_DATES = r"(MOYR|QYR|WKYR)[\d.]*"
_SPSS_EPOCH = 141_428 * 86_400  # seconds from the start of the Gregorian calendar to 1970


class Table(NamedTuple):
    """A table as the file has it. The index is the row's number in the file, for messages."""

    frame: pd.DataFrame
    delimiter: str | None = None  # of a text file, whose cells are all still text


def read_table(
    source: PathLike | pd.DataFrame | Table,
    wanted: Collection[str] = (),
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a file or take a DataFrame. The ``wanted`` column names help to find a header below a title."""
    if isinstance(source, Table):  # already read, to see what it holds
        return source
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if name is not None and name not in source.columns]
        return Table(_tidy(source.reset_index(named) if named else source, 1))
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise TypeError(f"Expected a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    kind, encoding = _format(path), delimited.check_encoding(encoding)
    if kind == "text":
        frame, delimiter = delimited.read(path, wanted, encoding, delimiter)
        return Table(_tidy(frame), delimiter)
    try:
        frame = _read_excel(path, wanted, sheet) if kind == "Excel" else _READERS[kind](path, encoding)
    except (DataError, DataWarning, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise DataError(f"Cannot read {path.name} in {kind} format. Is it damaged? {error}") from error
    return Table(_tidy(frame, None if kind == "Excel" else 1))


def find_column(frame: pd.DataFrame, name: str) -> str | None:
    """Return the column of that name, in any letter case and with or without spaces, if there is one."""
    if name in frame:
        return name
    matches = [column for column in frame.columns if delimited.fold(column) == delimited.fold(name)]
    if len(matches) > 1:
        raise DataError(f"The name {name!r} could mean any of the columns {matches}. Give one exactly.")
    return matches[0] if matches else None


def _format(path: Path) -> str:
    """Tell the format from the first bytes where they are distinctive, and else from the name."""
    if path.is_dir():
        if not any(path.rglob("*.parquet")):
            raise DataError(f"{path} is a folder without Parquet files. Name a file.")
        return "Parquet"
    if not path.exists():
        near = suggestion(path.name, (p.name for p in path.parent.iterdir())) if path.parent.is_dir() else ""
        raise FileNotFoundError(f"There is no file {path}. {near.partition('Choose')[0]}".strip())
    with path.open("rb") as file:
        start = file.read(16)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if not start:
        raise DataError(f"{path.name} is empty.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path.name} is in Excel's old binary format, or has a password. Save it as .xlsx or CSV."
        )
    if start.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return "Parquet"
    if suffix in (".xlsx", ".xlsm") or (
        zipfile.is_zipfile(path)
        and start.startswith(b"PK")
        and zipfile.Path(path, "xl/workbook.xml").exists()
    ):
        return "Excel"
    names = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS transport", ".sav": "SPSS", ".zsav": "SPSS"}
    kind = "Stata" if start.startswith(b"<stata_dta>") else names.get(suffix, "text")
    if kind == "Stata" and not re.match(rb"<stata_dta>|.[\0-\2]|\x1f\x8b", start, re.DOTALL):
        raise DataError(f"{path.name} is not a Stata file. If it is text, name it .csv.")
    if kind not in ("Stata", "text") and start.startswith(b"\x1f\x8b"):
        raise DataError(f"{path.name} is a gzipped {kind} file. Unpack it first.")
    # The format has no count of rows, but is written in whole lines of 80 bytes.
    if kind == "SAS transport" and path.stat().st_size % 80:
        raise DataError(f"{path.name} is cut off, or is not a SAS transport file.")
    return kind


def _tidy(frame: pd.DataFrame, first_row: int | None = None) -> pd.DataFrame:
    """Trim the header, number the rows if they are not yet, and drop empty rows and nameless empty columns."""
    frame = frame.set_axis([" ".join(str(name).split()) for name in frame.columns], axis="columns")
    if first_row is not None:
        frame.index = pd.RangeIndex(first_row, first_row + len(frame))
    filled = frame.notna()
    frame = frame.loc[:, (frame.columns != "") | filled.any().to_numpy()]
    frame = frame if filled.any(axis=1).all() else frame[filled.any(axis=1)]
    if frame.empty:
        raise DataError("The table is empty: it has no rows of data.")
    return frame.set_axis([name or f"column_{i + 1}" for i, name in enumerate(frame.columns)], axis="columns")


def _read_stata(path: Path, encoding: str | None) -> pd.DataFrame:
    # Codes, not labels: labels may repeat, and ages or years that carry a label are still numbers.
    with pd.read_stata(path, iterator=True, convert_categoricals=False, convert_dates=False) as reader:
        frame = reader.read()
        formats = dict(zip(frame.columns, reader._fmtlist, strict=True))
        unicode = reader._format_version >= 118
    for name, display in formats.items():
        display = display.replace("%-", "%")
        unit = next((unit for prefix, unit in _STATA_UNITS.items() if display.startswith(prefix)), None)
        if display.startswith(("%tc", "%tC")):
            frame[name] = pd.to_datetime(frame[name], unit="ms", origin="1960-01-01")
        elif unit == "days":
            frame[name] = pd.to_datetime(frame[name].astype(float), unit="D", origin="1960-01-01")
        elif unit or display.startswith("%th"):
            months = frame[name].to_numpy(dtype=float) * {"months": 1, "quarters": 3, None: 6}[unit]
            frame[name] = (np.datetime64("1960-01") + months.astype("timedelta64[M]")).astype("datetime64[s]")
    return frame if unicode else _recode(frame, path.name, encoding)


def _recode(frame: pd.DataFrame, name: str, encoding: str | None) -> pd.DataFrame:
    """Before version 14 Stata wrote text in an unnamed code page, which pandas takes to be Latin-1."""
    texts = [column for column in frame if isinstance(frame[column].dtype, pd.StringDtype)]
    cells = (text for column in texts for text in frame[column].dropna().unique())
    foreign = [text for text in (*frame.columns, *cells) if not text.isascii()]
    if not foreign:
        return frame
    if encoding is None:
        warnings.warn(delimited.guessed(name, "Latin-1", foreign[0]), DataWarning, stacklevel=5)
        return frame
    right = {text: delimited.decode(text.encode("latin-1"), name, encoding) for text in foreign}
    for column in texts:
        frame[column] = frame[column].map(right).fillna(frame[column]).astype("str")
    return frame.rename(columns=right)


def _read_with_readstat(function: str) -> Any:
    def read(path: Path, encoding: str | None) -> pd.DataFrame:
        import pyreadstat

        try:
            frame, meta = getattr(pyreadstat, function)(
                str(path), encoding=encoding, dates_as_pandas_datetime=True
            )
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise DataError(
                    f"Cannot decode the text of {path.name}. Name its code page with encoding=."
                ) from error
            raise
        for name, display in meta.original_variable_types.items():
            if frame[name].dtype.kind == "f" and re.fullmatch(_SAS_DATES, display or ""):
                frame[name] = pd.to_datetime(frame[name], unit="D", origin="1960-01-01")
            elif frame[name].dtype.kind == "f" and re.fullmatch(_SPSS_DATES, display or ""):
                frame[name] = pd.to_datetime(frame[name] - _SPSS_EPOCH, unit="s")
        return frame

    return read


def _read_parquet(path: Path, encoding: str | None) -> pd.DataFrame:
    frame = pd.read_parquet(path)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _read_excel(path: Path, wanted: Collection[str], sheet: str | int | None) -> pd.DataFrame:
    with pd.ExcelFile(path, engine="openpyxl") as book:
        names = [str(name) for name in book.sheet_names]
        if sheet is not None and str(sheet) not in names and sheet not in range(len(names)):
            raise DataError(f"{path.name} has no sheet {sheet!r}. {suggestion(sheet, names)}")
        chosen = names if sheet is None else [str(sheet) if str(sheet) in names else names[int(sheet)]]
        sheets = {
            name: pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False, na_values=[""])
            for name in chosen
        }
    sheets = {name: cells for name, cells in sheets.items() if len(cells)}
    if not sheets:
        raise DataError(f"{path.name} is empty.")
    found = {
        name: delimited.find_header(c.head(60).fillna("").astype(str).values.tolist(), wanted)
        for name, c in sheets.items()
    }
    best = max(matches for _, matches in found.values())
    candidates = [name for name, (_, matches) in found.items() if matches == best]
    if len(candidates) > 1 and best:
        raise DataError(
            f"Several sheets of {path.name} could hold the data: {candidates}. Choose one with sheet=."
        )
    cells, header = sheets[candidates[0]], found[candidates[0]][0]
    frame = cells.iloc[header + 1 :].set_axis(cells.iloc[header].fillna(""), axis="columns")
    return frame.set_axis(frame.index + 1).infer_objects()


_READERS = {
    "Stata": _read_stata,
    "Parquet": _read_parquet,
    "SAS": _read_with_readstat("read_sas7bdat"),
    "SAS transport": _read_with_readstat("read_xport"),
    "SPSS": _read_with_readstat("read_sav"),
}
