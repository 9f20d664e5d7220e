"""The gaps form of the process as a PyMC model."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy.special import expit

from bayesdyn.core import threads
from bayesdyn.core.arviz_groups import person_labels
from bayesdyn.core.priors import Prior
from bayesdyn.data.panel import Panel
from bayesdyn.inference import calibration
from bayesdyn.inference.mode import Density, Mode
from bayesdyn.nonlinear import nonemployment, traits
from bayesdyn.nonlinear.kernels import loglik_and_gradient
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.quantile_functions import (
    BLOCKS,
    EFFECT_DEGREE,
    age_basis,
    gap_knots,
    gap_knots_back,
    mean_of,
    mean_weights,
    tensor_basis,
)
from bayesdyn.nonlinear.simulation import draw_paths
from bayesdyn.nonlinear.spells import Spells

if TYPE_CHECKING:
    from bayesdyn.inference.scope import Scope

_SCORE_STEP = 1e-5
_COARSE_NODES = 32
_LAYOUT = ("grid", "effects", "shares", "groups", "steps", "batches", "blocks")  # the kernel's data after y


class _Rows(NamedTuple):
    """What the kernel needs of ``Spells``, beside their schedule."""

    y: np.ndarray
    weights: np.ndarray
    with_zeros: bool


class _Block(NamedTuple):
    """Knots (row, knot) and tail rates (group, 2), or the derivatives in them."""

    knots: Any
    rates: Any


def _bases(data: Mapping[str, Any], block: str) -> tuple[Any, Any]:
    """The bases of a block's median and of its gaps."""
    median, gap = (data.get(f"{block}_{kind}_basis", data["age_basis"]) for kind in ("median", "gap"))
    return median, gap


def coords(spells: Spells, panel: Panel) -> dict[str, np.ndarray]:
    """Return the labels of y. Periods without earnings may add dates, and people, to those of the panel."""
    labels = person_labels(panel)
    if len(spells.ids) > len(labels):
        labels = spells.ids.to_numpy() if labels.dtype.kind in "iuf" else spells.ids.to_numpy().astype(str)
    return {"person": labels, "period": spells.times}


