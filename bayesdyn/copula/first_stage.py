"""From earnings to ranks: the regression, the empirical ranks, and smooth distributions with tails."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit, log_expit, logsumexp, ndtri, ndtri_exp, softmax

from bayesdyn.data.clusters import Independent
from bayesdyn.data.errors import DataError
from bayesdyn.data.regression import group_means, lightest

COMPONENTS = 4
_TIED = 1e-10
STANDARD_LOGISTIC = np.tile([[1 / COMPONENTS], [0.0], [np.sqrt(3) / np.pi]], COMPONENTS)


def _solve(gram: np.ndarray, moment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest solution of normal equations in unit-length columns, and the directions left open."""
    values, vectors = np.linalg.eigh(gram)
    known = values > 1e-11
    return vectors[:, known] @ (moment @ vectors[:, known] / values[known]), vectors[:, ~known]


def _totals(weights: np.ndarray, x: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Weighted sums of each column, with a row for each group."""
    totals = np.empty((group.max() + 1, x.shape[1]))
    for position, column in enumerate(x.T):
        totals[:, position] = np.bincount(group, weights * column)
    return totals


class WageRegression(NamedTuple):
    """The fitted first stage. ``effects`` is by row, and zero without individual effects."""

    period_effects: np.ndarray
    slopes: np.ndarray
    residual: np.ndarray
    effects: np.ndarray


def regress(
    y: np.ndarray, x: np.ndarray, period: np.ndarray, person: np.ndarray | None, weights: np.ndarray
) -> WageRegression:
    """Least squares with period effects, and with an effect of each person if ``person`` is given.

    Unlike ``data.regression``, it never forms the dummies. And what people's effects would absorb, such as a
    trend in age, is given to the regressors as far as they can explain it.
    """
    n = len(y)
    periods = period.max() + 1
    level = np.average(y, weights=weights)
    y = y - level
    by_period = _totals(weights, x, period)
    gram = np.block([[np.diag(np.bincount(period, weights)), by_period], [by_period.T, weights * x.T @ x]])
    length = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    gram /= np.outer(length, length)
    moment = np.r_[np.bincount(period, weights * y), weights * y @ x] / length
    if person is None:
        solution = _solve(gram, moment)[0]
    else:
        root = weights / np.sqrt(np.bincount(person, weights))[person]
        dummies = np.bincount(person * periods + period, root, (person.max() + 1) * periods)
        between = np.hstack([dummies.reshape(-1, periods), _totals(root, x, person)]) / length
        solution, free = _solve(gram - between.T @ between, moment - np.bincount(person, root * y) @ between)
        solution += free @ _solve(free.T @ gram @ free, free.T @ (moment - gram @ solution))[0]
    solution /= length
    residual = y - solution[period] - x @ solution[periods:]
    effects = np.zeros(n) if person is None else group_means(residual, person, weights)[person]
    residual -= effects
    if residual.std() <= 1e-8 * y.std():
        raise DataError(
            "The period effects, individual effects and controls explain y exactly, so there is nothing to "
            "rank. Check the y column, or use fewer controls."
        )
    return WageRegression(solution[:periods] + level, solution[periods:], residual, effects)


def empirical_ranks(
    residual: np.ndarray, period: np.ndarray, weights: np.ndarray | None = None, unit: float | None = None
) -> np.ndarray:
    """probit(rank / (n + 1)) within each period. Values equal but for rounding share their mid-rank.

    A row counts as ``weights / unit`` people; by default the lightest row that has a weight counts as one.
    """
    order = np.argsort(residual)
    narrow = period.astype(np.min_scalar_type(period.max()))  # NumPy sorts small integers in linear time
    order = order[np.argsort(narrow[order], kind="stable")]
    period = period[order]
    people = np.ones(len(order)) if weights is None else weights[order] / (unit or lightest(weights))
    fresh = (np.diff(residual[order]) > _TIED * residual.std()) | (np.diff(period) != 0)
    tie = np.concatenate([[0], np.cumsum(fresh)])
    tied = np.bincount(tie, people)
    totals = np.bincount(period, people)
    below = (np.cumsum(tied) - tied / 2)[tie] - (np.cumsum(totals) - totals)[period]
    ranks = np.empty(len(order))
    ranks[order] = ndtri(np.clip((below + 0.5) / (totals[period] + 1), _TIED, 1 - _TIED))
    return ranks


def period_scales(
    deviation: np.ndarray, period: np.ndarray, weights: np.ndarray, periods: int = 0
) -> np.ndarray:
    """The mean absolute deviation by period, with ten observations' worth of the pooled one."""
    size = weights * np.abs(deviation)
    pooled = size.sum() / weights.sum()
    return (np.bincount(period, size, periods) + 10 * pooled) / (np.bincount(period, weights, periods) + 10)


def fit_mixture(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit a mixture of logistics to values of about unit spread; rows are weight, location and scale.

    Logistic tails keep the rank of an outlier moderate. A weak penalty keeps any component from closing in
    on a heap or on one person.
    """
    n = len(values)
    order = np.argsort(values)
    mass = weights[order] / weights.mean()
    edges = np.unique(np.round(n * expit(np.linspace(-1, 1, 400) * np.log(2 * n))).astype(int))
    edges = np.union1d(edges, [0, n])
    counts = np.add.reduceat(mass, edges[:-1])
    x = np.add.reduceat(mass * values[order], edges[:-1]) / counts
    start = np.array([[0.5, 0.5, 0.0, -1.5], [-0.3, 0.4, 0.0, -0.5], np.log([0.4, 0.4, 0.8, 1.6])])

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        logit, location, log_scale = free = flat.reshape(start.shape)
        e = (x[:, None] - location) / np.exp(log_scale)
        # SciPy's logsumexp and softmax would spend most of the fit's time on checking their arguments.
        log_weight = logit - np.logaddexp.reduce(logit)
        terms = log_weight - log_scale - np.abs(e) - 2 * np.log1p(np.exp(-np.abs(e)))
        top = terms.max(axis=1, keepdims=True)
        share = np.exp(terms - top)
        density = share.sum(axis=1, keepdims=True)
        total = (top + np.log(density)).ravel()
        share *= counts[:, None] / density
        pull = np.tanh(e / 2)
        gradient = [
            share.sum(axis=0) - n * np.exp(log_weight),
            (share * pull).sum(axis=0) / np.exp(log_scale),
            (share * (pull * e - 1)).sum(axis=0),
        ]
        penalty = 0.5 * np.sum((free - start) ** 2)
        return (penalty - counts @ total) / n, (free - start - gradient).ravel() / n

    bounds = [(None, None)] * (2 * COMPONENTS) + [(np.log(0.08), 6.0)] * COMPONENTS
    result = optimize.minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds)
    logit, location, log_scale = result.x.reshape(start.shape)
    return np.array([softmax(logit), location, np.exp(log_scale)])


def mixture_rank(x: np.ndarray, mixture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian rank of x in a mixture of logistics, and the log density there."""
    weight, location, scale = mixture
    e = (x[..., None] - location) / scale
    lower, upper = log_expit(e), log_expit(-e)
    below, above = logsumexp(lower, b=weight, axis=-1), logsumexp(upper, b=weight, axis=-1)
    rank = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
    return rank, logsumexp(lower + upper, b=weight / scale, axis=-1)


def mixture_value(z: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """Invert :func:`mixture_rank`, by a cubic through a fine table."""
    from scipy.interpolate import CubicSpline

    reach = np.arcsinh(np.abs(mixture[1]).max() + 45 * mixture[2].max())
    x = np.sinh(np.linspace(-reach, reach, 1500))
    ranks = mixture_rank(x, mixture)[0]
    rising = np.diff(ranks, prepend=-np.inf) > 1e-9
    return CubicSpline(ranks[rising], x[rising])(np.clip(z, -8.5, 8.5))


def cubic_regression(
    now: np.ndarray, past: np.ndarray, person: np.ndarray, weights: np.ndarray, clusters: Independent
) -> pd.DataFrame:
    """Regress the rank on a cubic in the last one; errors are clustered, and take ranks as known."""
    x = np.vander(past, 4, increasing=True)
    inverse = np.linalg.pinv(weights * x.T @ x)
    estimate = inverse @ (weights * x.T @ now)
    scores = np.column_stack([np.bincount(person, column * (now - x @ estimate)) for column in weights * x.T])
    index = pd.Index(["constant", "rank", "rank^2", "rank^3"], name="term")
    return pd.DataFrame(
        {"estimate": estimate, "se": clusters.of(np.arange(len(scores))).errors(scores @ inverse)},
        index=index,
    )
