"""Figures of an error-components fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from bayesdyn.components import targets
from bayesdyn.components.autocovariances import LEVELS
from bayesdyn.components.covariance import Differences, Levels
from bayesdyn.components.parameters import PARTS
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import COLOURS, DATA, band, draw_band, panels
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

_FEWEST_IN_A_DOT = 10  # people


def _cohort_groups(cells: pd.DataFrame, count: int) -> dict[str, np.ndarray]:
    """The cells of each of ``count`` runs of cohorts, of about equal weight, by their dates of entry."""
    variances = cells[cells["lag"] == cells["lag"].min()]
    weight = variances.groupby("cohort")["weight_sum"].sum()
    if len(weight) < 2:
        raise DataError(
            "Everybody is of one cohort, so there is nothing to draw by cohort. Give the panel ages."
        )
    group = (count * (weight.cumsum() - weight / 2) // weight.sum()).astype(int)
    return {
        "entered " + " to ".join(f"{date:g}" for date in np.unique(dates[[0, -1]])): cells["cohort"]
        .isin(dates)
        .to_numpy()
        for dates in group.groupby(group).groups.values()
    }


def _comparison(fit: Fit, cohorts: int | None = None) -> tuple[pd.DataFrame, str]:
    """Data and model by experience and lag, each averaged over a group of cohorts in one way, and what they are."""
    process, options = fit.process, fit.provenance["options"]
    if isinstance(fit.data, Moments):
        sample = targets.from_moments(fit.model, fit.data)
    else:
        chosen = {name: options[name] for name in ("differences", "survey_weights") if name in options}
        sample = targets.from_panel(fit.model, fit.records(), process.context, **chosen)
    cells = (sample.cells[name].to_numpy() for name in ("experience", "period", "lag"))
    fitted = (Differences if sample.differences else Levels)(process.vector, *cells).values(process.theta)
    groups = {"all": np.ones(len(fitted), dtype=bool)}
    if cohorts is not None:
        groups = _cohort_groups(sample.cells, check_count("cohorts", cohorts, 2, len(COLOURS)))
    tables = []
    for label, own in groups.items():
        pooled = targets.CovarianceTargets(replace(sample, cells=sample.cells[own]), True, None)
        columns = {"cohorts": label, "experience": pooled.experience, "lag": pooled.lag, "data": pooled.value}
        tables.append(pd.DataFrame(columns | {"model": pooled.average @ fitted[own]}))
    return pd.concat(tables), "Autocovariance of growth" if sample.differences else "Autocovariance"


def _profiles(
    fit: Fit, along: str, by: str, chosen: Sequence[float] | None, shares: list[float], cohorts: int | None
) -> Figure:
    """A line for each chosen value of ``by`` or, with ``cohorts``, a panel for each and a line for each group."""
    table, name = _comparison(fit, cohorts)
    available = np.unique(table[by])
    if chosen is None:
        chosen = list(dict.fromkeys(available[np.ceil(np.array(shares) * (len(available) - 1)).astype(int)]))
    for value in np.setdiff1d(chosen, available):
        raise ValueError(
            f"The data have no {by} of {value}: it runs from {available[0]:g} to {available[-1]:g}."
        )
    parts = {f"{by} {value:g}": table[table[by] == value] for value in np.ravel(chosen)}
    charts = {"": parts}
    if cohorts is not None:
        labels = table["cohorts"].unique()
        charts = {
            title: {label: rows[rows["cohorts"] == label] for label in labels}
            for title, rows in parts.items()
        }
    figure, grid = panels(len(charts))
    for axes, (title, lines) in zip(grid, charts.items(), strict=True):
        for colour, (label, rows) in zip(cycle(COLOURS), lines.items()):
            axes.plot(rows[along], rows["data"], "o", color=colour, ms=3.5, alpha=0.75)
            axes.plot(rows[along], rows["model"], color=colour, label=label, marker="_" * (len(rows) == 1))
        axes.set_title(title.capitalize())
        _label(axes, f"{along.capitalize()} ({_unit(fit)})", name)
    keys = [
        *grid[0].get_legend_handles_labels()[0],
        Line2D([], [], color=DATA, marker="o", ms=3.5, ls="", label="data"),
        Line2D([], [], color=DATA, label="model"),
    ]
    if cohorts is None:
        figure.legend(handles=keys, loc="outside right center")
    else:
        figure.legend(handles=keys, loc="outside upper center", ncols=3)
    return figure


def _unit(fit: Fit) -> str:
    return "years" if fit.process.context["years"] == 1 else "periods"


def _label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))


def experience_profiles(fit: Fit, lags: Sequence[int] | None = None, cohorts: int | None = None) -> Figure:
    """Autocovariances by experience at the earlier date, data against model. Lag 0 is the variance.

    ``cohorts`` draws so many groups of cohorts apart.
    """
    return _profiles(fit, "experience", "lag", lags, [0, 0.001, 0.2, 0.5], cohorts)


def lag_profiles(fit: Fit, experience: Sequence[float] | None = None, cohorts: int | None = None) -> Figure:
    """Autocovariances by lag, data against model. The first drop is transitory; the tail is permanent.

    ``cohorts`` draws so many groups of cohorts apart.
    """
    return _profiles(fit, "lag", "experience", experience, [0.05, 0.3, 0.6], cohorts)


def _variances(fit: Fit) -> pd.DataFrame | None:
    """The data's variance of y by cohort and period, if the fit has it."""
    if isinstance(fit.data, Panel):
        weights = fit.provenance["options"].get("survey_weights")
        cells = targets.from_panel(
            fit.model, fit.data, fit.process.context, survey_weights=weights, max_lag=0
        ).cells
    elif fit.data is not None and (fit.data.frame["kind"] == LEVELS).all():
        cells = targets.from_moments(fit.model, fit.data).cells
    else:
        return None
    return cells[cells["lag"] == 0] if (cells["lag"] == 0).any() else None


