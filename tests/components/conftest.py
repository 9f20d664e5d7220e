"""A statement of the model that shares no code with the package: y as a linear map of its shocks."""

from types import SimpleNamespace

import numpy as np
import pytest

import bayesdyn as bd

FULL = {
    "var_alpha": 0.05,
    "var_beta": 0.0008,
    "cov_alpha_beta": -0.002,
    "var_walk": 0.01,
    "rho": 0.7,
    "var_ar": 0.04,
    "var_ar_initial": 0.09,
    "var_transitory": 0.05,
    "theta": 0.3,
    "var_walk_powers": [0.001],
    "var_ar_powers": [-0.003, 0.0002],
    "var_transitory_powers": [0.002, -0.00005],
    "loading_permanent": {2002: 1.2, 2005: 0.9},
    "loading_persistent": {2002: 0.7, 2004: 1.3},
    "loading_transitory": {2001: 1.4, 2006: 0.8},
}


def career(p, entry, length, draw):
    """Run the model's equations for someone who enters at a date; ``draw()`` gives a unit shock."""

    def sd(shock, h):
        return np.polyval([*p.get(f"var_{shock}_powers", [])[::-1], p.get(f"var_{shock}", 0)], h) ** 0.5

    def loading(part, date):
        return [1, *(v for d, v in p.get(f"loading_{part}", {}).items() if d <= date)][-1]

    cov = p.get("cov_alpha_beta", 0)
    values, vectors = np.linalg.eigh([[p.get("var_alpha", 0), cov], [cov, p.get("var_beta", 0)]])
    alpha, beta = (vectors * values**0.5) @ [draw(), draw()]
    u, z = 0, loading("persistent", entry) * p.get("var_ar_initial", 0) ** 0.5 * draw()
    before, parts = sd("transitory", 0) * draw(), []
    for h in range(length):
        if h:
            u = u + sd("walk", h) * draw()
            z = p.get("rho", 0) * z + loading("persistent", entry + h) * sd("ar", h) * draw()
        shock = sd("transitory", h) * draw()
        noise = loading("transitory", entry + h) * (shock + p.get("theta", 0) * before)
        parts.append([loading("permanent", entry + h) * (alpha + beta * h + u), z, noise])
        before = shock
    return np.array(parts)  # (experience, part, whatever a draw holds)


def impulses(p, entry, length):
    return career(p, entry, length, iter(np.eye(3 * length + 2)).__next__)


def simulate(p, cohorts, n, periods, seed, missing=0.0, shocks="standard_normal"):
    """A panel from 2000 on, whose youngest cohort enters then, at 25."""
    rng, blocks = np.random.default_rng(seed), []
    for h in range(cohorts):
        parts = career(p, 2000 - h, h + periods, lambda: getattr(rng, shocks)(size=n))
        blocks.append(parts.sum(axis=1)[h:].T)
    y = np.vstack(blocks)
    y[rng.random(y.shape) < missing] = np.nan
    age = 25 + np.repeat(np.arange(cohorts), n)[:, None] + np.arange(periods)
    return bd.Panel.from_array(y, times=2000 + np.arange(periods), age=age)


@pytest.fixture(scope="session")
def oracle():
    return SimpleNamespace(full=FULL, career=career, impulses=impulses, simulate=simulate)


@pytest.fixture(scope="session")
def full():
    return bd.ErrorComponents.lifecycle(ma=True).process(first_age=25, **FULL)
