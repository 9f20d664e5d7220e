"""What a fit must say about a panel's design: nothing in it is ignored in silence."""

from collections.abc import Collection

from bayesdyn.core.estimate import Estimate
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

FEW_EFFECTIVE_PEOPLE = 50


def require_honoured(panel: Panel, honoured: Collection[str], estimator: str) -> None:
    """Refuse weights that the estimator would ignore."""
    if panel.weighted and "weights" not in honoured:
        raise DataError(
            f"{estimator} cannot use survey weights. Choose another method, or read the panel without weights=."
        )


def zeros_caution(panel: Panel, honoured: Collection[str]) -> list[str]:
    """Return the caution, if one is due, that periods without earnings are left out."""
    if not panel.has_zeros or "zeros" in honoured:
        return []
    return [
        f"{panel.zero_share:.1%} of person-periods have no earnings, and are treated as gaps, so the estimate "
        "describes those who work and leaves out the risk of not working. "
        "NonlinearPersistence(nonemployment=True) models it."
    ]


def remark(estimate: Estimate, panel: Panel, honoured: Collection[str]) -> None:
    """Add the notes and cautions that the design calls for."""
    if panel.weighted:
        effective = f"The {panel.n_people:,} people count as {panel.effective_people:,.0f} of equal weight"
        estimate.notes.append(f"The survey weights {panel.weights!r} are used. {effective}.")
        if panel.effective_people < min(FEW_EFFECTIVE_PEOPLE, panel.n_people / 2):
            estimate.cautions.append(
                f"{effective}, too few for the errors to be reliable. Check the largest weights, or trim them."
            )
    estimate.cautions += zeros_caution(panel, honoured)
    if panel.regressions and not panel.owns_first_stage:
        estimate.notes.append("The first stage was run on a larger panel, so a bootstrap holds it fixed.")
