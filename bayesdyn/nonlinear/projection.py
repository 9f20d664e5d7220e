"""How a distribution meets a grid.

Every distribution here is given by its quantiles at L evenly spaced ranks (the knots) and two exponential tail
rates: each of the L - 1 gaps and the two tails holds mass 1 / (L + 1). Its projection on hat functions,
E[hat_j(X)], keeps its mass and mean and has a continuous gradient. Mass beyond the grid goes to the end nodes.

Cell c lies between nodes c - 1 and c. A mass m in it, with first moment M about its left node, gives M / width
to the right node and the rest to the left one.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.nonlinear.compiled import TINY, inline, jit, loop

_LONGEST_DECAY = 600.0
_BUCKETS_PER_NODE = 4


class Tail(NamedTuple):
    """An exponential tail. Row k of ``whole`` projects all of it from node k on."""

    rate: float
    whole: np.ndarray
    d_whole: np.ndarray  # in the rate


class Projector(NamedTuple):
    """What distributions with the same tail rates share on one grid."""

    grid: np.ndarray
    inverse_width: np.ndarray  # by cell; 0 beyond the grid
    first_cell: np.ndarray  # of each of many equal buckets, which spares a binary search
    lower: Tail
    upper: Tail


@jit
def _tail(grid: np.ndarray, rate: float, direction: int) -> Tail:
    """A tail has no memory, so what passes the next node is that node's own tail."""
    size = len(grid)
    whole = np.zeros((size, size))
    d_whole = np.zeros((size, size))
    end = size - 1 if direction > 0 else 0
    whole[end, end] = 1.0
    for step in range(1, size):
        node = end - direction * step
        beyond = node + direction
        width = abs(grid[node] - grid[beyond])
        passing = np.exp(-min(rate * width, _LONGEST_DECAY))
        for j in range(size):
            value = passing * whole[beyond, j]
            whole[node, j] = value if value > TINY else 0.0
            d_whole[node, j] = passing * d_whole[beyond, j] - width * value
        near = 1.0 - (1.0 - passing) / (rate * width)
        d_near = (1.0 - passing) / (rate * rate * width) - passing / rate
        whole[node, node] += near
        whole[node, beyond] += 1.0 - passing - near
        d_whole[node, node] += d_near
        d_whole[node, beyond] += width * passing - d_near
    return Tail(rate, whole, d_whole)


@jit
def make_projector(grid: np.ndarray, lower_rate: float, upper_rate: float) -> Projector:
    size = len(grid)
    inverse_width = np.zeros(size + 1)
    for cell in range(1, size):
        inverse_width[cell] = 1.0 / (grid[cell] - grid[cell - 1])
    first_cell = np.zeros(_BUCKETS_PER_NODE * size, np.int64)
    bucket_width = (grid[size - 1] - grid[0]) / len(first_cell)
    cell = 0
    for bucket in range(1, len(first_cell)):
        while grid[cell] < grid[0] + (bucket - 1e-6) * bucket_width:
            cell += 1
        first_cell[bucket] = cell
    return Projector(grid, inverse_width, first_cell, _tail(grid, lower_rate, -1), _tail(grid, upper_rate, 1))


@inline
def _cell_of(x: float, grid: np.ndarray, first_cell: np.ndarray, per_bucket: float) -> int:
    """The number of nodes below x."""
    cell = first_cell[int(min(max((x - grid[0]) * per_bucket, 0.0), len(first_cell) - 1.0))]
    cell += grid[cell] < x
    while cell < len(grid) and grid[cell] < x:
        cell += 1
    return cell


@loop
def project_rows(knots: np.ndarray, projector: Projector, out: np.ndarray) -> None:
    """Write the projection of each row of ``knots`` to that row of ``out``. Rows of NaN are left alone."""
    grid, inverse_width, first_cell, lower, upper = projector
    last = len(grid) - 1
    count = knots.shape[1]
    mass = 1.0 / (count + 1)
    per_bucket = len(first_cell) / (grid[last] - grid[0])
    for r in range(len(knots)):
        low = knots[r, 0]
        high = knots[r, count - 1]
        if np.isnan(low):
            continue
        cell = _cell_of(low, grid, first_cell, per_bucket)
        top = _cell_of(high, grid, first_cell, per_bucket)
        below = max(cell - 1, 0)
        above = min(top, last)

        # The parts of the two tails that pass the first node in their way.
        down = max(low - grid[below], 0.0)
        up = max(grid[above] - high, 0.0)
        pass_down = np.exp(-lower.rate * down)
        pass_up = np.exp(-upper.rate * up)
        for j in range(last + 1):
            out[r, j] = mass * (pass_down * lower.whole[below, j] + pass_up * upper.whole[above, j])

        # The rest of the upper tail.
        to_left = (up - (1.0 - pass_up) / upper.rate) * inverse_width[top]
        out[r, max(top - 1, 0)] += mass * to_left
        out[r, above] += mass * (1.0 - pass_up - to_left)

        # The rest of the lower tail and then the gaps, cell by cell.
        held = 1.0 - pass_down
        moment = down - held / lower.rate
        left = grid[below]
        for knot in range(1, count):
            begin = knots[r, knot - 1]
            end = knots[r, knot]
            x = begin
            done = 0.0
            while cell <= last and grid[cell] < end:
                right = grid[cell]
                reached = (right - begin) / (end - begin)
                to_right = (moment + (reached - done) * (0.5 * (x + right) - left)) * inverse_width[cell]
                out[r, max(cell - 1, 0)] += mass * (held + reached - done - to_right)
                out[r, cell] += mass * to_right
                x = left = right
                held = moment = 0.0
                done = reached
                cell += 1
            held += 1.0 - done
            moment += (1.0 - done) * (0.5 * (x + end) - left)
        to_right = moment * inverse_width[cell]
        out[r, max(cell - 1, 0)] += mass * (held - to_right)
        out[r, min(cell, last)] += mass * to_right


