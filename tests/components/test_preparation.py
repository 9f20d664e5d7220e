"""Register data preparation, against hand calculations, SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import bayesdyn as bd
from bayesdyn import prepare

SPELLS = pd.DataFrame(
    [
        ("a", "1992-01-01", "1992-12-31", 100.0, "mill"),
        ("a", "1992-06-15", "1992-07-10", 150.0, "fair"),
        ("a", "1992-11-02", "1992-11-20", 900.0, "gig"),
        ("b", "1991-10-01", "1991-12-31", 80.0, "shop"),
        ("b", "1992-01-01", "1992-08-31", 0.0, "none"),
    ],
    columns=["id", "start", "end", "daily_earnings", "firm"],
)


def test_spells_become_quarters_of_the_main_job():
    with pytest.warns(bd.DataWarning, match="1 spells without earnings and 1 spells within one period"):
        panel = prepare.spells_to_panel(SPELLS, calendar_days=True)
    assert list(panel["firm"]) == ["mill", "fair", "fair", "mill", "shop"]
    assert list(panel["earnings"]) == [100 * 91, 150 * 91, 150 * 92, 100 * 92, 80 * 92]
    assert list(panel["days"]) == [91, 16, 10, 92, 92]
    assert list(panel["time"].dt.month) == [1, 4, 7, 10, 10]
    assert panel.attrs["dropped"]["periods of second jobs"] == 2


def test_months_agree_with_a_day_by_day_count():
    rng = np.random.default_rng(0)
    start = pd.Timestamp("1968-06-01") + pd.to_timedelta(rng.integers(1000, size=60), "D")
    end = start + pd.to_timedelta(rng.integers(300, size=60), "D")
    spells = pd.DataFrame({"id": rng.integers(9, size=60), "start": start, "end": end})
    spells["daily_earnings"] = rng.uniform(50, 150, 60)
    best = {}
    for person, first, last, pay in spells.itertuples(index=False):
        for day in pd.date_range(first, last):
            key = (person, day.replace(day=1))
            best[key] = max(best.get(key, 0), pay * day.days_in_month)
    panel = prepare.spells_to_panel(spells, frequency="month", keep_short=True, calendar_days=True)
    assert panel.set_index(["id", "time"])["earnings"].to_dict() == pytest.approx(best)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"end": "1990-01-01"}, "'end' cannot be before 'start', but row 0"),
        ({"end": "9999-12-31"}, "real last day"),
        ({"start": "soon"}, "'start' must hold dates"),
        ({"start": 19920101}, "not numbers"),
        ({"daily_earnings": "n/a"}, "finite numbers"),
        ({"year": 1992}, "own column 'year'"),
    ],
)
def test_bad_spells_are_named(change, message):
    with pytest.raises(bd.DataError, match=message):
        prepare.spells_to_panel(SPELLS.assign(**change))


def test_deflation():
    frame = pd.DataFrame({"year": [2001, 2000, 2001], "earnings": [50, 40, 100], "cpi": [125, 100, 125]})
    assert list(prepare.deflate(frame, "cpi")["earnings"]) == [50, 50, 100]
    assert list(prepare.deflate(frame, {2000: 100, 2001: 125}, base=2000)["earnings"]) == [40, 40, 80]
    with pytest.raises(bd.DataError, match="no price index for year 2001"):
        prepare.deflate(frame, {2000: 100})


@pytest.fixture(scope="module")
def censored():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"year": rng.integers(2000, 2002, 40_000), "x": rng.standard_normal(40_000)})
    later = frame["year"] - 2000
    frame["true"] = np.exp(10 + later + 0.3 * frame["x"] + (0.4 + 0.2 * later) * rng.standard_normal(40_000))
    ceiling = frame.groupby("year")["true"].quantile(0.8)
    return frame.assign(earnings=np.minimum(frame["true"], frame["year"].map(ceiling))), ceiling


def test_tobit_recovers_known_parameters_under_a_fifth_censored(censored):
    table = prepare.fit_tobit(*censored, formula="x", by="year")
    np.testing.assert_allclose(table["censored"], 0.2, atol=1e-3)
    # Three standard errors of the noisiest coefficient.
    np.testing.assert_allclose(
        table[["Intercept", "x", "sigma"]], [[10, 0.3, 0.4], [11, 0.3, 0.6]], atol=0.014
    )


def test_tobit_matches_a_general_optimiser(censored):
    frame, ceiling = censored[0].iloc[:500], censored[1]
    y, top = np.log(frame["earnings"]), frame["earnings"] >= frame["year"].map(ceiling)

    def objective(p):
        law = stats.norm(p[0] + p[1] * frame["x"], p[2])
        return -np.where(top, law.logsf(y), law.logpdf(y)).sum()

    expected = optimize.minimize(objective, [10, 0, 1], method="Nelder-Mead", tol=1e-8).x
    table = prepare.fit_tobit(frame, ceiling, formula="x")
    np.testing.assert_allclose(table[["Intercept", "x", "sigma"]].iloc[0], expected, atol=1e-6)


def test_imputation_restores_the_tail_and_stays_above_the_ceiling(censored):
    frame, ceiling = censored
    result = prepare.impute_top_coded(frame, ceiling, formula="x", by="year", seed=1)
    top = result["imputed"]
    assert (result["earnings"] >= result["year"].map(ceiling)).equals(top)
    assert result["earnings"][~top].equals(frame["earnings"][~top])
    assert stats.ks_2samp(result["earnings"][top], frame["true"][top]).pvalue > 0.01
    assert result.equals(prepare.impute_top_coded(frame, ceiling, formula="x", by="year", seed=1))


def test_a_cell_that_is_all_top_coded_is_named(censored):
    with pytest.raises(bd.DataError, match="Cell 2001 has 0 of"):
        prepare.impute_top_coded(censored[0], {2000: 1e5, 2001: 1}, by="year")


def test_the_break_test_matches_statsmodels_and_finds_a_jump():
    rng, years = np.random.default_rng(2), np.arange(1975, 2001)
    y = rng.standard_normal((4000, 26)) * np.sqrt(0.1 + 0.002 * (years - 1975) + 0.05 * (years >= 1984))
    result = prepare.structural_break(bd.Panel.from_array(y, times=years).frame, 1984, degree=3)
    ols = sm.OLS(y.var(axis=0, ddof=1), np.column_stack([years >= 1984, np.vander(years - 1988.0, 4)])).fit()
    expected = [ols.params[0], ols.bse[0], ols.pvalues[0], ols.rsquared]
    np.testing.assert_allclose(result[["estimate", "se", "p_value", "r_squared"]], expected, rtol=1e-6)
    assert abs(result["estimate"] - 0.05) < 3 * result["se_people"] < 0.015
    with pytest.raises(bd.DataError, match="both sides"):
        prepare.structural_break(bd.Panel.from_array(y, times=years).frame, 2010)
