"""The chance of a period without earnings: logistic in eta, age, their product and the last period's status.

A person's first period has a rule of its own, since the status before it is unknown. With long spells, both rules
also have a propensity of her own, alone and times age.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from bayesdyn.nonlinear import traits
from bayesdyn.nonlinear.context import NonlinearContext, within_ages
from bayesdyn.nonlinear.grid_filter import NEW
from bayesdyn.nonlinear.kernels import OUT, WORKING
from bayesdyn.nonlinear.quantile_functions import QuantileFunctions

LATER = "nonemployment"
FIRST = "nonemployment_initial"


def term_names(context: NonlinearContext) -> dict[str, list[str]]:
    """Return the terms of each of the two rules."""
    shared = ["const", "eta1", "age1", "eta1:age1"] if context["has_age"] else ["const", "eta1"]
    if "propensity_nodes" in context:
        shared += ["propensity", "propensity:age1"][: 1 + context["has_age"]]
    return {LATER: [*shared, "was_out"], FIRST: shared}


def design(
    context: NonlinearContext, eta: ArrayLike, age: ArrayLike, before: ArrayLike, propensity: ArrayLike
) -> np.ndarray:
    """Return the terms of both rules side by side, 0 where a rule does not apply. The arguments broadcast."""
    z = (np.asarray(eta) - context["y_mean"]) / context["y_sd"]
    years = (within_ages(context, age) - context["age_mean"]) / context["age_sd"]
    shared = [1.0, z, years, z * years] if context["has_age"] else [1.0, z]
    if "propensity_nodes" in context:
        shared += [np.asarray(propensity), propensity * years][: 1 + context["has_age"]]
    new = np.equal(before, NEW)
    terms = [*(term * ~new for term in shared), np.equal(before, OUT), *(term * new for term in shared)]
    return np.stack(np.broadcast_arrays(*terms, years, propensity)[:-2], axis=-1)


def chance(functions: QuantileFunctions, eta: ArrayLike, age: ArrayLike, before: ArrayLike) -> np.ndarray:
    """Return the chance of no earnings, given eta before its shift and the last status."""
    terms = design(functions.context, eta, age, before, functions.propensity)
    return expit(terms @ np.concatenate([functions.params[LATER], functions.params[FIRST]]))


def grid_points(grid: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return eta, age and last status, which broadcast to (age, last status, node) as the kernels want."""
    return grid, ages[:, None, None], np.array([WORKING, OUT, NEW])[:, None]


def every_propensity(context: NonlinearContext) -> np.ndarray:
    """Return the propensities on an axis before those of :func:`grid_points`."""
    return traits.propensities(context).values[:, None, None, None]
