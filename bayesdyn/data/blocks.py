"""A register in Parquet, read a block of whole people at a time."""

import dataclasses
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn import registry
from bayesdyn.data import block_regression, id_ranges, selection
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, DataWarning, check_count
from bayesdyn.data.labels import ByGroup
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import check_span
from bayesdyn.data.periods import parse_periods
from bayesdyn.data.readers import numbers, parquet, wide
from bayesdyn.data.readers.files import find_column, read_table
from bayesdyn.data.readers.options import Options
from bayesdyn.data.readers.reading import (
    Calendar,
    build_panel,
    clock_hint,
    dates_as_written,
    declared_codes,
    require_column,
    with_own_time,
)
from bayesdyn.data.selection import Step


class _Left(NamedTuple):
    """What a choice of rows would leave of a block."""

    people: int = 0
    rows: int = 0
    zeros: int = 0


def _selected(condition: str | None, min_periods: int, block: Panel) -> tuple[_Left, list[Step]]:
    kept = block._kept(condition, min_periods, may_be_empty=True)
    return _Left(kept.steps[-1].people, len(kept.rows), len(kept.zeros)), kept.steps


def _grouped(column: str, most: int | None, block: Panel) -> tuple[dict[Any, _Left], int, Any]:
    """What each group has of a block; the rows that are in none; and the labels of the values."""
    values = block.column(column)
    ids, zeros = (
        block.frame["id"].groupby(values, observed=True),
        block._groups_of_zeros(values).value_counts(),
    )
    _check_groups(column, ids.ngroups, most)
    counts = pd.concat([ids.nunique(), ids.size(), zeros[zeros > 0]], axis=1).fillna(0).astype(int)
    left = {
        value: _Left(*row) for value, row in zip(counts.index.tolist(), counts.values.tolist(), strict=True)
    }
    return left, int(values.isna().sum()), block.labels.get(str(values.name))


def _check_groups(column: str, count: int, most: int | None) -> None:
    if most is not None and count > most:
        raise DataError(f"Column {column!r} has at least {count:,} values, and the limit is {most} groups.")


