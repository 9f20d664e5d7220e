"""The likelihood of blocks gives the fit of the whole panel."""

import os
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.data import census
from bayesdyn.inference import block_sums, raking, register_fit, register_search
from bayesdyn.inference.workers import run_tasks
from bayesdyn.mixture.context import records_of
from bayesdyn.nonlinear.context import make_context
from bayesdyn.nonlinear.spells import Spells

PEOPLE, YEARS = 4000, 7
OPTIONS = {"y": "pay", "log": True, "zeros": "keep", "weights": "w"}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(register_fit, "SAMPLE_CELLS", PEOPLE * YEARS // 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.ModelWarning)
        warnings.simplefilter("ignore", bd.DataWarning)
        yield


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Skewed shocks, noise, own volatility and zeros. Ages and weights rise with the id, so blocks are unalike."""
    rng = np.random.default_rng(3)
    shape = (PEOPLE, YEARS)
    shocks = np.where(rng.random(shape) < 0.2, rng.normal(-0.2, 0.4, shape), rng.normal(0.05, 0.1, shape))
    z = np.exp(0.3 * rng.normal(size=(PEOPLE, 1))) * shocks
    z[:, 0] += 0.4 * rng.normal(size=PEOPLE)
    for year in range(1, YEARS):
        z[:, year] += 0.85 * z[:, year - 1]
    y = z + 0.3 * rng.normal(size=(PEOPLE, 1)) + 0.15 * rng.standard_t(6, shape)
    person, year = np.indices(shape).reshape(2, -1)
    frame = pd.DataFrame({"id": person, "year": 2000 + year, "age": 25 + person * 10 // PEOPLE + year})
    frame["pay"] = (np.exp(y) * (rng.logistic(size=shape) > -3 - z)).ravel()
    frame["w"] = 1 + 2 * person / PEOPLE
    frame["c"] = (0.6 * z + 0.1 * rng.normal(size=shape)).ravel()
    frame["cohort"] = person * 2 // PEOPLE
    file = tmp_path_factory.mktemp("register") / "register.parquet"
    frame[rng.random(len(frame)) > 0.05].to_parquet(file)
    return file


@pytest.fixture
def blocks(path):
    return bd.read_blocks(path, rows=10_000, **OPTIONS)


def assert_same_fit(ours, whole, within=0.1, errors=0.15):
    assert ours.converged and whole.converged and ours.data is None
    found, expected = ours.summary(), whole.summary()
    assert ((found["estimate"] - expected["estimate"]) / expected["se"]).abs().max() < within
    assert np.sqrt(np.nanmean(np.log(found["se"] / expected["se"]) ** 2)) < errors
    for name in ("people", "rows", "last period"):
        assert ours.provenance["data"][name] == whole.provenance["data"][name]
    assert ours.checks.index.equals(whole.checks.index)


def test_maximum_likelihood_of_error_components(path, blocks, tmp_path):
    model = bd.ErrorComponents.rip(ar_initial=True)
    panel, blocks = (data.residualize("poly(age, 2)") for data in (bd.read_panel(path, **OPTIONS), blocks))
    ours, whole = (model.fit(data, method="ml", seed=1) for data in (blocks, panel))
    assert_same_fit(ours, whole)
    assert ours.objective == pytest.approx(whole.objective, abs=0.01)
    np.testing.assert_allclose(ours.process.context["means"], whole.process.context["means"], atol=1e-3)
    assert {caution.code for caution in ours.cautions} >= {"zeros_as_gaps"}
    assert ours.details["passes"] <= 40
    ours.report(tmp_path / "report.html")
    ours.save(tmp_path / "fit.nc", microdata=False, min_cell=20)
    saved = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(saved.summary(), ours.summary())
    assert saved.first_stage.formula == "poly(age, 2)" and saved.provenance["min_cell"] == 20


def test_an_interrupted_fit_resumes_and_a_full_cache_changes_nothing(blocks, tmp_path, monkeypatch):
    model = bd.ErrorComponents.canonical()
    expected = model.fit(blocks, method="ml", seed=1)

    def interrupted(function, tasks, workers, label):
        if label == "Pass 3":
            raise KeyboardInterrupt
        return run_tasks(function, tasks, workers, label)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(block_sums, "run_tasks", interrupted)
        model.fit(blocks, method="ml", seed=1, checkpoint=tmp_path)
    monkeypatch.setattr(block_sums, "CACHE_BYTES", 0)
    resumed = model.fit(blocks, method="ml", seed=1, checkpoint=tmp_path)
    assert resumed.details["passes"] == expected.details["passes"] - 2
    pd.testing.assert_frame_equal(resumed.summary(), expected.summary(), check_exact=True)
    assert not block_sums._cache
    with pytest.raises(ValueError, match="in memory"):
        model.fit(blocks[0], method="ml", checkpoint=tmp_path)


@pytest.mark.parametrize(
    "model",
    [bd.ErrorComponents.gmmcovearn(1), bd.ErrorComponents.gmmcovearn(5, "cohort"), bd.PartialInsurance()],
    ids=["gmmcovearn", "with cohorts", "partial insurance"],
)
def test_moments_are_summed_over_blocks_with_other_calendars(path, blocks, model):
    condition = "year > 2000 or id > 2000"
    ours, whole = (model.fit(d.where(condition), seed=1) for d in (blocks, bd.read_panel(path, **OPTIONS)))
    assert_same_fit(ours, whole, within=1e-3, errors=1e-3)


def test_a_search_that_is_cut_short_says_so(blocks):
    with pytest.warns(bd.ConvergenceWarning):
        assert not bd.ErrorComponents.rip().fit(blocks, method="ml", max_iterations=1).converged


def test_a_small_register_is_fitted_as_a_panel(path, blocks):
    young = "id < 1000"
    panel = bd.read_panel(path, **OPTIONS).where(young)
    ours, whole = (
        bd.ErrorComponents.canonical().fit(d, method="ml", seed=1) for d in (blocks.where(young), panel)
    )
    pd.testing.assert_frame_equal(ours.summary(), whole.summary())


@pytest.mark.slow
def test_a_local_worker_that_dies_changes_nothing(tmp_path):
    def square(number):
        if number == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return number**2

    assert run_tasks(square, range(6), workers=2) == [0, 1, 4, 9, 16, 25]
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_the_fit_is_the_same_on_a_cluster(blocks):
    from distributed import Client

    model = bd.ErrorComponents.canonical()
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        spread = model.fit(blocks, method="ml", seed=1, workers=client)
    pd.testing.assert_frame_equal(spread.summary(), model.fit(blocks, method="ml", seed=1).summary())


@pytest.mark.slow
def test_a_worker_of_a_cluster_that_dies_in_a_pass_changes_nothing(blocks, tmp_path):
    from distributed import Client

    died, reading = tmp_path / "died", block_sums._on_block

    def fatal(*arguments):
        if block_sums._cache and not died.exists():  # so that it takes blocks with it
            died.write_text(str(os.getpid()))
            os._exit(1)
        return reading(*arguments)

    def doomed(function, tasks, workers, label):
        return run_tasks(
            partial(fatal, *function.args) if label == "Pass 2" else function, tasks, workers, label
        )

    model = bd.ErrorComponents.canonical()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options) as client, pytest.MonkeyPatch.context() as patch:
        before = client.run(os.getpid).values()
        patch.setattr(block_sums, "run_tasks", doomed)
        spread = model.fit(blocks, method="ml", seed=1, workers=client)
    assert int(died.read_text("utf-8")) in before
    alone = model.fit(blocks, method="ml", seed=1)
    pd.testing.assert_frame_equal(spread.summary(), alone.summary(), check_exact=True)


@pytest.mark.parametrize("with_zeros", [False, True])
@pytest.mark.parametrize("rule", census.RULES)
def test_people_have_the_same_weights_in_blocks_as_in_memory(path, tmp_path, rule, with_zeros):
    frame = pd.read_parquet(path).query("id < 600")
    low = frame.groupby("id")["pay"].transform("mean") < 1 if rule == "first" else frame["id"] % 2
    frame["w"] *= 1 + low * (frame["year"] - 2000)  # as where weights make up for attrition
    frame.to_parquet(tmp_path / "a.parquet")
    panel = bd.read_panel(frame, **OPTIONS)
    whole = census.take(bd.read_blocks(tmp_path / "a.parquet", rows=2000, **OPTIONS), 10**6, 1, with_zeros)
    assert whole.rule == rule
    expected = census.own_weights(census.rows_of(panel, with_zeros))[rule] / whole.mean_weight
    spells = Spells(panel, make_context(panel, "gaps", 1, with_zeros))
    for people in (spells, records_of(panel, with_zeros, True)):
        np.testing.assert_allclose(people.weights, expected[people.ids])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (bd.ErrorComponents.rip(ar_initial=True), "map"),
        (bd.MixtureShocks(), "map"),
        (bd.MixtureShocks(2, 1, volatility=False), "ml"),
        (bd.NonlinearPersistence(2, 1, 5, nodes=32, nonemployment=True), "map"),
    ],
    ids=["components", "mixture", "mixture by ml", "nonlinear with zeros"],
)
def test_every_likelihood_gives_the_fit_of_the_whole(path, blocks, model, method):
    ours, whole = (
        model.fit(data, method=method, seed=1) for data in (blocks, bd.read_panel(path, **OPTIONS))
    )
    assert_same_fit(ours, whole)


@pytest.mark.slow
def test_with_many_parameters_the_errors_rest_on_the_sample_and_raking_it_saves_passes(
    path, blocks, monkeypatch
):
    monkeypatch.setattr(register_search, "_MOST_EXACT", 0)
    model = bd.NonlinearPersistence(2, 1, 5, nodes=32)
    ours, whole = (model.fit(data, seed=1) for data in (blocks, bd.read_panel(path, **OPTIONS)))
    assert_same_fit(ours, whole)
    assert any("the variance of the scores" in note for note in ours.notes)
    monkeypatch.setattr(register_search, "_RAKING_SCALE", 1)
    raked = model.fit(blocks, seed=1)
    assert_same_fit(raked, whole)
    assert raked.details["passes"] < ours.details["passes"]


def test_raking_a_normal_sample_to_another_mean_gives_the_ratio_of_the_two_densities():
    x = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = raking.rake(np.ones(len(x)), np.array([np.ones(len(x)), x]), len(x) * np.array([1, 0.3]))
    np.testing.assert_allclose(weights, stats.norm.pdf(x, 0.3) / stats.norm.pdf(x), rtol=2e-3)


def test_a_total_that_no_weights_can_reach_leaves_them_finite():
    weights = raking.rake(np.ones(3), np.array([[1.0, 1, 1], [0, 1, 2]]), np.array([3, -50.0]))
    assert np.isfinite(weights).all() and weights.argmax() == 0


@pytest.mark.slow
def test_the_mixture_filters_bias_is_removed_over_blocks(path, blocks):
    model = bd.MixtureShocks(2, 1, volatility=False, nonemployment=True)
    ours, whole = (model.fit(data, seed=1) for data in (blocks, bd.read_panel(path, **OPTIONS)))
    assert_same_fit(ours, whole)
    assert any("bias was found by simulation" in note for note in ours.notes)
