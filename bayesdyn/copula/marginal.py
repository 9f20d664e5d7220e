"""The distribution of the Gaussian rank given the marginal score.

The density is phi(z) times a ratio, which is a cubic B-spline in the score and piecewise linear in z. The
constraint that it average to phi over the sample then holds at every z once it holds at the nodes, and the
exponential tilt is the scaling of a small matrix.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import ndtr

from bayesdyn.copula import marginal_kernels as kernels
from bayesdyn.copula.elementary import LOG_ROOT_2PI
from bayesdyn.copula.marginal_kernels import EDGE, FAR, NODES, SPACING
from bayesdyn.copula.sieve_curves import SOFT

GRID = np.linspace(-EDGE, EDGE, NODES)
_MIDDLE = NODES // 2


def normal_pdf(z: np.ndarray) -> np.ndarray:
    """The standard normal density."""
    return np.exp(-0.5 * np.square(z) - LOG_ROOT_2PI)


def _hats(left: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integrals against phi, from the node ``left`` to z, of the falling and the rising hat function."""
    whole = ndtr(z) - ndtr(left)
    rising = (normal_pdf(left) - normal_pdf(z) - left * whole) / SPACING
    return whole - rising, rising


def _cumulation() -> tuple[np.ndarray, np.ndarray]:
    lower = np.zeros((NODES, NODES))
    lower[0, 0] = ndtr(-EDGE)
    for b in range(_MIDDLE):
        lower[:, b + 1] = lower[:, b]
        lower[b : b + 2, b + 1] += _hats(GRID[b], GRID[b + 1])
    both = lower + lower[::-1, ::-1]
    return both, both[:, _MIDDLE].copy()


# ratio @ CUMULATE is the probability between each node and the nearer end. MASS integrates a row.
CUMULATE, MASS = _cumulation()


def base_basis(orders: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Hermite polynomials of the score and of the rank at the nodes, without the constants.

    Terms in one of the two alone would be undone by the tilt. Higher powers are of a bounded argument.
    """
    soft = SOFT * np.tanh(GRID / SOFT)
    score, rank = hermevander(soft, orders)[:, 1:], hermevander(soft, degree)[:, 1:]
    score[:, 0] = rank[:, 0] = GRID
    return score, rank


class Marginal:
    """A tilted density; without a table, the standard normal whatever the score."""

    def __init__(self, log_base: np.ndarray | None = None, shares: np.ndarray | None = None) -> None:
        self.ratio = None
        if log_base is not None:
            self.ratio = kernels.tilt(np.array(log_base), np.array(shares), MASS)
            self._below = self.ratio @ CUMULATE

    def evaluate(self, z: np.ndarray, score: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return g(z | score) / phi(z), and the rank among people of that score, probit(G(z | score))."""
        if self.ratio is None:
            return np.ones(np.shape(z)), z
        parts = kernels.rank_parts(np.array(z, dtype=float).ravel())
        scores = np.broadcast_to(score, np.shape(z)).astype(float).ravel()
        ratio, within = kernels.marginal(self.ratio, self._below, scores, parts)
        return ratio.reshape(np.shape(z)), within.reshape(np.shape(z))

    def within(self, z: np.ndarray, score: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return the rank among people of that score, and its derivative in z."""
        ratio, within = self.evaluate(z, score)
        return within, ratio * np.exp(0.5 * (within**2 - np.minimum(z**2, FAR**2)))

    def overall(self, within: np.ndarray, score: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Invert :meth:`within` by guarded Newton steps; return z and its derivative."""
        z = within = np.clip(within, -20, 20)
        low, high = np.full(z.shape, -FAR), np.full(z.shape, FAR)
        for _ in range(60):
            value, slope = self.within(z, score)
            error = within - value
            if np.abs(error).max(initial=0) < 1e-9:
                break
            low, high = np.where(error > 0, z, low), np.where(error < 0, z, high)
            z = z + np.clip(error / slope, -2, 2)
            z = np.where((z >= low) & (z <= high), z, (low + high) / 2)
        return z + error / slope, 1 / slope
