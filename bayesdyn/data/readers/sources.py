"""One table from a file for each wave, or from a list of files."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from bayesdyn.data import labels
from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.readers import alignment, codes, wave_names, wide
from bayesdyn.data.readers.delimited import fold
from bayesdyn.data.readers.files import RawTable, find_column, read_table
from bayesdyn.data.readers.options import Options

_LAYOUT = ("encoding", "delimiter", "sheet", "dictionary")


def read_source(source: Any, options: Options) -> tuple[RawTable, Options]:
    """Return the table, and the options with its columns' names in place of any that held a wave's name."""
    layout: dict[str, Any] = {name: getattr(options, name) for name in _LAYOUT}
    dated = isinstance(source, Mapping)
    if isinstance(source, RawTable) or not (dated or isinstance(source, list | tuple)):
        return _with_names_joined(read_table(source, options.wanted, **layout), options)
    if not source:
        raise DataError("There is no file to read: the list is empty.")
    if dated and len(options.times) > 1:
        raise DataError("The keys of the files are their dates, so leave out time=.")
    tables = {}
    for position, (key, one) in enumerate(source.items() if dated else enumerate(source), 1):
        label = os.path.basename(one) if isinstance(one, str | os.PathLike) else f"table {position}"
        label = f"{label} (file {position})" if label in tables else label
        if dated and isinstance(options.dictionary, Mapping):
            layout["dictionary"] = options.dictionary.get(key)
        table = read_table(one, options.wanted, **layout)
        tables[label] = _of_one_wave(table, key, options, label) if dated else table
    options = options.without_patterns() if dated else options
    needed = [*options.ids, options.y] if dated else [*options.ids, *options.times, options.y]
    needed = [name for name in needed if name not in options.names_by_wave]
    tables = _named_alike(tables, needed, dated)
    frames = [table.frame for table in tables.values()]
    ids = list(filter(None, (find_column(frames[0], name) for name in options.ids)))
    for name in ids:
        alignment.align_ids(frames, name)
    if alignment.align_numbers(tables, options):
        options = dataclasses.replace(options, decimal=".")
    alignment.check_labels({label: table.labels for label, table in tables.items()})
    alignment.check_words(tables, ids)
    return _with_names_joined(_stack(tables.values()), options)


def _with_names_joined(table: RawTable, options: Options) -> tuple[RawTable, Options]:
    """Apply ``wave_names`` to a long table. A wide one keeps its names until it is made long."""
    if not options.names_by_wave or (dates := wave_names.dates_of_long_table(table.frame, options)) is None:
        return table, options
    variables = wave_names.columns(table.frame, options)
    frame, options = wide.without_codes_of_waves(table.frame, variables, options)
    frame = wave_names.joined(frame, dates, variables)
    frame.attrs = wide.refusals_by_variable(table.frame, variables)
    joined = RawTable(frame, table.delimiter, labels_by_variable(table, variables))
    return joined, dataclasses.replace(options, wave_names=None)


def labels_by_variable(
    table: RawTable, variables: Mapping[str, Mapping[str, str]]
) -> dict[str, labels.Labels]:
    """Return the labels of a table in which each variable's columns, one for each wave, are made one."""
    by_wave: dict[str, dict[str, labels.Labels]] = {}
    for variable, names in variables.items():
        for wave, name in names.items():
            by_wave.setdefault(wave, {})[variable] = table.labels.get(name, {})
    alignment.check_labels(by_wave, "waves")
    return dict(table.labels) | _merged(by_wave.values())


def _merged(parts: Collection[Mapping[str, labels.Labels]]) -> dict[str, labels.Labels]:
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: labels.merged(part.get(name, {}) for part in parts) for name in names}


def _of_one_wave(table: RawTable, date: Any, options: Options, label: str) -> RawTable:
    """Give a wave's table its date, and take the wave's name out of the names of its columns."""
    table = _renamed(table, wave_names.in_one_wave(table.frame, date, options, label))
    if wide.WAVE in options.y:
        table = _renamed(table, wide.names_in_one_wave(table.frame.columns, date, options, label))
    if own := find_column(table.frame, options.times[0]):
        table = _renamed(table, {own: f"{own}_original"})
    return table._replace(frame=table.frame.assign(**{options.times[0]: date}))


def _named_alike(
    tables: Mapping[str, RawTable], needed: Sequence[str], all_need: bool
) -> dict[str, RawTable]:
    """Spell each column's name as the first file that has it does, and put the file's name in its rows' labels."""
    spellings: dict[str, str] = {}
    renamed = {}
    for label, (frame, delimiter, labelled) in tables.items():
        for name in needed:
            expected = all_need or any(find_column(table.frame, name) for table in tables.values())
            if expected and not find_column(frame, name):
                raise DataError(f"{label} has no column {name!r}. {suggestion(name, frame.columns)}")
        if frame.columns.has_duplicates:
            raise DataError(f"{label} has two columns of the same name. Rename one.")
        folded = frame.columns.map(fold)
        names = {n: spellings.setdefault(fold(n), n) for n in frame.columns[~folded.duplicated(keep=False)]}
        table = RawTable(frame.set_axis(frame.index.astype("str") + f" of {label}"), delimiter, labelled)
        renamed[label] = _renamed(table, names)
    return renamed


def _renamed(table: RawTable, names: Mapping[str, str]) -> RawTable:
    """Rename columns, and with them what the file says of their codes."""
    frame = table.frame.rename(columns=names)
    if refusals := frame.attrs.get(codes.REFUSALS):
        frame.attrs = {codes.REFUSALS: {names.get(name, name): found for name, found in refusals.items()}}
    return RawTable(
        frame, table.delimiter, {names.get(name, name): found for name, found in table.labels.items()}
    )


def _stack(tables: Collection[RawTable]) -> RawTable:
    refusals: dict[str, list[float]] = {}
    for table in tables:
        for name, values in table.frame.attrs.get(codes.REFUSALS, {}).items():
            refusals.setdefault(name, []).extend(values)
    delimiters = {table.delimiter for table in tables} - {None}
    stacked = pd.concat([table.frame for table in tables])
    stacked.attrs = {codes.REFUSALS: refusals} if refusals else {}
    # Only where all text files have commas between cells is the point taken to be the decimal mark.
    delimiter = max(delimiters, key=lambda one: one != ",", default=None)
    return RawTable(stacked, delimiter, _merged([table.labels for table in tables]))
