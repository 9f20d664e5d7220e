"""The rank copula: ranks that follow a Gaussian AR(1), or Plackett's copula, under an individual effect."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import bayesdyn as bd
from benchmarks.calibration import outside
from benchmarks.calibration.designs import CLEAN, COMBINED, RAGGED, to_panel
from benchmarks.calibration.study import RUNS, SLOW_RUNS, Cell, Outcome, fitted, with_band, with_one_replicate

PERSISTENCE = 0.8
GROUP_PERSISTENCE = 0.7
ODDS_RATIO = 15.0
PEOPLE = 1000
REPLICATES = 100
PROFILES = {
    "baseline": {"college": 0, "skill": 0.0},
    "college": {"college": 1, "skill": 0.0},
    "skill": {"college": 0, "skill": 1.0},
}


def gaussian_step(past, shock, persistence=PERSISTENCE):
    return persistence * past + np.sqrt(1 - persistence**2) * shock


def plackett_step(past, shock):
    """The conditional quantile of Plackett's copula, in Gaussian ranks."""
    u = stats.norm.cdf(past)
    t = stats.norm.cdf(shock)
    a = t * (1 - t)
    b = ODDS_RATIO + a * (ODDS_RATIO - 1) ** 2
    c = 2 * a * (u * ODDS_RATIO**2 + 1 - u) + ODDS_RATIO * (1 - 2 * a)
    d = np.sqrt(ODDS_RATIO * (ODDS_RATIO + 4 * a * u * (1 - u) * (1 - ODDS_RATIO) ** 2))
    return stats.norm.ppf((c - (1 - 2 * t) * d) / (2 * b))


def slope_at_median(step, nudge=1e-3):
    """The true persistence: the slope of the expected rank in the last one."""
    shock = np.linspace(-6, 6, 1201)
    rise = step(nudge, shock) - step(-nudge, shock)
    return np.average(rise, weights=stats.norm.pdf(shock)) / (2 * nudge)


# Each copula's model, and the law of the ranks that it is fitted to.
COPULAS = {
    "gaussian": (bd.RankCopula("gaussian"), gaussian_step),
    "sieve": (bd.RankCopula("sieve"), gaussian_step),
    "flexible": (bd.RankCopula(innovations="flexible"), gaussian_step),
    "plackett": (bd.RankCopula("plackett"), plackett_step),
}


def earnings(rng, people, design, step):
    """The ranks are stationary, so the age of entry does not matter. Fat tails are Student's, with 5 degrees."""
    z = rng.standard_normal((people, design.periods))
    for period in range(1, design.periods):
        z[:, period] = step(z[:, period - 1], z[:, period])
    residual = stats.t(5).ppf(stats.norm.cdf(z)) / np.sqrt(5 / 3) if design.fat_tails else z
    return 0.3 * residual + 0.4 * rng.standard_normal((people, 1))


def outcome(model, method, panel, seed, name, quantity):
    fit = fitted(model, method, panel, seed)
    if method == "ml":
        fit = fit.bootstrap(REPLICATES, seed=seed)
    band = fit.interval(quantity, draws=400)
    return Outcome(band.expand_dims(quantity=[name]).to_dataframe(), fit)


def persistence(copula, method, design, rng, seed):
    model, step = COPULAS[copula]
    panel = to_panel(rng, earnings(rng, PEOPLE, design, step), design)
    return outcome(model, method, panel, seed, "persistence", lambda p: p.mobility(0.0))


def pooled_bootstrap(copula, design, rng, seed):
    model, step = COPULAS[copula]
    panel = to_panel(rng, earnings(rng, PEOPLE, design, step), design)
    fit = model.fit(panel, method="ml", seed=seed)
    return with_one_replicate(fit, lambda p: [p.mobility(0.0).item()], ["persistence"], rng)


