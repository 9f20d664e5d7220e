"""Autocovariances, likelihood, smoothing and simulation against the model's equations."""

import numpy as np
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.components import timeline
from bayesdyn.components.covariance import Differences, Levels
from bayesdyn.components.filtering import GaussianFilter

Model = bd.ErrorComponents
NONE = {"intercept": False, "ar": False, "transitory": False}
ALONE = [
    ({"intercept": True}, ["var_alpha"]),
    ({"slope": True}, ["var_beta"]),
    ({"intercept": True, "slope": True}, ["var_alpha", "var_beta", "cov_alpha_beta"]),
    ({"walk": True, "walk_degree": 1}, ["var_walk", "var_walk_powers"]),
    ({"ar": True}, ["rho", "var_ar"]),
    ({"ar": True, "ar_initial": True}, ["rho", "var_ar", "var_ar_initial"]),
    ({"transitory": True}, ["var_transitory"]),
    ({"transitory": True, "ma": True}, ["var_transitory", "theta"]),
]


def matrix(process, length, cohort):
    h = np.arange(length)
    return process.autocovariance(h, h, cohort=cohort).values[np.minimum.outer(h, h), abs(h - h[:, None])]


def assert_sampled_from(y, covariance):
    se = np.sqrt((covariance**2 + np.outer(np.diag(covariance), np.diag(covariance))) / len(y))
    assert (abs(y.T @ y / len(y) - covariance) <= 4.5 * se + 1e-12).all()


@pytest.mark.parametrize("case", [*ALONE, None])
def test_autocovariances_match_an_independent_simulation(case, oracle, full):
    params = oracle.full if case is None else {name: oracle.full[name] for name in case[1]}
    process = full if case is None else Model(**NONE | case[0]).process(**params)
    rng, covariance = np.random.default_rng(0), matrix(process, 10, 1998)
    y = oracle.career(params, 1998, 10, lambda: rng.standard_normal(100_000)).sum(axis=1).T
    assert_sampled_from(y, covariance)
    exact = oracle.impulses(params, 1998, 10).sum(axis=1)
    np.testing.assert_allclose(covariance, exact @ exact.T, atol=1e-14)


def test_simulation_has_the_models_autocovariances(full):
    like = bd.Panel.from_array(np.zeros((60_000, 6)), times=np.arange(2003, 2009), age=np.arange(29, 35))
    assert_sampled_from(full.simulate(like=like, seed=1).wide().y, matrix(full, 10, 1999)[4:, 4:])


def test_likelihood_and_smoother_match_the_multivariate_normal_with_gaps(oracle, full):
    panel = oracle.simulate(oracle.full, 5, 4, 9, seed=1, missing=0.35)
    wide, loglik, smooth = panel.wide(), full.loglik(panel), full.smooth(panel)
    for i, (y, age) in enumerate(zip(wide.y, wide.age, strict=True)):
        h, seen = int(age[0]) - 25, np.flatnonzero(~np.isnan(y))
        parts = oracle.impulses(oracle.full, 2000 - h, h + 9)[h:]
        total = parts.sum(axis=1)[seen]
        assert loglik.iloc[i] == pytest.approx(
            stats.multivariate_normal(cov=total @ total.T).logpdf(y[seen]), abs=1e-10
        )
        expected, span = (
            parts @ total.T @ np.linalg.solve(total @ total.T, y[seen]),
            slice(seen[0], seen[-1] + 1),
        )
        np.testing.assert_allclose(smooth["permanent"][i, span], expected[span, 0], atol=1e-10)
        np.testing.assert_allclose(smooth["persistent"][i, span], expected[span, 1], atol=1e-10)
        np.testing.assert_allclose(smooth["transitory"][i, seen], expected[seen, 2], atol=1e-10)


def numerical(function, theta):
    return (
        np.array([function(theta + step) - function(theta - step) for step in 1e-7 * np.eye(len(theta))])
        / 2e-7
    )


@pytest.mark.parametrize("offset", [0, 0.5])
def test_every_derivative_matches_finite_differences(oracle, full, offset):
    vector, theta = full.vector, full.theta
    people = timeline.careers(oracle.simulate(oracle.full, 4, 3, 8, seed=2, missing=0.3), None, full.context)
    weights = np.random.default_rng(0).normal(size=len(people.y))
    kalman = GaussianFilter.of(vector, people._replace(experience=people.experience + offset), weights)
    expected = numerical(kalman.by_person, theta)[vector.free] * weights
    np.testing.assert_allclose(kalman.scores(theta).T[vector.free], expected, rtol=1e-5, atol=1e-6)
    h, period, lag = (
        v.ravel() for v in np.meshgrid(np.arange(1, 6) + offset, np.arange(2000, 2007), range(4))
    )
    for moments in (Levels(vector, h, period, lag), Differences(vector, h, period, lag)):
        expected = numerical(moments.values, theta)[vector.free]
        np.testing.assert_allclose(moments.jacobian(theta)[vector.free], expected, rtol=1e-6, atol=1e-8)


