"""What minimum distance and the likelihood have in common, for tests and joint fits that serve both."""

from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np

from bayesdyn.components.parameters import ParameterVector
from bayesdyn.inference.distance import Minimum

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents


class SandwichParts(NamedTuple):
    """The gradient and curvature at a point, and the gradient's sampling variance if the data give one."""

    gradient: np.ndarray
    curvature: np.ndarray
    noise: np.ndarray | None


class Objective(Protocol):
    """A function of a vector's ``x`` that an estimator minimises.

    Attributes
    ----------
    importance
        Its weight in a sum over groups.
    tolerance
        A gain below which a search has converged.
    """

    vector: ParameterVector
    notes: list[str]
    importance: float
    tolerance: float

    def __call__(self, x: np.ndarray) -> float: ...

    def reported(self, x: np.ndarray) -> float:
        """Return the value as ``fit.objective`` gives it."""

    def convex(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and a positive curvature for a search."""

    def sandwich_parts(self, x: np.ndarray) -> SandwichParts:
        """Return what standard errors are made of."""

    def information(self, x: np.ndarray) -> np.ndarray:
        """Return the curvature that is expected if ``x`` is the truth."""

    def solve(self, max_iterations: int) -> Minimum:
        """Find the minimum within the constraints."""

    def move_means(self, x: np.ndarray) -> bool:
        """Estimate the means of the periods again, and say whether that gained anything."""

    def of_model(self, model: "ErrorComponents") -> Self:
        """Return the same objective for a model that this one nests."""
