"""The parameters as one vector, and the set of vectors that are possible."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.components.timeline import Context
from bayesdyn.inference.distance import ConvexSet

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

# Every model has these slots, at zero where it lacks the component. The kernel relies on their order.
ALPHA, COV, BETA, RHO, INITIAL, THETA, ONE = range(7)
SHOCKS = ("walk", "ar", "transitory")
PARTS = ("permanent", "persistent", "transitory")
# A loading of zero would be a stationary point of every criterion, so the bound is just above it.
LEAST_LOADING = 0.01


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

    def __init__(self, model: "ErrorComponents", context: Context) -> None:
        self.model, self.context = model, context
        self.oldest = float(context.get("oldest", np.inf))
        self.shocks: dict[str, np.ndarray] = {}
        self.loadings: dict[str, np.ndarray] = {}
        self.size = ONE + 1
        for shock in SHOCKS:
            self.shocks[shock] = self._claim(getattr(model, f"{shock}_degree") + 1)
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
        ]
        self.slots = {name: np.asarray(at) for name, at, present in candidates if present}
        self.free = np.concatenate([at.ravel() for at in self.slots.values()])

    def _claim(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size)

    def axis(self, name: str) -> tuple[str, list[int]]:
        """Return the dimension and labels of a parameter that is an array."""
        if name.startswith("loading_"):
            part = name.removeprefix("loading_")
            return f"{part}_period", self.dates[part]
        return f"{name.split('_')[1]}_power", list(range(1, len(self.slots[name]) + 1))

    @cached_property
    def labels(self) -> list[str]:
        """The summary's name for each free entry."""
        return [
            label
            for name, at in self.slots.items()
            for label in ([f"{name}[{v}]" for v in self.axis(name)[1]] if at.ndim else [name])
        ]

    def pack(self, params: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return ``theta``; entries that are not given are 0, or 1 for loadings."""
        theta = np.zeros(self.size)
        theta[np.concatenate([[ONE], *self.loadings.values()])] = 1
        for name, value in params.items():
            theta[self.slots[name]] = value
        return theta

    def unpack(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return parameters by name, from one ``theta`` or from one in each row."""
        return {name: theta[..., at] for name, at in self.slots.items()}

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
        return units

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return ``theta`` for one ``x``, or for one in each row."""
        theta = np.zeros((*x.shape[:-1], self.size))
        theta[..., ONE] = 1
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
        """Positions in ``x`` of the covariance matrix of intercept and slope, if the model has both."""
        return self.where([ALPHA, COV, COV, BETA]).reshape(2, 2) if "cov_alpha_beta" in self.slots else None

    @cached_property
    def profiles(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each shock, its positions in ``x`` and the rows that give its variance at every age."""
        parts = max(1, round(self.context.get("years", 1)))
        ages = np.arange(round(self.oldest * parts) + 1) / parts / max(self.oldest, 1.0)
        return {
            shock: (self.where(at), (ages if len(at) > 1 else ages[:1])[:, None] ** np.arange(len(at)))
            for shock, at in self.shocks.items()
            if getattr(self.model, shock)
        }

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper limits of single entries of ``x``."""
        lower, upper = np.full(len(self.free), -np.inf), np.full(len(self.free), np.inf)
        lower[self.where([ALPHA, BETA, INITIAL, *(at[0] for at in self.shocks.values())])] = 0
        lower[self.where([RHO, THETA])], upper[self.where([RHO, THETA])] = -1, 1
        lower[self.where(np.concatenate(list(self.loadings.values())))] = LEAST_LOADING
        return lower, upper

    @cached_property
    def possible(self) -> ConvexSet:
        """The ``x`` in which no variance is negative at any age and every correlation is possible."""
        box, limits = box_rows(*self.box)
        eye = np.eye(len(self.free))
        rows = np.vstack([box, *(terms[1:] @ eye[at] for at, terms in self.profiles.values())])
        limits = np.append(limits, np.zeros(len(rows) - len(box)))
        return ConvexSet(rows, limits, partial(cone_cut, cone=self.cone), self.repair)

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Return a possible point near ``x``, or near each of its rows."""
        x = into_box_and_cone(x, *self.box, self.cone)
        for at, terms in self.profiles.values():
            x[..., at[0]] -= np.minimum((x[..., at] @ terms.T).min(axis=-1), 0)
        return x


# `cone` holds the positions in x of the covariance matrix of intercept and slope, if there is one.


def box_rows(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the finite limits of single entries as ``rows @ x >= limits``."""
    eye = np.eye(len(lower))
    limits = np.concatenate([lower, -upper])
    return np.vstack([eye, -eye])[np.isfinite(limits)], limits[np.isfinite(limits)]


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
