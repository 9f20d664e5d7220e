"""A panel as the kernels want it: a row for every period of each person's spell, gaps included."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

_MAX_AGE_CLASSES = 120
_BLOCK_ROWS = 1024  # a block's filtered distributions stay in the processor's cache


class Batches(NamedTuple):
    """Rows in an order in which those that share a transition matrix are adjacent."""

    order: np.ndarray  # the spell row at each position
    y: np.ndarray
    rows: np.ndarray  # person, and position of her previous row
    table: np.ndarray  # start, stop, age class, whether first rows, first batch of the block


class Spells:
    """Each person's periods from her first observation to her last.

    Attributes
    ----------
    bounds
        Person i has rows ``bounds[i]`` to ``bounds[i + 1]``.
    person, position, age, y
        By row: the person, periods since her first, her age (0 if unknown) and earnings (NaN in a gap).
    observed
        The spell row of each row of the panel.
    ages, age_class
        The distinct ages, and each row's index in them. Ages are rounded to years if there are very many.
    """

    def __init__(self, panel: Panel, context: Mapping[str, Any]) -> None:
        frame, step = panel.frame, context["step"]
        time, owner = frame["time"].to_numpy(), panel.person_index
        opening = np.flatnonzero(np.diff(owner, prepend=-1))
        self.first_time = time[opening]
        elapsed, remainder = np.divmod(time - self.first_time[owner], step)
        if remainder.any():
            raise DataError(
                f"A period of this process is {step} units of time, but person "
                f"{frame['id'].iloc[remainder.argmax()]} is observed in between. Keep every such period only."
            )
        lengths = np.maximum.reduceat(elapsed, opening) + 1
        self.bounds = np.concatenate([[0], np.cumsum(lengths)])
        self.person = np.repeat(np.arange(len(lengths)), lengths)
        self.position = np.arange(self.bounds[-1]) - self.bounds[self.person]
        self.observed = self.bounds[owner] + elapsed
        self.y = np.full(self.bounds[-1], np.nan)
        self.y[self.observed] = frame["y"].to_numpy()
        self.age, wide_age = np.zeros(len(self.y)), panel.wide().age
        if wide_age is not None:
            entry = wide_age[np.arange(len(lengths)), panel.period_index[opening]]
            self.age = entry[self.person] + self.position * context["years"]
        elif context["age_degree"]:
            raise DataError("This process depends on age, and the panel has none. Name it with age=.")
        age = np.clip(self.age, *context["ages"]).round(6) * bool(context["age_degree"])
        if len(np.unique(age)) > _MAX_AGE_CLASSES:
            age = age.round()
        self.ages, self.age_class = np.unique(age, return_inverse=True)

    @cached_property
    def batches(self) -> Batches:
        """The order of work for ``kernels.forward_backward``."""
        first, index = self.position == 0, np.arange(len(self.y))
        by_entry = np.argsort(self.age_class[first], kind="stable")
        block = np.empty(len(by_entry), dtype=np.int64)
        lengths = np.diff(self.bounds)
        block[by_entry] = np.cumsum(lengths[by_entry]) // max(_BLOCK_ROWS, 64 * int(lengths.max()))
        # Counting the periods spent in an age class puts every row after its predecessor.
        arrived = first | (np.diff(self.age_class, prepend=-1) != 0)
        stay = index - np.maximum.accumulate(np.where(arrived, index, 0))
        keys = np.stack([first, stay, self.age_class, block[self.person]])
        order = np.lexsort(keys)
        place = np.empty_like(order)
        place[order] = index
        keys = keys[:, order]
        start = np.flatnonzero(np.concatenate([[True], (np.diff(keys, axis=1) != 0).any(axis=0)]))
        opening = np.searchsorted(keys[3, start], keys[3, start])
        table = np.column_stack([start, [*start[1:], len(order)], keys[2, start], keys[0, start], opening])
        rows = np.column_stack([self.person[order], np.where(first[order], -1, place[order - 1])])
        return Batches(order, self.y[order], rows.astype(np.int64), table.astype(np.int64))
