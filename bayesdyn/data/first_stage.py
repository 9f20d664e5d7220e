"""The regression that removes observables from earnings, kept so that it can be repeated and undone."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdyn.data.age_columns import AgeColumns, latest_seen
from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.formula import (
    DesignState,
    apply_design,
    apply_regressors,
    formula_columns,
    learn_regressors,
    named_columns,
)
from bayesdyn.data.regression import group_means, least_squares, sparse_least_squares

_MOST_PROFILES = 1000  # combinations of covariates over which an age profile is averaged


@dataclass(frozen=True, eq=False)
class Regression:
    """One fitted regression of ``y`` on a formula."""

    formula: str
    state: DesignState
    coefficients: np.ndarray
    effects: pd.Series | None  # by id, if each person has an intercept
    rows: int  # how many it was estimated on

    @property
    def label(self) -> str:
        """The formula, as reports show it."""
        return self.formula + ("" if self.effects is None else " + individual effects")

    def design(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> pd.DataFrame:
        """Return the regressors of any rows, with the categories and constants of the first estimate."""
        return apply_design(self.formula, self.state, frame, aliases).reindex(frame.index)

    def explained(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> np.ndarray:
        """Return the regressors times their coefficients; NaN in a row that lacks one."""
        values, index = apply_regressors(self.formula, self.state, frame.reset_index(drop=True), aliases)
        fitted = np.full(len(frame), np.nan)
        fitted[index] = values @ self.coefficients
        return fitted

    def predict(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> np.ndarray:
        """Return the fitted value of each row. A person who was not in the regression has the mean effect."""
        fitted = self.explained(frame, aliases)
        if self.effects is None:
            return fitted
        return fitted + self.effects.reindex(frame["id"]).fillna(self.effects.mean()).to_numpy()

    def repeat(
        self, frame: pd.DataFrame, weights: np.ndarray, aliases: Mapping[str, str]
    ) -> tuple["Regression", np.ndarray]:
        """Estimate the same regression on other rows; return it and its residuals."""
        design = apply_regressors(self.formula, self.state, frame, aliases).values
        # Solving for the change leaves a category that these rows lack at its first estimate.
        y = frame["y"].to_numpy() - design @ self.coefficients
        change, effects, residuals = _solve(y, design, weights, None if self.effects is None else frame["id"])
        again = replace(self, coefficients=self.coefficients + change, effects=effects, rows=len(frame))
        return again, residuals

    def apply(
        self, frame: pd.DataFrame, weights: np.ndarray, aliases: Mapping[str, str]
    ) -> tuple["Regression", np.ndarray]:
        """Return the residuals of new people under these coefficients, each with an effect of her own."""
        y = frame["y"].to_numpy() - self.explained(frame, aliases)
        if self.effects is None:
            return self, y
        person, ids = pd.factorize(frame["id"])
        effects = group_means(y, person, weights)
        return replace(self, effects=pd.Series(effects, ids)), y - effects[person]

    def renumbered(self, ids: pd.Index) -> "Regression":
        """Return the regression for a sample of these people in which they are called 0, 1, 2 and so on."""
        if self.effects is None:
            return self
        return replace(self, effects=self.effects.reindex(ids).reset_index(drop=True).dropna())


def _solve(
    y: np.ndarray, design: np.ndarray | sparse.csc_array, weights: np.ndarray, ids: pd.Series | None
) -> tuple[np.ndarray, pd.Series | None, np.ndarray]:
    person, people = (None, None) if ids is None else pd.factorize(ids)
    solve = least_squares if isinstance(design, np.ndarray) else sparse_least_squares
    fitted = solve(y, design, weights if np.ptp(weights) else None, person)
    return fitted.coefficients, None if ids is None else pd.Series(fitted.effects, people), fitted.residuals


def run(
    formula: str,
    individual_effects: bool,
    frame: pd.DataFrame,
    weights: np.ndarray,
    aliases: Mapping[str, str],
) -> tuple[Regression, pd.Series]:
    """Regress ``y`` on a formula; return the regression, and the residual of each row that has its columns."""
    design, state = learn_regressors(formula, frame, aliases)
    y = frame["y"].to_numpy()[design.index]
    ids = frame["id"][design.index] if individual_effects else None
    coefficients, effects, residuals = _solve(y, design.values, weights[design.index], ids)
    if residuals.std() <= 1e-10 * y.std():
        raise DataError(f"The formula {formula!r} explains y exactly, so no residual is left.")
    return Regression(formula, state, coefficients, effects, len(y)), pd.Series(residuals, design.index)


def raw_outcome(
    regressions: Sequence[Regression], frame: pd.DataFrame, aliases: Mapping[str, str]
) -> np.ndarray:
    """Return ``y`` with all that the regressions removed put back."""
    return frame["y"].to_numpy() + sum(fitted.predict(frame, aliases) for fitted in regressions)


def used_columns(formulas: Iterable[str], frame: pd.DataFrame, aliases: Mapping[str, str]) -> list[str]:
    """Return the columns of all the formulas, by the panel's own names."""
    names = [name for formula in formulas for name in formula_columns(formula)]
    return list(dict.fromkeys(_own_name(name, frame, aliases) for name in names))


def _own_name(name: str, frame: pd.DataFrame, aliases: Mapping[str, str]) -> str:
    names = pd.DataFrame([frame.columns], columns=frame.columns)
    return str(named_columns([name], names, aliases).iloc[0, 0])


