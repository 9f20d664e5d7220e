"""The chance of a period without earnings: logistic in eta, age, their product and the last period's status.

A person's first period has a rule of its own, since the status before it is unknown.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from bayesdyn.nonlinear.context import Context, within_ages
from bayesdyn.nonlinear.kernels import NEW, OUT, WORKING

LATER = "nonemployment"
FIRST = "nonemployment_initial"


def term_names(context: Context) -> dict[str, list[str]]:
    """Return the terms of each of the two rules."""
    shared = ["const", "eta1", "age1", "eta1:age1"] if context["has_age"] else ["const", "eta1"]
    return {LATER: [*shared, "was_out"], FIRST: shared}


def design(context: Context, eta: ArrayLike, age: ArrayLike, before: ArrayLike) -> np.ndarray:
    """Return the terms of both rules side by side, 0 where a rule does not apply. The arguments broadcast."""
    z = (np.asarray(eta) - context["y_mean"]) / context["y_sd"]
    years = (within_ages(context, age) - context["age_mean"]) / context["age_sd"]
    shared = [1.0, z, years, z * years] if context["has_age"] else [1.0, z]
    new = np.equal(before, NEW)
    terms = [*(term * ~new for term in shared), np.equal(before, OUT), *(term * new for term in shared)]
    return np.stack(np.broadcast_arrays(*terms, years)[:-1], axis=-1)


def chance(
    params: Mapping[str, np.ndarray], context: Context, eta: ArrayLike, age: ArrayLike, before: ArrayLike
) -> np.ndarray:
    """Return the chance of no earnings, given eta before its shift and the last status."""
    return expit(design(context, eta, age, before) @ np.concatenate([params[LATER], params[FIRST]]))


def grid_points(grid: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return eta, age and last status, which broadcast to (age, last status, node) as the kernels want."""
    return grid, ages[:, None, None], np.array([WORKING, OUT, NEW])[:, None]


def on_grid(
    params: Mapping[str, np.ndarray], context: Context, grid: np.ndarray, ages: np.ndarray
) -> np.ndarray:
    """Return the chance (age, last status, node) of no earnings."""
    return chance(params, context, *grid_points(grid, ages))
