"""A person's hidden traits: her volatility, and her propensity not to work.

Each is a standard normal, held on a few evenly spaced nodes. Volatility u spreads a distribution about its mean by
the factor exp(loading u), so it leaves the mean of every shock alone. It also moves the level of eta on entry.
Volatility is fixed for life. The propensity drifts: now and then it moves to a neighbouring node.
"""

from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from bayesdyn.nonlinear.context import Context

LOADINGS = {
    "initial": "volatility_initial",
    "transition": "volatility_persistent",
    "epsilon": "volatility_transitory",
}
LEVEL = "volatility_level"
DRIFT = "propensity_drift"  # the log odds that a move is tried in a period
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


def volatilities(context: Context) -> Nodes:
    """Return the nodes of volatility; one, at 0, if people do not differ in it."""
    return _nodes(context.get("volatility_nodes", 1))


def propensities(context: Context) -> Nodes:
    """Return the nodes of the propensity not to work, alike."""
    return _nodes(context.get("propensity_nodes", 1))


def switch_terms(context: Context) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix of the propensity if it never moves, and what is added to that if a move is always tried.

    A last row has its distribution on entry. A move is Metropolis's, which keeps that distribution.
    """
    shares = propensities(context).shares
    neighbours = np.abs(np.subtract.outer(*[np.arange(len(shares))] * 2)) == 1
    moves = neighbours * np.minimum(shares / shares[:, None], 1) / 2
    return np.vstack([np.eye(len(shares)), shares]), np.vstack(
        [moves - np.diag(moves.sum(axis=1)), 0 * shares]
    )


def switches(params: Mapping[str, Any], context: Context, sigmoid: Any = expit) -> Any:
    """Return the chances (last propensity and then entry, propensity)."""
    staying, moving = switch_terms(context)
    return staying + sigmoid(params[DRIFT]) * moving if DRIFT in params else staying


def draw(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a node from each row of chances (..., node). Where there is only one, no random number is used."""
    if chances.shape[-1] == 1:
        return np.zeros(chances.shape[:-1], dtype=np.int64)
    return (rng.random((*chances.shape[:-1], 1)) > chances.cumsum(axis=-1)[..., :-1]).sum(axis=-1)


def spread(params: Mapping[str, Any], block: str, knots: Any, mean: Any, u: Any, xp: ModuleType = np) -> Any:
    """Return a block's knots for volatility ``u``, from arrays or tensors that broadcast."""
    moved = mean + xp.exp(params[LOADINGS[block]] * u) * (knots - mean)
    return moved + params[LEVEL] * u if block == "initial" else moved
