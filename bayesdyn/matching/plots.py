"""Figures and findings of a matching fit."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import norm

from bayesdyn.core.description import duration
from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import COLOURS, DATA, band, draw_band, figures_in_words, panels
from bayesdyn.data.errors import DataError
from bayesdyn.matching import distributions

_KINDS = ("permanent", "transitory")
_MOST = 8


def _shown(process: Any) -> dict[str, np.ndarray]:
    """The factors; for an earnings process, the two shocks with their quantiles averaged over dates."""
    points = process.params["factors"]
    if process.model._rolling:
        return {f"{kind} shock": points[process._dated(kind)[0]].mean(axis=0) for kind in _KINDS}
    return dict(zip(process.context["factors"][:_MOST], points, strict=False))


def _kernel(points: np.ndarray, x: np.ndarray, width: float) -> np.ndarray:
    return np.exp(distributions.log_density(points, x, width))


def _density(name: str, x: np.ndarray, process: Any) -> np.ndarray:
    points = _shown(process)[name]
    return _kernel(points, x, distributions.bandwidth(points, len(points)))


def _quantiles(name: str, tau: np.ndarray, process: Any) -> np.ndarray:
    return distributions.quantiles(_shown(process)[name], tau)


def _title(name: str) -> str:
    return name[0].upper() + name[1:]


def densities(fit: Fit) -> Figure:
    """The density of each factor beside a normal of equal variance. Shocks are averaged over dates."""
    shown = _shown(fit.process)
    figure, grid = panels(len(shown))
    for axes, (name, points) in zip(grid, shown.items(), strict=True):
        spread = points.std() or 1e-9
        x = points.mean() + spread * np.linspace(-4, 4, 201)
        draw_band(axes, band(fit, partial(_density, name, x), draws=100), x, label="estimate")
        axes.plot(x, norm.pdf(x, points.mean(), spread), "--", color=DATA, lw=1, label="normal")
        axes.set(title=_title(name), xlabel="Value", ylabel="Density", ylim=(0, None))
    grid[0].legend()
    return figure


def quantiles(fit: Fit) -> Figure:
    """The quantile function of each factor beside a normal's. Shocks are averaged over dates."""
    shown, tau = _shown(fit.process), np.arange(1, 100) / 100
    figure, grid = panels(len(shown))
    for axes, (name, points) in zip(grid, shown.items(), strict=True):
        draw_band(axes, band(fit, partial(_quantiles, name, tau)), tau, label="estimate")
        axes.plot(tau, points.mean() + points.std() * norm.ppf(tau), "--", color=DATA, lw=1, label="normal")
        axes.set(title=_title(name), xlabel="Probability", ylabel="Quantile")
    grid[0].legend()
    return figure


def outcomes(fit: Fit) -> Figure:
    """The density of what was matched, in the data and as simulated from the estimate."""
    panel, process = fit.records(), fit.process
    observed = panel.wide().y
    copies = range(max(1, min(10, 200_000 // len(panel))))
    simulated = np.vstack([process.simulate(like=panel, seed=seed).wide().y for seed in copies])
    if fit.model._rolling:
        lags = [h for h in (1, 3) if not np.isnan(observed[:, h:] - observed[:, :-h]).all()]
        pairs = {
            f"Change over {duration(h * panel.years_per_period)}": [
                y[:, h:] - y[:, :-h] for y in (observed, simulated)
            ]
            for h in lags
        }
    else:
        columns = np.flatnonzero(~np.isnan(observed).all(axis=0))[:_MOST]
        pairs = {f"Outcome {n + 1}": [observed[:, t], simulated[:, t]] for n, t in enumerate(columns)}
    figure, grid = panels(len(pairs))
    for axes, (name, pair) in zip(grid, pairs.items(), strict=True):
        data, model = (distributions.regrid(np.sort(y[~np.isnan(y)]), 4000) for y in pair)
        width = distributions.bandwidth(data, min(len(observed), 4000))
        low, high = np.quantile(data, [0.005, 0.995])
        x = np.linspace(low, high, 201)
        axes.plot(x, _kernel(data, x, width), color=DATA, label="data")
        axes.plot(x, _kernel(model, x, width), "--", color=COLOURS[0], label="model")
        axes.set(title=name, xlabel="Value", ylabel="Density", ylim=(0, None))
    grid[0].legend()
    return figure


def _shapes(process: Any) -> xr.DataArray:
    return process.shape()


def risk(fit: Fit) -> Figure:
    """The dispersion (P90 - P10) and the Bowley-Kelley skewness of each shock, by date."""
    if len(fit.process._dated("permanent")[0]) < 2:
        raise DataError("The panel is too short for the permanent shock to be estimated at two dates.")
    values = band(fit, _shapes)
    figure, grid = panels(2)
    for axes, statistic in zip(grid, ("dispersion", "skewness"), strict=True):
        for kind in _KINDS:
            rows, dates = fit.process._dated(kind)
            draw_band(axes, values.sel(statistic=statistic).isel(factor=rows), dates, label=kind, marker=".")
        axes.set(title=statistic.capitalize(), xlabel="Date")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    grid[0].set_ylim(bottom=0)
    grid[1].axhline(0, color=DATA, lw=0.6)
    grid[0].legend()
    return figure


def _headline(name: str, process: Any) -> np.ndarray:
    points = _shown(process)[name]
    return np.array([points.std(), *distributions.shape(points)[[1, 4]]])


def findings(fit: Fit) -> list[str]:
    """Describe each factor's spread and shape."""
    sentences = []
    for name in list(_shown(fit.process))[:4]:
        spread, skewness, kurtosis = figures_in_words(fit, partial(_headline, name))
        subject = f"In an average period the {name}" if fit.model._rolling else f"The factor {name!r}"
        sentences.append(
            f"{subject} has a standard deviation of {spread}, a Bowley-Kelley skewness of {skewness} and a "
            f"Crow-Siddiqui kurtosis of {kurtosis}."
        )
    return [*sentences, "A normal has a skewness of 0 and, on this measure, a kurtosis of 2.91."]
