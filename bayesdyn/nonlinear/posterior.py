"""The gaps form of the process as a PyMC model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from bayesdyn.core.arviz_groups import person_labels
from bayesdyn.core.priors import Prior
from bayesdyn.data.panel import Panel
from bayesdyn.inference import calibration
from bayesdyn.inference.mode import Density, Mode
from bayesdyn.nonlinear import nonemployment
from bayesdyn.nonlinear.kernels import loglik_and_gradient
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.quantile_functions import (
    BLOCKS,
    EFFECT_DEGREE,
    age_basis,
    gap_knots,
    gap_knots_back,
    tensor_basis,
)
from bayesdyn.nonlinear.simulation import draw_paths
from bayesdyn.nonlinear.spells import Spells

if TYPE_CHECKING:
    from bayesdyn.inference.scope import Scope

_SCORE_STEP = 1e-5
_COARSE_NODES = 32
_LAYOUT = ("grid", "effects", "steps", "batches", "blocks")  # the kernel's data after y


def _bases(data: Mapping[str, Any], block: str) -> tuple[Any, Any]:
    """The bases of a block's median and of its gaps."""
    median, gap = (data.get(f"{block}_{kind}_basis", data["age_basis"]) for kind in ("median", "gap"))
    return median, gap


class Likelihood:
    """One panel under the processes that share the specification and context of ``template``."""

    def __init__(self, template: NonlinearProcess, spells: Spells) -> None:
        self.template = template
        self.spells = spells
        self.y = spells.widen(spells.y)
        self.count = template.functions.count
        self.blocks = (*BLOCKS, "effect") if template.functions.has_effect else BLOCKS

    def coords(self, panel: Panel) -> dict[str, np.ndarray]:
        """Return the labels of y. Periods without earnings may add dates, and people, to those of the panel."""
        labels = person_labels(panel)
        if len(self.spells.ids) > len(labels):
            ids = self.spells.ids
            labels = ids.to_numpy() if labels.dtype.kind in "iuf" else ids.to_numpy().astype(str)
        return {"person": labels, "period": self.spells.times}

    def build(self, priors: Mapping[str, Prior], scope: "Scope") -> None:
        """Add the parameters and the observed variable ``y``, with eta integrated out."""
        spells = self.spells
        dims = self.template.parameter_dims()
        params = {name: scope.parameter(name, priors[name], dims[name]) for name in self.template.params}
        data = {name: scope.data(name, values) for name, values in self.arrays.items()}
        scope.observe(
            "y",
            self.y,
            ("person", "period"),
            params,
            logp=partial(self._logp, data),
            draw=self._draw,
            weights=spells.weights,
        )

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """All that the likelihood takes from the data and the context, but for y."""
        context = self.template.context
        chain = self.template.on_grid
        ages = self.spells.ages
        arrays = {"grid": chain.grid, "effects": chain.effects, "age_basis": age_basis(context, ages)}
        degrees = {"transition": chain.functions.degree} | (
            {"effect": EFFECT_DEGREE} if len(chain.effects) > 1 else {}
        )
        for block, degree in degrees.items():
            for kind, bounded in (("median", False), ("gap", True)):
                basis = tensor_basis(context, degree, chain.grid, ages[:, None], bounded)
                arrays[f"{block}_{kind}_basis"] = basis.reshape(-1, basis.shape[-1])
        if self.spells.with_zeros:
            design = nonemployment.design(context, *nonemployment.grid_points(chain.grid, ages))
            arrays["status_basis"] = design.reshape(-1, design.shape[-1])
        return arrays | self.spells.schedule(len(chain.effects), self.spells.cells)._asdict()

    def _parameters(self, data: Mapping[str, Any], params: Mapping[str, Any], xp: ModuleType) -> list[Any]:
        """The kernel's parameters, from arrays if ``xp`` is NumPy and from tensors if it is PyTensor."""
        knots = {"effect": xp.zeros((0, self.count))}
        for block in self.blocks:
            median, gap = _bases(data, block)
            knots[block] = gap_knots(params, block, median, gap, self.count, xp.exp)
            if f"{block}_gap_slope" not in params:  # the kernel wants a row for each age all the same
                knots[block] = knots[block] + xp.zeros((median.shape[0], self.count))
        chance_out = xp.zeros((0, 3, 0))
        if self.spells.with_zeros:
            coefficients = xp.concatenate([params[nonemployment.LATER], params[nonemployment.FIRST]])
            chances = (expit if xp is np else xp.sigmoid)(data["status_basis"] @ coefficients)
            chance_out = chances.reshape((-1, 3, data["grid"].shape[0]))
        rates = xp.stack([params[f"{block}_tails"] for block in self.blocks])
        return [*(knots[block] for block in (*BLOCKS, "effect")), rates, chance_out]

    def _logp(self, data: Mapping[str, Any], y: Any, params: Mapping[str, Any]) -> Any:
        import pytensor.tensor as pt

        from bayesdyn.nonlinear.ops import GridLoglik

        layout = (data[name] for name in _LAYOUT)
        return GridLoglik().by_person(*self._parameters(data, params, pt), y, *layout, people=y.shape[0])

    def _call_kernel(self, parameters: list[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, ...]:
        layout = (self.arrays[name] for name in _LAYOUT)
        return loglik_and_gradient(*parameters, self.y, *layout, np.array(weights))

    def value_and_gradient(self, params: Mapping[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        """Return the weighted log-likelihood and its gradient, without PyTensor."""
        parameters = self._parameters(self.arrays, params, np)
        values, *d_knots, d_rates, d_chance = self._call_kernel(parameters, self.spells.weights)
        gradient: dict[str, np.ndarray] = {}
        for block, d_block, d_tails in zip(self.blocks, d_knots, d_rates, strict=False):
            gradient |= gap_knots_back(params, block, *_bases(self.arrays, block), d_block)
            gradient[f"{block}_tails"] = d_tails
        if self.spells.with_zeros:
            chance = parameters[-1]
            both = (d_chance * chance * (1 - chance)).ravel() @ self.arrays["status_basis"]
            later = len(params[nonemployment.LATER])
            gradient |= {nonemployment.LATER: both[:later], nonemployment.FIRST: both[later:]}
        return float(values @ self.spells.weights), gradient

    def _draw(self, rng: np.random.Generator, params: Mapping[str, np.ndarray]) -> np.ndarray:
        paths = draw_paths(self.template.with_params(params).functions, self.spells, rng)
        return self.spells.widen(np.where(np.isnan(self.spells.y), np.nan, paths.y))

    def by_person(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Return each person's log-likelihood at an unconstrained vector."""
        parameters = self._parameters(self.arrays, density.constrain(x, list(self.template.params)), np)
        return self._call_kernel(parameters, np.zeros(len(self.y)))[0]

    def information(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Return the outer product of people's scores plus the prior's precision, which is diagonal."""
        here = self.by_person(density, x)
        steps = _SCORE_STEP * np.eye(len(x))
        scores = np.array([self.by_person(density, x + step) - here for step in steps]) / _SCORE_STEP
        scores -= np.average(scores, axis=1, weights=self.spells.weights)[:, None]
        prior = (density.prior(x)[1] - density.prior(x + _SCORE_STEP)[1]) / _SCORE_STEP
        return (scores * self.spells.weights) @ scores.T + np.diag(np.abs(prior))

    @cached_property
    def _coarse(self) -> "Likelihood":
        template = self.template
        model = replace(template.model, nodes=min(template.model.nodes, _COARSE_NODES))
        return Likelihood(NonlinearProcess(model, template.params, template.context), self.spells)

    def rough_information(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Return :meth:`information` on a coarse grid, which is enough to guide the optimiser."""
        return self._coarse.information(density, x)

    def gradient_noise(self, density: Density, mode: Mode) -> np.ndarray:
        """Return the variance of the weighted gradient, people who never earn included."""
        return calibration.clustered_noise(
            partial(self.by_person, density), self.spells.weights, mode, self.spells.clusters
        )
