"""Figures of a comparison."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayesdyn.core.plotting import COLOURS, DATA, literal

_LEGEND_COLUMNS = 5
_HORIZON, _PAST = "Years apart", "Quintile of past earnings"
_KELLEY, _CROW = "Kelley's skewness; 0 for a normal.", "Crow and Siddiqui's kurtosis; 2.91 for a normal."
# The check, the slice of it that is drawn, its title, its horizontal axis and its caption.
_FIGURES = [
    ("variance by age", "z == 0", "Variance by age", "Age", "The variance of y, net of period means."),
    ("variance by period", "z == 0", "Variance by period", "Period", "The variance of y."),
    ("share without earnings by age", "z == 0", "Without earnings", "Age", "The share who have none."),
    ("share without earnings by period", "z == 0", "Without earnings", "Period", "The share who have none."),
    ("autocovariance", "z == 0", "Autocovariance", _HORIZON, "The covariance of y with its past."),
    (
        "dispersion by horizon",
        "z == 0",
        "Dispersion of growth",
        _HORIZON,
        "The 90th less the 10th percentile.",
    ),
    (
        "dispersion by past earnings",
        "z == 0",
        "Dispersion of growth",
        _PAST,
        "The same, at the first horizon.",
    ),
    ("skewness by horizon", "z == 0", "Skewness of growth", _HORIZON, _KELLEY),
    ("skewness by past earnings", "z == 0", "Skewness of growth", _PAST, "The same, at the first horizon."),
    ("kurtosis by horizon", "z == 0", "Kurtosis of growth", _HORIZON, _CROW),
    ("kurtosis by past earnings", "z == 0", "Kurtosis of growth", _PAST, "The same, at the first horizon."),
    (
        "quintile transitions",
        "z == x",
        "Staying in one's quintile",
        _PAST,
        "The diagonal of the transition matrix.",
    ),
    (
        "share of zero changes",
        "z == 0",
        "Share of zero changes",
        _HORIZON,
        "Earnings that stay exactly the same.",
    ),
    (
        "persistence",
        "z < 0.1",
        "Persistence after a very bad shock",
        "Rank of past earnings",
        "The slope of the 1/12 quantile of y in past y.",
    ),
    (
        "persistence",
        "z > 0.9",
        "Persistence after a very good shock",
        "Rank of past earnings",
        "The slope of the 11/12 quantile of y in past y.",
    ),
]


def _short(name: object) -> str:
    text = str(name)
    return literal(text if len(text) <= 16 else f"{text[:9]}…{text[-6:]}")


def _small(height: float = 2.9) -> tuple[Figure, Axes]:
    return plt.subplots(figsize=(4.2, height), layout="constrained")


def ranking(table: pd.DataFrame) -> Figure:
    """Draw each model's distance from the best, with two standard errors on each side."""
    figure, axes = _small(0.9 + 0.4 * len(table))
    rows = np.arange(len(table))
    axes.errorbar(table["elpd_diff"], rows, xerr=2 * table["dse"], fmt="o", capsize=3)
    axes.axvline(0, color=DATA, lw=0.6)
    axes.set_yticks(rows, [_short(name) for name in table.index])
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set(xlabel="Log score less that of the best", ylim=(len(table) - 0.5, -0.5))
    return figure


def _line(number: int) -> tuple[str, str]:
    return COLOURS[number % len(COLOURS)], ("-", "--", ":")[number // len(COLOURS) % 3]


def legend(checks: pd.DataFrame) -> Figure:
    """Draw the one legend that serves all the checks."""
    names = checks["model"].unique()
    keys = [Line2D([], [], color=DATA, marker="o", ms=4, ls="", label="data")]
    for number, name in enumerate(names):
        colour, dashes = _line(number)
        keys.append(Line2D([], [], color=colour, ls=dashes, label=_short(name)))
    figure = plt.figure(figsize=(6, 0.12 + 0.24 * -(-len(keys) // _LEGEND_COLUMNS)))
    figure.legend(handles=keys, loc="center", ncols=_LEGEND_COLUMNS, columnspacing=1.2, fontsize=10)
    return figure


def check_figures(checks: pd.DataFrame, years_per_period: float) -> Iterator[tuple[str, Figure, str]]:
    """Yield the name, figure and caption of each predictive check."""
    for check, where, title, label, caption in _FIGURES:
        rows = checks[checks["check"] == check].query(where)
        if not rows[["data", "upper"]].any(axis=None):  # nothing to see, as when no change is ever zero
            continue
        if label == _HORIZON:
            rows = rows.assign(x=rows["x"] * years_per_period)
        figure, axes = _small()
        for number, (name, own) in enumerate(rows.groupby("model", sort=False)):
            colour, dashes = _line(number)
            axes.plot(
                own["x"], own["mean"], dashes, color=colour, label=_short(name), marker="_" * (len(own) == 1)
            )
            axes.fill_between(own["x"], own["lower"], own["upper"], color=colour, alpha=0.13, lw=0)
        axes.plot(own["x"], own["data"], "o", color=DATA, ms=4, label="data")
        axes.set(title=title, xlabel=label)
        if check != "persistence" and (label != _HORIZON or years_per_period >= 1):
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        yield f"{title} by {label}", figure, caption
