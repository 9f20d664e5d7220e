"""The shared MAP, NUTS, bootstrap and saving, on a model whose posterior is known in closed form."""

from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

import bayesdyn as bd
from bayesdyn.core.estimate import Estimate
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.inference.kernel_op import KernelOp


@numba.njit
def line_loglik(beta, y):
    t = np.arange(y.shape[1]) * 1.0
    error = y - beta[0] - beta[1] * t
    return -0.5 * (error**2 + np.log(2 * np.pi)).sum(axis=1), np.column_stack((error.sum(axis=1), error @ t))


class LineLoglik(KernelOp):
    kernel = staticmethod(line_loglik)

    def make_node(self, beta, y):
        return Apply(self, [pt.as_tensor(beta), pt.as_tensor(y)], [pt.dvector(), pt.dmatrix()])

    def pullback(self, inputs, outputs, cotangents):
        self.require_first_order(cotangents[1:])
        return [cotangents[0] @ outputs[1], grad_not_implemented(self, 1, inputs[1])]


class LineProcess(bd.Process):
    def parameter_dims(self):
        return {"beta": ("term",)}

    def parameter_coords(self):
        return {"term": ["level", "slope"]}

    def outcome(self):
        return "y"

    def person_loglik(self, panel):
        return line_loglik(self.params["beta"], panel.wide().y)[0]

    def simulate_like(self, like, rng):
        level, slope = self.params["beta"]
        return like.with_y(level + slope * like.frame["time"] + rng.standard_normal(len(like)))


@dataclass(frozen=True, repr=False)
class Line(BayesianModel):
    methods = ("map", "ols")
    process_type = LineProcess

    def process(self, beta):
        return LineProcess(self, {"beta": beta})

    def default_priors(self, data):
        return {"beta": bd.Prior("Normal", mu=0, sigma=1)}

    def problem(self, data, run):
        with pm.Model(coords={"term": ["level", "slope"]}) as model:
            beta = self.priors_for(data)["beta"].build("beta", dims="term")
            pm.Potential("y", LineLoglik()(beta, pm.Data("values", data.wide().y))[0])
        return Problem(model, self.process([0, 0]))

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


def test_a_posterior_comes_back_whole(posterior, tmp_path, monkeypatch):
    monkeypatch.setitem(bd._registry.MODEL_CLASSES, "Line", "")
    monkeypatch.setattr(
        bd._registry,
        "resolve",
        lambda name, resolve=bd._registry.resolve: Line if name == "Line" else resolve(name),
    )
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
