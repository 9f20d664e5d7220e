"""The statistics of a measure in each cell of a table, with small cells blanked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.cells import MIN_CELL
from bayesdyn.data.errors import DataError
from bayesdyn.moments import statistics
from bayesdyn.moments.facts import suppression
from bayesdyn.moments.facts.measures import Measures, runs

BY = ("time", "age", "rank", "age_group", "cohort", "all")
PERCENTILES = (1, 2.5, 5, 10, 12.5, 25, 37.5, 50, 62.5, 75, 87.5, 90, 95, 97.5, 99, 99.9, 99.99)
_TOP_SHARES = (50, 10, 5, 1)
_PARETO_TOPS = (5, 1)
_PARETO_POINTS = 20


class Cell(NamedTuple):
    """The values of one cell: one array for each measure."""

    values: list[np.ndarray]
    weights: np.ndarray | None
    size: float  # for the correction of the variance
    people: np.ndarray  # whose each value is
    repeats: int  # the most values that one person can have
    min_cell: int

    def shared_range(self, count: int) -> tuple[float, float]:
        """Return the lowest and the highest value of the first measure that ``count`` people reach."""
        lowest, highest = (
            sign * suppression.highest_shared(sign * self.values[0], self.people, count, self.repeats)
            for sign in (-1, 1)
        )
        return lowest, highest


type Statistics = Callable[[Cell], dict[str, float]]


def _in_order(cell: Cell) -> tuple[np.ndarray, np.ndarray | None]:
    if cell.weights is None:
        return np.sort(cell.values[0]), None
    order = np.argsort(cell.values[0])
    return cell.values[0][order], cell.weights[order]


def _percentiles(cell: Cell, x: np.ndarray, weights: np.ndarray | None) -> dict[float, float]:
    """The percentiles of sorted values; blank where one could be the value of a person who stands out."""
    values = statistics.sorted_quantiles(x, np.divide(PERCENTILES, 100), weights)
    tails, middle = cell.shared_range(cell.min_cell), cell.shared_range(min(cell.min_cell, MIN_CELL))
    at = {}
    for rank, value in zip(PERCENTILES, values, strict=True):
        lowest, highest = middle if 10 <= rank <= 90 else tails
        at[rank] = value if lowest <= value <= highest else np.nan
    return at


def _of_sorted(cell: Cell, x: np.ndarray, weights: np.ndarray | None) -> dict[str, float]:
    moments, at, size = statistics.shape(x, weights), _percentiles(cell, x, weights), cell.size
    found = {
        "mean": moments.mean,
        "sd": np.sqrt(moments.variance * size / (size - 1)) if size > 1 else np.nan,
        "skewness": moments.skewness,
        "kurtosis": moments.kurtosis,
    }
    found |= {f"p{rank:g}": value for rank, value in at.items()}
    return found | {
        "p90_p10": at[90] - at[10],
        "p90_p50": at[90] - at[50],
        "p50_p10": at[50] - at[10],
        "kelley": float(statistics.kelley([at[10], at[50], at[90]])),
        "crow_siddiqui": float(statistics.crow_siddiqui([at[2.5], at[25], at[75], at[97.5]])),
    }


def distribution(cell: Cell) -> dict[str, float]:
    """Return moments, percentiles, and the dispersion, skewness and kurtosis that percentiles give."""
    return _of_sorted(cell, *_in_order(cell))


def inequality(cell: Cell) -> dict[str, float]:
    """Return the :func:`distribution` of log earnings, with the Gini, top shares and Pareto slopes of earnings."""
    y, weights = _in_order(cell)
    found = _of_sorted(cell, y, weights)
    mass = np.ones(len(y)) if weights is None else weights
    population = np.append(0, np.cumsum(mass)) / mass.sum()
    lorenz = np.append(0, np.cumsum(mass * np.exp(y - y[-1])))
    lorenz /= lorenz[-1]
    found["gini"] = 1 - np.diff(population) @ (lorenz[1:] + lorenz[:-1])
    highest = cell.shared_range(cell.min_cell)[1]
    for top in _TOP_SHARES:
        enough = y[np.searchsorted(population[1:], 1 - top / 100 + 1e-12)] <= highest
        found[f"top{top}_share"] = 1 - np.interp(1 - top / 100, population, lorenz) if enough else np.nan
    for top in _PARETO_TOPS:
        above = 1 - population[:-1]  # the share who earn at least as much
        tail = above <= top / 100 + 1e-12
        enough = tail.sum() >= _PARETO_POINTS and np.ptp(y[tail]) > 0 and y[tail][0] <= highest
        slope = np.polyfit(y[tail], np.log(above[tail]), 1, w=np.sqrt(mass[tail]))[0] if enough else np.nan
        found[f"pareto_top{top}"] = slope
    return found


def association(cell: Cell) -> dict[str, float]:
    """Return the mean of a second measure, and its slope on and correlation with the first."""
    (first, cross), (_, second) = np.cov(np.array(cell.values), aweights=cell.weights, ddof=0)
    return {
        "mean": np.average(cell.values[1], weights=cell.weights),
        "slope": cross / first if first > 1e-20 else np.nan,
        "correlation": cross / np.sqrt(first * second) if first * second > 1e-20 else np.nan,
    }


def _keys(
    measures: Measures, by: str, periods: int, ranks: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each value along one axis of the table, negative if it has none, and the axis's labels."""
    histories = measures.histories
    if by == "group":
        assert histories.group is not None
        return measures.groups()[None], histories.group.categories.to_numpy()
    if by == "all":
        return np.zeros((1, 1), dtype=np.int16), np.array(["all"])
    if by == "time":
        return np.arange(periods, dtype=np.int16)[:, None], histories.times
    if by == "rank":
        return measures.past_rank[:periods] if ranks is None else ranks, measures.rank_cuts
    if histories.first_age is None:
        raise DataError(f"A table by {by} needs ages. Give read_panel age= or birth_year=.")
    if by == "cohort":
        born = np.round(
            histories.times[0] * histories.years / np.diff(histories.times[:2]).item() - histories.ages(0)
        ) + (measures.strict and histories.aged_by_birth)
        return (born - born.min()).astype(np.int16)[None], np.arange(born.min(), born.max() + 1).astype(int)
    ages = np.array([histories.ages(period) for period in range(periods)])
    if by == "age":
        return ages, np.arange(ages.max() + 1)
    return measures.age_group(ages), measures.age_group_labels(int(ages.max()))


