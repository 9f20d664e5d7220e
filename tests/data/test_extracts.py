"""Surveys as they are shipped: fixed-width text, R's files, a name for each wave, and value labels."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("error::bayesdyn.DataWarning")
R_FILES = Path(__file__).with_name("r")

TEXT = "  119901 2100015\n  119911 2350015\n 2219902  900020\n 2219912 1800020\n"
DICTIONARIES = {
    "psid.do": """#delimit ;
        *  PSID DATA CENTER ******
           JOBID : it's "1
        ******;
        infix
              id    1 - 3      year   4 - 7    sex 8 - 8
         long pay   9 - 14     w  15 - 16
        using [path]\\J1.txt, clear
        ;
        label variable pay "PAY; IN DOLLARS // NOT CENTS" ;
        replace w = w / 10;
        label define SEXL
            1 "male"
            2 "female" ;
        label values sex SEXL;""",
    "ipums.do": """* NOTE: set the folder
        set more off
        quietly infix            ///
          byte   id    1-3       ///  the person
          int    year  4-7       ///
          byte   sex   8         /* one digit */ ///
          long   pay   9-14      ///
          double w     15-16     ///
          using `"usa_00001.dat"'
        replace w = w / 10
        label define sex_lbl 1 `"male"'
        label define sex_lbl 2 `"female"', add
        label values sex sex_lbl
        shell touch ran""",
    "infile.dct": """infile dictionary using "x.txt" {
        * the person
          _column(1)  long id   %3f  "Person {number}"
                      int  year %4f
          _column(8)  byte sex:SEXL %1f "Sex"
          _skip(1)    long pay  %5f  Pay in dollars
          _column(15) float w   %2.1f
        }
        label define SEXL 1 male 2 female""",
}


def write(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def read(folder, text=TEXT, name="psid.do", **options):
    dictionary = write(folder, name, DICTIONARIES[name])
    return bd.read_panel(write(folder, "x.txt", text), dictionary=dictionary, y="pay", log=True, **options)


@pytest.mark.parametrize("name", DICTIONARIES)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "  \n\n"])
def test_fixed_width_text_is_read_by_each_kind_of_dictionary(tmp_path, monkeypatch, name, newline):
    monkeypatch.chdir(tmp_path)
    panel = read(tmp_path, TEXT.replace("\n", newline), name)
    assert panel.frame[["id", "time", "sex", "w"]].to_numpy().tolist() == [
        [1, 1990, 1, 1.5],
        [1, 1991, 1, 1.5],
        [22, 1990, 2, 2],
        [22, 1991, 2, 2],
    ]
    assert panel.column("pay").tolist() == pytest.approx([21000, 23500, 9000, 18000])
    assert panel.labels == {"sex": {1: "male", 2: "female"}}
    assert not (tmp_path / "ran").exists()


def test_a_do_file_finds_its_dictionary_and_records_take_several_lines(tmp_path):
    write(
        tmp_path, "s.dct", "infix dictionary { 2 firstlineoffile 2 lines 1: id 1-17 year 18-21 2: pay 1-5 }"
    )
    do = write(tmp_path, "s.do", 'infix using "C:\\data\\s.dct", clear\nrecode pay (9 = .)')
    text = "title\n 90071992547409931990\n21000\n 90071992547409921990\n\n 90071992547409921991\n 9000\n"
    (tmp_path / "s.txt.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.warns(bd.DataWarning) as caught:
        panel = bd.read_panel(tmp_path / "s.txt.gz", dictionary=do, y="pay", log=True)
    assert "not run" in str(caught[0].message) and "recode pay" in str(caught[0].message)
    assert panel.frame["id"].tolist() == [9007199254740992, 9007199254740993]
    assert panel.column("pay").tolist() == pytest.approx([9000, 21000])


@pytest.mark.parametrize("padded", ["Århus ", "Århus"], ids=["by letters", "by bytes"])
def test_columns_count_letters_or_bytes(tmp_path, padded):
    do = write(tmp_path, "s.do", "infix id 1 str town 2-7 year 8-11 pay 12-16 using s")
    source = write(tmp_path, "s.txt", f"1{padded}199021000\n2Odense199018000\n")
    panel = bd.read_panel(source, dictionary=do, y="pay", log=True)
    assert panel.frame["town"].tolist() == ["Århus", "Odense"]
    assert panel.column("pay").tolist() == pytest.approx([21000, 18000])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:-5], "Line 4 of x.txt has 12 characters"),
        (TEXT * 3 + " " + TEXT, "Line 13 of x.txt has 17 characters"),
        (TEXT.replace(" ", "\t", 1), "has a tab"),
        ("  11990\n", "Is it the dictionary of this file"),
        (TEXT.replace("23500", "2x500"), "'2x500' in row 2"),
    ],
)
def test_text_that_does_not_fit_its_dictionary_is_refused(tmp_path, text, message):
    with pytest.raises(bd.DataError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("use survey, clear", "no infix command"),
        ("infix id 1-3 v1-v9 4-5 using x", "Cannot read 'v1-v9"),
        ("infix id 3-1 using x", "columns 3 to 1"),
        ('infile using "`dct\'"', "Give both files"),
        ("infix id 1-3 using x\ninfix id 1-4 using z", "second data file"),
    ],
)
def test_a_dictionary_that_cannot_be_understood_is_refused(tmp_path, text, message):
    with pytest.raises(bd.DataError, match=message):
        bd.read_panel(write(tmp_path, "x.txt", TEXT), dictionary=write(tmp_path, "x.do", text))


