"""The likelihoods of the two consumption models as PyTensor Ops."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from bayesdyn.consumption import kernels
from bayesdyn.inference.kernel_op import KernelOp


class RulesLoglik(KernelOp):
    """Each person's log-likelihood, eta integrated out. The last input is the person of each row."""

    kernel = staticmethod(kernels.loglik_and_gradient)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector(), pt.dtensor3()])

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        self.require_first_order(cotangents[1:])
        by_row = cotangents[0][inputs[-1]]
        others = (grad_not_implemented(self, i, value) for i, value in enumerate(inputs[1:], 1))
        return [by_row[:, None, None] * outputs[1], *others]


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
