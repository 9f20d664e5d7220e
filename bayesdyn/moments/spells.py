"""Where spells of earnings begin and end."""

import numpy as np

KINDS = ("first", "last", "before_gap", "after_gap")
_FEWEST_TO_TELL = 30  # people, for a date at which none of them is seen to lie outside their survey


def spell_ends(seen: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
    """Mark each of ``KINDS`` by person and period.

    A period ends a spell if the person could have been seen in the one beside it, which ``surveyed`` says, and
    was not.
    """
    if len(seen) >= _FEWEST_TO_TELL:
        surveyed = surveyed & seen.any(axis=0)
    missed = np.pad(surveyed & ~seen, ((0, 0), (1, 1)))
    starts = seen & missed[:, :-2]
    stops = seen & missed[:, 2:]
    so_far = np.cumsum(seen, axis=1)
    is_first = so_far == 1
    is_last = so_far == so_far[:, -1:]
    return np.array([starts & is_first, stops & is_last, stops & ~is_last, starts & ~is_first])
