"""The rank copula in words and symbols."""

from typing import TYPE_CHECKING

from bayesdyn.core.description import Description, Meaning

if TYPE_CHECKING:
    from bayesdyn.copula.model import RankCopula

_PARAMETERS = {
    "marginal_index": Meaning(r"\beta_1", "Index of the marginal score"),
    "mobility_index": Meaning(r"\beta_2", "Index of the mobility score"),
    "dependence": Meaning("a", "Dependence of consecutive ranks"),
    "rho": Meaning(r"\rho", "Autoregressive function"),
    "mixture_weight": Meaning(r"\pi", "Weight of a kind of shock"),
    "mixture_sd": Meaning("s", "Standard deviation of a kind of shock"),
    "transitory_sd": Meaning(r"\sigma_e", "Standard deviation of the noise, but for outliers"),
    "outlier_chance": Meaning("p", "Chance of an outlier in the noise"),
    "outlier_mean": Meaning(r"\mu_o", "Mean of an outlier"),
    "outlier_sd": Meaning(r"\sigma_o", "Standard deviation of an outlier"),
}


def describe(model: "RankCopula") -> Description:
    """Carry out :meth:`RankCopula.description`."""
    effect = r" + \eta_i" if model.individual_effects else ""
    equations = [
        rf"y_{{it}} = \alpha'x_{{it}}{effect} + \lambda_t + \varepsilon_{{it}}",
        r"Z_{it} = \Phi^{-1}(F_t(\varepsilon_{it}))",
    ]
    legend = [
        r"$x$ holds the controls and $\lambda_t$ is a period effect. $F_t$ is the period's distribution of "
        r"residuals and $\Phi$ the standard normal, so $Z$ is a Gaussian rank."
    ]
    if model.individual_effects:
        legend.append(r"$\eta_i$ is a person's own effect.")
    rank = "Z"
    if model.marginal:
        rank = r"\xi"
        equations.append(r"\xi_{it} = \Phi^{-1}(G(Z_{it} \mid w_1))")
        legend.append(
            r"$G$ is the rank's distribution given the marginal score $w_1$, an index of covariates."
        )
    if model.transitory:
        equations.append(rf"{rank}_{{it}} = \Phi^{{-1}}(H(C_{{it}} + e_{{it}}))")
        legend.append(
            "$C$ is the chain, $e$ is independent noise, normal but for an occasional outlier, and $H$ is the "
            "distribution of their sum."
        )
        rank = "C"
    if model.mobility:
        legend.append("The mobility score $w_2$ is an index of covariates, of mean 0 and variance 1.")
    link = "a_0 + a_1 w_2" if model.mobility else "a_0"
    if model.copula == "sieve":
        past = rank + "_{i,t-1}" + (", w_2" if model.mobility else "")
        scale = rf"\sigma({past})\," if model.innovations == "flexible" else ""
        equations.append(rf"{rank}_{{it}} = \Lambda(\rho({past}) + {scale}\omega_{{it}})")
        shock = r"a mixture of normals, scaled by $\sigma$" if scale else "standard normal"
        legend.append(
            rf"$\rho$ is a polynomial, $\omega$ is {shock}, and $\Lambda$ keeps the rank standard normal."
        )
    elif model.copula == "gaussian":
        equations.append(rf"\mathrm{{corr}}({rank}_{{it}}, {rank}_{{i,t-1}}) = \tanh({link})")
    else:
        equations.append(rf"\log \psi = {link}")
        legend.append(r"$\psi$ is the odds ratio of consecutive ranks, the same wherever they are cut.")
    return Description(
        f"Rank mobility, {model.copula.capitalize()} copula", equations, " ".join(legend), _PARAMETERS
    )
