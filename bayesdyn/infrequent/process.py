"""The process of Druedahl, Graber and Jørgensen (2021) at given parameter values."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.process import LifeCycle, Process
from bayesdyn.data import cells
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_CELLS, MAX_PERIODS
from bayesdyn.inference.autoregression import quantile_autoregression
from bayesdyn.infrequent import annual, cumulants
from bayesdyn.infrequent.composite import Bins
from bayesdyn.infrequent.design import MomentDesign, default_table, period_length
from bayesdyn.infrequent.enumeration import CONDITIONAL, JOINT, MARGINAL
from bayesdyn.infrequent.model_values import BAND, MAX_HORIZON, as_moments, encode, evaluate
from bayesdyn.infrequent.parameters import LOWER, NAMES, UPPER
from bayesdyn.infrequent.unemployment import Unemployment
from bayesdyn.moments import statistics

if TYPE_CHECKING:
    from bayesdyn.infrequent.model import InfrequentShocks

_AGES = (35.0, 60.0)  # those of the paper, for a process that has seen no panel
_MAX_POINTS = 1_000_000


class InfrequentContext(TypedDict, total=False):
    """The constants of a process. One made from given values, has none, and is monthly."""

    design: list[Any]  # the fields of a `MomentDesign`
    years_per_period: float
    undated: bool  # fitted to moments that do not say how long a period is, and do not look monthly
    ages: list[float]  # the youngest and the oldest
    level: list[float]  # the mean and variance of y, and then of the number of the period


def context_of_moments(table: pd.DataFrame) -> InfrequentContext:
    """The calendar of a table of moments. One that states none is monthly if it looks a year of months ahead."""
    if "years_per_period" not in table:
        return {} if table["horizon"].max() >= MomentDesign().year else {"undated": True}
    length = float(table["years_per_period"].iloc[0])
    if not length > 0 or table["years_per_period"].nunique(dropna=False) > 1:
        raise DataError("The column years_per_period must hold one positive number.")
    year = max(round(1 / length), 1)
    return {"design": list(MomentDesign(year, year)), "years_per_period": 1 / year if year > 1 else length}


def context_of(panel: Panel, design: MomentDesign) -> InfrequentContext:
    """What a panel tells a process beside its parameters: the calendar, and where levels start."""
    y = panel.wide().y
    seen = ~np.isnan(y)
    length = period_length(panel, design)
    span = (0.0, (panel.n_periods - 1) * length)
    if panel.has_age:
        span = (float(panel.frame["age"].min()), float(panel.frame["age"].max()))
    weights = panel.row_weights if panel.weighted else None
    level = [value for x in (y[seen], np.nonzero(seen)[1]) for value in statistics.shape(x, weights)[:2]]
    return {"design": list(design), "years_per_period": length, "ages": list(span), "level": level}


class InfrequentProcess(Process):
    r"""Log income as the sum of five components, four of which move only when a shock arrives.

    .. math::

        y_t = z_t + p_t + \pi^\xi_t \xi_t + \pi^\eta_t \eta_t + \epsilon_t, \quad
        z_t = z_{t-1} + \pi^\phi_t \phi_t, \quad
        p_t = p_{t-1} + \pi^\psi_t ((\rho - 1) p_{t-1} + \psi_t).

    Each :math:`\pi^x` is 1 with probability :math:`p_x`, the shocks are normal, and :math:`p_t` is stationary.
    Horizons are in periods, and :math:`\Delta_k y_t = y_t - y_{t-k}`.

    At ``rho = 1`` a simulation starts a random walk at zero. Its growth has the law of the limit as ``rho`` rises
    to 1, but its two level moments differ. ``simulate`` and ``discretize`` work in the periods of the fitted panel;
    without one, in months and for ages 35 to 60.
    """

    model: "InfrequentShocks"
    context: InfrequentContext

    @cached_property
    def _theta(self) -> np.ndarray:
        return np.array([self.params[name] for name in NAMES])

    @property
    def _design(self) -> MomentDesign:
        return MomentDesign(*self.context.get("design", ()))

    def moments(self, table: Moments | pd.DataFrame | None = None) -> xr.DataArray:
        """Return the model's value of each row of a table, by default of the paper's 255 moments.

        These are population values, without cells or winsorising. At ``rho = 1`` they are the limits.
        """
        moments = as_moments(default_table(self._design) if table is None else table)
        values = evaluate(self._theta, encode(moments.frame))[:, 0]
        return xr.DataArray(values, {"moment": moments.labels}, "moment", "model")

    def cdf(self, x: ArrayLike, horizon: ArrayLike = 1) -> xr.DataArray:
        r"""Return :math:`\Pr[\Delta_k y_t \le x]`, mass at zero included, by ``horizon`` and ``x``."""
        return self._on_grid("cdf", MARGINAL, horizon, x=x)

    def joint_cdf(self, x1: ArrayLike, x2: ArrayLike, horizon: ArrayLike = 1) -> xr.DataArray:
        r"""Return :math:`\Pr[\Delta_k y_{t-k} \le x_1, \Delta_k y_t \le x_2]`: ``x1`` is the earlier change."""
        return self._on_grid("joint_cdf", JOINT, horizon, x1=x1, x2=x2)

    def conditional_cdf(
        self, x: ArrayLike, horizon: ArrayLike = 1, given: tuple[float, float] = (-BAND, BAND)
    ) -> xr.DataArray:
        r"""Return :math:`\Pr[\Delta_k y_t \le x \mid a \le \Delta_k y_{t-k} \le b]`, for ``given=(a, b)``.

        It is NaN where the condition has a probability below 1e-6.
        """
        if len(given) != 2 or not given[0] <= given[1]:
            raise ValueError(f"given must be an interval, such as (-0.01, 0.01), not {given!r}.")
        chance = self._on_grid("", JOINT, horizon, given, x=np.inf).drop_vars("x")
        return self._on_grid("conditional_cdf", CONDITIONAL, horizon, given, x=x).where(chance > 1e-6)

    def mass_at_zero(self, horizon: ArrayLike = 1) -> xr.DataArray:
        r"""Return :math:`\Pr[\Delta_k y_t = 0]`."""
        around = self.cdf([-2e-13, 0.0], horizon)
        return (around.isel(x=1, drop=True) - around.isel(x=0, drop=True)).clip(0).rename("mass_at_zero")

    def growth_moments(self, horizon: ArrayLike = (1, 12, 24, 36, 48, 60, 72)) -> xr.Dataset:
        r"""Return the ``mean``, ``variance``, ``skewness`` and excess ``kurtosis`` of :math:`\Delta_k y_t`."""
        names = enumerate(("mean", "variance", "skewness", "kurtosis"), cumulants.MEAN)
        return xr.Dataset({name: self._on_grid(name, kind, horizon) for kind, name in names})

    def autocovariance(self, lag: ArrayLike, horizon: ArrayLike = 12) -> xr.DataArray:
        r"""Return :math:`\mathrm{Cov}[\Delta_k y_t, \Delta_k y_{t-\ell}]`, also where the windows overlap."""
        return self._on_grid("autocovariance", cumulants.COVARIANCE, horizon, lag=_periods("lag", lag, 0))

    def annualize(
        self,
        unemployment: Unemployment | None = None,
        *,
        n: int = 20_000,
        years: int = 30,
        seed: int | None = 0,
    ) -> Panel:
        r"""Simulate log annual income, :math:`\log \sum_t (1 - u_t) \exp(y_t)` over the periods of each year.

        Parameters
        ----------
        unemployment
            The process of :math:`u_t`, started from its stationary law; by default nobody is unemployed. A year
            without income is a gap.
        n, years
            The size of the panel.
        seed
            The default gives every posterior draw the same random numbers.
        """
        self._require_calendar()
        year, rng = self._design.year, np.random.default_rng(seed)
        if self.context.get("years_per_period", 1) > 1:
            raise ValueError("A period of this process is longer than a year, so it has no annual income.")
        periods = year * check_count("years", years, 1, MAX_PERIODS // year)
        totals = np.full((years, check_count("n", n, 1, MAX_CELLS // periods)), -np.inf)
        working = None if unemployment is None else unemployment._employed(n, rng.spawn(1)[0])
        for t, (lasting, passing) in enumerate(self._paths(n, periods, rng)):
            y = lasting + passing if working is None else np.where(next(working), lasting + passing, -np.inf)
            totals[t // year] = np.logaddexp(totals[t // year], y)
        return Panel.from_array(np.where(np.isfinite(totals), totals, np.nan).T, per_year=1)

    def annual_moments(self, unemployment: Unemployment | None = None, **options: Any) -> xr.Dataset:
        """Return moments of the growth of annual income, from a simulation with the options of ``annualize``."""
        return annual.annual_moments(self.annualize(unemployment, **options))

    def annual_persistence(self, unemployment: Unemployment | None = None, **options: Any) -> xr.DataArray:
        r"""Return :math:`\partial Q(\tau \mid \bar y_{s-1}) / \partial \bar y_{s-1}` of log annual income.

        As in the paper, :math:`Q` is a quartic fitted at 11 quantiles. The options are those of ``annualize``.
        """
        return quantile_autoregression(self.annualize(unemployment, **{"n": 3000} | options), degree=4)

    def _on_grid(
        self,
        name: str,
        kind: int,
        horizon: ArrayLike,
        given: tuple[float, float] = (0.0, 0.0),
        **axes: ArrayLike,
    ) -> xr.DataArray:
        """Evaluate at every combination of the axes. A number gives no dimension."""
        grids = {"horizon": _periods("horizon", horizon, 1)} | {k: np.asarray(v) for k, v in axes.items()}
        for label, grid in grids.items():
            if grid.ndim > 1 or grid.dtype.kind not in "iuf" or np.isnan(grid).any():
                raise ValueError(f"{label} must be a number or a flat list of numbers, none of them NaN.")
        shape = [grid.size for grid in grids.values()]
        check_count("The number of points", int(np.prod(shape)), 1, _MAX_POINTS)
        mesh = dict(zip(grids, (m.ravel() for m in np.meshgrid(*grids.values(), indexing="ij")), strict=True))
        interval = (-np.inf, mesh["x1"]) if "x1" in mesh else given
        columns = np.broadcast_arrays(kind, mesh["horizon"], mesh[list(axes)[-1]] if axes else 0, *interval)
        values = evaluate(self._theta, np.column_stack(columns))[:, 0]
        if kind <= CONDITIONAL and np.isnan(values).any():
            raise ValueError("A shock without variance leaves over 1e8 components here. Shorten the horizon.")
        dims = [label for label, grid in grids.items() if grid.ndim]
        return xr.DataArray(values.reshape([grids[d].size for d in dims]), grids, dims, name)

    def _variances(self) -> dict[str, float]:
        """Variances of a period's permanent change, the persistent level, and each transitory component."""
        v = {name: float(value) for name, value in self.params.items()}

        def jump(shock: str) -> float:
            p = v[f"p_{shock}"]
            return p * v[f"sigma_{shock}"] ** 2 + p * (1 - p) * v.get(f"mu_{shock}", 0.0) ** 2

        # At rho = 1 there is no stationary law, and the component starts at zero.
        level = v["sigma_psi"] ** 2 / (1 - v["rho"] ** 2) if v["rho"] < 1 and v["p_psi"] > 0 else 0.0
        return {s: jump(s) for s in ("phi", "eta", "xi")} | {"psi": level, "epsilon": v["sigma_epsilon"] ** 2}

    def _origin(self) -> tuple[float, float]:
        """The mean and variance of the first z, set so that a simulation has those of the fitted panel's y."""
        if "level" not in self.context:
            return 0.0, 0.0
        (mean, variance, date, spread), v, parts = self.context["level"], self.params, self._variances()
        drift, walk = v["p_phi"] * v["mu_phi"], parts.pop("phi")
        rest = variance - sum(parts.values()) - date * walk - spread * drift**2
        return float(mean - date * drift - v["p_xi"] * v["mu_xi"]), max(float(rest), 0.0)

    def _paths(
        self, n: int, periods: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each period's z + p and its transitory part."""
        v, (mean, variance) = {k: float(value) for k, value in self.params.items()}, self._origin()

        def arrivals(shock: str) -> tuple[np.ndarray, np.ndarray]:
            hit = rng.random(n) < v[f"p_{shock}"]
            return hit, hit * (v.get(f"mu_{shock}", 0.0) + v[f"sigma_{shock}"] * rng.standard_normal(n))

        z = mean + np.sqrt(variance) * rng.standard_normal(n)
        p = np.sqrt(self._variances()["psi"]) * rng.standard_normal(n)
        for t in range(periods):
            if t:
                hit, shock = arrivals("psi")
                z, p = z + arrivals("phi")[1], np.where(hit, v["rho"] * p + shock, p)
            yield z + p, arrivals("eta")[1] + arrivals("xi")[1] + v["sigma_epsilon"] * rng.standard_normal(n)

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        year = self._design.year
        step = 1 if year > 1 else max(round(self.context.get("years_per_period", 1)), 1)
        return Panel.from_array(np.zeros((n, periods)), times=step * np.arange(periods), per_year=year)

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        return like.with_y(np.array([a + b for a, b in self._paths(like.n_people, like.n_periods, rng)]).T)

    def simulator(self, like: Panel) -> Callable[[Self, np.random.Generator], np.ndarray]:
        size = like.n_people, like.n_periods
        return lambda process, rng: np.array([a + b for a, b in process._paths(*size, rng)]).T

    def _require_calendar(self) -> None:
        if self.context.get("undated"):
            raise DataError(
                "The moments that were fitted do not say how long a period is. Give their table a column "
                "years_per_period, such as 1 for years or 0.0833 for months, and fit again."
            )

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        self._require_calendar()
        (first, last), length = self.context.get("ages", _AGES), self.context.get("years_per_period", 1 / 12)
        t, v, parts = np.arange(max(round((last - first) / length), 1) + 1), self.params, self._variances()
        lasting, passing = (np.array(part).T for part in zip(*self._paths(n, len(t), rng), strict=True))
        mean, start = self._origin()
        walk = parts["phi"] + (v["p_psi"] * v["sigma_psi"] ** 2 if v["rho"] == 1 else 0.0)
        variance = start + t * walk + parts["psi"]
        covariance = variance[:-1] - parts["psi"] * v["p_psi"] * (1 - v["rho"])
        exact = (mean + t * v["p_phi"] * v["mu_phi"], variance, covariance)
        return LifeCycle(np.round(first + t * length, 9), lasting, passing, exact)

    def over_ages(self, ages: tuple[float, float]) -> Self:
        first, last = self.context.get("ages", ages)
        last = max(last, ages[1] + 1 - self.context.get("years_per_period", 1 / 12))
        return type(self)(self.model, self.params, self.context | {"ages": [min(first, ages[0]), last]})

    def outcome(self) -> str:
        return "binned growth rates"

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        return dict(zip(NAMES, zip(LOWER, UPPER, strict=True), strict=True))

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self.scorer(panel)(self)

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        bins = Bins.of(self._design, panel, self.model.months)
        counts = bins.counts(panel.wide().y)
        return lambda process: counts @ np.log(bins.probabilities(process._theta)[:, 0])

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        if not panel.has_age:
            return self
        ages = cells.safe_range(panel.frame["age"].to_numpy(dtype=float), panel.person_index, min_cell)
        return type(self)(self.model, self.params, self.context | {"ages": list(ages)})


def _periods(label: str, values: ArrayLike, least: int) -> np.ndarray:
    array = np.asarray(values)
    if (
        array.dtype.kind not in "iuf"
        or not ((array >= least) & (array <= MAX_HORIZON) & (array % 1 == 0)).all()
    ):
        raise ValueError(f"{label} must be in whole periods from {least} to {MAX_HORIZON}, not {values!r}.")
    return array.astype(int)
