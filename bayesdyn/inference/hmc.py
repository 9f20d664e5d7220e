"""Short Hamiltonian paths with an accept step, for a posterior that is nearly normal once it is whitened.

A quarter of an orbit of a standard normal gives an independent draw. NUTS goes about twice as far, to find that out.
The accept step makes the draws exact whatever the posterior is; if it is far from normal they only mix slowly.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesdyn.inference.mode import LogDensity

MOST_STEPS = 32  # in a path
_PATH = (1.2, 2.2)  # the range of its length, around pi / 2
DIVERGENCE = 1000.0  # an error in energy, as in NUTS
_SETTLING = 10  # first draws, from which the metric learns nothing
_LEARNING = 0.7  # the share of tuning after which the metric is learnt
_PRIOR_DRAWS = 0.25  # for each dimension: the weight of the first whitening in the learnt one


class Draw(NamedTuple):
    """A point of a chain, and how it was reached."""

    z: np.ndarray
    gradient: np.ndarray
    lp: float
    energy: float = 0.0
    diverging: bool = False
    n_steps: int = 0
    acceptance_rate: float = 1.0
    energy_error: float = 0.0  # a step's mean square for each dimension, where there is no accept step


def learnt_root(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the whitening that leaves points and gradients with one covariance, as a standard normal has.

    For a normal posterior their sampling errors cancel, so that few draws are needed.
    """
    count, size = points.shape
    weight = count / (count + _PRIOR_DRAWS * size)
    spread, sharpness = (weight * np.cov(v.T) + (1 - weight) * np.eye(size) for v in (points, gradients))

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * values**exponent) @ vectors.T

    root, inverse = power(sharpness, 0.5), power(sharpness, -0.5)
    return power(inverse @ power(root @ spread @ root, 0.5) @ inverse, 0.5)


class HamiltonianChain:
    """One chain. Its momenta are standard normal in the coordinates ``root``."""

    statistics: tuple[str, ...] = ("diverging", "energy", "n_steps", "lp")

    def __init__(
        self, density: LogDensity, size: int, rng: np.random.Generator, stop: threading.Event
    ) -> None:
        self.density = density
        self.rng = rng
        self.stop = stop
        self.root = np.eye(size)
        self.step = size**-0.25
        z = rng.uniform(-1, 1, size)
        lp, gradient = density(z)
        self.last = Draw(z, gradient, lp)

    def _move(self) -> Draw:
        rng, root, start = self.rng, self.root, self.last
        step = self.step * rng.uniform(0.8, 1.2)
        count = int(np.clip(round(rng.uniform(*_PATH) / step), 1, MOST_STEPS))
        momentum = rng.standard_normal(len(start.z))
        energy = float(momentum @ momentum) / 2 - start.lp
        z, force = start.z, start.gradient @ root
        for _ in range(count):
            momentum = momentum + step / 2 * force
            z = z + step * (root @ momentum)
            lp, gradient = self.density(z)
            force = gradient @ root
            momentum = momentum + step / 2 * force
            error = momentum @ momentum / 2 - lp - energy
            if diverging := not error < DIVERGENCE:
                break
        chance = 0.0 if diverging else float(np.exp(-max(error, 0.0)))
        end = (
            Draw(z, gradient, lp, energy + error) if rng.random() < chance else start._replace(energy=energy)
        )
        return end._replace(diverging=diverging, n_steps=count, acceptance_rate=chance)

    def _room(self, draw: Draw, target: float) -> float:
        """By how much a draw suggests that the log of the step may grow."""
        return draw.acceptance_rate - target

    @staticmethod
    def is_accurate(z: np.ndarray, gradients: np.ndarray, statistics: xr.Dataset) -> bool:
        """Whether the sampler's own bias is negligible. With an accept step it has none."""
        return True

    def draw(self, count: int) -> list[Draw]:
        """Go on for so many draws."""
        draws = []
        with np.errstate(all="ignore"):
            for _ in range(count):
                if self.stop.is_set():
                    raise KeyboardInterrupt
                self.last = self._move()
                draws.append(self.last)
        return draws

    def tune(self, count: int, target: float) -> list[Draw]:
        """Move the log of the step towards its target, and end at its mean in the second half."""
        draws, steps = [], []
        for number in range(count):
            draws += self.draw(1)
            self.step = min(self.step * np.exp(self._room(draws[-1], target) / np.sqrt(number + 2)), 1.0)
            steps.append(np.log(self.step))
        self.step = float(np.exp(np.mean(steps[count // 2 :])))
        return draws


class Chains:
    """Tuned chains that can be continued. Each has its own random stream, so ``cores`` changes nothing."""

    def __init__(
        self,
        density: LogDensity,
        size: int,
        rng: np.random.Generator,
        chains: int,
        cores: int,
        kind: type[HamiltonianChain] = HamiltonianChain,
    ) -> None:
        self._stop = threading.Event()
        self._chains = [kind(density, size, own, self._stop) for own in rng.spawn(chains)]
        self._cores = cores
        self._draws: list[list[Draw]] = [[] for _ in range(chains)]

    def _each(self, work: Callable[[HamiltonianChain], list[Draw]]) -> list[list[Draw]]:
        with ThreadPoolExecutor(self._cores) as threads:
            try:
                return list(threads.map(work, self._chains))
            except BaseException:
                self._stop.set()
                raise

    def tune(self, count: int, target: float) -> bool:
        """Learn the metric and the step, and say whether short paths can cross the posterior."""
        first = max(int(_LEARNING * count), 2 * _SETTLING)
        seen = [
            draw for own in self._each(lambda chain: chain.tune(first, target)) for draw in own[_SETTLING:]
        ]
        points, gradients = np.array([draw.z for draw in seen]), np.array([draw.gradient for draw in seen])
        if not np.isfinite(gradients).all():
            return False
        root = learnt_root(points, gradients)
        for chain in self._chains:
            chain.root = root
        self._each(lambda chain: chain.tune(max(count - first, _SETTLING), target))
        step = float(np.exp(np.mean([np.log(chain.step) for chain in self._chains])))
        for chain in self._chains:
            chain.step = step
        return step * MOST_STEPS > _PATH[1]

    def up_to(self, count: int) -> tuple[np.ndarray, xr.Dataset]:
        """Continue to so many draws in each chain. Return them by chain and draw, and their statistics."""
        more = count - len(self._draws[0])
        for own, new in zip(self._draws, self._each(lambda chain: chain.draw(more)), strict=True):
            own += new
        return self._field("z"), self._statistics()

    def is_accurate(self) -> bool:
        """Whether the draws so far show no bias of the sampler's own."""
        return self._chains[0].is_accurate(self._field("z"), self._field("gradient"), self._statistics())

    def _field(self, name: str) -> np.ndarray:
        return np.array([[getattr(draw, name) for draw in own] for own in self._draws])

    def _statistics(self) -> xr.Dataset:
        statistics = {name: self._field(name) for name in self._chains[0].statistics}
        statistics["step_size"] = np.full(statistics["lp"].shape, self._chains[0].step)
        coords = {"chain": np.arange(len(self._chains)), "draw": np.arange(len(self._draws[0]))}
        return xr.Dataset({k: (("chain", "draw"), v) for k, v in statistics.items()}, coords)
