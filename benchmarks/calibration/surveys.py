"""Survey weights and differences between groups, in the permanent-transitory model.

Half of the population is twice as volatile, and three times as likely to be sampled. A difference is between two
samples of one population, fitted with the same seed, so its truth is zero.
"""

from functools import partial

import numpy as np

import bayesdyn as bd
from benchmarks.calibration.study import Cell, Outcome

PEOPLE = 1500
PERIODS = 6
TRUTH = {"var_alpha": 0.1, "var_walk": 0.01 * (1 + 4) / 2, "var_transitory": 0.02 * (1 + 4) / 2}


def sample(rng, weighted):
    volatile = rng.random((PEOPLE, 1)) < 0.75
    steps = np.sqrt(0.01) * rng.standard_normal((PEOPLE, PERIODS)) * (np.arange(PERIODS) > 0)
    y = (1 + volatile) * (steps.cumsum(axis=1) + np.sqrt(0.02) * rng.standard_normal(steps.shape))
    panel = bd.Panel.from_array(y + np.sqrt(0.1) * rng.standard_normal((PEOPLE, 1)))
    frame = panel.frame.assign(w=np.where(volatile, 1.0, 3.0)[panel.person_index, 0])
    return bd.Panel(frame, weights="w" if weighted else None)


def estimate(method, weighted, rng, seed):
    fit = bd.ErrorComponents.canonical().fit(sample(rng, weighted), method=method, seed=seed)
    return Outcome(fit.summary(), fit)


def difference(method, rng, seed):
    a, b = (bd.ErrorComponents.canonical().fit(sample(rng, False), method=method, seed=1) for _ in range(2))
    return Outcome(bd.difference(a, b), a)


METHODS = ("md", "ml", "map")
CELLS = [
    *(Cell("canonical", m, "uneven sampling, weighted", TRUTH, partial(estimate, m, True)) for m in METHODS),
    Cell("canonical", "ml", "uneven sampling, weights ignored", TRUTH, partial(estimate, "ml", False)),
    *(
        Cell("canonical", m, "difference of two samples", dict.fromkeys(TRUTH, 0), partial(difference, m))
        for m in METHODS
    ),
]
