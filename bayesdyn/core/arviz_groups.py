"""A fit's draws and data, laid out as ArviZ expects."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.estimate import PLAIN_POSTERIOR, Estimate
from bayesdyn.core.lazy import deferred
from bayesdyn.core.process import Process
from bayesdyn.data.errors import check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

#: The kinds of draws that stand for prior times likelihood.
BAYESIAN_KINDS = ("posterior", "laplace", "approximate")


def person_labels(panel: Panel) -> np.ndarray:
    """Return the ids of a panel in a type that netCDF can store."""
    ids = panel.wide().ids
    return ids.to_numpy() if pd.api.types.is_numeric_dtype(ids) else ids.to_numpy(dtype=str)


def evenly_spaced(total: int, n: int | None) -> list[int]:
    """Return the positions of at most ``n`` of ``total`` draws."""
    count = total if n is None else min(check_count("n", n, 1), total)
    return (np.arange(count) * total // count).tolist()


def processes_at(process: Process, draws: xr.Dataset, n: int | None = None) -> Iterator[Process]:
    """Yield the process at each draw, or at ``n`` evenly spaced draws."""
    total = draws.sizes["chain"] * draws.sizes["draw"]
    arrays = {name: draws[name].values.reshape(total, *value.shape) for name, value in process.params.items()}
    rows = evenly_spaced(total, n)
    return (process.with_params({name: array[row] for name, array in arrays.items()}) for row in rows)


def groups(estimate: Estimate, data: Panel | Moments | None) -> dict[str, xr.Dataset]:
    """Carry out :attr:`Fit.idata`."""
    process = estimate.process
    point = process.stack({name: value[None] for name, value in process.params.items()})
    draws = point if estimate.draws is None else estimate.draws
    kind = "point" if estimate.draws is None else estimate.draws_kind
    found = {"posterior": draws.assign_attrs(kind=kind), **estimate.groups}
    if data is not None and "observed_data" not in found:
        found["observed_data"] = _observed(data)
    if "maxdepth_reached" in (statistics := found.get("sample_stats", xr.Dataset())):
        found["sample_stats"] = statistics.assign(reached_max_treedepth=statistics["maxdepth_reached"])
    # Older files hold log-likelihoods without weights, and without this attribute.
    is_stored = "weighted" in found.get("log_likelihood", xr.Dataset()).attrs
    if isinstance(data, Panel) and process.outcome() and not is_stored:
        scored = estimate.groups.get(PLAIN_POSTERIOR, draws) if kind in BAYESIAN_KINDS else point
        found["log_likelihood"] = _log_likelihood(process, scored, data)
    return found


def _observed(data: Panel | Moments) -> xr.Dataset:
    if isinstance(data, Moments):
        return xr.Dataset({"moments": ("moment", data.frame["value"].to_numpy())}, {"moment": data.labels})
    wide = data.wide()
    return xr.Dataset(
        {"y": (("person", "period"), wide.y)}, {"person": person_labels(data), "period": wide.times}
    )


def _log_likelihood(process: Process, draws: xr.Dataset, panel: Panel) -> xr.Dataset:
    sizes = {"chain": draws.sizes["chain"], "draw": draws.sizes["draw"], "person": panel.n_people}
    coords = {"chain": draws["chain"].values, "draw": draws["draw"].values, "person": person_labels(panel)}
    return xr.Dataset(
        {"y": deferred(partial(_score_draws, process, draws, panel), sizes)},
        coords,
        {"weighted": int(panel.weighted)},
    )


def _score_draws(process: Process, draws: xr.Dataset, panel: Panel) -> np.ndarray:
    score = process.sampled_scorer(panel)
    values = np.empty((draws.sizes["chain"] * draws.sizes["draw"], panel.n_people))
    for row, drawn in zip(values, processes_at(process, draws), strict=True):
        row[:] = score(drawn)
    values *= panel.person_weights
    return values
