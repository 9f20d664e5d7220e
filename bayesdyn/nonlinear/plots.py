"""Figures of a fitted nonlinear process, and its findings in words."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.polynomial.hermite_e import hermevander
from scipy.stats import norm

from bayesdyn.core.description import duration
from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import COLOURS, DATA, band, draw_band, figures_in_words, panels
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import quantile_autoregression
from bayesdyn.inference.quantile import quantile_regression
from bayesdyn.moments import statistics
from bayesdyn.moments.growth import growth, observed_horizons
from bayesdyn.nonlinear.process import RANKS, At, NonlinearProcess
from bayesdyn.nonlinear.work_history import share_out, status_table, still_out

_SHOCKS = {0: "very bad shock (1/12)", 5: "median shock", 10: "very good shock (11/12)"}
EARNERS = {0.1: "low earner", 0.5: "median earner", 0.9: "high earner"}
_MOST_SIMULATIONS = 20
_PAST = "Rank of past eta"


def _surface(axes: Axes, surface: xr.DataArray, label: str, **limits: Any) -> Any:
    mesh = axes.pcolormesh(surface["tau_init"], surface["tau_shock"], surface.T, cmap="viridis", **limits)
    axes.set(xlabel=label, ylabel="Rank of the shock")
    return mesh


def persistence(fit: Fit, age: float | None = None, uniform: bool = False, at: At = None) -> Figure:
    """How much of past persistent earnings (eta) survives a shock, by the rank of both. A linear process is flat.

    Shaded areas are 95% bands.
    """
    values = band(fit, lambda p: p.persistence(age=age, at=at), draws=400, uniform=uniform)
    figure, (left, right) = panels(2)
    figure.colorbar(_surface(left, values["estimate"], _PAST), ax=left)
    left.set_title("Persistence")
    for column, label in _SHOCKS.items():
        draw_band(right, values.isel(tau_shock=column), label=label)
    right.set(xlabel=_PAST, ylabel="Persistence")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), fontsize=8, labelspacing=0.2, borderaxespad=0)
    return figure


def skewness(fit: Fit, age: float | None = None, uniform: bool = False, at: At = None) -> Figure:
    """The skewness and spread of next period's persistent earnings, from its 1/12, 1/2 and 11/12 quantiles."""
    figure, (left, right) = panels(2)
    draw_band(left, band(fit, lambda p: p.skewness(age=age, at=at), uniform=uniform))
    left.axhline(0, color=DATA, lw=0.6)
    left.set(xlabel=_PAST, title="Conditional skewness")
    draw_band(right, band(fit, lambda p: p.dispersion(age=age, at=at), uniform=uniform))
    right.set(xlabel=_PAST, ylabel="Log points", title="Conditional dispersion", ylim=0)
    return figure


def density(fit: Fit, age: float | None = None) -> Figure:
    """The densities of the persistent and transitory components at the mean age."""
    figure, axes = panels(2)
    mean = fit.process.context["y_mean"]
    sd = fit.process.context["y_sd"]
    grids = {"eta": mean + sd * np.linspace(-3.5, 3.5, 200), "epsilon": sd * np.linspace(-1.2, 1.2, 400)}
    x = np.concatenate(list(grids.values()))
    values = band(fit, lambda p: p.density(x, age))
    for panel, name, title, rows in zip(
        axes, grids, ("Persistent (eta)", "Transitory (epsilon)"), (slice(200), slice(200, None)), strict=True
    ):
        draw_band(panel, values.sel(component=name).isel(x=rows))
        panel.set(xlabel="Log points", ylabel="Density", title=title, ylim=0)
    return figure


