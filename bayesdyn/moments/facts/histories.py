"""A panel or a register as person-by-period arrays, which is all that the facts need of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdyn.data import sampling
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import check_span

MAX_GROUPS = 50


@dataclass(frozen=True)
class Histories:
    """Everybody's log earnings. Arrays are (period, person), so that a period lies together in memory."""

    times: np.ndarray
    years: float  # in a period
    y: np.ndarray  # minus infinity without earnings, NaN where unknown
    weights: np.ndarray | None
    first_age: np.ndarray | None  # (person,): in the first period
    group: pd.Categorical | None  # (person,)
    frequencies: bool = True  # whether weights count people
    aged_by_birth: bool = False  # whether age is the year less a column of years of birth

    def ages(self, period: int) -> np.ndarray:
        """Return everybody's age in whole years; 0 for all if there are no ages."""
        if self.first_age is None:
            return np.zeros(self.y.shape[1], dtype=np.int16)
        return np.floor(self.first_age + period * self.years + 1e-6).clip(0).astype(np.int16)

    @cached_property
    def own_weights(self) -> np.ndarray:
        """Each person's mean weight over the periods in which she has one."""
        assert self.weights is not None
        return self.weights.sum(axis=0) / np.maximum(np.count_nonzero(self.weights, axis=0), 1)

    def weighted_throughout(self) -> "Histories":
        """Return the histories with each person's own weight in the waves that the weights leave out.

        A link or longitudinal weight is recorded in one wave, and speaks for her other waves too.
        """
        if self.weights is None:
            return self
        on_one_wave = np.count_nonzero(self.weights, axis=0).max() == 1
        left_out = on_one_wave | ~self.weights.any(axis=1)
        if not left_out.any():
            return self
        filled = left_out[:, None] & ~np.isnan(self.y)
        return replace(self, weights=np.where(filled, self.own_weights, self.weights))

    def aged_as_in_grid(self) -> "Histories":
        """Return the histories with GRID's age, the year less the year of birth plus 1. A reported age is kept."""
        if self.first_age is None or self.years != 1:
            raise DataError(
                "strict=True needs an annual panel with ages, as GRID has. Give read_panel birth_year=."
            )
        return replace(self, first_age=self.first_age + self.aged_by_birth)

    def within(self, ages: tuple[float, float]) -> "Histories":
        """Return the histories with all that lies outside these ages unknown."""
        if self.first_age is None:
            raise DataError("ages= needs ages, and the panel has none. Give read_panel age= or birth_year=.")
        y = self.y.copy()
        for period, row in enumerate(y):
            age = self.ages(period)
            row[(age < ages[0]) | (age > ages[1])] = np.nan
        return replace(self, y=y)


def of_panel(panel: Panel, group: str | None) -> Histories:
    """Lay out a panel, with its periods without earnings and its people who never earn."""
    names = ["id", "time", "y", *([] if panel.weights is None else [panel.weights])]
    names += [] if group is None else [panel.column(group).name]
    rows = panel.frame[list(dict.fromkeys(names))]
    person = panel.person_index
    ages = panel.row_ages if panel.has_age else None
    if panel.has_zeros:
        zeros = panel.zero_rows.assign(y=-np.inf)
        rows = pd.concat([rows, zeros.reindex(columns=rows.columns)], ignore_index=True)
        person = pd.factorize(rows["id"])[0]
        ages = None if ages is None else np.append(ages, zeros.get("age", np.full(len(zeros), np.nan)))
    time = rows["time"].to_numpy()
    times = np.arange(time.min(), time.max() + 1, panel.step)
    period = (time - times[0]) // panel.step

    def spread(values: pd.Series, empty: float) -> np.ndarray:
        array = np.full((len(times), person.max() + 1), empty)
        array[period, person] = values.to_numpy(dtype=float)
        return array

    y = spread(rows["y"], np.nan)
    first_age = None
    if ages is not None:
        first_age = pd.Series(ages - period * panel.years_per_period).groupby(person).first().to_numpy()
        y[:, np.isnan(first_age)] = np.nan
        first_age = np.nan_to_num(first_age)
    return Histories(
        times,
        panel.years_per_period,
        y,
        None if panel.weights is None else spread(rows[panel.weights], 0.0),
        first_age,
        None if group is None else _group_of_each(rows[names[-1]], person, rows["id"]),
        panel.weights is None or sampling.are_frequencies(rows[panel.weights]),
        _aged_by_birth(panel),
    )


def _aged_by_birth(panel: Panel) -> bool:
    if not panel.has_age:
        return False
    frame = panel.frame
    born = frame["time"] - frame["age"]
    others = frame.drop(columns=["id", "time", "y", "age"]).select_dtypes("number")
    return any((others[name] == born).sum() == born.count() for name in others)


def _group_of_each(values: pd.Series, person: np.ndarray, ids: pd.Series) -> pd.Categorical:
    by_person = values.astype(object).groupby(person)
    if (odd := by_person.nunique() != 1).any():
        raise DataError(
            f"Person {ids.iloc[np.argmax(person == odd.argmax())]} must have one value of {values.name!r}, her group. "
            "Drop or fill the rows in which it is missing or changes."
        )
    return _categories(by_person.first(), str(values.name))


def _categories(labels: pd.Series, name: str) -> pd.Categorical:
    groups = pd.Categorical(labels.infer_objects())
    if len(groups.categories) > MAX_GROUPS:
        raise DataError(
            f"Column {name!r} has {len(groups.categories):,} values, and the limit is {MAX_GROUPS} groups."
        )
    return groups


def of_block(blocks: PanelBlocks, group: str | None, position: int) -> Histories:
    """Lay out one block of a register."""
    return of_panel(blocks[position], group)


def joined(parts: list[Histories], group: str | None) -> Histories:
    """Join a register's blocks, and keep 8 bytes for each person and period, or 16 with weights."""
    dates = np.unique(np.concatenate([part.times for part in parts]))
    step = int(np.gcd.reduce(dates - dates[0])) or 1
    ends = np.cumsum([part.y.shape[1] for part in parts])
    check_span(dates, step, ends[-1])
    times = np.arange(dates[0], dates[-1] + 1, step)
    longest = max(parts, key=lambda part: len(part.times))
    years = (
        longest.years * step / (longest.times[1] - longest.times[0])
        if len(longest.times) > 1
        else longest.years
    )

    def side_by_side(name: str, empty: float) -> np.ndarray:
        array = np.full((len(times), ends[-1]), empty)
        for part, end in zip(parts, ends, strict=True):
            array[(part.times - times[0]) // step, end - part.y.shape[1] : end] = getattr(part, name)
        return array

    first_age = None
    if longest.first_age is not None:
        first_age = np.concatenate(
            [part.first_age - (part.times[0] - times[0]) / step * years for part in parts]
        )
    return Histories(
        times,
        years,
        side_by_side("y", np.nan),
        None if longest.weights is None else side_by_side("weights", 0.0),
        first_age,
        None
        if group is None
        else _categories(pd.concat(pd.Series(p.group).astype(object) for p in parts), group),
        all(part.frequencies for part in parts),
        all(part.aged_by_birth for part in parts),
    )
