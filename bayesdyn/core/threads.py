"""One likelihood on several cores. The parts depend on the data alone, so the sums do not depend on the cores."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise

import numpy as np

_LEAST_ROWS = 40_000  # that are worth splitting
_GROWTH = 4  # of the rows, for each doubling of the parts, since every part has a fixed cost
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def using(workers: object) -> Iterator[None]:
    """Give :func:`in_parts` so many threads. A cluster has none to give."""
    if not isinstance(workers, int | np.integer) or workers == 1:
        yield
        return
    with ThreadPoolExecutor(int(workers)) as pool:
        token = _pool.set(pool)
        try:
            yield
        finally:
            _pool.reset(token)


def in_parts[T](function: Callable[[int, int], T], units: int, rows: int) -> list[T]:
    """Return ``function(start, stop)`` for ranges that cover ``units``, which hold so many ``rows`` of data."""
    parts, enough = 1, _LEAST_ROWS
    while rows >= enough and 2 * parts <= units:
        parts, enough = 2 * parts, _GROWTH * enough
    ranges = list(pairwise(units * part // parts for part in range(parts + 1)))
    pool = _pool.get()
    if pool is None or parts == 1:
        return [function(*ends) for ends in ranges]
    return list(pool.map(lambda ends: function(*ends), ranges))
