"""Recovery of processes simulated apart from the package, and what a fit can do."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.core.estimate import Estimate
from bayesdyn.inference import em_verdict
from bayesdyn.nonlinear import checks, em
from bayesdyn.nonlinear.spells import Spells

RANKS = np.arange(1, 12) / 12
ETA = np.linspace(-0.5, 0.5, 5)


def step(eta, shock, bend, rho=0.8):
    """As in the model, the tails beyond the end knots have the same shape for every eta."""
    inner = np.clip(shock, *stats.norm.ppf(RANKS[[0, -1]]))
    return rho * eta + 0.25 * shock - bend * np.tanh(eta) * np.log(np.cosh(inner))


def truth(bend):
    shock = stats.norm.ppf(RANKS)
    return (step(ETA[:, None] + 1e-6, shock, bend) - step(ETA[:, None] - 1e-6, shock, bend)) / 2e-6


def simulate(bend, missing, n=2500, effect=0.0, rho=0.8):
    rng = np.random.default_rng(0)
    eta = [0.45 * rng.standard_normal(n)]
    for _ in range(6):
        eta.append(step(eta[-1], rng.standard_normal(n), bend, rho))
    y = np.array(eta).T + rng.laplace(0, 0.08, (n, 7)) + effect * rng.standard_normal((n, 1))
    return bd.Panel.from_array(np.where(rng.random(y.shape) < missing, np.nan, y))


@pytest.mark.parametrize(("bend", "missing"), [(0.0, 0.25), (0.25, 0.0), (0.25, 0.25)])
@pytest.mark.parametrize("method", ["map", pytest.param("em", marks=pytest.mark.slow)])
def test_linear_and_nonlinear_processes_are_recovered(method, bend, missing):
    options = {"starts": 1, "iterations": 100, "sweeps": 5} if method == "em" else {}
    fit = bd.NonlinearPersistence(nodes=48).fit(simulate(bend, missing), method=method, seed=1, **options)
    surface = fit.process.persistence(eta=ETA).to_numpy()
    assert np.abs(surface - truth(bend)).mean() < 0.03
    # The truth bends by 0.17 between the middle and the extreme shocks, or not at all.
    bent = surface[:, 5].mean() - surface[:, [0, -1]].mean()
    assert bent == pytest.approx(truth(bend)[:, 5].mean() - truth(bend)[:, 0].mean(), abs=0.05)


@pytest.mark.slow
@pytest.mark.long
def test_an_individual_effect_is_told_from_a_high_persistence():
    panel = simulate(0.0, 0.1, effect=0.5)
    fit = bd.NonlinearPersistence(1, quantiles=7, individual_effect=True).fit(panel, seed=1)
    band = fit.interval(lambda p: p.persistence().mean(), draws=200)
    assert fit.converged and not fit.cautions
    assert band["estimate"] == pytest.approx(0.8, abs=0.05)
    assert band["lower"] < 0.8 < band["upper"]


@pytest.mark.slow
@pytest.mark.long
def test_two_modes_are_both_in_the_band_and_cautioned():
    """In this sample they are at 0.72 and 0.88, and the band around either alone misses the truth."""
    with pytest.warns(bd.ModelWarning, match="two modes"):
        fit = bd.NonlinearPersistence(1, quantiles=7, individual_effect=True).fit(
            simulate(0.0, 0.1, 1500, effect=0.5), seed=1
        )
    band = fit.interval(lambda p: p.persistence().mean(), draws=400)
    assert band["lower"] < 0.8 < band["upper"]
    assert band["upper"] - band["lower"] > 0.12


@pytest.mark.slow
@pytest.mark.long
def test_em_tells_an_individual_effect_from_a_low_persistence_and_cautions():
    panel, options = simulate(0.0, 0.1, 1500, effect=0.5, rho=0.5), {"method": "em", "seed": 1, "sweeps": 3}
    without = bd.NonlinearPersistence(1, quantiles=7).fit(panel, iterations=100, starts=1, **options)
    fit = bd.NonlinearPersistence(1, quantiles=7, individual_effect=True).fit(
        panel, starts=2, iterations=250, **options
    )
    assert without.process.persistence().mean() > 0.8
    assert any("method='map'" in caution for caution in fit.cautions)
    assert fit.process.persistence().mean() == pytest.approx(0.5, abs=0.05)


def carried_over(share):
    """In every second period some pay is the last one's, less 3% of inflation."""
    y = simulate(0.0, 0.0, 800).wide().y.copy()
    carried = np.random.default_rng(1).random(y[:, 1::2].shape) < share
    y[:, 1::2] = np.where(carried, y[:, :-1:2] - 0.03, y[:, 1::2])
    return y


