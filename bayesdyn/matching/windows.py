"""The permanent-transitory model as a sequence of balanced subpanels of consecutive periods."""

from collections.abc import Sequence

import numpy as np

from bayesdyn.data.errors import DataError

LEAST_PEOPLE = 30


def loadings(periods: int, rho: float) -> np.ndarray:
    """Loadings of y(t) - rho y(t-1) on the permanent shocks and then on the inner transitory ones.

    The first and the last transitory shock cannot be told from the permanent shock beside them.
    """
    changes = periods - 1
    return np.hstack([np.eye(changes), np.eye(changes, changes - 1) - rho * np.eye(changes, changes - 1, -1)])


def complete(y: np.ndarray, start: int, periods: int) -> np.ndarray:
    """Whether each person is observed throughout the window."""
    return ~np.isnan(y[:, start : start + periods]).any(axis=1)


def changes(y: np.ndarray, start: int, periods: int, rho: float) -> np.ndarray:
    """Return y(t) - rho y(t-1) over the window."""
    return y[:, start + 1 : start + periods] - rho * y[:, start : start + periods - 1]


def find(y: np.ndarray, periods: int) -> list[int]:
    """Return the first column of each window that has enough people."""
    counts = [int(complete(y, start, periods).sum()) for start in range(y.shape[1] - periods + 1)]
    if max(counts, default=0) < LEAST_PEOPLE:
        raise DataError(
            f"LatentMatching needs at least {LEAST_PEOPLE} people observed in the same {periods} consecutive "
            f"periods of column 'time', and the most is {max(counts, default=0)}. If waves are unevenly "
            "spaced, keep evenly spaced ones."
        )
    return [start for start, count in enumerate(counts) if count >= LEAST_PEOPLE]


def factor_sources(firsts: Sequence[int], periods: int, step: int) -> dict[str, list[tuple[int, int]]]:
    """Return, for each factor by name, the windows and columns that estimate it. ``firsts`` are dates."""
    last = periods - 2
    permanent: dict[str, list[tuple[int, int]]] = {}
    transitory: dict[str, list[tuple[int, int]]] = {}
    for window, first in enumerate(firsts):
        for k in range(1, last):
            permanent.setdefault(f"permanent {first + (k + 1) * step}", []).append((window, k))
        for k in range(1, last + 1):
            transitory.setdefault(f"transitory {first + k * step}", []).append((window, last + k))
    opening = {f"opening {firsts[0] + step}": [(0, 0)]}
    closing = {f"closing {firsts[-1] + (periods - 1) * step}": [(len(firsts) - 1, last)]}
    return opening | permanent | closing | transitory


def autoregression(y: np.ndarray) -> tuple[float, float]:
    """Estimate rho with y(t-2) as the instrument for y(t-1). Also return the first stage's t-statistic."""
    numerator, by_person = 0.0, np.zeros(len(y))
    for start in range(y.shape[1] - 2):
        rows = complete(y, start, 3)
        if rows.sum() > 1:
            block = y[rows, start : start + 3] - y[rows, start : start + 3].mean(axis=0)
            numerator += block[:, 0] @ block[:, 2]
            by_person[rows] += block[:, 0] * block[:, 1]
    if not by_person.sum():
        raise DataError("Column 'y' has no autocovariance from which to estimate rho. Check the y column.")
    return numerator / by_person.sum(), abs(by_person.sum()) / (by_person.std() * len(y) ** 0.5 or 1e-300)
