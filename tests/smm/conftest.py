import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd


@pytest.fixture(scope="session")
def kmv_targets():
    """Those of Kaplan, Moll and Violante, whose "five-year" change spans four years."""
    table = {
        "kind": ["level_variance", "variance", "kurtosis", "variance", "kurtosis", *["share_within"] * 3],
        "horizon": [np.nan, 1, 1, 4, 4, 1, 1, 1],
        "threshold": [np.nan] * 5 + [0.1, 0.2, 0.5],
        "value": [0.70, 0.23, 17.8 - 3, 0.46, 11.55 - 3, 0.54, 0.71, 0.86],
        "weight": [1, 1, 0.5, 1, 0.5, 1, 1, 1],
    }
    return bd.Moments(pd.DataFrame(table))


@pytest.fixture(scope="session")
def careers():
    """Log earnings by person and period: a fixed effect, an AR(1) from zero, and noise."""

    def simulate(rng, people, periods, var_alpha=0.2, rho=0.9, var_ar=0.04, var_transitory=0.06):
        z = np.zeros((people, periods))
        for t in range(1, periods):
            z[:, t] = rho * z[:, t - 1] + rng.normal(0, var_ar**0.5, people)
        return rng.normal(0, var_alpha**0.5, (people, 1)) + z + rng.normal(0, var_transitory**0.5, z.shape)

    return simulate
