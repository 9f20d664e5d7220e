"""A panel as the filter wants it: each person's periods from the one before entry, sorted into classes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.covariates import centred_terms
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.formula import named_columns
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS
from bayesdyn.data.regression import least_squares
from bayesdyn.mixture.context import MixtureContext, partial_marks, records_of
from bayesdyn.moments.spells import KINDS

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

# Periods before the first observation that are filtered in full. Last period's status takes some to settle.
_WARM_UP, _WARM_UP_WITH_STATUS = 1, 5
_UNKNOWN = -1


class Classes(NamedTuple):
    """All that the parameters of a period depend on, for each distinct kind of period."""

    t: Any  # years since the period before entry
    entered: Any  # 0 in that period, and 1 later
    marks: Any  # by kind of partial year
    designs: Mapping[str, Any]  # by key of varying, centred


def classes_at(
    context: MixtureContext, t: np.ndarray, covariates: pd.DataFrame, entered: Any = 1.0
) -> Classes:
    """Return full periods with the given covariates. A term of one that is not known is at its mean."""
    youngest, oldest = context["ages"]
    age = np.clip(t + youngest - context["years"], youngest, oldest)
    known = covariates.reindex(index=range(len(t)), columns=list(context["roles"])).astype(object)
    for name, role in context["roles"].items():
        if role == "age":
            known[name] = age
    designs = {key: centred_terms(design, known) for key, design in context["designs"].items()}
    return Classes(t, np.ones(len(t)) * entered, np.zeros((len(t), len(context["partial"]))), designs)


def classes_given(
    context: MixtureContext, at: Mapping[str, Any] | None, ages: np.ndarray | None = None
) -> Classes:
    """Return the classes of a user's ``at``, one for each age. Without any age, its terms too are at their mean."""
    at = dict(at or {})
    of_age = [name for name, role in context["roles"].items() if role == "age"]
    for name, value in at.items():
        check_choice("covariate in at:", name, dict.fromkeys([*context["roles"], "age"]))
        if np.ndim(value) or pd.isna(value):
            raise ValueError(f"at takes one value for each covariate, and {name} is {value!r}.")
    given = [at.pop(name) for name in ("age", *of_age) if name in at]
    if ages is None and not given:
        context = context | {"roles": context["roles"] | dict.fromkeys(of_age, "event")}
    if ages is None:
        ages = np.array(given[:1] or [context["mean_age"]], dtype=float)
    elif given:
        raise ValueError("The ages are given apart here, so leave age out of at.")
    entry, oldest = context["ages"]
    if not ((ages >= entry) & (ages < oldest + 1)).all():
        raise ValueError(f"The ages of this process run from {entry:g} to {oldest:g}.")
    return classes_at(context, ages - entry + context["years"], pd.DataFrame(at, index=range(len(ages))))


