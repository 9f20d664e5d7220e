"""Integrating eta out on a grid: the likelihood by person, its gradient, and eta given earnings.

One step of the filter takes a person from one period to the next:

    predicted = filtered before @ transition        (on entry, the initial distribution)
    filtered  = predicted * chance * density / total

``chance`` is that of her work status given eta and her last status, ``density`` is that of y given eta, and the
likelihood is the product of the totals. With b the derivative of the weighted log-likelihood in ``filtered``,
the totals held fixed, the backward pass starts from b = her weight and goes on with

    d predicted  = b * chance * density / total     (and alike for the other two factors)
    b before     = d predicted @ transition'
    d transition = filtered before' @ d predicted

People of one age share a matrix, so each product serves a whole batch. In a gap her status is unknown, and she
has a slot for each. With an individual effect each slot has a row for every value of it; her likelihood is the
sum over those, so the backward pass gives each the share of her weight that is its posterior probability.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.nonlinear.projection import (
    TINY,
    Projector,
    inline,
    jit,
    loop,
    make_projector,
    project_back,
    project_rows,
    with_ghosts,
)

# The caches of numba and PyTensor watch this file alone. A test keeps this line in step with projection.py.
PROJECTION_DIGEST = "713979305d74"

# Columns of `steps`, `batches` and `blocks`; see `spells.Schedule`.
PERSON, ROW, CELL, LAST_CELL, SOURCE, TARGET = range(6)
FIRST_STEP, FIRST_SLOT, END_SLOT, AGE, ENTERING = range(5)
FIRST_BATCH, FINAL_SLOT, SLOTS = range(3)
GAP = -1  # in place of a cell of y
WORKING, OUT, NEW = range(3)  # a person's status; she is new before her first period
INITIAL, TRANSITION, EPSILON, EFFECT = range(4)  # rows of `rates`

# Backward products run in single precision, unless a batch holds a surprise too large for its range.
_SINGLE_LARGEST = 1e9
_SINGLE_SMALLEST = 1e-19
_HUGE = 1e100


class GridModel(NamedTuple):
    """A process on its grid or, in the same shapes, a gradient."""

    initial: np.ndarray  # (age, effect, node): the joint probability on entry
    transition: np.ndarray  # (age, node, next node)
    epsilon: np.ndarray  # (age, knot)
    epsilon_rates: np.ndarray  # lower and upper
    chance_out: np.ndarray  # (age, last status, node); no rows if everybody always earns


class Filtered(NamedTuple):
    """Results beside the likelihood. One with no rows is not computed."""

    smoothed: np.ndarray  # (spell row, node): eta given all of a person's data; starts from zeros
    last: np.ndarray  # (person, effect, node): her effect and last eta given the same


class _Work(NamedTuple):
    """The arrays of one block of people. The effect changes fastest along their rows."""

    knots: np.ndarray  # (step, knot) of y - effect - epsilon
    hats: np.ndarray  # (step, node and ghosts): their projection; over a hat's area, it is the density
    scale: np.ndarray  # (step,): one over the total
    predicted: np.ndarray  # (slot, node)
    filtered: np.ndarray
    d_filtered: np.ndarray


@inline
def _statuses(y: np.ndarray, cell: int, with_zeros: bool) -> tuple[int, int]:
    """The first status that a period may have, and how many it may."""
    if cell == GAP:
        return WORKING, 1 + with_zeros
    return (OUT if y[cell] == -np.inf else WORKING), 1


@jit
def _factors(chance_out: np.ndarray, area: np.ndarray, ages: int) -> np.ndarray:
    """The chance of each status over the area of each hat, by age, last status, status and node."""
    factors = np.empty((ages if len(chance_out) else 1, 3, 2, len(area)))
    for age, before, j in np.ndindex(len(factors), 3, len(area)):
        out = chance_out[age, before, j] if len(chance_out) else 0.0
        factors[age, before, WORKING, j] = (1.0 - out + TINY) / area[j]
        factors[age, before, OUT, j] = (out + TINY) / area[j]
    return factors


@loop
def _emit(
    epsilon: np.ndarray,
    noise: Projector,
    area: np.ndarray,
    effects: np.ndarray,
    y: np.ndarray,
    steps: np.ndarray,
    knots: np.ndarray,
    hats: np.ndarray,
) -> None:
    """Project the eta that each y implies. Without a y, the density is 1 at every node."""
    count = len(epsilon)
    for i in range(len(steps)):
        cell = steps[i, CELL]
        earned = cell != GAP and y[cell] > -np.inf
        for effect in range(len(effects)):
            r = i * len(effects) + effect
            if earned:
                for k in range(count):
                    knots[r, k] = y[cell] - effects[effect] - epsilon[count - 1 - k]
            else:
                knots[r, 0] = np.nan
                for j in range(len(area)):
                    hats[r, j + 1] = area[j]
    project_rows(knots, noise, hats)


@loop
def _condition(
    factors: np.ndarray, with_zeros: bool, y: np.ndarray, steps: np.ndarray, entering: bool, at: int, work: _Work,
    logliks: np.ndarray,
) -> None:  # fmt: skip
    """Turn a batch's predictions into filtered distributions, and add its log totals (person, effect)."""
    _, hats, scale, predicted, filtered, _ = work
    copies = logliks.shape[1]
    size = filtered.shape[1]
    for i in range(len(steps)):
        before, sources = (NEW, 1) if entering else _statuses(y, steps[i, LAST_CELL], with_zeros)
        now, targets = _statuses(y, steps[i, CELL], with_zeros)
        for effect in range(copies):
            r = at + i * copies + effect
            source = steps[i, SOURCE] * copies + effect
            total = 0.0
            for status in range(now, now + targets):
                target = (steps[i, TARGET] + status - now) * copies + effect
                for j in range(size):
                    value = predicted[source, j] * factors[before, status, j] * (hats[r, j + 1] + TINY)
                    filtered[target, j] = value
                    total += value
                for j in range(size if sources == 2 else 0):
                    value = predicted[source + copies, j] * factors[OUT, status, j] * (hats[r, j + 1] + TINY)
                    filtered[target, j] += value
                    total += value
            total = max(total, 1e-300)
            logliks[steps[i, PERSON], effect] += np.log(total)
            scale[r] = inverse = 1.0 / total
            for slot in range(steps[i, TARGET], steps[i, TARGET] + targets):
                target = slot * copies + effect
                for j in range(size):
                    filtered[target, j] *= inverse


