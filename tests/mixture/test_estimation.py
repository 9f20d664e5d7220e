"""Fits recover truths that were simulated apart from the package, and say when they may not."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.core.run import Run
from bayesdyn.inference.density import GraphDensity
from bayesdyn.mixture.density import MixtureDensity

TRUTH = {
    "rho": 0.95,
    "sd_initial": 0.3,
    "sd_alpha": 0.25,
    "chance_persistent": [0.2, 0.8],
    "mean_persistent": [-0.12, 0.03],
    "sd_persistent": [0.3, 0.07],
    "volatility_persistent": 0.3,
    "chance_transitory": [0.15, 0.85],
    "mean_transitory": [-0.17, 0.03],
    "sd_transitory": [0.4, 0.08],
    "volatility_transitory": 0.5,
    "profile": [2.0, 0.06, -0.001],
}
BENCHMARK = bd.MixtureShocks(slope=True, volatility=False, nonemployment=True)


def survey(y, born, rng):
    """Keep the eight years from 1978, with a tenth of them missing."""
    date = born[:, None] + 25 + np.arange(y.shape[1])
    return np.where((date >= 1978) & (date < 1986) & (rng.random(y.shape) > 0.1), y, np.nan)


@pytest.fixture(scope="module")
def short(apart):
    rng = np.random.default_rng(0)
    born = rng.integers(1925, 1958, 1200)
    return apart.as_panel(
        survey(apart.careers(TRUTH, 1200, 36, rng)[0], born, rng), born, half=born[:, None] % 2
    )


@pytest.mark.parametrize("method", ["map", "ml"])
def test_own_volatility_is_recovered_from_eight_years_with_gaps(apart, short, method):
    fit = bd.MixtureShocks().fit(short, method=method, seed=1)
    assert fit.converged
    assert not fit.cautions
    assert apart.misses(fit, TRUTH)["z"].abs().max() < 3


def test_maximum_likelihood_with_normal_shocks_is_that_of_error_components(short):
    panel = short.residualize("poly(age, 2)")
    ours = bd.MixtureShocks(1, 1, volatility=False, fixed={"profile": 0}).fit(panel, method="ml", seed=1)
    theirs = bd.ErrorComponents.rip(ar_initial=True, mean="zero").fit(panel, method="ml", seed=1)
    assert ours.details["loglik"] == pytest.approx(theirs.process.loglik(panel).sum(), abs=0.01)
    np.testing.assert_allclose(ours.summary().loc["rho", "se"], theirs.summary().loc["rho", "se"], rtol=0.1)
    assert {caution.code: caution.remedy for caution in ours.cautions}["own_volatility"] == {
        "volatility": True
    }


def test_a_weight_counts_as_so_many_people(short):
    frame = short.select(np.arange(short.n_people) < 300).frame
    twice = frame[frame["half"] == 1]
    model = bd.MixtureShocks(2, 1, volatility=False, fixed={"sd_alpha": 0.25}, entry_age=25)
    weighted = model.fit(bd.Panel(frame.eval("w = 1 + half"), weights="w"), method="ml", seed=1)
    repeated = model.fit(bd.Panel(pd.concat([frame, twice.assign(id=-1 - twice["id"])])), method="ml", seed=1)
    np.testing.assert_allclose(weighted.summary()["estimate"], repeated.summary()["estimate"], atol=2e-3)
    assert weighted.process.params["sd_alpha"] == 0.25


def test_a_coarse_filter_is_cautioned_and_its_remedy_works(apart):
    truth = apart.BENCHMARK | {"sd_beta": 0}
    del truth["nonemployment"]
    panel = apart.as_panel(apart.careers(truth, 1000, 20, np.random.default_rng(4))[0])
    fit = bd.MixtureShocks(volatility=False, components=1).fit(panel, seed=1)
    assert [caution.remedy for caution in fit.cautions if caution.code == "coarse_filter"] == [
        {"components": 4}
    ]
    assert not fit.apply_remedies().cautions


@pytest.mark.slow
def test_groups_and_saved_fits_keep_their_origin_and_series(apart, short, tmp_path):
    years = pd.RangeIndex(1940, 1995)
    panel = short.with_series(pd.DataFrame({"recession": years.isin(apart.RECESSIONS)}, years))
    panel = panel.derive(panel.frame.assign(older=(panel.frame.eval("time - age") < 1940) * 1))
    model = bd.MixtureShocks(
        1, 1, volatility=False, varying={"sd_persistent": "recession", "rho": "poly(age, 2)"}
    )
    fit = model.fit_by(panel, "older", seed=1)[1]
    assert fit.process.context["ages"][0] == fit.refit(fit.data).process.context["ages"][0] == 25
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.data.series, panel.series)
    pd.testing.assert_series_equal(loaded.process.loglik(loaded.data), fit.process.loglik(fit.data))
    with pytest.raises(bd.DataError, match="entry_age"):
        model.process(like=panel, rho=0.9, sd_persistent=0.1, sd_transitory=0.1).disclosed(panel, 500)
    fit.save(tmp_path / "public.nc", microdata=False)
    assert (
        bd.load(tmp_path / "public.nc")
        .process.shocks({"recession": 1})
        .equals(fit.process.shocks({"recession": 1}))
    )


@pytest.mark.slow
def test_the_density_without_a_graph_is_that_of_the_pymc_model(apart):
    rng = np.random.default_rng(1)
    y = apart.careers(apart.BENCHMARK, 100, 12, rng)[0]
    panel = apart.as_panel(np.where(rng.random(y.shape) < 0.2, np.nan, y), x=rng.normal(size=y.shape))
    varying = {"persistent": "x", "corr_alpha_beta": "age", "nonemployment": "x"}
    model = bd.MixtureShocks(3, 1, slope=True, nonemployment=True, partial_years=True, varying=varying)
    direct = MixtureDensity(model._likelihood(panel, Run(np.random.SeedSequence(0))))
    graph = GraphDensity(model.to_pymc(panel))
    x = direct.unconstrain(direct.likelihood.free_start(None)) + 0.003 * rng.standard_normal(len(graph.start))
    assert direct(x)[0] == pytest.approx(graph(x)[0], rel=1e-9)
    np.testing.assert_allclose(direct(x)[1], graph(x)[1], rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_the_benchmark_is_recovered(apart):
    panel = apart.as_panel(apart.careers(apart.BENCHMARK, 2000, 36, np.random.default_rng(1))[0])
    fit = BENCHMARK.fit(panel, seed=1)
    assert fit.converged
    assert not fit.cautions
    assert apart.misses(fit, apart.BENCHMARK)["z"].abs().max() < 3


@pytest.mark.study
def test_the_benchmark_is_recovered_without_bias_from_a_large_sample(apart):
    panel = apart.as_panel(apart.careers(apart.BENCHMARK, 30_000, 36, np.random.default_rng(2))[0])
    misses = apart.misses(BENCHMARK.fit(panel, seed=1), apart.BENCHMARK)
    print(misses)
    assert ((misses["z"].abs() < 3) | (misses["share"].abs() < 0.02)).all()


@pytest.mark.slow
def test_a_cyclical_skewness_and_a_job_loss_are_recovered_from_eight_years_with_gaps(apart):
    rng = np.random.default_rng(2)
    born = rng.integers(1925, 1958, 2500)
    lost = rng.random((2500, 36)) < 0.05

    def eta_mean(age, wide):
        # In a recession the wide normal falls by 0.2 against the narrow one, and the mean stays 0.
        return -0.2 * (wide - 0.2) * np.isin(born + age, apart.RECESSIONS) - 0.25 * (lost[:, age - 25] - 0.05)

    truth = TRUTH | {"volatility_persistent": 0.0, "volatility_transitory": 0.0}
    y = survey(apart.careers(truth, 2500, 36, rng, eta_mean)[0], born, rng)
    years = pd.RangeIndex(1940, 1995)
    panel = apart.as_panel(y, born, lost_job=lost * 1).with_series(
        pd.DataFrame({"recession": years.isin(apart.RECESSIONS)}, years)
    )
    fit = bd.MixtureShocks(volatility=False, varying={"persistent": "recession + lost_job"}).fit(
        panel, seed=1
    )
    slopes = {
        "persistent_on": [0, -0.25],
        "mean_persistent_on": [-0.2, 0],
        "sd_persistent_on": [0] * 4,
        "rho": 0.95,
    }
    assert fit.converged
    assert apart.misses(fit, slopes)["z"].abs().max() < 3

    def change(process):
        boom, slump = (process.shocks({"recession": state, "lost_job": 0}) for state in (0, 1))
        return (slump - boom).sel(shock="persistent", statistic="skewness")

    assert fit.interval(change, draws=100)["upper"] < 0


@pytest.mark.slow
def test_long_spells_are_missed_without_them_and_recovered_with_them(apart):
    truth = {name: value for name, value in TRUTH.items() if "volatility" not in name}
    truth |= {"nonemployment": [-3.5, 0.02, -1.5, 0, 2], "sd_propensity": 1.5}
    rng = np.random.default_rng(3)
    y = apart.careers(truth, 1200, 14, rng)[0]
    panel = apart.as_panel(np.where(rng.random(y.shape) < 0.1, np.nan, y))
    fit = bd.MixtureShocks(volatility=False, nonemployment=True).fit(panel, seed=1)
    assert "long_spells" in [caution.code for caution in fit.cautions]
    better = fit.apply_remedies()
    assert better.model.long_spells
    assert not better.cautions
    assert apart.misses(better, truth)["z"].abs().max() < 3


def test_pay_that_is_carried_over_is_cautioned(apart):
    rng = np.random.default_rng(5)
    y = apart.careers(TRUTH, 300, 8, rng)[0]
    y[:, 1::2] = y[:, ::2] - 0.02 + 0.002 * rng.normal(size=(300, 4))
    fit = bd.MixtureShocks(volatility=False).fit(apart.as_panel(y), seed=1)
    assert "unchanged_pay" in [caution.code for caution in fit.cautions]


def calm_and_volatile(calm_sd, volatile_sd):
    """Random walks whose mean is flat, though the calm half of the people lose 4% a year."""
    rng, shape = np.random.default_rng(6), (400, 12)
    calm = rng.random((400, 1)) < 0.5
    growth = np.where(calm, rng.normal(-0.04, calm_sd, shape), rng.normal(0.04, volatile_sd, shape))
    return np.cumsum(growth, axis=1) + 0.3 * rng.normal(size=(400, 1))


def test_a_variance_far_above_the_datas_does_not_hide_behind_its_own_error(apart):
    fit = bd.MixtureShocks(1, 1).fit(apart.as_panel(calm_and_volatile(0.03, 0.25)), seed=1)
    variances = fit.checks.filter(like="variance", axis="index")
    assert (variances["model"] > 10 * variances["data"]).all() and not variances["passed"].any()
    assert "variances" in [caution.code for caution in fit.cautions]


def test_a_profile_that_follows_the_calm_is_cautioned_and_its_remedy_gives_the_mean(apart):
    y = calm_and_volatile(0.05, 0.15)
    fit = bd.MixtureShocks(1, 1).fit(apart.as_panel(y), seed=1)
    assert "mean_profile" in [caution.code for caution in fit.cautions]
    better = fit.apply_remedies()
    assert better.model.volatility and "mean_profile" not in [caution.code for caution in better.cautions]
    np.testing.assert_allclose(better.process.profile(), y.mean(axis=0), atol=0.02)
