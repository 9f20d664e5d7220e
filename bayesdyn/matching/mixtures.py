"""Finite mixtures whose outcomes are independent within each group."""

from itertools import permutations as ordered_pairs
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from bayesdyn.core.provenance import fix_seed
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.matching import transport
from bayesdyn.matching.descent import TOLERANCE, descend
from bayesdyn.matching.distributions import regrid
from bayesdyn.matching.latent_sample import LatentSample, Reestimation, announced, by_group, finite

_STEPS = (0.16, 0.08, 0.04, 0.02, 0.01)
_LEAST_SHARE = 0.02


class _Trial(NamedTuple):
    objective: float
    converged: bool
    shares: np.ndarray
    x: list[np.ndarray]  # by group, sorted values (outcome, point)


def _given_shares(
    y: np.ndarray, match: transport.Matcher, ranks: np.ndarray, shares: np.ndarray, start: list[np.ndarray]
) -> _Trial:
    """Alternate the two steps. The same ``ranks`` serve all shares, so that their objectives compare."""
    n, outcomes = y.shape
    members = np.split(np.arange(n), np.round(np.cumsum(shares)[:-1] * n).astype(int))
    cells = [(rows[np.argsort(ranks[rows, t])], t) for rows in members for t in range(outcomes)]
    z = np.empty(y.shape)
    for (rows, t), points in zip(cells, (row for group in start for row in group), strict=True):
        z[rows, t] = regrid(points, len(rows))

    def step() -> float:
        matched = y[match(z)]
        for rows, t in cells:
            z[rows, t] = isotonic_regression(matched[rows, t]).x
        return float(((matched - z) ** 2).sum() / n)

    trace, converged = descend(step, 0.0)
    return _Trial(float(trace[-1]), converged, shares, [np.sort(z[rows].T) for rows in members])


def finite_mixture(
    y: ArrayLike, groups: int = 2, *, permutations: int = 5, repeats: int = 1, seed: int | None = None
) -> LatentSample:
    r"""Estimate :math:`Y_t = \sum_g Z_g X_{gt}`, where Z marks one group and the X are independent.

    The shares are found by a pattern search, to within 0.01, around the matching. Groups are numbered by
    increasing mean, and the factors are named like ``"group 1, outcome 2"``.

    Parameters
    ----------
    y
        An N by T array with at least three outcomes, without which the groups are not identified.
    groups
        Their number, 2 to 5.
    permutations
        Independent runs, whose shares and quantiles are averaged.
    repeats
        Predictions for each observation.
    seed
        Fixes the result.
    """
    values = finite("y", y, 2)
    n, outcomes = values.shape
    check_count("groups", groups, 2, 5)
    check_count("permutations", permutations, 1, 1000)
    if outcomes < 3 or n < 25 * groups:
        raise DataError(
            f"{groups} groups need 3 outcomes and {25 * groups} rows, and y is {n} by {outcomes}."
        )
    target = np.repeat(values, check_count("repeats", repeats, 1, 100), axis=0)
    centred = values - values.mean(axis=0)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])
    start = [np.sort(values[rows].T) for rows in np.array_split(order, groups)]
    seed, trials = fix_seed(seed), []
    for rng in np.random.default_rng(seed).spawn(permutations):
        match, ranks = transport.matcher(target, rng), rng.random(target.shape)
        best = _given_shares(target, match, ranks, np.full(groups, 1 / groups), start)
        for step in _STEPS:
            last = None
            while last is not best:
                last = best
                for giver, taker in ordered_pairs(np.eye(groups), 2):
                    shares = best.shares + step * (taker - giver)
                    if shares.min() >= max(_LEAST_SHARE, 3 / n):
                        trial = _given_shares(target, match, ranks, shares, best.x)
                        best = trial if trial.objective < (1 - TOLERANCE) * best.objective else best
        by_mean = np.argsort([x.mean() for x in best.x])
        trials.append(best._replace(shares=best.shares[by_mean], x=[best.x[g] for g in by_mean]))
    points = {
        f"group {g + 1}, outcome {t + 1}": rng.permutation(
            np.mean([regrid(r.x[g][t], n) for r in trials], axis=0)
        )
        for g in range(groups)
        for t in range(outcomes)
    }
    mean = by_group(np.mean([r.shares for r in trials], axis=0))
    objective = float(np.mean([trial.objective for trial in trials]))
    sample = LatentSample(pd.DataFrame(points), n, objective, all(r.converged for r in trials), seed, mean)
    options = {"groups": groups, "permutations": permutations, "repeats": repeats}
    return announced(
        sample, "A finite mixture, by matching", Reestimation(finite_mixture, {"y": values}, options)
    )
