"""draws="auto", against posteriors that are known in closed form; and one likelihood on several threads."""

import numpy as np
import pytest
import xarray as xr
from scipy import special

import bayesdyn as bd
from bayesdyn.core import threads
from bayesdyn.inference import hmc, mclmc, nuts, sampling
from bayesdyn.inference.mode import whitened

SETTINGS = nuts.SamplerSettings("auto", tune=200, chains=2, cores=1, target_accept=0.8)


def judge(points, statistics):
    table = nuts.diagnostics_table({"x": xr.DataArray(points, dims=("chain", "draw", "k"))})
    return (points, nuts.verdict(table, None, statistics)), nuts.shortfall(table, None)


def sample(function, size, settings=SETTINGS):
    rng = np.random.default_rng(1)
    return sampling.sample(function, np.zeros(size), np.eye(size), rng, settings, judge)


def log_gammas(shape):
    return lambda z: (float(np.sum(shape * z - np.exp(z))), shape - np.exp(z))


def test_short_paths_are_exact_for_a_skewed_posterior_that_is_badly_whitened():
    shape = np.array([1.0, 2.0, 4.0, 20.0])
    chains = hmc.Chains(log_gammas(shape), 4, np.random.default_rng(1), chains=2, cores=1)
    assert chains.tune(100, 0.8)
    z = chains.up_to(8000)[0].reshape(-1, 4)
    sd = np.sqrt(special.polygamma(1, shape))
    np.testing.assert_allclose((z.mean(axis=0) - special.digamma(shape)) / sd, 0, atol=0.05)
    np.testing.assert_allclose(z.std(axis=0), sd, rtol=0.05)


def test_the_learnt_metric_is_the_covariance_of_a_normal():
    rng = np.random.default_rng(0)
    root = np.eye(5) + 0.3 * rng.normal(size=(5, 5))
    z = rng.normal(size=(2000, 5))
    found = hmc.learnt_root(z @ root.T, -z @ np.linalg.inv(root))
    np.testing.assert_allclose(found @ found.T, root @ root.T, atol=0.02)


def test_it_stops_when_the_verdict_passes_whatever_the_cores():
    (points, problems), sampler = sample(log_gammas(np.full(12, 8.0)), 12)
    assert sampler == "hmc" and not problems and points.shape[1] < 2000
    again = sample(log_gammas(np.full(12, 8.0)), 12, SETTINGS._replace(cores=2))[0][0]
    np.testing.assert_array_equal(points, again)


@pytest.mark.slow
def test_many_dimensions_go_to_the_microcanonical_sampler_whose_bias_is_within_its_bound():
    shape = np.geomspace(3, 50, 60)
    sd = np.sqrt(special.polygamma(1, shape))
    density = whitened(log_gammas(shape), np.log(shape), np.diag(shape**-0.5))
    (_, problems), sampler = sample(density, 60)
    assert sampler == "mclmc" and not problems
    chains = hmc.Chains(density, 60, np.random.default_rng(1), 2, 1, mclmc.MicrocanonicalChain)
    assert chains.tune(120, 0.8)
    z, statistics = chains.up_to(3000)
    x = np.log(shape) + z.reshape(-1, 60) / np.sqrt(shape)
    assert np.sqrt(np.mean((x.std(axis=0) / sd - 1) ** 2)) < mclmc.bias_bound(statistics) < mclmc.MOST_BIAS
    np.testing.assert_allclose((x.mean(axis=0) - special.digamma(shape)) / sd, 0, atol=0.1)


def test_a_microcanonical_sampler_that_cannot_bound_its_bias_gives_way(monkeypatch):
    monkeypatch.setattr(mclmc, "_TUNED_ERROR", 0.02)  # steps that are too long
    (points, problems), sampler = sample(lambda z: (-z @ z / 2, -z), 60)
    assert sampler == "hmc" and not problems
    assert points.std() == pytest.approx(1, abs=0.01)


def test_a_bias_in_one_coordinate_is_found_although_the_energy_hides_it():
    z = np.random.default_rng(0).normal(size=(2, 1000, 100))
    statistics = xr.Dataset({"energy_error": (("chain", "draw"), np.full((2, 1000), 1e-3))})
    assert mclmc.MicrocanonicalChain.is_accurate(z, -z, statistics)
    z[..., 7] *= 1.25
    assert not mclmc.MicrocanonicalChain.is_accurate(z, -z, statistics)


def test_it_turns_to_nuts_where_short_paths_cannot_cross_the_posterior():
    sd = np.array([1.0, 1000.0])
    (points, problems), sampler = sample(lambda z: (-np.sum((z / sd) ** 2) / 2, -z / sd**2), 2)
    assert sampler == "nuts" and not problems
    np.testing.assert_allclose(points.std(axis=(0, 1)), sd, rtol=0.1)


def test_it_stops_at_its_cap_and_says_what_is_wrong(monkeypatch):
    monkeypatch.setattr(nuts, "ESS_KEY", 10**6)
    monkeypatch.setattr(sampling, "_MOST_HMC_DRAWS", 1000)
    monkeypatch.setattr(sampling, "MOST_DRAWS", 900)
    (points, problems), _ = sample(lambda z: (-z @ z / 2, -z), 2)
    assert points.shape[1] == 900 and "effective sample size" in problems[0]


def test_any_other_word_is_refused():
    with pytest.raises(ValueError, match="whole number or 'auto'"):
        bd.ErrorComponents.rip().sample(bd.datasets.nlsy(), draws="many")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
def test_a_model_gets_the_answer_of_nuts_and_says_which_sampler_ran(tmp_path):
    model, panel = bd.ErrorComponents.rip(), bd.datasets.nlsy().residualize("C(time) + poly(age, 2)")
    auto, long = model.sample(panel, draws="auto", seed=1), model.sample(panel, draws=2000, seed=1)
    assert auto.converged and (auto.method, long.method) == ("hmc", "nuts")
    assert any("draws='auto' took" in note for note in auto.notes)
    found, expected = auto.summary(), long.summary()
    assert np.sqrt(np.mean(((found["estimate"] - expected["estimate"]) / expected["se"]) ** 2)) < 0.1
    assert np.sqrt(np.mean(np.log(found["se"] / expected["se"]) ** 2)) < 0.07
    auto.save(tmp_path / "fit.nc")
    assert "HMC" in bd.load(tmp_path / "fit.nc").report(tmp_path / "report.html").read_text("utf-8")
    fits = bd.ErrorComponents.canonical().sample_by(panel, "black", pool="var_walk", draws="auto", seed=1)
    assert all(fit.converged and fit.method == "nuts" for fit in fits.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
@pytest.mark.parametrize("model", [bd.MixtureShocks(), bd.NonlinearPersistence(1, 0, 5, nodes=32)], ids=repr)
def test_a_likelihood_in_parts_is_the_same_on_any_number_of_threads(model, monkeypatch):
    panel = bd.datasets.nlsy().residualize("C(time)")
    whole = model.fit(panel, seed=1)
    monkeypatch.setattr(threads, "_LEAST_ROWS", 1000)
    assert len(threads.in_parts(max, 8, len(panel))) == 4
    one, two = (model.fit(panel, seed=1, workers=workers).summary() for workers in (1, 2))
    assert one.equals(two)
    assert ((one["estimate"] - whole.summary()["estimate"]) / one["se"]).abs().max() < 0.05
