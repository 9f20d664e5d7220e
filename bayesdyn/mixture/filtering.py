"""The filter on one panel, from NumPy."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayesdyn.core import threads
from bayesdyn.mixture import table
from bayesdyn.mixture.careers import Careers
from bayesdyn.mixture.context import MixtureContext

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

MOST_COMPONENTS, MOST_NODES = 1024, 101
_GRID_REACH = 5.5  # the square of the nodes' spacing, times their number


class Filtered(NamedTuple):
    """The results of ``kernel.run``."""

    loglik: np.ndarray
    gradient: np.ndarray
    scores: np.ndarray
    last: np.ndarray
    smoothed: np.ndarray


def volatility_nodes(model: "MixtureShocks", context: MixtureContext) -> np.ndarray:
    """Return values of a standard normal over the logs of their chances.

    They are evenly spaced. Gauss and Hermite's are too sparse in the middle for a long history, which pins it down.
    """
    if not model.volatility:
        return np.zeros((2, 1))
    count = model.nodes or context["nodes"]
    nodes = (np.arange(count) - (count - 1) / 2) * np.sqrt(_GRID_REACH / count)
    chances = np.exp(-(nodes**2) / 2)
    chances /= chances.sum()
    return np.array([nodes / np.sqrt(chances @ nodes**2), np.log(chances)])


class MixtureFilter:
    """A panel's likelihood under the processes of one specification and context."""

    def __init__(self, model: "MixtureShocks", context: MixtureContext, careers: Careers) -> None:
        self.model = model
        self.careers = careers
        self.nodes = volatility_nodes(model, context)
        self.sizes = table.sizes_of(model)
        #: The kernel's data after y.
        self.layout = {
            "classes": careers.kinds,
            "dates": careers.dates,
            "spans": careers.spans,
            "order": careers.order,
            "nodes": self.nodes,
            "sizes": np.array(self.sizes[1:], dtype=np.int64, ndmin=self.sizes.states),
        }

    def table(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the table of the panel's classes."""
        return table.build(self.model, params, self.careers.classes)

    def run(
        self,
        rows: np.ndarray,
        weights: np.ndarray | None = None,
        y: np.ndarray | None = None,
        jacobian: np.ndarray | None = None,
        detailed: bool = False,
    ) -> Filtered:
        """Filter the panel, or another ``y`` of its design, given its table. Without weights there is no gradient."""
        from bayesdyn.mixture import kernel

        y = self.careers.y if y is None else y
        weights = np.zeros(len(y)) if weights is None else weights
        slopes = np.zeros((0, 0, 0)) if jacobian is None else jacobian

        def of_people(start: int, stop: int) -> tuple[np.ndarray, ...]:
            layout, order = dict(self.layout), self.layout["order"]
            layout |= {name: layout[name][start:stop] for name in ("classes", "dates", "spans")}
            layout["order"] = order[(order >= start) & (order < stop)] - start
            arrays = (rows, y[start:stop], *layout.values(), weights[start:stop], slopes)
            # Arrays of one layout, so that the kernel is compiled once.
            return kernel.run(
                *(np.require(array, requirements=["C", "W"]) for array in arrays), int(detailed)
            )

        loglik, gradient, *by_person = zip(*threads.in_parts(of_people, len(y), y.size), strict=True)
        return Filtered(np.concatenate(loglik), np.sum(gradient, axis=0), *map(np.concatenate, by_person))

    def loglik(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return each person's log-likelihood."""
        return self.run(self.table(params)).loglik
