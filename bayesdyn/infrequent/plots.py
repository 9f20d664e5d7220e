"""The fit of each family of moments."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import DATA, band, draw_band, panels
from bayesdyn.data.errors import DataError
from bayesdyn.infrequent.annual import annual_moments, annualize
from bayesdyn.infrequent.model_values import BAND

_DRAWS = 60
_TITLES = {
    "mean": "Mean of growth",
    "variance": "Variance of growth",
    "skewness": "Skewness of growth",
    "kurtosis": "Excess kurtosis of growth",
    "autocov": "Autocovariance",
    "frac_autocov": "Overlapping windows",
    "level_var_diff": "Rise in the variance of levels",
    "level_cov_diff": "Level covariance change",
}


def _rows(fit: Fit, *kinds: str) -> pd.DataFrame:
    if fit.method == "smm":
        raise DataError("This figure is of the paper's moments. A calibration has fit.plot('targets').")
    table = fit.tables["moments"]
    if not table["kind"].isin(kinds).any():
        raise DataError(f"This fit has no moments of kind {' or '.join(kinds)}. Choose another plot.")
    return table[table["kind"].isin(kinds)]


def _period(fit: Fit) -> str:
    return "month" if fit.process._design.year == 12 else "period"


def _draw_data(axes: Axes, x: Any, rows: pd.DataFrame) -> None:
    errors = 1.96 * rows["se"] if "se" in rows else None
    axes.errorbar(x, rows["value"], errors, fmt="o", color=DATA, markersize=3, linewidth=0.8, label="data")


def _distributions(fit: Fit, kind: str) -> Figure:
    groups = list(_rows(fit, kind).groupby("horizon"))
    figure, all_axes = panels(len(groups), sharey=True)
    for axes, (horizon, rows) in zip(all_axes, groups, strict=True):
        sizes = rows["threshold"].abs().clip(lower=1e-9)
        side = np.geomspace(sizes.min() / 10, 2 * sizes.max(), 40)
        x, width = (
            np.concatenate([-side[::-1], side]),
            rows["band"].fillna(BAND).iloc[0] if "band" in rows else BAND,
        )
        grid = pd.DataFrame({"kind": kind, "horizon": horizon, "threshold": x, "band": width})
        draw_band(axes, band(fit, lambda p, grid=grid: p.moments(grid), _DRAWS), 100 * x, label="model")  # type: ignore[misc]
        _draw_data(axes, 100 * rows["threshold"], rows)
        linear = 10 ** np.round(np.log10(2 * sizes.max()))
        axes.set_xscale("symlog", linthresh=linear)
        ticks = linear * np.array([-100, -10, -1, 0, 1, 10, 100])
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        given = f", last within ±{100 * width:g}" if kind == "cond_cdf" else ""
        axes.set(
            title=f"{horizon:g}-{_period(fit)} growth{given}",
            xlabel="growth, 100 times log points",
            ylim=(0, 1),
        )
    for axes in all_axes[::2]:
        axes.set_ylabel("share at or below")
    all_axes[0].legend()
    return figure


def _profiles(fit: Fit, *kinds: str) -> Figure:
    table = _rows(fit, *kinds)
    by_lag = table["kind"].isin(["autocov", "frac_autocov", "level_cov_diff"])
    groups = list(table.groupby(["kind", table["horizon"].where(by_lag, 0)], sort=False))
    figure, all_axes = panels(len(groups))
    for axes, ((kind, horizon), rows) in zip(all_axes, groups, strict=True):
        along = "lag" if horizon else "horizon"
        rows = rows.sort_values(along)
        values = band(fit, lambda p, rows=rows: p.moments(rows), _DRAWS)  # type: ignore[misc]
        draw_band(axes, values, rows[along].to_numpy(), label="model", marker="_")
        _draw_data(axes, rows[along], rows)
        axes.set_xticks(rows[along].iloc[:: 1 + len(rows) // 12])
        over = f", horizon {horizon:g}" if horizon else ""
        axes.set(title=_TITLES[kind] + over, xlabel=f"{along} in {_period(fit)}s")
    all_axes[0].legend()
    return figure


def plot_cdf(fit: Fit) -> Figure:
    """The distribution of growth at each horizon, on a symmetric log axis. A jump at zero is unchanged income."""
    return _distributions(fit, "cdf")


def plot_conditional_cdf(fit: Fit) -> Figure:
    """The distribution of growth among people whose previous change was close to zero."""
    return _distributions(fit, "cond_cdf")


def plot_growth(fit: Fit) -> Figure:
    """Moments of growth by horizon. Bars and bands are 95% intervals, often too narrow to see."""
    return _profiles(fit, "mean", "variance", "skewness", "kurtosis")


def plot_autocovariances(fit: Fit) -> Figure:
    """Covariances between growth and earlier growth, over separate and over overlapping windows."""
    return _profiles(fit, "autocov", "frac_autocov")


def plot_levels(fit: Fit) -> Figure:
    """How the variance of log income rises with time, and how its covariance with the past changes."""
    return _profiles(fit, "level_var_diff", "level_cov_diff")


def plot_calendar(fit: Fit) -> Figure:
    """Monthly growth by calendar month. The model is the same in all, so a peak in the data is seasonal pay."""
    panel = fit.records()
    if _period(fit) != "month":
        raise DataError("Calendar months need a monthly panel.")
    changes = np.diff(panel.wide().y)
    month = (panel.wide().times // panel.step % 12 + 1)[1:]
    weights = panel.person_weights[:, None] * ~np.isnan(changes)
    process = fit.process
    charts = {
        "Mean growth": (np.nan_to_num(changes), process.growth_moments(1)["mean"]),
        "Share with unchanged pay": (np.abs(changes) < 1e-4, process.cdf([-1e-4, 1e-4]).diff("x")),
    }
    figure, all_axes = panels(2)
    for axes, (title, (values, expected)) in zip(all_axes, charts.items(), strict=True):
        sums = (
            pd.DataFrame({"value": (weights * values).sum(axis=0), "all": weights.sum(axis=0)})
            .groupby(month)
            .sum()
        )
        axes.plot(sums.index, sums["value"] / sums["all"], "o", color=DATA, ms=4, label="data")
        axes.axhline(expected.item(), label="model")
        axes.set_xticks(range(1, 13), list("JFMAMJJASOND"))
        axes.set(title=title, xlabel="calendar month")
    all_axes[0].legend()
    return figure


def plot_annual(fit: Fit) -> Figure:
    """Growth of annual income, which was not a target: the data against one simulation with the same gaps."""
    panel = fit.records()
    data, model = (
        annual_moments(annualize(each)) for each in (panel, fit.process.simulate(like=panel, seed=0))
    )
    figure, all_axes = panels(4)
    for axes, name in zip(all_axes, ("mean", "variance", "kurtosis", "autocovariance"), strict=True):
        (along,) = data[name].dims
        axes.plot(data[along], model[name], label="model", marker="_")
        axes.plot(data[along], data[name], "o", color=DATA, ms=4, label="data")
        axes.set(title=_TITLES.get(name, name.capitalize()), xlabel=f"{along} in years", xticks=data[along])
    all_axes[0].legend()
    return figure


PLOTS = {
    "cdf": plot_cdf,
    "conditional_cdf": plot_conditional_cdf,
    "growth": plot_growth,
    "autocovariances": plot_autocovariances,
    "levels": plot_levels,
    "calendar": plot_calendar,
    "annual": plot_annual,
}
