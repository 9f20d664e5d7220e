"""Errors, habits, heterogeneity by MAP and richer earnings: against a dense filter, and on simulated truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.consumption import basis
from bayesdyn.consumption.households import XI_NODES, Hidden, HouseholdFilter, Households
from bayesdyn.core.fit import Fit
from bayesdyn.core.run import Run
from bayesdyn.inference.density import GraphDensity
from bayesdyn.nonlinear.quantile_functions import density_of
from tests.nonlinear.by_hand import density_of_y

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesdyn.ModelWarning", "ignore::bayesdyn.ConvergenceWarning"
)


def simulate(n, habit=0.0, xi=0.0, effect=0.0, volatility=0.0, out=0.0):
    """Consumption takes 0.35 of eta, 0.1 of epsilon and 0.6 of the effect, and is 0.3 lower without earnings."""
    rng = np.random.default_rng(0)
    scale, zeta = np.exp(rng.normal(0, volatility, n)), rng.normal(0, effect, n)
    eta = rng.normal(0, 0.4, n)
    a = 0.5 * eta + rng.normal(0, 0.8, n)
    taste, c, age, rows = xi * (rng.normal(0, 1, n) + 0.3 * a), 0.3 * eta, rng.integers(30, 34, n), []
    for t in range(6):
        idle = rng.random(n) < out * np.exp(-eta)
        epsilon = np.where(idle, 0, scale * rng.laplace(0, 0.12, n))
        c = (
            habit * c
            + 0.35 * eta
            + 0.1 * epsilon
            + 0.6 * zeta
            + 0.15 * a
            + taste
            - 0.3 * idle
            + rng.normal(0, 0.15, n)
        )
        y = zeta + eta + epsilon
        rows.append(
            pd.DataFrame({"id": range(n), "time": t, "age": age + t, "y": y, "c": c, "a": a, "idle": idle})
        )
        a = 0.7 * a + 0.4 * np.where(idle, -1, y) - 0.2 * c + rng.normal(0, 0.5, n)
        eta = 0.8 * eta + scale * rng.laplace(0, 0.17, n)
    frame = pd.concat(rows, ignore_index=True).sample(frac=0.93, random_state=0)
    frame[["c", "a"]] = frame[["c", "a"]].mask(rng.random((len(frame), 2)) < 0.04)
    idle = frame.pop("idle")
    return bd.Panel(frame[~idle], zeros=frame[idle] if out else None)


def without_draws(fit):
    return Fit(replace(fit.result, draws=None), fit.data, fit.provenance)


def at_random_rules(model, panel):
    template = model.problem(panel, Run(np.random.SeedSequence(0))).template
    rng = np.random.default_rng(0)
    rules = {name: template.params[name] for name in model.priors_for(panel)}
    return template.with_params({name: v + 0.03 * rng.standard_normal(v.shape) for name, v in rules.items()})


@pytest.fixture(scope="module")
def small():
    panel = simulate(150, habit=0.3, xi=0.2)
    return panel, bd.NonlinearPersistence(1, 0, 3, nodes=12).fit(panel, seed=1)


def dense_loglik(process, households, error_density, xi):
    """Each household's log density given xi, by a plain forward pass, and times xi's own density if it has one."""
    spells, chain, params = households.spells, process.earnings.on_grid, process.params
    nodes = chain.grid[:, None] + chain.shift(spells)
    factors = np.array([density_of_y(chain.functions, chain.grid, y, 0) for y in spells.y]).T
    for factor, eta in zip(factors, nodes, strict=True):
        hidden = Hidden(eta, xi=None if xi is None else np.full(len(spells.ids), xi))
        for rule, rows in households.rows.items():
            factor[rows] *= error_density(
                rule, households.outcome[rule], households.design(rule, hidden) @ params[rule]
            )
        if xi is not None:
            first = households.first
            at = {"a": households.a[first], "eta": eta[first], "age": households.age[first]}
            factor[first] *= stats.norm.pdf(xi, basis.xi_mean(process.context, params["xi_slope"], **at))
    moves, totals = chain.transition(np.zeros(1))[0], []
    for own in np.split(factors.T, households.first[1:]):
        state = chain.initial(np.zeros(1))[0] * own[0]
        for factor in own[1:]:
            state = state @ moves * factor
        totals.append(state.sum())
    return np.array(totals)


def test_students_errors_habits_and_xi_equal_a_dense_filter(small):
    panel, earnings = small
    process = at_random_rules(
        bd.Consumption(earnings, heterogeneity=True, errors="student", habits=True), panel
    )
    people = panel.select(range(12))
    households = Households(people, process.model.columns, process.context)

    def student(rule, outcome, fitted):
        return stats.t.pdf(outcome, process.params[f"{rule}_df"], fitted, process.params[f"{rule}_scale"])

    dense = sum(dense_loglik(process, households, student, xi) for xi in XI_NODES) * np.diff(XI_NODES)[0]
    np.testing.assert_allclose(process.loglik(people), np.log(dense), rtol=1e-8)


def test_errors_by_quantiles_equal_a_dense_filter(small):
    panel, earnings = small
    process = bd.Consumption(earnings, errors="quantiles").fit(panel, seed=1, iterations=2).process
    params, people = process.params, panel.select(range(12))

    def by_quantiles(rule, outcome, fitted):
        if rule != "initial_assets":
            return density_of(params[f"{rule}_errors"], params[f"{rule}_errors_tails"], outcome - fitted)
        tails = params["initial_assets_tails"]
        return [density_of(np.sort(knots), tails, x) for knots, x in zip(fitted, outcome, strict=True)]

    dense = dense_loglik(
        process, Households(people, process.model.columns, process.context), by_quantiles, None
    )
    np.testing.assert_allclose(process.loglik(people), np.log(dense), rtol=1e-6)


@pytest.fixture(scope="module")
def rich():
    """Earnings with every option. The fit is cut short, since any process will do."""
    panel = simulate(120, habit=0.3, xi=0.2, effect=0.3, volatility=0.3, out=0.1)
    model = bd.NonlinearPersistence(
        1, 0, 3, True, nodes=8, nonemployment=True, long_spells=True, volatility=True
    )
    process = model.prior_centre(model._context(panel, "gaps") | {"effect_nodes": 3, "volatility_nodes": 2})
    fit = bd.NonlinearPersistence(1, 0, 3, nodes=8).fit(panel, seed=1)
    return panel, Fit(replace(fit.result, process=process, draws=None), panel, fit.provenance)


def test_draws_of_eta_and_the_effect_have_the_smoothers_means(rich):
    panel, earnings = rich
    model = bd.Consumption(earnings)
    households = Households(panel, model.columns, model._context(panel))
    given_earnings, rng = HouseholdFilter(households, earnings.process), np.random.default_rng(0)
    draws = [given_earnings.draw({}, None, rng) for _ in range(100)]
    exact = earnings.process.on_grid.smooth(households.spells)
    np.testing.assert_allclose(draws[0][0], earnings.process.on_grid.loglik(households.spells))
    errors = (np.mean([hidden.eta for _, hidden in draws], axis=0) - exact.mean) / exact.sd * 10
    for rows in (np.isfinite(households.spells.y), ~np.isfinite(households.spells.y)):
        assert np.sqrt(np.mean(errors[rows] ** 2)) == pytest.approx(1, abs=0.2)
    assert np.abs(np.mean([hidden.effect for _, hidden in draws], axis=0) - exact.effect).mean() < 0.04


@pytest.mark.slow
def test_the_gradient_with_every_option_matches_finite_differences_and_the_process(rich):
    panel, earnings = rich
    model = bd.Consumption(earnings, heterogeneity=True, errors="student", habits=True)
    process = at_random_rules(model, panel)
    density = GraphDensity(model.to_pymc(panel))
    x = density.unconstrain({name: process.params[name] for name in model.priors_for(panel)})
    value, gradient = density(x)
    households = Households(panel, model.columns, process.context)
    assert value - density.prior(x)[0] == pytest.approx(
        HouseholdFilter(households, process.earnings).loglik(process.params).sum()
    )
    rng = np.random.default_rng(0)
    for part in density.split(np.arange(len(x))).values():
        direction = np.isin(np.arange(len(x)), part) * rng.standard_normal(len(x))
        slope = (density(x + 1e-6 * direction)[0] - density(x - 1e-6 * direction)[0]) / 2e-6
        assert gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-4)


def assert_recovered(process, within=0.04):
    assert process.response().mean() == pytest.approx(0.35, abs=within)
    assert process.response("epsilon").mean() == pytest.approx(0.1, abs=within)


def test_a_habit_is_recovered_and_carries_a_shock_forward():
    panel = simulate(1000, habit=0.4)
    earnings = bd.NonlinearPersistence(1, 0, 7, nodes=32).fit(panel, seed=1)
    with_habit, without = (
        bd.Consumption(earnings, habits=h).fit(panel, seed=1, iterations=40) for h in (True, False)
    )
    process = with_habit.process
    assert_recovered(process)
    assert process.response("habit").mean() == pytest.approx(0.4, abs=0.03)
    assert without.process.response().mean() > 0.45
    assert with_habit.checks["passed"].all()
    earned, spent = process.impulse_response(0.5, 0.1, age=32, periods=2, n=5000).squeeze()
    assert (spent / earned)[1] > 1.3 * (spent / earned)[0]


@pytest.mark.slow
def test_heterogeneity_by_map():
    panel = simulate(500, xi=0.2)
    ageless = bd.Panel(panel.frame.drop(columns="age"))
    earnings = without_draws(bd.NonlinearPersistence(1, 0, 5, nodes=24).fit(ageless, seed=1))
    fit = bd.Consumption(earnings, heterogeneity=True).fit(ageless, method="map", seed=1)
    assert fit.converged and not fit.cautions
    for to, truth in (("eta", 0.35), ("epsilon", 0.1), ("assets", 0.15)):
        band = fit.interval(lambda p, to=to: p.response(to).mean(), draws=100)
        assert band["lower"] < truth < band["upper"]
    assert fit.summary().loc["consumption[xi]", "estimate"] == pytest.approx(0.2, abs=0.03)
    assert fit.process.simulate(like=ageless, seed=0).frame["c"].std() == pytest.approx(
        panel.frame["c"].std(), rel=0.1
    )


@pytest.mark.slow
def test_earnings_with_own_volatility_and_periods_without_any(tmp_path):
    panel = simulate(800, volatility=0.4, out=0.1)
    model = bd.NonlinearPersistence(1, 0, 5, nodes=28, nonemployment=True, volatility=True)
    fit = bd.Consumption(model.fit(panel, seed=1)).fit(panel, seed=1, iterations=40)
    assert not fit.cautions
    assert fit.process.response().mean() == pytest.approx(0.35, abs=0.04)
    # In this sample the response to epsilon is 0.17 even by regression, so the fit is held to that.
    epsilon = fit.tables["mean responses without normality"].loc["epsilon"]
    assert abs(epsilon["fit"] - epsilon["estimate"]) < 2 * epsilon["se"]
    assert fit.summary().loc["consumption[out]", "estimate"] == pytest.approx(-0.3, abs=0.04)
    simulated = fit.process.simulate(like=panel, seed=0)
    assert simulated.zero_rows["c"].mean() == pytest.approx(panel.zero_rows["c"].mean(), abs=0.06)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").process.loglik(panel).equals(fit.process.loglik(panel))


@pytest.mark.slow
def test_earnings_with_an_individual_effect():
    panel = simulate(700, effect=0.4)
    earnings = bd.NonlinearPersistence(1, 0, 5, individual_effect=True, nodes=24).fit(panel, seed=1)
    fit = bd.Consumption(earnings).fit(panel, seed=1, iterations=80)
    assert_recovered(fit.process, within=0.06)
    per_sd = fit.summary().loc["consumption[effect]", "estimate"]
    assert per_sd / fit.process.context["scales"]["y"][1] == pytest.approx(0.6, abs=0.15)


def test_errors_go_with_their_estimators(small):
    panel, earnings = small
    assert bd.Consumption(earnings, errors="student").methods[0] == "map"
    with pytest.raises(ValueError, match="errors='quantiles'"):
        bd.Consumption(earnings, errors="student").fit(panel, method="em")
    with pytest.raises(ValueError, match="errors='student'"):
        bd.Consumption(earnings, errors="quantiles").fit(panel, method="map")
    with pytest.raises(ValueError, match="student"):
        bd.Consumption(earnings, errors="t")
