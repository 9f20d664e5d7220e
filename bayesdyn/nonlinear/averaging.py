"""The average of draws of the gaps form, taken over their quantile functions.

The parameters hold the logs of the gaps between knots, and the data fix the sum of the gaps far better than any one
of them. The mean of the logs therefore describes shocks that are smaller than those of any draw, and a normal around
the mode describes shocks that are larger than the mode's: by up to a fifth in variance, either way.
"""

import numpy as np
import xarray as xr
from scipy.special import logsumexp, ndtri

from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.nonlinear.quantile_functions import (
    BLOCKS,
    EFFECT_DEGREE,
    QuantileFunctions,
    age_basis,
    gap_matrices,
    log_gaps,
    tensor_basis,
)

_TYPICAL = 5  # the number of ages, and of values of eta, at which the gaps are averaged


def _blocks(functions: QuantileFunctions) -> tuple[str, ...]:
    return (*BLOCKS, "effect") if functions.has_effect else BLOCKS


def _typical_basis(functions: QuantileFunctions, block: str) -> np.ndarray:
    context = functions.context
    scores = ndtri(knot_ranks(_TYPICAL))
    ages = context["age_mean"] + context["age_sd"] * scores
    if block in ("initial", "epsilon"):
        return age_basis(context, ages)
    eta = context["y_mean"] + context["y_sd"] * scores
    degree = EFFECT_DEGREE if block == "effect" else functions.degree
    basis = tensor_basis(context, degree, eta, ages[:, None], bounded=True)
    return basis.reshape(-1, basis.shape[-1])


def average(functions: QuantileFunctions, draws: xr.Dataset) -> dict[str, np.ndarray]:
    """Return parameters whose gaps, and mean excesses in the tails, are the means of the draws'.

    ``functions`` gives the specification. Slopes and medians are plain means.
    """
    stacked = {
        name: draws[name].to_numpy().reshape(-1, *np.shape(value)) for name, value in functions.params.items()
    }
    params = {name: values.mean(axis=0) for name, values in stacked.items()}
    each = [dict(zip(stacked, values, strict=True)) for values in zip(*stacked.values(), strict=True)]
    shapes = gap_matrices(functions.count)[0]
    for block in _blocks(functions):
        basis = _typical_basis(functions, block)
        logs = np.array([log_gaps(draw, block, basis, functions.count) for draw in each])
        shortfall = logsumexp(logs, axis=0, b=1 / len(logs)) - logs.mean(axis=0)
        params[f"{block}_gap"] += np.linalg.solve(shapes.T, shortfall.mean(axis=0))
        params[f"{block}_tails"] = 1 / np.mean(1 / stacked[f"{block}_tails"], axis=0)
    return params


def centred(functions: QuantileFunctions, draws: xr.Dataset) -> xr.Dataset:
    """Move draws so that their :func:`average` has the gaps and the tails of ``functions``."""
    found = average(functions, draws)
    moved = draws.copy()
    for block in _blocks(functions):
        gap, tails = f"{block}_gap", f"{block}_tails"
        moved[gap] = draws[gap] + (functions.params[gap] - found[gap])
        moved[tails] = draws[tails] * (functions.params[tails] / found[tails])
    return moved
