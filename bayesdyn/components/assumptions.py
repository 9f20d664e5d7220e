"""Cautions for assumptions that these data break, each measured by a second fit that does without it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesdyn.components import partial_years, timeline, wald
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core import summary
from bayesdyn.core.arviz_groups import processes_at
from bayesdyn.core.caution import Caution, as_cautions
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.moments import attrition

_INITIAL_SIGNIFICANT = (
    2.6  # one-sided, as for the other assumptions, which together may caution one sound fit in ten
)
_MATERIAL = 0.5  # standard errors: a bias this large takes a 95% interval down to 92%
_OUTLYING_SHARE = 0.02
_WEIGHTS_SIGNIFICANT = 2.0
_DRAWS = 50
_IMPRECISE_LOADING = 0.5  # a standard error, over the loading: its interval then reaches zero
_PARTIAL_SIGNIFICANT = 2.6  # one-sided and for either of two kinds, so 1% of sound fits go on to be measured


def _attempt(refit: Callable[[], Estimate]) -> Estimate | None:
    try:
        other = refit()
    except DataError:  # the richer model is not identified
        return None
    return other if other.se or not other.problems else None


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
    if freed is None or not freed.se:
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
            Caution(
                "The model starts the AR(1) from zero at the start of a career, but the data give it a variance of "
                f"{float(witness.process.params['var_ar_initial']):.3g} there. Freeing it moves {move}. "
                "Set ar_initial=True.",
                "initial_variance",
                {"ar_initial": True},
            )
        )


def _mean_variance(process: Any) -> float:
    return process.variance_decomposition().sum("component").mean().item()


def check_weights(estimate: Estimate, weights: str, refit_with_equal: Callable[[], Estimate]) -> None:
    """Caution if weights that were estimated from the same data move an estimate (Altonji and Segal, 1996)."""
    other = _attempt(refit_with_equal)
    if other is None or other.draws is None or not estimate.se:
        return
    ours, theirs = (summary.table(each, 0.95) for each in (estimate, other))
    # Were the weights harmless, the two would differ by no more than the noisier one's own error.
    moves = (ours["estimate"] - theirs["estimate"]).abs() / np.maximum(ours["se"], theirs["se"])
    # The bias lowers every variance, so it shows best in their sum.
    drawn = [_mean_variance(process) for process in processes_at(other.process, other.draws, _DRAWS)]
    shortfall = (_mean_variance(other.process) - _mean_variance(estimate.process)) / np.std(drawn)
    if max(moves.max(), shortfall) > _WEIGHTS_SIGNIFICANT and (move := _largest_move(estimate, other)):
        text = (
            f"The {weights} weights are estimated from the same data as the moments, which biases variances towards "
            f"zero, the more so with fat tails. Equal weights move {move}. Use weights='equal'."
        )
        estimate.cautions.append(Caution(text, "estimated_weights", {"weights": "equal"}))


def check_partial_years(estimate: Estimate, panel: Panel, refit_with_them: Callable[[], Estimate]) -> None:
    """Caution if the ends of spells differ from other periods, and allowing for that moves an estimate."""
    process = estimate.process
    people = timeline.careers(panel, process.model.experience, process.context)
    if not (kinds := partial_years.kinds_in(people, process.context)):
        return
    marked = partial_years.marks(people, process.context, kinds)
    means, _ = partial_years.of_panel(
        panel, process.model.experience, process.context | {"partial_years": kinds}
    )
    # People who leave after a bad year lower the last one, so only the starts of spells are evidence.
    starts = np.isin(kinds, ("first", "after_gap"))
    if not (-means.values > _PARTIAL_SIGNIFICANT * means.se)[starts].any():
        return
    other = _attempt(refit_with_them)
    if other is not None and (move := _largest_move(estimate, other)):
        share = marked.any(axis=0).sum() / len(panel)
        drop = -np.average(means.values, weights=marked.sum(axis=(1, 2)))
        text = (
            f"{share:.0%} of the observations begin or end a spell, and y is {drop:.2g} lower in them, as when a year "
            f"is worked in part. The model takes that for shocks; allowing for it moves {move}. "
            "Set partial_years=True."
        )
        estimate.cautions.append(Caution(text, "partial_years", {"partial_years": True}))


def check_loadings(estimate: Estimate) -> None:
    """Caution if a part is so small at the dates whose loadings are 1 that its other loadings have no scale."""
    process = estimate.process
    for part in process.model.loadings if estimate.se else ():
        if (values := process.params.get(f"loading_{part}")) is None:
            continue
        imprecision = np.median(np.nan_to_num(estimate.se[f"loading_{part}"] / values, nan=np.inf))
        if imprecision > _IMPRECISE_LOADING:
            others = tuple(other for other in process.model.loadings if other != part)
            text = (
                f"The {part} part is too small for its loadings to be estimated: they range from {values.min():.2g} to "
                f"{values.max():.2g}, and their standard errors are typically {imprecision:.0%} of their size. They "
                f"may be fitting noise, at one of several optima. Use loadings={others}."
            )
            estimate.cautions.append(Caution(text, "weak_loadings", {"loadings": others}))
            return


def check_attrition(estimate: Estimate, panel: Panel, refit_by_likelihood: Callable[[], Estimate]) -> None:
    """Caution if who is missing depends on earlier y, which biases autocovariances but not the likelihood."""
    if any(caution.code == "partial_years" for caution in as_cautions(estimate.cautions)):
        return  # a partial last year looks like leaving after a bad one
    leaving = attrition.measure(panel)
    other = _attempt(refit_by_likelihood) if leaving.selective else None
    if other is not None and (move := _largest_move(estimate, other)):
        estimate.cautions.append(
            Caution(
                f"{leaving} That biases minimum distance, and not the likelihood, which moves {move}; a misfit of the "
                "model adds to that gap. Use method='ml'.",
                "selective_attrition",
                {"method": "ml"},
            )
        )


def check_origin(estimate: Estimate, early_share: float, context: ComponentsContext) -> None:
    """Caution if many people are seen before a career is said to start."""
    if early_share > _OUTLYING_SHARE + 1e-9:
        estimate.cautions.append(
            Caution(
                f"{early_share:.0%} of the people are seen before {timeline.origin_in_words(context)}, where careers "
                "are taken to start, so theirs are counted from too early. Lower entry_age, or drop those rows with "
                "panel.where.",
                "early_entry",
            )
        )
