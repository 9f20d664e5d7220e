"""The response of consumption to earnings as observed, without a model."""

import numpy as np
import xarray as xr

from bayesdyn.consumption import basis
from bayesdyn.core.process import as_panel
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import least_squares
from bayesdyn.moments import statistics


def observed_response(
    panel: Panel, to: str = "y", *, consumption: str = "c", assets: str = "a"
) -> xr.DataArray:
    r"""Return :math:`\partial E[c \mid a, y, age] / \partial y`, averaged over y, in a real or simulated panel.

    The conditional mean is a least-squares fit of degrees 2, 2 and 1, as in figures 5a and 6a of Arellano,
    Blundell and Bonhomme (2017). ``to="assets"`` differentiates in log assets instead.

    Returns
    -------
    xarray.DataArray
        By ``tau_assets`` and ``tau_age``, the percentiles 1/12, ..., 11/12.
    """
    check_choice("response", to, ("y", "assets"))
    context = basis.scales(as_panel(panel), consumption, assets)
    c = basis.read_logs(panel, consumption)
    a = basis.read_logs(panel, assets)
    y = panel.frame["y"].to_numpy()
    age = panel.row_ages if panel.has_age else np.zeros(len(y))
    rows = ~np.isnan(c + a)
    if rows.sum() < 50:
        raise DataError(
            f"Only {rows.sum()} rows have both {consumption!r} and {assets!r}: too few for a regression."
        )
    design = basis.basis(context, "observed", a=a[rows], y=y[rows], age=age[rows])
    weights = panel.row_weights[rows]
    coefficients = least_squares(c[rows], design, weights).coefficients
    # The fit is quadratic in y, so two points average it exactly.
    moments = statistics.shape(y[rows], weights)
    points = moments.mean + np.sqrt(moments.variance) * np.array([-1, 1])
    name = "a" if to == "assets" else "y"
    return basis.by_percentile(context, "observed", coefficients, np.full(2, 0.5), name, y=points)
