"""Panels as surveys ship them: keys, waves, weights and years without earnings."""

import re

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("error::bayesdyn.DataWarning")
YEARS = range(2001, 2013)
LETTERS = dict(zip("abcdefghijkl", YEARS, strict=True))
NUMBERS = dict(enumerate(YEARS, 1))


@pytest.fixture
def clean():
    frame = pd.DataFrame({"id": np.repeat(np.arange(1, 21), 12), "year": np.tile(YEARS, 20)})
    frame["y"] = np.random.default_rng(0).normal(10, 0.5, len(frame)).round(6)
    return frame.assign(age=frame["year"] - 1970 + frame["id"])


@pytest.fixture(params=["frame", "csv", "blocks"])
def read(request, tmp_path):
    def read(frame, **options):
        if request.param == "csv":
            frame.to_csv(tmp_path / "a.csv", index=False)
            return bd.read_panel(tmp_path / "a.csv", **options)
        if request.param == "blocks":
            frame.to_parquet(tmp_path / "a.parquet")
            [block] = bd.read_blocks(tmp_path / "a.parquet", **options)
            return block
        return bd.read_panel(frame, **options)

    return read


def assert_same(panel, clean):
    expected = clean.rename(columns={"year": "time"}).reset_index(drop=True)
    pd.testing.assert_frame_equal(panel.frame[list(expected)], expected)


