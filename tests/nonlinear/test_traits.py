"""Own volatility, covariates and long spells: against a dense filter, and on simulated truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesdyn as bd
from bayesdyn.inference.density import GraphDensity
from bayesdyn.nonlinear import nonemployment, traits
from bayesdyn.nonlinear.grid_filter import NEW
from bayesdyn.nonlinear.laplace import NonlinearDensity
from bayesdyn.nonlinear.posterior import GridLikelihood
from bayesdyn.nonlinear.spells import Spells
from tests.nonlinear.by_hand import density_of_y


def long_panel(y, **columns):
    """Minus infinity is a period without earnings, and NaN a gap."""
    person, time = np.indices(y.shape)
    columns = {"id": person, "time": time, "y": y, **columns}
    rows = pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()}).dropna()
    out = np.isneginf(rows["y"])
    return bd.Panel(rows[~out], zeros=rows[out] if out.any() else None)


@pytest.fixture(scope="module")
def everything():
    """A small ragged panel, and a process with every option at random parameters."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.4, (40, 1)) + rng.normal(0, 0.3, (40, 6))
    y[:, 1:][rng.random((40, 5)) < 0.2] = -np.inf
    y[:, 1:-1][rng.random((40, 4)) < 0.2] = np.nan
    age = rng.integers(30, 33, (40, 1)) + np.arange(6)
    panel = long_panel(y, age=age, college=rng.integers(0, 2, (40, 1)), slump=np.arange(6) % 3 == 1)
    options = {
        "nonemployment": True,
        "long_spells": True,
        "volatility": True,
        "covariates": "college + slump",
    }
    model = bd.NonlinearPersistence(2, 1, 3, individual_effect=True, nodes=9, **options)
    centre = model.prior_centre(model._context(panel, "gaps") | {"effect_nodes": 3})
    return panel, centre.with_params(
        {k: v + 0.1 * rng.standard_normal(v.shape) for k, v in centre.params.items()}
    )


def dense_filter(process, y, ages, covariates, u, effect):
    """One type's joint density of the data, and its last state (work, propensity, node)."""
    grid = process.on_grid.grid
    w = traits.propensities(process.context).values[:, None]
    switches = traits.switches(process.params, process.context)
    state = np.empty(0)
    for t, value in enumerate(y):
        chain = process.on_grid.given(volatility=u, covariates=covariates[t])
        functions = chain.functions.given(propensity=w)
        if t == 0:
            kinds = chain.project("effect", functions.knots("effect", ages[0], grid), chain.effects)[
                :, effect
            ]
            moved = {NEW: switches[-1][:, None] * chain.initial(ages[:1])[0] * kinds}
        else:
            moved = {
                was: np.split(switches[:-1], 2)[was].T @ state[was] @ chain.transition(ages[t : t + 1])[0]
                for was in (0, 1)
            }
        out = sum(mass * nonemployment.chance(functions, grid, ages[t], was) for was, mass in moved.items())
        earning = (sum(moved.values()) - out) * density_of_y(
            functions, grid, value - chain.effects[effect], ages[t]
        )
        state = np.array([earning * (value != -np.inf), out * (not np.isfinite(value))])
    return state


def test_the_likelihood_and_the_traits_equal_those_of_a_dense_filter(everything):
    panel, process = everything
    spells = Spells(panel, process.context)
    nodes = traits.volatilities(process.context)
    loglik = process.loglik(panel)
    found = {name: process.smooth(panel, name) for name in ("volatility", "effect", "propensity")}
    for person in range(6):
        rows = slice(*spells.bounds[person : person + 2])
        data = spells.y[rows], spells.age[rows], spells.covariates[spells.row_class[rows]]
        joint = np.array(
            [[dense_filter(process, *data, u, effect) for effect in range(3)] for u in nodes.values]
        )
        joint = joint.sum(axis=(2, 4)) * nodes.shares[:, None, None]
        assert loglik.iloc[person] == pytest.approx(np.log(joint.sum()), rel=1e-10)
        values = np.ix_(nodes.values, process.on_grid.effects, traits.propensities(process.context).values)
        for mean, value in zip(found.values(), values, strict=True):
            assert mean[person] == pytest.approx((joint * value).sum() / joint.sum(), abs=1e-10)


