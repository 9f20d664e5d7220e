"""Where careers start, found so that a few outlying rows do not decide it."""

import numpy as np
import pandas as pd

_MOST_OUTLYING = 0.02  # of the people
_THIN = 0.2  # of the mean number who are first seen at one age
_DETACHED = 3  # periods


def entries(first_reading: np.ndarray, weights: np.ndarray) -> pd.Series:
    """Return the weight of the people who are first seen at each reading of the clock, in order."""
    return pd.Series(weights).groupby(np.round(first_reading, 6)).sum()


def youngest(entered: pd.Series) -> float:
    """Return the lowest reading at which a fair number of people are first seen.

    Up to 2% of the people may come before it: those at readings that hardly anybody has, or that lie well
    below all the others.
    """
    readings = entered.index.to_numpy(dtype=float)
    counts = entered.to_numpy()
    allowed = int(np.sum(np.cumsum(counts) <= _MOST_OUTLYING * counts.sum()))
    detached = np.flatnonzero(np.diff(readings[: allowed + 1]) >= _DETACHED)
    start = detached[-1] + 1 if len(detached) else 0
    while start < allowed and counts[start] < _THIN * counts.mean():
        start += 1
    return float(readings[start])
