"""Wald tests on a fit by minimum distance or maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.components.bounds import Binding
from bayesdyn.components.objective import SandwichParts
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.data.errors import check_choice
from bayesdyn.inference.asymptotic import invert

if TYPE_CHECKING:
    from bayesdyn.core.estimate import Estimate
    from bayesdyn.core.fit import Fit

NO_SLOPES = "no slope heterogeneity"
RATIO_TEST = "ratio test for slopes"
_FOR_SLOPES = "wald with a free start"


def wald_test(fit: "Fit", null: str | Sequence[str] | Mapping[str, float]) -> pd.Series:
    r"""Test that parameters take given values, by :math:`d' V^{-1} d \sim \chi^2`.

    Where a constraint binds, :math:`d` and :math:`V` are those of the estimate one Newton step off the
    bounds, so the null, such as a variance of zero, may lie on one. A test of
    ``var_beta`` is made in the model with ``ar_initial=True``, since an AR(1) that is wrongly started from
    zero passes for slopes. Without ages a Wald test of no slopes rejects too often, so a likelihood ratio, or
    the like difference in distance, takes its place.

    Parameters
    ----------
    fit
        A fit of ``ErrorComponents`` by ``"md"`` or ``"ml"``.
    null
        Values by parameter, or names of parameters that are zero (one, for loadings). The name of an array
        stands for all its entries. ``["var_beta", "cov_alpha_beta"]`` is no slope heterogeneity.

    Returns
    -------
    pandas.Series
        ``statistic``, ``df`` and ``p_value``.
    """
    if "wald" not in fit.details:
        raise ValueError(
            "A Wald test needs an ErrorComponents fit by 'md' or 'ml' that has standard errors, and whose "
            "parameters can be told apart off their bounds too."
        )
    null = [null] if isinstance(null, str) else null
    stored = fit.details.get(_FOR_SLOPES, fit.details["wald"]) if "var_beta" in null else fit.details["wald"]
    if stored is None:
        raise ValueError(
            "These data cannot tell slopes from an initial variance of the AR(1), so no test for slopes is valid."
        )
    result = _test(stored, null)
    if result is None:
        raise ValueError("The covariance of these parameters is singular. Test fewer, or use more cohorts.")
    return result


def _test(stored: Mapping[str, Any], null: Sequence[str] | Mapping[str, float]) -> pd.Series | None:
    from scipy.special import chdtrc

    labels = stored["parameters"]
    values: dict[int, float] = {}
    if not len(null):
        raise ValueError("Name at least one parameter to test.")
    for name in null:
        check_choice("parameter", name, dict.fromkeys([*(label.split("[")[0] for label in labels), *labels]))
        value = null[name] if isinstance(null, Mapping) else float(name.startswith("loading_"))
        values |= {i: value for i, label in enumerate(labels) if name in (label, label.split("[")[0])}
    at = list(values)
    no_slopes = {i: 0.0 for i, label in enumerate(labels) if label in ("var_beta", "cov_alpha_beta")}
    if RATIO_TEST in stored and values == no_slopes:
        return pd.Series(stored[RATIO_TEST])
    covariance = np.array(stored["covariance"])[np.ix_(at, at)]
    scale = np.sqrt(np.abs(np.diag(covariance)))
    if scale.min() == 0 or np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-11:
        return None
    distance = (np.array(stored["estimate"])[at] - list(values.values())) / scale
    statistic = float(distance @ np.linalg.solve(covariance / np.outer(scale, scale), distance))
    return pd.Series({"statistic": statistic, "df": len(at), "p_value": chdtrc(len(at), statistic)})


def one_step(vector: ParameterVector, bound: Binding, parts: SandwichParts) -> dict[str, Any] | None:
    """Return what tests need, or None if the data cannot tell the parameters apart.

    They start one Newton step off the bounds, where the estimator is normal even if the truth is on one.
    """
    used = np.flatnonzero(~bound.idle)
    inverse, flat = invert(parts.curvature[np.ix_(used, used)], definite=False)
    if flat.size or parts.noise is None:
        return None
    units = vector.units[vector.free][used]
    centre = (bound.x[used] - inverse @ parts.gradient[used]) * units
    covariance = inverse @ parts.noise[np.ix_(used, used)] @ inverse * np.outer(units, units)
    return basis([vector.labels[i] for i in used], centre, covariance)


def basis(labels: list[str], centre: np.ndarray, covariance: np.ndarray) -> dict[str, Any]:
    """Return a normal estimate of the parameters as the plain values that a fit stores."""
    return {"parameters": labels, "estimate": centre.tolist(), "covariance": covariance.tolist()}


def store(estimate: "Estimate", tests: dict[str, Any]) -> None:
    """Keep with an estimate what tests need, and the usual ones."""
    estimate.details["wald"] = tests
    if len(table := usual_tests(estimate.details["wald"])):
        estimate.tables["Wald tests"] = table


def usual_tests(stored: Mapping[str, Any]) -> pd.DataFrame:
    """Return the tests of the simpler models that this one nests."""
    names = list(dict.fromkeys(label.split("[")[0] for label in stored["parameters"]))
    nulls = {
        NO_SLOPES: ["var_beta", "cov_alpha_beta"],
        "no initial condition": ["var_ar_initial"],
        "no moving average": ["theta"],
        "no age effects": [name for name in names if name.endswith("_powers")],
        "no time effects": [name for name in names if name.startswith("loading_") and "cohort" not in name],
        "no cohort effects": [name for name in names if name.startswith("loading_cohort")],
    }
    present = {label: [name for name in null if name in names] for label, null in nulls.items()}
    tests = {label: _test(stored, null) for label, null in present.items() if null}
    rows = {label: test for label, test in tests.items() if test is not None}
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p_value"])
    return table.astype({"df": int}).rename_axis("null")


def rest_slopes_on(estimate: "Estimate", freed: Mapping[str, Any] | None) -> None:
    """Take the test for slopes from the model with a free start; drop it if that model has no tests."""
    table = estimate.tables.get("Wald tests")
    if table is None or NO_SLOPES not in table.index:
        return
    estimate.details[_FOR_SLOPES] = freed
    replacement = table.iloc[:0] if freed is None else usual_tests(freed).filter([NO_SLOPES], axis=0)
    estimate.tables["Wald tests"] = pd.concat([replacement, table.drop(NO_SLOPES)])
