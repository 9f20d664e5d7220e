"""The rules as a PyMC model, and the way the earnings process's uncertainty reaches their draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.consumption import basis, errors
from bayesdyn.consumption.households import HouseholdFilter, Households
from bayesdyn.consumption.process import PREFIX, ConsumptionProcess
from bayesdyn.consumption.rule_kernels import Latent
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.priors import Prior
from bayesdyn.inference.hermite import term_scales
from bayesdyn.inference.mode import Density, Mode
from bayesdyn.inference.progress import progress
from bayesdyn.nonlinear.emission import Noise
from bayesdyn.nonlinear.grid_filter import HiddenChain, Schedule
from bayesdyn.nonlinear.process import NonlinearProcess

if TYPE_CHECKING:
    from bayesdyn.inference.scope import Scope

VARIABLES = ("y", "c", "a")  # along the last axis of the observed variable
_EARNINGS_DRAWS = {"laplace": 200, "posterior": 500}
_DF = {"alpha": 2.0, "beta": 0.1}  # the usual gamma prior, which peaks at 10
_XI_SIZE, _XI_TERM_SIZE = 0.5, 0.25  # of xi's coefficient and its products', as shares of the outcome's s.d.
_XI_SLOPE_SD = 0.5


def default_priors(context: basis.Scales, student: bool) -> dict[str, Prior]:
    """Return priors scaled to each outcome, which shrink a term more the higher its order.

    Xi's coefficient in consumption is centred above 0, which gives xi its sign.
    """
    priors = {}
    with_xi = "entry_means" in context
    for rule in basis.rules(context):
        mean, sd = context["scales"]["c" if rule in basis.SPENDING else "a"]
        names = np.array(basis.term_names(context, rule, with_xi))
        size = np.where(
            np.char.startswith(names, "xi"), np.where(names == "xi", _XI_SIZE, _XI_TERM_SIZE), 1.0
        )
        products = term_scales(*basis.degrees(context, rule).values())
        size[: len(products)] = products
        centre = mean * (names == "const") + _XI_SIZE * sd * (names == "xi") * (rule in basis.SPENDING)
        priors[rule] = Prior("Normal", mu=centre, sigma=sd * size)
        priors[f"{rule}_scale" if student else f"{rule}_sd"] = Prior("HalfNormal", sigma=sd)
        if student:
            priors[f"{rule}_df"] = Prior("Gamma", **_DF)
    if with_xi:
        priors["xi_slope"] = Prior(
            "Normal", mu=np.zeros(len(basis.degrees(context, "xi"))), sigma=_XI_SLOPE_SD
        )
    return priors


def centre_of(priors: Mapping[str, Prior]) -> dict[str, np.ndarray]:
    """Return a start for the optimiser, from the default priors."""
    peak = (_DF["alpha"] - 1) / _DF["beta"]
    return {
        name: np.array(p.arguments.get("mu", p.arguments.get("sigma", peak))) for name, p in priors.items()
    }


class RuleLikelihood:
    """The households under the rules, given the earnings process of ``template``."""

    def __init__(self, template: ConsumptionProcess, households: Households) -> None:
        self.template = template
        self.households = households
        self.rules = [*households.rows, *["xi"] * ("xi_slope" in template.params)]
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
        arrays = {"cells": spells.cells, "scales": np.array([context["scales"][name] for name in VARIABLES])}
        for rule in self.rules:
            rows = households.rows_of(rule)
            age = households.age[rows] + context["earnings"]["years"] * (rule == "assets")
            powers = np.arange(1 + context["uses_age"])
            arrays[f"{rule}_rows"] = rows
            arrays[f"{rule}_age"] = basis.standardised(context, "age", age, bounded=False)[:, None] ** powers
            arrays[f"{rule}_count"] = np.bincount(spells.person[rows], minlength=len(spells.ids)).astype(
                float
            )
        if "xi" in self.rules:
            arrays["entry_means"] = np.array(
                [context["entry_means"][name] for name in basis.degrees(context, "xi")]
            )
        return arrays

    def _of_earnings(self, earnings: NonlinearProcess) -> dict[str, np.ndarray]:
        """The kernel's data after y, but for the offset of epsilon, which depends on it."""
        data = HouseholdFilter(self.households, earnings).data
        parts = (data.latent, data.chain, data.noise, data.schedule)
        return {name: values for part in parts for name, values in part._asdict().items()}

    def _logp(self, data: Mapping[str, Any], values: Any, params: Mapping[str, Any]) -> Any:
        import pytensor.tensor as pt

        from bayesdyn.consumption.rule_ops import RulesLoglik
        from bayesdyn.consumption.rule_terms import Residuals

        by_row = values.reshape((-1, len(VARIABLES)))[data["cells"]]
        residuals = Residuals(self.households.context, data, by_row, params)
        shift = data["offsets"][:, 0]
        given = {**data, "offsets": pt.stack([shift, residuals.y - shift], axis=1)}
        loglik = RulesLoglik().by_person(
            pt.stack([residuals.of(rule) for rule in self.rules], axis=2),
            pt.stack([pt.as_tensor(params.get(f"{rule}_df", np.float64(0))) for rule in self.rules]),
            by_row[:, 0],
            *(given[name] for part in (Latent, HiddenChain, Noise, Schedule) for name in part._fields),
            people=values.shape[0],
        )
        for rule in self.rules:
            loglik += data[f"{rule}_count"] * errors.log_constant(params, rule, pt if rule != "xi" else np)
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
