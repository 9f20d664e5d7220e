"""With normal shocks the data fix their variances, but not their shapes. Averages and draws must keep the variances."""

import numpy as np
import pytest
import xarray as xr

import bayesdyn as bd
from bayesdyn.nonlinear import averaging

RHO, SHOCK, NOISE = 0.9, 0.18, 0.2
GROWTH_VARIANCE = 2 * SHOCK**2 / (1 + RHO) + 2 * NOISE**2


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    eta = [SHOCK / np.sqrt(1 - RHO**2) * rng.standard_normal(600)]
    for _ in range(7):
        eta.append(RHO * eta[-1] + SHOCK * rng.standard_normal(600))
    return bd.Panel.from_array(np.transpose(eta) + NOISE * rng.standard_normal((600, 8)))


@pytest.fixture(scope="module")
def fit(panel):
    return bd.NonlinearPersistence(1, 0, 5, nodes=32).fit(panel, seed=1)


def growth_variance(process):
    return np.diff(process.simulate(4000, 8, seed=0).wide().y).var()


def test_the_average_has_the_mean_of_the_quantile_functions(fit):
    ranks = [0.01, 0.2, 0.5, 0.7, 0.99]
    each = [process.functions.quantile("epsilon", ranks, 0) for process in fit.processes()]
    mean = fit.process.with_params(averaging.average(fit.process.functions, fit.result.draws))
    np.testing.assert_allclose(
        mean.functions.quantile("epsilon", ranks, 0), np.mean(each, axis=0), atol=1e-12
    )


def test_laplace_draws_have_the_variance_of_the_estimate(fit):
    band = fit.interval(growth_variance, draws=100)
    assert band["lower"] < GROWTH_VARIANCE < band["upper"]
    drawn = [growth_variance(process) for process in fit.processes(100)]
    assert np.median(drawn) == pytest.approx(band["estimate"].item(), rel=0.04)


@pytest.mark.filterwarnings("ignore::bayesdyn.ConvergenceWarning")
def test_the_process_of_a_posterior_has_the_variance_of_its_draws(fit, panel):
    posterior = fit.model.from_trace(xr.DataTree.from_dict({"posterior": fit.result.draws}), panel)
    drawn = [growth_variance(process) for process in posterior.processes(100)]
    assert growth_variance(posterior.process) == pytest.approx(np.median(drawn), rel=0.04)
