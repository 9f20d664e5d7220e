"""Maximum likelihood for the copula of consecutive ranks, with analytic gradients."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import softmax

from bayesdyn.copula import kernels, parametric_kernels, sieve_numpy
from bayesdyn.copula.copulas import SCALE_EXTRA, Sieve
from bayesdyn.copula.covariates import whitener
from bayesdyn.copula.elementary import SCORE_LIMIT
from bayesdyn.copula.single_index import moment_directions
from bayesdyn.core.process import Process

if TYPE_CHECKING:
    from bayesdyn.copula.model import RankCopula

type Free = dict[str, np.ndarray]

# Where the mixture starts, and the centre of a weak penalty that identifies it if shocks are normal.
MIXTURE = {"mixture_logit": np.array([0.0, -1.5]), "mixture_gap": np.array([0.0, 0.0])}
_MIXTURE_PRECISION = {"mixture_logit": 0.25, "mixture_gap": 1.0}
# Past this ratio of neighbouring scales the penalty grows steeply. With normal shocks a component of no weight
# would otherwise drift so wide that Lambda can no longer be interpolated.
_WIDEST_RATIO = 6.0

# A last component, of fixed weight and so many times wider than the others' widest. Empirical ranks are
# bounded, so the data leave the far tails open, and without it one outlier among new people can cost 100.
GUARD_WEIGHT, GUARD_WIDTH = 1e-3, 6.0


class Pairs(NamedTuple):
    """Ranks given the marginal score in consecutive periods, the whitened mobility covariates, and weights."""

    now: np.ndarray
    past: np.ndarray
    x: np.ndarray
    weights: np.ndarray


class Maximum(NamedTuple):
    """A maximum. ``gain`` is what a quasi-Newton step would still add."""

    free: Free
    loglik: float
    penalty: float
    gain: float


def mixture(logit: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights and rising standard deviations of a mixture that has unit variance but for its guard."""
    weight, sd = softmax(np.r_[0.0, logit]), np.exp(np.r_[0.0, np.cumsum(np.exp(gap))])
    sd /= np.sqrt(weight @ sd**2)
    return np.r_[(1 - GUARD_WEIGHT) * weight, GUARD_WEIGHT], np.r_[sd, GUARD_WIDTH * sd[-1]]


def natural(free: Mapping[str, np.ndarray]) -> Free:
    """The copula's parameters as a process holds them, without the index."""
    params = {name: free[name] for name in ("dependence", "rho", "log_scale") if name in free}
    if "mixture_gap" in free:
        params["mixture_weight"], params["mixture_sd"] = mixture(free["mixture_logit"], free["mixture_gap"])
    return params


def unconstrained(params: Mapping[str, np.ndarray]) -> Free:
    """Undo :func:`natural`."""
    free = {name: np.array(params[name]) for name in ("dependence", "rho", "log_scale") if name in params}
    if "mixture_sd" in params:
        free["mixture_logit"] = np.log(params["mixture_weight"][1:-1] / params["mixture_weight"][0])
        free["mixture_gap"] = np.log(np.diff(np.log(params["mixture_sd"][:-1])))
    return free


def direction_of(process: Process | None, role: str) -> np.ndarray | None:
    """The index of a process in whitened covariates."""
    if process is None or f"{role}_index" not in process.params:
        return None
    return np.linalg.solve(whitener(process.context, role), process.params[f"{role}_index"])


def free_of(process: Process) -> Free:
    """The copula of a process, and its index, as the search holds them."""
    direction = direction_of(process, "mobility")
    return unconstrained(process.params) | ({} if direction is None else {"direction": direction})


def loglik(kind: str, free: Free, pairs: Pairs, steps: np.ndarray | None) -> tuple[float, Free]:
    """The log-likelihood and its gradient. ``free["direction"]``, of any length, gives the score."""
    values, gradient = loglik_by_pair(kind, free, pairs, steps)
    return float(values @ pairs.weights), gradient