def group_gap(method, rng, seed):
    """Two groups are equally mobile, and 15% of one but 3% of the other leave each period."""
    y = earnings(rng, 2 * PEOPLE, CLEAN, partial(gaussian_step, persistence=GROUP_PERSISTENCE))
    college = np.broadcast_to(np.arange(len(y))[:, None] % 2, y.shape)
    y[:, 2:][np.cumsum((rng.random(y.shape) < np.where(college, 0.03, 0.15))[:, 2:], axis=1) > 0] = np.nan
    panel = bd.Panel.from_array(y).with_y(y, college=college)

    def gap(process):
        return process.mobility(0.0, {"college": 1}) - process.mobility(0.0, {"college": 0})

    return outcome(bd.RankCopula("gaussian", mobility="college"), method, panel, seed, "gap", gap)


def persistence_of(college, skill):
    return np.tanh(0.6 + 0.3 * college + 0.1 * skill)


def contrasts(persistence_at):
    """Persistence at the baseline, and what college and a standard deviation of skill add to it."""
    found = pd.Series({name: float(persistence_at(profile)) for name, profile in PROFILES.items()})
    found[["college", "skill"]] -= found["baseline"]
    return found


def with_covariates(copula, method, rng, seed):
    """Persistence truly depends on a dummy and on a continuous covariate."""
    people = {"college": rng.integers(2, size=PEOPLE), "skill": rng.standard_normal(PEOPLE)}
    y = earnings(rng, PEOPLE, RAGGED, partial(gaussian_step, persistence=persistence_of(**people)))
    columns = {name: np.broadcast_to(values[:, None], y.shape) for name, values in people.items()}
    model = bd.RankCopula(copula, mobility="college + skill")
    fit = fitted(model, method, to_panel(rng, y, RAGGED, **columns), seed)

    def measured(process):
        return contrasts(lambda profile: process.mobility(0.0, profile).item()).to_numpy()

    return with_band(fit, measured, list(PROFILES), rng, pooled=method == "ml")


def cell(copula, method, design):
    """Maximum likelihood runs a whole bootstrap in one cell only, since that is a hundred fits a run."""
    replicate = partial(persistence, copula, method, design)
    runs = RUNS
    if method == "ml" and (copula, design) == ("gaussian", RAGGED):
        runs = SLOW_RUNS
    elif method == "ml":
        replicate = partial(pooled_bootstrap, copula, design)
    truth = {"persistence": slope_at_median(COPULAS[copula][1])}
    code = "" if design.leaving_low is None else "selective_attrition"
    return Cell(f"{copula} copula", method, design.name, truth, replicate, runs, code)


def outside_truth(people=50_000):
    """The correlation of consecutive Gaussian ranks, had no one an effect."""
    rng = np.random.default_rng(0)
    with patch.object(outside, "VAR_ALPHA", 0.0):
        y = outside.careers(rng, people).y
    z = stats.norm.ppf(pd.DataFrame(y).rank() / (np.sum(~np.isnan(y), axis=0) + 1))
    return pd.Series(z[:, 1:].ravel()).corr(pd.Series(z[:, :-1].ravel()))


def inside_no_family(rng, seed):
    return outcome(
        COPULAS["gaussian"][0], "map", outside.panel(rng), seed, "persistence", lambda p: p.mobility(0.0)
    )


CELLS = [
    cell(copula, method, design)
    for copula in ("gaussian", "sieve")
    for method in ("map", "nuts", "ml")
    for design in COMBINED
] + [Cell("gaussian copula", "map", "two groups, unequal attrition", {"gap": 0.0}, partial(group_gap, "map"))]
CELLS += [
    Cell(
        f"{copula} copula",
        method,
        "two covariates",
        contrasts(lambda profile: persistence_of(**profile)).to_dict(),
        partial(with_covariates, copula, method),
    )
    for copula in ("gaussian", "sieve")
    for method in ("map", "ml")
]
CELLS += [
    cell(copula, method, design)
    for copula in ("plackett", "flexible")
    for method in ("map", "ml")
    for design in COMBINED
]
CELLS.append(
    Cell(
        "gaussian copula",
        "map",
        outside.OUTSIDE.name,
        {"persistence": outside_truth()},
        inside_no_family,
        SLOW_RUNS,
    )
)
