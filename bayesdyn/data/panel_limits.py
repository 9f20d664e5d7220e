"""What a table must satisfy to be a panel."""

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError

MAX_PERIODS = 2400
MAX_CELLS = 1_000_000_000


def check_columns(frame: pd.DataFrame) -> None:
    """Refuse a table without a valid id, time and y in each row, or with a person who has no age."""
    for name in ("id", "time", "y"):
        if name not in frame:
            raise DataError(f"A Panel needs a column {name!r}. Use read_panel to name the columns.")
    if frame.empty:
        raise DataError("The panel is empty: no row has an id, a time and a value of y.")
    if frame["id"].isna().any():
        raise DataError("Column 'id' has missing values. Use read_panel, which drops and counts such rows.")
    for name in ("time", "y"):
        if not pd.api.types.is_numeric_dtype(frame[name]) or not np.isfinite(frame[name]).all():
            raise DataError(f"Column {name!r} must hold finite numbers. Use read_panel to clean it.")
    if frame["time"].dtype.kind == "f" and (frame["time"] % 1 != 0).any():
        raise DataError("Column 'time' must hold whole numbers. Use read_panel to convert dates.")
    if "age" in frame and frame["age"].isna().any():
        known = frame["age"].notna().groupby(frame["id"], observed=True).any()
        if not known.all():
            raise DataError(f"Person {known.idxmin()} has no age. Use read_panel, which drops such people.")


def check_span(dates: np.ndarray, step: int, people: int) -> None:
    """Refuse sorted dates whose calendar would be past the limits."""
    periods = int(dates[-1] - dates[0]) // step + 1
    if periods > MAX_PERIODS or periods * people > MAX_CELLS:
        raise DataError(
            f"Column 'time' runs from {dates[0]} to {dates[-1]}: {periods:,} periods for {people:,} people, "
            f"and the limits are {MAX_PERIODS:,} periods and {MAX_CELLS:,} person-periods. "
            "Is one of these two dates mistyped?"
        )


def check_unique(frame: pd.DataFrame, cell: np.ndarray, per_year: int | None) -> None:
    """Refuse two rows in one ``cell``, a sorted number for each person and period."""
    repeated = np.flatnonzero(cell[1:] == cell[:-1])
    if len(repeated):
        person, time = (frame[name].iloc[repeated[0]] for name in ("id", "time"))
        if per_year in (4, 12):
            time = f"{int(time // per_year)}{'Q' if per_year == 4 else 'm'}{int(time % per_year) + 1}"
        dates = (
            " Dates count by the month at the finest, so number weeks or days 1, 2, 3." if per_year else ""
        )
        raise DataError(
            f"Person {person} appears more than once at time {time} "
            f"({len(repeated):,} repeated rows in all). Keep one row for each person and period: "
            f"drop the duplicates, or add up the jobs.{dates}"
        )
