"""The conditional quantile functions of the process, in either of their two forms.

In the *series* form, the paper's, each knot is linear in a Hermite basis, and knots that cross are sorted. In
the *gaps* form, used for MAP and the posterior, the median is linear in the basis and so are the logs of the
gaps between knots, which therefore cannot cross.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.inference.hermite import tensor

BLOCKS = ("initial", "transition", "epsilon")
SHAPE_ORDERS = 4  # how eta and age move the log gaps is a cubic across the knots
EFFECT_DEGREE = 2  # of the individual effect in initial eta
_SATURATION = 2.0  # in standard deviations of y
_MAX_BOUND = 10


def make_context(panel: Panel, form: str, age_degree: int) -> dict[str, Any]:
    """Return the constants that standardise the basis, bound the grid and describe the sample's ages."""
    wide = panel.wide()
    seen = ~np.isnan(wide.y)
    y = wide.y[seen]
    mean, sd = float(y.mean()), float(y.std(ddof=1))
    # Whole standard deviations, so that the extremes, which are somebody's earnings, are not kept.
    reach = np.clip(np.ceil([(mean - y.min()) / sd, (y.max() - mean) / sd]), 4, _MAX_BOUND)
    first = seen.argmax(axis=1)
    lengths = seen.shape[1] - seen[:, ::-1].argmax(axis=1) - first
    years = 1.0 if wide.age is None else panel.years_per_period
    age = (np.arange(seen.shape[1]) - first[:, None]) if wide.age is None else wide.age
    cohorts = np.unique([age[np.arange(len(first)), first].round(), lengths], axis=1, return_counts=True)
    return {
        "form": form,
        "y_mean": mean,
        "y_sd": sd,
        "bounds": [-float(reach[0]), float(reach[1])],
        "has_age": panel.has_age,
        # Transitions end at one age fewer than the data have.
        "age_degree": 0 if wide.age is None else max(min(age_degree, len(np.unique(age[seen])) - 2), 0),
        "age_mean": float(age[seen].mean()),
        "age_sd": float(age[seen].std(ddof=1)) or 1.0,
        "ages": [float(np.floor(age[seen].min())), float(np.ceil(age[seen].max()))],
        "step": panel.step,
        "years": years,
        "cohorts": np.vstack(cohorts).T.tolist(),  # age at entry, periods, people
    }


def make_grid(context: Mapping[str, Any], nodes: int) -> np.ndarray:
    """Return nodes for eta that are denser in the middle."""
    low, high = np.arcsinh(context["bounds"])
    return context["y_mean"] + context["y_sd"] * np.sinh(np.linspace(low, high, nodes))


def age_basis(context: Mapping[str, Any], age: ArrayLike) -> np.ndarray:
    """Return Hermite polynomials in age, which is held at the ends of the fitted range beyond them."""
    z = (np.clip(age, *context["ages"]) - context["age_mean"]) / context["age_sd"]
    return hermite_e.hermevander(z, context["age_degree"]).reshape(*np.shape(z), -1)


def tensor_basis(
    context: Mapping[str, Any], degree: int, eta: ArrayLike, age: ArrayLike, bounded: bool = False
) -> np.ndarray:
    """Return products of Hermite polynomials in eta and age, the degree in age changing fastest.

    Polynomials explode outside the data, so eta is held back in every term above the linear one, and in that
    one too if ``bounded``: at the bounds in the series form, smoothly towards 2 s.d. in the gaps form.
    """
    z = (np.asarray(eta, dtype=float) - context["y_mean"]) / context["y_sd"]
    series = context["form"] == "series"
    held = np.clip(z, *context["bounds"]) if series else _SATURATION * np.tanh(z / _SATURATION)
    powers = hermite_e.hermevander(held, degree).reshape(*z.shape, -1)
    if not bounded:
        powers[..., 1] = z
    return np.ascontiguousarray(tensor(powers, age_basis(context, age)))


