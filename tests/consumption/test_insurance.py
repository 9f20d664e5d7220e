import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayesdyn as bd
from bayesdyn.inference.density import GraphDensity

TRUTH = {"phi": 0.6, "psi": 0.1, "theta": 0.2}
VARIANCES = {"var_permanent": 0.02, "var_transitory": 0.04, "var_error": 0.03, "var_taste": 0.01}


def simulate(n, simple=False, missing=0.1):
    rng = np.random.default_rng(0)
    z, e, u, taste = (np.sqrt(v) * rng.standard_normal((n, 9)) for v in VARIANCES.values())
    y = z.cumsum(axis=1) + e + 0.2 * (not simple) * np.roll(e, 1, axis=1)
    c = 0.6 * z.cumsum(axis=1) + u + (0.1 * e if simple else (0.1 * e + taste).cumsum(axis=1))
    y, c = (np.where(rng.random(x.shape) < missing, np.nan, x)[:, 1:] for x in (y, c))
    return bd.Panel.from_array(y).with_y(y, c=c)


@pytest.mark.parametrize(("method", "simple"), [("md", False), ("md", True), ("map", False)])
def test_parameters_are_recovered_within_their_errors(method, simple):
    fit = bd.PartialInsurance(simple=simple).fit(simulate(6000, simple), method=method, seed=1)
    summary = fit.summary()
    truth = [(TRUTH | VARIANCES)[label.split("[")[0]] for label in summary.index]
    assert fit.converged
    assert (abs(summary["estimate"] - truth) < 3.5 * summary["se"]).all()
    assert summary.loc["phi", "se"] < 0.05


def test_covariances_match_both_simulations():
    process = bd.PartialInsurance().process(**TRUTH, **VARIANCES)
    expected = process.covariance()[:, :7, :, :7].to_numpy().reshape(14, 14)
    for panel in (simulate(100_000, missing=0), process.simulate(100_000, 8, seed=0)):
        changes = np.hstack([np.diff(panel.wide_column(name)) for name in "yc"])
        np.testing.assert_allclose(np.cov(changes.T), expected, atol=0.002)


def test_the_likelihood_matches_scipy_and_its_gradient_finite_differences():
    panel, process = simulate(60), bd.PartialInsurance().process(**TRUTH, **VARIANCES)
    matrix = process.covariance()[:, :7, :, :7].to_numpy().reshape(14, 14)
    changes = np.hstack([np.diff(panel.wide_column(name)) for name in "yc"])
    expected = [
        multivariate_normal(cov=matrix[s][:, s]).logpdf(x[s])
        for x, s in zip(changes, ~np.isnan(changes), strict=True)
    ]
    np.testing.assert_allclose(process.loglik(panel), expected, rtol=1e-10)
    density = GraphDensity(process.model.to_pymc(panel))
    x = density.start + 0.1
    numerical = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], numerical, rtol=1e-5, atol=1e-5)


def test_a_fit_bootstraps_saves_and_reports(tmp_path):
    fit = bd.PartialInsurance(stationary=True).fit(simulate(1000), seed=1)
    boot = fit.bootstrap(60, seed=1)
    np.testing.assert_allclose(boot.summary()["se"], fit.summary()["se"], rtol=0.35)
    boot.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").summary(), boot.summary())
    assert boot.report(tmp_path / "report.html").read_text("utf-8").count("<img") == 2


@pytest.mark.slow
def test_the_posterior_converges_around_the_mode():
    model, panel = bd.PartialInsurance(stationary=True), simulate(1000, missing=0.02)
    posterior, mode = model.sample(panel, seed=1), model.fit(panel, method="map", seed=1).summary()
    table = posterior.summary()
    assert posterior.converged
    assert (abs(table["estimate"] - mode["estimate"]) < 0.4 * mode["se"]).all()
    np.testing.assert_allclose(table["se"], mode["se"], rtol=0.15)
    first = posterior.idata["log_likelihood"]["y"][0, 0]
    with pytest.warns(bd.ConvergenceWarning):  # only its first draw is needed
        plain = model.sample(panel, draws=8, seed=1, robust=False)
    # LOO scores the draws from before calibration.
    np.testing.assert_allclose(first, next(plain.processes()).loglik(panel))


def monthly(draw, years=8):
    """Yearly income and year-end consumption, where a walk and a transitory shock move every month."""
    walk = consumption = 0
    y, c = [], []
    for _ in range(years):
        income = 0
        for _ in range(12):
            permanent, transitory = (0.02 / 12) ** 0.5 * draw(), (0.04 / 12) ** 0.5 * draw()
            walk = walk + permanent
            income = income + walk / 12 + transitory
            consumption = consumption + 0.6 * permanent + 0.25 * transitory
        consumption = consumption + 0.01**0.5 * draw()
        y.append(income)
        c.append(consumption + 0.03**0.5 * draw())
    return np.array(y).T, np.array(c).T


def test_covariances_with_subperiods_are_those_of_monthly_shocks():
    impulses = np.hstack([np.diff(levels) for levels in monthly(iter(np.eye(208)).__next__)])
    process = bd.PartialInsurance(subperiods=12).process(phi=0.6, psi=0.25, **VARIANCES)
    expected = process.covariance()[:, :7, :, :7].to_numpy().reshape(14, 14)
    np.testing.assert_allclose(impulses.T @ impulses, expected, atol=1e-12)


@pytest.mark.parametrize("method", ["md", "map"])
def test_a_monthly_truth_is_recovered_with_subperiods_and_noted_without(method):
    rng = np.random.default_rng(0)
    y, c = monthly(lambda: rng.standard_normal(6000))
    panel = bd.Panel.from_array(y).with_y(y, c=c)
    fit = bd.PartialInsurance(subperiods=12).fit(panel, method=method, seed=1)
    table = fit.summary().loc[["phi", "psi"]]
    assert (abs(table["estimate"] - [0.6, 0.25]) < 3 * table["se"]).all()
    assert not fit.cautions
    yearly = bd.PartialInsurance().fit(panel, seed=1)
    assert yearly.process.params["psi"] < 0.18
    assert any("subperiods=12" in note for note in yearly.notes)
