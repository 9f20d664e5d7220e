"""Minimum distance with its comparisons, and the joint fit of groups."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from bayesdyn.components import (
    assumptions,
    estimation,
    likelihood,
    minimum_distance,
    partial_years,
    shared,
    targets,
)
from bayesdyn.components.minimum_distance import CovarianceDistance, DistanceSettings
from bayesdyn.components.objective import Objective
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents


class Targeted(NamedTuple):
    """Which autocovariances are matched."""

    differences: bool = False
    survey_weights: str | None = None
    max_lag: int | None = None


def _covariances(
    model: "ErrorComponents", data: Panel | Moments, targeted: Targeted, context: ComponentsContext
) -> targets.SampleCovariances:
    if isinstance(data, Panel):
        return targets.from_panel(model, data, context, **targeted._asdict())
    sample = targets.from_moments(model, data, targeted.max_lag)
    if targeted.survey_weights is not None or targeted.differences > sample.differences:
        raise DataError("Give differences and survey_weights when the table is made, not when it is fitted.")
    return replace(sample, context=context)


def _distance(
    model: "ErrorComponents",
    data: Panel | Moments,
    targeted: Targeted,
    settings: DistanceSettings,
    context: ComponentsContext,
    run: Run,
) -> CovarianceDistance:
    vector = ParameterVector(model, partial_years.without(context) if model.partial_years else context)
    return CovarianceDistance(vector, _covariances(model, data, targeted, context), run, settings)


def by_distance(
    model: "ErrorComponents", data: Panel | Moments, targeted: Targeted, settings: DistanceSettings, run: Run
) -> Estimate:
    """Fit the autocovariances, and caution where other weights, partial years or the likelihood disagree."""

    def estimate(
        model: "ErrorComponents", settings: DistanceSettings, context: ComponentsContext, run: Run
    ) -> Estimate:
        result = minimum_distance.fit(_distance(model, data, targeted, settings, context, run))
        if isinstance(data, Panel):
            estimation.add_partial_years(result, data, context, run)
        return result

    def context_of(model: "ErrorComponents") -> ComponentsContext:
        if isinstance(data, Moments):
            return targets.from_moments(model, data, targeted.max_lag).context
        return estimation.context_for(model, data, run)

    def unchecked(model: "ErrorComponents", settings: DistanceSettings, run: Run) -> Estimate:
        attempt = partial(estimate, model, settings)
        return estimation.with_free_start_if_identified(context_of(model), run, attempt)

    panel = data if isinstance(data, Panel) else None
    result = estimation.checked(model, panel, context_of(model), run, partial(estimate, model, settings))
    if run.replicate:
        return result
    if settings.weights in minimum_distance.ESTIMATED:
        equally = partial(unchecked, model, settings._replace(weights="equal"), run)
        assumptions.check_weights(result, settings.weights, equally)
    if panel is not None:
        refit = partial(unchecked, settings=settings, run=estimation.to_quote(run))
        estimation.compare_with_partial_years(model, panel, result, refit)
        if targeted.survey_weights is None:
            estimation.compare_with_likelihood(model, panel, result, run)
    return result


def jointly(
    model: "ErrorComponents",
    groups: Mapping[Hashable, Panel],
    names: Sequence[str],
    method: str,
    run: Run,
    **options: Any,
) -> dict[Hashable, Estimate]:
    """Estimate the groups with the named parameters in common."""
    if method not in ("md", "ml") or options.get("constrained") is False:
        raise ValueError("Groups share parameters by method='md' within the constraints, or by method='ml'.")
    targeted = Targeted(**{name: options.pop(name) for name in Targeted._fields if name in options})
    settings = minimum_distance.checked_settings(**options)
    contexts = {label: estimation.context_for(model, panel, run) for label, panel in groups.items()}
    objectives: dict[Hashable, Objective] = {
        label: likelihood.GaussianLikelihood(model, panel, contexts[label], run)
        if method == "ml"
        else _distance(model, panel, targeted, settings, contexts[label], run)
        for label, panel in groups.items()
    }
    estimates = shared.fit(objectives, names, run.draws_rng())
    for label, estimate in estimates.items():
        if method == "md":
            estimation.add_partial_years(estimate, groups[label], contexts[label], run)
        estimation.check_context(groups[label], estimate)
    return estimates
