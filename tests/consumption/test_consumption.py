"""Known responses are recovered from data simulated apart from the package."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayesdyn as bd
from bayesdyn.consumption import checks
from bayesdyn.consumption.basis import basis
from bayesdyn.consumption.households import Hidden, Households
from bayesdyn.core.fit import Fit
from bayesdyn.core.run import Run
from bayesdyn.inference.density import GraphDensity
from benchmarks.calibration import nonlinear as calibration
from benchmarks.calibration.designs import LATE, RAGGED
from tests.nonlinear.by_hand import density_of_y


def simulate(effect=0.0, n=1500, fat_tails=False):
    """Consumption takes 0.4 - 0.1 a of eta, 0.1 of epsilon and 0.15 of assets. A tenth of each column is missing."""
    rng = np.random.default_rng(0)
    eta, xi, rows = 0.45 * rng.standard_normal(n), effect * rng.standard_normal(n), []
    a, age = 0.5 * eta + 0.8 * rng.standard_normal(n), rng.integers(25, 50, n)
    for t in range(6):
        epsilon = rng.laplace(0, 0.12, n)
        error = 0.15 * rng.standard_normal(n) * (np.where(rng.random(n) < 0.1, 2.6, 0.6) if fat_tails else 1)
        c = (0.4 - 0.1 * a) * eta + 0.1 * epsilon + 0.15 * a + xi + error
        rows.append(
            pd.DataFrame({"id": range(n), "year": t, "age": age + t, "y": eta + epsilon, "c": c, "a": a})
        )
        a = 0.7 * a + 0.4 * (eta + epsilon) - 0.2 * c + 0.5 * rng.standard_normal(n)
        eta = 0.85 * eta + rng.laplace(0, 0.17, n)
    frame = pd.concat(rows, ignore_index=True)
    frame[["c", "a"]] = frame[["c", "a"]].mask(rng.random((len(frame), 2)) < 0.1)
    return bd.read_panel(frame.sample(frac=0.9, random_state=0))


@pytest.fixture(scope="module")
def panel():
    return simulate()


@pytest.fixture(scope="module")
def earnings(panel):
    return bd.NonlinearPersistence(1, 0, nodes=40).fit(panel, seed=1)


@pytest.fixture(scope="module")
def by_em(panel, earnings):
    return bd.Consumption(earnings).fit(panel, seed=1, iterations=60)


@pytest.fixture(scope="module")
def by_map(panel, earnings):
    return bd.Consumption(earnings).fit(panel, method="map", seed=1)


def test_em_goes_on_until_it_has_settled(panel, earnings, by_em, monkeypatch):
    monkeypatch.setattr("bayesdyn.consumption.em._STOPS", [3, 60, 100])
    fit = bd.Consumption(earnings).fit(panel, seed=1)
    assert fit.converged and fit.tables["trace"]["iteration"].max() == 60
    np.testing.assert_array_equal(fit.process.response(), by_em.process.response())


def assert_recovered(process):
    response = process.response()
    assert abs(response - (0.4 - 0.1 * response["assets"])).mean() < 0.03
    assert process.response("epsilon").mean() == pytest.approx(0.1, abs=0.05)
    assert process.response("assets").mean() == pytest.approx(0.15, abs=0.02)


@pytest.mark.parametrize("name", ["by_em", "by_map"])
def test_responses_are_recovered(name, request):
    fit = request.getfixturevalue(name)
    assert fit.converged
    assert_recovered(fit.process)
    assert any("lack consumption or assets" in note for note in fit.notes)
    assert not [caution for caution in fit.cautions if "normal errors" in caution]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "effect"), [("em", 0), ("map", 0), ("em", 0.2)])
@pytest.mark.long
def test_outliers_in_consumption_are_cautioned_with_the_right_responses(method, effect):
    panel = simulate(effect, fat_tails=True)
    earnings = bd.NonlinearPersistence(1, 0, nodes=40).fit(panel, seed=1)
    with pytest.warns(bd.ModelWarning, match="rest on normal errors"):
        fit = bd.Consumption(earnings, heterogeneity=effect > 0).fit(panel, method=method, seed=1)
    table = fit.tables["mean responses without normality"]
    truth = [0.4 - 0.1 * fit.process.response()["assets"].mean().item(), 0.1]
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert abs(table.loc["epsilon", "fit"] - 0.1) > 3 * table.loc["epsilon", "se"]

    cured = fit.apply_remedies()
    assert cured.model.errors == {"em": "quantiles", "map": "student"}[method]
    assert (abs(cured.tables["mean responses without normality"]["fit"] - truth) < 2 * table["se"]).all()
    assert not cured.cautions


@pytest.mark.slow
def test_outliers_are_cautioned_where_they_also_blur_the_check():
    panel = calibration.households(np.random.default_rng(502), RAGGED)
    earnings = bd.NonlinearPersistence(1, 0, nodes=40).fit(panel, seed=502)
    with pytest.warns(bd.ModelWarning, match="have a kurtosis of"):
        fit = bd.Consumption(earnings).fit(panel, seed=502)
    epsilon = fit.tables["mean responses without normality"].loc["epsilon"]
    assert epsilon["fit"] < 0  # the truth is 0.1
    assert abs(epsilon["estimate"] - epsilon["fit"]) < 2 * epsilon["se"]
    assert abs(epsilon["estimate"] - 0.1) < 3 * epsilon["se"]


@pytest.mark.slow
def test_responses_and_the_spread_of_xi_are_recovered_with_heterogeneity():
    panel = simulate(effect=0.25)
    earnings = bd.NonlinearPersistence(1, 0, nodes=40).fit(panel, seed=1)
    fit = bd.Consumption(earnings, heterogeneity=True).fit(panel, seed=1)
    assert_recovered(fit.process)
    assert not fit.cautions
    assert fit.process.params["consumption_sd"] == pytest.approx(0.15, abs=0.01)
    assert np.ptp(fit.process.params["xi"][0, [2, 8]]) == pytest.approx(1.349 * 0.25, rel=0.15)
    assert fit.process.simulate(like=panel, seed=0).frame["c"].std() == pytest.approx(
        panel.frame["c"].std(), rel=0.1
    )


def test_the_filter_equals_a_sum_over_every_path(earnings, panel):
    rules = {
        "consumption": {"eta1": 0.2, "epsilon1": 0.05},
        "assets": {"a1": 0.7, "eta1": 0.1},
        "initial_assets": {"eta1": 0.3},
    }
    process = bd.Consumption(earnings).process(
        **rules, consumption_sd=0.2, assets_sd=0.5, initial_assets_sd=0.8
    )
    y, c, a = np.array([[0.3, -0.1], [0.2, 0.1], [0.5, 0.1]])
    one = bd.read_panel(pd.DataFrame({"id": 1, "year": [0, 1], "age": [30, 31], "y": y, "c": c, "a": a}))
    chain = earnings.process.on_grid
    initial, transition = chain.initial(np.zeros(1))[0], chain.transition(np.zeros(1))[0]
    density = np.array([density_of_y(chain.functions, chain.grid, value, 0) for value in y])
    mean, sd = process.context["scales"]["y"]
    eta = chain.grid + chain.functions.shift(0)
    z = (eta - mean) / sd
    weight = density * norm.pdf(c[:, None], 0.2 * z + 0.05 * (y[:, None] - eta) / sd, 0.2)
    first = initial * weight[0] * norm.pdf(a[0], 0.3 * z, 0.8) * norm.pdf(a[1], 0.7 * a[0] + 0.1 * z, 0.5)
    assert process.loglik(one).item() == pytest.approx(np.log(first @ transition @ weight[1]))
    earned = np.log((initial * density[0]) @ transition @ density[1])
    assert earnings.process.loglik(one).item() == pytest.approx(earned)

    # Consumption is linear here, and assets do not move it, so its response is a multiple of that of earnings.
    for options in ({}, {"budget": "linear", "levels": (1, 1, 2), "tau_assets": 0.1}):
        response = process.impulse_response(0.5, 0.1, periods=3, **options)
        np.testing.assert_allclose(response[1], 0.2 / sd * response[0], atol=0.006)


def test_the_filter_and_the_responses_hold_extreme_values_as_the_basis_does(by_map, panel):
    process, people = by_map.process, panel.select(range(40))
    coefficients = 0.02 * np.random.default_rng(0).standard_normal(process.params["consumption"].shape)
    process = process.with_params({"consumption": process.params["consumption"] + coefficients})
    firsts = people.frame.dropna().groupby("id").head(1)
    firsts = bd.read_panel(firsts.assign(y=3 * firsts["y"], time=0), time="time")  # far into the tails
    households = Households(firsts, process.model.columns, process.context)
    chain, spells, params = process.earnings.on_grid, households.spells, process.params
    weight = chain.initial(np.zeros(1)) * [density_of_y(chain.functions, chain.grid, y, 0) for y in spells.y]
    for rule in ("consumption", "initial_assets"):
        nodes = chain.grid[:, None] + chain.shift(spells)
        fitted = np.array([households.design(rule, Hidden(eta)) @ params[rule] for eta in nodes])
        weight *= norm.pdf(households.outcome[rule], fitted, params[f"{rule}_sd"]).T
    np.testing.assert_allclose(process.loglik(firsts), np.log(weight.sum(axis=1)), rtol=1e-8)

    drawn = pd.concat([process.earnings.simulate(like=panel, seed=seed).frame for seed in range(8)])
    values = {"eta": drawn["eta"].to_numpy(), "epsilon": (drawn["y"] - drawn["eta"]).to_numpy()}
    for to, name in (("eta", "eta"), ("epsilon", "epsilon"), ("assets", "a")):
        cell = process.response(to)[0, -1]
        at = values | {"a": cell["assets"].item(), "age": cell["age"].item()}
        above, below = (
            basis(process.context, "consumption", **at | {name: at[name] + s}) for s in (1e-3, -1e-3)
        )
        slopes = (above - below) @ params["consumption"] / 2e-3
        assert cell == pytest.approx(slopes.mean(), abs=0.005)


def test_the_gradient_matches_finite_differences(earnings, panel):
    frame = panel.select(range(200)).frame
    weighted = bd.Panel(frame.assign(w=1 + frame["id"] % 4), weights="w")
    model = bd.Consumption(earnings)
    density = GraphDensity(model.to_pymc(weighted))
    x = density.start + 0.02 * np.random.default_rng(0).standard_normal(len(density.start))
    numerical = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], numerical, rtol=1e-4, atol=1e-3)
    template = model.problem(weighted, Run(np.random.SeedSequence(0))).template
    process = template.with_params(density.constrain(x, list(model.priors_for(weighted))))
    assert process.loglik(weighted) @ weighted.person_weights == pytest.approx(
        density(x)[0] - density.prior(x)[0]
    )


@pytest.mark.parametrize("method", ["em", "map"])
def test_the_rules_follow_the_weights(earnings, panel, method):
    """Half of the households consume the opposite, and have next to no weight."""
    frame = panel.select(range(700)).frame
    odd = frame["id"] % 2 == 1
    mixed = bd.Panel(
        frame.assign(c=frame["c"].where(~odd, -frame["c"]), w=np.where(odd, 1e-3, 1)), weights="w"
    )
    model = bd.Consumption(Fit(replace(earnings.result, draws=None), earnings.data, earnings.provenance))
    options = {"iterations": 30} if method == "em" else {}
    response = model.fit(mixed, method=method, seed=1, **options).process.response()
    assert response.mean() == pytest.approx(0.4, abs=0.05)


def test_period_effects_are_cautioned(earnings, panel, by_em):
    assert not by_em.cautions
    frame = panel.frame
    with pytest.warns(bd.ModelWarning, match="'c' still holds period effects: its mean moves by 0.[12]"):
        bd.Consumption(earnings).fit(
            bd.Panel(frame.assign(c=frame["c"] + 0.2 * (frame["time"] % 2))), iterations=1
        )


def test_rules_rebuilt_from_a_fit_name_replace(by_map):
    with pytest.raises(ValueError, match="replace"):
        by_map.model.process(**by_map.process.params)
    rules = {name: value for name, value in by_map.process.params.items() if not name.startswith("earnings_")}
    with pytest.warns(bd.ModelWarning, match="replace"):
        by_map.model.process(**rules)


def test_no_households_assets_are_disclosed(by_em, panel, tmp_path):
    by_em.save(tmp_path / "fit.nc", microdata=False)
    process = bd.load(tmp_path / "fit.nc").process
    assert np.isin(by_em.process.context["percentiles"]["a"], panel.frame["a"].round(4)).any()
    np.testing.assert_array_equal(
        np.round(process.context["percentiles"]["a"], 2), process.context["percentiles"]["a"]
    )
    np.testing.assert_allclose(process.response(), by_em.process.response(), atol=0.005)


def test_each_draw_has_its_own_earnings_process(by_map, earnings):
    slopes = by_map.interval(lambda p: p.earnings.persistence().mean(), draws=199)
    alone = earnings.interval(lambda p: p.persistence().mean(), draws=200)
    assert slopes["upper"] - slopes["lower"] == pytest.approx(
        (alone["upper"] - alone["lower"]).item(), rel=0.3
    )


@pytest.mark.study
def test_the_bootstrap_refits_earnings_and_agrees_with_the_laplace_errors(by_em, by_map):
    boot = by_em.bootstrap(12, seed=1)
    assert boot.idata["posterior"]["earnings_transition_median"].std("draw").min() > 0
    spreads = [
        fit.summary().loc[lambda s: s.index.str.startswith("consumption["), "se"] for fit in (boot, by_map)
    ]
    assert (spreads[0] / spreads[1]).median() == pytest.approx(1, abs=0.25)


def test_simulation_matches_the_data_and_a_fit_comes_back_whole(by_em, panel, tmp_path):
    simulated = by_em.process.simulate(like=panel, seed=0)
    assert simulated.frame["c"].isna().equals(panel.frame["c"].isna())
    assert (
        abs(bd.consumption.observed_response(simulated) - bd.consumption.observed_response(panel)).mean()
        < 0.03
    )
    by_em.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.process.response().equals(by_em.process.response())
    assert loaded.model.earnings.idata.equals(by_em.model.earnings.idata)
    assert loaded.report(tmp_path / "report.html").read_text("utf-8").count("<img") == 4


def test_bad_columns_are_refused(earnings, panel):
    with pytest.raises(bd.DataError, match="levels"):
        bd.Consumption(earnings).fit(bd.read_panel(panel.frame.assign(a=1e4 * np.exp(panel.frame["a"]))))
    with pytest.raises(bd.DataError, match="no column 'wealth'"):
        bd.Consumption(earnings, assets="wealth").fit(panel)


def test_attrition_on_earnings_is_not_taken_for_period_effects():
    for seed in range(5):
        panel = calibration.households(np.random.default_rng(seed), LATE)
        assert not checks.period_effects(panel, ["c", "a"])
        trending = panel.frame.assign(c=lambda frame: frame["c"] + 0.03 * (frame["time"] - 2000))
        assert "'c' still holds" in checks.period_effects(bd.Panel(trending), ["c", "a"])[0]
