"""Maximising a dear function with few evaluations, by steps that are each the maximum of a cheap stand-in.

The stand-in has the gradient of the dear function where the step starts, and bends as a sample of its data does, so
that one step can follow a curved ridge. Two terms keep it honest: a quadratic, learnt from the steps so far, for the
curvature that the sample has wrong; and a cubic penalty on the step's length, which grows when a step disappoints.
"""

from collections.abc import Callable

import numpy as np

from bayesdyn.inference.distance import Minimum, QuasiNewton, minimise
from bayesdyn.inference.mode import LogDensity

_FIRST_DAMPING = 0.2  # the curvature that the penalty adds at the length of a first Newton step
_GOOD, _POOR = 0.6, 0.25  # shares of the promised gain
_REMEMBERED, _KEPT = 9, 0.9  # so many steps' directions are shielded by this share from later corrections
_INNER_STEPS = 12
_INNER_GAIN = 0.02  # a share of the gain in sight, beyond which the stand-in is not worth refining


class _Guide:
    """What is learnt on the way, in coordinates in which the curvature is about 1."""

    def __init__(self, root: np.ndarray, slope: np.ndarray) -> None:
        self.root = root
        self.curvature = np.eye(len(root))
        self.correction = np.zeros(root.shape)
        self.steps = np.empty((len(root), 0))
        self.penalty = _FIRST_DAMPING / max(float(np.linalg.norm(slope)), 1.0)

    def _first_length(self, slope: np.ndarray) -> float:
        """That of a Newton step, or less if the penalty would balance the slope sooner."""
        size = float(np.linalg.norm(slope))
        return min(size, np.sqrt(size / self.penalty))

    def gain(self, slope: np.ndarray) -> float:
        """What a first step on the stand-in promises."""
        damping = self.penalty * self._first_length(slope) * np.eye(len(slope))
        return float(slope @ np.linalg.solve(self.curvature + damping, slope) / 2)

    def model(self, stand_in: LogDensity, x: np.ndarray, step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = stand_in(x + self.root @ step)
        pull = self.correction @ step
        return value - pull @ step / 2, gradient @ self.root - pull

    def step(self, stand_in: LogDensity, x: np.ndarray, tolerance: float) -> np.ndarray:
        def depth(step: np.ndarray) -> float:
            value, slope = self.model(stand_in, x, step)
            finite = np.isfinite(value) and np.isfinite(slope).all()
            return float(self.penalty * np.linalg.norm(step) ** 3 / 3 - value) if finite else np.inf

        learnt = QuasiNewton(lambda step: -self.model(stand_in, x, step)[1], self.curvature)
        learnt.sized = True

        def derivatives(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gradient, curvature = learnt(step)
            length = np.linalg.norm(step) or self._first_length(gradient) or 1.0
            bend = length * np.eye(len(x)) + np.outer(step, step) / length
            return gradient + self.penalty * length * step, curvature + self.penalty * bend

        found = minimise(
            depth, derivatives, np.zeros(len(x)), absolute=tolerance, max_iterations=_INNER_STEPS
        )
        self.curvature = learnt.curvature
        return found.x

    def learn(self, step: np.ndarray, promised: float, gained: float, surplus: np.ndarray) -> None:
        """``surplus`` is the model's slope after the step, less the true one."""
        length = float(np.linalg.norm(step))
        if not (np.isfinite(gained) and np.isfinite(surplus).all()):
            self.penalty = max(4 * self.penalty, 6 * promised / length**3)
            return
        # Powell's symmetric update explains the step. It acts mostly on the part that earlier steps did not cover.
        covered = np.linalg.qr(self.steps[:, -_REMEMBERED:])[0]
        along = step - _KEPT * covered @ (step @ covered)
        along /= along @ step
        self.correction += np.outer(surplus, along) + np.outer(along, surplus - (surplus @ step) * along)
        self.steps = np.column_stack([self.steps, step])
        if gained > _GOOD * promised:
            self.penalty /= 2
        elif gained < _POOR * promised:
            self.penalty = max(2 * self.penalty, 3 * (promised - gained) / length**3)


def guided_search(
    density: LogDensity,
    stand_in_at: Callable[[np.ndarray], LogDensity],
    x: np.ndarray,
    root: np.ndarray,
    gain: float,
    steps: int,
) -> tuple[Minimum, int]:
    """Climb until under ``gain`` is in sight. Return where, with minus the density, and how many steps it took.

    ``stand_in_at(x)`` has the gradient of ``density`` at ``x``, and ``root @ root.T`` is about the inverse curvature.
    """
    value, gradient = density(x)
    stand_in, guide = stand_in_at(x), _Guide(root, gradient @ root)
    for taken in range(steps):
        base = stand_in(x)[0]
        step = guide.step(stand_in, x, _INNER_GAIN * max(guide.gain(gradient @ root), gain))
        height, slope = guide.model(stand_in, x, step)
        if height - base < gain:
            return Minimum(x, -value, True), taken
        trial = x + root @ step
        reached, ahead = density(trial)
        guide.learn(step, height - base, reached - value, slope - ahead @ root)
        if reached > value and np.isfinite(ahead).all():
            x, value, gradient, stand_in = trial, reached, ahead, stand_in_at(trial)
    return Minimum(x, -value, False), steps
