"""Microcanonical Langevin Monte Carlo, for a nearly normal posterior of many dimensions.

A particle moves at constant speed, the gradient turns it, and a little noise refreshes its direction. No step is ever
rejected, so steps can be longer than Hamiltonian ones, and the draws have a small bias. Two measures bound it.

- The variance of a step's error in energy, for each dimension. If it is :math:`4 b^3 / (1 + b)^2`, the variances of a
  normal posterior are off by at most a share :math:`b` in root mean square (Robnik, Cohn-Gordon and Seljak, 2026).
- The covariance of each coordinate with its own gradient, which is -1 in any posterior. In a normal one its size is
  the ratio of the variance drawn to the true one, so it finds a bias that sits in a few coordinates.
"""

import numpy as np
import xarray as xr
from scipy import optimize

from bayesdyn.inference.hmc import DIVERGENCE, MOST_STEPS, Draw, HamiltonianChain

LEAST_DIMENSIONS = 50  # with fewer, exact steps are nearly as long
MOST_BIAS = 0.05  # of the s.d.s, in root mean square
_MOST_VARIANCE_BIAS = 0.2  # in any one coordinate, beyond chance
_BEYOND_CHANCE = 3.0  # standard errors
_BATCHES = 20  # of the draws, for those errors
_TUNED_ERROR = (
    1e-3  # the variance of the error in energy at which tuning aims, a third of what MOST_BIAS allows
)
_ERROR_POWER = 6  # of the step, to which that variance is proportional
_LARGEST_SIGNAL = 20.0  # the most, as a multiple of the aim, that one draw counts for in tuning
_SPACING = 1.6  # between draws, in the time of a Hamiltonian path
_MEMORY = 2.5  # the time in which the direction is forgotten


class MicrocanonicalChain(HamiltonianChain):
    """One chain. Its step is in the units of a Hamiltonian one, whose speed is the root of the dimension."""

    statistics = ("diverging", "energy_error", "n_steps", "lp")
    direction: np.ndarray | None = None

    def _turned(self, direction: np.ndarray, force: np.ndarray, length: float) -> tuple[np.ndarray, float]:
        """The direction after a force has acted over some length, and the gain in kinetic energy."""
        strength, freedom = np.linalg.norm(force), len(force) - 1
        uphill = force / strength
        cosine, turn = direction @ uphill, length * strength / freedom
        decay = np.exp(-turn)
        turned = 2 * decay * direction + (1 - decay) * (1 + decay + cosine * (1 - decay)) * uphill
        gain = freedom * (turn + np.log((1 + cosine + (1 - cosine) * decay**2) / 2))
        return turned / np.linalg.norm(turned), float(gain)

    def _refreshed(self, direction: np.ndarray) -> np.ndarray:
        spread = np.sqrt(np.expm1(2 * self.step / _MEMORY) / len(direction))
        noisy = direction + spread * self.rng.standard_normal(len(direction))
        return noisy / np.linalg.norm(noisy)

    def _move(self) -> Draw:
        z, gradient, lp = self.last.z, self.last.gradient, self.last.lp
        direction = np.zeros(len(z)) if self.direction is None else self.direction
        length = self.step * np.sqrt(len(z))
        count = int(np.clip(round(_SPACING / self.step), 1, MOST_STEPS))
        squares = 0.0
        for _ in range(count):
            direction, first = self._turned(self._refreshed(direction), gradient @ self.root, length / 2)
            z, before = z + length * (self.root @ direction), lp
            lp, gradient = self.density(z)
            direction, second = self._turned(direction, gradient @ self.root, length / 2)
            error = first + second - (lp - before)
            if not abs(error) < DIVERGENCE:
                self.direction = None
                return self.last._replace(diverging=True, n_steps=count, energy_error=np.inf)
            squares += error**2
        self.direction = direction
        return Draw(z, gradient, lp, n_steps=count, energy_error=squares / count / len(z))

    def _room(self, draw: Draw, target: float) -> float:
        return (1 - min(draw.energy_error / _TUNED_ERROR, _LARGEST_SIGNAL)) / _ERROR_POWER

    @staticmethod
    def is_accurate(z: np.ndarray, gradients: np.ndarray, statistics: xr.Dataset) -> bool:
        if not bias_bound(statistics) <= MOST_BIAS:
            return False
        ratios = ((z.mean(axis=(0, 1)) - z) * gradients).reshape(-1, z.shape[-1])
        batches = np.array([batch.mean(axis=0) for batch in np.array_split(ratios, _BATCHES)])
        errors = batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
        return bool(np.all(abs(batches.mean(axis=0) - 1) <= _MOST_VARIANCE_BIAS + _BEYOND_CHANCE * errors))


def bias_bound(statistics: xr.Dataset) -> float:
    """Return the share by which the s.d.s of a normal posterior could be off, in root mean square."""
    error = float(statistics["energy_error"].mean())
    if not error < 1:
        return np.inf
    in_variance = optimize.brentq(lambda share: 4 * share**3 / (1 + share) ** 2 - error, 0, 1)
    return float(np.sqrt(1 + in_variance) - 1)
