"""Groups, their differences, and the table of a paper."""

import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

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


def test_overlapping_samples_are_paired_and_like_ids_alone_are_not(panel, fits):
    early, late = (MODEL.fit(panel.where(condition)) for condition in ("time < 1984", "time >= 1984"))
    apart = MODEL.fit(bd.datasets.nlsy().where("black == 1").residualize("C(time)"))
    for a, b in ((MODEL.fit(panel), fits[1]), (early, late), (apart, fits[1])):
        assert bd.difference(a, b, replicates=3).attrs["paired"]
    assert (bd.difference(fits[1], fits[1], replicates=3)["se"] == 0).all()
    simulated = [MODEL.fit(fits[0].process.simulate(300, 6, seed=seed)) for seed in (1, 2)]
    independent = bd.difference(*simulated)
    assert len(independent) == 3 and not independent.attrs["paired"]


@pytest.mark.slow
def test_a_proportional_tax_gives_the_error_that_algebra_does(panel):
    before = bd.Panel(panel.frame)
    after = bd.Panel(panel.frame.assign(y=0.9 * panel.frame["y"]).astype({"id": str}))
    a, b = (MODEL.fit(each, seed=1) for each in (before, after))
    # Every variance is 0.81 times as large, in each sample. Adding the variances would give 1.29 and not 0.19.
    np.testing.assert_allclose(bd.difference(a, b)["se"], 0.19 * a.summary()["se"], rtol=0.25)
    half = bd.difference(a, b, lambda p: p.params["var_walk"] / 2, replicates=5)
    assert half["se"].item() == pytest.approx(bd.difference(a, b, replicates=5)["se"]["var_walk"] / 2)


def test_groups_in_the_same_clusters_are_paired(panel):
    twins = pd.concat(
        [panel.frame.assign(id=2 * panel.frame["id"] + k, twin=k, home=panel.frame["id"]) for k in (0, 1)]
    )
    fits = MODEL.fit_by(bd.Panel(twins, cluster="home"), "twin", seed=1)
    np.testing.assert_allclose(bd.difference(fits[0], fits[1], replicates=3)["se"], 0, atol=1e-9)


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


@pytest.fixture(scope="module")
def six(panel):
    models = {
        "Random walk": MODEL,
        "Restricted profiles": bd.ErrorComponents.rip(),
        "Heterogeneous profiles": bd.ErrorComponents.hip(),
        "Free start": bd.ErrorComponents.rip(ar_initial=True),
        "MA(1) noise": bd.ErrorComponents.canonical(ma=True),
    }
    fits = {name: model.fit(panel, seed=1) for name, model in models.items()}
    return fits | {
        "Biennial": bd.ErrorComponents.rip().fit(bd.Panel(panel.frame.query("time % 2 == 0")), seed=1)
    }


def test_the_notes_state_the_period_and_mark_the_cautions(six):
    marked, full, none = (bd.table(six, cautions=style) for style in ("marks", "full", "none"))
    assert "Biennial: A period is 2 years." in marked.notes
    caution = six["Random walk"].cautions[0]
    assert caution in " ".join(full.notes) and caution not in " ".join(marked.notes)
    assert "Random walk (a" in str(marked) and any(note.startswith("(a) ") for note in marked.notes)
    assert "(a)" not in str(none)
    with pytest.raises(ValueError, match="Did you mean 'marks'"):
        bd.table(six, cautions="mark")


def test_stars_notes_and_formats(fits):
    summary = fits[0].summary()
    p_value = 2 * stats.norm.sf(summary["estimate"]["var_walk"] / summary["se"]["var_walk"])
    formats = {"var_walk": 2, "var_alpha": "{:.1e}"}
    table = bd.table(
        {"a": fits[0]}, stars=(0.5, 1.1 * p_value, 0.9 * p_value), notes="Mine.", formats=formats
    )
    assert f"{summary['estimate']['var_walk']:.2f}**" in str(table).split()
    assert f"({summary['se']['var_alpha']:.1e})" in str(table)
    assert table.notes[-1] == "Mine." and "*" not in str(bd.table(fits))
    for options, message in (
        ({"formats": {"rho": 2}}, "Unknown row"),
        ({"formats": "3 digits"}, "no format"),
    ):
        with pytest.raises(ValueError, match=message):
            bd.table(fits, **options)


def test_word_has_the_printed_numbers(six, tmp_path):
    table = bd.table(six, formats=4, notes="<Mine> & \x01more")
    document = docx.Document(table.save(tmp_path / "t.docx"))
    rows = {row.cells[0].text: [cell.text for cell in row.cells[1:]] for row in document.tables[0].rows}
    estimate, se = six["Biennial"].summary().loc["rho", ["estimate", "se"]]
    assert rows["Persistence"][0] == "\u03c1" and rows["Persistence"][-1] == f"{estimate:.4f}\n({se:.4f})"
    assert rows["People"][1:] == ["545"] * 6 and "<Mine> &" in document.paragraphs[-1].text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_tables_fit_the_page_of_a_plain_article(six, tmp_path, size):
    nine = six | {f"Again {name}": fit for name, fit in list(six.items())[:3]}
    tables = [bd.table(dict(list(nine.items())[:count]), stars=True) for count in range(1, 10)]
    body = "".join(
        rf"\begin{{table}}\caption{{T}}\input{{{table.save(tmp_path / f't{n}.tex').stem}}}\end{{table}}\clearpage"
        for n, table in enumerate(tables)
    )
    (tmp_path / "p.tex").write_text(
        rf"\documentclass[{size}]{{article}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "p"], cwd=tmp_path, check=True, capture_output=True)
    log = (tmp_path / "p.log").read_text("latin-1")
    assert "Overfull" not in log and "too large" not in log
    assert (tmp_path / "t5.tex").read_text("ascii").count(r"\begin{tabular}{") == 1


@pytest.mark.parametrize(("by", "axis"), [("experience", "age"), ("year", "time")])
def test_the_variance_figure_has_the_data_and_a_band(panel, by, axis):
    axes = bd.ErrorComponents.canonical(entry_age=17).fit(panel, seed=1).plot("variance", by=by).axes[0]
    total, data = axes.lines
    squares = (panel.frame["y"] ** 2).groupby(panel.frame[axis])
    np.testing.assert_allclose(data.get_xydata(), squares.mean().where(squares.size() >= 10).reset_index())
    band = axes.collections[-1].get_paths()[0]
    assert band.contains_points(total.get_xydata()[1:-1]).all()
