"""Empirical autocovariances by cohort, period and lag, from sums that add up over blocks of people."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.components import origin, timeline
from bayesdyn.core.design_checks import warn_of_lost_clusters
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Workers
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.workers import run_tasks

LEVELS, GROWTH = "autocovariance", "growth_autocovariance"
MAX_MOMENTS = 5_000_000
_KEYS = ["cohort", "period", "lag"]
# Sums over people of weight^w * earlier^a * later^b, as (w, a, b): enough to centre the products afterwards.
_POWERS = [(0, 0, 0), *((w, a, b) for w in (1, 2) for a in range(w + 1) for b in range(w + 1))]
_COLUMNS = [f"w{w}a{a}b{b}" for w, a, b in _POWERS]


@dataclass(frozen=True, eq=False, repr=False)
class AutocovarianceSums:
    """Sums of products over a block of people, from :func:`autocovariance_sums`.

    Add those of several blocks with ``+`` or ``sum``, then call :meth:`moments`.
    """

    _cells: pd.DataFrame
    _entries: pd.Series  # the people first seen at each reading of the clock, in periods
    _settings: dict[str, Any]

    def __add__(self, other: "AutocovarianceSums") -> "AutocovarianceSums":
        if not isinstance(other, AutocovarianceSums):
            return NotImplemented
        for name, value in self._settings.items():
            if other._settings[name] != value:
                raise DataError(
                    f"Two blocks differ in {name}: {value} and {other._settings[name]}. Give every block the "
                    "same columns, options and step, and enough people to show how long a period is."
                )
        cells = pd.concat([self._cells, other._cells]).groupby(_KEYS, as_index=False).sum()
        return AutocovarianceSums(cells, self._entries.add(other._entries, fill_value=0), self._settings)

    def __radd__(self, other: object) -> "AutocovarianceSums":
        return self if other == 0 else NotImplemented

    def _youngest(self, entry_age: float | None) -> float:
        return origin.youngest(self._entries) if entry_age is None else entry_age / self._settings["years"]

    def _has_anyone_before(self, reading: float) -> bool:
        return self._settings["clock"] != "column" and self._entries.index[0] < reading

    def moments(self, mean: str = "period", *, entry_age: float | None = None) -> Moments:
        """Return the table that :func:`autocovariances` describes, under its ``mean`` and ``entry_age``."""
        check_choice("mean", mean, timeline.MEANS)
        settings, step = self._settings, self._settings["step"]
        table = tabulate(self._cells, step, mean)
        if entry_age is not None and settings["clock"] != "age":
            raise DataError("entry_age needs ages, and no column of experience.")
        youngest = self._youngest(entry_age)
        if settings["clock"] != "column":
            table["cohort"] = np.round(table["cohort"] + youngest * step, 6)
        table.insert(0, "kind", GROWTH if settings["differences"] else LEVELS)
        table.insert(4, "experience", np.round((table["period"] - table["cohort"]) / step, 6))
        if settings["clock"] == "age":
            table.insert(5, "age", np.round((table["experience"] + youngest) * settings["years"], 6))
        table = table[table["experience"] >= settings["differences"]]
        return Moments(table.assign(step=step, years_per_period=settings["years"]))

    def __repr__(self) -> str:
        return f"AutocovarianceSums({len(self._cells):,} cells)"


def autocovariance_sums(
    panel: Panel,
    *,
    experience: str | None = None,
    differences: bool = False,
    survey_weights: str | None = None,
    max_lag: int | None = None,
) -> AutocovarianceSums:
    """Return the sums of products of one block of whole people.

    This is the step to run in parallel: the function and its result can be pickled, and the result grows
    with the number of cells, not of people. The options are those of :func:`autocovariances`.

    ``sum(map(autocovariance_sums, blocks)).moments()`` gives the autocovariances of the whole panel.
    """
    warn_of_lost_clusters(panel)
    return _sums(as_panel(panel), experience, differences, survey_weights, max_lag, -np.inf)


def _sums(
    panel: Panel,
    experience: str | None,
    differences: bool,
    survey_weights: str | None,
    max_lag: int | None,
    youngest: float,
) -> AutocovarianceSums:
    """Someone who is first seen before the reading ``youngest`` of the clock starts her career then."""
    wide = panel.wide()
    years = panel.years_per_period
    kind = timeline.clock_kind(panel, experience)
    clock = timeline.clock(panel, kind, experience, years)
    first = timeline.first_seen(wide.y)
    scale = 1.0 if panel.weights is None else panel.column(panel.weights).mean()  # the same in every block
    entries = origin.entries(clock + first, scale * panel.person_weights)
    clock = np.maximum(clock, (0 if kind == "column" else youngest) - first)
    people = timeline.PanelTimeline(growth(wide.y) if differences else wide.y, clock, wide.times, panel.step)
    settings = {"clock": kind, "step": panel.step, "years": years, "differences": bool(differences)}
    settings |= {"survey_weights": survey_weights, "max_lag": max_lag}
    cells = cell_sums(people, read_weights(panel, survey_weights), max_lag)
    return AutocovarianceSums(cells, entries, settings)


def autocovariances(
    data: Panel | Iterable[Panel],
    *,
    experience: str | None = None,
    differences: bool = False,
    survey_weights: str | None = None,
    max_lag: int | None = None,
    mean: str = "period",
    entry_age: float | None = None,
    workers: Workers = 1,
) -> Moments:
    r"""Return the autocovariances of y by cohort, period and lag.

    Each is :math:`\sum_i w_i (y_{it} - m_t)(y_{i,t+k} - m_{t+k}) / \sum_i w_i` over the people of a cohort
    who are seen at both dates.

    Parameters
    ----------
    data
        A panel, or panels that each hold whole people. These are read one at a time.
    experience
        A column of potential experience. By default it counts from ``entry_age``.
    differences
        Whether to use the growth of y since the period before, not its level.
    survey_weights
        A column of sampling weights; by default the panel's own. A pair takes the weight of its later date.
    max_lag
        The longest lag, in periods.
    mean
        What :math:`m_t` is: the mean of each ``"period"``, one ``"constant"`` mean, or ``"zero"``.
    entry_age
        The age at which careers start; by default the youngest at which a fair number of people are first
        seen. Blocks that can be read only once leave out what is observed before it.
    workers
        For the blocks of ``read_blocks``: a number of local processes, or a ``dask.distributed.Client``.

    Returns
    -------
    Moments
        Columns ``kind``, ``cohort`` (the date at which experience is 0), ``period`` (the earlier date),
        ``lag``, ``experience``, ``age`` where known, ``value``, its sampling ``variance``, ``count``,
        ``weight_sum``, ``step`` and ``years_per_period``.
    """
    check_choice("mean", mean, timeline.MEANS)
    warn_of_lost_clusters(data)

    def sums(youngest: float, panel: Panel) -> AutocovarianceSums:
        return _sums(as_panel(panel), experience, differences, survey_weights, max_lag, youngest)

    if isinstance(data, Panel):
        unit = data.years_per_period if data.has_age else data.step
        total = sums(timeline.find_origin(data, experience, entry_age) / unit, data)
        return total.moments(mean, entry_age=entry_age)
    blocks = [data] if isinstance(data, pd.DataFrame) else data
    total = _over_blocks(partial(sums, -np.inf), blocks, workers)
    # Only the whole register tells where careers start, so it is read again if somebody is seen before that.
    youngest = total._youngest(entry_age)
    if total._has_anyone_before(youngest) and isinstance(blocks, PanelBlocks | Sequence):
        total = _over_blocks(partial(sums, youngest), blocks, workers)
    return total.moments(mean, entry_age=entry_age)


def _over_blocks(
    sums: Callable[[Panel], AutocovarianceSums], blocks: Iterable[Panel], workers: Workers
) -> AutocovarianceSums:
    total: AutocovarianceSums | int
    if isinstance(blocks, PanelBlocks):
        total = sum(run_tasks(lambda at: sums(blocks[at]), range(len(blocks)), workers, "Autocovariances"))
    else:
        total = sum(map(sums, blocks))
    if not isinstance(total, AutocovarianceSums):
        raise DataError("There are no blocks of people to take autocovariances of.")
    return total


def growth(y: np.ndarray) -> np.ndarray:
    """Return the change since the period before, missing in the first."""
    return np.diff(y, axis=1, prepend=np.nan)


def read_weights(panel: Panel, column: str | None) -> np.ndarray | None:
    """Return survey weights by person and period, zero where y is unobserved."""
    if column is not None and panel.weighted and panel.column(column).name != panel.weights:
        raise DataError(f"The panel is weighted by {panel.weights!r} already. Leave out survey_weights.")
    column = column or panel.weights
    if column is None:
        return None
    weights, wide = panel.wide_column(column), panel.wide()
    bad = ~np.isnan(wide.y) & ~(weights >= 0)
    if bad.any():
        raise DataError(
            f"Column {column!r} is {weights[bad][0]} for person {wide.ids[bad.any(axis=1)][0]}. "
            "A survey weight must be zero or more: correct or drop such rows."
        )
    return np.nan_to_num(weights)


def cohorts(people: timeline.PanelTimeline) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each cohort's date of entry, with the positions of its members."""
    entry = np.round(people.times[0] - people.experience * people.step, 6) + 0.0
    order = np.argsort(entry, kind="stable")
    dates, starts = np.unique(entry[order], return_index=True)
    return zip(dates.tolist(), np.split(order, starts[1:]), strict=True)


