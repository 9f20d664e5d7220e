"""Weights of zero, and weights that sit on one wave."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning", "ignore::bayesdyn.DataWarning")


@pytest.fixture(scope="module")
def rows():
    frame = bd.datasets.nlsy().frame.query("id < 3000")[["id", "time", "age", "y"]]
    ragged = frame[frame["time"] >= 1980 + frame["id"] % 3]
    return ragged.assign(w=0.5 + ragged["id"] % 7).reset_index(drop=True)


BARE = {
    "all but the last wave": lambda rows: rows["time"] < 1987,
    "all but her first interview": lambda rows: rows["id"].duplicated(),
    "the first wave": lambda rows: rows["time"] == 1980,
}


@pytest.mark.parametrize("bare", BARE)
def test_a_link_weight_gives_the_panel_of_a_constant_one(rows, bare):
    right, bare = bd.Panel(rows, weights="w"), BARE[bare](rows)
    pd.testing.assert_frame_equal(
        bd.Panel(rows.assign(w=rows["w"].mask(bare, 0)), weights="w").frame, right.frame
    )
    for blank in (0, np.nan):
        with pytest.warns(bd.DataWarning, match="link or longitudinal"):
            panel = bd.read_panel(rows.assign(w=rows["w"].mask(bare, blank)), weights="w")
        assert panel.fingerprint == right.fingerprint


def test_a_link_weight_counts_although_its_wave_has_no_earnings():
    table = pd.DataFrame({"pay1": [0, np.nan, 30], "pay2": [10, 20, 40], "w1": [1, 2, 3], "w2": 0})
    long = pd.wide_to_long(table.assign(id=[1, 2, 3]), ["pay", "w"], "id", "year")
    for source in (table, long):
        panel = bd.read_panel(source, y="pay", log=True, weights="w", zeros="keep")
        np.testing.assert_allclose(panel.person_weights, [0.5, 1, 1.5])


def test_rows_of_weight_zero_settle_only_their_own_dummy(rows):
    idle = (rows["age"] == 24) | ((rows["id"] + rows["time"]) % 5 == 0)
    panel = bd.Panel(rows.assign(w=rows["w"].mask(idle, 0), y=rows["y"] + 10), weights="w")
    y = panel.residualize("C(age)").frame["y"]
    assert abs(y[rows["age"] == 24].mean()) < 1e-5
    np.testing.assert_allclose(
        y[~idle], bd.Panel(rows[~idle], weights="w").residualize("C(age)").frame["y"], atol=1e-7
    )


def test_a_selection_drops_and_counts_people_left_without_weight(rows):
    late = (rows["id"] % 2 == 0) & (rows["time"] < 1984)
    panel = bd.Panel(rows.assign(w=rows["w"].mask(late, 0)), weights="w").where("time < 1984")
    assert (panel.frame["id"] % 2 == 1).all()
    assert panel.dropped == {"a weight of 0 in every period": late.sum()}


def test_the_copula_ranks_rows_of_weight_zero_as_it_does_very_light_ones(rows):
    idle = ((rows["id"] + rows["time"]) % 5 == 0) & rows["id"].duplicated()
    model = bd.RankCopula("gaussian", individual_effects=False)
    zero, light = (
        model.fit(bd.Panel(rows.assign(w=rows["w"].mask(idle, weight)), weights="w"), seed=1).summary()[
            "estimate"
        ]
        for weight in (0, 1e-12)
    )
    np.testing.assert_allclose(zero, light, atol=1e-4)
    np.testing.assert_allclose(
        zero, model.fit(bd.Panel(rows, weights="w"), seed=1).summary()["estimate"], atol=0.05
    )
