"""The assignment problem under squared Euclidean distance, from a warm start.

Rows are predictions and columns are observations, each with a price. ``assign_small`` holds every distance.
``assign`` needs only linear memory: a row keeps a short list of its cheapest columns. Prices only rise during
a solve, so the dearest entry, as it stood when the list was made, bounds every column off the list, and the
full row is read again only when that bound is reached.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, error_model="numpy")
_LOW_BITS = 1023  # so assign_small takes at most 1,024 rows


@_kernel
def _argmin(bits: np.ndarray) -> int:
    """Locate the least of some non-negative floats, given as integers, to within 2e-13 of its value.

    They sort as their bits do. With the position in the last bits, the search is one vectorised minimum.
    """
    least = bits[0] & ~_LOW_BITS
    for j in range(len(bits)):
        least = min(least, (bits[j] & ~_LOW_BITS) | j)
    return least & _LOW_BITS


@_kernel
def _augment(source: int, end: int, via: np.ndarray, owner: np.ndarray, column: np.ndarray) -> None:
    """Pass each column on the path that ends at a free one to the row from which it was reached."""
    while True:
        i = via[end]
        owner[end] = i
        column[i], end = end, column[i]
        if i == source:
            return


@_kernel
def assign_small(z: np.ndarray, y: np.ndarray, price: np.ndarray, column: np.ndarray) -> None:
    """Do as :func:`assign` does, by shortest augmenting paths over whole rows of a matrix of distances."""
    n, waiting = len(z), 0
    cost, paid, key, unsettled = np.zeros((n, n)), np.empty(n), np.empty(n), np.empty(n)
    owner, free, via = np.full(n, -1), np.empty(n, np.int64), np.empty(n, np.int64)
    done, distance, bits = np.empty(n, np.int64), np.empty(n), key.view(np.int64)
    price -= price.min()
    for i in range(n):
        row = cost[i]
        for t in range(len(y)):
            value, outcome = z[i, t], y[t]
            for j in range(n):
                row[j] += (value - outcome[j]) ** 2
        for j in range(n):
            key[j] = row[j] + price[j]
        best = _argmin(bits)
        paid[i] = key[best]
        if owner[best] < 0:
            owner[best], column[i] = i, best
        else:
            free[waiting] = i
            waiting += 1
    for source in free[:waiting]:
        i, base, settled = source, 0.0, 0
        for j in range(n):
            key[j], unsettled[j] = np.inf, price[j]
        while True:
            row = cost[i]
            for j in range(n):
                value, old = base + row[j] + unsettled[j], key[j]
                via[j] = i if value < old else via[j]
                key[j] = value if value < old else old
            end = _argmin(bits)
            reach = key[end]
            if not reach < np.inf:
                raise OverflowError("The squared distances overflow. Rescale the outcomes.")
            if owner[end] < 0:
                break
            done[settled], distance[settled] = end, reach
            settled += 1
            key[end] = unsettled[end] = np.inf
            i = owner[end]
            base = reach - paid[i]
        for k in range(settled):
            price[done[k]] += reach - distance[k]
            paid[owner[done[k]]] += reach - distance[k]
        paid[source] = reach
        _augment(source, end, via, owner, column)


@_kernel
def _shortlist(
    i: int,
    z: np.ndarray,
    y: np.ndarray,
    price: np.ndarray,
    near: np.ndarray,
    cost: np.ndarray,
    row: np.ndarray,
) -> float:
    """Fill ``row`` with distance plus price, renew the list of row ``i``, and return its bound."""
    n, size = len(price), near.shape[1]
    for j in range(n):
        row[j] = price[j]
    for t in range(len(y)):
        value, outcome = z[i, t], y[t]
        for j in range(n):
            row[j] += (value - outcome[j]) ** 2
    limit = -np.inf
    for k in range(size):
        limit = max(limit, row[near[i, k]])
    filled = 0
    for j in range(n):
        value = row[j]
        if value <= limit:
            if filled < size:
                filled += 1
            elif value == limit:
                continue
            k = filled - 1
            while k > 0 and cost[i, k - 1] > value:
                cost[i, k], near[i, k] = cost[i, k - 1], near[i, k - 1]
                k -= 1
            cost[i, k], near[i, k] = value, j
            if filled == size:
                limit = cost[i, size - 1]
    for k in range(size):
        cost[i, k] -= price[near[i, k]]
    return limit if size < n else np.inf


@_kernel
def _two_best(i: int, price: np.ndarray, near: np.ndarray, cost: np.ndarray) -> tuple[int, float, float]:
    best, first, second = 0, np.inf, np.inf
    for k in range(near.shape[1]):
        value = cost[i, k] + price[near[i, k]]
        second = min(second, max(first, value))
        best = k if value < first else best
        first = min(first, value)
    return near[i, best], first, second


@_kernel
def _lift(heap: np.ndarray, place: np.ndarray, key: np.ndarray, item: int, size: int) -> int:
    """Add an item to a binary heap, or move it up after its key fell. Return the heap's size."""
    at = place[item]
    if at < 0:
        at, size = size, size + 1
    while at > 0 and key[heap[(at - 1) >> 1]] > key[item]:
        heap[at] = heap[(at - 1) >> 1]
        place[heap[at]] = at
        at = (at - 1) >> 1
    heap[at], place[item] = item, at
    return size