@loop
def _condition_back(
    factors: np.ndarray, with_zeros: bool, y: np.ndarray, steps: np.ndarray, entering: bool, at: int, work: _Work,
    copies: int, d_predicted: np.ndarray, d_hats: np.ndarray, d_factors: np.ndarray,
) -> None:  # fmt: skip
    """Differentiate :func:`_condition`: add to the derivatives in each of its three factors."""
    _, hats, scale, predicted, _, d_filtered = work
    size = predicted.shape[1]
    first = steps[0, SOURCE] * copies
    for i in range(len(steps)):
        before, sources = (NEW, 1) if entering else _statuses(y, steps[i, LAST_CELL], with_zeros)
        now, targets = _statuses(y, steps[i, CELL], with_zeros)
        for effect in range(copies):
            local = i * copies + effect
            r = at + local
            inverse = scale[r]
            for last in range(before, before + sources):
                source = (steps[i, SOURCE] + last - before) * copies + effect
                own = source - first
                for status in range(now, now + targets):
                    target = (steps[i, TARGET] + status - now) * copies + effect
                    for j in range(size):
                        pull = d_filtered[target, j] * inverse * factors[last, status, j]
                        d_predicted[own, j] += pull * (hats[r, j + 1] + TINY)
                        d_hats[local, j + 1] += pull * predicted[source, j]
                    for j in range(size if with_zeros else 0):
                        joint = predicted[source, j] * (hats[r, j + 1] + TINY) * inverse
                        d_factors[last, status, j] += d_filtered[target, j] * joint


