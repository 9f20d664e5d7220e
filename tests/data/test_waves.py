"""Waves that differ in their ids, labels, names or numbers are read alike, or named."""

import gzip
import struct
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesdyn as bd
from bayesdyn.data.readers import archives

pytestmark = pytest.mark.filterwarnings("error::bayesdyn.DataWarning")
YEARS = (2005, 2006, 2007)


@pytest.fixture
def waves():
    rng = np.random.default_rng(0)
    return {
        year: pd.DataFrame({"id": 401 + np.arange(40), "pay": 11_000 + 7 * rng.permutation(4000)[:40]})
        for year in YEARS
    }


def read(source, **options):
    return bd.read_panel(source, y="pay", log=True, **options)


def stacked(waves):
    return pd.concat(waves, names=["year"]).reset_index("year").reset_index(drop=True)


def as_files(waves, folder, delimiters=",,,"):
    for (year, wave), delimiter in zip(waves.items(), delimiters, strict=True):
        wave.to_csv(folder / f"{year}.csv", sep=delimiter, index=False)
    return {year: folder / f"{year}.csv" for year in waves}


@pytest.mark.parametrize("files", [False, True])
def test_ids_of_any_width_or_type_are_linked(waves, files, tmp_path):
    right = read(waves).frame["y"]
    waves[2005]["id"] = waves[2005]["id"].map("{:06}".format)
    waves[2007]["id"] = waves[2007]["id"].astype(float)
    panel = read(as_files(waves, tmp_path) if files else waves)
    assert panel.frame["y"].equals(right)
    assert panel.frame["id"][0] == "000401"


def test_ids_that_one_file_tells_apart_stay_apart():
    wave = pd.DataFrame({"id": ["007", "7"], "pay": [21_000, 32_000]})
    assert read({2005: wave, 2006: wave}).n_people == 2


def test_waves_that_share_nobody_are_named(waves):
    renumbered = {year + 3: wave.assign(id=wave["id"] + 1000) for year, wave in waves.items()}
    with pytest.warns(bd.DataWarning, match="followed from 2007 to 2008"):
        read(waves | renumbered)
    with pytest.warns(bd.DataWarning, match="in 2008 is in any other wave.*1401 in row 1 of table 4"):
        read(waves | {2008: renumbered[2008]})


def test_a_wave_that_is_lost_whole_is_named(waves):
    table = stacked(waves).pivot(index="id", columns="year", values="pay").add_prefix("pay")
    with pytest.warns(bd.DataWarning, match="usable earnings in 2007"):
        read(table.assign(pay2007=np.nan))
    with pytest.warns(bd.DataWarning, match="d_wage"):
        lettered = table.set_axis(["a_pay", "b_pay", "c_pay"], axis=1).assign(d_wage=1)
        bd.read_panel(lettered, y="{wave}_pay", log=True, waves=dict(zip("abcd", range(4), strict=True)))
    for stem in ("pay_capped_", "wage"):
        with pytest.warns(bd.DataWarning, match=f"{stem}2009"):
            read(table.assign(**{f"{stem}{year}": table["pay2005"] for year in (2008, 2009)}))
    panel = read(
        {
            year: wave.assign(**{"sex" if year < 2007 else "gender": wave["id"] % 2})
            for year, wave in waves.items()
        }
    )
    with pytest.warns(bd.DataWarning, match="unknown for everybody in 2007"):
        panel.where("sex == 1")
    with pytest.warns(bd.DataWarning, match="Nobody is left in 2007"):
        panel.residualize("sex")


def test_labels_that_conflict_are_named(waves, tmp_path):
    files = {year: tmp_path / f"{year}.dta" for year in YEARS}
    labels = [{1: "town", 2: "village"}, {1: "[1] Town", 2: "[2] Village"}, {1: "village", 2: "town"}]
    for (year, wave), named in zip(waves.items(), labels, strict=True):
        pyreadstat.write_dta(
            wave.eval("place = 1 + id % 2"), files[year], variable_value_labels={"place": named}
        )
    assert not read({year: files[year] for year in YEARS[:2]}).frame.attrs
    with pytest.warns(bd.DataWarning, match="1 is 'town' in 2005.dta, but 1 is 'village' in 2007.dta"):
        read(files)
    pyreadstat.write_dta(
        waves[2007].assign(place=3), files[2007], variable_value_labels={"place": {3: "town"}}
    )
    with pytest.warns(bd.DataWarning, match="but 3 is 'town' in 2007.dta"):
        read(files)
    with pytest.warns(bd.DataWarning, match="numbers in 2005.dta but words in table 2"):
        read({2005: files[2005], 2006: waves[2006].assign(place="town")})


