"""A panel as the kernels want it: a row for every period of each person's spell, gaps included."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayesdyn.data import sampling
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear.context import NonlinearContext, age_matters, within_ages
from bayesdyn.nonlinear.covariates import Covariates
from bayesdyn.nonlinear.grid_filter import Schedule
from bayesdyn.nonlinear.kernels import OUT, WORKING
from bayesdyn.nonlinear.schedule import make_schedule

_MAX_AGE_CLASSES = 120
MAX_COVARIATE_ROWS = 60
MAX_CLASSES = 1000  # each has a transition matrix of its own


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
    ages, covariates, row_class
        The age and the terms of the covariates in each class, and each row's class. Ages are rounded to years if
        there are very many.
    groups
        Classes from ``groups[g]`` to ``groups[g + 1]`` share their covariates.
    """

    def __init__(self, panel: Panel, context: NonlinearContext) -> None:
        self.with_zeros = context.get("nonemployment", False)
        self.step = context["step"]
        self._propensities = context.get("propensity_nodes", 1)
        zeros = panel.zero_rows if self.with_zeros else panel.zero_rows.iloc[:0]
        self.ids = panel.wide().ids
        owner = panel.person_index
        time = panel.frame["time"].to_numpy()
        self.weights = panel.person_weights
        if len(zeros):
            self.ids = self.ids.append(pd.Index(zeros["id"].unique(), name="id").difference(self.ids))
            owner = np.concatenate([owner, self.ids.get_indexer(zeros["id"])])
            time = np.concatenate([time, zeros["time"]])
            self.weights = _person_weights(panel, owner, time)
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
        self.source = Covariates(context, panel, self.ids) if "covariates" in context else None
        self._sort_into_classes(age)
        self.times = np.union1d(self.time, panel.wide().times)
        self._schedules: dict[int, Schedule] = {}

    def _sort_into_classes(self, age: np.ndarray) -> None:
        ages, self._stage = np.unique(age, return_inverse=True)
        rows, group = np.zeros((1, 0)), np.zeros(len(age), dtype=np.int64)
        if self.source is not None:
            rows, group = np.unique(self.source.terms(self.person, self.time), axis=0, return_inverse=True)
        classes, self.row_class = np.unique(group * len(ages) + self._stage, return_inverse=True)
        if self.source is not None and (len(rows) > MAX_COVARIATE_ROWS or len(classes) > MAX_CLASSES):
            raise DataError(
                f"The covariates take {len(rows):,} combinations of values, which with age make {len(classes):,} "
                f"classes. The limits are {MAX_COVARIATE_ROWS} and {MAX_CLASSES:,}. Use fewer covariates, or cut them "
                "into a few groups."
            )
        self.ages = ages[classes % len(ages)]
        self.covariates = rows[classes // len(ages)]
        self.groups = np.searchsorted(classes, len(ages) * np.arange(len(rows) + 1))

    def covariates_ahead(self, rows: np.ndarray, horizon: int) -> np.ndarray:
        """Return the terms (row, period, term) of the covariates in the periods that follow some rows."""
        if self.source is None:
            return np.zeros((len(rows), horizon, 0))
        time = self.time[rows, None] + self.step * np.arange(1, horizon + 1)
        return self.source.terms(np.repeat(self.person[rows], horizon), time.ravel()).reshape(*time.shape, -1)

    def _entry_ages(self, panel: Panel, zeros: pd.DataFrame, context: NonlinearContext) -> np.ndarray:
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

    def schedule(self, copies: int = 1) -> Schedule:
        """Return the filter's order of work, where so many hidden types share each transition matrix."""
        if copies not in self._schedules:
            status = np.where(np.isneginf(self.y), OUT, WORKING) * self._propensities
            statuses = (1 + (self.with_zeros & np.isnan(self.y))) * self._propensities
            self._schedules[copies] = make_schedule(
                self.bounds, self._stage, self.row_class, self.y, status, statuses, copies
            )
        return self._schedules[copies]


def _person_weights(panel: Panel, owner: np.ndarray, time: np.ndarray) -> np.ndarray:
    """As ``panel.person_weights``, over the periods with and without earnings. None count as the lowest."""
    if panel.weights is None:
        return np.ones(owner.max() + 1)
    by_row = np.concatenate([panel.frame[panel.weights], panel.zero_rows[panel.weights]])
    y = np.append(panel.frame["y"], np.full(len(panel.zero_rows), panel.frame["y"].min()))
    counts = np.bincount(owner, by_row) > 0  # someone who never earns may have no weight
    rows = np.lexsort((time, owner))
    rows = rows[counts[owner[rows]]]
    weights = np.zeros(len(counts))
    weights[counts] = sampling.by_person(np.cumsum(counts)[owner[rows]] - 1, by_row[rows], y[rows])
    return weights / weights.mean()
