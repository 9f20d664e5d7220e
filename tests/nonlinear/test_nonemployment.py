"""Periods without earnings: the likelihood against brute force, and a truth simulated apart from the package."""

import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesdyn as bd
from bayesdyn.cli import main
from bayesdyn.inference.density import GraphDensity
from bayesdyn.nonlinear.context import make_context
from bayesdyn.nonlinear.laplace import NonlinearDensity
from bayesdyn.nonlinear.posterior import GridLikelihood
from bayesdyn.nonlinear.spells import Spells
from tests.nonlinear.by_hand import density_of_y

OUT = -np.inf
LATER = [-1.0, -0.8, 0.3, 0.2, 1.5]
FIRST = [-0.5, -0.4, 0.1, -0.3]


def as_panel(y, entry=30):
    person, time = np.indices(np.shape(y)).reshape(2, -1)
    age = np.broadcast_to(entry, len(y))[person] + time
    rows = pd.DataFrame({"id": person, "time": time, "age": age, "y": np.ravel(y)}).dropna()
    return bd.Panel(rows[rows["y"] > OUT], zeros=rows[rows["y"] == OUT], step=1)


@pytest.fixture(scope="module")
def tiny():
    model = bd.NonlinearPersistence(2, 1, 3, nodes=8, nonemployment=True)
    sample = as_panel(np.random.default_rng(0).standard_normal((20, 5)))
    centre = model.prior_centre(make_context(sample, "gaps", 1, nonemployment=True))
    return centre.replace(nonemployment=LATER, nonemployment_initial=FIRST)


@pytest.mark.parametrize(
    "y", [[0.2, OUT, OUT, -0.4], [OUT, np.nan, 0.5, OUT], [0.3, np.nan, np.nan, OUT], [OUT, np.nan, OUT, OUT]]
)
def test_likelihood_and_smoother_equal_a_sum_over_every_path(tiny, y):
    panel = as_panel([[0.1, 0.2, OUT, 0.3], y])
    chain, context, ages = tiny.on_grid, tiny.context, np.arange(30.0, 34)
    initial, moves = chain.initial(ages)[0], chain.transition(ages)
    density = [
        density_of_y(tiny.functions, chain.grid, value, age) for value, age in zip(y, ages, strict=True)
    ]
    density = np.array(density)
    z, years = (
        (chain.grid - context["y_mean"]) / context["y_sd"],
        (ages - context["age_mean"]) / context["age_sd"],
    )
    nodes = np.array(list(product(range(8), repeat=4))).T
    total = np.zeros(nodes.shape[1])
    for statuses in product(*([0, 1] if np.isnan(v) else [int(v == OUT)] for v in y)):
        weight = initial[nodes[0]]
        for t, now in enumerate(nodes):
            b = LATER if t else FIRST
            odds = b[0] + b[1] * z[now] + b[2] * years[t] + b[3] * z[now] * years[t]
            chance = expit(odds + LATER[4] * statuses[t - 1]) if t else expit(odds)
            weight = weight * (chance if statuses[t] else 1 - chance) * density[t, now]
            weight = weight * moves[t, nodes[t - 1], now] if t else weight
        total += weight
    assert chain.loglik(Spells(panel, context))[1] == pytest.approx(np.log(total.sum()), rel=1e-10)
    means = chain.grid[nodes] @ total / total.sum() + tiny.functions.shift(ages)
    np.testing.assert_allclose(tiny.smooth(panel).sel(id=1), means, atol=1e-10)


def chance_out(eta, was_out):
    return expit(-2 - 4 * eta + 1.5 * was_out)


def simulate(n=1500, periods=7):
    rng = np.random.default_rng(0)
    eta, out, columns = 0.5 * rng.standard_normal(n), np.zeros(n), []
    for _ in range(periods):
        out = rng.random(n) < chance_out(eta, out)
        columns.append(np.where(out, OUT, eta + rng.laplace(0, 0.08, n)))
        eta = 0.85 * eta + 0.26 * rng.standard_normal(n)
    y = np.array(columns).T
    y[:, 1:-1][rng.random((n, periods - 2)) < 0.1] = np.nan
    return as_panel(y, rng.integers(30, 33, n))


@pytest.fixture(scope="module")
def fit():
    return bd.NonlinearPersistence(1, 0, 7, nodes=40, nonemployment=True).fit(simulate(), seed=1)


def test_the_truth_is_recovered_where_zeros_as_gaps_are_biased(fit):
    with pytest.warns(bd.ModelWarning, match="no earnings"):
        gaps = bd.NonlinearPersistence(1, 0, 7, nodes=40).fit(fit.data, seed=1)

    joint, biased = (f.interval(lambda p: p.quantiles(eta=-0.5, tau=0.5), draws=200) for f in (fit, gaps))
    assert fit.converged and not fit.cautions
    assert joint["lower"] < 0.85 * -0.5 < joint["upper"]
    assert joint["estimate"] == pytest.approx(-0.425, abs=0.03)
    assert biased["lower"] > 0.85 * -0.5  # low earners who fall further are not seen
    assert fit.process.persistence().mean() == pytest.approx(0.85, abs=0.03)
    eta = np.array([-0.5, 0.0, 0.5])
    np.testing.assert_allclose(
        fit.process.nonemployment(eta), chance_out(eta[:, None], np.arange(2)), atol=0.04
    )
    assert any("never earn" in note for note in fit.notes)
    assert fit.process.outcome() != gaps.process.outcome()