@_kernel
def _pop(heap: np.ndarray, place: np.ndarray, key: np.ndarray, size: int) -> int:
    """Remove and return the least item; ``size`` is the size afterwards."""
    top, item, at = heap[0], heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and key[heap[child + 1]] < key[heap[child]]:
            child += 1
        if key[heap[child]] >= key[item]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at], place[item] = item, at
    place[top] = -1
    return top


class _Market(NamedTuple):
    """The state of :func:`assign`."""

    z: np.ndarray  # the rows (n, T)
    y: np.ndarray  # the columns (T, n)
    price: np.ndarray  # by column
    owner: np.ndarray  # by column: its row, or -1
    column: np.ndarray  # by row
    paid: np.ndarray  # by row: the distance to its column, plus that column's price
    near: np.ndarray  # by row: its short list of columns
    cost: np.ndarray  # by row: the distances to those
    bound: np.ndarray  # by row: the least distance plus price off its list
    row: np.ndarray  # distances plus prices of the row that was last read whole
    free: np.ndarray  # a stack of the rows without a column


class _Search(NamedTuple):
    """Workspace of Dijkstra's search. Item j < n is a column; item n + i is all that is off the list of row i."""

    key: np.ndarray  # by item: the length of the shortest path to it so far
    heap: np.ndarray
    place: np.ndarray  # by item: its position in the heap, or -1
    via: np.ndarray  # by column: the row from which it was reached
    done: np.ndarray  # the columns whose paths are settled
    base: np.ndarray  # by row: the length of the path to it, less what it paid


@_kernel
def _read_row(market: _Market, i: int) -> None:
    market.bound[i] = _shortlist(i, market.z, market.y, market.price, market.near, market.cost, market.row)


@_kernel
def _release_overpaying(market: _Market, slack: float, waiting: int) -> int:
    """Free each row that pays over ``slack`` more than it need. Return the number of free rows."""
    for i in range(len(market.z)):
        first = _two_best(i, market.price, market.near, market.cost)[1]
        fair = min(first, market.bound[i]) + slack + 1e-15 * abs(first)
        if market.owner[market.column[i]] == i and market.paid[i] > fair:
            market.owner[market.column[i]] = -1
            market.free[waiting] = i
            waiting += 1
    return waiting


@_kernel
def _auction(market: _Market, increment: float, bids: int, waiting: int) -> int:
    """Let free rows outbid the owners of their best columns. Return the number still free.

    Bids are limited, since an outlier would be reached only after a long price war.
    """
    for _ in range(bids):
        if not waiting:
            break
        i = market.free[waiting - 1]
        j, first, second = _two_best(i, market.price, market.near, market.cost)
        if first > market.bound[i]:
            _read_row(market, i)
            j, first, second = _two_best(i, market.price, market.near, market.cost)
        market.paid[i] = min(second, market.bound[i]) + increment
        market.price[j] += market.paid[i] - first
        if market.owner[j] < 0:
            waiting -= 1
        else:
            market.free[waiting - 1] = market.owner[j]
        market.owner[j] = i
        market.column[i] = j
    return waiting


