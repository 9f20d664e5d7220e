"""Codes are found, their warning's advice gives the clean result, and true values raise none."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesdyn as bd
from bayesdyn.data.readers.plausibility import check_covariates

pytestmark = pytest.mark.filterwarnings("error::bayesdyn.DataWarning")
ROWS = 3000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def clean(rng):
    frame = pd.DataFrame({"id": np.arange(ROWS) // 6, "year": 2001 + np.arange(ROWS) % 6})
    frame["pay"] = rng.lognormal(10.7, 0.6, ROWS).round()
    frame["wage"] = (frame["pay"] / 7000).round(2)
    frame["y"] = np.log(frame["pay"] / 7000)
    frame["hours"] = rng.integers(100, 4000, ROWS)
    return frame.assign(
        educ=rng.integers(8, 21, ROWS), tenure=rng.poisson(6, ROWS), union=rng.integers(2, size=ROWS)
    )


def advice(call, option):
    with pytest.raises((bd.DataWarning, bd.DataError)) as caught:
        call()
    return {
        option: ast.literal_eval(re.search(rf"{option}=(\{{.*?\}}|\[.*?\]|[\d.]+)", str(caught.value))[1])
    }


def quietly(source, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")
        return bd.read_panel(source, **options)


@pytest.mark.parametrize(
    ("name", "codes", "share"),
    [
        ("pay", [99999], 0.05),
        ("pay", [9999998, 9999999], 0.7),
        ("wage", [999.99], 0.001),
        ("wage", [99.99], 0.05),
        ("y", [-1, -2, -8], 0.6),
        ("y", [99], 0.6),
        ("educ", [-1, -2, -8, -9], 0.05),
        ("educ", [98, 99], 0.002),
        ("tenure", [-1], 0.1),
        ("hours", [999], 0.02),
        ("union", [-1], 0.03),
        ("union", [8, 9], 0.03),
    ],
)
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_following_the_advice_gives_the_clean_result(name, codes, share, precision, clean, rng):
    hit = rng.random(ROWS) < share
    clean = clean.astype({name: precision})
    coded = clean.assign(**{name: clean[name].mask(hit, rng.choice(codes, ROWS).astype(precision))})
    options = {"y": name, "log": True} if name in ("pay", "wage") else {}

    def residuals(frame, **more):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Dropped")
            return (
                bd.read_panel(frame, **options, **more)
                .residualize("educ + tenure + hours + union")
                .frame["y"]
            )

    declared = advice(lambda: residuals(coded), "missing")
    np.testing.assert_allclose(
        residuals(coded, **declared), residuals(clean[~hit & ~clean[name].isin(codes)]), atol=1e-9
    )


def test_true_values_are_not_codes(rng):
    columns = {
        "event time": rng.integers(-5, 10, ROWS),
        "biennial event time": 2 * rng.integers(-3, 6, ROWS),
        "centred age": rng.integers(-20, 25, ROWS),
        "contrast": rng.choice([-1, 1], ROWS),
        "change": rng.choice([-1, 0, 1], ROWS, p=[0.02, 0.94, 0.04]),
        "experience": rng.poisson(6, ROWS) - 2,
        "percentile": rng.integers(0, 100, ROWS),
        "short year": rng.choice([93, 95, 97, 99], ROWS),
        "wealth": rng.normal(300, 500, ROWS).round(),
        "score": rng.normal(0, 3, ROWS).round(1),
        "children": rng.poisson(2, ROWS).clip(max=9),
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_covariates(pd.DataFrame(columns))
    assert not caught


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_values_labelled_as_refusals_matter_once_they_are_used(write, clean, tmp_path):
    path = str(tmp_path / f"a.{write.__name__[-3:]}")
    clean.loc[7, "pay"] = 77777
    labels = {"educ": {8: "Don't know", 12: "High school"}, "pay": {77777: "Refused"}}
    write(clean, path, variable_value_labels=labels)
    panel = bd.read_panel(path).where("year > 2001").residualize("tenure")
    assert advice(lambda: panel.residualize("C(educ)"), "missing") == {"missing": {"educ": [8]}}
    assert advice(lambda: bd.read_panel(path, y="pay", log=True), "missing") == {"missing": {"pay": [77777]}}


@pytest.mark.parametrize("log", [True, False])
def test_token_earnings(log, clean, rng):
    hit = rng.random(ROWS) < 0.01
    pay = clean["pay"].mask(hit, rng.uniform(2, 20, ROWS))
    frame = clean.assign(y=pay if log else np.log(pay))
    minimum = advice(lambda: bd.read_panel(frame, log=log), "minimum")
    np.testing.assert_array_equal(quietly(frame, log=log, **minimum).frame["y"], np.log(clean["pay"][~hit]))


@pytest.mark.parametrize("median", [2, 6, 20])
def test_wages_left_in_levels(median, clean):
    with pytest.raises(bd.DataWarning, match="log=True"):
        bd.read_panel(clean.assign(y=clean["wage"] * median / 6))


def test_many_negative_codes_are_dropped_and_counted(clean):
    panel = quietly(clean.assign(y=clean["pay"].mask(clean.index < 2000, -8)), log=True)
    assert panel.dropped == {"zero or negative earnings": 2000}


def test_a_heap_names_its_years_and_values(clean):
    capped = clean.assign(y=clean["pay"].clip(upper=np.where(clean["year"] < 2004, 99999, 120000)))
    with pytest.raises(bd.DataWarning, match="top code: 99999 in 2001 to 2003, 120000 in 2004 to 2006"):
        bd.read_panel(capped, log=True)


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("abb/psid_1999_2009.csv", {"y": "earnings", "log": True}),
        ("abb/psid_2005_2017.csv", {"y": "log_earnings"}),
        ("bpp2008/bpp2008.csv", {"y": "income"}),
        ("nlsy79/young_men.csv.gz", {"id": "Identifier", "time": "Age", "y": "Wage", "log": True}),
    ],
)
def test_real_panels_are_quiet(file, options, reference):
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_covariates(quietly(reference / file, **options).frame)
        check_covariates(bd.datasets.nlsy().frame)
    assert not caught


def test_a_category_in_two_spellings(clean):
    panel = bd.read_panel(clean.assign(job=np.array(["nurse", "clerk", "NURSE."])[clean["id"] % 3]))
    with pytest.raises(bd.DataWarning, match="both 'nurse' and 'NURSE.'"):
        panel.residualize("job")


def test_a_code_that_passes_a_condition_is_found(clean):
    clean.loc[::20, "educ"] = 99
    panel = bd.read_panel(clean, y="pay", log=True)
    assert advice(lambda: panel.where("educ >= 16"), "missing") == {"missing": {"educ": [99]}}
    assert panel.where("16 <= educ < 99").frame["educ"].max() < 99
