"""Targets: their definitions against NumPy and SciPy, exports of GRID, and the moments of the facts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.moments.facts.histories import Histories
from bayesdyn.moments.targets import Targets

PEOPLE, PERIODS = 4000, 8


@pytest.fixture(scope="module")
def y():
    rng = np.random.default_rng(0)
    changes = rng.standard_t(5, (PEOPLE, PERIODS)) * (rng.random((PEOPLE, PERIODS)) < 0.7)
    return 0.3 * changes.cumsum(axis=1) + 0.05 * np.arange(PERIODS) * (np.arange(PEOPLE) % 2)[:, None]


def measured(y, minimum=0.0, dated=False, **row):
    histories = Histories(2000 + np.arange(PERIODS), 1.0, y.T.copy(), None, np.full(PEOPLE, 30.0), None)
    return Targets(pd.DataFrame([{"value": 0.5, **row}]), dated).of_simulation(histories, minimum).item()


def test_each_kind_is_what_its_name_says(y):
    growth = y[:, 2:] - y[:, :-2]
    p = dict(
        zip(
            (2.5, 10, 25, 50, 75, 90, 97.5),
            np.percentile(growth, (2.5, 10, 25, 50, 75, 90, 97.5)),
            strict=True,
        )
    )
    calm = np.abs(growth[:, :-2]) <= 0.01
    expected = {
        "level_mean": y.mean(),
        "level_variance": y.var(),
        "mean": growth.mean(),
        "variance": growth.var(),
        "skewness": stats.skew(growth, axis=None),
        "kurtosis": stats.kurtosis(growth, axis=None),
        "percentile": p[10],
        "p90_p10": p[90] - p[10],
        "p90_p50": p[90] - p[50],
        "p50_p10": p[50] - p[10],
        "kelley": (p[90] + p[10] - 2 * p[50]) / (p[90] - p[10]),
        "crow_siddiqui": (p[97.5] - p[2.5]) / (p[75] - p[25]),
        "share_within": np.mean(np.abs(growth) <= 0.25),
        "cdf": np.mean(growth <= 0.25),
        "share_zero": np.mean(np.abs(growth) < 1e-9),
        "autocov": np.cov(growth[:, 1:].ravel(), growth[:, :-1].ravel(), ddof=0)[0, 1],
        "cond_cdf": np.mean(growth[:, 2:][calm] <= 0.25),
        "level_var_diff": y[:, 2:].var() - y[:, :-2].var(),
        "level_cov_diff": np.subtract(
            *(np.cov(y[:, :-3].ravel(), b.ravel(), ddof=0)[0, 1] for b in (y[:, 3:], y[:, 2:-1]))
        ),
    }
    found = {
        kind: measured(y, kind=kind, horizon=2, lag=1, threshold=10 if kind == "percentile" else 0.25)
        for kind in expected
    }
    assert found == pytest.approx(expected, rel=1e-3, abs=2e-4)


def test_ages_dates_and_ranks_choose_the_cells_in_which_growth_starts(y):
    growth = np.diff(y)
    assert measured(y, kind="variance", horizon=1, age_from=32, age_to=34) == pytest.approx(
        growth[:, 2:5].var()
    )
    assert measured(y, dated=True, kind="mean", horizon=1, period=2003) == pytest.approx(growth[:, 3].mean())
    assert measured(y, kind="mean", horizon=1, period=2003) == pytest.approx(growth.mean())
    recent = np.column_stack([np.exp(y[:, t - 3 : t]).mean(axis=1) for t in range(3, PERIODS - 1)])
    second_fifth = np.abs(stats.rankdata(recent, axis=0) - 0.3 * PEOPLE - 0.5) < 0.1 * PEOPLE
    found = measured(y, kind="variance", horizon=1, rank_from=20, rank=40)
    assert found == pytest.approx(growth[:, 3:][second_fifth].var())


def test_a_simulation_is_cut_where_earnings_are_that_share_of_the_typical(y):
    floor = next(f for f in np.arange(-3, 0, 1e-4) if f >= np.log(0.3) + y[y >= f].mean())
    assert measured(y, 0.3, kind="level_variance") == pytest.approx(y[y >= floor].var(), rel=2e-3)
    assert measured(y, 0.3, kind="share_zero") == pytest.approx(np.mean(y < floor), rel=0.01)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"kind": "varience"}, "Did you mean 'variance'"),
        ({"horizon": np.nan}, "whole number of periods.*'horizon', and has none"),
        ({"value": -0.1}, "positive number"),
        ({"kind": "share_within", "threshold": 0.1, "value": 54}, "not per cent"),
        ({"kind": "percentile"}, "'threshold'"),
        ({"age_from": "25-34"}, "a number in column 'age_from'"),
        ({"age_from": 50, "age_to": 30}, "at least age_from"),
        ({"minimum": 1500}, "share of typical earnings"),
        ({"years_per_period": 0.3}, "must divide a year"),
        ({"horizon": 50}, "look 50 periods ahead"),
        ({}, "Too few targets: 1 moment cannot identify the 6 parameters"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(row, message):
    table = pd.DataFrame([{"kind": "variance", "horizon": 1, "value": 0.2} | row])
    with pytest.raises(bd.DataError, match=message):
        bd.JumpDrift().fit(bd.Moments(table), n=200)


EXPORT = pd.DataFrame(
    {
        "country": ["USA"] * 4 + ["FRA"],
        "year": [2000, 2001, 2002, 2000, 2000],
        "gender": ["Male"] * 3 + ["Female", "Male"],
        "age": "25-55",
        "nobs_log_inc": 43e6,
        "mean_log_inc": 10.5,
        "std_log_inc": [0.9, 1.1, 3.0, 0.8, 0.7],
        "kurt_res_1yr_log_chg": [12.5, 13.5, 9.0, 9.5, 8.5],
        "p2_5_res_1yr_log_chg": -1.25,
        "p9010_res_1yr_log_chg": 0.95,
        "std_res_5yr_log_chg": [0.75, np.nan, np.nan, 0.5, 0.5],
    }
)
MEN = {"country": "usa", "gender": "Male", "years": (2000, 2001)}


@pytest.mark.parametrize(
    "save",
    [
        lambda path: EXPORT.to_csv(path / "Stats.csv", index=False),
        lambda path: EXPORT.to_csv(
            path / "Stats.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig"
        ),
        lambda path: EXPORT.rename(columns=str.upper).to_csv(
            path / "Stats.txt", index=False, sep="\t", encoding="utf-16"
        ),
        lambda path: EXPORT.to_excel(path / "Stats.xlsx", index=False, startrow=2),
    ],
)
def test_an_export_gives_variances_and_excess_kurtosis_averaged_over_the_years(save, tmp_path):
    save(tmp_path)
    targets = bd.read_moments(next(tmp_path.iterdir()), **MEN, minimum=1800)
    assert dict(zip(targets.labels, targets.frame["value"], strict=True)) == pytest.approx(
        {
            "level_variance_a25_b55": (0.81 + 1.21) / 2,
            "kurtosis_h1_a25_b55": 10,
            "percentile_h1_x2.5_a25_b55": -1.25,
            "p90_p10_h1_a25_b55": 0.95,
            "variance_h5_a25_b55": 0.5625,
        }
    )
    assert targets.frame["minimum"][0] == pytest.approx(1800 / np.exp(10.5))
    targets.save(tmp_path / "again.csv")
    pd.testing.assert_frame_equal(
        bd.read_moments(tmp_path / "again.csv").frame, targets.frame, check_dtype=False
    )


def test_an_export_by_rank_keeps_each_groups_edges():
    ranks = [2.5, 5, 97.5, 99, 100]
    export = pd.DataFrame(
        {"country": "USA", "year": 9999, "rank_permanent_inc": [*np.arange(2.5, 98, 2.5), 99, 100]}
    )
    table = bd.read_moments(export.assign(std_res_1yr_log_chg=0.5)).frame.set_index("rank")
    assert table.loc[ranks, "rank_from"].tolist() == [0, 2.5, 95, 97.5, 99]


@pytest.mark.parametrize(
    ("export", "choice", "message"),
    [
        (EXPORT, MEN | {"country": "US"}, "no country 'US'. Did you mean 'USA'"),
        (EXPORT, {}, "more than one country.*USA, FRA"),
        (EXPORT, MEN | {"years": (1980, 1990)}, "runs from 2000 to 2002"),
        (EXPORT, MEN | {"ages": (25, 34)}, "no group of ages"),
        (EXPORT.iloc[:, :5], MEN, "no statistic of log earnings"),
        (EXPORT.drop(columns="mean_log_inc"), MEN | {"minimum": 1800}, "no column mean_log_inc"),
        (pd.concat([EXPORT, EXPORT]), MEN, "repeats the year"),
        (pd.DataFrame({"kind": ["level_variance"], "value": 0.7}), MEN, "is for an export"),
    ],
)
def test_a_wrong_choice_in_an_export_is_refused_with_its_cause(export, choice, message):
    with pytest.raises(bd.DataError, match=message):
        bd.read_moments(export, **choice)


def test_the_moments_of_the_facts_have_the_errors_of_theory_and_survive_a_file(careers, tmp_path):
    y = careers(np.random.default_rng(1), 3000, 6)
    targets = bd.facts(bd.Panel.from_array(y, age=25 + np.arange(6))).moments()
    table = targets.frame.set_axis(targets.labels)
    growth = y[:, 5] - y[:, 0]
    assert table.loc["variance_h5_a25_b30", "value"] == pytest.approx(growth.var(ddof=1))
    assert table.loc["variance_h5_a25_b30", "variance"] ** 0.5 == pytest.approx(
        growth.var() * (2 / 3000) ** 0.5, rel=0.25
    )
    targets.save(tmp_path / "targets.csv", replicates=tmp_path / "replicates.csv")
    again = bd.read_moments(tmp_path / "targets.csv", replicates=tmp_path / "replicates.csv")
    np.testing.assert_allclose(again.replicates, targets.replicates)
    assert (again.frame["years_per_period"] == 1).all()


def test_no_moment_of_the_facts_rests_on_too_few_people(careers):
    age = 25 + np.arange(6) + 20 * (np.arange(600) < 40)[:, None]
    panel = bd.Panel.from_array(careers(np.random.default_rng(1), 600, 6), age=age)
    table = bd.facts(panel, min_cell=50).moments().frame
    assert table.loc[table["kind"] == "level_variance", "age_from"].tolist() == [25, 30]
    assert "crow_siddiqui" not in set(table["kind"])
