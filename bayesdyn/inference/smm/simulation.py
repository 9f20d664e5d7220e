"""The people whom a calibration simulates, and their statistics."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.process import Process
from bayesdyn.core.run import Workers
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data.errors import DataError
from bayesdyn.data.moments import Custom, Moments
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS
from bayesdyn.inference.workers import run_tasks
from bayesdyn.moments.facts.histories import Histories
from bayesdyn.moments.targets import Targets

USUAL_AGES = (25.0, 60.0)
_PERSON_PERIODS = 400_000
_FEWEST_PEOPLE = 200
_CUSTOM_OUTLINE = Outline(level_sd=0.8, growth_sd=0.45, has_means=True)
_NEAR_ZERO = 0.01  # of the median size of a user's own targets


class Population(NamedTuple):
    """Who is simulated: one cohort over its ages, or if there are ``dates``, all ages at each of them."""

    ages: tuple[float, float]
    years: float  # in a period
    dates: tuple[int, int] | None
    series: pd.DataFrame | None

    @property
    def career(self) -> int:
        """The number of periods from the first age to the last."""
        return int((self.ages[1] + max(1 - self.years, 0) - self.ages[0]) / self.years + 1e-6) + 1

    @property
    def _step(self) -> int:
        return max(round(self.years), 1)

    @property
    def times(self) -> np.ndarray:
        """The dates of the panel."""
        first, last = self.dates or (0, self._step * (self.career - 1))
        return np.arange(first, last + 1, self._step)

    def people(self) -> int:
        """The default number of people."""
        cohorts = self.career + len(self.times) - 1 if self.dates else len(self.times)
        return max(round(_PERSON_PERIODS * cohorts / self.career / len(self.times)), _FEWEST_PEOPLE)

    def panel(self, people: int) -> Panel:
        """Return a panel of zeros with these ages and dates."""
        periods = np.arange(len(self.times))
        entries = np.arange(1 - self.career, len(periods)) if self.dates else np.zeros(1)
        experience = periods - np.resize(entries, people)[:, None]
        y = np.where((experience >= 0) & (experience < self.career), 0.0, np.nan)
        panel = Panel.from_array(
            y,
            times=self.times,
            age=self.ages[0] + self.years * experience,
            step=self._step,
            per_year=max(round(1 / self.years), 1),
        )
        return panel if self.series is None else panel.with_series(self.series)


def _years_per_period(table: pd.DataFrame, default: float) -> float:
    if "years_per_period" not in table:
        return default
    lengths = pd.to_numeric(table["years_per_period"], errors="coerce")
    length = float(lengths.iloc[0])
    if not length > 0 or lengths.nunique(dropna=False) > 1:
        raise DataError("The column years_per_period must hold one positive number, such as 1 or 0.25.")
    whole = 1 / round(1 / length) if length < 1 else float(round(length))
    if abs(whole / length - 1) > 0.05:
        raise DataError(f"years_per_period is {length:g}. A period must divide a year, or be whole years.")
    return whole


class Statistics:
    """The targets as a function of a simulation, whether they are rows of a table or the user's own."""

    def __init__(self, moments: Moments, minimum: float | None) -> None:
        self.moments = moments
        self.custom = moments.custom_statistics
        if self.custom is None and "custom" in moments.frame:
            raise DataError(
                "These are your own statistics, without their function. Make them with Moments.custom."
            )
        self.table = None if self.custom else Targets(moments.frame, dated=moments.series is not None)
        stated = 0.0 if self.table is None else self.table.minimum
        if minimum is not None and (self.custom or not 0 <= minimum < 1):
            raise ValueError(
                "minimum is a share of typical earnings, such as 0.05. Your own statistics apply their own."
            )
        #: NaN where the targets were cut, but at a threshold that is not known.
        self.minimum = stated if minimum is None else minimum

    def outline(self) -> Outline:
        """Return what a family needs to choose its start."""
        if self.table is None:
            return _CUSTOM_OUTLINE
        return Outline(*self.table.standard_deviations(), self.table.has_means)

    def sizes(self) -> np.ndarray:
        """Return what each miss is measured against."""
        frame = self.moments.frame
        if "scale" in frame:
            sizes = pd.to_numeric(frame["scale"], errors="coerce").to_numpy(dtype=float)
            if not (sizes > 0).all():
                raise DataError(f"Column 'scale' needs a positive number in row {np.argmin(sizes > 0) + 1}.")
            return sizes
        if self.table is not None:
            return self.table.sizes()
        sizes = frame["value"].abs().to_numpy()
        return np.maximum(sizes, _NEAR_ZERO * np.median(sizes) or _NEAR_ZERO)

    def design(self, ages: tuple[float, float] | None, default_years: float) -> Population:
        """Return the panel to simulate, which holds every cell that a target needs."""
        years = _years_per_period(self.moments.frame, default_years)
        cells = [] if self.table is None else [row.cells for row in self.table.rows]
        reach = max((each.reach for each in cells), default=0)
        if ages is None:
            ages = self._ages(years)
        elif np.shape(ages) != (2,) or not 0 <= ages[0] < ages[1] < ages[0] + MAX_PERIODS * years:
            raise ValueError(
                f"ages must be the age of entry and a later one, such as (25, 60), not {ages!r}."
            )
        design = Population((float(ages[0]), float(ages[1])), years, None, self.moments.series)
        if design.career <= reach:
            raise DataError(
                f"The targets look {reach} periods ahead, and the ages {ages} hold {design.career}."
            )
        step = max(round(years), 1)
        if dated := [
            (each.period, each.period + step * each.reach) for each in cells if each.period is not None
        ]:
            history = step * 3 * any(each.ranks for each in cells)  # on which ranks rest
            return design._replace(dates=(int(np.min(dated)) - history, int(np.max(dated))))
        if design.series is not None:
            return design._replace(dates=(int(design.series.index[0]), int(design.series.index[-1])))
        # A rank is among people of all ages.
        return (
            design._replace(dates=(0, step * design.career)) if any(each.ranks for each in cells) else design
        )

    def _ages(self, years: float) -> tuple[float, float]:
        if self.table is None or not {"age_from", "age_to"} & set(self.moments.frame):
            return USUAL_AGES
        frame = self.moments.frame.reindex(columns=["age_from", "age_to"]).astype(float)
        entry = np.nanmin([USUAL_AGES[0], frame["age_from"].min()])
        if np.isfinite(self.table.oldest):
            return entry, self.table.oldest
        ahead = [years * row.cells.reach for row in self.table.rows]
        return entry, float(np.ceil((frame["age_to"] + ahead).fillna(USUAL_AGES[1]).max()))

    def on(self, like: Panel) -> Callable[[np.ndarray | Panel], np.ndarray]:
        """Return the function from a simulation of a panel to the targets."""
        if (custom := self.custom) is not None:
            return lambda simulated: _of_custom(custom, _as_panel(simulated, like))
        assert self.table is not None
        wide, table, minimum = like.wide(), self.table, self.minimum
        assert wide.age is not None
        blank = Histories(
            wide.times, like.years_per_period, np.ascontiguousarray(wide.y.T), None, wide.age[:, 0], None
        )
        return lambda simulated: table.of_simulation(replace(blank, y=_as_array(simulated, blank)), minimum)


