"""The constants that give the parameters their meaning."""

from typing import Literal, NamedTuple, NotRequired, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdyn.core.covariates import CovariateDesign
from bayesdyn.data.errors import check_count
from bayesdyn.data.panel import Panel
from bayesdyn.moments import statistics

_LEAST_BOUND = 4
_MAX_BOUND = 10
_STATED_BOUND = 8.0
_USUAL_AGES = (25, 60)
# The longer the panel, the better an individual effect is known, and the finer its grid must be.
_SHORT_PANEL = 10
_EFFECT_NODES_SHORT = 13
_EFFECT_NODES_LONG = 21
_EFFECT_NODES_SERIES = 41


class NonlinearContext(TypedDict):
    """What a process knows of its sample. None of it is a single person's."""

    form: Literal["series", "gaps"]
    y_mean: float
    y_sd: float
    bounds: list[float]  # of the grid, in standard deviations of y
    has_age: bool
    age_degree: int
    age_mean: float
    age_sd: float
    ages: list[float]  # the youngest and the oldest
    step: int  # a period, in units of time
    years: float  # and in years
    cohorts: list[list[float]]  # age at entry, periods, people
    nonemployment: NotRequired[bool]
    effect_nodes: NotRequired[int]
    shared_age: NotRequired[bool]  # whether `age_mean` is that of several groups together
    volatility_nodes: NotRequired[int]
    propensity_nodes: NotRequired[int]
    covariates: NotRequired[CovariateDesign]
    roles: NotRequired[dict[str, str]]  # of each column of the covariates; see `role_of`


class Constants(NamedTuple):
    """What a user says of the basis of a process that she states. None takes the default."""

    y_mean: float = 0.0
    y_sd: float | None = None
    ages: tuple[float, float] | None = None
    age_mean: float | None = None
    age_sd: float | None = None
    step: int = 1


def age_matters(context: NonlinearContext) -> bool:
    """Whether anything in the process depends on age."""
    return bool(context["age_degree"] or (context.get("nonemployment", False) and context["has_age"]))


def covariate_names(context: NonlinearContext) -> list[str]:
    """Return the terms of the covariates, if there are any."""
    return context["covariates"]["terms"] if "covariates" in context else []


def within_ages(context: NonlinearContext, age: ArrayLike) -> np.ndarray:
    """Hold an age beyond those of the process at the nearest of them."""
    youngest, oldest = context["ages"]
    return np.clip(age, youngest, oldest)


def bounds_of(y: np.ndarray, mean: float, sd: float) -> list[float]:
    """Return the ends of the grid in whole standard deviations, so that nobody's own earnings are kept."""
    reach = np.clip(np.ceil([(mean - y.min()) / sd, (y.max() - mean) / sd]), _LEAST_BOUND, _MAX_BOUND)
    return [-float(reach[0]), float(reach[1])]


def make_context(
    panel: Panel, form: Literal["series", "gaps"], age_degree: int, nonemployment: bool = False
) -> NonlinearContext:
    """Return the constants that standardise the basis, bound the grid and describe the sample's ages."""
    y = panel.frame["y"].to_numpy()
    weights = panel.person_weights[panel.person_index]
    mean, sd = mean_and_sd(y, weights)
    years = panel.years_per_period if panel.has_age else 1.0
    spans = _spans(panel, nonemployment)
    periods = (spans["last"] - spans["first"]) // panel.step + 1
    since_entry = (
        panel.frame["time"].to_numpy() - spans["first"].to_numpy()[panel.person_index]
    ) // panel.step
    age = panel.row_ages if panel.has_age else since_entry
    entry = (age - since_entry * years)[np.flatnonzero(np.diff(panel.person_index, prepend=-1))].round(9)
    age_mean, age_sd = mean_and_sd(age, weights)
    cohorts, member = np.unique([entry.round(), periods], axis=1, return_inverse=True)
    context = NonlinearContext(
        form=form,
        y_mean=mean,
        y_sd=sd,
        bounds=bounds_of(y, mean, sd),
        has_age=panel.has_age,
        # Transitions end at one age fewer than the data have.
        age_degree=max(min(age_degree, len(np.unique(age)) - 2), 0) if panel.has_age else 0,
        age_mean=age_mean,
        age_sd=age_sd or 1.0,
        ages=[float(np.floor(entry.min())), float(np.ceil((entry + (periods - 1) * years).round(9).max()))],
        step=panel.step,
        years=years,
        cohorts=np.vstack([cohorts, np.bincount(member, panel.person_weights)]).T.tolist(),
        nonemployment=nonemployment,
    )
    if form == "gaps":
        short = np.average(periods, weights=panel.person_weights) <= _SHORT_PANEL
        context["effect_nodes"] = _EFFECT_NODES_SHORT if short else _EFFECT_NODES_LONG
    return context


