"""A register's likelihood, summed over its blocks. Workers read their own, so only parameters and sums travel."""

import hashlib
import pickle
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesdyn.core.run import Workers
from bayesdyn.data import census
from bayesdyn.data.atomic import atomic_path
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataWarning
from bayesdyn.data.panel import Panel
from bayesdyn.inference.workers import run_tasks

type Params = Mapping[str, np.ndarray]

#: What each process keeps of the blocks that it has laid out. It reads the others again in every pass.
CACHE_BYTES = 500_000_000
_cache: dict[tuple[str, int], tuple["Share", int]] = {}


class Share(Protocol):
    """Some people's part of a likelihood.

    If it knows their scores, ``changes(points)`` gives in rows what each gains from the first point to the others.
    """

    weights: np.ndarray

    def by_person(self, params: Params) -> np.ndarray:
        """Return each person's log-likelihood."""

    def value_and_gradient(self, params: Params) -> tuple[float, Params]:
        """Return their weighted sum, and its gradient by name."""


def ravel(arrays: Params, names: Sequence[str] | Params) -> np.ndarray:
    """Return the named arrays as one vector."""
    return np.concatenate([np.ravel(arrays[name]) for name in names])


def total(params: Params, share: Share) -> np.ndarray:
    """Return the weighted log-likelihood, followed by its gradient in the entries of ``params``."""
    with np.errstate(all="ignore"):
        value, gradient = share.value_and_gradient(params)
    return np.append(value, ravel(gradient, params))


def totals(points: Sequence[Params], share: Share) -> np.ndarray:
    """Return :func:`total` at each point, in rows."""
    return np.array([total(params, share) for params in points])


def changes(points: Sequence[Params], share: Share) -> np.ndarray:
    """Return what each person gains from the first point to each of the others, in rows."""
    if hasattr(share, "changes"):
        return share.changes(points)
    here = share.by_person(points[0])
    return np.array([share.by_person(params) - here for params in points[1:]])


def score_products(points: Sequence[Params], share: Share) -> np.ndarray:
    """Sum the products of 1 and each person's changes from the first point: by her weight, and by its square."""
    rows = np.vstack([np.ones(len(share.weights)), changes(points, share)])
    return np.array([(rows * share.weights**power) @ rows.T for power in (1, 2)])


@dataclass(frozen=True)
class BlockShare:
    """Turns a panel into its share, with the weights that its people have in the whole."""

    share: Callable[[Panel, pd.Series], Share]
    with_zeros: bool
    rule: str
    mean_weight: float

    def __call__(self, panel: Panel) -> Share:
        weights = census.own_weights(census.rows_of(panel, self.with_zeros))[self.rule]
        return self.share(panel, weights / self.mean_weight)


def _bytes(share: Share) -> int:
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(share, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def _forget(owner: str, *, others: bool = False) -> None:
    for key in list(_cache):
        if (key[0] != owner) == others:
            _cache.pop(key, None)


def _on_block(
    blocks: PanelBlocks, layout: BlockShare, owner: str, function: Callable[[Any], np.ndarray], position: int
) -> np.ndarray:
    if (kept := _cache.get((owner, position))) is not None:
        return function(kept[0])
    _forget(owner, others=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the census has passed them on
        share = layout(blocks[position])
    result = function(share)
    # Passes go round in order, so a cache that made room for the latest block would never be hit.
    room = CACHE_BYTES - sum(size for _, size in list(_cache.values()))
    if (size := _bytes(share)) <= room:
        _cache[owner, position] = (share, size)
    return result


@dataclass
class Passes:
    """Sums over all blocks, in their order whoever computes them.

    With a ``folder``, each sum is kept under a digest of ``key`` and of its arguments. A search is deterministic, so
    one that is run again finds there all that it had done.
    """

    blocks: PanelBlocks
    layout: BlockShare
    workers: Workers
    key: str
    folder: Path | None = None
    count: int = 0
    owner: str = field(default_factory=lambda: uuid.uuid4().hex)

    def sum(self, function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        """Return the sum of ``function(*arguments, share)``."""
        digest = hashlib.sha256(repr((self.key, function.__name__, _plain(arguments))).encode()).hexdigest()
        file = None if self.folder is None else self.folder / f"pass-{digest[:24]}.npy"
        if file is not None and file.exists():
            return np.load(file)
        task = partial(_on_block, self.blocks, self.layout, self.owner, partial(function, *arguments))
        self.count += 1
        result = np.sum(run_tasks(task, range(len(self.blocks)), self.workers, f"Pass {self.count}"), axis=0)
        if file is not None:
            with atomic_path(file) as temporary, temporary.open("wb") as opened:
                np.save(opened, result)
        return result

    def close(self) -> None:
        """Free the caches. Local processes end by themselves when they have been idle for a few minutes."""
        _forget(self.owner)
        if hasattr(self.workers, "run"):
            self.workers.run(_forget, self.owner, on_error="ignore")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: np.asarray(array).tolist() for name, array in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value
