"""Which cells and which tails of a table rest on too few people to be shown."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np

_MOST_WEIGHT = 0.5  # a cell in which one person has more of the weight tells of her alone

type Key = tuple[int, ...]
#: Maps a position along one axis to its place in a coarser table.
type Coarsening = Callable[[int], int]


def highest_shared(values: np.ndarray, people: np.ndarray, count: int, repeats: int) -> float:
    """Return the highest value that ``count`` people reach, when none has more than ``repeats`` values."""
    size = min(count * repeats, len(values))
    top = np.argpartition(values, -size)[-size:]
    top = top[np.argsort(-values[top])]
    firsts = np.sort(np.unique(people[top], return_index=True)[1])
    return float(values[top[firsts[count - 1]]]) if len(firsts) >= count else -np.inf


def witnesses(people: np.ndarray, weights: np.ndarray | None, min_cell: int, repeats: int) -> set[int]:
    """Return up to ``min_cell`` of the people on whom a cell rests."""
    if weights is not None and weights.max() * repeats > _MOST_WEIGHT * weights.sum():
        totals = np.bincount(people, weights)
        if totals.max() > _MOST_WEIGHT * totals.sum():
            return {int(totals.argmax())}
    return set(np.unique(people[: min_cell * repeats])[:min_cell].tolist())


def blank_cells(
    people: Mapping[Key, set[int]], coarsenings: Sequence[Sequence[Coarsening]], min_cell: int
) -> set[Key]:
    """Return the cells of too few people, and the neighbours that keep them from being found by subtraction.

    ``coarsenings`` lists, for each axis, the ways in which other tables pool it. A negative position holds
    those who are in other tables and have no place in this one.
    """
    blank = {key for key, known in people.items() if len(known) < min_cell or min(key) < 0}
    if not blank:
        return blank
    totals = defaultdict(list)
    for number, margin in enumerate(product(*coarsenings)):
        for key in people:
            totals[number, *(coarsen(at) for coarsen, at in zip(margin, key, strict=True))].append(key)
    # A neighbour has enough people of its own, so blanking it exposes no other total.
    for parts in sorted(totals.values(), key=len):
        hidden = [key for key in parts if key in blank]
        shown = [key for key in parts if key not in blank]
        if hidden and shown and len(set().union(*(people[key] for key in hidden))) < min_cell:
            blank.add(shown[np.abs(np.subtract(shown, hidden[0])).sum(axis=1).argmin()])
    return blank
