"""A hidden Markov chain on a grid: the likelihood by person, its gradient, and draws of the path.

The filter takes initial distributions and transition matrices by class, and emissions. It does not know where
they come from. One step takes a person from one period to the next:

    predicted = filtered before @ transition        (on entry, the initial distribution)
    filtered  = predicted * chance * emission / total

``chance`` is that of her status given the node and her last status; it is 0 at every node or at none. The likelihood
is the product of the totals. With b the derivative of the weighted log-likelihood in ``filtered``, the totals held
fixed, the backward pass starts from b = her weight and goes on with

    d predicted  = b * chance * emission / total     (and alike for the other two factors)
    b before     = d predicted @ transition'
    d transition = filtered before' @ d predicted

People of one class share a matrix, so each product serves a whole batch. Her status may be known only to lie in some
range, and she has a slot for each that it may be. She is also of a type, which is hidden and never changes. Her
likelihood is the sum over the types, so the backward pass gives each the share of her weight that is its posterior
probability. The types run through the versions of the transition. Those that share one, its copies, lie side by side
in a slot and share the products.

A caller goes through the blocks of a ``Schedule``: it fills a block's emissions, and runs :func:`forward`, and then
:func:`backward` or :func:`draw`. The posterior of a node is its emission times the derivative in that.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.nonlinear.compiled import TINY, jit, loop

# Columns of a schedule's `steps`, `batches` and `blocks`.
PERSON, ROW, SOURCE, TARGET, LAST_STATUS, SOURCES, STATUS, TARGETS = range(8)
FIRST_STEP, FIRST_SLOT, END_SLOT, CLASS, ENTERING = range(5)
FIRST_BATCH, FINAL_SLOT, SLOTS = range(3)
NEW = -1  # the last status of someone in her first period

# Backward products run in single precision, unless a batch holds a surprise too large for its range.
_SINGLE_LARGEST = 1e9
_SINGLE_SMALLEST = 1e-19


class HiddenChain(NamedTuple):
    """A chain or, in the same shapes, a gradient. A part of a gradient that has no rows is not computed."""

    initial: np.ndarray  # (type, class, node): the joint probability of the type and the node on entry
    transition: np.ndarray  # (version, class, node, next node)
    chance: np.ndarray  # (class, last status and then NEW, status, node); no rows if there is only one status


class Schedule(NamedTuple):
    """The order of work. A step is a person's period, a batch shares a matrix, and a block holds whole people.

    A step reads her last filtered distribution from its source slots, one for each status that she may have had,
    and writes the new one to the sources of her next step, so that each batch finds its input side by side. Her
    last step writes to final slots. ``batches`` and ``blocks`` have a closing row.
    """

    steps: np.ndarray
    batches: np.ndarray
    blocks: np.ndarray


class ScheduleBlock(NamedTuple):
    """One block of a schedule, with its steps counted from its own first."""

    steps: np.ndarray
    batches: np.ndarray
    final_slot: int


class Work(NamedTuple):
    """What the forward pass over a block leaves for the backward one."""

    scale: np.ndarray  # (type, step): one over the total
    predicted: np.ndarray  # (version of the transition, slot and copy, node)
    filtered: np.ndarray
    d_filtered: np.ndarray  # (slot and copy, node)
    loglik: np.ndarray  # (person,)
    shares: np.ndarray  # (person, type): the posterior probabilities


@jit
def workspace(schedule: Schedule, chain: HiddenChain, people: int) -> Work:
    """Return arrays that serve every block."""
    _, batches, blocks = schedule
    types, _, size = chain.initial.shape
    versions = len(chain.transition)
    rows = slots = 0
    for b in range(len(blocks) - 1):
        steps = batches[blocks[b + 1, FIRST_BATCH], FIRST_STEP] - batches[blocks[b, FIRST_BATCH], FIRST_STEP]
        rows = max(rows, steps)
        slots = max(slots, blocks[b, SLOTS] * (types // versions))
    return Work(
        np.empty((types, rows)),
        np.empty((versions, slots, size)),
        np.empty((versions, slots, size)),
        np.empty((slots, size)),
        np.zeros(people),
        np.zeros((people, types)),
    )


@jit
def block_of(schedule: Schedule, number: int) -> ScheduleBlock:
    """Return one of the blocks."""
    steps, batches, blocks = schedule
    own = batches[blocks[number, FIRST_BATCH] : blocks[number + 1, FIRST_BATCH] + 1].copy()
    first = own[0, FIRST_STEP]
    for batch in range(len(own)):
        own[batch, FIRST_STEP] -= first
    return ScheduleBlock(steps[first : first + own[-1, FIRST_STEP]], own, blocks[number, FINAL_SLOT])


@loop
def _condition(
    chain: HiddenChain, emissions: np.ndarray, block: ScheduleBlock, batch: int, kind: int, work: Work
) -> None:
    """Turn a batch's predictions for one type into filtered distributions, and add its log totals to ``shares``."""
    steps, batches, _ = block
    copies = len(chain.initial) // len(chain.transition)
    version, copy = divmod(kind, copies)
    chance = chain.chance
    emission = emissions[kind]
    predicted = work.predicted[version]
    filtered = work.filtered[version]
    size = filtered.shape[1]
    group = batches[batch, CLASS]
    for i in range(batches[batch, FIRST_STEP], batches[batch + 1, FIRST_STEP]):
        total = 0.0
        for k in range(steps[i, TARGETS]):
            source = steps[i, SOURCE] * copies + copy
            target = (steps[i, TARGET] + k) * copies + copy
            if not len(chance):
                for j in range(size):
                    value = predicted[source, j] * emission[i, j]
                    filtered[target, j] = value
                    total += value
                continue
            for j in range(size):
                filtered[target, j] = 0.0
            for m in range(steps[i, SOURCES]):
                own = chance[group, steps[i, LAST_STATUS] + m, steps[i, STATUS] + k]
                for j in range(size if own[0] else 0):
                    value = predicted[source + m * copies, j] * own[j] * emission[i, j]
                    filtered[target, j] += value
                    total += value
        total = max(total, 1e-300)
        work.shares[steps[i, PERSON], kind] += np.log(total)
        work.scale[kind, i] = inverse = 1.0 / total
        for k in range(steps[i, TARGETS]):
            target = (steps[i, TARGET] + k) * copies + copy
            for j in range(size):
                filtered[target, j] *= inverse


