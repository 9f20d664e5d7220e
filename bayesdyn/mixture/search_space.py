"""The mixture processes among which simulated moments search."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.core.space import Outline, SearchSpace, Values
from bayesdyn.data.panel import Panel
from bayesdyn.mixture import context as contexts
from bayesdyn.mixture import parameters
from bayesdyn.mixture.process import MixtureProcess

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

_USUAL_LOG_ODDS = -2.0  # of no earnings


def _params(held: Values, estimated: list[str], free: Values) -> Values:
    params = dict(held)
    for name in estimated:
        is_own = parameters.free_names(name) == (name,)
        params[name] = free[name] if is_own else parameters.of_normals(name, {**params, **free}, np)
    return params


def _free(params: Values) -> Values:
    """The variables that have priors; a single normal has no narrowing."""
    return {
        name: np.asarray(value) for name, value in parameters.free_values(params).items() if np.size(value)
    }


def of(model: "MixtureShocks", like: Panel, outline: Outline) -> SearchSpace:
    """Carry out :meth:`MixtureShocks.search_space`."""
    if model.partial_years:
        raise ValueError("partial_years=True needs records with spells, and method='map' or 'ml'.")
    context = contexts.of_sample(model, like, float(like.frame["age"].min())) | {"stated": True}
    guess: dict[str, Any] = parameters.usual_values(
        model, context, outline.level_sd, outline.growth_sd, _USUAL_LOG_ODDS
    )
    guess |= {**parameters.constants(model), **model.fixed}
    shapes = parameters.shapes_of(model, context)
    values = {name: parameters.checked(name, guess.get(name, 0.0), shape) for name, shape in shapes.items()}
    priors = parameters.default_priors(model, context, 0.0, outline.level_sd, outline.growth_sd)
    if not outline.has_means:
        priors.pop("profile", None)
    estimated = [name for name in shapes if parameters.free_names(name)[0] in priors]
    bounds = {name: (0.0, 1.0) if name == "rho" else prior.support for name, prior in priors.items()}
    # A prior's two standard deviations span the search's reach either way.
    units = {
        name: np.divide(prior.arguments["sigma"], 2)
        for name, prior in priors.items()
        if prior.distribution == "Normal"
    }
    return SearchSpace(
        MixtureProcess(model, values, context),
        bounds,
        units,
        _free,
        partial(_params, values, estimated),
    )
