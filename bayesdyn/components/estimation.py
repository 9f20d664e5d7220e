"""What every estimator of the family does around its search: fix the context, and test its assumptions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.components import assumptions, likelihood, partial_years, targets, timeline
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.distance import normal_draws
from bayesdyn.inference.problem import Problem
from bayesdyn.moments import attrition
from bayesdyn.moments.arrays import PanelArrays

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

_ITERATIONS = 100  # of a likelihood that only serves a caution


def context_for(model: "ErrorComponents", panel: Panel, run: Run) -> ComponentsContext:
    """Return the constants of the full sample in a bootstrap, and otherwise the panel's own."""
    if run.start is not None:
        return run.start.context
    return targets.context_of(model, panel, run.pooled, None if run.earlier is None else run.earlier.context)


def _freed(context: ComponentsContext, free: bool = True) -> ComponentsContext:
    return context | {"free_start": free}


def _starts_from_zero(model: "ErrorComponents", context: ComponentsContext) -> bool:
    return model.ar and not (model.ar_initial or context.get("free_start"))


def with_free_start_if_identified[T](
    context: ComponentsContext, run: Run, attempt: Callable[[ComponentsContext, Run], T]
) -> T:
    try:
        return attempt(context, run)
    except DataError:
        if run.start is not None or not context.get("free_start"):
            raise
        return attempt(_freed(context, False), run)


def check_context(panel: Panel | None, estimate: Estimate) -> None:
    """Caution if careers do not start where the model has them start."""
    context = estimate.process.context
    if panel is not None:
        assumptions.check_origin(estimate, timeline.early_share(panel, context), context)
    if context.get("free_start") is False:
        estimate.cautions.append(
            Caution(
                f"The data have no age, and {len(context['periods'])} periods are too few to estimate the AR(1)'s "
                "initial variance, so it starts from zero in mid-career. That can bias every parameter. Add ages.",
                "no_ages",
            )
        )


def checked(
    model: "ErrorComponents",
    panel: Panel | None,
    context: ComponentsContext,
    run: Run,
    estimator: Callable[[ComponentsContext, Run], Estimate],
    *,
    by_likelihood: bool = False,
) -> Estimate:
    """Estimate, and unless this is a bootstrap replicate, add the cautions that the data call for."""
    estimate = with_free_start_if_identified(context, run, estimator)
    if not run.replicate:
        check_context(panel, estimate)
        assumptions.check_loadings(estimate)
        if _starts_from_zero(model, estimate.process.context):
            sharper = None
            if panel is not None and not by_likelihood:
                sharper = partial(likelihood.fit, model, panel, _freed(context), run, _ITERATIONS)
            assumptions.check_start(estimate, partial(estimator, _freed(context), run), sharper)
    return estimate


def compare_with_likelihood(model: "ErrorComponents", panel: Panel, estimate: Estimate, run: Run) -> None:
    """Caution a fit by minimum distance if attrition moves it."""
    context = estimate.process.context
    assumptions.check_attrition(
        estimate,
        partial_years.full_years(panel, model.experience, context),
        partial(likelihood.fit, model, panel, context, to_quote(run), _ITERATIONS),
    )


def remark_on_blocks(estimate: Estimate, sample: Panel) -> None:
    """Add to a fit of a register's autocovariances what only its records show."""
    process = estimate.process
    context = process.context
    if "origin" in context:
        assumptions.check_origin(estimate, timeline.early_share(sample, context), context)
    own = timeline.describe(sample, process.model.experience, process.model.mean, context.get("origin"))
    estimate.notes += targets.remarks_on_data(timeline.careers(sample, process.model.experience, own), own)
    if (leaving := attrition.measure(sample)).selective:
        text = f"{leaving} That biases minimum distance. Fit a sample of the people as a Panel, with method='ml'."
        estimate.cautions.append(Caution(text, "selective_attrition"))


