"""The groups of a saved fit that hold its data and its first stage."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.fit import Fit
from bayesdyn.core.storage import codec
from bayesdyn.data.first_stage import PublishedFirstStage, Regression
from bayesdyn.data.formula import formula_columns
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel


def to_groups(fit: Fit) -> dict[str, xr.Dataset]:
    """Return the groups for whichever data the fit has."""
    if isinstance(fit.data, Panel):
        return _panel_groups(fit.data)
    groups = {}
    if isinstance(fit.data, Moments):
        groups["moments"] = codec.table_to_dataset(fit.data.frame)
        if fit.data.series is not None:
            groups["series"] = codec.table_to_dataset(fit.data.series)
        if fit.data.replicates is not None:
            groups["replicates"] = xr.Dataset({"value": (("replicate", "moment"), fit.data.replicates)})
    if isinstance(stage := fit.first_stage, PublishedFirstStage):
        coefficients = codec.table_to_dataset(stage.coefficients.to_frame())
        groups["first_stage"] = coefficients.assign_attrs(formula=stage.formula)
        if stage.mean_profile is not None:
            groups["age_profile"] = codec.table_to_dataset(stage.mean_profile.to_frame())
    return groups


def _panel_groups(panel: Panel) -> dict[str, xr.Dataset]:
    settings = json.dumps(codec.encode(panel.settings()))
    groups = {"panel": codec.table_to_dataset(panel.frame).assign_attrs(settings=settings)}
    if panel.has_zeros:
        groups["zeros"] = codec.table_to_dataset(panel.zero_rows)
    if panel.series is not None:
        groups["series"] = codec.table_to_dataset(panel.series)
    for position, fitted in enumerate(panel.regressions):
        plain = {name: getattr(fitted, name) for name in ("formula", "state", "coefficients", "rows")}
        effects = (
            pd.DataFrame() if fitted.effects is None else fitted.effects.rename_axis("id").to_frame("effect")
        )
        groups[f"regression_{position}"] = codec.table_to_dataset(effects).assign_attrs(
            settings=json.dumps(codec.encode(plain))
        )
    return groups


def _table(tree: xr.DataTree, name: str) -> pd.DataFrame | None:
    return codec.dataset_to_table(tree.children[name].to_dataset()) if name in tree.children else None


def read_data(tree: xr.DataTree) -> Panel | Moments | None:
    """Return the panel or the moments of a saved fit, if it has them."""
    if (frame := _table(tree, "panel")) is not None:
        settings = codec.decode(tree["panel"].attrs["settings"])
        tables: dict[str, Any] = {name: _table(tree, name) for name in ("zeros", "series")}
        return Panel(frame, **settings, **tables, regressions=_regressions(tree))
    if (moments := _table(tree, "moments")) is not None:
        replicates = tree["replicates"]["value"].to_numpy() if "replicates" in tree.children else None
        series = _table(tree, "series")
        return (
            Moments(moments, replicates)
            if series is None
            else Moments(moments, replicates).with_series(series)
        )
    return None


def _regressions(tree: xr.DataTree) -> list[Regression]:
    regressions: list[Regression] = []
    while (effects := _table(tree, name := f"regression_{len(regressions)}")) is not None:
        plain = codec.decode(tree[name].attrs["settings"])
        formula_columns(plain["formula"])
        plain["coefficients"] = np.asarray(plain["coefficients"], dtype=float)
        regressions.append(Regression(**plain, effects=effects.get("effect")))
    return regressions


def read_first_stage(tree: xr.DataTree) -> PublishedFirstStage | None:
    """Return what a fit without microdata kept of its first stage."""
    if (coefficients := _table(tree, "first_stage")) is None:
        return None
    profile = _table(tree, "age_profile")
    formula = tree["first_stage"].attrs["formula"]
    return PublishedFirstStage(
        formula, coefficients.iloc[:, 0], None if profile is None else profile.iloc[:, 0]
    )
