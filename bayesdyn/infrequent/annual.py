"""Annual income from monthly records, and its moments (section 4.5)."""

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn.core.process import as_panel
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.infrequent.design import both_sides, periods_in_year
from bayesdyn.moments import statistics

_THRESHOLDS = both_sides((0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0))


def annualize(panel: Panel) -> Panel:
    r"""Return log annual income, :math:`\log \sum_t \exp(y_t)` over each calendar year.

    A period without a record adds nothing, as one without work. Years that the panel's calendar covers only
    in part are left out, and their rows counted in ``dropped``.
    """
    wide = as_panel(panel).wide()
    year, index = periods_in_year(panel, wide.times), wide.times // panel.step
    first = int(-index[0] % year)
    years = (len(index) - first) // year
    if year == 1 or years < 1:
        raise DataError(
            "Annual income needs a whole calendar year of months or quarters. Check column 'time'."
        )
    y = wide.y[:, first : first + years * year].reshape(-1, years, year)
    totals = special.logsumexp(np.where(np.isnan(y), -np.inf, y), axis=2)
    age = None if wide.age is None else wide.age[:, first::year][:, :years]
    times = index[first] // year + np.arange(years)
    frame = Panel.from_array(np.where(np.isfinite(totals), totals, np.nan), times=times, age=age).frame
    lost = len(panel) - int((~np.isnan(y)).sum())
    dropped = panel.dropped | ({"in a year covered only in part": lost} if lost else {})
    if panel.weights is not None:
        frame[panel.weights] = panel.person_weights[frame["id"]]
    frame["id"] = wide.ids[frame["id"]]
    design = {name: getattr(panel, name) for name in ("weights", "cluster", "strata", "clusters_by_stratum")}
    for role, name in {"cluster": panel.cluster, "stratum": panel.strata}.items():
        if name is not None:
            frame[name] = frame["id"].map(panel.sampling_units[role])
    return Panel(frame, step=1, per_year=1, dropped=dropped, **design)


def annual_moments(panel: Panel, horizons: int = 6) -> xr.Dataset:
    """Return moments of the growth of an annual panel, real or simulated, pooled over people and years.

    These are the ``mean``, ``variance``, ``skewness``, excess ``kurtosis`` and ``cdf`` by ``horizon``, up to
    ``horizons`` years, and the ``autocovariance`` of one-year growth by ``lag``.
    """
    y = as_panel(panel).wide().y
    panel.require_periods(2, "Annual growth")
    steps = np.arange(1, min(check_count("horizons", horizons, 1), y.shape[1] - 1) + 1)
    shape, cdf = np.full((4, len(steps)), np.nan), np.full((len(steps), len(_THRESHOLDS)), np.nan)
    growth, covariances = np.diff(y), np.full(len(steps), np.nan)
    weights = np.broadcast_to(panel.person_weights[:, None], y.shape)
    for i, h in enumerate(steps):
        change = y[:, h:] - y[:, :-h]
        if (known := ~np.isnan(change)).sum() > 1:
            mass = weights[:, h:][known]
            shape[:, i] = np.subtract(statistics.shape(change[known], mass), [0, 0, 0, 3])
            cdf[i] = [np.average(change[known] <= x, weights=mass) for x in _THRESHOLDS]
        if (pairs := ~np.isnan(growth[:, h:] + growth[:, :-h])).sum() > 1:
            mass = weights[:, h + 1 :][pairs]
            covariances[i] = np.cov(growth[:, h:][pairs], growth[:, :-h][pairs], aweights=mass)[0, 1]
    names = ("mean", "variance", "skewness", "kurtosis")
    moments = xr.Dataset({name: ("horizon", values) for name, values in zip(names, shape, strict=True)})
    moments = moments.assign(cdf=(("horizon", "x"), cdf), autocovariance=("lag", covariances))
    return moments.assign_coords(horizon=steps, lag=steps, x=_THRESHOLDS)
