"""An error-components model and its results, in words."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.components.wald import NO_SLOPES
from bayesdyn.core.description import Description, Meaning

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents
    from bayesdyn.components.process import ComponentsProcess
    from bayesdyn.core.fit import Fit

MEANINGS = {
    "var_alpha": Meaning(r"\sigma^2_\alpha", "Variance of the fixed effect"),
    "var_beta": Meaning(r"\sigma^2_\beta", "Variance of the growth rate"),
    "cov_alpha_beta": Meaning(r"\sigma_{\alpha\beta}", "Covariance of fixed effect and growth rate"),
    "var_walk": Meaning(r"\sigma^2_\nu", "Variance of permanent shocks"),
    "rho": Meaning(r"\rho", "Persistence"),
    "var_ar": Meaning(r"\sigma^2_\xi", "Variance of persistent shocks"),
    "var_ar_initial": Meaning(r"\sigma^2_{z_0}", "Initial variance of the persistent part"),
    "var_transitory": Meaning(r"\sigma^2_\epsilon", "Variance of transitory shocks"),
    "theta": Meaning(r"\theta", "Moving-average coefficient"),
    "loading_permanent": Meaning("p", "Loading on the permanent part"),
    "loading_persistent": Meaning(r"\lambda", "Loading on persistent shocks"),
    "loading_transitory": Meaning(r"\phi", "Loading on transitory shocks"),
    "mean_partial": Meaning(r"\mu_p", "Mean added in a partial year"),
    "var_partial": Meaning(r"\sigma^2_p", "Variance added in a partial year"),
}
_PARTS = ("fixed differences between people", "permanent shocks", "persistent shocks", "transitory shocks")


def describe(model: "ErrorComponents") -> Description:
    """Write out the equations with only the components that the model has."""

    def loaded(part: str, loading: str, terms: list[str]) -> list[str]:
        joined = " + ".join(terms)
        if not terms or part not in model.loadings:
            return terms
        return [f"{loading} ({joined})" if len(terms) > 1 else f"{loading} {joined}"]

    permanent = [r"\alpha_i"] * model.intercept + [r"\beta_i h_{it}"] * model.slope + ["u_{it}"] * model.walk
    noise = [r"\epsilon_{it}"] * model.transitory + [r"\theta \epsilon_{i,t-1}"] * model.ma
    terms = ["m_t", *loaded("permanent", "p_t", permanent), *["z_{it}"] * model.ar]
    equations = ["y_{it} = " + " + ".join(terms + loaded("transitory", r"\phi_t", noise))]
    symbols = ["$y_{it}$ is the log earnings of person $i$ in period $t$", "$m_t$ their mean"]
    symbols += [r"$\alpha_i$ her fixed effect"] * model.intercept
    symbols += [r"$\beta_i$ her own rate of growth with experience $h_{it}$"] * model.slope
    if model.walk:
        equations.append(r"u_{it} = u_{i,t-1} + \nu_{it}")
        symbols.append(r"$u_{it}$ the sum of her permanent shocks $\nu$")
    if model.ar:
        equations.append(r"z_{it} = \rho z_{i,t-1} + " + loaded("persistent", r"\lambda_t", [r"\xi_{it}"])[0])
        symbols.append(r"$z_{it}$ what is left of her persistent shocks $\xi$")
    symbols += [r"$\epsilon_{it}$ a transitory shock or measurement error"] * model.transitory
    symbols += [
        r"$\mu_p$ and $\sigma^2_p$ what the ends of a spell add to its mean and variance"
    ] * model.partial_years
    if model.subperiods > 1:
        symbols[0] += f", averaged over {model.subperiods} subperiods in which shocks arrive"
    return Description(_title(model), equations, f"{', '.join(symbols[:-1])}, and {symbols[-1]}.", MEANINGS)


def _title(model: "ErrorComponents") -> str:
    if model.walk and model.ar:
        return "Earnings with permanent, persistent and transitory shocks"
    if model.slope:
        return "Heterogeneous income profiles"
    if model.ar:
        return "Restricted income profiles"
    return "Permanent and transitory earnings" if model.walk else "Error components of earnings"


def findings(fit: "Fit[ComponentsProcess]") -> list[str]:
    """Return the main results in sentences."""
    process = fit.process
    params = process.params
    years = process.context["years"]
    sentences = []
    if process.model.ar and params["var_ar"] + params.get("var_ar_initial", 0) > 0:
        rho = float(params["rho"])
        span = "a year" if years == 1 else f"over {years:.3g} years"
        sentences.append(f"The persistent component has an autocorrelation of {rho:.3f} {span}.")
        if 0 < rho < 1:
            sentences.append(
                f"Half of a shock to it is gone after {years * np.log(0.5) / np.log(rho):.1f} years."
            )
    middle = process.career() // 2
    parts = process.variance_decomposition([middle]).to_numpy().ravel()
    if shares := [
        f"{name} {part / parts.sum():.0%}" for name, part in zip(_PARTS, parts, strict=True) if part
    ]:
        sentences.append(
            f"After {middle * years:.3g} years of experience the variance of y is {parts.sum():.3g}: "
            f"{', '.join(shares)}{' (with time loadings at 1)' if process.model.loadings else ''}."
        )
    tests = fit.tables.get("Wald tests")
    if tests is not None and NO_SLOPES in tests.index:
        p_value = tests["p_value"][NO_SLOPES]
        verdict = "rejects" if p_value < 0.05 else "does not reject"
        sentences.append(f"A test {verdict} equal slopes for everybody at 5% (p = {p_value:.2g}).")
    if bound := fit.details.get("on_bound"):
        sentences.append(f"A constraint binds for {', '.join(bound)}.")
    return sentences