class Careers:
    """Everybody's steps, from the period before her entry to her last record and ``ahead`` periods more.

    Attributes
    ----------
    y, times
        Earnings by person and date, NaN in a gap and minus infinity if there are none; and those dates.
    kinds, classes
        The class of each person's steps, and what each class is.
    dates, spans, order
        As ``kernel.run`` takes them.
    stride
        The steps in one period of the panel, such as 2 if it is biennial.
    """

    def __init__(self, model: "MixtureShocks", context: MixtureContext, panel: Panel, ahead: int = 0) -> None:
        if context["has_age"] and not panel.has_age and not context["stated"]:
            raise DataError("This process depends on age, and the panel has none. Name it with age=.")
        with_age = context["has_age"] and panel.has_age
        self.records = records = records_of(panel, model.nonemployment, with_age)
        years = context["years"]
        self.stride = round(panel.years_per_period / years)
        self.subperiods = model.subperiods
        if not np.isclose(self.stride * years, panel.years_per_period) or self.stride % self.subperiods:
            raise DataError(
                f"A period of this process is {years * self.subperiods:g} years, which does not divide the panel's "
                f"{panel.years_per_period:g}."
            )
        self.y = records.widen(records.frame["y"].to_numpy())
        self.times = records.frame["time"].min() + panel.step * np.arange(self.y.shape[1])

        # Someone who is seen before the age of entry starts her career then.
        late = np.round((records.first_age - context["ages"][0]) / years).astype(np.int64) * with_age
        first = 1 + np.maximum(late, 0)
        self.step = first[records.person] + (records.period - records.first[records.person]) * self.stride
        end = pd.Series(self.step).groupby(records.person).max().to_numpy() + 1
        if end.max() > 2 * MAX_PERIODS:
            raise DataError(
                f"Person {records.ids[end.argmax()]} has a career of {end.max():,} periods. Check her age."
            )
        warm_up = _WARM_UP_WITH_STATUS if model.long_spells else _WARM_UP
        self.spans = np.column_stack([np.maximum(first - warm_up, 0), end])
        self.order = np.argsort(end - self.spans[:, 0], kind="stable")
        steps = np.arange(end.max() + self.subperiods - 1 + ahead * self.stride)
        self._periods = records.first[:, None] + (steps - first[:, None]) / self.stride
        in_record = (self._periods % 1 == 0) & (steps >= first[:, None]) & (steps < end[:, None])
        self.dates = np.where(in_record, self._periods, _UNKNOWN).astype(np.int64)
        self._sort_into_classes(context, panel, np.minimum(late, 0)[:, None] + steps)

    def _sort_into_classes(self, context: MixtureContext, panel: Panel, experience: np.ndarray) -> None:
        entered = np.broadcast_to(np.arange(experience.shape[1]) > 0, experience.shape)
        columns = {
            name: self._covariate(name, role, context, panel)
            for name, role in context["roles"].items()
            if role != "age"
        }
        marks = []
        if context["partial"]:
            every = partial_marks(self.records, panel.years_per_period, context)
            marks = [self.by_step(every[KINDS.index(kind)], False) for kind in context["partial"]]
        kinds = np.zeros(experience.size, dtype=np.int64)
        for codes in (
            2 * (experience - experience.min()) + entered,
            *marks,
            *(c + 1 for c, _ in columns.values()),
        ):
            kinds = pd.factorize(kinds * (int(codes.max()) + 1) + codes.ravel())[0]
        self.kinds = kinds.reshape(experience.shape)
        example = np.zeros(kinds.max() + 1, dtype=np.int64)
        example[kinds] = np.arange(len(kinds))
        covariates = {
            name: pd.Series(values).reindex(codes.flat[example]).to_numpy()
            for name, (codes, values) in columns.items()
        }
        self._unknown = {name: pd.isna(values) for name, values in covariates.items()}
        t = experience.flat[example] * context["years"]
        classes = classes_at(context, t, pd.DataFrame(covariates), entered.flat[example])
        self.classes = classes._replace(
            marks=np.reshape([m.flat[example] for m in marks], (-1, len(t))).T * 1.0
        )

    def _covariate(
        self, name: str, role: str, context: MixtureContext, panel: Panel
    ) -> tuple[np.ndarray, np.ndarray]:
        """A column's code at each step, which is -1 where it is not known, and the values of the codes."""
        records = self.records
        column = named_columns([name], records.frame, panel.aliases, "process")[name]
        source = str(panel.column(name).name)
        date = self.times[0] + self._periods * panel.step
        date = np.floor(date + 1e-9) if self.subperiods > 1 else date
        if panel.series is not None and source in panel.series:
            by_date = panel.series[source]
        elif role == "time":
            by_date = pd.Series(self.times, self.times).loc[context["dates"][0] : context["dates"][1]]
        elif role == "dated":
            by_date = column.groupby(records.frame["time"]).first()
        else:
            codes, values = pd.factorize(column)
            found = np.full(date.shape, _UNKNOWN)
            if role == "trait":
                found[:] = pd.Series(codes).groupby(records.person).max().to_numpy()[:, None]
            found[records.person[codes >= 0], self.step[codes >= 0]] = codes[codes >= 0]
            return found, np.asarray(values, dtype=object)
        codes, values = pd.factorize(by_date)
        position = by_date.index.astype(float).get_indexer(date.ravel()).reshape(date.shape)
        return np.append(codes, _UNKNOWN)[position], np.asarray(values, dtype=object)

    def by_step(self, wide: np.ndarray, otherwise: Any) -> np.ndarray:
        """Rearrange an array by person and date into one by person and step."""
        return np.where(self.dates >= 0, np.take_along_axis(wide, self.dates, axis=1), otherwise)

    def in_records(self, by_step: np.ndarray) -> np.ndarray:
        """Pick each record's value from an array by person and step."""
        return by_step[self.records.person, self.step]

    def regression_on_t(self) -> np.ndarray:
        """Return the weighted regression of y on 1, t and its square, among those who work."""
        records = self.records
        y = records.frame["y"].to_numpy()
        works = np.isfinite(y)
        t = self.classes.t[self.in_records(self.kinds)][works]
        weights = records.weights[records.person][works]
        return least_squares(y[works], t[:, None] ** np.arange(3), weights).coefficients

    def first_steps(self) -> np.ndarray:
        """By date and person, the cell of her first step in it, as :meth:`totals` takes them; anything in a gap."""
        cells = self.step * len(self.kinds) + self.records.person
        return np.ascontiguousarray(np.nan_to_num(self.records.widen(cells)).T, dtype=np.intp)

    def totals(self, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the y of some periods, from that by person and step: with subperiods, the log of mean earnings.

        ``cells`` number their first steps, in which people change fastest.
        """
        if self.subperiods == 1:
            return y.T.take(cells)
        total = sum(np.exp(y.T.take(cells + later * len(y))) for later in range(self.subperiods))
        with np.errstate(divide="ignore"):
            return np.log(total / self.subperiods)

    def notes(self, context: MixtureContext) -> list[str]:
        """Say in how many periods of the careers each covariate is not known."""
        steps = np.arange(np.size(self.kinds, -1))
        lived = (steps > 0) & (steps < self.spans[:, 1][:, None])
        notes = []
        for name, unknown in self._unknown.items():
            if share := unknown[self.kinds[lived]].mean():
                cure = " panel.with_series can give it for earlier dates." * (
                    context["roles"][name] == "dated"
                )
                notes.append(
                    f"{name} is not known in {share:.0%} of the periods since entry, and is at its mean there.{cure}"
                )
        return notes
