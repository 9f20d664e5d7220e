"""The descriptive quantile autoregression of observed earnings."""

import numpy as np
import xarray as xr
from numpy.polynomial import hermite_e

from bayesdyn.core.process import as_panel
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.quantile import quantile_regression
from bayesdyn.moments import statistics


def knot_ranks(count: int) -> np.ndarray:
    """Return the ranks 1 / (count + 1), ..., count / (count + 1)."""
    return np.arange(1, count + 1) / (count + 1)


def quantile_autoregression(
    panel: Panel, *, degree: int = 3, quantiles: int = 11, lag: int = 1
) -> xr.DataArray:
    r"""Return the persistence of ``y`` itself, :math:`\partial Q(y_t \mid y_{t-1}, \tau) / \partial y_{t-1}`.

    Each conditional quantile is a polynomial in past ``y``, fitted by quantile regression without age, as
    in figures 1 and 2a of Arellano, Blundell and Bonhomme (2017).

    Parameters
    ----------
    panel
        A real or a simulated panel.
    degree, quantiles
        The degree of the polynomial, and the number of ranks on each axis.
    lag
        Periods between the two observations of a pair. Pairs with either one missing are left out.

    Returns
    -------
    xarray.DataArray
        By ``tau_init``, the rank of past ``y``, and ``tau_shock``.
    """
    degree, lag = check_count("degree", degree, 1, 10), check_count("lag", lag, 1)
    taus = knot_ranks(check_count("quantiles", quantiles, 1, 199))
    y = as_panel(panel).wide().y
    pairs = ~np.isnan(y[:, lag:] + y[:, :-lag])
    past, present = y[:, :-lag][pairs], y[:, lag:][pairs]
    if len(np.unique(past)) < 5 * (degree + 1):
        raise DataError(
            f"Only {len(np.unique(past))} distinct values of y are followed by another {lag} period(s) later: "
            "too few for a quantile autoregression. Use a larger panel or another lag."
        )
    mean, sd = past.mean(), past.std()
    basis = hermite_e.hermevander((past - mean) / sd, degree)
    if panel.weights is None:
        weights = None
        at = np.quantile(past, taus, method="hazen")
    else:
        weights = panel.wide_column(panel.weights)[:, :-lag][pairs]
        weights = weights / weights.mean()
        at = statistics.quantiles(past, taus, weights)
    coefficients = quantile_regression(basis, present, taus, weights=weights)
    slopes = hermite_e.hermeval((at - mean) / sd, hermite_e.hermeder(coefficients)).T / sd
    coords = {"tau_init": taus, "tau_shock": taus}
    return xr.DataArray(slopes, coords, ("tau_init", "tau_shock"), "persistence").assign_coords(
        y=("tau_init", at)
    )
