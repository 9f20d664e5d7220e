"""A person's hidden traits: her volatility, and her propensity not to work.

Each is a standard normal, held on a few evenly spaced nodes. Volatility u spreads a distribution about its mean by
the factor exp(loading u), so it leaves the mean of every shock alone. It also moves the level of eta on entry.
Volatility is fixed for life. The propensity drifts: now and then it moves to a neighbouring node, with chances that
depend on whether she has just had earnings. Time out of work can so leave a scar.
"""

from collections.abc import Mapping
from functools import cache
from itertools import product
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from bayesdyn.nonlinear.context import NonlinearContext

LOADINGS = {
    "initial": "volatility_initial",
    "transition": "volatility_persistent",
    "epsilon": "volatility_transitory",
}
LEVEL = "volatility_level"
DRIFT = "propensity_drift"  # the log odds that each of the moves is tried in a period
MOVES = ("up after earnings", "down after earnings", "up after none", "down after none")
OF_SHOCKS = (LOADINGS["transition"], LOADINGS["epsilon"])


class Nodes(NamedTuple):
    """The values of a trait, and the share of people at each."""

    values: np.ndarray
    shares: np.ndarray


@cache
def _nodes(count: int) -> Nodes:
    """This spacing balances the error from the tails that are cut against that from the steps."""
    values = np.sqrt(2 * np.pi / count) * (np.arange(count) - (count - 1) / 2)
    shares = np.exp(-(values**2) / 2) / np.exp(-(values**2) / 2).sum()
    return Nodes(values / (np.sqrt(shares @ values**2) or 1), shares)


def volatilities(context: NonlinearContext) -> Nodes:
    """Return the nodes of volatility; one, at 0, if people do not differ in it."""
    return _nodes(context.get("volatility_nodes", 1))


def propensities(context: NonlinearContext) -> Nodes:
    """Return the nodes of the propensity not to work, alike."""
    return _nodes(context.get("propensity_nodes", 1))


def switch_terms(context: NonlinearContext) -> tuple[np.ndarray, np.ndarray]:
    """Return the propensity's matrix if it never moves, and what each of ``MOVES`` adds to that if it is always tried.

    The rows are last period's propensity with earnings, then the same without, and then entry. A move is
    Metropolis's, so if all four are tried equally often, the propensity keeps the distribution that it has on entry.
    """
    shares = propensities(context).shares
    count = len(shares)
    moving = np.zeros((len(MOVES), 2 * count + 1, count))
    for move, (was_out, step) in enumerate(product((0, 1), (1, -1))):
        chances = np.eye(count, k=step) * np.minimum(shares / shares[:, None], 1) / 2
        moving[move, was_out * count : (was_out + 1) * count] = chances - np.diag(chances.sum(axis=1))
    return np.vstack([np.eye(count), np.eye(count), shares]), moving


def switches(params: Mapping[str, Any], context: NonlinearContext, sigmoid: Any = expit) -> Any:
    """Return the chances of each propensity, in the rows of :func:`switch_terms`."""
    staying, moving = switch_terms(context)
    if DRIFT not in params:
        return staying
    return staying + (sigmoid(params[DRIFT])[:, None, None] * moving).sum(axis=0)


def draw(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a node from each row of chances (..., node). Where there is only one, no random number is used."""
    if chances.shape[-1] == 1:
        return np.zeros(chances.shape[:-1], dtype=np.int64)
    return (rng.random((*chances.shape[:-1], 1)) > chances.cumsum(axis=-1)[..., :-1]).sum(axis=-1)


def spread(params: Mapping[str, Any], block: str, knots: Any, mean: Any, u: Any, xp: ModuleType = np) -> Any:
    """Return a block's knots for volatility ``u``, from arrays or tensors that broadcast."""
    moved = mean + xp.exp(params[LOADINGS[block]] * u) * (knots - mean)
    return moved + params[LEVEL] * u if block == "initial" else moved
