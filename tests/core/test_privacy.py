"""One extreme person is planted in random designs, and whatever leaves the server is searched for her."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.data import publishing

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.DataWarning", "ignore::bayesdyn.ModelWarning")
HERS = 25.0  # her log earnings; nobody else's pass 13
FORMULAS = [
    "native",
    "C(job) + age",
    "C(south) * C(male)",
    "C(time) + C(age)",
    "educ + schooling + poly(age, 2)",
    "C(time) + wealth",
    "C(time) * south + native",
]


def planted(rng):
    """A ragged panel in which person 0 is alone in several ways, and earns far more than anybody."""
    n, periods = rng.integers(60, 400), rng.integers(3, 6)
    person, time = np.divmod(np.arange(n * periods), periods)
    her, educ = person == 0, rng.integers(8, 18, n)[person]
    frame = pd.DataFrame({"id": person, "time": time, "educ": educ, "schooling": educ + her})
    frame["age"] = time + np.where(her, rng.choice([27, 60]), rng.integers(25, 30, n)[person])
    frame["y"] = np.where(her, HERS, 10 + rng.normal(0, 0.4, n)[person]) + rng.normal(0, 0.2, len(her))
    frame["native"], frame["south"] = 1 - her, person % 2
    frame["male"] = np.where(person % 2, person % 4 == 1, ~her).astype(int)
    frame["job"] = np.where(her, rng.choice(["abbess", "zookeeper"]), np.array(["m", "n"])[person % 2])
    frame["wealth"] = np.where(her, 1e5, rng.random(len(her)))
    frame["w"] = np.where(her, rng.choice([1, 6, 40, 1e5]), rng.uniform(0.5, 2, n)[person])
    return frame[her | (rng.random(len(her)) < 0.9)].reset_index(drop=True)


@pytest.mark.parametrize("seed", range(14))
def test_no_combination_of_a_published_first_stage_is_hers(seed):
    rng = np.random.default_rng(seed)
    frame, formula = planted(rng).assign(w=lambda d: d["w"].clip(upper=6)), FORMULAS[seed % len(FORMULAS)]
    weights, min_cell = rng.choice([None, "w"]), rng.integers(2, 8)

    def numbers(y):
        stage = bd.Panel(frame.assign(y=y), weights=weights).residualize(formula).first_stage
        kept = publishing.published(stage, min_cell)
        return np.concatenate([kept.coefficients, [] if kept.mean_profile is None else kept.mean_profile])

    # The numbers are linear in y. A combination that is hers would move with her earnings and with nobody else's.
    her, base = (frame["id"] == 0).to_numpy(), numbers(frame["y"])
    others = [numbers(frame["y"] + rng.normal(size=len(her)) * ~her) - base for _ in range(len(base) + 1)]
    hers = numbers(frame["y"] + her) - base
    explained = np.linalg.lstsq(np.transpose(others), hers, rcond=1e-9)[0] @ np.array(others)
    np.testing.assert_allclose(explained, hers, atol=1e-7)
    assert not np.isclose(base, HERS, atol=1).any()


def test_a_saved_fit_keeps_the_coefficients_of_crowds_and_not_hers(tmp_path):
    frame = planted(np.random.default_rng(0))
    panel = bd.Panel(frame).residualize("native + educ + age")
    bd.ErrorComponents.canonical().fit(panel, seed=1).save(tmp_path / "fit.nc", microdata=False)
    loaded, whole = bd.load(tmp_path / "fit.nc"), panel.first_stage.coefficients
    pd.testing.assert_series_equal(loaded.first_stage.coefficients, whole[["educ", "age"]])
    profile, others = loaded.first_stage.profile(), frame.query("id > 0")
    expected = whole["Intercept"] + whole["native"] + whole["educ"] * others["educ"].mean()
    np.testing.assert_allclose(profile, expected + whole["age"] * profile.index)


def test_a_thin_period_cannot_be_found_from_the_mean_of_the_panel(tmp_path):
    frame = planted(np.random.default_rng(1)).query("id > 0")
    alone = frame.tail(1).assign(time=frame["time"].max() + 1, age=lambda d: d["age"] + 1, y=HERS)
    alone["age"] += frame["time"].max() - frame["time"].iloc[-1]
    panel = bd.Panel(pd.concat([frame, alone]))
    bd.ErrorComponents.canonical().fit(panel, seed=1).save(tmp_path / "fit.nc", microdata=False)
    mean = bd.load(tmp_path / "fit.nc").provenance["data"]["mean of y"]
    assert mean == round(panel.frame["y"].mean(), 2)


def test_a_fit_of_moments_leaves_the_thin_ones_behind(tmp_path):
    moments = bd.components.autocovariances(bd.Panel(planted(np.random.default_rng(2)).query("id > 0")))
    counts = moments.frame["count"]
    fit = bd.ErrorComponents.canonical().fit(moments, seed=1)
    fit.save(tmp_path / "fit.nc", microdata=False, min_cell=int(counts.median()))
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.data.frame["count"].tolist() == counts[counts >= int(counts.median())].tolist()
    assert len(loaded.data) < len(moments)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


@pytest.mark.parametrize("seed", range(8))
def test_no_fact_is_hers(seed):
    rng = np.random.default_rng(seed)
    frame, weights = planted(rng), rng.choice([None, "w"])
    ours, richer = (
        bd.facts(bd.Panel(frame.assign(y=frame["y"] + rise * (frame["id"] == 0)), weights=weights))
        for rise in (0, 1)
    )
    for by in ("time", "age", "age_group", "cohort", ("time", "age")):
        # Once she is the richest by far, her earnings can move a percentile only by being part of it.
        tables = [each.table("levels", by).filter(regex=r"^p\d|kelley|crow") for each in (ours, richer)]
        pd.testing.assert_frame_equal(*tables)
        assert not (ours.table("levels", by)["mean"] > HERS - 6).any()
    assert ours.table("levels", "age")["p50"].notna().any()


@pytest.mark.parametrize("by", ["age", "age_group", "cohort", ("time", "age")])
def test_a_blank_cell_cannot_be_found_by_subtraction(by):
    frame = planted(np.random.default_rng(3))
    frame["age"] = frame["time"] + np.where(frame["id"] == 0, 70, 22 + frame["id"] % 4)
    facts = bd.facts(bd.Panel(frame))
    whole, parts = facts.table("levels"), facts.table("levels", by)
    rest = whole["n"].sum() - parts["n"].sum()
    assert rest >= (frame["id"] == 0).sum() + 10
    assert ((whole["n"] * whole["mean"]).sum() - (parts["n"] * parts["mean"]).sum()) / rest < HERS - 6
    assert parts["n"].notna().any()


@pytest.mark.parametrize("controls", ["native + educ", "C(south) * C(male)"])
def test_a_copulas_own_controls_do_not_hold_her(controls, tmp_path):
    model = bd.RankCopula(controls=controls, individual_effects=False)
    fit = model.fit(bd.Panel(planted(np.random.default_rng(4))), seed=1)
    fit.save(tmp_path / "fit.nc", microdata=False)
    assert np.abs(fit.process.params["control"]).max() > 10
    assert np.abs(bd.load(tmp_path / "fit.nc").process.params["control"]).max() < 1
