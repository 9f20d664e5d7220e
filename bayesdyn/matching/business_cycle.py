"""How the distributions of permanent and transitory shocks move with the business cycle."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.fit import Fit
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.matching import designs, distributions, windows
from bayesdyn.matching.distributions import SHAPES
from bayesdyn.matching.model import LatentMatching
from bayesdyn.moments import statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAU = np.arange(1, 20) / 20
_LEAST_DATES = 6
# A Monte Carlo error, in standard errors, at which two seeds typically differ by half of one.
_TOO_NOISY = 0.35


@dataclass(frozen=True)
class Cyclicality:
    """The result of :func:`cyclicality`.

    Attributes
    ----------
    fit, cycle
        The permanent-transitory fit, and the cycle series by date.
    by_year
        Dispersion, skewness, upper and lower tail and kurtosis, by shock and date.
    table, quantiles
        ``coefficient`` and ``se`` of the cycle, by shock and statistic, and by shock and quantile.
    subpanels
        The size of each subpanel, the shape of its growth and its first autocovariance; None without records.
    monte_carlo
        The error that the seed leaves in the slopes of dispersion and skewness; None after a single run.
    """

    fit: Fit
    cycle: pd.Series
    by_year: pd.DataFrame
    table: pd.DataFrame
    quantiles: pd.DataFrame
    subpanels: pd.DataFrame | None
    monte_carlo: pd.Series | None = None

    def plot(self, name: str = "series") -> "Figure":
        """Draw the ``"series"`` against the cycle, or the coefficients of the ``"quantiles"``."""
        from bayesdyn.core.plotting import COLOURS, DATA, panels, style

        check_choice("plot", name, ("series", "quantiles"))
        with style():
            figure, grid = panels(4 if name == "series" else 2)
            for number, axes in enumerate(grid):
                shock = ("permanent", "transitory")[number % 2]
                axes.axhline(0, color=DATA, lw=0.6)
                if name == "series":
                    statistic = SHAPES[number // 2]
                    pair = self.by_year.loc[shock, [statistic]].join(self.cycle, how="inner").dropna()
                    dates = pair.index.to_numpy()
                    trend = np.vander(dates - dates.mean(), 2)
                    net = pair.to_numpy() - trend @ np.linalg.lstsq(trend, pair.to_numpy())[0]
                    axes.plot(dates, net[:, 0] / net[:, 0].std(), label="shock")
                    axes.plot(dates, net[:, 1] / net[:, 1].std(), "--", color=DATA, lw=1, label="cycle")
                    axes.set(
                        title=f"{shock.capitalize()} {statistic}", ylabel="S.d. from trend", xlabel="Date"
                    )
                    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
                else:
                    slope, se = self.quantiles.loc[shock].to_numpy().T
                    axes.plot(_TAU, slope, label="with 95% band")
                    axes.fill_between(
                        _TAU, slope - 1.96 * se, slope + 1.96 * se, color=COLOURS[0], alpha=0.18
                    )
                    axes.set(
                        title=f"{shock.capitalize()} shock", xlabel="Quantile", ylabel="Slope in the cycle"
                    )
            figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
        return figure


def cyclicality(
    data: Panel | Fit,
    cycle: pd.Series | Mapping[int, float],
    *,
    lags: int = 1,
    model: LatentMatching | None = None,
    seed: int | None = None,
    workers: Any = 1,
) -> Cyclicality:
    r"""Regress each date's shock distribution on the cycle: :math:`s_t = a + b c_t + d t + u_t`.

    The errors of :math:`b` are Newey and West's, and take the estimated statistics :math:`s_t` as data.

    The result holds ``table`` (the paper's table 2), ``subpanels`` (table D2), ``quantiles`` (figure D6),
    ``by_year`` and ``plot()``. ``monte_carlo`` is the error that the seed leaves in the slopes of dispersion and
    skewness; above 35% of a standard error it is cautioned.

    Parameters
    ----------
    data
        A panel of residual log income, or a permanent-transitory fit of one.
    cycle
        The series :math:`c_t`, such as the growth of log GDP, indexed by the panel's dates.
    lags
        The number of periods in Bartlett's kernel.
    model
        By default ``LatentMatching.permanent_transitory()``: rolling balanced four-period subpanels.
    seed, workers
        As in ``Model.fit``.
    """
    check_count("lags", lags, 0, 100)
    series = pd.Series(cycle, dtype=float, name="cycle").dropna()
    if not series.index.is_unique or np.isinf(series).any():
        raise DataError("cycle must have one finite value for each date.")
    chosen = data.model if isinstance(data, Fit) else model or LatentMatching.permanent_transitory()
    if not getattr(chosen, "_rolling", False):
        raise ValueError("cyclicality needs LatentMatching.permanent_transitory() or .ar1().")
    if isinstance(data, Panel):
        _check_overlap(data.wide().times, series)  # before the long part
    fit = data if isinstance(data, Fit) else chosen.fit(data, seed=seed, workers=workers)
    shapes, table, quantiles = {}, {}, {}
    for shock in ("permanent", "transitory"):
        rows, dates = fit.process._dated(shock)
        _check_overlap(dates, series)
        points, step = fit.process.params["factors"][rows], fit.process.context["step"]
        shapes[shock] = pd.DataFrame(distributions.shape(points), dates, list(SHAPES))
        levels = pd.DataFrame(distributions.quantiles(points, _TAU), dates, _TAU)
        table[shock], quantiles[shock] = (_regress(v, series, lags, step) for v in (shapes[shock], levels))
    slopes = pd.concat(table, names=["shock", "statistic"])
    monte_carlo = _monte_carlo(fit, series) if "errors" in fit.tables else None
    if monte_carlo is not None:
        ratios = monte_carlo / slopes["se"].reindex(monte_carlo.index)
        if ratios.max() > _TOO_NOISY:
            warn(
                f"The slope of {' '.join(ratios.idxmax())} depends on the seed: its Monte Carlo error is "
                f"{ratios.max():.0%} of its standard error. Raise the model's permutations=.",
                ModelWarning,
            )
    return Cyclicality(
        fit,
        series,
        pd.concat(shapes, names=["shock", "time"]),
        slopes,
        pd.concat(quantiles, names=["shock", "tau"]),
        _subpanels(fit) if isinstance(fit.data, Panel) else None,
        monte_carlo,
    )


def _check_overlap(dates: np.ndarray, series: pd.Series) -> None:
    if (shared := int(pd.Index(dates).isin(series.index).sum())) < _LEAST_DATES:
        raise DataError(
            f"cycle covers {shared} of the dates {dates[0]} to {dates[-1]}, and the regression needs "
            f"{_LEAST_DATES}. Index it by the values of the panel's time column, or use a longer panel."
        )


def _least_squares(dates: np.ndarray, series: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The regressors, with the cycle first, and their pseudo-inverse."""
    x = np.column_stack([series[dates], np.ones(len(dates)), dates - dates.mean()])
    if np.linalg.matrix_rank(x) < 3:
        raise DataError("cycle is constant or a straight line, so it cannot be told from the trend.")
    return x, np.linalg.pinv(x)


def _monte_carlo(fit: Fit, series: pd.Series) -> pd.Series:
    """Carry each date's Monte Carlo error into the slopes, taking the dates as independent."""
    errors = fit.tables["errors"].pivot(index="factor", columns="statistic", values="monte carlo")
    by_shock = {}
    for shock in ("permanent", "transitory"):
        dates = fit.process._dated(shock)[1]
        dates = dates[np.isin(dates, series.index)]
        influence = _least_squares(dates, series)[1][0]
        by_shock[shock] = (influence**2 @ errors.loc[[f"{shock} {date}" for date in dates]] ** 2) ** 0.5
    return pd.concat(by_shock, names=["shock", "statistic"]).rename("monte carlo")


def _regress(values: pd.DataFrame, series: pd.Series, lags: int, step: int) -> pd.DataFrame:
    values = values[values.index.isin(series.index)]
    dates = values.index.to_numpy()
    x, inverse = _least_squares(dates, series)
    coefficients = inverse @ values.to_numpy()
    scores = inverse[0][:, None] * (values.to_numpy() - x @ coefficients)
    kernel = np.maximum(1 - np.abs(dates[:, None] - dates) / step / (lags + 1), 0)
    se = np.sqrt((scores * (kernel @ scores)).sum(axis=0))
    return pd.DataFrame({"coefficient": coefficients[0], "se": se}, values.columns)


def _subpanels(fit: Fit) -> pd.DataFrame:
    panel = fit.records()
    wide = panel.wide()
    periods = fit.model.periods
    survey = designs.person_weights(panel, fit.provenance["options"].get("weights"))
    rows = {}
    for first in fit.process.context["windows"]:
        start = int(np.searchsorted(wide.times, first))
        people = windows.complete(wide.y, start, periods)
        growth = windows.changes(wide.y[people], start, periods, 1.0)
        weights = None if survey is None else survey[people]
        centred = growth - np.average(growth, axis=0, weights=weights)
        points = np.sort(growth, axis=None)
        if weights is not None:
            ranks = (np.arange(growth.size) + 0.5) / growth.size
            points = statistics.quantiles(growth.ravel(), ranks, np.repeat(weights, periods - 1))
        rows[first] = {
            "people": len(growth),
            **dict(zip(SHAPES, distributions.shape(points), strict=True)),
            "autocovariance": np.average((centred[:, 1:] * centred[:, :-1]).mean(axis=1), weights=weights),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("from")
