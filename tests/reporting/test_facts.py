"""GRID's statistics against a direct computation in pandas."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from benchmarks import facts_in_pandas as direct

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.DataWarning", "ignore::bayesdyn.ModelWarning")
MINIMUM = 12_000
READ = {"time": "time", "y": "earnings", "log": True, "zeros": "keep"}


@pytest.fixture(scope="module")
def rows():
    return direct.register(1501, 10).eval("w = 1 + id % 3").eval("sex = id % 2")


@pytest.fixture(scope="module")
def facts(rows):
    return bd.facts(bd.read_panel(rows, **READ), MINIMUM, 10, min_cell=1)


@pytest.fixture(scope="module")
def measured(rows):
    return direct.measures(rows, MINIMUM, 10)


@pytest.mark.parametrize("by", ["time", "age", "rank"])
def test_distributions_match_pandas(facts, measured, by):
    cases = {"log": facts.table("levels", by), "e": facts.table("residuals", by)}
    cases |= {f"{name}{k}": facts.table(name, by).loc[k] for name in ("growth", "arc") for k in (1, 5)}
    for column, ours in cases.items():
        expected = direct.table(measured, column, by)
        np.testing.assert_array_equal(ours.index, expected.index)
        np.testing.assert_allclose(ours[expected.columns], expected, atol=1e-9, err_msg=column)


def test_mobility_autocorrelation_and_inequality_match_pandas(facts, measured):
    for years in (1, 3, 5):
        np.testing.assert_allclose(
            facts.table("mobility").loc[years, "mean"], direct.mobility(measured, years, 10)
        )
    year = measured.assign(
        e2=direct.shifted(measured, "e", 2), g2=direct.shifted(measured, "growth1", 2)
    ).query("time == 2003")
    expected = [year["e"].corr(year["e2"]), year["growth1"].corr(year["g2"])]
    np.testing.assert_allclose(
        facts.table("autocorrelation").loc[(2, 2003), ["residuals", "changes"]], expected
    )
    earnings, row = np.sort(np.exp(year["log"].dropna())), facts.table("levels").loc[2003]
    assert row["gini"] == pytest.approx(np.abs(earnings[:, None] - earnings).mean() / 2 / earnings.mean())
    assert row["top10_share"] == pytest.approx(
        earnings[-len(earnings) // 10 :].sum() / earnings.sum(), abs=0.002
    )
    top = earnings[-(len(earnings) // 20) :]
    assert row["pareto_top5"] == pytest.approx(
        np.polyfit(np.log(top), np.log(np.arange(len(top), 0, -1)), 1)[0]
    )


def test_whole_weights_are_copies(rows):
    copies = pd.concat([rows[rows["w"] > k].eval(f"id = id + {k} * 10000") for k in range(3)])
    weighted, copied = (
        bd.facts(panel, MINIMUM, 5, min_cell=1)
        for panel in (bd.read_panel(rows, weights="w", **READ), bd.read_panel(copies, **READ))
    )
    for name, by in (("levels", "time"), ("growth", "rank"), ("arc", "age"), ("mobility", "rank")):
        ours, theirs = (
            each.table(name, by).filter(regex="^(mean|sd|p[159]0|gini|kurtosis)$")
            for each in (weighted, copied)
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_blocks_give_the_tables_of_the_whole_and_groups_those_of_their_own(rows, tmp_path):
    rows.to_parquet(tmp_path / "r.parquet", row_group_size=3000)
    blocks = bd.read_blocks(tmp_path / "r.parquet", rows=4000, columns=["sex", "age"], **READ)
    whole, in_blocks = (
        bd.facts(data, MINIMUM, "sex", (27, 40)) for data in (bd.read_panel(rows, **READ), blocks)
    )
    assert len(blocks) > 2
    for name, table in whole.all_tables().items():
        pd.testing.assert_frame_equal(in_blocks.all_tables()[name], table)
    alone = bd.facts(bd.read_panel(rows.query("sex == 1 and 27 <= age <= 40"), **READ), MINIMUM, 10)
    pd.testing.assert_frame_equal(
        whole.table("growth", "rank").xs(1, level="sex"), alone.table("growth", "rank")
    )


def test_small_cells_are_blank_and_biennial_horizons_are_the_nearest(rows):
    loner = rows.head(1).assign(id=-1, age=70, earnings=123_456)
    facts = bd.facts(bd.read_panel(pd.concat([rows[rows["time"] % 2 == 0], loner]), **READ))
    assert facts.table("levels", "age").loc[70].isna().all()
    assert facts.table("levels")["p99.99"].isna().all()
    assert facts.table("growth").index.unique("horizon").tolist() == [2, 4]


def test_a_process_is_drawn_over_the_data_and_everything_is_written(tmp_path):
    panel = bd.datasets.nlsy()
    facts, fit = bd.facts(panel), bd.ErrorComponents.rip().fit(panel.residualize("C(time) + age"), seed=1)
    data, model = (each.table("growth").loc[1].mean() for each in (facts, facts.simulated(fit)))
    assert model["crow_siddiqui"] == pytest.approx(2.91, abs=0.15)
    assert data["crow_siddiqui"] > 5
    assert facts.report(tmp_path / "facts.html", fit).read_text("utf-8").count("<img") == len(
        facts.plot_names
    )
    saved = pd.read_csv(facts.save(tmp_path / "tables") / "growth_by_time.csv")
    np.testing.assert_allclose(saved["sd"], facts.table("growth")["sd"])


def test_thin_cells_are_cautioned_with_the_variance_that_they_absorb(facts):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(3000) // 20, "time": np.arange(3000) % 20})
    frame = frame.assign(age=25 + frame["id"] % 30 + frame["time"], y=rng.standard_normal(3000))
    with pytest.warns(bd.ModelWarning, match="about 20% too small"):
        thin = bd.facts(bd.Panel(frame))
    assert thin.table("residuals")["sd"].pow(2).mean() == pytest.approx(0.8, abs=0.05)
    assert not bd.facts(bd.Panel(frame.drop(columns="age"))).cautions


@pytest.mark.parametrize("wave", [0, 1, 2])
@pytest.mark.parametrize("rotating", [False, True])
def test_a_weight_on_one_wave_speaks_for_all_of_a_persons_waves(wave, rotating):
    rng = np.random.default_rng(wave)
    person, turn = np.divmod(np.arange(1800), 3)
    frame = pd.DataFrame({"id": person, "time": turn + rotating * (person % 4), "y": rng.normal(10, 1, 1800)})
    weight = rng.uniform(900, 3000, 600)[person]
    ours, constant = (
        bd.facts(bd.Panel(frame.assign(w=w), weights="w")) for w in (weight * (turn == wave), weight)
    )
    for name, table in constant.all_tables().items():
        pd.testing.assert_frame_equal(ours.all_tables()[name], table)
    assert ours.table("growth")["mean"].abs().max() < 0.25


def test_an_age_without_weight_still_loses_its_own_mean():
    person, turn = np.divmod(np.arange(1200), 3)
    frame = pd.DataFrame({"id": person, "time": turn, "age": 30 + person % 2 + turn})
    frame["y"] = np.random.default_rng(0).normal(10, 0.1, 1200)
    frame["w"] = np.where(frame["age"] == 33, 0, 1.5)
    growth = bd.facts(bd.Panel(frame, weights="w")).table("growth").loc[1]
    np.testing.assert_allclose(growth["mean"], 0, atol=1e-12)


def test_all_pools_the_years(facts, measured):
    pooled = facts.table("growth", by="all")
    assert pooled.index.tolist() == [1, 5]
    for horizon in (1, 5):
        values = measured[f"growth{horizon}"].dropna()
        assert pooled.loc[horizon, ["n", "sd", "p50"]].tolist() == pytest.approx(
            [len(values), values.std(), values.median()]
        )
    assert facts.table("levels", by="all")["n"].item() == measured["log"].count()


def test_strict_takes_the_samples_of_grid(rows):
    """Against tables by person and year, in which each of GRID's rules is one line."""
    table = rows.assign(born=rows["time"] - rows["age"] + 3 - 18 * rows["sex"])
    panel = bd.read_panel(table.drop(columns="age"), birth_year="born", **READ)
    table = table.assign(age=table["time"] - table["born"] + 1).query("25 <= age <= 55")
    pay, age = (table.pivot(index="time", columns="id", values=name) for name in ("earnings", "age"))

    def less_cell_means(values):
        long = values.stack()
        return (
            long - long.groupby([long.index.get_level_values("time"), age.stack()]).transform("mean")
        ).unstack()

    start, end = (less_cell_means(np.log(pay.where(pay >= least))) for least in (MINIMUM, MINIMUM / 3))
    growth = {k: end.shift(-k) - start for k in (1, 5)}
    years = (pay >= MINIMUM).rolling(3).sum()
    past = less_cell_means(
        np.log((pay.fillna(0).rolling(3).sum() / years).where((years >= 2) & pay.notna()))
    ).shift()
    past = past.where(growth[1].notna() & growth[5].notna())
    half = np.ceil(2 * (past.rank(axis=1) - 0.5).div(past.count(axis=1), axis=0) - 1e-9)

    found = bd.facts(panel, MINIMUM, 2, min_cell=1, strict=True)
    by_rank = found.table("growth", "rank").loc[1]
    expected = growth[1].stack().groupby(half.stack()).agg(["count", "std"])
    np.testing.assert_allclose(by_rank[["n", "sd"]], expected)
    assert (found.table("arc", "rank")["n"].to_numpy() == np.tile(expected["count"], 2)).all()
    assert found.table("levels", "age_group").index.tolist() == ["25-34", "35-44", "45-55"]
    assert found.table("levels", "age_group")["n"].iloc[-1] == ((age >= 45) & (pay >= MINIMUM)).sum(axis=None)
    assert set(found.table("levels", "cohort").index) <= set(table["born"])
    three = pay.rolling(3).mean().notna() & (years > 0)
    assert found.table("mobility", "all").loc[1, "n"] == (three & three.shift(-1, fill_value=False)).sum(
        axis=None
    )
    assert found.table("mobility", "age").loc[1].index[0] == 27
    in_groups = found.table("growth", ("age_group", "rank")).loc[1, "n"].unstack()
    assert (in_groups.max(axis=1) - in_groups.min(axis=1) <= len(pay)).all()
    with pytest.raises(bd.DataError, match="annual panel with ages"):
        bd.facts(bd.Panel(panel.frame.drop(columns="age")), strict=True)


def test_a_band_holds_the_data_of_its_own_process_and_not_of_another():
    model = bd.ErrorComponents.canonical()
    true, wrong = (model.process(var_alpha=0.1, var_walk=0.01, var_transitory=v) for v in (0.05, 0.1))
    figure = bd.facts(true.simulate(500, 8, seed=99)).plot(
        "growth", {"true": true, "wrong": wrong}, simulations=10
    )
    inside = {}
    for axes in figure.axes[::3]:
        data, band = axes.lines[0].get_xydata()[1:-1], axes.collections[0].get_paths()[0]
        inside[axes.get_title().split()[0]] = band.contains_points(data).mean()
    assert inside["true"] >= 0.8 and inside["wrong"] == 0
