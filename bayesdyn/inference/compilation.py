"""Two ways to run a PyTensor graph: at once, or quickly."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker
from pytensor.link.vm import VMLinker

# Finding a mode takes a few thousand calls, whose work is in kernels that are compiled already. Compiling the
# graph around them would take up to a minute, the first time, to save seconds.
INTERPRETED = Mode(
    VMLinker(use_cloop=False, c_thunks=False),
    RewriteDatabaseQuery(include=["fast_run"], exclude=["fusion", "cxx_only", "BlasOpt", "inplace"]),
)
# For a graph that is run once for each draw and has nothing to gain from being rewritten.
AS_WRITTEN = Mode(VMLinker(use_cloop=False, c_thunks=False), RewriteDatabaseQuery(include=["fast_compile"]))


class _ThreadedLinker(NumbaLinker):
    """Compiles a function that releases the GIL, so that chains in threads run side by side."""

    def jit_compile(self, function_and_key: tuple[Any, str | None]) -> Any:
        function, key = function_and_key
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


def compiled(x: Any, outputs: Sequence[Any]) -> Callable[[np.ndarray], Sequence[np.ndarray]]:
    """Return a function of one vector that any thread may call. The machine code comes from PyTensor's cache."""
    function = pm.compile([x], outputs, mode=Mode(_ThreadedLinker(), get_mode("NUMBA").provided_optimizer))
    kernel = function.vm.jit_fn
    shared = [container.storage for container in function.input_storage[1:]]

    def call(vector: np.ndarray) -> Sequence[np.ndarray]:
        return kernel(vector, *[cell[0] for cell in shared])

    return call
