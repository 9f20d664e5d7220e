import numpy as np
import pandas as pd
import pytest
import quantecon as qe
from scipy.io import loadmat
from scipy.stats import norm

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


RIP = {"var_alpha": 0.09, "rho": 0.85, "var_ar": 0.03, "var_transitory": 0.04}


def covariance_from_age_five(chain):
    grid = chain.grid.to_numpy() - (chain.grid * chain.distribution).sum("state").to_numpy()[:, None]
    carried, values = chain.distribution.to_numpy()[5] * grid[5], []
    for age in range(5, 36):
        values.append(carried @ grid[age])
        carried = carried @ chain.transition.to_numpy()[age]
    return np.array(values)


@pytest.mark.parametrize(("slopes", "types"), [({}, 5), ({"var_beta": 0.0004, "cov_alpha_beta": -0.002}, 9)])
def test_types_keep_long_autocovariances_and_their_absence_is_cautioned(slopes, types):
    process = bd.ErrorComponents(slope=bool(slopes)).process(**RIP, **slopes)
    chain, expected = (
        process.discretize(11, types=types, n=60_000),
        process.autocovariance([5], np.arange(31))[0],
    )
    assert not chain.cautions
    assert chain.grid.sizes["state"] == 11 * types
    np.testing.assert_allclose(covariance_from_age_five(chain)[1:], expected[1:], rtol=0.03)
    np.testing.assert_allclose(*chain.error.filter(like="lifetime").iloc[0], rtol=0.03)
    with pytest.warns(bd.ModelWarning, match="too low.*types=5"):
        faded = process.discretize(11, n=60_000)
    assert faded.error["autocovariance_30_chain"].iloc[5] == pytest.approx(
        covariance_from_age_five(faded)[30]
    )


@pytest.fixture(scope="module")
def young():
    """A cohort that is still far from its stationary distribution when it retires."""
    return (
        bd.ErrorComponents.rip().process(first_age=25, **RIP | {"rho": 0.97}).discretize(7, types=2, n=40_000)
    )


def test_levels_have_mean_one_or_follow_the_profile(young):
    levels = young.in_levels()
    mean = (levels.grid * levels.transitory_grid * levels.distribution * levels.transitory_weights).sum(
        ["state", "node"]
    )
    np.testing.assert_allclose(mean, 1)
    profiled = young.in_levels(pd.Series({25: 10.0, 64: 10.78}))
    expected = 10 + 0.02 * (young.grid["age"] - 25) + young.grid + young.transitory_grid
    np.testing.assert_allclose(np.log(profiled.grid * profiled.transitory_grid), expected)
    with pytest.raises(ValueError, match="not levels"):
        young.in_levels(pd.Series({25: 20_000, 64: 50_000}))


def test_the_stationary_chain_has_the_long_run_moments(young):
    chain, within = young.stationary(), 0.03 / (1 - 0.97**2)
    shares, grid, matrix = (array.to_numpy() for array in (chain.distribution, chain.grid, chain.transition))
    np.testing.assert_allclose(shares @ matrix, shares, atol=1e-10)
    expected = (0.09 + within, (0.09 + 0.97 * within) / (0.09 + within))
    np.testing.assert_allclose(moments(shares, grid, matrix, grid), expected, rtol=0.003)
    walk = bd.ErrorComponents.canonical(intercept=False).process(var_walk=0.01, var_transitory=0.01)
    with pytest.raises(ValueError, match="random walk"):
        walk.discretize(7, n=5000).stationary()


def test_the_vfi_layout_has_age_last_and_only_doubles(young, tmp_path):
    young.save(tmp_path / "c.mat", layout="vfi")
    arrays = {name: value for name, value in loadmat(tmp_path / "c.mat").items() if name[0] != "_"}
    assert {value.dtype for value in arrays.values()} == {np.dtype(float)}
    assert [arrays[name].shape for name in ("z_grid", "pi_z", "e_grid", "pi_e")] == [
        (14, 40),
        (14, 14, 40),
        (9, 40),
        (9, 40),
    ]
    np.testing.assert_array_equal(arrays["pi_z"][:, :, 3], young.transition[3])


@pytest.mark.slow
def test_sequence_jacobian_solves_a_household_whose_budget_balances():
    from sequence_jacobian import grids, hetblocks

    process = bd.ErrorComponents(intercept=False).process(rho=0.9, var_ar=0.03, var_transitory=0.04)
    exported = process.discretize(7, transitory_nodes=3, n=20_000).to_sequence_jacobian()
    calibration = {"y": exported["e_grid"], "Pi": exported["Pi"], "r": 0.02, "beta": 0.96, "eis": 1.0}
    steady = hetblocks.hh_sim.hh.steady_state(calibration | {"a_grid": grids.asset_grid(0, 300, 200)})
    assert steady["A"] > 0.5
    assert steady["C"] == pytest.approx(1 + 0.02 * steady["A"], abs=1e-5)


def test_biennial_waves_give_the_annual_parameters():
    model, truth = (
        bd.ErrorComponents(slope=True, walk=True),
        {"var_beta": 0.0004, "cov_alpha_beta": -0.002, "var_walk": 0.01},
    )
    annual = model.process(**RIP, **truth)
    h = np.arange(12)
    table = (
        annual.autocovariance(2 * h, 2 * h)
        .to_series()
        .rename("value")
        .reset_index()
        .query("experience + lag < 24")
    )
    table = table.assign(
        kind="autocovariance", cohort=0, period=table["experience"], lag=table["lag"] // 2, step=2
    )
    fit = bd.ErrorComponents(slope=True, walk=True, ar_initial=False).fit(
        bd.Moments(table.drop(columns="experience"))
    )
    for name, value in fit.process.annual().params.items():
        assert value == pytest.approx(annual.params[name], rel=1e-3)


def test_lifetime_earnings_match_the_log_normal_and_become_known():
    fixed = (
        bd.ErrorComponents(ar=False).process(var_alpha=0.25, var_transitory=0).lifetime_earnings(n=100_000)
    )
    assert fixed.sel(statistic="gini") == pytest.approx(2 * norm.cdf(0.5 / np.sqrt(2)) - 1, abs=0.003)
    assert fixed.sel(statistic="p90") == pytest.approx(np.exp(0.5 * norm.ppf(0.9)), rel=0.01)
    # With small shocks the log of the mean is the mean of the logs, whose variance has a closed form.
    walk = bd.ErrorComponents.canonical().process(var_alpha=1e-3, var_walk=1e-4, var_transitory=0)
    effects = 1e-4 * (np.arange(39, 0, -1) / 40) ** 2
    expected = [(1e-3 + effects[:age].sum()) / (1e-3 + effects.sum()) for age in (0, 10, 39)]
    np.testing.assert_allclose(walk.lifetime_known([0, 10, 39]), expected, atol=0.015)
