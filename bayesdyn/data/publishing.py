"""A first stage less all that could be solved for the earnings of a few people.

A combination of regressors that is zero for all but a few people is fitted to their earnings alone. It may be a
rare category, a rare reference category, the empty corner of an interaction, or the difference of two columns.
So it is found from the design itself, whatever the formula.
"""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdyn.data.first_stage import FirstStage, PublishedFirstStage
from bayesdyn.data.regression import group_means

_NEGLIGIBLE = 1e-7
_LEAST_SUPPORT = 0.01  # the share of a combination's sum of squares that must come from people in a crowd


def published(stage: FirstStage, min_cell: int) -> PublishedFirstStage:
    """Return the coefficients and the profile, less what rests on fewer than ``min_cell`` people."""
    frame = stage._frame
    person = pd.factorize(frame["id"])[0]
    design = pd.concat([fitted.design(frame, stage._aliases) for fitted in stage._regressions], axis=1)
    design = design.loc[:, ~design.columns.duplicated()]
    lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    withins = {fitted.effects is not None for fitted in stage._regressions}
    directions, exposed = _thin(design.to_numpy() / lengths, person, stage._weights, withins, min_cell)
    withheld = design.columns[(np.abs(directions) > _NEGLIGIBLE).any(axis=1)]
    profile = None
    if "age" in frame and not exposed.all():
        # One irregular sum of the directions moves whatever any of them would.
        shift = directions @ np.random.default_rng(0).uniform(1, 2, directions.shape[1])
        profile = _profile(stage, ~exposed, pd.Series(shift / lengths, design.columns), min_cell)
    return PublishedFirstStage(stage.formula, stage.coefficients.drop(withheld), profile)


def exposed_rows(
    x: np.ndarray, person: np.ndarray, weights: np.ndarray, within: bool, min_cell: int
) -> np.ndarray:
    """Return which rows a regression on ``x`` and a constant would fit from fewer than ``min_cell`` people."""
    x = np.column_stack([np.ones(len(x)), x])
    return _thin(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), person, weights, {within}, min_cell)[1]


def _thin(
    x: np.ndarray, person: np.ndarray, weights: np.ndarray, withins: set[bool], min_cell: int
) -> tuple[np.ndarray, np.ndarray]:
    """The thin directions and their rows, whether people count alike or by their weights."""
    weightings = [np.ones(len(x)), *([weights] if np.ptp(weights) else [])]
    found = [
        _thin_directions(_as_fitted(x.copy(), person, each, within), person, min_cell)
        for within in withins
        for each in weightings
    ]
    return np.hstack([directions for directions, _ in found]), np.any([rows for _, rows in found], axis=0)


def _as_fitted(x: np.ndarray, person: np.ndarray, weights: np.ndarray, within: bool) -> np.ndarray:
    """The regressors that least squares sees."""
    if within:
        for column in x.T:
            column -= group_means(column, person, weights)[person]
    return x * np.sqrt(weights)[:, None]


def _thin_directions(x: np.ndarray, person: np.ndarray, min_cell: int) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of coefficients, as unit columns, that few people decide; and those people's rows.

    If fewer than ``min_cell`` people carry a combination, one of them carries a large share of it. Such people
    are set aside until none is left, and what the others then cannot estimate is thin.
    """
    basis, sizes, axes = np.linalg.svd(x, full_matrices=False)
    estimable = sizes > 1e-10
    basis, to_coefficients = basis[:, estimable], axes[estimable].T / sizes[estimable]
    crowd = np.ones(len(x), dtype=bool)
    while True:
        support, turn = np.linalg.eigh(basis[crowd].T @ basis[crowd])
        held = support > _LEAST_SUPPORT
        whitened = basis[crowd] @ (turn[:, held] / np.sqrt(support[held]))
        if not (leaving := _prominent(whitened, person[crowd], min_cell)):
            break
        crowd &= ~np.isin(person, leaving)
    directions = to_coefficients @ turn[:, ~held]
    exposed = ~crowd & (np.abs(basis @ turn[:, ~held]) > _NEGLIGIBLE).any(axis=1)
    return directions / np.linalg.norm(directions, axis=0), exposed


def _prominent(whitened: np.ndarray, person: np.ndarray, min_cell: int) -> list[int]:
    """The people who carry as much of some combination as one of ``min_cell - 1`` people must."""
    if min_cell == 1:
        return []
    share = 1 / (min_cell - 1) - _NEGLIGIBLE
    leverage = np.bincount(person, (whitened**2).sum(axis=1))  # at least her largest share
    candidates = np.flatnonzero(leverage >= share).tolist()
    return [each for each in candidates if np.linalg.norm(whitened[person == each], 2) ** 2 >= share]


def _profile(stage: FirstStage, rows: np.ndarray, shift: pd.Series, min_cell: int) -> pd.Series | None:
    """The profile of some rows, at the ages that enough people have and that a shift of coefficients leaves."""
    safe = copy(stage)
    safe._frame, safe._weights = stage._frame[rows].reset_index(drop=True), stage._weights[rows]
    profile = safe.profile()
    people = safe._frame.groupby(safe._frame["age"].round())["id"].nunique()
    kept = profile.index.isin(people.index[people >= min_cell])
    if shift.any():
        moved = []
        for fitted in stage._regressions:
            terms = fitted.state["columns"]
            change = shift.reindex(terms, fill_value=0).to_numpy()
            moved.append(replace(fitted, coefficients=fitted.coefficients + change))
            shift = shift.drop(terms, errors="ignore")
        safe._regressions = moved
        kept &= np.abs(safe.profile() - profile).to_numpy() < _NEGLIGIBLE / np.sqrt(len(rows))
    return profile[kept] if kept.any() else None