@loop
def _condition_back(
    chain: HiddenChain, emissions: np.ndarray, block: ScheduleBlock, batch: int, kind: int, work: Work,
    d_predicted: np.ndarray, d_emissions: np.ndarray, d_chance: np.ndarray,
) -> None:  # fmt: skip
    """Differentiate :func:`_condition`: write the derivative in the prediction, and add to the other two."""
    steps, batches, _ = block
    copies = len(chain.initial) // len(chain.transition)
    version, copy = divmod(kind, copies)
    chance = chain.chance
    emission = emissions[kind]
    d_emission = d_emissions[kind]
    predicted = work.predicted[version]
    d_filtered = work.d_filtered
    size = predicted.shape[1]
    group = batches[batch, CLASS]
    for i in range(batches[batch, FIRST_STEP], batches[batch + 1, FIRST_STEP]):
        inverse = work.scale[kind, i]
        for m in range(steps[i, SOURCES]):
            source = (steps[i, SOURCE] + m) * copies + copy
            last = steps[i, LAST_STATUS] + m
            own = source - batches[batch, FIRST_SLOT] * copies
            if not len(chance):
                target = steps[i, TARGET] * copies + copy
                for j in range(size):
                    pull = d_filtered[target, j] * inverse
                    d_predicted[own, j] = pull * emission[i, j]
                    d_emission[i, j] += pull * predicted[source, j]
                continue
            for j in range(size):
                d_predicted[own, j] = 0.0
            for k in range(steps[i, TARGETS]):
                target = (steps[i, TARGET] + k) * copies + copy
                status = steps[i, STATUS] + k
                if not chance[group, last, status, 0]:
                    continue
                for j in range(size):
                    pull = d_filtered[target, j] * inverse * chance[group, last, status, j]
                    d_predicted[own, j] += pull * emission[i, j]
                    d_emission[i, j] += pull * predicted[source, j]
                for j in range(size if len(d_chance) else 0):
                    joint = predicted[source, j] * emission[i, j] * inverse
                    d_chance[group, last, status, j] += d_filtered[target, j] * joint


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
    d_filtered: np.ndarray,
    d_transition: np.ndarray,
) -> None:
    """Differentiate ``filtered @ transition``: write the derivative in the one, and add that in the other."""
    pull, fits = _narrow(d_predicted)
    if fits:
        product = pull @ _narrow(transition)[0].T
        for i in range(len(product)):
            for j in range(product.shape[1]):
                d_filtered[i, j] = product[i, j]
        _add(d_transition, _narrow(filtered)[0].T @ pull)
    else:
        np.dot(d_predicted, transition.T, d_filtered)
        _add(d_transition, filtered.T @ d_predicted)


