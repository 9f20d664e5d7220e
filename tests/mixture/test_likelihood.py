"""The filter against brute force, and its gradient against finite differences."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import bayesdyn as bd
from bayesdyn.inference import kernel_cache
from bayesdyn.mixture.columns import STATES

RICH = {
    "rho": 0.9,
    "sd_initial": 0.3,
    "sd_alpha": 0.25,
    "sd_beta": 0.03,
    "corr_alpha_beta": -0.4,
    "theta": 0.3,
    "chance_persistent": [0.25, 0.75],
    "mean_persistent": [-0.15, 0.05],
    "sd_persistent": [0.35, 0.08],
    "chance_transitory": [0.2, 0.8],
    "mean_transitory": [0.2, -0.05],
    "sd_transitory": [0.4, 0.1],
    "profile": [1.0, 0.05, -0.002],
}


def without(params, *names):
    return {name: value for name, value in params.items() if name not in names}


def gaussian(p, y, eta, epsilon):
    """The log density of one history and its smoothed z, given the mean and s.d. of each eta and epsilon.

    epsilon starts a period before y does.
    """
    t = np.arange(1, len(y) + 1)
    decay = np.tril(p["rho"] ** np.abs(t[:, None] - t))
    echo = np.eye(len(t), len(t) + 1, 1) + p.get("theta", 0) * np.eye(len(t), len(t) + 1)
    of_z = decay * eta[1] ** 2 @ decay.T + np.outer(*[p["sd_initial"] * p["rho"] ** t] * 2)
    slope = p.get("sd_beta", 0) * t
    of_effect = p["sd_alpha"] ** 2 + np.outer(slope, slope)
    of_effect = of_effect + p.get("corr_alpha_beta", 0) * p["sd_alpha"] * (slope + slope[:, None])
    seen = ~np.isnan(y)
    covariance = (of_z + of_effect + echo * epsilon[1] ** 2 @ echo.T)[np.ix_(seen, seen)]
    error = (y - np.polyval(p["profile"][::-1], t) - decay @ eta[0] - echo @ epsilon[0])[seen]
    pull = np.linalg.solve(covariance, error)
    density = -(error @ pull + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return density, decay @ eta[0] + of_z[:, seen] @ pull, of_effect[:, seen] @ pull


def enumerated(p, y, scales=(1.0, 1.0)):
    """The same over every path of the shocks' kinds."""

    def paths(shock, length, scale):
        chance, mean, sd = (np.array(p[f"{part}_{shock}"]) for part in ("chance", "mean", "sd"))
        for kinds in map(list, itertools.product(range(len(chance)), repeat=length)):
            yield np.log(chance[kinds]).sum(), scale * np.array([mean[kinds], sd[kinds]])

    both = itertools.product(
        paths("persistent", len(y), scales[0]), paths("transitory", len(y) + 1, scales[1])
    )
    found = [(a + b, *gaussian(p, y, eta, epsilon)) for (a, eta), (b, epsilon) in both]
    prior, density, z, effect = map(np.array, zip(*found, strict=True))
    total = logsumexp(prior + density)
    return total, np.exp(prior + density - total) @ z, np.exp(prior + density - total) @ effect


def test_the_likelihood_and_the_smoother_equal_enumeration_of_every_path(apart):
    y = apart.careers(RICH, 10, 3, np.random.default_rng(0))[0]
    y[0, 0] = y[1, 1] = np.nan
    p = without(RICH, "sd_beta", "corr_alpha_beta")
    panel = apart.as_panel(y)
    loglik, z, effect = map(np.array, zip(*(enumerated(p, row) for row in y), strict=True))
    exact = bd.MixtureShocks(ma=True, volatility=False, components=64).process(**p)
    np.testing.assert_allclose(exact.loglik(panel), loglik, atol=1e-9)
    np.testing.assert_allclose(exact.smooth(panel)[1:], z[1:], atol=1e-9)
    np.testing.assert_allclose(exact.smooth(panel, "effect")[1:], effect[1:], atol=1e-9)
    coarser = (bd.MixtureShocks(ma=True, volatility=False, components=count) for count in (1, None, 16))
    errors = [np.linalg.norm(model.process(**p).loglik(panel) - loglik) for model in coarser]
    assert errors[0] > errors[1] > errors[2]


