"""The kernel single-index estimator of the rank's distribution given covariates."""

import math

import numba
import numpy as np
from scipy import optimize

from bayesdyn.copula.elementary import SCORE_LIMIT
from bayesdyn.copula.marginal import GRID, normal_pdf
from bayesdyn.copula.marginal_kernels import SPACING
from bayesdyn.data.sampling import effective_size

# A Gaussian kernel is the convolution of two narrower ones, and the trapezoid rule at _STEP bandwidths does
# that integral to 2e-6. So each point is spread on _SPAN nodes a side, and the sums are read back from them.
_STEP, _SPAN = 0.6, 14
# An observation is trimmed if its neighbours weigh less than this, one at no distance weighing 1.
TRIM = 0.05
_FLOOR = 1e-4


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _spread(x: float, out: np.ndarray) -> int:
    """Fill in exp(-(node - x)^2) by recurrence, and return the first node."""
    first = int(x / _STEP) - _SPAN // 2 + 1
    d = first * _STEP - x
    value, factor = math.exp(-d * d), math.exp(-_STEP * (2 * d + _STEP))
    for k in range(_SPAN):
        out[k] = value
        value, factor = value * factor, factor * math.exp(-2 * _STEP * _STEP)
    return first


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def _sums(
    z: np.ndarray, w: np.ndarray, weight: np.ndarray, person: np.ndarray, order: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Weighted kernel sums over other people in other periods: joint and in w alone, then their w-slopes.

    z and w are in bandwidths and at least 5. Rows are sorted by person; ``order`` sorts them by period.
    """
    n, rows, columns = len(z), 0, 0
    for i in range(n):
        rows, columns = max(rows, int(w[i] / _STEP) + _SPAN), max(columns, int(z[i] / _STEP) + _SPAN)
    # The last column holds the sums in w alone.
    own, total = np.zeros((len(ends) - 1, rows, columns + 1)), np.zeros((rows, columns + 1))
    kz, kw, out = np.empty(_SPAN), np.empty(_SPAN), np.zeros((n, 4))
    norm = _STEP * math.sqrt(2 / math.pi)
    for t in range(len(ends) - 1):
        for i in order[ends[t] : ends[t + 1]]:
            a, b = _spread(w[i], kw), _spread(z[i], kz)
            for k in range(_SPAN):
                own[t, a + k, columns] += weight[i, 1] * kw[k]
                line, height = own[t, a + k, b:], weight[i, 0] * kw[k]
                for m in range(_SPAN):
                    line[m] += height * kz[m]
        for a in range(rows):
            for b in range(columns + 1):
                total[a, b] += own[t, a, b]
    for t in range(len(ends) - 1):
        for a in range(rows):
            for b in range(columns + 1):
                own[t, a, b] = total[a, b] - own[t, a, b]
        for i in order[ends[t] : ends[t + 1]]:
            a, b = _spread(w[i], kw), _spread(z[i], kz)
            for k in range(_SPAN):
                line, joint = own[t, a + k, b:], 0.0
                for m in range(_SPAN):
                    joint += line[m] * kz[m]
                joint *= kw[k] * norm * norm
                alone, rate = own[t, a + k, columns] * kw[k] * norm, 2 * ((a + k) * _STEP - w[i])
                out[i, 0] += joint
                out[i, 1] += alone
                out[i, 2] += joint * rate
                out[i, 3] += alone * rate
    for i in range(n):
        for j in range(i + 1, n):
            if person[j] != person[i]:
                break
            gap = w[i] - w[j]
            alone = math.exp(-0.5 * gap * gap)
            joint = alone * math.exp(-0.5 * (z[i] - z[j]) ** 2) if abs(z[i] - z[j]) < 7 else 0.0
            for c, value in ((0, joint), (1, alone)):
                out[i, c] -= weight[j, c] * value
                out[j, c] -= weight[i, c] * value
                out[i, c + 2] += weight[j, c] * value * gap
                out[j, c + 2] -= weight[i, c] * value * gap
    return out


def _bandwidth(weights: np.ndarray) -> float:
    return effective_size(weights) ** (-1 / 6)


class IndexCriterion:
    """The mean log of the leave-out kernel density of each rank given its score, for rows sorted by person.

    Both bandwidths are n^(-1/6) standard deviations; scores are taken to have unit variance.
    """

    def __init__(
        self, z: np.ndarray, person: np.ndarray, period: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        self._weights = np.ones(len(z)) if weights is None else weights / weights.mean()
        self.bandwidth = _bandwidth(self._weights)
        self._h_z = self.bandwidth * z.std()
        self._z = (z - z.min()) / self._h_z + 5
        ends = np.concatenate([[0], np.cumsum(np.unique(period, return_counts=True)[1])])
        self._layout = person.astype(np.int64), np.argsort(period, kind="stable"), ends
        self._plain = np.column_stack([self._weights, self._weights])

    def sums(self, score: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """See ``_sums``."""
        w = (score - score.min()) / self.bandwidth + 5
        return _sums(self._z, w, self._plain if weight is None else weight, *self._layout)

    def _mean(self, sums: np.ndarray, kept: np.ndarray) -> float:
        weights = self._weights[kept]
        mean = weights @ np.log(sums[kept, 0] / sums[kept, 1]) / weights.sum()
        return float(mean - np.log(self._h_z * np.sqrt(2 * np.pi)))

    def __call__(self, score: np.ndarray) -> float:
        sums = self.sums(score)
        return self._mean(sums, sums[:, 0] > TRIM)

    def with_gradient(self, score: np.ndarray, kept: np.ndarray) -> tuple[float, np.ndarray]:
        """The criterion over a fixed set of observations, and its gradient in the scores."""
        sums = self.sums(score)
        level = np.maximum(sums[:, :2], _FLOOR)
        weight = (kept[:, None] & (level > _FLOOR)) * self._plain / level
        slopes = weight * sums[:, 2:] + self._plain * self.sums(score, weight)[:, 2:]
        return self._mean(level, kept), (slopes[:, 0] - slopes[:, 1]) / (
            self.bandwidth * (self._weights @ kept)
        )


def moment_directions(x: np.ndarray, targets: list[np.ndarray]) -> list[np.ndarray]:
    """Unit vectors along which whitened covariates predict each target, the best predictor first."""
    slopes = [x.T @ (t - t.mean()) / (t.std() + 1e-12) + 1e-9 for t in targets]
    return [s / np.linalg.norm(s) for s in sorted(slopes, key=lambda s: -np.linalg.norm(s))]


def fit_index(
    x: np.ndarray,
    z: np.ndarray,
    person: np.ndarray,
    period: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray | None,
) -> tuple[np.ndarray, float, int, bool]:
    """Maximise the criterion over unit vectors, for whitened covariates.

    Returns the vector, the criterion, the number of observations trimmed and whether the search converged.
    """
    criterion = IndexCriterion(z, person, period, weights)

    def objective(vector: np.ndarray, kept: np.ndarray) -> tuple[float, np.ndarray]:
        length = np.linalg.norm(vector)
        unit = vector / length
        value, gradient = criterion.with_gradient(x @ unit, kept)
        gradient = gradient @ x
        tangent = (gradient - unit * (gradient @ unit)) / length
        return 10 * (0.05 * (length - 1) ** 2 - value), 10 * (0.1 * (length - 1) * unit - tangent)

    starts = moment_directions(x, [z, np.abs(z)]) if start is None else [start]
    direction, converged = max(starts, key=lambda d: criterion(x @ d)), True
    kept = criterion.sums(x @ direction)[:, 0] > TRIM
    # Trimming jumps with the index, so hold it during a search, then renew it and search again.
    for _ in range(2 if x.shape[1] > 1 and kept.any() else 0):
        options = {"gtol": 1e-4, "maxiter": 200}
        result = optimize.minimize(objective, direction, (kept,), "BFGS", jac=True, options=options)
        direction, converged = result.x / np.linalg.norm(result.x), np.abs(result.jac).max() < 1e-2
        kept = criterion.sums(x @ direction)[:, 0] > TRIM
    return direction, criterion(x @ direction), int((~kept).sum()), bool(converged)


def kernel_base(z: np.ndarray, score: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log of the kernel density of the rank given the score, over phi, at the nodes.

    The spline between nodes smooths too, so its variance is taken off the score's bandwidth. Each node also
    gets one observation's worth of the pooled density, which decides the matter where there are no data.
    """
    bandwidth = _bandwidth(weights)
    h_z, h_w = bandwidth * z.std(), np.sqrt(max(bandwidth**2 - SPACING**2 / 3, 0.07**2))
    joint = np.zeros((len(GRID), len(GRID)))
    for rows in np.array_split(np.arange(len(z)), 1 + len(z) // 20_000):
        near = np.exp(-0.5 * ((GRID[:, None] - np.clip(score[rows], -SCORE_LIMIT, SCORE_LIMIT)) / h_w) ** 2)
        joint += (near * weights[rows]) @ normal_pdf((GRID - z[rows, None]) / h_z) / h_z
    # The same for ranks so extreme that nobody has them: there the score is taken not to matter.
    joint += np.outer(joint.sum(axis=1) / joint.sum(), np.full(len(GRID), 0.5))
    pooled = joint.sum(axis=0) / (joint.sum() * SPACING)
    return np.log((joint + pooled) / normal_pdf(GRID))
