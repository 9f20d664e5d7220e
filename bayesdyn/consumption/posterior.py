"""The rules as a PyMC model, and the way the earnings process's uncertainty reaches their draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.consumption import basis
from bayesdyn.consumption.households import LATENT, RULES, Households
from bayesdyn.consumption.process import PREFIX, ConsumptionProcess
from bayesdyn.consumption.rule_kernels import TERMS
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.priors import Prior
from bayesdyn.inference.hermite import term_scales
from bayesdyn.inference.mode import Density, Mode
from bayesdyn.inference.progress import progress
from bayesdyn.nonlinear.process import NonlinearProcess

if TYPE_CHECKING:
    from bayesdyn.inference.scope import Scope

VARIABLES = ("y", "c", "a")  # along the last axis of the observed variable
_EARNINGS_DRAWS = {"laplace": 200, "posterior": 500}


def default_priors(context: basis.Scales) -> dict[str, Prior]:
    """Return priors scaled to each outcome, which shrink a term more the higher its order."""
    priors = {}
    for rule in RULES:
        mean, sd = context["scales"]["c" if rule == "consumption" else "a"]
        size = term_scales(*basis.degrees(context, rule).values())
        priors[rule] = Prior("Normal", mu=mean * (np.arange(len(size)) == 0), sigma=sd * size)
        priors[f"{rule}_sd"] = Prior("HalfNormal", sigma=sd)
    return priors


class Likelihood:
    """The households under the rules, given the earnings process of ``template``. Initial assets are normal here."""

    def __init__(self, template: ConsumptionProcess, households: Households) -> None:
        self.template = template
        self.households = households
        self._data: dict[str, Any] = {}  # of the model that was built last

    def build(self, priors: Mapping[str, Prior], scope: "Scope") -> None:
        """Add the parameters, and the observed variable ``y`` of earnings, consumption and assets."""
        households = self.households
        dims = self.template.parameter_dims()
        params = {name: scope.parameter(name, prior, dims.get(name)) for name, prior in priors.items()}
        arrays = self._layout() | self._of_earnings(self.template.earnings)
        data = self._data = {name: scope.data(name, values) for name, values in arrays.items()}
        scope.observe(
            "y",
            self._table(households.spells.y, households.c, households.a),
            ("person", "period", "variable"),
            params,
            logp=lambda values, tensors: self._logp(data, values, tensors),
            draw=self._draw,
            weights=households.spells.weights,
        )

    def _table(self, *columns: np.ndarray) -> np.ndarray:
        return np.stack([self.households.spells.widen(column) for column in columns], axis=-1)

    def _layout(self) -> dict[str, np.ndarray]:
        households = self.households
        context = households.context
        spells = households.spells
        arrays = {
            "cells": spells.cells,
            "ages": spells.age_class,
            "bounds": spells.bounds,
            "scales": np.array([context["scales"][name] for name in VARIABLES]),
            "hold": np.array(context.get("hold", np.inf)),
        }
        for rule, rows in households.rows.items():
            age = households.age[rows] + context["earnings"]["years"] * (rule == "assets")
            powers = np.arange(1 + context["uses_age"])
            arrays[f"{rule}_rows"] = rows
            arrays[f"{rule}_age"] = basis.standardised(context, "age", age, bounded=False)[:, None] ** powers
            arrays[f"{rule}_count"] = np.bincount(spells.person[rows], minlength=len(spells.ids)).astype(
                float
            )
        return arrays

    def _of_earnings(self, earnings: NonlinearProcess) -> dict[str, np.ndarray]:
        """Everything in the model that depends on the earnings process."""
        spells = self.households.spells
        chain = earnings.on_grid
        return {
            "grid": chain.grid,
            "shift": earnings.functions.shift(spells.ages)[spells.age_class],
            "epsilon": earnings.functions.knots("epsilon", spells.ages)[spells.age_class],
            "epsilon_rates": earnings.functions.rates("epsilon"),
            "initial": chain.initial(spells.ages),
            "transition": chain.transition(spells.ages),
        }

    def _logp(self, data: Mapping[str, Any], values: Any, params: Mapping[str, Any]) -> Any:
        import pytensor.tensor as pt

        from bayesdyn.consumption.rule_ops import Emission, RulesLoglik

        by_row = values.reshape((-1, len(VARIABLES)))[data["cells"]]
        mean, sd = data["scales"][:, 0], data["scales"][:, 1]
        standardised = (by_row - mean) / sd
        residuals = [_residuals(rule, data, by_row, standardised, params) for rule in RULES]
        shift = data["shift"] / sd[0]
        offsets = pt.stack([shift, pt.switch(pt.isnan(by_row[:, 0]), 0, standardised[:, 0] - shift)], axis=1)
        loglik = RulesLoglik().by_person(
            pt.stack(residuals, axis=1),
            (data["grid"] - mean[0]) / sd[0],
            offsets,
            data["hold"],
            Emission()(by_row[:, 0], data["epsilon"], data["epsilon_rates"], data["grid"]),
            *(data[name] for name in ("initial", "transition", "ages", "bounds")),
            people=values.shape[0],
        )
        for rule in RULES:
            loglik -= data[f"{rule}_count"] * pt.log(np.sqrt(2 * np.pi) * params[f"{rule}_sd"])
        return loglik

    def _draw(self, rng: np.random.Generator, params: Mapping[str, np.ndarray]) -> np.ndarray:
        households = self.households
        drawn = self.template.with_params(params).draw_rows(households.spells, rng)
        gaps = np.isnan(self._table(households.spells.y, households.c, households.a))
        return np.where(gaps, np.nan, self._table(*(drawn[name] for name in VARIABLES)))

    def widen(self, first: Fit[NonlinearProcess], estimate: Estimate, density: Density, mode: Mode) -> None:
        """Pair the draws with draws of the earnings process, and move each by what that does to the mode."""
        if first.n_draws < 2 or estimate.draws is None:
            return
        others = list(first.processes(_EARNINGS_DRAWS[estimate.draws_kind]))
        modes = []
        with progress("Adding the uncertainty of earnings", len(others)) as advance:
            for other in [*others, self.template.earnings]:  # ends with the model as it was
                for name, value in self._of_earnings(other).items():
                    self._data[name].set_value(value)
                modes.append(mode.x + mode.factor @ (mode.factor.T @ density(mode.x)[1]))
                advance()
        shape = (estimate.draws.sizes["chain"], estimate.draws.sizes["draw"])
        pairing = np.arange(np.prod(shape)).reshape(shape) % len(others)
        rules = [name for name in self.template.params if not name.startswith(PREFIX)]
        for name, values in density.constrain(np.array(modes), rules).items():
            estimate.draws[name] += (values[:-1] - values[:-1].mean(axis=0))[pairing]
        for name in others[0].params:
            estimate.draws[PREFIX + name].data = np.array([other.params[name] for other in others])[pairing]


def _residuals(
    rule: str, data: Mapping[str, Any], by_row: Any, standardised: Any, params: Mapping[str, Any]
) -> Any:
    """A rule's standardised residual in every spell row, as multiples of the latent terms.

    The terms of a rule are products of one in observed variables, one in eta and epsilon, and one in age.
    """
    import pytensor.tensor as pt

    rows = data[f"{rule}_rows"]
    y = standardised[rows, 0]
    c, a = (pt.clip(standardised[rows, column], -basis.BOUND, basis.BOUND) for column in (1, 2))
    one = pt.ones_like(y)
    if rule == "consumption":
        outcome = by_row[rows, 1]
        observed = [one, a, a * a - 1]
    elif rule == "assets":
        outcome = by_row[rows + 1, 2]
        observed = [in_a * in_c * in_y for in_a in (one, a) for in_c in (one, c) for in_y in (one, y)]
    else:
        outcome = by_row[rows, 2]
        observed = [one]
    age = data[f"{rule}_age"]
    latent = len(range(TERMS)[LATENT[rule]])
    coefficients = params[rule].reshape((len(observed), latent, -1)).transpose(0, 2, 1).reshape((-1, latent))
    regressors = (pt.stack(observed, axis=1)[:, :, None] * age[:, None, :]).reshape((rows.shape[0], -1))
    errors = outcome[:, None] * np.eye(latent)[0] - regressors @ coefficients
    in_all_terms = errors @ np.eye(TERMS)[LATENT[rule]] / params[f"{rule}_sd"]
    return pt.zeros((by_row.shape[0], TERMS))[rows].set(in_all_terms)