def loglik_by_pair(kind: str, free: Free, pairs: Pairs, steps: np.ndarray | None) -> tuple[np.ndarray, Free]:
    """Each pair's log-likelihood, and the gradient of their weighted sum."""
    vector = free.get("direction", np.zeros(0))
    length = np.linalg.norm(vector) or 1.0
    score = pairs.x @ vector / length if len(vector) else np.zeros(len(pairs.now))
    if kind == "sieve":
        sieve = Sieve(natural(free))
        assert steps is not None
        if len(vector):
            results = kernels.sieve_loglik(
                pairs.now, pairs.past, score, *sieve.arguments, steps, pairs.weights
            )
            d_score = results[3]
        else:
            results = sieve_numpy.sieve_loglik(pairs.now, pairs.past, *sieve.arguments, steps, pairs.weights)
        values, (d_rho, d_kappa, d_weight, d_sd) = results[0], results[-4:]
        gradient = {"rho": d_rho[:, : free["rho"].shape[1]]}
        if "mixture_gap" in free:
            weight, sd = sieve.weight[:-1] / (1 - GUARD_WEIGHT), sieve.sd[:-1]
            d_weight, d_sd = (
                (1 - GUARD_WEIGHT) * d_weight[:-1],
                np.r_[d_sd[:-2], d_sd[-2:] @ [1, GUARD_WIDTH]],
            )
            overall = d_sd @ sd
            by_weight, by_log_sd = d_weight - overall * sd**2 / 2, d_sd * sd - overall * weight * sd**2
            gradient["log_scale"] = d_kappa
            gradient["mixture_logit"] = (weight * (by_weight - by_weight @ weight))[1:]
            gradient["mixture_gap"] = np.cumsum(by_log_sd[::-1])[::-1][1:] * np.exp(free["mixture_gap"])
    else:
        link, bounded = free["dependence"], np.clip(score, -SCORE_LIMIT, SCORE_LIMIT)
        kernel = getattr(parametric_kernels, f"{kind}_loglik")
        values, _, _, d_link = kernel(pairs.now, pairs.past, link[0] + link[1:].sum() * bounded)
        d_link *= pairs.weights
        gradient = {"dependence": np.array([d_link.sum(), d_link @ bounded])[: len(link)]}
        d_score = d_link * link[1:].sum() * (bounded == score)
    if len(vector):
        along = d_score @ pairs.x
        gradient["direction"] = (along - vector * (along @ vector) / length**2) / length
    return values, gradient


def steps_for(kind: str, free: Free, fineness: float = 1.0) -> np.ndarray | None:
    """Numerical spacings that suit the copula at these values."""
    return Sieve(natural(free)).steps(fineness) if kind == "sieve" else None


def ascend(kind: str, start: Free, pairs: Pairs, steps: np.ndarray | None, iterations: int) -> Maximum:
    """Maximise the likelihood on grids of the given spacings."""
    names, n = list(start), len(pairs.now)
    cuts = np.cumsum([start[name].size for name in names])[:-1]

    def unpack(x: np.ndarray) -> Free:
        return {k: v.reshape(start[k].shape) for k, v in zip(names, np.split(x, cuts), strict=True)}

    def penalty(free: Free) -> tuple[float, Free]:
        slopes = {k: _MIXTURE_PRECISION[k] * (free[k] - v) for k, v in MIXTURE.items() if k in free}
        value = sum(slope @ slope / (2 * _MIXTURE_PRECISION[k]) for k, slope in slopes.items())
        if "mixture_gap" in free:
            log_ratio = np.exp(free["mixture_gap"])
            excess = np.maximum(log_ratio - np.log(_WIDEST_RATIO), 0)
            value += 10 * excess @ excess
            slopes["mixture_gap"] += 20 * excess * log_ratio
        if "direction" in free:  # its length is arbitrary, so hold that at one
            excess = free["direction"] @ free["direction"] - 1
            value, slopes["direction"] = value + 0.025 * n * excess**2, 0.1 * n * excess * free["direction"]
        return float(value), slopes

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        free = unpack(x)
        with np.errstate(all="ignore"):
            (value, gradient), (cost, slopes) = loglik(kind, free, pairs, steps), penalty(free)
            flat = np.concatenate([np.ravel(slopes.get(k, 0.0) - gradient[k]) for k in names])
        if not (np.isfinite(value) and np.isfinite(flat).all()):
            return 1e3, np.zeros(len(x))  # finite, so that the line search backs off
        return (cost - value) / n, flat / n

    x = np.concatenate([start[name].ravel() for name in names])
    options = {"gtol": 2e-6, "maxiter": iterations, "hess_inv0": 0.5 * np.eye(len(x))}
    result = optimize.minimize(objective, x, jac=True, method="BFGS", options=options)
    free = unpack(result.x)
    cost = penalty(free)[0]
    gain = n * abs(result.jac @ result.hess_inv @ result.jac) / 2 if result.fun < 1e3 else np.inf
    return Maximum(free, cost - n * result.fun, cost, float(gain))


