"""How far the model is from the moments, and whether sampling error can explain that."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from bayesdyn.core.caution import Caution

_REJECTED = 0.01
_FEWEST_REPLICATES = 20
_WITHOUT_REPLICATES = 2.0  # standard errors


class Misfit(NamedTuple):
    """The root mean square miss in standard errors; and, given replicates, the true model's, with a p-value."""

    size: float
    usual: float = np.nan
    p_value: float = np.nan

    @property
    def rejects(self) -> bool:
        """Whether the misses are more than sampling error."""
        return self.size > _WITHOUT_REPLICATES if np.isnan(self.p_value) else self.p_value < _REJECTED

    def caution(self) -> Caution:
        """Say that the model is rejected."""
        reference = (
            "" if np.isnan(self.usual) else f", where the true model would miss by about {self.usual:.2g}"
        )
        return Caution(
            f"The model is rejected: it misses the moments by {self.size:.3g} standard errors (root mean square)"
            f"{reference}. The estimates are those of its best approximation, and their errors leave the misfit out. "
            "See in fit.tables['fit by kind'] whether it matters for your question.",
            "model_rejected",
        )


def measure(misses: np.ndarray, errors: np.ndarray, left_by_fit: np.ndarray | None) -> Misfit:
    """Compare the misses with what a fit leaves of each replicate's sampling error, in rows.

    The moments are so correlated that a true model misses by well under one standard error, and a wrong one
    often by under two. The mean square is given the gamma distribution with the replicates' mean and variance.
    """
    known = errors > 0
    square = float(np.mean((misses[known] / errors[known]) ** 2))
    if left_by_fit is None or len(left_by_fit) < _FEWEST_REPLICATES:
        return Misfit(square**0.5)
    squares = np.mean((left_by_fit[:, known] / errors[known]) ** 2, axis=1)
    if squares.mean() < 1e-12:  # as many parameters as moments
        return Misfit(square**0.5)
    scale = squares.var() / squares.mean()
    return Misfit(
        square**0.5, float(squares.mean() ** 0.5), float(gammaincc(squares.mean() / scale, square / scale))
    )
