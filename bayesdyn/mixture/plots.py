"""Figures and findings of a mixture fit."""

import numpy as np
from matplotlib.figure import Figure

from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import DATA, band, draw_band, figures_in_words, panels
from bayesdyn.data.errors import DataError
from bayesdyn.mixture.parameters import SHOCKS

_REACH = 5  # standard deviations
_LOWEST_DENSITY = 1e-4  # as a share of the highest


def shocks(fit: Fit) -> Figure:
    """The density of each shock on a log scale, beside a normal with the same mean and variance."""
    figure, axes = panels(2)
    for shock, own in zip(SHOCKS, axes, strict=True):
        mean, sd = fit.process.shocks().sel(shock=shock, statistic=["mean", "sd"]).to_numpy()
        x = mean + sd * np.linspace(-_REACH, _REACH, 201)
        values = band(fit, lambda process, x=x, shock=shock: process.density(x).sel(shock=shock))  # type: ignore[misc]
        draw_band(own, values, label="Estimate")
        own.plot(
            x,
            np.exp(-(((x - mean) / sd) ** 2) / 2) / sd / np.sqrt(2 * np.pi),
            "--",
            color=DATA,
            lw=1,
            label="Normal",
        )
        top = float(values["estimate"].max())
        own.set(title=f"{shock.capitalize()} shock", xlabel="Log points", ylabel="Density", yscale="log")
        own.set_ylim(_LOWEST_DENSITY * top, 2 * top)
    axes[0].legend(loc="lower center")
    return figure


def profile(fit: Fit) -> Figure:
    """The profile of log earnings by age, were everybody to work."""
    if not np.any(fit.process.profile()):
        raise DataError("This process has no age profile to draw.")
    figure, (axes,) = panels()
    draw_band(axes, band(fit, lambda process: process.profile()))
    axes.set(xlabel=_clock(fit), ylabel="Mean of y")
    return figure


def nonemployment(fit: Fit) -> Figure:
    """The chance of a period without earnings by age, at three values of the persistent part, after one with."""
    figure, (axes,) = panels()
    chances = band(fit, lambda process: process.nonemployment(z=[-0.5, 0, 0.5]))
    chances = chances.isel(was_out=0, missing_dims="ignore")
    for z in chances["z"].to_numpy():
        draw_band(axes, chances.sel(z=z), label=f"z = {z:g}")
    axes.set(xlabel=_clock(fit), ylabel="Chance of no earnings", ylim=(0, None))
    axes.legend()
    return figure


def _clock(fit: Fit) -> str:
    return "Age" if fit.process.context["has_age"] else "Years since first seen"


def findings(fit: Fit) -> list[str]:
    """Return the main results in sentences."""
    (rho,) = figures_in_words(fit, lambda process: process.params["rho"][None])
    moments = figures_in_words(fit, lambda process: process.shocks().to_numpy()[:, 1:].ravel())
    sentences = [f"Persistence is {rho}."]
    for shock, (sd, skewness, kurtosis) in zip(SHOCKS, (moments[:3], moments[3:]), strict=True):
        sentences.append(
            f"The {shock} shock has an s.d. of {sd}, a skewness of {skewness} and a kurtosis of {kurtosis}."
        )
    if fit.model.volatility:
        persistent, transitory = figures_in_words(fit, lambda process: np.exp(process.volatility()))
        sentences.append(
            f"Someone one standard deviation more volatile than the median has persistent shocks {persistent} times as "
            f"large, and transitory ones {transitory} times."
        )
    return sentences