def stated_context(
    form: Literal["series", "gaps"], age_degree: int, nonemployment: bool, constants: Constants
) -> NonlinearContext:
    """Return the context of a process that is stated, not fitted: one cohort that lives through all its ages."""
    low, high = map(float, constants.ages or _USUAL_AGES)
    step = check_count("step", constants.step, 1)
    y_sd = 1.0 if constants.y_sd is None else float(constants.y_sd)
    age_sd = (high - low) / 12**0.5 if constants.age_sd is None else float(constants.age_sd)
    if not (y_sd > 0 and low + step <= high and age_sd > 0):
        raise ValueError("y_sd and age_sd must be positive, and ages must span at least one step.")
    return NonlinearContext(
        form=form,
        y_mean=float(constants.y_mean),
        y_sd=y_sd,
        bounds=[-_STATED_BOUND, _STATED_BOUND],
        has_age=True,
        age_degree=age_degree,
        age_mean=(low + high) / 2 if constants.age_mean is None else float(constants.age_mean),
        age_sd=age_sd,
        ages=[low, high],
        step=step,
        years=float(step),
        cohorts=[[low, (high - low) // step + 1, 1]],
        nonemployment=nonemployment,
    )


def mean_and_sd(x: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and s.d., the latter with the correction for the number of values."""
    shape = statistics.shape(x, weights)
    return shape.mean, float(np.sqrt(shape.variance * len(x) / max(len(x) - 1, 1)))


def _spans(panel: Panel, with_zeros: bool) -> pd.DataFrame:
    """The first and last date at which each person of ``panel.wide()`` is observed."""
    rows = panel.frame[["id", "time"]]
    if with_zeros and panel.has_zeros:
        rows = pd.concat([rows, panel.zeros[["id", "time"]]])
    return rows.groupby("id", observed=True)["time"].agg(first="min", last="max").loc[panel.wide().ids]


def make_grid(context: NonlinearContext, nodes: int) -> np.ndarray:
    """Return nodes for eta that are denser in the middle."""
    low, high = np.arcsinh(context["bounds"])
    return context["y_mean"] + context["y_sd"] * np.sinh(np.linspace(low, high, nodes))


def effect_grid(context: NonlinearContext) -> np.ndarray:
    """Return nodes for the individual effect. The likelihood's cost grows in proportion to their number."""
    if context["form"] == "series":
        return context["y_sd"] * 0.5 * np.sinh(np.linspace(-2.8, 2.8, _EFFECT_NODES_SERIES))
    nodes = context.get("effect_nodes", _EFFECT_NODES_LONG)
    return context["y_sd"] * 1.5 * np.sinh(np.linspace(-1.3, 1.3, nodes))


def disclosed_context(context: NonlinearContext, min_cell: int) -> NonlinearContext:
    """Return the constants with no cohort, and no end of the range of ages, that rests on too few people.

    A thin cohort joins the nearest that is not. The grid's bounds are whole standard deviations already.
    """
    entry, periods, people = np.array(context["cohorts"]).T
    kept = np.flatnonzero(people >= min_cell)
    if len(kept):
        distance = (
            np.abs(entry[:, None] - entry[kept]) + np.abs(periods[:, None] - periods[kept]) * context["years"]
        )
        cohorts = np.column_stack([entry[kept], periods[kept], np.bincount(distance.argmin(axis=1), people)])
    else:
        means = np.average([entry, periods], axis=1, weights=people).round()
        cohorts = np.array([[*means, people.sum()]])

    def reached(ages: np.ndarray) -> float:
        """The highest of the ages that enough people reach."""
        order = np.argsort(-ages)
        enough = int(np.searchsorted(people[order].cumsum(), min_cell))
        return float(ages[order][min(enough, len(ages) - 1)])

    leaving = entry + (periods - 1) * context["years"]
    low, high = context["ages"]
    if -reached(-entry) > entry.min():
        low = float(-reached(-entry))
    if reached(leaving) < leaving.max():
        high = float(np.ceil(reached(leaving)))
    return context | {"cohorts": cohorts.tolist(), "ages": [low, high]}
