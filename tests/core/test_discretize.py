import numpy as np
import pandas as pd
import pytest
import quantecon as qe
from scipy.io import loadmat

import bayesdyn as bd

RHO = 0.95
VARIANCE = 0.01 / (1 - RHO**2)


def moments(shares, grid, matrix, later):
    now, then = grid - shares @ grid, later - shares @ matrix @ later
    variance = shares @ now**2
    return variance, (shares * now) @ matrix @ then / np.sqrt(variance * (shares @ matrix @ then**2))


@pytest.fixture(scope="module")
def chain():
    model = bd.ErrorComponents(intercept=False, ar_initial=True)
    return model.process(rho=RHO, var_ar=0.01, var_ar_initial=VARIANCE, var_transitory=0.04).discretize(21)


def test_a_gaussian_ar1_errs_no_more_than_by_tauchens_method(chain):
    tauchen = qe.tauchen(21, RHO, 0.1)
    theirs = moments(
        tauchen.stationary_distributions[0], tauchen.state_values, tauchen.P, tauchen.state_values
    )
    shares, grid = chain.distribution.to_numpy(), chain.grid.to_numpy()
    for age, matrix in enumerate(chain.transition.to_numpy()):
        assert qe.MarkovChain(matrix, grid[age]).is_irreducible
        ours = moments(shares[age], grid[age], matrix, grid[age + 1])
        assert (
            np.abs(np.subtract(ours, (VARIANCE, RHO))) <= np.abs(np.subtract(theirs, (VARIANCE, RHO)))
        ).all()
    noise = (chain.transitory_weights * chain.transitory_grid**2).sum("node")
    np.testing.assert_allclose(noise, 0.04, rtol=0.02)


def test_a_component_without_variance_gives_a_valid_chain():
    chain = (
        bd.ErrorComponents.canonical()
        .process(var_alpha=0, var_walk=0.01, var_transitory=0)
        .discretize(7, n=20_000)
    )
    np.testing.assert_allclose(chain.transition.sum("next_state"), 1)
    np.testing.assert_allclose(
        (chain.distribution * chain.grid**2).sum("state")[:5], 0.01 * np.arange(5), atol=1e-9
    )
    assert (chain.transitory_grid == 0).all()


def test_every_file_type_holds_the_same_numbers(chain, tmp_path):
    for suffix in ("npz", "mat", "csv"):
        chain.save(tmp_path / f"chain.{suffix}")
    table = pd.read_csv(tmp_path / "chain.csv")
    with np.load(tmp_path / "chain.npz") as arrays:
        for name in ("grid", "transition", "initial", "transitory_grid", "transitory_weights"):
            expected = getattr(chain, name).to_numpy()
            np.testing.assert_array_equal(arrays[name], expected)
            np.testing.assert_array_equal(loadmat(tmp_path / "chain.mat")[name].squeeze(), expected)
            np.testing.assert_array_equal(table.loc[table["array"] == name, "value"], expected.ravel())
    with pytest.raises(ValueError, match="npz"):
        chain.save(tmp_path / "chain.xlsx")
