"""Handing a fit of residuals a panel that may not have been residualised."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

_FARTHEST_MEAN = 0.5  # of the fitted residuals' standard deviation


def in_terms_of_fit(panel: Panel, fitted: object, summary: Mapping[str, Any]) -> Panel:
    """Return the panel with the fit's first stage applied, unless it has one or holds residuals already.

    A simulated panel, or a file of residuals, records no first stage. It is told from raw earnings by being
    nearer to zero as it stands than with the first stage taken out.

    Parameters
    ----------
    fitted, summary
        The data of the fit, if it has them, and their summary in its provenance.
    """
    if panel.controls or not summary.get("controls"):
        return panel
    reason = "it does not keep the regression"
    if isinstance(fitted, Panel) and fitted.regressions:
        try:
            residuals = panel.with_first_stage_of(fitted)
        except DataError as error:
            reason = f"that regression cannot be applied to it: {error}"
        else:
            return residuals if _mean_square(residuals) < _mean_square(panel) else panel
    if _near_zero(panel, summary.get("s.d. of y", 1.0)):
        return panel
    raise DataError(
        f"This is a fit of the residuals from {' and '.join(summary['controls'])}, but y in this panel averages "
        f"{panel.frame['y'].mean():.3g}, and {reason.rstrip('.')}. Residualize the panel first."
    )


def with_own_first_stage(panel: Panel, fitted: Panel) -> Panel:
    """Return a raw panel with the regressions of a fitted one run on its own rows, and residuals as they are."""
    if panel.controls or _near_zero(panel, float(fitted.frame["y"].std())):
        return panel
    for regression in fitted.regressions:
        panel = panel.residualize(regression.formula, individual_effects=regression.effects is not None)
    return panel


def require_first_stage(panel: Panel, summary: Mapping[str, Any]) -> None:
    """Refuse results in levels where what was taken out of y is not known."""
    if (controls := panel.controls or summary.get("controls")) and not panel.regressions:
        raise DataError(
            f"Levels need the regression on {' and '.join(controls)}, and these residuals do not keep it, as in a "
            "fit saved by version 0.1. Residualize the raw panel again, and pass the result."
        )


def _near_zero(panel: Panel, spread: float) -> bool:
    return abs(panel.frame["y"].mean()) < _FARTHEST_MEAN * spread


def _mean_square(panel: Panel) -> float:
    return float(np.mean(panel.frame["y"] ** 2))
