"""Statistics of how people move between ranks."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Measured, Statistic, mean

_OUTERMOST = 1e-6  # someone without weight may have a rank of 0 or 1


@dataclass(frozen=True)
class TypicalMove(Statistic):
    """The mean absolute change of the Gaussian rank in one period, over its root mean square.

    It is 0.80 if the changes are normal, and less if most are small and a few large.
    """

    material_share: ClassVar[float] = 0.0
    material_amount: ClassVar[float] = 0.01

    def label(self, years_per_period: float) -> str:
        return "mean move of a rank, in standard deviations of the moves"

    def measure(self, arrays: PanelArrays) -> Measured:
        weights = arrays.pair_weights(1)
        moves = np.abs(np.diff(ndtri(np.clip(arrays.ranks, _OUTERMOST, 1 - _OUTERMOST)), axis=1))
        square = mean(moves**2, weights).value
        if not square > 0:
            return Measured()
        moves /= np.sqrt(square)
        ratio = mean(moves, weights).value
        return mean(moves - ratio * moves**2 / 2, weights, arrays.panel.clusters)._replace(value=ratio)
