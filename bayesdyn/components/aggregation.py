r"""Shocks that arrive k times a period, while y is the period's mean.

Let :math:`z` be an AR(1) at the start of a period, :math:`\xi` all that the period's shocks leave at its end, and
:math:`\sigma^2` the variance of :math:`\xi`. The period's mean is :math:`a z + u`, where :math:`u` has variance
:math:`d \sigma^2` and covariance :math:`c \sigma^2` with :math:`\xi`. Its autocovariances fall at the rate
:math:`\rho` from the first lag on, and its variance lies below that curve. So it has the covariances of another
AR(1) plus white noise of *negative* variance, which the filter and the closed forms take like any other. A random
walk is the case :math:`\rho = 1`.
"""

from typing import Any, NamedTuple

import numpy as np

#: The k-th root of rho must exist, and the equivalent AR(1) grows without limit as rho nears 0.
LEAST_RHO = 0.05


class Averaging(NamedTuple):
    """The constants above."""

    a: Any
    c: Any
    d: Any


def averaging(rho: Any, subperiods: int) -> Averaging:
    """Return them for a number, real or complex, or for a tensor."""
    powers = rho ** (np.arange(subperiods) / subperiods)  # by the subperiods from a shock to the period's end
    in_mean = powers.cumsum() / subperiods
    total = (powers**2).sum()
    a = rho ** (1 / subperiods) * powers.mean()
    return Averaging(a, (in_mean * powers).sum() / total, (in_mean**2).sum() / total)


class Equivalent(NamedTuple):
    """An AR(1) in whole periods: the variances of its shocks, of its start, and of the noise that goes with it."""

    shock: Any
    initial: Any
    noise: Any


def equivalent(rho: Any, shock: Any, initial: Any, subperiods: int) -> Equivalent:
    """Return the process that has the covariances of the period's mean."""
    a, c, d = averaging(rho, subperiods)
    carried = a * c / rho
    return Equivalent(
        shock=(a**2 + carried * (1 - rho**2)) * shock,
        initial=a**2 * initial + carried * shock,
        noise=(d - carried) * shock,
    )
