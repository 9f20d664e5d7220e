"""ArviZ's checks on weighted, MAP and copula fits, and the verdict on draws."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayesdyn as bd
from bayesdyn.inference import nuts
from bayesdyn.inference.compilation import INTERPRETED

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesdyn.ModelWarning", "ignore::bayesdyn.ConvergenceWarning"
)
MODEL = bd.ErrorComponents.canonical()


@pytest.fixture(scope="module")
def panel():
    frame = MODEL.process(var_alpha=0.1, var_walk=0.02, var_transitory=0.04).simulate(150, 5, seed=1).frame
    return bd.Panel(frame.drop(index=[2, 11]).reset_index(drop=True).eval("w = 1 + id % 3"), weights="w")


@pytest.fixture(scope="module")
def mode(panel):
    return MODEL.fit(panel, method="map", seed=1)


def test_loo_of_a_weighted_mode_is_the_weighted_fit_less_a_small_penalty(mode, panel, tmp_path):
    at_mode = panel.person_weights @ mode.process.loglik(panel)
    mode.save(tmp_path / "fit.nc")
    for fit in (mode, bd.load(tmp_path / "fit.nc")):
        assert 1.5 < at_mode - az.loo(fit.idata).elpd < 7  # three parameters


@pytest.mark.slow
def test_the_loo_checks_of_predictions_work_and_are_calibrated(mode, panel):
    tree = mode.to_arviz(draws=100, seed=1)
    np.testing.assert_allclose(tree["log_likelihood"]["y"], mode.idata["log_likelihood"]["y"], rtol=1e-6)
    cells = bd.extend.for_loo_checks(tree)
    # A new person is predicted by the mean of her period.
    assert az.loo_metrics(cells, kind="rmse").mean == pytest.approx(panel.frame["y"].std(), rel=0.05)
    pit = az.loo_pit(cells)["y"].to_numpy()
    assert len(pit) == len(panel)
    assert (pit.mean(), pit.var()) == pytest.approx((1 / 2, 1 / 12), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("effects", [False, True])
def test_the_copulas_log_likelihood_moves_as_its_sampled_density_does(panel, effects):
    fit = bd.RankCopula(individual_effects=effects).fit(panel, method="map", seed=1)
    ours = fit.idata["log_likelihood"]["y"].to_numpy()
    sampled = fit.to_arviz(draws=1, seed=1)["log_likelihood"]["rank"].to_numpy()
    assert (ours - sampled).std(axis=1).max() < 1e-4 < sampled.std(axis=1).mean()


def test_observe_refuses_other_gaps_and_takes_the_same(panel):
    model, y = MODEL.to_pymc(panel), panel.wide().y

    def logp(values):
        return pm.observe(model, {"y": values}).compile_logp(mode=INTERPRETED)(model.initial_point())

    assert logp(2 * y) < logp(y)
    with pytest.raises(ValueError, match="other gaps"):
        logp(np.nan_to_num(y))


def test_draws_without_a_samplers_statistics_are_not_called_mcmc(mode, panel):
    fit = MODEL.from_trace(xr.DataTree.from_dict({"posterior": mode.result.draws}), panel)
    assert (fit.method, fit.draws_kind, fit.converged) == ("approximate", "approximate", False)


def statistics(**changes):
    rng = np.random.default_rng(0)
    arrays = {"energy": rng.normal(size=(2, 500)), "maxdepth_reached": np.zeros((2, 500), bool)} | changes
    return xr.Dataset({name: (("chain", "draw"), values) for name, values in arrays.items()})


def test_the_verdict_covers_tree_depth_energy_and_tails():
    table = pd.DataFrame({"r_hat": 1.0, "ess_bulk": 900.0, "ess_tail": 800.0}, ["rho"])
    assert not nuts.verdict(table, None, statistics())
    assert "tails" in nuts.verdict(table.assign(ess_tail=90), None, statistics())[0]
    deep = statistics(maxdepth_reached=np.tile(np.arange(500) < 50, (2, 1)))
    assert "10% of the draws reached" in nuts.verdict(table, None, deep)[0]
    slow = statistics(energy=np.random.default_rng(0).normal(size=(2, 500)).cumsum(axis=1))
    theirs = az.bfmi(xr.DataTree.from_dict({"sample_stats": slow}))["energy"].min()
    assert f"E-BFMI is {theirs:.2f}" in nuts.verdict(table, None, slow)[0]


def test_arviz_sees_the_draws_that_reached_the_greatest_depth(mode, panel):
    deep = statistics(maxdepth_reached=np.ones((2, 500), bool), tree_depth=np.full((2, 500), 10))
    halves = [
        mode.result.draws.isel(draw=slice(at, at + 500)).drop_vars(["chain", "draw"]) for at in (0, 500)
    ]
    trace = xr.DataTree.from_dict({"posterior": xr.concat(halves, "chain"), "sample_stats": deep})
    found = az.diagnose(MODEL.from_trace(trace, panel).idata, show_diagnostics=False, return_diagnostics=True)
    assert found[1]["treedepth"]["n_max"] == 1000
