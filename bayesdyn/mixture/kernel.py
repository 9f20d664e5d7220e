"""The likelihood and its gradient in the table: the filter over careers, for eight people at a time.

Until shortly before someone is first seen, all components would merge into one, so only the mean and variance of z
are carried along. Those periods are her lead. Her own volatility is integrated over ``nodes``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.inference.kernel_cache import cached_kernel
from bayesdyn.mixture import columns as col
from bayesdyn.mixture import earnings_step, work_step
from bayesdyn.mixture.columns import Sizes
from bayesdyn.mixture.earnings_step import CENTRE, COVARIANCE, KNOWN, OUT, SEEN, WEIGHT, Y, clear
from bayesdyn.mixture.lanes import WIDTH, aligned, compiled, exp, full, log, maximum, packed

_HALF_LOG_2_PI = math.log(2 * math.pi) / 2
_LEAD_COLUMNS = col.KEEP + 1
_VALUE, _DERIVATIVE = 0, 1
_FIRST, _SECOND = (
    0,
    1,
)  # of two notes: in the lead z's mean and variance; later the total weight and the last status


class _Tape(NamedTuple):
    """What the forward pass keeps. A block is a node, or for a mixture each component at each node and period."""

    lead: Any
    notes: Any
    mixtures: Any
    merged: Any  # the mixtures before the status is seen
    steps: Any
    chances: Any


@compiled
def _forward(
    rows: Any, data: Any, lead: int, length: int, node: float, n: int, sizes: Any, tape: Any, space: Any
) -> Any:
    """The log-likelihood at node ``n``."""
    count = sizes.components
    mean = variance = full(0.0)
    for t in range(lead):
        tape.lead[n, t, _FIRST], tape.lead[n, t, _SECOND] = mean, variance
        rho = rows[t, col.KEEP]
        mean = rho * mean + rows[t, col.DRIFT]
        variance = rho * rho * variance + rows[t, col.SPREAD] * exp(2.0 * node * rows[t, col.VOLATILITY])

    period = n * (length + 1)
    start = tape.mixtures[period * count : (period + 1) * count]
    clear(start)
    for slot in range(count):
        start[slot, WEIGHT, 0] = full(1 / count)
        start[slot, CENTRE, 0] = mean
        for a in range(len(sizes.states)):
            start[slot, COVARIANCE + a, a] = full(1.0) if a else variance

    loglik = was_out = full(0.0)
    for t in range(length):
        at, after = (period + t) * count, (period + t + 1) * count
        old, new = tape.mixtures[at:after], tape.mixtures[after : after + count]
        merged = tape.merged[at:after] if sizes.statuses else new
        row, known = rows[lead + t], data[t]
        loglik += earnings_step.forward(old, row, known, node, sizes, merged, tape.steps[period + t], space)
        tape.notes[n, t, _SECOND] = was_out
        if sizes.statuses:
            was_out = work_step.forward(
                merged, row, known, was_out, sizes, new, tape.chances[at:after], space[2]
            )
        total = full(0.0)
        for slot in range(count):
            total += new[slot, WEIGHT, 0]
        for slot in range(count):
            new[slot, WEIGHT, 0] /= total
        tape.notes[n, t, _FIRST] = total
        loglik += log(total) - known[SEEN] * _HALF_LOG_2_PI
    return loglik


@compiled
def _backward(
    rows: Any,
    data: Any,
    lead: int,
    length: int,
    node: float,
    n: int,
    sizes: Any,
    tape: Any,
    space: Any,
    out: Any,
) -> None:
    """Add ``seed`` times the gradient at node ``n`` to ``d_rows``, and times the smoothed state to ``smoothed``."""
    seed, d_rows, smoothed, d_new, d_old, d_normals = out
    count = sizes.components
    clear(d_new)
    d_is_out = full(0.0)
    period = n * (length + 1)
    for t in range(length - 1, -1, -1):
        at, after = (period + t) * count, (period + t + 1) * count
        old, new = tape.mixtures[at:after], tape.mixtures[after : after + count]
        row, d_row = rows[lead + t], d_rows[lead + t]
        d_total = seed
        for slot in range(count):
            d_total -= d_new[slot, WEIGHT, 0] * new[slot, WEIGHT, 0]
        for slot in range(count):
            d_new[slot, WEIGHT, 0] += d_total
            # The smoothed mean is the derivative in s of the log-likelihood, were the state's density times exp(s x).
            for a in range(smoothed.shape[1]):
                smoothed[t, a] += d_new[slot, WEIGHT, 0] * new[slot, WEIGHT, 0] * new[slot, CENTRE, a]
                for b in range(len(sizes.states)):
                    smoothed[t, a] += new[slot, COVARIANCE + a, b] * d_new[slot, CENTRE, b]
            if sizes.statuses:
                d_new[slot, WEIGHT, 0] /= tape.notes[n, t, _FIRST]
        merged = tape.merged[at:after] if sizes.statuses else new
        steps = tape.steps[period + t]
        if sizes.statuses:
            was_out, chances = tape.notes[n, t, _SECOND], tape.chances[at:after]
            d_is_out = work_step.backward(
                merged, row, data[t], was_out, sizes, chances, space[2], (d_new, d_row, d_is_out)
            )
        else:  # the merged weights were scaled in place, so their parts must be too
            inverse = 1.0 / tape.notes[n, t, _FIRST]
            for step in range(len(steps)):
                steps[step, earnings_step.SHARE] *= inverse
        earnings_step.backward(old, row, node, sizes, merged, steps, space, (d_new, d_old, d_row, d_normals))
        d_new, d_old = d_old, d_new

    d_mean = d_variance = full(0.0)
    for slot in range(count):
        d_mean += d_new[slot, CENTRE, 0]
        d_variance += d_new[slot, COVARIANCE, 0]
    for t in range(lead - 1, -1, -1):
        rho = rows[t, col.KEEP]
        d_spread = d_variance * exp(2.0 * node * rows[t, col.VOLATILITY])
        d_rows[t, col.KEEP] += (
            d_mean * tape.lead[n, t, _FIRST] + 2.0 * rho * d_variance * tape.lead[n, t, _SECOND]
        )
        d_rows[t, col.DRIFT] += d_mean
        d_rows[t, col.SPREAD] += d_spread
        d_rows[t, col.VOLATILITY] += 2.0 * node * d_spread * rows[t, col.SPREAD]
        d_mean *= rho
        d_variance *= rho * rho


@compiled
def _gather(
    table: Any, y: Any, layout: Any, person: int, lane: int, lead: int, length: int, rows: Any, data: Any
) -> None:
    """Copy a person's rows and data into her lane. Zeros pad her lead in front, and gaps her career behind."""
    classes, dates, spans = layout
    first, end = spans[person, 0], spans[person, 1]
    for t in range(lead + length):
        step = first - lead + t
        kind = classes[person, min(max(step, 0), end - 1)]
        for column in range(_LEAD_COLUMNS if t < lead else table.shape[1]):
            rows[t, column, lane] = table[kind, column] if step >= 0 else 0.0
        if t >= lead:
            value = y[person, dates[person, step]] if step < end and dates[person, step] >= 0 else np.nan
            data[t - lead, Y, lane] = value if math.isfinite(value) else 0.0
            data[t - lead, SEEN, lane] = math.isfinite(value)
            data[t - lead, KNOWN, lane] = not math.isnan(value)
            data[t - lead, OUT, lane] = math.isinf(value)


