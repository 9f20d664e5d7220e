"""Which moments to take from a panel, given its calendar and the scale of ``y``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.panel import Panel
from bayesdyn.infrequent.model_values import BAND

_FEW = (0.0001, 0.001, 0.01, 0.05, 0.1, 0.3, 0.5)
_MANY = (*_FEW, 0.005, 0.02, 0.03, 0.04, 0.2, 0.4)
_USUAL_SPREAD = 0.3
COLUMNS = ["kind", "horizon", "lag", "threshold"]


class MomentDesign(NamedTuple):
    """The periods in a year, the horizon that stands for the paper's 12 months, and the unit of thresholds."""

    year: int = 12
    unit: int = 12
    scale: float = 1.0


def periods_in_year(panel: Panel, times: np.ndarray) -> int:
    """From the dates or ages. Failing those, over 24 consecutive whole numbers that are not years are months."""
    if panel.per_year or panel.has_age:
        return max(round(1 / panel.years_per_period), 1)
    return 12 if len(times) > 24 and panel.step == 1 and not 1900 <= times[0] <= times[-1] <= 2100 else 1


def design_of(panel: Panel, times: np.ndarray) -> MomentDesign:
    """Shorten the unit until three of them fit, and rescale by a power of ten if ``y`` is not in log points."""
    year = periods_in_year(panel, times)
    unit, y = max(min(year, (len(times) - 1) // 3), 1), panel.wide().y[:20_000]
    changes = y[:, unit:] - y[:, :-unit]
    changes = changes[~np.isnan(changes)]
    spread = changes.std() if len(changes) else 0.0
    usual = spread == 0 or 0.05 < spread < 1.5
    return MomentDesign(year, unit, 1.0 if usual else 10.0 ** round(np.log10(spread / _USUAL_SPREAD)))


def period_length(panel: Panel, design: MomentDesign) -> float:
    """Return the years in a period."""
    return 1 / design.year if design.year > 1 else panel.years_per_period


def both_sides(sizes: Sequence[float], scale: float = 1.0) -> list[float]:
    """Return thresholds on both sides of zero, in rising order."""
    return sorted(float(f"{sign * size * scale:.12g}") for size in sizes for sign in (-1, 1))


def share_rows(unit: int, plain: Sequence[float], given: Sequence[float]) -> list[tuple[Any, ...]]:
    """Return the rows of the distribution functions at these thresholds."""
    horizons = sorted({1, *range(unit, 7 * unit, unit)})
    rows: list[tuple[Any, ...]] = [("cdf", h, np.nan, x) for h in horizons for x in plain]
    return rows + [("cond_cdf", h, h, x) for h in sorted({1, unit}) for x in given]


def as_table(rows: list[tuple[Any, ...]], scale: float) -> pd.DataFrame:
    """Label rows, with the half-width of the conditioning interval where it is not the usual one."""
    table = pd.DataFrame(rows, columns=COLUMNS)
    return (
        table
        if scale == 1
        else table.assign(band=np.where(table["kind"] == "cond_cdf", BAND * scale, np.nan))
    )


def default_table(design: MomentDesign, periods: int | None = None) -> pd.DataFrame:
    """Return the paper's moments, or those of them that fit in so many periods."""
    unit, scale, none = design.unit, design.scale, np.nan
    horizons = range(unit, 7 * unit, unit)
    rows: list[tuple[Any, ...]] = [
        (k, h, none, none) for k in ("mean", "variance", "kurtosis") for h in horizons
    ]
    rows += [("autocov", unit, lag, none) for lag in horizons[:5]]
    rows += [("frac_autocov", unit, lag, none) for lag in range(1, unit)]
    rows += share_rows(unit, both_sides(_MANY, scale), both_sides(_FEW, scale))
    rows += [("level_var_diff", h, none, none) for h in horizons]
    rows += [("level_cov_diff", unit, lag, none) for lag in horizons[:5]]
    table = as_table(rows, scale)
    return table[table["horizon"] + table["lag"].fillna(0) < (periods or np.inf)].reset_index(drop=True)
