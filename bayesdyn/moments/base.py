"""What a statistic of a panel is: a name, a value with its error, and the size of a miss that matters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from bayesdyn.data.clusters import BY_PERSON, Independent
from bayesdyn.moments.arrays import PanelArrays

#: A model's covariance of y in each period with y ``lag`` periods later, by person and the earlier period.
type Covariances = Callable[[int], np.ndarray]


class Measured(NamedTuple):
    """A value, its clustered standard error, and the number of people behind it."""

    value: float = np.nan
    se: float = np.nan
    people: int = 0


@dataclass(frozen=True)
class Statistic:
    """One number that describes a panel."""

    #: A miss is material if it is past both of these: a share of the data's value, and an amount.
    material_share: ClassVar[float] = 0.2
    material_amount: ClassVar[float] = 0.0
    #: Whether it is positive, with an error that grows in proportion to it.
    is_scale: ClassVar[bool] = False

    def label(self, years_per_period: float) -> str:
        """Name the statistic, for a table or a sentence."""
        raise NotImplementedError

    def measure(self, arrays: PanelArrays) -> Measured:
        """Compute it on a panel."""
        raise NotImplementedError

    def implied(self, arrays: PanelArrays, covariances: Covariances) -> float:
        """Return its expected value on a panel of this design, if a model's covariances determine it."""
        raise NotImplementedError


def mean(values: np.ndarray, weights: np.ndarray, clusters: Independent = BY_PERSON) -> Measured:
    """Return the weighted mean of an array with a row for each person, in which NaN is left out."""
    weights = np.where(np.isnan(values), 0.0, weights)
    if not weights.any():
        return Measured()
    shares = weights / weights.sum()
    value = np.nansum(shares * values)
    by_person = np.nansum(shares * (values - value), axis=1)
    return Measured(float(value), float(clusters.errors(by_person)), int(weights.any(axis=1).sum()))


def correlation(
    first: np.ndarray, second: np.ndarray, weights: np.ndarray, clusters: Independent = BY_PERSON
) -> Measured:
    """Return the weighted correlation of two such arrays, over the cells in which both are known."""
    weights = np.where(np.isnan(first + second), 0.0, weights)
    standardised = []
    for values in (first, second):
        deviations = values - mean(values, weights).value
        variance = mean(deviations**2, weights).value
        if not variance > 0:
            return Measured()
        standardised.append(deviations / np.sqrt(variance))
    a, b = standardised
    value = mean(a * b, weights).value
    return mean(a * b - value * (a**2 + b**2) / 2, weights, clusters)._replace(value=value)


def span_in_words(periods: int, years_per_period: float) -> str:
    """Say how long some periods last, as in "5 years" or "1 month"."""
    years = periods * years_per_period
    count, unit = (years, "year") if round(years, 6) % 1 == 0 else (12 * years, "month")
    return f"{count:.3g} {unit}{'s' * (round(count, 6) != 1)}"
