"""The likelihood of the nonlinear process as a PyTensor Op."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph import Apply

from bayesdyn.inference.kernel_op import KernelOp
from bayesdyn.nonlinear.kernels import loglik_and_gradient


class GridLoglik(KernelOp):
    """The panel's log-likelihood with eta integrated out; see ``kernels.loglik_and_gradient``."""

    kernel = staticmethod(loglik_and_gradient)

    def make_node(self, *inputs: Any) -> Apply:
        dtypes = ["float64"] * 6 + ["int64"] * 2
        tensors = [pt.as_tensor(value).astype(dtype) for value, dtype in zip(inputs, dtypes, strict=True)]
        return Apply(self, tensors, [pt.dscalar(), *(tensor.type() for tensor in tensors[:4])])

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        self.require_first_order(cotangents[1:])
        return [
            *(cotangents[0] * gradient for gradient in outputs[1:]),
            *(grad_not_implemented(self, i, inputs[i]) for i in (4, 5)),
            *(grad_undefined(self, i, inputs[i]) for i in (6, 7)),
        ]
