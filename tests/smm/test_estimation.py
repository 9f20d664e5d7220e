"""The simulated method of moments, against closed forms and truths that are simulated apart from the package."""

import json
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn import cli
from bayesdyn.extend import Estimate, Model, Prior, Process

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
TRUTH = {"var_alpha": 0.2, "rho": 0.9, "var_ar": 0.04, "var_transitory": 0.06}
SMALL = {"seed": 1, "n": 2000, "ages": (25, 36), "starts": 1}
WALK = bd.ErrorComponents.canonical(intercept=False)


def growth_variances(**columns):
    """Those of a random walk with a variance of 0.02, and noise of 0.05."""
    horizons = np.array([1, 2, 5])
    return bd.Moments(
        pd.DataFrame({"kind": "variance", "horizon": horizons, "value": 0.02 * horizons + 0.1, **columns})
    )


@pytest.fixture(scope="module")
def exact():
    return WALK.fit(growth_variances(), **SMALL)


def test_exact_targets_give_the_closed_form_and_no_invented_errors(exact):
    assert (exact.method, exact.converged, exact.cautions) == ("smm", True, [])
    assert exact.summary()["estimate"].tolist() == pytest.approx([0.02, 0.05], rel=0.03)
    assert exact.summary()["se"].isna().all()
    assert not exact.n_draws
    moments = exact.tables["moments"]
    np.testing.assert_allclose(moments["model"], moments["data"], rtol=0.015)


def test_the_sensitivity_is_the_change_that_a_refit_makes(exact):
    raised = growth_variances().frame.eval("value = value * (1 + 0.1 * (horizon == 5))")
    moved = WALK.fit(bd.Moments(raised), **SMALL).summary()["estimate"] - exact.summary()["estimate"]
    np.testing.assert_allclose(10 * exact.tables["sensitivity"].loc["variance_h5"], moved, rtol=0.2)
    assert exact.tables["identification"].loc["var_walk", "moved most by"].startswith("variance_h5")


def test_errors_are_those_of_weighted_least_squares():
    variances = np.array([1, 2, 4]) * 1e-5
    design = np.array([[1, 2], [2, 2], [5, 2]])
    expected = np.sqrt(np.diag(np.linalg.inv(design.T / variances @ design)))
    fit = WALK.fit(growth_variances(variance=variances), **SMALL)
    np.testing.assert_allclose(fit.summary()["se"], expected, rtol=0.1)


def test_what_the_targets_cannot_see_is_named():
    fit = bd.ErrorComponents.canonical().fit(growth_variances(), **SMALL)
    assert [caution.code for caution in fit.cautions] == ["not_identified"]
    assert fit.summary()["note"].tolist() == ["not identified", "", ""]


def test_a_target_that_the_model_cannot_produce_is_cautioned():
    table = pd.concat(
        [growth_variances().frame, pd.DataFrame([{"kind": "kurtosis", "horizon": 1, "value": 9}])]
    )
    (caution,) = WALK.fit(bd.Moments(table), **SMALL).cautions
    assert caution.code == "targets_missed"
    assert "kurtosis_h1 is 9 in the data" in caution


@pytest.mark.slow
def test_a_truth_comes_back_from_targets_that_are_cut_at_a_threshold(careers):
    y = careers(np.random.default_rng(2), 20_000, 12)
    targets = bd.facts(bd.Panel.from_array(y, age=25 + np.arange(12)), minimum=0.4).moments()
    table = bd.ErrorComponents.rip().fit(targets, seed=1, n=6000, starts=1).summary()
    assert (np.abs(table["estimate"] - list(TRUTH.values())) < 3 * table["se"]).all()
    uncut = bd.Moments(targets.frame.drop(columns="minimum"), targets.replicates)
    biased = bd.ErrorComponents.rip().fit(uncut, seed=1, n=6000, starts=1).summary()
    assert biased.loc["var_alpha", "upper"] < 0.9 * TRUTH["var_alpha"]


def own_statistics(panel):
    y = panel.wide().y
    return pd.Series({"within": y.var(axis=1, ddof=1).mean(), "total": y.var()})


class OwnMeanProcess(Process):
    def simulate_like(self, like, rng):
        means = np.sqrt(self.params["between"]) * rng.standard_normal(like.n_people)
        return like.with_y(
            means[like.person_index] + np.sqrt(self.params["within"]) * rng.standard_normal(len(like))
        )


@dataclass(frozen=True, repr=False)
class OwnMean(Model):
    """An outside family that knows nothing of simulated moments."""

    methods = ("anova",)
    process_type = OwnMeanProcess

    def default_priors(self, data):
        return dict.fromkeys(("between", "within"), Prior("HalfNormal", sigma=1))

    def estimate_anova(self, data, run):
        within, total = own_statistics(data)
        return Estimate(OwnMeanProcess(self, {"between": total - within, "within": within}), 0.0)


def test_an_outside_family_fits_a_users_own_statistics():
    targets = bd.Moments.custom(pd.Series({"total": 0.5, "within": 0.2}), own_statistics)
    fit = OwnMean().fit(targets, method="smm", **SMALL)
    assert fit.summary()["estimate"].tolist() == pytest.approx([0.3, 0.2], rel=0.04)


