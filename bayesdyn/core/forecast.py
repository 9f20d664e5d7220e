"""Forecasts as labelled arrays, with parameter uncertainty and in levels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.data import memory
from bayesdyn.data.age_columns import AgeColumns, latest_seen
from bayesdyn.data.errors import check_count
from bayesdyn.data.first_stage import used_columns
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS

MAX_VALUES = 500_000_000  # 4 GB
MAX_DRAWS = 10_000_000
_BYTES_A_VALUE = 36  # the paths, their joined copy, and their levels
_BYTES_A_DRAW = 450  # what a family works with, for one person at a time


def check_size(panel: Panel, horizon: int, draws: int) -> None:
    """Refuse a forecast that would not fit in memory."""
    check_count("horizon", horizon, 1, MAX_PERIODS)
    check_count("draws", draws, 1, MAX_DRAWS)
    values = panel.n_people * horizon * draws
    remedy = "Take fewer draws, or forecast part of the panel at a time."
    if values > MAX_VALUES:
        raise ValueError(
            f"{panel.n_people:,} people, {draws:,} draws and {horizon} periods are past the limit of "
            f"{MAX_VALUES:,} values. {remedy}"
        )
    size = _BYTES_A_VALUE * values + _BYTES_A_DRAW * draws
    memory.require(size, f"A forecast of {values:,} values", remedy)


def last_rows(panel: Panel) -> np.ndarray:
    """Return the position in ``frame`` of each person's last observation."""
    return np.cumsum(np.bincount(panel.person_index)) - 1


def labelled(paths: Sequence[np.ndarray], panel: Panel) -> xr.DataArray:
    """Join arrays of shape (person, draw, horizon) along the draws, and label them."""
    values = paths[0] if len(paths) == 1 else np.concatenate(paths, axis=1)
    coords = {
        "person": panel.wide().ids.rename("person"),
        "draw": np.arange(values.shape[1]),
        "horizon": np.arange(1, values.shape[2] + 1),
    }
    return xr.DataArray(values, coords, tuple(coords), "y")


def removed_part(panel: Panel, whole: Panel, horizon: int) -> np.ndarray:
    """Return what the first stage would explain of each person's future, by person and horizon.

    She ages, up to the oldest age in the ``whole`` panel, and the date advances up to its last. Columns made
    from these follow them, and her other covariates stay as they last were.
    """
    stage = panel.first_stage
    if stage is None:
        return np.zeros((panel.n_people, horizon))
    frame = panel.frame
    last = frame.iloc[last_rows(panel)]
    dates = np.unique(whole.frame["time"])
    ages = np.unique(whole.frame["age"].dropna()) if panel.has_age else None
    years_per_unit = panel.years_per_period / panel.step
    columns = AgeColumns(
        whole.frame,
        used_columns([fitted.formula for fitted in panel.regressions], frame, panel.aliases),
        years_per_unit,
    )
    columns.warn_of_the_rest("forecast in levels")
    parts = []
    for ahead in range(1, horizon + 1):
        future = last.assign(time=_seen_by(dates, last["time"] + ahead * panel.step))
        years = pd.Series(ahead * panel.years_per_period, last.index)
        if ages is not None:
            now = last["age"].fillna(pd.Series(panel.row_ages))
            future["age"] = _seen_by(ages, now + years)
            years = future["age"] - now
        parts.append(stage.predict(columns.moved(future, years)))
    return np.column_stack(parts)


def _seen_by(seen: np.ndarray, values: pd.Series) -> np.ndarray:
    return seen[latest_seen(seen, values)]