def cell_sums(
    people: timeline.PanelTimeline, weights: np.ndarray | None, max_lag: int | None
) -> pd.DataFrame:
    """Return the sums of every cell that somebody is seen in."""
    longest = len(people.times) if max_lag is None else check_count("max_lag", max_lag, 0)
    blocks, cells = [np.empty((0, len(_KEYS) + len(_COLUMNS)))], 0
    for cohort, members in cohorts(people):
        columns = np.flatnonzero(~np.isnan(people.y[members]).all(axis=0))
        earlier, later = np.triu_indices(len(columns))
        near = columns[later] - columns[earlier] <= longest
        earlier, later = earlier[near], later[near]
        if (cells := cells + len(earlier)) > MAX_MOMENTS:
            raise DataError(f"The panel has more than {MAX_MOMENTS:,} autocovariances. Set max_lag.")
        sums = np.zeros((len(_POWERS), len(earlier)))
        for rows in np.array_split(members, 1 + len(members) * len(columns) // 500_000):
            y = people.y[np.ix_(rows, columns)]
            filled = np.nan_to_num(y)
            powers = [1.0 - np.isnan(y), filled, filled**2]
            weight = None if weights is None else weights[np.ix_(rows, columns)]
            products: dict[tuple[int, int, int], np.ndarray] = {}
            for total, (w, a, b) in zip(sums, _POWERS, strict=True):
                key = (0 if weight is None else w, a, b)
                if key not in products:
                    right = powers[b] if weight is None else powers[b] * (weight**w if w else weight > 0)
                    products[key] = (powers[a].T @ right)[earlier, later]
                total += products[key]
        keys = [
            np.full(len(earlier), cohort),
            people.times[columns[earlier]],
            columns[later] - columns[earlier],
        ]
        blocks.append(np.vstack([*keys, sums]).T[sums[0] > 0])
    return pd.DataFrame(np.vstack(blocks), columns=_KEYS + _COLUMNS).astype({"period": int, "lag": int})


def period_means(cells: pd.DataFrame, mean: str, dates: np.ndarray) -> np.ndarray:
    """Return the weighted mean of y at the given dates."""
    totals = cells[cells["lag"] == 0].groupby("period")[["w1a0b0", "w1a1b0"]].sum()
    if mean == "period":
        return np.interp(dates, totals.index, totals["w1a1b0"] / totals["w1a0b0"])
    return np.full(len(dates), totals["w1a1b0"].sum() / totals["w1a0b0"].sum() if mean == "constant" else 0.0)


def tabulate(cells: pd.DataFrame, step: int, mean: str) -> pd.DataFrame:
    """Turn sums into centred autocovariances and their sampling variances."""
    if cells.empty:
        raise DataError(
            "No autocovariance can be computed. Growth needs people seen in consecutive periods, and survey "
            "weights must not all be zero."
        )
    period, lag = cells["period"].to_numpy(), cells["lag"].to_numpy()
    m, n = period_means(cells, mean, period), period_means(cells, mean, period + lag * step)

    def centred(w: int, power: int) -> np.ndarray:
        """The sum of weight^w ((earlier - m)(later - n))^power, by the binomial theorem."""
        left, right = ([comb(power, j) * (-c) ** (power - j) for j in range(power + 1)] for c in (m, n))
        terms = ((u * v, f"w{w}a{a}b{b}") for a, u in enumerate(left) for b, v in enumerate(right))
        return np.sum([factor * cells[name].to_numpy() for factor, name in terms], axis=0)

    total = centred(1, 0)
    value = centred(1, 1) / total
    spread = centred(2, 2) - 2 * value * centred(2, 1) + value**2 * centred(2, 0)
    count = cells["w0a0b0"].to_numpy().round().astype(int)
    variance = np.where(count > 1, np.maximum(spread, 0), 0) / total**2
    return cells[_KEYS].assign(value=value, variance=variance, count=count, weight_sum=total)
