"""Statistics that rest on enough people to be published."""

import numpy as np
import pandas as pd

MIN_CELL = 3


def safe_range(values: np.ndarray, person: np.ndarray, min_cell: int) -> tuple[float, float]:
    """Return the lowest and highest values, trimmed until ``min_cell`` people reach each.

    An end that fewer people share exactly is the mean of the ``min_cell`` most extreme people's.
    """
    by_person = pd.Series(values).dropna().groupby(person[~np.isnan(values)])
    return -_safe_top(-by_person.min().to_numpy(), min_cell), _safe_top(by_person.max().to_numpy(), min_cell)


def _safe_top(values: np.ndarray, min_cell: int) -> float:
    top = np.sort(values)[-min_cell:]
    return float(top[0] if np.sum(values == top[0]) >= min_cell else top.mean())


def interpolate_thin(values: np.ndarray, people: np.ndarray, min_cell: int) -> np.ndarray:
    """Replace the value of each cell of a sequence that has too few people by that of its neighbours."""
    kept = np.flatnonzero(people >= min_cell)
    if not len(kept):
        return np.full(len(values), np.average(values, weights=people))
    return np.interp(np.arange(len(values)), kept, np.asarray(values)[kept])