@pytest.mark.parametrize(
    ("carried", "options"),
    [(0.4, {}), (0.6, {}), (0.6, {"method": "em", "starts": 1, "iterations": 20, "sweeps": 2})],
)
def test_deflated_pay_that_is_carried_over_is_cautioned(carried, options):
    fit = bd.NonlinearPersistence(1, 0).fit(bd.Panel.from_array(carried_over(carried)), seed=1, **options)
    (caution,) = [caution for caution in fit.cautions if "spike" in caution]
    share = float(re.search(r"(\d+)% lie within", caution)[1])
    assert share == pytest.approx(100 * carried / 2, abs=3)


def test_the_remedy_for_pay_that_is_carried_over_gives_the_truth():
    fit = bd.NonlinearPersistence(1, 0).fit(bd.Panel.from_array(carried_over(0.6)[:, ::2]), seed=1)
    assert not fit.cautions
    assert fit.process.persistence().mean() == pytest.approx(0.8**2, abs=0.05)


@pytest.mark.parametrize("rho", [0.6, -0.2])
def test_an_effect_that_reverses_persistence_is_cautioned(rho):
    z, zero = stats.norm.ppf([0.25, 0.5, 0.75]), np.zeros(3)
    knots = {"initial": [z], "transition": [z, zero + rho], "epsilon": [z], "effect": [z, zero, zero]}
    tails = {f"{block}_tails": [2, 2] for block in knots}
    process = bd.NonlinearPersistence(1, 0, 3, True).process(**knots, **tails)
    estimate = Estimate(process, objective=0.0)
    checks.check_reversal_with_effect(estimate, process)
    assert ["falls to -0.20" in caution for caution in estimate.cautions] == [True] * (rho < 0)


@pytest.fixture(scope="module")
def panel():
    """Annual and then biennial, unbalanced, with text ids."""
    frame = bd.datasets.nlsy().residualize("C(time)").frame.query("time not in (1984, 1986)")
    return bd.read_panel(frame.assign(id="p" + frame["id"].astype(str)).sample(frac=0.85, random_state=0))


@pytest.fixture(scope="module")
def by_em(panel):
    return bd.NonlinearPersistence(2, 1, 5).fit(panel, method="em", seed=1, starts=2, iterations=60, sweeps=5)


@pytest.fixture(scope="module")
def by_map(panel):
    return bd.NonlinearPersistence(2, 1, 5, nodes=32).fit(panel, seed=1)


def test_the_e_step_draws_from_the_posterior_that_the_grid_computes(by_em, panel):
    process = by_em.process
    spells = Spells(panel, process.context)
    state, draws = em.EmState(process, spells, np.random.default_rng(0)), []
    state.params = process.params
    for _ in range(220):
        state.expect(5)
        draws.append(state.eta.copy())
    exact = process.on_grid.smooth(spells)
    error = (np.mean(draws[20:], axis=0) - exact.mean) / exact.sd
    assert abs(error.mean()) < 0.01
    assert error.std() < 0.15
    assert np.std(draws[20:], axis=0).mean() == pytest.approx(exact.sd.mean(), rel=0.03)


def test_em_and_map_agree(by_em, by_map):
    assert by_map.converged
    assert by_em.process.persistence().mean() == pytest.approx(
        by_map.process.persistence().mean().item(), abs=0.04
    )
    assert by_em.objective == -by_em.tables["starts"]["loglik"].max()


def test_the_scale_and_level_of_y_do_not_matter(by_map, panel):
    moved = by_map.model.fit(panel.with_y(10 + 3 * panel.frame["y"]), seed=1)
    np.testing.assert_allclose(moved.process.persistence(), by_map.process.persistence(), atol=2e-3)


def test_priors_of_another_kind_take_effect(by_map, panel):
    model = bd.NonlinearPersistence(
        1, 0, 3, nodes=16, priors={"epsilon_tails": bd.Prior("Uniform", lower=20, upper=30)}
    )
    assert (
        by_map.process.params["epsilon_tails"].max()
        < 20
        < model.fit(panel, seed=1).process.params["epsilon_tails"].min()
    )


