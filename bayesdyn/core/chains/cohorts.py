"""The cohort behind a chain: at the ages, the frequency and the conditions that are asked for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.core.caution import Caution
from bayesdyn.core.process import LifeCycle, Process
from bayesdyn.data.errors import check_count

_ROUNDING = 1e-6
_MOST_A_YEAR = 52
_MOST_REGIMES = 4
_OLDEST = 120


class Conditions(NamedTuple):
    """The arguments of :meth:`Process.discretize` that say which cohort is meant."""

    ages: tuple[float, float] | None
    at: Mapping[str, Any] | None
    regimes: Mapping[str, Mapping[str, Any]] | None
    periods_per_year: int | None

    def check(self) -> None:
        """Raise ``ValueError`` if any is malformed."""
        ages, regimes = self.ages, self.regimes
        is_pair = np.shape(ages) == (2,) and np.asarray(ages).dtype.kind in "iuf"  # type: ignore[arg-type]
        if ages is not None and not (is_pair and 0 <= ages[0] < ages[1] <= _OLDEST):
            raise ValueError(f"ages must be the first and the last, such as (25, 60), not {ages!r}.")
        if not isinstance(self.at, Mapping | None):
            raise ValueError(f"at must give values by name, such as {{'time': 1985}}, not {self.at!r}.")
        if regimes is not None:
            if not (
                isinstance(regimes, Mapping) and all(isinstance(each, Mapping) for each in regimes.values())
            ):
                raise ValueError(
                    f"regimes must be like {{'slump': {{'recession': 1}}, ...}}, not {regimes!r}."
                )
            check_count("The number of regimes", len(regimes), 2, _MOST_REGIMES)
        if self.periods_per_year is not None:
            check_count("periods_per_year", self.periods_per_year, 1, _MOST_A_YEAR)


def _natural_ages(process: Process) -> np.ndarray:
    return np.asarray(process.life_cycle(10, np.random.default_rng(0)).ages)


def _periods_in_one(ages: np.ndarray, periods_per_year: int | None) -> float:
    return (
        1.0
        if periods_per_year is None or len(ages) < 2
        else round(1 / periods_per_year / (ages[1] - ages[0]), 4)
    )


class Cohort:
    """A process that is set to some conditions, and its simulation under them."""

    def __init__(self, process: Process, conditions: Conditions) -> None:
        self.conditions = conditions
        self.regimes = [{**(conditions.at or {}), **each} for each in (conditions.regimes or {}).values()]
        oldest_seen = process.oldest_seen()
        if at := self.regimes[0] if self.regimes else conditions.at:
            process = process.held_at(at)
        per_year = conditions.periods_per_year
        if per_year is not None and _periods_in_one(_natural_ages(process), per_year) % 1:
            process = process.at_frequency(per_year)
        if conditions.ages is not None:
            process = process.over_ages(conditions.ages)
        self.process = process
        #: Those of the simulation, before its periods are added up and its ages are cut.
        self.ages = _natural_ages(process)
        self.merged = round(_periods_in_one(self.ages, per_year))
        self.cautions = process.life_cycle_cautions()
        if conditions.ages is not None:
            self._check_ages(*conditions.ages, oldest_seen)

    def _check_ages(self, first: float, last: float, oldest_seen: float | None) -> None:
        step = self.ages[1] - self.ages[0]
        if first < self.ages[0] - _ROUNDING or last >= self.ages[-1] + step - _ROUNDING:
            raise ValueError(
                f"This process describes the ages {self.ages[0]:g} to {self.ages[-1]:g}, and not all of "
                f"{first:g} to {last:g}."
            )
        if oldest_seen is not None and last >= oldest_seen + 1:
            text = (
                f"The process was fitted up to age {oldest_seen:g}, and the chain carries it on to {last:g}. Compare "
                "the variances at those ages in chain.error with other evidence."
            )
            self.cautions.append(Caution(text, "beyond_sample"))

    def simulate(self, n: int, rng: np.random.Generator) -> tuple[LifeCycle, np.ndarray | None]:
        """Return the cohort; and with regimes, the one that each person is in at each age, drawn evenly."""
        regime = None
        if self.regimes:
            regime = rng.integers(
                len(self.regimes), size=(n, -(-len(self.ages) // self.merged)), dtype=np.int8
            )
            by_step = np.repeat(regime, self.merged, axis=1)[:, : len(self.ages)]
            cohort = self.process.life_cycle_in(self.regimes, by_step, rng)
        else:
            cohort = self.process.life_cycle(n, rng)
        if self.merged > 1:
            cohort = _added_up(cohort, self.merged)
        first, last = self.conditions.ages or (-np.inf, np.inf)
        kept = np.flatnonzero((cohort.ages > first - _ROUNDING) & (cohort.ages < last + 1 - _ROUNDING))
        if len(kept) < min(len(cohort.ages), 2):
            raise ValueError(f"The ages {first:g} to {last:g} hold fewer than two of this process's periods.")
        ages = slice(kept[0], kept[-1] + 1)
        return _at_ages(cohort, ages), None if regime is None else regime[:, ages]


def _at_ages(cohort: LifeCycle, ages: slice) -> LifeCycle:
    def of_people(paths: np.ndarray | None) -> Any:
        return None if paths is None else paths[:, ages]

    def of_moments(exact: tuple[np.ndarray, ...] | None) -> Any:
        return exact and (exact[0][ages], exact[1][ages], exact[2][ages.start : ages.stop - 1])

    return LifeCycle(
        cohort.ages[ages],
        of_people(cohort.persistent),
        of_people(cohort.transitory),
        of_moments(cohort.exact),
        of_people(cohort.out_of_work),
        of_people(cohort.fixed),
        of_moments(cohort.exact_rest),
    )


def _added_up(cohort: LifeCycle, count: int) -> LifeCycle:
    """Earnings over ``count`` periods at a time. What the persistent part leaves of their mean is transitory."""
    whole = len(cohort.ages) // count * count

    def grouped(paths: np.ndarray) -> np.ndarray:
        return paths[:, :whole].reshape(len(paths), -1, count)

    persistent = np.log(np.exp(grouped(cohort.persistent)).mean(axis=2))
    earnings = np.exp(grouped(cohort.persistent + cohort.transitory))
    out = None
    if cohort.out_of_work is not None:
        out = grouped(cohort.out_of_work).all(axis=2)
        earnings *= ~grouped(cohort.out_of_work) | out[..., None]
    return LifeCycle(
        cohort.ages[:whole:count],
        persistent,
        np.log(earnings.mean(axis=2)) - persistent,
        out_of_work=out,
        fixed=None if cohort.fixed is None else grouped(cohort.fixed).mean(axis=2),
    )
