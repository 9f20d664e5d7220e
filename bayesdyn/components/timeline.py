"""Where each person of a panel stands in her career, and the mean from which her y deviates."""

from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from bayesdyn.components import origin
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS

MEANS = ("period", "constant", "zero")


class ComponentsContext(TypedDict, total=False):
    """The constants of a process. One made from given values has few of them."""

    clock: str  # what measures experience: "age", "time" or "column"
    origin: float  # its reading at the start of a career
    step: int  # units of `time` in a period
    years: float  # in a period
    per_year: int | None
    periods: list[int]  # the dates fitted
    means: list[float]  # of y at those dates
    oldest: float  # the most experience fitted, in periods
    career: int  # the periods for which a cohort is followed, where that is not up to the oldest
    variance: float  # of y, which sets the units of the search and the scale of the priors
    loadings: dict[str, list[int]]  # by part, the dates at which a free loading takes over
    partial_years: list[str]  # the kinds that have a mean and a variance
    free_start: bool  # whether the AR(1) has an initial variance that the model did not ask for


class PanelTimeline(NamedTuple):
    """A panel as a process sees it."""

    y: np.ndarray  # (person, period): deviations from the mean, NaN where unobserved
    experience: np.ndarray  # (person,): in the first period of the panel; negative before entry
    times: np.ndarray
    step: int


def clock_kind(panel: Panel, experience: str | None) -> str:
    """Say what measures experience in this panel: "column", "age" or "time"."""
    return "column" if experience is not None else "age" if panel.has_age else "time"


def first_seen(y: np.ndarray) -> np.ndarray:
    """Return the column of each person's first observation."""
    return np.isnan(y).argmin(axis=1)


def clock(panel: Panel, kind: str, experience: str | None, years: float) -> np.ndarray:
    """Return each person's experience, age or date in the panel's first period, counted in periods.

    It is rounded to whole periods, or to whole years where a period is longer, so that people form cohorts.
    """
    wide = panel.wide()
    if kind == "time":
        return np.full(panel.n_people, wide.times[0] / panel.step)
    if kind == "column":
        start = _from_column(panel, str(experience), years)
    elif wide.age is None:
        raise DataError("This process counts experience from age, and the panel has no column 'age'. Add it.")
    else:
        first = first_seen(wide.y)
        start = wide.age[np.arange(len(first)), first] / years - first
    parts = max(1, round(years))
    return np.floor(start * parts + 0.5 + 1e-6) / parts


def checked_experience(panel: Panel, name: str) -> np.ndarray:
    """Return a column of experience by person and period, as it is reported."""
    values, ids = panel.wide_column(name), panel.wide().ids
    unknown = np.isnan(values).all(axis=1)
    if unknown.any():
        raise DataError(f"Column {name!r} is missing for person {ids[unknown][0]}. Fill it or drop her.")
    bad = (values < 0) | (values > MAX_PERIODS)
    if bad.any():
        raise DataError(
            f"Column {name!r} is {values[bad][0]:g} for person {ids[bad.any(axis=1)][0]}, but experience "
            f"runs from 0 to {MAX_PERIODS:,} periods. Correct or drop such rows."
        )
    return values


def _from_column(panel: Panel, name: str, years: float) -> np.ndarray:
    values = checked_experience(panel, name)
    period = np.where(np.isnan(values), np.nan, np.arange(panel.n_periods))
    within = period - np.nanmean(period, axis=1, keepdims=True)
    if (spread := np.nansum(within**2)) > 0:
        rise = np.nansum(within * values) / spread
        unit = min((1.0, years), key=lambda u: abs(rise / u - 1))
        if abs(rise / unit - 1) > 0.25:
            raise DataError(
                f"Column {name!r} rises by {rise:.2g} a period, so it counts neither periods nor years. "
                "Use potential experience, such as age less the age of leaving school."
            )
        values = values / unit
    implied = pd.Series((values - period)[~np.isnan(values)])
    return implied.groupby(np.nonzero(~np.isnan(values))[0]).quantile(0.5, interpolation="lower").to_numpy()


def first_readings(panel: Panel, experience: str | None) -> np.ndarray:
    """Return each person's experience, age or date when she is first seen, in periods."""
    kind = clock_kind(panel, experience)
    return clock(panel, kind, experience, panel.years_per_period) + first_seen(panel.wide().y)


