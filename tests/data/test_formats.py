"""Parquet folders, other libraries' tables, dates of statistical programs, workbooks, and the limits on files."""

import gzip
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import bayesdyn as bd
from bayesdyn.data.readers import archives

pytestmark = pytest.mark.filterwarnings("error::bayesdyn.DataWarning")


@pytest.fixture
def clean():
    frame = pd.DataFrame({"id": np.repeat(np.arange(1, 31), 5), "year": np.tile(np.arange(2001, 2006), 30)})
    return frame.assign(y=np.random.default_rng(0).normal(10, 0.5, 150).round(4))


def assert_same(panel, clean):
    frame = pd.concat([block.frame for block in panel]) if isinstance(panel, bd.PanelBlocks) else panel.frame
    for name, column in clean.rename(columns={"year": "time"}).items():
        assert frame[name].tolist() == column.tolist(), name


def in_blocks(path, **options):
    return pickle.loads(pickle.dumps(bd.read_blocks(path, rows=50, **options)))


both_readers = pytest.mark.parametrize("read", [bd.read_panel, in_blocks])
YEARLY = {
    "letter case": lambda year, f: f.rename(columns=str.upper) if year > 2003 else f,
    "order": lambda year, f: f.iloc[:, ::-1] if year == 2001 else f,
    "widths": lambda year, f: f.astype({"id": "int8", "educ": "float32"}) if year == 2001 else f,
    "numbers as text": lambda year, f: f.astype({"y": "str", "year": "str"}) if year == 2002 else f,
    "categories": lambda year, f: f.astype({"job": "category"}) if year != 2003 else f,
    "an index": lambda year, f: f.set_index(pd.RangeIndex(1, 31, name="id")).drop(columns="id"),
}


