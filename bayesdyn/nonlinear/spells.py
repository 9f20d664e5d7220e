"""A panel as the kernels want it: a row for every period of each person's spell, gaps included."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear.context import Context, age_matters, within_ages
from bayesdyn.nonlinear.kernels import GAP

_MAX_AGE_CLASSES = 120
_BLOCK_ROWS = 2048  # a block's filtered distributions stay in the processor's cache
_BLOCK_PEOPLE = 64  # and yet its batches must be long enough for a matrix product


class Schedule(NamedTuple):
    """The filter's order of work. A step is a spell row, a batch shares a matrix, and a block holds whole people.

    A step reads its person's last filtered distribution from its source slot, and writes the new one to the
    source of her next step, so that each batch finds its input side by side. Her last step writes to a final
    slot. ``batches`` and ``blocks`` have a closing row.
    """

    steps: np.ndarray  # person, spell row, cell of y, cell of the period before, source slot, target slot
    batches: np.ndarray  # first step, first slot, end slot, age class, whether people enter
    blocks: np.ndarray  # first batch, first final slot, slots


class Spells:
    """Each person's periods from her first observation to her last.

    Where the process models periods without earnings, they count as observations, and people who never earn
    follow those of ``panel.wide()``.

    Attributes
    ----------
    ids, weights, first_time
        By person.
    bounds
        Person i has rows ``bounds[i]`` to ``bounds[i + 1]``.
    person, position, age, y
        By row: the person, periods since her first, her age (0 if unknown) and earnings, which are NaN in a
        gap and minus infinity if she has none.
    times
        The panel's calendar, extended to every spell row.
    observed, without
        The spell row of each row of ``panel.frame``, and of ``panel.zeros``.
    ages, age_class
        The distinct ages, and each row's index in them. Ages are rounded to years if there are very many.
    """

    def __init__(self, panel: Panel, context: Context) -> None:
        self.with_zeros = context.get("nonemployment", False)
        self.step = context["step"]
        zeros = panel.zero_rows if self.with_zeros else panel.zero_rows.iloc[:0]
        self.ids = panel.wide().ids
        owner = panel.person_index
        time = panel.frame["time"].to_numpy()
        self.weights = panel.person_weights
        if len(zeros):
            self.ids = self.ids.append(pd.Index(zeros["id"].unique(), name="id").difference(self.ids))
            owner = np.concatenate([owner, self.ids.get_indexer(zeros["id"])])
            time = np.concatenate([time, zeros["time"]])
            self.weights = _person_weights(panel, owner)
        self.clusters = panel.clusters_of(self.ids)

        self.first_time = np.full(len(self.ids), time.max())
        np.minimum.at(self.first_time, owner, time)
        elapsed, remainder = np.divmod(time - self.first_time[owner], self.step)
        if remainder.any():
            raise DataError(
                f"A period of this process is {self.step} units of time, but person "
                f"{self.ids[owner[remainder.argmax()]]} is observed in between. Keep every such period only."
            )
        lengths = np.zeros(len(self.ids), dtype=np.int64)
        np.maximum.at(lengths, owner, elapsed + 1)
        self.bounds = np.concatenate([[0], np.cumsum(lengths)])
        self.person = np.repeat(np.arange(len(lengths)), lengths)
        self.position = np.arange(self.bounds[-1]) - self.bounds[self.person]
        self.observed, self.without = np.split(self.bounds[owner] + elapsed, [len(panel)])
        self.y = np.full(self.bounds[-1], np.nan)
        self.y[self.observed] = panel.frame["y"].to_numpy()
        self.y[self.without] = -np.inf

        self.age = np.zeros(len(self.y))
        if panel.has_age:
            self.age = self._entry_ages(panel, zeros, context)[self.person] + self.position * context["years"]
        elif age_matters(context):
            raise DataError("This process depends on age, and the panel has none. Name it with age=.")
        age = within_ages(context, self.age).round(6) * age_matters(context)
        if len(np.unique(age)) > _MAX_AGE_CLASSES:
            age = age.round()
        self.ages, self.age_class = np.unique(age, return_inverse=True)
        self.times = np.union1d(self.time, panel.wide().times)
        self._schedules: dict[int, Schedule] = {}

    def _entry_ages(self, panel: Panel, zeros: pd.DataFrame, context: Context) -> np.ndarray:
        wide = panel.wide()
        assert wide.age is not None
        since = (self.first_time[: panel.n_people] - wide.times[0]) / panel.step
        entry = (wide.age[:, 0] + since * panel.years_per_period).round(9)
        if len(self.ids) == panel.n_people:
            return entry
        reported = zeros["age"].to_numpy(dtype=float) if "age" in zeros else np.nan
        implied = pd.Series(reported - self.position[self.without] * context["years"])
        others = implied.groupby(self.person[self.without]).median().loc[panel.n_people :]
        if others.isna().any():
            raise DataError(
                f"Person {self.ids[others.isna().idxmax()]} never earns, and has no age. Give her one."
            )
        return np.concatenate([entry, others])

    @property
    def lengths(self) -> np.ndarray:
        """The number of periods in each spell."""
        return np.diff(self.bounds)

    @property
    def time(self) -> np.ndarray:
        """The date of each row."""
        return self.first_time[self.person] + self.position * self.step

    @cached_property
    def cells(self) -> np.ndarray:
        """The place of each row in a flat array of people by ``times``."""
        return self.person * len(self.times) + np.searchsorted(self.times, self.time)

    def widen(self, values: np.ndarray) -> np.ndarray:
        """Arrange values, given by row, as people by ``times``; NaN outside the spells."""
        table = np.full((len(self.ids), len(self.times)), np.nan)
        table.flat[self.cells] = values
        return table

    def schedule(self, copies: int = 1, cells: np.ndarray | None = None) -> Schedule:
        """Return the order of work with ``copies`` values of the effect. By default y is given by spell row."""
        if cells is not None:
            return self._schedule(copies, cells)
        if copies not in self._schedules:
            self._schedules[copies] = self._schedule(copies, np.arange(len(self.y)))
        return self._schedules[copies]

    def _schedule(self, copies: int, cells: np.ndarray) -> Schedule:
        entering = self.position == 0
        index = np.arange(len(self.y))
        lengths = self.lengths
        by_entry = np.argsort(self.age_class[entering], kind="stable")
        block_rows = max(_BLOCK_ROWS, _BLOCK_PEOPLE * lengths.max()) // copies
        block_of = np.empty(len(lengths), dtype=np.int64)
        block_of[by_entry] = np.unique(np.cumsum(lengths[by_entry]) // block_rows, return_inverse=True)[1]

        # Counting the periods spent in an age class puts every row after its predecessor.
        arrived = entering | (np.diff(self.age_class, prepend=-1) != 0)
        stay = index - np.maximum.accumulate(np.where(arrived, index, 0))
        keys = np.stack([entering, stay, self.age_class, block_of[self.person]])
        order = np.lexsort([self.y, *keys])  # neighbours with similar earnings take the same branches
        block = block_of[self.person[order]]
        block_start = np.flatnonzero(np.diff(block, prepend=-1))
        batch_start = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))

        def count_within_blocks(sizes: np.ndarray) -> np.ndarray:
            before = np.cumsum(sizes) - sizes
            return before - before[block_start][block]

        cell = np.where(np.isnan(self.y), GAP, cells)
        last_cell = np.roll(cell, 1)
        width = (1 + (self.with_zeros & (last_cell == GAP)))[order]
        source = np.empty_like(order)
        source[order] = count_within_blocks(width)
        final_slot = np.add.reduceat(width, block_start)
        leaving = np.roll(entering, -1)[order]
        target = np.where(
            leaving, final_slot[block] + count_within_blocks(leaving), np.roll(source, -1)[order]
        )

        steps = np.column_stack(
            [self.person[order], order, cell[order], last_cell[order], source[order], target]
        )
        first = order[batch_start]
        end_slot = source[first] + np.add.reduceat(width, batch_start)
        batches = np.column_stack(
            [batch_start, source[first], end_slot, self.age_class[first], entering[first]]
        )
        slots = final_slot + np.bincount(block_of)
        blocks = np.column_stack([np.searchsorted(batch_start, block_start), final_slot, slots])
        return Schedule(
            steps.astype(np.int64),
            np.vstack([batches, [len(steps), 0, 0, 0, 0]]).astype(np.int64),
            np.vstack([blocks, [len(batches), 0, 0]]).astype(np.int64),
        )


def _person_weights(panel: Panel, owner: np.ndarray) -> np.ndarray:
    """Each person's mean weight over her periods with and without earnings; they average 1."""
    if panel.weights is None:
        return np.ones(owner.max() + 1)
    by_row = np.concatenate([panel.frame[panel.weights], panel.zero_rows[panel.weights]])
    means = np.bincount(owner, by_row) / np.bincount(owner)
    return means / means.mean()