def find_origin(panel: Panel, experience: str | None, entry_age: float | None) -> float:
    """Return the age or date at which experience is 0."""
    kind = clock_kind(panel, experience)
    if entry_age is not None:
        if kind != "age":
            raise DataError(
                "entry_age needs ages, and the panel has none. Give read_panel age= or birth_year=."
            )
        return entry_age
    if kind == "column":
        return 0.0
    youngest = origin.youngest(origin.entries(first_readings(panel, None), panel.person_weights))
    return youngest * (panel.years_per_period if kind == "age" else panel.step)


def origin_in_run(
    panel: Panel,
    experience: str | None,
    entry_age: float | None,
    pooled: Panel | None,
    earlier: ComponentsContext | None,
) -> float:
    """Return the origin of all groups together; in a refit, that of the earlier fit unless people are younger."""
    found = find_origin(pooled or panel, experience, entry_age)
    if entry_age is None and earlier is not None and earlier.get("clock") == clock_kind(panel, experience):
        return min(found, earlier["origin"])
    return found


def early_share(panel: Panel, context: ComponentsContext) -> float:
    """Return the share of people who are seen before the start of a career."""
    if context["clock"] == "column":
        return 0.0
    unit = context["years"] if context["clock"] == "age" else panel.step
    return float(np.mean(first_readings(panel, None) * unit < context["origin"] - 1e-6))


def origin_in_words(context: ComponentsContext) -> str:
    """Say where experience counts from."""
    return f"{'age' if context['clock'] == 'age' else 'the date'} {context['origin']:.6g}"


def describe(
    panel: Panel, experience: str | None, mean: str, start: float | None = None
) -> ComponentsContext:
    """Return the part of a process's context that its estimation sample fixes. ``start`` is the origin."""
    wide = panel.wide()
    seen = ~np.isnan(wide.y)
    observed = seen.any(axis=0)
    weights = panel.person_weights @ seen[:, observed]
    means = panel.person_weights @ np.nan_to_num(wide.y[:, observed]) / weights
    if mean != "period":
        means = np.full(len(means), np.average(means, weights=weights) if mean == "constant" else 0.0)
    context: ComponentsContext = {
        "clock": clock_kind(panel, experience),
        "origin": find_origin(panel, experience, None) if start is None else start,
        "step": panel.step,
        "years": panel.years_per_period,
        "per_year": panel.per_year,
        "periods": wide.times[observed].tolist(),
        "means": means.tolist(),
    }
    people = careers(panel, experience, context)
    context["oldest"] = float(last_experience(people).max())
    context["variance"] = float(np.nanmean(people.y**2))
    if context["variance"] <= 1e-20 * np.nanmean(wide.y**2):
        raise DataError(
            "Column 'y' does not vary between people within a period. Check the id and y columns."
        )
    return context


def last_experience(people: PanelTimeline) -> np.ndarray:
    """Return each person's experience when she is last seen."""
    return people.experience + len(people.times) - 1 - first_seen(people.y[:, ::-1])


def aligned(panel: Panel, context: ComponentsContext) -> Panel:
    """Return the panel on the calendar of the process, whose periods may be shorter than its own."""
    step = context.get("step", panel.step)
    if step == panel.step:
        return panel
    if np.any((panel.frame["time"] - panel.wide().times[0]) % step):
        raise DataError(
            f"A period of this process is {step} units of 'time', but the panel has dates {panel.step} "
            "apart. Keep dates a whole number of periods apart, or fit the model to such data."
        )
    return panel.derive(panel.frame, step=step)


def mean_at(context: ComponentsContext, times: np.ndarray) -> np.ndarray:
    """Return the mean of y: interpolated between fitted periods, and that of the nearest outside them."""
    if "means" not in context:
        return np.zeros(len(times))
    return np.interp(times, context["periods"], context["means"])


def careers(panel: Panel, experience: str | None, context: ComponentsContext) -> PanelTimeline:
    """Place the people of any panel on the scale of experience that the context defines."""
    panel = aligned(panel, context)
    wide, years = panel.wide(), context.get("years", panel.years_per_period)
    kind = context.get("clock") or clock_kind(panel, experience)
    start, first = clock(panel, kind, experience, years), first_seen(wide.y)
    if kind != "column":
        unit = years if kind == "age" else panel.step
        start = start - (context["origin"] / unit if "origin" in context else (start + first).min())
    # Someone seen before the process begins starts her career when she is first seen.
    start = np.maximum(np.round(start, 9), -first) + 0.0
    if start.max() > MAX_PERIODS:
        raise DataError(
            f"Person {wide.ids[start.argmax()]} has {start.max():,.0f} periods of experience, above the "
            f"limit of {MAX_PERIODS:,}. Check the columns 'age' and 'time'."
        )
    return PanelTimeline(wide.y - mean_at(context, wide.times), start, wide.times, panel.step)
