"""People by periods."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdyn import registry
from bayesdyn.data import clusters as survey
from bayesdyn.data import first_stage as stages
from bayesdyn.data import outcome, sampling, selection
from bayesdyn.data import series as dated
from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.first_stage import FirstStage, Regression
from bayesdyn.data.formula import formula_columns
from bayesdyn.data.labels import ByGroup, Labels, with_codes
from bayesdyn.data.panel_limits import check_columns, check_span, check_unique
from bayesdyn.data.periods import years_in_period
from bayesdyn.data.readers import waves
from bayesdyn.data.selection import Kept


class Wide(NamedTuple):
    """A panel as person-by-period arrays on a regular calendar."""

    ids: pd.Index
    times: np.ndarray
    y: np.ndarray  # NaN where unobserved
    age: np.ndarray | None  # in years, in every cell, rising evenly with time


class Panel:
    """People by periods, validated once, with gaps. Make one with :func:`bayesdyn.read_panel`.

    Parameters
    ----------
    frame
        One row for each person and period, with columns ``id``, ``time`` (whole numbers) and ``y``.
    step
        The length of a period in units of ``time``. By default the greatest common divisor of the
        distances between dates.
    per_year
        Units of ``time`` in a year (12 if it counts months), where known.
    dropped
        Rows left out on the way here, by reason.
    aliases
        Names that ``id``, ``time``, ``y`` and ``age`` had in the source. Formulas accept both. That of a
        ``y`` whose log was taken is written ``log(pay)``.
    controls
        Formulas whose effects have been removed from ``y``.
    weights
        The column of survey weights, which may change by wave. A weight that each person has only once, or
        that a whole wave lacks, is carried to her other rows.
    zeros
        The periods without earnings: rows like those of ``frame``, without ``y``.
    regressions, steps
        What :meth:`residualize` and :meth:`where` have done, as they record it.
    series
        The columns by date that :meth:`with_series` has added, at all their dates.
    labels
        For each column that has them, the label of each code. A label stands for its code in conditions.
    cluster, strata
        The columns of the survey's primary sampling units and strata, each fixed for a person.
    clusters_by_stratum
        Their number in the whole sample, of which these rows may be a part. By default those of the rows.

    Attributes
    ----------
    person_index, period_index
        For each row of ``frame``, its row and its column in the arrays of :meth:`wide`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        step: int | None = None,
        per_year: int | None = None,
        dropped: Mapping[str, int] | None = None,
        aliases: Mapping[str, str] | None = None,
        controls: Sequence[str] = (),
        weights: str | None = None,
        zeros: pd.DataFrame | None = None,
        regressions: Sequence[Regression] = (),
        steps: Sequence[selection.Step] = (),
        series: pd.DataFrame | None = None,
        labels: Mapping[str, Labels] | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        clusters_by_stratum: Mapping[Any, int] | None = None,
    ) -> None:
        check_columns(frame)
        time = frame["time"].to_numpy(dtype=np.int64)
        person, self._ids = pd.factorize(frame["id"], sort=True)
        dates = np.sort(pd.unique(time))
        spacing = int(np.gcd.reduce(dates - dates[0]))
        self.step = int(step or spacing or 1)
        if self.step < 1 or spacing % self.step:
            raise DataError(f"step={step} does not divide the distances between the dates in 'time'.")
        check_span(dates, self.step, len(self._ids))
        self._times = np.arange(dates[0], dates[-1] + 1, self.step)
        period = ((time - dates[0]) // self.step).astype(np.int32)
        cell = person * len(self._times) + period
        if not (cell[1:] > cell[:-1]).all():
            order = np.argsort(cell, kind="stable")
            frame, person, period, cell = frame.iloc[order], person[order], period[order], cell[order]
            check_unique(frame, cell, per_year)
        self.person_index = person.astype(np.int32)
        self.period_index = period
        self._frame = frame.astype({"time": "int64", "y": "float64"}).reset_index(drop=True)
        self.per_year = per_year
        self.dropped = dict(dropped or {})
        self.aliases = dict(aliases or {})
        self.controls = tuple(controls)
        self.regressions = tuple(regressions)
        self.steps = tuple(selection.Step(*step) for step in steps)
        self.series = series
        self.labels = {name: dict(own) for name, own in (labels or {}).items()}
        self.weights = None if weights is None else str(self.column(weights).name)
        self._zeros = sampling.checked_zeros(zeros, self._frame, self.step, self.weights)
        if self._zeros is not None:
            check_span(np.union1d(dates, self._zeros["time"].unique()), self.step, len(self._ids))
        if self.weights is not None:
            self._frame, self._zeros = sampling.with_weights_spread(self._frame, self._zeros, self.weights)
            sampling.check_weights(self._frame, self.weights)
        self.cluster, self.strata = (name and str(self.column(name).name) for name in (cluster, strata))
        self.clusters_by_stratum = dict(clusters_by_stratum or {})
        if self.clustered and not self.clusters_by_stratum:
            self.clusters_by_stratum = survey.count(self.sampling_units)
            if sum(self.clusters_by_stratum.values()) < 2:
                raise DataError(f"Everybody is in one cluster of {cluster!r}, so no error can be estimated.")

    @classmethod
    def from_array(
        cls, y: ArrayLike, *, times: ArrayLike | None = None, age: ArrayLike | None = None, **options: Any
    ) -> "Panel":
        """Build a panel from a person-by-period array in which NaN marks a gap.

        ``times`` labels the columns (0, 1, ... by default) and ``age`` is broadcast against ``y``.
        """
        values = np.asarray(y, dtype=float)
        if values.ndim != 2:
            raise DataError(f"y must be a person-by-period array, not of shape {values.shape}.")
        dates = np.arange(values.shape[1]) if times is None else np.asarray(times)
        person, period = np.nonzero(~np.isnan(values))
        columns = {"id": person, "time": dates[period], "y": values[person, period]}
        if age is not None:
            columns["age"] = np.broadcast_to(np.asarray(age, dtype=float), values.shape)[person, period]
        return cls(pd.DataFrame(columns), **options)

    @property
    def frame(self) -> pd.DataFrame:
        """The long table, sorted by ``id`` and ``time``. Changing it does not change the panel."""
        return self._frame.copy(deep=False)

    @property
    def n_people(self) -> int:
        """The number of people."""
        return len(self._ids)

    @property
    def n_periods(self) -> int:
        """The number of periods from the first date to the last, those without data included."""
        return len(self._times)

    @property
    def has_age(self) -> bool:
        """Whether there is an ``age`` column."""
        return "age" in self._frame

    @property
    def weighted(self) -> bool:
        """Whether the panel has survey weights."""
        return self.weights is not None

    @cached_property
    def row_weights(self) -> np.ndarray:
        """The weight of each row of ``frame``, for regressions and descriptive statistics; they average 1."""
        if self.weights is None:
            return np.broadcast_to(1.0, len(self))
        return sampling.scaled(self._frame[self.weights].to_numpy(dtype=float))

    @cached_property
    def person_weights(self) -> np.ndarray:
        """One weight for each person, for likelihoods, in the order of :meth:`wide`; they average 1.

        It is her mean weight, or her first where the weights go on to change with earnings.
        """
        return sampling.by_person(self.person_index, self.row_weights, self._frame["y"].to_numpy())

    @property
    def effective_people(self) -> float:
        r"""Kish's effective number of people, :math:`(\sum_i w_i)^2 / \sum_i w_i^2`."""
        return sampling.effective_size(self.person_weights)

    @property
    def clustered(self) -> bool:
        """Whether the panel has clusters or strata."""
        return bool(self.cluster or self.strata)

    @cached_property
    def sampling_units(self) -> pd.DataFrame:
        """The ``stratum`` and ``cluster`` of each person of a clustered panel, those who never earn included."""
        names = list(dict.fromkeys(filter(None, ["id", self.cluster, self.strata])))
        tables = [self._frame] if self._zeros is None else [self._frame, self._zeros]
        rows = pd.concat([table.filter(names) for table in tables], ignore_index=True)
        return survey.units(rows.reindex(columns=names), self.cluster, self.strata)

    @cached_property
    def clusters(self) -> survey.Independent:
        """How the people of :meth:`wide` were sampled. ``clusters.covariance(scores)`` is a sandwich's filling."""
        return self.clusters_of(self._ids)

    def clusters_of(self, ids: ArrayLike) -> survey.Independent:
        """Return ``clusters`` for the people with these ids, who may include some who never earn."""
        if not self.clustered:
            return survey.BY_PERSON
        people = self.sampling_units
        words = survey.in_words(self.cluster, self.strata)
        return survey.build(people, self.clusters_by_stratum, words).of(people.index.get_indexer(ids))

    @property
    def has_zeros(self) -> bool:
        """Whether any period without earnings is kept."""
        return self._zeros is not None

    @property
    def zero_rows(self) -> pd.DataFrame:
        """The periods without earnings, with all their columns. They may include people who never earn."""
        return self._frame.iloc[:0].drop(columns="y") if self._zeros is None else self._zeros.copy(deep=False)

    @property
    def zeros(self) -> pd.DataFrame:
        """The ``id``, ``time`` and ``age`` of each period without earnings, if ``zeros="keep"`` was asked."""
        return self.zero_rows.filter(["id", "time", "age"])

    @property
    def zero_share(self) -> float:
        """The share of known person-periods that have no earnings, weighted if the panel is."""
        zeros = self.zero_rows
        if self.weights is None:
            return len(zeros) / (len(zeros) + len(self))
        without = zeros[self.weights].sum()
        return float(without / (without + self._frame[self.weights].sum()))

    @property
    def selection(self) -> pd.DataFrame:
        """The people and rows left after each step of :meth:`where`, and how many it dropped."""
        return selection.table(self.steps, self._frame)

    @property
    def first_stage(self) -> FirstStage | None:
        """The regressions that :meth:`residualize` ran, or None if there were none."""
        if not self.regressions:
            return None
        return FirstStage(
            self.regressions, self._frame, self.row_weights, self.aliases, self.years_per_period / self.step
        )

    @cached_property
    def years_per_period(self) -> float:
        """The length of a period in years: from the dates, else from how fast people age, else ``step``."""
        if self.per_year:
            return self.step / self.per_year
        return years_in_period(self.person_index, self._frame["time"], self._frame.get("age"), self.step)

    def wide(self) -> Wide:
        """Return person-by-period arrays on a regular calendar.

        Reported age wobbles between waves, so each person gets one date of birth, the median of those that
        her reports imply.
        """
        return self._wide

    @cached_property
    def _wide(self) -> Wide:
        age = None
        if self.has_age:
            elapsed = np.arange(self.n_periods) * self.years_per_period
            implied = (self._frame["age"] - elapsed[self.period_index]).astype(float)
            first = implied.groupby(self.person_index).quantile(0.5, interpolation="lower").to_numpy()
            age = np.round(first[:, None] + elapsed, 9)
            age.flags.writeable = False
        y = self.wide_column("y")
        y.flags.writeable = False
        return Wide(pd.Index(self._ids, name="id"), self._times, y, age)

    def column(self, name: str) -> pd.Series:
        """Return a column by its name here or in the source, in any letter case.

        The source's name for earnings gives them as the source had them, before any log or first stage.
        """
        if self._is_changed_earnings(name):
            return self._source_earnings()
        known = {str(c): str(c) for c in self._frame} | self.aliases
        folded = [v for k, v in known.items() if k.casefold() == name.casefold()]
        if name not in known and len(folded) != 1:
            raise DataError(f"The panel has no column {name!r}. {suggestion(name, known)}")
        return self._frame[known.get(name) or folded[0]]

    def _is_changed_earnings(self, name: str) -> bool:
        """Whether this is the source's name for earnings, and ``y`` is no longer what it stood for."""
        source, was_logged = outcome.source_name(self.aliases)
        meant = name.casefold() == source.casefold() and name not in self._frame
        return meant and source != "y" and (was_logged or bool(self.controls))

    def _source_earnings(self) -> pd.Series:
        source, was_logged = outcome.source_name(self.aliases)
        if len(self.regressions) < len(self.controls):
            raise DataError(f"This panel holds only the residuals of {source!r}. They are called 'y'.")
        y = stages.raw_outcome(self.regressions, self._frame, self.aliases)
        return pd.Series(outcome.as_in_source(y, was_logged), name=source)

    def wide_column(self, name: str) -> np.ndarray:
        """Return a numeric column as a person-by-period array, NaN where it is unobserved."""
        column = self.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            text = column[pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()]
            where = f" Person {self._frame['id'][text.index[0]]} has {text.iloc[0]!r}." if len(text) else ""
            raise DataError(f"Column {name!r} must hold numbers.{where}")
        values = np.full((self.n_people, self.n_periods), np.nan)
        values[self.person_index, self.period_index] = column.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(values).any():
            person = self._ids[np.isinf(values).any(axis=1)][0]
            raise DataError(f"Column {name!r} is infinite for person {person}. Set such values to missing.")
        return values

    def with_y(self, y: ArrayLike, **columns: ArrayLike) -> "Panel":
        """Return the same rows with a new ``y``, given by row or as a person-by-period array."""
        arrays = {name: np.asarray(v, dtype=float) for name, v in {"y": y, **columns}.items()}
        by_row = {k: v[self.person_index, self.period_index] if v.ndim == 2 else v for k, v in arrays.items()}
        return self.derive(self._frame.assign(**by_row))

    def with_series(self, table: pd.DataFrame | pd.Series) -> "Panel":
        """Return the panel with further columns that depend on the date alone, such as recessions.

        Their dates outside the sample are kept in ``series``, so that ``MixtureShocks`` knows what each cohort has
        lived through, and in a forecast what is to come.

        Parameters
        ----------
        table
            A row for each date. The dates are its index, or a column called ``time``, ``year``, or what the panel's
            source called them. A column replaces an earlier series of its name.

        Examples
        --------
        >>> import pandas as pd
        >>> years = pd.RangeIndex(1970, 1988)
        >>> panel = bd.datasets.nlsy().with_series(pd.DataFrame({"recession": years.isin([1975, 1982])}, years))
        >>> len(panel.series), "recession" in panel.frame
        (18, True)
        """
        new = dated.by_date(table, ["time", *(k for k, v in self.aliases.items() if v == "time"), "year"])
        if not new.index.isin(self._times).any():
            raise DataError(
                f"The series run from {new.index[0]} to {new.index[-1]}, and have none of the panel's dates, "
                f"{self._times[0]} to {self._times[-1]}. Put the dates in the index, or in a column called time."
            )
        earlier = new.iloc[:0, :0] if self.series is None else self.series
        frame = dated.joined(self._frame, new)
        for name in new.columns.difference(earlier.columns):
            repeats = (
                name in self._frame and frame[name].astype(object).eq(self._frame[name].astype(object)).all()
            )
            if (name in self._frame or name in self.aliases) and not repeats:
                raise DataError(
                    f"The panel already has a column {name!r}, with other values. Rename the series."
                )
        series = earlier.drop(columns=new.columns, errors="ignore").join(new, how="outer")
        zeros = None if self._zeros is None else dated.joined(self._zeros, new)
        return self.derive(frame, zeros=zeros, series=series)

    def select(self, people: ArrayLike) -> "Panel":
        """Return the rows of some people: given by their ids, or by True or False for each in turn."""
        ids = selection.chosen_ids(people, self._ids)
        zeros = self.zero_rows
        selection.require_known(ids, self._frame["id"], zeros["id"])
        return self.derive(self._frame[self._frame["id"].isin(ids)], zeros=zeros[zeros["id"].isin(ids)])

    def where(self, condition: str | None = None, *, min_periods: int = 1) -> "Panel":
        """Return the rows that meet a condition. ``selection`` then counts what each step dropped.

        Parameters
        ----------
        condition
            Columns, numbers, quoted text, arithmetic, comparisons, ``in``, ``and``, ``or`` and ``not``, or
            ``&``, ``|`` and ``~`` as in ``DataFrame.query``. A row in which it is unknown, because a value is
            missing, is dropped. Each part joined by ``and`` is a step. The source's name for earnings means
            them as the source had them, and ``y`` means the panel's logs or residuals. A value's label stands
            for its code, as in ``"sex == 'male'"``.
        min_periods
            Of the people who are left, keep those with earnings in at least this many periods.

        Examples
        --------
        >>> young = bd.datasets.nlsy().where("educ >= 12 and 20 <= age <= 25", min_periods=3)
        >>> young.selection["people"].tolist()
        [545, 361, 361, 361]
        """
        kept = self._kept(condition, min_periods)
        return self.derive(self._frame.loc[kept.rows], zeros=self.zero_rows.loc[kept.zeros], steps=kept.steps)

    def _kept(self, condition: str | None, min_periods: int, may_be_empty: bool = False) -> Kept:
        frame = self._frame
        if self.has_age and frame["age"].isna().any():
            frame = frame.fillna({"age": pd.Series(self.row_ages)})
        zeros, aliases = self.zero_rows, self.aliases
        source, was_logged = outcome.source_name(aliases)
        names = selection.columns_of(condition)
        for name in filter(self._is_changed_earnings, names):
            frame = frame.assign(**{name: self._source_earnings()})
            zeros = zeros.assign(**{name: 0.0 if was_logged else -np.inf})
            aliases = aliases | {name: name}
        if source == "y" and "y" in map(str.casefold, names) and (was_logged or self.controls):
            now = "the residual of the first stage" if self.controls else "the log of the source's column"
            warnings.warn(f"In the condition {condition!r}, y is {now}.", DataWarning, stacklevel=3)
        return selection.apply(
            condition, min_periods, frame, zeros, aliases, self.steps, source, self.labels, may_be_empty
        )

    def groups(self, column: str, *, most: int | None = None) -> ByGroup["Panel"]:
        """Return a panel for each value of a column, in order. Rows without one are dropped with a warning.

        The keys are the values, and a value's label also finds its group.
        """
        values = self.column(column)
        if lost := int(values.isna().sum()):
            warnings.warn(f"Dropped {lost:,} rows in which {column!r} is missing.", DataWarning, stacklevel=2)
        labels = values.dropna().drop_duplicates().sort_values().tolist()
        if most is not None and len(labels) > most:
            raise DataError(f"Column {column!r} has {len(labels):,} values, and the limit is {most} groups.")
        of_zeros = self._groups_of_zeros(values)
        panels = {
            label: self.derive(self._frame[values == label], zeros=self.zero_rows[of_zeros == label])
            for label in labels
        }
        return ByGroup(panels, self.labels.get(str(values.name)))

    def _groups_of_zeros(self, values: pd.Series) -> pd.Series:
        zeros = self.zero_rows.reindex(columns=self._frame.columns.union([values.name]))
        return zeros[values.name].fillna(zeros["id"].map(values.groupby(self._frame["id"]).first()))

    @property
    def row_ages(self) -> np.ndarray:
        """The age of :meth:`wide` in each row of ``frame``."""
        ages = self.wide().age
        if ages is None:
            raise DataError("This needs ages, and the panel has none. Give read_panel age= or birth_year=.")
        return ages[self.person_index, self.period_index]

    def resample(self, rng: np.random.Generator) -> "Panel":
        """Draw people with replacement, or whole clusters within strata, and number the people afresh.

        They keep their weights and their zeros.
        """
        people = self.everybody
        if self.clustered:
            return self.repeated(self.clusters_of(people).counts(len(people), rng))
        return self._copies(rng.integers(len(people), size=len(people)))

    @property
    def everybody(self) -> pd.Index:
        """The ids of :meth:`wide`, and then those of the people who never earn."""
        people = pd.Index(self._ids)
        if not self.has_zeros:
            return people
        return people.append(pd.Index(self.zero_rows["id"].unique()).difference(people))

    def repeated(self, counts: np.ndarray) -> "Panel":
        """Return a panel with each person of ``everybody`` so many times, numbered afresh."""
        if not counts.any():
            raise DataError("The resample has nobody, since the panel lies in so few clusters.")
        return self._copies(np.repeat(np.arange(len(counts)), counts))

    def _copies(self, chosen: np.ndarray) -> "Panel":
        people, zeros = self.everybody, self.zero_rows
        return self.derive(
            sampling.copies(self._frame, self.person_index, chosen),
            zeros=sampling.copies(zeros, people.get_indexer(zeros["id"]), chosen),
            regressions=[fitted.renumbered(people[chosen]) for fitted in self.regressions],
        )

    def residualize(self, formula: str, *, individual_effects: bool = False) -> "Panel":
        """Return a panel whose ``y`` is the least-squares residual :math:`y_{it} - x_{it}'b - a_i`.

        The regression uses the panel's weights, and stays with the result as ``first_stage``. Bootstraps,
        folds and holdouts repeat it.

        Parameters
        ----------
        formula
            The regressors, such as ``"C(time) + poly(age, 4)"``. Rows that lack one are dropped and counted.
        individual_effects
            Whether to absorb :math:`a_i`, an intercept for each person.

        Examples
        --------
        >>> residuals = bd.datasets.nlsy().residualize("C(time) + poly(age, 2)")
        >>> abs(float(residuals.frame["y"].mean())) < 1e-12
        True
        """
        formula = self._checked_formula(formula)
        fitted, y = stages.run(formula, individual_effects, self._frame, self.row_weights, self.aliases)
        residuals = self._frame.loc[y.index].assign(y=y)
        dropped = dict(self.dropped)
        if lost := len(self) - len(y):
            message = f"Dropped {lost:,} rows that lack a column of {formula!r}."
            if whole := waves.lost(self._frame["time"], residuals["time"]):
                message += f" Nobody is left in {whole}."
            warnings.warn(message, DataWarning, stacklevel=2)
            dropped["missing control"] = dropped.get("missing control", 0) + lost
        return self.derive(
            residuals,
            dropped=dropped,
            controls=(*self.controls, fitted.label),
            regressions=(
                *self.regressions,
                replace(fitted, rows=len(sampling.counted(residuals, self.weights))),
            ),
        )

    def _checked_formula(self, formula: str) -> str:
        formula = with_codes(formula, self.labels)
        for name in filter(self._is_changed_earnings, formula_columns(formula)):
            raise DataError(f"The formula {formula!r} uses {name!r}, the earnings that it is to explain.")
        return formula

    @property
    def owns_first_stage(self) -> bool:
        """Whether the first stage was run on these very rows, and not on a panel that they are a part of."""
        return bool(self.regressions) and self.regressions[-1].rows == len(self)

    def repeat_first_stage(self) -> "Panel":
        """Return the residuals of the same first stage, estimated afresh on these rows."""
        y = stages.raw_outcome(self.regressions, self._frame, self.aliases)
        repeated = []
        for fitted in self.regressions:
            again, y = fitted.repeat(self._frame.assign(y=y), self.row_weights, self.aliases)
            repeated.append(again)
        return self.derive(self._frame.assign(y=y), regressions=repeated)

    def with_first_stage_of(self, other: "Panel") -> "Panel":
        """Return the residuals of these rows from the first stage of another panel, such as a training set."""
        y = stages.raw_outcome(self.regressions, self._frame, self.aliases)
        applied = []
        for fitted in other.regressions:
            again, y = fitted.apply(self._frame.assign(y=y), self.row_weights, self.aliases)
            applied.append(again)
        return self.derive(self._frame.assign(y=y), regressions=applied)

    def describe(self, horizons: Sequence[int] | None = None) -> pd.DataFrame:
        """Return statistics of growth, :math:`y_{t+h} - y_t`, by horizon :math:`h` in periods.

        Kurtosis is 3 for a normal; ``kelley`` is :math:`(P_{90} + P_{10} - 2P_{50}) / (P_{90} - P_{10})`.
        """
        weights = None if self.weights is None else self.wide_column(self.weights)
        return registry.resolve("growth_table")(self.wide().y, horizons, weights)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of ``id``, ``time``, ``y``, and the design, which tells whether two fits saw the same."""
        digest = hashlib.sha256("\0".join(map(str, self._ids)).encode())
        for values in (self.person_index, self._frame["time"], self._frame["y"].round(9) + 0.0):
            digest.update(np.ascontiguousarray(values).tobytes())
        if self.weighted:
            digest.update(self.row_weights.round(9).tobytes())
        if self._zeros is not None:
            digest.update("\0".join(map(str, self._zeros["id"])).encode())
            digest.update(self._zeros["time"].to_numpy().tobytes())
        if isinstance(self.clusters, survey.Clusters):
            digest.update(self.clusters.cluster.tobytes() + self.clusters.sizes.tobytes())
        return digest.hexdigest()[:16]

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments that are plain values."""
        names = ("step", "per_year", "dropped", "aliases", "controls", "weights", "steps", "labels")
        design = ("cluster", "strata", "clusters_by_stratum") if self.clustered else ()
        return {name: getattr(self, name) for name in (*names, *design)}

    def derive(self, frame: pd.DataFrame, **changes: Any) -> "Panel":
        """Return a panel of other rows, with the same design but for ``changes`` to the constructor's arguments."""
        design: dict[str, Any] = {
            "zeros": self._zeros,
            "regressions": self.regressions,
            "series": self.series,
        }
        arguments = self.settings() | design | changes
        # A selection may leave somebody with only her rows of weight 0.
        kept = sampling.counted(frame, self.weights) if "weights" not in changes else frame
        if lost := len(frame) - len(kept):
            reason = "a weight of 0 in every period"
            arguments["dropped"] = arguments["dropped"] | {reason: arguments["dropped"].get(reason, 0) + lost}
        return Panel(kept, **arguments)

    def require_periods(self, periods: int, model: str) -> None:
        """Raise unless ``y`` varies and someone is seen often enough for the model."""
        most = int(np.bincount(self.person_index).max())
        if most < periods:
            raise DataError(
                f"{model} needs people observed in at least {periods} periods, but nobody has more than "
                f"{most}. Check the id and time columns, or use a longer panel."
            )
        if np.ptp(self._frame["y"].to_numpy()) < 1e-12:
            raise DataError("Column 'y' is constant, so there is nothing to estimate. Check the y column.")

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        facts = [
            f"{self.n_people:,} people",
            f"{len(self):,} rows",
            f"time {self._times[0]} to {self._times[-1]} in steps of {self.step}",
        ]
        if self.weighted:
            facts.append(f"weighted by {self.weights!r}")
        if self.clustered:
            facts.append(f"clustered {self.clusters}")
        if self.has_zeros:
            facts.append(f"{len(self.zero_rows):,} periods without earnings")
        return f"Panel({', '.join(facts)})"
