"""The distance between the model's autocovariances and the data's: identification, starts and minimum."""

from collections.abc import Callable

import numpy as np

from bayesdyn.components.covariance import Differences, Levels
from bayesdyn.components.parameters import ALPHA, BETA, INITIAL, RHO, ParameterVector
from bayesdyn.components.targets import Targets
from bayesdyn.data.errors import DataError
from bayesdyn.inference.distance import ConvexSet, Minimum, collinear_parameters, minimise

MAX_JACOBIAN = 200_000_000
_RHO_GRID = np.array([-0.5, 0.05, 0.2, 0.35, 0.5, 0.62, 0.72, 0.8, 0.86, 0.91, 0.945, 0.97, 0.985, 0.995])


class Criterion:
    """Half the squared length of ``root @ (model - data)``, where ``root`` may be given as its diagonal."""

    def __init__(self, vector: ParameterVector, targets: Targets, root: np.ndarray) -> None:
        if len(targets.value) * vector.size > MAX_JACOBIAN:
            raise DataError(
                f"{len(targets.value):,} moments and {len(vector.free):,} parameters are too many. "
                "Set max_lag, or let several periods share a loading with loading_span."
            )
        self.vector, self.targets, self.root = vector, targets, root
        kind = Differences if targets.sample.differences else Levels
        self.moments = kind(vector, targets.experience, targets.period, targets.lag)
        self.tolerance = 1e-18 * float(np.sum(self.whiten(targets.value) ** 2))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Apply the root of the weights along the last axis."""
        return values @ self.root.T if self.root.ndim == 2 else values * self.root

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """Return the model's moments."""
        return self.moments.values(self.vector.expand(x))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of the weighted moments, one row for each entry of ``x``."""
        vector = self.vector
        rows = self.moments.jacobian(vector.expand(x))[vector.free]
        rows *= vector.units[vector.free, None]
        return self.whiten(rows) if self.root.ndim == 2 else np.multiply(rows, self.root, out=rows)

    def __call__(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):  # an explosive trial step is simply refused
            return float(np.sum(self.whiten(self.fitted(x) - self.targets.value) ** 2) / 2)

    def derivatives(self, x: np.ndarray, jacobian: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Gauss-Newton curvature."""
        jacobian = self.jacobian(x) if jacobian is None else jacobian
        return jacobian @ self.whiten(self.fitted(x) - self.targets.value), jacobian @ jacobian.T

    def minimise(self, start: np.ndarray, within: ConvexSet | None, max_iterations: int) -> Minimum:
        """Search from one start."""
        return minimise(
            self,
            self.derivatives,
            start,
            within,
            absolute=self.tolerance,
            relative=1e-10,
            max_iterations=max_iterations,
        )

    def require_identified(self) -> None:
        """Check the rank condition at a point with no special values, where it holds if it ever does."""
        vector = self.vector
        x = 0.5 + 0.4 * np.sin(np.arange(1.0, len(vector.free) + 1) ** 2)
        x[vector.where(RHO)] = 0.6 ** (1 / max(1, vector.oldest / 6))
        jacobian = self.jacobian(x)
        information = jacobian @ jacobian.T
        scale = np.sqrt(np.diag(information))
        if scale.min() > 0 and np.linalg.eigvalsh(information / np.outer(scale, scale))[0] > 1e-11:
            return
        if names := collinear_parameters(jacobian.T, vector.labels):
            remedy = "Switch off a component, an age profile or a set of loadings, or use a longer panel."
            if self.targets.sample.differences and "var_alpha" in names:
                remedy = "Differences remove the intercept: set intercept=False."
            elif vector.model.loadings and self.targets.sample.cells["cohort"].nunique() == 1:
                remedy = "One cohort cannot separate age from time: give an age column, or set loadings=()."
            raise DataError(
                f"The model is not identified by these {jacobian.shape[1]:,} autocovariances: they cannot "
                f"{'tell apart' if len(names) > 1 else 'determine'} {shorten(names)}. {remedy}"
            )

    def starts(self, count: int = 3) -> list[np.ndarray]:
        """Return the best local minima over a grid of rho, without age or time effects.

        Given rho, such a model is linear in its variances, so each point of the grid is one small regression.
        """
        vector, targets = self.vector, self.targets
        plain = ParameterVector(vector.model, vector.context | {"loadings": {}})
        cells, group = np.unique(targets.experience + 1j * targets.lag, return_inverse=True)
        weight = self.root**2 if self.root.ndim == 1 else np.sum(self.root**2, axis=0)
        root = np.sqrt(np.bincount(group, weight))
        value = np.bincount(group, weight * targets.value) / np.maximum(root, 1e-300)
        moments = type(self.moments)(plain, cells.real, np.zeros(len(cells)), cells.imag.astype(int))
        slots = [ALPHA, BETA, INITIAL, *(at[0] for at in vector.shocks.values())]
        linear = [slot for slot in slots if slot in vector.free]
        points, misfit = [], []
        free_rho = "rho" in vector.free_names
        for rho in np.maximum(_RHO_GRID, vector.box[0][vector.where(RHO)]) if free_rho else [None]:
            theta = vector.pack({} if rho is None else {"rho": rho})
            design = moments.jacobian(theta[: plain.size])[linear].T * root[:, None] * vector.units[linear]
            sizes, distance = _non_negative(design, value - root * moments.values(theta[: plain.size]))
            # A component that starts at zero would give its other parameters no gradient.
            theta[linear] = np.maximum(sizes, 1e-3) * vector.units[linear]
            points.append(vector.reduce(theta))
            misfit.append(distance)
        padded = np.array([np.inf, *misfit, np.inf])
        dips = np.flatnonzero((padded[1:-1] < padded[:-2] * (1 - 1e-9)) & (padded[1:-1] <= padded[2:]))
        chosen = sorted({int(np.argmin(misfit)), *dips.tolist()}, key=lambda i: misfit[i])[:count]
        if free_rho and len(targets.value) * len(vector.free) < 200_000:
            # The grid leaves out the covariance and the profiles, so look further where that is cheap.
            chosen += [i for i in (4, 8, 11) if all(abs(i - j) > 1 for j in chosen)]
        return [points[i] for i in chosen]


def _non_negative(design: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, float]:
    from scipy.optimize import nnls

    return nnls(design, value, maxiter=1000) if design.size else (np.empty(0), float(np.linalg.norm(value)))


def best(search: Callable[[np.ndarray], Minimum], starts: list[np.ndarray]) -> Minimum:
    """Return the lowest end point, and among near ties the first that converged."""
    ends = [search(start) for start in starts]
    lowest = min(ends, key=lambda end: end.value)
    ties = (end for end in ends if end.converged and end.value <= lowest.value + 1e-9 * abs(lowest.value))
    return next(ties, lowest)


def shorten(names: list[str]) -> str:
    """List parameters, with the entries of an array under its one name."""
    return ", ".join(dict.fromkeys(name.split("[")[0] for name in names))
