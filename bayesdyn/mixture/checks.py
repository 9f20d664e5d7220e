"""The statistics on which a mixture fit's answers rest."""

from bayesdyn.core.caution import Remedy
from bayesdyn.core.checks import Check
from bayesdyn.mixture.process import MixtureProcess
from bayesdyn.moments import variances
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.dynamics import OwnVolatility, StillOut, Unchanged

_SPELL_YEARS = 5


def _of_profile(process: MixtureProcess, arrays: PanelArrays) -> Check:
    """Own volatility weights the calmest people most, and pay that is carried over can outweigh all the rest."""
    model = process.model
    if model.nonemployment or model.partial_years or model.varying:  # a regression is then not the profile
        remedy: Remedy = {"volatility": False}
    else:
        regression = process.filter(arrays.panel).careers.regression_on_t()
        remedy = {"fixed": {**model.fixed, "profile": [float(f"{value:.4g}") for value in regression]}}
    return Check(
        "mean_profile",
        variances.means_by_third_of_age(arrays),
        "The profile follows the commonest changes in y and not their mean, so forecasts and chains are off by as much"
        + ", and so may be the chance of no earnings" * model.nonemployment
        + ".",
        [] if "profile" in model.fixed else [remedy],
        "Remove the age profile with residualize, and hold it at zero with fixed={'profile': 0}.",
        explained_by=[] if model.long_spells else ["long_spells"],
    )


def against_data(process: MixtureProcess, arrays: PanelArrays, by_likelihood: bool) -> list[Check]:
    """Return the checks of a process, each with the options that may remove a miss."""
    model, panel = process.model, arrays.panel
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
    profile = [_of_profile(process, arrays)] if by_likelihood else []
    return [unchanged, *([spells] if model.nonemployment else []), *profile, volatility, dispersion]
