"""The rules as a PyMC model, and the way the earnings process's uncertainty reaches their draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.consumption import basis
from bayesdyn.consumption.households import LATENT, RULES, Filter, Households
from bayesdyn.consumption.process import PREFIX, ConsumptionProcess
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.priors import Prior
from bayesdyn.inference.bayesian import Problem
from bayesdyn.inference.hermite import term_scales
from bayesdyn.inference.mode import Mode
from bayesdyn.inference.progress import progress

if TYPE_CHECKING:
    from bayesdyn.inference.density import Density

_EARNINGS_DRAWS = {"laplace": 200, "posterior": 500}


def default_priors(context: Mapping[str, Any]) -> dict[str, Prior]:
    """Return priors scaled to each outcome, which shrink a term more the higher its order."""
    priors = {}
    for rule in RULES:
        mean, sd = context["scales"]["c" if rule == "consumption" else "a"]
        size = term_scales(*basis.degrees(context, rule).values())
        priors[rule] = Prior("Normal", mu=mean * (np.arange(len(size)) == 0), sigma=sd * size)
        priors[f"{rule}_sd"] = Prior("HalfNormal", sigma=sd)
    return priors


def _inputs(model: Filter) -> dict[str, np.ndarray]:
    """Everything in the PyMC model that depends on the earnings process."""
    return {"offsets": model.offsets, "density": model.density} | dict(
        zip(("initial", "transition"), model.chain, strict=False)
    )


def problem(spec: Any, households: Households, earnings: Any, start: Mapping[str, Any] | None) -> Problem:
    """Return the model of the rules given one earnings process. Initial assets are normal here."""
    import pymc as pm
    import pytensor.tensor as pt

    from bayesdyn.consumption.ops import RulesLoglik

    context, spells, model = households.context, households.spells, Filter(households, earnings)
    defaults = default_priors(context)
    centre = {name: np.array(p.arguments.get("mu", p.arguments["sigma"])) for name, p in defaults.items()}
    template = ConsumptionProcess(spec, centre | {PREFIX + k: v for k, v in earnings.params.items()}, context)
    priors, coords = defaults | dict(spec.priors), template.parameter_coords()
    designs = {rule: households.latent_design(rule) for rule in RULES}
    with pm.Model(coords={f"{rule}_term": coords[f"{rule}_term"] for rule in RULES}) as graph:
        data = {name: pm.Data(name, value) for name, value in _inputs(model).items()}
        residuals, constant = [], 0.0
        for rule in RULES:
            rows = households.rows[rule]
            coefficients = priors[rule].build(rule, dims=f"{rule}_term", shape=centre[rule].shape)
            sd = priors[f"{rule}_sd"].build(f"{rule}_sd")
            design = designs[rule]
            fitted = pm.Data(f"{rule}_basis", design.reshape(-1, design.shape[-1])) @ coefficients
            outcome = pm.Data(f"{rule}_outcome", np.outer(np.eye(len(design))[0], households.outcome[rule]))
            terms = (outcome - fitted.reshape((len(design), -1))).T / sd
            padded = pt.zeros((len(rows), 6))[:, LATENT[rule]].set(terms)
            residuals.append(pt.zeros((len(spells.y), 6))[pm.Data(f"{rule}_rows", rows)].set(padded))
            constant -= len(rows) * pt.log(np.sqrt(2 * np.pi) * sd)
        layout = {"ages": spells.age_class, "bounds": spells.bounds, "owner": spells.person}
        loglik = RulesLoglik()(
            pt.stack(residuals, axis=1),
            pm.Data("grid", model.z),
            data["offsets"],
            pt.as_tensor(model.hold),
            *(data[name] for name in ("density", "initial", "transition")),
            *(pm.Data(name, value).astype("int64") for name, value in layout.items()),
        )[0]
        pm.Potential("y", loglik.sum() + constant)

    def widen(estimate: Estimate, density: "Density", mode: Mode) -> None:
        """Pair the draws with draws of the earnings process, and move each by what that does to the mode."""
        if spec.earnings.n_draws < 2 or estimate.draws is None:
            return
        others, modes = list(spec.earnings.processes(_EARNINGS_DRAWS[estimate.draws_kind])), []
        with progress("Adding the uncertainty of earnings", len(others)) as advance:
            for other in [*others, earnings]:  # ends with the model as it was
                for name, value in _inputs(Filter(households, other)).items():
                    data[name].set_value(value)
                modes.append(mode.x + mode.factor @ (mode.factor.T @ density(mode.x)[1]))
                advance()
        shape = (estimate.draws.sizes["chain"], estimate.draws.sizes["draw"])
        pairing = np.arange(np.prod(shape)).reshape(shape) % len(others)
        for name, values in density.constrain(np.array(modes), list(centre)).items():
            estimate.draws[name] += (values[:-1] - values[:-1].mean(axis=0))[pairing]
        for name in earnings.params:
            estimate.draws[PREFIX + name].data = np.array([other.params[name] for other in others])[pairing]

    first = {name: (start or centre)[name] for name in centre if start or name not in spec.priors}
    return Problem(graph, template, [first], pointwise=lambda p: model.loglik(p.params, designs), widen=widen)
