"""The likelihood of partial insurance as a PyTensor Op."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from bayesdyn.consumption import kernels
from bayesdyn.inference.kernel_op import KernelOp


class NormalLoglik(KernelOp):
    """The log-likelihood of rows with gaps under a zero-mean normal, from ``(covariance, x, seen)``."""

    kernel = staticmethod(kernels.normal_loglik)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(
            self, [pt.as_tensor(value) for value in inputs], [pt.dscalar(), pt.dmatrix(), pt.dvector()]
        )

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        self.require_first_order(cotangents[1:])
        return [cotangents[0] * outputs[1], *(grad_not_implemented(self, i, inputs[i]) for i in (1, 2))]
