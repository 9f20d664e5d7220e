"""Minimum distance and maximum likelihood."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import bayesdyn as bd
from bayesdyn.components import autocovariances, wald_test
from bayesdyn.inference.distance import ConvexSet, minimise

Model = bd.ErrorComponents
RIP = {"var_alpha": 0.08, "rho": 0.8, "var_ar": 0.04, "var_transitory": 0.05}
CANONICAL = {"var_alpha": 0.1, "var_walk": 0.02, "var_transitory": 0.05}


@pytest.fixture(scope="module")
def panel(oracle):
    return oracle.simulate(RIP, 6, 300, 8, seed=0, missing=0.15)


def assert_recovers(fit, truth):
    summary = fit.summary().loc[list(truth)]
    assert fit.converged
    assert (abs(summary["estimate"] - pd.Series(truth)) < 3.5 * summary["se"]).all(), summary


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ml"},
        {"weights": "counts"},
        {"weights": "diagonal"},
        {"weights": "optimal", "max_lag": 4},
        {"constrained": False},
    ],
)
def test_each_estimator_recovers_the_truth(panel, options):
    fit = Model.rip().fit(panel, seed=1, **options)
    assert_recovers(fit, RIP)
    assert 0 < fit.summary()["lower"]["rho"] < fit.summary()["upper"]["rho"] < 1
    assert fit.details.get("overidentification", {"p_value": 1})["p_value"] > 0.001


def test_growth_moments_need_no_intercept(panel):
    with pytest.raises(bd.DataError, match="determine var_alpha.*intercept=False"):
        Model.rip().fit(panel, differences=True)
    assert_recovers(Model.rip(intercept=False).fit(panel, differences=True), dict(list(RIP.items())[1:]))


@pytest.mark.parametrize("method", ["md", pytest.param("ml", marks=pytest.mark.slow)])
def test_the_full_model_recovers_the_truth(oracle, method):
    truth = oracle.full | {"var_walk": 0.02}
    fit = Model.lifecycle(ma=True).fit(oracle.simulate(truth, 10, 1000, 10, seed=1), method=method)
    scalars = {name: value for name, value in truth.items() if np.isscalar(value) and name != "var_walk"}
    assert_recovers(fit, scalars | {"loading_permanent[2003]": 1.2, "loading_transitory[2004]": 1.4})
    assert wald_test(fit, "loading_permanent")["p_value"] < 1e-6
    assert fit.plot("loadings").axes


def test_errors_equal_the_sandwich_with_the_fourth_moment_matrix(oracle):
    panel = oracle.simulate(CANONICAL, 1, 400, 5, seed=2)
    y, (s, t) = panel.wide().y - panel.wide().y.mean(axis=0), np.triu_indices(5)
    products, design = y[:, s] * y[:, t], np.column_stack([np.ones(15), s, s == t])
    fourth = np.cov(products.T, bias=True) / 400
    for name, weights in (("equal", np.eye(15)), ("optimal", np.linalg.inv(fourth))):
        solver = np.linalg.solve(design.T @ weights @ design, design.T @ weights)
        summary = Model.canonical().fit(panel, weights=name).summary()
        np.testing.assert_allclose(summary["estimate"], solver @ products.mean(axis=0), rtol=1e-4)
        np.testing.assert_allclose(summary["se"], np.sqrt(np.diag(solver @ fourth @ solver.T)))


def test_a_saved_table_gives_the_same_estimate_and_errors_by_cohort(oracle, tmp_path):
    panel = oracle.simulate(RIP, 30, 100, 8, seed=3, missing=0.1)
    autocovariances(panel).save(tmp_path / "moments.csv")
    table, records = Model.rip().fit(bd.read_moments(tmp_path / "moments.csv")), Model.rip().fit(panel)
    np.testing.assert_allclose(table.summary()["estimate"], records.summary()["estimate"], rtol=1e-4)
    np.testing.assert_allclose(
        table.summary()["se"], Model.rip().fit(panel, errors="jackknife").summary()["se"], rtol=1e-3
    )
    assert table.plot("lags").axes
    with pytest.raises(bd.DataError, match="needs the records"):
        Model.rip().fit(table.data, method="ml")


def test_errors_by_cohort_match_a_regression_on_the_table(oracle):
    moments = autocovariances(oracle.simulate(CANONICAL, 12, 100, 5, seed=7))
    table = moments.frame
    x = np.column_stack([np.ones(len(table)), table["experience"], table["lag"] == 0])
    weights = 1 / table.groupby(["experience", "lag"])["value"].transform("size")

    def regress(rows):
        return sm.WLS(table["value"][rows], x[rows], weights[rows])

    groups = {"groups": pd.factorize(table["cohort"])[0], "use_correction": False}
    clustered = regress(table["lag"] >= 0).fit(cov_type="cluster", cov_kwds=groups).bse * np.sqrt(12 / 11)
    left_out = [regress(table["cohort"] != cohort).fit().params for cohort in table["cohort"].unique()]
    for errors, expected in (("cohort", clustered), ("jackknife", np.sqrt(11 * np.var(left_out, axis=0)))):
        np.testing.assert_allclose(
            Model.canonical().fit(moments, errors=errors).summary()["se"], expected, rtol=1e-3
        )


def test_replicates_of_a_table_give_the_errors_of_the_records(oracle):
    panel, rng = oracle.simulate(CANONICAL, 1, 300, 4, seed=3), np.random.default_rng(0)
    replicates = [autocovariances(panel.resample(rng)).frame["value"] for _ in range(100)]
    fit = Model.canonical().fit(bd.Moments(autocovariances(panel).frame, replicates))
    np.testing.assert_allclose(fit.summary()["se"], Model.canonical().fit(panel).summary()["se"], rtol=0.25)


def test_a_survey_weight_of_two_counts_a_person_twice(panel):
    frame = panel.frame.assign(w=1 + (panel.frame["y"].groupby(panel.frame["id"]).transform("mean") > 0))
    doubled = bd.Panel(pd.concat([frame, frame[frame["w"] == 2].eval("id = id + 10000")]))
    weighted = Model.rip().fit(bd.Panel(frame), survey_weights="w").summary()["estimate"]
    np.testing.assert_allclose(weighted, Model.rip().fit(doubled).summary()["estimate"], rtol=1e-4)


@pytest.mark.parametrize("method", ["md", "ml"])
def test_errors_match_the_bootstrap_with_fat_tails(oracle, method):
    fit = Model.canonical().fit(
        oracle.simulate(CANONICAL, 2, 300, 6, seed=4, shocks="laplace"), method=method
    )
    np.testing.assert_allclose(fit.summary()["se"], fit.bootstrap(150, seed=1).summary()["se"], rtol=0.2)


@pytest.mark.parametrize("method", ["md", "ml"])
def test_the_constrained_estimate_beats_a_search_over_possible_values(method):
    panel = bd.datasets.nlsy()
    fit = Model.hip(mean="constant").fit(panel, method=method, **({"min_count": 1} if method == "md" else {}))
    table = autocovariances(panel, mean="constant").frame.eval("total = value * count")
    pooled = table.groupby(["experience", "lag"])[["total", "count"]].sum().eval("total / count")
    h, lag = (pooled.index.get_level_values(i).astype(int) for i in (0, 1))

    def objective(x):  # a Cholesky factor and squares are possible whatever their values
        values = [x[0] ** 2, (x[1] ** 2 + x[2] ** 2) / 100, x[0] * x[1] / 10, np.tanh(x[3]), *x[4:] ** 2]
        process = fit.process.with_params(dict(zip(fit.process.params, values, strict=True)))
        if method == "ml":
            return -process.loglik(panel).sum()
        return np.sum((process.autocovariance().values[h, lag] - pooled.to_numpy()) ** 2)

    other = optimize.minimize(objective, [0.4, -0.1, 0.1, 1, 0.2, 0.3], method="L-BFGS-B", tol=1e-11)
    assert fit.objective <= other.fun * (1 + 1e-9)
    params = fit.process.params
    assert params["cov_alpha_beta"] ** 2 <= params["var_alpha"] * params["var_beta"]
    assert all(p.params["var_beta"] >= 0 for p in fit.processes(50))


def exact_table(covariance):
    s, t = np.triu_indices(len(covariance))
    columns = {"kind": "autocovariance", "cohort": 0, "period": s, "lag": t - s, "value": covariance[s, t]}
    return bd.Moments(pd.DataFrame(columns))


def test_the_band_of_an_estimate_on_its_bound_starts_there():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(500, 1)) * np.linspace(1, 0.8, 6) + rng.normal(size=(500, 6))  # inequality shrinks
    band = Model.canonical().fit(bd.Panel.from_array(y), seed=0).interval(lambda p: p.params["var_walk"])
    assert band["lower"] == band["estimate"] == 0 < band["upper"]


def test_a_negative_variance_is_flagged_and_the_model_refitted():
    h = np.arange(8)
    table = exact_table(0.2 - 0.01 * np.minimum.outer(h, h) + 0.05 * np.eye(8))
    fit, smaller = Model.canonical().fit(table), Model(ar=False).fit(table)
    assert fit.process.params["var_walk"] == 0
    assert fit.summary()["note"]["var_walk"] == "on its bound"
    assert fit.tables["unconstrained"]["unconstrained"]["var_walk"] == pytest.approx(-0.01)
    np.testing.assert_allclose(
        fit.summary()["estimate"].drop("var_walk"), smaller.summary()["estimate"], rtol=1e-4
    )
    with pytest.warns(bd.ConvergenceWarning, match="outside the constraints"):
        assert not Model.canonical().fit(table, constrained=False).converged


def test_a_variance_polynomial_is_not_negative_at_any_age():
    fit = Model(ar=False, transitory_degree=1).fit(exact_table(0.3 + np.diag(0.05 - 0.01 * np.arange(10))))
    profile = fit.process.variance_decomposition().sel(component="transitory")
    assert profile[0] > 0.01
    assert profile.min() == pytest.approx(0, abs=1e-12)
    assert "binds at some ages" in " ".join(fit.notes)


def test_models_that_are_not_identified_are_refused_by_name(oracle):
    with pytest.raises(bd.DataError, match="cannot determine rho"):
        Model.rip().fit(oracle.simulate(RIP, 1, 50, 2, seed=0))
    with pytest.raises(bd.DataError, match="tell apart var_alpha, var_transitory"):
        Model.canonical().fit(oracle.simulate(RIP, 1, 50, 6, seed=0), max_lag=0)
    with pytest.raises(bd.DataError, match="loading_transitory.*One cohort"):
        Model.lifecycle().fit(oracle.simulate(RIP, 1, 200, 12, seed=0), method="ml")


def test_the_wald_test_finds_slopes_only_where_there_are_some(oracle, panel):
    null = ["var_beta", "cov_alpha_beta"]
    assert wald_test(Model.hip().fit(panel), null)["p_value"] > 0.01
    fit = Model.hip().fit(oracle.simulate(RIP | {"var_beta": 0.002}, 6, 500, 12, seed=5))
    assert fit.tables["Wald tests"]["p_value"]["no slope heterogeneity"] < 1e-4
    row = fit.summary().loc["rho"]
    expected = 2 * stats.norm.sf(abs(row["estimate"] - 0.75) / row["se"])
    assert wald_test(fit, {"rho": 0.75})["p_value"] == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("method", ["md", "ml"])
def test_the_scale_and_level_of_y_and_text_ids_change_nothing(panel, method):
    frame = panel.frame.assign(y=5e4 + 1e4 * panel.frame["y"], id="p" + panel.frame["id"].astype(str))
    plain, scaled = (Model.rip().fit(data, method=method) for data in (panel, bd.Panel(frame)))
    np.testing.assert_allclose(
        scaled.summary()["estimate"] / [1e8, 1, 1e8, 1e8], plain.summary()["estimate"], rtol=1e-4
    )
    expected = plain.process.loglik(panel).sum() - len(panel) * np.log(1e4)
    assert scaled.process.loglik(scaled.data).sum() == pytest.approx(expected, abs=0.01)


def test_biennial_quarterly_and_ageless_panels(oracle):
    annual = oracle.simulate(CANONICAL, 8, 400, 11, seed=6).frame
    biennial = bd.Panel(annual[annual["time"] % 2 == 0])
    quarterly = bd.Panel(annual.assign(age=25 + (annual["age"] - 25) / 4), per_year=4)
    ageless = bd.Panel(annual[annual["id"] < 400].drop(columns="age"))
    for method in ("md", "ml"):
        assert_recovers(Model.canonical().fit(biennial, method=method), CANONICAL | {"var_walk": 0.04})
        assert_recovers(Model.canonical().fit(quarterly, method=method), CANONICAL)
        assert_recovers(Model.canonical().fit(ageless, method=method), CANONICAL)
    in_years = bd.Panel(biennial.frame.eval("h = age - 25"))
    assert (
        Model.canonical(experience="h").fit(in_years).objective == Model.canonical().fit(biennial).objective
    )


def test_people_outside_the_fitted_ages_and_dates_are_scored(panel):
    fit = Model.rip(transitory_degree=2, loadings="transitory").fit(panel, method="ml")
    assert fit.process.loglik(panel).sum() == pytest.approx(-fit.objective)
    few = panel.select(range(1500, 1520))
    pd.testing.assert_series_equal(fit.process.loglik(few), fit.process.loglik(panel).loc[1500:1519])
    for age, time in ((-20, 0), (40, 0), (0, 30), (0, -30)):
        moved = bd.Panel(few.frame.eval(f"age = age + {age}").eval(f"time = time + {time}"))
        assert np.isfinite(fit.process.loglik(moved)).all()
    with pytest.raises(bd.DataError, match="no column 'age'"):
        fit.process.loglik(bd.Panel(few.frame.drop(columns="age")))


def test_a_search_cut_short_says_so(panel):
    with pytest.warns(bd.ConvergenceWarning, match="did not converge"):
        assert not Model.rip().fit(panel, max_iterations=1).converged


def test_a_fit_comes_back_whole_and_draws_its_plots(panel, tmp_path):
    fit = Model.hip(loadings=["transitory"], ar_degree=1).fit(panel, seed=1)
    fit.save(tmp_path / "fit.nc", microdata=False)
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_series_equal(loaded.process.loglik(panel), fit.process.loglik(panel))
    pd.testing.assert_series_equal(wald_test(loaded, "var_beta"), wald_test(fit, "var_beta"))
    assert all(fit.plot(name).axes for name in fit.plot_names)
    assert "autocorrelation" in fit.model.findings(loaded)[0]
    with pytest.raises(bd.DataError, match="needs the records"):
        loaded.plot("experience")
    assert fit.bootstrap(3, kind="parametric", seed=1).n_draws == 3


def test_classical_fits_do_not_import_pymc():
    code = (
        "import sys, bayesdyn as bd\n"
        "for method in ('md', 'ml'): bd.ErrorComponents.rip().fit(bd.datasets.nlsy(), method=method)\n"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_solver_matches_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((20, 6)) * 10.0 ** rng.integers(-2, 3, 6), rng.standard_normal(20)
    minimum = minimise(
        lambda x: np.sum((a @ x - b) ** 2) / 2,
        lambda x: (a.T @ (a @ x - b), a.T @ a),
        np.ones(6),
        ConvexSet(np.eye(6), np.zeros(6)),
        relative=1e-14,
    )
    assert minimum.converged
    np.testing.assert_allclose(a @ minimum.x, a @ optimize.lsq_linear(a, b, (0, np.inf), "bvls").x, atol=1e-6)
