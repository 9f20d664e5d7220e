import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bayesdyn as bd


@pytest.fixture(scope="module")
def unbalanced():
    return bd.read_panel(bd.datasets.nlsy().frame.query("id < 1500").sample(frac=0.7, random_state=0))


def test_the_bundled_panel():
    panel = bd.datasets.nlsy()
    assert (panel.n_people, len(panel), panel.step) == (545, 4360, 1)
    assert panel.frame["y"].mean() == pytest.approx(1.649, abs=1e-3)  # as Wooldridge reports


@pytest.mark.parametrize("effects", [False, True])
def test_residuals_match_statsmodels(unbalanced, effects):
    ours = unbalanced.residualize("C(time) + poly(age, 2) + union + educ", individual_effects=effects)
    formula = "y ~ C(time) + age + I(age**2) + union + educ" + " + C(id)" * effects
    np.testing.assert_allclose(ours.frame["y"], smf.ols(formula, unbalanced.frame).fit().resid, atol=1e-8)


def test_rows_without_a_control_are_counted(unbalanced):
    frame = unbalanced.frame
    frame.loc[:4, "union"] = np.nan
    with pytest.warns(bd.DataWarning, match="5 rows"):
        assert bd.read_panel(frame).residualize("union").dropped == {"missing control": 5}


@pytest.mark.parametrize(
    "formula",
    [
        "open('made', 'w')",
        "age.to_csv('made')",
        "I(age.__class__)",
        "{print(1)}",
        "I(age + 9**9**9)",
        "poly(age, 99999)",
    ],
)
def test_a_formula_runs_no_code(unbalanced, formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bd.DataError):
        unbalanced.residualize(formula)
    assert not list(tmp_path.iterdir())


def test_growth_never_spans_a_gap(unbalanced):
    frame = unbalanced.frame
    pairs = frame.merge(frame.assign(time=frame["time"] + 2), on=["id", "time"])
    change, row = pairs["y_x"] - pairs["y_y"], unbalanced.describe().loc[2]
    expected = [len(change), change.std(), stats.skew(change), stats.kurtosis(change, fisher=False)]
    np.testing.assert_allclose(row[["n", "sd", "skewness", "kurtosis"]], expected)


@pytest.mark.parametrize(
    ("years", "step", "periods"), [([1999, 2001, 2003], 2, 3), ([1996, 1997, 1999], 1, 4)]
)
def test_the_step_fits_every_date(years, step, periods):
    panel = bd.read_panel(pd.DataFrame({"id": 1, "year": years, "y": [0.1, 0.2, 0.3]}))
    assert (panel.step, panel.n_periods, panel.years_per_period) == (step, periods, step)


def test_a_resample_holds_whole_people(unbalanced):
    def histories(panel):
        return [tuple(rows["y"]) for _, rows in panel.frame.groupby("id")]

    drawn = histories(unbalanced.resample(np.random.default_rng(0)))
    assert len(drawn) == unbalanced.n_people > len(set(drawn))
    assert set(drawn) <= set(histories(unbalanced))


@pytest.mark.parametrize("tick", ["'`'", '"`"', r"'\x60'"])
def test_backticks_inside_text_hide_no_code(tick, unbalanced, capsys):
    with pytest.raises(bd.DataError, match="not allowed"):
        unbalanced.residualize(f"I((age == {tick}) + (print(1) is None) + (age == {tick}))")
    assert not capsys.readouterr().out


@pytest.mark.parametrize("name", ["years of school", "2nd", "_merge", "mother's (years)"])
def test_backticks_name_any_column(name, unbalanced):
    renamed = bd.Panel(unbalanced.frame.rename(columns={"educ": name}))
    expected = unbalanced.residualize("I(educ**2)").frame["y"]
    np.testing.assert_allclose(renamed.residualize(f"I(`{name}`**2)").frame["y"], expected, atol=1e-12)


def test_too_many_dummies_are_refused_before_they_are_made():
    panel = bd.Panel.from_array(np.random.default_rng(0).normal(size=(5000, 5)))
    with pytest.raises(bd.DataError, match="25,000 categories, too many"):
        panel.residualize("C(id):C(time)")