def test_each_file_has_its_own_number_format(waves, tmp_path):
    right = read(waves).fingerprint
    waves[2005]["pay"] = waves[2005]["pay"].map("{:,.2f}".format)
    grouped = waves[2006]["pay"].map("{:,}".format).str.replace(",", ".")
    waves[2006]["pay"] = grouped + ",00"
    assert read(as_files(waves, tmp_path, ",;,")).fingerprint == right
    waves[2006]["pay"] = grouped
    with pytest.raises(bd.DataError, match="row 2 of 2006.csv, which could have a decimal mark"):
        read(as_files(waves, tmp_path, ",;,"))
    assert read(as_files(waves, tmp_path, ",;,"), decimal=",").fingerprint == right
    with pytest.warns(bd.DataWarning) as told:
        read(as_files(waves, tmp_path))
    assert "24.2965 in 2006 (from row 2 of 2006.csv)" in str(told[-1].message)


@pytest.mark.parametrize(("dates", "years"), [((2003, 2010), 7), ((1, 2), 5)])
def test_new_heads_of_households_do_not_shorten_a_period(dates, years):
    age = 50 + np.outer(np.ones(100), [0, years])
    age[:8, 1] -= 27
    assert bd.Panel.from_array(np.zeros(age.shape), times=dates, age=age).years_per_period == years


def test_a_mistyped_date_without_earnings_is_named(waves):
    rows = stacked(waves)
    rows.loc[7, ["year", "pay"]] = 20050101, 0
    with pytest.raises(bd.DataError, match="20050101 in row 8"):
        read(rows, zeros="keep")


def test_linked_partitions_are_read_once(waves, tmp_path):
    register = tmp_path / "register"
    stacked(waves).to_parquet(register, partition_cols=["year"])
    (register / "year=2007").rename(tmp_path / "elsewhere")
    links = {"year=2007": tmp_path / "elsewhere", "latest": register / "year=2006", "up": tmp_path}
    try:
        for name, target in links.items():
            (register / name).symlink_to(target, target_is_directory=True)
    except OSError:
        pytest.skip("this account may not make links")
    assert read(register).fingerprint == read(waves).fingerprint
    (tmp_path / "elsewhere").rename(tmp_path / "gone")
    with pytest.raises(bd.DataError, match="year=2007 is a link"):
        read(register)


def test_decimals_past_64_bits(waves, tmp_path):
    rows = stacked(waves)
    long_ids = rows["id"].map(lambda number: Decimal(10**20 + number))
    rows.assign(id=long_ids, other=Decimal(10**20)).to_parquet(tmp_path / "a.parquet")
    [block] = bd.read_blocks(tmp_path / "a.parquet", y="pay", log=True)
    for panel in (read(tmp_path / "a.parquet"), block):
        np.testing.assert_array_equal(panel.wide().y, read(waves).wide().y)


def test_an_archive_is_measured_before_it_is_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED", 100_000)
    monkeypatch.setattr(archives, "_CHUNK", 10_000)
    noise, path = np.random.default_rng(0).bytes(200_000), tmp_path / "a.gz"
    path.write_bytes(gzip.compress(noise))
    assert archives.unpacked(path) == noise
    path.write_bytes(gzip.compress(noise) + gzip.compress(bytes(1_000_000)) * 50)
    tracemalloc.start()
    with pytest.raises(bd.DataError, match="unpacks to more than 25 MB"):
        archives.unpacked(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


@pytest.mark.parametrize("declared", [20_000, -1])
def test_compressed_spss_has_the_limit_of_an_archive(declared, monkeypatch, tmp_path):
    path = tmp_path / "a.zsav"
    pyreadstat.write_sav(
        pd.DataFrame(np.zeros((20_000, 3)), columns=["id", "year", "y"]), path, compress=True
    )
    data = path.read_bytes()
    data = data[:80] + struct.pack("<i", declared) + data[84:]  # the header's number of cases
    path.write_bytes(data.replace(struct.pack("<q", 20_000), struct.pack("<q", declared)))
    with pytest.raises(bd.DataError, match="is constant"):
        bd.read_panel(path)
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED", 0)
    with pytest.raises(bd.DataError, match="limit is 100 times"):
        bd.read_panel(path)
