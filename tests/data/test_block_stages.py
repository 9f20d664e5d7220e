"""Selections, first stages and groups of blocks are those of the whole panel."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.data import block_regression, census

OPTIONS = {"y": "pay", "log": True, "zeros": "keep", "weights": "w"}
pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.DataWarning")


@pytest.fixture(scope="module")
def register(tmp_path_factory):
    """Ids follow the cohorts and the counties, so that no block is like the whole."""
    rng = np.random.default_rng(1)
    person, year = np.divmod(np.arange(600 * 6), 6)
    age = 20 + person // 14 + year
    county = (person // 12 + rng.integers(0, 2, len(person))) % 50
    y = (
        0.05 * age
        - 0.0005 * age**2
        + np.sin(county)
        + rng.normal(size=600)[person]
        + rng.normal(size=len(age))
    )
    frame = pd.DataFrame(
        {"id": person, "year": 2000 + year, "age": age, "county": county, "old": person > 400}
    )
    frame["pay"] = np.exp(y) * (rng.random(len(y)) > 0.1)
    frame["w"] = (1 + person / 100) * rng.uniform(0.5, 1.5, len(y))
    frame["hours"] = np.where((rng.random(len(y)) < 0.05) | (person < 110), np.nan, rng.normal(size=len(y)))
    path = tmp_path_factory.mktemp("blocks") / "register.parquet"
    frame.to_parquet(path)
    return path


@pytest.fixture
def both(register):
    return bd.read_panel(register, **OPTIONS), bd.read_blocks(register, rows=600, **OPTIONS)


def assert_same_rows(blocks, panel):
    parts = list(blocks)
    for table in ("frame", "zero_rows"):
        joined = pd.concat([getattr(part, table) for part in parts], ignore_index=True)
        columns = [name for name in ("id", "time", "y") if name in joined]
        np.testing.assert_allclose(joined[columns].astype(float), getattr(panel, table)[columns], atol=1e-8)


@pytest.mark.parametrize("condition", ["32 <= age <= 50 and county != 20", "age > 40 or pay == 0"])
def test_where_keeps_and_counts_what_it_does_in_a_panel(both, condition):
    panel, blocks = (data.where(condition).where("year > 2000") for data in both)
    assert len(blocks) < len(both[1])
    assert_same_rows(blocks, panel)
    pd.testing.assert_frame_equal(blocks.selection, panel.selection)
    assert_same_rows(blocks.where(min_periods=4), panel.where(min_periods=4))
    with pytest.raises(bd.DataError, match="No row is left after the step 'age > 99'"):
        blocks.where("age > 99")


@pytest.mark.parametrize(
    ("formula", "effects"),
    [
        ("C(time) + poly(age, 3) + C(county)", False),
        ("C(time) + poly(age, 2) + C(county) + hours", True),
        ("time + I(time**2) + age + I(age**2) + I(age**4) + I(2 * age) + C(age // 10):hours", False),
    ],
)
def test_the_residuals_are_those_of_one_regression(both, formula, effects, monkeypatch):
    monkeypatch.setattr(block_regression, "EXAMPLE_ROWS", 100)
    panel, blocks = (data.residualize(formula, individual_effects=effects) for data in both)
    joined = census.take(blocks, 10**6, 1).sample
    np.testing.assert_allclose(joined.frame["y"], panel.frame["y"], atol=1e-7)
    np.testing.assert_allclose(joined.first_stage.raw, panel.first_stage.raw, atol=1e-7)
    assert joined.controls == panel.controls and joined.owns_first_stage


def test_a_bad_formula_is_refused_at_once(both):
    with pytest.raises(bd.DataError, match="not a column"):
        both[1].residualize("C(region)")
    with pytest.raises(bd.DataError, match="explains y exactly"):
        both[1].residualize("y")
    with pytest.warns(bd.DataWarning, match="rows that lack a column"):
        both[1].residualize("hours")


def test_groups_of_blocks_share_an_age_origin(both):
    panel, blocks = both
    for value, group in blocks.groups("old").items():
        assert_same_rows(group, panel.groups("old")[value])
    with pytest.warns(bd.ModelWarning):
        fits = bd.ErrorComponents.canonical().fit_by(blocks, "old", seed=1, min_count=1)
    assert fits[True].data.frame["cohort"].min() == 2000 - (
        62 - 20
    )  # the oldest entered at the youngest's age
    with pytest.raises(bd.DataError, match="only in a panel"):
        bd.ErrorComponents.rip().fit_by(blocks, "old", shared=["rho"])


def test_a_census_has_the_sums_of_the_whole_and_a_sample_that_does_not_depend_on_the_blocks(both, register):
    panel, blocks = both
    found = census.take(blocks, 900, 1)
    weights = panel.person_weights[panel.person_index]
    assert found.mean_and_sd("y")[0] == pytest.approx(np.average(panel.frame["y"], weights=weights))
    assert found.summary()["effective people"] == pytest.approx(panel.effective_people)
    assert 110 < found.sample.n_people < 190
    assert (
        census.take(bd.read_blocks(register, **OPTIONS), 900, 1).sample.fingerprint
        == found.sample.fingerprint
    )