def impulse_response(fit: Fit, age: float | None = None) -> Figure:
    """The effect of a bad and a good shock on the median of later log earnings, against a median shock."""
    values = band(fit, lambda p: p.impulse_response(age=age), draws=100)
    figure, axes = panels(2)
    for panel, shock, title in zip(axes, (0.1, 0.9), ("Bad", "Good"), strict=True):
        for rank, label in EARNERS.items():
            draw_band(panel, values.sel(tau_shock=shock, tau_init=rank), label=label)
        panel.axhline(0, color=DATA, lw=0.6)
        xlabel = "Age" if fit.process.context["has_age"] else "Period"
        panel.set(xlabel=xlabel, ylabel="Log points", title=f"{title} shock (rank {shock})")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _simulations(fit: Fit) -> list[Panel]:
    panel = fit.records()
    count = int(np.clip(100_000 // len(panel), 1, _MOST_SIMULATIONS))
    return [fit.process.simulate(like=panel, seed=seed) for seed in range(count)]


def growth_density(fit: Fit) -> Figure:
    """Data against model: the density of earnings growth, on a log scale so that the tails show."""
    y = fit.records().wide().y
    simulated = _simulations(fit)
    horizons = observed_horizons(y)[:4]
    figure, axes = panels(2)
    for panel, horizon in zip(axes, (horizons[0], horizons[-1]), strict=True):
        data = growth(y, horizon)
        edges = data.mean() + data.std() * np.linspace(-4, 4, 42)
        middle = (edges[1:] + edges[:-1]) / 2
        model = np.concatenate([growth(s.wide().y, horizon) for s in simulated])
        heights = [np.histogram(x, edges)[0] / len(x) / np.diff(edges) for x in (data, model)]
        panel.plot(middle, np.where(heights[0] > 0, heights[0], np.nan), "o", ms=3, color=DATA, label="data")
        panel.plot(middle, heights[1], label="model")
        panel.plot(middle, norm.pdf(middle, data.mean(), data.std()), ":", color="grey", label="normal")
        span = duration(horizon * fit.records().years_per_period)
        panel.set(yscale="log", xlabel=f"Growth over {span}", ylabel="Density")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def observed_persistence(fit: Fit) -> Figure:
    """Data against model: the persistence of earnings themselves, from a quantile autoregression."""
    lag = observed_horizons(fit.records().wide().y)[0]
    data = quantile_autoregression(fit.records(), lag=lag)
    model = data.copy(data=np.mean([quantile_autoregression(s, lag=lag) for s in _simulations(fit)], axis=0))
    limits = {
        "vmin": min(data.min().item(), model.min().item()),
        "vmax": max(data.max().item(), model.max().item()),
    }
    figure, axes = panels(2)
    for panel, surface, title in zip(axes, (data, model), ("Data", "Model"), strict=True):
        mesh = _surface(panel, surface, "Rank of past earnings", **limits)
        panel.set_title(title)
    figure.colorbar(mesh, ax=axes, label="Persistence")
    return figure


def observed_skewness(fit: Fit) -> Figure:
    """Data against model: the skewness of next period's earnings themselves, by the rank of this period's.

    It is that of the 1/12, 1/2 and 11/12 quantiles. For a small panel, shading holds 90% of simulations.
    """
    panel = fit.records()
    lag = observed_horizons(panel.wide().y)[0]
    simulated = [_conditional_skewness(other, lag) for other in _simulations(fit)]
    figure, (axes,) = panels()
    (line,) = axes.plot(RANKS, np.mean(simulated, axis=0), label="model")
    if len(simulated) >= _MOST_SIMULATIONS:
        axes.fill_between(
            RANKS, *np.quantile(simulated, [0.05, 0.95], axis=0), color=line.get_color(), alpha=0.18, lw=0
        )
    axes.plot(RANKS, _conditional_skewness(panel, lag), "o", ms=4, color=DATA, label="data")
    axes.axhline(0, color=DATA, lw=0.6)
    axes.set(xlabel="Rank of past earnings", ylabel="Conditional skewness of earnings")
    axes.legend()
    return figure


def _conditional_skewness(panel: Panel, lag: int) -> np.ndarray:
    """From quantile regressions of y on a cubic in its past, at the percentiles of that past."""
    y = panel.wide().y
    pairs = ~np.isnan(y[:, lag:] + y[:, :-lag])
    past = y[:, :-lag][pairs]
    past = (past - past.mean()) / past.std()
    weights = panel.person_weights[np.nonzero(pairs)[0]]
    coefficients = quantile_regression(
        hermevander(past, 3), y[:, lag:][pairs], RANKS[[0, 5, -1]], weights=weights
    )
    return statistics.kelley((hermevander(statistics.quantiles(past, RANKS, weights), 3) @ coefficients).T)


def nonemployment(fit: Fit, age: float | None = None) -> Figure:
    """The chance of a period without earnings, and what a bad persistent shock adds to it, with 95% bands."""
    figure, (left, right) = panels(2)
    chances = band(fit, lambda p: p.nonemployment(age=age).swap_dims(eta="tau_init").drop_vars("eta"))
    for was_out, label in {False: "after a period with earnings", True: "after one without"}.items():
        draw_band(left, chances.sel(was_out=was_out), label=label)
    left.set(xlabel="Rank of eta", title="Chance of no earnings", ylim=(0, 1))
    left.legend()
    responses = band(fit, lambda p: p.impulse_response(tau_shock=0.1, age=age, of="nonemployment"), draws=60)
    for rank, label in EARNERS.items():
        draw_band(right, responses.sel(tau_shock=0.1, tau_init=rank), label=label)
    right.axhline(0, color=DATA, lw=0.6)
    right.set(
        xlabel="Age" if fit.process.context["has_age"] else "Period",
        title="Its rise after a bad shock (rank 0.1)",
    )
    right.legend()
    return figure


def observed_nonemployment(fit: Fit) -> Figure:
    """Data against model: the share without earnings, and the chance of having none later for those who have none."""
    context = fit.process.context
    tables = [status_table(panel, context) for panel in (fit.records(), *_simulations(fit))]
    figure, (left, right) = panels(2)
    for axes, statistic in ((left, share_out), (right, still_out)):
        data, *simulated = map(statistic, tables)
        axes.plot(data, "o", ms=3, color=DATA, label="data")
        axes.plot(pd.concat(simulated, axis=1).mean(axis=1), label="model")
        axes.set(ylim=0)
    left.set(xlabel="Age" if context["has_age"] else "Periods since entry", title="Share without earnings")
    right.set(xlabel="Periods later", title="Without earnings again")
    right.legend()
    return figure


def trace(fit: Fit) -> Figure:
    """Convergence of stochastic EM: each start should level off before the shaded half, which is averaged."""
    if "trace" not in fit.tables:
        raise DataError("Only a fit by method='em' has a trace. For a posterior use arviz.plot_trace_dist.")
    table = fit.tables["trace"]
    titles = {
        k: v for k, v in {"loglik": "Log-likelihood", "mean_persistence": "Mean slope"}.items() if k in table
    }
    figure, axes = panels(len(titles))
    last = table["iteration"].max()
    for panel, (column, title) in zip(axes, titles.items(), strict=True):
        for number, (_, rows) in enumerate(table.groupby("start")):
            panel.plot(rows["iteration"], rows[column], lw=1, color=COLOURS[number % len(COLOURS)])
        panel.axvspan(last / 2, last, color="grey", alpha=0.12, lw=0)
        panel.set(xlabel="Iteration", title=title)
    return figure


PLOTS = {
    plot.__name__: plot
    for plot in (
        persistence,
        skewness,
        density,
        impulse_response,
        growth_density,
        observed_persistence,
        observed_skewness,
        trace,
    )
}
NONEMPLOYMENT_PLOTS = {plot.__name__: plot for plot in (nonemployment, observed_nonemployment)}


def findings(fit: Fit) -> list[str]:
    """State the average persistence, and what large shocks do to it."""

    def cells(process: NonlinearProcess) -> list[float]:
        surface = process.persistence().to_numpy()
        return [surface.mean(), surface[0, -1], surface[-1, 0]]

    mean, lucky, unlucky = figures_in_words(fit, cells)
    context = fit.process.context
    period = duration(context["years"]) if context["has_age"] else "one period"
    sentences = [
        f"The persistent part of earnings has an average persistence of {mean} over {period}.",
        f"Persistence is {lucky} when a low earner has a very good shock, and {unlucky} when a high earner has "
        "a very bad one. In a linear process these three figures would be equal.",
    ]
    if fit.model.volatility:
        persistent, transitory = figures_in_words(fit, lambda p: p.volatility().to_numpy())
        sentences.append(
            "They are for a person of median volatility. Over people, the s.d. of the log of their own scale is "
            f"{persistent} for persistent shocks and {transitory} for transitory ones."
        )
    if fit.model.nonemployment:
        low, middle, staying = figures_in_words(
            fit, lambda p: p.nonemployment().to_numpy()[[0, 5, 5], [0, 0, 1]]
        )
        sentences.append(
            f"After a period with earnings, the chance of one without is {low} for a low earner and {middle} for "
            f"the median earner. After a period without, the median earner's is {staying}."
        )
    return sentences
