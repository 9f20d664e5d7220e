"""The linear model of income and consumption growth, and its covariances."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayesdyn.consumption.basis import read_logs
from bayesdyn.consumption.insurance_kernel import normal_loglik
from bayesdyn.consumption.process import like_column
from bayesdyn.core.process import Process
from bayesdyn.data.clusters import BY_PERSON, Independent
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS
from bayesdyn.nonlinear.process import as_ranks

if TYPE_CHECKING:
    from bayesdyn.consumption.insurance import PartialInsurance

LEAST_COUNT = 10  # households behind a moment
SHOCKS = ("permanent", "transitory", "error")
MAX_CHANGES = 100


class InsuranceContext(TypedDict):
    """The constants of a process."""

    step: int  # units of `time` in a period
    years: float  # in a period
    span: list[int]  # the dates of the first and the last change
    spread: float  # the s.d. of y, from which simulated levels start
    dates: dict[str, list[int]]  # by shock, those that have a variance of their own


class Changes(NamedTuple):
    """Each person's changes in income and then in consumption, with NaN in gaps."""

    dates: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    clusters: Independent = BY_PERSON


def read_changes(model: "PartialInsurance", panel: Panel, step: int) -> Changes:
    """Return the changes of a panel."""
    wide = panel.wide()
    if panel.n_periods > MAX_CHANGES:
        raise DataError(f"PartialInsurance takes at most {MAX_CHANGES} periods, not {panel.n_periods}.")
    if panel.step != step and panel.n_periods > 1:
        raise DataError(
            f"A period of this process is {step} units of time, but the panel's step is {panel.step}."
        )
    if model.changes is not None:
        values = np.hstack([panel.wide_column(name) for name in model.changes])
        return Changes(wide.times, values, panel.person_weights, panel.clusters)
    c = np.full(wide.y.shape, np.nan)
    c[panel.person_index, panel.period_index] = read_logs(panel, model.consumption)
    return Changes(
        wide.times[1:], np.hstack([np.diff(wide.y), np.diff(c)]), panel.person_weights, panel.clusters
    )


