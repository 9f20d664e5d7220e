"""The distance between the model's autocovariances and the data's: identification, starts and minimum."""

import numpy as np

from bayesdyn.components.covariance import Differences, Levels
from bayesdyn.components.parameters import ALPHA, BETA, INITIAL, RHO, ParameterVector
from bayesdyn.components.targets import CovarianceTargets
from bayesdyn.data.errors import DataError
from bayesdyn.inference.distance import collinear_parameters
from bayesdyn.inference.minimum_distance import WeightedDistance, shorten

MAX_JACOBIAN = 200_000_000
_RHO_GRID = np.array([-0.5, 0.05, 0.2, 0.35, 0.5, 0.62, 0.72, 0.8, 0.86, 0.91, 0.945, 0.97, 0.985, 0.995])


class CovarianceCriterion(WeightedDistance):
    """The distance from some autocovariances, as a function of a vector's ``x``."""

    def __init__(self, vector: ParameterVector, targets: CovarianceTargets, root: np.ndarray) -> None:
        if len(targets.value) * vector.size > MAX_JACOBIAN:
            raise DataError(
                f"{len(targets.value):,} moments and {len(vector.free):,} parameters are too many. "
                "Set max_lag, or let several periods share a loading with loading_span."
            )
        self.vector, self.targets = vector, targets
        kind = Differences if targets.sample.differences else Levels
        self.covariances = kind(vector, targets.experience, targets.period, targets.lag)
        super().__init__(self._moments, self._slopes, targets.value, root)
        self.absolute = 1e-18 * float(np.sum(self.whiten(targets.value) ** 2))

    def _moments(self, x: np.ndarray) -> np.ndarray:
        return self.covariances.values(self.vector.expand(x))

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        vector = self.vector
        rows = self.covariances.jacobian(vector.expand(x))[vector.free]
        rows *= vector.units[vector.free, None]
        return rows.T

    def require_identified(self) -> None:
        """Check the rank condition at a point with no special values, where it holds if it ever does."""
        vector = self.vector
        x = 0.5 + 0.4 * np.sin(np.arange(1.0, len(vector.free) + 1) ** 2)
        x[vector.where(RHO)] = 0.6 ** (1 / max(1, vector.oldest / 6))
        jacobian = self.jacobian(x)
        information = jacobian.T @ jacobian
        scale = np.sqrt(np.diag(information))
        if scale.min() > 0 and np.linalg.eigvalsh(information / np.outer(scale, scale))[0] > 1e-11:
            return
        if names := collinear_parameters(jacobian, vector.labels):
            remedy = "Switch off a component, an age profile or a set of loadings, or use a longer panel."
            if self.targets.sample.differences and "var_alpha" in names:
                remedy = "Differences remove the intercept: set intercept=False."
            elif vector.model.loadings and self.targets.sample.cells["cohort"].nunique() == 1:
                remedy = "One cohort cannot separate age from time: give an age column, or set loadings=()."
            raise DataError(
                f"The model is not identified by these {len(jacobian):,} autocovariances: they cannot "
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
        moments = type(self.covariances)(plain, cells.real, np.zeros(len(cells)), cells.imag.astype(int))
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