def test_every_gradient_matches_finite_differences_and_the_process(everything):
    panel, process = everything
    priors = process.model.priors_for(panel)
    density = NonlinearDensity(GridLikelihood(process, Spells(panel, process.context)), priors)
    x = density.unconstrain(process.params)
    assert density(x)[0] - density.prior(x)[0] == pytest.approx(process.loglik(panel).sum(), rel=1e-10)
    numerical = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], numerical, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_the_pymc_model_has_the_same_density(everything):
    panel, process = everything
    model = process.model
    template = model.prior_centre(model._context(panel, "gaps"))
    direct = NonlinearDensity(
        GridLikelihood(template, Spells(panel, template.context)), model.priors_for(panel)
    )
    graph = GraphDensity(model.to_pymc(panel))
    x = direct.unconstrain(process.params)
    assert direct(x)[0] == pytest.approx(graph(x)[0], rel=1e-10)
    np.testing.assert_allclose(direct(x)[1], graph(x)[1], atol=1e-4)


def test_traits_are_standard_and_the_propensity_keeps_its_distribution(everything):
    process = everything[1]
    values, shares = traits.propensities(process.context)
    assert [shares.sum(), shares @ values, shares @ values**2] == pytest.approx([1, 0, 1])
    np.testing.assert_allclose(traits.switches(process.params, process.context).sum(axis=1), 1)
    even = traits.switches({traits.DRIFT: np.zeros(4)}, process.context)
    np.testing.assert_allclose(shares @ even[:5], shares)


def test_volatility_spreads_each_shock_about_its_mean(everything):
    process = everything[1]
    ranks = (np.arange(20_000) + 0.5) / 20_000
    median, volatile = (
        process.quantiles(0.2, tau=ranks, at={"volatility": u, "slump": True}) for u in (0, 1.5)
    )
    assert volatile.mean() == pytest.approx(median.mean().item(), abs=1e-4)
    assert np.log(volatile.std() / median.std()) == pytest.approx(1.5 * process.volatility()[0].item())
    density = process.density(np.linspace(-8, 8, 20_001))
    np.testing.assert_allclose(density.integrate("x"), 1, atol=0.03)
    assert abs((density * density["x"]).integrate("x").sel(component="epsilon")) < 1e-3


@pytest.fixture(scope="module")
def walk():
    """A random walk with skewed shocks and noise, both scaled by a log-normal of s.d. 0.5."""
    rng = np.random.default_rng(0)
    log_scale = rng.normal(0, 0.5, (1000, 1))
    shocks = 0.15 * (4 - rng.gamma(4, size=(1000, 9))) / 2
    y = rng.normal(0, 0.4, (1000, 1)) + np.exp(log_scale) * (
        shocks.cumsum(axis=1) + rng.laplace(0, 0.1, (1000, 9))
    )
    with pytest.warns(bd.ModelWarning, match="volatility=True"):
        plain = bd.NonlinearPersistence(2, 0, 5, nodes=32).fit(bd.Panel.from_array(y[:, :-1]), seed=1)
    return plain, plain.apply_remedies(), log_scale[:, 0], y


@pytest.mark.slow
def test_the_remedy_takes_the_saddle_out_of_a_random_walk(walk):
    plain, fit, log_scale, _ = walk
    assert fit.model.volatility and fit.converged and not fit.cautions
    before, after = (each.interval(lambda p: p.persistence(), draws=200) for each in (plain, fit))
    held = [((band["lower"] < 1) & (band["upper"] > 1)).mean() for band in (before, after)]
    assert held[0] < 0.9 <= held[1]
    np.testing.assert_allclose(fit.process.volatility(), 0.5, atol=0.07)
    assert np.corrcoef(fit.process.smooth(fit.data, "volatility"), log_scale)[0, 1] > 0.75


def test_forecasts_are_as_wide_as_each_person_is_volatile(walk):
    plain, fit, _, y = walk
    u = fit.process.smooth(fit.data, "volatility").to_numpy()
    covered = []
    for process in (plain.process, fit.process):
        low, high = (
            process.forecast(fit.data, horizon=1, draws=300, seed=0)
            .quantile([0.1, 0.9], "draw")[..., 0]
            .values
        )
        inside = (low < y[:, -1]) & (y[:, -1] < high)
        covered.append([inside[u < -0.5].mean(), inside[u > 0.5].mean()])
    assert covered[0][0] - covered[0][1] > 0.2
    np.testing.assert_allclose(covered[1], 0.8, atol=0.06)


