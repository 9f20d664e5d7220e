"""The contract of every likelihood: a value for each person, and the gradient of their weighted sum."""

from collections.abc import Sequence
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, FunctionGraph, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import register_specialize

from bayesdyn.inference.kernel_op import KernelOp


class PersonLoglik(KernelOp):
    r"""A log-likelihood by person, from ``kernel(*parameters, *data, weights)``.

    The kernel returns each person's :math:`\ell_i`, and then, for each of the first ``n_parameters`` inputs,
    the gradient of :math:`\sum_i w_i \ell_i`, a new array of that input's shape. When all weights are 0 it may
    skip the backward pass. Parameters have at least one dimension.

    The weights are whatever the rest of the graph makes of each person's value: 1 in a plain likelihood, her
    survey weight, or her posterior chance of a component of a mixture.
    """

    n_parameters: ClassVar[int] = 1

    def by_person(self, *inputs: Any, people: Any) -> Any:
        """Return the log-likelihood of each of ``people`` people, as a vector that can be differentiated.

        Give ``people`` as the length of a data variable, so that a compiled graph serves any panel.
        """
        return self(*inputs, pt.zeros((people,)))[0]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        for position in (*range(self.n_parameters), -1):
            tensors[position] = tensors[position].astype("float64")
        gradients = [parameter.type() for parameter in tensors[: self.n_parameters]]
        return Apply(self, tensors, [pt.dvector(), *gradients])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[-1], *shapes[: self.n_parameters]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        self.require_first_order(cotangents[1:])
        gradients = self(*inputs[:-1], cotangents[0])[1:]
        data = range(self.n_parameters, len(inputs))
        return [*gradients, *(grad_undefined(self, position, inputs[position]) for position in data)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * len(node.outputs) for _ in node.inputs]


@register_specialize
@node_rewriter([PersonLoglik])
def _share_forward_pass(fgraph: FunctionGraph, node: Apply) -> dict[Any, Any] | None:
    """Take the values from the call that computes the gradient, so that the kernel runs once."""
    values, *gradients = node.outputs
    if any(fgraph.clients[gradient] for gradient in gradients):
        return None
    for other, _ in fgraph.clients[node.inputs[0]]:
        same = other is not node and other.op == node.op and other.inputs[:-1] == node.inputs[:-1]
        if same and values not in ancestors([other.inputs[-1]]):
            return {values: other.outputs[0]}
    return None