def _as_array(simulated: np.ndarray | Panel, blank: Histories) -> np.ndarray:
    """Log earnings by period and person: minus infinity without any, and NaN outside the design."""
    if not isinstance(simulated, Panel):
        return blank.y + simulated.T
    y = blank.y - np.inf
    rows = simulated.frame
    y[np.searchsorted(blank.times, rows["time"]), rows["id"]] = rows["y"]
    return y


def _as_panel(simulated: np.ndarray | Panel, like: Panel) -> Panel:
    if isinstance(simulated, Panel):
        return simulated
    y = simulated[like.person_index, like.period_index]
    if not (out := np.isneginf(y)).any():
        return like.with_y(y)
    frame = like.frame.assign(y=y)
    return like.derive(frame[~out], zeros=frame[out])


def _of_custom(custom: Custom, panel: Panel) -> np.ndarray:
    found = custom.compute(panel)
    if not isinstance(found, pd.Series):
        raise TypeError(f"compute must return a Series like the targets, not {type(found).__name__}.")
    if len(missing := custom.index.difference(found.index)):
        raise DataError(f"compute returns no value for the target {missing[0]!r}.")
    return found.reindex(custom.index).to_numpy(dtype=float)


class Simulation:
    """The targets as a function of an unconstrained vector and a seed."""

    def __init__(self, space: SearchSpace, statistics: Statistics, like: Panel) -> None:
        self.space = space
        self.size = len(statistics.moments)
        self.simulate = space.start.simulator(like)
        self.measure = statistics.on(like)

    def of_process(self, process: Process, seed: int) -> np.ndarray:
        """Return the targets in one simulation."""
        with np.errstate(all="ignore"):
            return self.measure(self.simulate(process, np.random.default_rng(seed)))

    def __call__(self, x: np.ndarray, seed: int) -> np.ndarray:
        """Return the targets; NaN where the process is impossible or explodes."""
        process = self.space.process(x)
        try:
            process.check_params()
            return self.of_process(process, seed)
        except (ValueError, ArithmeticError):
            return np.full(self.size, np.nan)

    def _of_batch(self, batch: list[tuple[np.ndarray, int]]) -> np.ndarray:
        return np.array([self(x, seed) for x, seed in batch])

    def many(self, points: list[tuple[np.ndarray, int]], workers: Workers) -> np.ndarray:
        """Return the targets at each vector and seed, in rows. Each worker is sent the design once."""
        count = workers if isinstance(workers, int) else max(sum(workers.nthreads().values()), 1)  # type: ignore[attr-defined]
        batches = [points[start::count] for start in range(min(count, len(points)))]
        values = np.empty((len(points), self.size))
        for start, found in enumerate(run_tasks(self._of_batch, batches, workers, "Simulating")):
            values[start::count] = found
        return values
