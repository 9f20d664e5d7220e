"""A fit that can leave a secure server."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.core import checks, summary
from bayesdyn.core.caution import Caution, as_cautions
from bayesdyn.core.estimate import PUBLIC_GROUPS, Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import Process
from bayesdyn.data import publishing
from bayesdyn.data.cells import MIN_CELL
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

_NOTICEABLE = 0.01  # a relative change in an estimate


def without_microdata(fit: Fit, min_cell: int | None) -> Fit:
    """Return the fit without its panel, and with no statistic of fewer than ``min_cell`` people."""
    panel = fit.data if fit.sample_of_register is None else fit.sample_of_register
    if panel is None and "blocks" in fit.provenance and "min_cell" not in fit.provenance:
        raise DataError(
            "Thin cells of a register can be hidden only when its fit is first saved. Fit it again."
        )
    if isinstance(panel, Moments) and "count" in panel.frame:
        return _without_thin_moments(fit, panel, MIN_CELL if min_cell is None else min_cell)
    if not isinstance(panel, Panel):
        if min_cell is not None and min_cell > fit.provenance.get("min_cell", 0):
            raise DataError("min_cell needs the records or moments with a count, and the fit has neither.")
        return fit
    min_cell = check_count("min_cell", MIN_CELL if min_cell is None else min_cell, 1, panel.n_people)
    process = fit.process.disclosed(panel, min_cell)
    groups = _public_groups(fit)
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
    if (fit.checks["people"] < min_cell).any():
        _withhold_thin_checks(estimate, min_cell)
    estimate.cautions = [*estimate.cautions, *_moved(fit.result, estimate)]
    stage = panel.first_stage
    published = None if stage is None else publishing.published(stage, min_cell)
    if stage is not None and published is not None and len(published.coefficients) < len(stage.coefficients):
        estimate.notes.append(
            f"The first stage keeps {len(published.coefficients)} of its {len(stage.coefficients)} coefficients. "
            "The others could tell of too few people."
        )
    provenance = fit.provenance | {"min_cell": min_cell, "data": _rounded(fit.provenance["data"])}
    return Fit(estimate, None, provenance, published)


def _withhold_thin_checks(estimate: Estimate, min_cell: int) -> None:
    """Drop the checks that rest on too few people, and the sentences that quote them."""
    table = estimate.tables[checks.TABLE]
    thin = table["people"] < min_cell
    estimate.tables = estimate.tables | {checks.TABLE: table[~thin]}
    withheld = "The fit has a caution that is withheld, since it quotes a statistic of too few people."
    estimate.cautions = [
        Caution(withheld, caution.code, caution.remedy)
        if any(name in caution for name in table.index[thin])
        else caution
        for caution in as_cautions(estimate.cautions)
    ]


def _without_thin_moments(fit: Fit, moments: Moments, min_cell: int) -> Fit:
    enough = moments.frame["count"].to_numpy() >= check_count("min_cell", min_cell, 1)
    if enough.all():
        return fit
    if not enough.any():
        raise DataError(f"No moment rests on min_cell={min_cell} people.")
    note = f"Saved without the {np.sum(~enough):,} moments that rest on fewer than {min_cell} people."
    # A family's own table of the moments has a row for each.
    tables = {name: table for name, table in fit.tables.items() if name != "moments"}
    estimate = replace(fit.result, notes=[*fit.notes, note], groups=_public_groups(fit), tables=tables)
    return Fit(estimate, moments.select(enough), fit.provenance | {"min_cell": min_cell})


def _public_groups(fit: Fit) -> dict[str, xr.Dataset]:
    return {name: group for name, group in fit.result.groups.items() if name in PUBLIC_GROUPS}


def _rounded(data: dict[str, Any]) -> dict[str, Any]:
    """Round the means of the whole panel. Less those of the cells that are kept, they would give a hidden one."""
    y = 1 - int(np.floor(np.log10(data["s.d. of y"])))
    decimals = {"mean of y": y, "s.d. of y": y, "mean age": 1}
    return data | {name: round(data[name], places) for name, places in decimals.items() if name in data}


def _moved(before: Estimate, after: Estimate) -> list[str]:
    """A caution, if hiding extremes has changed the summary. It must not give away the values that were hidden."""
    old, new = (summary.table(estimate, 0.95)["estimate"] for estimate in (before, after))
    change = (new / old - 1).abs()
    moved = change[change > _NOTICEABLE]
    if moved.empty:
        return []
    return [
        Caution(
            f"Hiding extremes and thin cells moved {len(moved)} of the {len(new)} estimates in the summary, such as "
            f"{moved.idxmax()}, typically by {moved.median():.0%}. Publish those of the fit with its microdata.",
            "moved_by_disclosure",
        )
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
