"""Matching: the dispersion and skewness of a left-skewed permanent shock.

Each subpanel of four periods is fitted alone, so only the last one, which attrition has thinned most, is kept.
"""

from functools import partial

import numpy as np
from scipy import stats

import bayesdyn as bd
from benchmarks.calibration.designs import CLEAN, COMBINED, FIRST_YEAR, SELECTIVE, SHORT_FAT, shocks, to_panel
from benchmarks.calibration.study import SLOW_RUNS, Cell, Outcome

PEOPLE = 600
DRAWS = 40
GAMMA_SHAPE = 6
FALL = stats.gamma(GAMMA_SHAPE, scale=0.15 / GAMMA_SHAPE**0.5)  # the permanent shock is its mean less this
LOW, MEDIAN, HIGH = -FALL.ppf([0.9, 0.5, 0.1])
TRUTH = {"dispersion": HIGH - LOW, "skewness": (HIGH + LOW - 2 * MEDIAN) / (HIGH - LOW)}


def permanent_shape(design, rng, seed):
    size = (PEOPLE, design.periods)
    y = np.cumsum(FALL.mean() - FALL.rvs(size, random_state=rng), axis=1) + 0.15 * shocks(rng, size, design)
    frame = to_panel(rng, y + 0.4 * rng.standard_normal((PEOPLE, 1)), design).frame
    first = FIRST_YEAR + design.periods - 4
    fit = bd.LatentMatching().sample(bd.Panel(frame[frame["time"] >= first]), draws=DRAWS, seed=seed)
    band = fit.interval(lambda p: p.shape().sel(factor=f"permanent {first + 2}", statistic=list(TRUTH)))
    return Outcome(band.to_dataframe(), fit)


CELLS = [
    Cell("matching", "bayesian bootstrap", design.name, TRUTH, partial(permanent_shape, design), SLOW_RUNS)
    for design in (CLEAN, SHORT_FAT, SELECTIVE, *COMBINED)
]
