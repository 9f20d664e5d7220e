import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.inference.distance import Minimum
from bayesdyn.infrequent.design import MomentDesign, default_table
from bayesdyn.infrequent.parameters import NAMES

NO_PSI = {"p_psi": 0}


def exact(**values):
    table = default_table(MomentDesign(unit=3))
    return bd.Moments(table.assign(value=bd.InfrequentShocks().process(**values).moments(table).values))


def test_a_panel_with_gaps_is_recovered(fit, truth):
    table = fit.summary().loc[list(truth)]
    assert fit.converged
    assert (np.abs(table["estimate"] - pd.Series(truth)) < 3.5 * table["se"]).all()
    assert (table["se"].drop("rho") < 0.1 * table["estimate"].drop("rho")).all()
    assert fit.details["misfit"] < 2


@pytest.mark.parametrize(
    ("change", "fixed"),
    [
        ({"mu_xi": -0.2, "mu_phi": -0.01}, {}),
        ({"p_phi": 0.7, "p_xi": 0.6}, {"rho": 0.5}),
        ({"sigma_epsilon": 0.02}, {"sigma_epsilon": None}),
        ({"p_xi": 0, "sigma_xi": 0, "mu_xi": 0}, {"p_xi": 0}),
    ],
)
def test_exact_moments_give_back_their_parameters(truth, change, fixed):
    fit = bd.InfrequentShocks(fixed=fixed).fit(exact(**truth | change), seed=0)
    assert {name: float(fit.process.params[name]) for name in truth | change} == pytest.approx(
        truth | change, abs=1e-4
    )
    assert fit.converged
    assert fit.n_draws == 0


@pytest.mark.parametrize(("spread", "remedy"), [(0.0, "small spread"), (0.015, "Raise starts")])
def test_a_search_that_stops_short_says_what_to_do(truth, monkeypatch, spread, remedy):
    values = truth | {"sigma_phi": spread}
    end = Minimum(np.array([values.get(name, 0.0) for name in NAMES]), 1.0, False)
    monkeypatch.setattr("bayesdyn.infrequent.gmm.search", lambda *_: (end, [end], 1))
    moments = exact(**truth)
    with pytest.warns(bd.ConvergenceWarning, match=f"stopped short.*{remedy}"):
        bd.InfrequentShocks(fixed={"sigma_phi": spread}).fit(
            moments.select(moments.frame["horizon"] == 1), seed=0
        )


def test_a_bound_is_kept_and_flagged(moments):
    fit = bd.InfrequentShocks(fixed=NO_PSI, bounds={"p_xi": (0, 0.05)}).fit(moments, seed=0, starts=3)
    assert fit.summary().loc["p_xi", ["estimate", "note"]].tolist() == [0.05, "on its bound"]
    assert fit.summary().loc["rho", "note"] == "fixed"
    assert fit.interval(lambda p: p.params["p_xi"])["upper"] == 0.05


def test_moments_that_cannot_identify_are_reported(moments):
    second = moments.select(moments.frame["kind"].isin(["mean", "variance", "autocov", "frac_autocov"]))
    with pytest.warns(bd.ConvergenceWarning, match="do not identify .*p_eta"):
        assert not bd.InfrequentShocks().fit(second, seed=0, starts=2).converged
    with pytest.raises(bd.DataError, match="cannot determine 11"):
        bd.InfrequentShocks().fit(moments.select(np.arange(5)))
    with pytest.raises(bd.DataError, match="not in percent"):
        bd.InfrequentShocks().fit(bd.Moments(moments.frame.assign(value=100 * moments.frame["value"])))


def test_the_estimate_follows_the_scale_of_y(fit, panel):
    scaled = bd.InfrequentShocks().fit(panel.with_y(100 * panel.frame["y"] + 7), seed=1, starts=4)
    for name, value in fit.process.params.items():
        factor = 100 if name.startswith(("sigma", "mu")) else 1
        assert scaled.process.params[name] == pytest.approx(factor * value, rel=2e-3)


def test_annual_data_fit_and_simulate_at_their_own_level():
    panel = bd.datasets.nlsy()
    fit = bd.InfrequentShocks(fixed={"p_xi": 0, "rho": 0.5}).fit(panel, seed=0)
    y = fit.process.simulate(like=panel, seed=0).frame["y"]
    assert (y.mean(), y.std()) == pytest.approx((panel.frame["y"].mean(), panel.frame["y"].std()), rel=0.1)
    assert any("Hardly any change" in note for note in fit.notes)
    assert fit.process.discretize(5, n=2000).grid.sizes["age"] == np.ptp(panel.frame["age"]) + 1


def test_the_bootstrap_agrees_with_the_sandwich(moments, truth):
    fit = bd.InfrequentShocks(fixed={"rho": 0.5}).fit(moments, seed=0, starts=2, start=truth)
    ratio = (fit.bootstrap(40, seed=0).summary()["se"] / fit.summary()["se"]).dropna()
    assert ratio.between(0.6, 1.5).all()
    with pytest.raises(bd.DataError, match="kind='people'"):
        fit.bootstrap(2, kind="parametric")


@pytest.mark.parametrize("kind", ["people", "parametric"])
def test_a_panel_is_bootstrapped(fit, kind):
    draws = fit.bootstrap(2, kind=kind, seed=0).idata["posterior"]["p_xi"].values
    assert 0 < np.ptp(draws) < 0.02


def test_the_likelihood_is_by_person_and_prefers_the_truth(process, panel, truth):
    loglik = process.loglik(panel)
    pd.testing.assert_series_equal(process.loglik(panel.select(loglik.index[:3])), loglik[:3])
    for change in ({"p_xi": 0.22}, {"mu_xi": -0.15}, {"sigma_psi": 0.23}):
        assert bd.InfrequentShocks().process(**truth | change).loglik(panel).sum() < loglik.sum()
    unchanged = process.loglik(bd.Panel.from_array([[1.0, 1.0]])).iloc[0]
    assert unchanged == pytest.approx(np.log(process.mass_at_zero().item()), abs=1e-3)


def test_a_saved_fit_reports_without_its_records(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", microdata=False)
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert (loaded.model, loaded.data) == (fit.model, None)
    page = loaded.report(tmp_path / "report.html").read_text("utf-8")
    assert page.count("<figure") == 5
    assert "A permanent shock arrives" in page


def test_the_script_prints_table_4_1(moments, tmp_path, monkeypatch):
    moments.save(tmp_path / "moments.csv")
    arguments = [tmp_path / "moments.csv", "--columns", "no_psi", "no_xi", "--out", tmp_path / "table.csv"]
    monkeypatch.setattr(sys, "argv", ["script", *map(str, arguments)])
    runpy.run_path(str(Path(__file__).parents[2] / "models" / "infrequent_shocks.py"), run_name="__main__")
    table = pd.read_csv(tmp_path / "table.csv", header=[0, 1], index_col=0)
    assert table.loc["p_xi", ("no_xi", "estimate")] == 0 < table.loc["p_xi", ("no_psi", "estimate")]


def test_the_command_line_fits_moments_without_pymc(moments, tmp_path):
    moments.save(tmp_path / "moments.csv")
    command = ["-X", "importtime", "-m", "bayesdyn", "fit", "infrequent", tmp_path / "moments.csv"]
    options = ["--set", 'fixed={"p_psi": 0}', "--set", "starts=3", "--seed", "1"]
    result = subprocess.run([sys.executable, *command, *options], capture_output=True, text=True, check=True)
    assert "sigma_eta" in result.stdout
    assert "pytensor" not in result.stderr
