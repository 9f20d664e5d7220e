"""Covariates that move a process: a formula's terms as a sample fixed them, and their values elsewhere."""

import re
from collections.abc import Mapping
from typing import TypedDict

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError
from bayesdyn.data.formula import DesignState, apply_design, formula_data, learn_design
from bayesdyn.data.panel import Panel


class CovariateDesign(TypedDict):
    """A formula, as the sample fixed it."""

    formula: str
    state: DesignState
    terms: list[str]
    centre: list[float]
    scale: list[float]  # a large change in each term: 1 for a dummy, else two standard deviations
    typical: dict[str, object]  # a value of each column at which the formula can be evaluated


def learn(
    formula: str, frame: pd.DataFrame, weights: np.ndarray, aliases: Mapping[str, str], argument: str
) -> CovariateDesign:
    """Fix a formula's terms, and their means in a sample. ``argument`` is what the user gave it as."""
    matrix, state = learn_design(formula, frame, aliases)
    if "Intercept" not in matrix or matrix.shape[1] == 1:
        raise DataError(
            f"The formula {formula!r} of {argument} needs its intercept, and at least one term beside it."
        )
    matrix = matrix.drop(columns="Intercept")
    centre = np.average(matrix, axis=0, weights=weights[matrix.index])
    scale = np.where(matrix.isin([0, 1]).all(), 1.0, 2 * matrix.std(ddof=0))
    if np.linalg.matrix_rank((matrix - centre) / np.maximum(scale, 1e-300), tol=1e-6) < matrix.shape[1]:
        raise DataError(f"A term of {formula!r} is constant in these data, or repeats others. Leave it out.")
    typical: dict[str, object] = {}
    for name, values in formula_data(formula, frame, aliases).loc[matrix.index].items():
        is_level = name in state["text"] or f"C({name})" in state["levels"]
        typical[str(name)] = values.mode().tolist()[0] if is_level else float(values.mean())
    return CovariateDesign(
        formula=formula,
        state=state,
        terms=list(matrix),
        centre=centre.tolist(),
        scale=scale.tolist(),
        typical=typical,
    )


def centred_terms(design: CovariateDesign, known: pd.DataFrame) -> np.ndarray:
    """Return the terms (row, term) less their means. A term of a column that is missing is at its mean."""
    filled = {
        name: known[name].where(known[name].notna(), value) for name, value in design["typical"].items()
    }
    matrix = apply_design(design["formula"], design["state"], pd.DataFrame(filled).infer_objects())
    centred = matrix[design["terms"]].to_numpy() - design["centre"]
    for name in design["typical"]:
        centred[np.ix_(known[name].isna(), [uses(term, name) for term in design["terms"]])] = 0
    return centred


def role_of(name: str, panel: Panel, records: pd.DataFrame, person: np.ndarray, argument: str) -> str:
    """Say whether a column is ``"age"``, ``"time"``, ``"dated"``, a person's ``"trait"``, or an ``"event"``."""
    column = str(panel.column(name).name)
    if column in ("age", "time"):
        return column
    if column == "y" or column not in records:
        raise DataError(f"{argument} cannot use {name!r}, the earnings that the model explains.")
    for role, group in (("dated", records["time"].to_numpy()), ("trait", person)):
        if records[column].groupby(group).nunique().max() <= 1:
            return role
    return "event"


def uses(term: str, column: str) -> bool:
    """Whether a column enters a term of a design, whose name may end in levels, as in ``C(region)[T.north]``."""
    return bool(re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.(])", re.sub(r"\[[^\]]*\]", "", term)))


def require_enough_people(
    design: CovariateDesign, terms: np.ndarray, person: np.ndarray, min_cell: int, argument: str
) -> None:
    """Refuse to disclose a term (row, term) that only a few people have."""
    for term, values in zip(design["terms"], terms.T, strict=True):
        own = pd.Series(values)
        if len(np.unique(person[own != own.mode()[0]])) < min_cell:
            raise DataError(
                f"The term {term!r} of {argument} rests on fewer than {min_cell} people. Refit without it."
            )
