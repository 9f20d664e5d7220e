import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdyn as bd
from bayesdyn.core.storage import codec

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def fit():
    frame = bd.datasets.nlsy().frame
    return bd.ErrorComponents.rip().fit(
        bd.read_panel(frame.assign(id="man-" + frame["id"].astype(str))), seed=1
    )


@pytest.mark.parametrize("name", json.loads((SAVED / "expected.json").read_text("utf-8")))
def test_files_of_every_released_format_still_open(name):
    expected, fit = json.loads((SAVED / "expected.json").read_text("utf-8"))[name], bd.load(SAVED / name)
    assert fit.objective == expected["objective"]
    np.testing.assert_allclose(fit.summary()["estimate"].to_numpy()[:5], expected["estimates"], rtol=1e-9)
    simulated = fit.process.simulate(20, 4, seed=0)
    assert simulated.n_people == 20
    if "loglik" in expected:
        assert fit.process.loglik(fit.data).sum() == pytest.approx(expected["loglik"], rel=1e-6)


def test_format_3_keeps_weights_zeros_selection_first_stage_and_cautions():
    fit = bd.load(SAVED / "v3-components-weighted.nc")
    assert (fit.data.weights, len(fit.data.zero_rows)) == ("w", 27)
    assert fit.data.selection["people"].tolist() == [80, 78]
    assert fit.data.first_stage.formula == "C(time) + educ"
    assert "4.4% of person-periods have no earnings" in fit.cautions[0]
    assert fit.bootstrap(10, seed=1).summary().to_numpy() == pytest.approx(fit.summary().to_numpy(), rel=1e-3)


def test_arviz_opens_a_saved_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert "rho" in az.summary(az.from_netcdf(tmp_path / "fit.nc"), kind="stats").index


def test_without_microdata_no_person_is_left(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", microdata=False)
    raw = (tmp_path / "fit.nc").read_bytes()
    assert b"man-" not in raw
    assert not any(value.tobytes() in raw for value in fit.data.frame["y"].to_numpy()[::10])
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.data is None
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert "without its records" in loaded.report(tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(bd.DataError, match="records"):
        loaded.bootstrap(5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda attrs: attrs.update(bayesdyn_format=99), "newer"),
        (lambda attrs: attrs.clear(), "not a saved bayesdyn fit"),
        (
            lambda attrs: attrs.update(bayesdyn=attrs["bayesdyn"].replace("ErrorComponents", "load")),
            "does not have",
        ),
    ],
)
def test_newer_foreign_and_altered_files_are_refused(fit, change, message, tmp_path):
    fit.save(tmp_path / "fit.nc")
    tree = xr.load_datatree(tmp_path / "fit.nc")
    change(tree.attrs)
    tree.to_netcdf(tmp_path / "other.nc")
    with pytest.raises(bd.FormatError, match=message):
        bd.load(tmp_path / "other.nc")


def test_a_truncated_file_is_refused(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(bd.FormatError, match="truncated"):
        bd.load(path)


def test_tables_keep_their_names_and_types(tmp_path):
    table = pd.DataFrame(
        {
            "a/b": ["007", None, "é"],
            "flag": [True, False, True],
            "count": pd.array([1, None, 3], dtype="Int64"),
            "group": pd.Categorical(["x", "y", None], ["y", "x", "z"], ordered=True),
            "date": pd.to_datetime(["2011-03-01", None, "2012-01-01"]),
            3: [0.1, np.nan, np.inf],
        },
        index=pd.MultiIndex.from_arrays([[1, 1, 2], ["u", "v", "u"]], names=["i", "j"]),
    )
    codec.table_to_dataset(table).to_netcdf(tmp_path / "t.nc")
    pd.testing.assert_frame_equal(codec.dataset_to_table(xr.load_dataset(tmp_path / "t.nc")), table)
