"""A family written outside the package, through public names alone, whose posterior is known in closed form."""

import re
from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesdyn as bd
from bayesdyn.core import bands
from bayesdyn.extend import BayesianModel, Estimate, PersonLoglik, Problem
from bayesdyn.inference.compilation import INTERPRETED


@numba.njit
def line_loglik(beta, y, weights):
    t = np.arange(y.shape[1]) * 1.0
    error = y - beta[0] - beta[1] * t
    gradient = np.array([(weights * error.sum(axis=1)).sum(), (weights * (error * t).sum(axis=1)).sum()])
    return -0.5 * (error**2 + np.log(2 * np.pi)).sum(axis=1), gradient


class LineLoglik(PersonLoglik):
    kernel = staticmethod(line_loglik)


class LineProcess(bd.Process):
    def parameter_dims(self):
        return {"beta": ("term",)}

    def parameter_coords(self):
        return {"term": ["level", "slope"]}

    def outcome(self):
        return "y"

    def person_loglik(self, panel):
        return line_loglik(self.params["beta"], panel.wide().y, panel.person_weights)[0]

    def simulate_like(self, like, rng):
        level, slope = self.params["beta"]
        return like.with_y(level + slope * like.frame["time"] + rng.standard_normal(len(like)))


@bd.register
@dataclass(frozen=True, repr=False)
class Line(BayesianModel):
    methods = ("map", "ols")
    process_type = LineProcess

    def process(self, beta):
        return LineProcess(self, {"beta": beta})

    def default_priors(self, data):
        return {"beta": bd.Prior("Normal", mu=0, sigma=1)}

    def honours(self, method):
        return frozenset({"weights"} if method == "map" else ())

    def problem(self, data, run):
        def build(scope):
            scope.observe(
                "y",
                data.wide().y,
                ("person", "period"),
                {"beta": scope.parameter("beta", self.priors_for(data)["beta"], "term")},
                logp=lambda y, params: LineLoglik().by_person(params["beta"], y, people=y.shape[0]),
                draw=lambda rng, params: self.process(**params).simulate(like=data, seed=rng).wide().y,
                weights=data.person_weights,
            )

        return Problem(build, self.process([0, 0]))

    def estimate_ols(self, data, run, *, fail_above=np.inf):
        beta = np.polyfit(data.frame["time"], data.frame["y"], 1)[::-1]
        return Estimate(self.process(beta), 0.0, ["Too steep."] if beta[1] > fail_above else [])


@pytest.fixture(scope="module")
def panel():
    return Line().process([1, 0.3]).simulate(n=60, periods=5, seed=0)


@pytest.fixture(scope="module")
def exact(panel):
    x = np.column_stack([np.ones(len(panel)), panel.frame["time"]])
    covariance = np.linalg.inv(x.T @ x + np.eye(2))
    return covariance @ x.T @ panel.frame["y"].to_numpy(), np.sqrt(np.diag(covariance))


@pytest.fixture(scope="module")
def posterior(panel):
    return Line().sample(panel, seed=1)


def test_map_and_laplace_match_the_conjugate_posterior(panel, exact):
    fit = Line().fit(panel, seed=1)
    summary = fit.summary()
    assert fit.converged
    assert list(summary.index) == ["beta[level]", "beta[slope]"]
    np.testing.assert_allclose(summary["estimate"], exact[0], atol=1e-5)
    np.testing.assert_allclose(summary["se"], exact[1], rtol=0.1)


def test_nuts_matches_the_conjugate_posterior(posterior, exact):
    summary = posterior.summary()
    assert posterior.converged
    assert (abs(summary["estimate"] - exact[0]) < 0.1 * exact[1]).all()
    np.testing.assert_allclose(summary["se"], exact[1], rtol=0.06)
    assert posterior.idata["log_likelihood"]["y"].shape == (4, 1000, 60)


def test_short_chains_warn_and_a_seed_fixes_them_for_any_cores(panel):
    with pytest.warns(bd.ConvergenceWarning, match="ESS"):
        one, two = (Line().sample(panel, draws=20, tune=30, chains=2, seed=3, cores=c) for c in (1, 2))
    assert not one.converged
    np.testing.assert_array_equal(one.idata["posterior"]["beta"], two.idata["posterior"]["beta"])