@pytest.mark.parametrize(
    ("name", "time"), [("survey.rds", "year"), ("survey-xz.rds", "interview"), ("workspace.rda", "midnight")]
)
def test_files_written_by_r(name, time):
    with pytest.warns(bd.DataWarning, match="1 with missing y"):
        panel = bd.read_panel(R_FILES / name, time=time, y="pay", log=True)
    frame = panel.frame.astype(object).where(panel.frame.notna(), None)
    assert frame[["id", "time", "sex", "town", "job", "kids", "union"]].to_numpy().tolist() == [
        [7, 1990, 1, "Odense", "clerk", 1, 0],
        [7, 1991, None, None, "clerk", 1, 0],
        [9007199254740992, 1990, 2, "Odense", "smith", 2, 1],
        [9007199254740993, 1990, 1, "Århus", None, None, 0],
        [9007199254740993, 1991, 1, "Århus", "baker", 0, 1],
    ]
    assert panel.where("sex == 'female'").column("pay").tolist() == pytest.approx([31000])


def test_r_files_without_the_panel_are_refused(tmp_path):
    with pytest.raises(bd.DataError, match="no data frame"):
        bd.read_panel(R_FILES / "vector.rds")
    with pytest.raises(bd.DataError, match="Did you mean 'survey'"):
        bd.read_panel(R_FILES / "workspace.rda", sheet="surve")
    (tmp_path / "cut.rds").write_bytes(gzip.decompress((R_FILES / "survey.rds").read_bytes())[:-300])
    with pytest.raises(bd.DataError, match="damaged"):
        bd.read_panel(tmp_path / "cut.rds")


NAMES = {"pay": {1990: "V17829", 1991: "V19129"}, "age": {1990: "ER30644", 1991: "ER30692"}}
WIDE = pd.DataFrame(
    {
        "id": [1, 2],
        "V17829": [21000, 9000],
        "ER30644": [30, 41],
        "V19129": [23500, 18000],
        "ER30692": [31, 42],
    }
)


def by_wave():
    return {year: WIDE[["id", NAMES["pay"][year], NAMES["age"][year]]] for year in (1990, 1991)}


def appended():
    return [frame.assign(year=year) for year, frame in by_wave().items()]


@pytest.mark.parametrize("source", [WIDE, by_wave(), appended(), pd.concat(appended())])
@pytest.mark.parametrize("names", [NAMES, pd.DataFrame(NAMES)])
def test_a_name_for_each_wave(source, names):
    panel = bd.read_panel(source, wave_names=names, y="pay", log=True)
    assert panel.frame[["id", "time", "age"]].to_numpy().tolist() == [
        [1, 1990, 30],
        [1, 1991, 31],
        [2, 1990, 41],
        [2, 1991, 42],
    ]
    assert panel.column("pay").tolist() == pytest.approx([21000, 23500, 9000, 18000])


