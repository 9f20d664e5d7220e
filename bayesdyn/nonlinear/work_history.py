"""Periods without earnings as observed, in a real or a simulated panel."""

import numpy as np
import pandas as pd

from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear.context import NonlinearContext
from bayesdyn.nonlinear.spells import Spells

_HORIZONS = 10


def status_table(panel: Panel, context: NonlinearContext) -> pd.DataFrame:
    """Return each period of known status: ``person``, ``position`` in her spell, ``age``, ``out`` and ``weight``."""
    spells = Spells(panel, context | {"nonemployment": True})
    columns = {
        "person": spells.person,
        "position": spells.position,
        "age": np.floor(spells.age + 1e-6) if panel.has_age else spells.position,
        "out": np.isneginf(spells.y),
        "weight": spells.weights[spells.person],
    }
    return pd.DataFrame(columns)[~np.isnan(spells.y)]


def share_out(table: pd.DataFrame) -> pd.Series:
    """Return the share without earnings by age."""
    return (table["out"] * table["weight"]).groupby(table["age"]).sum() / table.groupby("age")["weight"].sum()


def still_out(table: pd.DataFrame) -> pd.Series:
    """Return, for a period without earnings, the chance of another, by the number of periods between them."""
    starts = table.loc[table["out"], ["person", "position"]]
    chances = {}
    for horizon in range(1, _HORIZONS + 1):
        later = starts.assign(position=starts["position"] + horizon).merge(table)
        if len(later):
            chances[horizon] = np.average(later["out"], weights=later["weight"])
    return pd.Series(chances, dtype=float)
