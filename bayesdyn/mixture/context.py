"""The constants that give the parameters their meaning, and the records that they are found from."""

from typing import TYPE_CHECKING, NamedTuple, NotRequired, TypedDict, cast

import numpy as np
import pandas as pd

from bayesdyn.core.covariates import CovariateDesign, learn, role_of, uses
from bayesdyn.data import sampling
from bayesdyn.data.errors import DataError
from bayesdyn.data.formula import formula_columns
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS
from bayesdyn.moments.spells import KINDS, spell_ends

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

_LONGEST_WAVE = 5  # years between waves that are still filled in year by year
_OUTLYING_SHARE, _OUTLYING_PEOPLE = 0.01, 10  # so many may be seen before the age of entry
_FEWEST_PARTIAL = 20  # people with a partial year of one kind, for it to have parameters
# The more periods someone is seen for, the better her volatility is known, and the finer its grid must be.
_NODES_BY_PERIODS = ((10, 7), (20, 9), (np.inf, 11))


class MixtureContext(TypedDict):
    """What a process knows of its sample."""

    has_age: bool
    stated: bool  # whether it was typed in, so that it also serves a panel without ages
    ages: list[float]  # at entry, and the oldest; years since the first observation if there are none
    entry_found: bool  # whether that age was found from this sample
    mean_age: float
    years: float  # between two shocks
    dates: list[int]  # the first and the last
    nodes: int
    partial: list[str]  # the kinds of partial year
    designs: dict[str, CovariateDesign]
    roles: dict[str, str]  # of each column in a formula: "age", "time", "trait", "dated" or "event"
    at: NotRequired[dict[str, object]]  # the covariates of a cohort, where they are not at their means


class Records(NamedTuple):
    """The periods in which someone's status is known. People who never earn come after those of the panel."""

    frame: pd.DataFrame  # y is minus infinity without earnings
    ids: pd.Index
    person: np.ndarray
    period: np.ndarray  # counted from the first date
    first: np.ndarray  # each person's first period
    first_age: np.ndarray  # and her age then, or 0
    weights: np.ndarray

    def widen(self, values: np.ndarray) -> np.ndarray:
        """Arrange a value for each record by person and period, with NaN elsewhere."""
        wide = np.full((len(self.ids), self.period.max() + 1), np.nan)
        wide[self.person, self.period] = values
        return wide


