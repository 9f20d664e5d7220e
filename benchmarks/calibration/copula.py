"""The rank copula: Gaussian ranks that follow an AR(1), under an individual effect."""

from functools import partial

import numpy as np
from scipy import stats

import bayesdyn as bd
from benchmarks.calibration.designs import CLEAN, COMBINED, RAGGED, to_panel
from benchmarks.calibration.study import RUNS, SLOW_RUNS, Cell, Outcome, fitted, with_one_replicate

PERSISTENCE = 0.8
GROUP_PERSISTENCE = 0.7
PEOPLE = 1000
REPLICATES = 100


def earnings(rng, people, design, persistence):
    """The ranks are stationary, so the age of entry does not matter. Fat tails are Student's, with 5 degrees."""
    z = rng.standard_normal((people, design.periods))
    for period in range(1, design.periods):
        z[:, period] = persistence * z[:, period - 1] + np.sqrt(1 - persistence**2) * z[:, period]
    residual = stats.t(5).ppf(stats.norm.cdf(z)) / np.sqrt(5 / 3) if design.fat_tails else z
    return 0.3 * residual + 0.4 * rng.standard_normal((people, 1))


def outcome(model, method, panel, seed, name, quantity):
    fit = fitted(model, method, panel, seed)
    if method == "ml":
        fit = fit.bootstrap(REPLICATES, seed=seed)
    band = fit.interval(quantity, draws=400)
    return Outcome(band.expand_dims(quantity=[name]).to_dataframe(), fit)


def persistence(copula, method, design, rng, seed):
    panel = to_panel(rng, earnings(rng, PEOPLE, design, PERSISTENCE), design)
    return outcome(bd.RankCopula(copula), method, panel, seed, "persistence", lambda p: p.mobility(0.0))


def pooled_bootstrap(copula, design, rng, seed):
    panel = to_panel(rng, earnings(rng, PEOPLE, design, PERSISTENCE), design)
    fit = bd.RankCopula(copula).fit(panel, method="ml", seed=seed)
    return with_one_replicate(fit, lambda p: [p.mobility(0.0).item()], ["persistence"], rng)


def group_gap(method, rng, seed):
    """Two groups are equally mobile, and 15% of one but 3% of the other leave each period."""
    y = earnings(rng, 2 * PEOPLE, CLEAN, GROUP_PERSISTENCE)
    college = np.broadcast_to(np.arange(len(y))[:, None] % 2, y.shape)
    y[:, 2:][np.cumsum((rng.random(y.shape) < np.where(college, 0.03, 0.15))[:, 2:], axis=1) > 0] = np.nan
    panel = bd.Panel.from_array(y).with_y(y, college=college)

    def gap(process):
        return process.mobility(0.0, {"college": 1}) - process.mobility(0.0, {"college": 0})

    return outcome(bd.RankCopula("gaussian", mobility="college"), method, panel, seed, "gap", gap)


def cell(copula, method, design):
    """Maximum likelihood runs a whole bootstrap in one cell only, since that is a hundred fits a run."""
    replicate = partial(persistence, copula, method, design)
    runs = RUNS if method == "map" else SLOW_RUNS
    if method == "ml" and (copula, design) != ("gaussian", RAGGED):
        replicate = partial(pooled_bootstrap, copula, design)
        runs = RUNS
    return Cell(f"{copula} copula", method, design.name, {"persistence": PERSISTENCE}, replicate, runs)


CELLS = [
    cell(copula, method, design)
    for copula in ("gaussian", "sieve")
    for method in ("map", "nuts", "ml")
    for design in COMBINED
] + [Cell("gaussian copula", "map", "two groups, unequal attrition", {"gap": 0.0}, partial(group_gap, "map"))]
