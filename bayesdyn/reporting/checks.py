"""Setting any fit against the data through simulation, without a likelihood."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle, islice

import numpy as np
import pandas as pd

from bayesdyn.core.bands import check_prob, pointwise_band
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import Process
from bayesdyn.core.run import Workers
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import quantile_autoregression
from bayesdyn.inference.workers import run_tasks
from bayesdyn.moments import profiles
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.growth import growth, observed_horizons
from bayesdyn.moments.profiles import ProfileSettings

_MAX_ROWS = 200_000
_LEAST_FOR_A_SURFACE = 10 * profiles.LEAST  # pairs of periods


def _statistics(panel: Panel, settings: ProfileSettings) -> pd.Series:
    found = profiles.measure(PanelArrays.of(panel), settings)
    lag = settings.horizons[0]
    if len(growth(panel.wide().y, lag)) >= _LEAST_FOR_A_SURFACE:
        surface = quantile_autoregression(panel, lag=lag).to_series()
        found |= {("persistence", x, z): value for (x, z), value in surface.items()}
    return pd.Series(found)


def _replicate(
    panel: Panel, settings: ProfileSettings, count: int, task: tuple[list[Process], np.random.SeedSequence]
) -> pd.DataFrame:
    """Statistics of ``count`` panels: simulated from the processes, or without any, resampled from the data."""
    processes, seed = task
    rng = np.random.default_rng(seed)
    if processes:
        panels = (process.simulate(like=panel, seed=rng) for process in islice(cycle(processes), count))
    else:
        panels = (panel.resample(rng) for _ in range(count))
    return pd.concat([_statistics(other, settings) for other in panels], axis=1)


def predictive_checks(
    fits: Mapping[str, Fit] | Fit,
    data: Panel | None = None,
    *,
    simulations: int = 100,
    prob: float = 0.9,
    seed: int = 0,
    workers: Workers = 1,
) -> pd.DataFrame:
    """Simulate each fit like the data, and set its statistics against theirs.

    The checks are the variance by age, autocovariances, the dispersion, skewness and kurtosis of growth by
    horizon and by quintile of past earnings, the share of zero changes, quintile transitions and the
    persistence surface of ``y``, all weighted if the panel is; and the share without earnings, if every
    model has it. A posterior or a bootstrap uses another draw for each simulation.

    Variances and autocovariances are net of period means, and the measures of growth are from quantiles.

    Parameters
    ----------
    fits
        Fits of any families, by name.
    data
        The panel to imitate; by default the one that the fits share. Past 200,000 rows a sample of its people.
    simulations, prob
        The number of simulated panels, and the share of them inside the predictive band.
    seed, workers
        As in ``Model.fit``.

    Returns
    -------
    pandas.DataFrame
        A row for each ``model``, ``check`` and position (``x``, and ``z`` on a surface): the value in the
        ``data`` with its bootstrap ``se``, and the ``mean``, ``lower`` and ``upper`` of the simulations.
    """
    fits = {type(fits.model).__name__: fits} if isinstance(fits, Fit) else fits
    check_count("simulations", simulations, 2, 100_000)
    check_prob(prob)
    panel = shared_panel(fits) if data is None else next(iter(fits.values())).in_own_terms(data)
    seeds = np.random.SeedSequence(seed).spawn(len(fits) + 2)
    if len(panel) > _MAX_ROWS:
        size = max(panel.n_people * _MAX_ROWS // len(panel), 1)
        panel = panel.select(np.random.default_rng(seeds[-1]).choice(panel.wide().ids, size, replace=False))
    panel.require_periods(2, "A predictive check")
    edges = None
    if panel.has_age:
        low, high = np.floor(panel.frame["age"].min()), np.floor(panel.frame["age"].max()) + 1
        width = np.ceil((high - low) / 12)
        edges = np.arange(low, high + width, width)
    # A model that takes zeros for gaps copies the data's, so the check would mean nothing for it.
    zeros = panel.has_zeros and all(
        "zeros" in fit.model.honours(fit.point_estimator()[0]) for fit in fits.values()
    )
    settings = ProfileSettings(observed_horizons(panel.wide().y, 6), edges, zeros)
    observed = _statistics(panel, settings).dropna().rename_axis(["check", "x", "z"])
    sources = [
        list(fit.processes(simulations))
        if fit.draws_kind in ("posterior", "bootstrap", "bayesian bootstrap")
        else [fit.process]
        for fit in fits.values()
    ]
    tasks = list(zip([*sources, []], seeds, strict=False))
    *simulated, resampled = run_tasks(
        partial(_replicate, panel, settings, simulations), tasks, workers, "Simulating"
    )
    # A share that is zero in the data would be zero in every resample; one observation is its least error.
    se = resampled.reindex(observed.index).std(axis=1)
    se = se.where(se > 1e-12, 1 / len(panel))
    parts = {}
    for name, draws in zip(fits, simulated, strict=True):
        values = draws.reindex(observed.index).to_numpy()
        lower, upper = pointwise_band(values.T, prob)
        parts[name] = pd.DataFrame(
            {"data": observed, "se": se, "mean": values.mean(axis=1), "lower": lower, "upper": upper}
        )
    table = pd.concat(parts, names=["model"]).reset_index()
    table.attrs = {"years_per_period": panel.years_per_period}
    return table


def distances(checks: pd.DataFrame) -> pd.DataFrame:
    """Return, by model and check, the root mean square miss in standard errors of the data."""
    squares = checks.assign(square=((checks["mean"] - checks["data"]) / checks["se"]) ** 2)
    return np.sqrt(squares.pivot_table("square", "model", "check", sort=False))


def shared_panel(fits: Mapping[str, Fit]) -> Panel:
    """Return the panel that the fits were fitted to, or say why there is no such panel."""
    holders = {name: fit.data for name, fit in fits.items() if isinstance(fit.data, Panel)}
    if not holders:
        raise DataError("None of these fits holds its records. Pass a panel to compare them on.")
    require_same_data({name: fit for name, fit in fits.items() if "people" in fit.provenance["data"]})
    return max(holders.values(), key=lambda panel: panel.frame.shape[1])


def require_same_data(fits: Mapping[str, Fit]) -> None:
    """Raise unless all fits saw the same people, periods and values of y."""
    (first, reference), *others = ((name, fit.provenance["data"]) for name, fit in fits.items())
    for name, summary in others:
        if summary["fingerprint"] != reference["fingerprint"]:
            sizes = [(s.get("people"), s.get("rows")) for s in (reference, summary)]
            reason = "they have different people, or different values of y (was one residualised?)"
            if sizes[0] != sizes[1]:
                reason = "they have " + " and ".join(
                    f"{n} people in {rows} rows" if n else "moments" for n, rows in sizes
                )
            raise DataError(
                f"{first!r} and {name!r} were not fitted to the same data: {reason}. Fit both to one panel."
            )
