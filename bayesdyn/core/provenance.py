"""What is needed to reproduce a fit."""

import secrets
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from bayesdyn import registry
from bayesdyn.data.clusters import Clusters
from bayesdyn.data.errors import check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.data.periods import CALENDAR_YEARS

PERIOD = "years in a period"  # an entry of the summary of the data, where that is known
_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas")
_version = cache(metadata.version)  # each look-up reads the disk


def fix_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one that can be recorded."""
    return secrets.randbelow(2**31) if seed is None else check_count("seed", seed, 0)


def versions() -> dict[str, str]:
    """Return the versions of the libraries that results depend on."""
    return {"bayesdyn": registry.VERSION} | {name: _version(name) for name in _LIBRARIES}


def data_summary(data: Panel | Moments) -> dict[str, Any]:
    """Summarise the data without any person-level value."""
    if isinstance(data, Moments):
        replicates = 0 if data.replicates is None else len(data.replicates)
        period = (
            {PERIOD: float(data.frame["years_per_period"].iloc[0])}
            if "years_per_period" in data.frame
            else {}
        )
        return {"moments": len(data), "replicates": replicates, **period, "fingerprint": data.fingerprint}
    frame = data.frame
    summary: dict[str, Any] = {
        "people": data.n_people,
        "rows": len(data),
        "first period": int(frame["time"].min()),
        "last period": int(frame["time"].max()),
        "step": data.step,
        "mean of y": float(frame["y"].mean()),
        "s.d. of y": float(frame["y"].std()),
    }
    if data.per_year or data.has_age or frame["time"].between(*CALENDAR_YEARS).all():
        summary[PERIOD] = float(data.years_per_period)
    if data.has_age:
        summary["mean age"] = float(frame["age"].mean())
    if data.weighted:
        summary |= {"weights": data.weights, "effective people": data.effective_people}
    if isinstance(data.clusters, Clusters):
        summary |= {"clustered": str(data.clusters), "clusters": len(np.unique(data.clusters.cluster))}
    if data.has_zeros:
        summary["share without earnings"] = data.zero_share
    return summary | {
        "controls": list(data.controls),
        "dropped": data.dropped,
        "fingerprint": data.fingerprint,
    }


def record(
    data: Panel | Moments, method: str, seed: int, options: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    """Return the provenance of a fit."""
    return {
        "method": method,
        "seed": seed,
        "options": dict(options),
        "seconds": seconds,
        "data": data_summary(data),
        "versions": versions(),
    }
