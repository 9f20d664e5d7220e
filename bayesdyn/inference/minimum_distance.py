"""The one estimator of minimum distance, for moments in closed form or simulated.

A family supplies its moments as a function of a vector, and the starts and limits of the search.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdyn.data.moments import Moments
from bayesdyn.inference import asymptotic
from bayesdyn.inference.distance import ConvexSet, Minimum, collinear_parameters, minimise

#: A function of the vector of parameters.
type OfVector = Callable[[np.ndarray], np.ndarray]
#: Given loadings ``L``, the sampling covariance of ``data @ L``; None if it is not known.
type Noise = Callable[[np.ndarray], np.ndarray | None]

_COMPLEX_STEP = 1e-30
_TIE = 1e-9


@dataclass(eq=False)
class WeightedDistance:
    """Half the squared length of ``root @ (moments(x) - data)``.

    Attributes
    ----------
    moments, slopes
        The model's moments, and their derivatives with a column for each entry of ``x``.
    root
        The root of the weighting matrix, or its diagonal.
    absolute, relative
        A search has converged when a step would gain less than ``absolute + relative * value``.
    """

    moments: OfVector
    slopes: OfVector
    data: np.ndarray
    root: np.ndarray
    absolute: float = 0.0
    relative: float = 1e-10

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Apply the root of the weights along the first axis."""
        return self.root @ values if self.root.ndim == 2 else (values.T * self.root).T

    def misses(self, x: np.ndarray) -> np.ndarray:
        """Return the model's moments less the data's, weighted."""
        return self.whiten(self.moments(x) - self.data)

    def __call__(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):  # an explosive trial step is simply refused
            value = float(np.sum(self.misses(x) ** 2) / 2)
        return value if np.isfinite(value) else np.inf

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of :meth:`misses`."""
        return self.whiten(self.slopes(x))

    def derivatives(self, x: np.ndarray, jacobian: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Gauss-Newton curvature."""
        jacobian = self.jacobian(x) if jacobian is None else jacobian
        return self.misses(x) @ jacobian, jacobian.T @ jacobian

    def minimise(
        self, start: np.ndarray, within: ConvexSet | None, max_iterations: int, *, noisy: bool = False
    ) -> Minimum:
        """Search from one start. If the moments are ``noisy``, their slopes are only approximate."""
        return minimise(
            self,
            self.derivatives,
            start,
            within,
            absolute=self.absolute,
            relative=self.relative,
            max_iterations=max_iterations,
            noisy=noisy,
        )

    def not_identified(self, x: np.ndarray, names: Sequence[str]) -> list[str]:
        """Name the parameters that enter a combination which leaves every moment unchanged."""
        return collinear_parameters(self.jacobian(x), names)

    def loadings(self, jacobian: np.ndarray) -> np.ndarray:
        """Return how each moment of the data enters the gradient."""
        return self.root.T @ jacobian if self.root.ndim == 2 else self.whiten(jacobian)

    def covariance(self, jacobian: np.ndarray, noise: Noise) -> np.ndarray | None:
        """Return the sandwich covariance of the estimate, if that of the data is known."""
        of_gradient = noise(self.loadings(jacobian))
        return None if of_gradient is None else asymptotic.sandwich(jacobian.T @ jacobian, of_gradient)


def best(search: Callable[[np.ndarray], Minimum], starts: Iterable[np.ndarray]) -> Minimum:
    """Return the lowest end point, and among near ties the first that converged."""
    ends = [search(start) for start in starts]
    lowest = min(ends, key=lambda end: end.value)
    ties = (end for end in ends if end.converged and end.value <= lowest.value + _TIE * abs(lowest.value))
    return next(ties, lowest)


def complex_steps(moments: OfVector, x: np.ndarray, entries: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the slopes of moments that are polynomials, exactly, in some or all entries of x."""
    moves = 1j * _COMPLEX_STEP * np.eye(len(x))[entries]
    return np.array([moments(x + move).imag for move in moves]).T / _COMPLEX_STEP


def variances_of(targets: Moments) -> np.ndarray | None:
    """Return the sampling variance of each moment of a table: as it states it, or from its replicates."""
    if "variance" in targets.frame:
        return targets.frame["variance"].to_numpy()
    return None if targets.replicates is None else targets.replicates.var(axis=0)


def precision_weights(targets: Moments) -> np.ndarray | None:
    """Return the weights of a table that has variances: its own, or else their inverses; 0 for no variance."""
    if (variances := variances_of(targets)) is None:
        return None
    if "weight" in targets.frame:
        return targets.frame["weight"].to_numpy()
    return np.divide(1, variances, out=np.zeros(len(targets)), where=variances > 0)


def noise_of(targets: Moments, loadings: np.ndarray) -> np.ndarray | None:
    """The :data:`Noise` of a table. Without replicates its moments count as independent."""
    if targets.replicates is not None:
        return np.atleast_2d(np.cov((targets.replicates @ loadings).T))
    variances = variances_of(targets)
    return None if variances is None else loadings.T * variances @ loadings


def shorten(names: Iterable[str]) -> str:
    """List parameters, with the entries of an array under its one name."""
    return ", ".join(dict.fromkeys(name.split("[")[0] for name in names))
