"""The report of one fit, and its sections, which the comparison report reuses."""

import inspect
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt

from bayesdyn.core.fit import Fit
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.reporting.page import Page

_METHODS = {
    "em": "stochastic EM",
    "gmm": "the generalised method of moments",
    "map": "the posterior mode (MAP)",
    "md": "minimum distance",
    "ml": "maximum likelihood",
    "nuts": "posterior sampling (NUTS)",
}
_DRAWS = {
    None: "This fit has no measure of uncertainty. Bootstrap it to get intervals and bands.",
    "posterior": "Intervals and bands hold 95% of the posterior draws.",
    "laplace": "Intervals and bands (95%) come from a normal approximation to the posterior at its mode.",
    "asymptotic": "Intervals and bands (95%) come from the large-sample normal distribution of the estimator.",
}


def method_name(fit: Fit) -> str:
    """Name the estimator in words."""
    return _METHODS.get(fit.method, fit.method)


def add_verdict(page: Page, fit: Fit) -> None:
    """Say whether the fit can be trusted."""
    if fit.problems:
        page.text(["Do not rely on this fit as it stands.", *fit.problems], "bad")
    elif fit.draws_kind == "posterior" and "diagnostics" in fit.tables:
        table = fit.tables["diagnostics"]
        sentence = (
            f"The sampler converged: no draw diverged, the chains agree (R-hat at most {table['r_hat'].max():.3f}) "
            f"and every parameter has at least {table['ess_bulk'].min():,.0f} effective draws."
        )
        page.text([sentence], "good")
    else:
        page.text(["The estimator converged and passed its checks."], "good")


def add_figures(page: Page, fit: Fit, names: Sequence[str], prefix: str = "") -> None:
    """Add the family's figures, except those for which this fit lacks the material."""
    for name in names:
        before = set(plt.get_fignums())
        try:
            figure = fit.plot(name)
        except DataError:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
            continue
        caption = (inspect.getdoc(fit.model.plots()[name]) or name).split("\n\n")[0]
        page.figure(prefix + name, figure, " ".join(caption.split()))


def add_estimates(page: Page, fit: Fit, prefix: str = "") -> None:
    """Add the parameters, what their intervals mean, and the estimator's notes."""
    page.text([*([_DRAWS[fit.draws_kind]] if fit.draws_kind in _DRAWS else []), *fit.notes])
    page.table(f"{prefix}Parameters", fit.summary().dropna(axis="columns", how="all"))


def add_data(page: Page, fit: Fit) -> None:
    """Summarise the data, with whatever was dropped from them."""
    summary = dict(fit.provenance["data"])
    dropped, controls = summary.pop("dropped", {}), summary.pop("controls", [])
    summary |= {"removed from y": "; then ".join(controls)} if controls else {}
    summary |= {f"rows dropped: {reason}": count for reason, count in dropped.items()}
    if "mean of y" in summary:  # a residual's mean is zero but for rounding
        summary["mean of y"] = round(summary["mean of y"], 8) + 0.0
    page.facts(summary)
    if isinstance(fit.data, Panel):
        page.table("Growth of y by horizon, in periods", fit.data.describe().round(8) + 0)


def settings(fit: Fit) -> dict[str, object]:
    """Return what reproduces the fit, given the data and the versions."""
    record = fit.provenance
    facts: dict[str, object] = {"model": repr(fit.model), "method": fit.method, "seed": str(fit.seed)}
    for name in ("options", "bootstrap"):
        if record.get(name):
            facts[name] = ", ".join(f"{key}={value}" for key, value in record[name].items())
    return facts | {"data fingerprint": record["data"]["fingerprint"], "seconds": round(record["seconds"], 1)}


def write_report(fit: Fit, path: PathLike, export: PathLike | None = None) -> Path:
    """Carry out :meth:`Fit.report`."""
    page = Page(f"{type(fit.model).__name__}, estimated by {method_name(fit)}", path, export)
    page.text(fit.model.findings(fit), "lead")
    page.text(fit.cautions)
    add_verdict(page, fit)
    page.heading("Figures")
    add_figures(page, fit, fit.plot_names)
    if fit.data is None:
        page.text(["This fit was saved without its records, so figures that need them are left out."])
    page.heading("Estimates")
    add_estimates(page, fit)
    for name, table in fit.tables.items():
        page.table(name.replace("_", " ").capitalize(), table)
    page.heading("Data")
    add_data(page, fit)
    page.heading("To reproduce this")
    versions = ", ".join(f"{name} {version}" for name, version in fit.provenance["versions"].items())
    page.facts(settings(fit) | {"versions": versions})
    if fit.method in ("map", "nuts") and fit.data is not None:
        page.heading("Priors", 3)
        page.facts({name: repr(prior) for name, prior in fit.model.priors_for(fit.data).items()})
    return page.write()
