"""A truth that is inside no family, and the caution that each family owes its user there.

Earnings are an effect, an AR(1) and noise. The AR(1)'s shocks are skewed and fan out with its distance from
zero, each person has a scale of her own, and the years at the ends of a spell are worked in part.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

import bayesdyn as bd
from benchmarks.calibration.designs import Design, to_panel
from benchmarks.calibration.study import SLOW_RUNS, Cell, Outcome, with_band

OUTSIDE = Design("inside no family", periods=10)
PEOPLE = 2000
COHORTS = 25
VAR_ALPHA = 0.06
RHO = 0.92
SD_SHOCK = 0.15  # at z = 0, as a root mean square over people
SD_NOISE = 0.15
SD_LOG_SCALE = 0.45
FAN = 0.5  # far from zero, shocks are this much larger
BREAKS = 0.06  # the share of years that are missed
PARTIAL_MEAN = -0.35
PARTIAL_SD = 0.4
_LARGE_CHANCE, _LARGE_MEAN, _LARGE_SD, _SMALL_SD = 0.3, -0.5, 1.6, 0.45
_SMALL_MEAN = -_LARGE_CHANCE * _LARGE_MEAN / (1 - _LARGE_CHANCE)
_MIXTURE_SD = np.sqrt(
    _LARGE_CHANCE * (_LARGE_MEAN**2 + _LARGE_SD**2) + (1 - _LARGE_CHANCE) * (_SMALL_MEAN**2 + _SMALL_SD**2)
)
_SAMPLE = 200_000
ETA = np.linspace(-0.4, 0.4, 5)
RANKS = np.arange(1, 12) / 12


class Careers(NamedTuple):
    """By person and period. ``y`` is NaN in the years that are missed."""

    y: np.ndarray
    z: np.ndarray
    experience: np.ndarray


def skewed(rng, shape):
    """Left-skewed, fat-tailed shocks of mean 0 and variance 1."""
    large = rng.normal(_LARGE_MEAN, _LARGE_SD, shape)
    small = rng.normal(_SMALL_MEAN, _SMALL_SD, shape)
    return np.where(rng.random(shape) < _LARGE_CHANCE, large, small) / _MIXTURE_SD


def spread(z):
    return SD_SHOCK * (1 + FAN * np.tanh(z) ** 2)


def careers(rng, people=PEOPLE, periods=OUTSIDE.periods):
    scale = np.exp(rng.normal(-(SD_LOG_SCALE**2), SD_LOG_SCALE, (people, 1)))
    z = np.zeros((people, COHORTS + periods))
    for year in range(1, z.shape[1]):
        z[:, year] = RHO * z[:, year - 1] + scale[:, 0] * spread(z[:, year - 1]) * skewed(rng, people)
    experience = rng.integers(0, COHORTS, (people, 1)) + np.arange(periods)
    z = np.take_along_axis(z, experience, axis=1)
    y = rng.normal(0, VAR_ALPHA**0.5, (people, 1)) + z + scale * rng.normal(0, SD_NOISE, z.shape)
    missed = rng.random(z.shape) < BREAKS
    around = np.pad(missed, ((0, 0), (1, 1)))
    y += (around[:, :-2] | around[:, 2:]) * rng.normal(PARTIAL_MEAN, PARTIAL_SD, z.shape)
    return Careers(np.where(missed, np.nan, y), z, experience)


def panel(rng, people=PEOPLE):
    y, _, experience = careers(rng, people)
    return to_panel(rng, y, OUTSIDE, experience)


def components_truth():
    """The shocks have mean zero given the past, so second moments are those of an AR(1)."""
    z = careers(np.random.default_rng(0), _SAMPLE).z
    var_ar = np.mean((z[:, 1:] - RHO * z[:, :-1]) ** 2)
    return {"var_alpha": VAR_ALPHA, "rho": RHO, "var_ar": var_ar, "var_transitory": SD_NOISE**2}


def persistence_truth():
    """The slope of the quantile function, for a person of median volatility, at two corners."""
    shocks = np.exp(-(SD_LOG_SCALE**2)) * np.quantile(skewed(np.random.default_rng(0), _SAMPLE), RANKS)
    nudge = 1e-5
    surface = RHO + np.outer((spread(ETA + nudge) - spread(ETA - nudge)) / (2 * nudge), shocks)
    return dict(zip(CORNERS, corners(surface), strict=True))


CORNERS = ["low earner, good shock", "high earner, bad shock"]


def corners(surface):
    return np.array([surface[0, -1], surface[-1, 0]])


def components(method, options, rng, seed):
    fit = bd.ErrorComponents.rip(**options).fit(panel(rng), method=method, seed=seed)
    return Outcome(fit.summary(), fit)


def nonlinear(rng, seed):
    fit = bd.NonlinearPersistence().fit(panel(rng, 800), seed=seed)
    return with_band(fit, lambda p: corners(p.persistence(ETA).to_numpy()), CORNERS, rng, pooled=False)


_COMPONENTS = components_truth()
CELLS = [
    *(
        Cell("rip", method, OUTSIDE.name, _COMPONENTS, partial(components, method, {}), code="partial_years")
        for method in ("md", "ml")
    ),
    *(
        Cell(
            "rip, partial years",
            method,
            OUTSIDE.name,
            _COMPONENTS,
            partial(components, method, {"partial_years": True}),
        )
        for method in ("md", "ml")
    ),
    Cell("nonlinear", "map", OUTSIDE.name, persistence_truth(), nonlinear, SLOW_RUNS, code="own_volatility"),
]
