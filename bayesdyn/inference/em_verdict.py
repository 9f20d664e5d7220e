"""Whether stochastic EM has settled, which start to keep, and whether the starts agree.

A trace is a table with the columns ``iteration`` and ``loglik``.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.process import Process

TIE = 2.0  # log-likelihoods this close do not tell two starts apart
_LEAST_ITERATIONS = 20
_NEGLIGIBLE_DRIFT = 1e-3  # in log-likelihood, for each row of the panel


def second_half(trace: pd.DataFrame) -> np.ndarray:
    """Return the log-likelihoods of the iterations that are averaged."""
    return trace.loc[trace["iteration"] > trace["iteration"].max() // 2, "loglik"].to_numpy()


def verdict(trace: pd.DataFrame, rows: int) -> list[str]:
    """Return the problems of a run: it has settled unless the log-likelihood moves by more than its own noise."""
    iterations = trace["iteration"].max()
    if iterations < _LEAST_ITERATIONS:
        return [f"{iterations} iterations are too few to tell whether EM has settled. Raise iterations."]
    second = trace.loc[trace["iteration"].between(iterations / 4, iterations // 2, "right"), "loglik"]
    third, fourth = np.array_split(second_half(trace), 2)
    # A slow rise hides in the noise of the last two quarters, and shows over three.
    drift = max(fourth.mean() - third.mean(), (fourth.mean() - second.mean()) / 2, key=abs)
    noise = np.sqrt((third.var(ddof=1) + fourth.var(ddof=1)) / 2)
    if abs(drift) > max(2 * noise, _NEGLIGIBLE_DRIFT * rows):
        return [
            f"EM has not settled: its log-likelihood still moves by {drift:+.1f} in a quarter of the run. "
            "Raise iterations."
        ]
    return []


def summarise_runs(
    processes: Sequence[Process],
    logliks: Sequence[float],
    traces: Sequence[pd.DataFrame],
    rows: int,
    tie: float = 0.0,
) -> Estimate:
    """Keep the first start within ``tie`` of the highest log-likelihood, and judge whether it has settled."""
    best = int(np.argmax(np.array(logliks) >= max(logliks) - tie))
    iterations = traces[best]["iteration"].max()
    by_start = pd.DataFrame({"loglik": logliks, "kept": np.arange(len(logliks)) == best}).rename_axis("start")
    together = pd.concat([trace.assign(start=i) for i, trace in enumerate(traces)], ignore_index=True)
    return Estimate(
        processes[best],
        -logliks[best],
        verdict(traces[best], rows),
        [f"Estimates average the last {iterations - iterations // 2} of {iterations} EM iterations."],
        details={"loglik": logliks[best]},
        tables={"starts": by_start, "trace": together},
    )


def fit_alike(logliks: np.ndarray) -> np.ndarray:
    """Mark the rows of a (start, person) table whose total is within two standard errors of the highest.

    Runs end well short of the maximum by chance, so a fixed margin would let the seed choose among them.
    """
    gaps = logliks[logliks.sum(axis=1).argmax()] - logliks
    return gaps.sum(axis=1) < 2 * np.maximum(TIE, gaps.std(axis=1) * np.sqrt(gaps.shape[1]))


def disagreement(logliks: np.ndarray, values: np.ndarray, name: str, tolerance: float) -> list[str]:
    """Return a caution if starts that fit alike give values of a quantity that are over ``tolerance`` apart."""
    rivals = values[fit_alike(logliks)]
    if np.ptp(rivals) <= tolerance:
        return []
    return [
        Caution(
            f"Starts that fit about equally well put {name} anywhere from {rivals.min():.2f} to {rivals.max():.2f}, "
            "so these data do not pin it down. Use a longer panel or a simpler model.",
            "several_optima",
        )
    ]
