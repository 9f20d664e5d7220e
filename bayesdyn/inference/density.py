"""A PyMC model as a function of one unconstrained vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.vm import VMLinker

# Finding a mode takes a few thousand calls, whose work is in kernels that are compiled already. Compiling the
# graph around them would take up to a minute to save seconds, so only NUTS does.
_INTERPRETED = Mode(
    VMLinker(use_cloop=False, c_thunks=False),
    RewriteDatabaseQuery(include=["fast_run"], exclude=["fusion", "cxx_only", "BlasOpt", "inplace"]),
)


class Density:
    """The log posterior density on the unconstrained scale, Jacobian included, with its gradient."""

    def __init__(self, model: pm.Model, start: Mapping[str, Any] | None = None) -> None:
        self.model = model
        # Once it has freed a large block, glibc keeps the kernels' work arrays on its heap. Otherwise they
        # are mapped afresh in every call, and the page faults cost a third of the time.
        np.empty(30_000_000, dtype=np.uint8)
        point = self._point(start)
        self.shapes = {name: np.shape(value) for name, value in point.items()}
        self.start = self._ravel(point)
        self._x = pt.tensor("x", shape=(len(self.start),))
        (logp,) = self.graph([model.logp()], self._x)
        logp = pm.pytensorf.rewrite_pregrad(logp)
        outputs = [logp, pytensor.grad(logp, self._x)]
        self._function = pm.compile([self._x], outputs, mode=_INTERPRETED, trust_input=True)

    def _point(self, values: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        return make_initial_point_fn(model=self.model, overrides=dict(values or {}), return_transformed=True)(
            0
        )

    def _ravel(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name in self.shapes]).astype(float)

    def unconstrain(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return the vector for given values of the free variables, on their natural scale."""
        return self._ravel(self._point(values))

    def split(self, x: Any) -> dict[str, Any]:
        """Cut a vector, numeric or symbolic, into the model's value variables."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()]).tolist()
        return {
            name: x[start:end].reshape(shape)
            for (name, shape), start, end in zip(self.shapes.items(), [0, *ends], ends, strict=False)
        }

    def graph(self, outputs: Sequence[Any], x: Any) -> list[Any]:
        """Rewrite graphs of the model's value variables as graphs of the vector ``x``."""
        pieces = self.split(x)
        replacements = {v: v.type.filter_variable(pieces[v.name]) for v in self.model.value_vars}
        return graph_replace(list(outputs), replacements, strict=False)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = self._function(np.ascontiguousarray(x, dtype=float))
        return float(value), np.array(gradient)

    def constrain(self, points: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Evaluate named variables of the model at each vector along the last axis of ``points``."""
        outputs = self.graph(self.model.replace_rvs_by_values([self.model[n] for n in names]), self._x)
        function = pytensor.function([self._x], outputs, mode=_INTERPRETED, on_unused_input="ignore")
        rows = [[np.array(v) for v in function(x)] for x in points.reshape(-1, points.shape[-1])]
        columns = (np.array(column) for column in zip(*rows, strict=True))
        return {n: c.reshape(points.shape[:-1] + c.shape[1:]) for n, c in zip(names, columns, strict=True)}
