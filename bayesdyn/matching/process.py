"""Estimated distributions of independent factors."""

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
import xarray as xr

from bayesdyn.core.process import LifeCycle, Process
from bayesdyn.data import cells
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.panel import Panel
from bayesdyn.matching import distributions, windows
from bayesdyn.matching.prediction import predict

_REPORTED = (0.1, 0.5, 0.9)


class MatchingContext(TypedDict):
    """What gives the factors their meaning."""

    times: list[int]
    step: int
    factors: list[str]
    sizes: list[int]  # the people behind each factor
    start: NotRequired[str]  # how a fit was started; without it, from moments
    windows: NotRequired[list[int]]  # of an earnings process: the first date of each subpanel
    years: NotRequired[float]  # the length of its period
    ages: NotRequired[list[float]]  # its youngest and oldest age


def _pool_tails(points: np.ndarray, people: int, min_cell: int) -> np.ndarray:
    """Replace the points that stand for the ``min_cell`` most extreme people at each end by their mean."""
    count = -(-min_cell * len(points) // people)
    pooled = points.copy()
    pooled[:count] = points[:count].mean()
    pooled[-count:] = points[-count:].mean()
    return pooled


def as_table(data: Any, outcomes: int | None = None) -> Panel:
    """Return a Panel as it is, and make one from a person-by-outcome array."""
    if isinstance(data, Panel):
        return data
    if {"id", "y"} <= set(getattr(data, "columns", ())):
        raise DataError("This looks like a long table. Make it a Panel with bayesdyn.read_panel.")
    try:
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"Expected a Panel or an N by T array of numbers, not {type(data).__name__}."
        ) from None
    if values.ndim == 1:
        values = values[:, None] if outcomes in (None, 1) else values[None]
    if values.ndim == 2 and outcomes is not None and values.shape[1] != outcomes:
        raise DataError(
            f"The array has {values.shape[1]} columns, but the model has {outcomes} outcome(s). "
            "Give one row for each person and one column for each outcome."
        )
    if np.isinf(values).any():
        raise DataError(f"Row {np.argwhere(np.isinf(values))[0][0]} is infinite. Set such values to NaN.")
    return Panel.from_array(values, step=1)


