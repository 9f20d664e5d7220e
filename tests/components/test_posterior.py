"""The PyMC model, its mode and its posterior."""

import numpy as np
import pytest
from scipy.optimize import minimize

import bayesdyn as bd
from bayesdyn.components.posterior import SoftClip
from bayesdyn.inference.density import GraphDensity


def test_the_pymc_gradient_matches_finite_differences_and_variances_stay_positive(oracle):
    model = bd.ErrorComponents.lifecycle(ma=True)
    pymc_model = model.to_pymc(oracle.simulate(oracle.full, 8, 20, 7, seed=0, missing=0.1))
    assert pymc_model.named_vars_to_dims["loading_permanent"] == ("permanent_period",)
    density, rng = GraphDensity(pymc_model), np.random.default_rng(0)
    x = density.start + 0.3 * rng.standard_normal(len(density.start))
    expected = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], expected, rtol=1e-5, atol=1e-5)
    draws = density.constrain(3 * rng.standard_normal((50, len(x))), ["var_ar", "var_ar_powers"])
    assert (
        draws["var_ar"][:, None] + draws["var_ar_powers"] @ np.arange(14) ** np.array([[1], [2]]) > 0
    ).all()


def test_the_mode_maximises_likelihood_prior_and_jacobian_and_follows_a_tight_prior():
    panel = bd.datasets.nlsy()
    mode = bd.ErrorComponents.rip().fit(panel, method="map", seed=1)
    names = ["rho", "var_alpha", "var_ar", "var_transitory"]
    scale = mode.model.priors_for(panel)["var_ar"].arguments["sigma"]

    def loss(x):
        loglik = mode.process.with_params(dict(zip(names, x, strict=True))).loglik(panel).sum()
        return -loglik + np.sum(x[1:] ** 2) / (2 * scale**2) - np.log((1 - x[0] ** 2) * x[1:].prod())

    best = minimize(loss, [0.7, 0.1, 0.05, 0.07], method="Nelder-Mead", options={"xatol": 1e-6}).x
    assert mode.converged
    np.testing.assert_allclose([mode.process.params[name] for name in names], best, atol=1e-4)
    tight = bd.ErrorComponents.rip(priors={"rho": bd.Prior("Normal", mu=0.3, sigma=0.001)})
    assert tight.fit(panel, method="map").process.params["rho"] == pytest.approx(0.3, abs=0.002)


def test_the_transform_of_the_correlation_inverts_and_has_the_right_jacobian():
    clip, u = SoftClip(), np.linspace(-15, 15, 13)
    x, above, below = (clip.backward(u + step).eval(mode="FAST_COMPILE") for step in (0, 1e-5, -1e-5))
    assert (abs(x) < 1).all()
    np.testing.assert_allclose(clip.forward(x).eval(mode="FAST_COMPILE"), u, atol=1e-9)
    np.testing.assert_allclose(
        clip.log_jac_det(u).eval(mode="FAST_COMPILE"), np.log((above - below) / 2e-5), atol=1e-6
    )


@pytest.mark.slow
def test_the_hip_posterior_converges_on_the_bundled_panel(tmp_path):
    fit = bd.ErrorComponents.hip().sample(bd.datasets.nlsy(), seed=1, cores=1)
    assert fit.converged
    assert fit.idata["log_likelihood"]["y"].shape == (4, 1000, 545)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").summary().equals(fit.summary())
