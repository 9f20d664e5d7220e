"""The defaults on panels as they really are: right, or cautioned."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import bayesdyn as bd
from benchmarks.calibration import designs
from benchmarks.calibration.components import TRUTH, careers

Model = bd.ErrorComponents
pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")


def simulate(design, people=3000):
    rng = np.random.default_rng(0)
    y, experience = careers(rng, design, people)
    return designs.to_panel(rng, y, design, experience)


def assert_recovers(fit):
    summary = fit.summary().loc[list(TRUTH)]
    assert not fit.cautions
    assert (abs(summary["estimate"] - pd.Series(TRUTH)) < 3 * summary["se"]).all(), summary


@pytest.mark.parametrize("method", ["md", "ml"])
def test_a_stray_young_row_moves_nothing_and_the_origin_is_stated(method):
    panel = simulate(designs.CLEAN)
    stray = bd.Panel(pd.concat([panel.frame, pd.DataFrame({"id": [-1], "time": 2003, "age": 17, "y": 0.0})]))
    clean, fit = (Model.rip().fit(data, method=method) for data in (panel, stray))
    assert "Careers start at age 25" in " ".join(fit.notes)
    assert (abs(fit.summary()["estimate"] - clean.summary()["estimate"]) < 0.1 * clean.summary()["se"]).all()


def test_entry_age_sets_the_origin_and_cautions_if_many_are_seen_before():
    panel = simulate(designs.MID_CAREER)
    assert_recovers(Model.rip(entry_age=15).fit(panel, method="ml"))
    with pytest.warns(bd.ModelWarning, match=r"3\d% of the people are seen before age 35"):
        Model.rip(entry_age=35).fit(panel)
    with pytest.raises(bd.DataError, match="entry_age needs ages"):
        Model.rip(entry_age=25).fit(simulate(designs.AGELESS, 100))


@pytest.mark.parametrize("method", ["md", "ml", "map"])
def test_without_ages_the_start_is_free_and_with_them_it_is_tested(method):
    assert_recovers(Model.rip().fit(simulate(designs.AGELESS), method=method, seed=1))
    with pytest.warns(bd.ModelWarning, match="Set ar_initial=True"):
        Model.rip().fit(simulate(designs.MID_CAREER), method=method, seed=1)


@pytest.mark.parametrize("model", [Model.hip(), Model.hip(ar_initial=False)])
def test_no_slopes_are_found_in_mid_career(model):
    fit = model.fit(simulate(designs.AGELESS), method="ml")
    tested = bd.components.wald_test(fit, ["var_beta", "cov_alpha_beta"])["p_value"]
    assert fit.tables["Wald tests"]["p_value"]["no slope heterogeneity"] == tested > 0.01


@pytest.mark.parametrize("method", ["md", "ml"])
@pytest.mark.slow
def test_without_ages_the_test_for_slopes_has_its_size_and_finds_clear_ones(method):
    def rejects(seed, slope_sd):
        rng = np.random.default_rng(seed)
        y = careers(rng, designs.AGELESS, 1000)[0][:, :6]
        y += slope_sd * rng.standard_normal((1000, 1)) * np.arange(6)
        fit = Model.hip().fit(designs.to_panel(rng, y, designs.AGELESS), method=method)
        return fit.tables["Wald tests"]["p_value"]["no slope heterogeneity"] < 0.05

    assert sum(rejects(seed, 0.0) for seed in range(40)) <= binom.ppf(0.95, 40, 0.05)
    assert rejects(0, 0.2)


def test_a_table_without_ages_gets_the_test_for_slopes_that_its_records_do():
    rng = np.random.default_rng(0)
    y = careers(rng, designs.AGELESS, 1000)[0][:, :6]

    def cells(y):
        return bd.components.autocovariances(bd.Panel.from_array(y)).frame

    replicates = np.array([cells(rng.choice(y, len(y)))["value"] for _ in range(200)])
    fits = [Model.hip().fit(data) for data in (bd.Moments(cells(y), replicates), bd.Panel.from_array(y))]
    of_table, of_records = (fit.tables["Wald tests"]["statistic"]["no slope heterogeneity"] for fit in fits)
    assert of_table == pytest.approx(of_records, rel=3 * (2 / len(replicates)) ** 0.5)  # their error
    assert any("compares the fits with and without" in note for note in fits[0].notes)


def test_leaving_after_low_earnings_biases_only_what_is_cautioned_or_asked_for():
    panel = simulate(designs.SELECTIVE, 20_000)
    fit = Model.rip().fit(panel, method="ml")
    assert_recovers(fit)
    assert np.abs(fit.process.context["means"]).max() < 0.015
    assert (
        max(Model.rip(estimate_means=False, ar_initial=True).fit(panel, method="ml").process.context["means"])
        > 0.08
    )
    with pytest.warns(bd.ModelWarning, match="Attrition depends on earnings"):
        Model.rip().fit(panel)


def test_laplace_errors_allow_for_fat_tails_unless_told_not_to():
    panel = simulate(designs.SHORT_FAT)
    expected = Model.rip().fit(panel, method="ml").summary()["se"]
    np.testing.assert_allclose(
        Model.rip().fit(panel, method="map", seed=1).summary()["se"], expected, rtol=0.12
    )
    with pytest.warns(bd.ModelWarning, match="robust=True"):
        plain = Model.rip().fit(panel, method="map", seed=1, robust=False)
    assert plain.summary()["se"]["var_transitory"] < 0.7 * expected["var_transitory"]


def test_no_interval_passes_a_bound():
    summary = Model.hip().fit(bd.datasets.nlsy().where("educ >= 12"), seed=1).summary()
    assert (summary["lower"].filter(regex="^var_") >= 0).all()
    assert summary["upper"]["rho"] <= 1


@pytest.mark.parametrize("method", ["md", "ml"])
def test_whole_weights_are_copies_of_people(method):
    frame = simulate(designs.RAGGED, 600).frame.eval("w = 1 + id % 3")
    copies = pd.concat([frame[frame["w"] > k].eval(f"id = id + {k} * 10000") for k in range(3)])
    weighted, copied = (
        Model.rip(ar_initial=True).fit(data, method=method)
        for data in (bd.Panel(frame, weights="w"), bd.Panel(copies))
    )
    np.testing.assert_allclose(
        weighted.summary()["estimate"], copied.summary()["estimate"], rtol=1e-3, atol=1e-6
    )
    assert (weighted.summary()["se"] > 1.2 * copied.summary()["se"]).all()


def test_a_person_alone_in_her_period_is_not_saved(tmp_path):
    frame = simulate(designs.CLEAN, 200).frame
    alone = frame.tail(1).assign(time=2010, age=frame["age"].iloc[-1] + 1, y=9.876543)
    model = Model(ar=False)
    model.fit(bd.Panel(pd.concat([frame, alone])), seed=1).save(tmp_path / "fit.nc", microdata=False)
    loaded = bd.load(tmp_path / "fit.nc")
    assert b"9.87654" not in (tmp_path / "fit.nc").read_bytes()
    assert loaded.process.context["means"][-1] == loaded.process.context["means"][-2]
    assert "fewer than 3 people" in loaded.notes[-1]


def test_forecast_intervals_cover():
    panel = simulate(designs.CLEAN)
    paths = Model.rip().fit(panel.where("time < 2005"), method="ml", seed=1).forecast(draws=400, seed=1)
    lower, upper = np.quantile(paths, [0.05, 0.95], axis=1)
    future = panel.wide().y[:, 5:]
    np.testing.assert_allclose(((lower < future) & (future < upper)).mean(axis=0)[[0, 4]], 0.9, atol=0.02)
