"""Intervals and summary tables from draws."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.caution import Caution

_FEWEST_TO_JUDGE = 10
_NEGLIGIBLE = 0.1  # standard errors


def check_prob(prob: float) -> None:
    """Raise unless ``prob`` is strictly between 0 and 1."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, such as 0.95, not {prob!r}.")


def pointwise_band(draws: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Return equal-tailed limits along the first axis."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return lower, upper


def uniform_band(draws: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Widen the pointwise band about the median until it holds a share ``prob`` of the draws whole.

    This is the sup-t band with each side of each cell scaled by its own pointwise half-width, so it keeps
    the skewness of the draws and always contains the pointwise band.
    """
    lower, upper = pointwise_band(draws, prob)
    centre = np.median(draws, axis=0)
    width = np.where(draws < centre, centre - lower, upper - centre)
    excess = np.divide(np.abs(draws - centre), width, out=np.zeros(draws.shape), where=width > 1e-12)
    factor = max(1.0, np.quantile(excess.reshape(len(draws), -1).max(axis=1), prob, method="higher"))
    return centre - factor * (centre - lower), centre + factor * (upper - centre)


def exclusion(estimate: np.ndarray, draws: np.ndarray) -> Caution | None:
    """Return a caution if the 95% band of the draws leaves out the estimate itself."""
    if len(draws) < _FEWEST_TO_JUDGE:
        return None
    lower, upper = pointwise_band(draws, 0.95)
    spread = draws.std(axis=0)
    beyond = np.maximum(lower - estimate, estimate - upper)
    outside = (beyond > _NEGLIGIBLE * spread) & (spread > 1e-9 * np.abs(estimate))
    if not outside.any():
        return None
    shift = np.max(np.abs(estimate - np.median(draws, axis=0))[outside] / spread[outside])
    return Caution(
        f"The 95% band leaves out the estimate itself for {outside.sum():,} of {outside.size:,} values, which lie "
        f"up to {shift:.1f} standard errors from the middle of their draws. The estimator is biased there, or the "
        "quantity is at an extreme. Do not publish that band: use another estimator, or a simpler model.",
        "estimate_outside_band",
    )


def as_labelled(value: Any) -> xr.DataArray:
    """Return a number, an array or a pandas or xarray object as a DataArray of floats."""
    if isinstance(value, xr.Dataset):
        value = value.to_dataarray("variable")
    return (value if isinstance(value, xr.DataArray) else xr.DataArray(value)).astype(float)


def flatten(arrays: Mapping[Any, xr.DataArray]) -> pd.Series:
    """Lay labelled arrays end to end, with ArviZ's labels: ``rho``, ``slope[0.5, age]``."""

    def labels() -> Iterator[str]:
        for name, array in arrays.items():
            axes = (
                [f"{v:.4g}" if isinstance(v, float) else str(v) for v in array[d].values] for d in array.dims
            )
            yield from (f"{name}[{', '.join(cell)}]" if cell else str(name) for cell in product(*axes))

    values = np.concatenate([np.ravel(array) for array in arrays.values()])
    return pd.Series(values, index=pd.Index(list(labels()), name="parameter"), dtype=float)
