"""The conditional quantile functions of the process, in either of their two forms.

In the *series* form, the paper's, each knot is linear in a Hermite basis, and knots that cross are sorted. In
the *gaps* form, used for MAP and the posterior, the median is linear in the basis and so are the logs of the
gaps between knots, which therefore cannot cross.
"""

from collections.abc import Mapping
from copy import copy
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.polynomial import hermite_e, legendre
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.inference.hermite import tensor, term_labels
from bayesdyn.nonlinear import traits
from bayesdyn.nonlinear.context import NonlinearContext, covariate_names, within_ages

BLOCKS = ("initial", "transition", "epsilon")
SHAPE_ORDERS = 4  # how eta and age move the log gaps is a cubic across the knots
EFFECT_DEGREE = 2  # of the individual effect in initial eta
_SATURATION = 2.0  # in standard deviations of y


def _age_powers(context: NonlinearContext, age: ArrayLike) -> np.ndarray:
    z = (within_ages(context, age) - context["age_mean"]) / context["age_sd"]
    return hermite_e.hermevander(z, context["age_degree"]).reshape(*np.shape(z), -1)


def _then_covariates(
    context: NonlinearContext, terms: np.ndarray, covariates: np.ndarray | None, *factors: ArrayLike
) -> np.ndarray:
    """Append the covariates, by default at their means, times each of the factors."""
    if not (count := len(covariate_names(context))):
        return terms
    x = np.zeros(count) if covariates is None else covariates
    parts = [terms, *(x * np.asarray(factor)[..., None] for factor in factors)]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)


def age_basis(context: NonlinearContext, age: ArrayLike, covariates: np.ndarray | None = None) -> np.ndarray:
    """Return Hermite polynomials in age, held at the ends of the fitted range beyond them, and then the covariates."""
    return _then_covariates(context, _age_powers(context, age), covariates, 1.0)


def term_names(context: NonlinearContext, degree: int) -> list[str]:
    """Label the terms of :func:`tensor_basis` or, with degree 0, of :func:`age_basis`."""
    names = covariate_names(context)
    products = term_labels({"eta": degree, "age": context["age_degree"]})
    return [*products, *names, *(f"eta1:{name}" for name in names if degree)]


def saturated(z: np.ndarray) -> np.ndarray:
    """Return standardised eta as the gaps form holds it back."""
    return _SATURATION * np.tanh(z / _SATURATION)


def tensor_basis(
    context: NonlinearContext,
    degree: int,
    eta: ArrayLike,
    age: ArrayLike,
    bounded: bool = False,
    covariates: np.ndarray | None = None,
) -> np.ndarray:
    """Return products of Hermite polynomials in eta and age, the degree in age changing fastest.

    The covariates follow, alone and times eta.

    Polynomials explode outside the data, so eta is held back in every term above the linear one, and in that
    one too if ``bounded``: at the bounds in the series form, smoothly towards 2 s.d. in the gaps form.
    """
    z = (np.asarray(eta, dtype=float) - context["y_mean"]) / context["y_sd"]
    low, high = context["bounds"]
    held = np.clip(z, low, high) if context["form"] == "series" else saturated(z)
    powers = hermite_e.hermevander(held, degree).reshape(*z.shape, -1)
    if not bounded:
        powers[..., 1] = z
    products = tensor(powers, _age_powers(context, age))
    return np.ascontiguousarray(_then_covariates(context, products, covariates, 1.0, powers[..., 1]))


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


def log_gaps(params: Mapping[str, Any], block: str, bounded: Any, count: int) -> Any:
    """Return the logs of the gaps (row, gap), in one row if nothing moves them."""
    shapes = gap_matrices(count)[0]
    constant = (params[f"{block}_gap"] @ shapes)[None, :]
    if f"{block}_gap_slope" not in params:
        return constant
    return constant + bounded[:, 1:] @ (params[f"{block}_gap_slope"] @ shapes[:SHAPE_ORDERS])


def gap_knots(params: Mapping[str, Any], block: str, basis: Any, bounded: Any, count: int, exp: Any) -> Any:
    """Return the knots (row, knot) of the gaps form, from NumPy arrays or PyTensor variables alike."""
    knots = exp(log_gaps(params, block, bounded, count)) @ gap_matrices(count)[1]
    if block == "epsilon":
        return knots
    if block == "effect":  # a constant in its median could not be told from one in eta
        basis = basis[:, 1:]
    return knots + (basis @ params[f"{block}_median"])[:, None]


def gap_knots_back(
    params: Mapping[str, np.ndarray], block: str, basis: np.ndarray, bounded: np.ndarray, d_knots: np.ndarray
) -> dict[str, np.ndarray]:
    """Carry a derivative in the knots back through :func:`gap_knots`, to the block's coefficients."""
    count = d_knots.shape[1]
    shapes, cumulate = gap_matrices(count)
    d_log_gaps = (d_knots @ cumulate.T) * np.exp(log_gaps(params, block, bounded, count))
    by_term = bounded.T @ d_log_gaps @ shapes.T  # the first term is the constant
    d_median = basis.T @ (d_knots @ np.ones(count))
    gradient = {
        f"{block}_gap": by_term[0],
        f"{block}_gap_slope": by_term[1:, :SHAPE_ORDERS],
        f"{block}_median": d_median[1:] if block == "effect" else d_median,
    }
    return {name: value for name, value in gradient.items() if name in params}


