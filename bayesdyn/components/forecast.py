"""Forecasts by normal conditioning."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.components import timeline
from bayesdyn.components.covariance import Levels
from bayesdyn.components.filtering import GaussianFilter
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.components.process import ComponentsProcess


def paths(
    process: "ComponentsProcess", panel: Panel, horizon: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    r"""Draw the future :math:`f` given the past :math:`p`, whose mean is :math:`\Sigma_{fp}\Sigma_{pp}^{-1} y_p`.

    People who share their entry and their gaps share the matrices. The future is of full years.
    """
    people = timeline.careers(panel, process.model.experience, process.context)
    groups = GaussianFilter.of(process.vector, people).groups
    offsets, added = process.partial_effects(people)
    deviations = people.y - offsets
    values = rng.standard_normal((len(people.y), draws, horizon))
    for experience in np.unique(groups.experience):
        cohort = np.flatnonzero(groups.experience == experience)
        first = int(groups.seen[cohort].any(axis=0).argmax())
        periods = np.arange(first, len(people.times) + horizon)
        dates = people.times[0] + people.step * periods
        covariance = _covariance(process, experience + periods, dates)
        means = timeline.mean_at(process.context, dates)
        for group in cohort:
            members = groups.members[groups.bounds[group] : groups.bounds[group + 1]]
            past = np.flatnonzero(groups.seen[group, first:])
            future = past[-1] + 1 + np.arange(horizon)
            slopes, root = _condition(covariance, past, future, added[members[0], first + past])
            expected = means[future] + deviations[np.ix_(members, first + past)] @ slopes
            values[members] = expected[:, None] + values[members] @ root.T
    return values


def _covariance(process: "ComponentsProcess", experience: np.ndarray, dates: np.ndarray) -> np.ndarray:
    earlier, later = np.triu_indices(len(dates))
    matrix = np.empty((len(dates), len(dates)))
    moments = Levels(process.vector, experience[earlier], dates[earlier], later - earlier)
    matrix[earlier, later] = matrix[later, earlier] = moments.values(process.theta)
    return matrix


def _condition(
    covariance: np.ndarray, past: np.ndarray, future: np.ndarray, partial_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The regression of the future on the past, and a root of the covariance that is left."""
    across = covariance[np.ix_(past, future)]
    try:
        slopes = np.linalg.solve(covariance[np.ix_(past, past)] + np.diag(partial_variances), across)
    except np.linalg.LinAlgError:
        raise DataError(
            "The process gives these histories zero density. It needs a transitory shock."
        ) from None
    values, vectors = np.linalg.eigh(covariance[np.ix_(future, future)] - across.T @ slopes)
    return slopes, vectors * np.sqrt(np.maximum(values, 0))
