"""The facts of one panel: its tables, figures and report."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdyn.core.caution import Caution
from bayesdyn.core.errors import ModelWarning
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import Process, as_panel
from bayesdyn.core.run import Workers
from bayesdyn.data.atomic import PathLike, check_writable, write_files
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.progress import progress
from bayesdyn.inference.workers import run_tasks
from bayesdyn.moments import usual_targets
from bayesdyn.moments.facts import cells, histories
from bayesdyn.moments.facts.measures import GRID_GROUPS, Measures
from bayesdyn.reporting import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesdyn.reporting.facts import plots

type Compared = Process | Fit | Mapping[str, Process | Fit]

TABLES = ("levels", "residuals", "growth", "arc", "mobility", "autocorrelation")
_GROWTH_YEARS = (1, 5)
_MOBILITY_YEARS = (1, 3, 5)
_AUTOCORRELATION_YEARS = (1, 2, 3, 4, 5)
_MOST_ABSORBED = 0.05
_GRID_AGES = (25, 55)
_SIMULATIONS = 20
_PEOPLE_FOR_GROUPS = ((100_000, GRID_GROUPS), (500, 10), (0, 5))


class Facts:
    """Model-free statistics of a panel, from :func:`bayesdyn.facts`. Each is computed when it is asked for."""

    def __init__(self, measures: Measures, min_cell: int, panel: Panel | None, group: str | None) -> None:
        self.measures = measures
        self.min_cell = min_cell
        self._panel = panel
        self.group = group
        self._tables: dict[tuple[str, tuple[str, ...]], pd.DataFrame] = {}

    @cached_property
    def cautions(self) -> list[str]:
        """Reasons why the statistics may mislead on this panel."""
        absorbed = self.measures.share_absorbed()
        if absorbed <= _MOST_ABSORBED:
            return []
        return [
            Caution(
                f"A mean by period and age rests on {1 / absorbed:.1f} people on average, so taking it out makes the "
                f"variances of residuals and of growth about {absorbed:.0%} too small, and thins their tails. On so "
                "small a panel, residualize on a polynomial in age and leave the ages out.",
                "thin_cells",
            )
        ]

    def table(self, name: str, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return one table. A cell of fewer than ``min_cell`` people is blank.

        Parameters
        ----------
        name
            ``"levels"`` of log earnings; their ``"residuals"`` from the mean by period, group and age; the
            ``"growth"`` of those; ``"arc"`` growth, which takes in zeros; ``"mobility"``, the later rank from 0
            to 100; or the ``"autocorrelation"`` of residuals and of their change.
        by
            ``"time"``, ``"age"``, ``"age_group"``, ``"cohort"`` or ``"rank"``, or several. A rank is that of past
            earnings, labelled by the percentile at which its group ends. By default time, or rank for mobility.
            ``"all"`` pools the years, with a row for each horizon and group.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``horizon`` in years, where there is one, then by the group, if any, and ``by``.
        """
        check_choice("table", name, TABLES)
        by = by or ("rank" if name == "mobility" else "time")
        axes = (by,) if isinstance(by, str) else tuple(dict.fromkeys(by))
        for axis in axes:
            check_choice("value of by", axis, cells.BY)
        if (name, axes) not in self._tables:
            table = self._compute(name, axes).rename_axis(index={"group": self.group})
            if "all" in axes and table.index.nlevels > 1:
                table = table.droplevel("all")
            if table.index.nlevels == 1:
                table.index = table.index.get_level_values(0)
            self._tables[name, axes] = table
        return self._tables[name, axes].copy()

    def _compute(self, name: str, by: tuple[str, ...]) -> pd.DataFrame:
        measures = self.measures

        def tabulate(
            describe: cells.Statistics, *arrays: np.ndarray, ranks: np.ndarray | None = None
        ) -> pd.DataFrame:
            return cells.tabulate(measures, arrays, by, describe, self.min_cell, ranks)

        def mobility(lag: int) -> pd.DataFrame:
            start, end = measures.mobility(lag)
            return tabulate(cells.association, start, end, ranks=measures.rank_group(start))

        def autocorrelation(lag: int) -> pd.DataFrame:
            series = {"residuals": measures.residuals, "changes": measures.growth(measures.horizons((1,))[0])}
            parts = {label: tabulate(cells.association, x[:-lag], x[lag:]) for label, x in series.items()}
            return parts["residuals"][["n"]].assign(
                **{label: part["correlation"] for label, part in parts.items()}
            )

        if name == "levels":
            return tabulate(cells.inequality, measures.log_earnings())
        if name == "residuals":
            return tabulate(cells.distribution, measures.residuals)
        years, at = {
            "growth": (_GROWTH_YEARS, lambda lag: tabulate(cells.distribution, measures.growth(lag))),
            "arc": (_GROWTH_YEARS, lambda lag: tabulate(cells.distribution, measures.arc_growth(lag))),
            "mobility": (_MOBILITY_YEARS, mobility),
            "autocorrelation": (_AUTOCORRELATION_YEARS, autocorrelation),
        }[name]
        return self._by_horizon(years, at)

    def _by_horizon(self, years: tuple[int, ...], at: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        parts = {}
        for lag in self.measures.horizons(years):
            span = round(lag * self.measures.histories.years, 6)
            parts[int(span) if span.is_integer() else span] = at(lag)
        if not parts:
            raise DataError("This table needs people who are seen in more than one period.")
        return pd.concat(parts, names=["horizon"])

    def all_tables(self) -> dict[str, pd.DataFrame]:
        """Return the standard tables by name, such as ``"growth by rank"``."""
        axes = ["time", *(["age"] if self.measures.histories.first_age is not None else []), "rank"]
        wanted = [(name, by) for name in ("levels", "growth", "arc", "mobility") for by in axes]
        wanted += [("residuals", "time"), ("autocorrelation", "time")]
        return {f"{name} by {by}": self.table(name, by) for name, by in wanted}

    def moments(self, group: Hashable | None = None, *, seed: int = 0) -> Moments:
        """Return targets for ``method="smm"``, with bootstrap replicates, to take off a register's server.

        They are the variance of residuals in each five years of age; the variance of their growth over up to 10
        years; its skewness, excess kurtosis, P90 - P10, and Kelley's and Crow and Siddiqui's measures over 1 and 5
        years; and the share without earnings, if the panel keeps zeros. Years are pooled. None rests on fewer than
        ``min_cell`` people, or has fewer beyond its percentiles.

        Parameters
        ----------
        group
            One of the groups, if the facts are split.
        seed
            Fixes the replicates.

        Examples
        --------
        >>> bd.facts(bd.datasets.nlsy()).moments().labels[:2]
        ['level_variance_a17_b21', 'level_variance_a22_b26']
        """
        measures, clusters = self.measures, usual_targets.design_of(self._panel)
        if measures.histories.group is not None:
            check_choice(f"group of {self.group}:", group, measures.histories.group.categories)
            measures, clusters = usual_targets.of_group(measures, clusters, group)
        elif group is not None:
            raise ValueError("These facts are not split. Give facts groups=, or leave out the group.")
        rng = np.random.default_rng(seed)
        return usual_targets.usual_targets(measures, clusters, rng, with_zeros=True, min_cell=self.min_cell)

    def simulated(self, process: Process | Fit, seed: int = 0) -> "Facts":
        """Return the same facts of a panel like this one, simulated from a process.

        It is given the data's mean log earnings by period, group and age, which a process of residuals lacks.
        """
        if self._panel is None:
            raise DataError("A process is simulated like a panel in memory. Read a sample of the register.")
        process = process.process if isinstance(process, Fit) else process
        ours = self.measures
        drawn = histories.of_panel(process.simulate(like=self._panel, seed=seed), self.group)
        if drawn.y.shape != ours.histories.y.shape:
            raise DataError(
                "The process is simulated on another calendar, or for other people, than this panel's."
            )
        drawn.y[np.isnan(ours.histories.y)] = np.nan
        earning = [np.where(np.isfinite(y), y, np.nan) for y in (ours.histories.y, drawn.y)]
        drawn.y[...] += np.nan_to_num(ours.cell_means(earning[0]) - ours.cell_means(earning[1]))
        return Facts(ours.of(drawn), self.min_cell, None, self.group)

    @property
    def plot_names(self) -> list[str]:
        """The names that ``plot`` takes."""
        from bayesdyn.reporting.facts import plots

        return plots.names(self)

    def plot(
        self, name: str | None = None, process: Compared | None = None, *, simulations: int | None = None
    ) -> "Figure":
        """Draw one of the figures in ``plot_names``; with ``process``, its simulation dashed over the data.

        Parameters
        ----------
        process
            A process or a fit, or a dict of them by name, each of which then has its own panels.
        simulations
            With more than one, a band holds 95% of the samples that the process would give, allowing for the
            uncertainty of a fit. By default 20 for a dict, and otherwise 1.
        """
        from bayesdyn.reporting.facts import plots

        name = self.plot_names[0] if name is None else name
        check_choice("plot", name, self.plot_names)
        return plots.draw(name, self, self._charts_of(process, simulations, [name])[name])

    def report(
        self, path: PathLike, process: Compared | None = None, *, simulations: int | None = None
    ) -> Path:
        """Write one self-contained HTML file with every figure and table, and return its path. See :meth:`plot`."""
        from bayesdyn.reporting.facts import plots

        path = check_writable(path)
        return plots.report(self, self._charts_of(process, simulations, self.plot_names), path)

    def _charts_of(
        self, process: Compared | None, simulations: int | None, figures: list[str]
    ) -> dict[str, "plots.Simulated"]:
        """For each figure, its charts in each simulation of each process."""
        from bayesdyn.reporting.facts import plots

        named = process if isinstance(process, Mapping) else {} if process is None else {"": process}
        if not all(isinstance(each, Process | Fit) for each in named.values()):
            raise TypeError(
                "Give a process or a fit, or a dict of them such as {'rip': fit, 'mixture': other}."
            )
        usual = _SIMULATIONS if isinstance(process, Mapping) else 1
        count = check_count("simulations", usual if simulations is None else simulations, 1, 10_000)
        found: dict[str, plots.Simulated] = {figure: {} for figure in figures}
        with progress("Simulating", count * len(named)) as advance:
            for name, each in named.items():
                drawn = (
                    each.processes(count) if isinstance(each, Fit) and each.n_draws and count > 1 else [each]
                )
                for seed, one in zip(range(count), cycle(drawn)):
                    sample = self.simulated(one, seed)
                    for figure in figures:
                        found[figure].setdefault(str(name), []).append(plots.charts_of(figure, sample))
                    advance()
        return found

    def group_name(self, value: Hashable) -> str:
        """Return a group's label, or else its value."""
        if self._panel is None or self.group is None:
            return str(value)
        return self._panel.labels.get(str(self._panel.column(self.group).name), {}).get(value, str(value))

    def save(self, folder: PathLike) -> Path:
        """Write each standard table as a CSV file in a folder, and return it."""
        contents = {name.replace(" ", "_"): tables.to_csv(table) for name, table in self.all_tables().items()}
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        write_files({folder / f"{name}.csv": text.encode() for name, text in contents.items()})
        return folder

    def __repr__(self) -> str:
        periods, people = self.measures.histories.y.shape
        return f"Facts({people:,} people, {periods} periods; tables: {', '.join(TABLES)})"


def facts(
    panel: Panel | PanelBlocks,
    minimum: float | Mapping[int, float] | pd.Series | None = None,
    groups: int | str | None = None,
    ages: tuple[float, float] | None = None,
    *,
    rank_groups: int | None = None,
    min_cell: int = 10,
    workers: Workers = 1,
    strict: bool = False,
) -> Facts:
    r"""Return the standard facts of the Global Repository of Income Dynamics (GRID).

    With :math:`e_t` log earnings less their mean by period, group and age, growth is :math:`e_{t+k} - e_t`.
    Percentiles follow Stata's rule, and a normal has a kurtosis of 3. Survey weights are used, and a change
    has the weight of the period in which it starts.

    To protect small cells, which count distinct people, these are blank: a cell of fewer than ``min_cell`` people,
    or in which one has over half the weight; a neighbour of such a cell, if the table's total would otherwise give
    it away; a top share, or a percentile outside P10 to P90, with fewer than ``min_cell`` people at or beyond it
    (three, inside that range); and whatever is computed from a blank.

    Each block of a register is reduced to 8 bytes a person and period, so percentiles are those of the whole.

    Parameters
    ----------
    panel
        Log earnings, or the blocks of a register. Read it with ``zeros="keep"`` for arc growth and mobility
        to count periods without earnings.
    minimum
        The least earnings that count, not in logs: a number, or one for each period.
    groups
        A column that is fixed for each person, such as sex, by which everything is split. A number stands
        for ``rank_groups``.
    ages
        The youngest and the oldest age to keep. GRID takes ``(25, 55)``.
    rank_groups
        The number of groups of past earnings: by default GRID's 40 for a register, and 10 or 5 for a survey.
    min_cell
        Cells and tails of fewer people are blank, with any cell from which they could be worked out.
    workers
        For a register: a number of local processes, or a ``dask.distributed.Client``.
    strict
        Take GRID's own samples and ages: 25 to 55, counted as the year less the year of birth plus 1; in tables by
        rank, only those with a change over both 1 and 5 years; and in mobility, only those with all three years.

    Examples
    --------
    >>> growth = bd.facts(bd.datasets.nlsy()).table("growth", by="time")
    >>> int(growth.loc[(1, 1980), "n"])
    545
    """
    group = groups if isinstance(groups, str) else None
    if not isinstance(groups, str | None):
        rank_groups = groups
    if isinstance(panel, PanelBlocks):
        parts = run_tasks(partial(histories.of_block, panel, group), range(len(panel)), workers, "Reading")
        data = histories.joined(parts, group)
    else:
        data = histories.of_panel(as_panel(panel), group)
        if minimum is not None and panel.controls:
            raise DataError(
                "minimum applies to earnings, and this panel holds residuals. Give the raw panel."
            )
    if np.nanmax(data.y) > np.log(np.finfo(float).max) / 4:
        raise DataError("y is too large to be a logarithm. Read the panel with log=True.")
    if strict:
        data, ages = data.aged_as_in_grid(), _GRID_AGES if ages is None else ages
    if ages is not None:
        if np.shape(ages) != (2,) or not ages[0] <= ages[1]:
            raise ValueError(f"ages must be the youngest and the oldest, such as (25, 55), not {ages!r}.")
        data = data.within(ages)
    if rank_groups is None:
        rank_groups = next(count for least, count in _PEOPLE_FOR_GROUPS if data.y.shape[1] >= least)
    measures = Measures(
        data, _floor(minimum, data.times), check_count("rank_groups", rank_groups, 2, 100), bool(strict)
    )
    if np.isnan(measures.log_earnings()).all():
        raise DataError("Nobody has earnings of at least the minimum at these ages. minimum is not in logs.")
    found = Facts(
        measures, check_count("min_cell", min_cell, 1), panel if isinstance(panel, Panel) else None, group
    )
    for caution in found.cautions:
        warnings.warn(caution, ModelWarning, stacklevel=2)
    return found


def _floor(minimum: float | Mapping[int, float] | pd.Series | None, times: np.ndarray) -> np.ndarray:
    """The log of the minimum in each period."""
    if isinstance(minimum, Mapping | pd.Series):
        by_time = pd.Series(minimum, dtype=float).sort_index()
        if by_time.empty or times[0] < by_time.index[0] or times[-1] > by_time.index[-1]:
            raise DataError(f"minimum must cover the periods from {times[0]} to {times[-1]}.")
        values = np.interp(times, by_time.index, by_time)
    else:
        values = np.full(len(times), float(minimum or 0))
    if not (values >= 0).all():
        raise ValueError("minimum must be earnings of 0 or more, not their logarithm.")
    with np.errstate(divide="ignore"):
        return np.log(values)
