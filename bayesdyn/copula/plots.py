"""Figures of a fitted rank copula. Those that take ``at`` accept a dict of named profiles."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bayesdyn.copula import checks, covariates
from bayesdyn.copula.ranking import rank_panel
from bayesdyn.core.errors import ModelWarning
from bayesdyn.core.fit import Fit
from bayesdyn.core.plotting import COLOURS, DATA, band, draw_band, literal, panels
from bayesdyn.data.formula import formula_data

_RANKS = np.linspace(-2, 2, 33)


def _named(fit: Fit, at: Any) -> Mapping[Any, Any]:
    if at is None:
        return fit.model.profiles()
    if isinstance(at, pd.DataFrame):
        return dict(zip(at.index, at.to_dict("records"), strict=True))
    if at and all(isinstance(profile, Mapping) for profile in at.values()):
        return at
    return {", ".join(f"{k} = {v}" for k, v in at.items()): at}


def _percentiles(axes: Axes, label: str = "Percentile last period") -> None:
    shown = np.array([5, 10, 25, 50, 75, 90, 95])
    axes.set_xticks(ndtri(shown / 100), [str(p) for p in shown])
    axes.set_xlabel(label)


def _curves(axes: Axes, fit: Fit, at: Any, fn: Callable[[Any, Any], Any], legend: bool = True) -> None:
    profiles = _named(fit, at)
    values = band(fit, lambda p: fn(p, profiles))
    for position, name in enumerate(profiles):
        draw_band(axes, values.isel(profile=position), label=literal(name))
    if legend and len(profiles) > 1:
        axes.legend()


def mobility(fit: Fit, at: Any = None) -> Figure:
    """How much of a difference in rank carries over to the next period: 0 is none, and 1 all of it."""
    figure, (mean, median) = panels(2, sharey=True)
    _curves(mean, fit, at, lambda p, who: p.mobility(_RANKS, who))
    _curves(median, fit, at, lambda p, who: p.mobility(_RANKS, who, tau=0.5), legend=False)
    mean.set(title="Slope of the expected rank", ylabel="Immobility")
    median.set(title="Slope of the median rank")
    mean.update_datalim([(0, 0), (0, 1)])  # or a flat line is magnified to its rounding error
    mean.autoscale_view()
    for axes in (mean, median):
        _percentiles(axes)
    return figure


def quantiles(fit: Fit, at: Any = None) -> Figure:
    """Where people go next: percentiles of this period's rank, given the last one."""
    profiles = _named(fit, at)
    if at is None and len(profiles) == 3:
        profiles = {name: profile for name, profile in profiles.items() if name != "mean scores"}
    figure, all_axes = panels(len(profiles), sharey=True)
    for axes, (name, profile) in zip(all_axes, profiles.items(), strict=True):
        values = band(fit, lambda p, who=profile: p.quantiles(_RANKS, who))  # type: ignore[misc]
        for tau in values["tau"].to_numpy()[::-1]:
            draw_band(axes, values.sel(tau=tau), label=f"{100 * tau:.0f}th")
        axes.plot(_RANKS, _RANKS, color=DATA, lw=0.8, ls=":")
        shown = np.array([1, 10, 25, 50, 75, 90, 99])
        axes.set_yticks(ndtri(shown / 100), [str(p) for p in shown])
        axes.set_title(literal(name) if len(profiles) > 1 or at else "")
        _percentiles(axes)
    all_axes[0].set_ylabel("Percentile this period")
    all_axes[0].legend(ncols=2)
    return figure


def staying(fit: Fit, at: Any = None, horizon: int = 6) -> Figure:
    """The chance that someone in the bottom fifth stays there without a break."""
    figure, (axes,) = panels()
    _curves(axes, fit, at, lambda p, who: p.stay_probability(who, horizon=horizon))
    axes.set(xlabel="Periods ahead", ylabel="Chance of staying in the bottom fifth", ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def transitions(fit: Fit) -> Figure:
    """Moves between fifths, in per cent: in the data, and simulated for the same people."""
    figure, all_axes = panels(2)
    ranked = rank_panel(fit.records(), fit.process.context, fit.process.model.individual_effects)
    rows, z = checks.simulated_ranks(fit.process, ranked)
    fifth = np.digitize(z, ndtri([0.2, 0.4, 0.6, 0.8]))
    counts = np.bincount(5 * fifth[rows.later - 1] + fifth[rows.later], rows.row_weights[rows.later], 25)
    model = counts.reshape(5, 5) / counts.reshape(5, 5).sum(axis=1, keepdims=True)
    tables = {"Data": fit.tables["quintile transitions in the data"].to_numpy(), "Model": model}
    for axes, (title, table) in zip(all_axes, tables.items(), strict=True):
        axes.imshow(table, cmap="Blues", vmin=0, vmax=1, extent=(0.5, 5.5, 0.5, 5.5), origin="lower")
        for (row, column), share in np.ndenumerate(table):
            colour = "white" if share > 0.55 else DATA
            axes.text(column + 1, row + 1, f"{100 * share:.0f}", ha="center", va="center", color=colour)
        axes.set(title=title, xlabel="Fifth this period", ylabel="Fifth last period")
        axes.set(xticks=range(1, 6), yticks=range(1, 6))
    return figure


def marginal(fit: Fit, at: Any = None) -> Figure:
    """The density of the Gaussian rank by marginal score. Over everyone it is the dotted standard normal."""
    figure, (axes,) = panels()
    z = np.linspace(-3.5, 3.5, 71)
    _curves(axes, fit, at, lambda p, who: p.marginal_density(z, who))
    axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=DATA, lw=0.8, ls=":")
    axes.set(xlabel="Gaussian rank", ylabel="Density")
    return figure


