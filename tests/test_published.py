"""Each published process, simulated, against figures from its source or against closed forms."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

PEOPLE = 20_000
# The effect, rho, and the variances of its shock, of its start (None if stationary) and of the transitory shock.
LINEAR = {
    "floden_linde2001": (0, 0.9136, 0.0426, None, 0),
    "kmp2016": (0, 0.9695, 0.0384, None, 0.0520),
    "karahan_ozkan2013": (0.0146, 0.9802, 0.0113, 0.0774, 0.0831),
    "guvenen2009_rip": (0.058, 0.988, 0.015, 0, 0.061),
    "guvenen2009_hip": (0.022, 0.821, 0.029, 0, 0.047),
    "gkos2021_gaussian": (0.12**2, 0.98, 0.11**2, 0.98**2 * 0.278**2 + 0.11**2, 0.09),
    "sty2004": (0, 0.952, 0.125**2, 0.125**2, 0.255**2),
    "cgm2005_no_high_school": (0, 1, 0.0105, 0, 0.1056),
    "cgm2005_high_school": (0, 1, 0.0106, 0, 0.0738),
    "cgm2005_college": (0, 1, 0.0169, 0, 0.0584),
    "carroll_samwick1997_no_high_school": (0, 1, 0.0214, 0, 0.0658),
    "carroll_samwick1997_high_school": (0, 1, 0.0277, 0, 0.0431),
    "carroll_samwick1997_college": (0, 1, 0.0146, 0, 0.0385),
    "hsz1994_no_high_school": (0, 0.955, 0.033, None, 0.040),
    "hsz1994_high_school": (0, 0.946, 0.025, None, 0.021),
    "hsz1994_college": (0, 0.955, 0.016, None, 0.014),
}
OTHERS = {"gkos2021", "gos2014", "kmv2018", "dgj2021", "abb2017_ours"}


def test_every_process_is_tested_and_has_its_source():
    table = bd.published()
    assert set(table.index) == set(LINEAR) | OTHERS
    assert (table[["source", "sample", "period", "read_in"]].map(len) > 3).all(axis=None)
    assert table.loc["sty2004", "second_hand"]
    with pytest.raises(ValueError, match="Did you mean 'gkos2021'"):
        bd.published("gkos")


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_process_has_its_variances(name):
    effect, rho, shock, start, noise = LINEAR[name]
    h = np.arange(15)
    start = shock / (1 - rho**2) if start is None else start
    lasting = rho ** (2 * h) * start + shock * np.append(0, np.cumsum(rho ** (2 * h[:-1])))
    slope, covariance = (0.00038, -0.23 * np.sqrt(0.022 * 0.00038)) if name.endswith("hip") else (0, 0)
    y = bd.published(name).simulate(PEOPLE, len(h), seed=1).wide().y
    np.testing.assert_allclose(
        y.var(axis=0), effect + 2 * covariance * h + slope * h**2 + lasting + noise, rtol=0.04
    )
    assert np.diff(y).var() == pytest.approx(
        np.mean((1 - rho) ** 2 * lasting[:-1]) + shock + 2 * noise + slope, rel=0.015
    )


def test_the_benchmark_has_its_years_without_earnings_and_its_lifetime_inequality():
    panel = bd.published("gkos2021").simulate(PEOPLE, 36, seed=1)
    assert panel.zero_share == pytest.approx(0.28, abs=0.01)
    # As in the paper, lifetime earnings count the threshold in years below it.
    earnings = np.fmax(np.exp(panel.wide().y), 1.5)
    employed = (earnings > 1.5).sum(axis=1)
    assert np.log(earnings[employed >= 1].mean(axis=1)).std() == pytest.approx(1.08, abs=0.1)


def test_recessions_move_the_skewness_and_hardly_the_variance():
    process = bd.published("gos2014")
    panel = bd.Panel.from_array(np.zeros((PEOPLE, 3)), age=[25, 26, 27])
    y = process.simulate(like=panel.with_series(pd.DataFrame({"recession": [0, 0, 1]})), seed=1).wide().y
    for growth, means in zip(np.diff(y).T, ([0.119, -0.026], [-0.102, 0.094]), strict=True):
        gap = means[0] - means[1]
        assert growth.mean() == pytest.approx(0.49 * means[0] + 0.51 * means[1], abs=0.009)
        assert growth.var() == pytest.approx(0.49 * 0.325**2 + 0.49 * 0.51 * gap**2 + 2 * 0.186**2, rel=0.04)
    skewness = [
        process.shocks(at={"recession": r}).sel(shock="persistent", statistic="skewness") for r in (0, 1)
    ]
    assert skewness[0] > 0.5 > -0.5 > skewness[1]


def test_jumps_and_drift_have_their_moments_in_continuous_time():
    y = bd.published("kmv2018").simulate(10 * PEOPLE, 5, seed=1).wide().y
    assert (y.var(), np.diff(y).var()) == pytest.approx((0.68, 0.20), abs=0.012)


def test_the_danish_process_leaves_pay_unchanged_as_often_as_its_shocks_imply():
    y = bd.published("dgj2021").simulate(PEOPLE, 12, seed=1).wide().y
    expected = (1 - 0.146) * (1 - 0.008) * ((1 - 0.071) * (1 - 0.206)) ** 2
    assert np.mean(np.diff(y) == 0) == pytest.approx(expected, abs=0.005)


def test_our_nonlinear_estimate_is_near_the_papers_and_its_data(reference):
    process = bd.published("abb2017_ours")
    data = pd.read_csv(reference / "abb" / "psid_1999_2009.csv")
    y = process.simulate(like=bd.read_panel(data), seed=1).wide().y
    observed = data.pivot(index="id", columns="year", values="y").to_numpy()
    assert (y.var(), np.diff(y).var()) == pytest.approx((observed.var(), np.diff(observed).var()), rel=0.15)
    paper = np.loadtxt(reference / "abb" / "persistence_eta.csv", delimiter=",", skiprows=1)[:, 2:]
    assert np.abs(process.persistence().to_numpy() - paper).mean() < 0.03
