"""A row of totals is not read as a person, a moment or a replicate."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("error::bayesdyn.DataWarning")


@pytest.fixture
def wide():
    pay = np.random.default_rng(0).lognormal(10, 0.6, (30, 3)).round(2)
    return pd.DataFrame(pay, columns=["earn1999", "earn2000", "earn2001"]).rename_axis("id").reset_index()


def read(table, path, **options):
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False)
    else:
        table.to_csv(path, index=False, sep=";", float_format="%.2f")
    return bd.read_panel(path, y="earn", log=True, **options)


def foot(wide, **rows):
    """The table with a statistic of each column under each label."""
    added = [{**wide.agg(statistic).round(), "id": label} for label, statistic in rows.items()]
    return pd.concat([wide.astype({"id": object}), pd.DataFrame(added)], ignore_index=True)


@pytest.mark.parametrize(
    ("rows", "suffix"),
    [
        ({"Total": "sum"}, "csv"),
        ({"Grand total": "sum", "Mean": "mean", "N": "count"}, "csv"),
        ({"Summa": "sum", "Medel": "mean"}, "csv"),  # known only by their arithmetic
        ({"Summa": "sum"}, "xlsx"),
        ({"435": "sum"}, "csv"),  # the ids were added up too
    ],
)
def test_the_foot_of_a_wide_table_is_dropped_and_counted(rows, suffix, wide, tmp_path):
    with pytest.warns(bd.DataWarning, match=f"{len(rows)} with totals"):
        panel = read(foot(wide, **rows), tmp_path / f"a.{suffix}")
    pd.testing.assert_frame_equal(panel.frame, bd.read_panel(wide, y="earn", log=True).frame)
    assert panel.dropped == {"totals or notes": len(rows)}


def test_an_unknown_word_below_numeric_ids_is_pointed_out(wide, tmp_path):
    with pytest.warns(bd.DataWarning, match="'Högst' in row 32, which was read as a person"):
        assert read(foot(wide, Högst="max"), tmp_path / "a.csv").n_people == 31


def test_people_who_resemble_totals_stay(wide, tmp_path):
    names = [a + b for a in ("Ann", "Bo", "Cy") for b in "abcdefghij"]
    assert read(wide.assign(id=[*names[:-2], "Max", "Sum"]), tmp_path / "a.csv").n_people == 30
    wide.iloc[-1, 1:] = wide.iloc[:-1, 1:].mean()  # imputed
    assert read(wide, tmp_path / "a.csv").n_people == 30


def test_totals_and_a_note_in_a_long_table(wide, tmp_path):
    long = pd.wide_to_long(wide, "earn", "id", "year").reset_index()
    by_year = long.groupby("year", as_index=False)["earn"].sum().assign(id="Total")
    by_person = long.groupby("id", as_index=False)["earn"].sum().assign(year="Sum")
    table = pd.concat([long.astype(object), by_year, by_person, pd.DataFrame({"id": ["Source: a survey"]})])
    with pytest.warns(bd.DataWarning, match="34 with totals or notes"):
        panel = read(table, tmp_path / "a.csv")
    pd.testing.assert_frame_equal(panel.frame, bd.read_panel(long, y="earn", log=True).frame)


@pytest.fixture
def moments():
    table = pd.DataFrame({"kind": "mean", "horizon": range(1, 7), "value": np.arange(1, 7) / 8})
    return bd.Moments(table, np.random.default_rng(0).normal(table["value"], 0.01, (20, 6)))


@pytest.mark.parametrize("line", ["Total,21,2.625", "Summa,,2.625", ",,2.625", ",Total,2.625"])
def test_the_foot_of_a_table_of_moments(line, moments, tmp_path):
    (tmp_path / "m.csv").write_text(moments.frame.to_csv(index=False) + line)
    with pytest.warns(bd.DataWarning, match="Dropped 1 rows of the moments with totals, such as row 8"):
        pd.testing.assert_frame_equal(bd.read_moments(tmp_path / "m.csv").frame, moments.frame)


@pytest.mark.parametrize(("statistic", "label"), [("sum", None), ("mean", None), ("std", "SD")])
def test_the_foot_of_the_replicates(statistic, label, moments):
    table = pd.DataFrame(moments.replicates, columns=moments.labels)
    table.loc[20] = table.agg(statistic)
    table.insert(0, "replicate", [*range(20), label])
    with pytest.warns(bd.DataWarning, match="Dropped 1 rows of the replicates"):
        np.testing.assert_array_equal(
            bd.read_moments(moments.frame, replicates=table).replicates, moments.replicates
        )


def test_a_sum_further_up_the_replicates_is_pointed_out(moments):
    table = pd.DataFrame(moments.replicates, columns=moments.labels)
    table.loc[20], table.loc[21] = table.sum(), table.mean()
    with pytest.warns(bd.DataWarning, match="Row 21 of the replicates is far"):
        bd.read_moments(moments.frame, replicates=table)
