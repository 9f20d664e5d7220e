"""R's ``.rds`` and ``.rda`` files, through the library ``rdata``, which evaluates nothing in them."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.readers import archives, delimited, statistical

_DAY = 86_400  # seconds
_NO_INTEGER64 = np.iinfo(np.int64).min


class _Labelled(NamedTuple):
    """A column of the package haven."""

    values: Any
    labels: dict[float, str]


class _Frame(NamedTuple):
    """A data frame, whose columns are converted only if it is the one that is wanted."""

    columns: Mapping[str, Any]


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
    codes = attributes.get("labels")
    if np.asarray(values).dtype.kind not in "fiu":
        return _Labelled(values, {})
    values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    low, high = attributes.get("na_range", (np.inf, np.inf))
    missing = np.isin(values, attributes.get("na_values", ())) | ((low <= values) & (values <= high))
    labels = {} if codes is None or not hasattr(codes, "to_series") else codes.to_series().dropna()
    return _Labelled(np.where(missing, np.nan, values), {code: str(text) for text, code in labels.items()})


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Series:
    levels = pd.Series([None, *attributes["levels"]], dtype="str")
    column = levels.take(np.ma.filled(codes, 0)).reset_index(drop=True)
    is_numeric = pd.to_numeric(levels.dropna(), errors="coerce").notna().all()
    return column if is_numeric else column.astype(pd.CategoricalDtype(levels.dropna().unique()))


def _seconds(counts: Any) -> pd.Series:
    return pd.Series(pd.to_datetime(np.ma.filled(np.ma.asarray(counts).astype(float), np.nan), unit="s"))


def _time(counts: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """The time on the clock of its own zone, or midnight on 1 January could fall in the year before."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    return _seconds(counts).dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)


def _integer64(values: Any, attributes: Mapping[str, Any]) -> Any:
    whole = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == _NO_INTEGER64)


_CLASSES: dict[str | bytes, Any] = {
    "data.frame": lambda columns, attributes: _Frame(columns),
    "factor": _factor,
    "haven_labelled": _labelled,
    "labelled": _labelled,
    "Date": lambda days, attributes: _seconds(np.ma.asarray(days).astype(float) * _DAY),
    "POSIXct": _time,
    "integer64": _integer64,
}


def _column(values: Any) -> pd.Series | None:
    """None for a column that is itself a list, a matrix or a table."""
    if isinstance(values, _Labelled):
        values = values.values
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if not hasattr(values, "dtype") or np.size(values) != len(values):
        return None
    if np.ma.is_masked(values):
        return pd.Series(np.ma.filled(values.astype(float), np.nan).ravel())
    values = np.asarray(values).ravel()
    if values.dtype == object and any(isinstance(cell, bytes) for cell in values):
        raise UnicodeError
    return pd.Series(values, dtype="str" if values.dtype.kind in "OU" else None)


def _frames(data: bytes, encoding: str | None) -> dict[str, _Frame]:
    """The data frames of a file by name. Its functions and fitted models are not converted, so they cannot fail."""
    import rdata

    parsed = rdata.parser.parse_data(data)
    default = encoding or parsed.extra.encoding or "utf-8"
    convert = rdata.conversion.SimpleConverter(_CLASSES, default_encoding=default).convert
    node, objects = parsed.object, {}
    while node.info.type is rdata.parser.RObjectType.LIST and node.tag is not None:  # a workspace
        name = str(convert(node.tag))
        objects[name], node = node.value
    return {
        name: convert(each)
        for name, each in (objects or {"": node}).items()
        if each.info.type is rdata.parser.RObjectType.VEC
        and each.attributes is not None
        and "data.frame" in convert(each.attributes).get("class", ())
    }


def _chosen(
    frames: Mapping[str, _Frame], name: str, wanted: Collection[str], sheet: str | int | None
) -> _Frame:
    if not frames:
        raise DataError(f"{name} holds no data frame. In R, save as.data.frame() of the panel.")
    if sheet is not None and "" not in frames:
        if sheet not in frames:
            raise DataError(f"{name} has no data frame {sheet!r}. {suggestion(sheet, frames)}")
        return frames[str(sheet)]
    names = set(map(delimited.fold, wanted))
    matches = {key: len(names & set(map(delimited.fold, frame.columns))) for key, frame in frames.items()}
    best = [key for key, count in matches.items() if count == max(matches.values())]
    if len(best) > 1:
        raise DataError(f"{name} holds the data frames {best}. Name one, as in sheet={best[0]!r}.")
    return frames[best[0]]


def read(path: Path, wanted: Collection[str], encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    """Return the data frame of an ``.rds`` file, or that one of an ``.rda`` file which has the wanted columns."""
    data = archives.unpacked(path)
    if data.startswith(archives.STREAMS):
        raise DataError(f"{path.name} is compressed twice. Unpack it first.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes that only add to a data frame, as tibbles do
            frames = _frames(data, encoding)
        given = _chosen(frames, path.name, wanted, sheet).columns
        columns = {str(name): _column(values) for name, values in given.items()}
    except UnicodeError:
        raise DataError(
            f"Cannot decode the text of {path.name}. Name its code page with encoding=."
        ) from None
    frame = pd.DataFrame({name: column for name, column in columns.items() if column is not None})
    labels = {str(name): values.labels for name, values in given.items() if isinstance(values, _Labelled)}
    return statistical.with_labels(frame, labels)
