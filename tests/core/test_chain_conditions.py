"""Chains for chosen ages, dates, regimes and frequencies, and Rouwenhorst's."""

import numpy as np
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
CYCLE = {"boom": {"recession": 0}, "slump": {"recession": 1}}
AR1 = bd.ErrorComponents(intercept=False, ar_initial=True)


def codes(chain):
    return [caution.code for caution in chain.cautions]


def variance_by_age(chain):
    shares = chain.distribution
    return ((shares * chain.grid**2).sum("state") - (shares * chain.grid).sum("state") ** 2).to_numpy()


def simulate(chain, rng, people=30_000):
    def draw(chances):
        return (rng.random((people, 1)) > chances.cumsum(axis=-1)[..., :-1]).sum(axis=1)

    state, y = draw(chain.initial.values), []
    for age in range(chain.grid.sizes["age"]):
        y.append(
            chain.grid.values[age, state]
            + chain.transitory_grid.values[age, draw(chain.transitory_weights.values[age])]
        )
        state = draw(chain.transition.values[age, state]) if age < len(chain.transition) else state
    return np.transpose(y)


def test_ages_cut_a_career_or_start_one():
    model = bd.ErrorComponents.canonical(intercept=False)
    later = model.process(first_age=22, var_walk=0.01, var_transitory=0.05).discretize(
        7, ages=(25, 70), n=5000
    )
    assert later.grid["age"].values.tolist() == list(range(25, 71))
    np.testing.assert_allclose(variance_by_age(later), 0.01 * np.arange(3, 49))
    ageless = model.process(var_walk=0.01, var_transitory=0.05).discretize(7, ages=(25, 30), n=5000)
    np.testing.assert_allclose(variance_by_age(ageless), 0.01 * np.arange(6), atol=1e-12)
    assert not codes(ageless)


def test_a_fit_has_the_risk_of_the_date_and_cautions_beyond_its_ages():
    fit = bd.ErrorComponents.canonical(loadings=["transitory"]).fit(bd.datasets.nlsy(), seed=1)
    chain = fit.process.discretize(5, ages=(25, 40), at={"time": 1985}, n=20_000)
    loading = fit.summary().loc["loading_transitory[1985]", "estimate"]
    expected = loading**2 * fit.process.params["var_transitory"]
    assert chain.error["transitory_variance_chain"].mean() == pytest.approx(expected, rel=0.02)
    assert "beyond_sample" in codes(chain)
    assert "dated_risk" not in codes(chain)
    with pytest.raises(ValueError, match="describes the ages"):
        fit.process.discretize(5, ages=(10, 30))


def test_regimes_share_a_grid_and_each_has_its_own_shocks(tmp_path):
    chain = bd.published("sty2004").discretize(15, regimes=CYCLE, ages=(40, 45), n=60_000)
    assert chain.transition.dims == ("regime", "age", "state", "next_state")
    assert (chain.grid.dims, chain.transitory_weights.dims) == (("age", "state"), ("age", "node"))
    assert "mean_covariates" not in codes(chain)
    shares, grid = chain.distribution.values[0], chain.grid.values
    for regime, sd in {"boom": 0.125, "slump": 0.211}.items():
        moves = chain.in_regime(regime).transition.values[0]
        shocks = grid[1] - 0.952 * grid[0][:, None]
        assert np.sqrt(shares @ (moves * shocks**2).sum(axis=1)) == pytest.approx(sd, rel=0.03)
    chain.in_levels().save(tmp_path / "chain.npz")
    assert np.load(tmp_path / "chain.npz")["regime"].tolist() == list(CYCLE)
    with pytest.raises(ValueError, match="in_regime"):
        chain.to_hark()


def test_a_regime_may_move_the_transitory_shock():
    model = bd.MixtureShocks(1, 1, volatility=False, varying={"sd_transitory": "recession"})
    process = model.process(
        ages=(25, 28), rho=0.9, sd_persistent=0.1, sd_transitory=0.2, sd_transitory_on=[[np.log(2)]]
    )
    chain = process.discretize(5, transitory_nodes=15, regimes=CYCLE, n=40_000)
    variances = (chain.transitory_weights * chain.transitory_grid**2).sum("node").mean("age")
    np.testing.assert_allclose(variances, [0.04, 0.16], rtol=0.04)


@pytest.mark.parametrize("subperiods", [1, 4])
def test_a_quarterly_chain_has_the_covariances_of_the_annual_totals(subperiods):
    model = bd.ErrorComponents(intercept=False, ar_initial=True, subperiods=subperiods)
    process = model.process(rho=0.9, var_ar=0.04, var_ar_initial=0.2, var_transitory=0.05)
    chain = process.discretize(21, periods_per_year=4, ages=(25, 30), n=40_000)
    assert ("assumed_frequency" in codes(chain)) == (subperiods == 1)
    y = simulate(chain, np.random.default_rng(0))
    totals = np.log(np.exp(y).reshape(len(y), 6, 4).sum(axis=2))
    expected = process.autocovariance([0], range(6)).values[0]
    np.testing.assert_allclose(np.cov(totals.T)[0], expected, rtol=0.04)
    assert np.diff(totals).var() == pytest.approx(
        np.diff(process.simulate(30_000, 6, seed=1).wide().y).var(), rel=0.03
    )


def test_months_add_up_to_years():
    process = bd.infrequent.danish_baseline()
    chain = process.discretize(15, periods_per_year=1, ages=(35, 40), n=20_000)
    assert chain.grid["age"].values.tolist() == list(range(35, 41))
    totals = process.annualize(n=20_000, years=6).wide().y
    np.testing.assert_allclose(
        simulate(chain, np.random.default_rng(0)).var(axis=0), totals.var(axis=0), rtol=0.06
    )


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("gkos2021", {"periods_per_year": 4}, "does not identify 4 periods a year"),
        ("abb2017_ours", {"periods_per_year": 1}, "does not identify 1 periods a year"),
        ("dgj2021", {"periods_per_year": 5}, "does not identify"),
        ("gkos2021", {"method": "rouwenhorst"}, "normal shocks"),
        ("gos2014", {"at": {"slump": 1}}, "Unknown covariate"),
        ("kmv2018", {"regimes": CYCLE}, "no dates or covariates"),
        ("kmv2018", {"ages": 25}, "first and the last"),
    ],
)
def test_what_a_process_does_not_have_is_refused(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        bd.published(name).discretize(9, **arguments)


def test_rouwenhorsts_chain_is_the_textbooks():
    """Three states: the stay probability is (1 + rho) / 2, and the grid reaches the root of 2 standard deviations."""
    process = AR1.process(rho=0.9, var_ar=0.04, var_transitory=0.05)
    by_age = process.discretize(3, method="rouwenhorst", n=5000)
    np.testing.assert_allclose(variance_by_age(by_age), 0.04 * (1 - 0.81 ** np.arange(40)) / 0.19, atol=1e-12)
    chain, p, q = by_age.stationary(), 0.95, 0.05
    expected = [[p * p, 2 * p * q, q * q], [p * q, p * p + q * q, p * q], [q * q, 2 * p * q, p * p]]
    np.testing.assert_allclose(chain.transition, expected, atol=1e-9)
    np.testing.assert_allclose(chain.grid, np.sqrt(2 * 0.04 / 0.19) * np.array([-1, 0, 1]), atol=1e-9)
