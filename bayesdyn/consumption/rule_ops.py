"""The likelihood of the consumption and asset rules as PyTensor Ops."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from bayesdyn.consumption import rule_kernels
from bayesdyn.inference.kernel_op import KernelOp
from bayesdyn.inference.person_op import PersonLoglik
from bayesdyn.nonlinear import projection


class RulesLoglik(PersonLoglik):
    """Each person's log-likelihood with eta integrated out; see ``rule_kernels.loglik_and_gradient``."""

    kernel = staticmethod(rule_kernels.loglik_and_gradient)


class Emission(KernelOp):
    """The density (row, node) of earnings given eta; see ``projection.emission``. Its inputs are all data."""

    kernel = staticmethod(projection.emission)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dmatrix()])

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [grad_not_implemented(self, position, value) for position, value in enumerate(inputs)]
