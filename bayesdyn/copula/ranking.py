"""A panel after the first stage: its residuals and their ranks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesdyn.copula import covariates, first_stage, sieve_ml
from bayesdyn.core.process import Process
from bayesdyn.data.clusters import BY_PERSON, Independent
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import group_means, lightest, never_zero

MIN_PAIRS = 30
RESAMPLES = 100  # for the error of a statistic, which is then known to 7%
_THIN = 20
_LEFT_OUT = 1e-9  # the weight of a person whom a resample misses; she keeps a residual and a rank


@dataclass(frozen=True)
class Ranked:
    """The rows that have a rank, sorted by person and date."""

    kept: np.ndarray  # which rows of the panel these are
    y: np.ndarray
    controls: np.ndarray
    x: dict[str, np.ndarray]  # whitened covariates of each score
    person: np.ndarray
    period: np.ndarray  # position in `dates`
    dates: np.ndarray
    lag: np.ndarray  # periods since the person's last row; 0 for her first
    row_weights: np.ndarray
    person_weights: np.ndarray  # by row
    unit: float  # the row weight that counts as one person
    individual_effects: bool
    clusters: Independent = BY_PERSON  # of the people who have a row

    @cached_property
    def later(self) -> np.ndarray:
        """The rows whose predecessor is the same person one period earlier."""
        return np.flatnonzero(self.lag == 1)

    @cached_property
    def regression(self) -> first_stage.WageRegression:
        """The first stage."""
        person = self.person if self.individual_effects else None
        return first_stage.regress(self.y, self.controls, self.period, person, self.row_weights)

    @cached_property
    def z(self) -> np.ndarray:
        """The Gaussian rank of each residual within its period."""
        return first_stage.empirical_ranks(self.regression.residual, self.period, self.row_weights, self.unit)

    @cached_property
    def turn(self) -> np.ndarray:
        """By person, her place when random numbers are dealt: by her dates, weights and covariates, and last by y.

        Ids play no part. People who differ only in y are simulated alike, so y cannot make an estimate jump.
        """
        first = np.flatnonzero(self.lag == 0)
        by_date = 2 + np.cos(self.period)  # so that sums over different dates differ
        columns = [
            self.y,
            *self.x["marginal"].T,
            *self.x["mobility"].T,
            self.row_weights,
            np.ones(len(self.y)),
        ]
        keys = [np.add.reduceat(by_date * column, first) for column in columns]
        return np.argsort(np.lexsort(keys))

    def scores(self, process: Process) -> dict[str, np.ndarray]:
        """A process's scores by role and row."""
        directions = {role: sieve_ml.direction_of(process, role) for role in self.x}
        return {role: x @ (directions[role] if x.shape[1] else np.zeros(0)) for role, x in self.x.items()}

    def resamples(self, count: int, rng: np.random.Generator) -> Iterator[Self]:
        """Yield the same rows, weighted as if people, or their clusters, were resampled."""
        people = len(self.turn)
        position = self.turn[np.cumsum(self.lag == 0) - 1]
        in_turn = self.clusters.of(np.argsort(self.turn))
        for _ in range(count):
            drawn = in_turn.counts(people, rng)
            times = np.maximum(drawn, _LEFT_OUT)[position]
            yield replace(
                self, row_weights=times * self.row_weights, person_weights=times * self.person_weights
            )

    def parameters(self, times: list[int]) -> dict[str, np.ndarray]:
        """The process's parameters that take ranks back to earnings, at the given dates."""
        regression = self.regression
        weights = self.row_weights
        mean = group_means(self.y, self.period, weights)
        deviation = self.y - mean[self.period]
        scale = first_stage.period_scales(regression.residual, self.period, weights)
        spread = first_stage.period_scales(deviation, self.period, weights)
        dated = {
            "period_effect": regression.period_effects,
            "period_scale": scale,
            "wage_mean": mean,
            "wage_scale": spread,
        }
        params = {name: np.interp(times, self.dates, values) for name, values in dated.items()}
        params["residual_mixture"] = first_stage.fit_mixture(
            regression.residual / scale[self.period], weights
        )
        params["wage_mixture"] = first_stage.fit_mixture(deviation / spread[self.period], weights)
        if len(regression.slopes):
            params["control"] = regression.slopes
        if self.individual_effects:
            first = self.lag == 0
            variance = np.cov(regression.effects[first], aweights=self.person_weights[first], ddof=0)
            params["effect_sd"] = np.sqrt(variance)
        return params

    def notes(self) -> list[str]:
        """What was left out, and where the ranks are coarse."""
        notes = []
        if once := int((~self.kept).sum()):
            notes.append(f"{once:,} people seen only once have no residual, and are left out of the ranks.")
        if gaps := int((self.lag > 1).sum()):
            notes.append(
                f"{len(self.later):,} pairs of consecutive periods are used; {gaps:,} that span a gap are not."
            )
        if thin := int((np.bincount(self.period) < _THIN).sum()):
            notes.append(
                f"{thin} of {len(self.dates)} periods have fewer than {_THIN} people, so their ranks are coarse."
            )
        return notes


def rank_panel(
    panel: Panel, context: covariates.CopulaContext, individual_effects: bool, halves: bool = False
) -> Ranked:
    """Lay out the first stage. With ``halves``, each half of a person's record gets an effect of its own."""
    person = panel.person_index.astype(np.int64)
    person_weights = panel.person_weights[person]
    if halves:
        counts = np.bincount(person)
        position = np.arange(len(person)) - (np.cumsum(counts) - counts)[person]
        person = 2 * person + (position >= (counts[person] + person % 2) // 2)
    kept = np.bincount(person)[person] > individual_effects
    person = person[kept]
    time = panel.frame["time"].to_numpy()[kept]
    elapsed = np.where(np.diff(person, prepend=-1) == 0, np.diff(time, prepend=0), 0)
    lag = np.where(elapsed % context["step"] == 0, elapsed // context["step"], 2 + elapsed // context["step"])
    if (pairs := int((lag == 1).sum())) < MIN_PAIRS:
        raise DataError(
            f"RankCopula needs at least {MIN_PAIRS} pairs of consecutive periods, {context['step']} apart in "
            f"column 'time', and the panel has {pairs}. Keep evenly spaced waves, or add people."
        )
    dates, period = np.unique(time, return_inverse=True)
    designs = covariates.panel_designs(context, panel)
    row_weights = never_zero(panel.row_weights[kept])
    return Ranked(
        kept=kept,
        y=panel.frame["y"].to_numpy()[kept],
        controls=designs["controls"][kept],
        x={role: designs[role][kept] @ covariates.whitener(context, role) for role in covariates.SCORES},
        person=person,
        period=period,
        dates=dates,
        lag=lag,
        row_weights=row_weights,
        person_weights=person_weights[kept],
        unit=lightest(row_weights),
        individual_effects=individual_effects,
        clusters=panel.clusters.of(panel.person_index[kept][lag == 0]),
    )
