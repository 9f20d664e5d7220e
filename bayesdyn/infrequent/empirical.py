"""The moments of a panel or of a register, with a bootstrap over people."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Workers
from bayesdyn.data import sampling
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.clusters import Clusters
from bayesdyn.data.errors import DataError, DataWarning, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import group_means
from bayesdyn.inference.workers import run_tasks
from bayesdyn.infrequent import cumulants, payroll_checks
from bayesdyn.infrequent import record_sums as sums
from bayesdyn.infrequent.design import COLUMNS, MomentDesign, default_table, design_of, period_length
from bayesdyn.infrequent.enumeration import CONDITIONAL, MARGINAL
from bayesdyn.infrequent.model_values import as_moments, encode

_GROUPS, _MAX_SUMS = 2000, 30_000_000
_LARGE_COHORT, _LEAST_PEOPLE, _LEAST_IN_CELL, _LEAST_IN_TAIL = 1000, 20, 4, 10
_SUM_OF_KIND = {
    MARGINAL: sums.BINS,
    CONDITIONAL: sums.BINS_GIVEN,
    cumulants.COVARIANCE: sums.PAIR,
    cumulants.LEVEL_VARIANCE: sums.LEVEL_VARIANCE,
    cumulants.LEVEL_COVARIANCE: sums.LEVEL_COVARIANCE,
}
_FEWEST_MERGED = 130  # clusters that are kept apart, however many cohorts each has


class Plan:
    """The sums that some rows of moments need, and where each is kept."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self.edges = rows, np.unique(rows[rows[:, 0] <= CONDITIONAL, 2])
        self.widths, self.slots, found = [0, 0], [], {}  # widths of the growth sums and of the level sums
        for kind, h, x, _, band in rows.tolist():
            what = _SUM_OF_KIND.get(int(kind), sums.POWERS)
            lag = h if what == sums.BINS_GIVEN else x if what in (sums.PAIR, sums.LEVEL_COVARIANCE) else 0
            key, level = (what, int(h), int(lag), band), what >= sums.LEVEL_VARIANCE
            if key not in found:
                found[key] = self.widths[level]
                binned = what in (sums.BINS, sums.BINS_GIVEN)
                self.widths[level] += len(self.edges) + 1 if binned else 4 + (what == sums.POWERS)
            self.slots.append(found[key])
        self.steps = np.array([(*key[:3], slot) for key, slot in found.items()])
        self.limits = np.array(
            [(-b, b) if w == sums.BINS_GIVEN else (-np.inf, np.inf) for w, _, _, b in found]
        )

    def usable(self, in_season: np.ndarray, year: int) -> np.ndarray:
        """Which last dates count for each sum: short changes must end, and levels start, in season."""
        out = np.ones((len(self.steps), len(in_season)), dtype=bool)
        for dates, (what, h, lag, _) in zip(out, self.steps, strict=True):
            if what >= sums.LEVEL_VARIANCE:
                dates &= np.roll(in_season, h + lag)
            elif h < year:
                dates &= in_season & np.roll(in_season, lag)
        return out

    def add_up(
        self, y: np.ndarray, weights: np.ndarray, group: np.ndarray, cell: np.ndarray, usable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the growth sums by group and cell, and the level sums by group and date."""
        growth = np.zeros((group.max() + 1, cell.max() + 1, self.widths[0]))
        levels = np.zeros((len(growth), y.shape[1], self.widths[1]))
        sums.accumulate(
            np.array(y),
            np.array(weights),
            group,
            cell,
            usable,
            self.steps,
            self.limits,
            self.edges,
            growth,
            levels,
        )
        return growth, levels

    def statistics(self, totals: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn sums along the last axis into the chosen rows' statistics, and the observations behind them."""
        values, counts = np.empty((2, len(which), *totals.shape[:-1]))
        totals, running = np.ascontiguousarray(np.moveaxis(totals, -1, 0)), {}
        for i, row in enumerate(which):
            kind, slot = self.rows[row, 0], self.slots[row]
            if kind <= CONDITIONAL:
                if slot not in running:
                    running[slot] = np.cumsum(totals[slot : slot + len(self.edges) + 1], axis=0)
                counts[i] = running[slot][-1]
                values[i] = running[slot][np.searchsorted(self.edges, self.rows[row, 2])] / counts[i]
            else:
                counts[i], values[i] = totals[slot], _statistic(kind, totals[slot : slot + 5])
        return np.moveaxis(np.where(counts >= _LEAST_IN_CELL, values, np.nan), 0, -1), np.moveaxis(
            counts, 0, -1
        )


def _statistic(kind: float, totals: np.ndarray) -> np.ndarray:
    """A moment from the count and the sums, with the usual small-sample corrections."""
    n, mean = totals[0], totals[1] / totals[0]
    if kind >= cumulants.COVARIANCE:
        return (totals[3] - mean * totals[2]) / (n - 1)
    square, cube, fourth = totals[3] / n, totals[2] / n, totals[4] / n
    m2 = square - mean**2
    if kind == cumulants.SKEWNESS:
        return (cube - 3 * mean * square + 2 * mean**3) / m2**1.5 * np.sqrt(n * (n - 1)) / (n - 2)
    if kind == cumulants.KURTOSIS:
        excess = (fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4) / m2**2 - 3
        return ((n + 1) * excess + 6) * (n - 1) / ((n - 2) * (n - 3))
    return mean if kind == cumulants.MEAN else m2 * n / (n - 1)


class _Job(NamedTuple):
    """What a worker needs to reduce a block of people to sums."""

    blocks: PanelBlocks | list[Panel]
    times: np.ndarray
    years: np.ndarray  # the date of each period, in years
    plan: Plan
    usable: np.ndarray
    groups: int
    unit_of_weight: float  # the survey weight that counts as one person


def _weights(panel: Panel, unit: float) -> np.ndarray:
    """Each person's mean weight, on a scale that all blocks share."""
    if panel.weights is None:
        return panel.person_weights
    return group_means(panel.frame[panel.weights].to_numpy(dtype=float), panel.person_index) / unit


def _unit_of_weight(panel: Panel) -> float:
    if panel.weights is None or sampling.are_frequencies(panel.frame[panel.weights]):
        return 1.0
    return float(panel.frame[panel.weights].mean())


def in_season(design: MomentDesign, index: np.ndarray, months: Sequence[int] | None) -> np.ndarray:
    """Return which periods, numbered from a January, fall in the chosen calendar months."""
    if months is None:
        return np.ones(len(index), dtype=bool)
    if design.year != 12 or not len(months):
        raise DataError(
            "months= needs at least one month, and a monthly panel. Leave it out, or check 'time'."
        )
    return np.isin(index % 12 + 1, [check_count("A month", month, 1, 12) for month in months])


def _on_calendar(panel: Panel, times: np.ndarray) -> tuple[np.ndarray, int]:
    first, y = (
        int(np.searchsorted(times, panel.wide().times[0])),
        np.full((panel.n_people, len(times)), np.nan),
    )
    y[:, first : first + panel.n_periods] = panel.wide().y
    return y, first


def _block_sums(job: _Job, task: tuple[int, np.random.SeedSequence]) -> tuple[Any, ...]:
    """Deal each cohort into groups; return their cohorts, sizes, growth sums, level sums and clusters."""
    panel = job.blocks[task[0]]
    (y, first), age = _on_calendar(panel, job.times), panel.wide().age
    born = np.zeros(len(y)) if age is None else np.floor(job.years[first] - age[:, 0] + 1e-6)
    cohorts, cohort, sizes = np.unique(born, return_inverse=True, return_counts=True)
    rng, clusters = np.random.default_rng(task[1]), None
    if isinstance(panel.clusters, Clusters):
        merged = panel.clusters.merged(max(job.groups // len(cohorts), _FEWEST_MERGED), rng)
        _, member, group = np.unique([cohort, merged.cluster], True, True, axis=1)
        of_groups, clusters = born[member], merged.of(member)
    else:
        counts = -(-sizes // -(-len(y) // job.groups))
        order, group = np.lexsort((rng.random(len(y)), cohort)), np.empty(len(y), int)
        group[order] = np.arange(len(y)) % counts[cohort[order]] + (np.cumsum(counts) - counts)[cohort[order]]
        of_groups = np.repeat(cohorts, counts)
    cell = np.floor(job.years + 1e-6).astype(int)
    return (
        of_groups,
        np.bincount(group),
        *job.plan.add_up(y, _weights(panel, job.unit_of_weight), group, cell - cell[0], job.usable),
        clusters,
    )


def _resamples(groups: int, clusters: Clusters | None, count: int, rng: np.random.Generator) -> np.ndarray:
    """How often each group is drawn, with a row for each replicate."""
    if clusters is None:
        return rng.multinomial(groups, np.full(groups, 1 / groups), count)
    return np.array([clusters.counts(groups, rng) for _ in range(count)])


def _block_tails(
    job: _Job, horizons: list[int], share: float, year: int, season: np.ndarray, block: int
) -> list[Any]:
    """For each horizon, the number of growth rates and the most extreme of them on each side."""
    y, out = _on_calendar(job.blocks[block], job.times)[0], []
    for h in horizons:
        changes = (y[:, h:] - y[:, :-h])[:, season[h:] | (h >= year)]
        changes = np.sort(changes[~np.isnan(changes)])
        keep = int(share * len(changes)) + 100
        out.append((len(changes), changes[:keep].copy(), -changes[::-1][:keep]))
    return out


def _set_clipping(job: _Job, share: float, year: int, season: np.ndarray, workers: Workers) -> None:
    """Find the exact pooled percentiles from the tails of each block, going deeper if a block runs out."""
    steps = job.plan.steps
    clipped = (steps[:, 0] <= sums.PAIR) & (steps[:, 1] < len(job.times))
    horizons, depth, exact = sorted(set(steps[clipped, 1].tolist())), share, False
    while not exact:
        depth, exact = 4 * depth, True
        tails = partial(_block_tails, job, horizons, depth, year, season)
        blocks = run_tasks(tails, range(len(job.blocks)), workers, "Finding percentiles")
        for h, parts in zip(horizons, zip(*blocks, strict=True), strict=True):
            rank = share * (sum(part[0] for part in parts) - 1)
            for side in (1, 2) if rank >= 0 else ():
                merged = np.sort(np.concatenate([part[side] for part in parts]))
                after = merged[min(int(rank) + 1, len(merged) - 1)]
                exact &= all(len(part[side]) == part[0] or part[side][-1] >= after for part in parts)
                limit = np.interp(rank, np.arange(len(merged)), merged)
                job.plan.limits[clipped & (steps[:, 1] == h), side - 1] = limit if side == 1 else -limit


def _mean(values: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """Average over axis 1, leaving out what is missing."""
    known = np.isfinite(values)
    return np.where(known, values * weights, 0).sum(axis=1) / (known * weights).sum(axis=1)


def _reduce(plan: Plan, parts: list[Any], weights: np.ndarray, cells: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments under each row of weights on the groups, and the observations behind each."""
    cohort, _, growth, levels = (np.concatenate([part[i] for part in parts]) for i in range(4))
    is_level = plan.rows[:, 0] >= cumulants.LEVEL_VARIANCE
    of_growth, of_levels = np.flatnonzero(~is_level), np.flatnonzero(is_level)
    values, counts = np.empty((len(weights), len(is_level))), np.empty(len(is_level))
    counts[of_growth] = plan.statistics(growth.sum(axis=(0, 1))[None], of_growth)[1][0]
    counts[of_levels] = plan.statistics(levels.sum(axis=(0, 1))[None], of_levels)[1][0]
    if not cells:
        values[:, of_growth] = plan.statistics(weights @ growth.sum(axis=1), of_growth)[0]
        by_date, n = plan.statistics(np.tensordot(weights, levels, 1), of_levels)
        values[:, of_levels] = _mean(by_date, n - 1)
        return values, counts
    cohorts, years = np.unique(cohort), growth.shape[1]
    by_age = np.zeros((2, len(weights), int(np.ptp(cohorts)) + years, len(of_growth)))
    by_cell = np.zeros((2, len(weights), len(of_levels)))
    for born in cohorts:
        own, young = cohort == born, int(cohorts[-1] - born)
        found = plan.statistics(np.tensordot(weights[:, own], growth[own], 1), of_growth)[0]
        by_age[:, :, young : young + years] += [np.where(np.isfinite(found), found, 0), np.isfinite(found)]
        found = plan.statistics(np.tensordot(weights[:, own], levels[own], 1), of_levels)[0]
        by_cell += [np.nansum(found, axis=1), np.isfinite(found).sum(axis=1)]
    values[:, of_growth], values[:, of_levels] = _mean(by_age[0] / by_age[1]), by_cell[0] / by_cell[1]
    return values, counts


def measure(
    data: Panel | PanelBlocks,
    seed: np.random.SeedSequence,
    workers: Workers = 1,
    table: Moments | pd.DataFrame | None = None,
    cells: bool | None = None,
    winsorize: float = 0.0,
    months: Sequence[int] | None = None,
    replicates: int = 200,
) -> tuple[Moments, MomentDesign, list[str]]:
    """Carry out :func:`panel_moments`; also return the design, and notes on what was done and left out."""
    check_count("replicates", replicates, 2, 2000)
    if not 0 <= winsorize <= 0.1:
        raise ValueError(f"winsorize is the share clipped in each tail, from 0 to 0.1, not {winsorize!r}.")
    blocks = data if isinstance(data, PanelBlocks) else [as_panel(data)]
    first = blocks[0]
    times = data.times if isinstance(data, PanelBlocks) else first.wide().times
    design, index = design_of(first, times), times // first.step
    season = in_season(design, index, months)
    frame = default_table(design, len(times)) if table is None else as_moments(table).frame
    if frame.empty:
        raise DataError("Growth needs people observed in at least 2 periods. Check the id and time columns.")
    frame = frame[[name for name in (*COLUMNS, "band") if name in frame]]
    plan = Plan(encode(frame))
    years = index * (first.years_per_period if design.year == 1 and first.has_age else 1.0) / design.year
    size = (np.ptp(years) + 2) * plan.widths[0] + len(times) * plan.widths[1]
    groups = max(int(np.clip(_MAX_SUMS / size, 100, _GROUPS)) // len(blocks), 8)
    job = _Job(blocks, times, years, plan, plan.usable(season, design.year), groups, _unit_of_weight(first))
    if winsorize and first.weighted:
        raise DataError(
            "winsorize cannot use survey weights. Leave it out: the model's moments are not clipped either."
        )
    if winsorize:
        _set_clipping(job, winsorize, design.year, season, workers)
    *seeds, last = seed.spawn(len(blocks) + 1)
    parts = run_tasks(partial(_block_sums, job), list(enumerate(seeds)), workers, "Reading the records")
    cohort, sizes = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    if (people := int(sizes.sum())) < _LEAST_PEOPLE:
        raise DataError(
            f"The panel has {people} people, and a bootstrap needs {_LEAST_PEOPLE}. Check the id column."
        )
    if cells is None:
        cells = first.has_age and people >= _LARGE_COHORT * len(np.unique(cohort))
    clusters = parts[0][-1]  # a clustered panel is a single block
    draws = _resamples(len(sizes), clusters, replicates, np.random.default_rng(last))
    with np.errstate(all="ignore"):
        values, counts = _reduce(plan, parts, np.vstack([np.ones(len(sizes)), draws]), cells)
        known, variance = np.isfinite(values).all(axis=0), values[1:].var(axis=0)
        tail = counts * np.minimum(values[0], 1 - values[0])
        thin = (variance <= (1e-12 * values[0]) ** 2) | (plan.rows[:, 0] <= CONDITIONAL) & (
            tail < _LEAST_IN_TAIL
        )
        weight = np.where(thin, 0.0, 1 / (people * variance))
    if not known.any():
        raise DataError(
            "Too few people are observed twice to compute any moment. Check the id and time columns."
        )
    frame = frame.assign(value=values[0], variance=variance, weight=weight, count=counts.astype(int))
    frame["years_per_period"] = period_length(first, design)
    resampled = "people." if len(sizes) == people else f"{len(sizes):,} random groups of whole people."
    notes = [
        f"Moments are {'averaged over cohort and age cells' if cells else 'pooled over people and dates'}, "
        f"{f'winsorised at {winsorize:g}' if winsorize else 'not winsorised'}, and taken at horizons of 1 and of "
        f"multiples of {design.unit} period(s). Their {replicates} bootstrap replicates resample "
        + (f"the survey's units, {clusters}." if clusters else resampled)
    ]
    if design.scale != 1:
        notes.append(
            f"y does not look like log income, so the thresholds were multiplied by {design.scale:g}."
        )
    if not known.all():
        notes.append(f"{(~known).sum()} of {len(known)} moments have too few observations and are left out.")
    return Moments(frame[known], values[1:, known]), design, notes


def panel_moments(
    data: Panel | PanelBlocks,
    table: Moments | pd.DataFrame | None = None,
    *,
    cells: bool | None = None,
    winsorize: float = 0.0,
    months: Sequence[int] | None = None,
    replicates: int = 200,
    seed: int | None = None,
    workers: Workers = 1,
) -> Moments:
    """Compute moments of growth and of levels, with a bootstrap over people.

    The records are reduced, a block at a time, to sums over about 2,000 random groups of whole people of one
    cohort, and the bootstrap resamples these groups. In a smaller panel each person is a group.

    The default rows' horizon of 12 becomes the number of periods in a year, or a third of a panel of under three
    years. Without dates or ages, more than 24 consecutive periods that do not look like years are taken as months,
    and ``time`` 0 as January. If the s.d. of growth is outside 0.05 to 1.5, the thresholds are rescaled by a power
    of ten, with a note. A register is read twice if it is winsorised.

    Parameters
    ----------
    data
        A ``Panel`` of log income, or the blocks of ``read_blocks``.
    table
        The rows to compute. By default the paper's 255, or those that the panel is long enough for.
    cells
        Whether to compute each moment in cohort-by-age cells and average over cohorts and then ages, as the
        paper does, or to pool. By default cells are used if the cohorts average 1,000 people.
    winsorize
        The share of growth rates clipped in each tail for means, variances, skewness, kurtosis and
        autocovariances. The paper uses 0.001.
    months
        The calendar months in which changes over less than a year may end and level moments start. The paper
        uses ``(2, 3, 8, 9, 10, 11)``.
    replicates
        The number of bootstrap replicates, from 2 to 2,000.
    seed, workers
        As in ``Model.fit``.

    Returns
    -------
    Moments
        With ``variance``, ``count`` and ``weight``, which is 1 / (people * variance), or 0 for a share with
        fewer than 10 observations on one side.
    """
    options = (table, cells, winsorize, months, replicates)
    moments, design, notes = measure(data, np.random.SeedSequence(seed), workers, *options)
    for note in notes[1:]:
        warnings.warn(note, DataWarning, stacklevel=2)
    # Whoever fits the moments will not see the records.
    first = data[0] if isinstance(data, PanelBlocks) else data
    for caution in payroll_checks.cautions(first, design, months, has_noise=True):
        warn(caution, ModelWarning)
    return moments
