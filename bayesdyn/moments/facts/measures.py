"""GRID's measures of each person in each period. All arrays are (period, person), with NaN where undefined."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from bayesdyn.data.regression import group_means
from bayesdyn.moments import statistics
from bayesdyn.moments.facts.histories import MAX_GROUPS, Histories

GRID_GROUPS = 40
_TOP_CUTS = (99.0, 99.9)
_SPAN = 2  # years before the present that permanent earnings reach back
_LEAST_YEARS = 2
AGE_GROUP_YEARS = 10
FIRST_AGE_GROUP = -AGE_GROUP_YEARS // 2  # so that one starts at 25
_GRID_OLDEST = 55  # who join the group before


def runs(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each value of small whole numbers with the positions that have it."""
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    counts = np.bincount(keys)
    ends = np.cumsum(counts)
    return ((key, order[ends[key] - counts[key] : ends[key]]) for key in np.flatnonzero(counts).tolist())


class Measures:
    """The measures of one sample. ``floor`` is the log of the least earnings that count, by period.

    With ``strict`` the samples are those of GRID's own code, which drops people whom a survey can ill spare.
    """

    def __init__(
        self, histories: Histories, floor: np.ndarray, rank_groups: int, strict: bool = False
    ) -> None:
        self.strict = strict
        self.histories = histories.weighted_throughout()
        self.floor = floor[:, None]
        self.rank_groups = rank_groups
        cuts = 100 * np.arange(1, rank_groups + 1) / rank_groups
        #: The percentile at which each group of ranks ends.
        self.rank_cuts = np.union1d(cuts, _TOP_CUTS) if rank_groups == GRID_GROUPS else cuts

    def of(self, histories: Histories) -> "Measures":
        """Return the same measures of other histories."""
        return Measures(histories, self.floor[:, 0], self.rank_groups, self.strict)

    def horizons(self, years: tuple[float, ...]) -> list[int]:
        """Return the nearest horizons, in periods, at which anybody is seen twice."""
        seen = np.isfinite(self.histories.y).any(axis=1)
        possible = np.array([lag for lag in range(1, len(seen)) if (seen[lag:] & seen[:-lag]).any()])
        if not len(possible):
            return []
        return sorted(
            {int(possible[np.abs(possible * self.histories.years - span).argmin()]) for span in years}
        )

    def groups(self) -> np.ndarray:
        """Return the number of each person's group."""
        group = self.histories.group
        return (
            np.zeros(self.histories.y.shape[1], dtype=np.int16)
            if group is None
            else group.codes.astype(np.int16)
        )

    def age_group(self, ages: Any) -> Any:
        """Return the number of each age's group."""
        return (ages - (self.strict & (ages == _GRID_OLDEST)) - FIRST_AGE_GROUP) // AGE_GROUP_YEARS

    def age_group_labels(self, oldest: int) -> np.ndarray:
        """Return the range of each of those groups, such as "25-34"."""
        ages = np.arange(oldest + AGE_GROUP_YEARS + 1)
        return np.array([f"{own[0]}-{own[-1]}" for _, own in runs(self.age_group(ages))])

    def _cells(self, period: int) -> np.ndarray:
        """Each person's group and age in one number."""
        ages = self.histories.ages(period).astype(np.int32)
        return self.groups() * (ages.max() + 1) + ages

    def _weights(self, period: int, people: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
        """These people's weights in a period; in a cell that has none, those of their other periods."""
        if self.histories.weights is None:
            return None
        weights = self.histories.weights[period, people]
        weightless = np.bincount(cells, weights)[cells] == 0
        return (
            np.where(weightless, self.histories.own_weights[people], weights) if weightless.any() else weights
        )

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """Return for each value the mean of its period, group and age."""
        means = np.full(values.shape, np.nan)
        for period, row in enumerate(values):
            known = ~np.isnan(row)
            cells = self._cells(period)[known]
            means[period, known] = group_means(row[known], cells, self._weights(period, known, cells))[cells]
        return means

    def share_absorbed(self) -> float:
        """Return the share of the variance that the cells' own means take: one value's worth in each cell."""
        known = ~np.isnan(self.log_earnings())
        cells = sum(np.count_nonzero(np.bincount(self._cells(t)[row])) for t, row in enumerate(known))
        return cells / known.sum()

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.cell_means(values)

    def log_earnings(self, share: float = 1.0) -> np.ndarray:
        """Return log earnings where they reach a share of the minimum."""
        y = self.histories.y
        return np.where((y >= self.floor + np.log(share) - 1e-12) & (y > -np.inf), y, np.nan)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Log earnings of at least the minimum, less their mean by period, group and age."""
        return self._residuals(self.log_earnings())

    def growth(self, lag: int) -> np.ndarray:
        """Return the change in residuals, dated at its start. It may end as low as a third of the minimum."""
        ends = self._residuals(self.log_earnings(1 / 3)) if np.isfinite(self.floor).any() else self.residuals
        return ends[lag:] - self.residuals[:-lag]

    def arc_growth(self, lag: int) -> np.ndarray:
        """Return 2 (b - a) / (b + a) of earnings relative to their mean, zeros included."""
        relative = np.exp(self.histories.y)
        with np.errstate(invalid="ignore", divide="ignore"):
            relative /= self.cell_means(relative)
            return 2 * (relative[lag:] - relative[:-lag]) / (relative[lag:] + relative[:-lag])

    def _recent(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each period with enough of a past, with its window's earnings and the number of them that count."""
        width = max(int(_SPAN / self.histories.years + 1e-6) + 1, _LEAST_YEARS)
        counted = ~np.isnan(self.log_earnings())
        for period in range(width - 1, len(counted)):
            window = slice(period - width + 1, period + 1)
            yield period, np.exp(self.histories.y[window]), counted[window].sum(axis=0)

    def _rank_within(self, values: np.ndarray, cells: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        ranks = np.empty(len(values))
        for _, rows in runs(cells):
            ranks[rows] = statistics.mid_ranks(values[rows], None if weights is None else weights[rows])
        return 100 * ranks

    def rank_group(self, ranks: np.ndarray) -> np.ndarray:
        """Return the position among ``rank_cuts`` of ranks from 0 to 100."""
        return np.searchsorted(self.rank_cuts[:-1], ranks - 1e-9).astype(np.int16)

    @cached_property
    def past_rank(self) -> np.ndarray:
        """The rank group of last period's permanent earnings, within the period and the group; -1 if undefined."""
        return self._past_rank(by_age_group=False)

    @cached_property
    def past_rank_in_age_group(self) -> np.ndarray:
        """That for a table by age group, within which GRID ranks people afresh."""
        return self._past_rank(by_age_group=True) if self.strict else self.past_rank

    def _ranked_by_grid(self) -> np.ndarray:
        """Mark those who have a change in log earnings over both 1 and 5 years."""
        both = np.zeros(self.histories.y.shape, dtype=bool)
        if len(both) > 5:
            both[:-5] = ~np.isnan(self.growth(1)[:-4] + self.growth(5))
        return both

    def _past_rank(self, by_age_group: bool) -> np.ndarray:
        permanent = np.full(self.histories.y.shape, np.nan)
        for period, earnings, counted in self._recent():
            enough = counted >= _LEAST_YEARS
            if self.strict:
                enough &= ~np.isnan(earnings[-1])
            permanent[period, enough] = np.log(np.nansum(earnings, axis=0)[enough] / counted[enough])
        result = np.full(permanent.shape, -1, dtype=np.int16)
        eligible = self._ranked_by_grid() if self.strict else np.broadcast_to(True, permanent.shape)
        for period, row in enumerate(self._residuals(permanent)[:-1]):
            known = ~np.isnan(row) & eligible[period + 1]
            groups = self.groups()[known]
            if by_age_group:
                groups = groups + MAX_GROUPS * self.age_group(self.histories.ages(period + 1)[known])
            ranks = self._rank_within(row[known], groups, self._weights(period, known, groups))
            result[period + 1, known] = self.rank_group(ranks)
        return result

    def mobility(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rank of recent mean earnings at the start and ``lag`` periods later, from 0 to 100.

        Ranks are within the period, group and age, among those who have such a mean at both dates.
        """
        means = np.full(self.histories.y.shape, np.nan)
        for period, earnings, counted in self._recent():
            known = (counted > 0) & ~np.isnan(earnings.sum(axis=0) if self.strict else earnings[-1])
            means[period, known] = np.nanmean(earnings[:, known], axis=0)
        start, end = np.full((2, len(means) - lag, means.shape[1]), np.nan)
        for period in range(len(start)):
            both = ~np.isnan(means[period] + means[period + lag])
            if self.histories.weights is not None:
                both &= self.histories.weights[period] > 0
            cells = self._cells(period)[both]
            weights = self._weights(period, both, cells)
            start[period, both] = self._rank_within(means[period, both], cells, weights)
            end[period, both] = self._rank_within(means[period + lag, both], cells, weights)
        return start, end
