"""Partial years, shocks within periods, fixed and shared parameters, and weights, on truths written apart."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayesdyn as bd
from bayesdyn.components import timeline
from bayesdyn.components.covariance import Levels
from bayesdyn.components.filtering import GaussianFilter
from benchmarks.calibration import designs
from benchmarks.calibration.components import TRUTH, careers

Model = bd.ErrorComponents
pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
MEANS, VARIANCES = [-0.5, -0.4, -0.3, -0.2], [0.2, 0.15, 0.1, 0.05]
MONTHLY = {
    "var_alpha": 0.05,
    "var_walk": 0.01,
    "rho": 0.6,
    "var_ar": 0.05,
    "var_ar_initial": 0.03,
    "var_transitory": 0.02,
}


def codes(fit):
    return [caution.code for caution in fit.cautions]


def assert_recovers(fit, truth):
    table = fit.summary().loc[list(truth)]
    assert fit.converged
    assert ((table["estimate"] - list(truth.values())).abs() < 3 * table["se"]).all(), table


def numerical(function, theta):
    return np.array(
        [(function(theta + step) - function(theta - step)) / 2e-6 for step in 1e-6 * np.eye(len(theta))]
    )


@pytest.fixture(scope="module")
def with_partial_years():
    rng = np.random.default_rng(0)
    y, experience = careers(rng, designs.CLEAN, 4000)
    for person in range(len(y)):
        first, last, gap = rng.integers(0, 3), rng.integers(7, 10), rng.integers(4, 12)
        partial = [first > 0 and experience[person, first] > 0, last < 9, gap < 6, gap < 6]
        for period, is_partial, mean, variance in zip(
            (first, last, gap - 1, gap + 1), partial, MEANS, VARIANCES, strict=True
        ):
            if is_partial:
                y[person, period] += rng.normal(mean, variance**0.5)
        y[person, :first] = y[person, last + 1 :] = np.nan
        if gap < 6:
            y[person, gap] = np.nan
    return designs.to_panel(rng, y, designs.CLEAN, experience)


@pytest.mark.parametrize("method", ["md", "ml", pytest.param("map", marks=pytest.mark.slow)])
def test_partial_years_are_cautioned_and_their_remedy_gives_the_truth(with_partial_years, method):
    plain = Model.rip().fit(with_partial_years, method=method, seed=1)
    assert "partial_years" in codes(plain)
    assert plain.process.params["var_transitory"] > 1.5 * TRUTH["var_transitory"]
    kinds = ("first", "last", "before_gap", "after_gap")
    truth = {f"mean_partial[{kind}]": mean for kind, mean in zip(kinds, MEANS, strict=True)}
    truth |= {f"var_partial[{kind}]": variance for kind, variance in zip(kinds, VARIANCES, strict=True)}
    cured = Model.rip(partial_years=True).fit(with_partial_years, method=method, seed=1)
    assert_recovers(cured, TRUTH | truth)
    assert not cured.cautions
    assert np.abs(cured.process.context["means"]).max() < 0.04


@pytest.mark.slow
def test_a_fit_with_partial_years_bootstraps_saves_and_forecasts(with_partial_years, tmp_path):
    panel = with_partial_years.select(np.arange(600))
    fit = Model.rip(partial_years=True).fit(panel, seed=1)
    np.testing.assert_allclose(
        fit.bootstrap(30, seed=1).summary()["se"][4:], fit.summary()["se"][4:], rtol=0.5
    )
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").summary(), fit.summary())
    leavers = panel.frame.groupby("id")["time"].max().to_numpy() < 2009
    next_year = fit.forecast(horizon=1, draws=50, seed=1).mean(["draw", "horizon"])
    assert abs(next_year[leavers].mean()) < 0.06  # their last year is 0.4 lower, and is not carried forward


def monthly_paths(params, years, draw, months=12):
    """Yearly means of a walk and an AR(1) whose shocks come each month, plus an effect and yearly noise."""
    rho = params["rho"] ** (1 / months)
    sd_ar = (params["var_ar"] * (1 - rho**2) / (1 - params["rho"] ** 2)) ** 0.5
    level, z = params["var_alpha"] ** 0.5 * draw(), params["var_ar_initial"] ** 0.5 * draw()
    means = []
    for _ in range(years):
        total = 0
        for _ in range(months):
            level = level + (params["var_walk"] / months) ** 0.5 * draw()
            z = rho * z + sd_ar * draw()
            total = total + level + z
        means.append(total / months + params["var_transitory"] ** 0.5 * draw())
    return np.array(means)


def test_subperiods_agree_with_monthly_shocks_in_moments_likelihood_and_simulation():
    impulses = monthly_paths(MONTHLY, 5, iter(np.eye(130)).__next__)
    exact, h = impulses @ impulses.T, np.arange(5)
    process = Model(walk=True, ar_initial=True, subperiods=12).process(first_age=25, **MONTHLY)
    table = process.autocovariance(h, h).to_numpy()
    np.testing.assert_allclose(table[np.minimum.outer(h, h), abs(h - h[:, None])], exact)
    assert process.variance_decomposition(h).sel(component="heterogeneity").to_numpy() == pytest.approx(0.05)
    y = process.simulate(100_000, 5, seed=0).wide().y
    np.testing.assert_allclose(np.cov(y.T), exact, atol=0.003)
    late = bd.Panel.from_array(y[:5, 2:], age=27 + h[:3])
    np.testing.assert_allclose(process.loglik(late), multivariate_normal(cov=exact[2:, 2:]).logpdf(y[:5, 2:]))
    noise = process.smooth(late)["transitory"]
    np.testing.assert_allclose(
        noise, MONTHLY["var_transitory"] * np.linalg.solve(exact[2:, 2:], y[:5, 2:].T).T
    )


@pytest.mark.parametrize("method", ["md", "ml", pytest.param("map", marks=pytest.mark.slow)])
def test_monthly_shocks_are_recovered_with_subperiods_and_not_without(method):
    rng, truth = np.random.default_rng(0), MONTHLY | {"var_walk": 0.0, "rho": 0.8}
    panel = bd.Panel.from_array(monthly_paths(truth, 10, lambda: rng.standard_normal(5000)).T)
    del truth["var_walk"]
    assert_recovers(Model.rip(subperiods=12).fit(panel, method=method, seed=1), truth)
    assert Model.rip().fit(panel, method=method, seed=1).process.params["var_transitory"] < 0.015


def test_derivatives_in_partial_years_and_subperiods_match_finite_differences(with_partial_years):
    model = Model(walk=True, ar_initial=True, ma=True, subperiods=4, partial_years=True)
    process = model.process(first_age=25, theta=0.2, mean_partial=MEANS, var_partial=VARIANCES, **MONTHLY)
    vector, theta = process.vector, process.theta
    kalman = GaussianFilter.of(
        vector, timeline.careers(with_partial_years.select(np.arange(40)), None, process.context)
    )
    expected = numerical(kalman.by_person, theta)[vector.free]
    np.testing.assert_allclose(kalman.scores(theta).T[vector.free], expected, rtol=1e-5, atol=1e-6)
    moments = Levels(vector, np.array([0.0, 1, 3, 3]), np.zeros(4), np.array([0, 1, 0, 4]))
    expected = numerical(moments.values, theta)[vector.free]
    np.testing.assert_allclose(moments.jacobian(theta)[vector.free], expected, rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(1)
    y, experience = careers(rng, designs.CLEAN, 1500)
    return designs.to_panel(rng, y, designs.CLEAN, experience)


@pytest.mark.parametrize("method", ["md", "ml", pytest.param("map", marks=pytest.mark.slow)])
def test_a_parameter_fixed_at_its_estimate_leaves_the_others_and_has_no_error(clean, method):
    free = Model.rip().fit(clean, method=method, seed=1)
    rho = float(free.process.params["rho"])
    held = Model.rip(fixed={"rho": rho}).fit(clean, method=method, seed=1)
    np.testing.assert_allclose(held.summary()["estimate"], free.summary()["estimate"], rtol=2e-3)
    assert (held.idata["posterior"]["rho"] == rho).all()
    assert held.summary()["se"]["var_alpha"] < free.summary()["se"]["var_alpha"]


def test_an_ar_fixed_at_a_unit_root_is_the_canonical_model(clean):
    walk = Model.canonical().fit(clean, method="ml", seed=1).summary()
    held = Model.rip(fixed={"rho": 1}).fit(clean, method="ml", seed=1).summary().drop("rho")
    np.testing.assert_allclose(held[["estimate", "se"]], walk[["estimate", "se"]], rtol=1e-3)


@pytest.mark.parametrize("fixed", [{"var_beta": 1e-6}, {"cov_alpha_beta": -0.002}, {"cov_alpha_beta": 0}])
def test_the_correlation_stays_possible_whichever_part_of_it_is_fixed(clean, fixed):
    fit = Model.hip(fixed=fixed).fit(clean, seed=1)
    assert fit.converged
    for process in (fit.process, *fit.processes(50)):
        process.check_params()
        assert all(process.params[name] == value for name, value in fixed.items())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": {"roh": 0.9}}, "rho"),
        ({"fixed": {"rho": 1.2}}, "between -1 and 1"),
        ({"fixed": {"var_ar": "a"}}, "can be fixed"),
        ({"fixed": TRUTH}, "nothing to estimate"),
        ({"subperiods": 0}, "subperiods"),
        ({"subperiods": 4, "ar_degree": 1}, "only the transitory"),
    ],
)
def test_impossible_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Model.rip(**arguments)


def simulate_groups(seed):
    """The second group's y is twice the first's."""
    rng = np.random.default_rng(seed)
    y, experience = careers(rng, designs.CLEAN, 2400)
    college = np.repeat(np.arange(len(y))[:, None] % 2, y.shape[1], axis=1)
    return designs.to_panel(rng, y * (1 + college), designs.CLEAN, experience, college=college)


@pytest.fixture(scope="module")
def two_groups():
    return simulate_groups(2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["md", "ml"])
def test_the_errors_of_a_joint_fit_are_its_spread_over_samples(method):
    """A fit's errors are highly correlated, so they are whitened by its own draws before they are pooled."""
    scores = []
    for seed in range(2, 22):
        fits = Model.rip().fit_by(simulate_groups(seed), "college", method=method, seed=1, shared=["rho"])
        for college, fit in fits.items():
            truth = [value * (1 if name == "rho" else 4**college) for name, value in TRUTH.items()]
            errors = fit.summary()["se"].to_numpy()
            correlation = np.corrcoef([fit.idata["posterior"][name].to_numpy().ravel() for name in TRUTH])
            misses = (fit.summary()["estimate"].to_numpy() - truth) / errors
            scores.append(np.linalg.solve(np.linalg.cholesky(correlation), misses))
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("method", ["md", "ml"])
def test_a_shared_parameter_is_one_estimate_and_sharper_than_either_groups(two_groups, method):
    apart = Model.rip().fit_by(two_groups, "college", method=method, seed=1)
    fits = Model.rip().fit_by(two_groups, "college", method=method, seed=1, shared=["rho"])
    assert fits[0].process.params["rho"] == fits[1].process.params["rho"]
    assert fits[0].summary()["se"]["rho"] < max(fit.summary()["se"]["rho"] for fit in apart.values())
    assert bd.difference(fits[0], fits[1])["se"]["rho"] == 0
    with pytest.raises(ValueError, match="no longer share rho"):
        fits[0].bootstrap(5)


