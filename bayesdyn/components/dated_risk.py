"""A process with time loadings, held at the risk of one date or of the whole sample."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.core.caution import Caution
from bayesdyn.data.errors import check_choice

if TYPE_CHECKING:
    from bayesdyn.components.process import ComponentsProcess

# The variances that the square of each loading multiplies.
_SCALED = {
    "permanent": ("var_alpha", "var_beta", "cov_alpha_beta", "var_walk", "var_walk_powers"),
    "persistent": ("var_ar", "var_ar_initial", "var_ar_powers"),
    "transitory": ("var_transitory", "var_transitory_powers"),
}


def _factors(process: "ComponentsProcess", time: int | None) -> dict[str, float]:
    """Each loaded part's variance at a date, or on average, over that at the first date."""
    vector, dates = process.vector, process.context.get("periods", [])
    if time is not None:
        check_choice("date", time, dates or [time])
    times = np.array(dates if time is None else [time])
    return {
        part: float(np.mean(process.theta[vector.loading_slots(part, times)] ** 2))
        for part in _SCALED
        if vector.dates[part]
    }


def held(process: "ComponentsProcess", time: int | None) -> dict[str, np.ndarray]:
    """Return the parameters of :meth:`ComponentsProcess.steady`."""
    params = dict(process.params)
    for part, factor in _factors(process, time).items():
        params |= {name: factor * params[name] for name in _SCALED[part] if name in params}
        params[f"loading_{part}"] = np.ones_like(params[f"loading_{part}"])
    return params


def cautions(process: "ComponentsProcess") -> list[str]:
    """Say whose risk a cohort has, if the sample's dates differ in it."""
    loadings = (values for name, values in process.params.items() if name.startswith("loading_"))
    if all((values == 1).all() for values in loadings):
        return []
    sizes = ", and ".join(
        f"the {part} {factor:.2f} times" for part, factor in _factors(process, None).items()
    )
    return [
        Caution(
            f"The cohort has the risk of {process.context['periods'][0]}, the first date, at every age. On average "
            f"over the sample's dates the variances are {sizes} as large. Use process.steady() for that average, or "
            "process.steady(date) for another date.",
            "dated_risk",
        )
    ]
