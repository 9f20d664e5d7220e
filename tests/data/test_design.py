"""Weights, zeros, selection and the first stage, and the path by which they follow a refit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesdyn as bd
from bayesdyn.core import refit
from bayesdyn.moments import statistics

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
FORMULA = "C(time) + age + I(age**2) + educ"


@pytest.fixture(scope="module")
def frame():
    return bd.datasets.nlsy().frame.eval("w = 1 + id % 3")


@pytest.fixture(scope="module")
def copies(frame):
    return bd.Panel(pd.concat([frame[frame["w"] > k].eval(f"id = id + {k} * 100000") for k in range(3)]))


def test_the_first_stage_matches_statsmodels(frame):
    panel = bd.Panel(frame, weights="w").residualize(FORMULA)
    peer, stage = smf.wls(f"y ~ {FORMULA}", frame, weights=frame["w"]).fit(), panel.first_stage
    np.testing.assert_allclose(panel.frame["y"], peer.resid, atol=1e-9)
    np.testing.assert_allclose(stage.coefficients, peer.params, atol=1e-8)
    np.testing.assert_allclose(stage.raw, frame["y"])
    for at in ({}, {"educ": 16}):
        expected = np.average(peer.predict(frame.assign(age=25, **at)), weights=frame["w"])
        assert stage.profile(at)[25] == pytest.approx(expected)
    with pytest.raises(bd.DataError, match="does not use"):
        stage.profile({"union": 1})


@pytest.mark.parametrize("effects", [False, True])
def test_a_resample_repeats_the_first_stage(frame, effects):
    raw = bd.Panel(frame, weights="w")
    again = refit.resampled(raw.residualize(FORMULA, individual_effects=effects), np.random.default_rng(1))
    drawn = raw.resample(np.random.default_rng(1))
    np.testing.assert_allclose(
        again.frame["y"], drawn.residualize(FORMULA, individual_effects=effects).frame["y"], atol=1e-8
    )
    np.testing.assert_allclose(again.first_stage.raw, drawn.frame["y"], atol=1e-8)


def test_held_out_people_do_not_enter_the_first_stage(frame):
    training, held_out = refit.split(bd.Panel(frame).residualize(FORMULA), np.arange(545) < 100)
    rows = frame["id"].isin(held_out.wide().ids)
    peer = smf.ols(f"y ~ {FORMULA}", frame[~rows]).fit()
    np.testing.assert_allclose(training.frame["y"], peer.resid, atol=1e-8)
    np.testing.assert_allclose(held_out.frame["y"], frame["y"][rows] - peer.predict(frame[rows]), atol=1e-8)


def test_whole_weights_describe_as_copies_do(frame, copies):
    weighted = bd.Panel(frame, weights="w")
    columns = ["mean", "skewness", "kurtosis", "share_zero"]
    np.testing.assert_allclose(weighted.describe()[columns], copies.describe()[columns], atol=1e-12)
    np.testing.assert_allclose(
        bd.quantile_autoregression(weighted), bd.quantile_autoregression(copies), atol=0.02
    )
    assert weighted.effective_people == pytest.approx(545 * 4 / (14 / 3), rel=0.02)
    assert weighted.fingerprint != bd.Panel(frame).fingerprint == bd.datasets.nlsy().fingerprint


@pytest.mark.parametrize("seed", range(5))
def test_weighted_statistics_are_those_of_repeated_values(seed):
    rng = np.random.default_rng(seed)
    x, weights, ranks = rng.exponential(size=12), rng.integers(0, 4, 12), np.arange(1, 20) / 20
    repeated = np.repeat(x, weights)
    expected = np.mean(
        [np.quantile(repeated, ranks + shift, method="inverted_cdf") for shift in (-1e-9, 1e-9)], axis=0
    )
    np.testing.assert_allclose(statistics.quantiles(x, ranks, weights), expected)
    np.testing.assert_allclose(statistics.quantiles(repeated, ranks), expected)
    gaps = np.abs(repeated[:, None] - repeated)
    assert statistics.gini(x, weights) == pytest.approx(gaps.mean() / 2 / repeated.mean())


def test_where_counts_each_step(frame):
    panel = bd.Panel(frame).where(
        "educ >= 12 and 20 <= age <= 25 and (union == 1 or not black)", min_periods=3
    )
    rows = frame.query("educ >= 12 and 20 <= age <= 25 and (union == 1 or black == 0)")
    rows = rows[rows.groupby("id")["y"].transform("size") >= 3]
    pd.testing.assert_frame_equal(panel.frame, rows.reset_index(drop=True))
    assert panel.selection.index.tolist()[:3] == ["all", "educ >= 12", "20 <= age <= 25"]
    assert panel.selection["rows"].iloc[[0, 1, -1]].tolist() == [
        len(frame),
        (frame["educ"] >= 12).sum(),
        len(rows),
    ]


def test_a_missing_value_meets_no_condition(frame):
    panel = bd.Panel(
        frame.assign(job=np.where(frame["id"] % 2, "clerk", None), size=frame["w"].where(frame["w"] > 1))
    )
    assert len(panel.where("size != 2")) == (frame["w"] == 3).sum()
    assert len(panel.where("job not in ['nurse']")) == (frame["id"] % 2).sum()


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("educ = 12", "write =="),
        ("edu > 1", "Did you mean 'educ'"),
        ("educ == '12'", "numbers with text"),
        ("educ", "neither true nor false"),
        ("educ > 99", "No row is left"),
        ("educ.real > 1", "not allowed"),
        ("__import__('os')", "not allowed"),
    ],
)
def test_a_bad_condition_is_explained(frame, condition, message):
    with pytest.raises(bd.DataError, match=message):
        bd.Panel(frame).where(condition)


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('made', 'w').close()) ~ age",
        "I(f'{open(1)}')",
        "age | open('made', 'w')",
        "[open('made', 'w') ~ age]",
    ],
)
def test_no_library_sees_a_formula_that_is_not_allowed(frame, formula, monkeypatch):
    monkeypatch.setattr("formulaic.Formula", lambda *_: pytest.fail("formulaic was handed the formula"))
    with pytest.raises(bd.DataError):
        bd.Panel(frame).residualize(formula)


def test_the_design_follows_a_resample_and_a_saved_fit(frame, tmp_path):
    out = (frame["id"] + frame["time"]) % 7 == 0
    panel = bd.Panel(frame[~out], weights="w", zeros=frame[out]).where("educ > 8").residualize(FORMULA)
    drawn = panel.resample(np.random.default_rng(0))
    assert (pd.concat([drawn.frame, drawn.zeros]).groupby("id").size() == 8).all()
    with pytest.warns(bd.ModelWarning, match=r"1\d\.\d% of person-periods have no earnings"):
        fit = bd.ErrorComponents.canonical().fit(panel, seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert (loaded.data.fingerprint, loaded.cautions) == (panel.fingerprint, fit.cautions)
    pd.testing.assert_frame_equal(loaded.data.selection, panel.selection)
    np.testing.assert_allclose(loaded.first_stage.raw, panel.first_stage.raw)
    fit.save(tmp_path / "fit.nc", microdata=False, min_cell=30)
    published = bd.load(tmp_path / "fit.nc").first_stage
    pd.testing.assert_series_equal(published.coefficients, panel.first_stage.coefficients)
    assert 0 < len(published.profile()) < len(panel.first_stage.profile())


def test_a_forecast_in_levels_puts_the_first_stage_back(frame):
    panel = bd.Panel(frame).residualize("age + educ")
    fit, slopes = bd.ErrorComponents.canonical().fit(panel, seed=1), panel.first_stage.coefficients
    logs, levels = (fit.forecast(horizon=2, draws=5, seed=1, levels=choice) for choice in (False, True))
    last = frame.groupby("id").last()
    ages = np.minimum(last["age"] + 2, frame["age"].max())
    expected = slopes["Intercept"] + slopes["age"] * ages + slopes["educ"] * last["educ"]
    np.testing.assert_allclose((np.log(levels) - logs).sel(horizon=2, draw=0), expected)