class GridLikelihood:
    """One panel under the processes that share the specification and context of ``template``."""

    def __init__(self, template: NonlinearProcess, spells: Spells) -> None:
        self.template = template
        self.spells = spells
        self.volatilities = traits.volatilities(template.context).values
        self.count = template.functions.count
        self.blocks = (*BLOCKS, "effect") if template.functions.has_effect else BLOCKS

    @cached_property
    def y(self) -> np.ndarray:
        """Earnings by person and date."""
        return self.spells.widen(self.spells.y)

    def compact(self) -> None:
        """Keep only what :meth:`at` and :meth:`value_and_gradient` need, which is under a third of the memory."""
        del self.arrays["cells"]
        self.arrays["steps"] = self.arrays["steps"].astype(np.int32)
        self.spells = cast(Spells, _Rows(self.spells.y, self.spells.weights, self.spells.with_zeros))

    def reweighted(self, weights: np.ndarray) -> "GridLikelihood":
        """Return a compact likelihood of the same people, with other weights."""
        other = copy.copy(self)
        other.spells = cast(Spells, _Rows(self.spells.y, weights, self.spells.with_zeros))
        return other

    def build(self, priors: Mapping[str, Prior], scope: "Scope") -> None:
        """Add the parameters and the observed variable ``y``, with eta integrated out."""
        spells = self.spells
        dims = self.template.parameter_dims()
        params = {name: scope.parameter(name, priors[name], dims.get(name)) for name in self.template.params}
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
        covariates = self.spells.covariates
        groups = self.spells.groups
        arrays = {
            "grid": chain.grid,
            "effects": chain.effects,
            "shares": traits.volatilities(context).shares,
            "groups": groups,
            "cells": self.spells.cells,
            "age_basis": age_basis(context, ages, covariates),
        }
        degrees = {"transition": chain.functions.degree} | (
            {"effect": EFFECT_DEGREE} if len(chain.effects) > 1 else {}
        )
        for block, degree in degrees.items():
            for kind, bounded in (("median", False), ("gap", True)):
                basis = tensor_basis(context, degree, chain.grid, ages[:, None], bounded, covariates[:, None])
                arrays[f"{block}_{kind}_basis"] = basis.reshape(-1, basis.shape[-1])
        if covariates.size:
            arrays["covariates"] = covariates[groups[:-1]]
        if chain.functions.has_volatility:
            group = np.repeat(np.arange(len(groups) - 1), np.diff(groups))
            for block in BLOCKS:  # the group of each row of knots
                arrays[f"{block}_group"] = np.repeat(group, len(chain.grid) if block == "transition" else 1)
        if self.spells.with_zeros:
            points = nonemployment.grid_points(chain.grid, ages)
            design = nonemployment.design(context, *points, nonemployment.every_propensity(context))
            arrays["status_basis"] = design.reshape(-1, design.shape[-1])
        return arrays | self.spells.schedule(len(chain.effects))._asdict()

    def _at_median(
        self, data: Mapping[str, Any], params: Mapping[str, Any], block: str, xp: ModuleType
    ) -> _Block:
        """A block for a person of median volatility."""
        median, gap = _bases(data, block)
        knots = gap_knots(params, block, median, gap, self.count, xp.exp)
        if f"{block}_gap_slope" not in params:  # the kernel wants a row for each class all the same
            knots = knots + xp.zeros((median.shape[0], self.count))
        rates = params[f"{block}_tails"][None, :]
        if "covariates" in data:
            rates = rates * xp.exp(data["covariates"] @ params[f"{block}_tails_on"])
        return _Block(knots, rates)

    def _spread(
        self, data: Mapping[str, Any], params: Mapping[str, Any], block: str, base: _Block, xp: ModuleType
    ) -> _Block:
        """A block with an axis of volatility in front."""
        u = self.volatilities[:, None, None]
        if len(u) == 1:
            return _Block(base.knots[None], base.rates[None])
        if block == "effect":
            return _Block(base.knots[None], base.rates * np.ones(u.shape))
        mean = mean_of(base.knots, base.rates[data[f"{block}_group"]].T, self.count)[:, None]
        knots = traits.spread(params, block, base.knots, mean, u, xp)
        return _Block(knots, base.rates / xp.exp(params[traits.LOADINGS[block]] * u))

    def _spread_back(
        self, params: Mapping[str, np.ndarray], block: str, base: _Block, pull: _Block
    ) -> tuple[_Block, dict[str, np.ndarray]]:
        """Differentiate :meth:`_spread`: return the derivatives in the median's block, and in the loadings."""
        u = self.volatilities
        if len(u) == 1 or block == "effect":
            return _Block(pull.knots[0], pull.rates[0]), {}
        group = self.arrays[f"{block}_group"]
        scale = np.exp(params[traits.LOADINGS[block]] * u)
        deviations = base.knots - mean_of(base.knots, base.rates[group].T)[:, None]
        d_level = pull.knots @ np.ones(self.count)
        d_mean = (1 - scale) @ d_level
        d_knots = np.tensordot(scale, pull.knots, 1) + np.outer(d_mean, mean_weights(self.count))
        d_rates = np.tensordot(1 / scale, pull.rates, 1)
        d_rates += np.outer(np.bincount(group, d_mean), [1, -1]) / base.rates**2 / (self.count + 1)
        d_log_scale = (
            scale * np.tensordot(pull.knots, deviations) - np.tensordot(pull.rates, base.rates) / scale
        )
        gradient = {traits.LOADINGS[block]: u @ d_log_scale}
        if block == "initial":
            gradient[traits.LEVEL] = u @ d_level.sum(axis=1)
        return _Block(d_knots, d_rates), gradient

    def _parameters(
        self, data: Mapping[str, Any], params: Mapping[str, Any], xp: ModuleType
    ) -> tuple[list[Any], dict[str, _Block]]:
        """The kernel's parameters, and the blocks at the median. ``xp`` is NumPy or PyTensor."""
        bases = {block: self._at_median(data, params, block, xp) for block in self.blocks}
        blocks = [self._spread(data, params, block, base, xp) for block, base in bases.items()]
        knots = [block.knots for block in blocks] + [xp.zeros((0, 0, self.count))] * ("effect" not in bases)
        size = data["grid"].shape[0]
        sigmoid = expit if xp is np else xp.sigmoid
        switches = traits.switches(params, self.template.context, sigmoid)
        chance_out = xp.zeros((1, 0, 3, size))
        if self.spells.with_zeros:
            coefficients = xp.concatenate([params[nonemployment.LATER], params[nonemployment.FIRST]])
            chances = sigmoid(data["status_basis"] @ coefficients)
            chance_out = chances.reshape(
                (len(traits.propensities(self.template.context).values), -1, 3, size)
            )
        return [*knots, xp.stack([block.rates for block in blocks]), chance_out, switches], bases

    def _logp(self, data: Mapping[str, Any], y: Any, params: Mapping[str, Any]) -> Any:
        import pytensor.tensor as pt

        from bayesdyn.nonlinear.ops import GridLoglik

        layout = (data[name] for name in _LAYOUT)
        parameters = self._parameters(data, params, pt)[0]
        return GridLoglik().by_person(*parameters, y.ravel()[data["cells"]], *layout, people=y.shape[0])

    def _call_kernel(self, parameters: list[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, ...]:
        *layout, steps, batches, blocks = (self.arrays[name] for name in _LAYOUT)
        layout += [steps.astype(np.int64, copy=False), batches]

        def of_blocks(start: int, stop: int) -> tuple[np.ndarray, ...]:
            own = blocks[start : stop + 1]  # the values of other people are then 0
            return loglik_and_gradient(*parameters, self.spells.y, *layout, own, np.array(weights))

        parts = threads.in_parts(of_blocks, len(blocks) - 1, len(self.spells.y))
        return tuple(reduce(np.add, results) for results in zip(*parts, strict=True))

    def value_and_gradient(self, params: Mapping[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        """Return the weighted log-likelihood and its gradient, without PyTensor."""
        parameters, bases = self._parameters(self.arrays, params, np)
        values, *d_knots, d_rates, d_chance, d_switches = self._call_kernel(parameters, self.spells.weights)
        gradient: dict[str, np.ndarray] = {}
        for (block, base), *pull in zip(bases.items(), d_knots, d_rates, strict=False):
            d_base, d_loadings = self._spread_back(params, block, base, _Block(*pull))
            gradient |= d_loadings | gap_knots_back(params, block, *_bases(self.arrays, block), d_base.knots)
            d_log_rates = d_base.rates * base.rates
            gradient[f"{block}_tails"] = d_log_rates.sum(axis=0) / params[f"{block}_tails"]
            if "covariates" in self.arrays:
                gradient[f"{block}_tails_on"] = self.arrays["covariates"].T @ d_log_rates
        if self.spells.with_zeros:
            chance = parameters[-2]
            both = (d_chance * chance * (1 - chance)).ravel() @ self.arrays["status_basis"]
            later = len(params[nonemployment.LATER])
            gradient |= {nonemployment.LATER: both[:later], nonemployment.FIRST: both[later:]}
        if traits.DRIFT in params:
            tried = expit(params[traits.DRIFT])
            moving = traits.switch_terms(self.template.context)[1]
            gradient[traits.DRIFT] = tried * (1 - tried) * np.tensordot(moving, d_switches)
        return float(values @ self.spells.weights), gradient

    def _draw(self, rng: np.random.Generator, params: Mapping[str, np.ndarray]) -> np.ndarray:
        paths = draw_paths(self.template.with_params(params).functions, self.spells, rng)
        return self.spells.widen(np.where(np.isnan(self.spells.y), np.nan, paths.y))

    def by_person(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Return each person's log-likelihood at an unconstrained vector."""
        return self.at(density.constrain(x, list(self.template.params)))

    def at(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return each person's log-likelihood."""
        parameters = self._parameters(self.arrays, params, np)[0]
        return self._call_kernel(parameters, np.zeros(len(self.spells.weights)))[0]

    def information(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Return the outer product of people's scores plus the prior's precision, which is diagonal."""
        here = self.by_person(density, x)
        steps = _SCORE_STEP * np.eye(len(x))
        scores = np.array([self.by_person(density, x + step) - here for step in steps]) / _SCORE_STEP
        scores -= np.average(scores, axis=1, weights=self.spells.weights)[:, None]
        prior = (density.prior(x)[1] - density.prior(x + _SCORE_STEP)[1]) / _SCORE_STEP
        return (scores * self.spells.weights) @ scores.T + np.diag(np.abs(prior))

    @cached_property
    def _coarse(self) -> "GridLikelihood":
        template = self.template
        model = replace(template.model, nodes=min(template.model.nodes, _COARSE_NODES))
        return GridLikelihood(NonlinearProcess(model, template.params, template.context), self.spells)

    def rough_information(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Return :meth:`information` on a coarse grid, which is enough to guide the optimiser."""
        return self._coarse.information(density, x)

    def gradient_noise(self, density: Density, mode: Mode) -> np.ndarray:
        """Return the variance of the weighted gradient, people who never earn included."""
        return calibration.clustered_noise(
            partial(self.by_person, density), self.spells.weights, mode, self.spells.clusters
        )
