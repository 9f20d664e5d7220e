"""Real data that ship with the package."""

from importlib import resources

import pandas as pd

from bayesdyn.data.panel import Panel
from bayesdyn.data.readers.reading import read_panel

__all__ = ["nlsy"]


def nlsy() -> Panel:
    """Return log hourly wages of 545 young men in each year from 1980 to 1987.

    The sample is that of Vella and Verbeek (1998), *Journal of Applied Econometrics* 13, 163-183, from the
    National Longitudinal Survey of Youth, as distributed with Wooldridge's textbook (``wagepan``).

    Returns
    -------
    Panel
        ``y`` is the log wage as published, with year effects still in it. The source has no age, so ``age``
        is ``educ + exper + 6``. The other columns are ``educ``, ``exper``, ``black``, ``hisp``, ``married``
        and ``union``.
    """
    with resources.files("bayesdyn.data").joinpath("nlsy.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file)
    return read_panel(frame.assign(age=frame["educ"] + frame["exper"] + 6), time="year", y="lwage")
