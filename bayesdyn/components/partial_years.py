"""The periods at the ends of a spell, which are often worked in part (Daly, Hryshko and Manovskii, 2022)."""

from typing import NamedTuple

import numpy as np

from bayesdyn.components.timeline import ComponentsContext, PanelTimeline, careers
from bayesdyn.data.clusters import Independent
from bayesdyn.data.panel import Panel
from bayesdyn.moments.arrays import PanelArrays, centred
from bayesdyn.moments.spells import KINDS, spell_ends

_FEWEST = 20  # people with a period of one kind, for it to have a mean and a variance


def marks(people: PanelTimeline, context: ComponentsContext, kinds: list[str] | None = None) -> np.ndarray:
    """Mark, by kind, person and period, the partial years that the process describes."""
    kinds = context.get("partial_years", []) if kinds is None else kinds
    if not kinds:
        return np.zeros((0, *people.y.shape), dtype=bool)
    # The ends of the survey and of its range of ages are no ends of spells.
    experience = people.experience[:, None] + np.arange(len(people.times))
    surveyed = (experience > -1e-9) & (experience < context.get("oldest", np.inf) + 1e-9)
    if "periods" in context:
        surveyed &= np.isin(people.times, context["periods"])
    return spell_ends(~np.isnan(people.y), surveyed)[[KINDS.index(kind) for kind in kinds]]


def kinds_in(people: PanelTimeline, context: ComponentsContext) -> list[str]:
    """Return the kinds of partial year that enough people have."""
    counts = marks(people, context, list(KINDS)).any(axis=2).sum(axis=1)
    return [kind for kind, count in zip(KINDS, counts, strict=True) if count >= _FEWEST]


def without(context: ComponentsContext) -> ComponentsContext:
    """Return the context of the same process for full years alone."""
    return context | {"partial_years": []}


def full_years(panel: Panel, experience: str | None, context: ComponentsContext) -> Panel:
    """Return the panel without the partial years that the process describes."""
    marked = marks(careers(panel, experience, context), context).any(axis=0)
    return (
        panel.derive(panel.frame[~marked[panel.person_index, panel.period_index]]) if marked.any() else panel
    )


class PartialYearEffects(NamedTuple):
    """An estimate for each kind of partial year, and each person's term in its sampling error."""

    values: np.ndarray
    by_person: np.ndarray
    clusters: Independent

    @property
    def se(self) -> np.ndarray:
        """Clustered standard errors."""
        return self.clusters.errors(self.by_person)


def of_panel(
    panel: Panel, experience: str | None, context: ComponentsContext
) -> tuple[PartialYearEffects, PartialYearEffects]:
    """Estimate what each of the context's kinds adds to the mean and to the variance of y, without a model.

    Growth is regressed on the change in the marks, and its squared residual on their sum, with a dummy for each
    date.
    """
    people = careers(panel, experience, context)
    marked = marks(people, context)
    weights = PanelArrays.of(panel).pair_weights(1)
    growth = np.diff(people.y)
    before, after = marked[..., :-1] * 1.0, marked[..., 1:] * 1.0
    means, residuals = _regression(growth, after - before, weights, panel.clusters)
    return means, _regression(residuals**2, after + before, weights, panel.clusters)[0]


def _regression(
    outcome: np.ndarray, regressors: np.ndarray, weights: np.ndarray, clusters: Independent
) -> tuple[PartialYearEffects, np.ndarray]:
    weights = np.where(np.isnan(outcome), 0.0, weights)
    outcome = centred(outcome, weights)
    x = np.array([centred(regressor, weights) for regressor in regressors])
    inverse = np.linalg.pinv(np.einsum("kit,lit,it->kl", x, x, weights))
    values = inverse @ np.einsum("kit,it->k", x, weights * np.nan_to_num(outcome))
    residuals = outcome - np.tensordot(values, x, 1)
    return PartialYearEffects(
        values, np.einsum("kit,it->ik", x, weights * np.nan_to_num(residuals)) @ inverse, clusters
    ), residuals
