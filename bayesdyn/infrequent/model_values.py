"""From a table of moments to the model's values of them."""

from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.moments import Moments
from bayesdyn.infrequent import cumulants, kernels
from bayesdyn.infrequent.enumeration import CONDITIONAL, MARGINAL, enumerate_components

KINDS = {
    "mean": cumulants.MEAN,
    "variance": cumulants.VARIANCE,
    "skewness": cumulants.SKEWNESS,
    "kurtosis": cumulants.KURTOSIS,
    "autocov": cumulants.COVARIANCE,
    "frac_autocov": cumulants.COVARIANCE,
    "cdf": MARGINAL,
    "cond_cdf": CONDITIONAL,
    "level_var_diff": cumulants.LEVEL_VARIANCE,
    "level_cov_diff": cumulants.LEVEL_COVARIANCE,
}
MAX_HORIZON = 600
BAND = 0.01
TOLERANCE = 1e-9


def as_moments(table: Any) -> Moments:
    """Accept ``Moments``, or a DataFrame of their form, in which ``value`` may be left out."""
    if isinstance(table, pd.DataFrame):
        return Moments(table if "value" in table else table.assign(value=0.0))
    if not isinstance(table, Moments):
        raise TypeError(
            f"Expected Moments, not {type(table).__name__}. Make them with bayesdyn.read_moments."
        )
    return table


def encode(table: pd.DataFrame) -> np.ndarray:
    """Check a table, and return the kernels' rows: kind, horizon, threshold or lag, and the interval given."""

    def column(name: str) -> np.ndarray:
        if name not in table:
            return np.full(len(table), np.nan)
        return pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    def require(good: np.ndarray, name: str, what: str) -> None:
        if not good.all():
            row = int(good.argmin())
            raise DataError(
                f"Row {row + 1} of the moments, of kind {table['kind'].iloc[row]!r}, needs {what} in column "
                f"{name!r}. Correct or remove the row."
            )

    kind = np.array([KINDS.get(name, 0) for name in table["kind"].tolist()])
    if not kind.all():
        row = int(kind.argmin())
        name = table["kind"].iloc[row]
        raise DataError(
            f"Row {row + 1} of the moments has the unknown kind {name!r}. {suggestion(name, KINDS)}"
        )
    horizon, lag, x, band = map(column, ("horizon", "lag", "threshold", "band"))
    share, given = kind <= CONDITIONAL, kind == CONDITIONAL
    lagged = (kind == cumulants.COVARIANCE) | (kind == cumulants.LEVEL_COVARIANCE)
    whole = f"a whole number of periods from 1 to {MAX_HORIZON}"
    require((horizon % 1 == 0) & (horizon >= 1) & (horizon <= MAX_HORIZON), "horizon", whole)
    require(~lagged | ((lag % 1 == 0) & (lag >= 1) & (lag <= MAX_HORIZON)), "lag", whole)
    require(~share | ~np.isnan(x), "threshold", "a number")
    require(~given | (lag == horizon) | np.isnan(lag), "lag", "its horizon (windows must be adjacent)")
    require(~given | ~(band < 0), "band", "a number of at least 0")
    band = np.where(given, np.where(np.isnan(band), BAND, band), 0.0)
    return np.column_stack([kind, horizon, np.where(share, x, np.where(lagged, lag, 0.0)), -band, band])


def evaluate(theta: np.ndarray, rows: np.ndarray, slopes: bool = False, tol: float = TOLERANCE) -> np.ndarray:
    """Return each row's value, followed if asked by its 12 derivatives."""
    theta, settings = np.array(theta, dtype=float), np.array([tol, 13.0 if slopes else 1.0])
    rows = np.array(rows, dtype=float, order="C")
    duals, left = kernels.fourier(theta, rows, settings)
    if ((left[:, 0] > 0) & (left[:, 0] <= CONDITIONAL)).any():
        duals += enumerate_components(theta, left, settings)[0]
    return duals + cumulants.closed_forms(theta, rows, settings)[0]