def _group(column: str, value: Any, block: Panel) -> Panel:
    values = block.column(column)
    zeros = block.zero_rows[block._groups_of_zeros(values) == value]
    return block.derive(block.frame[values == value], zeros=zeros)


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
    #: Upper limits on the size of the whole, which are exact after a selection. Before, very many people are
    #: counted from a sample of the ids.
    most_people: int = 0
    most_rows: int = 0
    #: What :meth:`where` has dropped of the whole.
    steps: tuple[Step, ...] = ()
    _changes: tuple[Callable[[Panel], Panel], ...] = ()  # applied to each block as it is read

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
        with warnings.catch_warnings():
            if self._changes:  # the first of them has read every block, and warned
                warnings.simplefilter("ignore", DataWarning)
            block = build_panel(read_table(frame), self._options, self._calendar)
            for change in self._changes:
                block = change(block)
        return block

    def map[T](self, function: Callable[[Panel], T], workers: Any = 1, label: str = "Reading") -> list[T]:
        """Return ``function(block)`` for each block. ``workers`` read their own, and their warnings are passed on."""

        def task(position: int) -> tuple[T, list[Warning | str]]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DataWarning)
                return function(self[position]), [each.message for each in caught]

        results = registry.resolve("run_tasks")(task, range(len(self)), workers, label)
        by_kind: dict[str, list[Any]] = {}
        for message in (message for _, messages in results for message in messages):
            by_kind.setdefault("".join(filter(str.isalpha, str(message))), []).append(message)
        for first, *others in by_kind.values():
            more = f" That is of one block, and {len(others):,} more are alike." if others else ""
            warnings.warn(f"{first}{more}", type(first), stacklevel=3)
        return [result for result, _ in results]

    def sum(self, function: Callable[[Panel], Any], workers: Any = 1) -> Any:
        """Return the sum of ``function(block)``, without the warnings on the data that an earlier pass has given."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return reduce(operator.add, self.map(function, workers, "Summing"))

    def _changed(self, change: Callable[[Panel], Panel], left: Sequence[_Left]) -> "PanelBlocks":
        """A Panel needs someone who earns. A block with nobody is dropped, and one with only zeros joins another."""
        ends = {at: [at] for at, own in enumerate(left) if own.rows}
        for at, own in enumerate(left):
            if own.zeros and not own.rows:
                ends[min(ends, key=lambda other: abs(other - at))].append(at)
        ranges = tuple((*self._ranges[min(own)][:2], self._ranges[max(own)][2]) for own in ends.values())
        people, rows, _ = np.sum(left, axis=0).tolist()
        return dataclasses.replace(
            self, _ranges=ranges, _changes=(*self._changes, change), most_people=people, most_rows=rows
        )

    @property
    def selection(self) -> pd.DataFrame:
        """The people and rows left after each step of :meth:`where`, and how many it dropped."""
        return selection.counted(self.steps)

    def where(self, condition: str | None = None, *, min_periods: int = 1, workers: Any = 1) -> "PanelBlocks":
        """Return the rows that meet a condition, as :meth:`Panel.where` does. It reads the register once."""
        found = self.map(partial(_selected, condition, min_periods), workers, "Selecting")
        left, by_block = zip(*found, strict=True)
        totals = [
            Step(own[0].name, sum(step.people for step in own), sum(step.rows for step in own))
            for own in zip(*by_block, strict=True)
        ]
        selection.require_rows(totals)
        chosen = self._changed(partial(Panel.where, condition=condition, min_periods=min_periods), left)
        return dataclasses.replace(chosen, steps=(*self.steps, *totals[len(self.steps) :]))

    def residualize(
        self, formula: str, *, individual_effects: bool = False, workers: Any = 1
    ) -> "PanelBlocks":
        """Return the residuals of one regression on all blocks, as :meth:`Panel.residualize` does.

        It reads the register twice: for the categories, and for the sums. A block's ``first_stage`` has the
        coefficients of the whole.
        """
        formula = self[0]._checked_formula(formula)
        stride = max(self.most_rows // block_regression.EXAMPLE_ROWS, 1)
        examples = self.map(
            partial(block_regression.examples, formula, stride), workers, "Finding categories"
        )
        equations = block_regression.Equations.of(formula, individual_effects, examples)

        def sums_of(block: Panel) -> tuple[block_regression.Sums, int, int]:
            return equations.sums(block), block.n_people, len(block)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            sums, people, rows = zip(*self.map(sums_of, workers, "First stage"), strict=True)
        fitted = equations.solve(reduce(block_regression.Sums.plus, sums))
        if lost := sum(rows) - fitted.rows:
            warnings.warn(
                f"Dropped {lost:,} rows that lack a column of {formula!r}.", DataWarning, stacklevel=2
            )
        left = [_Left(count, own.rows) for count, own in zip(people, sums, strict=True)]
        return self._changed(partial(block_regression.residuals, fitted), left)

    def groups(self, column: str, *, most: int | None = None, workers: Any = 1) -> ByGroup["PanelBlocks"]:
        """Return the blocks of each value of a column, as :meth:`Panel.groups` does."""
        found, lost, labels = zip(
            *self.map(partial(_grouped, column, most), workers, "Grouping"), strict=True
        )
        if sum(lost):
            message = f"Dropped {sum(lost):,} rows in which {column!r} is missing."
            warnings.warn(message, DataWarning, stacklevel=2)
        values = sorted({value for own in found for value, left in own.items() if left.rows})
        _check_groups(column, len(values), most)
        groups = {
            value: self._changed(partial(_group, column, value), [own.get(value, _Left()) for own in found])
            for value in values
        }
        return ByGroup(groups, labels[0])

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
        found, waves = id_ranges.survey(dataset, ids[0], []), len(layout.waves)
        dates = pd.DataFrame({settings.times[0]: list(layout.waves)})
        declared: Mapping[str, list[Any]] = {settings.times[0]: []}
    else:
        hint = wide.hint(header.columns, settings.y) or clock_hint(header, settings)
        needed = [require_column(header, name, "time", hint) for name in settings.times]
        found, waves = id_ranges.survey(dataset, ids[0], needed), 1
        dates = found.dates
        names = {"y": settings.y, "age": settings.age or "age", "id": ids[0], "time": needed[0]}
        declared = declared_codes(settings.missing, header, names, ids)
    if found.sizes.empty:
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
    sizes = found.sizes * found.stride * waves
    ranges = tuple(
        (ids[0], *ends) for ends in id_ranges.cut(dataset, ids[0], sizes, rows, _floors(header, settings))
    )
    calendar = Calendar(periods.set_axis(np.asarray(labels)), per_year)
    return PanelBlocks(
        ", ".join(map(str, sources)),
        dataset,
        ranges,
        calendar,
        columns,
        dataclasses.replace(settings, step=step),
        len(sizes) * found.stride,
        found.rows * waves,
    )


def _floors(header: pd.DataFrame, options: Options) -> dict[str, float]:
    """What the earnings and the weight of a row must exceed, if the options may leave many people without."""
    floors: dict[str, float] = {options.weights: 0.0} if options.weights else {}
    if options.log or isinstance(options.minimum, int | float):
        floors[options.y] = options.minimum if isinstance(options.minimum, int | float) else 0.0
    return {found: floor for name, floor in floors.items() if (found := find_column(header, name))}
