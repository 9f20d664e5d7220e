"""The copulas, as laws of this period's Gaussian rank given the last one's and the mobility score."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermeval, hermevander
from scipy.special import logsumexp, ndtr, ndtri

from bayesdyn.copula import kernels, parametric_kernels, sieve_numpy
from bayesdyn.copula.elementary import RANK_LIMIT, SCORE_LIMIT
from bayesdyn.copula.inverse_table import NODE_STEP
from bayesdyn.copula.lambda_kernels import lambda_inverse, lambda_map
from bayesdyn.copula.marginal import normal_pdf
from bayesdyn.copula.sieve_curves import SOFT

type Pair = tuple[np.ndarray, np.ndarray]

# The scale's sieve has this many more orders in the rank than rho's: real data call for them.
SCALE_EXTRA = 2
_FINEST = 0.01
# The spacing of Lambda's table in the rank. Lambda bends sharply where a mixture's wide component takes over the
# tail, and on a coarse table the search would widen that component to gain likelihood from the spline's error.
RANK_SPACING = 0.25
MIXTURE_RANK_SPACING = 0.03
_TABLE = np.linspace(-6.5, 6.5, 261)
# Where ``advance`` tabulates Lambda: at these ranks, and at scores so far apart.
_COARSE = np.linspace(-6, 6, 61)
_SCORE_SPACING = 0.375


def _flat(*arrays: np.ndarray | float) -> list[np.ndarray]:
    return [np.array(a, dtype=float).ravel() for a in np.broadcast_arrays(*arrays)]


class Copula:
    """Methods that take one ``score`` are exact to rounding; ``loglik`` takes a score for each pair."""

    def loglik(self, now: np.ndarray, past: np.ndarray, score: np.ndarray | float) -> np.ndarray:
        """The log copula density, for many pairs."""
        raise NotImplementedError

    def log_density(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        """The log copula density."""
        return self.loglik(now, past, score)

    def cdf(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        """The probability of a rank below ``now``."""
        raise NotImplementedError

    def quantile(self, shock: np.ndarray, past: np.ndarray, score: float) -> Pair:
        """The quantile at probability Phi(shock), and its derivative in the past rank."""
        raise NotImplementedError

    def draw(self, past: np.ndarray, score: float, rng: np.random.Generator) -> np.ndarray:
        """The next ranks of many people."""
        return self.quantile(rng.standard_normal(len(past)), past, score)[0]

    def advance(self, past: np.ndarray, score: np.ndarray, shock: np.ndarray) -> np.ndarray:
        """The next ranks of people with scores of their own: smooth in the parameters, given normal shocks."""
        raise NotImplementedError

    def width(self, score: np.ndarray | float) -> float:
        """The width, in ranks, of the narrowest feature of the transition density at these scores."""
        raise NotImplementedError


class _Parametric(Copula):
    def __init__(self, link: np.ndarray) -> None:
        self.coefficients = link

    def link(self, score: np.ndarray | float) -> np.ndarray:
        slope = self.coefficients[1] if len(self.coefficients) > 1 else 0.0
        return self.coefficients[0] + slope * np.clip(score, -SCORE_LIMIT, SCORE_LIMIT)

    def advance(self, past: np.ndarray, score: np.ndarray, shock: np.ndarray) -> np.ndarray:
        return self.quantile(shock, past, score if len(self.coefficients) > 1 else 0.0)[0]  # type: ignore[arg-type]

    def loglik(self, now: np.ndarray, past: np.ndarray, score: np.ndarray | float) -> np.ndarray:
        kernel = (
            parametric_kernels.gaussian_loglik
            if isinstance(self, Gaussian)
            else parametric_kernels.plackett_loglik
        )
        return kernel(*_flat(now, past, self.link(score)))[0].reshape(np.broadcast(now, past, score).shape)


class Gaussian(_Parametric):
    """The correlation is tanh(link)."""

    def cdf(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        return ndtr(np.cosh(self.link(score)) * now - np.sinh(self.link(score)) * past)

    def quantile(self, shock: np.ndarray, past: np.ndarray, score: float) -> Pair:
        link = self.link(score)
        rank = np.tanh(link) * past + shock / np.cosh(link)
        return rank, np.full(rank.shape, np.tanh(link))

    def width(self, score: np.ndarray | float) -> float:
        return float(np.min(1 / np.cosh(self.link(score))))


class Plackett(_Parametric):
    """The odds ratio is exp(link)."""

    def cdf(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        u, v, t = ndtr(now), ndtr(past), np.expm1(self.link(score))
        root = np.sqrt(1 + 2 * t * (u + v - 2 * u * v) + (t * (u - v)) ** 2)
        return 0.5 - (1 - 2 * u + t * (v - u)) / (2 * root)

    def quantile(self, shock: np.ndarray, past: np.ndarray, score: float) -> Pair:
        # The copula is radially symmetric, so solve its quadratic where nothing cancels: for p below a half.
        side, odds = np.where(shock > 0, -1.0, 1.0), np.exp(self.link(score))
        p, v, t = ndtr(side * shock), ndtr(side * past), odds - 1
        a = p * (1 - p)
        middle = 2 * a * (v * odds**2 + 1 - v) + odds * (1 - 2 * a)
        root = np.sqrt(odds * (odds + 4 * a * v * (1 - v) * t**2))
        u = 2 * a * (1 + t * v) ** 2 / (middle + (1 - 2 * p) * root)
        rank = ndtri(u)
        slope = 2 * t * u * (1 - u) / (1 + t * (u + v - 2 * u * v))
        return side * rank, slope * normal_pdf(past) / normal_pdf(rank)

    def width(self, score: np.ndarray | float) -> float:
        return float(np.min(np.exp(-np.abs(self.link(score)) / 2)))


class Sieve(Copula):
    """rank = Lambda(rho(past) + sigma(past) omega), with omega a scale mixture of normals."""

    def __init__(self, params: Mapping[str, np.ndarray]) -> None:
        self.kappa = np.array(params.get("log_scale", np.zeros_like(params["rho"])))
        self.rho = np.zeros_like(self.kappa)  # the kernels want both in one shape
        self.rho[:, : params["rho"].shape[1]] = params["rho"]
        self.weight = np.array(params.get("mixture_weight", [1.0]))
        self.sd = np.array(params.get("mixture_sd", [1.0]))
        self._tables: dict[float, np.ndarray] = {}
        self._coarse_tables: dict[int, np.ndarray] = {}

    def _sieve(self, coefficients: np.ndarray, z: np.ndarray, score: float) -> Pair:
        orders, degree = coefficients.shape
        by_degree = hermevander(min(max(score, -SCORE_LIMIT), SCORE_LIMIT), orders - 1)[0] @ coefficients
        basis = hermevander(z, degree)
        slope = basis[..., :-1] @ (by_degree * np.arange(1, degree + 1))
        return (basis - hermevander(0.0, degree))[..., 1:] @ by_degree, slope

    def curves(self, past: np.ndarray, score: float) -> tuple[np.ndarray, ...]:
        """rho, its slope, sigma and its slope."""
        z = np.clip(past, -RANK_LIMIT, RANK_LIMIT)
        mean, slope = self._sieve(self.rho, z, score)
        if len(self.sd) == 1:
            return mean, slope, np.ones(z.shape), np.zeros(z.shape)
        soft = np.tanh(z / SOFT)
        log_scale, rate = self._sieve(self.kappa, SOFT * soft, score)
        return mean, slope, np.exp(log_scale), np.exp(log_scale) * rate * (1 - soft**2)

    def width(self, score: np.ndarray | float, reach: float = 3.0) -> float:
        z, widths = np.linspace(-reach, reach, 25), []
        for w in {np.min(score), np.mean(score), np.max(score)}:
            _, slope, scale, _ = self.curves(z, w)
            widths.append(np.min(scale * self.sd.min() / np.hypot(slope, scale * self.sd.min())))
        return float(min(widths))

    @cached_property
    def _typical_width(self) -> float:
        return self.width(np.array([-2.0, 2.0] if len(self.rho) > 1 else [0.0]), 2.5)

    def steps(self, fineness: float = 1.0) -> np.ndarray:
        """Spacings for ``kernels.sieve_loglik``."""
        step = np.clip(self._typical_width, 0.03, 0.45)
        rank_spacing = MIXTURE_RANK_SPACING if len(self.sd) > 1 else RANK_SPACING
        return np.array([step, rank_spacing, 0.4]) / fineness

    def components(self, score: float, step: float | None = None) -> tuple[np.ndarray, ...]:
        """The law of rho(Z) + sigma(Z) omega as a finite mixture of normals: centres, scales and masses."""
        step = step or np.clip(0.7 * self.width(score, 5.0), _FINEST, 0.25)
        z = step * np.arange(-int(9 / step), int(9 / step) + 1)
        mean, _, scale, _ = self.curves(z, score)
        mass = np.outer(step * normal_pdf(z), self.weight).ravel()
        return np.repeat(mean, len(self.sd)), np.outer(scale, self.sd).ravel(), mass

    def _inverse(self, now: np.ndarray, score: float) -> Pair:
        values, position = np.unique(np.clip(now, -8.5, 8.5), return_inverse=True)
        components = self.components(score)
        y = lambda_inverse(values, *components)[0]
        return y[position], lambda_map(y, *components)[1][position]

    def loglik(self, now: np.ndarray, past: np.ndarray, score: np.ndarray | float) -> np.ndarray:
        steps = self.steps()
        arrays = _flat(now, past, score)
        no_gradient = np.zeros(len(arrays[0]))
        if len(self.rho) == 1:
            with np.errstate(divide="ignore"):
                values = sieve_numpy.sieve_loglik(arrays[0], arrays[1], *self.arguments, steps, no_gradient)[
                    0
                ]
        else:
            values = kernels.sieve_loglik(*arrays, *self.arguments, steps, no_gradient)[0]
        # Where a wide component takes over the tail, Lambda bends so sharply that its spline may overshoot.
        # The estimator avoids such values on its own pairs, but new people can land there.
        failed = np.flatnonzero(~np.isfinite(values))
        rounded = np.round(np.clip(arrays[2][failed], -SCORE_LIMIT, SCORE_LIMIT), 1)
        for value in np.unique(rounded):
            rows = failed[rounded == value]
            values[rows] = self.log_density(arrays[0][rows], arrays[1][rows], float(value))
        return values.reshape(np.broadcast(now, past, score).shape)

    @property
    def arguments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The parameters in the order of the kernel."""
        return self.rho, self.kappa, self.weight, self.sd

    def log_density(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        y, slope = self._inverse(now, score)
        mean, _, scale, _ = self.curves(past, score)
        e = ((y - mean) / scale)[..., None] / self.sd
        kernel = logsumexp(-0.5 * e**2, b=self.weight / self.sd, axis=-1)
        return kernel - np.log(scale * slope) + 0.5 * now**2

    def cdf(self, now: np.ndarray, past: np.ndarray, score: float) -> np.ndarray:
        mean, _, scale, _ = self.curves(past, score)
        return ndtr(((self._inverse(now, score)[0] - mean) / scale)[..., None] / self.sd) @ self.weight

    def quantile(self, shock: np.ndarray, past: np.ndarray, score: float) -> Pair:
        omega = shock
        if len(self.sd) > 1:
            omega = lambda_inverse(*_flat(shock), 0 * self.sd, self.sd, self.weight)[0]
            omega = omega.reshape(shock.shape)
        mean, slope, scale, rate = self.curves(past, score)
        y = mean + scale * omega
        rank, steepness = lambda_map(y.ravel(), *self.components(score))
        return rank.reshape(y.shape), steepness.reshape(y.shape) * (slope + rate * omega)

    def draw(self, past: np.ndarray, score: float, rng: np.random.Generator) -> np.ndarray:
        if score not in self._tables:
            self._tables[score] = lambda_inverse(_TABLE, *self.components(score))[0]
        omega = rng.standard_normal(len(past))
        if len(self.sd) > 1:
            omega *= self.sd[np.searchsorted(np.cumsum(self.weight)[:-1], rng.random(len(past)))]
        mean, _, scale, _ = self.curves(past, score)
        return np.interp(mean + scale * omega, self._tables[score], _TABLE)

    def _coarse_lambda(self, y: np.ndarray, node: int) -> np.ndarray:
        if node not in self._coarse_tables:
            mixture = self.components(node * _SCORE_SPACING, self.steps()[NODE_STEP])
            self._coarse_tables[node] = lambda_inverse(_COARSE, *mixture)[0]
        return np.interp(y, self._coarse_tables[node], _COARSE)

    @cached_property
    def _innovation_quantiles(self) -> np.ndarray:
        return lambda_inverse(_TABLE, 0 * self.sd, self.sd, self.weight)[0]

    def advance(self, past: np.ndarray, score: np.ndarray, shock: np.ndarray) -> np.ndarray:
        score = np.clip(score, -SCORE_LIMIT, SCORE_LIMIT)
        if len(self.sd) > 1:
            log_scale = _by_row(self.kappa, SOFT * np.tanh(past / SOFT), score)
            shock = np.exp(log_scale) * np.interp(shock, _TABLE, self._innovation_quantiles)
        y = _by_row(self.rho, past, score) + shock
        if len(self.rho) == 1:
            return self._coarse_lambda(y, 0)
        below, fraction = np.divmod(score / _SCORE_SPACING, 1)
        now = np.empty(len(y))
        for node in range(int(below.min()), int(below.max()) + 1):
            if (rows := np.flatnonzero(below == node)).size:
                lower = self._coarse_lambda(y[rows], node)
                now[rows] = lower + fraction[rows] * (self._coarse_lambda(y[rows], node + 1) - lower)
        return now


def _by_row(coefficients: np.ndarray, z: np.ndarray, score: np.ndarray) -> np.ndarray:
    """A sieve at each row's own rank and score."""
    padded = np.column_stack([np.zeros(len(coefficients)), coefficients])
    by_order = [hermeval(z, series) - hermeval(0.0, series) for series in padded]
    return by_order[0] if len(by_order) == 1 else hermeval(score, by_order, tensor=False)


def make_copula(kind: str, params: Mapping[str, np.ndarray]) -> Copula:
    """Return the copula that a process's parameters describe."""
    if kind == "sieve":
        return Sieve(params)
    return (Gaussian if kind == "gaussian" else Plackett)(params["dependence"])


def bridge(
    copula: Copula, now: np.ndarray, past: np.ndarray, start: np.ndarray, end: np.ndarray, lag: np.ndarray
) -> np.ndarray:
    """The log copula density of ranks ``lag`` >= 2 periods apart, with those between integrated out.

    The score moves in a line from ``start`` to ``end``. Each step is normalised on the grid, so the result
    is a mixture of one-step densities and integrates to one in ``now``.
    """
    step = np.clip(0.9 * copula.width(np.clip([start.min(), end.max()], -2, 2)), 0.04, 0.4)
    grid = step * np.arange(-int(5 / step), int(5 / step) + 1)

    def normalised(log_density: np.ndarray) -> np.ndarray:
        log_mass = log_density - 0.5 * grid**2
        mass = np.exp(log_mass - log_mass.max(axis=-1, keepdims=True))
        return mass / mass.sum(axis=-1, keepdims=True)

    slope = (end - start) / lag
    ranks = np.broadcast_to(grid, (len(now), len(grid)))
    first, last = copula.loglik(
        np.stack([ranks, np.broadcast_to(now[:, None], ranks.shape)]),
        np.stack([np.broadcast_to(past[:, None], ranks.shape), ranks]),
        np.stack([start + slope, end])[..., None],
    )
    mass = normalised(first)
    if lag.max() > 2:
        # Inner steps mix the transition matrices of the two nearest of a few scores.
        both = np.clip([start, end], -SCORE_LIMIT, SCORE_LIMIT)
        nodes = np.arange(np.floor(2 * both.min()), np.ceil(2 * both.max()) + 1) / 2
        matrices = normalised(copula.loglik(grid, grid[:, None], nodes[:, None, None]))
        for k in range(2, int(lag.max())):
            rows = np.flatnonzero(lag > k)
            score = np.clip(start[rows] + k * slope[rows], nodes[0], nodes[-1])
            moved = np.zeros((len(rows), len(grid)))
            for share, matrix in zip(1 - 2 * np.abs(score - nodes[:, None]), matrices, strict=True):
                if (near := np.flatnonzero(share > 0)).size:
                    moved[near] += share[near, None] * (mass[rows[near]] @ matrix)
            mass[rows] = moved
    top = last.max(axis=1)
    return top + np.log(np.maximum((mass * np.exp(last - top[:, None])).sum(axis=1), 1e-300))