@loop
def _sum_over_types(block: ScheduleBlock, work: Work) -> None:
    """Turn the log-likelihoods in ``work.shares`` into each person's own, and her probabilities of the types."""
    for i in range(len(block.steps)):
        if block.steps[i, TARGET] < block.final_slot:
            continue
        person = block.steps[i, PERSON]
        shares = work.shares[person]
        highest = -np.inf
        for kind in range(len(shares)):
            highest = max(highest, shares[kind])
        total = 0.0
        for kind in range(len(shares)):
            shares[kind] = np.exp(shares[kind] - highest)
            total += shares[kind]
        work.loglik[person] += highest + np.log(total)
        for kind in range(len(shares)):
            shares[kind] = shares[kind] / total if shares[kind] > TINY else 0.0


@jit
def forward(chain: HiddenChain, emission: np.ndarray, block: ScheduleBlock, work: Work) -> None:
    """Filter a block, given its emissions (type, step, node), and add to its people's ``work.loglik``."""
    batches = block.batches
    copies = len(chain.initial) // len(chain.transition)
    for version, batch in np.ndindex(len(chain.transition), len(batches) - 1):
        predicted = work.predicted[version]
        first = batches[batch, FIRST_SLOT] * copies
        end = batches[batch, END_SLOT] * copies
        group = batches[batch, CLASS]
        if batches[batch, ENTERING]:
            for row in range(first, end):
                kind = version * copies + row % copies
                for j in range(predicted.shape[1]):
                    predicted[row, j] = chain.initial[kind, group, j]
        else:
            np.dot(work.filtered[version, first:end], chain.transition[version, group], predicted[first:end])
        for kind in range(version * copies, (version + 1) * copies):
            _condition(chain, emission, block, batch, kind, work)
    _sum_over_types(block, work)


@jit
def backward(
    chain: HiddenChain,
    emission: np.ndarray,
    block: ScheduleBlock,
    work: Work,
    weights: np.ndarray,
    gradient: HiddenChain,
    d_emission: np.ndarray,
) -> None:
    """Differentiate a block's weighted log-likelihood: write the derivative in its emissions, and add to ``gradient``.

    If that in the transition is not wanted, everything is in double precision.
    """
    steps, batches, final_slot = block
    d_filtered = work.d_filtered
    size = d_filtered.shape[1]
    for kind in range(len(d_emission)):
        d_emission[kind, : len(steps)] = 0.0
    copies = len(chain.initial) // len(chain.transition)
    for version in range(len(chain.transition)):
        for i, copy in np.ndindex(len(steps), copies):
            for k in range(steps[i, TARGETS] if steps[i, TARGET] >= final_slot else 0):
                share = work.shares[steps[i, PERSON], version * copies + copy]
                d_filtered[(steps[i, TARGET] + k) * copies + copy] = weights[steps[i, PERSON]] * share
        for batch in range(len(batches) - 2, -1, -1):
            first = batches[batch, FIRST_SLOT] * copies
            end = batches[batch, END_SLOT] * copies
            group = batches[batch, CLASS]
            d_predicted = np.empty((end - first, size))
            for kind in range(version * copies, (version + 1) * copies):
                _condition_back(
                    chain, emission, block, batch, kind, work, d_predicted, d_emission, gradient.chance
                )
            if batches[batch, ENTERING]:
                for row in range(end - first if len(gradient.initial) else 0):
                    kind = version * copies + row % copies
                    for j in range(size):
                        gradient.initial[kind, group, j] += d_predicted[row, j]
            elif len(gradient.transition):
                _predict_back(
                    chain.transition[version, group], work.filtered[version, first:end], d_predicted,
                    d_filtered[first:end], gradient.transition[version, group],
                )  # fmt: skip
            else:
                np.dot(d_predicted, chain.transition[version, group].T, d_filtered[first:end])


