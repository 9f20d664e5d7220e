"""The table of a fit's parameters."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from bayesdyn.core import arviz_groups, bands
from bayesdyn.core.estimate import SIDE_ERRORS, Estimate
from bayesdyn.core.process import Process


def estimates(process: Process) -> pd.Series:
    """Return the rows of the summary at one process."""
    return bands.flatten(process.reported() or process.label(process.params))


def drawn(estimate: Estimate) -> np.ndarray:
    """Return the rows of the summary at each draw, of shape (draw, row)."""
    process, draws = estimate.process, estimate.draws
    assert draws is not None
    if not process.reported():
        count = draws.sizes["chain"] * draws.sizes["draw"]
        return np.hstack(
            [draws[name].values.reshape(count, value.size) for name, value in process.params.items()]
        )
    rows = (other.reported() or {} for other in arviz_groups.processes_at(process, draws))
    return np.array([np.concatenate([np.ravel(value) for value in row.values()]) for row in rows])


def table(estimate: Estimate, prob: float) -> pd.DataFrame:
    """Carry out :meth:`Fit.summary`."""
    bands.check_prob(prob)
    process, draws = estimate.process, estimate.draws
    rows = estimates(process).to_frame("estimate")
    rows[["se", "lower", "upper"]] = np.nan
    if estimate.se:
        rows["se"] = bands.flatten(process.label(estimate.se))
        uneven = estimate.details.get(SIDE_ERRORS, {})
        sides = [uneven.get(label, (se, se)) for label, se in rows["se"].items()]
        below, above = NormalDist().inv_cdf((1 + prob) / 2) * np.transpose(sides)
        bounds = process.parameter_bounds()
        lower, upper = np.transpose(
            [bounds.get(label.split("[")[0], (-np.inf, np.inf)) for label in rows.index]
        )
        # An estimator without constraints may land outside, and its interval must still hold it.
        rows["lower"] = np.maximum(rows["estimate"] - below, np.minimum(lower, rows["estimate"]))
        rows["upper"] = np.minimum(rows["estimate"] + above, np.maximum(upper, rows["estimate"]))
    elif draws is not None and draws.sizes["chain"] * draws.sizes["draw"] > 1:
        values = drawn(estimate)
        rows["se"] = values.std(axis=0, ddof=1)
        rows["lower"], rows["upper"] = bands.pointwise_band(values, prob)
    kind = None if draws is None else estimate.draws_kind
    if kind == "posterior" and "diagnostics" in estimate.tables:
        rows = rows.join(estimate.tables["diagnostics"][["r_hat", "ess_bulk"]])
    if estimate.flags:
        rows["note"] = [estimate.flags.get(label, "") for label in rows.index]
    rows.attrs = {
        "prob": prob,
        "kind": kind,
        "problems": list(estimate.problems),
        "cautions": list(estimate.cautions),
        "notes": [*estimate.problems, *estimate.cautions, *estimate.notes],
    }
    return rows