def test_a_uniform_band_holds_whole_curves(posterior):
    def curve(process):
        return process.params["beta"][0] + process.params["beta"][1] * np.arange(5)

    draws = posterior.evaluate(curve).values.reshape(-1, 5)

    def inside(band):
        return ((draws >= band["lower"].values) & (draws <= band["upper"].values)).all(axis=1).mean()

    assert inside(posterior.interval(curve, 0.9, uniform=True, draws=None)) == pytest.approx(0.9, abs=0.002)
    assert inside(posterior.interval(curve, 0.9, draws=None)) < 0.85


def test_a_posterior_comes_back_whole(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.idata.equals(posterior.idata)
    assert loaded.provenance == posterior.provenance
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    pd.testing.assert_frame_equal(loaded.data.frame, posterior.data.frame)


def test_priors_can_be_replaced_and_a_misspelt_name_raises(panel):
    tight = Line(priors={"beta": bd.Prior("Normal", mu=5, sigma=1e-4)})
    np.testing.assert_allclose(tight.fit(panel).process.params["beta"], 5, atol=1e-3)
    assert "beta ~ Normal(mu=5, sigma=0.0001)" in str(tight)
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        Line(priors={"bta": bd.Prior("Normal")})


@pytest.mark.parametrize("kind", ["people", "parametric"])
def test_bootstrap_errors_match_the_formula(panel, exact, kind):
    fit = Line().fit(panel, method="ols").bootstrap(300, kind=kind, seed=1)
    np.testing.assert_allclose(fit.summary()["se"], exact[1], rtol=0.25)


def test_a_short_bootstrap_says_how_much_its_intervals_cover(panel):
    normal = np.random.default_rng(0).standard_normal((21, 20_000))
    lower, upper = bands.pointwise_band(normal[1:], 0.95)
    covered = np.mean((lower < normal[0]) & (normal[0] < upper))
    note = Line().fit(panel, method="ols").bootstrap(20, seed=1).notes[-1]
    assert float(re.search(r"covers about (\d+)%", note)[1]) == pytest.approx(100 * covered, abs=2)


def test_failed_replicates_are_counted(panel):
    slope = Line().fit(panel, method="ols").process.params["beta"][1]
    with pytest.warns(bd.ConvergenceWarning, match="replicates failed"):
        fit = Line().fit(panel, method="ols", fail_above=slope + 0.01).bootstrap(30, seed=1)
    assert not fit.converged
    assert fit.n_draws + len(fit.tables["failed replicates"]) == 30


def test_an_interrupted_bootstrap_resumes(panel, tmp_path, monkeypatch):
    fit, calls, refit = Line().fit(panel, method="ols"), [], Line.reestimate
    whole = fit.bootstrap(10, seed=4)

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return refit(*arguments)

    monkeypatch.setattr(Line, "reestimate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.bootstrap(10, seed=4, checkpoint=tmp_path)
    assert fit.bootstrap(10, seed=4, checkpoint=tmp_path).idata.equals(whole.idata)
    assert len(calls) == 11
    with pytest.raises(ValueError, match="another fit"):
        fit.bootstrap(10, seed=5, checkpoint=tmp_path)


def test_a_foreign_family_reports(posterior, tmp_path):
    assert "beta[slope]" in posterior.report(tmp_path / "report.html").read_text("utf-8")


def test_a_value_and_its_gradient_take_one_call_of_the_kernel(panel):
    model = Line().to_pymc(panel)
    function = model.compile_fn([model.logp(), model.dlogp()], point_fn=False, mode=INTERPRETED)
    assert sum(isinstance(node.op, LineLoglik) for node in function.maker.fgraph.apply_nodes) == 1


def test_weights_that_depend_on_the_values_give_the_gradient_of_a_mixture(panel):
    y = panel.wide().y

    beta, at = pt.dvector(), np.array([1.0, 0.3])
    parts = [LineLoglik().by_person(beta + shift, y, people=len(y)) for shift in (-0.2, 0.2)]
    total = pt.logaddexp(*parts).sum()
    mixture = pytensor.function([beta], [total, pytensor.grad(total, beta)], mode=INTERPRETED)
    expected = [(mixture(at + step)[0] - mixture(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(mixture(at)[1], expected, rtol=1e-6)


def weighted(panel):
    weights = np.random.default_rng(0).lognormal(0, 0.8, panel.n_people)
    return bd.Panel(panel.frame.assign(w=weights[panel.person_index]), weights="w")


def test_weighted_draws_have_the_sandwich_errors_of_statsmodels():
    import statsmodels.api as sm

    panel = weighted(Line().process([1, 0.3]).simulate(n=600, periods=5, seed=0))
    frame = panel.frame
    peer = sm.WLS(frame["y"], sm.add_constant(frame["time"]), frame["w"])
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": frame["id"]})
    summary = Line().fit(panel, seed=1).summary()
    np.testing.assert_allclose(summary["estimate"], peer.params, atol=2e-3)
    np.testing.assert_allclose(summary["se"], peer.bse, rtol=0.08)
    with pytest.warns(bd.ModelWarning, match="up to 1.[3-9] times"):
        Line().fit(panel, seed=1, robust=False)


def test_an_estimator_that_would_ignore_weights_refuses_them(panel):
    with pytest.raises(bd.DataError, match="cannot use survey weights"):
        Line().fit(weighted(panel), method="ols")


def test_two_samples_with_one_seed_get_independent_draws(panel):
    halves = [Line().fit(panel.select(np.arange(60) % 2 == k), seed=1) for k in (0, 1)]
    draws = [fit.idata["posterior"]["beta"].values[0, :, 0] for fit in halves]
    assert abs(np.corrcoef(*draws)[0, 1]) < 0.15


def test_a_fit_leaves_the_model_in_context_alone(panel):
    with pm.Model() as own:
        Line().fit(panel, seed=1)
    assert not own.named_vars


@pytest.mark.slow
def test_the_users_own_tools_work(panel, exact):
    import arviz as az

    with Line().to_pymc(panel) as model:
        prior = pm.sample_prior_predictive(300, random_seed=1)
        tree = pm.sample(400, tune=200, chains=2, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(tree, progressbar=False)
        pm.sample_posterior_predictive(tree, extend_inferencedata=True, random_seed=1, progressbar=False)
    assert prior["prior_predictive"]["y"].sel(period=2).std() == pytest.approx(6**0.5, rel=0.1)
    assert tree["posterior_predictive"]["y"].dims == ("chain", "draw", "person", "period")
    assert "beta -> y" in pm.model_to_graphviz(model).source
    fit = Line().from_trace(tree, panel)
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], tree["log_likelihood"]["y"])
    assert (abs(fit.summary()["estimate"] - exact[0]) < 0.2 * exact[1]).all()
    assert az.loo(tree).p == pytest.approx(2, abs=0.6)
    with pytest.raises(ValueError, match="other values of y"):
        Line().from_trace(tree, panel.with_y(panel.frame["y"] + 1))


@dataclass(frozen=True, repr=False)
class Unsigned(Line):
    """The data cannot tell the sign of beta, so the posterior has two peaks with nothing between them."""

    def problem(self, data, run):
        def build(scope):
            scope.observe(
                "y",
                data.wide().y,
                ("person", "period"),
                {"beta": scope.parameter("beta", self.priors_for(data)["beta"], "term")},
                logp=lambda y, params: LineLoglik().by_person(abs(params["beta"]), y, people=y.shape[0]),
                draw=lambda rng, params: data.wide().y,
                weights=data.person_weights,
            )

        return Problem(build, self.process([0, 0]), starts=[{"beta": [1.0, 1.0]}])


def test_a_mean_between_two_peaks_is_cautioned(posterior, panel):
    assert not posterior.cautions
    draws = posterior.result.draws
    signs = xr.DataArray(np.random.default_rng(0).choice([-1, 1], draws.sizes["draw"]), dims="draw")
    with pytest.warns(bd.ModelWarning, match="fits the data worse than a typical draw"):
        Unsigned().from_trace(xr.DataTree.from_dict({"posterior": draws * signs}), panel)


def test_to_arviz_has_every_group(posterior):
    import arviz as az

    tree = posterior.to_arviz(draws=20, seed=1)
    assert {"prior", "prior_predictive", "posterior_predictive", "log_prior", "observed_data"} <= set(
        tree.children
    )
    assert tree["posterior_predictive"]["y"].shape == (4, 5, 60, 5)
    assert (az.psense_summary(tree)["prior"] < 0.05).all()
