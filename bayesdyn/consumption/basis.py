"""The variables of the consumption and asset rules, and their Hermite bases."""

from functools import reduce
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial import hermite_e

from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.data.readers import codes, plausibility
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.inference.hermite import tensor, term_labels
from bayesdyn.moments import statistics
from bayesdyn.nonlinear.context import NonlinearContext as EarningsContext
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
    "initial_consumption": {
        "a": 1,
        "eta": 2,
        "epsilon": 1,
        "age": 1,
    },  # with habits, where the last is not known
    "xi": {"a": 1, "eta": 1, "age": 1},
    "observed": {"a": 2, "y": 2, "age": 1},
}
SPENDING = ("consumption", "initial_consumption")
CHOICES = (*SPENDING, "assets")  # the rules that have xi


def read_logs(panel: Panel, name: str) -> np.ndarray:
    """Return a column of logs by row of the panel. The log of zero counts as missing."""
    column = panel.column(name)
    cleaned = panel.derive(panel.frame.assign(**{str(column.name): column.replace(-np.inf, np.nan)}))
    values = cleaned.wide_column(name)[panel.person_index, panel.period_index]
    seen = require_logs(values, name)[~np.isnan(values)]
    plausibility.check_covariates(pd.DataFrame({name: seen}), panel.frame.attrs.get(codes.REFUSALS))
    return values


def require_logs(values: np.ndarray, name: str) -> np.ndarray:
    """Return the values, or raise if they are too large to be logs."""
    if (largest := np.nanmax(np.abs(values), initial=0)) > 100:
        raise DataError(
            f"Column {name!r} reaches {largest:,.0f}, so it holds levels or a code, not logs. Take "
            "logs first, and leave zero or negative values missing."
        )
    return values


class Scales(TypedDict):
    """The mean and s.d. of each variable, and the percentiles of assets and age at which responses are given."""

    scales: dict[str, list[float]]
    percentiles: dict[str, list[float]]
    uses_age: bool
    hold: NotRequired[float]
    habits: NotRequired[bool]
    late_assets: NotRequired[
        bool
    ]  # whether initial assets are a household's first known, as too few enter with any
    effect: NotRequired[bool]  # whether earnings have an individual effect
    zeros: NotRequired[bool]  # and whether they have periods without any
    entry_means: NotRequired[dict[str, float]]  # of what xi depends on, where that is on nodes


class ConsumptionContext(Scales):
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


def rules(context: Scales) -> tuple[str, ...]:
    """Return the rules that have an observed outcome."""
    return (
        "consumption",
        "assets",
        "initial_assets",
        *["initial_consumption"] * context.get("habits", False),
    )


def added_terms(context: Scales, rule: str) -> list[str]:
    """Return the terms that enter a rule alone: last period's consumption, having no earnings, and their effect."""
    has = {
        "habit": context.get("habits") and rule == "consumption",
        "out": context.get("zeros") and rule in CHOICES,
        "effect": context.get("effect") and rule in rules(context),
    }
    return [name for name, present in has.items() if present]


def degrees(context: Scales, rule: str) -> dict[str, int]:
    """Return the degree of each variable in a rule."""
    return {name: degree for name, degree in DEGREES[rule].items() if name != "age" or context["uses_age"]}


def standardised(context: Scales, name: str, value: Any, bounded: bool) -> np.ndarray:
    """Return a variable as it enters a basis. The parts of y take its scale, and a habit that of consumption."""
    if name == "out":
        return np.asarray(value, dtype=float)
    key = {"eta": "y", "epsilon": "y", "effect": "y", "habit": "c"}.get(name, name)
    mean, sd = context["scales"][key]
    z = (np.asarray(value, dtype=float) - mean * (name not in ("epsilon", "effect"))) / sd
    return np.clip(z, -BOUND, BOUND) if bounded and key in ("a", "c") else z


def entry_means(context: Scales, panel: Panel, assets: str) -> dict[str, float]:
    """Return the standardised means of assets, eta and age in the households' first periods."""
    first = np.flatnonzero(np.diff(panel.person_index, prepend=-1))
    age = panel.row_ages if panel.has_age else np.zeros(len(panel))
    means = {}
    for name, values in {
        "a": read_logs(panel, assets),
        "eta": panel.frame["y"].to_numpy(),
        "age": age,
    }.items():
        z = np.ma.masked_invalid(standardised(context, name, values[first], True))
        means[name] = float(np.ma.filled(np.ma.average(z, weights=panel.person_weights), 0))
    return means


def xi_mean(context: Scales, slopes: np.ndarray, **values: Any) -> np.ndarray:
    """Return the mean of a xi on nodes, given assets, eta and age on entry. Missing assets count as average."""
    parts = [
        slope * np.nan_to_num(standardised(context, name, values[name], True) - context["entry_means"][name])
        for slope, name in zip(slopes, degrees(context, "xi"), strict=True)
    ]
    return reduce(np.add, parts)


def latent_terms(context: Scales, z: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Return the six terms of consumption in standardised eta and epsilon, as the kernels have them too.

    Unless the nonlinear ones are held, a single extreme wave decides their coefficients, in one way if it
    is eta and in another if it is epsilon. The likelihood then has several local maxima.
    """
    hold = context.get("hold", np.inf)
    z_held = np.clip(z, -hold, hold)
    e_held = np.clip(e, -hold, hold)
    square = z_held**2 - 1
    return np.stack(np.broadcast_arrays(1.0, e, z, z_held * e_held, square, square * e_held), axis=-1)


def basis(context: Scales, rule: str, xi: Any = None, **values: Any) -> np.ndarray:
    """Return products of Hermite polynomials, the last variable changing fastest; the values broadcast.

    The :func:`added_terms` follow, at 0 in the basis unless given. With a household effect ``xi``, it comes last,
    alone and times each variable.
    """
    orders = degrees(context, rule)
    z = {name: standardised(context, name, values[name], rule != "observed") for name in orders}
    factors = {
        name: hermite_e.hermevander(z[name], d).reshape(*z[name].shape, d + 1) for name, d in orders.items()
    }
    if factors.pop("epsilon", None) is not None:
        factors["eta"] = latent_terms(context, z["eta"], z["epsilon"])
    terms = tensor(*factors.values())
    extra = [
        standardised(context, name, values[name], True) if name in values else 0.0
        for name in added_terms(context, rule)
    ]
    extra += [] if xi is None else [xi * value for value in (1.0, *z.values())]
    shape = np.broadcast_shapes(terms.shape[:-1], np.shape(values["age"]), *map(np.shape, extra))
    terms = np.broadcast_to(terms, (*shape, terms.shape[-1]))
    if not extra:
        return terms
    return np.concatenate(
        [terms, np.stack([np.broadcast_to(value, shape) for value in extra], axis=-1)], axis=-1
    )


def term_names(context: Scales, rule: str, heterogeneity: bool = False) -> list[str]:
    """Label the terms of :func:`basis`."""
    orders = degrees(context, rule)
    in_xi = ["xi", *(f"xi:{name}1" for name in orders)] if heterogeneity and rule in CHOICES else []
    return term_labels(orders) + added_terms(context, rule) + in_xi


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
