"""The assignment problem under squared Euclidean distance, from a warm start and in linear memory.

Rows are predictions and columns are observations, each with a price. A row keeps a short list of its
cheapest columns. Prices only rise during a solve, so the dearest entry, as it stood when the list was made,
bounds every column off the list: the full row is read again only when that bound is reached.
"""

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, error_model="numpy")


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
        while True:
            i = via[end]
            owner[end] = i
            column[i], end = end, column[i]
            if i == source:
                break
