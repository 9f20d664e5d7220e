"""One period of the Gaussian-sum filter, forwards and backwards: the shocks arrive, and y is seen.

Every component meets every pair of normals in a Kalman step. The results that share their most recent kinds of
shock are then merged by their moments. A mixture is an array by component, row and state. ``d_x`` is the
derivative of the log-likelihood in ``x``, and is symmetric where ``x`` is. All numbers are lanes.
"""

from typing import Any

from bayesdyn.mixture import columns as col
from bayesdyn.mixture.columns import CHANCE, KEEP, LOAD, MEAN, VARIANCE
from bayesdyn.mixture.lanes import compiled, exp, full, maximum, sqrt

# The rows of a component. Its weight is the first entry of its row, and its covariance has a row for each state.
WEIGHT, CENTRE, COVARIANCE = 0, 1, 2
_WITH_Y = WEIGHT  # in a prediction, that row has the covariance of last period's state with y
# What is known of a period: y or 0, and as 1 or 0 whether there is a y, the status is known, and she is out.
Y, SEEN, KNOWN, OUT = range(4)
SHARE, _ERROR, _PRECISION = range(3)  # what is kept of each Kalman step
_GAIN, _MOVED, _D_AHEAD, _D_GAIN, _D_WITH_Y = range(5)  # rows of scratch space
SCRATCH_ROWS = 5
_LEAST_WEIGHT = 1e-130


@compiled
def clear(array: Any) -> None:
    """Set every entry of an array of three dimensions to zero."""
    for block in range(array.shape[0]):
        for row in range(array.shape[1]):
            for column in range(array.shape[2]):
                array[block, row, column] = full(0.0)


@compiled
def _predict(old: Any, row: Any, node: float, sizes: Any, ahead: Any, normals: Any) -> None:
    """Fill in each component's next state before the shocks, and the normals of someone at this node."""
    for j in range(sizes.components):
        for a in range(len(sizes.states)):
            with_y = full(0.0)
            for b in range(len(sizes.states)):
                with_y += old[j, COVARIANCE + a, b] * row[LOAD + 3 * b]
                ahead[j, COVARIANCE + a, b] = (
                    old[j, COVARIANCE + a, b] * row[KEEP + 3 * a] * row[KEEP + 3 * b]
                )
            ahead[j, _WITH_Y, a] = with_y
            ahead[j, CENTRE, a] = old[j, CENTRE, a] * row[KEEP + 3 * a]
    for k in range(sizes.persistent + sizes.transitory):
        shock = int(k >= sizes.persistent)
        at = col.STATES + 3 * (len(sizes.states) + k)
        scale = exp(row[col.VOLATILITY + shock] * node)
        normals[k, CHANCE] = row[at + CHANCE]
        normals[k, MEAN] = row[col.DRIFT + shock] + scale * row[at + MEAN]
        normals[k, VARIANCE] = scale * scale * row[at + VARIANCE]


