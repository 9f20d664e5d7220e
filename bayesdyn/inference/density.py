"""A PyMC model as a function of one unconstrained vector."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import graph_replace

from bayesdyn.inference import compilation
from bayesdyn.inference.compilation import AS_WRITTEN, INTERPRETED

type Function = Callable[[np.ndarray], Sequence[np.ndarray]]


class GraphDensity:
    """The ``Density`` of a PyMC model, from its graph.

    Parameters
    ----------
    start
        Values of free variables, on their natural scale.
    compiled
        Whether to compile the graph. Only then may several threads call it at once.
    without
        Free variables whose priors are left out, because another takes their place.
    """

    def __init__(
        self,
        model: pm.Model,
        start: Mapping[str, ArrayLike] | None = None,
        compiled: bool = False,
        without: Sequence[str] = (),
    ) -> None:
        self.model = model
        # Once it has freed a large block, glibc keeps the kernels' work arrays on its heap. Otherwise they
        # are mapped afresh in every call, and the page faults cost a third of the time.
        np.empty(30_000_000, dtype=np.uint8)
        point = self._point(start)
        self.shapes = {name: np.shape(value) for name, value in point.items()}
        self.start = self._ravel(point)
        self._x = pt.tensor("x", shape=(len(self.start),))
        terms = [term for term in (*model.basic_RVs, *model.potentials) if term.name not in without]
        outputs = self._with_gradient(model.logp(terms if without else None))
        if compiled:
            self._function = compilation.compiled(self._x, outputs)
        else:
            self._function = pm.compile([self._x], outputs, mode=INTERPRETED, trust_input=True)
        self._evaluators: dict[tuple[str, ...], Function] = {}

    def _with_gradient(self, logp: Any) -> list[Any]:
        logp = pm.pytensorf.rewrite_pregrad(self.graph([logp], self._x)[0])
        return [logp, pytensor.grad(logp, self._x)]

    def _point(self, values: Mapping[str, ArrayLike] | None) -> dict[str, np.ndarray]:
        overrides = dict(values or {})
        return make_initial_point_fn(model=self.model, overrides=overrides, return_transformed=True)(0)

    def _ravel(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name in self.shapes]).astype(float)

    def unconstrain(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the vector for given values of the free variables, on their natural scale."""
        return self._ravel(self._point(values))

    def unconstrain_draws(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a vector in each row, from arrays of all the free variables whose first axis is the draw."""
        variables = self.model.free_RVs
        natural = [variable.type() for variable in variables]
        pieces = []
        for variable in variables:
            transform = self.model.rvs_to_transforms[variable]
            pieces.append(
                variable if transform is None else transform.forward(variable, *variable.owner.inputs)
            )
        vector = pt.concatenate([piece.ravel() for piece in pieces])
        vector = graph_replace(vector, dict(zip(variables, natural, strict=True)))
        function = pytensor.function(natural, vector, mode=AS_WRITTEN)
        return np.array([function(*row) for row in zip(*(draws[v.name] for v in variables), strict=True)])

    def split(self, x: Any) -> dict[str, Any]:
        """Cut a vector, numeric or symbolic, into the model's value variables."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()]).tolist()
        return {
            name: x[start:end].reshape(shape) if shape else x[start]
            for (name, shape), start, end in zip(self.shapes.items(), [0, *ends], ends, strict=False)
        }

    def position(self, name: str) -> int:
        """Return the place of a scalar free variable in the vector."""
        value_variable = self.model.rvs_to_values[self.model[name]]
        return int(self.split(np.arange(len(self.start)))[value_variable.name])

    def graph(self, outputs: Sequence[Any], x: Any) -> list[Any]:
        """Rewrite graphs of the model's value variables as graphs of the vector ``x``."""
        pieces = self.split(x)
        replacements = {v: v.type.filter_variable(pieces[v.name]) for v in self.model.value_vars}
        return graph_replace(list(outputs), replacements, strict=False)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = self._function(np.ascontiguousarray(x, dtype=float))
        return float(value), np.array(gradient)

    @cached_property
    def _prior(self) -> Function:
        outputs = self._with_gradient(self.model.logp(vars=self.model.free_RVs))
        return pm.compile([self._x], outputs, mode=AS_WRITTEN)

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log prior density, Jacobian included, and its gradient."""
        value, gradient = self._prior(x)
        return float(value), np.array(gradient)

    def constrain(self, points: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Evaluate named variables of the model at each vector along the last axis of ``points``."""
        if (key := tuple(names)) not in self._evaluators:
            outputs = self.graph(self.model.replace_rvs_by_values([self.model[n] for n in names]), self._x)
            self._evaluators[key] = pytensor.function(
                [self._x], outputs, mode=INTERPRETED, on_unused_input="ignore", trust_input=True
            )
        vectors = np.ascontiguousarray(points, dtype=float).reshape(-1, points.shape[-1])
        rows = [[np.array(value) for value in self._evaluators[key](x)] for x in vectors]
        columns = (np.array(column) for column in zip(*rows, strict=True))
        return {n: c.reshape(points.shape[:-1] + c.shape[1:]) for n, c in zip(names, columns, strict=True)}
