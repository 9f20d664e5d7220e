"""What the real HARK and sequence-jacobian make of our chains, against the process's closed forms."""

import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.core.run import Run
from bayesdyn.data import memory
from bayesdyn.infrequent.gmm import GmmTargets

RIP = {"var_alpha": 0.15, "rho": 0.9, "var_ar": 0.02, "var_transitory": 0.03}
LONG_RUN = 0.15 + 0.02 / (1 - 0.9**2) + 0.03


@pytest.fixture(scope="module")
def chain():
    return bd.ErrorComponents.rip().process(**RIP).discretize(3, types=3, transitory_nodes=3, n=40_000)


def simulated(chain, **params):
    agent = chain.hark_agent(AgentCount=40_000, aXtraCount=8, **params)
    agent.solve()
    agent.track_vars = ["TranShk", "cNrm", "aNrm"]
    agent.initialize_sim()
    agent.simulate()
    return agent.history


@pytest.mark.slow
def test_hark_simulates_the_means_and_variances_of_every_age(chain):
    ages = np.arange(40)
    history = simulated(chain.in_levels(0.02 * ages))
    variance = 0.15 + 0.02 * (1 - 0.9 ** (2 * ages)) / (1 - 0.9**2) + 0.03
    earnings = history["TranShk"]
    np.testing.assert_allclose(earnings.mean(axis=1), np.exp(0.02 * ages + variance / 2), rtol=0.02)
    np.testing.assert_allclose(np.log(earnings).var(axis=1), variance, rtol=0.05)
    assert np.cov(np.log(earnings[[0, -1]]))[0, 1] == pytest.approx(0.15, rel=0.05)
    # She leaves nothing, so she spends the present value of what she earns.
    np.testing.assert_allclose(1.02**-ages @ history["cNrm"], 1.02**-ages @ earnings, atol=1e-4)


@pytest.mark.slow
def test_hark_simulates_a_stationary_chain(chain):
    earnings = simulated(chain.stationary(), T_sim=5, DiscFac=0.8, LivPrb=0.9)["TranShk"]
    np.testing.assert_allclose(earnings.mean(axis=1), 1, rtol=0.02)
    np.testing.assert_allclose(np.log(earnings).var(axis=1), LONG_RUN, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("prepare", [lambda chain: chain, lambda chain: chain.in_levels().stationary()])
def test_sequence_jacobian_keeps_the_mean_and_variance_with_types(chain, prepare):
    from sequence_jacobian import grids, hetblocks

    out = prepare(chain).to_sequence_jacobian()
    given = {"y": out["e_grid"], "r": 0.01, "beta": 0.95, "eis": 1.0, "a_grid": grids.asset_grid(0, 200, 60)}
    shares = hetblocks.hh_sim.hh.steady_state(out | given).internals["hh"]["D"].sum(axis=1)
    np.testing.assert_allclose(shares, out["pi_e"], atol=1e-8)
    assert shares @ out["e_grid"] == pytest.approx(1, abs=1e-6)
    assert np.cov(np.log(out["e_grid"]), aweights=shares, ddof=0) == pytest.approx(LONG_RUN, rel=0.02)


@pytest.mark.parametrize(
    ("model", "params", "types", "states"),
    [
        ({"intercept": False, "transitory": False}, {"rho": 0.9, "var_ar": 0.02}, 1, 7),
        ({"ar": False}, {"var_alpha": 0.1, "var_transitory": 0.03}, 4, 4 * 9),
    ],
)
def test_no_state_is_exported_twice(model, params, types, states):
    chain = bd.ErrorComponents(**model).process(**params).discretize(7, types=types, n=5000)
    out = chain.to_sequence_jacobian()
    assert len(out["e_grid"]) == len(np.unique(out["e_grid"])) == states
    np.testing.assert_allclose(out["pi_e"] @ out["Pi"], out["pi_e"], atol=1e-10)


def test_what_would_not_fit_in_memory_is_refused_first(monkeypatch):
    process = bd.ErrorComponents(intercept=False).process(rho=0.5, var_ar=0.02, var_transitory=0.02)
    with pytest.raises(ValueError, match="10,500 states"):
        process.discretize(21, transitory_nodes=500, n=40_000).to_sequence_jacobian()
    monkeypatch.setattr(memory, "usable", lambda: 4.5e9)
    with pytest.raises(ValueError, match="GB of memory.*Lower n"):
        process.discretize(5, n=4_000_000)


def test_a_chain_says_whose_risk_it_has_and_carries_the_fits_cautions():
    process = bd.ErrorComponents.canonical(loadings=["transitory"]).fit(bd.datasets.nlsy(), seed=1).process
    process.fit_cautions = ("Mind the gap.",)
    by_year = process.params["var_transitory"] * np.append(1, process.params["loading_transitory"]) ** 2
    with pytest.warns(bd.ModelWarning, match=f"risk of 1980.*{by_year.mean() / by_year[0]:.2f} times"):
        process.discretize(9, types=5, n=20_000)
    for time, expected in ((None, by_year.mean()), (1985, by_year[5])):
        chain = process.steady(time).discretize(9, types=5, n=20_000)
        assert chain.error["transitory_variance_chain"].mean() == pytest.approx(expected, rel=0.02)
        assert chain.in_levels().cautions == ("Mind the gap.",)


@pytest.mark.filterwarnings("ignore")
def test_annual_moments_give_a_chain_of_years():
    moments = bd.infrequent.panel_moments(bd.datasets.nlsy(), replicates=20, seed=1)
    published = bd.infrequent.danish_baseline()

    def ages(data):
        targets = GmmTargets(published.model, data, Run(np.random.SeedSequence(0)))
        return targets.process(published._theta).discretize(3, n=2000).grid["age"]

    np.testing.assert_array_equal(ages(moments), np.arange(35, 61))
    with pytest.raises(bd.DataError, match="years_per_period"):
        ages(bd.Moments(moments.frame.drop(columns="years_per_period"), moments.replicates))
