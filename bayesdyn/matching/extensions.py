"""Matching where some latent variables depend on each other.

With one free vector for each observation such a model fits any sample exactly. So a joint distribution is held
as fewer support points, each of which enters many predictions, with independent draws of the rest.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdyn.core.errors import ConvergenceWarning
from bayesdyn.core.provenance import fix_seed
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.matching import constraints, transport
from bayesdyn.matching.distributions import Marginals, regrid
from bayesdyn.matching.estimator import normal_scores, resample

TOLERANCE, ITERATIONS = 1e-3, 200
_LEAST = 20
_MAX_PREDICTIONS = 10_000_000


@dataclass(frozen=True)
class LatentSample(Marginals):
    """Equally likely draws from an estimated distribution, with its quantiles, densities and moments.

    Attributes
    ----------
    points
        A column for each latent variable. Rows are joint draws among the variables that may be dependent.
    n, objective, converged, seed
        The number of observations used, the mean squared distance, the verdict, and what reproduces it.
    shares
        For a mixture, the probability of each group.
    """

    points: pd.DataFrame
    n: int
    objective: float
    converged: bool
    seed: int
    shares: pd.Series | None = None

    def __post_init__(self) -> None:
        if not self.converged:
            message = f"The matching was still improving after {ITERATIONS} iterations."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def rank_correlation(self) -> pd.DataFrame:
        """Return Spearman's correlations of the latent variables."""
        return self.points.corr(method="spearman")

    def _marginals(self) -> tuple[Sequence[str], np.ndarray, Sequence[int]]:
        return list(self.points), np.sort(self.points.to_numpy().T), [self.n] * self.points.shape[1]


class _Block(NamedTuple):
    """Prediction i gains ``design[i] @ x[point[i]]``."""

    design: np.ndarray
    point: np.ndarray
    x: np.ndarray


def finite(name: str, values: ArrayLike, ndim: int, rows: int | None = None) -> np.ndarray:
    """Return a vector or a matrix of finite numbers, or say what is wrong with it."""
    array = np.asarray(values, dtype=float)
    array = array[:, None] if array.ndim == 1 and ndim == 2 else array
    if array.ndim != ndim or len(array) < _LEAST or len(array) != (rows or len(array)):
        kind = "a vector" if ndim == 1 else "a matrix"
        raise DataError(f"{name} must be {kind} with {rows or f'at least {_LEAST}'} rows, not {array.shape}.")
    if not np.isfinite(array).all():
        raise DataError(
            f"{name} is missing or infinite in row {np.argwhere(~np.isfinite(array))[0][0]}. Drop it."
        )
    return array


def _alternate(
    y: np.ndarray, blocks: list[_Block], rng: np.random.Generator, known: Any = 0.0
) -> tuple[float, bool]:
    """Match, and refit each support point by least squares, until little is gained. Overwrites each ``x``."""
    match, inverses, before = transport.matcher(y, rng), [], np.inf
    for design, index, x in blocks:
        gram = np.zeros((len(x), x.shape[1], x.shape[1]))
        np.add.at(gram, index, design.mT @ design)
        inverses.append(np.linalg.pinv(gram, hermitian=True))
    for _ in range(ITERATIONS):
        z = known + np.sum([np.matvec(design, x[index]) for design, index, x in blocks], axis=0)
        residual = y[match(z)] - z
        for (design, index, x), inverse in zip(blocks, inverses, strict=True):
            moments = np.zeros(x.shape)
            np.add.at(moments, index, np.matvec(design.mT, residual))
            change = np.matvec(inverse, moments)
            x += change
            residual -= np.matvec(design, change[index])
        objective = float((residual**2).sum() / len(y))
        if before - objective <= TOLERANCE * objective + 1e-9 * y.var(axis=0).sum():
            return objective, True
        before = objective
    return objective, False