def test_unfinished_fits_warn(panel):
    model = bd.NonlinearPersistence(2, 1, 5, nodes=32)
    for options in ({"method": "em", "iterations": 3, "starts": 1}, {"max_iterations": 2}):
        with pytest.warns(bd.ConvergenceWarning):
            assert not model.fit(panel, seed=1, **options).converged


def test_impulse_responses_and_percentiles_match_simulation(by_map):
    process, rng = by_map.process, np.random.default_rng(0)
    simulated = process.simulate(like=by_map.data.resample(rng), seed=0).frame
    cohort = pd.concat([process.simulate(like=by_map.data, seed=seed).frame for seed in range(30)])
    assert (simulated["y"] - simulated["eta"]).mean() == pytest.approx(0, abs=0.02)
    np.testing.assert_allclose(process.persistence()["eta"], cohort["eta"].quantile(RANKS), atol=0.04)
    response = process.impulse_response(tau_init=0.5, tau_shock=0.1, age=22, periods=3)
    start = cohort.loc[cohort["age"] == 21, "eta"].median()
    paths = np.repeat(process.quantiles(start, 22, [0.1, 0.5]).to_numpy().T, 40_000, axis=1)
    for age in (23, 24):
        paths = process._next(paths, age, rng.random((40_000, 1)))[..., 0]
    assert response[0, 0, 2].item() == pytest.approx(np.median(paths[0]) - np.median(paths[1]), abs=0.01)


def test_a_linear_process_has_the_known_answers():
    z = stats.norm.ppf(RANKS)
    process = bd.NonlinearPersistence(1, 0).process(
        initial=[z], transition=[0.2 * z, np.full(11, 0.9)], epsilon=[0.1 * z],
        initial_tails=[2, 2], transition_tails=[11, 11], epsilon_tails=[22, 22],
    )  # fmt: skip
    np.testing.assert_allclose(process.persistence(), 0.9, atol=1e-8)
    np.testing.assert_allclose(process.skewness(), 0, atol=1e-12)
    np.testing.assert_allclose(process.dispersion(), 0.4 * z[-1])
    np.testing.assert_allclose(process.kurtosis(), 2.91, atol=0.08)
    response = process.impulse_response(tau_shock=0.25, periods=6)
    np.testing.assert_allclose(response[:, 0], np.tile(0.2 * z[2] * 0.9 ** np.arange(6), (3, 1)), atol=2e-3)


@pytest.mark.slow
def test_a_bootstrap_is_the_same_for_any_workers(panel):
    small = panel.select(panel.wide().ids[:150])
    fit = bd.NonlinearPersistence(1, 0, 5).fit(small, method="em", seed=1, starts=1, iterations=150, sweeps=5)
    one, two = (fit.bootstrap(3, seed=2, workers=workers) for workers in (1, 2))
    assert one.idata.equals(two.idata)
    assert (one.interval(lambda p: p.persistence()).pipe(lambda b: b["upper"] > b["lower"])).all()


