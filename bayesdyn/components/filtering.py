"""A panel laid out for the Kalman kernel."""

import numpy as np

from bayesdyn.components.layout import PARTS, Layout
from bayesdyn.components.timeline import Careers


class Filter:
    """The Gaussian likelihood of one panel, as a function of ``theta``."""

    def __init__(self, layout: Layout, people: Careers) -> None:
        back = max(int(people.experience.max()) + 2, 0)
        dates = people.times[0] + people.step * np.arange(-back, len(people.times))
        self.arrays = {
            "deviations": np.nan_to_num(people.y),
            "seen": ~np.isnan(people.y),
            "experience": people.experience,
            "slots": np.stack([layout.loading_slots(part, dates) for part in PARTS]).astype(np.int32),
            "shape": np.array([*(at[-1] + 1 for at in layout.shocks.values()), layout.oldest], dtype=float),
        }

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each person's log-likelihood, and its gradient with respect to ``theta``."""
        from bayesdyn.components.kernels import kalman

        return kalman(theta, *self.arrays.values(), np.empty((0, 0, 3)))

    def smooth(self, theta: np.ndarray) -> np.ndarray:
        """Return the expected permanent part, persistent part and slope, by person and period."""
        from bayesdyn.components.kernels import kalman

        states = np.full((*self.arrays["seen"].shape, 3), np.nan)
        kalman(theta, *self.arrays.values(), states)
        return states
