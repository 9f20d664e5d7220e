"""The gaps form of the process as a PyMC model."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.core.arviz_groups import person_labels
from bayesdyn.core.priors import Prior
from bayesdyn.data.panel import Panel
from bayesdyn.inference import calibration
from bayesdyn.inference.mode import Mode
from bayesdyn.nonlinear import nonemployment
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.quantile_functions import BLOCKS, EFFECT_DEGREE, age_basis, gap_knots, tensor_basis
from bayesdyn.nonlinear.simulation import draw_paths
from bayesdyn.nonlinear.spells import Spells

if TYPE_CHECKING:
    from bayesdyn.inference.density import Density
    from bayesdyn.inference.scope import Scope

_SCORE_STEP = 1e-5


class Likelihood:
    """One panel under the processes that share the specification and context of ``template``."""

    def __init__(self, template: NonlinearProcess, spells: Spells) -> None:
        self.template = template
        self.spells = spells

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
        data = {name: scope.data(name, values) for name, values in self._arrays().items()}
        scope.observe(
            "y",
            spells.widen(spells.y),
            ("person", "period"),
            params,
            logp=partial(self._logp, data),
            draw=self._draw,
            weights=spells.weights,
        )

    def _arrays(self) -> dict[str, np.ndarray]:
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

    def _logp(self, data: Mapping[str, Any], y: Any, params: Mapping[str, Any]) -> Any:
        import pytensor.tensor as pt

        from bayesdyn.nonlinear.ops import GridLoglik

        count = self.template.functions.count
        blocks = (*BLOCKS, "effect") if self.template.functions.has_effect else BLOCKS
        knots = {"effect": pt.zeros((0, count))}
        for block in blocks:
            median, gap = (data.get(f"{block}_{kind}_basis", data["age_basis"]) for kind in ("median", "gap"))
            values = gap_knots(params, block, median, gap, count, pt.exp)
            # Without age terms epsilon has one row of knots, and the kernel wants one for each age.
            constant = f"{block}_gap_slope" not in params
            knots[block] = pt.broadcast_to(values, (median.shape[0], count)) if constant else values
        chance_out = pt.zeros((0, 3, 0))
        if self.spells.with_zeros:
            coefficients = pt.concatenate([params[nonemployment.LATER], params[nonemployment.FIRST]])
            chance_out = pt.sigmoid(data["status_basis"] @ coefficients).reshape(
                (-1, 3, data["grid"].shape[0])
            )
        return GridLoglik().by_person(
            *(knots[block] for block in (*BLOCKS, "effect")),
            pt.stack([params[f"{block}_tails"] for block in blocks]),
            chance_out,
            y,
            *(data[name] for name in ("grid", "effects", "steps", "batches", "blocks")),
            people=y.shape[0],
        )

    def _draw(self, rng: np.random.Generator, params: Mapping[str, np.ndarray]) -> np.ndarray:
        paths = draw_paths(self.template.with_params(params).functions, self.spells, rng)
        return self.spells.widen(np.where(np.isnan(self.spells.y), np.nan, paths.y))

    def by_person(self, density: "Density", x: np.ndarray) -> np.ndarray:
        """Return each person's log-likelihood at an unconstrained vector."""
        process = self.template.with_params(density.constrain(x, list(self.template.params)))
        return process.on_grid.loglik(self.spells)

    def information(self, density: "Density", x: np.ndarray) -> np.ndarray:
        """Return the outer product of people's scores plus the prior's precision, which is diagonal."""
        here = self.by_person(density, x)
        steps = _SCORE_STEP * np.eye(len(x))
        scores = np.array([self.by_person(density, x + step) - here for step in steps]) / _SCORE_STEP
        scores -= np.average(scores, axis=1, weights=self.spells.weights)[:, None]
        prior = (density.prior(x)[1] - density.prior(x + _SCORE_STEP)[1]) / _SCORE_STEP
        return (scores * self.spells.weights) @ scores.T + np.diag(np.abs(prior))

    def gradient_noise(self, density: "Density", mode: Mode) -> np.ndarray:
        """Return the variance of the weighted gradient, people who never earn included."""
        return calibration.clustered_noise(partial(self.by_person, density), self.spells.weights, mode)
