"""The variables of the consumption and asset rules, and their Hermite bases."""

from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial import hermite_e

from bayesdyn.data import codes, plausibility
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.inference.hermite import tensor, term_labels
from bayesdyn.moments import statistics
from bayesdyn.nonlinear.context import Context as EarningsContext
from bayesdyn.nonlinear.context import mean_and_sd

RANKS = knot_ranks(11)
BOUND = 6.0  # standard deviations of consumption or assets beyond which they are held in a basis
# For MAP and the posterior: the standard deviations of y at which eta and epsilon are held in nonlinear terms.
HOLD = 2.0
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
    cleaned = panel.derive(panel.frame.assign(**{str(column.name): column.replace(-np.inf, np.nan)}))
    values = cleaned.wide_column(name)[panel.person_index, panel.period_index]
    seen = values[~np.isnan(values)]
    if len(seen) and np.abs(seen).max() > 100:
        raise DataError(
            f"Column {name!r} reaches {np.abs(seen).max():,.0f}, so it holds levels or a code, not logs. Take "
            "logs first, and leave zero or negative values missing."
        )
    plausibility.check_covariates(pd.DataFrame({name: seen}), panel.frame.attrs.get(codes.REFUSALS))
    return values


class Scales(TypedDict):
    """The mean and s.d. of each variable, and the percentiles of assets and age at which responses are given."""

    scales: dict[str, list[float]]
    percentiles: dict[str, list[float]]
    uses_age: bool
    hold: NotRequired[float]


class Context(Scales):
    """The constants of a consumption process."""

    earnings: EarningsContext


def scales(panel: Panel, consumption: str, assets: str) -> Scales:
    """Return the constants that standardise the rules' variables."""
    columns = {
        "y": panel.frame["y"].to_numpy(),
        "c": read_logs(panel, consumption),
        "a": read_logs(panel, assets),
        "age": panel.row_ages if panel.has_age else np.zeros(len(panel)),
    }
    for key, name in (("c", consumption), ("a", assets)):
        if len(np.unique(columns[key][~np.isnan(columns[key])])) < 10:
            raise DataError(f"Column {name!r} is empty or nearly constant, so no rule can be fitted to it.")
    result = Scales(scales={}, percentiles={}, uses_age=bool(np.ptp(columns["age"]) > 0))
    for key, column in columns.items():
        values = column[~np.isnan(column)]
        weights = panel.person_weights[panel.person_index][~np.isnan(column)]
        mean, sd = mean_and_sd(values, weights)
        result["scales"][key] = [mean, sd or 1.0]
        if key in ("a", "age"):
            result["percentiles"][key] = _percentiles(values, weights if panel.weighted else None)
    return result


def _percentiles(values: np.ndarray, weights: np.ndarray | None) -> list[float]:
    if weights is None:  # the rule of the paper's programs
        return np.quantile(values, RANKS, method="hazen").round(4).tolist()
    return statistics.quantiles(values, RANKS, weights).round(4).tolist()


def degrees(context: Scales, rule: str) -> dict[str, int]:
    """Return the degree of each variable in a rule."""
    return {name: degree for name, degree in DEGREES[rule].items() if name != "age" or context["uses_age"]}


def standardised(context: Scales, name: str, value: Any, bounded: bool) -> np.ndarray:
    """Return a variable as it enters a basis. Eta and epsilon take the scale of y."""
    mean, sd = context["scales"]["y" if name in ("eta", "epsilon") else name]
    z = (np.asarray(value, dtype=float) - mean * (name != "epsilon")) / sd
    return np.clip(z, -BOUND, BOUND) if bounded and name in ("a", "c") else z


def latent_terms(context: Scales, z: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Return the six terms of consumption in standardised eta and epsilon, as the kernels have them too.

    Unless the nonlinear ones are held, a single extreme wave decides their coefficients, in one way if it
    is eta and in another if it is epsilon. The likelihood then has several peaks.
    """
    hold = context.get("hold", np.inf)
    z_held = np.clip(z, -hold, hold)
    e_held = np.clip(e, -hold, hold)
    square = z_held**2 - 1
    return np.stack(np.broadcast_arrays(1.0, e, z, z_held * e_held, square, square * e_held), axis=-1)


def basis(context: Scales, rule: str, xi: Any = None, **values: Any) -> np.ndarray:
    """Return products of Hermite polynomials, the last variable changing fastest; the values broadcast.

    With a household effect ``xi``, it follows alone and times each variable.
    """
    orders = degrees(context, rule)
    z = {name: standardised(context, name, values[name], rule != "observed") for name in orders}
    factors = {
        name: hermite_e.hermevander(z[name], d).reshape(*z[name].shape, d + 1) for name, d in orders.items()
    }
    if factors.pop("epsilon", None) is not None:
        factors["eta"] = latent_terms(context, z["eta"], z["epsilon"])
    terms = tensor(*factors.values())
    shape = np.broadcast_shapes(terms.shape[:-1], np.shape(values["age"]), np.shape(xi))
    terms = np.broadcast_to(terms, (*shape, terms.shape[-1]))
    if xi is None:
        return terms
    extra = np.stack([np.broadcast_to(xi * value, shape) for value in (1.0, *z.values())], axis=-1)
    return np.concatenate([terms, extra], axis=-1)


def term_names(context: Scales, rule: str, heterogeneity: bool = False) -> list[str]:
    """Label the terms of :func:`basis`."""
    orders = degrees(context, rule)
    return term_labels(orders) + (["xi", *(f"xi:{name}1" for name in orders)] if heterogeneity else [])


def anchors(context: Scales) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return six values of eta and of epsilon, and the map from a rule there to its six latent coefficients."""
    z = np.array([-1.0, -1, 0, 0, 1, 1])
    e = np.array([-1.0, 1, -1, 1, -1, 1])
    mean, sd = context["scales"]["y"]
    return mean + sd * z, sd * e, np.linalg.inv(latent_terms(context, z, e))


def by_percentile(
    context: Scales,
    rule: str,
    coefficients: np.ndarray,
    weights: np.ndarray,
    to: str | None,
    **values: Any,
) -> xr.DataArray:
    """Return a rule, or its derivative in ``to``, by percentile of assets and age, as a weighted sum over values."""
    assets, age = (np.array(context["percentiles"][name]) for name in ("a", "age"))
    at = {"a": assets[:, None, None], "age": age[:, None], **values}
    if to is None:
        result = basis(context, rule, **at) @ coefficients
    else:
        above, below = (basis(context, rule, **at | {to: at[to] + s}) @ coefficients for s in (1e-4, -1e-4))
        result = (above - below) / 2e-4
    coords = {
        "tau_assets": RANKS,
        "tau_age": RANKS,
        "assets": ("tau_assets", assets),
        "age": ("tau_age", age),
    }
    return xr.DataArray(result @ weights, coords, ("tau_assets", "tau_age"), "response")
