"""One person's history and her forecast."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import COLOURS, DATA, literal, panels, style
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

_BANDS = (0.9, 0.5)
_DRAWS = 4000
_MARK_HEIGHT = 0.03  # of the axes


def fan_chart(
    fit: Fit, person: Hashable, panel: Panel, horizon: int, levels: bool, seed: int | None
) -> Figure:
    """Carry out :meth:`Fit.plot_forecast`."""
    if person not in panel.wide().ids:
        raise DataError(f"The panel has no person {person!r}. Its first is {panel.wide().ids[0]!r}.")
    paths = fit.forecast(
        panel, people=np.array([person]), horizon=horizon, draws=_DRAWS, seed=seed, levels=levels
    ).values[0]
    rows = (panel.frame["id"] == person).to_numpy()
    stage = panel.first_stage
    past = (stage.raw if levels and stage is not None else panel.frame["y"])[rows].to_numpy()
    dates = panel.frame["time"][rows].to_numpy()
    idle = panel.zero_rows.loc[panel.zero_rows["id"] == person, "time"].to_numpy()
    # A model without such periods takes them for gaps, and forecasts from her last earnings.
    last = (
        np.append(dates, idle).max() if "zeros" in fit.model.honours(fit.point_estimator()[0]) else dates[-1]
    )
    future = last + panel.step * np.arange(1, horizon + 1)
    unit = panel.per_year or 1
    working = paths > (0 if levels else -np.inf)
    paths = paths if levels else np.where(working, paths, np.nan)
    with style():
        figure, (axes,) = panels()
        history = pd.Series(np.exp(past) if levels else past, dates).reindex(np.union1d(dates, idle))
        axes.plot(history.index / unit, history, "o-", color=DATA, ms=4, lw=1, label="observed")
        if len(idle):
            heights, along = np.full(len(idle), _MARK_HEIGHT), axes.get_xaxis_transform()
            axes.plot(idle / unit, heights, "x", transform=along, color=DATA, label="no earnings")
        axes.plot(future / unit, np.nanmedian(paths, axis=0), "o-", color=COLOURS[0], ms=3, label="median")
        for position, share in enumerate(_BANDS, 1):
            limits = np.nanquantile(paths, [(1 - share) / 2, (1 + share) / 2], axis=0)
            axes.fill_between(
                future / unit, *limits, color=COLOURS[0], alpha=0.15 * position, lw=0, label=f"{share:.0%}"
            )
        label = "Earnings" if levels else "y" if working.all() else "y, if she has earnings"
        axes.set(title=f"Person {literal(person)}", xlabel="Year", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        figure.legend(loc="outside lower center", ncols=5)
    return figure
