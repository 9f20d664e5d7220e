"""Setting any fit against the data through simulation, without a likelihood."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.bands import check_prob, pointwise_band
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import Process
from bayesdyn.core.run import Workers
from bayesdyn.data import statistics
from bayesdyn.data.describe import growth, observed_horizons
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.data.statistics import CROW_SIDDIQUI_RANKS, KELLEY_RANKS
from bayesdyn.inference.autoregression import quantile_autoregression
from bayesdyn.inference.workers import run_tasks

_MAX_ROWS = 200_000
_LEAST = 20  # observations behind a statistic
_SHAPES = ("dispersion", "skewness", "kurtosis")


type Statistics = dict[tuple[str, float, float], float]  # by check, position x and, on a surface, z (else 0)


def _shape(x: np.ndarray, weights: np.ndarray | None, where: str, at: float) -> Statistics:
    """P90 - P10, Kelley's skewness and Crow and Siddiqui's kurtosis, which outliers do not rule."""
    values = [np.nan] * 3
    if len(x) >= _LEAST:
        percentiles = statistics.quantiles(x, [*KELLEY_RANKS, *CROW_SIDDIQUI_RANKS], weights)
        middle, wide = np.split(percentiles, [len(KELLEY_RANKS)])
        values = [np.ptp(middle), float(statistics.kelley(middle)), float(statistics.crow_siddiqui(wide))]
    return {(f"{name} by {where}", at, 0): value for name, value in zip(_SHAPES, values, strict=True)}


class _Checks:
    """The statistics of one panel. A pair of periods has the weight of the earlier."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.wide = panel.wide()
        self.seen = ~np.isnan(self.wide.y)
        self.weights = np.zeros(self.seen.shape)
        self.weights[panel.person_index, panel.period_index] = panel.row_weights
        # Models differ in whether they describe the mean of each period, so none is judged on it.
        totals = self.weights.sum(axis=0)
        self.y = self.wide.y - np.nansum(self.weights * self.wide.y, axis=0) / np.where(totals > 0, totals, 1)

    def _pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = self.seen[:, lag:] & self.seen[:, :-lag]
        return pairs, self.weights[:, :-lag][pairs]

    def _groups(
        self, ages: np.ndarray | None, times: np.ndarray, edges: np.ndarray | None
    ) -> tuple[str, np.ndarray]:
        if edges is None or ages is None:
            return "period", times
        return "age", ((edges[1:] + edges[:-1] - 1) / 2)[np.digitize(ages, edges[1:-1])]

    def variances(self, age_edges: np.ndarray | None) -> Statistics:
        ages = self.panel.row_ages if self.panel.has_age else None
        by, group = self._groups(ages, self.wide.times[self.panel.period_index], age_edges)
        y, weights = self.y[self.seen], self.weights[self.seen]
        return {
            (f"variance by {by}", label, 0): statistics.shape(y[rows], weights[rows]).variance
            for label, rows in pd.Series(group).groupby(group).indices.items()
            if len(rows) >= _LEAST and weights[rows].any()
        }

    def zeros(self, age_edges: np.ndarray | None) -> Statistics:
        zeros, frame = self.panel.zero_rows, self.panel.frame
        rows = pd.concat([frame.assign(out=0.0), zeros.assign(out=1.0)]).dropna(
            subset=frame.columns.intersection(["age"])
        )
        by, group = self._groups(rows.get("age"), rows["time"].to_numpy(), age_edges)
        weights = np.ones(len(rows)) if self.panel.weights is None else rows[self.panel.weights].to_numpy()
        sums = pd.DataFrame({"out": weights * rows["out"].to_numpy(), "all": weights}).groupby(group).sum()
        return {
            (f"share without earnings by {by}", label, 0): row["out"] / row["all"]
            for label, row in sums.iterrows()
        }

    def by_horizon(self, horizons: list[int]) -> Statistics:
        found = {
            ("autocovariance", 0.0, 0.0): np.average(self.y[self.seen] ** 2, weights=self.weights[self.seen])
        }
        for lag in horizons:
            pairs, weights = self._pairs(lag)
            if weights.any():
                changes = growth(self.wide.y, lag)
                found["autocovariance", lag, 0] = np.average(
                    (self.y[:, lag:] * self.y[:, :-lag])[pairs], weights=weights
                )
                found["share of zero changes", lag, 0] = np.average(np.abs(changes) < 1e-9, weights=weights)
                found |= _shape(changes, weights if self.panel.weighted else None, "horizon", lag)
        return found

    def by_past_earnings(self, lag: int) -> Statistics:
        quintile = np.zeros(self.seen.shape)
        for period in np.flatnonzero(self.weights.any(axis=0)):
            people = self.seen[:, period]
            ranks = statistics.mid_ranks(self.y[people, period], self.weights[people, period])
            quintile[people, period] = np.clip(np.ceil(5 * ranks), 1, 5)
        pairs, weights = self._pairs(lag)
        before, after = quintile[:, :-lag][pairs], quintile[:, lag:][pairs]
        changes = growth(self.wide.y, lag)
        found: Statistics = {}
        for origin in range(1, 6):
            if (rows := (before == origin) & (weights > 0)).sum() >= _LEAST:
                found |= _shape(
                    changes[rows], weights[rows] if self.panel.weighted else None, "past earnings", origin
                )
                for to in range(1, 6):
                    found["quintile transitions", origin, to] = np.average(
                        after[rows] == to, weights=weights[rows]
                    )
        if pairs.sum() >= 10 * _LEAST:
            surface = quantile_autoregression(self.panel, lag=lag).to_series()
            found |= {("persistence", x, z): value for (x, z), value in surface.items()}
        return found


class _Settings(NamedTuple):
    horizons: list[int]
    age_edges: np.ndarray | None
    zeros: bool


def _statistics(panel: Panel, settings: _Settings) -> pd.Series:
    checks = _Checks(panel)
    found = checks.variances(settings.age_edges) | checks.by_horizon(settings.horizons)
    found |= checks.by_past_earnings(settings.horizons[0])
    return pd.Series(found | (checks.zeros(settings.age_edges) if settings.zeros else {}))


def _replicate(
    panel: Panel, settings: _Settings, count: int, task: tuple[list[Process], np.random.SeedSequence]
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
    settings = _Settings(observed_horizons(panel.wide().y, 6), edges, zeros)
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