@cached_kernel
def run(
    table: np.ndarray,
    y: np.ndarray,
    classes: np.ndarray,
    dates: np.ndarray,
    spans: np.ndarray,
    order: np.ndarray,
    nodes: np.ndarray,
    shape: np.ndarray,
    weights: np.ndarray,
    jacobian: np.ndarray,
    detailed: int,
) -> tuple[np.ndarray, ...]:
    """Filter everybody, and if any has a weight, go backwards too.

    Parameters
    ----------
    y
        By person and date: NaN in a gap, and minus infinity without earnings.
    classes, dates
        By person and step from the period before entry: the row of the table, and the column of y or -1.
    spans
        The step at which each person's lead ends, and that after her last.
    order
        The people, with like lengths side by side.
    nodes
        Values of own volatility, over the logs of their chances.
    shape
        The ``Sizes`` after the first, in an array with an axis for each state. That makes their number a constant of
        the compiled code, which unrolls the loops over them: in the kernel, ``sizes.states`` is a tuple of that length.
    jacobian
        The derivatives of the table in any number of parameters, along a last axis.

    Returns
    -------
    tuple
        Each person's log-likelihood; the gradient of the weighted sum; and her weight times her score in those
        parameters. If ``detailed``, also her last mixture by node and component, and her weight times her smoothed
        state by step.
    """
    counts = shape.ravel()
    sizes: Any = Sizes(shape.shape, counts[0], counts[1], counts[2], counts[3], counts[4])  # type: ignore[arg-type]
    people, count, states, points = len(order), sizes.components, len(sizes.states), nodes.shape[1]
    most_lead = longest = 0
    has_weight = False
    for person in range(people):
        most_lead = max(most_lead, spans[person, 0])
        longest = max(longest, spans[person, 1] - spans[person, 0])
        has_weight |= weights[person] != 0

    periods, height = points * (longest + 1), COVARIANCE + states
    with_status = periods * count * min(sizes.statuses, 1)
    mixtures = aligned(periods * count, height, states)
    tape = _Tape(
        packed(aligned(points, most_lead, 2)),
        packed(aligned(points, longest, 2)),
        packed(mixtures),
        packed(aligned(with_status, height, states)),
        packed(aligned(periods, count * sizes.persistent * sizes.transitory, 3)),
        packed(aligned(with_status, 3, work_step.ORDERS)),
    )
    normals = packed(aligned(2, sizes.persistent + sizes.transitory, 3))
    spare = packed(aligned(3 * count, height, states))
    space = (spare[:count], normals[_VALUE], packed(aligned(1, earnings_step.SCRATCH_ROWS, states))[0])
    rows, data = aligned(2, most_lead + longest, table.shape[1]), aligned(1, longest, 4)
    by_node, by_step = aligned(1, 2, points + 1), aligned(1, longest, states * detailed)
    row_lanes, data_lanes, node_lanes = packed(rows), packed(data)[0], packed(by_node)[0]

    values, d_table = np.zeros(people), np.zeros(table.shape)
    scores = np.zeros((people, jacobian.shape[2]))
    last = np.zeros((people * detailed, points * count, height, states))
    smoothed = np.zeros((people * detailed, classes.shape[1], states))
    for begin in range(0, people, WIDTH):
        lanes = min(WIDTH, people - begin)
        lead = length = np.int64(0)
        for person in order[begin : begin + lanes]:
            lead = max(lead, spans[person, 0])
            length = max(length, spans[person, 1] - spans[person, 0])
        for lane in range(WIDTH):
            person = order[begin + min(lane, lanes - 1)]
            _gather(table, y, (classes, dates, spans), person, lane, lead, length, rows[_VALUE], data[0])
            by_node[0, 1, points, lane] = weights[person]

        # Row 0 of by_node has each node's joint log density, and row 1 its posterior chance. The last column has
        # the log-likelihood and the weight.
        top, total = full(-1e300), full(0.0)
        for n in range(points):
            given = _forward(row_lanes[_VALUE], data_lanes, lead, length, nodes[0, n], n, sizes, tape, space)
            node_lanes[0, n] = nodes[1, n] + given
            top = maximum(top, node_lanes[0, n])
        for n in range(points):
            total += exp(node_lanes[0, n] - top)
        node_lanes[0, points] = top + log(total)
        for n in range(points):
            node_lanes[1, n] = exp(node_lanes[0, n] - node_lanes[0, points])

        if has_weight:
            clear(row_lanes[_DERIVATIVE:])
            clear(packed(by_step))
            for n in range(points):
                seed = node_lanes[1, n] * node_lanes[1, points]
                d_mixtures = spare[count : 2 * count], spare[2 * count :]
                out = (seed, row_lanes[_DERIVATIVE], packed(by_step)[0], *d_mixtures, normals[_DERIVATIVE])
                _backward(
                    row_lanes[_VALUE], data_lanes, lead, length, nodes[0, n], n, sizes, tape, space, out
                )

        for lane in range(lanes):
            person = order[begin + lane]
            first, end = spans[person, 0], spans[person, 1]
            value = by_node[0, 0, points, lane]
            values[person] = value if math.isfinite(value) else -np.inf
            for step in range((first + length) * has_weight):
                kind = classes[person, min(step, end - 1)]
                for column in range(_LEAD_COLUMNS if step < first else table.shape[1]):
                    slope = rows[_DERIVATIVE, lead - first + step, column, lane]
                    d_table[kind, column] += slope
                    for parameter in range(jacobian.shape[2]):
                        scores[person, parameter] += slope * jacobian[kind, column, parameter]
            for a in range(states * detailed):
                for step in range(first, end):
                    smoothed[person, step, a] = by_step[0, step - first, a, lane]
                for part in range(points * count):
                    n = part // count
                    source = (n * (length + 1) + end - first) * count + part % count
                    for row in range(height):
                        last[person, part, row, a] = mixtures[source, row, a, lane]
                    last[person, part, WEIGHT, a] *= by_node[0, 1, n, lane]
    return values, d_table, scores, last, smoothed
