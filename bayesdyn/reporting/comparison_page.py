"""The comparison report."""

from collections.abc import Mapping

import pandas as pd

from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import style
from bayesdyn.core.provenance import versions
from bayesdyn.core.run import Workers
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.panel import Panel
from bayesdyn.reporting import check_plots, fit_page, wording
from bayesdyn.reporting.checks import distances, predictive_checks
from bayesdyn.reporting.comparison import check_fits, compare, rank_by_simulation, require_comparable
from bayesdyn.reporting.page import Page


def comparison_report(
    fits: Mapping[str, Fit],
    path: PathLike,
    *,
    holdout: Panel | float | None = None,
    folds: int | None = None,
    by: str | None = None,
    simulations: int = 100,
    export: PathLike | None = None,
    seed: int = 0,
    workers: Workers = 1,
) -> pd.DataFrame:
    """Write one self-contained HTML file that compares fits, and return its ranking.

    Parameters
    ----------
    fits, holdout, folds, by, seed, workers
        As in :func:`compare`. Left to itself, the report ranks by likelihood if it can, and otherwise by
        simulation, saying why.
    path
        The file to write.
    simulations
        Simulated panels for each model in the predictive checks.
    export
        A folder that also receives each table as CSV and LaTeX, and each figure as PDF.
    """
    check_fits(fits)
    check_choice("by", by, (None, "likelihood", "simulation"))
    page, reason = Page("Which earnings process fits these data?", path, export), []
    if by is None and folds is None:
        try:
            require_comparable(fits)
        except DataError as error:
            by, reason = (
                "simulation",
                [f"The fits are not ranked by likelihood. {str(error).split(' Use by=')[0]}"],
            )
    ranking = (
        None
        if by == "simulation"
        else compare(fits, holdout=holdout, folds=folds, seed=seed, workers=workers)
    )
    data = holdout if isinstance(holdout, Panel) else None
    checks = None
    if ranking is None or data is not None or any(isinstance(fit.data, Panel) for fit in fits.values()):
        checks = predictive_checks(fits, data, simulations=simulations, seed=seed, workers=workers)
    if ranking is None:
        ranking = rank_by_simulation(fits, checks)
    page.text([*_verdict(ranking), *reason], "lead")
    page.text(ranking.attrs["notes"], "bad")
    with style():
        _add_ranking(page, ranking, fits)
        _add_main_figure(page, ranking.index[0], fits[ranking.index[0]])
        page.contents()
        if checks is not None:
            _add_checks(page, checks, simulations)
    for name in ranking.index:
        _add_fit(page, name, fits[name], shown=int(name == ranking.index[0]))
    page.heading("Data")
    fit_page.add_data(page, max(fits.values(), key=lambda fit: isinstance(fit.data, Panel)))
    page.heading("To reproduce this")
    libraries = ", ".join(f"{name} {version}" for name, version in versions().items())
    facts = {"ranked by": ranking.attrs["method"], "seed of the comparison": str(seed), "versions": libraries}
    page.facts(facts | ({} if data is None else {"holdout fingerprint": data.fingerprint}))
    page.write()
    return ranking


def _verdict(ranking: pd.DataFrame) -> list[str]:
    best, rest, method = ranking.index[0], ranking.iloc[1:], ranking.attrs["method"]
    if "distance" in ranking:
        return [
            f"“{best}” comes closest to the data. Its simulations miss their statistics by "
            f"{ranking['distance'].iloc[0]:.1f} standard errors on average, where the true process would miss by "
            "about 1. This ranking has no standard errors: see the figures for where each model fails."
        ]
    sentences = [f"“{best}” predicts the earnings of new people best, by {method}."]
    close = -rest["elpd_diff"] <= 2 * rest["dse"]
    if close.any():
        names = ", ".join(f"“{name}”" for name in rest.index[close])
        sentences.append(f"The data cannot tell it from {names}: the gap is within two standard errors.")
    if not close.all():
        ratios = (-rest["elpd_diff"] / rest["dse"])[~close]
        names = ", ".join(f"“{name}” by {ratio:.1f}" for name, ratio in ratios.items())
        sentences.append(f"Its lead is clear, in standard errors, over {names}.")
    return sentences


def _add_ranking(page: Page, ranking: pd.DataFrame, fits: Mapping[str, Fit]) -> None:
    names = {"elpd": "log score", "elpd_diff": "gap to best", "dse": "se of gap"}
    shown = ranking.filter(["distance", *names]).round(1).rename(columns=names)
    shown["converged"] = ranking["converged"]
    shown["cautions"] = [len(fits[name].cautions) for name in ranking.index]
    page.table("Ranking", shown)
    cautions = [
        f"Caution for “{name}”: {caution}" for name in ranking.index for caution in fits[name].cautions
    ]
    page.text(cautions, "caution")
    if "elpd" in ranking:
        caption = (
            "Higher is better. A bar that reaches zero means the data cannot tell that model from the best."
        )
        page.figure("ranking", check_plots.ranking(ranking), caption)


def _add_main_figure(page: Page, name: str, fit: Fit) -> None:
    fit_page.add_figures(page, fit, fit.plot_names[:1], f"{name} ")


def _add_fit(page: Page, name: str, fit: Fit, shown: int) -> None:
    """Add one model's section, without the figures that are ``shown`` already."""
    description = fit.model.description()
    page.heading(str(name))
    page.text([f"{description.title}, estimated by {wording.method_name(fit)}."])
    page.equations(description)
    with fit.keeping_draws():
        page.text(fit.model.findings(fit))
        fit_page.add_verdict(page, fit)
        fit_page.add_figures(page, fit, fit.plot_names[shown:2], f"{name} ")
    fit_page.add_estimates(page, fit, f"{name}: ")
    fit_page.add_diagnostics(page, fit, f"{name} ")
    page.facts(fit_page.settings(fit))


def _add_checks(page: Page, checks: pd.DataFrame, simulations: int) -> None:
    page.heading("Where each model fits, and where it fails")
    sentence = (
        f"Each model was simulated {simulations} times with the ages and gaps of the data. Dots are the data; "
        "a model that fits has about nine in ten of them inside its band."
    )
    page.text([sentence])
    page.figure("legend", check_plots.legend(checks), "The colour of each model.", legend=True)
    for name, figure, caption in check_plots.check_figures(checks, checks.attrs["years_per_period"]):
        page.figure(name, figure, caption)
    page.table("Typical miss, in standard errors of the data", distances(checks).T.round(1))
    page.table("Predictive checks", checks, folded=True)
