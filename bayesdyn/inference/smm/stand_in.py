"""Where to search, for a family that does not say: near its own fit to a panel that resembles the targets."""

from dataclasses import replace

import numpy as np

from bayesdyn.core.model import Model
from bayesdyn.core.run import Run
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

_RHO = 0.93
_SHARE_TRANSITORY = 0.3  # of the variance of growth, twice over


def _resembling(like: Panel, outline: Outline, rng: np.random.Generator) -> Panel:
    """An AR(1) with noise, of about the targets' variances."""
    y = np.empty(like.wide().y.shape)
    noise = np.sqrt(_SHARE_TRANSITORY) * outline.growth_sd
    lasting = np.sqrt(max(outline.level_sd**2 - noise**2, noise**2))
    rho = _RHO**like.years_per_period
    z = lasting * rng.standard_normal(len(y))
    for period in range(y.shape[1]):
        z = rho * z + lasting * np.sqrt(1 - rho**2) * rng.standard_normal(len(y))
        y[:, period] = z + noise * rng.standard_normal(len(y))
    return like.with_y(y)


def search_space(model: Model, like: Panel, outline: Outline, run: Run) -> SearchSpace:
    """Return the space of the parameters that have priors, or of all where the priors are on others."""
    name, method = type(model).__name__, "map" if "map" in model.methods else model.methods[0]
    if method == "smm":
        raise NotImplementedError(f"{name} has no other estimator to start from. Give it a search_space.")
    try:
        panel = model.prepare(_resembling(like, outline, run.rng()))
        start = getattr(model, f"estimate_{method}")(panel, replace(run, start=None, replicate=True)).process
    except DataError as error:
        raise DataError(
            f"{name} needs more than earnings, so it cannot be fitted to these moments. {error}"
        ) from None
    priors = model.priors_for(panel)
    free = priors if priors and set(priors) <= set(start.params) else start.params
    known = {name: prior.support for name, prior in priors.items()} | dict(start.parameter_bounds())
    bounds = {name: known.get(name, (-np.inf, np.inf)) for name in free}
    units = {name: np.maximum(np.abs(start.params[name]), outline.growth_sd) for name in free}
    return SearchSpace(start, bounds, units)