def test_names_go_beside_stems_and_codes_belong_to_their_wave():
    table = WIDE.rename(columns={"V17829": "pay1990", "V19129": "pay1991"})
    panel = bd.read_panel(table, wave_names={"age": NAMES["age"]}, y="pay", log=True)
    assert panel.frame["age"].tolist() == [30, 31, 41, 42]
    table = WIDE.assign(V17829=[21000, 23500], V1990=1, V1991=2)
    panel = bd.read_panel(table, wave_names=NAMES, y="pay", log=True, missing={"V17829": 23500})
    assert panel.column("pay").tolist() == pytest.approx([21000, 23500, 18000])
    assert "V1990" in panel.frame


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"pay": {1990: "V17829", 1991: "V19128"}}, "'V19128' for 'pay' in 1991.*Did you mean 'V19129'"),
        ({"pay": {1990: "V17829", 1991: "V17829"}}, "both 1990 and 1991"),
        ({"wage": NAMES["pay"]}, "wave_names has no 'pay'"),
        ({"pay": ["V17829", "V19129"]}, "each variable's column in each wave"),
    ],
)
def test_mistakes_in_the_names(names, message):
    with pytest.raises(bd.DataError, match=message):
        bd.read_panel(WIDE, wave_names=names, y="pay", log=True)


def test_a_label_that_waves_dispute_stands_for_no_code(tmp_path):
    labels = {"A": {1: "north", 2: "south", 3: "west"}, "B": {1: "south", 2: "north", 3: "West"}}
    table = pd.concat([WIDE, WIDE.assign(id=[3, 4])]).assign(A=[1, 2, 3, 3], B=[2, 1, 3, 3])
    pyreadstat.write_dta(table, tmp_path / "w.dta", variable_value_labels=labels)
    names = NAMES | {"region": {1990: "A", 1991: "B"}}
    with pytest.warns(bd.DataWarning, match="waves label their codes differently"):
        panel = bd.read_panel(tmp_path / "w.dta", wave_names=names, y="pay", log=True)
    assert len(panel.where("region == 'west'")) == 4
    with pytest.raises(bd.DataError, match="No value of 'region' has the label 'north'"):
        panel.where("region == 'north'")


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "nlsy.dta"
    labels = {"black": {0: "[0] Other", 1: "[1] Black"}, "educ": {10: "some", 11: "some", 12: "high school"}}
    pyreadstat.write_dta(bd.datasets.nlsy().frame, path, variable_value_labels=labels)
    return bd.read_panel(path)


@pytest.mark.parametrize(
    ("worded", "coded"),
    [
        ("black == 'Black'", "black == 1"),
        ("'[0] Other' != BLACK and age > 20", "black != 0 and age > 20"),
        ("educ not in [9, 'high school'] or black in ('black',)", "educ not in [9, 12] or black == 1"),
        ("educ >= 'high school'", "educ >= 12"),
    ],
)
def test_a_label_stands_for_its_code(labelled, worded, coded):
    assert labelled.where(worded).fingerprint == labelled.where(coded).fingerprint != labelled.fingerprint


def test_labels_in_formulas_groups_tables_and_saved_fits(labelled, tmp_path):
    with pytest.raises(bd.DataError, match=r"educ in \[10, 11\]|educ in \[11, 10\]"):
        labelled.where("educ == 'some'")
    residuals = labelled.residualize("C(time) + I(black == 'black')")
    assert np.allclose(residuals.frame["y"], labelled.residualize("C(time) + black").frame["y"])
    fits = bd.ErrorComponents.canonical().fit_by(residuals, "black", seed=1)
    assert list(fits) == [0, 1] and fits["Black"] is fits[1] and "white" not in fits
    fits[1].save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.data.labels == labelled.labels
    header = str(bd.table({0: fits[0], 1: loaded}, cautions="none")).splitlines()[1]
    assert header.split() == ["[0]", "Other", "[1]", "Black"]
