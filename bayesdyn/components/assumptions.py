"""Cautions for assumptions that these data break, each measured by a second fit that does without it."""

from collections.abc import Callable

import numpy as np

from bayesdyn.components import timeline, wald
from bayesdyn.components.timeline import Careers, Context
from bayesdyn.core import summary
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.errors import DataError

_INITIAL_SIGNIFICANT = 2.0  # one-sided, so that 2% of sound fits go on to be measured
_ATTRITION_SIGNIFICANT = 2.6
_MATERIAL = 0.5  # standard errors: a bias this large takes a 95% interval down to 92%
_STRAY_SHARE = 0.02


def _attempt(refit: Callable[[], Estimate]) -> Estimate | None:
    try:
        other = refit()
    except DataError:  # the richer model is not identified
        return None
    return other if other.se else None


def _largest_move(estimate: Estimate, other: Estimate) -> str | None:
    """Say how far the other fit moves the parameter that it moves most, if that is material."""
    ours = summary.table(estimate, 0.95)
    theirs = summary.estimates(other.process).reindex(ours.index)
    moves = ((theirs - ours["estimate"]).abs() / ours["se"]).replace(np.inf, np.nan).dropna()
    if moves.empty or moves.max() < _MATERIAL:
        return None
    name = moves.idxmax()
    return (
        f"{name} from {ours['estimate'][name]:.3g} to {theirs[name]:.3g} ({moves.max():.1f} standard errors)"
    )


def check_start(estimate: Estimate, refit_freed: Callable[[], Estimate]) -> None:
    """Caution if the AR(1) does not start from zero, and take the test for slopes from a fit in which it need not."""
    freed = _attempt(refit_freed)
    if "wald" in estimate.details:
        wald.rest_slopes_on(estimate, None if freed is None else freed.details.get("wald"))
    if freed is None:
        return
    initial = float(freed.process.params["var_ar_initial"])
    if initial > _INITIAL_SIGNIFICANT * freed.se["var_ar_initial"] and (
        move := _largest_move(estimate, freed)
    ):
        estimate.cautions.append(
            f"The model starts the AR(1) from zero at the start of a career, but the data give it a variance of "
            f"{initial:.3g} there. Freeing it moves {move}. Set ar_initial=True."
        )


def selection_statistic(people: Careers) -> tuple[float, float]:
    """Return by how much y is lower before a period in which someone is missing, and that in standard errors.

    Dates are compared with themselves. The oldest are left out, since a sample's age limit removes them.
    """
    y = people.y[:, :-1]
    ages = people.experience[:, None] + np.arange(y.shape[1])
    seen = ~np.isnan(people.y)
    at_risk = seen[:, :-1] & (ages < np.max(np.where(seen[:, 1:], ages, -np.inf), initial=-np.inf))
    counts = np.maximum(at_risk.sum(axis=0), 1)

    def centred(values: np.ndarray) -> np.ndarray:
        values = np.where(at_risk, values, 0.0)
        return (values - values.sum(axis=0) / counts) * at_risk

    leaves = centred(~seen[:, 1:])
    terms = np.sum(leaves * centred(y), axis=1)
    if not terms.any():
        return 0.0, 0.0
    return float(-terms.sum() / np.sum(leaves**2)), float(-terms.sum() / np.linalg.norm(terms))


def check_attrition(estimate: Estimate, people: Careers, refit_by_likelihood: Callable[[], Estimate]) -> None:
    """Caution if who is missing depends on earlier y, which biases autocovariances but not the likelihood."""
    gap, statistic = selection_statistic(people)
    if abs(statistic) < _ATTRITION_SIGNIFICANT:
        return
    other = _attempt(refit_by_likelihood)
    if other is not None and (move := _largest_move(estimate, other)):
        estimate.cautions.append(
            f"Attrition depends on earnings: y is {abs(gap):.2g} {'lower' if gap > 0 else 'higher'} before a period "
            f"in which someone is missing. That biases minimum distance. The likelihood allows for it, and moves "
            f"{move}. Use method='ml'."
        )


def check_origin(estimate: Estimate, early_share: float, context: Context) -> None:
    """Caution if many people are seen before a career is said to start."""
    if early_share > _STRAY_SHARE + 1e-9:
        estimate.cautions.append(
            f"{early_share:.0%} of the people are seen before {timeline.origin_in_words(context)}, where careers "
            "are taken to start, so theirs are counted from too early. Lower entry_age, or drop those rows with "
            "panel.where."
        )
