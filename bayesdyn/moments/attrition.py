"""Whether going missing depends on earnings, and the weights that undo it."""

from typing import NamedTuple

import numpy as np

from bayesdyn.data.panel import Panel
from bayesdyn.moments.arrays import PanelArrays, centred, ranked

_SIGNIFICANT = 2.6  # standard errors, which 1% of panels pass by chance
_LEVEL_GROUPS = 10
_GROWTH_GROUPS = 5
_RAKING_ROUNDS = 5
_LEAST_CHANCE = 0.02


class Attrition(NamedTuple):
    """By how much y is lower before a period in which someone is missing, and that in standard errors."""

    gap: float
    statistic: float

    @property
    def selective(self) -> bool:
        """Whether that is more than chance."""
        return abs(self.statistic) > _SIGNIFICANT

    def __str__(self) -> str:
        return (
            f"Attrition depends on earnings: y is {abs(self.gap):.2g} {'lower' if self.gap > 0 else 'higher'} "
            "before a period in which someone is missing."
        )


class _Exits(NamedTuple):
    """By person and period but the last: the weight of those who may leave, and the share of it that is kept.

    Weights that correct for attrition rise among those who stay, so the share kept may pass 1.
    """

    at_risk: np.ndarray
    kept: np.ndarray


def _exits(arrays: PanelArrays, zeros_are_gaps: bool, by_wave: bool = True) -> _Exits:
    panel, seen = arrays.panel, arrays.seen
    weights = arrays.weights if by_wave else panel.person_weights[:, None] * seen
    now, later = weights[:, :-1], weights[:, 1:]
    at_risk = now * later.any(axis=0)
    if (age := panel.wide().age) is not None:  # a sample's age limit removes the oldest
        at_risk = at_risk * (age[:, 1:] <= age[seen].max())
    if panel.has_zeros and not zeros_are_gaps:
        at_risk = at_risk * ~without_earnings(panel)[:, 1:]
    return _Exits(at_risk, np.divide(later, now, out=np.zeros(now.shape), where=now > 0))


def without_earnings(panel: Panel) -> np.ndarray:
    """Mark the periods without earnings in the arrays of ``panel.wide()``."""
    wide, zeros = panel.wide(), panel.zero_rows
    person = wide.ids.get_indexer(zeros["id"])
    period = (zeros["time"].to_numpy() - wide.times[0]) // panel.step
    inside = (person >= 0) & (period >= 0) & (period < panel.n_periods)
    marked = np.zeros(wide.y.shape, dtype=bool)
    marked[person[inside], period[inside]] = True
    return marked


def measure(panel: Panel, *, zeros_are_gaps: bool = True, by_wave: bool = True) -> Attrition:
    """Compare, date by date, those who are missing in the next period with those who are not.

    With ``by_wave`` it is the attrition that is left after the panel's weights; without, each person has her
    mean weight throughout.
    """
    arrays = PanelArrays.of(panel)
    at_risk, kept = _exits(arrays, zeros_are_gaps, by_wave)
    missing = centred(~arrays.seen[:, 1:] * 1.0, at_risk)
    y = np.nan_to_num(centred(arrays.y[:, :-1], at_risk))
    terms = np.sum(at_risk * centred(kept, at_risk) * y, axis=1)
    spread = np.sum(at_risk * missing**2)
    if spread < 1e-12 or np.allclose(terms, 0):
        return Attrition(0.0, 0.0)
    return Attrition(float(terms.sum() / spread), float(terms.sum() / panel.clusters.errors(terms)))


def correction(arrays: PanelArrays, *, zeros_are_gaps: bool = True) -> np.ndarray:
    """Return factors for the weights under which going missing no longer depends on earnings.

    The chance of being seen next period is a product of terms for the date, the decile of y and the quintile of
    its last change. A factor multiplies, along a person's history, the chance of what she did given the date
    alone over that given all three.
    """
    at_risk, kept = _exits(arrays, zeros_are_gaps)
    change = np.diff(arrays.y, axis=1, prepend=np.nan)
    groups = [
        np.broadcast_to(np.arange(kept.shape[1]), kept.shape),
        _groups(arrays.ranks[:, :-1], _LEVEL_GROUPS),
        _groups(ranked(change, arrays.weights)[:, :-1], _GROWTH_GROUPS),
    ]
    by_date = _raked(kept, at_risk, groups[:1])
    by_earnings = _raked(kept, at_risk, groups)
    staying = np.maximum(by_date, _LEAST_CHANCE) / np.maximum(by_earnings, _LEAST_CHANCE)
    leaving = np.maximum(1 - by_date, _LEAST_CHANCE) / np.maximum(1 - by_earnings, _LEAST_CHANCE)
    steps = np.where(at_risk > 0, np.where(arrays.seen[:, 1:], staying, leaving), 1.0)
    return np.cumprod(np.pad(steps, ((0, 0), (1, 0)), constant_values=1.0), axis=1)


def _groups(ranks: np.ndarray, count: int) -> np.ndarray:
    """Equal groups of ranks, and one more for those that are unknown."""
    return np.where(np.isnan(ranks), count, np.minimum(np.nan_to_num(ranks) * count, count - 1)).astype(int)


def _raked(values: np.ndarray, weights: np.ndarray, groupings: list[np.ndarray]) -> np.ndarray:
    """The product of one term for each grouping that has the weighted sum of ``values`` in every group."""
    fitted = np.ones(values.shape)
    for group in groupings * _RAKING_ROUNDS:
        wanted, found = (np.bincount(group.ravel(), (weights * each).ravel()) for each in (values, fitted))
        fitted *= np.divide(wanted, found, out=np.ones(len(found)), where=found > 0)[group]
    return fitted
