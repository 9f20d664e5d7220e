"""The pieces of the grid likelihood, put together apart from the filter."""

import numpy as np

from bayesdyn.nonlinear import projection


def density_of_y(functions, grid, y, age):
    """The density of y at each node, averaged over its hat; 1 without a y."""
    if not np.isfinite(y):
        return np.ones(len(grid))
    wide = projection.with_ghosts(grid)
    implied = y - functions.knots("epsilon", age)[None, ::-1]
    hats = projection.project(implied, functions.rates("epsilon")[::-1].copy(), wide)[0]
    return 2 * hats[1:-1] / (wide[2:] - wide[:-2])