def test_ranks_of_eta_are_those_of_simulated_people_of_every_volatility(walk):
    fitted = walk[1].process  # whose own coarse grid adds variance
    process = type(fitted)(replace(fitted.model, nodes=200), fitted.params, fitted.context)
    eta = process.simulate(20_000, 7, seed=0).frame["eta"]
    surface = process.persistence()
    np.testing.assert_allclose(surface["eta"], eta.quantile(surface["tau_init"].values), atol=0.02)


def test_a_chain_keeps_own_volatility_in_its_types(walk):
    process = walk[1].process
    with pytest.warns(bd.ModelWarning, match="types=5 keeps it"):
        process.discretize(5, n=5000)
    with pytest.warns(bd.ModelWarning, match="does not remember own volatility of transitory"):
        chain = process.discretize(15, types=5, n=40_000)
    values, shares = traits.volatilities(process.context)
    np.testing.assert_allclose(chain.initial.values.reshape(5, 15).sum(axis=1), shares, atol=0.01)
    grid, people = chain.grid.values, chain.distribution.values[3]
    squares = people * (chain.transition.values[3] * (grid[4] - grid[3][:, None]) ** 2).sum(axis=1)
    log_sd = np.log(squares.reshape(5, 15).sum(axis=1) / shares) / 2
    assert abs(np.polyfit(values, log_sd, 1)[0]) == pytest.approx(process.volatility()[0].item(), abs=0.03)


def test_a_fit_with_own_volatility_comes_back_whole(walk, tmp_path):
    fit = walk[1]
    fit.save(tmp_path / "fit.nc", microdata=False)
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.process.persistence(at={"volatility": 1}).equals(
        fit.process.persistence(at={"volatility": 1})
    )
    assert "median volatility" in " ".join(fit.model.findings(loaded))


@pytest.fixture(scope="module")
def cyclical():
    """In a recession, persistence is 0.7 for 0.9 and shocks are skewed to the left. College doubles the noise."""
    rng = np.random.default_rng(0)
    recession = np.isin(np.arange(10), [2, 3, 6, 8])
    college = rng.random((1500, 1)) < 0.4
    eta, columns = rng.normal(0, 0.45, 1500), []
    for bad in recession[1:9]:
        columns.append(eta)
        eta = (
            0.7 * eta + 0.15 * (2 - rng.gamma(2, size=1500)) if bad else 0.9 * eta + rng.normal(0, 0.2, 1500)
        )
    y = np.transpose(columns) + (1 + college) * rng.laplace(0, 0.04, (1500, 8))
    y[:, 1:-1][rng.random((1500, 6)) < 0.1] = np.nan
    panel = long_panel(y, college=college).with_series(pd.Series(recession, name="recession"))
    return bd.NonlinearPersistence(1, 0, nodes=48, covariates="recession + college").fit(panel, seed=1)


def test_persistence_and_skewness_differ_in_recessions(cyclical):
    process = cyclical.process
    assert cyclical.converged and not cyclical.cautions
    assert not any("not known" in note for note in cyclical.notes)
    for recession, persistence, kelley in ((0, 0.9, 0.0), (1, 0.7, -0.34)):
        at = {"recession": recession}
        assert process.persistence(at=at).mean() == pytest.approx(persistence, abs=0.03)
        assert process.skewness(at=at).mean() == pytest.approx(kelley, abs=0.08)
    noise = [process.density(at={"college": college}).sel(component="epsilon") for college in (0, 1)]
    low, high = (np.sqrt((density * density["x"] ** 2).integrate("x").item()) for density in noise)
    assert high == pytest.approx(0.113, rel=0.2) and high > 1.4 * low


