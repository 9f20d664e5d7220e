"""Infrequent shocks at the Danish baseline, on payrolls with the blemishes of real ones."""

from functools import partial

import numpy as np

import bayesdyn as bd
from benchmarks.calibration.designs import Design, to_panel
from benchmarks.calibration.study import RUNS, SLOW_RUNS, Cell, Outcome, fitted

BASELINE = {"p_phi": 0.146, "p_psi": 0.008, "p_eta": 0.071, "p_xi": 0.206, "mu_phi": 0.012, "mu_xi": 0.085}
BASELINE |= {"sigma_phi": 0.015, "sigma_psi": 0.198, "sigma_eta": 0.646, "sigma_xi": 0.122}
TRUTH = {name: BASELINE[name] for name in ("p_phi", "p_psi", "p_eta", "p_xi")}
PEOPLE = 2000
MONTHS = 96
CLEAN = Design("clean", MONTHS)
GAPS = Design("attrition, gaps", MONTHS, leaving=0.005, gaps=0.05)
FAT_SELECTIVE = Design("t(5), selective", MONTHS, fat_tails=True, leaving=0.003, leaving_low=0.03)


def log_pay(rng, people=PEOPLE, months=MONTHS, fat_tails=False):
    """The baseline with rho = 0, at which each persistent shock replaces the last."""
    shape = (people, months)

    def sizes(shock):
        unit = rng.standard_t(5, shape) / np.sqrt(5 / 3) if fat_tails else rng.standard_normal(shape)
        return BASELINE.get(f"mu_{shock}", 0) + BASELINE[f"sigma_{shock}"] * unit

    def arrives(shock):
        return rng.random(shape) < BASELINE[f"p_{shock}"]

    latest = np.maximum.accumulate(np.where(arrives("psi"), np.arange(months), 0), axis=1)
    y = 10.3 + 0.3 * rng.standard_normal((people, 1)) + np.take_along_axis(sizes("psi"), latest, axis=1)
    return (
        y + (arrives("phi") * sizes("phi")).cumsum(axis=1) + sum(arrives(s) * sizes(s) for s in ("xi", "eta"))
    )


def replicate(method, design, rng, seed):
    panel = bd.Panel(to_panel(rng, log_pay(rng, fat_tails=design.fat_tails), design).frame, per_year=12)
    fit = fitted(bd.InfrequentShocks(fixed={"rho": 0}), method, panel, seed)
    return Outcome(fit.summary(), fit)


CELLS = [
    Cell(
        "infrequent shocks",
        method,
        design.name,
        TRUTH,
        partial(replicate, method, design),
        runs,
        "model_rejected" if design.fat_tails else "",
    )
    for method, designs, runs in (
        ("gmm", (CLEAN, GAPS, FAT_SELECTIVE), RUNS),
        ("map", (GAPS, FAT_SELECTIVE), RUNS),
        ("nuts", (GAPS, FAT_SELECTIVE), SLOW_RUNS),
    )
    for design in designs
]
