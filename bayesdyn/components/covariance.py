"""The model's autocovariances and their derivatives, in closed form."""

import numpy as np

from bayesdyn.components.parameters import ALPHA, BETA, COV, INITIAL, PARTS, RHO, THETA, ParameterVector


class Levels:
    """Covariances of y at a date and ``lag`` periods later, for people with the given experience then.

    All that does not depend on the parameters is worked out once, here.
    """

    def __init__(
        self, vector: ParameterVector, experience: np.ndarray, period: np.ndarray, lag: np.ndarray
    ) -> None:
        self.vector, step = vector, vector.context.get("step", 1)
        h, self.lag = np.asarray(experience, dtype=float), np.asarray(lag).astype(int)
        whole = np.floor(h + 1e-9).astype(int)
        fraction = np.round(np.maximum(h - whole, 0), 6)
        entry = period - whole * step if vector.dates["persistent"] else np.zeros(len(h))
        # Cells share a path of variances if they share a date of entry and a fraction of a first period.
        paths, path = np.unique(entry + 1j * fraction, return_inverse=True)
        steps = np.arange(whole.max() + 1)[:, None]
        self.cell, self.fraction = whole * len(paths) + path, paths.imag
        length = np.where(steps == 0, self.fraction, 1.0)[..., None]
        walk = np.cumsum(length * vector.powers("walk", steps + self.fraction), axis=0)
        self.ar_terms = length * vector.powers("ar", steps + self.fraction)
        self.path_loading = vector.loading_slots("persistent", paths.real + steps * step)
        later = h + self.lag
        self.permanent_slots = np.append([ALPHA, COV, BETA], vector.shocks["walk"])
        self.permanent_terms = np.vstack([np.ones(len(h)), h + later, h * later, self._at_cells(walk)])
        dates = np.stack([period, period + self.lag * step])
        self.near = np.flatnonzero(self.lag <= 1)  # the only cells that a transitory shock reaches
        self.permanent_loading = vector.loading_slots(PARTS[0], dates)
        self.transitory_loading = vector.loading_slots(PARTS[2], dates[:, self.near])
        now, before = (vector.powers("transitory", h[self.near] - k).T for k in (0, 1))
        same = self.lag[self.near] == 0
        self.transitory_terms = np.stack([now * same, now * ~same, before * same])  # by power of theta

    def _at_cells(self, table: np.ndarray) -> np.ndarray:
        """Look up a (step, path, column) table; one row of the result for each column."""
        return np.ascontiguousarray(table.reshape(-1, table.shape[2]).T).take(self.cell, axis=1)

    def _ar_variance(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Variances of the AR(1)'s shocks before their loadings, and of the AR(1), by step and path."""
        shocks = self.ar_terms @ theta[self.vector.shocks["ar"]]
        shocks[0] += theta[INITIAL] * (1 - self.fraction * (1 - theta[RHO] ** 2))
        return shocks, _accumulate(shocks * theta[self.path_loading] ** 2, theta[RHO] ** 2)

    def _transitory(self, ma: float) -> np.ndarray:
        same, next_period, carried = self.transitory_terms
        return same + ma * (next_period + ma * carried) if ma else same

    def parts(self, theta: np.ndarray) -> np.ndarray:
        """Return the contributions of heterogeneity, the walk, the AR(1) and the transitory shock."""
        vector = self.vector
        effective = vector.effective(theta)
        parts = self._in_whole_periods(effective)
        if vector.model.subperiods > 1:
            walked = effective[ALPHA] - theta[ALPHA]  # by the middle of the first period
            parts[0] -= walked
            parts[1] += walked
            parts[1:3] += np.outer(vector.averaging_noise(theta), self.lag == 0)
        return parts

    def _in_whole_periods(self, theta: np.ndarray) -> np.ndarray:
        parts = np.zeros((4, len(self.lag)))
        scale, slots = theta[self.permanent_loading].prod(axis=0), self.permanent_slots
        parts[0] = scale * (theta[slots[:3]] @ self.permanent_terms[:3])
        parts[1] = scale * (theta[slots[3:]] @ self.permanent_terms[3:])
        decay = theta[RHO] ** np.arange(self.lag.max() + 1)
        parts[2] = decay[self.lag] * self._ar_variance(theta)[1].ravel()[self.cell]
        terms = self._transitory(theta[THETA])
        scale = theta[self.transitory_loading].prod(axis=0)
        parts[3, self.near] = scale * (theta[self.vector.shocks["transitory"]] @ terms)
        return parts

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return the autocovariances."""
        return self.parts(theta).sum(axis=0)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """Return their derivatives, one row for each entry of ``theta``."""
        rows = self._jacobian_in_whole_periods(self.vector.effective(theta))
        rows[self.vector.white_noise] = self.lag == 0
        return self.vector.pulled_back(theta, rows.T).T

    def _jacobian_in_whole_periods(self, theta: np.ndarray) -> np.ndarray:
        vector, rho, ma = self.vector, theta[RHO], theta[THETA]
        result = np.zeros((vector.size, len(self.lag)))

        def add_loadings(slots: np.ndarray, cells: np.ndarray, unloaded: np.ndarray) -> None:
            result[slots[0], cells] += theta[slots[1]] * unloaded
            result[slots[1], cells] += theta[slots[0]] * unloaded

        result[self.permanent_slots] = self.permanent_terms * theta[self.permanent_loading].prod(axis=0)
        unloaded = theta[self.permanent_slots] @ self.permanent_terms
        add_loadings(self.permanent_loading, np.arange(len(self.lag)), unloaded)

        slots, scale = vector.shocks["transitory"], theta[self.transitory_loading].prod(axis=0)
        terms = self._transitory(ma)
        result[slots[:, None], self.near] = scale * terms
        result[THETA, self.near] = scale * (np.array([0, 1, 2 * ma]) @ (theta[slots] @ self.transitory_terms))
        add_loadings(self.transitory_loading, self.near, theta[slots] @ terms)

        # Each derivative of the AR(1)'s variance obeys the same recursion as the variance itself.
        (shocks, variance), loading = self._ar_variance(theta), theta[self.path_loading]
        by_rho, by_initial = np.zeros((2, *shocks.shape))
        by_rho[0] = 2 * rho * self.fraction * theta[INITIAL] * loading[0] ** 2
        by_rho[1:] = 2 * rho * variance[:-1]
        by_initial[0] = (1 - self.fraction * (1 - rho**2)) * loading[0] ** 2
        in_force = self.path_loading[..., None] == vector.loadings["persistent"]
        sources = np.dstack(
            [
                by_rho,
                by_initial,
                self.ar_terms * loading[..., None] ** 2,
                in_force * (2 * loading * shocks)[..., None],
            ]
        )
        lags = np.arange(self.lag.max() + 1)
        slots = np.concatenate([[RHO, INITIAL], vector.shocks["ar"], vector.loadings["persistent"]])
        derivatives = self._at_cells(_accumulate(sources, rho**2))
        derivatives *= (rho**lags)[self.lag]
        result[slots] = derivatives
        result[RHO] += (lags * rho ** np.maximum(lags - 1, 0))[self.lag] * variance.ravel()[self.cell]
        return result


class Differences:
    """Covariances of the growth of y into a date and into the date ``lag`` periods later."""

    def __init__(
        self, vector: ParameterVector, experience: np.ndarray, period: np.ndarray, lag: np.ndarray
    ) -> None:
        step = vector.context.get("step", 1)
        self.terms = []
        for a, b in ((0, 0), (1, 1), (0, 1), (1, 0)):
            earlier = np.minimum(-a, lag - b)
            levels = Levels(vector, experience + earlier, period + earlier * step, np.abs(lag - b + a))
            self.terms.append(((-1) ** (a + b), levels))

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return the autocovariances."""
        return np.sum([sign * levels.values(theta) for sign, levels in self.terms], axis=0)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """Return their derivatives, one row for each entry of ``theta``."""
        result = self.terms[0][1].jacobian(theta)
        size = np.abs(result).max(axis=1)
        for sign, levels in self.terms[1:]:
            result += sign * levels.jacobian(theta)
        result[np.abs(result).max(axis=1) < 1e-12 * size] = 0  # what differencing removes leaves rounding
        return result


def _accumulate(values: np.ndarray, decay: float) -> np.ndarray:
    """Replace each row by itself plus ``decay`` times the accumulated row before it."""
    reach = 1
    while reach < len(values):  # each pass doubles the number of rows summed
        values[reach:] += decay**reach * values[:-reach]
        reach *= 2
    return values