def test_forecasts_and_simulations_follow_the_series(cyclical):
    process, panel = cyclical.process, cyclical.data
    last = process.smooth(panel)[:, -1]
    means = process.forecast(panel, horizon=2, draws=50, seed=0).mean("draw")
    np.testing.assert_allclose(np.polyfit(last, means, 1)[0], [0.7, 0.7 * 0.9], atol=0.04)
    eta = process.simulate(like=panel, seed=0).wide_column("eta")
    slopes = [np.ma.polyfit(*np.ma.masked_invalid(eta[:, t - 1 : t + 1].T), 1)[0] for t in (4, 6)]
    np.testing.assert_allclose(slopes, [0.9, 0.7], atol=0.05)
    with pytest.warns(bd.ModelWarning, match="mean of recession, college"):
        process.lifetime_earnings(n=200)


def test_a_chain_in_each_regime_has_that_regimes_persistence(cyclical):
    regimes = {"boom": {"recession": 0}, "slump": {"recession": 1}}
    chain = cyclical.process.discretize(15, regimes=regimes, at={"college": 0}, n=20_000)
    assert "mean_covariates" not in [caution.code for caution in chain.cautions]
    shares, (now, later) = chain.distribution.values[2], chain.grid.values[2:4]
    for name, at in regimes.items():
        expected = chain.in_regime(name).transition.values[2] @ later
        slope = np.polyfit(now, expected, 1, w=np.sqrt(shares))[0]
        assert slope == pytest.approx(
            cyclical.process.persistence(at=at | {"college": 0}).mean().item(), abs=0.04
        )


def test_a_fit_with_covariates_comes_back_whole(cyclical, tmp_path):
    cyclical.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.process.loglik(loaded.data).equals(cyclical.process.loglik(cyclical.data))
    assert "transition_median[eta1:recession]" in loaded.summary().index


def test_bad_options_are_refused(cyclical):
    panel = cyclical.data
    noise = panel.with_y(panel.frame["y"], luck=np.random.default_rng(0).random(len(panel)))
    with pytest.raises(bd.DataError, match="The limits are 60 and 1,000"):
        bd.NonlinearPersistence(covariates="luck").fit(noise)
    with pytest.raises(bd.DataError, match="earnings that the model explains"):
        bd.NonlinearPersistence(covariates="y").fit(panel)
    with pytest.raises(bd.DataError, match="age_degree"):
        bd.NonlinearPersistence(covariates="age").fit(bd.datasets.nlsy())
    with pytest.raises(bd.DataError, match="college"):
        cyclical.process.loglik(
            bd.datasets.nlsy().with_series(pd.Series(0, range(1980, 1990), name="recession"))
        )
    with pytest.raises(ValueError, match="method='map'"):
        bd.NonlinearPersistence(volatility=True).fit(panel, method="em")
    with pytest.raises(ValueError, match="needs nonemployment=True"):
        bd.NonlinearPersistence(long_spells=True)
    with pytest.raises(ValueError, match="recession"):
        cyclical.process.persistence(at={"recesion": 1})
    with pytest.raises(ValueError, match="one value"):
        cyclical.process.persistence(at={"recession": [0, 1]})


@pytest.mark.slow
def test_long_spells_are_the_remedy_where_some_people_seldom_work():
    rng = np.random.default_rng(0)
    y = (
        rng.normal(0, 0.3, (700, 1))
        + rng.normal(0, 0.15, (700, 10)).cumsum(axis=1)
        + rng.normal(0, 0.1, (700, 10))
    )
    own, out = rng.normal(0, 1.8, 700), np.zeros(700)
    for column in y.T:
        out = rng.random(700) < expit(-2.5 + own + out)
        column[out] = -np.inf
    with pytest.warns(bd.ModelWarning, match="long_spells=True"):
        plain = bd.NonlinearPersistence(1, 0, 3, nodes=24, nonemployment=True).fit(
            long_panel(y[:, :-1]), seed=1
        )
    fit = plain.apply_remedies()
    assert fit.model.long_spells and fit.converged and not fit.cautions
    assert fit.process.params["nonemployment"][-2:] == pytest.approx([1.8, 1], abs=0.3)

    ids = fit.data.wide().ids
    idle = np.isneginf(y[ids, :-1]).mean(axis=1) > 0.5
    chances = np.isneginf(fit.process.forecast(fit.data, horizon=1, draws=200, seed=0)).mean("draw")[:, 0]
    for group in (idle, ~idle):
        assert chances[group].mean() == pytest.approx(np.isneginf(y[ids, -1])[group].mean(), abs=0.08)
