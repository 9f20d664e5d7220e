"""From a user's table to a Panel."""

import numpy as np
import pandas as pd

from bayesdyn.data.atomic import PathLike
from bayesdyn.data.files import read_table
from bayesdyn.data.panel import Panel


def read_panel(
    source: PathLike | pd.DataFrame,
    *,
    id: str = "id",
    time: str = "year",
    y: str = "y",
    age: str | None = None,
    log: bool = False,
) -> Panel:
    """Read a long table into a Panel."""
    names = {id: "id", time: "time", y: "y"} | ({age: "age"} if age else {})
    frame = read_table(source).rename(columns=names).dropna(subset=["id", "time", "y"])
    return Panel(frame.assign(y=np.log(frame["y"])) if log else frame, aliases=names)
