"""An xarray variable whose values are computed when they are first asked for."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to backends prescribes


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.compute = compute
        self.shape = shape
        self.dtype = np.dtype(float)
        self.values: np.ndarray | None = None

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        if self.values is None:
            self.values = self.compute().reshape(self.shape)
        return self.values[key]


def deferred(compute: Callable[[], np.ndarray], sizes: dict[str, int]) -> xr.Variable:
    """Return a variable of floats with these dims and sizes, which calls ``compute`` at most once."""
    return xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(_Deferred(compute, tuple(sizes.values()))))
