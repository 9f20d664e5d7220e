"""A copula process without any statistic of too few people."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np
import pandas as pd

from bayesdyn.copula import covariates
from bayesdyn.copula.covariates import CopulaContext, ScoreDesign
from bayesdyn.copula.paths import DEMEANED, PanelProcess
from bayesdyn.data import cells, publishing
from bayesdyn.data.errors import DataError
from bayesdyn.data.formula import apply_design, formula_columns, learn_design
from bayesdyn.data.panel import Panel

_TYPICAL_GROUPS = 20


def _people_sharing(column: pd.Series, person: np.ndarray) -> np.ndarray:
    """By row, how many people ever have its value."""
    return pd.Series(person).groupby(column.to_numpy(), dropna=False).transform("nunique").to_numpy()


def _pooled(column: pd.Series, person: np.ndarray, min_cell: int, fewest_rows: int = 1) -> pd.Series:
    """Replace numbers by the means of runs of neighbouring values that each hold enough people."""
    run = {}
    runs = 0
    members: list[int] = []
    for value, people in pd.Series(person, column.index).groupby(column):
        run[value] = runs
        members.extend(people)
        if len(members) >= fewest_rows and len(set(members)) >= min_cell:
            runs += 1
            members = []
    return column.groupby(column.map(run).clip(upper=max(runs - 1, 0))).transform("mean")


def _typical(column: pd.Series, panel: Panel, min_cell: int) -> list[list[object]]:
    weights = pd.Series(panel.row_weights, column.index)
    shared = _people_sharing(column, panel.person_index) >= min_cell
    if pd.api.types.is_numeric_dtype(column) and (
        column.nunique() > covariates.MAX_TERMS + 1 or not shared.any()
    ):
        column = _pooled(column, panel.person_index, min_cell, len(column) // _TYPICAL_GROUPS)
    else:
        column = column[shared]
    return covariates.frequencies(column.dropna(), weights)


def _rare_levels(
    design: ScoreDesign, panel: Panel, min_cell: int
) -> tuple[np.ndarray, dict[str, list[object]]]:
    """The rows in a category of too few people, and those categories by factor."""
    rows = np.zeros(len(panel), dtype=bool)
    levels = {}
    for factor in design["state"]["levels"]:
        column = panel.column(formula_columns(factor)[0])
        if factor in (formula_columns(factor)[0], f"C({formula_columns(factor)[0]})"):
            rare = _people_sharing(column, panel.person_index) < min_cell
            rows |= rare
            levels[factor] = column[rare].unique().tolist()
    return rows, levels


def _withhold_names(design: ScoreDesign, levels: Mapping[str, list[object]]) -> None:
    state = design["state"]
    for factor, rare in levels.items():
        for number, level in enumerate(rare, 1):
            if not isinstance(level, str):
                continue
            name = f"withheld {number}"
            state["levels"][factor] = [name if known == level else known for known in state["levels"][factor]]
            for labels in (state["columns"], design["terms"]):
                for form in ("{}[T.{}]", "{}[{}]"):
                    labels[:] = [
                        t.replace(form.format(factor, level), form.format(factor, name)) for t in labels
                    ]


def _redesign(design: ScoreDesign, panel: Panel, min_cell: int, within: bool) -> np.ndarray | None:
    """Make a design safe, in place. Return the map from its old coefficients to the new, if they change.

    A spline's ends and knots are some people's own values, so they are learnt again from pooled ones. The old
    terms are then regressed on the new, without the people in rare categories, who so lose their own effect.
    """
    frame = covariates.frame_of(panel)
    rare, levels = _rare_levels(design, panel, min_cell)
    splines = [call for call, constants in design["state"]["transforms"].items() if "knots" in constants]
    sources = {panel.column(name).name for call in splines for name in formula_columns(call)}
    pooled = {name: _pooled(frame[name], panel.person_index, min_cell) for name in sources}
    pooled = {name: column for name, column in pooled.items() if not np.allclose(column, frame[name])}

    def matrix(rows: pd.DataFrame) -> pd.DataFrame:
        return apply_design(design["formula"], design["state"], rows, panel.aliases)[design["terms"]]

    rare |= publishing.exposed_rows(
        matrix(frame).to_numpy(), panel.person_index, panel.row_weights, within, min_cell
    )
    if rare.all():
        raise DataError(
            f"Every row is in a cell of fewer than min_cell={min_cell} people. Use fewer covariates."
        )
    if not pooled and not rare.any():
        return None
    safe = frame.assign(**{name: frame[name].clip(c.min(), c.max()) for name, c in pooled.items()})[~rare]
    old = matrix(safe)
    if pooled:
        learnt = learn_design(design["formula"], frame.assign(**pooled), panel.aliases)[1]
        design["state"]["transforms"] |= {call: learnt["transforms"][call] for call in splines}
    new = matrix(safe)
    design["mean"] = new.mean().tolist()
    design.pop("reference", None)
    centred = (new - new.mean()).to_numpy()
    spread = np.where(centred.any(axis=0), centred.std(axis=0), 1)
    if "whitener" in design:
        covariance = (centred / spread).T @ (centred / spread) / len(centred) + 1e-6 * np.eye(len(spread))
        design["whitener"] = (np.linalg.inv(np.linalg.cholesky(covariance)).T / spread[:, None]).tolist()
    _withhold_names(design, levels)
    return np.linalg.lstsq(centred / spread, (old - old.mean()).to_numpy(), rcond=1e-9)[0] / spread[:, None]


def disclosed(
    process: PanelProcess, panel: Panel, min_cell: int
) -> tuple[dict[str, np.ndarray], CopulaContext]:
    """Return the parameters and the context of :meth:`Process.disclosed`."""
    context = deepcopy(process.context)
    params = dict(process.params)
    person = panel.person_index
    frame = covariates.frame_of(panel)

    ranked = (np.bincount(person) > process.model.individual_effects)[person]
    people = frame["time"][ranked].value_counts().reindex(context["times"], fill_value=0).to_numpy()
    for name, dims in process.parameter_dims().items():
        if name in params and dims == ("time",):
            params[name] = cells.interpolate_thin(params[name], people, min_cell)
    if context["ages"]:
        context["ages"] = list(cells.safe_range(frame["age"].to_numpy(dtype=float), person, min_cell))
    context["typical"] = {name: _typical(frame[name], panel, min_cell) for name in context["typical"]}
    for role, design in context["designs"].items():
        within = role == "controls" and process.model.individual_effects
        if (change := _redesign(design, panel, min_cell, within)) is not None:
            name = "control" if role == "controls" else f"{role}_index"
            params |= {key: change @ params[key] for key in (name, DEMEANED + name) if key in params}
    return params, context
