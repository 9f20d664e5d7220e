"""Tensor products of Hermite polynomials. In all of them the last variable's degree changes fastest."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
from scipy.special import factorial


def tensor(*factors: np.ndarray) -> np.ndarray:
    """Return every product of one term from each factor. Terms are on the last axis; the others broadcast."""
    shape = np.broadcast_shapes(*(factor.shape[:-1] for factor in factors))
    # Terms come first while the products are formed, so that each is one long vector operation.
    rows = (np.moveaxis(np.broadcast_to(f, (*shape, f.shape[-1])), -1, 0) for f in factors)
    terms = reduce(lambda left, right: (left[:, None] * right).reshape(len(left) * len(right), *shape), rows)
    return np.moveaxis(terms, 0, -1)


def term_labels(degrees: Mapping[str, int]) -> list[str]:
    """Name the terms by their variables and degrees, as in ``eta2:age1``."""
    return [
        ":".join(f"{name}{d}" for name, d in zip(degrees, powers, strict=True) if d) or "const"
        for powers in np.ndindex(*(degree + 1 for degree in degrees.values()))
    ]


def term_scales(*degrees: int) -> np.ndarray:
    """Return the relative prior scale of each term."""
    orders = np.indices([degree + 1 for degree in degrees]).reshape(len(degrees), -1)
    # The square root makes a Hermite polynomial's variance 1; each further degree halves the scale.
    return 0.5 ** np.maximum(orders.sum(axis=0) - 1, 0) / np.sqrt(factorial(orders).prod(axis=0))
