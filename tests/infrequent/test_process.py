import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.infrequent import kernels
from bayesdyn.infrequent.design import MomentDesign, default_table
from bayesdyn.infrequent.enumeration import enumerate_components
from bayesdyn.infrequent.model_values import encode, evaluate

EDGES = {
    "interior": {},
    "rho 0": {"rho": 0},
    "rho 1": {"rho": 1},
    "always": {"p_phi": 1, "p_psi": 1, "p_eta": 1, "p_xi": 1},
    "never": {"p_phi": 0, "p_eta": 0},
    "transitory only": {"p_phi": 0, "p_psi": 0},
    "lasting only": {"p_eta": 0, "p_xi": 0},
    "no variance": {"sigma_phi": 0, "sigma_xi": 0},
    "only steps": {"sigma_phi": 0, "sigma_xi": 0, "sigma_psi": 0, "sigma_eta": 0},
    "noise": {"sigma_epsilon": 0.05, "mu_xi": -0.2},
    "faint noise": {"sigma_epsilon": 1e-5},
}


def simulate(v, n, periods, rng):
    """Equation 2.1, written apart from the library."""

    def shock(name):
        size = rng.normal(v.get(f"mu_{name}", 0), v[f"sigma_{name}"], (n, periods))
        return (hit := rng.binomial(1, v[f"p_{name}"], (n, periods))), hit * size

    (hit, psi), p = shock("psi"), np.zeros((n, periods))
    p[:, 0] = rng.normal(0, v["sigma_psi"] / np.sqrt(1 - v["rho"] ** 2), n) if v["rho"] < 1 else 0
    for t in range(1, periods):
        p[:, t] = v["rho"] ** hit[:, t] * p[:, t - 1] + psi[:, t]
    noise = rng.normal(0, v.get("sigma_epsilon", 0), (n, periods))
    return shock("phi")[1].cumsum(axis=1) + p + shock("eta")[1] + shock("xi")[1] + noise


def sample_moments(y, x):
    early, late, overlap = y[:, 3] - y[:, 0], y[:, 6] - y[:, 3], y[:, 4] - y[:, 1]
    out = [late.mean(), late.var(), stats.skew(late), stats.kurtosis(late)]
    out += [np.cov(early, other)[0, 1] for other in (overlap, late, y[:, 7] - y[:, 4])]
    out += [np.mean(np.abs(late) < 1e-12), *np.mean(late[:, None] <= x, axis=0)]
    out += [np.mean((early <= a) & (late <= b)) for a in x for b in x]
    out += list(np.mean(late[np.abs(early) <= 0.1, None] <= x, axis=0))
    return [*out, y[:, 3].var() - y[:, 0].var(), np.cov(y[:, 0], y[:, 7] - y[:, 3])[0, 1]]


@pytest.mark.parametrize("edge", EDGES)
def test_every_moment_matches_an_independent_simulation(truth, edge):
    values, x, rng = truth | EDGES[edge], np.array([-0.2, -1e-4, 0.021, 0.2]), np.random.default_rng(0)
    process = bd.InfrequentShocks().process(**values)
    levels = pd.DataFrame({"kind": ["level_var_diff", "level_cov_diff"], "horizon": 3, "lag": [None, 4]})
    parts = [process.growth_moments(3).to_dataarray(), process.autocovariance([1, 3, 4], 3)]
    parts += [process.mass_at_zero(3), process.cdf(x, 3), process.joint_cdf(x, x, 3)]
    parts += [process.conditional_cdf(x, 3, (-0.1, 0.1)), process.moments(levels)]
    model = np.concatenate([np.ravel(part) for part in parts])
    batches = np.array([sample_moments(simulate(values, 5000, 8, rng), x) for _ in range(30)])
    miss = np.abs(batches.mean(axis=0) - model) - 5 * batches.std(axis=0) / np.sqrt(29)
    # Without a stationary law, the limits of the level moments are not those of a walk from zero.
    assert miss[: -2 if edge == "rho 1" else None].max() < 1e-5


