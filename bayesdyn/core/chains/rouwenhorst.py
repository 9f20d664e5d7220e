"""Rouwenhorst's chain for a Gaussian AR(1), whose variance may change with age (Fella, Gallipoli and Pan, 2019)."""

import warnings

import numpy as np

from bayesdyn.core.chains.binning import TypeChain


def block(
    share: float, mean: np.ndarray, variance: np.ndarray, covariance: np.ndarray, states: int
) -> TypeChain:
    """Return the chain with these means and variances by age, and these first autocovariances."""
    try:
        from quantecon.markov import rouwenhorst
    except ImportError:
        raise ImportError("Rouwenhorst's chain comes from QuantEcon. Install bayesdyn[quantecon].") from None
    from scipy.stats import binom

    sd = np.sqrt(variance)
    correlations = np.divide(
        covariance, sd[1:] * sd[:-1], out=np.zeros(len(covariance)), where=covariance != 0
    )
    shares = binom.pmf(np.arange(states), states - 1, 0.5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The API of rouwenhorst has changed")
        moves = [rouwenhorst(states, min(correlation, 1 - 1e-12), 1.0).P for correlation in correlations]
    grid = mean[:, None] + sd[:, None] * np.sqrt(states - 1) * np.linspace(-1, 1, states)
    return TypeChain(
        share, grid, shares[:, None] * np.reshape(moves, (-1, states, states)), shares, is_rouwenhorst=True
    )


def normal_nodes(mean: float, variance: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the chances and the points of Gauss and Hermite's rule."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return weights / weights.sum(), mean + np.sqrt(variance) * points