def variance(fit: Fit, by: str = "experience") -> Figure:
    """The variance of y over a career, by component, with the 95% band of the total and the data's variance.

    ``by="year"`` gives it by date. Model and data are averaged over the same people, so time loadings are included.
    """
    check_choice("value of by", by, ("experience", "age", "year", "period", "time"))
    along = "experience" if by in ("experience", "age") else "period"
    cells, seen = _variances(fit), None
    if cells is not None:
        x, point = np.unique(cells[along], return_inverse=True)
        weight = cells["weight_sum"].to_numpy(dtype=float)
        average = sparse.csr_array(
            (weight / np.bincount(point, weight)[point], (point, np.arange(len(cells))))
        )
        seen = average @ cells["value"].to_numpy()
        if "count" in cells:
            seen[np.bincount(point, cells["count"]) < _FEWEST_IN_A_DOT] = np.nan
        grid = [cells[name].to_numpy() for name in ("experience", "period", "lag")]
    elif along == "period":
        raise DataError("The variance by year needs the records, or a table of autocovariances in levels.")
    else:
        x = np.arange(fit.process.career())

    def parts(process: ComponentsProcess) -> np.ndarray:
        if cells is None:
            return process.variance_decomposition(x).to_numpy()
        return (average @ Levels(process.vector, *grid).parts(process.theta).reshape(4, -1).T).T

    context, shares = fit.process.context, parts(fit.process)
    by_age = along == "experience" and context.get("clock") == "age"
    axis = context["origin"] + x * context["years"] if by_age else x
    names = ["Intercept and slope" if fit.model.slope else "Intercept", "Random walk", "AR(1)", "Transitory"]
    shown = np.flatnonzero(shares.any(axis=1))
    figure, (axes,) = panels()
    colours, labels = [COLOURS[i] for i in shown], [names[i] for i in shown]
    axes.stackplot(axis, shares[shown], labels=labels, colors=colours, alpha=0.7)
    total = band(fit, lambda process: parts(process).sum(axis=0))
    axes.plot(axis, total["estimate"], color=DATA, lw=1.2, label="Total")
    if "lower" in total:  # shading would look like one more component
        limits: dict[str, Any] = {
            "facecolor": "none",
            "edgecolor": DATA,
            "lw": 0.7,
            "ls": "--",
            "label": "95% band",
        }
        axes.fill_between(axis, total["lower"], total["upper"], **limits)
    if seen is not None:
        axes.plot(axis, seen, "o", color=DATA, ms=3.5, label="Data", clip_on=False)
    axes.margins(x=0)
    figure.legend(loc="outside right center", reverse=True)
    _label(
        axes, "Year" if along == "period" else "Age" if by_age else f"Experience ({_unit(fit)})", "Variance"
    )
    return figure


def variance_by_year(fit: Fit) -> Figure:
    """The same by year, for the people who are in the sample then."""
    return variance(fit, "year")


def _loading(part: str, process: ComponentsProcess) -> xr.DataArray:
    dates = np.array(process.context["periods"])
    return xr.DataArray(process.theta[process.vector.loading_slots(part, dates)], {"period": dates}, "period")


def loadings(fit: Fit) -> Figure:
    """Time loadings, with 95% bands where the fit has draws. Those of the first periods are fixed at 1."""
    parts = [part for part in PARTS if f"loading_{part}" in fit.process.params]
    if not parts:
        raise DataError("The panel is too short for any time loading to be free.")
    figure, grid = panels(len(parts))
    for axes, part in zip(grid, parts, strict=True):
        axes.axhline(1, color=DATA, lw=0.6)
        draw_band(axes, band(fit, partial(_loading, part)))
        axes.set_title(part.capitalize())
        _label(axes, "Period", "Loading")
    return figure