def autoregression(fit: Fit) -> Figure:
    """The sieve's autoregressive function. Where it is steeper, the past rank matters more."""
    figure, all_axes = panels(2 if fit.model.mobility else 1)
    at = {f"score {w:+d}": {"mobility_score": w} for w in (-1, 0, 1)} if fit.model.mobility else None
    _curves(all_axes[0], fit, at, lambda p, who: p.autoregression(_RANKS, who))
    all_axes[0].set_ylabel(r"$\rho$")
    _percentiles(all_axes[0])
    if fit.model.mobility:
        scores = np.linspace(-2, 2, 21)
        surface = fit.process.autoregression(_RANKS, pd.DataFrame({"mobility_score": scores}))
        lines = all_axes[1].contour(_RANKS, scores, surface, 10, colors=COLOURS[0], linewidths=1)
        all_axes[1].clabel(lines, fontsize=8)
        all_axes[1].set(ylabel="Mobility score", title=r"Contours of $\rho$")
        _percentiles(all_axes[1])
    return figure


def scores(fit: Fit) -> Figure:
    """The scores by covariate, for the commonest groups. High means higher, or stickier, ranks."""
    panel = fit.records()
    roles = [role for role in covariates.SCORES if getattr(fit.model, role)]
    figure, all_axes = panels(len(roles))
    values = fit.process.ranks(panel)
    for axes, role in zip(all_axes, roles, strict=True):
        data = formula_data(getattr(fit.model, role), covariates.frame_of(panel), panel.aliases)
        numeric = data.select_dtypes("number").nunique()
        across = "age" if "age" in numeric else numeric.idxmax() if len(numeric) else data.columns[0]
        others = [name for name in data if name != across and data[name].nunique() <= 20]
        data = data.assign(score_=values[f"{role}_score"])
        if across in numeric and numeric[across] > 100:
            data[across] = data.groupby(pd.qcut(data[across], 30, duplicates="drop"))[across].transform(
                "mean"
            )
        groups = list(data.groupby(others, observed=True)) if others else [((), data)]
        largest = sorted(range(len(groups)), key=lambda i: -len(groups[i][1]))[: len(COLOURS)]
        for key, rows in (groups[i] for i in sorted(largest)):
            curve = rows.groupby(across, observed=True)["score_"].mean()
            label = literal(", ".join(f"{name} = {value}" for name, value in zip(others, key, strict=True)))
            x = curve.index if across in numeric else [literal(level) for level in curve.index]
            axes.plot(x, curve.to_numpy(), "-" if across in numeric and len(curve) > 2 else "o", label=label)
        axes.set(xlabel=literal(across), ylabel=f"{role.capitalize()} score")
        if others:
            axes.legend(fontsize=8)
    return figure


def wages(fit: Fit, at: Any = None) -> Figure:
    """How the median rank of earnings responds to the residual's last rank, in the middle period."""
    figure, (axes,) = panels()
    _curves(axes, fit, at, lambda p, who: p.wage_quantiles(_RANKS, who, tau=0.5, derivative=True))
    axes.set_ylabel("Immobility of the wage rank")
    _percentiles(axes, "Percentile of the residual last period")
    return figure


def wage_ranks(fit: Fit, at: Any = None) -> Figure:
    """The rank of earnings against that of the residual, for low, middling and high individual effects."""
    profiles = _named(fit, at) if at is not None else {"": {}}
    figure, all_axes = panels(len(profiles), sharey=True)
    spread = float(fit.process.params.get("effect_sd", 0.0))
    effects = (
        {"effect +1 s.d.": spread, "mean effect": 0.0, "effect -1 s.d.": -spread} if spread else {"": 0.0}
    )
    for axes, (name, profile) in zip(all_axes, profiles.items(), strict=True):
        for label, effect in effects.items():
            curve = methodcaller("wage_rank", _RANKS, profile, effect=effect)
            draw_band(axes, band(fit, curve), label=label)
        axes.plot(_RANKS, _RANKS, color=DATA, lw=0.8, ls=":")
        shown = np.array([1, 10, 25, 50, 75, 90, 99])
        axes.set_yticks(ndtri(shown / 100), [str(p) for p in shown])
        axes.set_title(literal(name))
        _percentiles(axes, "Percentile of the residual")
    all_axes[0].set_ylabel("Percentile of earnings")
    if spread:
        all_axes[0].legend()
    return figure


def plackett(fit: Fit, at: Any = None) -> Figure:
    """Immobility beside that of a Plackett copula, which has one parameter, fitted to the same data."""
    rival = replace(fit.process.model, copula="plackett", innovations="normal", priors={})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # it is drawn to show what it misses
        other = rival.fit(fit.records(), jackknife=fit.provenance["options"].get("jackknife")).process
    profiles = _named(fit, at)
    figure, all_axes = panels(len(profiles), sharey=True)
    for axes, (name, profile) in zip(all_axes, profiles.items(), strict=True):
        curve = methodcaller("mobility", _RANKS, profile)
        draw_band(axes, band(fit, curve), label="this model")
        axes.plot(_RANKS, curve(other), color=DATA, ls="--", label="Plackett")
        axes.set_title(literal(name) if len(profiles) > 1 or at else "")
        _percentiles(axes)
    all_axes[0].set_ylabel("Immobility")
    all_axes[0].legend()
    return figure


def available(model: Any) -> dict[str, Callable[..., Figure]]:
    """The figures that make sense for a specification, the main one first."""
    figures: list[Any] = [mobility, quantiles, staying, transitions]
    figures += [marginal] * bool(model.marginal) + [scores] * bool(model.marginal or model.mobility)
    figures += [autoregression] * (model.copula == "sieve") + [wages, wage_ranks]
    figures += [plackett] * (model.copula != "plackett")
    return {figure.__name__: figure for figure in figures}
