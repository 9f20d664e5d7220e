"""Partial insurance in PyMC: the changes in income and consumption are jointly normal."""

from collections.abc import Mapping

import numpy as np

from bayesdyn.consumption import insurance_process as linear
from bayesdyn.consumption.insurance_kernel import normal_loglik
from bayesdyn.consumption.insurance_process import InsuranceProcess
from bayesdyn.core.priors import Prior
from bayesdyn.inference.person_op import PersonLoglik
from bayesdyn.inference.problem import Problem
from bayesdyn.inference.scope import Scope


class NormalLoglik(PersonLoglik):
    """Each person's log density under a normal of mean zero; see ``insurance_kernel.normal_loglik``."""

    kernel = staticmethod(normal_loglik)


def problem(
    start: InsuranceProcess, changes: linear.Changes, priors: Mapping[str, Prior]
) -> Problem[InsuranceProcess]:
    """Return the model, whose observed variable is ``changes``, by person and by variable and date."""
    model = start.model
    shares = linear.sharing(model, start.context, changes.dates)
    values = changes.values

    def draw(rng: np.random.Generator, params: Mapping[str, np.ndarray]) -> np.ndarray:
        matrix = linear.covariance(params, shares, model)
        drawn = rng.multivariate_normal(np.zeros(len(matrix)), matrix, len(values), method="eigh")
        return np.where(np.isnan(values), np.nan, drawn)

    def build(scope: Scope) -> None:
        members, bounds = linear.by_pattern(values)
        patterns = (scope.data("members", members), scope.data("bounds", bounds))
        dims = start.parameter_dims()
        scope.observe(
            "changes",
            values,
            ("person", "change"),
            {name: scope.parameter(name, priors[name], dims.get(name)) for name in start.params},
            logp=lambda x, params: NormalLoglik().by_person(
                linear.covariance(params, shares, model), x, *patterns, people=x.shape[0]
            ),
            draw=draw,
            weights=changes.weights,
        )

    labels = [f"{variable} {date}" for variable in ("earnings", "consumption") for date in changes.dates]
    first = {name: value for name, value in start.params.items() if name not in model.priors}
    return Problem(build, start, [first], coords={"change": labels}, misspecification="normal shocks")
