"""A profile and a forecast in levels, when age enters the first stage through another column."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.core.forecast import check_size, removed_part

pytestmark = pytest.mark.filterwarnings("error::bayesdyn.DataWarning")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(300), 5), "time": np.tile(2000 + np.arange(5), 300)})
    frame["age"] = rng.integers(25, 40, 300)[frame["id"]] + frame["time"] - 2000
    frame["educ"] = rng.choice([12, 16], 300)[frame["id"]]
    frame["union"] = rng.integers(0, 2, len(frame))
    frame["y"] = 0.09 * frame["age"] - 0.001 * frame["age"] ** 2 + rng.normal(0, 0.1, len(frame))
    frame = frame.eval("exper = age - educ - 6").eval("expersq = exper ** 2").eval("trend = time - 2000")
    return frame.assign(
        agesq=(frame["age"] ** 2 / 100).astype("float32"),
        by_educ=frame["age"] * frame["educ"],
        band=np.where(frame["age"] < 33, "young", "old"),
    )


@pytest.mark.parametrize(
    ("columns", "written_out"),
    [
        ("age + agesq + union + C(time)", "age + I(age**2) + union + C(time)"),
        ("band + trend", "I(age < 33) + time"),
        ("age + educ + by_educ", "age * educ"),
        ("educ + exper + expersq", "educ + age + I((age - educ - 6)**2)"),
        ("educ + expersq", "educ + I((age - educ - 6)**2)"),
    ],
)
def test_a_column_made_from_age_acts_as_its_formula_does(rows, columns, written_out):
    made, right = (bd.Panel(rows).residualize(formula) for formula in (columns, written_out))
    for at in [{}, {"educ": 16}] if "educ" in columns else [{}]:
        np.testing.assert_allclose(made.first_stage.profile(at), right.first_stage.profile(at), atol=1e-5)
    np.testing.assert_allclose(removed_part(made, made, 4), removed_part(right, right, 4), atol=1e-5)


def test_the_square_of_a_continuous_age(rows):
    exact = rows.assign(age=rows["age"] + rows["id"] / 300).eval("agesq = age ** 2")
    made, right = (bd.Panel(exact).residualize(f"age + {square}") for square in ("agesq", "I(age**2)"))
    np.testing.assert_allclose(made.first_stage.profile(), right.first_stage.profile(), atol=0.005)
    np.testing.assert_allclose(removed_part(made, made, 3), removed_part(right, right, 3), atol=1e-6)


def test_dummies_for_time_are_dummies_for_age_if_the_two_are_one_clock(rows):
    cohort = rows.query("time - age == 1970")
    for source, panel in [
        (rows, bd.read_panel(rows[["id", "age", "y"]], time="age")),
        (cohort, bd.Panel(cohort)),
    ]:
        residuals, means = panel.residualize("C(time)"), source.groupby("age")["y"].mean()
        np.testing.assert_allclose(residuals.first_stage.profile(), means)
        next_age = np.minimum(source.groupby("id")["age"].max() + 1, means.index[-1])
        np.testing.assert_allclose(removed_part(residuals, residuals, 1)[:, 0], means[next_age])


def test_a_column_that_follows_age_by_no_rule_is_named(rows):
    panel = bd.Panel(rows.assign(worked=(rows["union"] + 3).groupby(rows["id"]).cumsum())).residualize(
        "worked"
    )
    with pytest.warns(bd.DataWarning, match="'worked' moves with age"):
        panel.first_stage.profile()
    with pytest.warns(bd.DataWarning, match="forecast in levels holds it fixed"):
        removed_part(panel, panel, 1)


def test_a_forecast_too_large_for_memory_is_refused(rows, monkeypatch):
    one = bd.Panel(rows).select([0])
    with pytest.raises(ValueError, match="draws must be"):
        check_size(one, 1, 10**8)
    monkeypatch.setattr("bayesdyn.data.memory.usable", lambda: 4_500_000_000)
    check_size(one, 5, 10**6)
    with pytest.raises(ValueError, match="GB of memory"):
        check_size(one, 5, 10**7)


def test_one_cohort_whose_ages_wobble_is_not_given_a_flat_profile_in_silence():
    rng = np.random.default_rng(0)
    y, age = rng.normal(size=(50, 20)), 25 + np.arange(20)
    wobbling = bd.Panel.from_array(y, age=age + rng.integers(0, 2, y.shape))
    with pytest.warns(bd.DataWarning, match="'time' moves with age"):
        wobbling.residualize("C(time)").first_stage.profile()
    cohorts = bd.Panel.from_array(y, age=age + rng.integers(0, 4, (50, 1)))
    assert len(cohorts.residualize("C(time) + I(age**2)").first_stage.profile()) == 23


@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
def test_the_copula_moves_its_own_controls_with_age(rows):
    panel = bd.Panel(rows)
    models = (
        bd.RankCopula("gaussian", controls=f"age + {term}", individual_effects=False)
        for term in ("agesq", "I(age**2)")
    )
    made, right = (model.fit(panel, seed=1).process.forecast(panel, draws=2, seed=1) for model in models)
    np.testing.assert_allclose(made, right, atol=1e-3)
