import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.infrequent import Unemployment, annual_moments, annualize, panel_moments

MONTHS = (2, 3, 8, 9, 10, 11)


def values(moments):
    return pd.Series(moments.frame["value"].to_numpy(), moments.labels)


def test_the_papers_recipe_matches_pandas(panel):
    wide = panel.frame.pivot(index="id", columns="time", values="y")
    born = (panel.frame["time"] // 12 - panel.frame["age"]).groupby(panel.frame["id"]).first()
    season = np.isin(wide.columns % 12 + 1, MONTHS)
    year, month = wide.diff(12, axis=1), wide.diff(axis=1).where(np.broadcast_to(season, wide.shape))
    clipped = year.clip(*np.nanquantile(year, [0.01, 0.99]))

    def long(**tables):
        frame = pd.DataFrame({name: table.stack() for name, table in tables.items()}).dropna().reset_index()
        return frame.assign(born=frame["id"].map(born), age=frame["time"] // 12 - frame["id"].map(born))

    def cells(statistic, **tables):
        return long(**tables).groupby(["age", "born"]).apply(statistic).groupby("age").mean().mean()

    def levels(statistic, **leads):
        frame = long(**{name: wide.shift(-lead, axis=1).loc[:, season] for name, lead in leads.items()})
        return frame.groupby(["born", "time"]).apply(statistic).mean()

    expected = {
        "mean_h12": cells(lambda c: c.a.mean(), a=clipped),
        "variance_h12": cells(lambda c: c.a.var(), a=clipped),
        "kurtosis_h12": cells(lambda c: c.a.kurt(), a=clipped),
        "skewness_h12": cells(lambda c: c.a.skew(), a=clipped),
        "frac_autocov_h12_l5": cells(lambda c: c.a.cov(c.b), a=clipped, b=clipped.shift(5, axis=1)),
        "cdf_h12_x-0.3": cells(lambda c: (c.a <= -0.3).mean(), a=year),
        "cdf_h1_x0": cells(lambda c: (c.a <= 0).mean(), a=month),
        "cond_cdf_h1_l1_x0.01": cells(
            lambda c: (c.a[c.b.abs() <= 0.01] <= 0.01).mean(), a=month, b=month.shift(axis=1)
        ),
        "level_var_diff_h24": levels(lambda c: c.b.var() - c.a.var(), a=0, b=24),
        "level_cov_diff_h12_l24": levels(lambda c: c.a.cov(c.c) - c.a.cov(c.b), a=0, b=12, c=36),
    }
    table = pd.Series(list(expected)).str.extract(
        r"(?P<kind>\w+?)_h(?P<horizon>\d+)(?:_l(?P<lag>\d+))?(?:_x(?P<threshold>.+))?"
    )
    found = panel_moments(panel, table, cells=True, winsorize=0.01, months=MONTHS, replicates=2, seed=0)
    assert values(found).to_dict() == pytest.approx(expected, rel=1e-9)


def test_the_bootstrap_of_groups_has_the_clustered_variance(process):
    y = process.simulate(9000, 8, seed=2).wide().y
    table = pd.DataFrame({"kind": ["mean"], "horizon": 3})
    found = panel_moments(bd.Panel.from_array(y), table, replicates=2000, seed=0).frame.iloc[0]
    by_person = (y[:, 3:] - y[:, :-3]).mean(axis=1)
    assert found["value"] == pytest.approx(by_person.mean())
    assert found["variance"] == pytest.approx(by_person.var() / 9000, rel=0.15)
    assert found["weight"] == pytest.approx(1 / (9000 * found["variance"]))


@pytest.fixture(scope="module")
def register(panel, tmp_path_factory):
    """Blocks that differ: the first people join late, and have all the extreme changes."""
    frame, path = panel.frame, tmp_path_factory.mktemp("register") / "months.parquet"
    first = frame["id"] < "p12"
    frame = frame.assign(y=frame["y"] * np.where(first, 2, 1))[~first | (frame["time"] >= 2012 * 12)]
    dates = (frame["time"] - 1970 * 12).to_numpy().astype("datetime64[M]").astype("datetime64[s]")
    frame.assign(time=dates).to_parquet(path)
    return bd.Panel(frame, per_year=12), bd.read_blocks(path, time="time", rows=9000)


def test_blocks_give_the_moments_of_the_whole(register):
    options = {"cells": True, "winsorize": 0.02, "months": MONTHS, "replicates": 5, "seed": 0}
    whole, in_blocks = (panel_moments(data, **options) for data in register)
    assert len(register[1]) > 5
    pd.testing.assert_series_equal(values(whole), values(in_blocks), rtol=1e-9)


def test_a_fit_of_blocks_keeps_only_moments(register):
    fit = bd.InfrequentShocks(fixed={"p_psi": 0}).fit(register[1], seed=0, starts=3, replicates=30)
    assert fit.data.replicates.shape == (30, len(fit.data))


@pytest.mark.slow
def test_workers_do_not_change_the_replicates(register):
    from distributed import Client

    alone = panel_moments(register[1], seed=0, replicates=20).replicates
    np.testing.assert_array_equal(
        panel_moments(register[1], seed=0, replicates=20, workers=2).replicates, alone
    )
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        shared = panel_moments(register[1], seed=0, replicates=20, workers=client)
    np.testing.assert_array_equal(shared.replicates, alone)


def test_moments_without_observations_are_counted(panel):
    with pytest.warns(bd.DataWarning, match="1 of 2 moments"):
        assert len(panel_moments(panel, pd.DataFrame({"kind": "mean", "horizon": [12, 120]}))) == 1
    with pytest.raises(bd.DataError, match="monthly panel"):
        panel_moments(bd.datasets.nlsy(), months=MONTHS)
    with pytest.raises(bd.DataError, match="5 people"):
        panel_moments(panel.select(panel.wide().ids[:5]))


def test_unemployment_counts_the_periods_at_risk():
    x = np.nan
    panel = bd.Panel.from_array([[1, x, 1, 1, x, x, 1], [x, x, 1, 1, 1, x, x], [1, 1, 1, 1, 1, 1, 1]])
    inner, whole = (Unemployment.from_panel(panel, until_end=end) for end in (False, True))
    assert (inner.stay_employed, *inner.stay_unemployed) == pytest.approx((9 / 11, 1 / 2, 0))
    assert (whole.stay_employed, *whole.stay_unemployed) == pytest.approx((9 / 12, 2 / 3, 0))
    with pytest.raises(bd.DataError, match="No spell"):
        Unemployment.from_panel(panel.select([2]))


def test_unemployment_is_recovered_from_its_own_simulation():
    truth = Unemployment(0.97, [0.5, 0.7, 0.85])
    paths = truth._employed(5000, np.random.default_rng(0))
    working = np.array([next(paths) for _ in range(60)]).T
    found = Unemployment.from_panel(bd.Panel.from_array(1.0 * working), below=0.5, max_duration=3).table
    assert (np.abs(found["probability"] - [0.97, 0.5, 0.7, 0.85]) < 4 * found["se"]).all()
    np.testing.assert_allclose(working[:, [0, -1]].mean(axis=0), truth.stationary()[0], atol=0.015)


def test_annual_income_is_the_sum_of_whole_years(panel):
    frame = panel.frame[panel.frame["time"] >= 2011 * 12 + 3]
    annual = annualize(bd.Panel(frame, per_year=12))
    whole = frame[frame["time"] >= 2012 * 12]
    expected = np.log(np.exp(whole["y"]).groupby([whole["id"], whole["time"] // 12]).sum())
    pd.testing.assert_series_equal(annual.frame.set_index(["id", "time"])["y"], expected)
    assert sum(annual.dropped.values()) == len(frame) - len(whole)


def test_time_aggregation_of_a_random_walk():
    """Working (1960): growth of a 12-month average has variance 289/36 and autocovariance 143/72 of a step's."""
    walk = bd.InfrequentShocks().process(p_phi=1, sigma_phi=0.01, mu_phi=0, p_psi=0, p_eta=0, p_xi=0)
    found = walk.annual_moments(n=5000, years=10)
    assert found["variance"].sel(horizon=1) == pytest.approx(289 / 36 * 1e-4, rel=0.03)
    assert found["autocovariance"].sel(lag=1) == pytest.approx(143 / 72 * 1e-4, rel=0.08)
    np.testing.assert_allclose(walk.annual_persistence(n=1000, years=10).median(), 1, atol=0.05)


def test_unemployment_fattens_annual_tails_and_bends_persistence():
    process, spells = bd.infrequent.danish_baseline(), Unemployment(0.994, [0.5, 0.7, 0.8, 0.88])
    without, with_spells = (annual_moments(process.annualize(u, n=2000, years=15)) for u in (None, spells))
    assert with_spells["kurtosis"][0] > 3 * without["kurtosis"][0]
    surface = process.annual_persistence(spells, n=1000, years=15)
    assert surface[0, -1] < surface[0, 0] - 0.3  # good news wipes out a bad year