@pytest.mark.slow
def test_the_shared_estimate_maximises_the_sum_of_the_groups_likelihoods(two_groups):
    fits = Model.rip().fit_by(two_groups, "college", method="ml", seed=1, shared="rho")
    rho = float(fits[0].process.params["rho"])

    def total(value):
        held = Model.rip(fixed={"rho": value}).fit_by(two_groups, "college", method="ml", seed=1)
        return sum(fit.objective for fit in held.values())

    assert total(rho) == pytest.approx(sum(fit.objective for fit in fits.values()), abs=1e-3)
    assert total(rho) < min(total(rho - 0.002), total(rho + 0.002))
    with pytest.raises(ValueError, match="cannot share"):
        bd.NonlinearPersistence().fit_by(two_groups, "college", shared=["rho"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["md", "ml"])
def test_weights_that_correct_for_attrition_give_the_truth_and_no_caution(method):
    rng = np.random.default_rng(3)
    y, experience = careers(rng, designs.CLEAN, 20_000)
    stay = np.column_stack([np.ones(len(y)), np.where(y[:, :-1] < -0.3, 0.75, 0.97)])
    seen = np.cumprod(rng.random(y.shape) < stay, axis=1) > 0
    rows = designs.to_panel(
        rng, np.where(seen, y, np.nan), designs.CLEAN, experience, w=1 / stay.cumprod(axis=1)
    )
    fit = Model.rip().fit(bd.Panel(rows.frame, weights="w"), method=method, seed=1)
    assert_recovers(fit, TRUTH)
    assert not fit.cautions


def test_loadings_on_a_part_that_is_hardly_there_are_cautioned(oracle):
    small = {"var_alpha": 0.001, "rho": 0.9, "var_ar": 0.03, "var_transitory": 0.04}
    model = Model.rip(loadings=["permanent", "transitory"])
    fit = model.fit(oracle.simulate(small, 8, 150, 6, seed=0), method="ml", seed=1)
    assert {"loadings": ("transitory",)} in [caution.remedy for caution in fit.cautions]
    assert not model.fit(oracle.simulate(small | {"var_alpha": 0.1}, 8, 150, 6, seed=0), method="ml").cautions


def test_estimated_weights_caution_when_they_move_an_estimate():
    rng = np.random.default_rng(4)
    y, experience = careers(rng, designs.SHORT_FAT, 1000)
    fit = Model.rip().fit(designs.to_panel(rng, y, designs.SHORT_FAT, experience), weights="optimal", seed=1)
    assert "estimated_weights" in codes(fit)
    assert_recovers(fit.apply_remedies(), TRUTH)
    large = bd.Panel.from_array(careers(rng, designs.AGELESS, 20_000)[0][:, :5])
    assert not Model.rip().fit(large, weights="optimal", seed=1).cautions
