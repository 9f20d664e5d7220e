"""A panel as a PyMC random variable, with a log density by person and random draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Op
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit
from pytensor.raise_op import CheckAndRaise

_SEEDS = 2.0**52
_OTHER_GAPS = (
    "The new values have other gaps than the panel that this model was made for, which pm.observe cannot change. "
    "Make the model again, with model.to_pymc(new_panel)."
)

#: Each person's log density, from the observed values and the parameters by name, all tensors.
type Logp = Callable[[Any, Mapping[str, Any]], Any]
#: New values of the observed shape, from a generator and the parameters by name, as arrays.
type Draw = Callable[[np.random.Generator, Mapping[str, np.ndarray]], np.ndarray]


class SimulatorCall(Op):
    """Calls a family's own simulator, given a seed and the parameters."""

    def __init__(self, draw: Draw, names: Sequence[str], shape: tuple[int, ...]) -> None:
        self.draw = draw
        self.names = names
        self.shape = shape

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.tensor(shape=self.shape)])

    def simulate(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Return one draw."""
        seed, *values = inputs
        params = {name: np.array(value) for name, value in zip(self.names, values, strict=True)}
        return np.array(self.draw(np.random.default_rng(int(seed)), params), dtype=float, order="C")

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Sequence[list[Any]]) -> None:
        storage[0][0] = self.simulate(inputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[int, ...]]:
        return [self.shape]


@numba_funcify.register(SimulatorCall)
def _funcify(op: SimulatorCall, node: Apply, **kwargs: Any) -> Any:
    """Leave compiled code for the simulator, which works on whole arrays and would gain nothing from numba."""
    result_type = numba.types.Array(numba.float64, len(op.shape), "C")

    def simulate(inputs: Sequence[np.ndarray]) -> np.ndarray:
        return op.simulate(inputs)

    @numba_njit
    def call(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = simulate(inputs)
        return result

    return call


def with_gaps(absent: Any, observed: Any) -> Any:
    """Return observed values that raise unless they are missing just where the shared mask ``absent`` says."""
    if isinstance(observed, Constant):  # raise now, since nutpie hides an error in the density
        if not np.array_equal(~np.isfinite(observed.data), absent.get_value()):
            raise ValueError(_OTHER_GAPS)
        return observed
    return CheckAndRaise(ValueError, _OTHER_GAPS)(
        observed, pt.eq(pt.isnan(observed) | pt.isinf(observed), absent).all()
    )


def by_person(label: str, shape: tuple[int, ...], params: Mapping[str, Any], logp: Logp, draw: Draw) -> Any:
    """Return a random variable of the given shape, whose first axis is people, that is in no model yet."""
    names = list(params)
    tensors = [pt.as_tensor(params[name]).astype("float64") for name in names]
    simulation = SimulatorCall(draw, names, shape)

    def simulated(*arguments: Any) -> Any:
        *values, _size = arguments
        return simulation(pm.Uniform.dist(0, _SEEDS), *values)

    def density(observed: Any, *values: Any) -> Any:
        return logp(observed, dict(zip(names, values, strict=True)))

    def core(name: str, ndim: int) -> str:
        return f"({','.join(f'{name}{axis}' for axis in range(ndim))})"

    # Every axis is a core dimension: there is one set of parameters, and one panel.
    inputs = ",".join(core(f"p{position}_", tensor.ndim) for position, tensor in enumerate(tensors))
    signature = f"{inputs}->{core('y', len(shape))}"
    return pm.CustomDist.dist(*tensors, dist=simulated, logp=density, signature=signature, class_name=label)
