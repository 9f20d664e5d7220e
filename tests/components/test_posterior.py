"""The PyMC model, its mode and its posterior."""

import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.components.posterior import SoftClip
from bayesdyn.inference.density import Density


def test_the_pymc_gradient_matches_finite_differences_and_variances_stay_positive(oracle):
    model = bd.ErrorComponents.lifecycle(ma=True)
    pymc_model = model.to_pymc(oracle.simulate(oracle.full, 8, 20, 7, seed=0, missing=0.1))
    assert pymc_model.named_vars_to_dims["loading_permanent"] == ("permanent_period",)
    density, rng = Density(pymc_model), np.random.default_rng(0)
    x = density.start + 0.3 * rng.standard_normal(len(density.start))
    expected = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], expected, rtol=1e-5, atol=1e-5)
    draws = density.constrain(3 * rng.standard_normal((50, len(x))), ["var_ar", "var_ar_powers"])
    assert (
        draws["var_ar"][:, None] + draws["var_ar_powers"] @ np.arange(14) ** np.array([[1], [2]]) > 0
    ).all()


def test_the_mode_is_near_the_maximum_likelihood_estimate_unless_a_prior_says_otherwise():
    panel = bd.datasets.nlsy()
    ml, mode = (bd.ErrorComponents.rip().fit(panel, method=method, seed=1) for method in ("ml", "map"))
    assert mode.converged
    assert (abs(mode.summary()["estimate"] - ml.summary()["estimate"]) < 0.3 * ml.summary()["se"]).all()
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
