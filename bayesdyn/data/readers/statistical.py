"""Files of Stata, SAS and SPSS: their dates, their code pages and their labels for refusals."""

import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data import labels
from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.readers import archives, codes, delimited

LABELS = "labels"  # the key in a table's attrs: for each column, the label of each code that occurs
_DAY = 86_400  # seconds
_EPOCHS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
# For each program, the display formats of dates and the unit in which they count.
_UNITS = {
    "Stata": {
        r"%-?t[cC].*": "milliseconds",
        r"%-?t?d.*": "days",
        r"%-?tw.*": "weeks",
        r"%-?tm.*": "months",
        r"%-?tq.*": "quarters",
        r"%-?th.*": "halves",
    },
    "SAS": {
        r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|(E|B|IS)8601(D[NTZX]|LX)|[A-Z]{3}DFDT)[\d.]*": "seconds",
        r"(?i)(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|(E|B|IS)8601DA|JULDAY|JULIAN"
        r"|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|NENGO|MINGUO"
        r"|H(EB)?DATE|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX))[\d.]*": "days",
    },
    "SPSS": {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": "seconds"},
}
_SECONDS = {"milliseconds": 0.001, "seconds": 1, "days": _DAY}
_PER_YEAR = {"weeks": 52, "months": 12, "quarters": 4, "halves": 2}
_FARTHEST = 1500  # years from the epoch; a value beyond is no date
_FIRST_UNICODE_STATA = 118
_NUMBER_BYTES = 8


def _dates(column: pd.Series, unit: str, epoch: str) -> pd.Series | None:
    """Return counts from the epoch as dates, or None if some cannot be dates."""
    counts = column.to_numpy(dtype=float)
    per_year = _PER_YEAR.get(unit) or 365.25 * _DAY / _SECONDS[unit]
    if (np.abs(counts) > _FARTHEST * per_year).any():
        return None
    if unit == "weeks":  # Stata's year has exactly 52
        labels = {n: f"{1960 + int(n // 52)}w{int(n % 52) + 1}" for n in column.dropna().unique()}
        return column.map(labels).astype("str")
    if unit in _SECONDS:
        dates = np.datetime64(epoch, "s") + np.floor(counts * _SECONDS[unit]).astype("timedelta64[s]")
    else:
        dates = np.datetime64(epoch, "M") + (counts * (12 // per_year)).astype("timedelta64[M]")
    return pd.Series(dates.astype("datetime64[s]"), column.index)


def with_labels(frame: pd.DataFrame, by_column: Mapping[str, labels.Labels]) -> pd.DataFrame:
    """Note in a table's attrs the labels of the codes that occur, and the codes that are labelled as refusals."""
    occurring, refusals = {}, {}
    for name, labelled in by_column.items():
        values = pd.to_numeric(pd.Series(frame[name].unique()), errors="coerce")
        if found := labels.occurring(labelled, values.dropna().tolist()):
            occurring[name] = found
        if refused := codes.labelled_as_refusals(labelled):
            refusals[name] = refused
    frame.attrs = {LABELS: occurring} | ({codes.REFUSALS: refusals} if refusals else {})
    return frame


def _finish(frame: pd.DataFrame, meta: Any, program: str, wanted: Collection[str]) -> pd.DataFrame:
    """Convert the dates and note the labels. A column that is not wanted cannot stop the reading."""
    used = {delimited.fold(name) for name in wanted}
    by_column = {}
    for name, stored in zip(frame.columns, meta.column_names, strict=True):
        if frame[name].dtype.kind not in "fiu":
            continue
        if labelled := meta.variable_value_labels.get(stored, {}):
            by_column[name] = labelled
        display = meta.original_variable_types.get(stored) or ""
        unit = next((unit for form, unit in _UNITS[program].items() if re.fullmatch(form, display)), None)
        if unit is None:
            continue
        dates = _dates(frame[name], unit, _EPOCHS[program])
        if dates is not None:
            frame[name] = dates
        elif delimited.fold(name) in used:
            row = int(frame[name].abs().argmax())
            raise DataError(
                f"Column {name!r} has the date format {display}, but {frame[name].iloc[row]:.15g} in row "
                f"{row + 1} is no date. Correct the value or the format."
            )
    return with_labels(frame, by_column)


def read_stata(path: Path, wanted: Collection[str], encoding: str | None) -> pd.DataFrame:
    """Read a ``.dta`` file, gzipped or not."""
    import pyreadstat

    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(archives.GZIP):
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, path.name.removesuffix(".gz"))
            data = archives.unpacked(path)
            if data.startswith(archives.GZIP):
                raise DataError(f"{path.name} is gzipped twice. Unpack it first.")
            plain.write_bytes(data)
            return read_stata(plain, wanted, encoding)
    # Codes, not labels: labels may repeat, and ages or years that carry a label are still numbers.
    frame = pd.read_stata(path, convert_categoricals=False, convert_dates=False, compression=None)
    # pandas keeps each column's own precision, but does not tell its format or its labels.
    try:
        meta = pyreadstat.read_dta(str(path), metadataonly=True)[1]
    except (pyreadstat.ReadstatError, UnicodeError):
        meta = pyreadstat.read_dta(str(path), metadataonly=True, encoding="latin1")[1]
    release = re.search(rb"<release>(\d+)", start)
    if not release or int(release[1]) < _FIRST_UNICODE_STATA:
        frame = _recode(frame, path.name, encoding)
    return _finish(frame, meta, "Stata", wanted)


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
    right: Mapping[str, str] = {t: delimited.decode(t.encode("latin-1"), name, encoding) for t in foreign}
    for column in texts:
        frame[column] = frame[column].map(right).fillna(frame[column]).astype("str")
    return frame.rename(columns=right)


def _check_size(read: Callable[..., tuple[pd.DataFrame, Any]], path: Path) -> None:
    """Refuse a file whose rows would unpack past the limit of an archive."""
    meta = read(metadataonly=True)[1]
    row = sum(max(width, _NUMBER_BYTES) for width in meta.variable_storage_width.values()) or _NUMBER_BYTES
    rows = meta.number_rows
    if rows is None or rows < 0:  # the header need not say, so look for a row beyond the limit
        most = archives.limit(path) // row
        rows = most + len(read(row_offset=most, row_limit=1)[0])
    archives.check_size(rows * row, path)


def read_sas_or_spss(kind: str, path: Path, wanted: Collection[str], encoding: str | None) -> pd.DataFrame:
    """Read a file of the kind "SAS", "SAS transport" or "SPSS"."""
    import pyreadstat

    function = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav"}[kind]
    read = partial(
        getattr(pyreadstat, function), str(path), encoding=encoding, disable_datetime_conversion=True
    )
    try:
        if kind != "SAS transport":  # which is never compressed
            _check_size(read, path)
        frame, meta = read()
    except (pyreadstat.ReadstatError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            raise DataError(
                f"Cannot decode the text of {path.name}. Name its code page with encoding=."
            ) from error
        raise
    return _finish(frame, meta, kind.split()[0], wanted)
