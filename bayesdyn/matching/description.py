"""Each form of the model in words and symbols."""

from bayesdyn.core.description import Description, Meaning

_FREE = "All are independent of each other, and their distributions have no assumed form."
_STATISTICS = {
    "variance": Meaning(r"\sigma^2", "Variance"),
    "skewness": Meaning(r"\gamma", "Skewness"),
    "kurtosis": Meaning(r"\kappa", "Kurtosis"),
    "quantile": Meaning("Q", "Quantile"),
}
_LEVEL = r"y_{it} = \mu_t + \eta_{it} + \varepsilon_{it}"
_EARNINGS = (
    r"Person $i$ has log earnings $y_{it}$ at date $t$, whose mean is $\mu_t$. The persistent part $\eta_{it}$ "
    r"takes the shock $v_{it}$, and $\varepsilon_{it}$ is the transitory shock. The shocks are independent, and "
    "each date has its own distributions, of no assumed form."
)

BY_FORM = {
    "permanent-transitory": Description(
        "Permanent and transitory shocks, by matching",
        [_LEVEL, r"\eta_{it} = \eta_{i,t-1} + v_{it}"],
        _EARNINGS,
        _STATISTICS,
    ),
    "ar1": Description(
        "Persistent and transitory shocks, by matching",
        [_LEVEL, r"\eta_{it} = \rho \eta_{i,t-1} + v_{it}"],
        _EARNINGS,
        {"rho": Meaning(r"\rho", "Persistence"), **_STATISTICS},
    ),
    "repeated": Description(
        "Repeated measurements, by matching",
        [r"Y_{it} = \mu_t + \alpha_i + \varepsilon_{it}"],
        r"Measurement $t$ of person $i$ has the mean $\mu_t$, the common factor $\alpha_i$ and an error "
        rf"$\varepsilon_{{it}}$. {_FREE}",
        _STATISTICS,
    ),
    "deconvolution": Description(
        "Deconvolution, by matching",
        [r"Y_i = X_i + e_i"],
        "The signal $X_i$ of person $i$ has a distribution of no assumed form. The noise $e_i$ is independent "
        "of it, and its distribution is known.",
        {"mean": Meaning(r"\mu", "Mean"), **_STATISTICS},
    ),
    "given": Description(
        "Independent factors, by matching",
        [r"Y_i = \mu + A X_i"],
        rf"The outcomes $Y_i$ of person $i$ have the means $\mu$, and known loadings $A$ on the factors $X_i$. {_FREE}",
        _STATISTICS,
    ),
}
