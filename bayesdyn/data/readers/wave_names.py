"""Variables that have an unrelated name in each wave, as the PSID's do."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.readers import keys
from bayesdyn.data.readers.delimited import fold
from bayesdyn.data.readers.files import find_column
from bayesdyn.data.readers.options import Options


def _require(frame: pd.DataFrame, variable: str, wave: Any, name: str, source: str) -> str:
    if (found := find_column(frame, name)) is None:
        raise DataError(
            f"wave_names gives {name!r} for {variable!r} in {wave}, but {source} has no such column. "
            + suggestion(name, frame.columns)
        )
    return found


def columns(frame: pd.DataFrame, options: Options) -> dict[str, dict[str, str]]:
    """For each variable of ``wave_names``, its column of a wide table in each wave."""
    found = {
        variable: {
            keys.wave_key(wave): _require(frame, variable, wave, name, "the table")
            for wave, name in names.items()
        }
        for variable, names in options.names_by_wave.items()
    }
    earnings = pd.Series(next((own for name, own in found.items() if fold(name) == fold(options.y)), {}))
    if len(repeated := earnings[earnings.duplicated(keep=False)]):
        raise DataError(
            f"wave_names gives {repeated.iloc[0]!r} for {options.y!r} in both {repeated.index[0]} and "
            f"{repeated.index[repeated == repeated.iloc[0]][1]}. Correct one."
        )
    return found


def in_one_wave(frame: pd.DataFrame, date: Any, options: Options, label: str) -> dict[str, str]:
    """For the file of one wave, the variable that each of its columns in ``wave_names`` stands for."""
    new = {
        _require(frame, variable, wave, name, label): variable
        for variable, names in options.names_by_wave.items()
        for wave, name in names.items()
        if keys.wave_key(wave) == keys.wave_key(date)
    }
    in_the_way = filter(None, (find_column(frame, variable) for variable in new.values()))
    return {name: f"{name}_original" for name in in_the_way} | new


def dates_of_long_table(frame: pd.DataFrame, options: Options) -> pd.Series | None:
    """Return each row's wave if the table is waves appended to each other, and None if it is wide."""
    ids = [find_column(frame, name) for name in options.ids]
    time = find_column(frame, options.times[0])
    if time is None or not all(ids) or not frame.duplicated(ids).any():
        return None
    return frame[time].map({date: keys.wave_key(date) for date in frame[time].dropna().unique()})


def joined(frame: pd.DataFrame, dates: pd.Series, variables: Mapping[str, Mapping[str, str]]) -> pd.DataFrame:
    """Give a long table one column for each variable, in which each row has the value of its own wave."""
    rows = frame.reset_index(drop=True)
    values = {
        variable: pd.concat([rows.loc[(dates == wave).to_numpy(), name] for wave, name in names.items()])
        for variable, names in variables.items()
    }
    rest = rows.drop(columns=[name for names in variables.values() for name in names.values()])
    rest = rest.rename(columns={name: f"{name}_original" for name in rest if fold(name) in map(fold, values)})
    return rest.assign(**values).set_axis(frame.index)
