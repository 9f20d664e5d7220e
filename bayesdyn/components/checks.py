"""The variances on which error components rest, in closed form, and the changes that may mend a miss."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.components import timeline
from bayesdyn.components.autocovariances import GROWTH
from bayesdyn.components.covariance import Levels
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.core.caution import Remedy
from bayesdyn.core.checks import Check, Expected
from bayesdyn.data.panel import Panel
from bayesdyn.moments import variances
from bayesdyn.moments.arrays import PanelArrays, centred
from bayesdyn.moments.base import Statistic

if TYPE_CHECKING:
    from bayesdyn.core.fit import Fit


def against_data(fit: "Fit[ComponentsProcess]", arrays: PanelArrays) -> list[Check]:
    """Levels and growth must both be met: minimum distance leans on the first, and the likelihood on the second."""
    statistics: list[Statistic] = [*variances.of_growth(arrays)]
    if not _is_of_growth(fit):
        statistics[:0] = variances.by_third_of_age(arrays)
    has_records = isinstance(fit.data, Panel)
    check = Check(
        "variances",
        statistics,
        "Its decomposition, forecasts and chains are off by as much.",
        _remedies(fit, has_records),
        "Look at fit.plot('experience') for where it misses, and add the components, age profiles or loadings that "
        "this calls for."
        if has_records
        else "Fit a sample of the people as a Panel, which allows more remedies.",
        explained_by=["estimated_weights"],
    )
    return [check]


def _is_of_growth(fit: "Fit") -> bool:
    if isinstance(fit.data, Panel):
        return bool(fit.provenance["options"].get("differences"))
    return fit.data is not None and fit.data.frame["kind"].iloc[0] == GROWTH


def _remedies(fit: "Fit[ComponentsProcess]", has_records: bool) -> list[Remedy]:
    """The known causes of a gap between levels and growth, each added to those before it."""
    model = fit.model
    steps: list[Remedy] = []
    if has_records and fit.method == "md" and not fit.provenance["options"].get("survey_weights"):
        steps.append({"method": "ml"})
    if model.ar:
        steps.append({"ar_initial": True})
    elif "var_walk" not in model.fixed and not model.walk_degree and not model.priors:
        steps.append({"walk": False, "ar": True, "ar_initial": True})
    if model.transitory:
        steps.append({"ma": True})
    if has_records:
        steps.append({"partial_years": True})
    if model.transitory and not model.transitory_degree and "var_transitory" not in model.fixed:
        steps.append({"transitory_degree": 2})
    return [
        {name: value for step in steps[:count] for name, value in step.items()}
        for count in range(1, len(steps) + 1)
    ]


def expected(
    process: ComponentsProcess, arrays: PanelArrays, statistics: Sequence[Statistic]
) -> list[Expected]:
    """Return the process's statistics on a panel of this design."""
    people = timeline.careers(arrays.panel, process.model.experience, process.context)
    means, added = process.partial_effects(people)
    means = centred(means, arrays.weights)
    entries, cohort = np.unique(people.experience, return_inverse=True)

    @cache
    def covariances(lag: int) -> np.ndarray:
        periods = np.arange(len(people.times) - lag)
        experience = np.maximum(entries[:, None] + periods, 0)
        dates = np.broadcast_to(people.times[periods], experience.shape)
        levels = Levels(process.vector, experience.ravel(), dates.ravel(), np.full(experience.size, lag))
        values = levels.values(process.theta).reshape(experience.shape)[cohort]
        return values + means[:, periods] * means[:, lag:] + (0 if lag else added)

    return [Expected(statistic.implied(arrays, covariances)) for statistic in statistics]
