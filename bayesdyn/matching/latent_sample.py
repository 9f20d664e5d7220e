"""What the extensions take and return: checked arrays in, a sample of the latent variables out."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdyn.core.errors import ConvergenceWarning
from bayesdyn.data.errors import DataError
from bayesdyn.matching.descent import ITERATIONS
from bayesdyn.matching.distributions import Marginals

LEAST = 20


@dataclass(frozen=True)
class LatentSample(Marginals):
    """Equally likely draws from an estimated distribution, with its quantiles, densities and moments.

    Attributes
    ----------
    points
        A column for each latent variable. Rows are joint draws among the variables that may be dependent.
    n, objective, converged, seed
        The number of observations used, the mean squared distance, the verdict, and what reproduces it.
    shares
        For a mixture, the probability of each group.
    """

    points: pd.DataFrame
    n: int
    objective: float
    converged: bool
    seed: int
    shares: pd.Series | None = None

    def __post_init__(self) -> None:
        if not self.converged:
            message = f"The matching was still improving after {ITERATIONS} iterations."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def rank_correlation(self) -> pd.DataFrame:
        """Return Spearman's correlations of the latent variables."""
        return self.points.corr(method="spearman")

    def _marginals(self) -> tuple[Sequence[str], np.ndarray, Sequence[int]]:
        return list(self.points), np.sort(self.points.to_numpy().T), [self.n] * self.points.shape[1]


def finite(name: str, values: ArrayLike, ndim: int, rows: int | None = None) -> np.ndarray:
    """Return a vector or a matrix of finite numbers, or say what is wrong with it."""
    array = np.asarray(values, dtype=float)
    array = array[:, None] if array.ndim == 1 and ndim == 2 else array
    if array.ndim != ndim or len(array) < LEAST or len(array) != (rows or len(array)):
        kind = "a vector" if ndim == 1 else "a matrix"
        raise DataError(f"{name} must be {kind} with {rows or f'at least {LEAST}'} rows, not {array.shape}.")
    if not np.isfinite(array).all():
        raise DataError(
            f"{name} is missing or infinite in row {np.argwhere(~np.isfinite(array))[0][0]}. Drop it."
        )
    return array


def pooled(names: Sequence[str], runs: list[Any], n: int, seed: int) -> LatentSample:
    """Stack the points of independent runs, each given as (points, objective, converged)."""
    points, objectives, verdicts = zip(*runs, strict=True)
    table = pd.DataFrame(np.vstack(points), columns=list(names))
    return LatentSample(table, n, float(np.mean(objectives)), all(verdicts), seed)
