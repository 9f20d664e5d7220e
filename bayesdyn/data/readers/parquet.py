"""Arrow tables, and Parquet files or folders whose files need not agree in their columns."""

import json
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from bayesdyn.data.errors import DataError
from bayesdyn.data.readers.delimited import fold

ALWAYS_ALLOWED = 20_000_000  # cells
MAX_CELLS_A_BYTE = 200  # real tables have fewer than 10
_SAFE_DIGITS = 18  # always fit in 64 bits
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Convert a table. Whole numbers of 64 bits stay whole beside a null, since floats would round them."""
    columns = {}
    for position, field in enumerate(table.schema):
        column = _plain(table.column(position), field)
        mapper = _NULLABLE.get if column.null_count else None
        columns[position] = column.to_pandas(date_as_object=False, types_mapper=mapper)
    return pd.DataFrame(columns, copy=False).set_axis(table.column_names, axis="columns")


def _frequency(field: pa.Field) -> str | None:
    """The frequency of a column of pandas' periods, whether or not pandas has told Arrow of that type."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return str(json.loads(field.type.__arrow_ext_serialize__())["freq"])
    if (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"])
    return None


def _plain_type(field: pa.Field) -> pa.DataType:
    kind = field.type
    if _frequency(field):
        return pa.timestamp("us")
    if pa.types.is_decimal(kind):
        return pa.float64() if kind.scale else pa.int64()
    if pa.types.is_dictionary(kind):
        text = kind.value_type in (pa.string(), pa.large_string(), pa.string_view())
        return pa.dictionary(pa.int32(), pa.large_string(), kind.ordered) if text else kind.value_type
    return pa.large_string() if kind == pa.string_view() else kind


def _plain(column: Any, field: pa.Field) -> Any:
    if frequency := _frequency(field):
        ordinals = column.cast(pa.int64()).fill_null(np.iinfo(np.int64).min).to_numpy()
        column = pa.array(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_timestamp())
    kind = _plain_type(field)
    try:
        return column if column.type == kind else column.cast(kind)
    except pa.ArrowInvalid:
        if not pa.types.is_decimal(field.type):
            raise
        return column.cast(pa.large_string())  # past 64 bits; text keeps an id exact


def _stored_type(path: Path, field: pa.Field) -> pa.DataType:
    """The type that :func:`_plain` gives a file's column, which for long whole numbers depends on their values."""
    kind = _plain_type(field)
    if pa.types.is_decimal(field.type) and kind == pa.int64() and field.type.precision > _SAFE_DIGITS:
        with pq.ParquetFile(path) as reader:
            batches = reader.iter_batches(columns=[field.name])
            if any(_plain(batch.column(0), field).type != kind for batch in batches):
                return pa.large_string()
    return kind


class _File(NamedTuple):
    path: str
    fields: dict[str, pa.Field]  # by the name that the column has in the whole
    partition: dict[str, Any]  # the values that the folders' names give
    numbering: dict[str, range]  # an index that pandas wrote as a range


@dataclass(frozen=True)
class Dataset:
    """Parquet files with the columns of them all, matched by name in any letter case, in types that hold all."""

    files: tuple[_File, ...]
    types: dict[str, pa.DataType]

    def pieces(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Yield some columns of all rows, a million rows at a time."""
        for file in self.files:
            stored = [file.fields[name].name for name in columns if name in file.fields]
            if file.numbering or not stored:
                yield self._read(file, columns)
                continue
            with pq.ParquetFile(file.path) as reader:
                for batch in reader.iter_batches(1_000_000, columns=stored):
                    yield self._conform(pa.Table.from_batches([batch]), file, columns)

    def read(
        self, columns: Sequence[str] | None = None, between: tuple[str, Any, Any] | None = None
    ) -> pd.DataFrame:
        """Read all rows, or those in which a column lies between two values."""
        names = list(self.types) if columns is None else columns
        return to_frame(pa.concat_tables([self._read(file, names, between) for file in self.files]))

    def _read(self, file: _File, columns: Sequence[str], between: Any = None) -> pa.Table:
        stored = [file.fields[name].name for name in columns if name in file.fields]
        source = ds.dataset(file.path, format="parquet")
        if between is None:
            return self._conform(source.to_table(stored), file, columns)
        name = between[0]
        kind = _decoded(self.types[name])
        low, high = (pa.scalar(value, kind) for value in between[1:])
        field = file.fields.get(name)
        if field is not None and _decoded(field.type) == kind and not file.numbering:
            key = ds.field(field.name)  # lets Arrow skip the groups of rows that are out of range
            return self._conform(source.to_table(stored, filter=(key >= low) & (key <= high)), file, columns)
        table = self._conform(source.to_table(stored), file, columns)
        values = table[name].cast(kind)
        return table.filter(pc.and_(pc.greater_equal(values, low), pc.less_equal(values, high)))

    def _conform(self, table: pa.Table, file: _File, columns: Sequence[str]) -> pa.Table:
        result = {}
        for name in columns:
            if name in file.fields:
                column = _plain(table[file.fields[name].name], file.fields[name])
            elif name in file.numbering:
                column = pa.array(file.numbering[name][: table.num_rows], pa.int64())
            else:
                column = pa.repeat(file.partition.get(name), table.num_rows)
            try:
                result[name] = column if column.type == self.types[name] else column.cast(self.types[name])
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise DataError(
                    f"Column {name!r} is {column.type} in {Path(file.path).name}, which does not go with "
                    f"{self.types[name]} in other files: {error}"
                ) from None
        return pa.table(result)


def _decoded(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _common_type(kinds: Sequence[pa.DataType]) -> pa.DataType:
    if len(set(kinds)) == 1:
        return kinds[0]
    kinds = [pa.timestamp("us") if pa.types.is_date(kind) else _decoded(kind) for kind in kinds]
    if any(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds):
        kinds = [pa.int8() if pa.types.is_boolean(kind) else kind for kind in kinds]
    try:
        schemas = [pa.schema([("column", kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.large_string()  # which is then read as any text is


def files_in(folder: Path) -> list[Path]:
    """The Parquet files of a folder and of those it links to, without the markers and checksums that Spark leaves."""
    found = []
    visited = set(folder.resolve().parents)
    waiting = deque([folder])
    while waiting:
        current = waiting.popleft()
        if current.resolve() in visited:
            continue
        visited.add(current.resolve())
        for path in sorted(path for path in current.iterdir() if path.name[0] not in "._"):
            if not path.exists():
                raise DataError(
                    f"{path} is a link to {path.readlink()}, which is not there. Mend or remove it."
                )
            if path.is_dir():
                # Links come last, so that a folder which is reached twice keeps its own name.
                waiting.insert(len(waiting) * path.is_symlink(), path)
            elif path.is_file() and _is_parquet(path):
                found.append(path)
    return sorted(found)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".parquet", ".pq") or file.read(4) == b"PAR1"


def _partitions(paths: Sequence[Path], folder: Path) -> list[dict[str, Any]]:
    """For each file, the values in the names of its folders, such as year=2001."""
    written = [
        dict(part.split("=", 1) for part in path.relative_to(folder).parent.parts if "=" in part)
        for path in paths
    ]
    known = [{k: unquote(v) for k, v in one.items() if v != _NULL_PARTITION} for one in written]
    text = {k for one in known for k, v in one.items() if not re.fullmatch(r"0|-?[1-9][0-9]{0,17}", v)}
    return [{k: v if k in text else int(v) for k, v in one.items()} for one in known]


def _schema(path: Path) -> tuple[pa.Schema, int]:
    """A file's schema, and its number of rows."""
    try:
        with pq.ParquetFile(path) as reader:
            schema = reader.schema_arrow
            rows = sum(reader.metadata.row_group(i).num_rows for i in range(reader.num_row_groups))
    except pa.ArrowException as error:
        raise DataError(f"Cannot read {path.name} as Parquet. Is it damaged? {error}") from None
    if rows * len(schema) > max(ALWAYS_ALLOWED, MAX_CELLS_A_BYTE * path.stat().st_size):
        raise DataError(
            f"{path.name} unpacks to {rows * len(schema):,} cells. If you trust it, save it with less "
            f"compression. The limit is {MAX_CELLS_A_BYTE} cells for each byte of the file."
        )
    return schema, rows


def _listed(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """A file, or the files of a folder, each with the values of its partition."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if not path.is_dir():
        return [(path, {})]
    if not (paths := files_in(path)):
        raise DataError(f"{path} is a folder without Parquet files. Name a file.")
    return list(zip(paths, _partitions(paths, path), strict=True))


def open_dataset(*sources: Path, constants: Sequence[dict[str, Any]] | None = None) -> Dataset:
    """Look at the columns of Parquet files or folders. ``constants`` gives each source some more columns."""
    listed = [
        (path, partition, given)
        for source, given in zip(sources, constants or [{}] * len(sources), strict=True)
        for path, partition in _listed(source)
    ]
    spellings: dict[str, str] = {}
    kinds: dict[str, list[pa.DataType]] = {}
    files = []
    for one, partition, given in listed:
        schema, rows = _schema(one)
        ranges = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(index, dict) and index["name"] and index["name"] not in schema.names
        }
        own = [name for name in schema.names if not name.startswith("__index_level_")]
        if len(set(own)) < len(own):
            raise DataError(f"{one.name} has two columns of the same name. Rename one.")
        folded = [fold(name) for name in own]
        # Names that differ only in case within one file are different columns.
        whole = {
            name: name if folded.count(fold(name)) > 1 else spellings.setdefault(fold(name), name)
            for name in [*own, *ranges, *partition]
        }
        replaced = {fold(name) for name in given}
        whole = {
            name: f"{known}_original" if fold(name) in replaced else known for name, known in whole.items()
        }
        file = _File(
            str(one),
            {whole[name]: schema.field(name) for name in own},
            {whole[name]: value for name, value in partition.items()} | given,
            {whole[name]: numbers for name, numbers in ranges.items() if len(numbers) == rows},
        )
        types = {name: _stored_type(one, field) for name, field in file.fields.items()}
        types |= {name: pa.scalar(value).type for name, value in file.partition.items() if name not in types}
        for name, kind in (types | dict.fromkeys(file.numbering, pa.int64())).items():
            kinds.setdefault(name, []).append(kind)
        files.append(file)
    return Dataset(tuple(files), {name: _common_type(found) for name, found in kinds.items()})
