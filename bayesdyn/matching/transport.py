"""The matching step: by sorting for one outcome, exact for several, and in batches for large samples."""

from collections.abc import Callable, Iterator

import numpy as np

from bayesdyn.matching import kernels

#: Gives, for each prediction, the row of the observation matched to it.
type Matcher = Callable[[np.ndarray], np.ndarray]

EXACT_LIMIT = 5000
_SMALL = 700  # up to here a matrix of distances is faster than short lists
_BATCH = 256
_LIST = 16
_BIDS = 30
_RATIO = 5.0
_FIRST = 1.0
_FINEST = 0.05


def matcher(y: np.ndarray, rng: np.random.Generator, exact_limit: int = EXACT_LIMIT) -> Matcher:
    """Return the matching step that suits the observations ``y`` (n, T)."""
    if y.shape[1] == 1:
        return Sorted(y)
    if len(y) > exact_limit:
        return Batched(y, rng)
    return Small(y) if len(y) <= _SMALL else Exact(y)


class Sorted:
    """Scalars are matched by rank."""

    def __init__(self, y: np.ndarray) -> None:
        self.order = np.argsort(y[:, 0], kind="stable")

    def __call__(self, z: np.ndarray) -> np.ndarray:
        column = np.empty_like(self.order)
        column[np.argsort(z[:, 0])] = self.order
        return column


class Small:
    """The optimal assignment in a small sample. Each call starts from the prices of the one before."""

    def __init__(self, y: np.ndarray) -> None:
        self.y, self.price, self.column = np.ascontiguousarray(y.T), np.zeros(len(y)), np.arange(len(y))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        kernels.assign_small(np.ascontiguousarray(z), self.y, self.price, self.column)
        return self.column


class Exact:
    """The optimal assignment in linear memory. Each call starts from the prices and the match of the one before."""

    def __init__(self, y: np.ndarray) -> None:
        n, outcomes = y.shape
        self.y = np.ascontiguousarray(y.T)
        self.price, self.column = np.zeros(n), np.arange(n)
        self.near = np.tile(np.arange(min(n, _LIST), dtype=np.uint32), (n, 1))
        self.variance = float(y.var(axis=0).sum())
        self.spacing = self.variance * n ** (-2 / outcomes)  # the squared distance between neighbours
        self.last: np.ndarray | None = None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if self.last is None:
            step = _FIRST * self.variance
        else:
            moved = z - self.last
            step = 0.3 * (self.spacing * float(np.vdot(moved, moved)) / len(z)) ** 0.5
        increments: list[float] = []
        while step > _FINEST * self.spacing > 0 and len(increments) < 30:
            increments.append(step)
            step /= _RATIO
        self.last = np.array(z, order="C")
        kernels.assign(self.last, self.y, self.price, self.near, self.column, np.array(increments), _BIDS)
        return self.column


class Batched:
    """Exact matching within small batches of neighbours, never worse than the match before.

    At first predictions and observations are halved together, again and again, along random directions,
    which moves mass over long distances. Once that stops helping, the batches are made of matched pairs.
    """

    def __init__(self, y: np.ndarray, rng: np.random.Generator) -> None:
        self.y, self.rng, self.column, self.afresh = y, rng, np.arange(len(y)), True

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if self.afresh:
            column = self._within(z, np.arange(len(z)), paired=False)
            self.afresh = ((self.y[column] - z) ** 2).sum() < ((self.y[self.column] - z) ** 2).sum()
        self.column = column if self.afresh else self._within(z, self.column, paired=True)
        return self.column

    def _within(self, z: np.ndarray, start: np.ndarray, paired: bool) -> np.ndarray:
        column = np.empty_like(start)
        for rows, columns in self._batches(z, np.arange(len(z)), start, paired):
            column[rows] = columns[Small(self.y[columns])(z[rows])]
        return column

    def _batches(
        self, z: np.ndarray, rows: np.ndarray, columns: np.ndarray, paired: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if len(rows) <= _BATCH:
            yield rows, columns
            return
        y, half = self.y[columns], len(rows) // 2
        sample = y[self.rng.integers(len(y), size=64)]
        sample = sample - sample.mean(axis=0)
        direction = sample.T @ (sample @ self.rng.normal(size=y.shape[1]))  # leans to the longest axis
        of_y, of_z = y @ direction, z[rows] @ direction
        order = np.argpartition(of_y + of_z if paired else of_y, half)
        rows, columns = rows[order if paired else np.argpartition(of_z, half)], columns[order]
        yield from self._batches(z, rows[:half], columns[:half], paired)
        yield from self._batches(z, rows[half:], columns[half:], paired)
