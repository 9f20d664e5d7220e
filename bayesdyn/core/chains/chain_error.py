"""A chain against the process that it stands for."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdyn.core.caution import Caution
from bayesdyn.core.chains.binning import TypeChain
from bayesdyn.core.process import LifeCycle
from bayesdyn.moments import statistics

LONG_LAGS = (10, 30)
_LIFETIME_MISS = 0.05
_LONG_MISS = 0.1  # of the variance at the earlier age or at the later, whichever is larger
_CHANGE = ("change_variance", "change_skewness", "change_kurtosis")


def sample_moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and variance by age, and the first autocovariances, of paths (age, person)."""
    covariance = np.array([np.cov(x[age], x[age + 1], ddof=0)[0, 1] for age in range(len(x) - 1)])
    return x.mean(axis=1), x.var(axis=1), covariance


def _covariance_of_process(cohort: LifeCycle) -> np.ndarray:
    """The covariance of the persistent part between any two ages; exact on two diagonals where that is known."""
    matrix = np.atleast_2d(np.cov(cohort.persistent.T, ddof=0))
    if cohort.exact is not None:
        ages = np.arange(len(matrix))
        matrix[ages, ages] = cohort.exact[1]
        matrix[ages[:-1], ages[1:]] = matrix[ages[1:], ages[:-1]] = cohort.exact[2]
    return matrix


def _covariance_of_chain(blocks: Sequence[TypeChain]) -> np.ndarray:
    count = len(blocks[0].grid)
    products = np.zeros((count, count))
    mean = np.zeros(count)
    for block in blocks:
        shares = block.share * block.first
        carried = np.empty(
            (0, len(shares))
        )  # for each earlier age, the value then times the chance of a bin now
        for age, grid in enumerate(block.grid):
            carried = np.vstack([carried, shares * grid])
            products[: age + 1, age] += carried @ grid
            mean[age] += shares @ grid
            if age < count - 1:
                moves = block.joint[age] / block.joint[age].sum(axis=1, keepdims=True)
                carried = carried @ moves
                shares = shares @ moves
    return products + np.triu(products, 1).T - np.outer(mean, mean)


def _from_covariance(matrix: np.ndarray) -> dict[str, np.ndarray]:
    variance = np.diag(matrix)
    scale = np.sqrt(np.maximum(variance[1:] * variance[:-1], 0))
    columns = {
        "variance": variance,
        "autocorrelation": np.diag(matrix, 1) / np.where(scale > 1e-12, scale, np.nan),
    }
    columns |= {f"autocovariance_{lag}": np.diag(matrix, lag) for lag in LONG_LAGS if lag < len(matrix)}
    return columns | {
        "lifetime_variance": np.array([matrix[age:, age:].mean() for age in range(len(matrix))])
    }


def table(
    cohort: LifeCycle, blocks: Sequence[TypeChain], points: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    """Return moments of the process and of the chain side by side, by age."""
    process = _from_covariance(_covariance_of_process(cohort))
    chain = _from_covariance(_covariance_of_chain(blocks))
    process["transitory_variance"] = cohort.transitory.var(axis=0)
    chain["transitory_variance"] = np.array(
        [statistics.shape(*at).variance for at in zip(points, weights, strict=True)]
    )
    ages = range(len(cohort.ages) - 1)
    x = np.ascontiguousarray(cohort.persistent.T)
    process |= zip(_CHANGE, np.transpose([statistics.shape(x[a + 1] - x[a])[1:] for a in ages]), strict=False)
    chain |= zip(_CHANGE, np.transpose([_change(blocks, age)[1:] for age in ages]), strict=False)
    columns = {
        f"{name}_{source}": pd.Series(moments[name])
        for name in process
        for source, moments in (("process", process), ("chain", chain))
    }
    return pd.DataFrame(columns).set_axis(pd.Index(cohort.ages, name="age"))


def _change(blocks: Sequence[TypeChain], age: int) -> statistics.Shape:
    changes = [(block.grid[age + 1] - block.grid[age][:, None]).ravel() for block in blocks]
    chances = [block.share * block.joint[age].ravel() for block in blocks]
    return statistics.shape(np.concatenate(changes), np.concatenate(chances))


def cautions(error: pd.DataFrame, types: int, has_types: bool) -> list[str]:
    """Say if the chain misses the variance of lifetime earnings or long autocovariances badly."""
    misses = []
    lifetime = error["lifetime_variance_process"].iloc[0]
    gap = error["lifetime_variance_chain"].iloc[0] - lifetime
    if abs(gap) > _LIFETIME_MISS * lifetime > 0:
        misses.append(
            f"the variance of lifetime earnings is {abs(gap) / lifetime:.0%} too {'high' if gap > 0 else 'low'}"
        )
    for lag in (lag for lag in LONG_LAGS if f"autocovariance_{lag}_chain" in error):
        ours, true = (error[f"autocovariance_{lag}_{source}"].mean() for source in ("chain", "process"))
        if abs(ours - true) > _LONG_MISS * error["variance_process"].mean():
            misses.append(f"the autocovariance at lag {lag} is {ours:.3g} for a true {true:.3g}")
    if not misses:
        return []
    if not has_types:
        remedy = "Raise states. If that does not help, the persistent part is a sum, which no one state can follow."
    elif types == 1:
        remedy = (
            "One state lets fixed differences between people fade. Keep them apart, with types=5 or more."
        )
    else:
        remedy = "Raise types or states."
    return [Caution(f"In this chain {', and '.join(misses)}. {remedy}", "coarse_chain")]
