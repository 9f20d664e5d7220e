import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

INDEX = "age + C(school)"


@pytest.fixture(scope="session")
def people():
    """900 people over 8 years, with a text id, a text category and a continuous covariate."""
    rng, n, periods = np.random.default_rng(0), 900, 8
    frame = pd.DataFrame(
        {
            "id": np.repeat([f"p{i}" for i in range(n)], periods),
            "time": np.tile(np.arange(2000, 2000 + periods), n),
            "age": (rng.integers(22, 55, n)[:, None] + np.arange(periods)).ravel(),
            "school": np.repeat(rng.choice(["a", "b", "c"], n), periods),
            "x": rng.normal(size=n * periods),
            "y": rng.normal(size=n * periods),
        }
    )
    return bd.Panel(frame)


@pytest.fixture(scope="session")
def truth(people):
    model = bd.RankCopula(marginal=INDEX, mobility=INDEX, individual_effects=False, controls="1")
    return model.process(
        people,
        rho=[[1.2, 0.1], [0.3, 0.0]],
        marginal_index=[0.03, 1.0, 2.0],
        marginal_shape=[[0.6, 0.05]],
        mobility_index=[0.1, 0.0, -1.0],
        period_effect=10.0,
        period_scale=0.5,
    )


@pytest.fixture(scope="session")
def panel(truth, people):
    return truth.simulate(like=people, seed=1)


@pytest.fixture(scope="session")
def fit(truth, panel):
    return truth.model.fit(panel)


FLEXIBLE = {"mixture_weight": [0.5, 0.4, 0.1], "mixture_sd": [0.3, 0.9, 2.5]}
SPECIFICATIONS = {
    "gaussian": ({"copula": "gaussian"}, {"dependence": [0.9, 0.2]}),
    "plackett": ({"copula": "plackett"}, {"dependence": [2.5, 0.4]}),
    "sieve": ({}, {"rho": [[1.2, 0.15], [0.2, -0.05], [0.03, 0.01]]}),
    "flexible": (
        {"innovations": "flexible"},
        {"rho": [[1.4, 0.1], [0.2, 0.0]], "log_scale": [[-0.2, 0.1], [0.05, 0.02]], **FLEXIBLE},
    ),
}


@pytest.fixture(scope="session", params=SPECIFICATIONS)
def process(request, people):
    """Each copula, with covariates in both scores."""
    settings, params = SPECIFICATIONS[request.param]
    model = bd.RankCopula(marginal=INDEX, mobility=INDEX, individual_effects=False, **settings)
    return model.process(
        people,
        marginal_index=[0.03, 1, 2],
        marginal_shape=[[0.6, 0.1]],
        mobility_index=[0.1, 0, -1],
        **params,
    )
