"""The first-stage regression that removes observables from earnings."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.formula import design_matrix

if TYPE_CHECKING:
    from bayesdyn.data.panel import Panel


def demean(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Subtract its group's mean from each row of a matrix."""
    counts = np.maximum(np.bincount(group), 1)
    means = [np.bincount(group, weights=column) / counts for column in values.T]
    return values - np.column_stack(means)[group] if means else values


def regression_residuals(y: np.ndarray, x: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
    """Return least-squares residuals, absorbing an effect for each group. Collinear columns are harmless."""
    # Scaling before demeaning lets the cut-off discard columns that the group effects absorb.
    x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    if group is not None:
        y, x = demean(y[:, None], group)[:, 0], demean(x, group)
    x = x[:, np.linalg.norm(x, axis=0) > 1e-10]
    return y - x @ np.linalg.lstsq(x, y, rcond=1e-11)[0]


def residualize(panel: "Panel", formula: str, individual_effects: bool) -> "Panel":
    """Carry out :meth:`Panel.residualize`."""
    frame = panel.frame
    design = design_matrix(formula, frame, panel.aliases)
    dropped = dict(panel.dropped)
    if lost := len(frame) - len(design):
        warnings.warn(f"Dropped {lost:,} rows that lack a column of {formula!r}.", DataWarning, stacklevel=3)
        dropped["missing control"] = dropped.get("missing control", 0) + lost
        frame = frame.loc[design.index]
    y = frame["y"].to_numpy()
    group = panel.person_index[design.index] if individual_effects else None
    residual = regression_residuals(y, design.to_numpy(), group)
    if residual.std() <= 1e-10 * y.std():
        raise DataError(f"The formula {formula!r} explains y exactly, so no residual is left.")
    label = formula + (" + individual effects" if individual_effects else "")
    return panel.derive(frame.assign(y=residual), dropped=dropped, controls=(*panel.controls, label))
