"""A register in Parquet, read a block of whole people at a time."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data import numbers, parquet, wide
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, DataWarning, check_count
from bayesdyn.data.files import find_column, read_table
from bayesdyn.data.options import Options
from bayesdyn.data.panel import Panel, check_span
from bayesdyn.data.periods import parse_periods
from bayesdyn.data.reading import (
    Calendar,
    build_panel,
    clock_hint,
    dates_as_written,
    declared_codes,
    require_column,
    with_own_time,
)


@dataclasses.dataclass(frozen=True, eq=False)
class PanelBlocks:
    """Panels that share a calendar and no people, each read when it is asked for. See :func:`read_blocks`.

    The object is small, so it can be sent to workers that see the same files.
    """

    _path: str
    _dataset: parquet.Dataset
    _ranges: tuple[tuple[str, Any, Any], ...]  # the id's column, and its first and last value
    _calendar: Calendar
    _columns: list[str] | None
    _options: Options

    @property
    def times(self) -> np.ndarray:
        """The regular calendar of the whole register. A block's own may be shorter."""
        times = self._calendar.times
        return np.arange(times.min(), times.max() + 1, self._options.step, dtype=np.int64)

    @property
    def weighted(self) -> bool:
        """Whether the blocks have weights. Across blocks use their column: ``row_weights`` average 1 in each."""
        return self._options.weights is not None

    def __len__(self) -> int:
        return len(self._ranges)

    def __iter__(self) -> Iterator[Panel]:
        return (self[position] for position in range(len(self)))

    def __getitem__(self, position: int) -> Panel:
        frame = self._dataset.read(self._columns, self._ranges[position])
        return build_panel(read_table(frame), self._options, self._calendar)

    def __repr__(self) -> str:
        return f"PanelBlocks({len(self)} blocks of {self._path})"


def read_blocks(
    path: PathLike | Sequence[PathLike] | Mapping[Any, PathLike],
    *,
    id: str | Sequence[str] = "id",
    time: str | Sequence[str] = "year",
    rows: int = 2_000_000,
    columns: list[str] | None = None,
    **options: Any,
) -> PanelBlocks:
    """Open a Parquet file or partitioned folder that is too large to load whole.

    Blocks are ranges of ids (of the first column, if there are several), so the files may be partitioned in
    any way, by year for instance. Reading is fastest when they are sorted by id.

    Parameters
    ----------
    path
        The file or folder; a list of them; or a dict with one for each date.
    id, time, **options
        As in :func:`read_panel`, but a wide table needs an id.
    rows
        About how many rows to put in a block.
    columns
        The only columns to read, beside those that other arguments name; by default all.
    """
    check_count("rows", rows, 1)
    settings = Options(id=id, time=time, **options)
    if settings.dictionary is not None:
        raise DataError(
            "read_blocks reads Parquet, which has no dictionary. Use read_panel for fixed-width text."
        )
    if settings.design:
        raise DataError("Blocks would split clusters and strata. Read a survey whole, with read_panel.")
    given = path.values() if isinstance(path, Mapping) else path if isinstance(path, list | tuple) else [path]
    sources = [Path(one).expanduser().resolve() for one in given]  # type: ignore[arg-type]
    constants = [{settings.times[0]: date} for date in path] if isinstance(path, Mapping) else None
    dataset = parquet.open_dataset(*sources, constants=constants)
    header = pd.DataFrame(columns=list(dataset.types))
    settings = with_own_time(header, settings)
    ids = [require_column(header, name, "id") for name in settings.ids]
    if layout := wide.find_layout(header, settings):
        if constants:
            raise DataError("In a file for each date, read_blocks needs the same names of columns in all.")
        needed = [name for by_wave in layout.variables.values() for name in by_wave.values()]
        sizes = _survey(dataset, ids[0], [])[0] * len(layout.waves)
        dates = pd.DataFrame({settings.times[0]: list(layout.waves)})
        declared: Mapping[str, list[Any]] = {settings.times[0]: []}
    else:
        hint = wide.hint(header.columns, settings.y) or clock_hint(header, settings)
        needed = [require_column(header, name, "time", hint) for name in settings.times]
        sizes, dates = _survey(dataset, ids[0], needed)
        names = {"y": settings.y, "age": settings.age or "age", "id": ids[0], "time": needed[0]}
        declared = declared_codes(settings.missing, header, names, ids)
    if sizes.empty:
        raise DataError(f"{path} is empty.")
    if columns is not None:
        named = filter(None, (find_column(header, name) for name in settings.measures.values()))
        chosen = [require_column(header, name, "columns") for name in columns]
        columns = list(dict.fromkeys([*ids, *needed, *chosen, *named]))
    written = dates_as_written(dates, settings, declared)
    labels = written.dropna().drop_duplicates()
    decimal = numbers.find_decimal([labels], None, settings.decimal)
    periods, per_year = parse_periods(labels, decimal, settings.time_format)
    known = np.sort(periods.dropna().to_numpy(dtype=np.int64))
    if not len(known):
        raise DataError(f"Column {written.name!r} is empty.")
    step = settings.step or int(np.gcd.reduce(known - known[0])) or 1
    check_span(known, step, 1)
    block = (sizes.cumsum() - 1) // rows
    if (
        block.iloc[-1] > block.iloc[0]
        and (earners := _earners(dataset, header, ids[0], settings)) is not None
    ):
        # A Panel needs someone who earns, so a block without any joins its neighbour.
        block = block.where(block.isin(block[block.index.isin(earners)])).ffill().bfill().fillna(0)
    ends = sizes.index.to_series().groupby(block).agg(["first", "last"])
    ranges = tuple((ids[0], first, last) for first, last in ends.itertuples(index=False))
    calendar = Calendar(periods.set_axis(np.asarray(labels)), per_year)
    return PanelBlocks(
        ", ".join(map(str, sources)),
        dataset,
        ranges,
        calendar,
        columns,
        dataclasses.replace(settings, step=step),
    )