def test_own_volatility_equals_quadrature_over_enumerations(apart):
    p = without(RICH, "theta", "sd_beta", "corr_alpha_beta") | {"chance_persistent": [0.2, 0.3, 0.5]}
    p |= {"mean_persistent": [-0.2, 0.1, 0.02], "sd_persistent": [0.5, 0.2, 0.05]}
    y = np.array([[1.2, 0.4], [1.0, 1.02], [2.0, 2.3]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    given = [[enumerated(p, row, np.exp([0.3 * u, 0.5 * u]))[0] for u in nodes] for row in y]
    expected = logsumexp(given, b=weights / weights.sum(), axis=1)
    for count, error in ((None, 0.01), (41, 1e-4)):
        model = bd.MixtureShocks(3, 2, nodes=count)
        process = model.process(**p, volatility_persistent=0.3, volatility_transitory=0.5)
        np.testing.assert_allclose(process.loglik(apart.as_panel(y)), expected, atol=error)


@pytest.mark.parametrize("every", [1, 2])
def test_normal_shocks_give_the_kalman_likelihood_with_gaps_late_entry_and_biennial_waves(apart, every):
    rng = np.random.default_rng(1)
    y = apart.careers(RICH, 21, 30, rng)[0]
    age = np.arange(30)
    y[(age < rng.integers(20, size=(21, 1))) | (rng.random(y.shape) < 0.2) | (age % every > 0)] = np.nan
    p = {
        name: value
        for name, value in RICH.items()
        if not name.endswith(("persistent", "transitory", "theta"))
    }
    process = bd.MixtureShocks(1, 1, slope=True, volatility=False).process(
        **p, sd_persistent=0.15, sd_transitory=0.2
    )
    shocks = np.outer([0, 0.15], np.ones(30)), np.outer([0, 0.2], np.ones(31))
    panel = apart.as_panel(y)
    assert panel.step == every
    np.testing.assert_allclose(process.loglik(panel), [gaussian(p, row, *shocks)[0] for row in y], atol=1e-9)


def test_a_period_without_earnings_has_the_chance_of_the_logit(apart):
    p = {"rho": 0.9, "sd_initial": 0.5, "sd_persistent": 0.2, "sd_transitory": 0.3, "sd_propensity": 1.2}
    process = bd.MixtureShocks(1, 1, volatility=False, long_spells=True).process(
        **p, nonemployment=[-1, 0.2, -4, -1, 2]
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    z = np.hypot(0.9 * 0.5, 0.2) * nodes[:, None]
    out = expit(-1 + 0.2 - 5 * z + 1.2 * nodes)
    weights = np.outer(weights, weights) / (2 * np.pi)
    expected = [np.sum(weights * (1 - out) * stats.norm.pdf(-0.3, z, 0.3)), np.sum(weights * out)]
    likelihood = process.filter(apart.as_panel(np.array([[-0.3], [-np.inf]])))
    np.testing.assert_allclose(np.exp(likelihood.loglik(process.params)), expected, atol=1e-4)


def test_the_last_status_is_integrated_over_in_a_gap(apart):
    process = bd.MixtureShocks(1, 1, volatility=False, long_spells=True).process(
        rho=0, sd_persistent=0, sd_transitory=1, nonemployment=[-1, 0, 0, 0, 2.5]
    )
    enter, stay = expit(-1), expit(1.5)
    expected = enter * (stay * (1 - stay) + (1 - stay) * (1 - enter)) * stats.norm.pdf(0)
    found = process.loglik(apart.as_panel(np.array([[-np.inf, np.nan, 0], [0, 0, 0]])))
    assert np.exp(found.iloc[0]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [bd.MixtureShocks(3, 1, ma=True, components=2), bd.MixtureShocks(long_spells=True, nodes=3)],
    ids=repr,
)
def test_the_gradient_in_every_entry_of_the_table_equals_finite_differences(apart, model):
    rng = np.random.default_rng(2)
    y = apart.careers(apart.BENCHMARK, 11, 10, rng)[0]
    y[(np.arange(10) < rng.integers(8, size=(11, 1))) | (rng.random(y.shape) < 0.2)] = np.nan
    counts = {"persistent": model.persistent_normals, "transitory": model.transitory_normals}
    values = {f"chance_{shock}": 1 / count for shock, count in counts.items()}
    values |= {"nonemployment": 0} if model.nonemployment else {}
    process = model.process(rho=0.9, sd_persistent=1, sd_transitory=1, **values)
    likelihood = process.filter(apart.as_panel(y))
    rows = rng.uniform(0.2, 0.7, likelihood.table(process.params).shape)
    assert rows.shape[1] > STATES
    weights = rng.random(len(likelihood.careers.y))
    steps = np.eye(rows.size).reshape(-1, *rows.shape)
    scores = np.transpose(
        [likelihood.run(rows + 1e-6 * e).loglik - likelihood.run(rows - 1e-6 * e).loglik for e in steps]
    )
    found = likelihood.run(rows, weights, jacobian=steps.transpose(1, 2, 0))
    np.testing.assert_allclose(found.scores, weights[:, None] * scores / 2e-6, atol=1e-6)
    np.testing.assert_allclose(found.gradient.ravel(), weights @ scores / 2e-6, atol=1e-5)


def test_a_series_before_the_sample_and_partial_years_enter_the_likelihood(apart):
    p = {"rho": 0.95, "sd_initial": 0.2, "sd_alpha": 0.1, "profile": [0, 0, 0]}
    model = bd.MixtureShocks(1, 1, volatility=False, partial_years=True, varying={"persistent": "recession"})
    slopes = {"sd_persistent_on": np.log(2), "persistent_on": -0.1, "mean_partial": [0, 0, -0.5, -0.3]}
    process = model.process(**p, **slopes, sd_persistent=0.1, sd_transitory=0.2, sd_partial=[0, 0, 0.4, 0])
    y = np.r_[np.full(8, np.nan), 0.1, -0.7, np.nan, -0.6, 0.2]
    years = pd.RangeIndex(1960, 2000)
    panel = apart.as_panel(y[None], born=1945).with_series(
        pd.Series(years.isin(apart.RECESSIONS), years, name="recession")
    )
    slump = np.isin(1970 + np.arange(13), apart.RECESSIONS)
    epsilon = np.outer([0, 0.2], np.ones(14))
    epsilon[:, 10], epsilon[0, 12] = (-0.5, np.hypot(0.2, 0.4)), -0.3
    expected = gaussian(p, y, np.array([-0.1 * slump, 0.1 * 2.0**slump]), epsilon)[0]
    assert process.loglik(panel).item() == pytest.approx(expected, abs=1e-9)


def test_an_outlier_has_a_finite_likelihood(apart):
    process = bd.MixtureShocks(1, 1, volatility=False).process(rho=0, sd_persistent=0, sd_transitory=0.01)
    y = np.array([[0.0, 5.0]])
    assert process.loglik(apart.as_panel(y)).item() == pytest.approx(stats.norm.logpdf(y, 0, 0.01).sum())


def test_the_cache_stamp_follows_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_ROOT", tmp_path)
    (package := tmp_path / "bayesdyn" / "family").mkdir(parents=True)
    (package / "kernel.py").write_text("from bayesdyn.family import step")
    (package / "step.py").write_text("from bayesdyn.family.leaf import X")
    stamps = set()
    for value in (1, 2):
        (package / "leaf.py").write_text(f"X = {value}")
        stamps.add(kernel_cache.stamp.__wrapped__(package / "kernel.py"))
    assert len(stamps) == 2
