"""What follows a given eta, on a fine grid. Each function takes eta at the first age, and adds an axis of ages."""

import numpy as np

from bayesdyn.nonlinear import nonemployment
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.kernels import OUT, WORKING
from bayesdyn.nonlinear.quantile_functions import QuantileFunctions

_NODES = 256


def _move(chain: Chain, state: np.ndarray | None, eta: np.ndarray, age: float) -> np.ndarray:
    """The next distribution of eta. The first move is from ``eta`` itself, which need not be a node."""
    if state is None:
        return chain.project("transition", chain.functions.knots("transition", age, eta))
    return state @ chain.transition(np.array([age]))[0]


def medians(functions: QuantileFunctions, eta: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return the median of eta at each age."""
    chain = Chain(functions, _NODES)
    path = [eta]
    state = None
    for age in ages[1:]:
        state = _move(chain, state, eta, age)
        path.append(np.apply_along_axis(chain.quantiles, -1, state, 0.5))
    return np.stack(path, axis=-1)


def chances_out(functions: QuantileFunctions, eta: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return the chance of no earnings at each age, for a person who had some before the first."""
    chain = Chain(functions, _NODES)
    on_grid = nonemployment.chance(functions, *nonemployment.grid_points(chain.grid, ages))
    first = nonemployment.chance(functions, eta, ages[0], WORKING)
    path = [first]
    state = None  # (status, ..., node)
    for age, chance in zip(ages[1:], on_grid[1:], strict=True):
        moved = _move(chain, state, eta, age)
        if state is None:
            moved = np.stack([1 - first, first])[..., None] * moved
        out = moved[WORKING] * chance[WORKING] + moved[OUT] * chance[OUT]
        state = np.stack([moved.sum(axis=0) - out, out])
        path.append(out.sum(axis=-1))
    return np.stack(path, axis=-1)
