"""What every estimator of the family does around its search: fix the context, and test its assumptions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from bayesdyn.components import assumptions, likelihood, targets, timeline
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.components.timeline import Context
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.problem import Problem

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

_ITERATIONS = 100  # of a likelihood that only serves a caution


def context_for(model: "ErrorComponents", panel: Panel, run: Run) -> Context:
    """Return the constants of the full sample in a bootstrap, and otherwise the panel's own."""
    if run.start is not None:
        return run.start.context
    return targets.context_of(model, panel, run.pooled, None if run.earlier is None else run.earlier.context)


def _freed(context: Context, free: bool = True) -> Context:
    return context | {"free_start": free}


def _starts_from_zero(model: "ErrorComponents", context: Context) -> bool:
    return model.ar and not (model.ar_initial or context.get("free_start"))


def _with_free_start_if_identified[T](context: Context, run: Run, attempt: Callable[[Context, Run], T]) -> T:
    try:
        return attempt(context, run)
    except DataError:
        if run.start is not None or not context.get("free_start"):
            raise
        return attempt(_freed(context, False), run)


def _check_context(panel: Panel | None, estimate: Estimate) -> None:
    context = estimate.process.context
    if panel is not None:
        assumptions.check_origin(estimate, timeline.early_share(panel, context), context)
    if context.get("free_start") is False:
        estimate.cautions.append(
            f"The data have no age, and {len(context['periods'])} periods are too few to estimate the AR(1)'s "
            "initial variance, so it starts from zero in mid-career. That can bias every parameter. Add ages."
        )


def checked(
    model: "ErrorComponents",
    panel: Panel | None,
    context: Context,
    run: Run,
    estimator: Callable[[Context, Run], Estimate],
    *,
    by_likelihood: bool = False,
) -> Estimate:
    """Estimate, and unless this is a bootstrap replicate, add the cautions that the data call for."""
    estimate = _with_free_start_if_identified(context, run, estimator)
    if not run.replicate:
        _check_context(panel, estimate)
        if _starts_from_zero(model, estimate.process.context):
            sharper = None
            if panel is not None and not by_likelihood:
                sharper = partial(likelihood.fit, model, panel, _freed(context), run, _ITERATIONS)
            assumptions.check_start(estimate, partial(estimator, _freed(context), run), sharper)
        assumptions.check_slope_test(estimate)
    return estimate


def compare_with_likelihood(model: "ErrorComponents", panel: Panel, estimate: Estimate, run: Run) -> None:
    """Caution a fit by minimum distance if attrition moves it."""
    context = estimate.process.context
    assumptions.check_attrition(
        estimate, panel, partial(likelihood.fit, model, panel, context, run, _ITERATIONS)
    )


def checked_problem(
    model: "ErrorComponents",
    panel: Panel,
    run: Run,
    state: Callable[[Context, Run], Problem[ComponentsProcess]],
) -> Problem[ComponentsProcess]:
    """Return the Bayesian problem, whose estimates get the cautions of maximum likelihood."""
    problem = _with_free_start_if_identified(context_for(model, panel, run), run, state)
    context = problem.template.context
    by_likelihood = partial(likelihood.fit, model, panel, run=run, max_iterations=_ITERATIONS)

    def finish(estimate: Estimate) -> None:
        if problem.finish is not None:
            problem.finish(estimate)
        _check_context(panel, estimate)
        if _starts_from_zero(model, context):
            assumptions.check_start(estimate, partial(by_likelihood, _freed(context)))

    return problem if run.replicate else replace(problem, finish=finish)
