"""Reasons why a consumption fit may mislead, measured on its own data."""

import numpy as np
from scipy.stats import chi2

from bayesdyn.consumption import basis
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import group_means, least_squares

_LEVEL = 0.005
_LEAST_SHARE = 0.05  # of the s.d. within households


def period_effects(panel: Panel, name: str) -> list[str]:
    """Return a caution if a column's mean moves with the calendar, which no term of the rules can follow.

    The rules have a slope in age, and within households that cannot be told from a trend in time. So the
    effects are the means by period of what is left after a slope in age across all rows.
    """
    values = basis.read_logs(panel, name)
    seen = ~np.isnan(values)
    weights = panel.row_weights[seen]
    person = panel.person_index[seen]
    _, period = np.unique(panel.period_index[seen], return_inverse=True)
    age = panel.row_ages[seen] if panel.has_age else np.zeros(seen.sum())
    left = least_squares(values[seen], np.column_stack([np.ones(len(age)), age]), weights).residuals
    effects = group_means(left, period, weights)

    # Wald's test that they are all equal, with errors clustered by person.
    mass = np.bincount(period, weights)
    influence = np.zeros((panel.n_people, len(effects)))
    influence[person, period] = weights * (left - effects[period]) / np.maximum(mass, 1e-300)[period]
    usable = np.bincount(period, weights > 0) >= 30
    if usable.sum() < 2:
        return []
    steps = np.diff(effects[usable])
    noise = np.diff(influence[:, usable], axis=1)
    statistic = steps @ np.linalg.pinv(noise.T @ noise, hermitian=True) @ steps
    spread = np.sqrt(np.average(effects[period] ** 2, weights=weights))
    within = np.sqrt(np.average((left - group_means(left, person, weights)[person]) ** 2, weights=weights))
    if chi2.sf(statistic, len(steps)) > _LEVEL or spread < _LEAST_SHARE * within:
        return []
    return [
        f"Column {name!r} still holds period effects: its mean moves by {np.ptp(effects[usable]):.2f} between "
        f"periods, and their s.d. is {spread / within:.0%} of its s.d. within households. The rules have no term "
        "for them, so the responses may be biased. Subtract each period's mean from it first."
    ]
