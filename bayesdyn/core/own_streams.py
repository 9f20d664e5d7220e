"""Random numbers that depend on a seed and on a person's id, and not on who else is in the panel."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayesdyn.data.sampling import id_hashes

# Those of the SplitMix64 generator.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_LAST_SHIFT = 31
_DIGITS = 52  # of a uniform, which leaves room for the half that keeps it from 0 and 1


def _mixed(bits: np.ndarray) -> np.ndarray:
    for shift, multiplier in _ROUNDS:
        bits = (bits ^ (bits >> shift)) * multiplier
    return bits ^ (bits >> _LAST_SHIFT)


class OwnStreams:
    """A stream for each person, with two methods of a ``Generator``. The last axis of a draw is the person."""

    def __init__(self, ids: ArrayLike, seed: np.random.SeedSequence) -> None:
        self._state = _mixed(id_hashes(ids) ^ seed.generate_state(1, np.uint64))

    def random(self, size: int | tuple[int, ...]) -> np.ndarray:
        """Return everybody's next uniforms."""
        draws = np.empty(size)
        for row in draws.reshape(-1, draws.shape[-1]):
            self._state += _INCREMENT
            row[:] = _mixed(self._state) >> (64 - _DIGITS)
        return (draws + 0.5) / 2.0**_DIGITS

    def standard_normal(self, size: int | tuple[int, ...]) -> np.ndarray:
        """Return everybody's next normals."""
        return ndtri(self.random(size))
