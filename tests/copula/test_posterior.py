"""The PyTensor functions, and the PyMC model built from them."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

import bayesdyn as bd
from bayesdyn.copula import ops
from bayesdyn.copula.copulas import Sieve

RNG = np.random.default_rng(0)
Z, W = RNG.normal(size=(2, 60))
NODES = np.linspace(-6, 6, 41)
MASS = stats.norm.pdf(NODES)
INTERPRETED = Mode(linker="py", optimizer=None)


def marginal(base, score):
    return ops.tilted_marginal(ops.tilt(base, ops.score_shares(score)), score, Z)


CASES = {
    "density": (lambda base, w: marginal(base, w)[0], [0.4 * np.outer(ops.GRID, ops.GRID), W]),
    "cdf": (lambda base, w: marginal(base, w)[1], [0.3 * RNG.normal(size=(41, 41)), W]),
    "lambda": (ops.lambda_map, [2 * Z, NODES + 0.1 * NODES**2, MASS + 1e-3, np.exp(0.1 * NODES)]),
    "inverse": (ops.lambda_inverse, [Z, NODES + 0.1 * NODES**2, MASS + 1e-3, np.exp(0.1 * NODES)]),
    "gaussian": (ops.gaussian_loglik, [Z, Z[::-1], W]),
    "plackett": (ops.plackett_loglik, [Z, Z[::-1], W]),
    "sieve": (ops.sieve_loglik, [Z, Z[::-1], W, [[1, 0.1], [0.2, 0]]]),
    "flexible": (
        lambda *a: ops.sieve_loglik(*a[:5], a[5] / a[5].sum(), a[6]),
        [Z, Z[::-1], W, [[1, 0.1], [0.2, 0]], [[0.1, 0.05], [0, 0.02]], [0.6, 0.4], [0.5, 1.5]],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_finite_differences(case):
    function, values = CASES[case]
    values = [np.array(value, dtype=float) for value in values]
    inputs = [pt.tensor(shape=value.shape) for value in values]
    output = pt.sin(function(*inputs)).sum()
    compiled = pytensor.function(inputs, [output, *pytensor.grad(output, inputs)], mode=INTERPRETED)
    rng = np.random.default_rng(1)
    for i, gradient in enumerate(compiled(*values)[1:]):
        d = 1e-6 * rng.normal(size=gradient.shape)
        up, down = (compiled(*values[:i], values[i] + s, *values[i + 1 :])[0] for s in (d, -d))
        assert np.sum(gradient * d) == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-11)


def test_lambda_of_a_line_is_a_line():
    np.testing.assert_allclose(
        ops.lambda_map(Z, 0.75 * NODES, MASS).eval(mode=INTERPRETED), Z / 1.25, atol=1e-7
    )
    np.testing.assert_allclose(
        ops.lambda_inverse(Z, 0.75 * NODES, MASS).eval(mode=INTERPRETED), 1.25 * Z, atol=1e-6
    )


def test_the_mode_recovers_the_truth_and_is_the_likelihood_of_the_process(truth, panel):
    fit = truth.model.fit(panel, method="map", seed=0)
    assert fit.converged
    summary = fit.summary()
    for name in ("rho", "mobility_index", "marginal_index"):
        rows = summary[summary.index.str.startswith(name)]
        assert (abs(rows["estimate"] - truth.params[name].ravel()) < 3 * rows["se"]).all()
    loglik = fit.details["copula_loglik"] + fit.details["marginal_loglik"]
    prior = sum(
        stats.norm.logpdf(
            fit.process.params[name], 0, fit.model.priors_for(panel)[name].arguments["sigma"]
        ).sum()
        for name in ("rho", "marginal_shape")
    )
    assert -fit.objective == pytest.approx(loglik + prior + 4 * stats.norm.logpdf(0, 0, 0.5), abs=0.2)


@pytest.mark.study
@pytest.mark.parametrize(
    "settings",
    [{"innovations": "flexible"}, {"copula": "plackett", "mobility": "educ + age", "marginal": "black"}],
)
def test_the_posterior_converges_around_the_sequential_estimate(settings, tmp_path):
    panel, model = bd.datasets.nlsy(), bd.RankCopula(individual_effects=False, **settings)
    posterior = model.sample(panel, seed=1)
    assert posterior.converged, posterior.problems
    band = posterior.interval(lambda p: p.mobility([-1, 0, 1]), draws=100)
    np.testing.assert_allclose(band["estimate"], model.fit(panel).process.mobility([-1, 0, 1]), atol=0.05)
    first = posterior.idata["log_likelihood"]["y"][0, 0]
    plain = posterior.idata["plain_posterior"].isel(chain=0, draw=0)  # LOO does not use the calibrated draws
    drawn = posterior.process.with_params({name: values.to_numpy() for name, values in plain.items()})
    np.testing.assert_allclose(first, posterior.process.sampled_scorer(panel)(drawn))
    posterior.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").summary().equals(posterior.summary())


def test_the_ops_default_table_is_fine_enough_for_a_rare_wide_component():
    ranks = np.linspace(-3.3, 3.3, 200)
    params = {"rho": np.array([[0.3]]), "mixture_weight": [0.998, 0.002], "mixture_sd": [1.0, 6.0]}
    total = ops.sieve_loglik(ranks, 0 * ranks, 0 * ranks, params["rho"], None, [0.998, 0.002], [1.0, 6.0])
    assert total.eval() == pytest.approx(Sieve(params).log_density(ranks, 0 * ranks, 0.0).sum(), abs=0.05)


@pytest.mark.slow
def test_the_correction_of_a_posterior_does_not_depend_on_its_draws():
    panel, model = bd.datasets.nlsy(), bd.RankCopula()
    one, other = (model.sample(panel, draws=50, tune=50, chains=2, seed=seed).process for seed in (1, 2))
    np.testing.assert_array_equal(one.params["rho"], other.params["rho"])
    assert not np.array_equal(one.params["demeaned_rho"], other.params["demeaned_rho"])
