"""The model in words and symbols."""

from typing import TYPE_CHECKING

from bayesdyn.core.description import Description, Meaning
from bayesdyn.mixture.parameters import formula_keys

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

_LETTERS = {"persistent": r"\eta", "transitory": r"\varepsilon"}
_MEANINGS = {
    "rho": Meaning(r"\rho", "Persistence"),
    "sd_initial": Meaning(r"\sigma_{z_0}", "S.d. of z before entry"),
    "sd_alpha": Meaning(r"\sigma_\alpha", "S.d. of the fixed effect"),
    "sd_beta": Meaning(r"\sigma_\beta", "S.d. of the yearly slope"),
    "corr_alpha_beta": Meaning(r"r_{\alpha\beta}", "Correlation of effect and slope"),
    "theta": Meaning(r"\theta", "Moving-average coefficient"),
    "profile": Meaning("g", "Age profile"),
    "nonemployment": Meaning("b", "Log odds of no earnings"),
    "sd_propensity": Meaning(r"\sigma_\kappa", "S.d. of the propensity not to work"),
    "mean_partial": Meaning(r"\mu_p", "Mean added in a partial year"),
    "sd_partial": Meaning(r"\sigma_p", "S.d. of the noise added in a partial year"),
}
for _shock, _letter in _LETTERS.items():
    _MEANINGS[f"chance_{_shock}"] = Meaning(f"p_{_letter}", f"Chance of a {_shock} normal")
    _MEANINGS[f"mean_{_shock}"] = Meaning(rf"\mu_{_letter}", f"Mean of a {_shock} normal")
    _MEANINGS[f"sd_{_shock}"] = Meaning(rf"\sigma_{_letter}", f"S.d. of a {_shock} normal")
    _MEANINGS[f"volatility_{_shock}"] = Meaning(f"v_{_letter}", f"S.d. of the log of own {_shock} scale")
    _MEANINGS[_shock] = Meaning(f"E{_letter}", f"Mean of the {_shock} shock")


def describe(model: "MixtureShocks") -> Description:
    """Return the equations of a specification, and the meaning of its parameters."""
    slope = r" + \beta_i t" * model.slope
    echo = r" + \theta \varepsilon_{i,t-1}" * model.ma
    equations = [
        rf"y_{{it}} = g_0 + g_1 t + g_2 t^2 + \alpha_i{slope} + z_{{it}} + \varepsilon_{{it}}{echo}",
        r"z_{it} = \rho z_{i,t-1} + \eta_{it}",
    ]
    for letter in _LETTERS.values():
        scale = f"e^{{v_{letter} u_i}} " * model.volatility
        normal = rf"N(\mu_{{{letter} k}}, \sigma_{{{letter} k}}^2)"
        equations.append(rf"{letter}_{{it}} \sim {scale}\sum_k p_{{{letter} k}} {normal}")
    legend = r"$y_{it}$ is the log earnings of person $i$, $t$ years after the period before her entry."
    legend += " A shock's widest normal comes first."
    legend += " $u_i$ is her own volatility, a standard normal." * model.volatility
    if model.nonemployment:
        spells = r" + b_4 d_{i,t-1} + \kappa_i" * model.long_spells
        equations.append(rf"P(d_{{it}} = 1) = \Lambda(b_0 + b_1 t + b_2 z_{{it}} + b_3 t z_{{it}}{spells})")
        legend += r" $d_{it}$ is 1 in a period without earnings, and $\Lambda$ is the logistic function."
    if model.varying:
        legend += " A parameter that varies is given at the mean covariates, and its slopes on the unconstrained scale."
    slopes = {
        f"{name}_on": Meaning(rf"\partial {_MEANINGS[name].symbol}", f"{_MEANINGS[name].words}: slope")
        for name in formula_keys(model)
    }
    return Description("Mixture shocks", equations, legend, _MEANINGS | slopes)
