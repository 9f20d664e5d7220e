"""The means by which a family states itself in PyMC: once, for our own samplers and for a user's model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.priors import Prior
from bayesdyn.inference.observed import Draw, Logp, by_person, with_gaps

type Dims = str | Sequence[str] | None


class Scope:
    """Adds a family's variables to the PyMC model in context.

    Parameters
    ----------
    coords
        The labels of the dimensions that the variables may use.
    label
        What PyMC calls the distribution of the data.
    prefix
        In a user's model, the name of the observed variable, which also starts every other name.
    given
        Tensors or numbers that take the place of parameters and their priors.
    internal
        Whether only our own optimiser and sampler will see the model. The likelihood may then take a short
        cut, and no number that depends on the data is built into the graph, so that it is compiled only once.
    """

    def __init__(
        self,
        coords: Mapping[str, ArrayLike],
        label: str,
        *,
        prefix: str = "",
        given: Mapping[str, Any] | None = None,
        internal: bool = False,
    ) -> None:
        self.model = pm.modelcontext(None)
        self.coords = coords
        self.label = label
        self.prefix = prefix
        self.given = dict(given or {})
        self.internal = internal
        self.offered: list[str] = []
        self.observed_data = xr.Dataset()

    def name(self, name: str) -> str:
        """Return the model's name for one of the family's variables or dimensions."""
        return f"{self.prefix}_{name}" if self.prefix else name

    def dims(self, dims: Dims) -> tuple[str, ...]:
        """Return the model's names for dimensions, and add them to it."""
        own = (dims,) if isinstance(dims, str) else tuple(dims or ())
        for dim in own:
            if self.name(dim) not in self.model.coords:
                self.model.add_coord(self.name(dim), np.asarray(self.coords[dim]).tolist())
        return tuple(map(self.name, own))

    def _shape(self, dims: Dims) -> tuple[int, ...]:
        return tuple(len(self.model.coords[dim]) for dim in self.dims(dims))

    def _given(self, name: str, dims: Dims) -> Any:
        self.offered.append(name)
        if name not in self.given:
            return None
        value = pt.as_tensor(self.given[name]).astype("float64")
        shape = self._shape(dims)
        if value.ndim > len(shape):
            raise ValueError(
                f"{name} must have the shape {shape}, but has {value.ndim} dimensions. Index it."
            )
        return pt.broadcast_to(value, shape) if shape else value

    def parameter(self, name: str, prior: Prior, dims: Dims = None, **options: Any) -> Any:
        """Return what the user gave for a parameter, or else a free variable with this prior."""
        if (value := self._given(name, dims)) is not None:
            return value
        layout = {"dims": self.dims(dims), "shape": self._shape(dims)} if dims else {}
        return prior.build(self.name(name), variable_arguments=self.internal, **layout | options)

    def derived(self, name: str, make: Callable[[], Any], dims: Dims = None) -> Any:
        """Return what the user gave for a parameter, or else ``make()``, which may add free variables."""
        if (value := self._given(name, dims)) is not None:
            return value
        return pm.Deterministic(self.name(name), make(), dims=self.dims(dims) or None)

    def data(self, name: str, values: ArrayLike) -> Any:
        """Return an array or a number that depends on the data as a tensor. It may hold NaN."""
        return pytensor.shared(
            np.array(values, order="C"), name=self.model.name_for(self.name(f"{name}_data"))
        )

    def observed(self, name: str, values: ArrayLike, dims: Dims) -> dict[str, Any]:
        """Return ``name``, ``observed`` and ``dims`` for one of PyMC's own distributions of the data."""
        first = self.prefix and not self.observed_data
        own = (dims,) if isinstance(dims, str) else tuple(dims or ())
        self.observed_data[name] = xr.DataArray(
            values, {dim: np.asarray(self.coords[dim]) for dim in own}, own
        )
        return {
            "name": self.prefix if first else self.name(name),
            "observed": self.data(name, np.asarray(values, dtype=float)),
            "dims": self.dims(dims),
        }

    def observe(
        self,
        name: str,
        values: np.ndarray,
        dims: Sequence[str],
        params: Mapping[str, Any],
        *,
        logp: Logp,
        draw: Draw,
        weights: np.ndarray,
        total: Callable[[Mapping[str, Any]], Any] | None = None,
    ) -> None:
        """Add the data as an observed variable.

        Parameters
        ----------
        name, values, dims
            The data, with people along the first axis and NaN in gaps.
        params
            The tensors on which they depend, by name.
        logp
            ``logp(values, params)`` is the vector of people's log densities; see ``PersonLoglik``.
        draw
            ``draw(rng, params)`` returns new values from arrays of the parameters, with the same gaps.
        weights
            Each person's log density is multiplied by hers.
        total
            ``total(params)`` is a quicker way to the weighted sum of the log densities, if there is one.
        """
        variable = self.observed(name, values, dims)
        weight = self.data(f"{name}_weights", weights)
        absent = self.data(f"{name}_gaps", ~np.isfinite(values))  # the density is laid out for these

        def weighted(observed: Any, tensors: Mapping[str, Any]) -> Any:
            return weight * logp(observed, tensors)

        def checked(observed: Any, tensors: Mapping[str, Any]) -> Any:
            return weighted(with_gaps(absent, observed), tensors)

        if not self.internal:
            self.model.register_rv(by_person(self.label, values.shape, params, checked, draw), **variable)
        else:
            pm.Potential(name, total(params) if total else weighted(variable["observed"], params).sum())