@jit
def zero_gradient(chain: HiddenChain, wanted: bool) -> HiddenChain:
    """Return a gradient to add to; or, unless it is ``wanted``, one that asks for none."""
    types, classes, size = chain.initial.shape
    return HiddenChain(
        np.zeros((types * wanted, classes, size)),
        np.zeros((len(chain.transition) * wanted, classes, size, size)),
        np.zeros((len(chain.chance) * wanted, *chain.chance.shape[1:])),
    )


@loop
def last_states(block: ScheduleBlock, work: Work, out: np.ndarray) -> None:
    """Write the posterior (person, type, status that she may have, node) of a block's people in their last period."""
    copies = out.shape[1] // len(work.filtered)
    for i in range(len(block.steps)):
        person = block.steps[i, PERSON]
        slot = block.steps[i, TARGET]
        for kind in range(out.shape[1] if slot >= block.final_slot else 0):
            version, copy = divmod(kind, copies)
            for k in range(out.shape[2]):
                filtered = work.filtered[version, (slot + k) * copies + copy]
                for j in range(out.shape[3]):
                    out[person, kind, k, j] = work.shares[person, kind] * filtered[j]


@loop
def _pick(chances: np.ndarray, uniform: float) -> int:
    total = 0.0
    for k in range(len(chances)):
        total += chances[k]
    left = uniform * total
    for k in range(len(chances) - 1):
        left -= chances[k]
        if left <= 0.0:
            return k
    return len(chances) - 1


class Path(NamedTuple):
    """Each person's type and the node in each of her rows; or the uniform numbers that draw them."""

    types: np.ndarray
    nodes: np.ndarray


@jit
def draw(chain: HiddenChain, block: ScheduleBlock, work: Work, uniforms: Path, path: Path) -> None:
    """Write to ``path`` an exact draw from the posterior of a block's people. A person's rows are consecutive."""
    steps, batches, final_slot = block
    size = chain.initial.shape[2]
    copies = len(chain.initial) // len(chain.transition)
    chances = np.empty(chain.chance.shape[2] * size)
    later = np.empty(
        (len(work.d_filtered), 2), np.int64
    )  # by slot: the class and status of the step that reads it
    for batch in range(len(batches) - 2, -1, -1):
        for i in range(batches[batch, FIRST_STEP], batches[batch + 1, FIRST_STEP]):
            person = steps[i, PERSON]
            row = steps[i, ROW]
            target = steps[i, TARGET]
            if target >= final_slot:
                path.types[person] = _pick(work.shares[person], uniforms.types[person])
            kind = path.types[person]
            version, copy = divmod(kind, copies)
            for k in range(steps[i, TARGETS]):
                for j in range(size):
                    chances[k * size + j] = work.filtered[version, (target + k) * copies + copy, j]
                if target < final_slot:
                    group, status = later[target]
                    node = path.nodes[row + 1]
                    onward = 1.0
                    if len(chain.chance):
                        onward = chain.chance[group, steps[i, STATUS] + k, status, node]
                    for j in range(size):
                        chances[k * size + j] *= onward * chain.transition[version, group, j, node]
            picked = _pick(chances[: steps[i, TARGETS] * size], uniforms.nodes[row])
            path.nodes[row] = picked % size
            later[steps[i, SOURCE], 0] = batches[batch, CLASS]
            later[steps[i, SOURCE], 1] = steps[i, STATUS] + picked // size
