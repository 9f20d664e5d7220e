"""The variables of the consumption and asset rules, and their Hermite bases."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import hermite_e

from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import knot_ranks

RANKS = knot_ranks(11)
BOUND = 6.0  # standard deviations of consumption or assets beyond which they are held in a basis
# The paper's degrees. In the asset rule every variable but age is that of the period before.
DEGREES = {
    "consumption": {"a": 2, "eta": 2, "epsilon": 1, "age": 1},
    "assets": {"a": 1, "c": 1, "y": 1, "eta": 1, "age": 1},
    "initial_assets": {"eta": 1, "age": 1},
    "xi": {"a": 1, "eta": 1, "age": 1},
    "observed": {"a": 2, "y": 2, "age": 1},
}


def read_logs(panel: Panel, name: str) -> np.ndarray:
    """Return a column of logs by row of the panel. The log of zero counts as missing."""
    column = panel.column(name)
    cleaned = panel._derive(panel.frame.assign(**{str(column.name): column.replace(-np.inf, np.nan)}))
    values = cleaned.wide_column(name)[panel._person, panel._period]
    seen = values[~np.isnan(values)]
    if len(seen) and np.abs(seen).max() > 100:
        raise DataError(
            f"Column {name!r} reaches {np.abs(seen).max():,.0f}, so it holds levels or a code, not logs. Take "
            "logs first, and leave zero or negative values missing."
        )
    return values


def scales(panel: Panel, consumption: str, assets: str) -> dict[str, Any]:
    """Return each variable's mean and s.d., and the percentiles at which responses are given."""
    columns = {
        "y": panel.frame["y"].to_numpy(),
        "c": read_logs(panel, consumption),
        "a": read_logs(panel, assets),
    }
    for key, name in (("c", consumption), ("a", assets)):
        if len(np.unique(columns[key][~np.isnan(columns[key])])) < 10:
            raise DataError(f"Column {name!r} is empty or nearly constant, so no rule can be fitted to it.")
    age = panel.wide().age
    columns["age"] = np.zeros(len(panel)) if age is None else age[panel._person, panel._period]
    return {
        "scales": {k: [float(np.nanmean(v)), float(np.nanstd(v, ddof=1)) or 1.0] for k, v in columns.items()},
        "percentiles": {
            k: np.nanquantile(columns[k], RANKS, method="hazen").round(4).tolist() for k in ("a", "age")
        },
        "uses_age": bool(np.ptp(columns["age"]) > 0),
    }


def degrees(context: Mapping[str, Any], rule: str) -> dict[str, int]:
    """Return the degree of each variable in a rule."""
    return {name: degree for name, degree in DEGREES[rule].items() if name != "age" or context["uses_age"]}


def standardised(context: Mapping[str, Any], name: str, value: Any, bounded: bool) -> np.ndarray:
    """Return a variable as it enters a basis. Eta and epsilon take the scale of y."""
    mean, sd = context["scales"]["y" if name in ("eta", "epsilon") else name]
    z = (np.asarray(value, dtype=float) - mean * (name != "epsilon")) / sd
    return np.clip(z, -BOUND, BOUND) if bounded and name in ("a", "c") else z


def basis(context: Mapping[str, Any], rule: str, xi: Any = None, **values: Any) -> np.ndarray:
    """Return products of Hermite polynomials, the last variable changing fastest; the values broadcast.

    With a household effect ``xi``, it follows alone and times each variable.
    """
    orders = degrees(context, rule)
    given = [standardised(context, name, values[name], rule != "observed") for name in orders]
    *z, effect = np.broadcast_arrays(*given, 0.0 if xi is None else xi, values["age"])[:-1]

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left[:, None] * right).reshape(-1, left.shape[-1])

    # Terms come first while the products are formed, so that each is one long vector operation.
    terms = reduce(
        product, (hermite_e.hermevander(v.ravel(), d).T for v, d in zip(z, orders.values(), strict=True))
    )
    if xi is not None:
        terms = np.vstack([terms, effect.ravel(), *((effect * v).ravel() for v in z)])
    return terms.T.reshape(*effect.shape, -1)


def term_names(context: Mapping[str, Any], rule: str, heterogeneity: bool = False) -> list[str]:
    """Label the terms of :func:`basis`."""
    orders = degrees(context, rule)
    names = [
        ":".join(f"{name}{d}" for name, d in zip(orders, powers, strict=True) if d) or "const"
        for powers in np.ndindex(*(degree + 1 for degree in orders.values()))
    ]
    return names + (["xi", *(f"xi:{name}1" for name in orders)] if heterogeneity else [])


def mean_slope(
    context: Mapping[str, Any], rule: str, coefficients: np.ndarray, to: str, **values: Any
) -> xr.DataArray:
    """Return a rule's derivative by percentile of assets and age, averaged over the last axis of the values."""
    assets, age = (np.array(context["percentiles"][name]) for name in ("a", "age"))
    at = {"a": assets[:, None, None], "age": age[:, None], **values}
    above, below = (basis(context, rule, **at | {to: at[to] + step}) @ coefficients for step in (1e-4, -1e-4))
    coords = {
        "tau_assets": RANKS,
        "tau_age": RANKS,
        "assets": ("tau_assets", assets),
        "age": ("tau_age", age),
    }
    return xr.DataArray(((above - below) / 2e-4).mean(axis=-1), coords, ("tau_assets", "tau_age"), "response")
