"""Covariates as the context of a process remembers them: on panels, and on single profiles."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.formula import DesignState, apply_design, formula_columns, formula_data, learn_design
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import group_means

SCORES = ("marginal", "mobility")
MAX_TERMS = 60
_PROFILES: dict[str, np.ndarray] = {}


class ScoreDesign(TypedDict):
    """What repeats a formula on other rows."""

    formula: str
    state: DesignState
    terms: list[str]
    mean: list[float]
    whitener: NotRequired[list[list[float]]]  # of a score: takes the terms to unit covariance
    distinct: NotRequired[int]  # of a score: how many values it can take
    reference: NotRequired[list[float]]  # the centred terms of the default profile, if they are not 0


class CopulaContext(TypedDict):
    """The constants of a copula process."""

    step: int
    per_year: int | None
    years: float
    times: list[int]
    ages: list[float] | None
    aliases: dict[str, str]
    designs: dict[str, ScoreDesign]  # by role: controls, marginal, mobility
    typical: dict[str, list[list[Any]]]  # by column: values, and their shares
    pooled: NotRequired[bool]  # whether the ages and the default profile are those of several groups


def frame_of(panel: Panel) -> pd.DataFrame:
    """The panel's rows, with missing ages filled in from the person's others."""
    frame, ages = panel.frame, None
    if panel.has_age and frame["age"].isna().any():
        ages = panel.wide().age
    return (
        frame
        if ages is None
        else frame.fillna({"age": pd.Series(ages[panel.person_index, panel.period_index])})
    )


def _independent(x: np.ndarray) -> list[int]:
    """Columns of a centred matrix that earlier ones do not span."""
    kept: list[int] = []
    gram = x.T @ x
    for j in range(len(gram)):
        known = gram[j, kept] @ np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, j])
        if gram[j, j] - known > 1e-10 * gram[j, j]:
            kept.append(j)
    return kept


def _learn(role: str, formula: str, frame: pd.DataFrame, panel: Panel) -> ScoreDesign:
    design, state = learn_design(formula, frame, panel.aliases)
    weights = pd.Series(panel.row_weights, frame.index)[design.index].to_numpy()
    design = design.loc[:, design.max() > design.min()]
    if role in SCORES and design.shape[1] > MAX_TERMS:
        raise DataError(f"{role}={formula!r} has {design.shape[1]} terms, and the limit is {MAX_TERMS}.")
    mean = weights @ design.to_numpy() / weights.sum()
    x = design.to_numpy() - mean
    spread = np.sqrt(weights @ x**2 / weights.sum())
    kept = _independent(x / spread) if role in SCORES else list(range(x.shape[1]))
    if role in SCORES and not kept:
        raise DataError(f"No term of {role}={formula!r} varies in these data. Leave the formula out.")
    terms = design.columns[kept]
    learnt: ScoreDesign = {
        "formula": formula,
        "state": state,
        "terms": list(terms),
        "mean": mean[kept].tolist(),
    }
    if role in SCORES:
        # x @ whitener has the identity as its covariance.
        standard = x[:, kept] / spread[kept]
        root = np.linalg.cholesky(weights * standard.T @ standard / weights.sum())
        learnt["whitener"] = (np.linalg.inv(root).T / spread[kept, None]).tolist()
        learnt["distinct"] = len(np.unique(np.round(standard @ np.cos(kept), 9)))
    return learnt


def learn_context(
    formulas: Mapping[str, str | None], panel: Panel, pooled: Panel | None = None
) -> CopulaContext:
    """What a process must know of the data: the calendar, the formulas' constants and typical covariates.

    One of several groups takes its ages, and its default profile, from the ``pooled`` panel of them all.
    """
    frame = frame_of(panel)
    used = {role: f for role, f in formulas.items() if f is not None and formula_columns(f)}
    everyone = frame if pooled is None else frame_of(pooled)
    context: CopulaContext = {
        "step": panel.step,
        "per_year": panel.per_year,
        "years": panel.years_per_period,
        "times": np.unique(frame["time"]).tolist(),
        "ages": [float(everyone["age"].min()), float(everyone["age"].max())] if panel.has_age else None,
        "aliases": dict(panel.aliases),
        "designs": {role: _learn(role, f, frame, panel) for role, f in used.items()},
        "typical": {},
    }
    weights = pd.Series(panel.row_weights, frame.index)
    for formula in used.values():
        for name, column in formula_data(formula, frame, panel.aliases).items():
            source = panel.column(str(name)).name
            if source not in ("age", "time"):
                context["typical"][str(source)] = frequencies(column.dropna(), weights)
    if pooled is None:
        return context
    context["pooled"] = True
    for design in context["designs"].values():
        # A formula cannot be evaluated on categories, or a spline on values, that only other groups have.
        with suppress(DataError):
            design["reference"] = _centred(design, everyone, panel.aliases).mean().tolist()
    return context


def as_earlier(context: CopulaContext, earlier: CopulaContext, panel: Panel) -> CopulaContext:
    """In a refit of one of several groups, keep the ages and the default profile of them all."""
    # Fits saved without the mark still show it by their default profile.
    if not (earlier.get("pooled") or any("reference" in design for design in earlier["designs"].values())):
        return context
    context["pooled"] = True
    context["ages"] = earlier["ages"]
    for role, design in context["designs"].items():
        before = earlier["designs"].get(role)
        if before is None or "reference" not in before or before["formula"] != design["formula"]:
            continue
        # Constants such as a spline's knots are learnt again, so the old terms are taken to the new ones.
        try:
            old, new = (_centred(each, frame_of(panel), panel.aliases) for each in (before, design))
        except DataError:  # values that the earlier fit never saw
            continue
        old = old.assign(constant=1.0).to_numpy()
        length = np.maximum(np.linalg.norm(old, axis=0), 1e-300)
        change = np.linalg.lstsq(old / length, new.to_numpy())[0] / length[:, None]
        design["reference"] = (np.r_[before["reference"], 1.0] @ change).tolist()
    return context


def frequencies(column: pd.Series, weights: pd.Series, groups: int = 20) -> list[list[Any]]:
    """Values and their shares; for a continuous column, the means of groups of equally many rows."""
    numeric = pd.api.types.is_numeric_dtype(column)
    mass = weights[column.index] / weights[column.index].sum()
    if numeric and column.nunique() > MAX_TERMS + 1:
        group = (column.rank(method="first").to_numpy(dtype=int) - 1) * groups // len(column)
        means = group_means(column.to_numpy(dtype=float), group, mass.to_numpy())
        return [means.tolist(), np.bincount(group, mass).tolist()]
    shares = mass.groupby(column if numeric else column.astype(str)).sum()
    return [shares.index.tolist(), shares.tolist()]


def _centred(design: ScoreDesign, frame: pd.DataFrame, aliases: Mapping[str, str]) -> pd.DataFrame:
    aliases = {name: source for name, source in aliases.items() if source in frame}
    return apply_design(design["formula"], design["state"], frame, aliases)[design["terms"]] - design["mean"]


def panel_designs(context: CopulaContext, panel: Panel) -> dict[str, np.ndarray]:
    """Centred design matrices by role. A row that lacks a covariate is put at the mean, with a warning."""
    return frame_designs(context, frame_of(panel), panel.aliases)


def frame_designs(
    context: CopulaContext, frame: pd.DataFrame, aliases: Mapping[str, str]
) -> dict[str, np.ndarray]:
    """:func:`panel_designs` of any rows."""
    matrices = {}
    for role in ("controls", *SCORES):
        if role not in context["designs"]:
            matrices[role] = np.zeros((len(frame), 0))
            continue
        design = context["designs"][role]
        rows = _centred(design, frame, context["aliases"] | dict(aliases))
        if lost := len(frame) - len(rows):
            message = f"{lost:,} rows lack a column of {design['formula']!r} and are given its mean."
            warnings.warn(message, DataWarning, stacklevel=5)
        matrices[role] = rows.reindex(frame.index, fill_value=0.0).to_numpy()
    return matrices


def whitener(context: CopulaContext, role: str) -> np.ndarray:
    """The matrix that takes a unit vector to an index of unit variance."""
    return np.array(context["designs"][role]["whitener"]) if role in context["designs"] else np.zeros((0, 0))


def check_profile(context: CopulaContext, profile: Any) -> dict[str, Any]:
    """Return a profile under the panel's own column names."""
    if not isinstance(profile, Mapping | pd.Series):
        raise ValueError(f"A profile must be a dict of covariates, such as {{'age': 40}}, not {profile!r}.")
    folded = {k.casefold(): v for k, v in context["aliases"].items()}
    named = {folded.get(str(k).casefold(), str(k)): v for k, v in profile.items()}
    for name, value in named.items():
        if np.ndim(value) or pd.isna(value) or value in (np.inf, -np.inf):
            raise ValueError(f"A profile needs one finite value of {name!r}, not {value!r}.")
        if name.endswith("_score") and name not in context["typical"]:
            valid = [f"{role}_score" for role in SCORES]
            if name not in valid:
                raise ValueError(f"Unknown score {name!r}. {suggestion(name, valid)}")
    return named


