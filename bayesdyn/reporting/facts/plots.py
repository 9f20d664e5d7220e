"""GRID's figures, and the report of a panel's facts."""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import stdtrit

from bayesdyn.core.plotting import COLOURS, DATA, literal, panels, style
from bayesdyn.data.atomic import PathLike
from bayesdyn.moments import statistics
from bayesdyn.reporting.page import Page

if TYPE_CHECKING:
    from bayesdyn.reporting.facts.result import Facts

_SHAPES = {
    "p90_p10": "Dispersion (P90 - P10)",
    "kelley": "Kelley skewness",
    "crow_siddiqui": "Crow-Siddiqui kurtosis",
}
_HALVES = {"p90_p10": "P90 - P10", "p90_p50": "P90 - P50", "p50_p10": "P50 - P10"}
_PAST = "Percentile of past earnings"
_ENTRY_YEARS = 3
_MOST_COHORTS = 5
_DENSITY_BINS = 61
_SHOWN = [
    "n",
    "mean",
    "sd",
    "p10",
    "p50",
    "p90",
    "kelley",
    "crow_siddiqui",
    "gini",
    "slope",
    "residuals",
    "changes",
]


class Chart(NamedTuple):
    """One panel of a figure: a line for each column, along the index."""

    lines: pd.DataFrame
    title: str
    x: str


type Table = Callable[..., pd.DataFrame]  # `Facts.table`, for one group
type Simulated = dict[str, list[list[Chart]]]  # one figure's charts, by process and simulation


def _years(horizon: float) -> str:
    return f"{horizon:g} year{'s' * (horizon != 1)}"


def _percentiles(table: Table) -> list[Chart]:
    """How far percentiles of log earnings have moved since the first period."""
    lines = table("levels")[["p10", "p25", "p50", "p75", "p90"]].dropna().rename(columns=str.upper)
    return [
        Chart(lines - lines.head(1).to_numpy() if len(lines) else lines, "Change in log earnings", "Year")
    ]


def _dispersion(table: Table) -> list[Chart]:
    """The gap between high and low log earnings, and its upper and lower halves."""
    return [
        Chart(table("levels")[list(_HALVES)].rename(columns=_HALVES), "Dispersion of log earnings", "Year")
    ]


def _entry(table: Table) -> list[Chart]:
    """The same among the youngest, averaged over the first three ages that have enough people."""
    cells = table("levels", ("age", "time"))[list(_HALVES)].dropna()
    ages = cells.index.get_level_values("age")
    young = cells[ages.isin(ages.unique().sort_values()[:_ENTRY_YEARS])]
    return [Chart(young.groupby("time").mean().rename(columns=_HALVES), "Dispersion at entry", "Year")]