def mean_weights(count: int) -> np.ndarray:
    """Return the weights of the knots in the mean. An end knot also carries its tail, so it weighs 1.5."""
    weights = np.ones(count)
    weights[[0, -1]] = 1.5
    return weights / (count + 1)


def mean_of(knots: Any, rates: Any, count: int | None = None) -> Any:
    """Return the mean of each distribution. Tensors need ``count``, the number of knots."""
    count = count or knots.shape[-1]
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


class QuantileFunctions:
    """Knots and tail rates of each block: initial, transition, epsilon and, if there is one, effect.

    The gaps form centres epsilon on its median, which keeps the likelihood smooth on the grid. What users see
    has an epsilon of mean zero instead: their eta is this one plus ``shift(age)``.

    They are those of a person with the mean covariates and median traits, unless :meth:`given` says otherwise.
    """

    covariates: np.ndarray | None = None
    volatility: Any = None  # None also says that a distribution over people is of all of them
    propensity: Any = 0.0

    def __init__(
        self, params: Mapping[str, np.ndarray], context: NonlinearContext, degree: int, count: int
    ) -> None:
        self.params = params
        self.context = context
        self.degree = degree
        self.count = count
        self.has_effect = "effect_tails" in params
        self.has_volatility = traits.LEVEL in params

    def given(self, **values: Any) -> Self:
        """Return the functions at other ``covariates`` (..., term), ``volatility`` or ``propensity``.

        Arrays broadcast with the age and the eta of later calls.
        """
        other = copy(self)
        vars(other).update(values)
        return other

    def by_volatility(self) -> list[tuple[float, Self]]:
        """Return the share of people at each volatility, with their functions; or just these, if it is given."""
        if self.volatility is not None or not self.has_volatility:
            return [(1.0, self)]
        return [
            (share, self.given(volatility=u))
            for u, share in zip(*traits.volatilities(self.context), strict=True)
        ]

    def _is_spread(self, block: str) -> bool:
        return self.has_volatility and self.volatility is not None and block in traits.LOADINGS

    def _median_rates(self, block: str) -> np.ndarray:
        rates = np.array(self.params[f"{block}_tails"])
        if self.covariates is None or f"{block}_tails_on" not in self.params:
            return rates
        return np.moveaxis(rates * np.exp(self.covariates @ self.params[f"{block}_tails_on"]), -1, 0)

    def rates(self, block: str) -> np.ndarray:
        """Return the lower and upper tail rates, along the first axis."""
        rates = self._median_rates(block)
        if not self._is_spread(block):
            return rates
        scale = np.exp(self.params[traits.LOADINGS[block]] * self.volatility)
        return np.array([rate / scale for rate in rates])

    def _median_knots(self, block: str, age: ArrayLike, eta: ArrayLike | None) -> np.ndarray:
        context = self.context
        degree = EFFECT_DEGREE if block == "effect" else self.degree
        if eta is None:
            basis = age_basis(context, age, self.covariates)
        else:
            basis = tensor_basis(context, degree, eta, age, False, self.covariates)
        if context["form"] == "series":
            return np.sort(basis @ self.params[block], axis=-1)
        flat = bounded = basis.reshape(-1, basis.shape[-1])
        if eta is not None:
            bounded = tensor_basis(context, degree, eta, age, True, self.covariates).reshape(flat.shape)
        knots = gap_knots(self.params, block, flat, bounded, self.count, np.exp)
        return np.broadcast_to(knots, (len(flat), self.count)).reshape(*basis.shape[:-1], -1).copy()

    def knots(self, block: str, age: ArrayLike, eta: ArrayLike | None = None) -> np.ndarray:
        """Return the knots at each age and, for the transition and the effect, eta."""
        knots = self._median_knots(block, age, eta)
        if not self._is_spread(block):
            return knots
        mean = mean_of(knots, self._median_rates(block))
        return traits.spread(
            self.params, block, knots, mean[..., None], np.asarray(self.volatility)[..., None]
        )

    def quantile(
        self, block: str, tau: ArrayLike, age: ArrayLike, eta: ArrayLike | None = None
    ) -> np.ndarray:
        """Return conditional quantiles; the arguments broadcast."""
        return quantile_of(self.knots(block, age, eta), self.rates(block), tau)

    def shift(self, age: ArrayLike) -> np.ndarray:
        """Return what to move from epsilon to eta so that epsilon has mean zero."""
        if self.context["form"] == "series":
            return np.zeros(np.shape(age))
        return mean_of(self._median_knots("epsilon", age, None), self._median_rates("epsilon"))

    def clip(self, eta: np.ndarray) -> np.ndarray:
        """Keep a simulated eta within the bounds of the grid."""
        low, high = self.context["y_mean"] + self.context["y_sd"] * np.array(self.context["bounds"])
        return np.clip(eta, low, high)
