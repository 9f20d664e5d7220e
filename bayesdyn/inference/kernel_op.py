"""The part of a numba-backed PyTensor Op that is the same every time."""

import hashlib
import inspect
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Op, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bayesdyn.inference.kernel_cache import stamp

_MOST_TERMS = 30
_BEFORE_FUSION = 48.9  # a position among PyTensor's rewrites


class KernelOp(Op):
    """An Op whose outputs are ``kernel(*inputs)``, in nopython mode and in plain Python alike.

    A subclass sets ``kernel = staticmethod(compiled_function)`` and writes ``make_node`` and ``pullback``.
    The kernel takes arrays of any layout and returns new arrays: one, or a tuple with one for each output.
    numba's cache watches only the kernel's own file. If it calls into others, compile it with ``cached_kernel``.
    """

    __props__: tuple[str, ...] = ()
    kernel: ClassVar[Any]

    def perform(self, node: Any, inputs: Sequence[Any], storage: Sequence[list[Any]]) -> None:
        results = self.kernel(*inputs)
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = np.asarray(result)

    def require_first_order(self, cotangents: Sequence[Any]) -> None:
        """Refuse to differentiate outputs that are themselves derivatives, given their cotangents."""
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents):
            raise NotImplementedError(f"{type(self).__name__} has no second derivatives.")


@node_rewriter([pt.add])
def _split_long_sum(fgraph: Any, node: Any) -> list[Any] | None:
    """A graph around a kernel is often interpreted, and then cannot add over 32 terms, as many priors give."""
    if len(node.inputs) <= _MOST_TERMS:
        return None
    parts = [pt.add(*node.inputs[at : at + _MOST_TERMS], 0) for at in range(0, len(node.inputs), _MOST_TERMS)]
    return [pt.add(*parts)]


optdb.register(
    "bayesdyn_split_long_sum",
    in2out(_split_long_sum, ignore_newtrees=True),
    "fast_run",
    "fast_compile",
    position=_BEFORE_FUSION,
)


@cache
def _source_key(kernel: Any) -> int:
    # PyTensor's cache key ignores the kernel's code, so an edited kernel would otherwise keep its old result.
    sources = stamp(Path(inspect.getfile(kernel.py_func)))
    return int(hashlib.sha256(f"{kernel.__name__}{sources}".encode()).hexdigest(), 16)


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Any, int]:
    # The kernel itself: numba would optimise all of its code again for every function that wrapped it.
    return op.kernel, _source_key(op.kernel)