@compiled
def forward(old: Any, row: Any, data: Any, node: float, sizes: Any, new: Any, steps: Any, space: Any) -> Any:
    """Fill in the new mixture and the Kalman steps. Return the log of the factor that its weights leave out."""
    ahead, normals, scratch = space
    states, last = len(sizes.states), len(sizes.states) - 1
    kinds = sizes.persistent + sizes.transitory
    seen = data[SEEN]
    _predict(old, row, node, sizes, ahead, normals)

    top = full(-1e300)
    step = 0
    for j in range(sizes.components):
        error = data[Y] - row[col.LEVEL]
        variance = row[col.NOISE]
        for a in range(states):
            error -= row[LOAD + 3 * a] * old[j, CENTRE, a]
            variance += row[LOAD + 3 * a] * ahead[j, _WITH_Y, a]
        for e in range(sizes.persistent):
            for f in range(sizes.persistent, kinds):
                miss = error - normals[e, MEAN] - normals[f, MEAN]
                precision = seen / (variance + normals[e, VARIANCE] + normals[f, VARIANCE])
                steps[step, _ERROR] = miss
                steps[step, _PRECISION] = precision
                top = maximum(top, -0.5 * miss * miss * precision)
                step += 1

    clear(new)
    step = slot = 0
    for j in range(sizes.components):
        for e in range(sizes.persistent):
            for f in range(sizes.persistent, kinds):
                miss, precision = steps[step, _ERROR], steps[step, _PRECISION]
                pull = miss * precision
                density = exp(-0.5 * miss * pull - top) * sqrt(precision + (1.0 - seen))
                share = old[j, WEIGHT, 0] * normals[e, CHANCE] * normals[f, CHANCE] * density + _LEAST_WEIGHT
                steps[step, SHARE] = share
                new[slot, WEIGHT, 0] += share
                for a in range(states):
                    gain = row[KEEP + 3 * a] * ahead[j, _WITH_Y, a]
                    moved = ahead[j, CENTRE, a]
                    if a == 0 or (a == last and sizes.lingers):
                        k = f if a else e
                        gain += normals[k, VARIANCE]
                        moved += normals[k, MEAN]
                        new[slot, COVARIANCE + a, a] += share * normals[k, VARIANCE]
                    moved += gain * pull
                    scratch[_GAIN, a] = gain
                    scratch[_MOVED, a] = moved
                    new[slot, CENTRE, a] += share * moved
                    gain *= precision
                    for b in range(a + 1):
                        second = (
                            ahead[j, COVARIANCE + a, b]
                            + moved * scratch[_MOVED, b]
                            - gain * scratch[_GAIN, b]
                        )
                        new[slot, COVARIANCE + a, b] += share * second
                step += 1
                slot = slot + 1 if slot + 1 < sizes.components else 0

    for slot in range(sizes.components):
        inverse = 1.0 / new[slot, WEIGHT, 0]
        for a in range(states):
            new[slot, CENTRE, a] *= inverse
            for b in range(a + 1):
                covariance = (
                    new[slot, COVARIANCE + a, b] * inverse - new[slot, CENTRE, a] * new[slot, CENTRE, b]
                )
                new[slot, COVARIANCE + a, b] = covariance
                new[slot, COVARIANCE + b, a] = covariance
    return top


