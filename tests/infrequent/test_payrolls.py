"""Payrolls as they really are: the fit names what is wrong with them."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.infrequent import payroll_checks
from bayesdyn.infrequent.design import design_of
from benchmarks.calibration.infrequent import TRUTH, log_pay

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
MODEL = bd.InfrequentShocks(fixed={"rho": 0})
MONTH = np.arange(96) % 12 + 1
Y = log_pay(np.random.default_rng(0))
HOLIDAY = Y + 0.12 * (np.arange(len(Y)) % 5 < 3)[:, None] * np.isin(MONTH, [5, 12])


def monthly(y):
    return bd.Panel.from_array(y, times=2011 * 12 + np.arange(y.shape[1]), per_year=12)


@pytest.mark.parametrize(
    ("panel", "cause"),
    [
        (monthly(Y - np.random.default_rng(1).normal(0.0017, 0.002, 96).cumsum()), "deflated: at 9"),
        (monthly(Y - 0.02 * (np.arange(96) // 12)), "deflated: at 7 of 95 dates"),
        (monthly(np.log(np.round(np.exp(Y) / 500) * 500)), "multiple of 500"),
        (monthly(HOLIDAY), "in May and December"),
        (monthly(Y + 0.3 * (MONTH == 6)), "seasonal: in June"),
        (
            monthly(Y + 0.02 * ((MONTH == 1) * (np.random.default_rng(1).random(Y.shape) < 0.5)).cumsum(1)),
            "in January,",
        ),
        (monthly(Y + 0.02 * np.random.default_rng(1).normal(size=Y.shape)), "free sigma_epsilon"),
        (
            bd.Panel.from_array(np.log(np.exp(Y).reshape(-1, 8, 12).sum(axis=2))),
            "Annual totals do not identify",
        ),
        (monthly(np.log(np.round(np.exp(Y)))), None),
        (monthly(Y[:60]), None),
    ],
)
def test_the_cause_is_named(panel, cause):
    found = payroll_checks.cautions(panel, design_of(panel, panel.wide().times), None, has_noise=False)
    assert [cause in caution for caution in found] == ([True] if cause else [])


def test_the_true_model_passes_and_fat_tails_are_rejected():
    assert not MODEL.fit(monthly(Y), seed=1).cautions
    with pytest.warns(bd.ModelWarning, match="The model is rejected"):
        MODEL.fit(monthly(log_pay(np.random.default_rng(0), 3000, fat_tails=True)), seed=1)


@pytest.mark.parametrize("method", ["gmm", "map"])
def test_the_months_that_the_caution_names_give_the_truth(method):
    calm = (2, 3, 4, 7, 8, 9, 10, 11)
    assert f"months={calm}" in MODEL.fit(monthly(HOLIDAY), seed=1, starts=2).cautions[0]
    fit = MODEL.fit(monthly(HOLIDAY), method=method, months=calm, seed=1)
    summary = fit.summary().loc[list(TRUTH)]
    assert "seasonal" not in " ".join(fit.cautions)
    assert (abs(summary["estimate"] - pd.Series(TRUTH)) < 3.5 * summary["se"]).all(), summary


def test_whole_weights_give_the_moments_of_copies():
    frame = monthly(Y[:200, :40]).frame.eval("w = 1 + id % 3")
    copies = pd.concat([frame[frame["w"] > k].eval(f"id = id + {k} * 1000") for k in range(3)])
    weighted, copied = (
        bd.infrequent.panel_moments(bd.Panel(rows, per_year=12, weights=weights), seed=1).frame
        for rows, weights in ((frame, "w"), (copies, None))
    )
    np.testing.assert_allclose(weighted["value"], copied["value"], atol=1e-10)
    assert (weighted["variance"] / copied["variance"]).median() > 1.8
