"""The chain seen through noise, against normal algebra and against simulations written apart from it."""

import numpy as np
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.copula import checks

RHO = 0.9
NOISE = 0.5
SIGNAL = 1 / (1 + NOISE**2)
OUTLIERS = {"transitory_sd": 0.2, "outlier_chance": 0.15, "outlier_mean": -0.8, "outlier_sd": 1.2}
MODEL = bd.RankCopula("gaussian", individual_effects=False, transitory=True)


def correlations(periods):
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    return np.where(lags == 0, 1.0, SIGNAL * RHO**lags)


def normal_ranks(people, periods):
    return np.random.default_rng(0).multivariate_normal(np.zeros(periods), correlations(periods), people)


def test_normal_noise_gives_the_normal_slope_transitions_and_likelihood():
    process = MODEL.process(correlation=RHO, transitory_sd=NOISE)
    np.testing.assert_allclose(process.mobility([-2, 0, 1]), SIGNAL * RHO, atol=1e-3)
    cut = stats.norm.ppf(0.2)
    staying = stats.multivariate_normal(cov=correlations(4), seed=0).cdf(np.full(4, cut)) / 0.2
    assert process.stay_probability(horizon=3)[-1] == pytest.approx(staying, abs=2e-3)
    ends = stats.multivariate_normal(cov=correlations(4)[::3, ::3]).cdf([cut, cut]) / 0.2
    assert process.transition_matrix(horizon=3)[0, 0] == pytest.approx(ends, abs=2e-3)

    z = normal_ranks(50, 6)
    y = stats.logistic(scale=np.sqrt(3) / np.pi).ppf(stats.norm.cdf(z))
    y[:, 2:4] = np.nan
    seen = [0, 1, 4, 5]
    exact = stats.multivariate_normal(cov=correlations(6)[np.ix_(seen, seen)]).logpdf(z[:, seen])
    exact -= stats.norm.logpdf(z[:, seen]).sum(axis=1)
    panel = bd.Panel.from_array(y)
    independent = MODEL.process(correlation=0.0, transitory_sd=0.0)
    np.testing.assert_allclose(process.loglik(panel) - independent.loglik(panel), exact, atol=0.02)


def test_noise_with_outliers_matches_a_simulation_by_hand():
    rng = np.random.default_rng(0)
    chain = rng.standard_normal((200_000, 4))
    for t in range(1, 4):
        chain[:, t] = RHO * chain[:, t - 1] + np.sqrt(1 - RHO**2) * chain[:, t]
    outliers = (rng.random(chain.shape) < 0.15) * rng.normal(-0.8, 1.2, chain.shape)
    z = stats.norm.ppf(stats.rankdata(chain + rng.normal(0, 0.2, chain.shape) + outliers, axis=0) / 200_001)
    process = MODEL.process(correlation=RHO, **OUTLIERS)

    def staying(ranks):
        low = ranks < stats.norm.ppf(0.2)
        return low.all(axis=1).sum() / low[:, 0].sum()

    assert process.stay_probability(horizon=3)[-1] == pytest.approx(staying(z), abs=0.01)
    simulated = process.simulate(20_000, 4, seed=0).wide_column("rank")
    assert staying(simulated) == pytest.approx(staying(z), abs=0.025)
    near = np.abs(z[:, :-1] + 1.5) < 0.1
    assert process.expected_rank(-1.5) == pytest.approx(z[:, 1:][near].mean(), abs=0.025)
    paths = process.paths(20_000, 2, start=-1.5, seed=0).sel(variable="rank")
    assert paths[:, 1].mean() == pytest.approx(z[:, 1:][near].mean(), abs=0.025)
    rise = process.expected_rank([-1.55, -1.45]).diff("rank").item() / 0.1
    assert process.mobility(-1.5) == pytest.approx(rise, abs=0.01)


@pytest.mark.parametrize("effects", [False, True])
def test_forecasts_and_life_cycles_use_the_noise(effects):
    model = bd.RankCopula("gaussian", individual_effects=effects, transitory=True)
    ranks = normal_ranks(3000, 2)
    shape = bd.RankCopula("gaussian", individual_effects=False).fit(bd.Panel.from_array(ranks)).process.params
    normal = {"residual_mixture": shape["residual_mixture"], "period_scale": shape["period_scale"].mean()}
    process = model.process(
        correlation=RHO, transitory_sd=NOISE, **normal, **{"effect_sd": 1.0} if effects else {}
    )
    covariance = correlations(7) + effects
    y = np.random.default_rng(1).multivariate_normal(np.zeros(7), covariance, 200)
    paths = process.forecast(bd.Panel.from_array(y[:, :5]), horizon=2, draws=1000, seed=1).to_numpy()
    weights = np.linalg.solve(covariance[:5, :5], covariance[:5, 5:])
    assert np.std(paths.mean(axis=1) - y[:, :5] @ weights) < 0.06
    variance = np.diag(covariance[5:, 5:] - covariance[5:, :5] @ weights)
    np.testing.assert_allclose(paths.var(axis=1).mean(axis=0), variance, rtol=0.08)
    assert process.life_cycle(10_000, np.random.default_rng(0)).transitory.var() == pytest.approx(
        1 - SIGNAL, rel=0.1
    )


def test_the_fit_finds_the_chain_behind_the_noise():
    fit = MODEL.fit(bd.Panel.from_array(normal_ranks(3000, 7)))
    assert np.tanh(fit.process.params["dependence"][0]) == pytest.approx(RHO, abs=0.02)
    assert fit.process.mobility(0.0) == pytest.approx(SIGNAL * RHO, abs=0.02)
    assert not fit.cautions


def test_the_remedy_for_staying_cures_it_on_the_bundled_panel():
    with pytest.warns(bd.ModelWarning):
        fit = bd.RankCopula(individual_effects=False).fit(bd.datasets.nlsy())
    assert [(caution.code, caution.remedy) for caution in fit.cautions] == [("staying", {"transitory": True})]
    assert not fit.checks["passed"].all()
    cured = fit.apply_remedies()
    assert not cured.cautions
    seen = cured.tables[checks.STAYING].loc[5, "data"]
    assert cured.checks["data"].iloc[-1] == seen
    assert cured.process.stay_probability(horizon=5)[-1] == pytest.approx(seen, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("effects", [False, True])
def test_the_bands_of_the_mode_hold_the_truth_and_are_saved(effects, tmp_path):
    y = normal_ranks(1500, 8) + effects * np.random.default_rng(1).standard_normal((1500, 1))
    model = bd.RankCopula("gaussian", individual_effects=effects, transitory=True)
    fit = model.fit(bd.Panel.from_array(y), method="map", seed=1)
    band = fit.interval(lambda p: p.mobility(0.0), draws=100)
    assert band["lower"] < SIGNAL * RHO < band["upper"] < band["lower"] + (0.4 if effects else 0.06)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_bad_noise_is_refused():
    with pytest.raises(ValueError, match="needs a value of transitory_sd"):
        MODEL.process(correlation=RHO)
    with pytest.raises(ValueError, match="outlier_chance must be"):
        MODEL.process(correlation=RHO, transitory_sd=0.1, outlier_chance=1.5)
    with pytest.raises(ValueError, match="jackknife cannot"):
        bd.RankCopula(transitory=True).fit(bd.datasets.nlsy(), jackknife=True)
