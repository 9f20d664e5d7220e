"""Cautions for assumptions that these data break, each measured by a second fit that does without it."""

from collections.abc import Callable

import numpy as np

from bayesdyn.components import timeline, wald
from bayesdyn.components.timeline import Context
from bayesdyn.core import summary
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.moments import attrition

_INITIAL_SIGNIFICANT = 2.0  # one-sided, so that 2% of sound fits go on to be measured
_MATERIAL = 0.5  # standard errors: a bias this large takes a 95% interval down to 92%
_STRAY_SHARE = 0.02
_DOUBTFUL_P_VALUES = (1e-4, 0.05)  # without ages, under 3% of true nulls fall below the first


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


def _finds_initial_variance(freed: Estimate | None) -> bool:
    if freed is None:
        return False
    return bool(freed.process.params["var_ar_initial"] > _INITIAL_SIGNIFICANT * freed.se["var_ar_initial"])


def check_start(
    estimate: Estimate, refit_freed: Callable[[], Estimate], sharper: Callable[[], Estimate] | None = None
) -> None:
    """Caution if the AR(1) does not start from zero, and take the test for slopes from a fit in which it need not.

    ``sharper`` is a more precise estimator of the freed model. Minimum distance on its own finds a start that
    biases it by six standard errors less than half of the time.
    """
    freed = _attempt(refit_freed)
    if "wald" in estimate.details:
        wald.rest_slopes_on(estimate, None if freed is None else freed.details.get("wald"))
    move = None if freed is None else _largest_move(estimate, freed)
    if freed is None or move is None:
        return
    witness = freed if sharper is None else _attempt(sharper)
    if witness is not None and _finds_initial_variance(witness):
        estimate.cautions.append(
            "The model starts the AR(1) from zero at the start of a career, but the data give it a variance of "
            f"{float(witness.process.params['var_ar_initial']):.3g} there. Freeing it moves {move}. "
            "Set ar_initial=True."
        )


def check_slope_test(estimate: Estimate) -> None:
    """Caution if slopes are found narrowly in data without ages, where the Wald test rejects too often."""
    tests = estimate.tables.get("Wald tests")
    context = estimate.process.context
    ageless = context.get("clock") == "time" or "free_start" in context  # a table has only the second sign
    if not ageless or tests is None or wald.NO_SLOPES not in tests.index:
        return
    p_value = tests["p_value"][wald.NO_SLOPES]
    decisive, significant = _DOUBTFUL_P_VALUES
    if decisive < p_value < significant:
        estimate.cautions.append(
            f"The test for slopes rejects (p = {p_value:.2g}), but without ages slopes are hard to tell from a "
            "persistent AR(1). On simulated panels of 6 to 10 periods with no slopes, it rejects 10% to 21% of "
            "the time at the 5% level. Do not read this as evidence of slopes; add ages."
        )


def check_attrition(estimate: Estimate, panel: Panel, refit_by_likelihood: Callable[[], Estimate]) -> None:
    """Caution if who is missing depends on earlier y, which biases autocovariances but not the likelihood."""
    leaving = attrition.measure(panel)
    other = _attempt(refit_by_likelihood) if leaving.selective else None
    if other is not None and (move := _largest_move(estimate, other)):
        estimate.cautions.append(
            f"{leaving} That biases minimum distance, and not the likelihood, which moves {move}; a misfit of the "
            "model adds to that gap. Use method='ml'."
        )


def check_origin(estimate: Estimate, early_share: float, context: Context) -> None:
    """Caution if many people are seen before a career is said to start."""
    if early_share > _STRAY_SHARE + 1e-9:
        estimate.cautions.append(
            f"{early_share:.0%} of the people are seen before {timeline.origin_in_words(context)}, where careers "
            "are taken to start, so theirs are counted from too early. Lower entry_age, or drop those rows with "
            "panel.where."
        )