def by_pattern(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the people in the order of their gaps, and where in it each pattern of gaps starts and ends."""
    members = np.lexsort(np.isnan(changes).T)
    gaps = np.isnan(changes[members])
    return members, np.flatnonzero(np.r_[True, (gaps[1:] != gaps[:-1]).any(axis=1), True])


def sharing(model: "PartialInsurance", context: InsuranceContext, dates: np.ndarray) -> dict[str, np.ndarray]:
    """Return matrices that take each shock's free variances to its variance at each date that matters.

    A date beyond the free ones takes the nearest, and one between them takes their mean. Transitory shocks
    start two periods before the first change, and measurement errors one, as do permanent shocks that arrive
    within periods.
    """
    result = {}
    for shock, before in zip(SHOCKS, (int(model.subperiods > 1), 2, 1), strict=True):
        free = np.array(context["dates"][shock])
        needed = dates[0] + context["step"] * np.arange(-before, len(dates))
        match = np.clip(needed, free[0], free[-1])[:, None] == free
        result[shock] = np.where(match.any(axis=1, keepdims=True), match, 1 / len(free))
    return result


def loadings(params: Mapping[str, Any], count: int, model: "PartialInsurance") -> list[tuple[str, Any]]:
    r"""Return how each independent part of a shock, by date, moves the changes in income and then in consumption.

    A permanent shock in the :math:`j`-th last of :math:`k` subperiods raises that period's income by :math:`j / k`
    of its size, and the next period's by the rest. That share has the mean :math:`(k + 1) / 2k`, and its spread acts
    as a second part, which consumption does not follow. The parameters may be real, complex or PyTensor variables.
    """
    income, consumption = np.eye(2 * count, count), np.eye(2 * count, count, -count)
    now, before, earlier = (np.eye(count, count + 2, 2 - lag) for lag in range(3))
    transitory = income @ (now - before) + params["psi"] * (consumption @ (now - before * model.simple))
    if model.has_theta:
        transitory = transitory + params["theta"] * (income @ (before - earlier))
    parts = [("transitory", transitory), ("error", consumption @ (now - before)[:, 1:])]
    if (k := model.subperiods) == 1:
        return [("permanent", income + params["phi"] * consumption), *parts]
    now, before = now[:, 1:], before[:, 1:]
    share = (k + 1) / (2 * k)
    spread = np.sqrt((k**2 - 1) / 12) / k
    on_average = income @ (share * now + (1 - share) * before) + params["phi"] * (consumption @ now)
    return [("permanent", on_average), ("permanent", spread * income @ (now - before)), *parts]


def covariance(params: Mapping[str, Any], shares: Mapping[str, np.ndarray], model: "PartialInsurance") -> Any:
    """Return the covariance matrix of all the changes."""
    count = len(shares["error"]) - 1
    total = 0 if model.simple else params["var_taste"] * np.diag(np.repeat([0.0, 1.0], count))
    for shock, effect in loadings(params, count, model):
        total = total + ((shares[shock] @ params[f"var_{shock}"]) * effect) @ effect.T
    return total


class InsuranceProcess(Process):
    r"""Income growth :math:`z + \Delta(e + \theta e_{-1})`, of which consumption takes :math:`\phi z + \psi e`."""

    model: "PartialInsurance"
    context: InsuranceContext

    def impulse_response(
        self, tau_shock: ArrayLike = (0.1, 0.9), age: float = 37, periods: int = 12
    ) -> xr.DataArray:
        r"""Return the effect of a normal permanent shock, :math:`\sigma_z \Phi^{-1}(\tau)` and :math:`\phi` times that.

        It lasts for ever and is the same for everybody, so ``age`` only labels the axis. :math:`\sigma_z^2`
        is the mean of the variances. The result is by ``variable``, ``tau_shock`` and ``age``.
        """
        tau = as_ranks("tau_shock", tau_shock)
        ages = age + self.context["years"] * np.arange(check_count("periods", periods, 1, MAX_PERIODS))
        impact = np.outer([1, self.params["phi"]], np.sqrt(self.params["var_permanent"].mean()) * ndtri(tau))
        coords = {"variable": ["earnings", "consumption"], "tau_shock": tau, "age": ages}
        return xr.DataArray(np.repeat(impact[..., None], len(ages), axis=-1), coords, name="response")

    def covariance(self) -> xr.DataArray:
        """Return the covariances of the changes, by ``variable`` and ``date`` and by ``other`` and ``other_date``."""
        dates = np.arange(self.context["span"][0], self.context["span"][1] + 1, self.context["step"])
        matrix = covariance(self.params, sharing(self.model, self.context, dates), self.model)
        names = ["earnings", "consumption"]
        coords = {"variable": names, "date": dates, "other": names, "other_date": dates}
        return xr.DataArray(matrix.reshape(2, len(dates), 2, len(dates)), coords, name="covariance")

    def outcome(self) -> str:
        return f"the changes in {' and '.join(self.model.changes or ('y', self.model.consumption))}"

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        return {name: (0.0, np.inf) for name in self.params if name.startswith("var_")} | {
            "theta": (-1.0, 1.0)
        }

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self.scorer(panel)(self)

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        changes = read_changes(self.model, panel, self.context["step"])
        shares = sharing(self.model, self.context, changes.dates)
        data = (changes.values, *by_pattern(changes.values), np.zeros(panel.n_people))
        return lambda process: normal_loglik(covariance(process.params, shares, self.model), *data)[0]

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        step = self.context["step"]
        first = self.context["span"][0] - step * (self.model.changes is None)
        return Panel.from_array(np.zeros((n, periods)), times=first + step * np.arange(periods), step=step)

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        """The model is of changes; levels start from normal permanent differences of the sample's size."""
        step, times, n = self.context["step"], like.wide().times, like.n_people
        dates = np.arange(times[0], times[-1] + 1, step)
        if (times[-1] > times[0] and like.step % step) or len(dates) > MAX_CHANGES:
            raise DataError(
                f"The panel must have at most {MAX_CHANGES} periods, each of {step} units of time."
            )
        matrix = covariance(self.params, sharing(self.model, self.context, dates), self.model)
        changes = rng.multivariate_normal(np.zeros(len(matrix)), matrix, n, method="eigh").reshape(n, 2, -1)
        start = (
            self.context["spread"] * rng.standard_normal((n, 1, 1)) * np.array([[1], [self.params["phi"]]])
        )
        rows = (like.person_index, slice(None), like.period_index * (like.step // step))
        y, c = (start + changes.cumsum(axis=-1))[rows].T
        columns: dict[str, np.ndarray] = {}
        for name, values in zip(self.model.changes or (), changes[rows].T, strict=False):
            columns |= like_column(like, name, values)
        return like.with_y(
            y,
            **{
                k: v for k, v in (columns or like_column(like, self.model.consumption, c)).items() if k != "y"
            },
        )

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {f"var_{shock}": (f"{shock}_date",) for shock in SHOCKS}

    def parameter_coords(self) -> Mapping[str, Sequence[Any]]:
        return {f"{shock}_date": self.context["dates"][shock] for shock in SHOCKS}
