import numpy as np
import pytest

import bayesdyn as bd


@pytest.fixture(scope="session")
def truth():
    return (
        {"p_phi": 0.12, "p_psi": 0.06, "p_eta": 0.08, "p_xi": 0.2}
        | {"sigma_phi": 0.03, "sigma_psi": 0.2, "sigma_eta": 0.5, "sigma_xi": 0.12}
        | {"rho": 0.5, "mu_phi": 0.015, "mu_xi": 0.15}
    )


@pytest.fixture(scope="session")
def process(truth):
    return bd.InfrequentShocks().process(**truth)


@pytest.fixture(scope="session")
def panel(process):
    """Five years of months with gaps, text ids and three cohorts."""
    frame = process.simulate(1500, 60, seed=1).frame
    frame = frame[np.random.default_rng(1).random(len(frame)) > 0.05]
    frame = frame.assign(
        id="p" + frame["id"].astype(str),
        time=frame["time"] + 2011 * 12,
        age=35 + frame["id"] % 3 + frame["time"] // 12,
    )
    return bd.Panel(frame, per_year=12)


@pytest.fixture(scope="session")
def fit(panel):
    return bd.InfrequentShocks().fit(panel, seed=1, starts=4)


@pytest.fixture(scope="session")
def moments(panel):
    return bd.infrequent.panel_moments(panel, seed=1)
