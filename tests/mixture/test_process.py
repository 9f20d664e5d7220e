"""What a process says, against a simulator written apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd

VOLATILE = {
    "rho": 0.95,
    "sd_initial": 0.3,
    "sd_alpha": 0.25,
    "chance_persistent": [0.2, 0.8],
    "mean_persistent": [-0.12, 0.03],
    "sd_persistent": [0.3, 0.07],
    "volatility_persistent": 0.3,
    "chance_transitory": [0.15, 0.85],
    "mean_transitory": [-0.17, 0.03],
    "sd_transitory": [0.4, 0.08],
    "volatility_transitory": 0.5,
    "profile": [2.0, 0.06, -0.001],
}


def test_the_moments_of_the_shocks_are_those_of_their_density_and_of_a_simulation(apart):
    process = bd.MixtureShocks().process(**VOLATILE)
    x = np.linspace(-40, 40, 80_001)
    second, third, fourth = (process.density(x).to_numpy() @ (x[:, None] ** [2, 3, 4]) * (x[1] - x[0])).T
    expected = np.transpose([0 * second, second**0.5, third / second**1.5, fourth / second**2])
    np.testing.assert_allclose(process.shocks(), expected, rtol=2e-3, atol=1e-12)
    z = apart.careers(VOLATILE, 400_000, 2, np.random.default_rng(0))[1]
    eta = z[:, 1] - 0.95 * z[:, 0]
    np.testing.assert_allclose(process.shocks()[0, 1:3], [eta.std(), stats.skew(eta)], rtol=0.04)
    np.testing.assert_allclose(process.volatility(), [0.3, 0.5])


def test_simulations_are_those_of_the_equations(apart):
    p = apart.BENCHMARK | {"theta": 0.4, "volatility_transitory": 0.5, "sd_propensity": 1.0}
    p["nonemployment"] = [*p["nonemployment"], 1.5]
    process = bd.MixtureShocks(slope=True, ma=True, long_spells=True).process(**p)
    panel = process.simulate(20_000, 12, seed=0)
    ours = panel.frame.pivot(index="id", columns="time", values="y").reindex(range(20_000)).to_numpy()
    theirs = apart.careers(p, 20_000, 12, np.random.default_rng(1))[0]
    theirs[np.isinf(theirs)] = np.nan
    assert len(panel) + len(panel.zeros) == theirs.size
    for statistic in (
        lambda y: y[:, 0],
        lambda y: y[:, -1],
        lambda y: y[:, 6] - y[:, 5],
        lambda y: np.isnan(y).sum(1),
    ):
        assert stats.ks_2samp(statistic(ours), statistic(theirs), nan_policy="omit").pvalue > 0.001


@pytest.mark.slow
def test_forecasts_cover_for_the_calmest_and_the_most_volatile(apart):
    y = apart.careers(VOLATILE, 4000, 15, np.random.default_rng(2))[0]
    process, history = bd.MixtureShocks().process(**VOLATILE), apart.as_panel(y[:, :10])
    paths = process.forecast(history, horizon=5, draws=300, seed=0).to_numpy()
    lower, upper = np.quantile(paths, [0.05, 0.95], axis=1)
    inside = (lower < y[:, 10:]) & (y[:, 10:] < upper)
    order = np.argsort(np.diff(y[:, :10]).std(axis=1))
    for fifth in (order[:800], order[-800:]):
        assert 0.86 < inside[fifth, 0].mean() < 0.94
        assert 0.86 < inside[fifth, 4].mean() < 0.94
    own = process.smooth(history, "volatility").to_numpy()
    assert own[order[:800]].mean() < -0.5 < 0.5 < own[order[-800:]].mean()


def test_a_forecast_from_biennial_waves_counts_waves():
    process = bd.MixtureShocks(1, 1, volatility=False).process(rho=0.8, sd_persistent=0.1, sd_transitory=0)
    panel = bd.Panel.from_array([[0.1, 1.0]], times=[2000, 2002], age=[30, 32])
    paths = process.forecast(panel, horizon=2, draws=20_000, seed=0)
    np.testing.assert_allclose(paths.mean("draw")[0], [0.8**2, 0.8**4], atol=0.005)


def test_the_benchmark_has_its_published_lifetime_inequality_and_responses(apart):
    process = bd.MixtureShocks(slope=True, volatility=False, nonemployment=True).process(**apart.BENCHMARK)
    y = apart.careers(apart.BENCHMARK, 20_000, 36, np.random.default_rng(3))[0]
    assert process.lifetime_earnings().sel(statistic="p50") == pytest.approx(
        np.median(np.exp(y).mean(1)), rel=0.04
    )
    assert process.nonemployment(z=-0.5, age=34).item() == pytest.approx(
        1 / (1 + np.exp(3.353 + 0.859 - 7.929 / 2))
    )
    np.testing.assert_allclose(process.impulse_response(-0.2, 40), -0.2 * 0.959 ** np.arange(21))
    shocked = apart.careers(
        apart.BENCHMARK, 20_000, 36, np.random.default_rng(3), lambda age, _: -0.2 * (age == 40)
    )[0]
    expected = (np.isinf(shocked).mean(0) - np.isinf(y).mean(0))[15:]
    np.testing.assert_allclose(process.impulse_response(-0.2, 40, of="nonemployment"), expected, atol=0.01)


def test_a_chain_says_what_it_forgets():
    with pytest.warns(bd.ModelWarning) as caught:
        chain = bd.MixtureShocks().process(**VOLATILE).discretize(7, n=5000, types=3)
    assert any("own volatility" in str(each.message) for each in caught)
    assert any("own volatility" in caution for caution in chain.cautions)
    np.testing.assert_allclose(chain.transition.sum("next_state"), 1)


def test_a_formula_moves_a_parameter_on_its_unconstrained_scale():
    varying = {"chance_persistent": "lost_job", "sd_transitory": "age"}
    slopes = {"chance_persistent_on": np.log(4), "sd_transitory_on": 0.01}
    process = bd.MixtureShocks(varying=varying).process(**VOLATILE, **slopes)
    same = bd.MixtureShocks().process(
        **VOLATILE | {"chance_persistent": [0.5, 0.5], "mean_persistent": [-0.075, 0.075]}
    )
    np.testing.assert_allclose(process.shocks({"lost_job": 1}), same.shocks(), atol=1e-12)
    older, usual = (process.shocks(at).sel(shock="transitory", statistic="sd") for at in ({"age": 60}, None))
    assert 1.1 < older / usual < np.exp(0.175)
    with pytest.raises(ValueError, match="lost_job"):
        process.shocks({"lostjob": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"persistent_normals": 0}, "persistent_normals"),
        ({"subperiods": 0}, "subperiods"),
        ({"varying": {"theta": "age"}}, "key of varying"),
        ({"varying": {"persistent": "age", "sd_persistent": "age"}}, "overlap"),
        ({"varying": "age"}, "varying must be"),
        ({"fixed": {"sd_persistent": [0.1, 0.3]}}, "widest"),
        ({"fixed": {"chance_persistent": [0.1, 0.3]}}, "add up"),
        ({"fixed": {"sd_alpha": -1}}, "between"),
        ({"fixed": {"sd_beta": 0}}, "Unknown parameter"),
    ],
)
def test_an_impossible_specification_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        bd.MixtureShocks(**arguments)


def test_series_survive_selection_and_resampling_and_bad_ones_are_refused():
    panel = bd.datasets.nlsy()
    table = pd.DataFrame({"year": range(1970, 1990)}).eval("recession = year % 4 == 0")
    dated = panel.with_series(table)
    assert dated.frame["recession"].eq(dated.frame["time"] % 4 == 0).all()
    derived = (
        dated.where("age > 20").residualize("recession").resample(np.random.default_rng(0)).select([0, 1])
    )
    assert derived.series["recession"].to_dict() == {year: year % 4 == 0 for year in range(1970, 1990)}
    assert list(dated.with_series(table.rename(columns={"recession": "slump"})).series) == [
        "recession",
        "slump",
    ]
    wrong = {
        "none of the panel's dates": table.drop(columns="year"),
        "more than one row": pd.concat([table, table]),
        "already has a column": table.assign(educ=1),
        "infinite": table.assign(gdp=np.inf),
    }
    for message, bad in wrong.items():
        with pytest.raises(bd.DataError, match=message):
            panel.with_series(bad)
