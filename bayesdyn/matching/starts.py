"""Starting values for the factors' quantile functions."""

import numpy as np

from bayesdyn.matching.distributions import normal_scores


def skewed_scores(n: int, skewness: float) -> np.ndarray:
    """Return quantiles of unit variance and roughly the given skewness: Wilson and Hilferty's gamma."""
    bend = np.clip(skewness, -2, 2) / 6
    scores = normal_scores(n)
    if abs(bend) > 1e-6:
        scores = np.maximum(1 - bend**2 + bend * scores, 0) ** 3 / bend
    return (scores - scores.mean()) / scores.std()


def third_moments(y: np.ndarray, loadings: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
    """Return each factor's third moment, from those of its own projection of the centred outcomes."""
    third = ((y @ loadings) ** 3).mean(axis=0)
    if noise is not None:
        third -= (noise**3).mean()
    return np.linalg.lstsq((loadings.T @ loadings) ** 3, third)[0]


def fitted(spread: np.ndarray, third: np.ndarray, points: int) -> np.ndarray:
    """Return smooth distributions with the given moments. A symmetric start tends to stay too symmetric."""
    return spread[:, None] * [skewed_scores(points, value) for value in third / spread**3]


def dispersed(spread: np.ndarray, points: int, rng: np.random.Generator) -> np.ndarray:
    """Return sorted draws from random mixtures of five normals."""
    shape = (len(spread), 5)
    group = np.arange(points) % 5
    noise = rng.normal(size=(len(spread), points))
    draws = rng.normal(size=shape)[:, group] + rng.uniform(0.2, 1.5, shape)[:, group] * noise
    return spread[:, None] * np.sort(draws, axis=1)