def _cohorts(table: Table) -> list[Chart]:
    """Dispersion as cohorts age. Each line averages neighbouring years of birth."""
    gaps = table("levels", ("cohort", "age"))["p90_p10"].dropna().reset_index()
    width = max(-(-gaps["cohort"].nunique() // _MOST_COHORTS), 1)
    first = gaps["cohort"] - (gaps["cohort"] - gaps["cohort"].min()) % width
    gaps["born"] = [f"born {year}" + f"-{year + width - 1}" * (width > 1) for year in first]
    return [Chart(gaps.pivot_table("p90_p10", "age", "born"), "P90 - P10 of log earnings", "Age")]


def _growth(table: Table) -> list[Chart]:
    """The spread, skewness and tails of earnings growth. A normal has skewness 0 and kurtosis 2.91."""
    cells = table("growth")
    return [
        Chart(cells[name].unstack("horizon").rename(columns=_years), title, "Year")
        for name, title in _SHAPES.items()
    ]


def _growth_by_rank(table: Table) -> list[Chart]:
    """The same at the shortest horizon, by the rank of earnings over the three years before."""
    cells = table("growth", "rank")
    cells = cells.loc[cells.index.get_level_values("horizon").min()] if len(cells) else cells
    return [
        Chart(cells[[name]].rename(columns={name: "all ages"}), title, _PAST)
        for name, title in _SHAPES.items()
    ]


def _growth_by_rank_and_age(table: Table) -> list[Chart]:
    """The same by age group."""
    cells = table("growth", ("age_group", "rank"))
    cells = cells.loc[cells.index.get_level_values("horizon").min()] if len(cells) else cells
    counts = cells["n"].groupby("age_group").sum()
    kept = counts.index[counts >= counts.max() / 4]  # thin groups would drown the rest in noise
    return [Chart(cells[name].unstack("age_group")[kept], title, _PAST) for name, title in _SHAPES.items()]


def _mobility(table: Table) -> list[Chart]:
    """The mean rank some years later. The flatter the line, the more mobility."""
    lines = table("mobility")["mean"].unstack("horizon").rename(columns=_years)
    return [Chart(lines, "Mean percentile later", "Percentile at the start")]


_FIGURES: dict[str, Callable[[Table], list[Chart]]] = {
    "percentiles": _percentiles,
    "dispersion": _dispersion,
    "entry": _entry,
    "cohorts": _cohorts,
    "growth": _growth,
    "growth_by_rank": _growth_by_rank,
    "growth_by_rank_and_age": _growth_by_rank_and_age,
    "mobility": _mobility,
}
_NEED_AGES = ("entry", "cohorts", "growth_by_rank_and_age")
_DENSITY = (
    "The log density of growth against that of a normal with the same variance. Straight tails are fat tails."
)


def names(facts: "Facts") -> list[str]:
    """Return the figures that these data allow."""
    has_age = facts.measures.histories.first_age is not None
    allowed = [name for name in _FIGURES if has_age or name not in _NEED_AGES]
    return [*allowed[:-1], "density", allowed[-1]]


def _people_by_bin(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many people have a value in each bin, of values by (period, person)."""
    seen = np.zeros((len(edges) + 1, values.shape[1]), dtype=bool)
    for row in values:  # what is unknown sorts beyond the last edge
        seen[np.searchsorted(edges, row, side="right"), np.arange(len(row))] = True
    return seen[1:-1].sum(axis=1)


def _density(facts: "Facts", group: int) -> Iterator[Chart]:
    measures = facts.measures
    for lag in measures.horizons((1, 5)):
        growth = measures.growth(lag)
        known = ~np.isnan(growth) & (measures.groups() == group)
        weights = None
        if measures.histories.weights is not None:
            known &= measures.histories.weights[:-lag] > 0
            weights = measures.histories.weights[:-lag][known]
        if known.any(axis=0).sum() < facts.min_cell:
            continue
        mean, variance, *_ = statistics.shape(growth[known], weights)
        edges = mean + np.sqrt(variance) * np.linspace(-6, 6, _DENSITY_BINS + 1)
        counts = _people_by_bin(np.where(known, growth, np.nan), edges)
        mass = np.histogram(growth[known], edges, weights=weights)[0] / (
            known.sum() if weights is None else weights.sum()
        )
        x = (edges[1:] + edges[:-1]) / 2
        density = np.log(np.where(counts >= facts.min_cell, mass / np.diff(edges), np.nan))
        normal = -((x - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        normal[normal < np.nanmin(density, initial=0) - 1] = np.nan
        title = f"Log density over {_years(lag * measures.histories.years)}"
        yield Chart(pd.DataFrame({"growth": density, "normal": normal}, x), title, "Growth")


def charts_of(name: str, facts: "Facts") -> list[Chart]:
    """The charts of each group in turn."""
    groups = facts.measures.histories.group
    charts = []
    for number, label in enumerate([None] if groups is None else groups.categories):

        def table(*arguments: str, label: object = label) -> pd.DataFrame:
            whole = facts.table(*arguments)
            if label is None:
                return whole
            level = int("horizon" in whole.index.names)
            return whole[whole.index.get_level_values(level) == label].droplevel(level)

        own = list(_density(facts, number)) if name == "density" else _FIGURES[name](table)
        suffix = "" if label is None else f"\n{literal(f'{facts.group} = {facts.group_name(label)}')}"
        charts += [chart._replace(title=chart.title + suffix) for chart in own]
    return charts


def _draw_lines(axes: Axes, lines: pd.DataFrame, colours: dict[str, str], dashes: str) -> None:
    for label, values in lines.items():
        colour = colours.setdefault(str(label), COLOURS[len(colours) % len(COLOURS)])
        values = values.dropna()
        axes.plot(values.index, values, dashes, color=colour, marker="o" * (len(values) == 1), ms=3)


def _draw_simulations(axes: Axes, like: Chart, samples: list[pd.DataFrame], colours: dict[str, str]) -> None:
    """Draw the mean of each simulated line, in a band of normal limits if there are several."""
    labels = [label for label in like.lines if label != "normal"]
    if like.x == "Growth" and len(samples) > 1:  # each density has bins of its own
        x = like.lines.index
        samples = [
            pd.DataFrame({"growth": np.interp(x, own.index, own["growth"], np.nan, np.nan)}, x)
            for own in samples
        ]
    by_point = pd.concat([own.filter(labels) for own in samples]).groupby(level=0)
    mean = by_point.mean().where(2 * by_point.count() >= len(samples))
    _draw_lines(axes, mean, colours, "--")
    for label, sd in by_point.std().items() if len(samples) > 1 else ():
        half = stdtrit(len(samples) - 1, 0.975) * sd
        known = mean[label].notna()
        limits = ((mean[label] + sign * half)[known] for sign in (-1, 1))
        axes.fill_between(mean.index[known], *limits, color=colours[str(label)], alpha=0.18, lw=0)


def draw(name: str, facts: "Facts", simulated: Simulated) -> Figure:
    """Draw one figure, with one legend. Each process has its own panels, on the same scales."""
    charts = charts_of(name, facts)
    colours: dict[str, str] = {"normal": "#999999"} if name == "density" else {}
    cells = list(product(simulated or {"": []}, enumerate(charts)))
    with style():
        figure, grid = panels(max(len(cells), 1), columns=3 if name.startswith("growth") else 2)
        for axes, (process, (place, chart)) in zip(grid, cells, strict=False):
            if axes is not grid[place]:
                axes.sharey(grid[place])
            _draw_lines(axes, chart.lines, colours, "-")
            if samples := [own[place].lines for own in simulated.get(process, ()) if len(own) == len(charts)]:
                _draw_simulations(axes, chart, samples, colours)
            axes.set(title=f"{literal(process)}\n{chart.title}" if process else chart.title, xlabel=chart.x)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=name != "density"))
        keys = [Line2D([], [], color=colour, label=literal(label)) for label, colour in colours.items()]
        if simulated:
            label = "the process, 95% band" if _count(simulated) > 1 else "the process"
            keys.append(Line2D([], [], color=DATA, ls="--", label=label))
        figure.legend(handles=keys, loc="outside lower center", ncols=3 if len(grid) == 1 else 6)
    return figure


def _count(simulated: Simulated) -> int:
    return len(next(iter(simulated.values()), ()))


def report(facts: "Facts", simulated: Mapping[str, Simulated], path: PathLike) -> Path:
    """Carry out :meth:`Facts.report`, given the simulations of each figure."""
    page = Page("The facts of earnings dynamics", path)
    histories = facts.measures.histories
    people = int((~np.isnan(histories.y)).any(axis=0).sum())
    sentences = [
        f"{people:,} people{'' if histories.weights is None else ', weighted'}, from {histories.times[0]} to "
        f"{histories.times[-1]}. Growth is that of log earnings less their mean by period and age, and is dated at "
        f"its start. Cells of fewer than {facts.min_cell} people are blank."
    ]
    if (count := _count(simulated["growth"])) == 1:
        sentences.append("Dashed lines come from one simulation of the process.")
    elif count:
        sentences.append(
            f"Solid lines are the data. Dashed lines are the mean of {count} simulations of a process, and a band "
            "holds 95% of the samples that it would give."
        )
    page.text(sentences, "lead")
    page.text([f"Caution: {caution}" for caution in facts.cautions], "caution")
    page.contents()
    for name in names(facts):
        if name in ("percentiles", "growth", "mobility"):
            page.heading("Inequality" if name == "percentiles" else name.capitalize())
        caption = _DENSITY if name == "density" else str(_FIGURES[name].__doc__)
        page.figure(name, draw(name, facts, simulated[name]), caption)
    page.heading("Tables")
    page.text(["These are the main columns. facts.save writes them all."])
    for name, table in facts.all_tables().items():
        page.table(name.capitalize(), table.filter(_SHOWN), folded=True)
    return page.write()