@loop
def project_back(
    knots: np.ndarray, projector: Projector, w: np.ndarray, d_knots: np.ndarray, d_rates: np.ndarray
) -> None:
    """Differentiate ``sum(w * projection)``: write the gradient in the knots, and add that in the rates.

    The sum is E[W(X)] for the piecewise-linear W through ``w``. In a gap X = (1 - u) begin + u end with u
    uniform, so the derivative in ``end`` is E[u W'(X)], here ``late``, and that in ``begin`` E[(1 - u) W'(X)].
    In a tail, E[W] is W at the first node in its way, plus the slope times the mean signed distance to that
    node, plus the chance of passing it times ``far``, the mean change in W beyond.
    """
    grid, inverse_width, first_cell, lower, upper = projector
    last = len(grid) - 1
    count = knots.shape[1]
    mass = 1.0 / (count + 1)
    per_bucket = len(first_cell) / (grid[last] - grid[0])
    d_lower = d_upper = 0.0
    for r in range(len(knots)):
        low = knots[r, 0]
        high = knots[r, count - 1]
        if np.isnan(low):
            for knot in range(count):
                d_knots[r, knot] = 0.0
            continue
        cell = _cell_of(low, grid, first_cell, per_bucket)
        below = max(cell - 1, 0)
        above = min(_cell_of(high, grid, first_cell, per_bucket), last)
        down = max(low - grid[below], 0.0)
        up = max(grid[above] - high, 0.0)
        pass_down = np.exp(-lower.rate * down)
        pass_up = np.exp(-upper.rate * up)

        far_down = -w[r, below]
        far_up = -w[r, above]
        d_far_down = d_far_up = 0.0
        for j in range(last + 1):
            far_down += lower.whole[below, j] * w[r, j]
            far_up += upper.whole[above, j] * w[r, j]
            d_far_down += lower.d_whole[below, j] * w[r, j]
            d_far_up += upper.d_whole[above, j] * w[r, j]

        slope = (w[r, min(cell, last)] - w[r, below]) * inverse_width[cell]
        d_lower += pass_down * (d_far_down - down * far_down)
        d_lower += slope * ((1.0 - pass_down) / lower.rate - down * pass_down) / lower.rate
        from_below = slope * (1.0 - pass_down) - lower.rate * pass_down * far_down
        for knot in range(1, count):
            begin = knots[r, knot - 1]
            end = knots[r, knot]
            # W' is a step function of u: start from its first value, and add each later step.
            mean_slope = slope
            late = 0.5 * slope
            while cell <= last and grid[cell] < end:
                reached = (grid[cell] - begin) / (end - begin)
                cell += 1
                following = (w[r, min(cell, last)] - w[r, cell - 1]) * inverse_width[cell]
                mean_slope += (following - slope) * (1.0 - reached)
                late += (following - slope) * 0.5 * (1.0 - reached * reached)
                slope = following
            d_knots[r, knot - 1] = mass * (from_below + mean_slope - late)
            from_below = late
        d_knots[r, count - 1] = mass * (from_below + slope * (1.0 - pass_up) + upper.rate * pass_up * far_up)
        d_upper += pass_up * (d_far_up - up * far_up)
        d_upper -= slope * ((1.0 - pass_up) / upper.rate - up * pass_up) / upper.rate
    d_rates[0] += mass * d_lower
    d_rates[1] += mass * d_upper


@jit
def project(knots: np.ndarray, rates: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the probabilities (row, node) of the distributions with the given knots (row, knot)."""
    out = np.empty((len(knots), len(grid)))
    project_rows(knots, make_projector(grid, rates[0], rates[1]), out)
    return out


@jit
def with_ghosts(grid: np.ndarray) -> np.ndarray:
    """Add a node at each end, which gives every real node a whole hat."""
    size = len(grid)
    wide = np.empty(size + 2)
    for j in range(size):
        wide[j + 1] = grid[j]
    wide[0] = 2 * grid[0] - grid[1]
    wide[size + 1] = 2 * grid[size - 1] - grid[size - 2]
    return wide