class FirstStage:
    """What :meth:`Panel.residualize` removed from ``y``.

    Examples
    --------
    >>> stage = bd.datasets.nlsy().residualize("poly(age, 2) + educ").first_stage
    >>> round(float(stage.coefficients["educ"]), 2)
    0.05
    >>> stage.profile(at={"educ": 12}).index.name
    'age'
    """

    def __init__(
        self,
        regressions: Sequence[Regression],
        frame: pd.DataFrame,
        weights: np.ndarray,
        aliases: Mapping[str, str],
        years_per_unit: float = 1.0,
    ) -> None:
        self._years_per_unit = years_per_unit
        self._regressions = regressions
        self._frame = frame
        self._weights = weights
        self._aliases = aliases

    @property
    def formula(self) -> str:
        """The regressors; those of successive regressions are joined by ``then``."""
        return ", then ".join(fitted.label for fitted in self._regressions)

    @property
    def coefficients(self) -> pd.Series:
        """The coefficient of each regressor, summed over successive regressions."""
        each = [pd.Series(fitted.coefficients, fitted.state["columns"]) for fitted in self._regressions]
        return pd.concat(each).groupby(level=0, sort=False).sum().rename("coefficient").rename_axis("term")

    @property
    def raw(self) -> pd.Series:
        """The outcome before the first stage, for each row of the panel's ``frame``."""
        return pd.Series(raw_outcome(self._regressions, self._frame, self._aliases), name="y")

    def predict(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the part of log earnings that the first stage explains, for rows like the panel's."""
        return np.sum([fitted.predict(frame, self._aliases) for fitted in self._regressions], axis=0)

    def profile(self, at: Mapping[str, object] | None = None) -> pd.Series:
        r"""Return mean log earnings by age, :math:`E_x[\hat y(age, x)]`.

        At every age the other covariates, the year included, have their distribution in the whole panel, so
        only the terms in age shape the profile. Columns made from age, such as its square or potential
        experience, move with it. So does the date, if age is the clock or there is one cohort.

        Parameters
        ----------
        at
            Values at which to hold covariates instead, such as ``{"college": 1}``.
        """
        if "age" not in self._frame:
            raise DataError("An age profile needs ages. Give read_panel age= or birth_year=.")
        ages = np.unique(self._frame["age"].dropna().round())
        ages = np.clip(ages, self._frame["age"].min(), self._frame["age"].max())
        grid, shares = self._at_each_age(ages, at or {})
        mean = np.zeros(len(ages))
        for fitted in self._regressions:
            predicted = fitted.explained(grid, self._aliases)
            mean += shares @ predicted.reshape(len(shares), len(ages))
            if fitted.effects is not None:
                mean += np.average(fitted.effects.reindex(self._frame["id"]), weights=self._weights)
        return pd.Series(mean, pd.Index(ages.round().astype(int), name="age"), name="log earnings")

    def _at_each_age(self, ages: np.ndarray, at: Mapping[str, object]) -> tuple[pd.DataFrame, np.ndarray]:
        """A row for each combination of covariates and each age, and the share of each combination."""
        used = used_columns([fitted.formula for fitted in self._regressions], self._frame, self._aliases)
        held = {_own_name(name, self._frame, self._aliases): value for name, value in at.items()}
        others = [name for name in used if name != "age"]
        for name in held:
            if name not in others:
                raise DataError(
                    f"at= names {name!r}, which the first stage does not use. {suggestion(name, others)}"
                )
        columns = AgeColumns(self._frame, used, self._years_per_unit)
        columns.warn_of_the_rest("age profile", held)
        dated = "time" in used or any(function.base == "time" for function in columns.functions.values())
        dates = columns.dates_by_age() if dated and "time" not in held else None
        if dated and dates is None and "time" not in held:
            columns.warn_of_one_cohort(age_is_used="age" in used or bool(columns.clocks))
        fixed = [name for name in others if name not in columns.functions and name != "time"]
        fixed += ["time"] * (dated and dates is None)
        at_birth = self._frame[fixed].assign(**columns.clocks_at_birth(held))
        profiles, shares = self._combinations(at_birth.assign(**held).assign(age=0))
        grid = profiles.loc[profiles.index.repeat(len(ages))].reset_index(drop=True)
        if columns.functions or columns.clocks:  # they are known only at the ages that occur
            seen = np.unique(self._frame["age"].dropna())
            ages = seen[latest_seen(seen, ages)]
        grid["age"] = np.tile(ages, len(profiles))
        if dates is not None:
            grid["time"] = dates.to_numpy()[latest_seen(dates.index.to_numpy(), grid["age"])]
        return columns.moved(grid, grid["age"], held), shares

    def _combinations(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The distinct rows, and the share of the panel that has each."""
        totals = pd.Series(self._weights, frame.index).groupby([frame[c] for c in frame], observed=True).sum()
        shares = totals.to_numpy() / totals.sum()
        profiles = totals.index.to_frame(index=False)
        if len(profiles) > _MOST_PROFILES:
            ranks = (np.arange(_MOST_PROFILES) + 0.5) / _MOST_PROFILES
            profiles = profiles.iloc[np.searchsorted(shares.cumsum(), ranks)].reset_index(drop=True)
            shares = np.full(_MOST_PROFILES, 1 / _MOST_PROFILES)
        return profiles, shares

    def __repr__(self) -> str:
        return f"FirstStage({self.formula})"


@dataclass(frozen=True, eq=False)
class PublishedFirstStage:
    """What a fit without microdata keeps of its first stage: no term or age that rests on a small cell."""

    formula: str
    coefficients: pd.Series
    mean_profile: pd.Series | None

    def profile(self, at: Mapping[str, object] | None = None) -> pd.Series:
        """Return mean log earnings by age."""
        if at or self.mean_profile is None:
            raise DataError(
                "This profile needs ages and the records, and the fit was saved without microdata."
            )
        return self.mean_profile
