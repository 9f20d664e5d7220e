"""The process against quadrature, closed forms, numerical derivatives and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import bayesdyn as bd

AT = {"age": 48, "school": "b"}


def test_every_copula_has_uniform_margins(process):
    z, points = np.arange(-6.5, 6.5, 0.01), [0.001, 0.1, 0.5, 0.8, 0.995]
    weights = 0.01 * stats.norm.pdf(z)
    np.testing.assert_allclose(weights @ process.copula_density(ndtr(z), points, AT).values, 1, atol=1e-6)
    np.testing.assert_allclose(process.copula_density(points, ndtr(z), AT).values @ weights, 1, atol=1e-6)


@pytest.mark.parametrize("slope", [-0.7, 0.0, 0.5, 3.0, 8.0])
def test_a_linear_rho_gives_the_gaussian_copula(slope):
    r, u = slope / np.hypot(1, slope), np.array([0.001, 0.05, 0.3, 0.5, 0.9, 0.999])
    z = np.stack(np.meshgrid(ndtri(u), ndtri(u), indexing="ij"), axis=-1)
    exact = stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(z) / stats.norm.pdf(z).prod(axis=-1)
    for process in (bd.RankCopula().process(rho=slope), bd.RankCopula("gaussian").process(correlation=r)):
        np.testing.assert_allclose(process.copula_density(u, u), exact, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(process.copula_density(u[:, None], u), exact, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(process.mobility(), r, atol=1e-7)


def test_plackett_has_its_odds_ratio_at_every_cut():
    matrix = bd.RankCopula("plackett").process(odds_ratio=30).transition_matrix(5).values
    for i, j in [(1, 1), (2, 4), (3, 2)]:
        odds = matrix[:i, :j].sum() * matrix[i:, j:].sum() / (matrix[:i, j:].sum() * matrix[i:, :j].sum())
        assert odds == pytest.approx(30, rel=1e-5)


def test_the_tilted_marginal_averages_to_the_standard_normal(truth, fit, people):
    counts = people.frame.groupby(["age", "school"]).size()
    profiles, z = counts.index.to_frame(index=False), np.arange(-7, 7, 0.005)
    for process in (truth, fit.process):
        density = process.marginal_density(z, profiles).values
        np.testing.assert_allclose(counts.values @ density / counts.sum(), stats.norm.pdf(z), atol=1e-10)
        np.testing.assert_allclose(density.sum(axis=1) * 0.005, 1, atol=1e-5)
        assert np.ptp(density @ z * 0.005) > 1


def test_both_mobility_measures_match_numerical_derivatives(process):
    z, h, tau = np.array([-2.13, -0.5, 0.07, 1.5]), 1e-5, [0.1, 0.5, 0.95]
    mean = (process.expected_rank(z + h, AT).values - process.expected_rank(z - h, AT).values) / (2 * h)
    np.testing.assert_allclose(process.mobility(z, AT), mean, atol=1e-6)
    up, down = (process.quantiles(z + d, AT, tau=tau).values for d in (h, -h))
    np.testing.assert_allclose(process.mobility(z, AT, tau=tau), (up - down) / (2 * h), atol=1e-6)


def test_quantiles_and_means_match_the_integrated_density(process):
    z = np.arange(-7, 7, 0.002)
    now, last = (process.marginal_density(z, AT | {"age": age}).values for age in (48, 47))
    u, v = (np.clip(0.002 * (np.cumsum(g) - g / 2), 1e-13, 1 - 1e-13) for g in (now, last))
    density = now * process.copula_density(u, np.interp(-0.8, z, v), AT).values
    assert process.expected_rank(-0.8, AT) == pytest.approx(0.002 * density @ z, abs=2e-4)
    expected = np.interp([0.1, 0.5, 0.9], 0.002 * (np.cumsum(density) - density / 2), z)
    np.testing.assert_allclose(process.quantiles(-0.8, AT, tau=[0.1, 0.5, 0.9]), expected, atol=2e-4)


def test_ranks_simulated_with_covariates_stay_standard_normal(process, people):
    ranks = np.array([process.simulate(like=people, seed=s).frame["rank"] for s in range(12)])
    # One period of each person, so that the draws are independent.
    chosen = 8 * np.arange(900) + np.arange(900) % 8
    assert stats.kstest(ranks[:, chosen].ravel(), "norm").pvalue > 0.001
    assert ranks.std() == pytest.approx(1, abs=0.015)


def test_transitions_and_staying_match_simulated_paths(process):
    paths = process.paths(150_000, 4, AT | {"age": 47}, seed=0).sel(variable="percentile").values
    fifth = (paths // 20).astype(int)
    for horizon in (1, 3):
        observed = pd.crosstab(fifth[:, 0], fifth[:, horizon], normalize="index").values
        matrix = process.transition_matrix(5, AT, horizon=horizon)
        np.testing.assert_allclose(matrix, observed, atol=0.013)
        np.testing.assert_allclose(matrix.sum("destination"), 1, atol=1e-10)
    stayed = np.cumprod(fifth[fifth[:, 0] == 0, 1:] == 0, axis=1).mean(axis=0)
    np.testing.assert_allclose(process.stay_probability(AT, horizon=3), stayed, atol=0.013)


def test_gaussian_transitions_compound():
    far = bd.RankCopula().process(rho=2.0).transition_matrix(10, horizon=4)
    near = bd.RankCopula("gaussian").process(correlation=(2 / np.sqrt(5)) ** 4).transition_matrix(10)
    np.testing.assert_allclose(far, near, atol=1e-6)


@pytest.mark.parametrize("lag", [1, 2, 4])
def test_the_likelihood_is_a_density_of_y_across_gaps(process, lag):
    y = np.arange(-14, 14, 0.02)

    def rows(values, step):
        return pd.DataFrame(
            {"id": range(len(y)), "time": 2001 + step, "age": 40 + step, "school": "c", "y": values}
        )

    first = process.loglik(bd.Panel(rows(y, 0))).values
    assert 0.02 * np.exp(first).sum() == pytest.approx(1, abs=1e-4)
    given = process.loglik(bd.Panel(rows(0.4, 0))).values
    both = process.loglik(bd.Panel(pd.concat([rows(0.4, 0), rows(y, lag)]))).values
    assert 0.02 * np.exp(both - given).sum() == pytest.approx(1, abs=3e-4)


def test_gaps_are_integrated_over_as_in_a_gaussian_autoregression():
    process = bd.RankCopula(individual_effects=False).process(rho=2.0)
    times, y = np.array([0, 1, 3, 8]), np.random.default_rng(0).normal(size=(20, 4)) * 0.5
    logistic = stats.logistic(scale=np.sqrt(3) / np.pi)
    z, covariance = ndtri(logistic.cdf(y)), (2 / np.sqrt(5)) ** np.abs(times[:, None] - times)
    exact = stats.multivariate_normal(cov=covariance).logpdf(z)
    exact += (logistic.logpdf(y) - stats.norm.logpdf(z)).sum(axis=1)
    np.testing.assert_allclose(process.loglik(bd.Panel.from_array(y, times=times)), exact, atol=1e-4)


def test_the_tabulated_likelihood_matches_the_exact_density(process):
    rng = np.random.default_rng(0)
    past = rng.normal(size=200)
    for score in (-1.7, 0.3):
        now = process._copula.draw(past, score, rng)
        error = process._copula.loglik(now, past, score) - process._copula.log_density(now, past, score)
        assert np.abs(error).mean() < 1e-3


def test_wage_ranks_match_the_data_and_their_derivative(fit, panel):
    process, frame = fit.process, panel.frame.query("time == 2004")
    y = process.paths(1, 1, {"time": 2004} | AT, start=0.7).sel(variable="y").item()
    assert ndtr(process.wage_rank(0.7, AT, time=2004)) == pytest.approx((frame["y"] < y).mean(), abs=0.03)
    assert process.wage_rank(0.7, AT, effect=0.3) > process.wage_rank(0.7, AT) + 0.3
    up, down = (process.wage_quantiles(0.5 + d, AT).values for d in (1e-4, -1e-4))
    np.testing.assert_allclose(
        process.wage_quantiles(0.5, AT, derivative=True), (up - down) / 2e-4, rtol=1e-4
    )


def test_profiles_are_labelled_and_checked(truth):
    both = truth.mobility(at={"young": {"age": 25, "school": "a"}, "old": AT})
    assert both.dims == ("profile", "rank")
    np.testing.assert_array_equal(both.sel(profile="old"), truth.mobility(at=AT))
    with pytest.raises(bd.DataError, match="needs age, school"):
        truth.mobility(at={"age": 30})
    with pytest.raises(bd.DataError, match="never saw"):
        truth.mobility(at={"age": 30, "school": "z"})
    with pytest.raises(ValueError, match="between 0 and 1"):
        truth.quantiles(tau=50)
    with pytest.raises(ValueError, match="Did you mean 'effect_sd'"):
        bd.RankCopula().process(rho=1, effect_s=1)


def test_a_life_cycle_covers_every_age(fit):
    cycle = fit.process.life_cycle(2000, np.random.default_rng(0))
    np.testing.assert_array_equal(cycle.ages, np.arange(22, 62))
    assert cycle.persistent.std() == pytest.approx(0.5, rel=0.1)