def test_an_id_in_two_columns(read, clean):
    split = clean.assign(family=clean["id"] // 3, person=clean["id"] % 3).drop(columns="id")
    frame = read(split, id=["Family", "person"], missing=0).frame
    assert frame["id"].nunique() == 20
    restored = frame.assign(id=3 * frame["family"] + frame["person"]).astype({"id": "int64"})
    assert_same(bd.read_panel(restored), clean)
    with pytest.raises(bd.DataError, match=re.escape("give id=['family', 'person']")):
        read(split, id="family")


def test_joined_ids_never_merge_people():
    parts = {"id": ["1", "11", "a-b", "a", None], "sub": ["11", "1", "c", "b-c", "1"]}
    with pytest.warns(bd.DataWarning, match="1 with missing id"):
        panel = bd.read_panel(pd.DataFrame(parts).assign(year=1, y=[1.1, 2, 3, 4, 5]), id=["id", "sub"])
    assert panel.n_people == 4


@pytest.mark.parametrize(
    ("name", "per_year", "written"),
    [("month", 12, int), ("Qtr", 4, int), ("q", 4, "Q{}".format), ("mes", 12, "{:02d}".format)],
)
def test_a_date_in_two_columns_with_a_year_of_birth(name, per_year, written, read, clean):
    time = clean["year"] - 2001 + 2001 * per_year - 2
    dated = clean[["id", "y"]].assign(
        year=time // per_year, yob=1970, **{name: (time % per_year + 1).map(written)}
    )
    panel = read(dated, time=["year", name], birth_year="yob")
    assert_same(panel, clean.assign(year=time, age=time // per_year - 1970))
    assert panel.years_per_period == 1 / per_year


def test_age_from_the_clock_or_from_birth(read, clean):
    assert_same(read(clean.drop(columns="year"), time="age"), clean.assign(year=clean["age"]))
    born = clean.assign(yob=clean["year"] - clean["age"], age=1)
    assert_same(read(born, birth_year="yob"), clean)
    assert_same(read(born.assign(yob=born["yob"].astype(str) + "-06-30"), birth_year="yob"), clean)
    with pytest.raises(bd.DataError, match="birth_year='yob'"):
        read(born, age="yob")
    with pytest.raises(bd.DataError, match=re.escape("missing={'yob': [-9]}")):
        read(born.assign(yob=born["yob"].mask(born.index == 3, -9)), birth_year="yob")
    with pytest.raises(bd.DataError, match="time='age'"):
        read(clean.drop(columns="year"))


def test_waves_of_a_long_table(read, clean):
    lettered = clean.assign(year=clean["year"].map({year: wave.upper() for wave, year in LETTERS.items()}))
    assert_same(read(lettered, waves=LETTERS), clean)
    assert_same(read(clean.assign(year=clean["year"] - 2000.0), waves=NUMBERS), clean)
    with pytest.raises(bd.DataError, match="wave 'B'"):
        read(lettered, waves={"a": 2001})


def test_weights(read, clean):
    weights = (clean["id"] * (clean["year"] - 2001.0)).mask(clean["id"] == 2, 0).mask(clean.index == 3)
    with pytest.warns(bd.DataWarning):
        panel = read(clean.assign(W=weights), weights="w")
    assert panel.dropped == {"missing weight": 1, "a weight of 0 in every period": 12}
    kept = weights[clean["id"] != 2].dropna()
    # Nobody has a weight in 2001, so each takes her mean of the later years.
    kept = kept.mask(kept == 0, kept[kept > 0].groupby(clean["id"]).mean().pipe(clean["id"].map))
    np.testing.assert_allclose(panel.row_weights, kept / kept.mean())
    with pytest.raises(bd.DataError, match=re.escape("missing={'w': [-9]}")):
        read(clean.assign(w=weights.fillna(-9)), weights="w")


@pytest.mark.parametrize("minimum", ["floor", {year: 10 * year for year in YEARS}, 20_000])
def test_a_minimum(minimum, read, clean):
    pay = clean.assign(y=np.exp(clean["y"]), floor=10 * clean["year"])
    under = pay["y"] < (minimum if minimum == 20_000 else pay["floor"])
    with pytest.warns(bd.DataWarning, match=f"{under.sum()} with earnings under the minimum"):
        assert_same(read(pay, log=True, minimum=minimum), clean[~under])
    panel = read(pay, log=True, minimum=minimum, zeros="keep")
    assert_same(panel, clean[~under])
    assert panel.zeros.to_numpy().tolist() == clean[under][["id", "year", "age"]].to_numpy().tolist()


def test_a_minimum_that_cannot_be_meant(clean):
    with pytest.raises(bd.DataError, match="its log"):
        bd.read_panel(clean, minimum=1500)
    with pytest.raises(bd.DataError, match="no value for 2002, 2003"):
        bd.read_panel(clean, minimum={2001: 9})


def test_zeros_are_not_gaps_or_refusals_and_set_the_calendar(read):
    frame = pd.DataFrame(
        [(1, 2000, 5e4, None), (1, 2001, 0, 31), (1, 2002, 6e4, None), (1, 2003, None, 33), (1, 2005, -9, 35),
         (2, 2000, 0, 50), (2, 2002, -350, None)],
        columns=["id", "year", "y", "age"],
    )  # fmt: skip
    with pytest.warns(bd.DataWarning, match="1 with missing y, 1 with a negative code"):
        panel = read(frame.assign(job="a"), log=True, zeros="keep")
    assert panel.zeros.to_numpy().tolist() == [[1, 2001, 31], [2, 2000, 50], [2, 2002, 52]]
    assert (panel.step, panel.n_people, list(panel.frame["age"])) == (1, 1, [30, 32])
    assert list(panel.zero_rows["job"]) == ["a"] * 3


def test_a_finer_step_than_the_data_have(clean):
    assert bd.read_panel(clean[clean["year"] % 2 == 0], step=1).n_periods == 11


def widened(clean, patterns, waves):
    names = {year: wave for wave, year in waves.items()}
    columns = {
        pattern.format(wave=names[year]): part[name].to_numpy()
        for name, pattern in patterns.items()
        for year, part in clean.groupby("year")
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("y", "age", "hours", "waves"),
    [
        ("{wave}_pay", "{wave}_age", "{wave}_hours", LETTERS),
        ("{wave}pay", "{wave}age", "{wave}hours", LETTERS),
        ("pay_{wave}", "age_{wave}", "hours_{wave}", LETTERS),
        ("r{wave}earn", "r{wave}agey", "{wave}hours", NUMBERS),
        ("i11110{wave}", "d11101{wave}", "hours{wave}", {year - 1980: year for year in YEARS}),
    ],
)
def test_patterns_and_the_hint_that_gives_them(y, age, hours, waves, clean):
    clean["hours"] = clean["id"] + clean["year"]
    wide = widened(clean, {"y": y, "age": age, "hours": hours}, waves).assign(male=1)
    assert_same(bd.read_panel(wide, y=y, age=age, waves=waves), clean.assign(male=1))
    stem = y.format(wave="").strip("_").removeprefix("r")
    if stem[-1].isdigit():
        assert_same(bd.read_panel(wide, y=stem, waves=waves), clean.drop(columns="age"))
        return
    with pytest.raises(bd.DataError, match=re.escape(f"give y='{y}'")) as refusal:
        bd.read_panel(wide, y=stem)
    call = re.search(r"give (y='[^']*'(, waves=\{.*?\})?)", str(refusal.value))[1]
    assert list(bd.read_panel(wide, **eval(f"dict({call})")).frame["y"]) == list(clean["y"])


def test_different_variables_are_not_stacked(clean):
    waves = {year - 1920: year for year in YEARS}
    wide = widened(clean, {"y": "i11110{wave}", "age": "i11102{wave}"}, waves)
    with pytest.raises(bd.DataError, match="different variables.*give y='i111[01][02]'"):
        bd.read_panel(wide, y="i")


def test_wide_by_age(clean):
    clean = clean.assign(age=25 + 5 * (clean["year"] - 2001))
    wide = clean.pivot(index="id", columns="age", values="y").add_prefix("earn")
    assert_same(bd.read_panel(wide, y="earn", time="age"), clean.assign(year=clean["age"]))


def test_a_file_for_each_wave_in_any_format(clean, tmp_path):
    files = {}
    for year, part in clean.groupby("year"):
        files[year] = tmp_path / f"{year}.{'csv' if year % 2 else 'dta'}"
        if year % 2:
            part.rename(columns=str.upper).to_csv(files[year], index=False)
        else:
            part.astype({"id": float}).to_stata(files[year], write_index=False)
    assert_same(bd.read_panel(list(files.values())), clean)
    assert_same(bd.read_panel(files), clean)
    clean.drop(columns="y").to_csv(files[2003])
    with pytest.raises(bd.DataError, match="2003.csv has no column 'y'"):
        bd.read_panel(files)


def test_files_whose_columns_carry_the_wave(clean):
    tables = {
        wave: clean[clean["year"] == year].rename(columns={"y": f"{wave}_pay", "age": f"{wave}_age"})
        for wave, year in LETTERS.items()
    }
    assert_same(bd.read_panel(tables, y="{wave}_pay", waves=LETTERS), clean)


def test_labels_that_look_alike_are_one(clean):
    jobs = np.array(["caf\u00e9 b", "cafe\u0301 b", "caf\u00e9\u00a0b"])[clean["id"] % 3]
    for kind in ("str", "category"):
        assert bd.read_panel(clean.assign(job=jobs).astype({"job": kind})).frame["job"].nunique() == 1


def test_a_code_is_no_month(clean):
    with pytest.raises(bd.DataError, match=re.escape("missing={'month': [-9]}")):
        bd.read_panel(clean.assign(month=[-9] + [6] * 239), time=["year", "month"])


def test_two_variables_numbered_by_tens_are_not_stacked(clean):
    early = clean[clean["year"] < 2005]
    wide = widened(early, {"y": "inc1{wave}", "age": "inc2{wave}"}, NUMBERS)
    with pytest.raises(bd.DataError, match="give y='inc1'"):
        bd.read_panel(wide, y="inc")
    assert_same(bd.read_panel(wide, y="inc1", waves=NUMBERS), early.drop(columns="age"))


def test_a_block_in_which_nobody_earns_joins_its_neighbour(clean, tmp_path):
    clean.assign(y=np.exp(clean["y"]) * clean["id"].between(6, 15)).to_parquet(tmp_path / "a.parquet")
    blocks = bd.read_blocks(tmp_path / "a.parquet", rows=60, log=True, zeros="keep")
    assert [(len(block), len(block.zeros)) for block in blocks] == [(60, 60), (60, 60)]


@pytest.mark.parametrize("form", ["dict", "list", "wide"])
def test_blocks_of_several_files_or_of_a_wide_one(form, clean, tmp_path):
    files = {year: tmp_path / f"{year}.parquet" for year in YEARS}
    for year, part in clean.groupby("year"):
        part.assign(year=year + (form == "dict")).to_parquet(files[year])
    wide = widened(clean, {"y": "{wave}_pay", "age": "{wave}_age"}, LETTERS).assign(id=range(1, 21))
    wide.to_parquet(tmp_path / "wide.parquet")
    source = {"dict": files, "list": list(files.values()), "wide": tmp_path / "wide.parquet"}[form]
    options = {"y": "{wave}_pay", "waves": LETTERS} if form == "wide" else {}
    first, second = bd.read_blocks(source, rows=120, columns=[] if form == "wide" else ["age"], **options)
    assert_same(first, clean[:120])
    assert_same(second, clean[120:])
