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
LEAST_COVERAGE = 0.9
LEAST_CAUTIONED = 0.9
_OPENING_WORDS = 8
_NORMAL_95 = 1.96


class Outcome(NamedTuple):
    """One replication: ``estimate``, ``lower`` and ``upper`` by quantity, and the fit behind them.

    In place of the last two there may be ``replicate``; see ``with_one_replicate``.
    """

    intervals: pd.DataFrame
    fit: bd.Fit


class Cell(NamedTuple):
    """One estimator on one kind of panel. ``replicate`` takes a generator and a seed for the fit.

    ``code`` is the caution that the panel calls for. No other excuses intervals that do not cover.
    """

    model: str
    estimator: str
    design: str
    truth: dict[str, float]
    replicate: Callable[[np.random.Generator, int], Outcome]
    replications: int = RUNS
    code: str = ""

    @property
    def label(self):
        return f"{self.model}, {self.estimator}, {self.design}"


def fitted(model, method, panel, seed, **options):
    """Fit by any estimator, the posterior's included."""
    if method == "nuts":
        return model.sample(panel, seed=seed, **SHORT_CHAINS, **options)
    return model.fit(panel, method=method, seed=seed, **options)


def with_one_replicate(fit, fn, names, rng):
    """Where a whole bootstrap takes too long, each run draws one replicate, and the runs pool them into a band.

    This is the warp-speed method of Giacomini, Politis and White (2013).
    """
    resampled = fit.model.replicate_data(fit, "people", rng)
    again = fit.model.reestimate(fit, resampled, np.random.SeedSequence(rng.integers(2**32)))
    return Outcome(pd.DataFrame({"estimate": fn(fit.process), "replicate": fn(again.process)}, names), fit)


def with_band(fit, fn, names, rng, pooled):
    """The band of the fit's own draws for the quantities that ``fn`` returns, or else a pooled one."""
    if pooled:
        return with_one_replicate(fit, fn, names, rng)
    band = fit.interval(fn, draws=200)
    return Outcome(pd.DataFrame({k: band[k].to_numpy() for k in ("estimate", "lower", "upper")}, names), fit)


def _opening(sentence):
    """The first words of a problem, which tell it from the others whatever its figures."""
    return " ".join(re.findall(r"[A-Za-z][\w']*", sentence)[:_OPENING_WORDS])


def _replication(cell, seed):
    intervals, fit = cell.replicate(np.random.default_rng(seed), seed)
    codes = [caution.code for caution in fit.cautions]
    row = {"cautioned": bool(codes), "expected": cell.code in codes, "failed": not fit.converged}
    row |= {f"says {said}": True for said in [*codes, *map(_opening, fit.problems)]}
    for name, truth in cell.truth.items():
        found = intervals.loc[name]
        row[f"error {name}"] = found["estimate"] - truth
        if "replicate" in found:
            row[f"move {name}"] = found["replicate"] - found["estimate"]
        else:
            row[f"covers {name}"] = found["lower"] <= truth <= found["upper"]
    return row


def _coverage(rows, name):
    if f"covers {name}" in rows:
        return rows[f"covers {name}"].mean()
    moves = rows[f"move {name}"]
    return ((rows[f"error {name}"] + moves.mean()).abs() <= _NORMAL_95 * moves.std()).mean()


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
    coverage = pd.Series([_coverage(rows, name) for name in cell.truth])
    worst = (errors.mean() / errors.std()).abs().idxmax()
    return {
        "replications": len(rows),
        "most biased": worst.removeprefix("error "),
        "bias": errors[worst].mean(),
        "sd": errors[worst].std(),
        "least coverage": coverage.min(),
        "most coverage": coverage.max(),
        "cautioned": rows["cautioned"].mean(),
        "expected": rows["expected"].mean(),
        "failed": rows["failed"].mean(),
        "says": (rows.filter(like="says ").count() / len(rows)).to_dict(),
    }


HEADER = (
    "model,estimator,panel,runs,most biased,bias,sd,"
    "least coverage,most coverage,cautioned,not converged,with checks"
)


def passes(result, least_coverage=LEAST_COVERAGE):
    """Whether the intervals cover, or else the fits give the very caution that the panel calls for."""
    return result["least coverage"] >= least_coverage or result["expected"] >= LEAST_CAUTIONED


def csv_row(cell, result):
    """Format the result of ``run`` as a row of docs/calibration.csv. Where a caution is due, only that one counts."""
    names = [cell.model, cell.estimator, cell.design, str(result["replications"]), result["most biased"]]
    shares = ["least coverage", "most coverage", "expected" if cell.code else "cautioned", "failed"]
    figures = [f"{result['bias']:.2g}", f"{result['sd']:.2g}", *(f"{result[name]:.3g}" for name in shares)]
    return ",".join([*(f'"{name}"' if "," in name else name for name in names), *figures, "yes"])
