"""Each person's future earnings, given her past."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.copula import covariates, first_stage, noise
from bayesdyn.copula.paths import PanelProcess, RankedRows
from bayesdyn.core.forecast import last_rows
from bayesdyn.data.age_columns import AgeColumns
from bayesdyn.data.first_stage import used_columns
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import group_means

_NODES = np.linspace(-4.5, 4.5, 25)  # in standard deviations of a person's effect
_PASSES = 2
_ROWS_AT_ONCE = 200_000
_FAR = 7.0  # no rank is taken to be further out


class EffectDraws(NamedTuple):
    """Draws of each person's effect, and the node of her grid at which each was drawn."""

    drawn: np.ndarray
    grid: np.ndarray
    node: np.ndarray


def _drawn_nodes(mass: np.ndarray, person: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a column of ``mass`` for each entry of ``person``, which names a row."""
    # Adding a person's number to her cumulative masses lets one search serve everyone.
    cumulative = mass.cumsum(axis=1) + np.arange(len(mass))[:, None]
    node = np.searchsorted(cumulative.ravel(), rng.random(person.shape) + person) - person * mass.shape[1]
    return np.clip(node, 0, mass.shape[1] - 1)


def _log_likelihood(
    process: PanelProcess, rows: RankedRows, residual: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The log density of each person's residuals, net of a supposed effect, but for a constant."""
    z, density = first_stage.mixture_rank(residual / scale, process.params["residual_mixture"])
    marginal, copula = process._terms(rows._replace(z=np.clip(z, -_FAR, _FAR)), gaps=True)
    return np.bincount(rows.person, density + marginal + copula)


def _effects(
    process: PanelProcess, panel: Panel, residual: np.ndarray, draws: int, rng: np.random.Generator
) -> EffectDraws:
    """Draw each person's effect from its posterior, on a grid that closes in on it. The prior is normal."""
    prior_sd = float(process.params.get("effect_sd", 0.0))
    if prior_sd == 0:
        none = np.zeros((panel.n_people, draws))
        return EffectDraws(none, none[:, :1], none.astype(int))
    rows = process._rows(panel)
    scale = process._dated("period_scale", panel.frame["time"].to_numpy())
    # The first grid is as wide as if her whole record were worth one observation.
    weight, location, spread = process.params["residual_mixture"]
    variance = group_means(scale**2, rows.person) * (weight @ (location**2 + (np.pi * spread) ** 2 / 3))
    share = prior_sd**2 / (prior_sd**2 + variance)
    centre = share * group_means(residual, rows.person)
    width = np.sqrt(share * variance)
    for _ in range(_PASSES):
        grid = centre[:, None] + width[:, None] * _NODES
        spacing = width * (_NODES[1] - _NODES[0])
        logp = np.transpose(
            [_log_likelihood(process, rows, residual - at[rows.person], scale) for at in grid.T]
        )
        logp -= 0.5 * (grid / prior_sd) ** 2
        mass = np.exp(logp - logp.max(axis=1, keepdims=True))
        mass /= mass.sum(axis=1, keepdims=True)
        centre = (mass * grid).sum(axis=1)
        width = np.sqrt((mass * (grid - centre[:, None]) ** 2).sum(axis=1) + spacing**2 / 12)
    person = np.broadcast_to(np.arange(len(grid))[:, None], (len(grid), draws))
    node = _drawn_nodes(mass, person, rng)
    return EffectDraws(grid[person, node] + spacing[:, None] * rng.uniform(-0.5, 0.5, node.shape), grid, node)


def _within(process: PanelProcess, residual: np.ndarray, time: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The rank among one's like of a residual that is net of the effect."""
    standard = residual / process._dated("period_scale", time)
    z = first_stage.mixture_rank(standard, process.params["residual_mixture"])[0]
    return process._marginal.within(np.clip(z, -_FAR, _FAR), score)[0]


def _last_states(
    process: PanelProcess, panel: Panel, residual: np.ndarray, effects: EffectDraws, rng: np.random.Generator
) -> np.ndarray | None:
    """Where noise hides the chain, draw its last value given her whole record and each draw of her effect."""
    if process._noisy is None:
        return None
    time, lag = process._calendar(panel)
    designs = covariates.panel_designs(process.context, panel)
    marginal, mobility = (process._score(role, designs[role]) for role in covariates.SCORES)
    states = np.empty(effects.node.shape)
    for node in np.unique(effects.node):
        rank = _within(process, residual - effects.grid[panel.person_index, node], time, marginal)
        mass = process._noisy.filter(rank, lag, mobility)[1]
        person, draw = np.nonzero(effects.node == node)
        states[person, draw] = noise.NODES[_drawn_nodes(mass, person, rng)]
    return states


def _age_columns(process: PanelProcess, panel: Panel) -> AgeColumns:
    """The covariates that follow age, such as its square."""
    frame, context = covariates.frame_of(panel), process.context
    aliases = {name: own for name, own in (context["aliases"] | panel.aliases).items() if own in frame}
    used = used_columns([design["formula"] for design in context["designs"].values()], frame, aliases)
    columns = AgeColumns(frame, used, panel.years_per_period / panel.step)
    columns.warn_of_the_rest("forecast")
    return columns


def _future_scores(
    process: PanelProcess, panel: Panel, columns: AgeColumns, ahead: int
) -> dict[str, np.ndarray]:
    """Each person's controls and scores, by role. Age and date advance, but not past those of the fit."""
    context = process.context
    frame = covariates.frame_of(panel).iloc[last_rows(panel)].copy()
    if ahead:
        dates = np.array(context["times"])
        reached = np.searchsorted(dates, frame["time"] + ahead * context["step"], side="right") - 1
        frame["time"] = np.maximum(frame["time"], dates[np.maximum(reached, 0)])
        years = pd.Series(ahead * context["years"], frame.index)
        if context["ages"] and panel.has_age:
            older = np.minimum(frame["age"] + ahead * context["years"], context["ages"][1])
            years = np.maximum(older - frame["age"], 0)
            frame["age"] = np.maximum(frame["age"], older)
        frame = columns.moved(frame, years)
    designs = covariates.frame_designs(context, frame, panel.aliases)
    return {role: process._score(role, design) for role, design in designs.items()}


def paths(
    process: PanelProcess, panel: Panel, horizon: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw her effect, which but for noise fixes her last rank, and run the chain on from there."""
    time = panel.frame["time"].to_numpy()
    controls = process._score("controls", covariates.panel_designs(process.context, panel)["controls"])
    residual = panel.frame["y"].to_numpy() - process._dated("period_effect", time) - controls
    effects = _effects(process, panel, residual, draws, rng)
    states = _last_states(process, panel, residual, effects, rng)
    columns = _age_columns(process, panel)
    scores = [_future_scores(process, panel, columns, ahead) for ahead in range(horizon + 1)]
    mixture = process.params["residual_mixture"]
    result = np.empty((panel.n_people, draws, horizon))
    pieces = min(1 + panel.n_people * draws // _ROWS_AT_ONCE, panel.n_people)
    for people in np.array_split(np.arange(panel.n_people), pieces):
        person = np.repeat(people, draws)
        last = last_rows(panel)[person]
        effect = effects.drawn[people].ravel()
        if states is None:
            rank = _within(process, residual[last] - effect, time[last], scores[0]["marginal"][person])
        else:
            rank = states[people].ravel()
        for ahead, score in enumerate(scores[1:], 1):
            rank = process._copula.advance(rank, score["mobility"][person], rng.standard_normal(len(rank)))
            z = process._marginal.overall(process._with_noise(rank, rng), score["marginal"][person])[0]
            date = time[last] + ahead * process.context["step"]
            y = process._dated("period_scale", date) * first_stage.mixture_value(z, mixture)
            y += process._dated("period_effect", date) + score["controls"][person] + effect
            result[people, :, ahead - 1] = y.reshape(-1, draws)
    return result
