"""One table from a file for each wave, or from a list of files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesdyn.data import codes, keys, numbers, wide
from bayesdyn.data.delimited import fold
from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.files import Table, find_column, read_table
from bayesdyn.data.options import Options


def read_source(source: Any, options: Options) -> tuple[Table, Options]:
    """Return the table, and the options with its columns' names in place of any that held a wave's name."""
    layout: dict[str, Any] = {name: getattr(options, name) for name in ("encoding", "delimiter", "sheet")}
    dated = isinstance(source, Mapping)
    if isinstance(source, Table) or not (dated or isinstance(source, list | tuple)):
        return read_table(source, options.wanted, **layout), options
    if not source:
        raise DataError("There is no file to read: the list is empty.")
    if dated and len(options.times) > 1:
        raise DataError("The keys of the files are their dates, so leave out time=.")
    tables = {}
    for position, (key, one) in enumerate(source.items() if dated else enumerate(source), 1):
        label = os.path.basename(one) if isinstance(one, str | os.PathLike) else f"table {position}"
        label = f"{label} (file {position})" if label in tables else label
        table = read_table(one, options.wanted, **layout)
        frame = _of_one_wave(table.frame, key, options, label) if dated else table.frame
        tables[label] = Table(frame, table.delimiter)
    options = options.without_patterns() if dated else options
    needed = [*options.ids, options.y] if dated else [*options.ids, *options.times, options.y]
    return _stack(tables, needed, options.ids, dated), options


def _of_one_wave(frame: pd.DataFrame, date: Any, options: Options, label: str) -> pd.DataFrame:
    """Give a wave's table its date, and take the wave's name out of the names of its columns."""
    if wide.WAVE in options.y:
        frame = frame.rename(columns=wide.names_in_one_wave(frame.columns, date, options, label))
    own = find_column(frame, options.times[0])
    frame = frame.rename(columns={own: f"{own}_original"}) if own else frame
    return frame.assign(**{options.times[0]: date})


def _stack(tables: Mapping[str, Table], needed: Sequence[str], ids: Sequence[str], all_need: bool) -> Table:
    spellings: dict[str, str] = {}
    refusals: dict[str, list[float]] = {}
    frames = []
    for label, (frame, _) in tables.items():
        for name in needed:
            expected = all_need or any(find_column(table.frame, name) for table in tables.values())
            if expected and not find_column(frame, name):
                raise DataError(f"{label} has no column {name!r}. {suggestion(name, frame.columns)}")
        if frame.columns.has_duplicates:
            raise DataError(f"{label} has two columns of the same name. Rename one.")
        folded = frame.columns.map(fold)
        names = {n: spellings.setdefault(fold(n), n) for n in frame.columns[~folded.duplicated(keep=False)]}
        for name, values in frame.attrs.get(codes.REFUSALS, {}).items():
            refusals.setdefault(names.get(name, name), []).extend(values)
        frames.append(frame.rename(columns=names).set_axis(frame.index.astype("str") + f" of {label}"))
    for column in filter(None, (find_column(frames[0], name) for name in ids)):
        if len({frame[column].dtype for frame in frames}) > 1:
            _align_ids(frames, column)
    delimiters = {table.delimiter for table in tables.values()} - {None}
    stacked = pd.concat(frames)
    stacked.attrs = {codes.REFUSALS: refusals} if refusals else {}
    # Only where all text files have commas between cells is the point taken to be the decimal mark.
    return Table(stacked, max(delimiters, key=lambda one: one != ",", default=None))


def _align_ids(frames: Sequence[pd.DataFrame], name: str) -> None:
    """Store ids alike in every file, so that 7, 7.0 and "7" are one person and long ids are not rounded."""
    columns = [keys.clean_ids(frame[name], typed=True) for frame in frames]
    whole = not any(numbers.is_text(column) or (column.dropna() % 1 != 0).any() for column in columns)
    for frame, column in zip(frames, columns, strict=True):
        frame[name] = column.astype("Int64") if whole else keys.as_text(column)
