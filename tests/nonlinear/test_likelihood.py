"""The grid likelihood against quadrature, a closed form and finite differences."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesdyn as bd
from bayesdyn.nonlinear import kernels, projection
from bayesdyn.nonlinear.context import make_context
from bayesdyn.nonlinear.quantile_functions import BLOCKS
from bayesdyn.nonlinear.spells import Spells


def pdf(x, knots, rates):
    """The density of a quantile function, written apart from the package."""
    x, mass = np.asarray(x, dtype=float), 1 / (len(knots) + 1)
    out = np.where(x <= knots[0], mass * stats.expon.pdf(knots[0] - x, scale=1 / rates[0]), 0.0)
    out = out + np.where(x > knots[-1], mass * stats.expon.pdf(x - knots[-1], scale=1 / rates[1]), 0.0)
    for low, high in pairwise(knots):
        out = out + mass * ((x > low) & (x <= high)) / (high - low)
    return out


@pytest.mark.parametrize("seed", range(4))
def test_projection_equals_quadrature_of_hats(seed):
    rng = np.random.default_rng(seed)
    grid, rates = np.sort(rng.uniform(-1, 1, 6)), rng.uniform(1, 6, 2)
    knots = np.sort(rng.normal(rng.uniform(-1.5, 1.5), rng.uniform(0.05, 1), 4))
    expected = [
        integrate.quad(
            lambda x, hat=hat: np.interp(x, grid, hat) * pdf(x, knots, rates),
            -30,
            30,
            points=[*grid, *knots],
            limit=200,
        )[0]
        for hat in np.eye(6)
    ]
    np.testing.assert_allclose(projection.project(knots[None], rates, grid)[0], expected, atol=1e-8)


SPREAD, TAILS = np.array([-0.3, 0.0, 0.2]), [3.0, 4.0]
TINY = {
    "initial": [2 * SPREAD],
    "transition": [SPREAD, [0.7, 0.8, 0.75], [0.01, 0.0, 0.02]],
    "epsilon": [0.8 * SPREAD],
    **{f"{block}_tails": TAILS for block in BLOCKS},
}


@pytest.mark.parametrize("y", [[0.2, -0.4, 0.1], [0.9, np.nan, -0.3]])
def test_likelihood_and_smoother_equal_brute_force_also_over_a_gap(y):
    process = bd.NonlinearPersistence(2, 0, 3, nodes=400).process(**TINY)
    x = np.linspace(-5, 5, 2501)
    move = np.array([pdf(x, np.sort(np.array([1, e, e * e - 1]) @ TINY["transition"]), TAILS) for e in x])
    move /= move.sum(axis=1, keepdims=True)
    noise = [np.ones_like(x) if np.isnan(v) else pdf(v - x - 1e-9, 0.8 * SPREAD, TAILS) for v in y]
    start = pdf(x, 2 * SPREAD, TAILS)
    middle = ((start / start.sum() * noise[0]) @ move) * noise[1] * (move @ noise[2])
    panel = bd.Panel.from_array([y], step=1)
    assert process.loglik(panel).item() == pytest.approx(np.log(middle.sum()), abs=0.01)
    assert process.smooth(panel)[0, 1].item() == pytest.approx(middle @ x / middle.sum(), abs=0.003)


@pytest.mark.parametrize("effect", [False, True])
def test_many_knots_approach_the_gaussian_likelihood(effect):
    z, rate, zero = stats.norm.ppf(np.arange(1, 50) / 50), 2.75, np.zeros(49)
    sds = {"initial": 0.8, "transition": 0.4, "epsilon": 0.3} | ({"effect": 0.5} if effect else {})
    params = {block: [sd * z] for block, sd in sds.items()} | {
        f"{b}_tails": [rate / sd] * 2 for b, sd in sds.items()
    }
    params["transition"].append(zero + 0.8)
    params.get("effect", []).extend([zero, zero])
    process = bd.NonlinearPersistence(1, 0, 49, effect).process(**params)
    loadings = np.tril(0.8 ** np.subtract.outer(np.arange(5), np.arange(5))) * [0.8, 0.4, 0.4, 0.4, 0.4]
    covariance = loadings @ loadings.T + 0.09 * np.eye(5) + 0.25 * effect
    y = np.random.default_rng(0).multivariate_normal(np.zeros(5), covariance, 300)
    y[::2, 2] = np.nan
    exact = [
        stats.multivariate_normal(cov=covariance[s][:, s]).logpdf(row[s])
        for row, s in zip(y, ~np.isnan(y), strict=True)
    ]
    assert np.abs(process.loglik(bd.Panel.from_array(y)) - exact).mean() < 0.03
    np.testing.assert_allclose(np.cov(process.simulate(40_000, 5, seed=0).wide().y.T), covariance, atol=0.03)

    past = y[1:40:2, :3]
    slopes = np.linalg.solve(covariance[:3, :3], covariance[:3, 3:])
    future = process.forecast(bd.Panel.from_array(past), horizon=2, draws=4000, seed=0)
    np.testing.assert_allclose(future.mean("draw"), past @ slopes, atol=0.04)
    variance = np.diag(covariance[3:, 3:] - covariance[3:, :3] @ slopes)
    np.testing.assert_allclose(future.var("draw").mean("person"), variance, rtol=0.04)


@pytest.fixture(scope="module")
def ragged():
    return bd.read_panel(bd.datasets.nlsy().frame.sample(frac=0.7, random_state=0))


def test_the_pymc_gradient_matches_finite_differences_and_the_process(ragged):
    from bayesdyn.inference.density import GraphDensity

    spec = bd.NonlinearPersistence(nodes=24)
    model, rng = spec.to_pymc(ragged), np.random.default_rng(0)
    density = GraphDensity(model)
    x = density.start + 0.05 * rng.standard_normal(len(density.start))
    steps = 1e-6 * np.eye(len(x))
    numerical = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(density(x)[1], numerical, rtol=1e-4, atol=1e-3)
    template = spec.prior_centre(make_context(ragged, "gaps", 2))
    process = template.with_params(density.constrain(x, list(template.params)))
    assert process.loglik(ragged).sum() == pytest.approx(density(x)[0] - density.prior(x)[0], rel=1e-10)


@pytest.mark.parametrize(
    ("effect", "zeros", "rate"), [(False, False, 4), (True, True, 4), (False, False, 60)]
)
def test_the_weighted_gradient_matches_finite_differences(effect, zeros, rate):
    """At the highest rate some moves are so unlikely that single precision could not hold their gradient."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.8, (30, 5))
    y[:, 1:4][rng.random((30, 3)) < 0.3] = np.nan
    out = zeros & (rng.random(y.shape) < 0.25)
    out[:, 2] = False
    rows = pd.DataFrame({"id": np.repeat(range(30), 5), "time": np.tile(range(5), 30), "y": y.ravel()})
    rows["age"] = 30 + rows["time"] + rows["id"] % 2
    panel = bd.Panel(rows[~out.ravel()].dropna(), zeros=rows[out.ravel()])
    context = make_context(panel, "gaps", 1, zeros) | ({"propensity_nodes": 2} if zeros else {})
    spells = Spells(panel, context)
    ages, grid = len(spells.ages), np.linspace(-2, 2, 9)
    effects = np.linspace(-0.6, 0.6, 4) if effect else np.zeros(1)
    shares = rng.dirichlet(np.ones(3 if zeros else 1))
    propensities = context.get("propensity_nodes", 1)
    groups = np.array([0, 2, ages] if zeros else [0, ages])

    def knots(centres, versions=3 if zeros else 1):
        return centres[:, None] + np.sort(rng.normal(0, 0.2, (versions, len(centres), 3)))

    parameters = [
        knots(np.zeros(ages)),
        knots(np.tile(0.8 * grid, ages)),
        knots(np.zeros(ages)),
        knots(np.zeros(ages * 9), int(effect)),
        rate * rng.uniform(1, 1.5, (3 + effect, len(shares), len(groups) - 1, 2)),
        rng.uniform(0.1, 0.7, (propensities, ages * zeros, 3, 9)),
        rng.uniform(0.1, 0.7, (2 * propensities + 1, propensities)),
    ]
    data = (spells.y, grid, effects, shares, groups, *spells.schedule(len(effects)))
    weights = rng.uniform(0, 2, len(spells.ids))
    values, *gradients = kernels.loglik_and_gradient(*parameters, *data, weights)
    alone, *none = kernels.loglik_and_gradient(*parameters, *data, 0 * weights)
    assert np.array_equal(alone, values) and not any(gradient.any() for gradient in none)
    for position, gradient in enumerate(gradients):
        for direction in rng.standard_normal((3, *gradient.shape)):
            totals = []
            for step in (1e-7, -1e-7):
                moved = [p + step * direction if i == position else p for i, p in enumerate(parameters)]
                totals.append(kernels.loglik_and_gradient(*moved, *data, 0 * weights)[0] @ weights)
            assert np.sum(gradient * direction) == pytest.approx(
                (totals[0] - totals[1]) / 2e-7, rel=1e-4, abs=1e-4
            )


def test_a_persons_likelihood_does_not_depend_on_who_else_is_in_the_panel(ragged):
    process = bd.NonlinearPersistence().prior_centre(make_context(ragged, "gaps", 2))
    assert len(Spells(ragged, process.context).schedule().blocks) > 2
    together = process.loglik(ragged)
    for person in together.index[::60]:
        assert process.loglik(ragged.select([person])).item() == pytest.approx(together[person], rel=1e-10)


def test_quantiles_cannot_cross_and_epsilon_has_mean_zero(ragged):
    centre = bd.NonlinearPersistence().prior_centre(make_context(ragged, "gaps", 2))
    rng = np.random.default_rng(0)
    process = centre.with_params(
        {k: v + 0.1 * rng.standard_normal(v.shape) for k, v in centre.params.items()}
    )
    assert (process.quantiles(eta=np.linspace(-50, 50, 201)).diff("tau_shock") > 0).all()
    density = process.density(np.linspace(-8, 10, 40_001))
    np.testing.assert_allclose(density.integrate("x"), 1, atol=0.01)
    assert abs((density * density["x"]).integrate("x").sel(component="epsilon")) < 1e-3
