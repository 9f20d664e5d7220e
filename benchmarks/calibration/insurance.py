"""Partial insurance: a random walk and an MA(1) in income, of which consumption takes fixed shares."""

from functools import partial

import numpy as np

import bayesdyn as bd
from benchmarks.calibration.designs import CLEAN, COMBINED, SELECTIVE, SHORT_FAT, shocks, to_panel
from benchmarks.calibration.study import Cell, Outcome, fitted

TRUTH = {"phi": 0.6, "psi": 0.1}
PEOPLE = 2000


def replicate(method, design, rng, seed):
    shape = (PEOPLE, design.periods + 1)
    permanent, transitory, error, taste = (sd * shocks(rng, shape, design) for sd in (0.14, 0.2, 0.17, 0.1))
    level = 0.3 * rng.standard_normal((PEOPLE, 1))
    y = level + permanent.cumsum(axis=1) + transitory + 0.2 * np.roll(transitory, 1, axis=1)
    c = (TRUTH["phi"] * permanent + TRUTH["psi"] * transitory + taste).cumsum(axis=1) + error
    fit = fitted(bd.PartialInsurance(), method, to_panel(rng, y[:, 1:], design, c=c[:, 1:]), seed)
    return Outcome(fit.summary(), fit)


CELLS = [
    Cell(
        "partial insurance",
        method,
        design.name,
        TRUTH,
        partial(replicate, method, design),
        code="selective_attrition" if design.leaving_low else "",
    )
    for method, designs in (
        ("md", (CLEAN, SHORT_FAT, SELECTIVE, *COMBINED)),
        ("map", COMBINED),
        ("nuts", COMBINED),
    )
    for design in designs
]
