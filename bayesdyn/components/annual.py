"""Annual parameters from quarterly or monthly ones (Hoffmann, appendix table 3), and from biennial ones."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesdyn.components.autocovariances import LEVELS
from bayesdyn.components.criterion import CovarianceCriterion
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.components.targets import CovarianceTargets, from_moments
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.data.errors import check_count
from bayesdyn.data.moments import Moments
from bayesdyn.inference.minimum_distance import best

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents
    from bayesdyn.components.process import ComponentsProcess


def annualize(
    process: "ComponentsProcess",
    periods: int | None,
    model: "ErrorComponents | None",
    n: int | None,
    seed: int | None,
) -> xr.DataArray:
    """Carry out :meth:`ComponentsProcess.annualize`."""
    context = process.context
    if periods is None:
        periods = round(1 / context["years"]) if "years" in context else 4
        if periods < 2:
            raise ValueError(
                "The periods of this process are a year or longer. Use annual(), or give periods=."
            )
    periods = check_count("periods", periods, 1, 52)
    years = process.career() // (periods if "oldest" in context else 1)
    if years < 3:
        raise ValueError(f"Annual parameters need careers of 3 years or more, and these last {years}.")
    steps = np.arange(years * periods)
    if n is None:
        table = process.autocovariance(steps, steps).to_numpy()
        covariance = table[np.minimum.outer(steps, steps), np.abs(np.subtract.outer(steps, steps))]
        annual = covariance.reshape(years, periods, years, periods).mean(axis=(1, 3))
    else:
        start = np.zeros(check_count("n", n, 100, 100_000_000 // len(steps)))
        plain = type(process)(
            process.model,
            {name: value for name, value in process.params.items() if not name.startswith("loading_")},
            {**context, "loadings": {}},
        )
        y = np.add(*plain.paths(start, steps, 1, np.random.default_rng(seed)))
        annual = np.cov(logsumexp(y.reshape(n, years, periods), axis=2).T)
    earlier, later = np.triu_indices(years)
    columns = {"period": earlier, "lag": later - earlier, "value": annual[earlier, later]}
    free_start = "var_ar_initial" in process.params if model is None else bool(model.ar_initial)
    fixed = {} if model is None else model.fixed  # the process's own are not annual values
    model = replace(
        model or process.model,
        loadings=(),
        priors={},
        entry_age=None,
        ar_initial=free_start,
        partial_years=False,
        fixed=fixed,
    )
    sample = from_moments(model, Moments(pd.DataFrame({"kind": LEVELS, "cohort": 0, **columns})))
    vector = ParameterVector(model, sample.context)
    criterion = CovarianceCriterion(vector, CovarianceTargets(sample, True, 1), np.ones(len(earlier)))
    criterion.require_identified()
    minimum = best(
        lambda start: criterion.minimise(start, criterion.vector.possible, 2000), criterion.starts()
    )
    if not minimum.converged:
        raise ArithmeticError("The annual model did not converge. Give a simpler one as model=.")
    values = vector.expand(minimum.x)[vector.free]
    return xr.DataArray(values, {"parameter": vector.labels}, "parameter", "annual")


def from_waves(process: "ComponentsProcess") -> tuple[dict[str, np.ndarray], ComponentsContext]:
    """Carry out :meth:`ComponentsProcess.annual`."""
    context = process.context.copy()
    params = dict(process.params)
    years = context.get("years", 1)
    if years < 1 or years % 1:
        raise ValueError("The waves of this process are not a whole number of years apart. Use annualize.")
    hidden = [name for name in params if name == "theta" or (params[name].ndim and "partial" not in name)]
    if years > 1 and process.model.subperiods > 1:
        raise ValueError(
            "With subperiods, y is the mean of a whole period, so it is not that of one year in it."
        )
    if years > 1 and (hidden or params.get("rho", 0) < 0):
        raise ValueError(f"Waves {years:g} years apart do not identify the annual {(hidden or ['rho'])[0]}.")
    for name, power in (("var_walk", 1), ("cov_alpha_beta", 1), ("var_beta", 2)):
        if name in params:
            params[name] = params[name] / years**power
    if "rho" in params and years > 1:
        params["rho"] = params["rho"] ** (1 / years)
        params["var_ar"] = params["var_ar"] / np.sum(params["rho"] ** (2 * np.arange(years)))
    if "oldest" in context:
        context["oldest"] *= years
    context["step"] = max(round(context.get("step", 1) / years), 1)
    context["years"] = 1.0
    return params, context
