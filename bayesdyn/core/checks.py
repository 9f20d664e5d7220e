"""Setting a fit's statistics beside the data's, by one rule for every family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from bayesdyn.core.caution import Remedy
from bayesdyn.core.process import Process
from bayesdyn.data.panel import Panel
from bayesdyn.moments import attrition
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Measured, Statistic

TABLE = "checks"
COLUMNS = {"data": float, "model": float, "se": float, "passed": bool, "attrition": float, "people": int}
#: Past this many cells a sample of the people is checked. Its errors are then far below what is material.
MOST_CELLS = 300_000
_SIMULATED_CELLS = 100_000
_MOST_SIMULATIONS = 10
_FEWEST_PEOPLE = 30
_FAR_ABOVE = 2.0
_LEVEL = 0.05  # the chance that any of a true model's statistics is significant, were none of them fitted


@dataclass(frozen=True)
class Check:
    """Statistics on which some of a family's answers rest.

    Attributes
    ----------
    code
        That of the caution if any is missed.
    consequence
        A sentence on what a miss does to the answers.
    remedies
        Arguments of the model or of ``fit`` that may remove the miss, the simplest first.
    otherwise
        A sentence on what to do where none of them does.
    explained_by
        The codes of cautions that name the cause of such a miss. A fit that has one gets no second.
    """

    code: str
    statistics: Sequence[Statistic]
    consequence: str
    remedies: Sequence[Remedy] = ()
    otherwise: str = ""
    explained_by: Sequence[str] = ()


def no_checks() -> pd.DataFrame:
    """Return the table of a fit that was not checked."""
    return pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS).rename_axis("statistic")


def sample_of(panel: Panel, most_cells: int) -> Panel:
    """Return the panel, or the same random part of its people each time if it is larger."""
    count = max(most_cells // panel.n_periods, 1)
    if panel.n_people <= count:
        return panel
    return panel.select(np.random.default_rng(0).choice(panel.wide().ids, count, replace=False))


def simulations(process: Process, like: Panel) -> Iterator[PanelArrays]:
    """Yield enough panels of a design that their mean statistics have little error of their own."""
    rng = np.random.default_rng(0)
    for _ in range(min(1 + _SIMULATED_CELLS // like.wide().y.size, _MOST_SIMULATIONS)):
        yield PanelArrays.of(process.simulate(like=like, seed=rng))


@dataclass(frozen=True)
class Expected:
    """A model's value of a statistic; the error that a sample like the data's would have; and its own error."""

    value: float
    sample_se: float = 0.0
    simulation_se: float = 0.0


def averaged(statistics: Sequence[Statistic], panels: Iterator[PanelArrays]) -> list[Expected]:
    """Return the mean of each statistic over simulated panels."""
    found = np.array([[statistic.measure(arrays)[:2] for statistic in statistics] for arrays in panels])
    values, errors = found.mean(axis=0).T
    return [Expected(value, se, se / np.sqrt(len(found))) for value, se in zip(values, errors, strict=True)]


def _share_of_error(statistic: Statistic, model: float, data: float) -> float:
    """Judge in logs a variance that is far above the data's. Heavy tails give it an error as large as itself."""
    if not (statistic.is_scale and model > _FAR_ABOVE * data > 0):
        return 1.0
    return (1 - data / model) / float(np.log(model / data))


class Benchmark:
    """The data's side of the checks, against which any number of processes can be judged.

    Attrition on earnings moves the data's statistics and not the process's. Where there is any, each statistic is
    also computed with weights that undo it, and a model that lies between the two values has no miss.
    """

    def __init__(self, arrays: PanelArrays, checks: Sequence[Check], zeros_are_gaps: bool) -> None:
        self.arrays = arrays
        measured = {
            statistic: statistic.measure(arrays) for check in checks for statistic in check.statistics
        }
        self.data = {name: found for name, found in measured.items() if found.people >= _FEWEST_PEOPLE}
        self.corrected = self.data
        if self.data and attrition.measure(arrays.panel, zeros_are_gaps=zeros_are_gaps).selective:
            reweighted = arrays.reweighted(attrition.correction(arrays, zeros_are_gaps=zeros_are_gaps))
            self.corrected = {statistic: statistic.measure(reweighted) for statistic in self.data}
        self.significant = NormalDist().inv_cdf(1 - _LEVEL / 2 / max(len(self.data), 1))

    def label(self, statistic: Statistic) -> str:
        """The name of a statistic's row."""
        return statistic.label(self.arrays.panel.years_per_period)

    def judge(self, expect: Callable[[Sequence[Statistic]], Sequence[Expected]]) -> pd.DataFrame:
        """Return ``fit.checks``, and in ``severity`` each miss as a multiple of the largest that passes."""
        if not self.data:
            return no_checks().assign(severity=0.0)
        statistics = list(self.data)
        rows = {
            self.label(statistic): self._row(statistic, expected)
            for statistic, expected in zip(statistics, expect(statistics), strict=True)
            if np.isfinite(expected.value)
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=[*COLUMNS, "severity"])
        return table.astype(COLUMNS).rename_axis("statistic")

    def _row(self, statistic: Statistic, model: Expected) -> list[float]:
        data: Measured = self.data[statistic]
        corrected = self.corrected[statistic].value
        nearest = sorted([data.value, model.value, corrected])[1]
        # A sample that lacks its outliers, or a share near 0, has too small an error of its own.
        share = _share_of_error(statistic, model.value, nearest)
        se = np.hypot(max(data.se, share * model.sample_se), share * model.simulation_se)
        material = max(statistic.material_amount, statistic.material_share * abs(nearest))
        severity = abs(model.value - nearest) / max(self.significant * se, material, np.finfo(float).tiny)
        return [data.value, model.value, se, severity <= 1, data.value - corrected, data.people, severity]