def test_half_periods_of_experience_agree_in_likelihood_moments_and_simulation(oracle):
    params = {name: value for name, value in oracle.full.items() if "loading" not in name}
    process = Model.lifecycle(ma=True).process(first_age=25, **params)
    like = bd.Panel.from_array(np.zeros((50_000, 4)), times=[0, 2, 4, 6], age=[26, 28, 30, 32])
    panel, h = process.simulate(like=like, seed=3), np.arange(4)
    covariance = process.autocovariance(h + 0.5, h).values[np.minimum.outer(h, h), abs(h - h[:, None])]
    assert_sampled_from(panel.wide().y, covariance)
    np.testing.assert_allclose(
        process.loglik(panel), stats.multivariate_normal(cov=covariance).logpdf(panel.wide().y)
    )


def test_the_decomposition_by_period_matches_the_equations(oracle, full):
    parts = full.variance_decomposition([6], periods=[2005]).values.ravel()
    expected = (oracle.impulses(oracle.full, 1999, 7)[6] ** 2).sum(axis=1)
    np.testing.assert_allclose([parts[0] + parts[1], parts[2], parts[3]], expected)
    np.testing.assert_allclose(
        full.variance_decomposition().sum("component"), full.autocovariance().sel(lag=0)
    )


def test_the_life_cycle_splits_lasting_from_transitory():
    process = Model.canonical().process(first_age=30, var_alpha=0.1, var_walk=0.02, var_transitory=0.05)
    cycle = process.life_cycle(40_000, np.random.default_rng(0))
    assert cycle.ages[0] == 30
    np.testing.assert_allclose(cycle.persistent.var(axis=0), 0.1 + 0.02 * np.arange(40), rtol=0.035)
    np.testing.assert_allclose(cycle.transitory.var(axis=0), 0.05, rtol=0.035)


def test_annual_parameters_match_the_closed_form_for_a_walk():
    # The mean of four quarters of a walk is a walk of 4 times the variance, less a term at lag 0.
    process = Model.canonical().process(var_alpha=0.1, var_walk=0.004, var_transitory=0.06)
    expected = [0.1 + 1.5 * 0.004, 4 * 0.004, 0.06 / 4 - 0.625 * 0.004]
    np.testing.assert_allclose(process.annualize(4), expected, rtol=1e-6)
    np.testing.assert_allclose(process.annualize(4, n=40_000, seed=1)[:2], expected[:2], rtol=0.08)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model(ar=False, ar_initial=True), "ar_initial needs ar=True"),
        (lambda: Model(ar_degree=50), "from 0 to 6"),
        (lambda: Model(loadings="permanant"), "Did you mean 'permanent'"),
        (lambda: Model(slope="no"), "True or False"),
        (lambda: Model(**NONE), "needs a component"),
        (lambda: Model().process(var_alpha=1, rho=0.5), "var_ar, var_transitory"),
        (lambda: Model().process(var_alpha=-1), "is a variance"),
        (lambda: Model().process(var_walk=1), "Unknown parameter"),
        (
            lambda: Model(**NONE | ALONE[2][0]).process(var_alpha=1, var_beta=1, cov_alpha_beta=2),
            "impossible",
        ),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_shared_filter_and_its_stand_ins_give_the_gradient_of_the_weighted_sum(oracle, full):
    people = timeline.careers(
        oracle.simulate(oracle.full, 2, 200, 5, seed=2, missing=0.1), None, full.context
    )
    rng, theta, free = np.random.default_rng(0), full.theta, full.vector.free
    kalman = GaussianFilter.of(full.vector, people, rng.exponential(size=len(people.y)))
    shift = rng.normal(size=5)
    whole, few = kalman.shifted(shift), kalman.compressed().shifted(shift)
    assert len(few.y) < len(whole.y) / 2
    assert few.total(theta) == pytest.approx(whole.total(theta), rel=1e-12)
    for each in (whole, few):
        np.testing.assert_allclose(
            each.gradient(theta)[free], numerical(whole.total, theta)[free], 1e-5, 1e-3
        )
    by_mean = numerical(lambda means: whole.shifted(means).total(theta), np.zeros(5))
    np.testing.assert_allclose(few.mean_scores(theta).sum(axis=0), by_mean, rtol=1e-5)


def test_a_forecast_is_normal_conditioning(oracle, full):
    panel = oracle.simulate(oracle.full, 3, 2, 6, seed=1, missing=0.3)
    paths, wide = full.forecast(panel, horizon=3, draws=40_000, seed=0), panel.wide()
    assert paths.dims == ("person", "draw", "horizon")
    for y, age, drawn in zip(wide.y, wide.age, paths.values, strict=True):
        h, past = int(age[0]) - 25, np.flatnonzero(~np.isnan(y))
        effects = oracle.impulses(oracle.full, 2000 - h, h + 9)[h:].sum(axis=1)
        known, unknown = effects[past], effects[past[-1] + 1 : past[-1] + 4]
        projection = unknown @ np.linalg.pinv(known)
        left = unknown - projection @ known
        assert_sampled_from(drawn - projection @ y[past], left @ left.T)


def test_replace_keeps_the_constants_and_refuses_what_is_impossible():
    process = Model.hip().fit(bd.datasets.nlsy(), seed=1).process
    changed = process.replace(rho=0.9)
    assert (changed.params["rho"], changed.context) == (0.9, process.context)
    for change, message in [
        ({"rh": 1}, "'rho'"),
        ({"var_ar": -1}, "between 0"),
        ({"cov_alpha_beta": 9}, "imposs"),
    ]:
        with pytest.raises(ValueError, match=message):
            process.replace(**change)
