"""From earnings to ranks: the regression, the empirical ranks, and smooth distributions with tails."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.special import expit, log_expit, logsumexp, ndtri, ndtri_exp, softmax

from bayesdyn.data.errors import DataError

COMPONENTS = 4
STANDARD_LOGISTIC = np.tile([[1 / COMPONENTS], [0.0], [np.sqrt(3) / np.pi]], COMPONENTS)


def _solve(gram: np.ndarray, moment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest solution of normal equations in unit-length columns, and the directions left open."""
    values, vectors = np.linalg.eigh(gram)
    known = values > 1e-11
    return vectors[:, known] @ (moment @ vectors[:, known] / values[known]), vectors[:, ~known]


def regress(
    y: np.ndarray, x: np.ndarray, period: np.ndarray, person: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Least squares with period effects, and with an effect of each person if ``person`` is given.

    Returns the period effects, the slopes, the residuals and the people's effects. What those effects would
    absorb, such as a trend in age, is given to the regressors as far as they can explain it.
    """
    n, periods, level = len(y), period.max() + 1, y.mean()
    columns = sparse.hstack([sparse.csr_array((np.ones(n), (np.arange(n), period))), x], format="csr")
    length = np.maximum(np.sqrt((columns**2).sum(axis=0)), 1e-300)
    columns, y = columns @ sparse.diags_array(1 / length), y - level
    gram, moment = (columns.T @ columns).toarray(), columns.T @ y
    if person is None:
        solution = _solve(gram, moment)[0]
        residual, effects = y - columns @ solution, np.zeros(1)
    else:
        counts = np.bincount(person)
        root = sparse.csr_array((counts[person] ** -0.5, (person, np.arange(n))))
        between = (root @ columns).toarray()
        solution, free = _solve(gram - between.T @ between, moment - between.T @ (root @ y))
        solution += free @ _solve(free.T @ gram @ free, free.T @ (moment - gram @ solution))[0]
        residual = y - columns @ solution
        effects = np.bincount(person, residual) / np.maximum(counts, 1)
        residual, effects = residual - effects[person], effects[counts > 0]
    if residual.std() <= 1e-8 * y.std():
        raise DataError(
            "The period effects, individual effects and controls explain y exactly, so there is nothing to "
            "rank. Check the y column, or use fewer controls."
        )
    solution /= length
    return solution[:periods] + level, solution[periods:], residual, effects


def empirical_ranks(residual: np.ndarray, period: np.ndarray) -> np.ndarray:
    """probit(rank / (n + 1)) within each period. Values equal but for rounding share their mid-rank."""
    order = np.lexsort((residual, period))
    sorted_period = period[order]
    fresh = (np.diff(residual[order]) > 1e-10 * residual.std()) | (np.diff(sorted_period) != 0)
    tie, counts = np.concatenate([[0], np.cumsum(fresh)]), np.bincount(period)
    position = np.arange(1, len(order) + 1) - (np.cumsum(counts) - counts)[sorted_period]
    ranks = np.empty(len(order))
    ranks[order] = ndtri((np.bincount(tie, position) / np.bincount(tie))[tie] / (counts[sorted_period] + 1))
    return ranks


def period_scales(deviation: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The mean absolute deviation by period, with ten observations' worth of the pooled one."""
    size = np.abs(deviation)
    return (np.bincount(period, size) + 10 * size.mean()) / (np.bincount(period) + 10)


def fit_mixture(values: np.ndarray) -> np.ndarray:
    """Fit a mixture of logistics to values of about unit spread; rows are weight, location and scale.

    Logistic tails keep the rank of an outlier moderate. A weak penalty keeps any component from closing in
    on a heap or on one person.
    """
    x, n = np.sort(values), len(values)
    edges = np.unique(np.round(n * expit(np.linspace(-1, 1, 400) * np.log(2 * n))).astype(int))
    edges = np.union1d(edges, [0, n])
    counts = np.diff(edges)
    x = np.add.reduceat(x, edges[:-1]) / counts
    start = np.array([[0.5, 0.5, 0.0, -1.5], [-0.3, 0.4, 0.0, -0.5], np.log([0.4, 0.4, 0.8, 1.6])])

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        logit, location, log_scale = free = flat.reshape(start.shape)
        e = (x[:, None] - location) / np.exp(log_scale)
        terms = logit - logsumexp(logit) - log_scale + log_expit(e) + log_expit(-e)
        total = logsumexp(terms, axis=1)
        share, pull = counts[:, None] * np.exp(terms - total[:, None]), np.tanh(e / 2)
        gradient = [
            share.sum(axis=0) - n * softmax(logit),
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


def cubic_regression(now: np.ndarray, past: np.ndarray, person: np.ndarray) -> pd.DataFrame:
    """Regress the rank on a cubic in the last one; errors are clustered by person and take ranks as known."""
    x = np.vander(past, 4, increasing=True)
    inverse = np.linalg.pinv(x.T @ x)
    estimate = inverse @ (x.T @ now)
    scores = np.column_stack([np.bincount(person, column * (now - x @ estimate)) for column in x.T])
    index = pd.Index(["constant", "rank", "rank^2", "rank^3"], name="term")
    return pd.DataFrame({"estimate": estimate, "se": np.linalg.norm(scores @ inverse, axis=0)}, index=index)
