"""The difference between two fits."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from bayesdyn.core import bands, summary
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.fit import Fit
from bayesdyn.core.run import Workers
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.data.readers.keys import as_text
from bayesdyn.inference import paired
from bayesdyn.reporting.quantities import with_errors

_CORRELATED = 4.0  # standard errors, which independent samples with like ids reach once in 30,000
_TOLERATED_SHARE = 0.1  # of replicates that fail


def difference(
    a: Fit,
    b: Fit,
    fn: Callable[[Any], object] | None = None,
    prob: float = 0.95,
    *,
    replicates: int = 100,
    seed: int | None = 0,
    workers: Workers = 1,
) -> pd.DataFrame:
    r"""Return ``a`` less ``b``, with its standard error.

    For independent samples that is :math:`\sqrt{se_a^2 + se_b^2}`. If the samples share people, as income before
    and after tax does, or share a survey's clusters, these are resampled and both models are refitted. The interval
    is then from Student's t, which allows for the number of replicates.

    Parameters
    ----------
    a, b
        Two fits. People are matched by their ids.
    fn
        A function of a process. By default, the parameters that the two share.
    prob
        The probability of the interval.
    replicates, seed, workers
        As in :meth:`Fit.bootstrap`, if the samples overlap. A posterior is refitted by its mode.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``se``, ``lower``, ``upper`` and the two-sided ``p_value``, by parameter or by cell.
        ``attrs`` says whether the samples were taken to be ``paired``.

    Examples
    --------
    >>> fits = bd.ErrorComponents.canonical().fit_by(bd.datasets.nlsy(), "black", seed=1)
    >>> list(bd.difference(fits[1], fits[0]))
    ['estimate', 'se', 'lower', 'upper', 'p_value']
    """
    bands.check_prob(prob)
    if not (isinstance(a, Fit) and isinstance(b, Fit)):
        raise TypeError("difference takes two fits, such as those that fit_by returns.")
    check_count("replicates", replicates, 3, 1_000_000)
    overlap, notes = _overlap(a, b)
    first, second = (with_errors(fit, fn) for fit in (a, b))
    for label, table in (("first", first), ("second", second)):
        if table["se"].isna().all() and not overlap:
            raise ValueError(f"The {label} fit has no errors or draws. Call fit.bootstrap(200) to get some.")
    shared = first.index.intersection(second.index, sort=False)
    if shared.empty or (fn is not None and not first.index.equals(second.index)):
        raise ValueError(
            "The two fits do not have the same cells to compare. Give fn the same ages, ranks or dates for both."
        )
    estimate = first["estimate"][shared] - second["estimate"][shared]
    se = np.hypot(first["se"][shared], second["se"][shared])
    freedom = np.inf
    if overlap:
        gaps = _resampled_gaps(a, b, fn, [first.index, second.index], replicates, seed, workers)[shared]
        se, freedom = gaps.std(), len(gaps) - 1
        if (failed := replicates - len(gaps)) > _TOLERATED_SHARE * replicates:
            notes.append(
                f"{failed} of {replicates} replicates failed and are left out, so the errors may be too small."
            )
    elif _are_joint(a, b):
        # One joint fit made both, so their errors are correlated as their draws are.
        gaps = _drawn(a, fn, first.index) - _drawn(b, fn, second.index)
        se = gaps[shared].std().where(lambda spread: spread > 1e-9 * se, 0.0)
    half = stdtrit(freedom, (1 + prob) / 2) * se
    p_value = 2 * stdtr(freedom, -(estimate / se.where(se > 0)).abs())
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half,
            "upper": estimate + half,
            "p_value": p_value,
        }
    )
    for note in notes:
        warn(note, ModelWarning)
    table.attrs = {
        "prob": prob,
        "paired": overlap,
        "cautions": [*notes, *a.problems, *b.problems, *a.cautions, *b.cautions],
    }
    return table


def _drawn(fit: Fit, fn: Callable[[Any], object] | None, cells: pd.Index) -> pd.DataFrame:
    """The cells at each draw."""
    values = summary.drawn(fit.result) if fn is None else fit.evaluate(fn).to_numpy()
    return pd.DataFrame(values.reshape(fit.n_draws, -1), columns=cells)


def _are_joint(a: Fit, b: Fit) -> bool:
    """Whether one call estimated both together."""
    return "shared" in a.provenance and a.provenance["shared"] == b.provenance.get("shared")


def _resampled_gaps(
    a: Fit,
    b: Fit,
    fn: Callable[[Any], object] | None,
    cells: list[pd.Index],
    n: int,
    seed: int | None,
    workers: Workers,
) -> pd.DataFrame:
    """The difference in each cell, with a row for each replicate that worked."""
    results, failures, _ = paired.bootstrap(a, b, n, seed, workers)
    if len(results) < 3:
        raise ValueError(f"{len(failures)} of {n} replicates failed: {next(iter(failures.values()))}")
    sides = zip(*(paired.processes(a, b, result) for result in results.values()), strict=True)
    first, second = (
        pd.DataFrame([np.ravel(bands.as_labelled((fn or summary.estimates)(p))) for p in side], columns=own)
        for side, own in zip(sides, cells, strict=True)
    )
    return first - second


def _overlap(a: Fit, b: Fit) -> tuple[bool, list[str]]:
    """Whether the samples are dependent, and a caution if that cannot be known."""
    same = a.provenance["data"]["fingerprint"] == b.provenance["data"]["fingerprint"]
    if isinstance(a.data, Panel) and isinstance(b.data, Panel):
        in_clusters = paired.share_clusters(a.data, b.data) and not _are_joint(a, b)
        return same or in_clusters or shared_people(a.data, b.data) > 0, []
    if same:
        raise DataError(
            "Both fits are of the same data, so their people must be resampled, but one has no records."
        )
    return False, [
        "A fit has no records, so it cannot be checked that the samples share no people or clusters. Make sure of it."
    ]


def shared_people(a: Panel, b: Panel) -> int:
    """Count the people in both panels. Ids alone may coincide by chance, as between two simulated panels."""
    first, second = (_raw_rows(panel) for panel in (a, b))
    means = pd.concat([rows.groupby("id")["y"].mean() for rows in (first, second)], axis=1, join="inner")
    if means.empty:
        return 0
    same_dates = first.merge(second, on=["id", "time"])
    equal = np.isclose(same_dates["y_x"], same_dates["y_y"], rtol=0, atol=1e-8)
    repeated = pd.Series(equal).groupby(same_dates["id"]).agg(["mean", "size"])
    if (count := int(((repeated["mean"] > 0.5) & (repeated["size"] > 1)).sum())) or 2 * equal.sum() > len(
        equal
    ):
        return count or len(means)
    # The same people at other dates, or with y on another scale, still earn alike.
    correlation = means.corr(method="spearman").iloc[0, 1]
    return len(means) if correlation * np.sqrt(len(means) - 1) > _CORRELATED else 0


def _raw_rows(panel: Panel) -> pd.DataFrame:
    stage = panel.first_stage
    rows = panel.frame[["id", "time", "y"]].assign(id=as_text(panel.frame["id"]))
    return rows if stage is None else rows.assign(y=stage.raw)
