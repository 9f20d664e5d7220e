"""Distribution functions of growth, and their gradients.

The characteristic function of growth is a product over the shocks. Once the mass at zero is taken out it
decays, so a short Fourier series gives the distribution (``inversion.py``). It decays slowly or never if a
shock is narrow, with an s.d. at or near 0. The series then takes only the paths that the wide shocks smooth,
and the few others are listed (``narrow_paths.py``). What neither suits is left to ``enumeration.py``.

``theta`` is in the order of ``parameters.NAMES``. ``dual_series.py`` describes duals.
"""

import math
from functools import partial

import numpy as np

from bayesdyn.inference.kernel_cache import cached_kernel
from bayesdyn.infrequent import inversion, narrow_paths
from bayesdyn.infrequent.characteristic import (
    MAX_NODES,
    MU_PHI,
    MU_XI,
    P_ETA,
    P_PSI,
    P_XI,
    RHO,
    S_PHI,
    arrivals,
    reach,
    support,
)
from bayesdyn.infrequent.dual_series import OPTIONS, Array, compiled
from bayesdyn.infrequent.enumeration import CONDITIONAL, MARGINAL, MAX_COMPONENTS
from bayesdyn.infrequent.inversion import Inversion

_DONE = 0
_KIND, _HORIZON, _THRESHOLD, _LOWER, _UPPER = range(5)
_WIDE_NODES = 1500  # a shock is narrow if it needs more frequencies than this
_COMPONENTS_PER_NODE = 10  # listing so many takes about as long as one frequency of a joint series


@compiled
def _is_possible(theta: Array) -> bool:
    for j in range(12):
        low = -1e100 if MU_PHI <= j <= MU_XI else 0.0
        high = 1.0 if j <= P_XI or j == RHO else 1e100
        if not low <= theta[j] <= high:
            return False
    return True


@compiled
def _group(rows: Array, first: int) -> Array:
    """The positions, from ``first`` on, of the rows that differ from it only in their threshold."""
    members = np.empty(len(rows) - first, np.int64)
    size = 0
    for i in range(first, len(rows)):
        same = True
        for field in (_KIND, _HORIZON, _LOWER, _UPPER):
            same = same and rows[i, field] == rows[first, field]
        if same:
            members[size] = i
            size += 1
    return members[:size]


@compiled
def _classify(problem: Inversion) -> tuple[Array, int, int]:
    """Return 1 for each narrow shock, and the frequencies needed by all wide shocks and by the transitory ones."""
    theta = problem.theta
    narrow = np.ones(4)
    nodes = 4.0
    band = 1.0
    for j in range(4):
        rate = 0.75 / (1 + theta[RHO]) if j == P_PSI else 0.5  # as in ``reach``
        needed = math.sqrt(-math.log(problem.tol) / rate) / (theta[S_PHI + j] * problem.step)
        if 0 < needed <= _WIDE_NODES:
            narrow[j] = 0.0
            nodes = max(nodes, needed)
            band = max(band, needed if j >= P_ETA else 0.0)
    return narrow, int(nodes) + 1, int(band) + 1


@compiled
def _split(problem: Inversion, row: Array, x: Array, budget: float) -> Array:
    """Dual chances as a series plus a list, or no rows if the list would be longer than ``budget``."""
    narrow, nodes, band = _classify(problem)
    sharp = narrow_paths.components(problem.theta, problem.horizon, narrow, problem.tol)
    if row[_KIND] == MARGINAL:
        if len(sharp.later) * len(sharp.middle) * _COMPONENTS_PER_NODE > budget:  # a node is cheaper here
            return np.zeros((0, problem.width))
        duals = inversion.wide_marginal(problem, x, nodes, narrow)
        narrow_paths.add_marginal(duals, sharp, x)
        return duals
    every = narrow_paths.components(problem.theta, problem.horizon, np.ones(4), problem.tol)
    if narrow_paths.count_joint(sharp, every) > budget:
        return np.zeros((0, problem.width))
    duals = inversion.wide_joint(problem, x, row[_LOWER:], nodes, band, narrow)
    narrow_paths.add_joint(duals, problem.theta, sharp, every, x, row[_LOWER:], problem.tol)
    return duals


@compiled
def _chances(theta: Array, row: Array, x: Array, tol: float, width: int) -> Array:
    """The row's dual chances at each x by the quickest method, or no rows if none here is suitable."""
    horizon = int(row[_HORIZON])
    counts = arrivals(theta[P_PSI], theta[RHO], horizon)
    low, high = support(theta, horizon, counts, tol)
    if not 1e-50 < high - low < np.inf:
        return np.zeros((0, width))
    problem = Inversion(theta, horizon, counts, low, high, 2 * math.pi / (high - low), tol, width)
    nodes = reach(theta, float(horizon), 2.0 if row[_KIND] == MARGINAL else 1.0, problem.step, tol, 1.0)
    if nodes > _WIDE_NODES:
        resolved = nodes < min(MAX_NODES, 3000 * (horizon + 1))
        duals = _split(problem, row, x, float(_COMPONENTS_PER_NODE * nodes) if resolved else MAX_COMPONENTS)
        if len(duals) or not resolved:
            return duals
    if row[_KIND] == MARGINAL:
        return inversion.marginal(problem, x, nodes)
    return inversion.joint(problem, x, row[_LOWER:], nodes)


@compiled
def _condition(duals: Array, tol: float) -> None:
    """Divide by the last row, the chance G of the interval. The quotient Q = J / G has dQ = (dJ - Q dG) / G."""
    given = max(duals[-1, 0], tol)
    for i in range(len(duals) - 1):
        duals[i, 0] /= given
        for c in range(1, duals.shape[1]):
            duals[i, c] = (duals[i, c] - duals[i, 0] * duals[-1, c]) / given


@partial(cached_kernel, fastmath=OPTIONS["fastmath"])
def fourier(theta: Array, rows: Array, settings: Array) -> tuple[Array, Array]:
    """Return a dual for each row (kind, horizon, x, lower, upper), and the rows with those done set to kind 0.

    ``settings`` holds the tolerance and the width of a dual. Impossible parameters give NaN.
    """
    theta = theta.copy()
    rows = rows.copy()
    tol = settings[0]
    width = int(settings[1])
    out = np.zeros((len(rows), width))
    if not _is_possible(theta):
        for i in range(len(rows)):
            out[i, 0] = np.nan
            rows[i, _KIND] = _DONE
        return out, rows
    seen = np.zeros(len(rows))
    for first in range(len(rows)):
        row = rows[first].copy()
        if seen[first] or not MARGINAL <= row[_KIND] <= CONDITIONAL:
            continue
        members = _group(rows, first)
        x = np.empty(len(members) + 1)
        x[-1] = np.inf  # gives the chance of the interval itself
        for i in range(len(members)):
            x[i] = rows[members[i], _THRESHOLD]
            seen[members[i]] = 1
        duals = _chances(theta, row, x, tol, width)
        if len(duals) == 0:
            continue
        if row[_KIND] == CONDITIONAL:
            _condition(duals, tol)
        for i in range(len(members)):
            rows[members[i], _KIND] = _DONE
            out[members[i], 0] = min(max(duals[i, 0], 0.0), 1.0)
            for c in range(1, width):
                out[members[i], c] = duals[i, c]
    return out, rows
