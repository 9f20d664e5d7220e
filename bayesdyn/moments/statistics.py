"""Weighted statistics of one sample. Whole-number weights give what repeating the values would."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_TIE = 1e-9  # a cumulative weight this near a rank, in units of the mean weight, is on it


class Shape(NamedTuple):
    """The first four moments. The variance has no small-sample correction, and a normal's kurtosis is 3."""

    mean: float
    variance: float
    skewness: float
    kurtosis: float


def shape(x: np.ndarray, weights: np.ndarray | None = None) -> Shape:
    """Return the weighted moments of a non-empty sample."""
    mean = np.average(x, weights=weights)
    centred = x - mean
    square = centred * centred
    variance = np.average(square, weights=weights)
    scale = variance or np.nan
    skewness = np.average(square * centred, weights=weights) / scale**1.5
    kurtosis = np.average(square * square, weights=weights) / scale**2
    return Shape(float(mean), float(variance), float(skewness), float(kurtosis))


def quantiles(x: np.ndarray, ranks: ArrayLike, weights: np.ndarray | None = None) -> np.ndarray:
    """Return quantiles by Stata's rule: the inverse of the distribution function, averaged where it is flat."""
    if weights is None:
        return sorted_quantiles(np.sort(x), ranks)
    order = np.argsort(x)
    order = order[weights[order] > 0]
    return sorted_quantiles(x[order], ranks, weights[order])


def sorted_quantiles(x: np.ndarray, ranks: ArrayLike, weights: np.ndarray | None = None) -> np.ndarray:
    """Return :func:`quantiles` of values that are in order, and whose weights are positive."""
    position = np.asarray(ranks, dtype=float) * len(x)
    if weights is None:
        below = np.ceil(position - _TIE).astype(int) - 1
        above = np.floor(position + _TIE).astype(int)
    else:
        cumulative = np.cumsum(weights) / weights.mean()
        below = np.searchsorted(cumulative, position - _TIE * len(x))
        above = np.searchsorted(cumulative, position + _TIE * len(x))
    return (x[np.clip(below, 0, len(x) - 1)] + x[np.clip(above, 0, len(x) - 1)]) / 2


def mid_ranks(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the share of the weight below each value, plus half of that on it."""
    _, position = np.unique(x, return_inverse=True)
    mass = np.bincount(position, weights)
    return ((np.cumsum(mass) - mass / 2) / mass.sum())[position]


KELLEY_RANKS = (0.1, 0.5, 0.9)
CROW_SIDDIQUI_RANKS = (0.025, 0.25, 0.75, 0.975)


def kelley(percentiles: Sequence[ArrayLike] | np.ndarray) -> np.ndarray:
    """Return (P90 + P10 - 2 P50) / (P90 - P10), from the quantiles at ``KELLEY_RANKS`` along the first axis."""
    low, median, high = np.asarray(percentiles)
    return (high + low - 2 * median) / np.where(high > low, high - low, np.nan)


def crow_siddiqui(percentiles: Sequence[ArrayLike] | np.ndarray) -> np.ndarray:
    """Return (P97.5 - P2.5) / (P75 - P25), from the quantiles at ``CROW_SIDDIQUI_RANKS``; 2.91 for a normal."""
    lowest, low, high, highest = np.asarray(percentiles)
    return (highest - lowest) / np.where(high > low, high - low, np.nan)


def gini(x: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return half the mean absolute difference between two values, over the mean."""
    order = np.argsort(x)
    mass = np.ones(len(x)) if weights is None else weights[order]
    rank = (np.cumsum(mass) - mass / 2) / mass.sum()
    return float(2 * np.sum(mass * x[order] * rank) / np.sum(mass * x[order]) - 1)
