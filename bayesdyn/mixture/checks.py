"""The statistics on which a mixture fit's answers rest."""

from typing import TYPE_CHECKING

from bayesdyn.core.checks import Check
from bayesdyn.moments import variances
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.dynamics import OwnVolatility, StillOut, Unchanged

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

_SPELL_YEARS = 5


def against_data(model: "MixtureShocks", arrays: PanelArrays) -> list[Check]:
    """Return the checks of a specification, each with the options that may remove a miss."""
    panel = arrays.panel
    unchanged = Check(
        "unchanged_pay",
        [Unchanged(1)],
        "Continuous shocks cannot give that, so the narrow normals shrink towards zero to fit it.",
        otherwise="InfrequentShocks is made for such data.",
    )
    spells = Check(
        "long_spells",
        [
            StillOut(0),
            StillOut(min(max(round(_SPELL_YEARS / panel.years_per_period), 1), panel.n_periods - 1)),
        ],
        "The fit misstates how long people stay out of work, and so the lifetime cost.",
        [{"long_spells": True}],
        "Leave out those who have left work for good, or use the model for short horizons only.",
    )
    volatility = Check(
        "own_volatility",
        [OwnVolatility()],
        "The fit misstates how much people differ in risk, so its forecasts are too wide for some and narrow for "
        "others.",
        [{"volatility": True}],
        "Use its forecasts for the population, and not for single people.",
        explained_by=["unchanged_pay"],
    )
    by_age = {"sd_persistent": "poly(age, 2)", "sd_transitory": "poly(age, 2)"}
    can_vary = panel.has_age and not {*by_age, "persistent", "transitory"} & set(model.varying)
    dispersion = Check(
        "variances",
        [*variances.by_third_of_age(arrays), *variances.of_growth(arrays)],
        "Its simulations, forecasts and chains are off by as much.",
        [{"varying": {**model.varying, **by_age}}] if can_vary else [],
        "For questions about inequality or the variance of shocks, use ErrorComponents, which fits these moments.",
        explained_by=["unchanged_pay"],
    )
    return [unchanged, *([spells] if model.nonemployment else []), volatility, dispersion]
