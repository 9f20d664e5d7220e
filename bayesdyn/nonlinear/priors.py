"""Default priors of the gaps form."""

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import factorial

from bayesdyn.core.priors import Prior
from bayesdyn.inference.hermite import term_scales
from bayesdyn.nonlinear import nonemployment, traits
from bayesdyn.nonlinear.context import NonlinearContext, covariate_names
from bayesdyn.nonlinear.quantile_functions import BLOCKS, EFFECT_DEGREE, SHAPE_ORDERS, saturated

# The prior median of each block's standard deviation, as a share of that of y.
_SPREAD = {"initial": 0.8, "transition": 0.35, "epsilon": 0.35, "effect": 0.35}
# The prior s.d. of the lowest orders of its median, as the same share. An effect leans to being independent.
_MEDIAN_SCALE = {"initial": 0.5, "transition": 0.5, "effect": 0.25}
_GAP_SLOPE_SCALE = 0.3
_PERSISTENCE = 0.8
_SPREAD_WITH_LARGE_EFFECT = {"effect": 0.75, "initial": 0.55}
_PERSISTENCE_WITH_LARGE_EFFECT = 0.65
_NORMAL_TAIL_RATE = 2.2  # one over a standard normal's mean excess beyond its 11/12 quantile
# The mean and s.d. of each term of the log odds of no earnings.
_LOG_ODDS = {
    "const": (-2, 2.5),
    "eta1": (0, 1.5),
    "age1": (0, 1),
    "eta1:age1": (0, 0.5),
    "was_out": (0, 2.5),
    "propensity": (1.5, 1),
    "propensity:age1": (0, 0.5),
}
# As a term's share of the scales above: that of a covariate, and of its product with eta.
_COVARIATE_SIZES = (2.0, 1.0)
_TAIL_SLOPE_SCALE = 0.5
_DRIFT, _DRIFT_SCALE = -2.0, 1.5
_LOADING = {"mu": 0.3, "sigma": 0.4}  # of a shock on volatility; the centre above 0 gives volatility its sign
_ENTRY_LOADING_SCALE = 0.5
_ENTRY_LEVEL_SCALE = 0.3  # as a share of the s.d. of y


def _held_back(degree: int, bounded: bool) -> np.ndarray:
    """By how much each order of eta adds less in the bounded basis than a Hermite polynomial does.

    What an order adds is its s.d. net of the lower orders, for a standard normal eta. Dividing a prior's scale
    by this ratio leaves the order the same freedom to bend the function as it has in the paper's basis.
    """
    z, weights = hermite_e.hermegauss(60)
    terms = hermite_e.hermevander(saturated(z), degree)
    if degree and not bounded:
        terms[:, 1] = z
    triangle = np.linalg.qr(terms * np.sqrt(weights / weights.sum())[:, None], mode="r")
    return np.abs(np.diag(triangle)) / np.sqrt(factorial(np.arange(degree + 1)))


def default_priors(
    context: NonlinearContext, degree: int, count: int, individual_effect: bool
) -> dict[str, Prior]:
    """Return priors centred on a Gaussian AR(1) with noise, which shrink a term more the higher its order."""
    sd = context["y_sd"]
    order = np.arange(count - 1)
    # Level, skew and peakedness of the gaps are left to the data; wiggles across the knots are not.
    across = np.where(order <= 2, 1 / (1 + np.minimum(order, 1)), 1 / np.maximum(order, 1) ** 2)
    covariates = len(covariate_names(context))
    priors = {}
    for block in (*BLOCKS, "effect") if individual_effect else BLOCKS:
        top = {"transition": degree, "effect": EFFECT_DEGREE}.get(block, 0)
        in_eta, in_age = np.indices((top + 1, context["age_degree"] + 1)).reshape(2, -1)
        size = term_scales(top, context["age_degree"])
        is_product = np.arange(len(size) + covariates * (1 + bool(top))) < len(size)
        for power, share in enumerate(_COVARIATE_SIZES[: 1 + bool(top)]):
            in_eta = np.append(in_eta, np.full(covariates, power))
            in_age = np.append(in_age, np.zeros(covariates))
            size = np.append(size, np.full(covariates, share))
        if block in _MEDIAN_SCALE:
            sigma = _MEDIAN_SCALE[block] * sd * size / _held_back(top, bounded=False)[in_eta]
            slope = _PERSISTENCE * sd * ((in_eta == 1) & (in_age == 0))
            centre = (context["y_mean"] * (in_eta + in_age == 0) + slope) * is_product
            if block == "effect":
                sigma = sigma[1:]
                centre = np.zeros(len(sigma))
            priors[f"{block}_median"] = Prior("Normal", mu=centre, sigma=sigma)
        spread = _SPREAD[block] * sd
        priors[f"{block}_gap"] = Prior("Normal", mu=np.log(spread) * (order == 0), sigma=across)
        if len(size) > 1:
            by_term = _GAP_SLOPE_SCALE * size / _held_back(top, bounded=True)[in_eta]
            priors[f"{block}_gap_slope"] = Prior(
                "Normal", mu=0, sigma=np.outer(by_term[1:], across[:SHAPE_ORDERS])
            )
        priors[f"{block}_tails"] = Prior("LogNormal", mu=np.log(_NORMAL_TAIL_RATE / spread), sigma=0.7)
        if covariates:
            priors[f"{block}_tails_on"] = Prior(
                "Normal", mu=0, sigma=np.full((covariates, 2), _TAIL_SLOPE_SCALE)
            )
    if "volatility_nodes" in context:
        priors |= dict.fromkeys(traits.OF_SHOCKS, Prior("Normal", **_LOADING))
        priors[traits.LOADINGS["initial"]] = Prior("Normal", mu=0, sigma=_ENTRY_LOADING_SCALE)
        priors[traits.LEVEL] = Prior("Normal", mu=0, sigma=_ENTRY_LEVEL_SCALE * sd)
    if context.get("nonemployment", False):
        for rule, terms in nonemployment.term_names(context).items():
            centre, sigma = np.transpose([_LOG_ODDS[term] for term in terms])
            priors[rule] = Prior("Normal", mu=centre, sigma=sigma)
    if "propensity_nodes" in context:
        priors[traits.DRIFT] = Prior("Normal", mu=_DRIFT, sigma=np.full(len(traits.MOVES), _DRIFT_SCALE))
    return priors


def centre_of(priors: dict[str, Prior]) -> dict[str, np.ndarray]:
    """Return the medians of the default priors."""
    params = {}
    for name, prior in priors.items():
        shape = (2,) if name.endswith("tails") else np.shape(prior.arguments["sigma"])
        centre = np.broadcast_to(prior.arguments["mu"], shape)
        params[name] = np.exp(centre) if name.endswith("tails") else centre
    return params


def with_large_effect(centre: dict[str, np.ndarray], context: NonlinearContext) -> dict[str, np.ndarray]:
    """Return a start at the other end of the trade-off: a large individual effect, and less persistence."""
    params = {name: value.copy() for name, value in centre.items()}
    for block, spread in _SPREAD_WITH_LARGE_EFFECT.items():
        params[f"{block}_gap"][0] += np.log(spread / _SPREAD[block])
        params[f"{block}_tails"] *= _SPREAD[block] / spread
    params["transition_median"][context["age_degree"] + 1] = _PERSISTENCE_WITH_LARGE_EFFECT * context["y_sd"]
    return params
