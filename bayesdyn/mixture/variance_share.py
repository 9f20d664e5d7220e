r"""Coordinates in which the trade-off between the fixed effect and the start of z is a straight line.

A panel tells the sum of the two variances well, and their shares badly. In the logs of the two s.d.s the posterior is
therefore an L with two long arms. Here one coordinate is the log odds :math:`u` of the first share :math:`s`, and
another is the log s.d. of the sum. Covariances are linear in :math:`s`, so every coordinate but :math:`u` is measured
from its regression on :math:`s`. The Jacobian is constant, so the mode and the posterior are unchanged.
"""

import numpy as np
from scipy.special import expit, log_expit

from bayesdyn.inference.mode import LogDensity


class VarianceShare:
    """A density and its normal approximation in those coordinates.

    ``first`` and ``second`` are the places of the two log s.d.s. The sum takes the first, and the log odds the second.
    """

    def __init__(
        self, density: LogDensity, centre: np.ndarray, factor: np.ndarray, first: int, second: int
    ) -> None:
        self.density = density
        self.first = first
        self.second = second
        self.centre = centre.copy()
        self.centre[first] = np.logaddexp(2 * centre[first], 2 * centre[second]) / 2
        self.centre[second] = 2 * (centre[first] - centre[second])
        self.share = share = expit(self.centre[second])

        unsheared = factor.copy()
        unsheared[first] = share * factor[first] + (1 - share) * factor[second]
        unsheared[second] = odds = 2 * (factor[first] - factor[second])
        on_odds = unsheared @ odds / (odds @ odds)
        on_odds[second] = 0.0
        self.on_share = on_odds / (share * expit(-self.centre[second]))
        # A triangular root gives the log odds, whose tails are long, an axis of their own.
        self.factor = np.linalg.qr((unsheared - np.outer(on_odds, odds)).T, mode="r").T

    def points(self, straight: np.ndarray) -> np.ndarray:
        """Return the density's own vectors, for those along the last axis of ``straight``."""
        odds = straight[..., self.second]
        x = straight + np.multiply.outer(expit(odds) - self.share, self.on_share)
        x[..., self.second] = x[..., self.first] + log_expit(-odds) / 2
        x[..., self.first] += log_expit(odds) / 2
        return x

    def __call__(self, straight: np.ndarray) -> tuple[float, np.ndarray]:
        value, in_x = self.density(self.points(straight))
        share, first, second = expit(straight[self.second]), in_x[self.first], in_x[self.second]
        gradient = in_x.copy()
        gradient[self.first] = first + second
        along_regression = share * (1 - share) * (gradient @ self.on_share)
        gradient[self.second] = ((1 - share) * first - share * second) / 2 + along_regression
        return value, gradient
