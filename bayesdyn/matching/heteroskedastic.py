"""Deconvolution of estimates that each come with their own standard error."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from bayesdyn.core.caution import Caution
from bayesdyn.core.errors import ConvergenceWarning
from bayesdyn.core.provenance import fix_seed
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.matching import starts, support, transport
from bayesdyn.matching.descent import descend
from bayesdyn.matching.distributions import normal_scores, regrid
from bayesdyn.matching.draws import resample
from bayesdyn.matching.latent_sample import LEAST, LatentSample, Reestimation, announced, finite, pooled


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
    method: str = "support",
    seed: int | None = None,
) -> LatentSample:
    r"""Estimate the joint distribution of an ``effect`` X and its ``se`` S in :math:`Y = X + S e`.

    The cost of a match is :math:`(Y - X - S e)^2 + \lambda (\tilde S - S)^2`. X may depend on S.

    ``method="paper"`` recovers the effects' distribution, but gave a rank correlation of 0.33 where the truth was
    0.6.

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
    method
        ``"support"`` fits fewer pairs (X, S) than there are predictions. ``"paper"`` is Arellano and
        Bonhomme's (E15): one pair for each observation, with X sorted, from a random start. It ignores
        ``uses`` and ``repeats``, and depends more on its start.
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
    data = {"y": values, "se": errors, "weights": mass}
    mass = mass * (errors <= np.quantile(errors, 1 - trim))
    if (kept := int((mass > 0).sum())) < LEAST:
        raise DataError(f"Only {kept} observations have a positive weight, and {LEAST} are needed.")
    n = kept if subsample is None else check_count("subsample", subsample, LEAST, support.MAX_PREDICTIONS)
    check_choice("method", method, ("support", "paper"))
    check_count("permutations", permutations, 1, 1000)
    size = n if method == "paper" else uses * support.allot_points(n, uses, repeats, permutations)[0]
    fine = normal_scores(100_000) if noise is None else noise.ppf((np.arange(100_000) + 0.5) / 100_000)
    signal = float(np.cov(values, aweights=mass) - np.average(errors**2, weights=mass) * fine.var())
    cautions: tuple[str, ...] = ()
    if signal <= 0:
        message = "y varies less than se implies, so the effects' spread is not reliable. Weight or trim."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        cautions = (Caution(message, "no_signal"),)
    seed, runs = fix_seed(seed), []
    slices = regrid(fine, size)
    for rng in np.random.default_rng(seed).spawn(permutations):
        rows = resample(mass, size, rng)
        if method == "paper":
            runs.append(_monotone(values[rows], errors[rows], rng.permutation(slices), penalty, rng))
        else:
            # Each point meets one draw from every stratum of the noise, so that its own noise averages out.
            strata = rng.permuted(slices.reshape(uses, -1), axis=1)
            runs.append(_on_support(values[rows], errors[rows], strata, penalty, signal, rng))
    options = {
        "noise": noise,
        "penalty": penalty,
        "trim": trim,
        "subsample": n,
        "permutations": permutations,
        "uses": uses,
        "repeats": repeats,
        "method": method,
    }
    sample = replace(pooled(["effect", "se"], runs, kept, seed), cautions=cautions)
    recipe = Reestimation(heteroskedastic_deconvolution, data, options)
    return announced(sample, "Heteroskedastic deconvolution, by matching", recipe)


def _on_support(
    y: np.ndarray, se: np.ndarray, noise: np.ndarray, penalty: float, signal: float, rng: np.random.Generator
) -> tuple[np.ndarray, float, bool]:
    """Fit a free pair (X, S) to each column of ``noise``, from effects of variance ``signal``."""
    count, design = noise.shape[1], np.zeros((len(y), 2, 2))
    design[:, 0, 0], design[:, 0, 1], design[:, 1, 1] = 1, noise.ravel(), penalty**0.5
    effect = y.mean() + max(signal, 0.01 * y.var()) ** 0.5 * rng.permutation(normal_scores(count))
    x = np.column_stack([effect, regrid(np.sort(se), count)])
    block = support.PredictionTerm(design, np.arange(len(y)) % count, x)
    return x, *support.alternate(np.column_stack([y, penalty**0.5 * se]), [block], rng)


def _monotone(
    y: np.ndarray, se: np.ndarray, noise: np.ndarray, penalty: float, rng: np.random.Generator
) -> tuple[np.ndarray, float, bool]:
    """Fit sorted effects X and free S, one pair for each draw of the noise."""
    x, s = y.mean() + starts.dispersed(np.array([y.std()]), len(y), rng)[0], rng.permutation(se)
    match = transport.matcher(np.column_stack([y, penalty**0.5 * se]), rng)

    def step() -> float:
        rows = match(np.column_stack([x + s * noise, penalty**0.5 * s]))
        x[:], s[:] = refit(y[rows], se[rows], noise, penalty)
        return float(np.mean((y[rows] - x - s * noise) ** 2 + penalty * (se[rows] - s) ** 2))

    trace, converged = descend(step, 1e-4 * y.var())
    return np.column_stack([x, s]), float(trace[-1]), converged


def refit(y: np.ndarray, se: np.ndarray, noise: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the increasing X and the S of least cost. Solving for S leaves a weighted isotonic regression."""
    weight = penalty / (penalty + noise**2)
    x = isotonic_regression(y - se * noise, weights=weight).x
    return x, weight * (se + noise * (y - x) / penalty)
