"""A fit that can leave a secure server."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesdyn.core import summary
from bayesdyn.core.estimate import PUBLIC_GROUPS, Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import Process
from bayesdyn.data.cells import MIN_CELL
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel

_NOTICEABLE = 0.01  # a relative change in an estimate


def without_microdata(fit: Fit, min_cell: int | None) -> Fit:
    """Return the fit without its panel, and with no statistic of fewer than ``min_cell`` people."""
    panel = fit.data
    if not isinstance(panel, Panel):
        if min_cell is not None and min_cell > fit.provenance.get("min_cell", 0):
            raise DataError("min_cell needs the records, and the fit is of moments or has no microdata.")
        return fit
    min_cell = check_count("min_cell", MIN_CELL if min_cell is None else min_cell, 1, panel.n_people)
    process = fit.process.disclosed(panel, min_cell)
    groups = {name: group for name, group in fit.result.groups.items() if name in PUBLIC_GROUPS}
    estimate = replace(
        fit.result,
        process=process,
        draws=None if fit.result.draws is None else _follow(fit.result.draws, fit.process, process),
        groups={name: _follow(group, fit.process, process) for name, group in groups.items()},
        notes=[
            *fit.notes,
            f"Saved without microdata: no mean, extreme or category rests on fewer than {min_cell} people.",
        ],
    )
    estimate.cautions = [*fit.cautions, *_moved(fit.result, estimate)]
    stage = panel.first_stage
    published = None if stage is None else stage.published(min_cell)
    return Fit(estimate, None, fit.provenance | {"min_cell": min_cell}, published)


def _moved(before: Estimate, after: Estimate) -> list[str]:
    """A caution, if hiding extremes has changed the summary. It must not give away the values that were hidden."""
    old, new = (summary.table(estimate, 0.95)["estimate"] for estimate in (before, after))
    change = (new / old - 1).abs()
    moved = change[change > _NOTICEABLE]
    if moved.empty:
        return []
    return [
        f"Hiding extremes and thin cells moved {len(moved)} of the {len(new)} estimates in the summary, such as "
        f"{moved.idxmax()}, typically by {moved.median():.0%}. Publish those of the fit with its microdata."
    ]


def _follow(draws: xr.Dataset, before: Process, after: Process) -> xr.Dataset:
    """Give every draw the new value of each entry that was changed, and each label that was withheld."""
    changed = {
        name: draws[name].copy(data=np.where(value == before.params[name], draws[name], value))
        for name, value in after.params.items()
        if name in draws
    }
    labels = {dim: np.asarray(new) for dim, new in after.parameter_coords().items() if dim in draws.coords}
    return draws.assign(changed).assign_coords(labels)
