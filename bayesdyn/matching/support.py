"""Matching with joint distributions, for latent variables that depend on each other.

With one free vector for each observation such a model fits any sample exactly. So a joint distribution is held
as fewer support points, each of which enters many predictions, with independent draws of the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesdyn.data.errors import check_count
from bayesdyn.matching import transport
from bayesdyn.matching.descent import descend

MAX_PREDICTIONS = 10_000_000


class PredictionTerm(NamedTuple):
    """Prediction i gains ``design[i] @ x[point[i]]``."""

    design: np.ndarray
    point: np.ndarray
    x: np.ndarray


def alternate(
    y: np.ndarray, blocks: list[PredictionTerm], rng: np.random.Generator, known: Any = 0.0
) -> tuple[float, bool]:
    """Match, and refit each support point by least squares, until little is gained. Overwrites each ``x``."""
    match, inverses = transport.matcher(y, rng), []
    for design, index, x in blocks:
        gram = np.zeros((len(x), x.shape[1], x.shape[1]))
        np.add.at(gram, index, design.mT @ design)
        inverses.append(np.linalg.pinv(gram, hermitian=True))

    def step() -> float:
        z = known + np.sum([np.matvec(design, x[index]) for design, index, x in blocks], axis=0)
        residual = y[match(z)] - z
        for (design, index, x), inverse in zip(blocks, inverses, strict=True):
            moments = np.zeros(x.shape)
            np.add.at(moments, index, np.matvec(design.mT, residual))
            change = np.matvec(inverse, moments)
            x += change
            residual -= np.matvec(design, change[index])
        return float((residual**2).sum() / len(y))

    trace, converged = descend(step, 1e-6 * y.var(axis=0).sum())
    return float(trace[-1]), converged


def allot_points(n: int, uses: int, repeats: int, permutations: int) -> tuple[int, np.ndarray]:
    """The number of support points, and the point of each prediction."""
    check_count("permutations", permutations, 1, 1000)
    size = n * check_count("repeats", repeats, 1, max(MAX_PREDICTIONS // n, 1))
    count = size // check_count("uses", uses, 4, size // 4)
    return count, np.arange(size) % count
