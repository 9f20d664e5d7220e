"""Integrating eta out on a grid.

Every distribution here is given by its quantiles at L evenly spaced ranks (the knots) and two exponential tail
rates: each of the L - 1 gaps and the two tails holds mass 1 / (L + 1). A distribution meets the grid through
its projection on hat functions, E[hat_j(X)], which keeps its mass and mean and has a continuous gradient.
Mass beyond the grid goes to the end nodes.
"""

import numba
import numpy as np

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_jit = numba.njit(**_OPTIONS)  # type: ignore[call-overload]
_inline = numba.njit(inline="always", **_OPTIONS)  # type: ignore[call-overload]

# Columns of `rows` and of `batches`; see layout.py.
PERSON, PREVIOUS = 0, 1
START, STOP, AGE, FIRST, BLOCK = 0, 1, 2, 3, 4


@_jit
def _tables(grid: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse width of each cell (0 outside the grid), and the projections of whole tails.

    ``tails[0, k]`` projects a lower tail that starts at node k and ``tails[1, k]`` an upper one; 2 and 3 are
    their derivatives in the rate. A tail has no memory, so each follows from its neighbour, and later rows
    cost one exponential a tail instead of one a node.
    """
    size = len(grid)
    inverse, tails = np.zeros(size + 1), np.zeros((4, size, size))
    for c in range(1, size):
        inverse[c] = 1.0 / (grid[c] - grid[c - 1])
    for side in range(2):
        rate = upper if side else lower
        tails[side, side * (size - 1), side * (size - 1)] = 1.0
        for step in range(1, size):
            k = size - 1 - step if side else step
            beyond = k + 1 if side else k - 1
            width = abs(grid[k] - grid[beyond])
            passing = np.exp(-min(rate * width, 600.0))
            for j in range(size):
                value = passing * tails[side, beyond, j]
                tails[side, k, j] = value if value > 1e-140 else 0.0  # denormal numbers are very slow
                tails[side + 2, k, j] = passing * tails[side + 2, beyond, j] - width * value
            near = 1.0 - (1.0 - passing) / (rate * width)
            near_slope = (1.0 - passing) / (rate * rate * width) - passing / rate
            tails[side, k, k] += near
            tails[side, k, beyond] += 1.0 - passing - near
            tails[side + 2, k, k] += near_slope
            tails[side + 2, k, beyond] += width * passing - near_slope
    return inverse, tails


@_inline
def _cell(grid: np.ndarray, x: float) -> int:
    """The number of nodes below x."""
    base, length = 0, len(grid)
    while length > 1:
        half = length >> 1
        base += half * (grid[base + half - 1] < x)
        length -= half
    return base + (grid[base] < x)


@_jit
def _project(
    knots: np.ndarray,
    lower: float,
    upper: float,
    grid: np.ndarray,
    inverse: np.ndarray,
    tails: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the projection of each row of ``knots`` to that row of ``out``."""
    last, count = len(grid) - 1, knots.shape[1]
    mass = 1.0 / (count + 1)
    for r in range(len(knots)):
        low, high = knots[r, 0], knots[r, count - 1]
        c, top = _cell(grid, low), _cell(grid, high)
        below, above = max(c - 1, 0), min(top, last)
        down, up = max(low - grid[below], 0.0), max(grid[above] - high, 0.0)
        pass_down, pass_up = np.exp(-lower * down), np.exp(-upper * up)
        for j in range(last + 1):
            out[r, j] = mass * (pass_down * tails[0, below, j] + pass_up * tails[1, above, j])
        share = (up - (1.0 - pass_up) / upper) * inverse[top]
        out[r, max(top - 1, 0)] += mass * share
        out[r, above] += mass * (1.0 - pass_up - share)
        # `held` is the mass so far in cell c, and `moment` its first moment about the cell's left node.
        held, moment, left = 1.0 - pass_down, down - (1.0 - pass_down) / lower, grid[below]
        for knot in range(1, count):
            x, end, done = knots[r, knot - 1], knots[r, knot], 0.0
            while c <= last and grid[c] < end:
                reached = (grid[c] - knots[r, knot - 1]) / (end - knots[r, knot - 1])
                share = (moment + (reached - done) * (0.5 * (x + grid[c]) - left)) * inverse[c]
                out[r, max(c - 1, 0)] += mass * (held + reached - done - share)
                out[r, c] += mass * share
                x, left, done, held, moment = grid[c], grid[c], reached, 0.0, 0.0
                c += 1
            held += 1.0 - done
            moment += (1.0 - done) * (0.5 * (x + end) - left)
        share = moment * inverse[c]
        out[r, max(c - 1, 0)] += mass * (held - share)
        out[r, min(c, last)] += mass * share


@_jit
def _project_back(
    knots: np.ndarray,
    lower: float,
    upper: float,
    grid: np.ndarray,
    inverse: np.ndarray,
    tails: np.ndarray,
    w: np.ndarray,
    out: np.ndarray,
) -> tuple[float, float]:
    """Differentiate ``sum(w * projection)``: write the gradient in the knots, and return that in the rates.

    That sum is E[W(X)] for the piecewise-linear W through ``w``, so only the slopes of W matter in the gaps.
    """
    last, count = len(grid) - 1, knots.shape[1]
    mass = 1.0 / (count + 1)
    d_lower, d_upper = 0.0, 0.0
    for r in range(len(knots)):
        low, high = knots[r, 0], knots[r, count - 1]
        c, top = _cell(grid, low), _cell(grid, high)
        below, above = max(c - 1, 0), min(top, last)
        down, up = max(low - grid[below], 0.0), max(grid[above] - high, 0.0)
        pass_down, pass_up = np.exp(-lower * down), np.exp(-upper * up)
        far_down, far_up, rate_down, rate_up = -w[r, below], -w[r, above], 0.0, 0.0
        for j in range(last + 1):
            far_down += tails[0, below, j] * w[r, j]
            far_up += tails[1, above, j] * w[r, j]
            rate_down += tails[2, below, j] * w[r, j]
            rate_up += tails[3, above, j] * w[r, j]
        slope = (w[r, min(c, last)] - w[r, below]) * inverse[c]
        d_lower += pass_down * (rate_down - down * far_down)
        d_lower += slope * ((1.0 - pass_down) / lower - down * pass_down) / lower
        carried = slope * (1.0 - pass_down) - lower * pass_down * far_down
        for knot in range(1, count):
            begin, end, done, whole, late = knots[r, knot - 1], knots[r, knot], 0.0, 0.0, 0.0
            while c <= last and grid[c] < end:
                reached = (grid[c] - begin) / (end - begin)
                whole += slope * (reached - done)
                late += slope * 0.5 * (reached * reached - done * done)
                done = reached
                c += 1
                slope = (w[r, min(c, last)] - w[r, c - 1]) * inverse[c]
            late += slope * 0.5 * (1.0 - done * done)
            out[r, knot - 1] = mass * (carried + whole + slope * (1.0 - done) - late)
            carried = late
        out[r, count - 1] = mass * (carried + slope * (1.0 - pass_up) + upper * pass_up * far_up)
        d_upper += pass_up * (rate_up - up * far_up)
        d_upper -= slope * ((1.0 - pass_up) / upper - up * pass_up) / upper
    return mass * d_lower, mass * d_upper


@_jit
def project(knots: np.ndarray, rates: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the probabilities (row, node) of the distributions with the given knots (row, knot)."""
    out = np.empty((len(knots), len(grid)))
    inverse, tails = _tables(grid, rates[0], rates[1])
    _project(knots, rates[0], rates[1], grid, inverse, tails, out)
    return out


@_jit
def forward_backward(
    initial: np.ndarray,
    transition: np.ndarray,
    epsilon: np.ndarray,
    rates: np.ndarray,
    grid: np.ndarray,
    y: np.ndarray,
    rows: np.ndarray,
    batches: np.ndarray,
    gradient: bool,
    smoothed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each person's log-likelihood and, if asked, the gradient of their sum in the first four inputs.

    ``initial`` is (age, node), ``transition`` (age, node, next node), and ``epsilon`` the knots (age, knot)
    that go with ``rates``. Given eta at a node, the density of y is that of epsilon averaged over the node's
    hat. ``y`` is NaN in a gap. ``smoothed`` (row, node) receives the posterior of eta, unless it has no rows.
    """
    size, count = len(grid), epsilon.shape[1]
    wide = np.empty(size + 2)  # a ghost node at each end gives every real node a whole hat
    wide[0], wide[size + 1] = 2 * grid[0] - grid[1], 2 * grid[size - 1] - grid[size - 2]
    per_area = np.empty(size)
    for j in range(size):
        wide[j + 1] = grid[j]
    for j in range(size):
        per_area[j] = 2.0 / (wide[j + 2] - wide[j])
    lower, upper = rates[1], rates[0]  # of y - epsilon
    inverse, tails = _tables(wide, lower, upper)

    people, widest, longest = 0, 0, 0
    for b in range(len(batches)):
        widest = max(widest, batches[b, STOP] - batches[b, START])
        longest = max(longest, batches[b, STOP] - batches[batches[b, BLOCK], START])
    for r in range(len(rows)):
        people = max(people, rows[r, PERSON] + 1)
    loglik, d_rates = np.zeros(people), np.zeros(2)
    d_initial, d_transition, d_epsilon = (
        np.zeros(initial.shape),
        np.zeros(transition.shape),
        np.zeros(epsilon.shape),
    )
    prior, density, beta = np.empty((longest, size)), np.empty((longest, size)), np.empty((longest, size))
    scale, continues = np.empty(longest), np.empty(longest, np.bool_)
    knots, d_knots, hats = np.empty((widest, count)), np.empty((widest, count)), np.empty((widest, size + 2))
    before, after, square = np.empty((widest, size)), np.empty((widest, size)), np.empty((size, size))

    for final in range(len(batches)):
        if final + 1 < len(batches) and batches[final + 1, BLOCK] == batches[final, BLOCK]:
            continue
        opening = batches[final, BLOCK]
        offset = batches[opening, START]
        span = final + 1 - opening
        for visit in range(2 * span if gradient or len(smoothed) else span):
            forward = visit < span
            b = opening + visit if forward else final + span - visit
            start, n, age = batches[b, START], batches[b, STOP] - batches[b, START], batches[b, AGE]
            first, base, seen = batches[b, FIRST], start - offset, 0
            for i in range(n):
                if not np.isnan(y[start + i]):
                    for k in range(count):
                        knots[seen, k] = y[start + i] - epsilon[age, count - 1 - k]
                    seen += 1
                if not first:
                    p = rows[start + i, PREVIOUS] - offset
                    continues[p], factor = True, scale[p]
                    for j in range(size):
                        before[i, j] = prior[p, j] * density[p, j] * factor
            if forward:
                _project(knots[:seen], lower, upper, wide, inverse, tails, hats)
                if not first:
                    np.dot(before[:n], transition[age], prior[base : base + n])
                seen = 0
                for i in range(n):
                    r, total = base + i, 0.0
                    if first:
                        for j in range(size):
                            prior[r, j] = initial[age, j]
                    if np.isnan(y[start + i]):
                        for j in range(size):
                            density[r, j] = 1.0
                    else:
                        for j in range(size):
                            density[r, j] = hats[seen, j + 1] * per_area[j] + 1e-140
                        seen += 1
                    for j in range(size):
                        total += prior[r, j] * density[r, j]
                    total = max(total, 1e-300)
                    loglik[rows[start + i, PERSON]] += np.log(total)
                    scale[r], continues[r] = 1.0 / total, False
                continue

            seen = 0
            for i in range(n):
                r, factor = base + i, scale[base + i]
                if not continues[r]:
                    for j in range(size):
                        beta[r, j] = 1.0
                for j in range(size):
                    after[i, j] = beta[r, j] * density[r, j] * factor
                if len(smoothed):
                    for j in range(size):
                        smoothed[start + i, j] = after[i, j] * prior[r, j]
                if not np.isnan(y[start + i]):
                    hats[seen, 0], hats[seen, size + 1] = 0.0, 0.0
                    for j in range(size):
                        hats[seen, j + 1] = beta[r, j] * prior[r, j] * factor * per_area[j]
                    seen += 1
                if first:
                    for j in range(size):
                        d_initial[age, j] += after[i, j]
            if gradient:
                d_lower, d_upper = _project_back(
                    knots[:seen], lower, upper, wide, inverse, tails, hats, d_knots
                )
                d_rates[0] += d_upper
                d_rates[1] += d_lower
                for i in range(seen):
                    for k in range(count):
                        d_epsilon[age, count - 1 - k] -= d_knots[i, k]
            if not first:
                if gradient:
                    np.dot(before[:n].T, after[:n], square)
                    for i in range(size):
                        for j in range(size):
                            d_transition[age, i, j] += square[i, j]
                np.dot(after[:n], transition[age].T, before[:n])
                for i in range(n):
                    p = rows[start + i, PREVIOUS] - offset
                    for j in range(size):
                        beta[p, j] = before[i, j]
    return loglik, d_initial, d_transition, d_epsilon, d_rates


@_jit
def _possible(knots: np.ndarray) -> bool:
    for r in range(len(knots)):
        for k in range(1, knots.shape[1]):
            if not -1e100 < knots[r, k - 1] <= knots[r, k] < 1e100:
                return False
    return True


@_jit
def loglik_and_gradient(
    initial: np.ndarray,
    transition: np.ndarray,
    epsilon: np.ndarray,
    rates: np.ndarray,
    grid: np.ndarray,
    y: np.ndarray,
    rows: np.ndarray,
    batches: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the panel's log-likelihood and its gradient in the three sets of knots and the rates.

    ``initial`` and ``epsilon`` are (age, knot), ``transition`` is (age * node, knot), and ``rates`` holds a
    lower and an upper rate for each of the three, in that order. Impossible values give minus infinity.
    """
    initial, transition, epsilon = initial.copy(), transition.copy(), epsilon.copy()  # makes them contiguous
    rates, grid, y, rows, batches = rates.copy(), grid.copy(), y.copy(), rows.copy(), batches.copy()
    value, d_rates = np.full((), -np.inf), np.zeros((3, 2))
    d_initial, d_transition = np.zeros(initial.shape), np.zeros(transition.shape)
    valid = _possible(initial) and _possible(transition) and _possible(epsilon)
    for block in range(3):
        valid = valid and 1e-100 < rates[block, 0] < 1e100 and 1e-100 < rates[block, 1] < 1e100
    if not valid:
        return value, d_initial, d_transition, np.zeros(epsilon.shape), d_rates
    size, ages = len(grid), len(initial)
    start, moves, none = np.empty((ages, size)), np.empty((ages * size, size)), np.empty((0, size))
    inverse, start_tails = _tables(grid, rates[0, 0], rates[0, 1])
    inverse, move_tails = _tables(grid, rates[1, 0], rates[1, 1])
    _project(initial, rates[0, 0], rates[0, 1], grid, inverse, start_tails, start)
    _project(transition, rates[1, 0], rates[1, 1], grid, inverse, move_tails, moves)
    loglik, d_start, d_moves, d_epsilon, d_noise = forward_backward(
        start, moves.reshape(ages, size, size), epsilon, rates[2], grid, y, rows, batches, valid, none
    )
    d_rates[0, 0], d_rates[0, 1] = _project_back(
        initial, rates[0, 0], rates[0, 1], grid, inverse, start_tails, d_start, d_initial
    )
    d_rates[1, 0], d_rates[1, 1] = _project_back(
        transition,
        rates[1, 0],
        rates[1, 1],
        grid,
        inverse,
        move_tails,
        d_moves.reshape(moves.shape),
        d_transition,
    )
    d_rates[2, 0], d_rates[2, 1] = d_noise[0], d_noise[1]
    value[()] = loglik.sum()
    return value, d_initial, d_transition, d_epsilon, d_rates
