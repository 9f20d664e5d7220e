"""A panel as the arrays from which its statistics are computed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesdyn.data.panel import Panel
from bayesdyn.moments.statistics import mid_ranks


@dataclass(frozen=True)
class PanelArrays:
    """Outcomes and weights by person and period.

    Attributes
    ----------
    panel
        The source, which supplies the ages, the other columns and the periods without earnings.
    y
        NaN where it is not observed.
    weights
        The survey weight of each observation, and 0 in a gap.
    """

    panel: Panel
    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Lay out a panel."""
        y = panel.wide().y
        weights = np.zeros(y.shape)
        weights[panel.person_index, panel.period_index] = panel.row_weights
        return cls(panel, y, weights)

    def reweighted(self, factors: np.ndarray) -> Self:
        """Return the same arrays with each weight multiplied by a factor."""
        return replace(self, weights=self.weights * factors)

    @cached_property
    def seen(self) -> np.ndarray:
        """Where y is observed."""
        return ~np.isnan(self.y)

    @cached_property
    def deviations(self) -> np.ndarray:
        """y less its mean in each period. Models differ in whether they describe that mean."""
        return centred(self.y, self.weights)

    @cached_property
    def ranks(self) -> np.ndarray:
        """The rank of y within its period, between 0 and 1."""
        return ranked(self.y, self.weights)

    def column(self, name: str) -> np.ndarray:
        """Return y, or another column of the panel."""
        return self.y if name == "y" else self.panel.wide_column(name)

    def pair_weights(self, lag: int) -> np.ndarray:
        """Return the weight of each pair of periods ``lag`` apart, by the earlier period; 0 if either is a gap.

        It is the later period's weight, which allows for attrition up to it, unless only the earlier has one.
        """
        earlier, later = self.weights[:, :-lag], self.weights[:, lag:]
        return np.where(later > 0, later, earlier) * (self.seen[:, :-lag] & self.seen[:, lag:])

    def growth(self, horizon: int, column: str = "y") -> np.ndarray:
        """Return the change over ``horizon`` periods less its mean at each date, by the period in which it starts."""
        values = self.column(column)
        return centred(values[:, horizon:] - values[:, :-horizon], self.pair_weights(horizon))


def centred(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract the weighted mean of each column, over the rows in which it is known."""
    totals = np.sum(weights * ~np.isnan(values), axis=0)
    return values - np.nansum(weights * values, axis=0) / np.where(totals > 0, totals, 1)


def ranked(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted mid-ranks within each column; NaN where a value is, or where a column has no weight."""
    ranks = np.full(values.shape, np.nan)
    for period in range(values.shape[1]):
        known = ~np.isnan(values[:, period])
        if weights[known, period].any():
            ranks[known, period] = mid_ranks(values[known, period], weights[known, period])
    return ranks
