"""Setting any fit against the data through simulation, without a likelihood."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.core.bands import check_prob, pointwise_band
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import as_panel
from bayesdyn.data.describe import growth, observed_horizons
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import quantile_autoregression
from bayesdyn.inference.workers import run_tasks

_MAX_ROWS = 200_000
_LEAST = 20  # observations behind a statistic
_SHAPES = ("dispersion", "skewness", "kurtosis")


def _shape(x: np.ndarray) -> np.ndarray:
    """P90 - P10, Kelley's skewness and Crow and Siddiqui's kurtosis, which outliers do not rule."""
    if len(x) < _LEAST:
        return np.full(3, np.nan)
    a, p10, p25, p50, p75, p90, b = np.quantile(x, [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
    return np.array(
        [p90 - p10, (p90 + p10 - 2 * p50) / ((p90 - p10) or np.nan), (b - a) / ((p75 - p25) or np.nan)]
    )


def _statistics(
    panel: Panel, horizons: list[int], age_edges: np.ndarray | None
) -> dict[tuple[str, float, float], float]:
    """Every statistic, by check, position ``x`` and, on a surface, second position ``z`` (else 0)."""
    wide = panel.wide()
    out: dict[tuple[str, float, float], float] = {}
    seen = ~np.isnan(wide.y)
    # Models differ in whether they describe the mean of each period, so none is judged on it.
    y = wide.y - np.nansum(wide.y, axis=0) / np.maximum(seen.sum(axis=0), 1)
    if age_edges is None or wide.age is None:
        check, labels, group = "variance by period", wide.times, np.nonzero(seen)[1]
    else:
        check, labels = "variance by age", (age_edges[1:] + age_edges[:-1] - 1) / 2
        group = np.digitize(wide.age[seen], age_edges[1:-1])
    for index, cell in pd.Series(y[seen]).groupby(group).agg(["var", "size"]).iterrows():
        out[check, labels[index], 0] = cell["var"] if cell["size"] >= _LEAST else np.nan
    out["autocovariance", 0, 0] = np.nanmean(y**2)
    for h in horizons:
        out["autocovariance", h, 0] = np.nanmean(y[:, h:] * y[:, :-h])
        changes = growth(wide.y, h)
        out["share of zero changes", h, 0] = np.mean(np.abs(changes) < 1e-9)
        out |= {
            (f"{name} by horizon", h, 0): value for name, value in zip(_SHAPES, _shape(changes), strict=True)
        }
    lag = horizons[0]
    quintile = np.ceil(5 * pd.DataFrame(y).rank(pct=True).to_numpy())
    pairs = seen[:, lag:] & seen[:, :-lag]
    before, after, changes = quintile[:, :-lag][pairs], quintile[:, lag:][pairs], growth(wide.y, lag)
    for origin in range(1, 6):
        if (rows := before == origin).sum() >= _LEAST:
            shape = _shape(changes[rows])
            out |= {
                (f"{name} by past earnings", origin, 0): v for name, v in zip(_SHAPES, shape, strict=True)
            }
            out |= {("quintile transitions", origin, to): np.mean(after[rows] == to) for to in range(1, 6)}
    if pairs.sum() >= 10 * _LEAST:
        surface = quantile_autoregression(panel, lag=lag).to_series()
        out |= {("persistence", x, z): value for (x, z), value in surface.items()}
    return out


def _replicate(panel: Panel, settings: tuple[Any, ...], count: int, task: tuple[Any, Any]) -> pd.DataFrame:
    """Statistics of ``count`` panels: simulated from the processes, or without any, resampled from the data."""
    processes, seed = task
    rng, sources = np.random.default_rng(seed), cycle(processes or [None])
    panels = (
        next(sources).simulate(like=panel, seed=rng) if processes else panel.resample(rng)
        for _ in range(count)
    )
    return pd.concat([pd.Series(_statistics(other, *settings)) for other in panels], axis=1)


def predictive_checks(
    fits: Mapping[str, Fit] | Fit,
    data: Panel | None = None,
    *,
    simulations: int = 100,
    prob: float = 0.9,
    seed: int = 0,
    workers: Any = 1,
) -> pd.DataFrame:
    """Simulate each fit like the data, and set its statistics against theirs.

    The checks are the variance by age, autocovariances, the dispersion, skewness and kurtosis of growth by
    horizon and by quintile of past earnings, the share of zero changes, quintile transitions and the
    persistence surface of ``y``. A posterior or a bootstrap uses another draw for each simulation.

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
    panel = shared_panel(fits) if data is None else as_panel(data)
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
    settings = (observed_horizons(panel.wide().y, 6), edges)
    observed = pd.Series(_statistics(panel, *settings)).dropna().rename_axis(["check", "x", "z"])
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
    return pd.concat(parts, names=["model"]).reset_index()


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