def _survey(dataset: parquet.Dataset, id: str, times: list[str]) -> tuple[pd.Series, pd.DataFrame]:
    """Return the number of rows of each id, and the distinct dates."""
    counts = [pd.Series([], dtype="int64")]
    dates = []
    nameless = 0
    for piece in dataset.pieces(list(dict.fromkeys([id, *times]))):
        tally = piece[id].drop_null().value_counts()
        if len(tally):
            found = pd.Series(tally.field("counts"), np.asarray(tally.field("values").to_pandas()))
            counts = [*filter(len, counts), found]
        if times:
            dates.append(
                parquet.to_frame(piece.select(times).unify_dictionaries().group_by(times).aggregate([]))
            )
        nameless += piece[id].null_count
        if len(counts) > 16:
            counts = [pd.concat(counts).groupby(level=0).sum()]
    if nameless:
        warnings.warn(f"Dropped {nameless:,} rows with missing id.", DataWarning, stacklevel=3)
    distinct = pd.concat(dates).drop_duplicates().reset_index(drop=True) if dates else pd.DataFrame()
    return pd.concat(counts).groupby(level=0).sum(), distinct


def _earners(dataset: parquet.Dataset, header: pd.DataFrame, id: str, options: Options) -> np.ndarray | None:
    """The ids that have earnings and a weight, if the options may leave many people without."""
    floors: dict[str, float] = {options.weights: 0.0} if options.weights else {}
    if options.log or isinstance(options.minimum, int | float):
        floors[options.y] = options.minimum if isinstance(options.minimum, int | float) else 0.0
    columns = {found: floor for name, floor in floors.items() if (found := find_column(header, name))}
    if not columns:
        return None
    found_ids = []
    for piece in dataset.pieces([id, *columns]):
        above = [pd.to_numeric(piece[name].to_pandas(), errors="coerce") > x for name, x in columns.items()]
        distinct = piece[id].filter(np.logical_and.reduce(above)).unique().drop_null()
        found_ids.append(np.asarray(distinct.to_pandas()))
    return np.concatenate(found_ids)