def test_simulations_and_the_life_cycle_have_the_datas_share_out(fit):
    simulated = fit.process.simulate(like=fit.data, seed=0)
    assert len(simulated) + len(simulated.zeros) == len(fit.data) + len(fit.data.zeros)
    assert simulated.zero_share == pytest.approx(fit.data.zero_share, abs=0.025)
    assert fit.process.simulate(2000, 7, seed=0).zero_share == pytest.approx(fit.data.zero_share, abs=0.025)
    cohort = fit.process.life_cycle(4000, np.random.default_rng(0))
    assert cohort.out_of_work[:, :7].mean() == pytest.approx(fit.data.zero_share, abs=0.025)


def test_forecasts_start_from_the_last_status_and_are_calibrated(fit):
    whole = simulate(periods=8)
    past = whole.where("time < 7")
    ids = past.wide().ids
    out = np.isneginf(fit.process.forecast(past, horizon=1, draws=300, seed=0)).mean("draw").to_numpy()[:, 0]
    last = ids.isin(pd.concat([past.frame, past.zeros]).query("time == 6")["id"])
    was_out = ids.isin(past.zeros.query("time == 6")["id"])
    is_out = ids.isin(whole.zeros.query("time == 7")["id"])
    for group in (last & was_out, last & ~was_out):
        assert out[group].mean() == pytest.approx(is_out[group].mean(), abs=0.05)


def test_the_response_of_nonemployment_matches_simulation(fit):
    process, rng = fit.process, np.random.default_rng(0)
    response = process.impulse_response(0.5, 0.1, age=32, periods=3, of="nonemployment").squeeze()
    start = process.on_grid.quantiles(process.on_grid.in_sample(near=31)[0], 0.5) + process.functions.shift(
        31
    )
    eta = np.repeat(process.quantiles(start, 32, [0.1, 0.5]).to_numpy().T, 40_000, axis=1)
    out = np.zeros(eta.shape, dtype=int)
    for age in (32, 33, 34):
        chances = process.nonemployment(eta.ravel(), age).to_numpy()[np.arange(eta.size), out.ravel()]
        out = (rng.random(40_000) < chances.reshape(eta.shape)).astype(int)
        bad, median = chances.reshape(eta.shape).mean(axis=1)
        assert response.sel(age=age) == pytest.approx(bad - median, abs=0.004)
        eta = process._next(eta, age + 1, rng.random((40_000, 1)))[..., 0]


def test_a_fit_saves_plots_and_says_what_it_found(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.process.nonemployment().equals(fit.process.nonemployment())
    assert "the chance of one without" in " ".join(fit.model.findings(loaded))
    assert all(loaded.plot(name).axes for name in ("nonemployment", "observed_nonemployment"))


def test_what_cannot_be_modelled_is_refused(fit):
    with pytest.raises(bd.DataError, match='zeros="keep"'):
        fit.model.fit(bd.datasets.nlsy())
    with pytest.raises(ValueError, match="method='map'"):
        fit.model.fit(fit.data, method="em")
    with pytest.raises(ValueError, match="nonemployment=True"):
        bd.NonlinearPersistence().prior_centre(make_context(fit.data, "gaps", 2)).nonemployment()


def test_people_who_leave_for_good_are_cautioned():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.3, (600, 1)) + rng.normal(0, 0.2, (600, 9)).cumsum(axis=1)
    y[rng.random(y.shape) < 0.1] = OUT
    y[:90, 1:] = OUT
    with pytest.warns(bd.ModelWarning, match="chance of no earnings 5 years after none"):
        bd.NonlinearPersistence(1, 0, 3, nodes=24, nonemployment=True).fit(as_panel(y), seed=1)


def test_the_optimisers_density_is_that_of_the_pymc_model():
    frame, zeros = (rows.assign(w=1 + rows["id"] % 3) for rows in (simulate(60).frame, simulate(60).zeros))
    panel = bd.Panel(frame, zeros=zeros, weights="w")
    model = bd.NonlinearPersistence(2, 1, 5, individual_effect=True, nodes=12, nonemployment=True)
    context = make_context(panel, "gaps", 1, nonemployment=True)
    likelihood = GridLikelihood(model.prior_centre(context), Spells(panel, context))
    direct, graph = NonlinearDensity(likelihood, model.priors_for(panel)), GraphDensity(model.to_pymc(panel))
    x = direct.mean + 0.05 * np.random.default_rng(0).standard_normal(len(direct.mean))
    assert direct(x)[0] == pytest.approx(graph(x)[0], rel=1e-10)
    np.testing.assert_allclose(direct(x)[1], graph(x)[1], atol=1e-4)
    numerical = [(direct(x + step)[0] - direct(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(direct(x)[1], numerical, rtol=1e-4, atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_forecasts_of_a_man_who_has_stopped_earning(tmp_path, monkeypatch):
    rows = bd.datasets.nlsy().frame.head(1600)
    idle = (rows["id"] % 5 == 3) & (rows["time"] > 1983)
    panel = bd.Panel(rows[~idle], zeros=rows[idle])
    fit = bd.NonlinearPersistence(1, 0, 5, nodes=24, nonemployment=True).fit(panel, seed=1)
    lines = {
        line.get_label(): line.get_xdata().tolist() for line in fit.plot_forecast(13, horizon=3).axes[0].lines
    }
    assert lines["no earnings"] == [1984, 1985, 1986, 1987]
    assert lines["median"] == [1988, 1989, 1990]
    fit.save(path := tmp_path / "fit.nc")
    monkeypatch.setattr(
        sys, "argv", ["bayesdyn", "forecast", str(path), "--draws=200", "--horizon=1", f"--out={path}.csv"]
    )
    with pytest.raises(SystemExit, match="0"):
        main()
    table = pd.read_csv(f"{path}.csv", index_col="id")
    assert not np.isinf(table).any(axis=None)
    assert table["chance_of_no_earnings"][13] > 0.5 > table["chance_of_no_earnings"][17]