@both_readers
@pytest.mark.parametrize("change", YEARLY)
def test_the_files_of_a_folder_need_not_agree(change, read, clean, tmp_path):
    clean = clean.assign(educ=12, job=np.where(clean["year"] % 2, "a", "b"))
    for year, part in clean.groupby("year"):
        YEARLY[change](year, part).to_parquet(tmp_path / f"{year}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert_same(read(tmp_path), clean)


@both_readers
def test_a_column_that_the_first_file_lacks(read, clean, tmp_path):
    for year, part in clean.assign(age=clean["year"] - 1970).groupby("year"):
        part.drop(columns="age" if year == 2001 else []).to_parquet(tmp_path / f"{year}.parquet")
    panel = read(tmp_path)
    assert (panel[0] if read is in_blocks else panel).wide().age[0].tolist() == [31, 32, 33, 34, 35]


@both_readers
def test_periods_unsigned_ids_and_a_null_partition(read, clean, tmp_path):
    clean["id"] = clean["id"].astype("uint64") + np.uint64(2**63)
    written = clean.assign(
        year=pd.PeriodIndex(clean["year"].astype(str), freq="Y"), region=[None] + ["a"] * 149
    )
    written.to_parquet(tmp_path / "a", partition_cols=["region"])
    assert_same(read(tmp_path / "a"), clean)


@pytest.mark.parametrize("kind", ["arrow", "polars", "lazy", "pandas", "file", "blocks"])
def test_long_ids_stay_exact_beside_a_null(kind, clean, tmp_path):
    clean["id"] += 2**62
    table = pa.table({**clean, "id": [None, *clean["id"].tolist()[1:]]})
    pq.write_table(table, source := tmp_path / "a.parquet")
    if kind in ("polars", "lazy"):
        source = pytest.importorskip("polars").from_arrow(table)
        source = source.lazy() if kind == "lazy" else source
    source = {"arrow": table, "pandas": table.to_pandas(types_mapper=pd.ArrowDtype)}.get(kind, source)
    with pytest.warns(bd.DataWarning, match="Dropped 1 rows"):
        panel = in_blocks(source) if kind == "blocks" else bd.read_panel(source)
    assert_same(panel, clean[1:])


def since(epoch, years):
    return (years.astype(str).to_numpy(dtype="datetime64[D]") - np.datetime64(epoch)).astype(float)


@pytest.mark.parametrize(
    ("suffix", "epoch", "per_day", "formats"),
    [
        (
            "xpt",
            "1960-01-01",
            1,
            "DATE9. NLDATE20. WORDDATE18. YYMMDDN8. E8601DA10. JULIAN7. YYQ6. EURDFDE9.",
        ),
        ("xpt", "1960-01-01", 86400, "DATETIME20. E8601DN10. DTYEAR4. DTMONYY7. NLDATM30. B8601DT19."),
        ("sav", "1582-10-14", 86400, "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 QYR8 MOYR8 WKYR10 DATETIME20"),
        ("dta", "1960-01-01", 1, "%td %tdCCYY-NN-DD %d %-td"),
        ("dta", "1960-01-01", 86_400_000, "%tc %tC"),
    ],
)
def test_date_formats(suffix, epoch, per_day, formats, clean, tmp_path):
    write = {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta}[suffix]
    path = str(tmp_path / f"a.{suffix}")
    frame = clean.assign(year=since(epoch, clean["year"]) * per_day, stamp=6e15)
    for display in formats.split():
        write(frame, path, variable_format={"year": display, "stamp": display})
        assert_same(bd.read_panel(path), clean)
    with pytest.raises(bd.DataError, match="'stamp' has the date format"):
        bd.read_panel(path, time="stamp")


def test_stata_weeks_run_on_across_a_new_year_also_when_gzipped(clean, tmp_path):
    weeks = clean.assign(year=clean["year"] - 2001 + 52 * 41 - 2)
    pyreadstat.write_dta(weeks, str(tmp_path / "a.dta"), variable_format={"year": "%tw"})
    (tmp_path / "a.dta.gz").write_bytes(gzip.compress((tmp_path / "a.dta").read_bytes()))
    panel = bd.read_panel(tmp_path / "a.dta.gz")
    assert (panel.n_periods, panel.years_per_period) == (5, 1 / 52)
    assert panel.frame["time"][2] == 2001 * 52


def test_merged_cells(clean, tmp_path):
    clean.set_index(["id", "year"]).to_excel(tmp_path / "a.xlsx")
    assert_same(bd.read_panel(tmp_path / "a.xlsx"), clean)


def test_formulas_that_were_never_calculated(clean, tmp_path):
    clean.assign(pay=[f"=LN({20000 + i})" for i in range(150)]).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(bd.DataError, match="'pay'.*cell D2. Open the file"):
        bd.read_panel(tmp_path / "a.xlsx", y="pay")
    with pytest.warns(bd.DataWarning, match="'pay'.*never calculated"):
        assert_same(bd.read_panel(tmp_path / "a.xlsx"), clean)


@pytest.mark.parametrize(
    "note", ["12 Main St, Apt 4,\n10001, New York", "a\n1, 2, 3\nb, c, d, e", '1\n"2"\n']
)
@pytest.mark.parametrize("position", [0, 2, 3])
def test_quoted_cells_of_several_lines(note, position, clean, tmp_path):
    clean.insert(position, "note", note)
    clean.to_csv(tmp_path / "a.csv", index=False)
    assert_same(bd.read_panel(tmp_path / "a.csv"), clean.assign(note=note.strip()))


@pytest.mark.parametrize(("quote", "separator"), [('"', " "), ("", "\t"), ('"', ",")])
def test_row_names_of_r(quote, separator, clean, tmp_path):
    rows = [[f"{quote}{name}{quote}" for name in clean]]
    rows += [[f"{quote}{row[0] + 1}{quote}", *map(str, row[1:])] for row in clean.itertuples()]
    (tmp_path / "a.txt").write_text("\n".join(map(separator.join, rows)))
    assert_same(bd.read_panel(tmp_path / "a.txt"), clean)


def test_a_zip_with_a_password(clean, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", clean.to_csv(index=False))
    assert_same(bd.read_panel(path), clean)
    data = bytearray(path.read_bytes())
    data[data.find(b"PK\x01\x02") + 8] |= 1
    path.write_bytes(data)
    with pytest.raises(bd.DataError, match="has a password"):
        bd.read_panel(path)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.dta.gz", "a.zip", "a.xlsx"])
def test_an_archive_that_expands_too_far(name, tmp_path):
    lines = b"1,2001,1.0\n" * 1_000_000
    if name.endswith(".gz"):
        (tmp_path / name).write_bytes(gzip.compress(lines) * 20)
    else:
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", lines * 10)
    with pytest.raises(bd.DataError, match="limit is 100 times"):
        bd.read_panel(tmp_path / name)


def test_real_data_are_far_within_the_ratio(monkeypatch, tmp_path):
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED", 0)
    monkeypatch.setattr(archives, "MAX_RATIO", archives.MAX_RATIO / 10)
    bd.datasets.nlsy().frame.to_csv(tmp_path / "a.csv.gz", index=False)
    assert len(bd.read_panel(tmp_path / "a.csv.gz")) == 4360


def test_parquet_that_expands_too_far(tmp_path):
    zeros = pa.chunked_array([np.zeros(10**6, np.int8)] * 7)
    pq.write_table(pa.table({"id": zeros, "year": zeros, "y": zeros}), tmp_path / "a.parquet")
    with pytest.raises(bd.DataError, match="limit is 200 cells"):
        bd.read_panel(tmp_path / "a.parquet")


def test_a_stray_far_cell(clean, tmp_path):
    clean.to_excel(tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.active["XFD9000"] = "x"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(bd.DataError, match="cell XFD9000.*limit"):
        bd.read_panel(tmp_path / "a.xlsx")