@jit
def _narrow(values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return a copy in single precision, and whether that can stand for the values."""
    single = np.empty(values.shape, np.float32)
    source = values.ravel()
    target = single.ravel()
    too_large = False
    for i in range(len(source)):
        size = abs(source[i])
        target[i] = source[i] if size > _SINGLE_SMALLEST else 0.0
        too_large |= size > _SINGLE_LARGEST
    return single, not too_large


@loop
def _add(total: np.ndarray, part: np.ndarray) -> None:
    for i in range(len(total)):
        for j in range(total.shape[1]):
            total[i, j] += part[i, j]


@jit
def _predict_back(
    transition: np.ndarray,
    filtered: np.ndarray,
    d_predicted: np.ndarray,
    exact: bool,
    d_filtered: np.ndarray,
    d_transition: np.ndarray,
) -> None:
    """Differentiate ``filtered @ transition``: write the derivative in the one, and add that in the other."""
    pull, fits = _narrow(d_predicted)
    if exact or not fits:
        np.dot(d_predicted, transition.T, d_filtered)
        _add(d_transition, filtered.T @ d_predicted)
    else:
        product = pull @ _narrow(transition)[0].T
        for i in range(len(product)):
            for j in range(product.shape[1]):
                d_filtered[i, j] = product[i, j]
        _add(d_transition, _narrow(filtered)[0].T @ pull)


@jit
def _close(
    steps: np.ndarray, final_slot: int, logliks: np.ndarray, weights: np.ndarray, work: _Work, loglik: np.ndarray,
    last: np.ndarray,
) -> None:  # fmt: skip
    """Sum each person's likelihood over her effect, and start her backward pass."""
    copies = logliks.shape[1]
    for i in range(len(steps)):
        if steps[i, TARGET] < final_slot:
            continue
        person = steps[i, PERSON]
        highest = -np.inf
        for effect in range(copies):
            highest = max(highest, logliks[person, effect])
        total = 0.0
        for effect in range(copies):
            total += np.exp(logliks[person, effect] - highest)
        loglik[person] = highest + np.log(total)
        for effect in range(copies):
            share = np.exp(logliks[person, effect] - loglik[person])
            target = steps[i, TARGET] * copies + effect
            work.d_filtered[target] = weights[person] * share if share > TINY else 0.0
            for j in range(last.shape[2] if len(last) else 0):
                last[person, effect, j] = share * work.filtered[target, j]


@jit
def _smooth(
    steps: np.ndarray, end: int, copies: int, predicted: np.ndarray, d_predicted: np.ndarray, out: np.ndarray
) -> None:
    """Eta's posterior is its prediction times the derivative in it, summed over statuses and effects."""
    first = steps[0, SOURCE] * copies
    for i in range(len(steps)):
        following = steps[i + 1, SOURCE] * copies if i + 1 < len(steps) else end
        for source in range(steps[i, SOURCE] * copies, following):
            for j in range(out.shape[1]):
                out[steps[i, ROW], j] += predicted[source, j] * d_predicted[source - first, j]


@jit
def _workspace(batches: np.ndarray, blocks: np.ndarray, copies: int, size: int, count: int) -> _Work:
    rows = slots = 0
    for b in range(len(blocks) - 1):
        steps = batches[blocks[b + 1, FIRST_BATCH], FIRST_STEP] - batches[blocks[b, FIRST_BATCH], FIRST_STEP]
        rows = max(rows, steps * copies)
        slots = max(slots, blocks[b, SLOTS] * copies)
    by_slot = np.empty((3, slots, size))
    hats = np.empty((rows, size + 2))
    return _Work(np.empty((rows, count)), hats, np.empty(rows), by_slot[0], by_slot[1], by_slot[2])


@jit
def forward_backward(
    model: GridModel,
    grid: np.ndarray,
    effects: np.ndarray,
    y: np.ndarray,
    steps: np.ndarray,
    batches: np.ndarray,
    blocks: np.ndarray,
    weights: np.ndarray,
    results: Filtered,
) -> tuple[np.ndarray, GridModel]:
    """Return each person's log-likelihood and the gradient of the weighted sum, and fill ``results``.

    ``y`` is flat, and minus infinity in a period without earnings. If all weights are 0 there is no backward
    pass; smoothing needs weights of 1.
    """
    size = len(grid)
    ages, count = model.epsilon.shape
    copies = len(effects)
    with_zeros = len(model.chance_out) > 0
    smoothing = len(results.smoothed) > 0
    backward = np.count_nonzero(weights) > 0

    wide = with_ghosts(grid)
    area = np.empty(size)
    for j in range(size):
        area[j] = (wide[j + 2] - wide[j]) / 2
    noise = make_projector(wide, model.epsilon_rates[1], model.epsilon_rates[0])  # y - epsilon is mirrored
    factors = _factors(model.chance_out, area, ages)
    work = _workspace(batches, blocks, copies, size, count)
    logliks = np.zeros((len(weights), copies))
    loglik = np.zeros(len(weights))

    d_initial = np.zeros(model.initial.shape)
    d_transition = np.zeros(model.transition.shape)
    d_epsilon = np.zeros(model.epsilon.shape)
    d_mirrored_rates = np.zeros(2)
    d_factors = np.zeros(factors.shape)

    for b in range(len(blocks) - 1):
        opening = blocks[b, FIRST_BATCH]
        closing = blocks[b + 1, FIRST_BATCH]
        for batch in range(opening, closing):
            own, at, until, first, end, age, entering = _batch(steps, batches, batch, opening, copies)
            if entering:
                for slot in range(first, end):
                    for j in range(size):
                        work.predicted[slot, j] = model.initial[age, slot % copies, j]
            else:
                np.dot(work.filtered[first:end], model.transition[age], work.predicted[first:end])
            _emit(model.epsilon[age], noise, area, effects, y, own, work.knots[at:until], work.hats[at:until])
            _condition(factors[age * with_zeros], with_zeros, y, own, entering, at, work, logliks)

        in_block = steps[batches[opening, FIRST_STEP] : batches[closing, FIRST_STEP]]
        _close(in_block, blocks[b, FINAL_SLOT], logliks, weights, work, loglik, results.last)
        if not backward:
            continue

        for batch in range(closing - 1, opening - 1, -1):
            own, at, until, first, end, age, entering = _batch(steps, batches, batch, opening, copies)
            d_predicted = np.zeros((end - first, size))
            d_hats = np.zeros((until - at, size + 2))
            _condition_back(
                factors[age * with_zeros], with_zeros, y, own, entering, at, work,
                copies, d_predicted, d_hats, d_factors[age * with_zeros],
            )  # fmt: skip
            if smoothing:
                _smooth(own, end, copies, work.predicted, d_predicted, results.smoothed)
            else:
                _emit_back(work.knots[at:until], noise, d_hats, d_epsilon[age], d_mirrored_rates)
            if entering:
                for slot in range(0, end - first, copies):
                    _add(d_initial[age], d_predicted[slot : slot + copies])
            else:
                _predict_back(
                    model.transition[age], work.filtered[first:end], d_predicted, smoothing,
                    work.d_filtered[first:end], d_transition[age],
                )  # fmt: skip

    d_chance = np.empty(model.chance_out.shape)
    for age, before, j in np.ndindex(d_chance.shape):
        d_chance[age, before, j] = (
            d_factors[age, before, OUT, j] - d_factors[age, before, WORKING, j]
        ) / area[j]
    return loglik, GridModel(d_initial, d_transition, d_epsilon, d_mirrored_rates[::-1].copy(), d_chance)


@jit
def _batch(
    steps: np.ndarray, batches: np.ndarray, batch: int, opening: int, copies: int
) -> tuple[np.ndarray, int, int, int, int, int, bool]:
    """A batch's steps, its range of the rows by step and of those by slot, its age, and whether it enters."""
    start = batches[batch, FIRST_STEP]
    stop = batches[batch + 1, FIRST_STEP]
    base = batches[opening, FIRST_STEP]
    return (
        steps[start:stop],
        (start - base) * copies,
        (stop - base) * copies,
        batches[batch, FIRST_SLOT] * copies,
        batches[batch, END_SLOT] * copies,
        batches[batch, AGE],
        batches[batch, ENTERING] == 1,
    )


@jit
def _emit_back(
    knots: np.ndarray, noise: Projector, d_hats: np.ndarray, d_epsilon: np.ndarray, d_rates: np.ndarray
) -> None:
    """Differentiate :func:`_emit`: add to the derivatives in epsilon's knots and in the mirrored rates."""
    count = len(d_epsilon)
    d_knots = np.empty(knots.shape)
    project_back(knots, noise, d_hats, d_knots, d_rates)
    for r in range(len(knots)):
        for k in range(count):
            d_epsilon[count - 1 - k] -= d_knots[r, k]


@jit
def _possible(knots: np.ndarray) -> bool:
    wrong = 0
    for r in range(len(knots)):
        for k in range(1, knots.shape[1]):
            wrong += not -_HUGE < knots[r, k - 1] <= knots[r, k] < _HUGE
    return wrong == 0


@jit
def loglik_and_gradient(
    initial: np.ndarray,
    transition: np.ndarray,
    epsilon: np.ndarray,
    effect: np.ndarray,
    rates: np.ndarray,
    chance_out: np.ndarray,
    y: np.ndarray,
    grid: np.ndarray,
    effects: np.ndarray,
    steps: np.ndarray,
    batches: np.ndarray,
    blocks: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each person's log-likelihood, and the gradient of the weighted sum in the first six inputs.

    The knots of ``initial`` and ``epsilon`` are (age, knot); those of ``transition`` and ``effect`` are
    (age * node, knot), and the latter have no rows if there is no effect. ``rates`` holds a lower and an upper
    rate for each. ``y`` is (person, period). Impossible values give minus infinity.
    """
    d_initial = np.zeros(initial.shape)
    d_transition = np.zeros(transition.shape)
    d_effect = np.zeros(effect.shape)
    d_rates = np.zeros(rates.shape)
    valid = _possible(initial) and _possible(transition) and _possible(epsilon) and _possible(effect)
    for rate in rates.flat:
        valid = valid and 1 / _HUGE < rate < _HUGE
    if not valid:
        nothing = np.full(len(weights), -np.inf)
        return (
            nothing,
            d_initial,
            d_transition,
            np.zeros(epsilon.shape),
            d_effect,
            d_rates,
            np.zeros(chance_out.shape),
        )

    # Copies are contiguous and writable, so that what follows is compiled once.
    initial = initial.copy()
    transition = transition.copy()
    effect = effect.copy()
    grid = grid.copy()
    effects = effects.copy()
    ages = len(initial)
    size = len(grid)

    on_entry = make_projector(grid, rates[INITIAL, 0], rates[INITIAL, 1])
    entry = np.empty((ages, size))
    project_rows(initial, on_entry, entry)
    on_moves = make_projector(grid, rates[TRANSITION, 0], rates[TRANSITION, 1])
    moves = np.empty((ages * size, size))
    project_rows(transition, on_moves, moves)
    on_effect = on_entry
    kinds = np.ones((ages * size, len(effects)))
    if len(effect):
        on_effect = make_projector(effects, rates[EFFECT, 0], rates[EFFECT, 1])
        project_rows(effect, on_effect, kinds)
    joint = np.empty((ages, len(effects), size))
    for age, kind, j in np.ndindex(joint.shape):
        joint[age, kind, j] = entry[age, j] * kinds[age * size + j, kind]

    model = GridModel(
        joint, moves.reshape(ages, size, size), epsilon.copy(), rates[EPSILON].copy(), chance_out.copy()
    )
    unwanted = Filtered(np.empty((0, 0)), np.empty((0, 0, 0)))
    loglik, gradient = forward_backward(
        model,
        grid,
        effects,
        y.flatten(),
        steps.copy(),
        batches.copy(),
        blocks.copy(),
        weights.copy(),
        unwanted,
    )

    if np.count_nonzero(weights):
        d_entry = np.zeros(entry.shape)
        d_kinds = np.empty(kinds.shape)
        for age, kind, j in np.ndindex(joint.shape):
            d_entry[age, j] += gradient.initial[age, kind, j] * kinds[age * size + j, kind]
            d_kinds[age * size + j, kind] = gradient.initial[age, kind, j] * entry[age, j]
        project_back(initial, on_entry, d_entry, d_initial, d_rates[INITIAL])
        project_back(
            transition, on_moves, gradient.transition.reshape(moves.shape), d_transition, d_rates[TRANSITION]
        )
        if len(effect):
            project_back(effect, on_effect, d_kinds, d_effect, d_rates[EFFECT])
        d_rates[EPSILON, 0], d_rates[EPSILON, 1] = gradient.epsilon_rates
    return loglik, d_initial, d_transition, gradient.epsilon, d_effect, d_rates, gradient.chance_out
