"""Ranks, the single index and the sequential estimator."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

import bayesdyn as bd
from bayesdyn.copula import first_stage, sieve_ml
from bayesdyn.copula.copulas import Sieve
from bayesdyn.copula.ranking import rank_panel
from bayesdyn.copula.single_index import TRIM, IndexCriterion
from bayesdyn.data.formula import apply_design, learn_design


def thinned(panel, share=0.15):
    return bd.Panel(panel.frame[np.random.default_rng(0).random(len(panel)) > share])


@pytest.mark.parametrize("effects", [True, False])
def test_ranks_match_a_regression_on_dummies(panel, effects):
    small = thinned(panel.select(panel.wide().ids[:120]))
    frame = small.frame
    dummies = pd.get_dummies(frame[["time", "id"] if effects else ["time"]].astype(str), dtype=float)
    x = np.column_stack([dummies, frame["age"], frame["age"] ** 2])
    residual = frame["y"] - x @ np.linalg.lstsq(x, frame["y"])[0]
    expected = residual.groupby(frame["time"]).transform(lambda r: stats.norm.ppf(r.rank() / (len(r) + 1)))
    fit = bd.RankCopula("gaussian", individual_effects=effects).fit(small)
    np.testing.assert_allclose(fit.process.ranks(small)["rank"], expected, atol=1e-10)
    later = (frame["id"] == frame["id"].shift()) & (frame["time"].diff() == 1)
    assert fit.details["pairs"] == later.sum()
    cubic = np.polyfit(expected.shift()[later], expected[later], 3)[::-1]
    np.testing.assert_allclose(fit.tables["cubic rank regression"]["estimate"], cubic, atol=1e-9)


def test_ties_share_a_rank_whatever_the_order(panel):
    rng = np.random.default_rng(0)
    values, period = rng.integers(6, size=300) + 1e-14 * rng.normal(size=300), rng.integers(3, size=300)
    expected = pd.Series(values.round()).groupby(period).transform(lambda r: r.rank() / (len(r) + 1))
    np.testing.assert_allclose(stats.norm.cdf(first_stage.empirical_ranks(values, period)), expected)
    frame = panel.frame.assign(y=panel.frame["y"].round(1))
    renamed = frame.assign(id=frame["id"].str[::-1]).sample(frac=1, random_state=0)
    one, two = (bd.RankCopula(controls="1").fit(bd.Panel(f)).objective for f in (frame, renamed))
    assert one == pytest.approx(two, abs=1e-6)


def test_the_index_criterion_matches_the_double_sum():
    rng = np.random.default_rng(0)
    person, period = np.nonzero(rng.random((150, 8)) > 0.2)
    w = rng.normal(size=150)[person] + 0.2 * rng.standard_t(3, len(person))
    z = 0.6 * w + 0.8 * rng.normal(size=len(w))
    z[0] = 9.0  # isolated, so trimmed
    criterion = IndexCriterion(z, person, period)
    h_w, h_z = len(z) ** (-1 / 6), len(z) ** (-1 / 6) * z.std()
    near = (
        np.exp(-0.5 * ((w[:, None] - w) / h_w) ** 2)
        * (person[:, None] != person)
        * (period[:, None] != period)
    )
    joint = (near * np.exp(-0.5 * ((z[:, None] - z) / h_z) ** 2)).sum(axis=1)
    kept = joint > TRIM
    assert not kept.all()
    exact = np.log(joint[kept] / near.sum(axis=1)[kept] / (h_z * np.sqrt(2 * np.pi))).mean()
    assert criterion(w) == pytest.approx(exact, abs=1e-5)
    d = rng.normal(size=len(w))
    up, down = (criterion.with_gradient(w + h * d, kept)[0] for h in (1e-4, -1e-4))
    assert criterion.with_gradient(w, kept)[1] @ d == pytest.approx((up - down) / 2e-4, abs=2e-5)


@pytest.mark.parametrize("covariates", [0, 3])
@pytest.mark.parametrize(
    "settings", [{"copula": "gaussian"}, {"copula": "plackett"}, {"degree": 3}, {"innovations": "flexible"}]
)
def test_gradients_match_finite_differences(settings, covariates):
    rng, model = np.random.default_rng(0), bd.RankCopula(**settings)
    past = rng.normal(size=300)
    pairs = sieve_ml.Pairs(
        0.7 * past + 0.7 * rng.normal(size=300),
        past,
        rng.normal(size=(300, covariates)),
        rng.uniform(0, 2, 300),
    )
    pairs.now[0] = 6.3  # beyond the table
    start = sieve_ml.starting_values(model, pairs, 3 if covariates else 1)[0]
    free = {name: value + 0.005 * rng.normal(size=value.shape) for name, value in start.items()}
    steps = sieve_ml.steps_for(model.copula, free)
    gradient = sieve_ml.loglik(model.copula, free, pairs, steps)[1]
    for name, value in free.items():

        def loglik(x, name=name, shape=value.shape):
            return sieve_ml.loglik(model.copula, free | {name: x.reshape(shape)}, pairs, steps)[0]

        numerical = (
            approx_fprime(value.ravel(), loglik, 1e-6) + approx_fprime(value.ravel(), loglik, -1e-6)
        ) / 2
        np.testing.assert_allclose(gradient[name].ravel(), numerical, rtol=1e-4, atol=2e-3)


def test_the_estimate_recovers_the_truth(truth, fit, panel):
    assert fit.converged
    estimated, true = fit.process.ranks(panel), truth.ranks(panel)
    for score in ("marginal_score", "mobility_score"):
        assert estimated[score].corr(true[score]) > 0.97
    at = {"young": {"age": 28, "school": "b"}, "old": {"age": 52, "school": "b"}}
    error = fit.process.mobility([-1, 0, 1], at) - truth.mobility([-1, 0, 1], at)
    assert abs(error).mean() < 0.05
    assert fit.process.copula_loglik(panel).sum() == pytest.approx(-fit.objective, abs=0.05)


def test_plackett_recovers_data_simulated_by_rejection():
    rng, odds = np.random.default_rng(0), 6.0
    u, v, height = rng.random((3, 60_000))
    density = odds * (1 + (odds - 1) * (u + v - 2 * u * v))
    density /= ((1 + (odds - 1) * (u + v)) ** 2 - 4 * odds * (odds - 1) * u * v) ** 1.5
    panel = bd.Panel.from_array(np.column_stack([u, v])[height * odds < density])
    fit = bd.RankCopula("plackett", individual_effects=False).fit(panel)
    assert np.exp(fit.process.params["dependence"][0]) == pytest.approx(odds, rel=0.08)


def test_the_jackknife_removes_most_of_the_bias_of_individual_effects():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1500, 16))
    for t in range(1, 16):
        y[:, t] = 0.5 * y[:, t - 1] + np.sqrt(0.75) * y[:, t]
    panel, model = (
        bd.Panel.from_array(y + rng.normal(size=(1500, 1))),
        bd.RankCopula("gaussian", correct_bias=False),
    )
    plain, corrected = (model.fit(panel, jackknife=j).process.mobility(0).item() for j in (False, True))
    assert plain < 0.42
    assert corrected == pytest.approx(0.5, abs=0.03)


def test_flexible_innovations_beat_plackett_on_people_left_out():
    panel = bd.datasets.nlsy()
    ids = panel.wide().ids
    scores = []
    for settings in ({"innovations": "flexible"}, {"copula": "plackett"}, {}):
        model = bd.RankCopula(individual_effects=False, **settings)
        fits = [model.fit(panel.select(ids[np.arange(545) % 5 != k])) for k in range(5)]
        assert all(fit.converged for fit in fits)
        scores.append(sum(fit.process.loglik(panel.select(ids[k::5])).sum() for k, fit in enumerate(fits)))
    assert scores == sorted(scores, reverse=True)


def test_the_scale_of_y_and_of_time_changes_only_what_it_should(panel):
    model, panel = bd.RankCopula(innovations="flexible", individual_effects=False), thinned(panel)
    frame = panel.frame.drop(columns="age")
    panels = bd.Panel(frame), bd.Panel(frame.assign(y=1e4 * frame["y"] + 5e5, time=2 * frame["time"]))
    one, two = (model.fit(p).process for p in panels)
    np.testing.assert_allclose(one.mobility(), two.mobility(), atol=1e-3)
    shift = frame.groupby("id").size() * np.log(1e4)
    np.testing.assert_allclose(one.loglik(panels[0]) - shift, two.loglik(panels[1]), atol=0.02)
    simulated, y = two.simulate(like=panels[1], seed=0).frame["y"], panels[1].frame["y"]
    assert simulated.std() == pytest.approx(y.std(), rel=0.06)
    assert simulated.mean() == pytest.approx(y.mean(), abs=0.1 * y.std())
    with pytest.raises(bd.DataError, match="period of this process is 2"):
        two.loglik(panels[0])


@pytest.mark.parametrize("kind", ["people", "parametric"])
def test_a_bootstrap_gives_a_difference_its_own_band_and_is_saved(fit, panel, kind, tmp_path):
    boot = fit.bootstrap(5, kind=kind, seed=1)

    def gap(p):
        return p.mobility(0, {"age": 55, "school": "a"}) - p.mobility(0, {"age": 25, "school": "c"})

    band = boot.interval(gap)
    assert boot.n_draws == 5
    assert 0 < band["lower"] < band["upper"] < 0.7
    assert (boot.summary()["se"] > 0).all()
    boot.save(tmp_path / "fit.nc", microdata=False)
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.interval(gap).equals(band)
    pd.testing.assert_series_equal(loaded.process.loglik(panel), fit.process.loglik(panel))


@pytest.mark.parametrize(
    "formula",
    ["poly(age, 3) + school", "bs(age, df=4) + scale(x):C(school)", "C(time) + C(age > 40) + center(x)"],
)
def test_a_formula_means_the_same_on_a_single_row(people, formula):
    design, state = learn_design(formula, people.frame)
    pd.testing.assert_frame_equal(apply_design(formula, state, people.frame.iloc[[77]]), design.iloc[[77]])


def test_every_plot_is_drawn(fit):
    assert {"mobility", "marginal", "scores", "autoregression"} <= set(fit.plot_names)
    for name in fit.plot_names:
        assert all(axes.has_data() for axes in fit.plot(name).axes)


def test_bad_data_are_named_and_dropped_rows_counted(panel):
    frame = panel.frame
    with pytest.raises(bd.DataError, match="Did you mean 'school'"):
        bd.RankCopula(mobility="schol").fit(panel)
    with pytest.raises(bd.DataError, match="at least 3 periods"):
        bd.RankCopula().fit(bd.Panel(frame[frame["time"] < 2002]))
    with pytest.raises(bd.DataError, match="pairs of consecutive periods"):
        bd.RankCopula().fit(bd.Panel(frame[frame["time"].isin([2000, 2002, 2005])]))
    with pytest.raises(bd.DataError, match="the outcome"):
        bd.RankCopula(marginal="y").fit(panel)
    with pytest.raises(ValueError, match="needs copula='sieve'"):
        bd.RankCopula("plackett", "flexible")
    with pytest.warns(bd.DataWarning, match="Dropped 9 rows"):
        fit = bd.RankCopula("gaussian", mobility="x").fit(bd.Panel(frame.assign(x=frame["x"].iloc[9:])))
    assert any("9 rows" in note for note in fit.notes)
    with pytest.warns(bd.ConvergenceWarning, match="could still rise"):
        assert (
            not bd.RankCopula(innovations="flexible", individual_effects=False)
            .fit(bd.datasets.nlsy(), max_iterations=1)
            .converged
        )
    frozen = bd.Panel.from_array(np.arange(100.0)[:, None] + np.arange(4))
    with pytest.warns(bd.ConvergenceWarning, match="never change"):
        bd.RankCopula(individual_effects=False).fit(frozen)


def test_the_sequential_estimator_needs_no_pymc():
    code = (
        "import sys, bayesdyn as bd; p = bd.datasets.nlsy(); "
        "bd.RankCopula(innovations='flexible').fit(p).process.loglik(p); sys.exit('pytensor' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_flexible_innovations_fitted_to_normal_shocks_score_every_new_person():
    truth = bd.ErrorComponents.canonical().process(var_alpha=0.1, var_walk=0.02, var_transitory=0.05)
    model = bd.RankCopula(innovations="flexible", individual_effects=False)
    for seed in range(3):
        process = model.fit(truth.simulate(800, 6, seed=seed)).process
        assert process.params["mixture_sd"][2] < 8 * process.params["mixture_sd"][1]
        assert np.isfinite(process.loglik(truth.simulate(5000, 6, seed=10 + seed))).all()


@pytest.mark.parametrize("correlation", [0.5, 0.8])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
def test_flexible_innovations_gain_no_likelihood_from_the_error_of_the_table(correlation, seed):
    panel = (
        bd.RankCopula("gaussian").process(correlation=correlation, effect_sd=1.3).simulate(1000, 6, seed=seed)
    )
    fit = bd.RankCopula(innovations="flexible", correct_bias=False).fit(panel)
    ranks = rank_panel(panel, fit.process.context, True).z.reshape(1000, 6)
    without_table = Sieve(fit.process.params).log_density(ranks[:, 1:].ravel(), ranks[:, :-1].ravel(), 0.0)
    assert fit.details["copula_loglik"] == pytest.approx(without_table.sum(), abs=0.1)
    assert fit.converged