def shifted(context: CopulaContext, profile: Mapping[str, Any], periods: int) -> dict[str, Any]:
    """The same person some periods later."""
    lengths = {"age": context["years"], "time": context["step"]}
    return {k: v + periods * lengths[k] if k in lengths else v for k, v in profile.items()}


def profile_row(context: CopulaContext, role: str, profile: Mapping[str, Any]) -> np.ndarray:
    """The centred design of one profile; zeros if it names no covariate. Kept, as every draw asks again."""
    design = context["designs"][role]
    values = {k: v for k, v in profile.items() if k not in ("marginal_score", "mobility_score")}
    if not values:
        return np.array(design.get("reference", np.zeros(len(design["terms"]))))
    key = repr((design, context["aliases"], values))
    if key not in _PROFILES:
        if len(_PROFILES) > 5000:
            _PROFILES.clear()
        try:
            _PROFILES[key] = _centred(design, pd.DataFrame([values]), context["aliases"]).to_numpy()[0]
        except DataError as error:
            needs = ", ".join(formula_columns(design["formula"]))
            raise DataError(
                f"The profile {values} does not suit {role}, which needs {needs}. {error}"
            ) from None
    return _PROFILES[key]


def template(context: CopulaContext, n: int, periods: int, rng: np.random.Generator) -> Panel:
    """A balanced panel from the first date, with covariates drawn one by one and constant within a person."""
    elapsed = np.tile(np.arange(periods), n)
    columns: dict[str, np.ndarray] = {
        "id": np.repeat(np.arange(n), periods),
        "time": context["times"][0] + context["step"] * elapsed,
    }
    columns["y"] = np.zeros(n * periods)
    if context["ages"]:
        low, high = context["ages"]
        spare = max(round((high - low) / context["years"]) - periods + 1, 0)
        columns["age"] = low + context["years"] * (
            np.repeat(rng.integers(spare + 1, size=n), periods) + elapsed
        )
    for name, (values, shares) in context["typical"].items():
        columns[name] = np.repeat(rng.choice(values, size=n, p=shares), periods)
    aliases = {name: source for name, source in context["aliases"].items() if source in columns}
    return Panel(pd.DataFrame(columns), step=context["step"], per_year=context["per_year"], aliases=aliases)
