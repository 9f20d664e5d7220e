"""The order in which the grid filter goes through a panel."""

import numpy as np

from bayesdyn.nonlinear.grid_filter import NEW, Schedule

_BLOCK_ROWS = 2048  # a block's filtered distributions stay in the processor's cache
_BLOCK_PEOPLE = 64  # and yet its batches must be long enough for a matrix product


def make_schedule(
    bounds: np.ndarray,
    stage: np.ndarray,
    classes: np.ndarray,
    y: np.ndarray,
    status: np.ndarray,
    statuses: np.ndarray,
    copies: int,
) -> Schedule:
    """Return the order of work for people who have the rows from ``bounds[i]`` to ``bounds[i + 1]``.

    The other arrays are by row. A person's stage never falls, and a class belongs to one stage. She may have any of
    ``statuses`` statuses, from ``status`` on. ``copies`` hidden types share each transition matrix.
    """
    lengths = np.diff(bounds)
    person = np.repeat(np.arange(len(lengths)), lengths)
    index = np.arange(len(y))
    entering = index == bounds[person]
    by_entry = np.argsort(classes[entering], kind="stable")
    block_rows = max(_BLOCK_ROWS, _BLOCK_PEOPLE * lengths.max()) // (copies * statuses.min())
    block_of = np.empty(len(lengths), dtype=np.int64)
    block_of[by_entry] = np.unique(np.cumsum(lengths[by_entry]) // block_rows, return_inverse=True)[1]

    # Counting the periods spent in a stage puts every row after its predecessor.
    arrived = entering | (np.diff(stage, prepend=-1) != 0)
    stay = index - np.maximum.accumulate(np.where(arrived, index, 0))
    keys = np.stack([classes, entering, stay, stage, block_of[person]])
    order = np.lexsort([y, *keys])  # neighbours with similar earnings take the same branches
    block = block_of[person[order]]
    block_start = np.flatnonzero(np.diff(block, prepend=-1))
    batch_start = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))

    def count_within_blocks(sizes: np.ndarray) -> np.ndarray:
        before = np.cumsum(sizes) - sizes
        return before - before[block_start][block]

    last_status = np.where(entering, NEW, np.roll(status, 1))
    width = np.where(entering, 1, np.roll(statuses, 1))[order]
    source = np.empty_like(order)
    source[order] = count_within_blocks(width)
    final_slot = np.add.reduceat(width, block_start)
    leaving = np.roll(entering, -1)[order]
    final = leaving * statuses[order]
    target = np.where(leaving, final_slot[block] + count_within_blocks(final), np.roll(source, -1)[order])

    steps = np.column_stack(
        [
            person[order],
            order,
            source[order],
            target,
            last_status[order],
            width,
            status[order],
            statuses[order],
        ]
    )
    first = order[batch_start]
    end_slot = source[first] + np.add.reduceat(width, batch_start)
    batches = np.column_stack([batch_start, source[first], end_slot, classes[first], entering[first]])
    slots = final_slot + np.add.reduceat(final, block_start)
    blocks = np.column_stack([np.searchsorted(batch_start, block_start), final_slot, slots])
    return Schedule(
        steps.astype(np.int64),
        np.vstack([batches, [len(steps), 0, 0, 0, 0]]).astype(np.int64),
        np.vstack([blocks, [len(batches), 0, 0]]).astype(np.int64),
    )
