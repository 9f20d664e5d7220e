"""Reading a table from a file of any supported format."""

import os
import re
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.readers import delimited, excel, fixed_width, parquet, r_files, stata_syntax, statistical


class RawTable(NamedTuple):
    """A table as the file has it. The index is the row's number in the file, for messages."""

    frame: pd.DataFrame
    delimiter: str | None = None  # of a text file, whose cells are all still text
    labels: Mapping[str, Mapping[Any, str]] = MappingProxyType({})  # of each column's codes


def read_table(
    source: Any,
    wanted: Collection[str] = (),
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
    dictionary: Any = None,
) -> RawTable:
    """Read a file or take a table. The ``wanted`` column names help to find a header below a title."""
    if isinstance(source, RawTable):  # already read, to see what it holds
        return source
    if dictionary is not None:
        return _read_described(source, dictionary, wanted, delimited.check_encoding(encoding), delimiter)
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if name is not None and name not in source.columns]
        return RawTable(_tidy(source.reset_index(named) if named else source, 1))
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        return RawTable(_tidy(_from_arrow(source), 1))
    path = Path(source).expanduser()
    kind, encoding = _format(path), delimited.check_encoding(encoding)
    if kind == "text":
        frame, delimiter = delimited.read(path, wanted, encoding, delimiter)
        return RawTable(_tidy(frame), delimiter)
    try:
        frame = _read_binary(kind, path, wanted, encoding, sheet)
    except (DataError, DataWarning, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise DataError(f"Cannot read {path.name} in {kind} format. Is it damaged? {error}") from error
    labels = frame.attrs.pop(statistical.LABELS, {})  # pandas would copy them at every step
    return RawTable(_tidy(frame, None if kind == "Excel" else 1), labels=labels)


def _read_described(
    source: Any, dictionary: Any, wanted: Collection[str], encoding: str | None, delimiter: str | None
) -> RawTable:
    """Read text with its Stata dictionary or do-file. One that has only labels goes with a delimited file."""
    files = list(dictionary) if isinstance(dictionary, list | tuple) else [dictionary]
    if not files or not all(isinstance(file, str | os.PathLike) for file in files):
        raise DataError("dictionary= takes the path of a Stata dictionary or do-file, or a list of them.")
    if not isinstance(source, str | os.PathLike) or _format(path := Path(source).expanduser()) != "text":
        raise DataError("dictionary= describes a text file, and this source is none. Leave it out.")
    described = stata_syntax.read([Path(file).expanduser() for file in files], encoding)
    if described.fields:
        frame, delimiter = fixed_width.read(path, described, encoding), None
    else:
        frame, delimiter = delimited.read(path, wanted, encoding, delimiter)
    frame = _tidy(frame)
    single = frame.columns[~frame.columns.duplicated(keep=False)]
    frame = statistical.with_labels(frame, {n: described.labels[n] for n in single if n in described.labels})
    return RawTable(frame, delimiter, frame.attrs.pop(statistical.LABELS))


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
    if suffix in (".rds", ".rda", ".rdata"):
        return "R"
    if suffix in (".do", ".dct"):
        raise DataError(
            f"{path.name} describes data. Give it as dictionary=, and the text file as the source."
        )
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


def _from_arrow(source: Any) -> pd.DataFrame:
    """Take a table of polars, Arrow or any library that hands its data to Arrow."""
    if type(source).__name__ == "LazyFrame":
        source = source.collect()
    if not hasattr(source, "__arrow_c_stream__") or isinstance(source, pd.Series):
        raise TypeError(f"Expected a path or a DataFrame, not {type(source).__name__}.")
    return parquet.to_frame(pa.table(source))


def _read_binary(
    kind: str, path: Path, wanted: Collection[str], encoding: str | None, sheet: str | int | None
) -> pd.DataFrame:
    if kind == "Excel":
        return excel.read(path, wanted, sheet)
    if kind == "Parquet":
        return parquet.open_dataset(path).read()
    if kind == "R":
        return r_files.read(path, wanted, encoding, sheet)
    if kind == "Stata":
        return statistical.read_stata(path, wanted, encoding)
    return statistical.read_sas_or_spss(kind, path, wanted, encoding)
