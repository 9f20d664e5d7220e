"""Consumption in Arellano, Blundell and Bonhomme (2017), and in Blundell, Pistaferri and Preston (2008)."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd


def test_partial_insurance(reference):
    frame = pd.read_csv(reference / "bpp2008" / "bpp2008.csv")
    panel = bd.read_panel(frame.fillna({"income": 0}), y="income")  # the level is unused, but holds the row
    fit = bd.PartialInsurance(changes=("d_income", "d_consumption")).fit(panel)
    expected = [[0.6420, 0.0855], [0.0285, 0.0436], [0.1148, 0.0246]]
    np.testing.assert_allclose(
        fit.summary().loc[["phi", "psi", "theta"], ["estimate", "se"]], expected, atol=1e-4
    )
    assert (len(fit.summary()), fit.details["moments"]) == (35, 325)


def test_time_aggregation_gives_crawleys_figures(reference):
    frame = pd.read_csv(reference / "bpp2008" / "bpp2008.csv")
    panel = bd.read_panel(frame.fillna({"income": 0}), y="income")
    params = (
        bd.PartialInsurance(changes=("d_income", "d_consumption"), subperiods=12).fit(panel).process.params
    )
    assert params["phi"] == pytest.approx(0.338, abs=0.047)
    assert params["psi"] == pytest.approx(0.242, abs=0.043)


def test_the_response_to_observed_earnings(reference):
    panel = bd.read_panel(reference / "abb" / "psid_1999_2009.csv")
    expected = pd.read_csv(reference / "abb" / "consumption_response_y.csv").to_numpy()[:, 2:]
    np.testing.assert_allclose(bd.consumption.observed_response(panel), expected, atol=1e-3)


@pytest.mark.slow
def test_responses_to_persistent_earnings(reference):
    panel = bd.read_panel(reference / "abb" / "psid_1999_2009.csv")
    model = bd.Consumption(bd.NonlinearPersistence().fit(panel, seed=1))
    for method in model.methods:
        process = model.fit(panel, method=method, seed=1).process
        response = process.response()
        assert 0.30 < response.mean() < 0.42
        assert response[-1, -1] < response[0, 0]
        drop = process.impulse_response([0.1, 0.9], 0.1, age=37, periods=1).squeeze()
        assert (drop.sel(tau_init=0.9) < drop.sel(tau_init=0.1)).all()
