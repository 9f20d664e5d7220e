"""Defaults and bands on short panels with individual effects, simulated apart from the product."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.copula import checks

GAUSSIAN = bd.RankCopula("gaussian")


def autoregression(rng, people, periods, rho):
    z = rng.standard_normal((people, periods))
    for t in range(1, periods):
        z[:, t] = rho * z[:, t - 1] + np.sqrt(1 - rho**2) * z[:, t]
    return z


def earnings(rng, people, periods, rho):
    return 0.3 * autoregression(rng, people, periods, rho) + 0.4 * rng.standard_normal((people, 1))


def slope(process):
    return process.mobility(0.0)


@pytest.mark.parametrize("rho", [0.5, 0.8])
@pytest.mark.parametrize("copula", ["sieve", "gaussian"])
def test_the_default_recovers_persistence_from_six_periods(copula, rho):
    fit = bd.RankCopula(copula).fit(bd.Panel.from_array(earnings(np.random.default_rng(0), 3000, 6, rho)))
    assert slope(fit.process) == pytest.approx(rho, abs=0.04)
    assert slope(fit.process.demeaned()) < rho - 0.3
    assert fit.process.params["effect_sd"] == pytest.approx(0.4, abs=0.03)
    assert fit.process.params["period_scale"] == pytest.approx(0.3 * np.sqrt(2 / np.pi), rel=0.12)
    assert fit.converged
    assert not fit.cautions


def test_skewed_residuals_whose_spread_grows_do_not_mislead_it():
    rng = np.random.default_rng(0)
    residual = stats.gamma(4).ppf(stats.norm.cdf(autoregression(rng, 4000, 7, 0.7))) - 4
    y = np.linspace(0.1, 0.2, 7) * residual + 0.4 * rng.standard_normal((4000, 1))
    assert slope(GAUSSIAN.fit(bd.Panel.from_array(y)).process) == pytest.approx(0.7, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "params"),
    [
        ({"copula": "plackett"}, {"odds_ratio": 12}),
        ({"innovations": "flexible"}, {"rho": 1.0, "mixture_weight": [0.7, 0.3], "mixture_sd": [0.5, 1.65]}),
    ],
)
def test_the_other_copulas_are_corrected_too(settings, params):
    model = bd.RankCopula(**settings)
    truth = model.process(effect_sd=1.0, **params)
    fit = model.fit(truth.simulate(3000, 6, seed=0))
    assert slope(fit.process) == pytest.approx(slope(truth).item(), abs=0.04)


def test_the_papers_estimator_remains_with_a_caution_and_scores_as_the_default_does():
    panel = bd.Panel.from_array(earnings(np.random.default_rng(0), 500, 6, 0.8))
    with pytest.warns(bd.ModelWarning, match="too low by about 0.[23]"):
        paper = bd.RankCopula("gaussian", correct_bias=False).fit(panel)
    assert slope(paper.process) == pytest.approx(0.29, abs=0.04)
    default = GAUSSIAN.fit(panel).process
    pd.testing.assert_series_equal(default.loglik(panel), paper.process.loglik(panel))
    assert slope(GAUSSIAN.process(panel, **default.params)) == slope(default)
    assert default.replace(dependence=0.0).copula_loglik(panel).abs().max() < 1e-12


@pytest.mark.parametrize("copula", ["gaussian", "plackett", "sieve"])
@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
def test_no_draw_reverses_a_large_gap_between_groups(copula):
    rng = np.random.default_rng(0)
    college = np.arange(1000) % 2
    y = earnings(rng, 1000, 10, np.where(college, 0.8, 0.4))
    panel = bd.Panel.from_array(y).with_y(y, college=np.broadcast_to(college[:, None], y.shape))
    fit = bd.RankCopula(copula, mobility="college").fit(panel, method="map", seed=0)

    band = fit.interval(lambda p: p.mobility(0.0, {"college": 1}) - p.mobility(0.0, {"college": 0}))
    assert band["lower"].item() > 0.2
    assert fit.summary().loc["mobility_index[college]", "se"] == pytest.approx(0, abs=1e-9)


def test_unequal_attrition_invents_no_gap():
    rng = np.random.default_rng(0)
    college = np.arange(6000)[:, None] % 2
    y = earnings(rng, 6000, 10, 0.7)
    y[:, 2:][np.cumsum(rng.random((6000, 8)) < np.where(college, 0.03, 0.15), axis=1) > 0] = np.nan
    panel = bd.Panel.from_array(y)
    panel = panel.with_y(y, college=np.broadcast_to(college, y.shape))

    def gap(process):
        return process.mobility(0.0, {"college": 1}) - process.mobility(0.0, {"college": 0})

    process = bd.RankCopula("gaussian", mobility="college").fit(panel).process
    assert gap(process.demeaned()) > 0.03
    assert abs(gap(process)) < 0.02


@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
@pytest.mark.parametrize("correct_bias", [True, False])
def test_a_parametric_bootstrap_is_centred_on_its_estimate(correct_bias):
    panel = bd.Panel.from_array(earnings(np.random.default_rng(0), 1000, 8, 0.8))
    fit = bd.RankCopula("gaussian", correct_bias=correct_bias).fit(panel)
    drawn = [slope(process).item() for process in fit.bootstrap(5, kind="parametric", seed=1).processes()]
    assert np.mean(drawn) == pytest.approx(slope(fit.process).item(), abs=0.03)


def test_persistence_beyond_any_stationary_process_is_cautioned():
    rng = np.random.default_rng(0)
    trends = rng.standard_normal((500, 1)) * np.arange(8) + 0.3 * rng.standard_normal((500, 8))
    with pytest.warns(bd.ModelWarning) as caught:
        GAUSSIAN.fit(bd.Panel.from_array(trends))
    assert any("correction for individual effects" in str(w.message) for w in caught)


def test_leaving_after_low_earnings_is_cautioned():
    rng = np.random.default_rng(0)
    y = earnings(rng, 2000, 8, 0.5)
    leaves = rng.random(y.shape) < np.where(y < np.quantile(y, 0.2), 0.4, 0.02)
    y[:, 1:][np.cumsum(leaves, axis=1)[:, :-1] > 0] = np.nan
    with pytest.warns(bd.ModelWarning, match="after a fall in earnings"):
        GAUSSIAN.fit(bd.Panel.from_array(y))


def test_staying_in_the_data_stands_beside_the_models():
    panel = bd.datasets.nlsy()
    model = bd.RankCopula("gaussian", individual_effects=False, controls="1")
    with pytest.warns(bd.ModelWarning, match="bottom fifth for 5 years"):
        fit = model.fit(panel)
    low = stats.rankdata(panel.wide().y, axis=0) / 546 < 0.2
    seen = np.concatenate([low[low[:, t], t + 1 : t + 6].all(axis=1) for t in range(3)]).mean()
    table = fit.tables[checks.STAYING]
    assert table.loc[5, "data"] == pytest.approx(seen)
    np.testing.assert_allclose(table["model"], fit.process.stay_probability(horizon=5), atol=0.025)
    assert f"{seen:.0%}" in " ".join(model.findings(fit))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
@pytest.mark.parametrize("effects", [True, False])
@pytest.mark.long
def test_the_errors_of_the_mode_are_those_of_the_bootstrap(effects):
    model = bd.RankCopula("gaussian", individual_effects=effects)
    panel = bd.datasets.nlsy()
    mode = model.fit(panel, method="map", seed=1).summary().iloc[0]
    resampled = model.fit(panel).bootstrap(50, seed=1).summary().iloc[0]
    assert mode["estimate"] == pytest.approx(resampled["estimate"], abs=0.2 * resampled["se"])
    assert mode["se"] == pytest.approx(resampled["se"], rel=0.3)


@pytest.mark.slow
def test_the_posterior_is_corrected_and_keeps_its_own_draws_for_loo(tmp_path):
    panel = bd.Panel.from_array(earnings(np.random.default_rng(0), 1000, 6, 0.8))
    fit = GAUSSIAN.sample(panel, seed=1)
    band = fit.interval(slope, draws=200)
    assert fit.converged
    assert 0.7 < band["lower"] < 0.8 < band["upper"] < 0.9
    expected = fit.process.loglik(panel).sum()
    assert fit.idata["log_likelihood"]["y"].sum("person").mean() == pytest.approx(expected, abs=3)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_plackett_is_cautioned_on_normal_ranks_and_not_on_its_own():
    model = bd.RankCopula("plackett")
    normal = bd.Panel.from_array(earnings(np.random.default_rng(0), 3000, 8, 0.5))
    with pytest.warns(bd.ModelWarning, match="Plackett's copula has the wrong shape"):
        model.fit(normal, seed=0)
    own = model.process(effect_sd=1.0, odds_ratio=6.0).simulate(3000, 8, seed=0)
    assert not model.fit(own, seed=0).cautions


@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
@pytest.mark.parametrize(
    "name", ["skewed", *(pytest.param(name, marks=pytest.mark.slow) for name in ("noise", "bent"))]
)
def test_skewed_shocks_and_noise_do_not_pass_for_mobility(name):
    truth = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "copula_correction.py"))["TRUTHS"][
        name
    ]
    fit = bd.RankCopula().fit(truth.panel(np.random.default_rng(0)))
    np.testing.assert_allclose(fit.process.mobility([-1.28, 0, 1.28]), truth.mobility(30_000), atol=0.12)


@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
def test_ids_do_not_move_the_estimate_on_a_ragged_panel():
    rng = np.random.default_rng(0)
    y = earnings(rng, 200, 6, 0.6)
    y[rng.random(y.shape) < 0.15] = np.nan
    one, other = (GAUSSIAN.fit(bd.Panel.from_array(rows)) for rows in (y, rng.permutation(y)))
    assert slope(one.process) == pytest.approx(slope(other.process).item(), abs=1e-4)
    pd.testing.assert_frame_equal(one.checks, other.checks, atol=1e-3)


@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
def test_the_remedy_for_the_jackknife_is_the_default_correction():
    panel = bd.Panel.from_array(earnings(np.random.default_rng(0), 300, 8, 0.8))
    fit = bd.RankCopula("gaussian", correct_bias=False).fit(panel, jackknife=True)
    assert [caution.code for caution in fit.cautions] == ["effects_bias"]
    cured = fit.apply_remedies()
    assert cured.process.corrected
    assert not cured.cautions
