"""The Kalman likelihood as a PyTensor Op."""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from bayesdyn.components.kernels import loglik_and_scores
from bayesdyn.inference.kernel_op import KernelOp


class KalmanLoglik(KernelOp):
    """Each person's log-likelihood, and its gradient with respect to the first input."""

    kernel = staticmethod(loglik_and_scores)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector(), pt.dmatrix()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        self.require_first_order(cotangents[1:])
        data = [grad_not_implemented(self, i, inputs[i]) for i in range(1, len(inputs))]
        return [cotangents[0] @ outputs[1], *data]