def _layout(n: int, uses: int, repeats: int, permutations: int) -> tuple[int, np.ndarray]:
    """The number of support points, and the point of each prediction."""
    check_count("permutations", permutations, 1, 1000)
    size = n * check_count("repeats", repeats, 1, max(_MAX_PREDICTIONS // n, 1))
    count = size // check_count("uses", uses, 4, size // 4)
    return count, np.arange(size) % count


def _result(names: Sequence[str], runs: list[Any], n: int, seed: int) -> LatentSample:
    points, objectives, verdicts = zip(*runs, strict=True)
    table = pd.DataFrame(np.vstack(points), columns=list(names))
    return LatentSample(table, n, float(np.mean(objectives)), all(verdicts), seed)


def heteroskedastic_deconvolution(
    y: ArrayLike,
    se: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    noise: Any = None,
    penalty: float = 10.0,
    trim: float = 0.0,
    subsample: int | None = None,
    permutations: int = 10,
    uses: int = 10,
    repeats: int = 2,
    seed: int | None = None,
) -> LatentSample:
    r"""Estimate the joint distribution of an ``effect`` X and its ``se`` S in :math:`Y = X + S e`.

    The cost of a match is :math:`(Y - X - S e)^2 + \lambda (\tilde S - S)^2`. X may depend on S.

    Parameters
    ----------
    y, se
        Noisy estimates, and their standard errors :math:`\tilde S`.
    weights
        Of the observations. Each set of permutations then draws its sample from the weighted distribution.
    noise
        The distribution of :math:`e`, with a ``ppf``; by default standard normal.
    penalty
        :math:`\lambda`.
    trim
        The share of observations with the largest ``se`` to leave out.
    subsample
        The size of each sample; by default that of the data.
    permutations
        Independent runs, whose support points are pooled.
    uses, repeats
        Predictions for each support point, and for each observation.
    seed
        Fixes the result.
    """
    values = finite("y", y, 1)
    errors = finite("se", se, 1, len(values))
    mass = np.ones(len(values)) if weights is None else finite("weights", weights, 1, len(values))
    for name, bad in (("se", errors <= 0), ("weights", mass < 0)):
        if bad.any():
            raise DataError(f"{name} must be positive, and is not in row {bad.argmax()}. Drop that row.")
    if not (0 <= trim < 0.5 and 0 < penalty < np.inf):
        raise ValueError(f"trim must be in [0, 0.5) and penalty positive, not {trim!r} and {penalty!r}.")
    mass = mass * (errors <= np.quantile(errors, 1 - trim))
    if (kept := int((mass > 0).sum())) < _LEAST:
        raise DataError(f"Only {kept} observations have a positive weight, and {_LEAST} are needed.")
    n = kept if subsample is None else check_count("subsample", subsample, _LEAST, _MAX_PREDICTIONS)
    count, index = _layout(n, uses, repeats, permutations)
    index = index[: count * uses]
    fine = normal_scores(100_000) if noise is None else noise.ppf((np.arange(100_000) + 0.5) / 100_000)
    signal = float(np.cov(values, aweights=mass) - np.average(errors**2, weights=mass) * fine.var())
    if signal <= 0:
        message = "y varies less than se implies, so the effects' spread is not reliable. Weight or trim."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    # Each point meets one draw from every slice of the noise, so that its own noise averages out.
    strata = regrid(fine, len(index)).reshape(uses, count)
    seed, runs = fix_seed(seed), []
    for rng in np.random.default_rng(seed).spawn(permutations):
        rows = resample(mass, len(index), rng)
        design = np.zeros((len(index), 2, 2))
        design[:, 0, 0], design[:, 0, 1], design[:, 1, 1] = (
            1,
            rng.permuted(strata, axis=1).ravel(),
            penalty**0.5,
        )
        spread = max(signal, 0.01 * values[rows].var()) ** 0.5
        effect = values[rows].mean() + spread * rng.permutation(normal_scores(count))
        x = np.column_stack([effect, regrid(np.sort(errors[rows]), count)])
        target = np.column_stack([values[rows], penalty**0.5 * errors[rows]])
        runs.append((x, *_alternate(target, [_Block(design, index, x)], rng)))
    return _result(["effect", "se"], runs, kept, seed)


def random_coefficients(
    y: ArrayLike,
    covariates: ArrayLike,
    *,
    penalty: float = 10.0,
    permutations: int = 10,
    uses: int = 20,
    repeats: int = 1,
    seed: int | None = None,
) -> LatentSample:
    r"""Estimate the joint distribution of the coefficients in :math:`Y = X_1 + \sum_k W_k X_k`.

    The coefficients may depend on each other, but not on W. Predictions of (Y, W) are matched to the data at
    a cost :math:`(Y - \hat Y)^2 + \lambda \| W - \hat W \|^2`, with Y and W scaled to unit variance.

    Parameters
    ----------
    y, covariates
        The outcome, and W, without a constant. Each covariate needs a wide, continuous range.
    penalty
        :math:`\lambda`.
    permutations, uses, repeats, seed
        As in :func:`heteroskedastic_deconvolution`.
    """
    values = finite("y", y, 1)
    w = finite("covariates", covariates, 2, len(values))
    n, slopes = w.shape
    if not 0 < penalty < np.inf or not 1 <= slopes <= 5 or uses < 2 * (slopes + 1):
        raise ValueError(
            "Give a positive penalty, 1 to 5 covariates, and uses of twice the coefficients or more."
        )
    regressors = np.column_stack([np.ones(n), w])
    if np.linalg.matrix_rank(regressors) <= slopes or min(len(np.unique(c)) for c in w.T) < 3:
        raise DataError(
            "Each covariate must take at least three values, and none be a combination of the rest."
        )
    count, index = _layout(n, uses, repeats, permutations)
    mean = np.linalg.lstsq(regressors, values)[0]
    residual = values - regressors @ mean
    standard = np.column_stack([np.ones(n), (w - w.mean(axis=0)) / w.std(axis=0)])
    to_units = np.linalg.lstsq(regressors, standard)[0]
    target = np.repeat(np.column_stack([residual, penalty**0.5 * values.std() * standard[:, 1:]]), repeats, 0)
    seed, runs = fix_seed(seed), []
    for rng in np.random.default_rng(seed).spawn(permutations):
        # Dealt in order of the first covariate, so that each support point meets its whole range.
        rows = np.repeat(np.argsort(w[:, 0], kind="stable"), repeats)
        dealt = np.concatenate(
            [rng.permutation(part) for part in np.split(rows, range(count, len(rows), count))]
        )
        x = rng.normal(size=(count, slopes + 1)) * residual.std() / (slopes + 1) ** 0.5
        design = np.zeros((len(index), slopes + 1, slopes + 1))
        design[:, 0] = standard[dealt]
        known = target[dealt * repeats] * (np.arange(slopes + 1) > 0)
        verdict = _alternate(target, [_Block(design, index, x)], rng, known)
        runs.append((mean + x @ to_units.T, *verdict))
    names = getattr(covariates, "columns", [f"slope {k + 1}" for k in range(slopes)])
    return _result(["intercept", *map(str, names)], runs, n, seed)


def block_factors(
    y: ArrayLike,
    loadings: ArrayLike,
    blocks: Sequence[Sequence[int]],
    *,
    permutations: int = 10,
    uses: int = 10,
    repeats: int = 1,
    seed: int | None = None,
) -> LatentSample:
    r"""Estimate :math:`Y = AX` where factors may depend on others in their block, and on no others.

    Parameters
    ----------
    y, loadings
        The N by T outcomes, which are centred, and the T by K matrix A.
    blocks
        Columns of A that belong together, such as ``[[0, 1]]``. Any other factor is a block of its own.
    permutations, uses, repeats, seed
        As in :func:`heteroskedastic_deconvolution`.
    """
    values, matrix = finite("y", y, 2), constraints.check_loadings(loadings)
    (n, outcomes), factors = values.shape, matrix.shape[1]
    if outcomes != len(matrix):
        raise DataError(f"y has {outcomes} columns, but the loadings have {len(matrix)} rows.")
    listed = [check_count("A member of a block", k, 0, factors - 1) for block in blocks for k in block]
    if len(set(listed)) < len(listed):
        raise ValueError("A factor may be in one block only.")
    groups = [list(block) for block in blocks if len(block)] + [
        [k] for k in range(factors) if k not in listed
    ]
    constraints.check_identified(matrix, groups)
    count, index = _layout(n, uses, repeats, permutations)
    target = np.repeat(values - values.mean(axis=0), repeats, axis=0)
    # Start from normals with the covariances that the outcomes imply.
    rows, columns = np.transpose([(j, k) for group in groups for j in group for k in group])
    products = np.einsum("sp,tp->stp", matrix[:, rows], matrix[:, columns]).reshape(-1, len(rows))
    covariance = np.zeros((factors, factors))
    covariance[rows, columns] = np.linalg.lstsq(products, np.cov(values.T).ravel())[0]
    seed, runs = fix_seed(seed), []
    for rng in np.random.default_rng(seed).spawn(permutations):
        parts, points = [], np.empty((count, factors))
        for group in groups:
            variances, axes = np.linalg.eigh(covariance[np.ix_(group, group)])
            scores = rng.permuted(np.tile(normal_scores(count), (len(group), 1)), axis=1).T
            design = np.broadcast_to(matrix[:, group], (len(index), outcomes, len(group)))
            parts.append(
                _Block(design, rng.permutation(index), scores * np.maximum(variances, 0) ** 0.5 @ axes.T)
            )
        verdict = _alternate(target, parts, rng)
        for group, part in zip(groups, parts, strict=True):
            points[:, group] = part.x - part.x.mean(axis=0)
        runs.append((points, *verdict))
    return _result([f"X{k + 1}" for k in range(factors)], runs, n, seed)
