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
    long = min(round(_SPELL_YEARS / panel.years_per_period), panel.n_periods - 1)
    spells = Check(
        "long_spells",
        [StillOut(horizon) for horizon in sorted({0, 1, long})],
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
    dispersion = Check(
        "variances",
        [*variances.by_third_of_age(arrays), *variances.of_growth(arrays)],
        "Its simulations, forecasts and chains are off by as much, and so may be the s.d. of its shocks.",
        otherwise="If the miss changes sign with age, let the shocks' s.d. vary with it. Otherwise, for questions "
        "about variances, use ErrorComponents, which fits these moments.",
    )
    return [unchanged, *([spells] if model.nonemployment else []), volatility, dispersion]
