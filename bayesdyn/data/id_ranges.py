"""Cutting a register into ranges of ids, in memory that does not grow with its people."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataWarning
from bayesdyn.data.readers import parquet

#: The most ids whose rows are counted. Beyond that a random part stands for all, which errs by about 0.2%.
MOST_IDS = 500_000


class Survey(NamedTuple):
    """What one reading of the ids and dates finds."""

    sizes: pd.Series  # the rows of a random one in ``stride`` ids, in their order
    stride: int
    rows: int
    dates: pd.DataFrame  # the distinct ones


def _one_in(stride: int, sizes: pd.Series) -> pd.Series:
    return sizes if stride == 1 else sizes[pd.util.hash_array(sizes.index.to_numpy()) % stride == 0]


def _merged(counts: list[pd.Series], stride: int) -> tuple[pd.Series, int]:
    sizes = pd.concat(counts).groupby(level=0).sum() if counts else pd.Series([], dtype="int64")
    while len(sizes) > MOST_IDS:
        stride *= 2
        sizes = _one_in(stride, sizes)
    return sizes, stride


def survey(dataset: parquet.Dataset, id: str, times: list[str]) -> Survey:
    """Count the rows of each id, and find the dates."""
    counts: list[pd.Series] = []
    dates: list[pd.DataFrame] = []
    stride, rows, nameless = 1, 0, 0
    for piece in dataset.pieces(list(dict.fromkeys([id, *times]))):
        tally = piece[id].drop_null().value_counts()
        if len(tally):
            found = pd.Series(tally.field("counts"), np.asarray(tally.field("values").to_pandas()))
            rows += int(found.sum())
            counts.append(_one_in(stride, found))
        if times:
            distinct = piece.select(times).unify_dictionaries().group_by(times).aggregate([])
            dates = [pd.concat([*dates, parquet.to_frame(distinct)]).drop_duplicates(ignore_index=True)]
        nameless += piece[id].null_count
        if sum(map(len, counts)) > 2 * MOST_IDS:
            sizes, stride = _merged(counts, stride)
            counts = [sizes]
    if nameless:
        warnings.warn(f"Dropped {nameless:,} rows with missing id.", DataWarning, stacklevel=3)
    return Survey(*_merged(counts, stride), rows, dates[0] if dates else pd.DataFrame())


def cut(
    dataset: parquet.Dataset, id: str, sizes: pd.Series, rows: int, floors: Mapping[str, float]
) -> list[tuple[Any, Any]]:
    """Return the first and last id of ranges that hold about so many of the ``rows`` that ``sizes`` counts.

    A Panel needs someone who earns, so a range in which no row is above all ``floors`` joins its neighbour.
    """
    starts = sizes.index[~((sizes.cumsum() - 1) // rows).duplicated()].to_numpy()
    joining = {"first": "min", "last": "max", "earns": "any"}
    known: list[pd.DataFrame] = []
    for piece in dataset.pieces([id, *floors]):
        ids = _distinct(piece[id])
        if not len(ids):
            continue
        above = [pd.to_numeric(piece[name].to_pandas(), errors="coerce") > x for name, x in floors.items()]
        earners = _distinct(piece[id].filter(np.logical_and.reduce(above))) if floors else ids
        block, earning = (np.searchsorted(starts[1:], some, side="right") for some in (ids, earners))
        found = pd.DataFrame({"first": ids, "last": ids, "earns": np.isin(block, earning)}, index=block)
        known = [pd.concat([*known, found]).groupby(level=0).agg(joining)]
    ends = known[0]
    joined = ends.groupby(np.maximum(ends["earns"].cumsum(), 1)).agg(joining)
    return list(joined[["first", "last"]].itertuples(index=False, name=None))


def _distinct(column: Any) -> np.ndarray:
    return np.asarray(column.unique().drop_null().to_pandas().dropna())