@compiled
def backward(
    old: Any, row: Any, node: float, sizes: Any, new: Any, steps: Any, space: Any, derivatives: Any
) -> None:
    """Fill in ``d_old`` and add to ``d_row``, given ``d_new``, which is used up."""
    ahead, normals, scratch = space
    d_new, d_old, d_row, d_normals = derivatives
    states, last = len(sizes.states), len(sizes.states) - 1
    kinds = sizes.persistent + sizes.transitory
    _predict(old, row, node, sizes, ahead, normals)
    clear(d_old)

    # From the merged moments to the sums that they are ratios of.
    for slot in range(sizes.components):
        inverse = 1.0 / new[slot, WEIGHT, 0]
        for a in range(states):
            d_new[slot, CENTRE, a] *= inverse
            for b in range(states):
                d_new[slot, COVARIANCE + a, b] *= inverse
                d_new[slot, WEIGHT, 0] -= d_new[slot, COVARIANCE + a, b] * new[slot, COVARIANCE + a, b]
    for k in range(kinds):
        d_normals[k, CHANCE] = d_normals[k, MEAN] = d_normals[k, VARIANCE] = full(0.0)

    step = slot = 0
    for j in range(sizes.components):
        d_log_weight = d_mean_y = d_variance_y = full(0.0)
        for a in range(states):
            scratch[_D_AHEAD, a] = scratch[_D_GAIN, a] = full(0.0)
        for e in range(sizes.persistent):
            for f in range(sizes.persistent, kinds):
                share, miss, precision = steps[step, SHARE], steps[step, _ERROR], steps[step, _PRECISION]
                pull = miss * precision
                for a in range(states):
                    gain = row[KEEP + 3 * a] * ahead[j, _WITH_Y, a]
                    moved = ahead[j, CENTRE, a] - new[slot, CENTRE, a]
                    if a == 0 or (a == last and sizes.lingers):
                        gain += normals[f if a else e, VARIANCE]
                        moved += normals[f if a else e, MEAN]
                    scratch[_GAIN, a] = gain
                    scratch[_MOVED, a] = moved + gain * pull

                d_share = d_new[slot, WEIGHT, 0]
                d_pull = shrinkage = full(0.0)
                for a in range(states):
                    by_gain = by_moved = full(0.0)
                    for b in range(states):
                        d_covariance = d_new[slot, COVARIANCE + a, b]
                        by_gain += d_covariance * scratch[_GAIN, b]
                        by_moved += d_covariance * scratch[_MOVED, b]
                        d_share += d_covariance * ahead[j, COVARIANCE + a, b]
                        d_old[j, COVARIANCE + a, b] += share * d_covariance
                    d_share += (d_new[slot, CENTRE, a] + by_moved) * scratch[_MOVED, a]
                    d_moved = share * (d_new[slot, CENTRE, a] + 2.0 * by_moved)
                    d_gain = d_moved * pull - 2.0 * share * precision * by_gain
                    d_pull += d_moved * scratch[_GAIN, a]
                    shrinkage += by_gain * scratch[_GAIN, a]
                    scratch[_D_AHEAD, a] += d_moved
                    scratch[_D_GAIN, a] += d_gain
                    if a == 0 or (a == last and sizes.lingers):
                        k = f if a else e
                        d_share += d_new[slot, COVARIANCE + a, a] * normals[k, VARIANCE]
                        d_normals[k, MEAN] += d_moved
                        d_normals[k, VARIANCE] += d_gain + share * d_new[slot, COVARIANCE + a, a]

                d_log_share = share * (d_share - precision * shrinkage)
                d_mean = d_log_share * pull - d_pull * precision
                d_variance = precision * (share * shrinkage * precision - d_pull * pull)
                d_variance += 0.5 * d_log_share * (pull * pull - precision)
                d_log_weight += d_log_share
                d_mean_y += d_mean
                d_variance_y += d_variance
                for k in (e, f):
                    d_normals[k, CHANCE] += d_log_share
                    d_normals[k, MEAN] += d_mean
                    d_normals[k, VARIANCE] += d_variance
                step += 1
                slot = slot + 1 if slot + 1 < sizes.components else 0

        # Through the prediction. So far the covariance in d_old is that of the predicted state.
        d_old[j, WEIGHT, 0] = d_log_weight / old[j, WEIGHT, 0]
        d_row[col.LEVEL] += d_mean_y
        d_row[col.NOISE] += d_variance_y
        for a in range(states):
            scratch[_D_WITH_Y, a] = row[KEEP + 3 * a] * scratch[_D_GAIN, a] + d_variance_y * row[LOAD + 3 * a]
        for a in range(states):
            keep, load = row[KEEP + 3 * a], row[LOAD + 3 * a]
            d_keep = scratch[_D_AHEAD, a] * old[j, CENTRE, a] + scratch[_D_GAIN, a] * ahead[j, _WITH_Y, a]
            d_load = d_mean_y * old[j, CENTRE, a] + d_variance_y * ahead[j, _WITH_Y, a]
            for b in range(states):
                kept = d_old[j, COVARIANCE + a, b] * row[KEEP + 3 * b]
                d_keep += 2.0 * kept * old[j, COVARIANCE + a, b]
                d_load += old[j, COVARIANCE + a, b] * scratch[_D_WITH_Y, b]
                loaded = scratch[_D_WITH_Y, a] * row[LOAD + 3 * b] + scratch[_D_WITH_Y, b] * load
                d_old[j, COVARIANCE + a, b] = keep * kept + 0.5 * loaded
            d_old[j, CENTRE, a] = keep * scratch[_D_AHEAD, a] + d_mean_y * load
            d_row[KEEP + 3 * a] += d_keep
            d_row[LOAD + 3 * a] += d_load

    for k in range(kinds):
        shock = int(k >= sizes.persistent)
        at = col.STATES + 3 * (states + k)
        scale = exp(row[col.VOLATILITY + shock] * node)
        d_row[at + CHANCE] += d_normals[k, CHANCE] / row[at + CHANCE]
        d_row[at + MEAN] += d_normals[k, MEAN] * scale
        d_row[at + VARIANCE] += d_normals[k, VARIANCE] * scale * scale
        d_row[col.DRIFT + shock] += d_normals[k, MEAN]
        d_log_scale = (
            d_normals[k, MEAN] * scale * row[at + MEAN] + 2.0 * d_normals[k, VARIANCE] * normals[k, VARIANCE]
        )
        d_row[col.VOLATILITY + shock] += d_log_scale * node
