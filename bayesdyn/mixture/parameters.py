"""The parameters of a specification: their shapes, limits and priors."""

from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.core.priors import Prior
from bayesdyn.data.errors import check_choice
from bayesdyn.mixture.context import MixtureContext

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

SHOCKS = ("persistent", "transitory")
_LOGIT_TERMS = ("1", "t", "z", "t z", "was_out")
_SUM_TOLERANCE = 1e-6


def normals_of(model: "MixtureShocks") -> dict[str, int]:
    """Return the number of normals in each shock."""
    return {"persistent": model.persistent_normals, "transitory": model.transitory_normals}


def plain_dims(model: "MixtureShocks") -> dict[str, tuple[str, ...]]:
    """Return the dimensions of each parameter that a formula can move."""
    dims: dict[str, tuple[str, ...]] = {"rho": (), "sd_initial": (), "sd_alpha": ()}
    dims |= {"sd_beta": (), "corr_alpha_beta": ()} if model.slope else {}
    dims |= {"theta": ()} if model.ma else {}
    for shock in SHOCKS:
        dims |= {f"{part}_{shock}": (f"{shock}_normal",) for part in ("chance", "mean", "sd")}
        dims |= {f"volatility_{shock}": ()} if model.volatility else {}
    dims |= {"nonemployment": ("logit_term",)} if model.nonemployment else {}
    dims |= {"sd_propensity": ()} if model.long_spells else {}
    return dims | {"profile": ("profile_term",)}


def constants(model: "MixtureShocks") -> dict[str, np.ndarray]:
    """Return the chance and the mean of a shock that is a single normal."""
    single = [shock for shock, count in normals_of(model).items() if count == 1]
    return {
        f"{part}_{shock}": np.array([value])
        for shock in single
        for part, value in (("chance", 1.0), ("mean", 0.0))
    }


def formula_keys(model: "MixtureShocks") -> dict[str, str]:
    """Return the key of ``varying`` that moves each parameter. A shock's own name stands for its overall mean."""
    movable = [*SHOCKS, *(name for name in plain_dims(model) if name not in constants(model))]
    keys: dict[str, str] = {}
    for key in model.varying:
        check_choice("key of varying:", key, movable)
        for name in movable:
            moves = name == key or (key in SHOCKS and name.endswith(f"_{key}"))
            if moves and keys.setdefault(name, key) != key:
                raise ValueError(f"varying has both {keys[name]!r} and {key!r}, which overlap. Keep one.")
    return keys


def dims_of(model: "MixtureShocks", with_partial: bool) -> dict[str, tuple[str, ...]]:
    """Return the dimensions of every parameter, in the order of the summary."""
    dims = plain_dims(model)
    for name, key in formula_keys(model).items():
        part, _, shock = name.partition("_")
        rows = {"chance": (f"{shock}_wider",), "mean": (f"{shock}_wider",), "sd": dims.get(name, ())}
        dims[f"{name}_on"] = (*rows.get(part, ()), f"{key}_covariate")
    return dims | (dict.fromkeys(("mean_partial", "sd_partial"), ("partial_year",)) if with_partial else {})


def coords_of(model: "MixtureShocks", context: MixtureContext) -> dict[str, list[Any]]:
    """Return the labels of the dimensions. The last, narrowest normal is the one that the wider are set against."""
    coords: dict[str, list[Any]] = {
        "profile_term": ["1", "t", "t^2"],
        "logit_term": list(_LOGIT_TERMS[: 4 + model.long_spells]),
        "partial_year": context["partial"],
    }
    for shock, count in normals_of(model).items():
        coords |= {f"{shock}_normal": list(range(count)), f"{shock}_wider": list(range(count - 1))}
    return coords | {f"{key}_covariate": design["terms"] for key, design in context["designs"].items()}


def shapes_of(model: "MixtureShocks", context: MixtureContext) -> dict[str, tuple[int, ...]]:
    """Return the shape of every parameter."""
    coords = coords_of(model, context)
    dims = dims_of(model, bool(context["partial"]))
    return {name: tuple(len(coords[dim]) for dim in own) for name, own in dims.items()}


def bounds_of(name: str) -> tuple[float, float]:
    """Return the lowest and highest value of a parameter."""
    limits = {"sd": (0.0, np.inf), "volatility": (0.0, np.inf), "chance": (0.0, 1.0), "corr": (-1.0, 1.0)}
    free = (-np.inf, np.inf)
    return free if name.endswith("_on") else limits.get(name.split("_")[0], free)


