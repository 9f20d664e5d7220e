"""The assignment problem under squared Euclidean distance, from a warm start.

Rows are predictions and columns are observations, each with a price. ``assign_small`` holds every distance.
``assign`` needs only linear memory: a row keeps a short list of its cheapest columns. Prices only rise during
a solve, so the dearest entry, as it stood when the list was made, bounds every column off the list, and the
full row is read again only when that bound is reached.
"""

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
    cost, bound, row = np.empty(near.shape), np.empty(n), np.empty(n)
    owner, free, paid = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    for i in range(n):
        bound[i] = _shortlist(i, z, y, price, near, cost, row)
        owner[column[i]], paid[i] = i, row[column[i]]
    waiting = 0
    for phase in range(len(increments) + 1):
        step = increments[phase] if phase < len(increments) else 0.0
        for i in range(n):
            j, first, second = _two_best(i, price, near, cost)
            if owner[column[i]] == i and paid[i] > min(first, bound[i]) + step + 1e-15 * abs(first):
                owner[column[i]], free[waiting] = -1, i
                waiting += 1
        # An outlier would be reached only after a long price war. The augmenting paths go straight to it.
        for _ in range(bids * n if step > 0 else 0):
            if not waiting:
                break
            i = free[waiting - 1]
            j, first, second = _two_best(i, price, near, cost)
            if first > bound[i]:
                bound[i] = _shortlist(i, z, y, price, near, cost, row)
                j, first, second = _two_best(i, price, near, cost)
            paid[i] = min(second, bound[i]) + step
            price[j] += paid[i] - first
            if owner[j] < 0:
                waiting -= 1
            else:
                free[waiting - 1] = owner[j]
            owner[j], column[i] = i, j

    # Dijkstra's search. Item j < n is a column; item n + i stands for all that is off the list of row i.
    key, via, done = np.full(2 * n, np.inf), np.empty(n, np.int64), np.empty(n, np.int64)
    heap, place = np.empty(2 * n, np.int64), np.full(2 * n, -1)
    base = np.empty(n)
    for position in range(waiting):
        source = free[position]
        i, size, settled, reach, end = source, 0, 0, np.inf, -1
        base[i] = 0.0
        whole = False
        while True:
            if whole:
                bound[i] = _shortlist(i, z, y, price, near, cost, row)
            for k in range(n if whole else near.shape[1]):
                j = k if whole else near[i, k]
                value = base[i] + (row[k] if whole else cost[i, k] + price[j])
                if value < reach and value < key[j]:
                    if owner[j] < 0:
                        reach, end, via[j] = value, j, i
                    elif place[j] >= 0 or key[j] == np.inf:
                        key[j], via[j] = value, i
                        size = _lift(heap, place, key, j, size)
            if not whole and base[i] + bound[i] < reach:
                key[n + i] = base[i] + bound[i]
                size = _lift(heap, place, key, n + i, size)
            if size == 0 or key[heap[0]] >= reach:
                break
            size -= 1
            item = _pop(heap, place, key, size)
            whole = item >= n
            if whole:
                i = item - n
            else:
                i, done[settled] = owner[item], item
                base[i] = key[item] - paid[i]
                settled += 1
        for k in range(settled):
            j = done[k]
            price[j] += reach - key[j]
            paid[owner[j]] += reach - key[j]
            key[j] = np.inf
        for k in range(size):
            key[heap[k]], place[heap[k]] = np.inf, -1
        paid[source] = reach
        _augment(source, end, via, owner, column)
