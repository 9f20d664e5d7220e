import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError

import bayesdyn as bd
from bayesdyn.infrequent.composite import Bins, Composite
from bayesdyn.infrequent.design import MomentDesign


@pytest.mark.parametrize("change", [{}, {"sigma_xi": 0.0}])
def test_the_ops_match_the_process_and_its_finite_differences(truth, change):
    free, x, weights = pt.dvector(), [-0.2, 0.05], np.arange(1, 6)
    table = pd.DataFrame({"kind": ["kurtosis"], "horizon": 2})

    def params(values):
        return truth | change | {"p_psi": values[0], "mu_xi": values[1]}

    def direct(values):
        process = bd.InfrequentShocks().process(**params(values))
        return np.concatenate([process.cdf(x, 2), process.joint_cdf(0.1, x, 2), process.moments(table)])

    ops, given = bd.infrequent, params(free)
    parts = [
        ops.growth_cdf(given, x, 2),
        ops.joint_growth_cdf(given, 0.1, x, 2),
        ops.model_moments(given, table),
    ]
    gradient = pytensor.grad((values := pt.concatenate(parts)) @ weights, free)
    function, at = pytensor.function([free], [values, gradient], mode="FAST_COMPILE"), np.array([0.1, 0.17])
    differences = [(direct(at + step) - direct(at - step)) @ weights / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(function(at)[0], direct(at))
    np.testing.assert_allclose(function(at)[1], differences, rtol=1e-5)
    assert np.isnan(function([1.5, 0.1])[0]).all()
    with pytest.raises(NullTypeGradError):
        pytensor.grad(gradient[0], free)


def test_the_adjustment_gives_the_sandwich_curvature(process, panel):
    """Counting everybody's growth rates three times adds no information."""
    composite, free = Composite(Bins(MomentDesign(), 60), panel.wide().y), np.arange(12) < 11
    duals = composite.bins.probabilities(process._theta, True)
    slopes = duals[:, 1:12]

    def covariance():
        adjusted = composite.adjust(process._theta, free)
        tempered = slopes.T * composite.bins.totals(adjusted.counts) / duals[:, 0] @ slopes
        return np.linalg.inv(tempered + slopes.T @ adjusted.matrix.T @ adjusted.matrix @ slopes)

    scores = composite.by_person @ (slopes / duals[:, :1])
    bread, once = np.linalg.inv(composite.derivatives(process._theta)[1][:11, :11]), covariance()
    np.testing.assert_allclose(np.diag(once), np.diag(bread @ np.cov(scores.T) @ bread) * 1499, rtol=1e-6)
    for name in ("by_person", "counts", "totals"):
        setattr(composite, name, 3 * getattr(composite, name))
    np.testing.assert_allclose(np.diag(covariance()), np.diag(once), rtol=1e-6)


def test_the_mode_of_a_panel_is_near_the_truth(panel, truth, fit):
    mode = bd.InfrequentShocks().fit(panel, method="map", seed=0)
    table = mode.summary().loc[list(truth)]
    assert mode.converged
    assert (np.abs(table["estimate"] - pd.Series(truth)) < 3.5 * table["se"]).all()
    assert (table["se"] / fit.summary()["se"]).dropna().between(0.3, 2).all()
    assert any("standard errors (root mean square)" in note for note in mode.notes)


@pytest.mark.slow
def test_misfit_widens_the_intervals_of_moments(moments):
    model = bd.InfrequentShocks(fixed={"rho": 0.5}, priors={"p_xi": bd.Prior("Uniform", lower=0, upper=0.4)})
    table = moments.frame
    noise = 20 * np.sqrt(table["variance"]) * np.random.default_rng(0).standard_normal(len(table))
    spoilt = table.assign(
        value=(table["value"] + noise).where(~table["kind"].str.endswith("cdf"), lambda v: v.clip(0, 1))
    )
    good, bad = (model.fit(bd.Moments(t, moments.replicates), method="map", seed=0) for t in (table, spoilt))
    assert bad.details["misfit"] == pytest.approx(20, rel=0.25)
    assert (bad.summary()["se"] > 3 * good.summary()["se"]).sum() >= 10
    sandwich = bd.InfrequentShocks(fixed={"rho": 0.5}).fit(moments, seed=0).summary()["se"]
    assert (good.summary()["se"] / sandwich).median() == pytest.approx(1, abs=0.35)


@pytest.mark.study
def test_sampling_agrees_with_the_mode(process, truth, tmp_path):
    panel = process.simulate(400, 8, seed=0)
    model = bd.InfrequentShocks(fixed={k: v for k, v in truth.items() if k not in ("p_xi", "sigma_eta")})
    posterior = model.sample(panel, draws=500, tune=200, chains=4, cores=1, seed=0)
    mode, table = model.fit(panel, method="map", seed=0).summary(), posterior.summary()
    assert posterior.converged
    for name in ("p_xi", "sigma_eta"):
        assert table["estimate"][name] == pytest.approx(mode["estimate"][name], abs=0.3 * mode["se"][name])
        assert table["se"][name] == pytest.approx(mode["se"][name], rel=0.15)
    posterior.save(tmp_path / "posterior.nc")
    first = bd.load(tmp_path / "posterior.nc").idata["log_likelihood"]["y"][0, 0]
    np.testing.assert_allclose(first, next(posterior.processes()).loglik(panel), atol=1e-3)
