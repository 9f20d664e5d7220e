"""Each extension recovers a known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import lsq_linear

import bayesdyn as bd
from bayesdyn import matching
from bayesdyn.matching.heteroskedastic import refit

TAU = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


@pytest.mark.parametrize("dependence", [0.0, 0.6])
def test_heteroskedastic_deconvolution_with_weights(dependence):
    rng = np.random.default_rng(0)
    u = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, dependence], [dependence, 1]], 1200))
    effect, se = stats.gamma(2, scale=0.7).ppf(u[:, 0]), 0.4 + 0.9 * u[:, 1]
    y, weights = effect + se * rng.normal(size=1200), np.arange(1200) >= 200
    y[:200] += 30
    found = matching.heteroskedastic_deconvolution(y, se, weights=weights, permutations=3, repeats=1, seed=0)
    truth = np.quantile(effect, TAU)
    assert np.abs(np.quantile(y[200:], TAU) - truth).max() > 0.4
    np.testing.assert_allclose(found.quantiles(TAU).sel(factor="effect"), truth, atol=0.2)
    assert found.rank_correlation().iloc[0, 1] == pytest.approx(stats.spearmanr(effect, se)[0], abs=0.12)


def test_the_papers_heteroskedastic_estimator_recovers_the_effects():
    rng = np.random.default_rng(0)
    effect, se = rng.gamma(2, 0.7, 1200), rng.uniform(0.4, 1.3, 1200)
    y = effect + se * rng.normal(size=1200)
    found = matching.heteroskedastic_deconvolution(y, se, method="paper", permutations=3, seed=0)
    np.testing.assert_allclose(found.quantiles(TAU).sel(factor="effect"), np.quantile(effect, TAU), atol=0.2)


def test_the_papers_heteroskedastic_update_equals_a_general_solver():
    y, se, noise = np.random.default_rng(0).normal([[0], [2], [0]], size=(3, 12))
    # The unknowns are the first effect, the steps between effects, and S.
    design = np.block([[np.tri(12), np.diag(noise)], [np.zeros((12, 12)), 3 * np.eye(12)]])
    lower = np.r_[-np.inf, np.zeros(11), np.full(12, -np.inf)]
    best = lsq_linear(design, np.r_[y, 3 * se], (lower, np.inf), "bvls").x
    np.testing.assert_allclose(refit(y, se, noise, 9), [best[:12].cumsum(), best[12:]], atol=1e-9)


def test_random_coefficients():
    rng = np.random.default_rng(0)
    covariance = np.array([[1, 0.3], [0.3, 0.25]])
    x, w = rng.multivariate_normal([1, 2], covariance, 1500), rng.normal(0.5, 2, 1500)
    found = matching.random_coefficients(x[:, 0] + w * x[:, 1], w, permutations=2, seed=0)
    np.testing.assert_allclose(found.quantiles(TAU), np.quantile(x, TAU, axis=0).T, atol=0.2)
    assert found.points.corr().iloc[0, 1] == pytest.approx(0.6, abs=0.15)


def test_block_factors_with_a_dependence_that_covariances_miss():
    rng = np.random.default_rng(0)
    level = rng.uniform(-1.7, 1.7, 1200)
    slope = 0.6 * (level**2 - 1.7**2 / 3)
    loadings = np.column_stack([np.ones(4), np.arange(4) - 1.5, np.eye(4)])
    y = np.column_stack([level, slope, 0.4 * rng.normal(size=(1200, 4))]) @ loadings.T
    found = matching.block_factors(y, loadings, [[0, 1]], permutations=2, seed=0)
    np.testing.assert_allclose(
        found.quantiles(TAU)[:2], np.quantile([level, slope], TAU, axis=1).T, atol=0.15
    )
    assert np.corrcoef(found.points["X1"] ** 2, found.points["X2"])[0, 1] > 0.9
    with pytest.raises(ValueError, match="do not identify"):
        matching.block_factors(y, loadings, [[0, 1], [2, 3, 4, 5]])


def test_finite_mixture():
    rng = np.random.default_rng(0)
    first = rng.random(500) < 0.3
    y = np.where(first[:, None], rng.normal(-1, 1, (500, 3)), rng.normal(1, 1, (500, 3)))
    found = matching.finite_mixture(y, permutations=3, seed=0)
    assert found.shares[1] == pytest.approx(first.mean(), abs=0.06)
    by_group = found.quantiles(TAU).to_numpy().reshape(2, 3, -1).mean(axis=1)
    np.testing.assert_allclose(by_group, stats.norm.ppf(TAU, [[-1], [1]]), atol=0.25)


def test_bad_input():
    y = np.random.default_rng(0).normal(size=60)
    with pytest.raises(bd.DataError, match="se must be positive"):
        matching.heteroskedastic_deconvolution(y, y)
    with pytest.raises(bd.DataError, match="row 3"):
        matching.random_coefficients(np.where(np.arange(60) == 3, np.nan, y), y)
    with pytest.raises(bd.DataError, match="three values"):
        matching.random_coefficients(y, y > 0)
    with pytest.raises(bd.DataError, match="3 outcomes"):
        matching.finite_mixture(np.c_[y, y])
    with pytest.warns(bd.ConvergenceWarning, match="varies less"):
        matching.heteroskedastic_deconvolution(y, np.full(60, 5.0), permutations=1, seed=0)


def test_a_constant_slope_is_not_given_a_spread():
    rng = np.random.default_rng(0)
    w = rng.normal(size=1000)
    y = 1 + 2 * w + rng.normal(size=1000)
    with pytest.warns(bd.ModelWarning, match="cannot be told from a constant"):
        found, paper = (
            matching.random_coefficients(y, w, permutations=1, rescale=rescale, seed=0)
            for rescale in (True, False)
        )
    np.testing.assert_allclose(found.points.std(), [1, 0], atol=0.15)
    assert paper.points["slope 1"].std() > 0.3
    varied = matching.random_coefficients(y + w * rng.normal(size=1000), w, permutations=1, seed=0)
    assert not varied.cautions
    np.testing.assert_allclose(varied.points.std(), [1, 1], atol=0.15)


def test_bands_match_the_error_of_a_regression(tmp_path):
    rng = np.random.default_rng(0)
    w = rng.normal(size=200)
    y = rng.normal(size=200) + w * rng.normal(2, 1.5, 200)
    found = matching.random_coefficients(y, w, permutations=1, seed=0).bootstrap(80, seed=0)
    _, lower, upper = found.summary().loc["mean of slope 1"]
    robust = sm.OLS(y, sm.add_constant(w)).fit(cov_type="HC0").bse[1]
    assert upper - lower == pytest.approx(2 * 1.96 * robust, rel=0.25)
    page = found.report(tmp_path / "report.html").read_text("utf-8")
    assert "80 bootstrap replicates" in page and f"{upper:.3g}" in page


@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
@pytest.mark.parametrize("kind", ["heteroskedastic", "blocks", "mixture"])
def test_each_extension_is_bootstrapped_and_saved(kind, tmp_path):
    rng = np.random.default_rng(0)
    y = 4 * (rng.random((60, 1)) < 0.5) + rng.normal(size=(60, 3))
    estimator, arguments = {
        "heteroskedastic": (matching.heteroskedastic_deconvolution, (y[:, 0], rng.uniform(0.5, 1, 60))),
        "blocks": (matching.block_factors, (y, np.c_[np.ones(3), np.eye(3)], [[1, 2]])),
        "mixture": (matching.finite_mixture, (y,)),
    }[kind]
    found = estimator(*arguments, permutations=1, seed=0).bootstrap(3, seed=0)
    found.save(tmp_path / "sample.nc")
    loaded = matching.LatentSample.load(tmp_path / "sample.nc")
    assert loaded.summary().equals(found.summary())
    assert (loaded.summary().filter(like="s.d.", axis=0).eval("upper - lower") > 0).all()
    with pytest.raises(bd.DataError, match="not saved"):
        loaded.bootstrap(2)
    (tmp_path / "other.nc").write_text("not a sample")
    with pytest.raises(bd.FormatError):
        matching.LatentSample.load(tmp_path / "other.nc")
