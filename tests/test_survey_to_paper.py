"""The script that goes from a PSID extract to a paper's table and figures, on an extract whose truth is known."""

import runpy
import sys
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest

YEARS = range(1999, 2013, 2)
TRUTH = {"rho": 0.8, "var_ar": 0.04, "var_transitory": 0.06}


def write_extract(folder, people=1600):
    rng = np.random.default_rng(0)
    person = np.arange(people)
    columns = {"ER30001": 1 + person // 2, "ER30002": 1 + person % 2, "ER32000": rng.integers(1, 3, people)}
    columns |= {"ER31996": 1 + person // 40, "ER31997": 1 + person // 20 % 2}
    born, effect, z = rng.integers(1960, 1975, people), 0.3 * rng.normal(size=people), np.zeros(people)
    weight, names = rng.integers(5_000, 40_000, people), {}
    for year in range(1981, YEARS.stop, 2):
        z = (TRUTH["rho"] * z + TRUTH["var_ar"] ** 0.5 * rng.normal(size=people)) * (year - born >= 25)
        if year in YEARS:
            y = 10.3 + effect + z + (TRUTH["var_transitory"] / 2) ** 0.5 * rng.laplace(size=people)
            absent, refused = rng.random((2, people)) < 0.04
            earnings = np.where(refused, 9999999, np.exp(y).astype(int))
            wave = {"earnings": earnings, "age": year - born, "weight": weight}
            names[year] = {variable: f"ER{rng.integers(40_000, 90_000)}" for variable in wave}
            columns |= {names[year][variable]: values * ~absent for variable, values in wave.items()}
    rows = zip(*columns.values(), strict=True)
    (folder / "J1.txt").write_bytes(
        "".join("".join(f"{v:7d}" for v in row) + "\r\n" for row in rows).encode()
    )
    fields = "\n".join(f" long {name}  {7 * n + 1} - {7 * n + 7}" for n, name in enumerate(columns))
    labels = 'label define ER32000L 1 "Male" 2 "Female" 9 "NA";\nlabel values ER32000 ER32000L;'
    (folder / "J1.do").write_text(
        f"#delimit ;\ninfix\n{fields}\nusing [path]\\J1.txt, clear\n;\n{labels}", "ascii"
    )
    pd.DataFrame.from_dict(names, orient="index").rename_axis("year").to_csv(folder / "names.csv")


@pytest.mark.slow
def test_from_an_extract_to_a_table_and_two_figures(tmp_path, monkeypatch):
    write_extract(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", "J1.txt", "J1.do", "names.csv", "paper"])
    script = runpy.run_path(str(Path(__file__).parents[1] / "models" / "psid_extract.py"))

    for fit in script["fits"].values():
        rows = fit.summary().loc[list(TRUTH)]
        assert ((rows["estimate"] - pd.Series(TRUTH)).abs() < 3 * rows["se"]).all()
    document = docx.Document("paper/table.docx")
    assert [cell.paragraphs[0].runs[0].text for cell in document.tables[0].rows[0].cells[2:]] == [
        "Male",
        "Female",
    ]
    notes = document.paragraphs[-1].text
    assert "A period is 2 years" in notes and "clustered by ER31997 within strata of ER31996" in notes
    assert all(
        Path("paper", name).stat().st_size > 1000 for name in ("table.tex", "variance.pdf", "growth.pdf")
    )
