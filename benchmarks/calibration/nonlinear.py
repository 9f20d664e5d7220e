"""Nonlinear persistence, on a process that forgets more after large shocks; and consumption's response to it."""

from functools import partial

import numpy as np

import bayesdyn as bd
from benchmarks.calibration.designs import CLEAN, COMBINED, LATE, RAGGED, shocks, to_panel
from benchmarks.calibration.study import RUNS, SLOW_RUNS, Cell, fitted, with_band

PEOPLE = 800
COHORTS = 10
RHO = 0.85
BEND = 0.15
RANKS = np.arange(1, 12) / 12
ETA = np.linspace(-0.5, 0.5, 5)
RESPONSE = 0.35
_SAMPLE = 400_000


def knots(design):
    return np.quantile(shocks(np.random.default_rng(0), _SAMPLE, design), RANKS)


def step(eta, shock, bend, ends):
    """As in the model, the tails beyond the end knots have the same shape for every eta."""
    return RHO * eta + 0.22 * shock - bend * np.tanh(eta) * np.log(np.cosh(np.clip(shock, *ends)))


def summaries(surface):
    """The mean of persistence, its value at the median shock, and two corners."""
    return np.array([surface.mean(), surface[2, 5], surface[0, -1], surface[-1, 0]])


NAMES = ["mean", "median shock", "low earner, good shock", "high earner, bad shock"]


def truth(design, bend):
    surface = RHO - bend * np.log(np.cosh(knots(design))) / np.cosh(ETA[:, None]) ** 2
    return dict(zip(NAMES, summaries(surface), strict=True))


def earnings(rng, design, bend):
    """Return eta, epsilon and experience by person and period."""
    ends = knots(design)[[0, -1]]
    eta = [0.42 * rng.standard_normal(PEOPLE)]
    for _ in range(design.earlier + design.periods - 1):
        eta.append(step(eta[-1], shocks(rng, PEOPLE, design), bend, ends))
    eta = np.array(eta[design.earlier :]).T
    experience = rng.integers(0, COHORTS, (PEOPLE, 1)) + np.arange(design.periods)
    return eta, 0.15 * shocks(rng, eta.shape, design), experience


def outcome(fit, fn, names, rng):
    return with_band(fit, fn, names, rng, pooled=fit.method == "em")


def persistence(method, design, rng, seed):
    eta, epsilon, experience = earnings(rng, design, BEND)
    panel = to_panel(rng, eta + epsilon, design, experience)
    options = {"starts": 1} if method == "em" else {}  # a third of the time
    fit = fitted(bd.NonlinearPersistence(), method, panel, seed, **options)
    return outcome(fit, lambda p: summaries(p.persistence(ETA).to_numpy()), NAMES, rng)


def with_effect(design, rng, seed):
    eta, epsilon, _ = earnings(rng, design, 0.0)
    panel = to_panel(rng, eta + epsilon + 0.3 * rng.standard_normal((PEOPLE, 1)), design)
    fit = bd.NonlinearPersistence(1, 0, 7, individual_effect=True, nodes=40).fit(panel, seed=seed)
    return outcome(fit, lambda p: [p.persistence().mean().item()], ["mean"], rng)


def households(rng, design):
    eta, epsilon, experience = earnings(rng, design, 0.0)
    c, a = np.empty((2, *eta.shape))
    assets = 0.5 * eta[:, 0] + 0.8 * rng.standard_normal(PEOPLE)
    for t in range(design.periods):
        a[:, t] = assets
        c[:, t] = (
            RESPONSE * eta[:, t] + 0.1 * epsilon[:, t] + 0.15 * assets + 0.15 * shocks(rng, PEOPLE, design)
        )
        assets = (
            0.7 * assets + 0.4 * (eta + epsilon)[:, t] - 0.2 * c[:, t] + 0.5 * shocks(rng, PEOPLE, design)
        )
    return to_panel(rng, eta + epsilon, design, experience, c=c, a=a)


def consumption(method, design, rng, seed):
    panel = households(rng, design)
    model = bd.Consumption(bd.NonlinearPersistence(1, 0, nodes=40).fit(panel, seed=seed))
    fit = fitted(model, method, panel, seed)
    return outcome(fit, lambda p: [p.response().mean().item()], ["response"], rng)


def student(design, rng, seed):
    panel = households(rng, design)
    earnings = bd.NonlinearPersistence(1, 0, nodes=40).fit(panel, seed=seed)
    fit = bd.Consumption(earnings, errors="student").fit(panel, seed=seed)
    names = ["eta", "epsilon"]
    return outcome(fit, lambda p: [p.response(to).mean().item() for to in names], names, rng)


CELLS = [
    *(
        Cell(
            "nonlinear",
            method,
            design.name,
            truth(design, BEND),
            partial(persistence, method, design),
            runs,
            "em_fat_tails" if method == "em" and design.fat_tails else "",
        )
        for method, designs, runs in (
            ("map", (CLEAN, *COMBINED), RUNS),
            ("nuts", COMBINED, SLOW_RUNS),
            ("em", COMBINED, SLOW_RUNS),
        )
        for design in designs
    ),
    *(
        Cell("individual effect", "map", design.name, {"mean": RHO}, partial(with_effect, design), SLOW_RUNS)
        for design in COMBINED
    ),
    *(
        Cell(
            "consumption",
            method,
            design.name,
            {"response": RESPONSE},
            partial(consumption, method, design),
            RUNS if (method, design) == ("map", LATE) else SLOW_RUNS,  # the others take over 10 seconds
            "non_normal_errors" if design.fat_tails else "",
        )
        for method, designs in (("map", (CLEAN, *COMBINED)), ("em", COMBINED), ("nuts", COMBINED))
        for design in designs
    ),
    Cell(
        "consumption, Student's errors",
        "map",
        RAGGED.name,
        {"eta": RESPONSE, "epsilon": 0.1},
        partial(student, RAGGED),
        SLOW_RUNS,
    ),
]
