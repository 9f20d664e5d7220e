"""Groups, their differences, and the table of a paper."""

import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
MODEL = bd.ErrorComponents.canonical()


@pytest.fixture(scope="module")
def panel():
    return bd.datasets.nlsy().residualize("C(time) + poly(age, 2)")


@pytest.fixture(scope="module")
def fits(panel):
    return MODEL.fit_by(panel, "black", seed=1)


def test_groups_share_the_origin_of_the_whole_panel(panel):
    frame = panel.frame.eval("college = educ > 12")
    fits, origin = (
        MODEL.fit_by(bd.Panel(frame), "college", seed=1),
        MODEL.fit(panel).process.context["origin"],
    )
    assert [fit.process.context["origin"] for fit in fits.values()] == [origin, origin]
    alone = bd.ErrorComponents.canonical(entry_age=origin).fit(bd.Panel(frame[frame["college"]]), seed=1)
    pd.testing.assert_frame_equal(fits[True].summary(), alone.summary())


def test_a_difference_adds_the_variances(fits):
    a, b = (fits[k].summary() for k in (1, 0))
    result = bd.difference(fits[1], fits[0])
    np.testing.assert_allclose(result["estimate"], a["estimate"] - b["estimate"])
    np.testing.assert_allclose(result["se"] ** 2, a["se"] ** 2 + b["se"] ** 2)
    assert ((result["p_value"] < 0.05) == (result["lower"] * result["upper"] > 0)).all()
    cells = bd.difference(fits[1], fits[0], lambda p: p.autocovariance([0, 5], [0]))
    assert cells.index.names == ["experience", "lag"]
    assert cells["estimate"].iloc[0] == pytest.approx(
        result["estimate"][["var_alpha", "var_transitory"]].sum()
    )


def test_overlapping_samples_are_refused_and_like_ids_alone_are_not(panel, fits):
    early, late = (MODEL.fit(panel.where(condition)) for condition in ("time < 1984", "time >= 1984"))
    apart = MODEL.fit(bd.datasets.nlsy().where("black == 1").residualize("C(time)"))
    for a, b in ((fits[0], fits[0]), (MODEL.fit(panel), fits[1]), (early, late), (apart, fits[1])):
        with pytest.raises(bd.DataError, match="disjoint groups"):
            bd.difference(a, b)
    simulated = [MODEL.fit(fits[0].process.simulate(300, 6, seed=seed)) for seed in (1, 2)]
    assert len(bd.difference(*simulated)) == 3


@pytest.mark.parametrize("method", ["md", "ml"])
def test_a_true_null_is_seldom_rejected(method):
    rng, rejected = np.random.default_rng(0), []
    for _ in range(30):
        y = 0.3 * rng.normal(size=(2, 400, 1)) + 0.1 * rng.normal(size=(2, 400, 5)).cumsum(2)
        y += 0.2 * rng.normal(size=y.shape)
        pair = [MODEL.fit(bd.Panel.from_array(each), method=method, seed=1) for each in y]
        rejected.append(bd.difference(*pair)["p_value"] < 0.05)
    assert np.mean(rejected) < 0.12


def test_the_table_prints_and_saves(fits, panel, tmp_path):
    columns = {"=a & b": fits[0], "50% off": fits[1], "rip": bd.ErrorComponents.rip().fit(panel, seed=1)}
    table = bd.table(columns, {"Persistence squared": lambda p: p.params["rho"] ** 2})
    text, summary = str(table), fits[0].summary()
    assert table.frame.loc[("var_walk", "se"), "=a & b"] == summary["se"]["var_walk"]
    assert np.isnan(table.frame.loc[("Persistence squared", "estimate"), "=a & b"])
    assert "Variance of permanent shocks" in text
    assert f"({summary['se']['var_walk']:.4f})" in text
    numbers = [line for line in text.splitlines()[3:9] if "." in line]
    assert len({line.index(".") for line in numbers}) == 1
    assert "=a &amp; b" in table.save(tmp_path / "t.html").read_text("utf-8")
    assert pd.read_csv(table.save(tmp_path / "t.csv"))["rip"].iloc[-2] == 545
    sheet = openpyxl.load_workbook(table.save(tmp_path / "t.xlsx")).active
    assert (sheet["B1"].data_type, sheet["B2"].value) == ("s", pytest.approx(summary["estimate"].iloc[0]))
    table.save(tmp_path / "t.tex")
    if shutil.which("pdflatex"):
        (tmp_path / "p.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "p"], cwd=tmp_path, check=True, capture_output=True)