def compare_with_partial_years(
    model: "ErrorComponents", panel: Panel, estimate: Estimate, refit: Callable[["ErrorComponents"], Estimate]
) -> None:
    """Caution a model without partial years if the panel has them."""
    if not model.partial_years:
        assumptions.check_partial_years(estimate, panel, partial(refit, replace(model, partial_years=True)))
    elif not estimate.process.context["partial_years"]:
        estimate.notes.append(
            "Hardly anybody's spell begins or ends within the panel, so partial_years does nothing."
        )


def plain_likelihood(model: "ErrorComponents", panel: Panel, run: Run) -> Estimate:
    """The likelihood's estimate, without cautions."""
    attempt = partial(likelihood.fit, model, panel, max_iterations=_ITERATIONS)
    return with_free_start_if_identified(context_for(model, panel, run), run, attempt)


def to_quote(run: Run) -> Run:
    """Return the run of a second fit, of which a caution quotes only the estimates."""
    return replace(run, replicate=True, rough=True)


def add_partial_years(estimate: Estimate, panel: Panel, context: ComponentsContext, run: Run) -> None:
    """Give a fit of the full years the means and variances of the partial ones, which need no model."""
    if not context.get("partial_years"):
        return
    model = estimate.process.model
    people = timeline.careers(panel, model.experience, context)
    marked = partial_years.marks(people, context)
    arrays = PanelArrays.of(panel)
    means, variances = partial_years.of_panel(panel, model.experience, context)
    if run.start is None:  # the sample's means hold the partial years'
        added = np.tensordot(means.values, marked, 1)
        fitted = np.isin(people.times, context["periods"])
        by_period = np.average(added[:, fitted], axis=0, weights=arrays.weights[:, fitted])
        shift = {"period": by_period, "constant": by_period.mean(), "zero": 0.0}[model.mean]
        context = context | {"means": (np.array(context["means"]) - shift).tolist()}
    values = {"mean_partial": means.values, "var_partial": np.maximum(variances.values, 0)}
    process = estimate.process = ComponentsProcess(model, estimate.process.params | values, context)
    estimate.notes.append(
        "Partial years are left out of the autocovariances; their effects come from growth."
    )
    if estimate.draws is not None:
        estimate.se |= {"mean_partial": means.se, "var_partial": variances.se}
        terms = np.hstack([means.by_person, variances.by_person])
        centre = np.append(means.values, variances.values)
        drawn = np.hsplit(
            normal_draws(
                centre, panel.clusters.covariance(terms), run.draws_rng(), estimate.draws.sizes["draw"]
            ),
            2,
        )
        earlier = {str(name): draws.values[0] for name, draws in estimate.draws.items()}
        estimate.draws = process.stack(
            earlier | {"mean_partial": drawn[0], "var_partial": np.maximum(drawn[1], 0)}
        )


def checked_problem(
    model: "ErrorComponents",
    panel: Panel,
    run: Run,
    state: Callable[[ComponentsContext, Run], Problem[ComponentsProcess]],
) -> Problem[ComponentsProcess]:
    """Return the Bayesian problem, whose estimates get the cautions of maximum likelihood."""
    problem = with_free_start_if_identified(context_for(model, panel, run), run, state)
    context = problem.template.context

    def finish(estimate: Estimate) -> None:
        if problem.finish is not None:
            problem.finish(estimate)
        check_likelihood(model, panel, context, run, estimate)

    return problem if run.replicate else replace(problem, finish=finish)


def check_likelihood(
    model: "ErrorComponents", panel: Panel, context: ComponentsContext, run: Run, estimate: Estimate
) -> None:
    """Add the cautions of maximum likelihood to an estimate that was found in another way."""
    run = replace(run, start=None)  # the other specifications have other parameters
    check_context(panel, estimate)
    if _starts_from_zero(model, context):
        assumptions.check_start(
            estimate, partial(likelihood.fit, model, panel, _freed(context), run, _ITERATIONS)
        )
    compare_with_partial_years(
        model, panel, estimate, partial(plain_likelihood, panel=panel, run=to_quote(run))
    )
