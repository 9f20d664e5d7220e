"""The error-components process with parameter values."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.components import aggregation, annual, dated_risk, forecast, frequency, partial_years, timeline
from bayesdyn.components.covariance import Levels
from bayesdyn.components.filtering import GaussianFilter
from bayesdyn.components.parameters import ALPHA, BETA, COV, INITIAL, PARTS, RHO, THETA, ParameterVector
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.process import LifeCycle, Process, as_panel
from bayesdyn.data import cells as small_cells
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

COMPONENTS = ("heterogeneity", "walk", "ar", "transitory")
# What a process made from given values assumes where nothing says otherwise.
FIRST_AGE = 25.0
CAREER = 40
_BEFORE_LOADINGS = -(2**40)  # a date at which every loading is still 1


class ComponentsProcess(Process):
    r"""Earnings :math:`y = m_t + p_t(\alpha + \beta h + u) + z + \phi_t(\epsilon + \theta\epsilon_{-1})`."""

    model: "ErrorComponents"
    context: ComponentsContext
    #: What holds for the cohort of the process from which this one was derived.
    inherited_cautions: Sequence[str] = ()

    @cached_property
    def vector(self) -> ParameterVector:
        """The place of each parameter in ``theta``."""
        return ParameterVector(self.model, self.context)

    @cached_property
    def theta(self) -> np.ndarray:
        """All parameters as one vector."""
        return self.vector.pack(self.params)

    def autocovariance(
        self,
        experience: ArrayLike | None = None,
        lags: ArrayLike | None = None,
        *,
        cohort: float | None = None,
    ) -> xr.DataArray:
        r"""Return :math:`\mathrm{cov}(y_h, y_{h+k})`, with dims ``experience`` and ``lag``.

        Parameters
        ----------
        experience, lags
            Values of :math:`h` and :math:`k`, in periods; by default 0 to the longest career fitted.
        cohort
            The date at which experience is 0, which picks the time loadings. Without it they are all 1.
        """
        ages, lags = self._axis("experience", experience), self._axis("lags", lags)
        if np.any(lags % 1):
            raise ValueError("lags must be whole numbers of periods.")
        h, k = (grid.ravel() for grid in np.meshgrid(ages, lags, indexing="ij"))
        period = (_BEFORE_LOADINGS if cohort is None else cohort) + h * self.context.get("step", 1)
        values = Levels(self.vector, h, period, k).values(self.theta).reshape(len(ages), len(lags))
        coords = self._ages(ages) | {"lag": lags.astype(int)}
        return xr.DataArray(values, coords, ("experience", "lag"), "autocovariance")

    def variance_decomposition(
        self, experience: ArrayLike | None = None, *, by: str = "experience", periods: ArrayLike | None = None
    ) -> xr.DataArray:
        r"""Split the variance of y into heterogeneity (:math:`\alpha + \beta h`), walk, AR(1) and transitory.

        Parameters
        ----------
        experience
            Values of :math:`h`, in periods; by default 0 to the longest career fitted.
        by
            ``"experience"`` gives dims ``component`` and ``experience``, with every time loading at 1.
            ``"period"`` adds the dim ``period``, with the loadings of each date.
        periods
            The dates; by default those fitted. Giving them implies ``by="period"``.
        """
        check_choice("value of by", by, ("experience", "period"))
        ages, dated = self._axis("experience", experience), by == "period" or periods is not None
        if dated and periods is None and "periods" not in self.context:
            raise ValueError("This process was not fitted to dates. Give periods=.")
        dates = np.ravel(self.context.get("periods", []) if periods is None else periods)
        h, t = (
            grid.ravel() for grid in np.meshgrid(ages, dates if dated else _BEFORE_LOADINGS, indexing="ij")
        )
        parts = Levels(self.vector, h, t, np.zeros(len(h))).parts(self.theta).reshape(4, len(ages), -1)
        coords = {"component": list(COMPONENTS), **self._ages(ages)}
        result = xr.DataArray(parts, coords, ("component", "experience", "period"), "variance")
        return result.assign_coords(period=dates) if dated else result.squeeze("period")

    def smooth(self, panel: Panel) -> xr.Dataset:
        r"""Return each component's expectation given all of a person's observations.

        Returns
        -------
        xarray.Dataset
            By ``id`` and ``time``: ``permanent``, :math:`p_t(\alpha + \beta h + u)`, and ``persistent``,
            :math:`z`, from a person's first observation to her last, gaps included; and ``transitory`` where
            y is observed. With ``mean``, by ``time``, they add up to y. By ``id``: ``slope``, :math:`\beta`.
        """
        people = timeline.careers(as_panel(panel), self.model.experience, self.context)
        states = GaussianFilter.of(self.vector, people).smooth(self.theta)
        slope = states[np.arange(len(states)), timeline.first_seen(people.y), 2]
        if np.isnan(slope).any():
            raise DataError(
                f"The process gives person {panel.wide().ids[np.isnan(slope)][0]} zero density, so there is "
                "nothing to smooth. It needs a transitory shock."
            )
        cells = ("id", "time")
        variables = {
            "permanent": (cells, states[..., 0]),
            "persistent": (cells, states[..., 1]),
            "transitory": (cells, people.y - states[..., 0] - states[..., 1]),
            "mean": ("time", timeline.mean_at(self.context, people.times)),
            "slope": ("id", slope),
        }
        return xr.Dataset(variables, {"id": panel.wide().ids.to_numpy(), "time": people.times})

    def steady(self, time: int | None = None) -> Self:
        """Return the process with the risk of one date for ever: the time loadings move into the variances.

        Parameters
        ----------
        time
            One of the dates fitted. By default each variance takes its mean over them all.

        Examples
        --------
        >>> fit = bd.ErrorComponents.canonical(loadings=["transitory"]).fit(bd.datasets.nlsy(), seed=1)
        >>> fit.process.steady(1985).params["loading_transitory"].tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
        """
        return self.with_params(dated_risk.held(self, time))

    def annual(self) -> Self:
        r"""Return the annual process of which this one, fitted to waves :math:`k` years apart, is every k-th year.

        :math:`\rho` becomes :math:`\rho^{1/k}`, and the shocks of a period are shared among its years. Time
        loadings, a moving average and variances that change with age are not identified between waves.

        Examples
        --------
        >>> waves = bd.datasets.nlsy().where("time % 2 == 0")
        >>> bd.ErrorComponents.canonical().fit(waves, seed=1).process.annual().context["years"]
        1.0
        """
        process = type(self)(self.model, *annual.from_waves(self))
        process.fit_cautions = self.fit_cautions
        return process

    def annualize(
        self,
        periods: int | None = None,
        *,
        model: "ErrorComponents | None" = None,
        n: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return the parameters that annual data from this process would give, with time loadings at 1.

        The annual model is fitted by equally weighted minimum distance to the autocovariances of annual y.

        Parameters
        ----------
        periods
            Periods in a year; by default as in the data fitted, or else 4.
        model
            The annual specification; by default this one without time loadings.
        n, seed
            Without ``n``, annual y is the mean of the year's y, whose autocovariances are exact. With it,
            annual y is the log of the year's total earnings, on ``n`` simulated people.
        """
        return annual.annualize(self, periods, model, n, seed)

    def _axis(self, name: str, values: ArrayLike | None) -> np.ndarray:
        if values is None:
            return np.arange(self.career())
        axis = np.ravel(values)
        if not axis.size or axis.dtype.kind not in "iuf" or not np.all((axis >= 0) & (axis <= MAX_PERIODS)):
            raise ValueError(f"{name} must be numbers from 0 to {MAX_PERIODS:,}, not {values!r}.")
        return axis

    def career(self) -> int:
        """The number of periods that a cohort is followed for."""
        return self.context.get("career") or int(self.context.get("oldest", CAREER - 1)) + 1

    def _first_age(self) -> float | None:
        return self.context["origin"] if self.context.get("clock") == "age" else None

    def _ages(self, experience: np.ndarray) -> dict[str, Any]:
        coords: dict[str, Any] = {"experience": experience}
        if (first := self._first_age()) is not None:
            coords["age"] = ("experience", first + experience * self.context.get("years", 1))
        return coords

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {name: (self.vector.axis(name)[0],) for name, value in self.params.items() if value.ndim}

    def parameter_coords(self) -> Mapping[str, Sequence[Any]]:
        return dict(self.vector.axis(name) for name, value in self.params.items() if value.ndim)

    def outcome(self) -> str:
        return "y"

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        positive = [name for name in self.params if name.startswith(("var_", "loading_"))]
        bounds = {name: (0.0, np.inf) for name in positive if not name.endswith("_powers")}
        least_rho = aggregation.LEAST_RHO if self.model.subperiods > 1 else -1.0
        return bounds | {"rho": (least_rho, 1.0), "theta": (-1.0, 1.0)}

    def check_params(self) -> None:
        most = np.sqrt(self.theta[ALPHA] * self.theta[BETA])
        if abs(self.theta[COV]) > most * (1 + 1e-9):
            raise ValueError(f"cov_alpha_beta implies an impossible correlation. Keep it within {most:.3g}.")
        for shock, at in self.vector.shocks.items():
            if (self.vector.powers(shock, np.arange(self.career())) @ self.theta[at]).min() < -1e-12:
                raise ValueError(f"var_{shock} and var_{shock}_powers give a negative variance at some ages.")

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self.scorer(panel)(self)

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        kalman = GaussianFilter.of(self.vector, timeline.careers(panel, self.model.experience, self.context))
        return lambda process: kalman.by_person(self.vector.pack(process.params))

    def forecast_paths(self, panel: Panel, horizon: int, draws: int, rng: np.random.Generator) -> np.ndarray:
        return forecast.paths(self, panel, horizon, draws, rng)

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        people = timeline.careers(panel, self.model.experience, self.context)
        counts = (~np.isnan(people.y)).sum(axis=0)[np.isin(people.times, self.context["periods"])]
        context = self.context.copy()
        context["means"] = small_cells.interpolate_thin(np.array(context["means"]), counts, min_cell).tolist()
        context["oldest"] = float(np.sort(timeline.last_experience(people))[-min_cell])
        # The loading of a thin period is the size of a few people's deviations.
        params = dict(self.params)
        for part, dates in context["loadings"].items():
            spans = np.searchsorted(context["periods"], dates)
            name = f"loading_{part}"
            params[name] = small_cells.interpolate_thin(
                params[name], np.maximum.reduceat(counts, spans), min_cell
            )
        rare = partial_years.marks(people, self.context).any(axis=2).sum(axis=1) < min_cell
        for name in {"mean_partial", "var_partial"} & set(params):
            params[name] = np.where(rare, 0.0, params[name])
        return type(self)(self.model, params, context)

    def partial_effects(self, people: timeline.PanelTimeline) -> tuple[np.ndarray, np.ndarray]:
        """What partial years add to the mean and to the variance of y, by person and period."""
        marked = partial_years.marks(people, self.context)
        means, variances = self.theta[[self.vector.partial_means, self.vector.partial_variances]]
        return np.tensordot(means, marked, 1), np.tensordot(variances, marked, 1)

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        context, steps = self.context, np.arange(periods)
        step, first = context.get("step", 1), self._first_age()
        age = (FIRST_AGE if first is None else first) + steps * context.get("years", 1)
        panel = Panel.from_array(
            np.zeros((n, periods)),
            times=context.get("periods", [0])[0] + step * steps,
            age=age if context.get("clock", "age") == "age" else None,
            step=step,
            per_year=context.get("per_year"),
        )
        column = self.model.experience
        return panel if column is None else panel.with_y(np.zeros(len(panel)), **{column: np.tile(steps, n)})

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        like = timeline.aligned(like, self.context)
        people = timeline.careers(like, self.model.experience, self.context)
        persistent, transitory = self.paths(people.experience, people.times, people.step, rng)
        if self.vector.partial_kinds:
            means, variances = self.partial_effects(people)
            transitory += rng.normal(means, np.sqrt(variances))
        return like.with_y(timeline.mean_at(self.context, people.times) + persistent + transitory)

    def simulator(self, like: Panel) -> Callable[[Self, np.random.Generator], Panel | np.ndarray]:
        if self.vector.partial_kinds or timeline.aligned(like, self.context) is not like:
            return super().simulator(like)
        people = timeline.careers(like, self.model.experience, self.context)
        start, times, means = people.experience, people.times, timeline.mean_at(self.context, people.times)
        return lambda process, rng: means + np.add(*process.paths(start, times, like.step, rng))

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        steps, first = np.arange(self.career()), self._first_age()
        ages = (first or 0.0) + steps * self.context.get("years", 1)
        variances, covariances = (
            Levels(self.vector, h, _BEFORE_LOADINGS + h, np.full(len(h), lag)).parts(self.theta)
            for lag, h in ((0, steps), (1, steps[:-1]))
        )
        lasting, shocks = (
            (np.zeros(len(steps)), variances[parts].sum(axis=0), covariances[parts].sum(axis=0))
            for parts in (slice(0, 3), slice(1, 3))
        )
        alpha, beta = traits = self._traits(n, rng)
        paths = self.paths(np.zeros(n), _BEFORE_LOADINGS + steps, 1, rng, traits)
        fixed = alpha[:, None] + beta[:, None] * steps if self.model.intercept or self.model.slope else None
        return LifeCycle(ages, *paths, exact=lasting, fixed=fixed, exact_rest=shocks)

    def life_cycle_cautions(self) -> list[str]:
        return [*self.inherited_cautions, *dated_risk.cautions(self)]

    def is_gaussian(self) -> bool:
        return True

    def held_at(self, at: Mapping[str, Any]) -> Self:
        for name in at:
            check_choice("key of at", name, ["time"])
        return self.steady(at["time"])

    def at_frequency(self, periods_per_year: int) -> Process:
        return frequency.shorter(self, periods_per_year)

    def over_ages(self, ages: tuple[float, float]) -> Self:
        first, years = self._first_age(), self.context.get("years", 1)
        first = float(ages[0]) if first is None else first
        career = int((ages[1] + max(1 - years, 0) - first) / years + 1e-6) + 1
        context: ComponentsContext = {"clock": "age", "origin": first, "career": max(career, 2)}
        process = type(self)(self.model, self.params, self.context | context)
        process.inherited_cautions = self.inherited_cautions
        return process

    def oldest_seen(self) -> float | None:
        first = self._first_age()
        return (
            None
            if first is None or "years" not in self.context
            else first + (self.career() - 1) * self.context["years"]
        )

    def _traits(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each person's intercept and slope."""
        theta = self.theta
        first, second = rng.standard_normal((2, n))
        shared = theta[COV] / np.sqrt(theta[ALPHA]) if theta[ALPHA] > 0 else 0.0
        return np.sqrt(theta[ALPHA]) * first, shared * first + np.sqrt(
            max(theta[BETA] - shared**2, 0)
        ) * second

    def paths(
        self,
        start: np.ndarray,
        times: np.ndarray,
        step: int,
        rng: np.random.Generator,
        traits: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate the lasting and transitory parts of people with experience ``start`` at ``times[0]``."""
        vector, theta, n = self.vector, self.theta, len(start)
        starts, cohort = np.unique(start, return_inverse=True)

        def variance(shock: str, h: np.ndarray) -> np.ndarray:
            return vector.powers(shock, h) @ theta[vector.shocks[shock]]

        def normal(variances: np.ndarray) -> np.ndarray:
            return np.sqrt(np.maximum(variances, 0))[cohort] * rng.standard_normal(n)

        def within_period(
            shock: str, rho: float, at_start: np.ndarray, added: np.ndarray
        ) -> np.ndarray | float:
            """A period's mean less its start, given what its shocks have added by its end."""
            if not getattr(self.model, shock):
                return 0.0
            a, c, d = aggregation.averaging(rho, self.model.subperiods)
            return (a - 1) * at_start + c * added + normal((d - c**2) * variance(shock, starts))

        alpha, beta = traits or self._traits(n, rng)
        walk, ar, before = np.zeros(n), np.zeros(n), normal(variance("transitory", starts - 1))
        lasting, transitory = np.empty((2, n, len(times)))
        subperiods = self.model.subperiods
        # Where shocks arrive within periods, `walk` and `ar` are their values at a period's start.
        for t in range(-max(int(starts[-1] + 1e-9), 0), len(times) + (subperiods > 1)):
            h = np.round(starts + t, 9)
            load, scale, phi = (theta[vector.loading_slots(part, times[0] + t * step)] for part in PARTS)
            length = np.clip(h, 0, 1)  # nothing before entry, then perhaps part of a period
            initial = ((h >= 0) & (h < 1)) * theta[INITIAL] * (1 - length * (1 - theta[RHO] ** 2))
            step_of_walk = normal(length * variance("walk", h))
            step_of_ar = scale * normal(length * variance("ar", h) + initial)
            if subperiods > 1 and t > 0:
                lasting[:, t - 1] += within_period("walk", 1.0, walk, step_of_walk)
                lasting[:, t - 1] += within_period("ar", theta[RHO], ar, step_of_ar)
            walk = walk + step_of_walk
            ar = theta[RHO] * ar + step_of_ar
            if 0 <= t < len(times):
                shock = normal(variance("transitory", h))
                lasting[:, t] = load * (alpha + beta * h[cohort] + walk) + ar
                transitory[:, t], before = phi * (shock + theta[THETA] * before), shock
        return lasting, transitory
