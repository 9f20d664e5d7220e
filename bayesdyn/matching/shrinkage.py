"""Bands that allow for matching's shrinkage of the factors."""

import numpy as np

from bayesdyn.core.estimate import Estimate
from bayesdyn.matching import distributions

_DISPERSION = distributions.SHAPES.index("dispersion")


def reflect(estimate: Estimate) -> list[str]:
    """Stretch each factor's draws to lie as far above the estimate in dispersion as they lay below it.

    Matching shrinks a factor, and a replicate shrinks it again, so plain bands carry the bias twice. The second
    shrinkage estimates the first. A stretch leaves skewness and kurtosis as they are.
    """
    assert estimate.draws is not None
    factors = estimate.draws["factors"]
    points = factors.to_numpy()
    # Dispersion is linear in the sorted points, so that of their mean is the draws' mean dispersion.
    drawn = distributions.shape(points.mean(axis=(0, 1)))[:, _DISPERSION]
    estimated = distributions.shape(estimate.process.params["factors"])[:, _DISPERSION]
    shortfall = np.maximum(estimated - drawn, 0)
    share = np.divide(shortfall, drawn, out=np.zeros(len(drawn)), where=drawn > 0)
    centres = points.mean(axis=-1, keepdims=True)
    estimate.draws["factors"] = factors.copy(data=centres + (points - centres) * (1 + 2 * share[:, None]))
    return [
        f"Matching again shrinks P90 - P10 by {share.mean():.1%} on average over the factors, and by at most "
        f"{share.max():.1%}. The estimates are likely to be too low by at least as much. The bands allow for it."
    ]
