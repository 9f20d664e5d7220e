"""The report of one fit, and its sections, which the comparison report reuses."""

import inspect
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from markupsafe import Markup

from bayesdyn.core.estimate import PLAIN_POSTERIOR
from bayesdyn.core.fit import Fit
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.reporting import wording
from bayesdyn.reporting.page import Page

_QUICK_BOOTSTRAP = 30.0  # seconds that a report may spend on bands for a fit without draws
_REPLICATES = 100
_MOST_TRACES = 6
_DRAWS = {
    None: "This fit has no measure of uncertainty. Bootstrap it to get intervals and bands.",
    "posterior": "Intervals and bands hold 95% of the posterior draws.",
    "laplace": "Intervals and bands (95%) come from a normal approximation to the posterior at its mode.",
    "asymptotic": "Intervals and bands (95%) come from the large-sample normal distribution of the estimator.",
}


def computation(fit: Fit) -> str:
    """Say that the computation succeeded, and how that is known."""
    if fit.draws_kind != "posterior" or "diagnostics" not in fit.tables:
        return "Computation: the estimator converged."
    table = fit.tables["diagnostics"]
    diverged = "no draw diverged, " if fit.method in ("nuts", "hmc", "mclmc") else ""
    return (
        f"Computation: {diverged}the chains agree (R-hat at most {table['r_hat'].max():.3f}), "
        f"and every parameter has at least {table['ess_bulk'].min():,.0f} effective draws."
    )


def add_verdict(page: Page, fit: Fit) -> None:
    """Say whether the computation succeeded, and apart from that, why the answer may still mislead."""
    if fit.problems:
        page.text(["Computation: it failed. Do not rely on this fit as it stands.", *fit.problems], "bad")
    elif fit.cautions:
        page.text([computation(fit)], "plain")
    else:
        page.text([computation(fit), "Cautions: none."], "good")
    page.text([f"Caution: {caution}" for caution in fit.cautions], "caution")


def with_bands(fit: Fit) -> Fit:
    """Bootstrap a fit that has no draws, if it was quick enough for that to take seconds."""
    quick = fit.provenance["seconds"] * _REPLICATES < _QUICK_BOOTSTRAP
    if fit.n_draws or not (quick and fit.converged and isinstance(fit.data, Panel)):
        return fit
    try:
        return fit.bootstrap(_REPLICATES, seed=fit.seed)
    except ValueError:  # too many replicates failed
        return fit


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
        caption = (inspect.getdoc(fit.plots()[name]) or name).split("\n\n")[0]
        page.figure(prefix + name, figure, " ".join(caption.split()))


def add_diagnostics(page: Page, fit: Fit, prefix: str = "") -> None:
    """Add ArviZ's plot of a posterior's chains, for the parameters that have a meaning."""
    if fit.draws_kind != "posterior" or fit.result.draws is None:
        return
    draws = fit.result.groups.get(PLAIN_POSTERIOR, fit.result.draws)
    scalars = [name for name in fit.model.description().parameters if name in draws and draws[name].ndim == 2]
    if names := [name for name in scalars if np.ptp(draws[name].values)][:_MOST_TRACES]:
        import arviz as az

        tree = xr.DataTree.from_dict(
            {"posterior": draws[names], "sample_stats": fit.result.groups["sample_stats"]}
        )
        size = {"figsize": (7.8, 1.5 * len(names)), "layout": "constrained"}
        figure = az.plot_trace_dist(tree, backend="matplotlib", figure_kwargs=size).viz["figure"].item()
        caption = (
            "The sampler's chains, by ArviZ. They should overlap, and their traces should look like noise."
        )
        page.figure(f"{prefix}chains", figure, caption)


def add_estimates(page: Page, fit: Fit, prefix: str = "") -> None:
    """Add the parameters, what their intervals mean, and the estimator's notes."""
    summary = fit.summary().dropna(axis="columns", how="all")
    meanings = {label: meaning for label in summary.index if (meaning := wording.meaning_of(fit, label))}
    if meanings:
        form = Markup("{} {} <code>{}</code>")
        labels = [form.format(m.words, wording.mathml(m.symbol), label) for label, m in meanings.items()]
        page.table(f"{prefix}Parameters", summary.loc[list(meanings)], labels=labels)
    if len(rest := summary.drop(list(meanings))):
        described = bool(fit.model.description().equations)
        page.table(prefix + ("Coefficients" if described else "Parameters"), rest, folded=described)
    page.text([*([_DRAWS[fit.draws_kind]] if fit.draws_kind in _DRAWS else []), *fit.notes])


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
        if fit.data.steps:
            page.table("Selection of the sample", fit.data.selection)
        growth = fit.data.describe().round(8) + 0
        growth.index = (growth.index * fit.data.years_per_period).rename("years")
        page.table("Growth of y", growth)
    if fit.first_stage is not None:
        page.table("First stage", fit.first_stage.coefficients.to_frame(), folded=True)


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
    description = fit.model.description()
    page = Page(description.title, path, export)
    fit = with_bands(fit)
    page.text([f"Estimated by {wording.method_name(fit)}."])
    with fit.keeping_draws():
        page.text(fit.model.findings(fit), "lead")
        add_verdict(page, fit)
        page.contents()
        if description.equations:
            page.heading("The model")
            page.equations(description)
        page.heading("Figures")
        add_figures(page, fit, fit.plot_names)
    if fit.data is None:
        page.text(["This fit was saved without its records, so figures that need them are left out."])
    page.heading("Estimates")
    add_estimates(page, fit)
    add_diagnostics(page, fit)
    for name, table in fit.tables.items():
        page.table(name.replace("_", " ").capitalize(), table, folded="diagnostics" in name)
    page.heading("Data")
    add_data(page, fit)
    page.heading("To reproduce this")
    versions = ", ".join(f"{name} {version}" for name, version in fit.provenance["versions"].items())
    page.facts(settings(fit) | {"versions": versions})
    if fit.method in ("map", "nuts", "hmc", "mclmc", "mcmc", "approximate") and fit.data is not None:
        page.heading("Priors", 3)
        page.facts({name: repr(prior) for name, prior in fit.model.priors_for(fit.data).items()})
    return page.write()
