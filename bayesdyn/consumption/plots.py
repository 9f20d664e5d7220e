"""Figures of the two consumption models, and findings in words."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesdyn.consumption.insurance_process import read_changes
from bayesdyn.consumption.observed import observed_response
from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import DATA, band, draw_band, figures_in_words, panels
from bayesdyn.nonlinear.plots import EARNERS, trace

_AGES = {0: "young", 5: "middle-aged", 10: "old"}


def response(fit: Fit) -> Figure:
    """The average response of consumption to each part of earnings, and to assets, by rank of assets and age.

    Shaded areas are 95% bands.
    """
    figure, axes = panels(3)
    titles = {"eta": "To persistent earnings", "epsilon": "To transitory earnings", "assets": "To assets"}
    for panel, (to, title) in zip(axes, titles.items(), strict=True):
        values = band(fit, lambda p, to=to: p.response(to))  # type: ignore[misc]
        for column, label in _AGES.items():
            draw_band(panel, values.isel(tau_age=column), label=label)
        panel.set(xlabel="Rank of assets", ylabel="Response", title=title)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def impulse_response(fit: Fit, linear: Fit | None = None, n: int = 1500, **options: Any) -> Figure:
    """The effect of a bad and a good persistent shock on median earnings and consumption, against a median shock.

    ``linear``, a fit of ``PartialInsurance``, is drawn beside it; other options go to ``impulse_response``.
    """
    values = band(fit, lambda p: p.impulse_response(n=n, **{"periods": 6} | options), draws=40)
    figure, axes = panels(4)
    cases = [(variable, shock) for variable in ("earnings", "consumption") for shock in (0.1, 0.9)]
    for panel, (variable, shock) in zip(axes, cases, strict=True):
        for rank, label in EARNERS.items():
            draw_band(panel, values.sel(variable=variable, tau_shock=shock, tau_init=rank), label=label)
        if linear is not None:
            level = linear.process.impulse_response(shock).sel(variable=variable)[0, 0].item()
            panel.axhline(level, color=DATA, ls="--", label="linear model")
        panel.axhline(0, color=DATA, lw=0.6)
        xlabel = "Age" if fit.process.context["earnings"]["has_age"] else "Period"
        panel.set(
            xlabel=xlabel,
            ylabel="Log points",
            title=f"{variable.capitalize()}, {'bad' if shock < 0.5 else 'good'} shock",
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def observed(fit: Fit) -> Figure:
    """Data (dots) against model (lines): the slope of consumption in observed earnings and in assets."""
    panel, columns = fit.records(), {"consumption": fit.model.consumption, "assets": fit.model.assets}
    simulated = [
        fit.process.simulate(like=panel, seed=seed)
        for seed in range(int(np.clip(50_000 // len(panel), 1, 10)))
    ]
    figure, axes = panels(2)
    for side, to, title in zip(axes, ("y", "assets"), ("Slope in earnings", "Slope in assets"), strict=True):
        data = observed_response(panel, to, **columns)
        model = np.mean([observed_response(other, to, **columns) for other in simulated], axis=0)
        for column, label in _AGES.items():
            (line,) = side.plot(data["tau_assets"], model[:, column], label=label)
            side.plot(data["tau_assets"], data[:, column], "o", ms=3, color=line.get_color())
        side.set(xlabel="Rank of assets", title=title)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


PLOTS = {plot.__name__: plot for plot in (response, impulse_response, observed, trace)}


def findings(fit: Fit) -> list[str]:
    """State how much of a persistent shock reaches consumption, and for whom."""

    def cells(process: Any) -> list[float]:
        surface = process.response().to_numpy()
        return [surface.mean(), surface[0, 0], surface[-1, -1]]

    mean, poor, rich = figures_in_words(fit, cells)
    sentences = [
        f"On average, a share {mean} of a change in persistent earnings reaches consumption.",
        f"It is {poor} for young households with few assets, and {rich} for old, wealthy ones.",
    ]
    if fit.model.habits:
        (habit,) = figures_in_words(fit, lambda p: [p.response("habit").mean().item()])
        sentences.append(f"That is on impact. Through habits, a share {habit} of consumption carries over.")
    return sentences


def variances(fit: Fit) -> Figure:
    """The variances of the shocks to income, with 95% bands. Earlier and later dates share those at the ends."""
    figure, (axes,) = panels()
    for shock in ("permanent", "transitory"):
        values = band(fit, lambda p, name=f"var_{shock}": p.params[name], draws=1000)  # type: ignore[misc]
        dates = np.array(fit.process.context["dates"][shock])
        if len(dates) == 1:
            values, dates = values.isel(dim_0=[0, 0]), np.array(fit.process.context["span"])
        draw_band(axes, values, dates, label=shock, marker="o", ms=3)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="Date", ylabel="Variance", ylim=0)
    axes.legend()
    return figure


def covariances(fit: Fit) -> Figure:
    """Data (dots) against model (lines): second moments of the changes in income and consumption."""
    dates, changes, *_ = read_changes(fit.model, fit.records(), fit.process.context["step"])
    changes, model = changes.reshape(len(changes), 2, -1), fit.process.covariance().to_numpy()
    figure, (axes,) = panels()
    for (one, other), label in {
        (0, 0): "variance of income",
        (1, 1): "variance of consumption",
        (0, 1): "covariance",
    }.items():
        products = np.ma.masked_invalid(changes[:, one] * changes[:, other])
        (line,) = axes.plot(dates, np.diag(model[one, :, other]), label=label)
        axes.plot(dates, products.mean(axis=0), "o", ms=4, color=line.get_color())
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="Date")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
