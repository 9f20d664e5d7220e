"""Conditions mean what they do in pandas, and names what they did in the source."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.data.formula import design_matrix


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(60), 3), "time": np.tile([2001, 2002, 2003], 60)})
    frame = frame.assign(**{name: rng.integers(0, 4, len(frame)) for name in ("a", "b", "c d")})
    return frame.assign(flag=rng.random(len(frame)) < 0.5, pay=1000 * rng.integers(10, 40, len(frame)))


def random_condition(rng, depth=2):
    if depth == 0:
        name, sign = rng.choice(["a", "b", "`c d`", "a + b"]), rng.choice(["==", "!=", "<", ">="])
        return rng.choice([f"{name} {sign} {rng.integers(1, 3)}"] * 3 + ["flag", "~flag", f"0 < {name} <= 2"])
    parts = [random_condition(rng, rng.integers(depth)) for _ in range(rng.integers(2, 4))]
    parts = [rng.choice(["{}", "{}", "({})", "~({})", "not ({})"]).format(part) for part in parts]
    return parts[0] + "".join(rng.choice([" & ", " | ", "&", " and ", " or "]) + part for part in parts[1:])


@pytest.mark.parametrize("seed", range(3))
def test_random_conditions_agree_with_query(rows, seed):
    rng, panel = np.random.default_rng(seed), bd.Panel(rows.assign(y=np.arange(len(rows))))
    for _ in range(12):
        condition = str(random_condition(rng))
        expected = rows.query(condition, engine="python").index.tolist()
        assert np.flatnonzero(design_matrix(f"0 + I(1 * ({condition}))", rows)).tolist() == expected, (
            condition
        )
        if expected:
            assert panel.where(condition).frame["y"].tolist() == expected, condition


def test_a_condition_is_a_category_of_a_first_stage(rows):
    panel = bd.read_panel(rows.assign(both=(rows["a"] == 1) & (rows["b"] < 2)), y="pay", log=True)
    residuals = panel.residualize("C(a == 1 & b < 2)")
    np.testing.assert_allclose(residuals.frame["y"], panel.residualize("both").frame["y"], atol=1e-10)
    np.testing.assert_allclose(residuals.first_stage.raw, panel.frame["y"])


def test_a_row_is_dropped_only_if_the_whole_condition_is_unknown():
    frame = pd.DataFrame({"id": range(4), "time": 1, "y": 0.0, "a": [1, 0, None, None], "b": [0, 0, 1, 0]})
    kept = {"a == 1 | b == 1": [0, 2], "~(a == 1)": [1], "~(a == 1 & b == 1)": [0, 1, 3]}
    assert {text: bd.Panel(frame).where(text).frame["id"].tolist() for text in kept} == kept


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("formula", [None, "C(time) + a"])
def test_the_name_of_earnings_keeps_its_meaning(rows, log, formula):
    rows = rows if log else rows.assign(pay=rows["pay"] / 10_000)
    panel = bd.read_panel(rows, y="pay", log=log)
    panel = panel.residualize(formula) if formula else panel
    for condition in ("pay < {}", "PAY == {}", "pay >= {}"):
        condition = condition.format(21_000 if log else 2.1)
        assert len(panel.where(condition)) == len(rows.query(condition.lower()))
    assert panel.column("pay").tolist() == rows["pay"].tolist()
    with pytest.raises(bd.DataError):
        panel.residualize("pay")


def test_a_period_without_earnings_has_pay_of_zero(rows):
    panel = bd.read_panel(rows.assign(pay=rows["pay"] * rows["flag"]), y="pay", log=True, zeros="keep")
    assert len(panel.where("0 <= pay < 20000").zeros) == (~rows["flag"]).sum()
    assert not panel.where("pay > 0").has_zeros


def test_a_source_column_called_y_is_not_changed_in_silence(rows):
    with pytest.warns(bd.DataWarning, match="y is the log"):
        bd.read_panel(rows.rename(columns={"pay": "y"}), log=True).where("y < 20000")


def test_unknown_people_are_named(rows):
    with pytest.raises(bd.DataError, match="nobody with the id 999999 "):
        bd.read_panel(rows, y="pay", log=True).select([13, 999999])
