"""The process of Stata's gmmcovearn, with parameter values."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.components import pooled_moments, timeline
from bayesdyn.core.process import Process
from bayesdyn.data import cells as small_cells
from bayesdyn.data.errors import DataError, suggestion
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.components.pooled_model import PooledComponents

BY_PERIOD = ("loading_permanent", "loading_persistent")
BY_COHORT = ("loading_cohort_permanent", "loading_cohort_persistent")


class PooledContext(TypedDict):
    """The constants of a process."""

    periods: list[int]  # every date from the first to the last
    dated: list[int]  # those that have moments; the first has loadings of 1
    cohorts: list[int | float | str]  # the first has loadings of 1
    careers: timeline.ComponentsContext  # how experience is counted
    experience: list[list[float]]  # its mean by cohort and period
    experience_squared: list[list[float]]


def parts(
    params: Mapping[str, np.ndarray], context: PooledContext, cells: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return the permanent and the persistent part of each covariance. The parameters may be complex."""
    group, earlier, later = (cells[name] for name in ("group", "earlier", "later"))
    h, square = (np.nan_to_num(cells[name]) for name in ("experience", "experience_squared"))
    lag = later - earlier
    h_later = cells.get("experience_later", h + lag)
    product = cells.get("experience_product", square + lag * h)
    permanent = (
        params["var_alpha"]
        + params.get("var_beta", 0) * product
        + params.get("cov_alpha_beta", 0) * (h + h_later)
        + params.get("var_walk", 0) * h
    )
    rho, shock, theta = params["rho"], params["var_ar"], params.get("theta", 0)
    variance = [params["var_ar_initial"]]
    for _ in context["periods"][1:]:
        variance.append(rho**2 * variance[-1] + shock * (1 + theta**2 + 2 * rho * theta))
    now = np.array(variance)[earlier]
    persistent = np.where(lag == 0, now, rho ** np.maximum(lag - 1, 0) * (rho * now + theta * shock))
    scaled = []
    for part, (by_period, by_cohort) in zip((permanent, persistent), loadings(params, context), strict=True):
        scaled.append(part * by_period[earlier] * by_period[later] * by_cohort[group] ** 2)
    return np.array(scaled)