@pytest.mark.parametrize("name", ["by_em", "by_map"])
def test_a_fit_saves_and_reports(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    assert loaded.process.persistence().equals(fit.process.persistence())
    html = loaded.report(tmp_path / "report.html").read_text("utf-8")
    assert html.count("<img") == len(fit.plot_names) - (name == "by_map")


@pytest.mark.parametrize("name", ["by_em", "by_map"])
def test_a_process_rebuilt_from_a_fits_parameters_warns(name, request):
    fit = request.getfixturevalue(name)
    with pytest.warns(bd.ModelWarning, match="replace"):
        fit.model.process(**fit.process.params)
    assert fit.process.replace(**fit.process.params).persistence().equals(fit.process.persistence())


def test_whole_weights_count_as_copies(panel):
    """The panel is doubled too, so that both have as many people, and the priors as much say."""
    ids = panel.wide().ids[:300]
    frame = panel.select(ids).frame
    copies = frame["id"].map(pd.Series(np.resize([1, 3], 300), ids))

    def repeated(times):
        rows = frame.assign(w=copies).loc[frame.index.repeat(times)]
        return rows.assign(id=rows["id"] + "-" + rows.groupby(level=0).cumcount().astype(str))

    weighted, copied = bd.Panel(repeated(2), weights="w"), bd.Panel(repeated(copies))
    model = bd.NonlinearPersistence(1, 0, 5, nodes=24)
    one, other = model.fit(weighted, seed=1), model.fit(copied, seed=1)
    np.testing.assert_allclose(one.process.persistence(), other.process.persistence(), atol=1e-3)
    assert (one.summary()["se"] / other.summary()["se"]).median() > 1.05  # unequal weights cost precision


def test_em_follows_the_weights():
    low, high = (simulate(0.0, 0.0, 500, rho=rho).frame for rho in (0.4, 0.9))
    both = pd.concat([low.assign(w=1.0), high.assign(id=high["id"] + 500, w=0.01)])
    options = {"method": "em", "seed": 1, "starts": 1, "iterations": 40, "sweeps": 3}
    model = bd.NonlinearPersistence(1, 0, 5, nodes=24)
    panels = (bd.Panel(low), bd.Panel(both, weights="w"), bd.Panel(both))
    alone, weighted, pooled = (model.fit(p, **options).process.persistence().mean().item() for p in panels)
    assert weighted == pytest.approx(alone, abs=0.05)
    assert pooled > alone + 0.2


def test_a_lone_old_person_is_not_disclosed(panel, tmp_path):
    marked = pd.DataFrame({"id": "marked", "time": [1980, 1981, 1982], "age": [77, 78, 79], "y": 0.1234})
    frame = pd.concat([panel.frame[marked.columns], marked])
    fit = bd.NonlinearPersistence(1, 0, 3, nodes=16).fit(bd.Panel(frame), seed=1)
    fit.save(tmp_path / "fit.nc", microdata=False)
    context = bd.load(tmp_path / "fit.nc").process.context
    assert fit.process.context["ages"][1] == 79 and context["ages"][1] < 40
    assert min(people for _, _, people in context["cohorts"]) >= 3
    assert sum(people for _, _, people in context["cohorts"]) == fit.data.n_people


def test_forecast_intervals_cover():
    """On a panel simulated apart from the package, from a fit to its first periods."""
    rng = np.random.default_rng(0)
    eta = [0.45 * rng.standard_normal(2500)]
    for _ in range(10):
        eta.append(step(eta[-1], rng.standard_normal(2500), 0.25))
    y = np.array(eta).T + rng.laplace(0, 0.08, (2500, 11))
    y[:, 1:5][rng.random((2500, 4)) < 0.2] = np.nan
    past = bd.Panel.from_array(y[:, :6])
    process = bd.NonlinearPersistence(2, 0, 11, nodes=48).fit(past, seed=1).process
    low, high = process.forecast(past, horizon=5, draws=300, seed=1).quantile([0.05, 0.95], "draw").to_numpy()
    covered = ((low < y[:, 6:]) & (y[:, 6:] < high)).mean(axis=0)
    assert 0.88 < covered[0] < 0.92 and 0.88 < covered[4] < 0.92
    assert (high - low)[:, 0].mean() < 0.8 * (high - low)[:, 4].mean()


def test_what_cannot_be_estimated_is_refused(panel):
    with pytest.raises(bd.DataError, match="at least 3 periods"):
        bd.NonlinearPersistence().fit(bd.read_panel(panel.frame.query("time < 1982")))
    with pytest.raises(ValueError, match="nodes"):
        bd.NonlinearPersistence(nodes=100_000)
    with pytest.raises(ValueError, match="Did you mean 'transition_tails'"):
        bd.NonlinearPersistence(priors={"transition_tail": bd.Prior("Exponential", lam=1)})


def test_a_run_that_is_still_climbing_has_not_settled():
    iteration, rng = np.arange(1, 41), np.random.default_rng(0)

    def flagged(speed):
        paths = -200 * np.exp(-speed * iteration) + 3 * rng.standard_normal((200, 40))
        return np.mean(
            [
                bool(em_verdict.verdict(pd.DataFrame({"iteration": iteration, "loglik": p}), 5000))
                for p in paths
            ]
        )

    assert flagged(0.15) > 0.95  # the averaged half starts 10 short of the top
    assert flagged(0.6) < 0.02


def test_starts_fit_alike_unless_their_gap_is_beyond_its_standard_error():
    noise = 0.3 * np.resize([1.0, -1.0], 900)  # a standard error of 9 in the total
    gaps = np.array(
        [0 * noise, noise + 10 / 900, noise + 25 / 900, 0 * noise + 10 / 900, 0 * noise + 3 / 900]
    )
    assert em_verdict.fit_alike(-1.5 - gaps).tolist() == [True, True, False, False, True]
