"""What the base promises, for every registered model: weights, refits, saving, and the user's own PyMC tools."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn import registry
from bayesdyn.inference.compilation import AS_WRITTEN, INTERPRETED
from bayesdyn.inference.density import GraphDensity

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayesdyn.ConvergenceWarning", "ignore::bayesdyn.ModelWarning"),
]


@cache
def households():
    """A small ragged panel of earnings, consumption and assets, with text ids and whole-number weights."""
    rng = np.random.default_rng(0)
    people, periods = 150, 6
    eta = 0.3 * rng.standard_normal((people, 1)) + 0.15 * rng.standard_normal((people, periods)).cumsum(
        axis=1
    )
    columns = {
        "id": np.char.add("h", np.arange(people).astype(str))[:, None],
        "time": 2000 + np.arange(periods),
        "age": rng.integers(30, 34, (people, 1)) + np.arange(periods),
        "y": eta + 0.2 * rng.standard_normal(eta.shape),
        "c": 0.5 * eta + 0.1 * rng.standard_normal(eta.shape),
        "a": eta + 0.3 * rng.standard_normal(eta.shape).cumsum(axis=1),
        "w": rng.integers(1, 4, (people, 1)),
    }
    frame = pd.DataFrame(
        {name: np.broadcast_to(values, eta.shape).ravel() for name, values in columns.items()}
    )
    return bd.Panel(frame[rng.random(len(frame)) > 0.05])


def small_nonlinear():
    return bd.NonlinearPersistence(1, 0, 3, nodes=24)


def payroll():
    process = bd.InfrequentShocks(fixed={"p_psi": 0, "p_xi": 0}).process(
        p_phi=0.2, sigma_phi=0.05, mu_phi=0.01, p_eta=0.1, sigma_eta=0.3
    )
    panel = process.simulate(150, 48, seed=0)
    return panel.with_y(panel.frame["y"], w=1 + panel.person_index % 3)


CASES = {
    "ErrorComponents": lambda: (bd.ErrorComponents.rip(), households()),
    "PooledComponents": lambda: (bd.ErrorComponents.gmmcovearn(), households()),
    "NonlinearPersistence": lambda: (small_nonlinear(), households()),
    "Consumption": lambda: (bd.Consumption(small_nonlinear().fit(households(), seed=1)), households()),
    "MixtureShocks": lambda: (bd.MixtureShocks(2, 1, nodes=3), households()),
    "JumpDrift": lambda: (bd.JumpDrift(1), households()),
    "PartialInsurance": lambda: (bd.PartialInsurance(stationary=True), households()),
    "RankCopula": lambda: (bd.RankCopula("gaussian", individual_effects=False), households()),
    "InfrequentShocks": lambda: (bd.InfrequentShocks(fixed={"p_psi": 0, "p_xi": 0}), payroll()),
    "LatentMatching": lambda: (bd.LatentMatching.permanent_transitory(permutations=1), households()),
}
IN_PYMC = [name for name in CASES if "map" in getattr(bd, name).methods]


@cache
def case(name):
    return CASES[name]()


def test_every_model_has_a_case():
    assert set(CASES) == set(registry.MODEL_CLASSES)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_bootstraps_saves_loads_and_reports(name, tmp_path):
    model, panel = case(name)
    fit = model.fit(panel, seed=1).bootstrap(3, seed=1)
    assert isinstance(fit.process, model.process_type)
    assert fit.n_draws + len(fit.tables.get("failed replicates", ())) == 3
    fit.cautions.append("A caution to keep.")
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.summary().attrs["cautions"] == fit.cautions
    assert loaded.process.replace().context == fit.process.context
    assert "A caution to keep." in loaded.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", CASES)
def test_weights_are_used_or_refused(name):
    model, panel = case(name)
    weighted = bd.Panel(panel.frame, **panel.settings() | {"weights": "w"})
    if "weights" not in model.honours(model.methods[0]):
        with pytest.raises(bd.DataError, match="cannot use survey weights"):
            model.fit(weighted)
        return
    fit = model.fit(weighted, seed=1)
    assert "count as" in " ".join(fit.notes)
    unweighted = model.fit(panel, seed=1)
    assert not np.allclose(fit.summary()["estimate"], unweighted.summary()["estimate"])


@pytest.mark.parametrize("name", IN_PYMC)
def test_the_weighted_gradient_matches_finite_differences(name):
    model, panel = case(name)
    density = GraphDensity(model.to_pymc(bd.Panel(panel.frame, **panel.settings() | {"weights": "w"})))
    rng = np.random.default_rng(0)
    x = density.start + 0.05 * rng.standard_normal(len(density.start))
    for direction in rng.standard_normal((3, len(x))):
        slope = (density(x + 1e-4 * direction)[0] - density(x - 1e-4 * direction)[0]) / 2e-4
        assert density(x)[1] @ direction == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize("name", IN_PYMC)
def test_a_posterior_works_with_the_tools_of_pymc_and_arviz(name):
    model, panel = case(name)
    with pm.Model() as own:
        fit = model.sample(panel, draws=100, tune=100, chains=2, seed=1)
    assert not own.named_vars
    tree = fit.to_arviz(draws=20, seed=1)
    observed = next(iter(tree["observed_data"].data_vars))
    shape = tree["observed_data"][observed].shape
    assert tree["observed_data"][observed].dims[0] == "person"
    assert tree["posterior_predictive"][observed].shape == (2, 10, *shape)
    assert tree["prior_predictive"][observed].shape == (1, 20, *shape)
    assert az.plot_ppc_dist(tree, num_samples=5).viz["figure"].item().axes

    pymc_model = model.to_pymc(panel)
    assert f"-> {observed}" in pm.model_to_graphviz(pymc_model).source
    trace = tree.filter(lambda node: node.name in (None, "posterior", "sample_stats", "log_prior"))
    pm.compute_log_likelihood(
        trace, model=pymc_model, progressbar=False, compile_kwargs={"mode": INTERPRETED}
    )
    assert trace["log_likelihood"][observed].shape == (2, 100, panel.n_people)
    assert np.isfinite(az.loo(trace).elpd)
    assert np.isfinite(az.psense_summary(trace)[["prior", "likelihood"]].to_numpy()).any()
    adopted = model.from_trace(trace, panel)
    assert adopted.draws_kind == "posterior"
    np.testing.assert_allclose(adopted.summary()["estimate"], fit.summary()["estimate"], atol=1e-6)


@pytest.mark.parametrize("name", IN_PYMC)
def test_two_samples_are_observed_in_one_model_and_share_a_parameter(name):
    model, panel = case(name)
    alone = model.to_pymc(panel)
    start, shared = alone.initial_point(), alone.free_RVs[0]
    value = pm.draw(shared, random_seed=0, mode=AS_WRITTEN)
    with pm.Model() as both:
        level = pm.Normal("level", value, 1e-3)
        for label, part in (("a", panel), ("b", panel.select(np.arange(panel.n_people) % 4 > 0))):
            assert model.observe(label, part, **{shared.name: level}).name == label
        with pytest.raises(ValueError, match="Unknown parameter 'nonsense'"):
            model.observe("c", panel, nonsense=1)
    assert len(both.free_RVs) == 1 + 2 * (len(start) - 1)
    density = GraphDensity(both)
    logp, gradient = density(density.start)
    assert np.isfinite(logp)
    assert np.any(gradient[: np.size(value)] != 0)


@pytest.mark.parametrize(
    "name", [name for name in IN_PYMC if name in ("ErrorComponents", "NonlinearPersistence", "MixtureShocks")]
)
def test_draws_of_the_observed_variable_are_those_of_the_process(name):
    model, panel = case(name)
    process = model.fit(panel, method="map", seed=1).process
    with pm.Model():
        y = model.observe("y", panel, **process.params)
    drawn = pm.draw(y, 30, random_seed=1, mode=AS_WRITTEN)
    simulated = np.array([process.simulate(like=panel, seed=seed).wide().y for seed in range(30)])
    np.testing.assert_array_equal(np.isnan(drawn), np.isnan(simulated))
    for statistic in (lambda y: y[..., -1], lambda y: y[..., 1] - y[..., 0]):
        assert (
            stats.ks_2samp(*(statistic(y).ravel() for y in (drawn, simulated)), nan_policy="omit").pvalue
            > 0.001
        )


COPIES = 4


def with_copies(panel, **design):
    """Each person several times over, which adds no information."""
    frame = panel.frame.assign(family=panel.person_index, half=panel.person_index % 2)
    copies = [frame.assign(id=panel.person_index * COPIES + copy) for copy in range(COPIES)]
    return bd.Panel(pd.concat(copies), **panel.settings() | design)


ESTIMATORS = [
    (name, method) for name in IN_PYMC for method in getattr(bd, name).methods if method not in ("em", "smm")
]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *ESTIMATORS,
        ("PooledComponents", "md"),
        pytest.param(
            "JumpDrift", "smm", marks=pytest.mark.xfail(reason="decay is not identified; 2.9 on a Xeon")
        ),
        pytest.param("LatentMatching", "sample", marks=pytest.mark.long),
    ],
)
def test_errors_follow_the_clusters(name, method):
    model, panel = case(name)

    def errors(**design):
        data = with_copies(panel, **design)
        if method == "sample":
            return model.sample(data, draws=20, chains=2, seed=1).summary()["se"]
        fit = model.fit(data, method=method, seed=1)
        return (fit if fit.n_draws else fit.bootstrap(40, seed=1)).summary()["se"]

    # The prior is not copied, so errors grow by less than the root of the copies where it matters.
    assert 1.4 < (errors(cluster="family", strata="half") / errors()).median() < 2.5


def test_errors_of_simulated_moments_follow_the_clusters():
    model, panel = case("JumpDrift")

    def ratio(panel, errors):
        plain, clustered = (
            model.fit(with_copies(panel, **design), seed=1, n=5000, starts=1)
            for design in ({}, {"cluster": "family", "strata": "half"})
        )
        return (errors(clustered) / errors(plain)).median(), [caution.code for caution in plain.cautions]

    # These households do not identify the decay, whose range then sets the errors of the estimates.
    of_targets, codes = ratio(panel, lambda fit: fit.tables["moments"]["se"])
    assert 1.4 < of_targets < 2.5 and "not_identified" in codes
    own = model.process(arrival=[0.5], decay=[0.3], sd=[0.5]).simulate(150, 6, seed=0)
    assert 1.4 < ratio(own, lambda fit: fit.summary()["se"])[0] < 2.5