def records_of(panel: Panel, with_zeros: bool, with_age: bool) -> Records:
    """Return a panel's records, with or without the periods that have no earnings."""
    frame, ids, person, weights = panel.frame, panel.wide().ids, panel.person_index, panel.person_weights
    if with_age:
        frame["age"] = panel.row_ages
    if with_zeros and panel.has_zeros:
        zeros = panel.zero_rows.assign(y=-np.inf)
        if panel.weights is not None:  # someone who never earns and has no weight is no part of the sample
            zeros = zeros[zeros["id"].isin(ids) | zeros["id"].isin(zeros["id"][zeros[panel.weights] > 0])]
        ids = ids.append(pd.Index(zeros["id"].unique(), name="id").difference(ids))
        person = np.concatenate([person, ids.get_indexer(zeros["id"])])
        frame = pd.concat([frame, zeros], ignore_index=True)
        weights = np.ones(len(ids))
        if panel.weights is not None:
            order = np.lexsort((frame["time"], person))
            by_row = frame[panel.weights].fillna(0).to_numpy(float)
            y = np.maximum(frame["y"].to_numpy(), panel.frame["y"].min())  # no earnings count as the lowest
            weights = sampling.by_person(person[order], by_row[order], y[order])
    period = ((frame["time"] - frame["time"].min()) // panel.step).to_numpy()
    first = pd.Series(period).groupby(person).min().to_numpy()
    first_age = np.zeros(len(ids))
    if with_age:
        elapsed = (period - first[person]) * panel.years_per_period
        first_age = (frame["age"].astype(float) - elapsed).groupby(person).first().to_numpy().round(6)
        if np.isnan(first_age).any():
            raise DataError(
                f"Person {ids[np.isnan(first_age).argmax()]} never earns, and has no age. Give her one."
            )
        frame["age"] = first_age[person] + elapsed
    return Records(frame, ids, person, period, first, first_age, weights)


def partial_marks(records: Records, years_per_period: float, context: MixtureContext) -> np.ndarray:
    """Mark each of ``KINDS`` by person and period. The ends of the range of ages are no ends of spells."""
    seen = ~np.isnan(records.widen(records.frame["y"].to_numpy()))
    surveyed = np.ones(seen.shape, dtype=bool)
    if context["has_age"] and records.first_age.any():
        age = (
            records.first_age[:, None]
            + (np.arange(seen.shape[1]) - records.first[:, None]) * years_per_period
        )
        surveyed = (age > context["ages"][0] - 1e-6) & (age < context["ages"][1] + 1e-6)
    return spell_ends(seen, surveyed)


def _entry_age(records: Records) -> float:
    """The youngest whole age at which more than a few outlying people have been seen."""
    ages = np.sort(records.first_age)
    outliers = max(int(_OUTLYING_SHARE * len(ages)), _OUTLYING_PEOPLE - 1)
    return float(np.floor(ages[min(outliers, len(ages) // 2)]))


def of_sample(model: "MixtureShocks", panel: Panel, entry: float | None = None) -> MixtureContext:
    """Return the context of a fit, with careers that start at ``entry`` if that is given."""
    if model.entry_age is not None and not panel.has_age:
        raise DataError("entry_age needs ages, and the panel has none. Give read_panel age= or birth_year=.")
    records = records_of(panel, model.nonemployment, panel.has_age)
    wave = panel.years_per_period
    years = (1.0 if wave % 1 == 0 and wave <= _LONGEST_WAVE else wave) / model.subperiods
    age = records.first_age[records.person] + (records.period - records.first[records.person]) * wave
    if model.entry_age is not None:
        entry = model.entry_age
    entry_found = entry is None or not panel.has_age
    if entry is None or entry_found:
        entry = _entry_age(records)
    if not 0 < (age.max() - entry) / years < MAX_PERIODS:
        raise DataError(
            f"Careers that start at age {entry:g} cannot end at {age.max():g}. Check entry_age and the ages."
        )
    weights = records.weights[records.person]
    periods = np.mean(np.bincount(records.person)[records.person])
    columns = dict.fromkeys(name for formula in model.varying.values() for name in formula_columns(formula))
    context = MixtureContext(
        has_age=panel.has_age,
        stated=False,
        entry_found=entry_found,
        ages=[float(entry), float(np.ceil(age.max().round(6)) if panel.has_age else age.max())],
        mean_age=round(float(np.average(age, weights=weights)), 1),
        years=years,
        dates=[int(records.frame["time"].min()), int(records.frame["time"].max())],
        nodes=next(nodes for most, nodes in _NODES_BY_PERIODS if periods <= most),
        partial=[],
        roles={name: role_of(name, panel, records.frame, records.person, "varying") for name in columns},
        designs={
            key: learn(formula, records.frame, weights, panel.aliases, "varying")
            for key, formula in model.varying.items()
        },
    )
    if model.partial_years:
        people = partial_marks(records, wave, context).any(axis=2).sum(axis=1)
        context["partial"] = [
            kind for kind, count in zip(KINDS, people, strict=True) if count >= _FEWEST_PARTIAL
        ]
    return context


def without_sample(model: "MixtureShocks", ages: tuple[float, float]) -> MixtureContext:
    """Return a context of years, in which each formula stands for one term of unit size."""
    entry, oldest = map(float, ages)
    if not 1 <= oldest - entry < MAX_PERIODS:
        raise ValueError(f"ages must be the age of entry and a later one, not {ages!r}.")
    names = dict.fromkeys(name for formula in model.varying.values() for name in formula_columns(formula))
    return MixtureContext(
        has_age=True,
        stated=True,
        entry_found=False,
        ages=[entry, oldest],
        mean_age=(entry + oldest) / 2,
        years=1 / model.subperiods,
        dates=[0, 0],
        nodes=_NODES_BY_PERIODS[-1][1],
        partial=list(KINDS) if model.partial_years else [],
        roles={name: "age" if name == "age" else "event" for name in names},
        designs={
            key: cast(CovariateDesign, {"terms": [text], "scale": [1.0]})
            for key, text in model.varying.items()
        },
    )


def stated(model: "MixtureShocks", ages: tuple[float, float]) -> MixtureContext:
    """Return the context of a process that is typed in. Its covariates are numbers, with a mean of 0 but for age."""
    context = without_sample(model, ages)
    rng = np.random.default_rng(0)
    career = np.tile(np.arange(ages[0], ages[1] + 1.0), 50)
    frame = pd.DataFrame(
        {name: career if name == "age" else rng.random(len(career)) for name in context["roles"]}
    )
    for key, formula in model.varying.items():
        others = [name for name in formula_columns(formula) if name != "age"]
        design = context["designs"][key] = learn(formula, frame, np.ones(len(career)), {}, "varying")
        learnt = [*design["state"]["levels"], *design["state"]["transforms"]]
        if any(uses(factor, name) for factor in learnt for name in others):
            raise ValueError(f"The terms of {formula!r} depend on a sample. Give one with like=.")
        of_age_alone = [not any(uses(term, name) for name in others) for term in design["terms"]]
        design["centre"] = (np.array(design["centre"]) * of_age_alone).tolist()
    return context
