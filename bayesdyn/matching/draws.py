"""The random part of a run: which observations are matched, and which points make each prediction."""

import numpy as np
from scipy.stats import qmc


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw rows systematically, so that each appears within one of its expected number of times."""
    order = rng.permutation(len(weights))
    edges = np.cumsum(weights[order])
    return order[np.searchsorted(edges, (np.arange(size) + rng.random()) / size * edges[-1], side="right")]


def permutations(count: int, n: int, rng: np.random.Generator, balanced: bool = True) -> np.ndarray:
    """Return ``count`` random permutations of ``n`` ranks, as rows.

    Independent ones leave chance dependence among the factors, which the estimates bend to undo. Balanced
    ones are the ranks of a scrambled Halton sequence, and spread the combinations of ranks evenly.
    """
    if not balanced:
        return np.array([rng.permutation(n) for _ in range(count)])
    sequence = qmc.Halton(count, seed=int(rng.integers(2**63))).random(n)
    ranks = np.empty((count, n), dtype=np.int64)
    for row, coordinate in zip(ranks, rng.permutation(count), strict=True):
        row[np.argsort(sequence[:, coordinate])] = np.arange(n)
    return ranks
