"""A family's ``Problem`` as a PyMC model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.arviz_groups import person_labels
from bayesdyn.data.errors import check_choice
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.problem import Problem
from bayesdyn.inference.scope import Scope


class Stated(NamedTuple):
    """A model of its own, and the data in it."""

    model: pm.Model
    observed_data: xr.Dataset


def _scope(problem: Problem, data: Panel | Moments, **options: Any) -> Scope:
    template = problem.template
    labelled = template.label(template.params)
    coords: dict[str, ArrayLike] = {str(dim): labelled[dim].values for dim in labelled.dims}
    if isinstance(data, Panel):
        coords |= {"person": person_labels(data), "period": data.wide().times}
    known = {dim: np.asarray(labels) for dim, labels in template.parameter_coords().items()}
    return Scope(known | coords | dict(problem.coords), type(template.model).__name__, **options)


def standalone(problem: Problem, data: Panel | Moments, *, internal: bool) -> Stated:
    """Return the problem as a new model, which is no part of any model in context."""
    with pm.Model(model=None) as model:
        scope = _scope(problem, data, internal=internal)
        problem.build(scope)
    return Stated(model, scope.observed_data)


def within(problem: Problem, data: Panel | Moments, name: str, given: Mapping[str, Any]) -> Any:
    """Add the problem to the model in context, and return its observed variable."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("observe adds to a PyMC model, so call it inside `with pm.Model():`.")
    if not (isinstance(name, str) and name):
        raise TypeError(f"The first argument of observe is a name for the data, not {name!r}.")
    # A rehearsal finds a misspelt name while the user's model is still untouched.
    with pm.Model(model=None):
        rehearsal = _scope(problem, data)
        problem.build(rehearsal)
    for parameter in given:
        check_choice("parameter", parameter, rehearsal.offered)
    scope = _scope(problem, data, prefix=name, given=given)
    problem.build(scope)
    if unused := [parameter for parameter in given if parameter not in scope.offered]:
        raise ValueError(f"{unused[0]} has no effect beside the other parameters given. Leave it out.")
    return scope.model[name]