@_kernel
def _shortest_path(market: _Market, search: _Search, source: int) -> tuple[int, float, int]:
    """Return the free column nearest to a free row, the length of the path, and how many columns were settled."""
    n = len(market.z)
    key, heap, place, via, done, base = search
    i = source
    base[i] = 0.0
    size = settled = 0
    reach = np.inf
    end = -1
    whole = False  # whether row i is to be read beyond its list
    while True:
        if whole:
            _read_row(market, i)
        for k in range(n if whole else market.near.shape[1]):
            j = k if whole else market.near[i, k]
            value = base[i] + (market.row[k] if whole else market.cost[i, k] + market.price[j])
            if value < reach and value < key[j]:
                if market.owner[j] < 0:
                    reach = value
                    end = j
                    via[j] = i
                elif place[j] >= 0 or key[j] == np.inf:
                    key[j] = value
                    via[j] = i
                    size = _lift(heap, place, key, j, size)
        if not whole and base[i] + market.bound[i] < reach:
            key[n + i] = base[i] + market.bound[i]
            size = _lift(heap, place, key, n + i, size)
        if size == 0 or key[heap[0]] >= reach:
            break
        size -= 1
        item = _pop(heap, place, key, size)
        whole = item >= n
        if whole:
            i = item - n
        else:
            i = market.owner[item]
            base[i] = key[item] - market.paid[i]
            done[settled] = item
            settled += 1
    for item in heap[:size]:
        key[item] = np.inf
        place[item] = -1
    return end, reach, settled


@_kernel
def _raise_prices(market: _Market, search: _Search, settled: int, reach: float) -> None:
    """Make every settled column as far from the source as the free one, so that no owner wants to move."""
    for j in search.done[:settled]:
        market.price[j] += reach - search.key[j]
        market.paid[market.owner[j]] += reach - search.key[j]
        search.key[j] = np.inf


@_kernel
def assign(
    z: np.ndarray,
    y: np.ndarray,
    price: np.ndarray,
    near: np.ndarray,
    column: np.ndarray,
    increments: np.ndarray,
    bids: int,
) -> None:
    """Set ``column`` to the optimal match of each row of ``z`` (n, T) among the columns of ``y`` (T, n).

    ``price``, ``near`` and ``column`` carry the warm start and are overwritten. Auctions with the given bid
    increments, each of at most ``bids`` bids a row, bring the prices close;
    shortest augmenting paths then make the solution exact.
    """
    n = len(z)
    market = _Market(
        z=z,
        y=y,
        price=price,
        owner=np.empty(n, np.int64),
        column=column,
        paid=np.empty(n),
        near=near,
        cost=np.empty(near.shape),
        bound=np.empty(n),
        row=np.empty(n),
        free=np.empty(n, np.int64),
    )
    for i in range(n):
        _read_row(market, i)
        market.owner[column[i]] = i
        market.paid[i] = market.row[column[i]]

    waiting = 0
    for increment in increments:
        waiting = _release_overpaying(market, increment, waiting)
        waiting = _auction(market, increment, bids * n, waiting)
    waiting = _release_overpaying(market, 0.0, waiting)

    search = _Search(
        key=np.full(2 * n, np.inf),
        heap=np.empty(2 * n, np.int64),
        place=np.full(2 * n, -1),
        via=np.empty(n, np.int64),
        done=np.empty(n, np.int64),
        base=np.empty(n),
    )
    for source in market.free[:waiting]:
        end, reach, settled = _shortest_path(market, search, source)
        _raise_prices(market, search, settled, reach)
        market.paid[source] = reach
        _augment(source, end, search.via, market.owner, column)
