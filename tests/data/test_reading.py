"""A file as people save it gives the same panel as a clean one, or a message that names the cause."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesdyn as bd


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(1, 31), 4), "year": np.tile(np.arange(1999, 2003), 30)})
    frame["y"] = rng.lognormal(10, 0.6, len(frame)).round(2)
    return frame.assign(age=frame["year"] - 1970 + frame["id"] % 7)


def read(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bd.DataWarning)
        return bd.read_panel(source, log=True, **options)


def assert_same(panel, clean):
    expected = clean.rename(columns={"year": "time"}).assign(y=np.log(clean["y"]))
    pd.testing.assert_frame_equal(
        panel.frame[list(expected)], expected.reset_index(drop=True), check_exact=True
    )


def grouped(frame, thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return frame.assign(y=[f"{value:,.2f}".translate(marks) for value in frame["y"]])


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


TEXT = {
    "plain": lambda f: csv(f).encode(),
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16 with tabs": lambda f: csv(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda f: csv(f).encode("utf-16-le"),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "decimal commas": lambda f: csv(f, sep=";", decimal=",").encode(),
    "english thousands": lambda f: csv(grouped(f, ",", ".")).encode(),
    "german thousands": lambda f: csv(grouped(f, ".", ","), sep=";").encode(),
    "french thousands": lambda f: csv(grouped(f, "\u202f", ","), sep=";").encode(),
    "untidy header": lambda f: csv(f.set_axis([" ID", "Year ", "Y", " AGE "], axis=1)).encode(),
    "title": lambda f: ("Earnings, by year\n\nsep=,\n" + csv(f)).encode(),
    "padded title": lambda f: ("Earnings;;;\n;;;\n" + csv(f, sep=";") + ";;;\n").encode(),
    "empty rows": lambda f: csv(f).replace("\n", "\n\n", 5).encode(),
    "shuffled": lambda f: csv(f.sample(frac=1, random_state=0)).encode(),
    "floats": lambda f: csv(f.astype(float)).encode(),
    "spaces": lambda f: f.to_string(index=False).encode(),
    "index column": lambda f: f.to_csv().encode(),
    "dates": lambda f: csv(f.assign(year=f["year"].astype(str) + "-12-31")).encode(),
    "wrapped header": lambda f: csv(f.assign(**{"hours\nworked": 40})).encode(),
    "two files in one": lambda f: csv(f[:50]).encode("utf-8-sig") + csv(f[50:]).encode("utf-8-sig"),
    "a comment of two lines": lambda f: csv(
        f.assign(note="moved, left,\ncame back, left, and so on")
    ).encode(),
    "tax years in full": lambda f: csv(f.assign(year=[f"{t}/{t + 1}" for t in f["year"]])).encode(),
    "day first": lambda f: csv(f.assign(year="01/07/" + f["year"].astype(str))).encode(),
    "tax years": lambda f: csv(f.assign(year=[f"{t}-{(t + 1) % 100:02d}" for t in f["year"]])).encode(),
}


@pytest.mark.parametrize("form", TEXT)
def test_text_files(form, clean, tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXT[form](clean))
    assert_same(read(tmp_path / "a.csv"), clean)


BINARY = {
    "dta": lambda f, path: f.to_stata(
        path, write_index=False, value_labels={"age": {30: "same", 31: "same"}}
    ),
    "parquet": lambda f, path: f.set_index(["id", "year"]).to_parquet(path),
    "xlsx": lambda f, path: f.to_excel(path, index=False, startrow=2, startcol=1),
    "sav": lambda f, path: pyreadstat.write_sav(f, str(path)),
    "xpt": lambda f, path: pyreadstat.write_xport(f, str(path)),
}


@pytest.mark.parametrize("suffix", BINARY)
def test_other_formats_whole_and_truncated(suffix, clean, tmp_path):
    path = tmp_path / f"a.{suffix}"
    BINARY[suffix](clean, path)
    assert_same(read(path), clean)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(bd.DataError):
        read(path)


def test_a_wide_table(clean, tmp_path):
    wide = clean.rename(columns={"y": "earn"}).pivot(index="id", columns="year")
    wide.columns = [f"{stem}{year}" for stem, year in wide.columns]
    wide.loc[1, "earn1999"] = np.nan
    wide.assign(educ=12).to_csv(tmp_path / "a.csv")
    panel = read(tmp_path / "a.csv", y="earn")
    assert_same(panel, clean.iloc[1:])
    assert (panel.frame["educ"] == 12).all()


@pytest.mark.parametrize(
    ("labels", "per_year"),
    [
        (["2010m11", "2010m12", "2011m1", "2011m2"], 12),
        (["2010-11", "2010-12", "2011-01", "2011-02"], 12),
        ([201011, 201012, 201101, 201102], 12),
        (["30nov2010", "31dec2010", "31jan2011", "28feb2011"], 12),
        (["01/11/2010", "01/12/2010", "01/01/2011", "01/02/2011"], 12),
        (pd.period_range("2010-11", periods=4, freq="M"), 12),
        (["2010Q3", "2010Q4", "2011Q1", "2011Q2"], 4),
        ([20103, 20104, 20111, 20112], 4),
        ([2010.5, 2010.75, 2011, 2011.25], 4),
        (pd.date_range("2010-09-30", periods=4, freq="QE"), 4),
    ],
)
def test_months_and_quarters_follow_on_across_a_new_year(labels, per_year, clean):
    panel = read(clean.drop(columns="age").assign(year=pd.Index(labels)[clean["year"] - 1999]))
    assert (panel.step, panel.n_periods, panel.years_per_period) == (1, 4, 1 / per_year)
    assert panel.frame["time"][2] == 2011 * per_year


@pytest.mark.parametrize("unit", ["tm", "td"])
def test_stata_dates_and_extended_missing_values(unit, clean, tmp_path):
    frame = clean[["id", "y"]].astype({"y": object})
    frame["year"] = pd.date_range("2010-11-01", periods=4, freq="MS")[clean["year"] - 1999]
    frame.loc[0, "y"] = "a"
    frame["year"] = (
        (frame["year"] - pd.Timestamp("1960")).dt.days if unit == "td" else 610 + clean["year"] - 1999
    )
    path = str(tmp_path / "a.dta")
    pyreadstat.write_dta(frame, path, missing_user_values={"y": ["a"]}, variable_format={"year": f"%{unit}"})
    with pytest.warns(bd.DataWarning, match="1 with missing y"):
        panel = bd.read_panel(path, log=True)
    assert list(panel.frame["time"][:3]) == [2010 * 12 + 11, 2011 * 12, 2011 * 12 + 1]


def test_text_ids_and_a_windows_code_page(tmp_path):
    (tmp_path / "a.csv").write_bytes("id,år,y\n007,1,0.5\n7,1,0.6\n007,2,.\n7,2,NA\n".encode("cp1252"))
    with pytest.warns(bd.DataWarning):
        panel = bd.read_panel(tmp_path / "a.csv", time="år")
    assert list(panel.frame["id"]) == ["007", "7"]
    assert panel.dropped == {"missing y": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("id,year,y\n", "empty"),
        ("id,year,y\n1,1,0.1\n1,1,0.2\n", "Person 1 appears more than once at time 1"),
        ("id,yeer,y\n1,1,0.1\n", "Did you mean 'yeer'"),
        ("id,year,y\n1,1,0.1\n\n1,2,abc\n", "'abc' in row 4"),
        ("id,year,y\n1,1,0.1\n1,2,-inf\n", "infinite in row 3"),
        ("id,year,y\n1,1,0.1\n1,2,0,2\n", "Line 3 .* has 4 cells"),
        ("id,year,y\n1,1,0.1\n1,2", "Line 3 .* has 2 cells"),
        ("id;year;y\n1;1;1.234\n1;2;2.345\n", "decimal mark or a thousands separator"),
        ("id;year;y\n1;1;0,5\n1;2;0,6\n1;3;0.7\n", "'0.7' in row 4"),
        ("id,year,y\n1,01/02/2011,0.1\n1,03/04/2011,0.2\n", "day or the month first"),
        ("id,year,y\n1,1999,0.1\n1,2000,0.2\n1,19990,0.3\n", "19990"),
        ("id,year,y\n1,1,0.1\n1,2,0.1\n", "constant"),
        ("id,year,y,age\n1,1,0.1,30\n1,2,0.2,999\n", "age 999 in row 3"),
        ("id,year,y\n1,1,0.1\n1,2,0.2\n1,3,9999999\n", "looks like a code"),
        ("id,year,y,y\n1,1,0.1,0.2\n", "two columns"),
        ("id,year,y\n1.23457E+11,1,0.1\n", "rounded"),
        ("id,year,y,c\n1,1,0.1,5\nid,year,c,y\n1,2,6,0.2\n", "Line 3 .* second header"),
        ('id,year,y,c\n1,1,0.1,"a\n1,2,0.2,"b\n1,3,0.3,c\n', "quotation mark"),
        ("id,year,y\n1,1,0.1\n1,2,\uff12\n", "in row 3, which is not a number"),
        ("id,year,y\n1,0,850\n" + "".join(f"1,{t},2{t}.500\n" for t in range(1, 12)), "thousands separator"),
        ("id,year,y\n1,2011-03-01,1\n1,2011-04-01,2\n1,2011-04-08,3\n", "at time 2011m4"),
        ("id,earn1990,earn1991,earn1992\n1,1,2,3\n", "give y='earn'"),
    ],
)
def test_errors_name_the_cause(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with pytest.raises(bd.DataError, match=message):
        bd.read_panel(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("change", "log", "message"),
    [
        (lambda y: y, False, "levels"),
        (lambda y: y.mask(y.index < 3, 0), True, "3 with zero or negative"),
        (lambda y: y.clip(upper=y.quantile(0.8)), True, "top code"),
        (lambda y: y.mask(y.index == 5, 9999999), True, "code"),
        (lambda y: y.mask(y.index == 5, 999999.99), True, "999999.99 in row 6"),
        (lambda y: y.mask(y.index == 5, 1e36), True, "1e.36 in row 6"),
        (lambda y: np.log(y).mask(y.index == 5, -9), False, "-9 in row 6"),
        (lambda y: np.log(y).mask(y.index % 5 == 1, 0), False, "0 in row 2 .24 such"),
        (lambda y: y / 2000, False, "levels"),  # hourly wages
    ],
)
def test_warnings(change, log, message, clean):
    with pytest.warns(bd.DataWarning, match=message):
        bd.read_panel(clean.assign(y=change(clean["y"])), log=log)


def test_declared_codes_and_wobbling_age(clean, tmp_path):
    frame = clean.copy()
    frame.loc[0, "y"], frame.loc[5, "age"] = 9999999, 999
    frame.loc[9, "age"] += 1
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(bd.DataWarning, match="Dropped 1 rows"):
        panel = bd.read_panel(tmp_path / "a.csv", log=True, missing=[9999999, 999])
    np.testing.assert_array_equal(panel.wide().age, clean["age"].to_numpy().reshape(30, 4))


def test_moments_round_trip_and_replicates_are_matched_by_name(tmp_path):
    table = pd.DataFrame(
        {"kind": ["mean", "cdf"], "horizon": [12, 1], "threshold": [np.nan, -1e-4], "value": [0.25, 0.5]}
    )
    moments = bd.Moments(table, [[0.1, 0.2], [0.3, 0.4]])
    moments.save(tmp_path / "m.csv", replicates=tmp_path / "r.csv")
    pd.read_csv(tmp_path / "r.csv").iloc[:, ::-1].to_csv(
        tmp_path / "r.csv", sep=";", decimal=",", index=False
    )
    again = bd.read_moments(tmp_path / "m.csv", replicates=tmp_path / "r.csv")
    pd.testing.assert_frame_equal(again.frame, moments.frame)
    np.testing.assert_array_equal(again.replicates, moments.replicates)
    with pytest.raises(bd.DataError, match="repeats"):
        bd.Moments(pd.concat([table, table]))


def test_one_date_between_biennial_waves_is_pointed_out():
    frame = bd.datasets.nlsy().frame.query("time % 2 == 0")
    frame.loc[frame.index[5], "time"] = 1983
    with pytest.warns(bd.DataWarning, match="such as 1983, lie between"):
        assert bd.read_panel(frame).step == 1


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([98, 99, 0, 1], "jumps from 1 to 98"),
        ([1011, 1012, 1101, 1102], "jumps from 1012 to 1101"),
        (["2010-3", "2010-4", "2011-1", "2011-2"], "If these are quarters"),
        ([201003, 201004, 201101, 201102], "If these are quarters"),
        (["2010-12-20", "2012-01-05", "2012-12-10", "2013-11-30"], "dates of interviews"),
    ],
)
def test_periods_that_may_mean_something_else_are_pointed_out(labels, message, clean):
    with pytest.raises(bd.DataWarning, match=message):
        read(clean.drop(columns="age").assign(year=pd.Index(labels)[clean["year"] - 1999]))


def test_half_years(clean):
    labels = pd.Index(["2010h1", "2010h2", "2011h1", "2011h2"])
    panel = read(clean.drop(columns="age").assign(year=labels[clean["year"] - 1999]))
    assert (panel.n_periods, panel.years_per_period) == (4, 0.5)


def test_an_age_that_never_changes_is_pointed_out(clean):
    with pytest.raises(bd.DataWarning, match="her age at one date"):
        read(clean.assign(age=30 + clean["id"]))


@pytest.mark.parametrize("suffix", ["csv", "dta"])
def test_a_code_page_is_asked_for_and_can_be_named(suffix, clean, tmp_path):
    frame, path = clean.assign(town="Томск"), tmp_path / f"a.{suffix}"
    if suffix == "csv":
        frame.to_csv(path, index=False, encoding="cp1251")
    else:
        frame.assign(town="Томск".encode("cp1251").decode("latin-1")).to_stata(path, version=117)
    with pytest.raises(bd.DataWarning, match="'Òîìñê'.*encoding='cp1251'"):
        read(path)
    assert_same(read(path, encoding="cp1251"), frame)


def test_a_byte_order_mark_outranks_the_encoding_given(clean, tmp_path):
    clean.assign(town="Томск").to_csv(tmp_path / "a.csv", index=False, encoding="utf-8-sig")
    assert_same(read(tmp_path / "a.csv", encoding="cp1251"), clean.assign(town="Томск"))


def test_months_in_spss(clean, tmp_path):
    months = np.datetime64("2010-11") + (clean["year"] - 1999).to_numpy()
    seconds = (months.astype("datetime64[s]") - np.datetime64("1582-10-14")).astype(float)
    path = str(tmp_path / "a.sav")
    pyreadstat.write_sav(clean[["id", "y"]].assign(year=seconds), path, variable_format={"year": "MOYR8"})
    assert list(read(path).frame["time"][1:3]) == [2010 * 12 + 11, 2011 * 12]


def test_a_sas_transport_file_without_its_last_rows_is_refused(clean, tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(clean, str(path))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(bd.DataError, match="cut off"):
        read(path)


def test_true_among_a_spreadsheets_numbers_is_not_one(clean):
    with pytest.raises(bd.DataError, match="True in row 4"):
        read(clean.assign(y=clean["y"].astype(object).mask(clean.index == 3, True)))


def test_codes_are_found_however_they_are_written(clean):
    frame = clean.astype({"year": float}).astype({"year": str, "y": str})
    frame.loc[0, "year"], frame.loc[1, "y"] = "9999.0", "refused"
    with pytest.warns(bd.DataWarning, match="1 with missing time, 1 with missing y"):
        panel = bd.read_panel(frame.astype({"y": "category"}), log=True, missing=[9999, "refused"])
    assert_same(panel, clean.iloc[2:])


@pytest.fixture
def wide(clean):
    return clean.pivot(index="id", columns="year", values="y").add_prefix("earn").reset_index()


def test_a_wide_table_counts_codes_but_not_empty_cells(wide):
    wide.loc[0, "earn1999"], wide.loc[1, "earn2000"] = np.nan, -9
    with pytest.warns(bd.DataWarning, match="Dropped 1 rows"):
        assert bd.read_panel(wide, y="earn", log=True, missing=-9).dropped == {"missing y": 1}


def test_a_wide_table_with_a_sum_of_its_own_and_other_numbered_columns(wide, clean):
    assert_same(read(wide.assign(earn=1.0, x1=1, x_1=2), y="earn"), clean.drop(columns="age"))


@pytest.mark.parametrize("name", ["ean2002", "earn2002*", "age2002"])
def test_a_column_that_falls_out_of_a_wide_table_is_pointed_out(name, wide):
    with pytest.raises(bd.DataWarning, match="was taken as a constant"):
        read(wide.rename(columns={"earn2002": name}), y="earn")


def test_a_covariate_does_not_turn_into_categories_unnoticed(clean, tmp_path):
    clean.assign(y=clean["y"].astype(int), c=clean["id"].map("{}.500".format)).to_csv(
        tmp_path / "a.csv", sep=";"
    )
    with pytest.raises(bd.DataWarning, match="'1.500' in row 2.*the column is text"):
        read(tmp_path / "a.csv")
    panel = read(clean.assign(educ=np.array(["9", "12", "16", "refused"])[clean["id"] % 4]))
    with pytest.warns(bd.DataWarning, match="'refused', so each value became a category"):
        panel.residualize("educ")
    with warnings.catch_warnings(action="error", category=bd.DataWarning):
        panel.residualize("C(educ)")


def test_the_optional_columns_of_moments_are_not_lost_to_their_spelling():
    table = pd.DataFrame({"Kind": ["mean"], "Value": [0.1], "Weight Sum": [3], "Variances": [0.2]})
    with pytest.warns(bd.DataWarning, match="'variances' .* not used. Did you mean 'variance'"):
        assert bd.read_moments(table).frame["weight_sum"][0] == 3