@cache
def gap_matrices(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return polynomials across the gaps (order, gap) of unit mean square, and the map from gaps to knots.

    The map (gap, knot) cumulates outwards from the median, and is scaled so that gaps of 1 give the
    quantiles of a standard normal.
    """
    shapes, triangle = np.linalg.qr(legendre.legvander(np.linspace(-1, 1, count - 1), count - 2))
    steps = (np.arange(count) > np.arange(count - 1)[:, None]).astype(float)
    steps -= (steps[:, [(count - 1) // 2]] + steps[:, [count // 2]]) / 2
    normal_gaps = np.diff(ndtri(knot_ranks(count)))
    return (shapes * np.sign(np.diag(triangle))).T * np.sqrt(count - 1), steps * normal_gaps[:, None]


def gap_knots(params: Mapping[str, Any], block: str, basis: Any, bounded: Any, count: int, exp: Any) -> Any:
    """Return the knots (row, knot) of the gaps form, from NumPy arrays or PyTensor variables alike."""
    shapes, cumulate = gap_matrices(count)
    log_gaps = (params[f"{block}_gap"] @ shapes)[None, :]
    if f"{block}_gap_slope" in params:
        log_gaps = log_gaps + bounded[:, 1:] @ (params[f"{block}_gap_slope"] @ shapes[:SHAPE_ORDERS])
    knots = exp(log_gaps) @ cumulate
    if block == "epsilon":
        return knots
    return knots + (basis @ params[f"{block}_median"])[:, None]


def mean_weights(count: int) -> np.ndarray:
    """Return the weights of the knots in the mean. An end knot also carries its tail, so it weighs 1.5."""
    weights = np.ones(count)
    weights[[0, -1]] = 1.5
    return weights / (count + 1)


def mean_of(knots: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the mean of each distribution."""
    count = knots.shape[-1]
    return knots @ mean_weights(count) + (1 / rates[1] - 1 / rates[0]) / (count + 1)


def quantile_of(knots: np.ndarray, rates: np.ndarray, tau: ArrayLike) -> np.ndarray:
    """Evaluate quantile functions: linear between the knots, with exponential tails."""
    count = knots.shape[-1]
    shape = np.broadcast_shapes(knots.shape[:-1], np.shape(tau))
    scaled = np.broadcast_to(np.asarray(tau) * (count + 1), shape)
    inner = np.clip(scaled, 1, count) - 1
    left = np.minimum(inner.astype(int), count - 2)
    pair = np.take_along_axis(np.broadcast_to(knots, (*shape, count)), left[..., None] + [0, 1], axis=-1)
    tails = (
        np.log(np.clip(scaled, 1e-300, 1)) / rates[0]
        - np.log(np.clip(count + 1 - scaled, 1e-300, 1)) / rates[1]
    )
    return pair[..., 0] + (inner - left) * (pair[..., 1] - pair[..., 0]) + tails


def density_of(knots: np.ndarray, rates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Evaluate the density of one distribution."""
    lower = rates[0] * np.exp(rates[0] * np.minimum(x - knots[0], 0))
    upper = rates[1] * np.exp(-rates[1] * np.maximum(x - knots[-1], 0))
    inner = 1 / np.maximum(np.diff(knots), 1e-300)[np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)]
    return np.where(x <= knots[0], lower, np.where(x > knots[-1], upper, inner)) / (len(knots) + 1)


class Law:
    """Knots and tail rates of each block: initial, transition, epsilon and, if there is one, effect.

    The gaps form centres epsilon on its median, which keeps the likelihood smooth on the grid. What users see
    has an epsilon of mean zero instead: their eta is this one plus ``shift(age)``.
    """

    def __init__(self, params: Mapping[str, np.ndarray], context: Mapping[str, Any], model: Any) -> None:
        self.params, self.context = params, context
        self.degree, self.count = model.degree, model.quantiles

    def rates(self, block: str) -> np.ndarray:
        """Return the lower and upper tail rates."""
        return np.array(self.params[f"{block}_tails"])

    def knots(self, block: str, age: ArrayLike, eta: ArrayLike | None = None) -> np.ndarray:
        """Return the knots at each age and, for the transition and the effect, eta."""
        if eta is None:
            basis = bounded = age_basis(self.context, age)
        else:
            degree = EFFECT_DEGREE if block == "effect" else self.degree
            basis = bounded = tensor_basis(self.context, degree, eta, age)
        if self.context["form"] == "series":
            return np.sort(basis @ self.params[block], axis=-1)
        if eta is not None:
            bounded = tensor_basis(self.context, self.degree, eta, age, bounded=True)
        flat = [array.reshape(-1, array.shape[-1]) for array in (basis, bounded)]
        knots = gap_knots(self.params, block, flat[0], flat[1], self.count, np.exp)
        return np.broadcast_to(knots, (len(flat[0]), self.count)).reshape(*basis.shape[:-1], -1).copy()

    def quantile(
        self, block: str, tau: ArrayLike, age: ArrayLike, eta: ArrayLike | None = None
    ) -> np.ndarray:
        """Return conditional quantiles; the arguments broadcast."""
        return quantile_of(self.knots(block, age, eta), self.rates(block), tau)

    def shift(self, age: ArrayLike) -> np.ndarray:
        """Return what to move from epsilon to eta so that epsilon has mean zero."""
        if self.context["form"] == "series":
            return np.zeros(np.shape(age))
        return mean_of(self.knots("epsilon", age), self.rates("epsilon"))

    def clip(self, eta: np.ndarray) -> np.ndarray:
        """Keep a simulated eta within the bounds of the grid."""
        return np.clip(
            eta, *(self.context["y_mean"] + self.context["y_sd"] * np.array(self.context["bounds"]))
        )
