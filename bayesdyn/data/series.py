"""Columns by date, such as recessions, which a panel keeps also for the dates before its sample."""

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError


def by_date(table: pd.DataFrame | pd.Series, time_names: list[str]) -> pd.DataFrame:
    """Return a user's table indexed by whole dates: from a column with one of ``time_names``, or else its index."""
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "with_series takes a DataFrame, or a Series with a name, that has a row for each date."
        )
    table = table.rename(columns=str)
    if named := [column for name in time_names for column in table if column.casefold() == name.casefold()]:
        table = table.set_index(named[0])
    if not table.size or table.columns.has_duplicates:
        raise DataError("The series need at least one row, and columns with distinct names beside the dates.")
    if not pd.api.types.is_numeric_dtype(table.index) or not np.all(table.index.to_numpy(float) % 1 == 0):
        raise DataError(
            "The dates of the series must be whole numbers, like those in the panel's column 'time'."
        )
    if table.index.has_duplicates:
        raise DataError(f"The series have more than one row for {table.index[table.index.duplicated()][0]}.")
    numbers = {name: float for name in table if pd.api.types.is_numeric_dtype(table[name])}
    table = table.astype(numbers).set_axis(table.index.astype("int64").rename("time")).sort_index()
    for name in numbers:
        if np.isinf(table[name]).any():
            raise DataError(f"The series {name!r} is infinite in {np.isinf(table[name]).idxmax()}.")
    return table


def joined(rows: pd.DataFrame, series: pd.DataFrame) -> pd.DataFrame:
    """Return rows of a panel with each series at their dates."""
    return rows.assign(**{str(name): rows["time"].map(values) for name, values in series.items()})