def test_rho_of_one_is_the_limit(truth):
    at, near = (bd.InfrequentShocks().process(**truth | {"rho": rho}).moments() for rho in (1, 1 - 1e-9))
    np.testing.assert_allclose(at, near, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_fourier_series_agrees_with_the_listed_components(seed):
    rng = np.random.default_rng(seed)
    theta = np.concatenate(
        [rng.random(4), 10 ** rng.uniform(-1.7, 0, 4), rng.random(1), rng.normal(0, 0.1, 2)]
    )
    theta = np.append(theta, 0.05 * (seed % 2))
    theta[seed % 4] = seed // 4  # a probability of 0 or 1
    k, x = 1 + seed % 3, [-5, -0.3, -1e-4, 0, 0.02, 0.7]
    rows = np.array([[kind, k, at, low, 0.2] for kind, low in ((1, 0), (2, -np.inf), (3, -0.1)) for at in x])
    series, left = kernels.fourier(theta, rows, np.array([1e-9, 13.0]))
    listed = enumerate_components(theta, rows, np.array([0.0, 13.0]))[0]
    assert not left[:, 0].any()
    np.testing.assert_allclose(series[:, 0], listed[:, 0], atol=1e-7, rtol=0)
    np.testing.assert_allclose(series, listed, atol=1e-4, rtol=1e-6)


@pytest.mark.parametrize("change", [{}, {"sigma_epsilon": 0.03}, {"sigma_phi": 0, "sigma_xi": 0}])
def test_gradients_match_finite_differences(truth, change):
    theta = bd.InfrequentShocks().process(**truth | {"mu_phi": 0.0171, "mu_xi": 0.1534} | change)._theta
    table = default_table(MomentDesign(unit=2))
    rows = encode(pd.concat([table, table.head(2).assign(kind="skewness")]))
    slopes = evaluate(theta, rows, True)[:, 1:]
    for j in np.flatnonzero(theta):
        step = 1e-6 * np.eye(12)[j]
        ahead, behind = (evaluate(theta + sign * step, rows, tol=1e-12)[:, 0] for sign in (1, -1))
        np.testing.assert_allclose(slopes[:, j], (ahead - behind) / 2e-6, atol=2e-5, rtol=1e-5)


def test_ever_present_shocks_give_the_bivariate_normal(truth):
    process = bd.InfrequentShocks().process(**truth | EDGES["always"])
    covariance = process.autocovariance([0, 12], 12).values[[[0, 1], [1, 0]]]
    normal = stats.multivariate_normal([12 * truth["mu_phi"]] * 2, covariance)
    assert process.joint_cdf(-0.1, 0.4, 12) == pytest.approx(normal.cdf([-0.1, 0.4]), abs=1e-5)


def test_distribution_functions_are_labelled_and_coherent(process):
    x = np.array([-np.inf, -1, -1e-9, 0, 0.3, np.inf])
    cdf, joint = process.cdf(x, [1, 12]), process.joint_cdf(x, x, 12)
    assert (cdf.dims, joint.dims, process.cdf(0.1, 12).dims) == (("horizon", "x"), ("x1", "x2"), ())
    for margin in (joint[-1], joint[:, -1]):
        np.testing.assert_allclose(margin, cdf.sel(horizon=12), atol=1e-8)
    np.testing.assert_allclose(cdf[:, [0, -1]], [[0, 1]] * 2, atol=1e-8)
    assert process.mass_at_zero() == pytest.approx(0.88 * 0.94 * (0.92 * 0.8) ** 2)
    assert np.isnan(process.conditional_cdf(0, given=(50, 51)))
    still = bd.InfrequentShocks().process(p_phi=0, p_psi=0, p_eta=0, p_xi=0)
    assert still.cdf([-1e-6, 0], 12).values.tolist() == [0, 1]


def test_lemma_2_returns_the_sizes(process, truth):
    table = default_table(MomentDesign())
    given = {k: truth[k] for k in ("p_phi", "p_psi", "p_eta", "p_xi", "sigma_xi", "mu_xi")}
    sizes = bd.infrequent.closed_form_sizes(table.assign(value=process.moments(table).values), **given)
    assert given | sizes == pytest.approx(truth)
    with pytest.raises(bd.DataError, match="Lemma 2 needs"):
        bd.infrequent.closed_form_sizes(table.head(8), **given)


def test_lemma_3_returns_the_probabilities(truth):
    process = bd.InfrequentShocks().process(**truth | EDGES["no variance"] | {"mu_xi": 0.157})

    def jump(function, at):
        return float(function([at - 1e-10, at + 1e-10]).diff("x")[0])

    def after(x):
        return process.conditional_cdf(x, 3, (0, 0))

    found = bd.infrequent.closed_form_probabilities(
        zero=float(process.mass_at_zero(3)),
        zero_twice=float(process.mass_at_zero(6)),
        one_raise=jump(lambda x: process.cdf(x, 3), 0.015),
        up=jump(after, 0.157),
        down=jump(after, -0.157),
        horizon=3,
    )
    assert found == pytest.approx({name: truth[name] for name in found}, abs=1e-6)


def test_simulation_has_the_model_moments(process, moments):
    table = moments.frame
    z = (process.moments(moments).values - table["value"]) / np.sqrt(table["variance"])
    assert np.abs(z[table["weight"] > 0]).max() < 4.5


def test_simulation_copies_a_biennial_panel(process):
    frame = bd.datasets.nlsy().frame
    like = bd.Panel(frame[frame["time"] % 2 == 0].iloc[3:])
    simulated = process.simulate(like=like, seed=0)
    pd.testing.assert_frame_equal(simulated.frame.drop(columns="y"), like.frame.drop(columns="y"))
    assert np.mean(np.diff(simulated.wide().y[1:]) == 0) == pytest.approx(
        process.mass_at_zero().item(), abs=0.05
    )


@pytest.mark.parametrize("rho", [0.5, 1])
def test_the_life_cycle_has_its_stated_moments(truth, rho):
    cohort = bd.InfrequentShocks().process(**truth | {"rho": rho}).life_cycle(8000, np.random.default_rng(0))
    x, (mean, variance, covariance) = cohort.persistent, cohort.exact
    assert (cohort.ages[0], cohort.ages[-1]) == (35, 60)
    assert (x[:, -1].mean(), x[:, -1].var()) == pytest.approx((mean[-1], variance[-1]), rel=0.06)
    assert np.diff(x).var() == pytest.approx(np.mean(variance[1:] + variance[:-1] - 2 * covariance), rel=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: bd.InfrequentShocks(fixed={"rh": 0}), "Did you mean 'rho'"),
        (lambda p: bd.InfrequentShocks(fixed={"rho": 1.2}), "from 0 to 1"),
        (lambda p: bd.InfrequentShocks(fixed={"rho": "high"}), "finite number"),
        (lambda p: bd.InfrequentShocks(bounds={"rho": (0.5, 0.2)}), "rising pair"),
        (lambda p: bd.InfrequentShocks().process(p_phi=0.1), "Give a value for p_psi"),
        (lambda p: bd.InfrequentShocks(fixed={"rho": 0}).process(**p.params), "rho is fixed"),
        (lambda p: p.cdf(0, 10**9), "whole periods"),
        (lambda p: p.cdf(np.nan), "NaN"),
        (lambda p: p.moments(pd.DataFrame({"kind": ["kurt"], "horizon": 1})), "Did you mean 'kurtosis'"),
        (lambda p: p.moments(pd.DataFrame({"kind": ["cdf"], "horizon": 1})), "Row 1 .* 'threshold'"),
        (lambda p: p.moments(pd.DataFrame({"kind": ["autocov"], "horizon": 1})), "Row 1 .* 'lag'"),
    ],
)
def test_mistakes_are_named(process, call, message):
    with pytest.raises(ValueError, match=message):
        call(process)
