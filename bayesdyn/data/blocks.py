"""A register in Parquet, read a block of whole people at a time."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data import numbers
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, DataWarning, check_count
from bayesdyn.data.panel import Panel, check_span
from bayesdyn.data.periods import parse_periods
from bayesdyn.data.reading import declared_codes, read_panel, require_column


@dataclass(frozen=True)
class PanelBlocks:
    """Panels that share a calendar and no people, each read when it is asked for. See :func:`read_blocks`.

    The object is small, so it can be sent to workers that see the same files.
    """

    _path: str
    _ranges: tuple[tuple[Any, Any], ...]
    _times: pd.Series
    _per_year: int | None
    _columns: list[str] | None
    _options: dict[str, Any]

    @property
    def times(self) -> np.ndarray:
        """The regular calendar of the whole register. A block's own may be shorter."""
        return np.arange(self._times.min(), self._times.max() + 1, self._options["step"], dtype=np.int64)

    def __len__(self) -> int:
        return len(self._ranges)

    def __iter__(self) -> Iterator[Panel]:
        return (self[position] for position in range(len(self)))

    def __getitem__(self, position: int) -> Panel:
        import pyarrow.dataset as ds

        (low, high), person, time = (
            self._ranges[position],
            ds.field(self._options["id"]),
            self._options["time"],
        )
        table = _open(self._path).to_table(self._columns, filter=(person >= low) & (person <= high))
        frame = table.to_pandas(ignore_metadata=True, self_destruct=True, split_blocks=True)
        panel = read_panel(frame.assign(**{time: frame[time].map(self._times)}), **self._options)
        panel.per_year = self._per_year
        return panel

    def __repr__(self) -> str:
        return f"PanelBlocks({len(self)} blocks of {self._path})"


def _open(path: str) -> Any:
    import pyarrow as pa
    import pyarrow.dataset as ds

    try:
        return ds.dataset(path, format="parquet", partitioning="hive")
    except pa.ArrowInvalid as error:
        raise DataError(f"Cannot read {path} as Parquet: {error}") from None


def read_blocks(
    path: PathLike,
    *,
    id: str = "id",
    time: str = "year",
    rows: int = 2_000_000,
    columns: list[str] | None = None,
    **options: Any,
) -> PanelBlocks:
    """Open a Parquet file or partitioned folder that is too large to load whole.

    Blocks are ranges of ids, so the files may be partitioned in any way, by year for instance. Reading is
    fastest when they are sorted by id.

    Parameters
    ----------
    path
        The file or folder.
    id, time, **options
        As in :func:`read_panel`, for a long table.
    rows
        About how many rows to put in a block.
    columns
        The only columns to read, beside ``id`` and ``time``; by default all.
    """
    dataset = _open(source := str(Path(path).expanduser().resolve()))
    header = pd.DataFrame(columns=dataset.schema.names)
    id, time = require_column(header, id, "id"), require_column(header, time, "time")
    if columns is not None:
        columns = list(
            dict.fromkeys([id, time, *(require_column(header, name, "columns") for name in columns)])
        )
    counts, dates, nameless = [], [], 0
    for batch in dataset.to_batches(columns=[id, time], batch_size=1_000_000):
        tally = batch[id].drop_null().value_counts()
        counts.append(pd.Series(tally.field("counts"), np.asarray(tally.field("values").to_pandas())))
        dates.append(batch[time].unique().drop_null().to_pandas())
        nameless += batch[id].null_count
        if len(counts) > 16:
            counts = [pd.concat(counts).groupby(level=0).sum()]
    if not any(map(len, counts)):
        raise DataError(f"{path} is empty.")
    if nameless:
        warnings.warn(f"Dropped {nameless:,} rows with missing id.", DataWarning, stacklevel=2)
    sizes = pd.concat(counts).groupby(level=0).sum()
    block = (sizes.cumsum() - 1) // check_count("rows", rows, 1)
    ranges = sizes.index.to_series().groupby(block).agg(["first", "last"])
    labels = pd.concat(dates).drop_duplicates().reset_index(drop=True).rename(time)
    decimal = numbers.find_decimal([labels], None, options.get("decimal"))
    roles = {"y": options.get("y", "y"), "age": options.get("age") or "age", "id": id, "time": time}
    codes = declared_codes(options.get("missing"), header, roles)[time]
    times, per_year = parse_periods(
        numbers.mask_codes(labels, codes), decimal, options.pop("time_format", None)
    )
    known = times.dropna().to_numpy(dtype=np.int64)
    if not len(known):
        raise DataError(f"Column {time!r} is empty.")
    step = options.pop("step", None) or int(np.gcd.reduce(known - known.min())) or 1
    check_span(np.sort(known), step, 1)
    options |= {"id": id, "time": time, "step": step}
    bounds = tuple(ranges.itertuples(index=False, name=None))
    return PanelBlocks(source, bounds, times.set_axis(labels), per_year, columns, options)
