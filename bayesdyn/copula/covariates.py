"""Covariates as the context of a process remembers them: on panels, and on single profiles."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.formula import apply_design, formula_columns, formula_data, learn_design
from bayesdyn.data.panel import Panel

SCORES = ("marginal", "mobility")
MAX_TERMS = 60
_PROFILES: dict[str, np.ndarray] = {}

type Context = Mapping[str, Any]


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


def _learn(role: str, formula: str, frame: pd.DataFrame, aliases: Mapping[str, str]) -> dict[str, Any]:
    design, state = learn_design(formula, frame, aliases)
    design = design.loc[:, design.max() > design.min()]
    if role in SCORES and design.shape[1] > MAX_TERMS:
        raise DataError(f"{role}={formula!r} has {design.shape[1]} terms, and the limit is {MAX_TERMS}.")
    x = (design - design.mean()).to_numpy()
    spread = x.std(axis=0)
    kept = _independent(x / spread) if role in SCORES else list(range(x.shape[1]))
    if role in SCORES and not kept:
        raise DataError(f"No term of {role}={formula!r} varies in these data. Leave the formula out.")
    terms = design.columns[kept]
    learnt = {"formula": formula, "state": state, "terms": list(terms), "mean": design[terms].mean().tolist()}
    if role in SCORES:
        # x @ whitener has the identity as its covariance.
        root = np.linalg.cholesky(np.atleast_2d(np.corrcoef(x[:, kept].T)))
        learnt["whitener"] = (np.linalg.inv(root).T / spread[kept, None]).tolist()
        learnt["distinct"] = len(np.unique(np.round(x[:, kept] / spread[kept] @ np.cos(kept), 9)))
    return learnt


def learn_context(formulas: Mapping[str, str | None], panel: Panel) -> dict[str, Any]:
    """What a process must know of the data: the calendar, the formulas' constants and typical covariates."""
    frame = frame_of(panel)
    used = {role: f for role, f in formulas.items() if f is not None and formula_columns(f)}
    context: dict[str, Any] = {
        "step": panel.step,
        "per_year": panel.per_year,
        "years": panel.years_per_period,
        "times": np.unique(frame["time"]).tolist(),
        "ages": [float(frame["age"].min()), float(frame["age"].max())] if panel.has_age else None,
        "aliases": dict(panel.aliases),
        "designs": {role: _learn(role, f, frame, panel.aliases) for role, f in used.items()},
        "typical": {},
    }
    for formula in used.values():
        for name, column in formula_data(formula, frame, panel.aliases).items():
            source = panel.column(str(name)).name
            if source not in ("age", "time"):
                context["typical"][str(source)] = _frequencies(column.dropna())
    return context


def _frequencies(column: pd.Series) -> list[list[Any]]:
    """Values and their shares; for a continuous column, the means of twenty equal groups."""
    numeric = pd.api.types.is_numeric_dtype(column)
    if numeric and column.nunique() > MAX_TERMS + 1:
        groups = np.array_split(np.sort(column.to_numpy(dtype=float)), 20)
        return [[float(group.mean()) for group in groups], [1 / 20] * 20]
    shares = (column if numeric else column.astype(str)).value_counts(normalize=True).sort_index()
    return [shares.index.tolist(), shares.tolist()]


def _centred(design: Mapping[str, Any], frame: pd.DataFrame, aliases: Mapping[str, str]) -> pd.DataFrame:
    aliases = {name: source for name, source in aliases.items() if source in frame}
    return apply_design(design["formula"], design["state"], frame, aliases)[design["terms"]] - design["mean"]


def panel_designs(context: Context, panel: Panel) -> dict[str, np.ndarray]:
    """Centred design matrices by role. A row that lacks a covariate is put at the mean, with a warning."""
    frame, matrices = frame_of(panel), {}
    for role in ("controls", *SCORES):
        if role not in context["designs"]:
            matrices[role] = np.zeros((len(frame), 0))
            continue
        design = context["designs"][role]
        rows = _centred(design, frame, context["aliases"] | panel.aliases)
        if lost := len(frame) - len(rows):
            message = f"{lost:,} rows lack a column of {design['formula']!r} and are given its mean."
            warnings.warn(message, DataWarning, stacklevel=4)
        matrices[role] = rows.reindex(frame.index, fill_value=0.0).to_numpy()
    return matrices


def check_profile(context: Context, profile: Any) -> dict[str, Any]:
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


def shifted(context: Context, profile: Mapping[str, Any], periods: int) -> dict[str, Any]:
    """The same person some periods later."""
    lengths = {"age": context["years"], "time": context["step"]}
    return {k: v + periods * lengths[k] if k in lengths else v for k, v in profile.items()}


def profile_row(context: Context, role: str, profile: Mapping[str, Any]) -> np.ndarray:
    """The centred design of one profile; zeros if it names no covariate. Kept, as every draw asks again."""
    design = context["designs"][role]
    values = {k: v for k, v in profile.items() if k not in ("marginal_score", "mobility_score")}
    if not values:
        return np.zeros(len(design["terms"]))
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


def template(context: Context, n: int, periods: int, rng: np.random.Generator) -> Panel:
    """A balanced panel from the first date, with covariates drawn one by one and constant within a person."""
    elapsed = np.tile(np.arange(periods), n)
    columns = {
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
