"""Linear models whose latent variables depend on each other: random coefficients, and blocks of factors."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.core.provenance import fix_seed
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.matching import coefficient_moments, constraints, support
from bayesdyn.matching.distributions import normal_scores
from bayesdyn.matching.latent_sample import LatentSample, Reestimation, announced, finite, pooled


def random_coefficients(
    y: ArrayLike,
    covariates: ArrayLike,
    *,
    penalty: float = 10.0,
    permutations: int = 10,
    uses: int = 20,
    repeats: int = 1,
    rescale: bool = True,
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
    rescale
        Matching alone spreads the outcome's variance over all the coefficients, even a constant one. By default
        the points are then mapped linearly to the covariance matrix that the squared residuals imply.
    permutations, uses, repeats, seed
        As in :func:`~bayesdyn.matching.heteroskedastic_deconvolution`.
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
    count, index = support.allot_points(n, uses, repeats, permutations)
    mean = np.linalg.lstsq(regressors, values)[0]
    residual = values - regressors @ mean
    standard = np.column_stack([np.ones(n), (w - w.mean(axis=0)) / w.std(axis=0)])
    to_units = np.linalg.lstsq(regressors, standard)[0]
    target = np.repeat(np.column_stack([residual, penalty**0.5 * values.std() * standard[:, 1:]]), repeats, 0)
    moments = coefficient_moments.estimate(residual, standard)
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
        verdict = support.alternate(target, [support.PredictionTerm(design, index, x)], rng, known)
        if rescale:
            x = coefficient_moments.with_covariance(x, moments.covariance)
        runs.append((mean + x @ to_units.T, *verdict))
    names = getattr(covariates, "columns", [f"slope {k + 1}" for k in range(slopes)])
    sample = pooled(["intercept", *map(str, names)], runs, n, seed)
    options = {
        "penalty": penalty,
        "permutations": permutations,
        "uses": uses,
        "repeats": repeats,
        "rescale": rescale,
    }
    recipe = Reestimation(random_coefficients, {"y": values, "covariates": w}, options)
    cautions = coefficient_moments.constant_slopes(moments, w.std(axis=0), sample.points.iloc[:, 1:].std())
    return announced(sample, "Random coefficients, by matching", recipe, cautions)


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
        As in :func:`~bayesdyn.matching.heteroskedastic_deconvolution`.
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
    count, index = support.allot_points(n, uses, repeats, permutations)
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
                support.PredictionTerm(
                    design, rng.permutation(index), scores * np.maximum(variances, 0) ** 0.5 @ axes.T
                )
            )
        verdict = support.alternate(target, parts, rng)
        for group, part in zip(groups, parts, strict=True):
            points[:, group] = part.x - part.x.mean(axis=0)
        runs.append((points, *verdict))
    sample = pooled([f"X{k + 1}" for k in range(factors)], runs, n, seed)
    options = {
        "loadings": matrix,
        "blocks": groups,
        "permutations": permutations,
        "uses": uses,
        "repeats": repeats,
    }
    return announced(
        sample, "Blocks of factors, by matching", Reestimation(block_factors, {"y": values}, options)
    )