class FactorProcess(distributions.Marginals, Process):
    """The distributions of the independent factors X in Y = mean + AX.

    ``params["factors"]`` holds each factor's sorted pseudo-observations and ``params["mean"]`` the mean of
    each outcome. An earnings process adds ``"initial"``, the persistent level at which people enter, and
    an AR(1) adds ``"rho"``.

    Densities use a normal kernel with Silverman's robust bandwidth. In a simulation, a date without an estimate
    borrows the nearest date's shocks, and the level at entry has the shape of people's first y, less the transitory
    variance. A Markov chain pools all dates.
    """

    context: MatchingContext

    def expectation(self, y: Any, factor: str | int | None = None) -> xr.DataArray:
        r"""Return the best predictor :math:`E(X_k \mid Y = y)`, with dims (factor, person).

        Write :math:`Y = B X^B + C X^C` with :math:`C` invertible. Pseudo-observations of :math:`X^B` are
        averaged with weights :math:`f_{X^C}(C^{-1}(y - B X^B))`, and :math:`X^C` follows by linearity.

        Parameters
        ----------
        y
            A ``Panel``, an N by T array or one person's outcomes. Missing outcomes are integrated out. An
            earnings process takes levels, and predicts each shock from the first window that estimates it.
        factor
            A name or a position, to get that factor alone.
        """
        names, points, sizes = self._marginals()
        if factor is not None and not isinstance(factor, str):
            check_choice("factor", factor, range(len(names)))
            factor = names[factor]
        if factor is not None:
            check_choice("factor", factor, names)
        times, model = np.array(self.context["times"]), self.model
        panel = as_table(y, len(times))
        if isinstance(y, Panel):
            wide, people = panel.wide(), panel.wide().ids.to_numpy()
            values = np.full((len(people), len(times)), np.nan)
            if model._form == "deconvolution" or (not model._rolling and len(wide.times) == len(times)):
                columns = np.arange(len(wide.times))
            else:
                columns = self._positions(wide.times)
            if len(wide.times) > len(times) == 1 or not (columns >= 0).any():
                raise DataError(f"Column 'time' does not match the fit's, {times[0]} to {times[-1]}.")
            values[:, columns[columns >= 0]] = wide.y[:, columns >= 0]
        else:
            values = np.asarray(y, dtype=float).reshape(-1, len(times))
            people = np.arange(len(values))
        values = values - self.params["mean"]
        if model._rolling:
            predicted = self._predict_shocks(values)
        elif model._form == "deconvolution":
            both = np.stack([points[0], distributions.regrid(model.noise, points.shape[1])])
            predicted = predict(values, np.ones((1, 2)), both, sizes[0])[:1]
        else:
            predicted = predict(values, model._matrix(len(times)), points, sizes[0])
        result = self._by_factor(predicted, "expectation", "person", people)
        return result if factor is None else result.sel(factor=factor)

    def _predict_shocks(self, y: np.ndarray) -> np.ndarray:
        periods, step, firsts = self.model.periods, self.context["step"], self.context["windows"]
        changes, rho = periods - 1, self._rho
        loadings = np.hstack([np.eye(changes), np.eye(changes, periods, 1) - rho * np.eye(changes, periods)])
        by_window = []
        for first in firsts:
            dates = first + step * np.arange(periods)
            points = np.vstack([self._shocks("permanent", dates[1:]), self._shocks("transitory", dates)])
            growth = windows.changes(y, self.context["times"].index(first), periods, rho)
            x = predict(growth, loadings, points, max(self.context["sizes"]))
            x[0] -= rho * x[changes]
            x[changes - 1] += x[-1]
            by_window.append(np.vstack([x[:changes], x[changes + 1 : -1]]))
        sources = windows.factor_sources(firsts, periods, step).values()
        return np.array([by_window[window][column] for (window, column), *_ in sources])

    @property
    def _rho(self) -> float:
        return float(self.params.get("rho", 1.0))

    def _positions(self, dates: np.ndarray) -> np.ndarray:
        """The place of each date among the fitted ones, or -1."""
        known = {time: position for position, time in enumerate(self.context["times"])}
        return np.array([known.get(date, -1) for date in dates])

    def _dated(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the permanent or the transitory shocks, and their dates."""
        names = self.context["factors"]
        rows = [row for row, name in enumerate(names) if name.startswith(kind)]
        return np.array(rows), np.array([int(names[row].split()[1]) for row in rows])

    def _shocks(self, kind: str, dates: np.ndarray) -> np.ndarray:
        """The distribution at each date, or at the nearest one that has an estimate."""
        rows, known = self._dated(kind)
        return self.params["factors"][rows[np.abs(dates[:, None] - known).argmin(axis=1)]]

    def _marginals(self) -> tuple[Sequence[str], np.ndarray, Sequence[int]]:
        return self.context["factors"], self.params["factors"], self.context["sizes"]

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"factors": ("factor", "point"), "mean": ("time",), "initial": ("point",)}

    def parameter_coords(self) -> Mapping[str, Sequence[Any]]:
        return {"factor": self.context["factors"], "time": self.context["times"]}

    def reported(self) -> Mapping[str, xr.DataArray]:
        moments = self.moments()
        names = ["mean"] * (self.model._form == "deconvolution") + ["variance", "skewness", "kurtosis"]
        rows = {"rho": xr.DataArray(self._rho)} if "rho" in self.params else {}
        rows |= {name: moments.sel(moment=name) for name in names}
        return rows | {"quantile": self.quantiles(_REPORTED)}

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        """Pool each factor's outermost points, which follow outliers, and trim thin dates and ages."""
        sizes = self.context["sizes"]
        if 2 * min_cell > min(sizes):
            raise DataError(
                f"A factor rests on {min(sizes)} people, so min_cell can be at most half of that."
            )
        factors = zip(self.params["factors"], sizes, strict=True)
        params = self.params | {"factors": np.array([_pool_tails(x, n, min_cell) for x, n in factors])}
        context = self.context.copy()
        if self.model._rolling:
            wide = panel.wide()
            seen = ~np.isnan(wide.y)
            params["initial"] = _pool_tails(params["initial"], panel.n_people, min_cell)
            params["mean"] = cells.interpolate_thin(params["mean"], seen.sum(axis=0), min_cell)
            if wide.age is not None:
                ages = cells.safe_range(wide.age[seen], np.nonzero(seen)[0], min_cell)
                context["ages"] = np.floor(ages).tolist()
        return type(self)(self.model, params, context)

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        times, step = self.context["times"], self.context["step"]
        if self.model._rolling:
            times = [times[0] + step * period for period in range(periods)]
        elif periods != len(times):
            raise ValueError(f"This model has {len(times)} outcome(s), so periods must be {len(times)}.")
        ages = self.context.get("ages")
        age = None if ages is None else ages[0] + self.context["years"] * np.arange(periods)
        return Panel.from_array(np.zeros((n, periods)), times=times, age=age, step=step)

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        wide, step, times = like.wide(), self.context["step"], np.array(self.context["times"])
        n = like.n_people
        if self.model._rolling:
            if like.step % step and like.n_periods > 1:
                raise DataError(
                    f"Column 'time' moves in steps of {like.step}, but the process in steps of {step}."
                )
            dates = np.arange(wide.times[0], wide.times[-1] + 1, step)
            columns = (wide.times - dates[0]) // step
            entry = columns[np.isnan(wide.y).argmin(axis=1)]
            persistent, transitory = self._paths(dates, entry, rng)
            y = (persistent + transitory)[:, columns] + np.interp(wide.times, times, self.params["mean"])
            return like.with_y(y)
        columns = np.arange(len(times)) if like.n_periods == len(times) else self._positions(wide.times)
        if (columns[~np.isnan(wide.y).all(axis=0)] < 0).any():
            raise DataError(
                f"The model has {len(times)} outcome(s), but 'time' has {like.n_periods} periods."
            )
        x = np.array([rng.choice(row, n) for row in self.params["factors"]])
        y = x.T @ self.model._matrix(len(times)).T + self.params["mean"]
        if self.model._form == "deconvolution":
            y += rng.choice(self.model.noise, (n, 1))
        return like.with_y(y[:, columns])

    def _paths(
        self, dates: np.ndarray, entry: np.ndarray, rng: np.random.Generator, pooled: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The two components (person, date). The persistent one starts afresh at each person's entry."""
        n, parts = len(entry), []
        for kind in ("permanent", "transitory"):
            everything = self.params["factors"][self._dated(kind)[0]].ravel()
            sources = [everything] * len(dates) if pooled else self._shocks(kind, dates)
            parts.append(np.array([rng.choice(source, n) for source in sources]))
        level, initial = parts[0], rng.choice(self.params["initial"], n)
        for t in range(len(dates)):
            level[t] = np.where(entry >= t, initial, self._rho * level[t - 1] + level[t])
        return level.T, parts[1].T

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        """Shocks vary by date and not by age, so a cohort draws them from all dates pooled."""
        if not self.model._rolling:
            raise NotImplementedError(
                "Only LatentMatching.permanent_transitory and .ar1 are life-cycle earnings processes."
            )
        ages = np.arange(len(self.context["times"]))
        if "ages" in self.context:
            (young, old), years = self.context["ages"], self.context["years"]
            ages = young + years * np.arange(max(int((old - young) / years + 1e-9), 1) + 1)
        return LifeCycle(ages, *self._paths(ages, np.zeros(n, dtype=int), rng, pooled=True))
