"""The eight models of Stata's gmmcovearn, against a simulation of their equations."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.components import autocovariances, wald_test
from bayesdyn.components.pooled_process import parts

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")

PERIODS = 10
P = np.linspace(1, 1.3, PERIODS)
L = 1 + 0.2 * np.sin(np.arange(PERIODS))


def simulate(model, n=6000, seed=0):
    truth = {"var_alpha": 0.1, "rho": 0.5, "var_ar": 0.06, "var_ar_initial": 0.15}
    truth |= {"theta": -0.2} if model % 2 == 0 else {}
    truth |= {"var_beta": 0.0004, "cov_alpha_beta": -0.002} if model in (3, 4, 7, 8) else {}
    truth |= {"var_walk": 0.005} if model > 4 else {}
    rng = np.random.default_rng(seed)
    cohort = rng.integers(0, 3, (n, 1))
    h = 8 * cohort + rng.integers(0, 8, (n, 1)) + np.arange(PERIODS)
    cov = truth.get("cov_alpha_beta", 0)
    alpha, beta = rng.multivariate_normal(
        [0, 0], [[0.1, cov], [cov, truth.get("var_beta", 0)]], (n, 1)
    ).transpose(2, 0, 1)
    steps = np.sqrt(truth.get("var_walk", 0)) * rng.standard_normal((n, 40)) * (np.arange(40) > 0)
    e = np.sqrt(0.06) * rng.standard_normal((n, PERIODS))
    v = [e[:, 0] + np.sqrt(0.15 - 0.06) * rng.standard_normal(n)]
    for t in range(1, PERIODS):
        v.append(0.5 * v[-1] + truth.get("theta", 0) * e[:, t - 1] + e[:, t])
    permanent = alpha + beta * h + np.take_along_axis(steps.cumsum(axis=1), h, axis=1)
    y = (1 + 0.1 * cohort) * P * permanent + (1 - 0.1 * cohort) * L * np.transpose(v)
    y[rng.random(y.shape) < 0.1] = np.nan
    panel = bd.Panel.from_array(y, times=1990 + np.arange(PERIODS), age=25 + h)
    truth |= {"loading_permanent[1999]": 1.3, "loading_persistent[1995]": L[5]}
    truth |= {"loading_cohort_permanent[2]": 1.2, "loading_cohort_persistent[2]": 0.8}
    return bd.Panel(panel.frame.assign(group=cohort[panel.person_index, 0])), pd.Series(truth)


@pytest.mark.parametrize("model", range(1, 9))
def test_each_model_recovers_its_truth_or_says_that_it_cannot(model):
    panel, truth = simulate(model)
    fit = bd.ErrorComponents.gmmcovearn(model, cohorts="group").fit(panel, seed=1)
    summary = fit.summary().loc[truth.index]
    assert fit.converged
    if model == 8:  # with everything on, this sample's global minimum is at rho = 0.89
        assert "only weakly: rho" in fit.cautions[0]
        return
    assert model in (4, 6) or not fit.cautions  # an ARMA beside a slope or a walk has a second minimum
    assert (abs(summary["estimate"] - truth) < 3.5 * summary["se"]).all(), summary
    assert wald_test(fit, "loading_persistent")["p_value"] < 1e-6


def test_moments_are_pairwise_covariances_and_errors_match_the_bootstrap():
    panel, model = simulate(1, n=1500)[0].where("time < 1995"), bd.ErrorComponents.gmmcovearn()
    fit = model.fit(panel, seed=1)
    cells = model.pooled(panel, fit.process).cells
    expected = pd.DataFrame(panel.wide().y).cov().to_numpy()
    np.testing.assert_allclose(cells["value"], expected[cells["earlier"], cells["later"]])
    assert (
        "only weakly" in fit.cautions[0]
    )  # five years are too few: the bootstrap's errors are twice as large
    whole = model.fit(simulate(1, n=1500)[0], seed=1)
    assert not whole.cautions
    np.testing.assert_allclose(whole.summary()["se"], whole.bootstrap(60, seed=1).summary()["se"], rtol=0.3)
    table = model.fit(autocovariances(panel)).summary()
    assert (abs(table["estimate"] - fit.summary()["estimate"]) < 0.2 * fit.summary()["se"]).all()


def test_the_process_simulates_its_own_covariances_and_whole_weights_are_copies():
    panel, model = simulate(8, n=3000)[0], bd.ErrorComponents.gmmcovearn(8, cohorts="group")
    fit = model.fit(panel, seed=1)
    simulated = model.pooled(fit.process.simulate(100_000, PERIODS, seed=0), fit.process)
    expected = parts(fit.process.params, fit.process.context, simulated.columns).sum(axis=0)
    np.testing.assert_allclose(simulated.cells["value"], expected, rtol=0.04, atol=0.004)
    assert all(fit.plot(name).axes for name in fit.plot_names)
    frame = panel.frame.assign(w=1 + panel.frame["id"] % 2)
    doubled = bd.Panel(pd.concat([frame, frame[frame["w"] == 2].eval("id = -id")]))
    weighted, copied = (
        model.fit(data).summary()["estimate"] for data in (bd.Panel(frame, weights="w"), doubled)
    )
    np.testing.assert_allclose(weighted, copied, rtol=1e-3, atol=1e-7)


def test_actual_experience_is_taken_as_it_is_reported():
    rng = np.random.default_rng(0)
    h = rng.integers(0, 10, (300, 1)) + (rng.random((300, 6)) < 0.6).cumsum(axis=1)
    y = rng.normal(0, 0.3, (300, 1)) + rng.normal(0, 0.03, (300, 1)) * h + rng.normal(0, 0.2, h.shape)
    panel, model = bd.Panel.from_array(y).with_y(y, x=h), bd.ErrorComponents.gmmcovearn(3, experience="x")
    process = model.fit(panel, seed=1).process
    np.testing.assert_allclose(process.context["experience"][0], h.mean(axis=0))
    params = {"var_alpha": 0.1, "var_beta": 0.01, "cov_alpha_beta": -0.02, "loading_permanent": np.ones(5)}
    cells = model.pooled(panel, process).columns
    s, t = h[:, cells["earlier"]], h[:, cells["later"]]
    expected = np.mean(0.1 + 0.01 * s * t - 0.02 * (s + t), axis=0)
    np.testing.assert_allclose(parts(process.params | params, process.context, cells)[0], expected)
