"""Figures of a fit of gmmcovearn's models."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesdyn.components import pooled_process
from bayesdyn.components.pooled_process import BY_PERIOD, PooledProcess
from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import DATA, band, draw_band, literal, panels
from bayesdyn.data.errors import DataError


def variance(fit: Fit[PooledProcess]) -> Figure:
    """The permanent and the persistent part of the variance of y by year, and their total against the data."""
    figure, (axes,) = panels()
    for part in ("permanent", "persistent"):
        values = band(fit, lambda p, part=part: p.variance_decomposition().sel(component=part).mean("cohort"))  # type: ignore[misc]
        draw_band(axes, values, label=part)
    total = band(fit, lambda p: p.variance_decomposition().sum("component", skipna=False).mean("cohort"))
    draw_band(axes, total, color=DATA, label="total")
    if fit.data is not None:
        cells = fit.model.pooled(fit.data, fit.process).cells.query("earlier == later")
        seen = cells.groupby("earlier")["value"].mean()
        axes.plot(
            np.array(fit.process.context["periods"])[seen.index], seen, "o", ms=3.5, color=DATA, label="data"
        )
    axes.set(xlabel="Year", ylabel="Variance", ylim=0)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    axes.legend()
    return figure


def covariances(fit: Fit[PooledProcess]) -> Figure:
    """Data (dots) against model (lines): covariances by the earlier year, averaged over cohorts."""
    if fit.data is None:
        raise DataError("This needs the records or the moments, and the fit was saved without microdata.")
    context = fit.process.context
    moments = fit.model.pooled(fit.data, fit.process)
    fitted = pooled_process.parts(fit.process.params, context, moments.columns).sum(axis=0)
    cells = moments.cells.assign(model=fitted)
    cells["lag"] = cells["later"] - cells["earlier"]
    figure, (axes,) = panels()
    for lag in dict.fromkeys([0, 1, cells["lag"].max() // 2]):
        means = cells[cells["lag"] == lag].groupby("earlier")[["value", "model"]].mean()
        years = np.array(context["periods"])[means.index]
        (line,) = axes.plot(years, means["model"], label=literal(f"lag {lag}"))
        axes.plot(years, means["value"], "o", ms=3.5, color=line.get_color())
    axes.set(xlabel="Year", ylabel="Covariance")
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    figure.legend(loc="outside right center")
    return figure


def _path(name: str, process: PooledProcess) -> np.ndarray:
    return np.append(1, process.params[name])


def loadings(fit: Fit[PooledProcess]) -> Figure:
    """Time loadings, with 95% bands where the fit has draws. Those of the first year are 1."""
    figure, grid = panels(2)
    for axes, name in zip(grid, BY_PERIOD, strict=True):
        axes.axhline(1, color=DATA, lw=0.6)
        draw_band(axes, band(fit, partial(_path, name)), np.array(fit.process.context["dated"]))
        axes.set(title=name.removeprefix("loading_").capitalize(), xlabel="Year", ylabel="Loading")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure
