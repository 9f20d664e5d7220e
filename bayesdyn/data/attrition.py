"""Whether going missing depends on earnings."""

from typing import NamedTuple

import numpy as np

from bayesdyn.data.panel import Panel

_SIGNIFICANT = 2.6  # standard errors, which 1% of panels pass by chance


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


def measure(panel: Panel) -> Attrition:
    """Compare, date by date, those who are missing in the next period with those who are not.

    The oldest are left out, since a sample's age limit removes them.
    """
    wide = panel.wide()
    seen = ~np.isnan(wide.y)
    at_risk = seen[:, :-1]
    if wide.age is not None:
        at_risk = at_risk & (wide.age[:, 1:] <= wide.age[seen].max())
    counts = np.maximum(at_risk.sum(axis=0), 1)

    def centred(values: np.ndarray) -> np.ndarray:
        values = np.where(at_risk, values, 0.0)
        return (values - values.sum(axis=0) / counts) * at_risk

    leaves = centred(~seen[:, 1:])
    terms = -np.sum(leaves * centred(wide.y[:, :-1]), axis=1)
    if not terms.any():
        return Attrition(0.0, 0.0)
    return Attrition(float(terms.sum() / np.sum(leaves**2)), float(terms.sum() / np.linalg.norm(terms)))
