"""The difference between two fits of independent samples."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdyn.core import bands, summary
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.fit import Fit
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.reporting.quantities import with_errors

_CORRELATED = 4.0  # standard errors, which independent samples with like ids reach once in 30,000
_REMEDY = (
    "The estimates are then dependent, and their errors cannot be added. Fit disjoint groups, as fit_by does on "
    "a column that is fixed for each person; or resample people and refit both, with bd.monte_carlo."
)


def difference(a: Fit, b: Fit, fn: Callable[[Any], object] | None = None, prob: float = 0.95) -> pd.DataFrame:
    r"""Return ``a`` less ``b``, with the error :math:`\sqrt{se_a^2 + se_b^2}` of independent samples.

    Parameters
    ----------
    a, b
        Fits of different people, each with errors or draws.
    fn
        A function of a process. By default, the parameters that the two share.
    prob
        The probability of the normal interval.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``se``, ``lower``, ``upper`` and the two-sided ``p_value``, by parameter or by cell.

    Raises
    ------
    DataError
        If the samples share people.

    Examples
    --------
    >>> fits = bd.ErrorComponents.canonical().fit_by(bd.datasets.nlsy(), "black", seed=1)
    >>> list(bd.difference(fits[1], fits[0]))
    ['estimate', 'se', 'lower', 'upper', 'p_value']
    """
    bands.check_prob(prob)
    if not (isinstance(a, Fit) and isinstance(b, Fit)):
        raise TypeError("difference takes two fits, such as those that fit_by returns.")
    notes = _require_independent(a, b)
    first, second = (with_errors(fit, fn) for fit in (a, b))
    for label, table in (("first", first), ("second", second)):
        if table["se"].isna().all():
            raise ValueError(f"The {label} fit has no errors or draws. Call fit.bootstrap(200) to get some.")
    shared = first.index.intersection(second.index, sort=False)
    if shared.empty or (fn is not None and not first.index.equals(second.index)):
        raise ValueError(
            "The two fits do not have the same cells to compare. Give fn the same ages, ranks or dates for both."
        )
    estimate = first["estimate"][shared] - second["estimate"][shared]
    se = np.hypot(first["se"][shared], second["se"][shared])
    if "shared" in a.provenance and a.provenance["shared"] == b.provenance.get("shared"):
        # One joint fit made both, so their errors are correlated as their draws are.
        gaps = _drawn(a, fn, first.index) - _drawn(b, fn, second.index)
        se = gaps[shared].std().where(lambda spread: spread > 1e-9 * se, 0.0)
    half = NormalDist().inv_cdf((1 + prob) / 2) * se
    p_value = 2 * ndtr(-(estimate / se.where(se > 0)).abs())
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
    table.attrs = {"prob": prob, "cautions": [*notes, *a.problems, *b.problems, *a.cautions, *b.cautions]}
    return table


def _drawn(fit: Fit, fn: Callable[[Any], object] | None, cells: pd.Index) -> pd.DataFrame:
    """The cells at each draw."""
    values = summary.drawn(fit.result) if fn is None else fit.evaluate(fn).to_numpy()
    return pd.DataFrame(values.reshape(fit.n_draws, -1), columns=cells)


def _require_independent(a: Fit, b: Fit) -> list[str]:
    """Raise if the samples overlap; return a caution if that cannot be known."""
    if a.provenance["data"]["fingerprint"] == b.provenance["data"]["fingerprint"]:
        raise DataError(f"Both fits are of the same data. {_REMEDY}")
    if not (isinstance(a.data, Panel) and isinstance(b.data, Panel)):
        return [
            "A fit has no records, so it cannot be checked that the samples share no people. Make sure of it."
        ]
    if shared := shared_people(a.data, b.data):
        raise DataError(f"The two samples overlap in {shared:,} people. {_REMEDY}")
    return []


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
    rows = panel.frame[["id", "time", "y"]].astype({"id": str})
    return rows if stage is None else rows.assign(y=stage.raw)
