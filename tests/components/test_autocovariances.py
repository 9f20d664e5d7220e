"""Empirical autocovariances against a brute-force count."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.components import autocovariance_sums, autocovariances


@pytest.fixture(scope="module")
def panel(oracle):
    panel = oracle.simulate(oracle.full, 3, 40, 5, seed=0, missing=0.25)
    return panel.with_y(panel.frame["y"] + 10, w=np.random.default_rng(0).uniform(0.5, 3, len(panel)))


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
def test_cells_match_a_merge_of_the_records(panel, differences, weights):
    rows = panel.frame.assign(w=panel.frame["w"] if weights else 1.0)
    if differences:
        rows = rows.merge(rows.assign(time=rows["time"] + 1), on=["id", "time"], suffixes=("", "_before"))
        rows["y"] -= rows["y_before"]
    totals = rows.assign(wy=rows["w"] * rows["y"]).groupby("time")[["wy", "w"]].transform("sum")
    rows["y"] -= totals["wy"] / totals["w"]
    pairs = rows.merge(rows, on="id", suffixes=("", "_later")).query("time_later >= time")
    groups = pairs.groupby([pairs["time"] - pairs["age"] + 25, "time", pairs["time_later"] - pairs["time"]])
    table = autocovariances(panel, differences=differences, survey_weights=weights).frame
    assert len(table) == groups.ngroups
    for row in table.itertuples():
        cell = groups.get_group((row.cohort, row.period, row.lag))
        product, w = cell["y"] * cell["y_later"], cell["w_later"] / cell["w_later"].sum()
        assert (row.count, row.age) == (len(cell), cell["age"].iloc[0])
        assert row.value == pytest.approx(product @ w, abs=1e-11)
        assert row.variance == pytest.approx((product - product @ w) ** 2 @ w**2, abs=1e-10)


def test_blocks_add_up_even_if_they_hold_different_cohorts(panel):
    blocks = [panel.select(ids) for ids in np.array_split(panel.wide().ids, 5)]
    whole = autocovariances(panel, survey_weights="w").frame
    pd.testing.assert_frame_equal(autocovariances(iter(blocks), survey_weights="w").frame, whole)
    step = pickle.loads(pickle.dumps(partial(autocovariance_sums, survey_weights="w")))
    total = sum(pickle.loads(pickle.dumps(step(block))) for block in blocks)
    pd.testing.assert_frame_equal(total.moments().frame, whole)
    with pytest.raises(bd.DataError, match="differ in survey_weights"):
        total + autocovariance_sums(panel)


def test_bad_weights_and_experience_name_the_person(panel):
    bad = panel.with_y(panel.frame["y"], w=-np.ones(len(panel)))
    with pytest.raises(bd.DataError, match="'w' is -1.0 for person 0"):
        autocovariances(bad, survey_weights="w")
    with pytest.raises(bd.DataError, match="'w' is -1 for person 0"):
        autocovariances(bad, experience="w")
    with pytest.raises(bd.DataError, match="neither periods nor years"):
        autocovariances(panel, experience="w")


def test_a_register_in_blocks_is_fitted_as_its_table_is(panel, tmp_path):
    panel.frame.to_parquet(tmp_path / "register.parquet")
    blocks = bd.read_blocks(tmp_path / "register.parquet", time="time", rows=200)
    model = bd.ErrorComponents.canonical(intercept=False)
    fit = model.fit(blocks, differences=True, max_lag=2)
    expected = model.fit(autocovariances(panel, differences=True, max_lag=2))
    pd.testing.assert_frame_equal(fit.summary(), expected.summary(), rtol=1e-6)
    with pytest.raises(TypeError, match="records in memory"):
        bd.NonlinearPersistence().fit(blocks, method="em")
