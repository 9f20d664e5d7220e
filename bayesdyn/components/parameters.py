"""The parameters as one vector, and the set of vectors that are possible."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.components import aggregation
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.inference.distance import ConvexSet, box

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

# Every model has these slots, at zero where it lacks the component. The kernel relies on their order.
ALPHA, COV, BETA, RHO, INITIAL, THETA, ONE = range(7)
SHOCKS = ("walk", "ar", "transitory")
PARTS = ("permanent", "persistent", "transitory")
# A loading of zero would be a stationary point of every criterion, so the bound is just above it.
LEAST_LOADING = 0.01
_COMPLEX_STEP = 1e-30
_SIDES = 256  # of the polygon that stands for the possible correlations where a parameter of them is fixed


def loading_periods(model: "ErrorComponents", periods: list[int], step: int) -> dict[str, list[int]]:
    """Return, by part, the periods at which a free loading takes over. Before the first it is 1."""
    span = (np.asarray(periods) - periods[0]) // (step * model.loading_span)
    starts = [periods[i] for i in np.unique(span, return_index=True)[1]]
    free = {part: starts[1 if part == "transitory" else 2 :] for part in model.loadings}
    if {"persistent", "transitory"} <= set(free) and starts[-1] == periods[-1]:
        # The last period alone cannot tell a persistent shock from a transitory one.
        free["persistent"] = free["persistent"][:-1]
    return {part: dates for part, dates in free.items() if dates}


class ParameterVector:
    """Positions of the parameters of a model in the vector ``theta``.

    Optimisers work on ``x``, the free entries of ``theta`` divided by their natural sizes, so that no
    tolerance depends on the scale of y or on the length of a career.
    """

    def __init__(self, model: "ErrorComponents", context: ComponentsContext) -> None:
        self.model, self.context = model, context
        self.oldest = float(context.get("oldest", np.inf))
        self.shocks: dict[str, np.ndarray] = {}
        self.loadings: dict[str, np.ndarray] = {}
        self.size = ONE + 1
        for shock in SHOCKS:
            self.shocks[shock] = self._claim(getattr(model, f"{shock}_degree") + 1)
        self.partial_kinds = context.get("partial_years", [])
        self.partial_means = self._claim(len(self.partial_kinds))
        self.partial_variances = self._claim(len(self.partial_kinds))
        # No parameter, but the variance of the white noise that stands for averaging within periods.
        self.white_noise = self._claim(int(model.subperiods > 1))
        self.dates = {part: context.get("loadings", {}).get(part, []) for part in PARTS}
        for part in PARTS:
            self.loadings[part] = self._claim(len(self.dates[part]))
        walk, ar, transitory = self.shocks.values()
        candidates = [
            ("var_alpha", ALPHA, model.intercept),
            ("var_beta", BETA, model.slope),
            ("cov_alpha_beta", COV, model.intercept and model.slope),
            ("var_walk", walk[0], model.walk),
            ("rho", RHO, model.ar),
            ("var_ar", ar[0], model.ar),
            ("var_ar_initial", INITIAL, model.ar_initial or context.get("free_start")),
            ("var_transitory", transitory[0], model.transitory),
            ("theta", THETA, model.ma),
            *((f"var_{shock}_powers", at[1:], len(at) > 1) for shock, at in self.shocks.items()),
            *((f"loading_{part}", at, len(at) > 0) for part, at in self.loadings.items()),
            ("mean_partial", self.partial_means, len(self.partial_kinds) > 0),
            ("var_partial", self.partial_variances, len(self.partial_kinds) > 0),
        ]
        self.slots = {name: np.asarray(at) for name, at, present in candidates if present}
        self.free_names = [name for name in self.slots if name not in model.fixed]
        self.free = np.array(
            [slot for name in self.free_names for slot in self.slots[name].ravel()], dtype=int
        )

    def _claim(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size)

    def axis(self, name: str) -> tuple[str, list[Any]]:
        """Return the dimension and labels of a parameter that is an array."""
        if name.endswith("_partial"):
            return "partial_year", self.partial_kinds
        if name.startswith("loading_"):
            part = name.removeprefix("loading_")
            return f"{part}_period", self.dates[part]
        return f"{name.split('_')[1]}_power", list(range(1, len(self.slots[name]) + 1))

    @cached_property
    def labels(self) -> list[str]:
        """The summary's name for each free entry."""
        return [
            label
            for name in self.free_names
            for label in ([f"{name}[{v}]" for v in self.axis(name)[1]] if self.slots[name].ndim else [name])
        ]

    def pack(self, params: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return ``theta``; entries that are not given are as the model fixes them, or 0, or 1 for loadings."""
        theta = np.zeros(self.size)
        theta[np.concatenate([[ONE], *self.loadings.values()])] = 1
        for name, value in {**self.model.fixed, **params}.items():
            if name in self.slots:
                theta[self.slots[name]] = value
        return theta

    def unpack(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return parameters by name, from one ``theta`` or from one in each row."""
        return {name: theta[..., at] for name, at in self.slots.items()}

    def errors(self, covariance: np.ndarray) -> dict[str, np.ndarray]:
        """Return standard errors by name, from the covariance of ``x``; NaN for a parameter that has none."""
        errors = np.full(self.size, np.nan)
        variances = np.diag(covariance)
        errors[self.free] = np.sqrt(np.where(variances > 0, variances, np.nan)) * self.units[self.free]
        return self.unpack(errors)

    def averaged(self, theta: Any) -> dict[int, Any]:
        """Return, by slot, the entries of the process in whole periods that has the same covariances.

        They differ from those of ``theta``, an array or a tensor, if shocks arrive within periods.
        """
        model = self.model
        if model.subperiods == 1:
            return {}
        walk_slot, ar_slot = self.shocks["walk"][0], self.shocks["ar"][0]
        walk = aggregation.equivalent(1.0, theta[walk_slot], theta[ALPHA], model.subperiods)
        entries = {ALPHA: walk.initial, self.white_noise[0]: walk.noise}
        if model.ar:
            ar = aggregation.equivalent(theta[RHO], theta[ar_slot], theta[INITIAL], model.subperiods)
            entries |= {ar_slot: ar.shock, INITIAL: ar.initial, self.white_noise[0]: walk.noise + ar.noise}
        return entries

    def averaging_noise(self, theta: np.ndarray) -> tuple[float, float]:
        """Return the parts of the white noise's variance that come from the walk and from the AR(1)."""
        walk = aggregation.equivalent(1.0, theta[self.shocks["walk"][0]], 0.0, self.model.subperiods).noise
        return walk, self.effective(theta)[self.white_noise].sum() - walk

    def effective(self, theta: np.ndarray) -> np.ndarray:
        """Return ``theta`` with the entries of :meth:`averaged`."""
        result = theta.copy()
        for slot, value in self.averaged(theta).items():
            result[slot] = value
        return result

    def pulled_back(self, theta: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Turn derivatives in the effective entries, along the last axis, into derivatives in ``theta``."""
        if self.model.subperiods == 1:
            return derivatives
        jacobian = np.eye(self.size)
        for slot in (ALPHA, RHO, INITIAL, self.shocks["walk"][0], self.shocks["ar"][0], self.white_noise[0]):
            nudged = theta + 1j * _COMPLEX_STEP * (np.arange(self.size) == slot)
            jacobian[:, slot] = self.effective(nudged).imag / _COMPLEX_STEP
        return derivatives @ jacobian

    def loading_slots(self, part: str, times: np.ndarray) -> np.ndarray:
        """Return the position in ``theta`` of a part's loading at each date."""
        return np.append(ONE, self.loadings[part])[np.searchsorted(self.dates[part], times, side="right")]

    def powers(self, shock: str, experience: np.ndarray) -> np.ndarray:
        """Return the terms of a variance polynomial, which is held level beyond the fitted careers."""
        return np.clip(experience, 0, self.oldest)[..., None] ** np.arange(len(self.shocks[shock]))

    # The optimisers' coordinates.

    @cached_property
    def units(self) -> np.ndarray:
        """The natural size of each entry of ``theta``."""
        variance, career = self.context["variance"], max(self.oldest, 1.0)
        units = np.ones(self.size)
        units[[ALPHA, COV, BETA, INITIAL]] = variance / career ** np.array([0, 1, 2, 0])
        for at in self.shocks.values():
            units[at] = variance / career ** np.arange(len(at))
        units[self.partial_means] = np.sqrt(variance)
        units[self.partial_variances] = variance
        return units

    @cached_property
    def _given(self) -> np.ndarray:
        return self.pack({})

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return ``theta`` for one ``x``, or for one in each row."""
        theta = np.tile(self._given, (*x.shape[:-1], 1))
        theta[..., self.free] = x * self.units[self.free]
        return theta

    def reduce(self, theta: np.ndarray) -> np.ndarray:
        """Return ``x``."""
        return (theta / self.units)[..., self.free]

    def where(self, slots: ArrayLike) -> np.ndarray:
        """Return the positions in ``x`` of those of the given entries of ``theta`` that are free."""
        return np.array([self._position[s] for s in np.ravel(slots) if s in self._position], dtype=int)

    @cached_property
    def _position(self) -> dict[int, int]:
        return {int(slot): i for i, slot in enumerate(self.free)}

    @cached_property
    def cone(self) -> np.ndarray | None:
        """Positions in ``x`` of the covariance matrix of intercept and slope, if all of it is free."""
        positions = self.where([ALPHA, COV, COV, BETA])
        return positions.reshape(2, 2) if len(positions) == 4 else None

    @property
    def _correlation_is_partly_fixed(self) -> bool:
        has_covariance = "cov_alpha_beta" in self.slots and self.model.fixed.get("cov_alpha_beta") != 0
        return has_covariance and self.cone is None and len(self.where([ALPHA, COV, BETA])) > 0

    def _polygon_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The sides of a polygon inscribed in the cone, as ``rows @ x >= limits``."""
        angles = (2 * np.arange(_SIDES) + 1) * np.pi / _SIDES
        reach = np.cos(np.pi / _SIDES)
        rows = np.zeros((_SIDES, self.size))
        rows[:, ALPHA] = (reach - np.cos(angles)) / 2
        rows[:, BETA] = (reach + np.cos(angles)) / 2
        rows[:, COV] = -np.sin(angles)
        given = self._given / self.units
        given[self.free] = 0
        return rows[:, self.free], -rows @ given

    def _with_possible_correlation(self, x: np.ndarray) -> np.ndarray:
        theta = self.expand(x)
        if COV in self.free:
            most = np.sqrt(theta[..., ALPHA] * theta[..., BETA])
            theta[..., COV] = np.clip(theta[..., COV], -most, most)
        else:
            raised, other = (ALPHA, BETA) if ALPHA in self.free else (BETA, ALPHA)
            theta[..., other] = np.maximum(theta[..., other], 1e-6 * self.units[other])
            theta[..., raised] = np.maximum(theta[..., raised], theta[..., COV] ** 2 / theta[..., other])
        return self.reduce(theta)

    @cached_property
    def profiles(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each shock, its positions in ``x`` and the rows that give its variance at every age."""
        parts = max(1, round(self.context.get("years", 1)))
        ages = np.arange(round(self.oldest * parts) + 1) / parts / max(self.oldest, 1.0)
        return {
            shock: (self.where(at), (ages if len(at) > 1 else ages[:1])[:, None] ** np.arange(len(at)))
            for shock, at in self.shocks.items()
            if getattr(self.model, shock) and len(self.where(at))
        }

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper limits of single entries of ``x``."""
        lower, upper = np.full(len(self.free), -np.inf), np.full(len(self.free), np.inf)
        lower[self.where([ALPHA, BETA, INITIAL, *(at[0] for at in self.shocks.values())])] = 0
        lower[self.where(self.partial_variances)] = 0
        lower[self.where([RHO, THETA])], upper[self.where([RHO, THETA])] = -1, 1
        lower[self.where(np.concatenate(list(self.loadings.values())))] = LEAST_LOADING
        if self.model.subperiods > 1:
            lower[self.where(RHO)] = aggregation.LEAST_RHO
        return lower, upper

    @cached_property
    def possible(self) -> ConvexSet:
        """The ``x`` in which no variance is negative at any age and every correlation is possible."""
        single, limits = box(*self.box)[:2]
        eye = np.eye(len(self.free))
        rows = np.vstack([single, *(terms[1:] @ eye[at] for at, terms in self.profiles.values())])
        limits = np.append(limits, np.zeros(len(rows) - len(single)))
        if self._correlation_is_partly_fixed:
            sides, bounds = self._polygon_rows()
            rows, limits = np.vstack([rows, sides]), np.append(limits, bounds)
        return ConvexSet(rows, limits, partial(cone_cut, cone=self.cone), self.repair)

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Return a possible point near ``x``, or near each of its rows."""
        x = into_box_and_cone(x, *self.box, self.cone)
        for at, terms in self.profiles.values():
            x[..., at[0]] -= np.minimum((x[..., at] @ terms.T).min(axis=-1), 0)
        return self._with_possible_correlation(x) if self._correlation_is_partly_fixed else x


# `cone` holds the positions in x of the covariance matrix of intercept and slope, if there is one.


def cone_cut(x: np.ndarray, cone: np.ndarray | None) -> np.ndarray | None:
    """Return a tangent that parts ``x`` from the possible covariance matrices; None if it is one."""
    if cone is None:
        return None
    values, vectors = np.linalg.eigh(x[cone])
    if values[0] >= -1e-12 * max(values[1], 1e-2):
        return None
    row = np.zeros(len(x))
    np.add.at(row, cone, np.outer(vectors[:, 0], vectors[:, 0]))
    return row


def into_box_and_cone(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, cone: np.ndarray | None
) -> np.ndarray:
    """Return a point near ``x``, or near each of its rows, within the limits and with a possible correlation."""
    if cone is None:
        return np.clip(x, lower, upper)
    x = x.copy()
    values, vectors = np.linalg.eigh(x[..., cone])
    nearest = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)
    x[..., cone] = np.where(values[..., :1, None] < 0, nearest, x[..., cone])
    x = np.clip(x, lower, upper)
    (alpha, cov), (_, beta) = cone
    most = np.sqrt(x[..., alpha] * x[..., beta]) * (1 - 1e-14)  # inside, whatever the rounding
    x[..., cov] = np.clip(x[..., cov], -most, most)
    return x
