"""The parameters of a process as one vector, for estimators that search over it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayesdyn.core.process import Process

type Values = Mapping[str, np.ndarray]

_INSIDE = 1e-3  # how far from its bound a start is put, as a share of its range or of its unit


class Layout:
    """Where each array of some named values lies in a vector."""

    def __init__(self, values: Values) -> None:
        self.shapes = {name: np.shape(value) for name, value in values.items()}
        self.sizes = [np.size(value) for value in values.values()]
        #: The name of the array that each entry belongs to.
        self.names = np.repeat(np.array(list(values), dtype=object), self.sizes)

    def pack(self, values: Values) -> np.ndarray:
        """Return the vector."""
        parts = (np.broadcast_to(values[name], shape).ravel() for name, shape in self.shapes.items())
        return np.concatenate([np.empty(0), *parts])

    def unpack(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the arrays of one vector, or of one in each row."""
        parts = zip(self.shapes.items(), np.split(x, np.cumsum(self.sizes)[:-1], axis=-1), strict=False)
        return {name: part.reshape(x.shape[:-1] + shape) for (name, shape), part in parts}

    def limits(self, bounds: Mapping[str, tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest value of each entry."""
        lower, upper = np.reshape([bounds.get(name, (-np.inf, np.inf)) for name in self.names], (-1, 2)).T
        return lower.astype(float), upper.astype(float)


class Outline(NamedTuple):
    """What a family is told of the targets of ``method="smm"``, to choose its start."""

    level_sd: float  # of log earnings
    growth_sd: float  # over one period
    has_means: bool  # whether any target depends on the mean of log earnings by age


def _same(values: Values) -> Values:
    return values


@dataclass(frozen=True)
class SearchSpace:
    """The processes among which ``method="smm"`` searches.

    The search runs on the log of a value with one bound, the log odds of one with two, and else on the value over
    its unit. It expects the answer within about two of the start on that scale.

    Attributes
    ----------
    start
        A process of plausible values, which also supplies the context and whatever is not estimated.
    bounds
        The lowest and the highest value of each free array, by name.
    units
        A large change in each array without bounds; by default 1.
    to_free, to_params
        From parameters to the free arrays and back, where these are not the parameters themselves.
    """

    start: Process
    bounds: Mapping[str, tuple[float, float]]
    units: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    to_free: Callable[[Values], Values] = _same
    to_params: Callable[[Values], Values] = _same

    @cached_property
    def layout(self) -> Layout:
        """That of the free arrays."""
        free = self.to_free(self.start.params)
        return Layout({name: free[name] for name in self.bounds})

    @cached_property
    def _scale(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        units = {name: np.asarray(self.units.get(name, 1.0)) for name in self.bounds}
        return *self.layout.limits(self.bounds), self.layout.pack(units)

    def vector(self, process: Process) -> np.ndarray:
        """Return the unconstrained vector of a process."""
        lower, upper, units = self._scale
        values = self.layout.pack(self.to_free(process.params))
        with np.errstate(all="ignore"):
            between = logit(np.clip((values - lower) / (upper - lower), _INSIDE, 1 - _INSIDE))
            beyond = np.minimum(values - lower, upper - values) / units
            one_sided = np.log(np.where(beyond > 0, beyond, _INSIDE))
        return self._by_bounds(between, one_sided, values / units)

    def process(self, x: np.ndarray) -> Process:
        """Return the process at an unconstrained vector."""
        lower, upper, units = self._scale
        with np.errstate(all="ignore"):
            between = lower + (upper - lower) * expit(x)
            one_sided = np.where(np.isfinite(lower), lower + units * np.exp(x), upper - units * np.exp(x))
        free = self.layout.unpack(self._by_bounds(between, one_sided, units * x))
        return self.start.with_params(self.to_params({**self.to_free(self.start.params), **free}))

    def _by_bounds(self, two: np.ndarray, one: np.ndarray, none: np.ndarray) -> np.ndarray:
        return np.choose(np.isfinite(self._scale[:2]).sum(axis=0), [none, one, two])
