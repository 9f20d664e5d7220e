"""The rules' residuals as tensors, in the shape that their kernel takes: ``basis.basis``, written for PyTensor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesdyn.consumption import basis, errors
from bayesdyn.consumption.households import latent_columns
from bayesdyn.consumption.rule_kernels import EFFECT, TERMS

_ONE, _EPSILON, _ETA = np.eye(TERMS)[:3]  # among the latent terms
_WITH_EPSILON = np.arange(TERMS) % 2


class Residuals:
    """The residuals under given parameters, where ``by_row`` has y, consumption and assets in each spell row."""

    def __init__(
        self,
        context: basis.ConsumptionContext,
        data: Mapping[str, Any],
        by_row: Any,
        params: Mapping[str, Any],
    ) -> None:
        self.context = context
        self.data = data
        self.by_row = by_row
        self.params = params
        standardised = (by_row - data["scales"][:, 0]) / data["scales"][:, 1]
        self.out = pt.isinf(by_row[:, 0])
        self.y = pt.switch(self.out | pt.isnan(by_row[:, 0]), 0, standardised[:, 0])
        self.c, self.a = (pt.clip(standardised[:, column], -basis.BOUND, basis.BOUND) for column in (1, 2))

    def of(self, rule: str) -> Any:
        """Return a rule's standardised residual (trait, spell row, latent term)."""
        rows = self.data[f"{rule}_rows"]
        traits = 1 + self.context.get("effect", False) + ("entry_means" in self.context)
        parts = [pt.zeros((rows.shape[0], TERMS)) for _ in range(traits)]
        if rule == "xi":
            parts[0] -= self._mean_of_xi(rows)
            parts[-1] += _ONE
        else:
            self._fill(rule, rows, parts)
        empty = pt.zeros((self.by_row.shape[0], TERMS))
        return pt.stack([empty[rows].set(part / errors.scale_of(self.params, rule)) for part in parts])

    def _variable(self, name: str, rule: str, rows: Any) -> Any:
        """A variable in each row, as multiples of the latent terms."""
        if name in ("eta", "epsilon"):
            return _ETA if name == "eta" else _EPSILON
        if name == "age":
            return self.data[f"{rule}_age"][:, 1, None] * _ONE
        column = {"a": self.a, "c": self.c, "y": self.y, "habit": self.c, "out": self.out}[name]
        return column[rows - 1 if name == "habit" else rows][:, None] * _ONE

    def _mean_of_xi(self, rows: Any) -> Any:
        total = 0
        for position, name in enumerate(basis.degrees(self.context, "xi")):
            centred = self._variable(name, "xi", rows) - self.data["entry_means"][position] * _ONE
            total += self.params["xi_slope"][position] * pt.switch(pt.isnan(centred), 0, centred)
        return total

    def _products(self, rule: str, rows: Any, coefficients: Any) -> Any:
        """The part of a rule whose terms multiply one in observed variables, one in eta and epsilon, and one in age."""
        one = pt.ones((rows.shape[0],))
        a, c, y = self.a[rows], self.c[rows], self.y[rows]
        if rule == "assets":
            observed = [in_a * in_c * in_y for in_a in (one, a) for in_c in (one, c) for in_y in (one, y)]
        else:
            observed = [one, a, a * a - 1][: 1 + basis.DEGREES[rule].get("a", 0)]
        latent = np.eye(TERMS)[latent_columns(rule)]
        table = (
            coefficients.reshape((len(observed), len(latent), -1))
            .transpose(0, 2, 1)
            .reshape((-1, len(latent)))
        )
        regressors = pt.stack(observed, axis=1)[:, :, None] * self.data[f"{rule}_age"][:, None, :]
        return regressors.reshape((rows.shape[0], -1)) @ table @ latent

    def _fill(self, rule: str, rows: Any, parts: list[Any]) -> None:
        """Add a rule's outcome to its ``parts`` by trait, and subtract its terms."""
        coefficients = self.params[rule]
        orders = basis.degrees(self.context, rule)
        count = int(np.prod([degree + 1 for degree in orders.values()]))
        outcome = self.by_row[rows + 1 if rule == "assets" else rows, 1 if rule in basis.SPENDING else 2]
        parts[0] += outcome[:, None] * _ONE - self._products(rule, rows, coefficients[:count])
        further = basis.term_names(self.context, rule, "entry_means" in self.context)[count:]
        for position, term in enumerate(further, count):
            trait = -1 if term.startswith("xi") else EFFECT if term == "effect" else 0
            name = term.removeprefix("xi:").removesuffix("1")
            value = _ONE if name in ("xi", "effect") else self._variable(name, rule, rows)
            parts[trait] -= coefficients[position] * value
        if self.context.get("zeros"):  # without earnings there is no epsilon
            parts[:] = [part * (1 - self.out[rows][:, None] * _WITH_EPSILON) for part in parts]