def checked(name: str, value: ArrayLike, shape: tuple[int, ...] | None) -> np.ndarray:
    """Return a value in its parameter's shape, if that is known, or raise if it is impossible."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or (shape is not None and array.shape not in ((), shape)):
        wanted = f"finite numbers of shape {shape}" if shape else "finite"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    array = np.broadcast_to(array, array.shape if shape is None else shape)
    lower, upper = bounds_of(name)
    if np.any((array < lower) | (array > upper)):
        raise ValueError(f"{name} must lie between {lower:g} and {upper:g}, so it cannot be {value!r}.")
    part, _, shock = name.partition("_")
    if shock in SHOCKS and part == "chance" and (abs(array.sum() - 1) > _SUM_TOLERANCE or array.min() <= 0):
        raise ValueError(f"{name} must be positive and add up to 1, not {value!r}.")
    if shock in SHOCKS and part == "sd" and np.any(np.diff(array.ravel()) > 0):
        raise ValueError(f"{name} must have the widest normal first, not {value!r}.")
    return array


def free_names(name: str) -> tuple[str, ...]:
    """Return the variables that have the priors of a parameter. Those of a shock keep its normals in order."""
    part, _, shock = name.partition("_")
    parts = {"chance": ("odds",), "mean": ("gap",), "sd": ("widest", "narrowing")}
    return tuple(f"{free}_{shock}" for free in parts[part]) if shock in SHOCKS and part in parts else (name,)


def of_normals(name: str, known: Mapping[str, Any], xp: ModuleType) -> Any:
    """Return a shock's chances, means or s.d.s from those variables, which may have leading axes of draws."""
    part, _, shock = name.partition("_")

    def then(values: Any, last: float) -> Any:
        return xp.concatenate([values, last + 0 * values[..., :1]], axis=-1)

    if part == "chance":
        odds = xp.exp(then(known[f"odds_{shock}"], 0.0))
        return odds / odds.sum(axis=-1, keepdims=True)
    if part == "mean":
        gaps = then(known[f"gap_{shock}"], 0.0)
        return gaps - (known[f"chance_{shock}"] * gaps).sum(axis=-1, keepdims=True)
    widest = known[f"widest_{shock}"][..., None]
    if f"narrowing_{shock}" not in known:
        return widest
    narrower = widest * xp.exp(xp.cumsum(xp.log(known[f"narrowing_{shock}"]), axis=-1))
    return xp.concatenate([widest, narrower], axis=-1)


def free_values(params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the values of those variables."""
    values = dict(params)
    for shock in SHOCKS:
        chance, mean, sd = (values.pop(f"{part}_{shock}") for part in ("chance", "mean", "sd"))
        values[f"odds_{shock}"] = np.log(chance[:-1] / chance[-1])
        values[f"gap_{shock}"] = mean[:-1] - mean[-1]
        values[f"widest_{shock}"] = sd[0]
        values[f"narrowing_{shock}"] = sd[1:] / np.maximum(sd[:-1], np.finfo(float).tiny)
    return values


def usual_values(
    model: "MixtureShocks", context: MixtureContext, y_sd: float, growth_sd: float, log_odds: float
) -> dict[str, Any]:
    """Return symmetric shocks of a usual size, from which a search can start. ``log_odds`` are of no earnings."""
    span = context["ages"][1] - context["ages"][0]
    values: dict[str, Any] = {
        "rho": 0.93 ** context["years"],
        "sd_initial": 0.5 * y_sd,
        "sd_alpha": 0.4 * y_sd,
        "sd_beta": 0.3 * y_sd / span,
        "sd_propensity": 1.0,
        "sd_partial": growth_sd,
        "nonemployment": [log_odds, 0, -1 / y_sd, 0, 1][: 4 + model.long_spells],
    }
    for shock, count in normals_of(model).items():
        values[f"chance_{shock}"] = 3.0 ** np.arange(count) / np.sum(3.0 ** np.arange(count))
        values[f"sd_{shock}"] = growth_sd * np.geomspace(0.8 if count > 1 else 0.5, 0.2, count)
        values[f"volatility_{shock}"] = 0.3
    values["sd_persistent"] = values["sd_persistent"] / np.sqrt(model.subperiods)
    return values


def default_priors(
    model: "MixtureShocks", context: MixtureContext, y_mean: float, y_sd: float, growth_sd: float
) -> dict[str, Prior]:
    """Return weak priors, in the units of y and of its growth, for whatever is estimated."""
    span = context["ages"][1] - context["ages"][0] + context["years"]
    logit_sd = np.array([3, 3 / span, 5 / y_sd, 10 / y_sd / span, 3])[: 4 + model.long_spells]
    priors = {
        "rho": Prior("Normal", mu=0.9, sigma=0.2),
        "sd_initial": Prior("HalfNormal", sigma=y_sd),
        "sd_alpha": Prior("HalfNormal", sigma=y_sd),
        "sd_beta": Prior("HalfNormal", sigma=y_sd / span),
        "corr_alpha_beta": Prior("Uniform", lower=-1, upper=1),
        "theta": Prior("Normal", mu=0, sigma=0.3),
        "profile": Prior("Normal", mu=[y_mean, 0, 0], sigma=y_sd * np.array([5, 10 / span, 10 / span**2])),
        "nonemployment": Prior("Normal", mu=0, sigma=logit_sd),
        "sd_propensity": Prior("HalfNormal", sigma=2),
        "mean_partial": Prior("Normal", mu=0, sigma=2 * y_sd),
        "sd_partial": Prior("HalfNormal", sigma=2 * y_sd),
    }
    for shock in SHOCKS:
        priors[f"odds_{shock}"] = Prior("Normal", mu=-1, sigma=1.5)
        priors[f"gap_{shock}"] = Prior("Normal", mu=0, sigma=growth_sd)
        priors[f"widest_{shock}"] = Prior("LogNormal", mu=np.log(growth_sd), sigma=1)
        priors[f"narrowing_{shock}"] = Prior("Beta", alpha=2, beta=3)
        priors[f"volatility_{shock}"] = Prior("HalfNormal", sigma=0.7)
    effects = {"rho": 0.2, "theta": 0.3, "profile": 2 * y_sd, "nonemployment": 3.0}
    effects |= dict.fromkeys(("mean", *SHOCKS), 2 * growth_sd)
    for name, key in formula_keys(model).items():
        sigma = effects.get(name.split("_")[0], 1.0) / np.array(context["designs"][key]["scale"])
        priors[f"{name}_on"] = Prior("Normal", mu=0, sigma=sigma)
    single = [f"narrowing_{shock}" for shock, count in normals_of(model).items() if count == 1]
    estimated = [name for name in shapes_of(model, context) if name not in (*model.fixed, *constants(model))]
    return {free: priors[free] for name in estimated for free in free_names(name) if free not in single}