def test_a_fit_saves_reports_and_bootstraps(tmp_path):
    replicates = growth_variances().frame["value"].to_numpy() + np.random.default_rng(0).normal(
        0, 0.003, (50, 3)
    )
    series = pd.DataFrame({"recession": [0, 1] * 6}, range(2000, 2012))
    fit = WALK.fit(bd.Moments(growth_variances().frame, replicates).with_series(series), **SMALL)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.tables["moments"], fit.tables["moments"])
    pd.testing.assert_frame_equal(loaded.data.series, fit.data.series)
    assert "The targets beside" in loaded.report(tmp_path / "fit.html").read_text("utf-8")
    spread = loaded.bootstrap(12, seed=1).summary()["se"]
    np.testing.assert_allclose(spread, fit.summary()["se"], rtol=0.6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bd.RankCopula(), "cannot be fitted to moments"),
        (bd.ErrorComponents.lifecycle(), "Time loadings"),
        (bd.MixtureShocks(varying={"persistent": "recession"}), "no column 'recession'"),
    ],
)
def test_a_model_that_needs_records_says_so(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(growth_variances(), method="smm", **SMALL)


def test_infrequent_shocks_take_an_undated_table_for_monthly_and_say_so():
    model = bd.InfrequentShocks(fixed={"p_psi": 0, "p_xi": 0, "p_eta": 0, "mu_phi": 0})
    table = pd.DataFrame(
        {"kind": ["share_zero", "variance"], "horizon": [1, 12], "value": [0.8, 12 * 0.2 * 0.05**2]}
    )
    fit = model.fit(bd.Moments(table), method="smm", seed=1, n=500, ages=(25, 30), starts=1)
    assert [fit.process.params[name] for name in ("p_phi", "sigma_phi")] == pytest.approx(
        [0.2, 0.05], rel=0.03
    )
    assert any("taken to be 1 month" in note for note in fit.notes)


@pytest.mark.slow
def test_the_result_is_the_same_on_any_workers():
    from distributed import Client

    settings = SMALL | {"starts": 2}
    alone = WALK.fit(growth_variances(), **settings).summary()
    pd.testing.assert_frame_equal(WALK.fit(growth_variances(), workers=2, **settings).summary(), alone)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        pd.testing.assert_frame_equal(
            WALK.fit(growth_variances(), workers=client, **settings).summary(), alone
        )


@pytest.mark.slow
def test_quarterly_shocks_come_back_from_the_moments_of_annual_totals(careers):
    quarterly = {"var_alpha": 0.2, "rho": 0.97, "var_ar": 0.01, "var_transitory": 0.09}
    y = careers(np.random.default_rng(3), 10_000, 1 + 4 * 12, **quarterly)[:, 1:]
    totals = np.log(np.exp(y).reshape(len(y), 12, 4).sum(axis=2))
    targets = bd.facts(bd.Panel.from_array(totals, age=25 + np.arange(12))).moments()
    model = bd.MixtureShocks(1, 1, volatility=False, subperiods=4, fixed={"sd_initial": 0})
    fit = model.fit(targets, seed=1, n=8000, starts=2)
    table = fit.summary().loc[["sd_alpha", "rho", "sd_persistent[0]", "sd_transitory[0]"]]
    assert (np.abs(table["estimate"] - [0.2**0.5, 0.97, 0.1, 0.3]) < 3 * table["se"]).all()
    assert not fit.cautions
    assert fit.process.discretize(5, n=5000).grid["age"][:3].values.tolist() == [25, 25.25, 25.5]
    with pytest.raises(ValueError, match="only method='smm'"):
        model.fit(fit.process.simulate(50, 5, seed=1), method="map")


@pytest.mark.slow
@pytest.mark.long
def test_mixture_shocks_match_the_export_for_us_men(reference):
    path = reference / "grid" / "usa_men.csv"
    fit = bd.MixtureShocks().fit(
        bd.read_moments(path, country="USA", gender="Male", years=(1998, 2014)), seed=1
    )
    data = pd.read_csv(path).query("year <= 2014").mean(numeric_only=True)
    y = fit.process.simulate(60_000, 31, seed=2).wide().y
    found = {"std_log_inc": y.std()}
    for horizon in (1, 5):
        growth = (y[:, horizon:] - y[:, :-horizon]).ravel()
        found[f"std_res_{horizon}yr_log_chg"] = growth.std()
        found[f"kurt_res_{horizon}yr_log_chg"] = np.mean((growth - growth.mean()) ** 4) / growth.var() ** 2
    for rank in (2.5, 10, 25, 75, 90, 97.5):
        name = f"p{rank:g}_res_1yr_log_chg".replace(".", "_")
        found[name] = np.subtract(*np.percentile(np.diff(y), [rank, 50]))
        data[name] -= data["p50_res_1yr_log_chg"]
    assert found == pytest.approx(data[list(found)].to_dict(), rel=0.08)
    assert "unknown_threshold" in [caution.code for caution in fit.cautions]


def test_the_command_line_goes_from_an_export_to_a_chain(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sizes = {f"std_res_{horizon}yr_log_chg": (0.02 * horizon + 0.1) ** 0.5 for horizon in (1, 5)}
    pd.DataFrame({"country": ["USA", "FRA"], "year": 2000, **sizes}).to_csv("Stats.csv", index=False)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["bayesdyn", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, capsys.readouterr()

    calibrate = "calibrate canonical Stats.csv --set intercept=False --set n=2000 --set starts=1 --seed 1 --out fit.nc"
    status, printed = run(calibrate)
    assert status == 2
    assert "Give --country one of: USA, FRA" in printed.err
    status, printed = run(f"{calibrate} --country FRA --minimum 0 --json")
    assert json.loads(printed.out)["parameters"]["var_walk"]["estimate"] == pytest.approx(0.02, rel=0.05)
    assert run("chain fit.nc --states 5 --ages 25,28 --periods-per-year 2")[0] == 0
    assert np.load("fit-chain.npz")["age"].tolist() == [25 + half / 2 for half in range(8)]
    assert "Did you mean 'kmv2018'" in run("chain kmv")[1].err
