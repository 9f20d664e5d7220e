"""The usual targets of a calibration, measured on records, with bootstrap replicates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdyn.data.clusters import BY_PERSON, Clusters, Independent
from bayesdyn.data.errors import DataError
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.moments.facts.histories import Histories
from bayesdyn.moments.facts.measures import Measures
from bayesdyn.moments.targets import Targets

REPLICATES = 100
_FEWEST_PEOPLE = 30
_YEARS_OF_VARIANCES = (0, 0.25, 0.5, 1, 2, 3, 5, 10)  # 0 stands for the shortest horizon
_YEARS_OF_SHAPES = (0, 1, 5)
_SHAPES = ("skewness", "kurtosis", "p90_p10", "kelley", "crow_siddiqui")
_OUTERMOST = 0.025  # the share beyond the percentiles of Crow and Siddiqui's measure
_AGES_IN_A_GROUP = 5
_MOST_RESAMPLED = 20_000  # people; the replicates of more are scaled down from so many


def _table(measures: Measures, with_zeros: bool) -> pd.DataFrame:
    histories = measures.histories
    rows: list[dict[str, object]] = []
    everyone: dict[str, object] = {}
    groups = [everyone]
    if histories.first_age is not None:
        ages = np.array([histories.ages(t) for t in range(len(histories.times))])[np.isfinite(histories.y)]
        youngest, oldest = int(ages.min()), int(ages.max())
        everyone = {"age_from": youngest, "age_to": oldest, "oldest": oldest}
        groups = [
            {"age_from": age, "age_to": min(age + _AGES_IN_A_GROUP - 1, oldest), "oldest": oldest}
            for age in range(youngest, oldest + 1, _AGES_IN_A_GROUP)
        ]
    rows += [{"kind": "level_variance", **group} for group in groups]
    if with_zeros and np.isneginf(histories.y).any():
        rows += [{"kind": "share_zero", **group} for group in groups]
    rows += [{"kind": "variance", "horizon": h, **everyone} for h in measures.horizons(_YEARS_OF_VARIANCES)]
    rows += [
        {"kind": kind, "horizon": h, **everyone}
        for h in measures.horizons(_YEARS_OF_SHAPES)
        for kind in _SHAPES
    ]
    table = pd.DataFrame(rows).filter(["kind", "horizon", "age_from", "age_to", "oldest"])
    return table.assign(value=0.5, residual=1, years_per_period=histories.years)


def _of_people(histories: Histories, people: np.ndarray) -> Histories:
    return replace(
        histories,
        y=histories.y[:, people],
        weights=None if histories.weights is None else histories.weights[:, people],
        first_age=None if histories.first_age is None else histories.first_age[people],
        group=None,
    )


def design_of(panel: Panel | None) -> Independent:
    """Return the clusters of the people in a panel's histories, who include those that never earn."""
    if panel is None or not panel.clustered:
        return BY_PERSON
    return panel.clusters_of(pd.Index(pd.concat([panel.frame["id"], panel.zero_rows["id"]]).unique()))


def of_group(measures: Measures, clusters: Independent, label: object) -> tuple[Measures, Independent]:
    """Return the measures and the clusters of one group's people."""
    people = np.flatnonzero(measures.histories.group == label)
    return measures.of(_of_people(measures.histories, people)), clusters.of(people)


def _resample(people: int, clusters: Independent, rng: np.random.Generator) -> np.ndarray:
    if isinstance(clusters, Clusters):
        return np.repeat(np.arange(people), clusters.counts(people, rng))
    return rng.integers(people, size=min(people, _MOST_RESAMPLED))


def usual_targets(
    measures: Measures,
    clusters: Independent,
    rng: np.random.Generator,
    *,
    with_zeros: bool,
    min_cell: int = 1,
) -> Moments:
    """Return the variance of residuals by age, and the variance and shape of their growth at several horizons."""
    table = _table(measures, with_zeros)
    if "horizon" not in table:
        raise DataError("Targets need people who are seen in more than one period.")
    table["count"] = Targets(table, dated=False).people(measures)
    least = np.where(table["kind"].isin(_SHAPES), min_cell / _OUTERMOST, min_cell)
    table = table[table["count"] >= np.maximum(least, _FEWEST_PEOPLE)].reset_index(drop=True)
    if table.empty:
        raise DataError(f"No target rests on {max(min_cell, _FEWEST_PEOPLE)} people. Use a larger panel.")
    targets = Targets(table, dated=False)
    values = targets.measure(measures)
    people = measures.histories.y.shape[1]
    drawn = people if isinstance(clusters, Clusters) else min(people, _MOST_RESAMPLED)
    replicates = np.array(
        [
            targets.measure(measures.of(_of_people(measures.histories, _resample(people, clusters, rng))))
            for _ in range(REPLICATES)
        ]
    )
    known = np.isfinite(values) & np.isfinite(replicates).all(axis=0)
    # The means by period and age take a share of every variance, which they would not in a large sample.
    restored = np.where(
        table["kind"].isin(["level_variance", "variance"]), 1 / (1 - measures.share_absorbed()), 1
    )
    replicates = restored * (values + (replicates - replicates.mean(axis=0)) * np.sqrt(drawn / people))
    table = table.assign(value=restored * values, variance=replicates.var(axis=0, ddof=1))
    if np.isfinite(measures.floor).any():
        table["minimum"] = np.exp(-np.nanmean(measures.log_earnings() - measures.floor))
    return Moments(table[known], replicates[:, known])
