"""Running the cells of the study, and its table."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesdyn as bd

RUNS = 200
SLOW_RUNS = 50  # where a fit takes over 10 seconds
# The same posterior, from fewer draws than the convergence checks ask for.
SHORT_CHAINS = {"chains": 1, "draws": 400}
_OPENING_WORDS = 8


class Outcome(NamedTuple):
    """One replication: ``estimate``, ``lower`` and ``upper`` by quantity, and the fit behind them."""

    intervals: pd.DataFrame
    fit: bd.Fit


class Cell(NamedTuple):
    """One estimator on one kind of panel. ``replicate`` takes a generator and a seed for the fit."""

    model: str
    estimator: str
    design: str
    truth: dict[str, float]
    replicate: Callable[[np.random.Generator, int], Outcome]
    replications: int = RUNS

    @property
    def label(self):
        return f"{self.model}, {self.estimator}, {self.design}"


def fitted(model, method, panel, seed):
    """Fit by any estimator, the posterior's included."""
    if method == "nuts":
        return model.sample(panel, seed=seed, **SHORT_CHAINS)
    return model.fit(panel, method=method, seed=seed)


def _opening(sentence):
    """The first words of a caution, which tell it from the others whatever its figures."""
    return " ".join(re.findall(r"[A-Za-z][\w']*", sentence)[:_OPENING_WORDS])


def _replication(cell, seed):
    intervals, fit = cell.replicate(np.random.default_rng(seed), seed)
    row = {"cautioned": bool(fit.cautions), "failed": not fit.converged}
    row |= {f"says {_opening(sentence)}": True for sentence in [*fit.cautions, *fit.problems]}
    for name, truth in cell.truth.items():
        estimate, lower, upper = intervals.loc[name, ["estimate", "lower", "upper"]]
        row |= {f"error {name}": estimate - truth, f"covers {name}": lower <= truth <= upper}
    return row


def run(cell, replications=None, workers=1, checkpoints=None):
    """Return a cell's largest bias, its range of coverage, the shares cautioned and failed, and what they say."""
    folder = checkpoints and Path(checkpoints, re.sub(r"\W+", "-", cell.label))
    rows = bd.monte_carlo(
        partial(_replication, cell),
        replications or cell.replications,
        seed=0,
        workers=workers,
        checkpoint=folder,
    )
    errors = rows.filter(like="error ")
    coverage = rows.filter(like="covers ").mean()
    worst = (errors.mean() / errors.std()).abs().idxmax()
    return {
        "replications": len(rows),
        "most biased": worst.removeprefix("error "),
        "bias": errors[worst].mean(),
        "sd": errors[worst].std(),
        "least coverage": coverage.min(),
        "most coverage": coverage.max(),
        "cautioned": rows["cautioned"].mean(),
        "failed": rows["failed"].mean(),
        "says": (rows.filter(like="says ").count() / len(rows)).to_dict(),
    }


HEADER = (
    "| model | estimator | panel | runs | largest bias (s.d.) | coverage | cautioned | not converged |\n"
    "| --- | --- | --- | --- | --- | --- | --- | --- |"
)


def markdown_row(cell, result):
    """Format the result of ``run`` as a row under ``HEADER``."""
    return (
        f"| {cell.model} | {cell.estimator} | {cell.design} | {result['replications']} "
        f"| {result['most biased']} {result['bias']:+.2g} ({result['sd']:.2g}) "
        f"| {result['least coverage']:.1%} to {result['most coverage']:.1%} "
        f"| {result['cautioned']:.0%} | {result['failed']:.0%} |"
    )
