"""What real panels have, applied to any simulated earnings."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesdyn as bd

FIRST_AGE = 25
FIRST_YEAR = 2000


class Design(NamedTuple):
    """One kind of panel."""

    name: str
    periods: int = 8
    fat_tails: bool = False
    leaving: float = 0.0  # the chance of leaving for good after each period
    leaving_low: float | None = None  # that chance after earnings in the bottom fifth, if it differs
    gaps: float = 0.0
    earlier: int = 0  # years that even the youngest have worked already
    has_age: bool = True
    strays: int = 0  # people seen once, far younger than anyone else


CLEAN = Design("clean", periods=10)
SHORT_FAT = Design("6 periods, fat tails", periods=6, fat_tails=True)
RAGGED = Design("attrition, gaps, outlying ages", fat_tails=True, leaving=0.06, gaps=0.1, strays=3)
SELECTIVE = Design("attrition on earnings", leaving=0.03, leaving_low=0.3)
MID_CAREER = Design("mid-career entry", periods=10, earlier=10)
AGELESS = Design("mid-career, no age", periods=10, earlier=10, has_age=False)
LATE = Design("short, selective, no age", periods=6, leaving=0.03, leaving_low=0.3, earlier=10, has_age=False)
# Between them these two have every blemish, so they are all that the slow estimators go through.
COMBINED = (RAGGED, LATE)
DESIGNS = (CLEAN, SHORT_FAT, RAGGED, SELECTIVE, MID_CAREER, AGELESS, LATE)


def shocks(rng, shape, design):
    """Shocks of unit variance; with fat tails, a scale mixture whose kurtosis is 14."""
    scale = np.where(rng.random(shape) < 0.1, 2.6, 0.6) if design.fat_tails else 1.0
    return scale * rng.standard_normal(shape)


def to_panel(rng, y, design, experience=None, **columns):
    """Thin a balanced person-by-period array as the design says. Further columns have its shape."""
    people = len(y)
    chance = np.full(y.shape, design.leaving)
    if design.leaving_low is not None:
        chance[y < np.quantile(y, 0.2)] = design.leaving_low
    gone = np.zeros(y.shape, dtype=bool)
    gone[:, 1:] = np.cumsum(rng.random(y.shape) < chance, axis=1)[:, :-1] > 0
    person, period = np.nonzero(~gone & (rng.random(y.shape) >= design.gaps) & ~np.isnan(y))
    if experience is not None and design.has_age:
        columns["age"] = FIRST_AGE + experience
    values = {name: array[person, period] for name, array in {"y": y, **columns}.items()}
    frame = pd.DataFrame({"id": person, "time": FIRST_YEAR + period, **values})
    strays = frame.sample(design.strays, random_state=rng).assign(id=people + np.arange(design.strays))
    if "age" in strays:
        strays["age"] = rng.integers(16, 20, design.strays)
    return bd.Panel(pd.concat([frame, strays]))
