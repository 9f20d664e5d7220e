"""Lifetime earnings: their distribution, and how early they are known."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.chains.markov import Profile, profile_at
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.data.errors import check_count
from bayesdyn.data.regression import least_squares
from bayesdyn.moments import statistics

if TYPE_CHECKING:
    from bayesdyn.core.process import LifeCycle, Process

_PERCENTILES = (10, 25, 50, 75, 90, 99)
_MOST_PEOPLE = 2_000_000


def _simulate(
    process: "Process", profile: Profile | None, interest: float, n: int, seed: int
) -> tuple["LifeCycle", np.ndarray]:
    """A cohort, and its earnings by person and age, discounted and scaled to sum to a mean over the career."""
    if not -1 < interest < 1:
        raise ValueError(f"interest is a yearly rate, such as 0.03, not {interest!r}.")
    cohort = process.life_cycle(check_count("n", n, 100, _MOST_PEOPLE), np.random.default_rng(seed))
    for caution in process.life_cycle_cautions():
        warn(caution, ModelWarning)
    ages = np.asarray(cohort.ages)
    earnings = np.exp(
        cohort.persistent + cohort.transitory + (0 if profile is None else profile_at(profile, ages))
    )
    if cohort.out_of_work is not None:
        earnings[cohort.out_of_work] = 0
    discount = (1 + interest) ** (ages[0] - ages)
    return cohort, earnings * discount / discount.sum()


def distribution(
    process: "Process", profile: Profile | None, interest: float, n: int, seed: int
) -> xr.DataArray:
    """Carry out :meth:`Process.lifetime_earnings`."""
    totals = _simulate(process, profile, interest, n, seed)[1].sum(axis=1)
    percentiles = statistics.quantiles(totals, np.divide(_PERCENTILES, 100))
    values = {
        "mean": totals.mean(),
        **{f"p{rank}": value for rank, value in zip(_PERCENTILES, percentiles, strict=True)},
        "gini": statistics.gini(totals),
        "variance_of_log": np.log(totals[totals > 0]).var(),
    }
    return xr.DataArray(list(values.values()), {"statistic": list(values)}, name="lifetime_earnings")


def known_share(
    process: "Process", ages: ArrayLike | None, profile: Profile | None, interest: float, n: int, seed: int
) -> xr.DataArray:
    """Carry out :meth:`Process.lifetime_known`."""
    cohort, earnings = _simulate(process, profile, interest, n, seed)
    career = np.asarray(cohort.ages)
    wanted = career if ages is None else np.ravel(ages).astype(float)
    if not ((wanted >= career[0]) & (wanted <= career[-1])).all():
        raise ValueError(f"ages must lie between {career[0]:g} and {career[-1]:g}.")
    so_far = earnings.cumsum(axis=1)
    earners = so_far[:, -1] > 0
    lifetime = np.log(so_far[earners, -1])
    shares = []
    for at in np.searchsorted(career, wanted + 1e-9) - 1:
        state = _standard(cohort.persistent[:, at])
        known = [np.ones(len(state)), state, state**2, state**3]
        known += [] if cohort.fixed is None else [cohort.fixed[:, at], cohort.fixed[:, -1]]
        known += [] if cohort.out_of_work is None else [cohort.out_of_work[:, at]]
        expected = so_far[:, at] + _expected_rest(so_far[:, -1] - so_far[:, at], np.column_stack(known))
        guess = np.log(expected[earners])
        design = np.column_stack([guess, guess**2, *(column[earners] for column in known)])
        shares.append(1 - least_squares(lifetime, design).residuals.var() / lifetime.var())
    return xr.DataArray(shares, {"age": wanted}, name="known_share")


def _standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean()) / (x.std() or 1)


def _expected_rest(rest: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A log-linear prediction of the earnings still to come."""
    some = rest > 1e-12 * rest.max()
    if not some.any():
        return np.zeros(len(rest))
    typical = np.exp(known @ least_squares(np.log(rest[some]), known[some]).coefficients)
    return typical * np.mean(rest / typical)
