"""A calibration's moments beside its targets."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesdyn.core.description import duration
from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import COLOURS, DATA, literal, panels
from bayesdyn.moments.kinds import in_words

_MOST_LISTED = 30
_MOST_PANELS = 12
_SIGNIFICANT = 1.96
_ALONG = {
    "period": "Date",
    "rank": "Percentile of past earnings",
    "threshold": "Threshold",
    "age_from": "Age",
    "lag": "Lag",
    "horizon": "Horizon",
}


def plot_targets(fit: Fit) -> Figure:
    """The targets beside the model's moments, on random numbers that the search did not see."""
    table = fit.tables["moments"]
    if len(table) <= _MOST_LISTED:
        return _misses(table, fit.details["years per period"])
    kinds = table["kind"] if table["kind"].duplicated().any() else table["kind"].str.split(",").str[0]
    if kinds.nunique() > _MOST_PANELS:
        kinds = pd.Series("Targets", table.index)
    figure, axes = panels(kinds.nunique())
    for own, (kind, rows) in zip(axes, table.groupby(kinds, sort=False), strict=True):
        _side_by_side(own, rows)
        own.set_title(literal(str(kind).replace("_", " ").capitalize()))
    axes[0].legend()
    return figure


def _names(table: pd.DataFrame, years: float) -> list[str]:
    """Each target in words, with its ages where those differ; or else by its label."""
    keys = table.reindex(columns=["kind", "horizon", "threshold", "age_from", "age_to"])
    names = []
    for label, (kind, horizon, threshold, young, old) in zip(table.index, keys.to_numpy(), strict=True):
        span = duration(np.nan_to_num(horizon) * years).removesuffix("s").replace(" ", "-")
        ages = f", ages {young:g}-{old:g}" * (keys["age_from"].nunique() > 1 and not np.isnan(young + old))
        names.append(words + ages if (words := in_words(kind, f"{span} growth", threshold)) else label)
    return names if len(set(names)) == len(names) else list(table.index)


def _misses(table: pd.DataFrame, years: float) -> Figure:
    figure, (axes,) = panels()
    figure.set_size_inches(7.2, 1.2 + 0.25 * len(table))
    position = np.arange(len(table))
    for is_fitted, colour, name in ((True, COLOURS[0], "Model less data"), (False, "0.75", "Not fitted")):
        if (chosen := (table["fitted"] == is_fitted).to_numpy()).any():
            axes.barh(
                position[chosen], 100 * table["relative_miss"][chosen], height=0.6, color=colour, label=name
            )
    if "se" in table:
        per_unit = (table["relative_miss"] / (table["model"] - table["data"])).abs()
        reach = 100 * _SIGNIFICANT * table["se"] * per_unit
        axes.errorbar(
            0 * position, position, xerr=reach, fmt="none", color=DATA, lw=1, label="The data's 95% interval"
        )
    figure.legend(loc="outside upper center", ncols=3)
    axes.axvline(0, color=DATA, lw=0.8)
    values = zip(_names(table, years), table["data"], table["model"], strict=True)
    labels = [f"{literal(name)}:  {data:.3g} | {model:.3g}" for name, data, model in values]
    axes.set_yticks(position, labels, fontsize=9)
    axes.set(xlabel="Miss, % of the target", ylabel="Target:  data | model", ylim=(len(table) - 0.5, -0.5))
    return figure


def _side_by_side(axes: Axes, rows: pd.DataFrame) -> None:
    """Draw along the key that takes most values, with a line for each combination of the others."""
    keys = rows.filter(list(_ALONG)).loc[:, lambda columns: columns.nunique() > 1]
    along = str(keys.nunique().idxmax()) if len(keys.columns) else None
    x = rows[along] if along else pd.Series(np.arange(1, len(rows) + 1), rows.index)
    others = [keys[name] for name in keys if name != along] or [np.zeros(len(rows))]
    for number, (_, line) in enumerate(rows.assign(x=x).sort_values("x").groupby(others, dropna=False)):
        hidden = "_" * bool(number)
        axes.plot(line["x"], line["data"], "o", color=DATA, ms=2.5, label=f"{hidden}Data")
        style = "-" if along and len(line) > 1 else "+"
        axes.plot(line["x"], line["model"], style, color=COLOURS[0], lw=1.2, label=f"{hidden}Model")
    axes.set_xlabel(_ALONG.get(along or "", "Target"))
