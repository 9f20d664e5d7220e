"""Ways in which real payrolls lose or fake the unchanged pay from which the model learns how often shocks arrive."""

import calendar
from collections.abc import Sequence

import numpy as np

from bayesdyn.core.caution import Caution
from bayesdyn.data.panel import Panel
from bayesdyn.infrequent.design import MomentDesign

_MOST_PEOPLE = 20_000
_LEAST_PEOPLE = 30  # at a date
_SAME = 1e-4  # changes this close are one value, as they are in the moments
_SHARED = 0.15  # of the people at a date, for a change to be common
_REVERSED = 0.01  # of a change, that the next may leave of it
_HARDLY_ANY = 0.02
_COARSE = 0.002  # a unit of rounding, in log points
_UNITS = np.outer(10.0 ** np.arange(6, -3, -1), [5, 2.5, 2, 1]).ravel()
_SEASONAL_GAP = 0.04
_SEASONAL_ERRORS = 5
CODES = ("deflated_pay", "rounded_pay", "annual_data", "no_unchanged_pay", "seasonal_pay")


def cautions(panel: Panel, design: MomentDesign, months: Sequence[int] | None, has_noise: bool) -> list[str]:
    """Name what is wrong with the records. With ``has_noise`` the model does not need unchanged pay."""
    wide = panel.wide()
    y = wide.y[:: 1 + len(wide.y) // _MOST_PEOPLE]
    changes = np.diff(y)
    if np.isnan(changes).all():
        return []
    if deflated := _deflation(changes, design):
        return deflated
    found = _rounding(y)
    unchanged = np.mean(np.abs(changes[~np.isnan(changes)]) < _SAME * design.scale)
    if not found and unchanged < _HARDLY_ANY:
        found = _no_point_mass(unchanged, design, has_noise)
    elif design.year == 12:
        found += _seasons(y, wide.times // panel.step % 12 + 1, months)
    return found


def _shared_change(changes: np.ndarray, unit: float) -> float:
    """The change that many people have at one date, if hardly anybody has none; otherwise 0."""
    if len(changes) < _LEAST_PEOPLE:
        return 0.0
    values, counts = np.unique(np.round(changes / unit), return_counts=True)
    common = counts.max() > _SHARED * len(changes) and counts[values == 0].sum() < counts.max() / 10
    return values[counts.argmax()] * unit if common else 0.0


def _deflation(changes: np.ndarray, design: MomentDesign) -> list[str]:
    """Deflating moves everybody whose pay is unchanged by the same amount."""
    dates = [column[~np.isnan(column)] for column in changes.T]
    shared = np.array([_shared_change(column, _SAME * design.scale) for column in dates])
    # A bonus that everybody gets is taken back in the next period, and a price index is not.
    reversed_next = (shared[:-1] != 0) & (np.abs(shared[:-1] + shared[1:]) <= _REVERSED * np.abs(shared[:-1]))
    bonus = np.append(reversed_next, False) | np.append(False, reversed_next)
    bonus[[0, -1]] |= np.isin(np.abs(shared[[0, -1]]), np.abs(shared[bonus]))  # its other half is not seen
    moved = np.abs(shared[(shared != 0) & ~bonus])
    if not len(moved):
        return []
    return [
        Caution(
            f"Pay looks deflated: at {len(moved)} of {len(dates)} dates, hardly anybody's is unchanged, and the "
            f"commonest change is {np.mean(moved):.2%} on average. The model takes each such change for a shock, "
            "which overstates their frequency. Use nominal pay, without deflation or a first stage.",
            "deflated_pay",
        )
    ]


def _rounding(y: np.ndarray) -> list[str]:
    with np.errstate(over="ignore"):
        pay = np.exp(y[~np.isnan(y)])
    pay = pay[:: 1 + len(pay) // 100_000]
    typical = np.median(pay)
    if not np.isfinite(pay).all():
        return []
    for unit in _UNITS[(_COARSE * typical < _UNITS) & (typical > _UNITS)]:
        if (share := np.mean(np.abs(pay / unit - np.round(pay / unit)) < 1e-4)) > 0.5:
            return [
                Caution(
                    f"Pay is rounded: {share:.0%} of it is a multiple of {unit:g}, which is {unit / typical:.1%} of "
                    "the median. Rounding hides smaller shocks and makes the rest that size, so it understates "
                    "p_phi and overstates sigma_phi and mu_phi. Use unrounded pay.",
                    "rounded_pay",
                )
            ]
    return []


def _no_point_mass(unchanged: float, design: MomentDesign, has_noise: bool) -> list[str]:
    if design.year == 1:
        return [
            Caution(
                f"These look like annual data: {unchanged:.1%} of changes are zero. Annual totals do not identify the "
                "probabilities of monthly shocks, and the estimates are not those of a monthly process. Use monthly "
                "records, or NonlinearPersistence.",
                "annual_data",
            )
        ]
    if has_noise:
        return []
    return [
        Caution(
            f"Only {unchanged:.1%} of changes in y are zero, and those are what reveals how often shocks arrive. Use "
            "pay that is not deflated or residualised, or free sigma_epsilon.",
            "no_unchanged_pay",
        )
    ]


def _stands_out(events: np.ndarray, seen: np.ndarray, month: np.ndarray) -> dict[int, float]:
    """The calendar months in which an event is much more common than in the median one, and by how much."""
    counts = np.bincount(month, seen.sum(axis=0), 13)[1:]
    if not counts.all():
        return {}
    shares = np.bincount(month, events.sum(axis=0), 13)[1:] / counts
    usual = np.median(shares)
    least = np.maximum(_SEASONAL_GAP, _SEASONAL_ERRORS * np.sqrt(usual * (1 - usual) / counts))
    return {int(at) + 1: shares[at] - usual for at in np.flatnonzero(shares - usual > least)}


def _seasons(y: np.ndarray, month: np.ndarray, used: Sequence[int] | None) -> list[str]:
    changes = np.diff(y)
    busy = _stands_out(np.abs(changes) > _SAME, ~np.isnan(changes), month[1:])
    if not busy or (used is not None and not set(used) & set(busy)):
        return []
    peaks = (changes[:, :-1] > _SAME) & (changes[:, 1:] < -_SAME)
    bonuses = _stands_out(peaks, ~np.isnan(changes[:, :-1] + changes[:, 1:]), month[1:-1])
    # The month after a bonus is busy only because pay falls back.
    causes = sorted({*bonuses, *(at for at in busy if (at - 2) % 12 + 1 not in bonuses)})
    calm = tuple(at for at in range(1, 13) if at not in {*busy, *bonuses, *(at % 12 + 1 for at in bonuses)})
    names = " and ".join(", ".join(calendar.month_name[at] for at in causes).rsplit(", ", 1))
    return [
        Caution(
            f"Pay is seasonal: in {names}, up to {max(busy.values()):.0%} more of the people see it change than in a "
            "usual month. The model takes that for random shocks, which overstates their frequency. Use "
            f"months={calm}.",
            "seasonal_pay",
            {"months": calm},
        )
    ]