def loadings(params: Mapping[str, np.ndarray], context: PooledContext) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for the permanent and then the persistent part, the loading of every period and of every cohort."""
    latest = np.searchsorted(context["dated"], context["periods"], side="right") - 1
    return [
        (np.append(1, params[by_period])[latest], np.append(1, params.get(by_cohort, [])))
        for by_period, by_cohort in zip(BY_PERIOD, BY_COHORT, strict=True)
    ]


class PooledProcess(Process):
    r"""Earnings :math:`y = q_c p_t (\alpha + \beta h + u) + s_c \lambda_t v`, with :math:`v` an ARMA(1,1)."""

    model: "PooledComponents"
    context: PooledContext

    def variance_decomposition(self) -> xr.DataArray:
        """Return the permanent and the persistent part of the variance, by ``component``, ``cohort`` and ``period``."""
        context = self.context
        group, period = np.indices((len(context["cohorts"]), len(context["periods"]))).reshape(2, -1)
        cells: dict[str, np.ndarray] = {"group": group, "earlier": period, "later": period}
        cells["experience"] = np.ravel(context["experience"])
        cells["experience_squared"] = np.ravel(context["experience_squared"])
        coords = {
            "component": ["permanent", "persistent"],
            "cohort": context["cohorts"],
            "period": context["periods"],
        }
        values = parts(self.params, context, cells).reshape(2, len(context["cohorts"]), -1)
        return xr.DataArray(values, coords, name="variance")

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return dict.fromkeys(BY_PERIOD, ("loading_period",)) | dict.fromkeys(BY_COHORT, ("loading_cohort",))

    def parameter_coords(self) -> Mapping[str, Sequence[int | float | str]]:
        return {"loading_period": self.context["dated"][1:], "loading_cohort": self.context["cohorts"][1:]}

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        bounds = {name: (0.0, np.inf) for name in self.params if name.startswith(("var_", "loading_"))}
        return bounds | {"rho": (-1.0, 1.0), "theta": (-1.0, 1.0)}

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        context = self.context.copy()
        group = self.groups(panel)
        if (smallest := np.bincount(group).min()) < min_cell:
            raise DataError(f"A cohort has {smallest} people, fewer than min_cell={min_cell}. Merge cohorts.")
        counts = pd.DataFrame(~np.isnan(panel.wide().y)).groupby(group).sum().to_numpy()
        for name in ("experience", "experience_squared"):
            rows = zip(context[name], counts, strict=True)
            context[name] = [small_cells.interpolate_thin(np.array(v), n, min_cell).tolist() for v, n in rows]
        dated = counts.sum(axis=0)[np.isin(context["periods"], context["dated"][1:])]
        smoothed = {
            name: small_cells.interpolate_thin(self.params[name], dated, min_cell) for name in BY_PERIOD
        }
        return type(self)(self.model, self.params | smoothed, context)

    def groups(self, panel: Panel) -> np.ndarray:
        """Return the position of each person's cohort among those of the process."""
        cohorts = self.context["cohorts"]
        labels = pooled_moments.cohort_of_each(panel, self.model.cohorts)
        if (position := pd.Index(cohorts).get_indexer(labels)).min() < 0:
            unknown = labels[position.argmin()]
            raise DataError(f"The process has no cohort {unknown!r}. {suggestion(unknown, cohorts)}")
        return position

    def experience(self, panel: Panel) -> np.ndarray:
        """Return each person's experience in the panel's first period."""
        return experience_paths(self, panel)[:, 0]

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        context = self.context
        careers = context["careers"]
        group = np.arange(n) % len(context["cohorts"])
        h = np.round(np.array(context["experience"])[group, :1]) + np.arange(periods)
        step = careers.get("step", 1)
        age = careers["origin"] + h * careers["years"] if careers.get("clock") == "age" else None
        times = context["periods"][0] + step * np.arange(periods)
        frame = Panel.from_array(np.zeros(h.shape), times=times, age=age).frame
        if self.model.experience is not None:
            frame[self.model.experience] = h.ravel()
        if self.model.cohorts is not None:
            frame[self.model.cohorts] = np.repeat(np.array(context["cohorts"])[group], periods)
        return Panel(frame, step=step)

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        context, params, times = self.context, self.params, like.wide().times
        if (position := pd.Index(context["periods"]).get_indexer(times)).min() < 0:
            raise DataError(
                f"The process has loadings only for {context['periods'][0]} to {context['periods'][-1]}."
            )
        h = np.maximum.accumulate(np.maximum(experience_paths(self, like), 0), axis=1)
        cov = params.get("cov_alpha_beta", 0)
        traits = [[params["var_alpha"], cov], [cov, params.get("var_beta", 0)]]
        alpha, beta = rng.multivariate_normal([0, 0], np.array(traits), len(h), method="eigh").T
        steps = np.sqrt(params.get("var_walk", 0) * np.diff(h, prepend=0)) * rng.standard_normal(h.shape)
        permanent = alpha[:, None] + beta[:, None] * h + steps.cumsum(axis=1)
        group = self.groups(like)
        y = np.zeros(h.shape)
        components = (permanent, self._arma(len(h), rng)[:, position])
        for part, (by_period, by_cohort) in zip(components, loadings(params, context), strict=True):
            y += part * by_period[position] * by_cohort[group, None]
        return like.with_y(y)

    def _arma(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """v in every period. Its first value holds the first shock, and is independent of it otherwise."""
        params = self.params
        theta = params.get("theta", 0)
        shocks = np.sqrt(params["var_ar"]) * rng.standard_normal((n, len(self.context["periods"])))
        rest = params["var_ar_initial"] - params["var_ar"]
        v = shocks.copy()
        if rest >= 0:
            v[:, 0] += np.sqrt(rest) * rng.standard_normal(n)
        else:  # no such process exists, so its variance is kept and its covariance with the shock is not
            v[:, 0] *= np.sqrt(params["var_ar_initial"] / params["var_ar"])
        for period in range(1, v.shape[1]):
            v[:, period] += params["rho"] * v[:, period - 1] + theta * shocks[:, period - 1]
        return v


def experience_paths(process: PooledProcess, panel: Panel) -> np.ndarray:
    """Return experience by person and period, in periods of the process."""
    model, careers = process.model, process.context["careers"]
    times = panel.wide().times
    elapsed = (times - times[0]) / careers.get("step", panel.step)
    if not (model.slope or model.walk):
        return np.zeros((panel.n_people, 1)) + elapsed
    if model.experience is None:
        return timeline.careers(panel, None, careers).experience[:, None] + elapsed
    aligned = timeline.aligned(panel, careers)
    years = careers.get("years", aligned.years_per_period)
    return pooled_moments.reported_experience(aligned, model.experience, years)[:, elapsed.astype(int)]