def _coarsenings(measures: Measures, axis: str) -> list[suppression.Coarsening]:
    """The ways in which the other tables treat an axis: they keep it, sum over it, or group its ages."""
    ways: list[suppression.Coarsening] = [lambda position: position]
    if axis != "group":
        ways.append(lambda _: 0)
    if axis == "age":
        ways.append(measures.age_group)
    return ways


def tabulate(
    measures: Measures,
    arrays: Sequence[np.ndarray],
    by: Sequence[str],
    describe: Statistics,
    min_cell: int,
    ranks: np.ndarray | None = None,
) -> pd.DataFrame:
    """Describe measures, dated from the first period on, in each cell. ``ranks`` replace those of past earnings."""
    histories = measures.histories
    periods, people = arrays[0].shape
    names = [*(["group"] if histories.group is not None else []), *by]
    if ranks is None and {"rank", "age_group"} <= set(by) and histories.first_age is not None:
        ranks = measures.past_rank_in_age_group[:periods]
    axes = [_keys(measures, name, periods, ranks) for name in names]
    known = ~np.isnan(arrays[0] if len(arrays) == 1 else sum(arrays))
    if histories.weights is not None:
        known &= histories.weights[:periods] > 0
    cell = np.zeros((periods, people), dtype=np.int32)
    sizes = [len(labels) + 1 for _, labels in axes]  # the first place is for values without a position
    for (keys, _), size in zip(axes, sizes, strict=True):
        cell *= size
        cell += keys + 1
    position = np.flatnonzero(known)
    repeats = 1 if "time" in by else periods
    described, witnesses = {}, {}
    for code, members in runs(cell.ravel()[position]):
        members = position[members]
        key = tuple(int(at) - 1 for at in np.unravel_index(code, sizes))
        owners = members % people
        weights = None if histories.weights is None else histories.weights.ravel()[members]
        witnesses[key] = suppression.witnesses(owners, weights, min_cell, repeats)
        if min(key) >= 0 and len(witnesses[key]) >= min_cell:
            count = weights.sum() if weights is not None and histories.frequencies else len(members)
            values = [array.ravel()[members] for array in arrays]
            statistics_of_cell = describe(Cell(values, weights, count, owners, repeats, min_cell))
            described[key] = {"n": len(members), **statistics_of_cell}
    blank = suppression.blank_cells(witnesses, [_coarsenings(measures, name) for name in names], min_cell)
    rows = {
        tuple(labels[at] for (_, labels), at in zip(axes, key, strict=True)): {}
        if key in blank
        else described[key]
        for key in witnesses
        if min(key) >= 0
    }
    columns = ["n", *describe(Cell([np.arange(3.0)] * len(arrays), None, 3, np.arange(3), 1, 1))]
    index = pd.MultiIndex.from_tuples(list(rows), names=names)
    return pd.DataFrame(list(rows.values()), index, columns).astype(float)