def maximise(kind: str, start: Free, pairs: Pairs, iterations: int) -> tuple[Maximum, float]:
    """Maximise from a start; return the maximum, and how far it moves on grids twice as fine."""
    fineness, error = 1.0, 0.0
    solution = ascend(kind, start, pairs, steps_for(kind, start), iterations)
    for attempt in range(4 if kind == "sieve" else 0):
        error = abs(
            loglik(kind, solution.free, pairs, steps_for(kind, solution.free, 2 * fineness))[0]
            - solution.loglik
        )
        if (error < max(0.05, 2e-5 * len(pairs.now)) and solution.gain < 0.01) or attempt == 3:
            break
        fineness *= 1.5 if attempt else 1.0
        solution = ascend(kind, solution.free, pairs, steps_for(kind, solution.free, fineness), iterations)
    return solution, error


def starting_values(model: "RankCopula", pairs: Pairs, orders: int) -> list[Free]:
    """The Gaussian copula of the data, with each direction along which covariates predict the changes."""
    correlation = np.clip(np.nan_to_num(np.corrcoef(pairs.now, pairs.past)[0, 1]), -0.99, 0.99)
    free: Free = {}
    if model.copula == "sieve":
        free["rho"] = np.zeros((orders, model.degree))
        free["rho"][0, 0] = correlation / np.sqrt(1 - correlation**2)
        if model.innovations == "flexible":
            free |= {"log_scale": np.zeros((orders, model.degree + SCALE_EXTRA)), **MIXTURE}
    else:
        link = np.arctanh(correlation) * (1 if model.copula == "gaussian" else 3)
        free["dependence"] = np.array([link, 0.0][: min(orders, 2)])
    if not pairs.x.shape[1]:
        return [free]
    surprise = pairs.now - correlation * pairs.past
    targets = [-np.log(np.abs(surprise) + 0.05), surprise * pairs.past, surprise * (pairs.past**2 - 1)]
    return [free | {"direction": d} for d in moment_directions(pairs.x, targets)[: pairs.x.shape[1]]]


def orientation(free: Free) -> float:
    """The sign of the index by which a higher score means more persistence."""
    if "direction" not in free:
        return 1.0
    slope = free["rho"][1, 0] if "rho" in free else free["dependence"][1]
    return -1.0 if slope < 0 else 1.0


def turned(free: Free, sign: float) -> Free:
    """The same copula, with an index of unit length that is multiplied by ``sign``."""
    if "direction" not in free:
        return free
    result = free | {"direction": sign * free["direction"] / np.linalg.norm(free["direction"])}
    for name in ("rho", "log_scale", "dependence"):
        if name in free:
            result[name] = np.ascontiguousarray((free[name].T * sign ** np.arange(len(free[name]))).T)
    return result
