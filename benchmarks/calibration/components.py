"""Restricted income profiles: a fixed effect, an AR(1) and noise."""

from functools import partial

import numpy as np

import bayesdyn as bd
from benchmarks.calibration.designs import CLEAN, COMBINED, DESIGNS, shocks, to_panel
from benchmarks.calibration.study import Cell, Outcome, fitted

TRUTH = {"var_alpha": 0.05, "rho": 0.9, "var_ar": 0.02, "var_transitory": 0.04}
PEOPLE = 3000
COHORTS = 30


def careers(rng, design, people=PEOPLE):
    """Return y and experience by person and period. The AR(1) is zero ``design.earlier`` years before entry."""
    persistent = np.sqrt(TRUTH["var_ar"]) * shocks(
        rng, (people, design.earlier + COHORTS + design.periods), design
    )
    persistent[:, 0] = 0
    for year in range(1, persistent.shape[1]):
        persistent[:, year] += TRUTH["rho"] * persistent[:, year - 1]
    experience = rng.integers(0, COHORTS, (people, 1)) + np.arange(design.periods)
    y = np.sqrt(TRUTH["var_alpha"]) * rng.standard_normal((people, 1))
    y = y + np.take_along_axis(persistent, experience + design.earlier, axis=1)
    return y + np.sqrt(TRUTH["var_transitory"]) * shocks(rng, y.shape, design), experience


def replicate(method, design, rng, seed):
    y, experience = careers(rng, design)
    fit = fitted(bd.ErrorComponents.rip(), method, to_panel(rng, y, design, experience), seed)
    return Outcome(fit.summary(), fit)


def code(method, design):
    """The caution that the panel calls for."""
    if design.earlier and design.has_age:
        return "initial_variance"
    return "selective_attrition" if design.leaving_low and method == "md" else ""


CELLS = [
    Cell("rip", method, design.name, TRUTH, partial(replicate, method, design), code=code(method, design))
    for method, designs in {"md": DESIGNS, "ml": DESIGNS, "map": (CLEAN, *COMBINED), "nuts": COMBINED}.items()
    for design in designs
]
