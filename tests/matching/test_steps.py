"""The two steps, each against a general solver."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial.distance import cdist

from bayesdyn.matching import constraints, draws, estimator, monotone, transport, windows


def cost(z, y, column):
    assert sorted(column) == list(range(len(y)))
    return ((z - y[column]) ** 2).sum()


def optimum(z, y):
    return cost(z, y, linear_sum_assignment(cdist(z, y, "sqeuclidean"))[1])


@pytest.mark.parametrize("kind", ["normal", "ties", "outliers", "tiny", "constant"])
@pytest.mark.parametrize(("n", "outcomes"), [(2, 2), (16, 3), (17, 2), (60, 1), (250, 3)])
def test_warm_matching_reaches_scipys_optimum(kind, n, outcomes):
    rng = np.random.default_rng(n)
    y, z = rng.standard_cauchy((2, n, outcomes)) if kind == "outliers" else rng.normal(size=(2, n, outcomes))
    scale = 1e-7 if kind == "tiny" else 1.0
    y = {"ties": y.round(), "constant": 0 * y}.get(kind, y) * scale
    match = transport.matcher(y, rng)
    for move in (0, 1, 0.1, 1e-3, 0):
        z = z + move * rng.normal(size=z.shape)
        now = (z.round() if kind == "ties" else z) * scale
        assert cost(now, y, match(now)) == pytest.approx(optimum(now, y), rel=1e-10, abs=0)


def test_batches_never_lose_ground_and_come_near_the_optimum():
    rng = np.random.default_rng(0)
    y, z = rng.laplace(size=(900, 3)), rng.normal(size=(900, 3))
    match = transport.matcher(y, rng, exact_limit=100)
    costs = [cost(z, y, match(z)) for _ in range(12)]
    assert (np.diff(costs) <= 1e-9).all()
    assert optimum(z, y) < costs[0]
    assert costs[-1] < 1.02 * optimum(z, y)


def inequalities(n, bounds):
    """Rows G and limits h of G x <= h."""
    level, first, second = (np.diff(np.eye(n), order, axis=0) for order in range(3))
    parts = [(level, bounds[0]), (-level, bounds[0]), (-first, -bounds[1]), (first, bounds[2])]
    parts += [(second, bounds[3]), (-second, bounds[3])]
    return np.vstack([g for g, _ in parts]), np.concatenate([np.full(len(g), min(h, 1e6)) for g, h in parts])


@pytest.mark.parametrize(
    "constraint", ["none", "weak", "strong", "rule", (0.8, 0.3, 3.0, 20.0), (9, 0, 2, 1e9)]
)
@pytest.mark.parametrize("seed", range(3))
def test_update_equals_a_general_solver(constraint, seed):
    rng = np.random.default_rng(seed)
    loadings, n, points = np.array([[1, 1, 0], [1, 0, -0.7]]), 27, 12
    slots = np.arange(n) * points // n
    index, weight = np.array([rng.permutation(slots) for _ in range(3)]), np.bincount(slots).astype(float)
    design = np.hstack([np.kron(np.eye(points)[index[k]], loadings[:, [k]]) for k in range(3)])
    y = design @ np.sort(rng.lognormal(size=(3, points))).ravel() + rng.normal(size=2 * n)
    bounds = constraints.bounds(constraint, np.ones(3), points)
    x = np.array([monotone.project(np.zeros(points), weight, b) for b in bounds])
    residual = (y - design @ x.ravel()).reshape(n, 2)
    total = monotone.update(residual, loadings, index, weight, bounds, x, 5000, 1e-15)
    g, h = inequalities(points, bounds[0])
    g, h, mean = np.kron(np.eye(3), g), np.tile(h, 3), np.kron(np.eye(3), weight)
    reference = minimize(
        lambda v: (((design @ v - y) ** 2).sum() / 100, design.T @ (design @ v - y) / 50),
        np.zeros(3 * points),
        jac=True,
        method="SLSQP",
        constraints=[
            {"type": "ineq", "fun": lambda v: h - g @ v, "jac": lambda v: -g},
            {"type": "eq", "fun": lambda v: mean @ v, "jac": lambda v: mean},
        ],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert total == pytest.approx(100 * reference.fun, rel=1e-7)
    assert total == pytest.approx((residual**2).sum())
    np.testing.assert_allclose(x.ravel(), reference.x, atol=1e-3)
    assert (g @ x.ravel() <= h + 1e-9).all()


@pytest.mark.parametrize("constraint", ["weak", "strong", "rule"])
def test_long_projection_is_feasible_and_no_feasible_point_is_nearer(constraint):
    rng, n = np.random.default_rng(1), 2000
    weight, bounds = np.ones(n), constraints.bounds(constraint, np.ones(1), n)[0]
    target = np.sort(rng.standard_t(2, n)) + rng.normal(size=n)
    x = monotone.project(target, weight, bounds)
    assert abs(x.mean()) < 1e-9 and np.abs(x).max() <= bounds[0] + 1e-9
    assert bounds[1] - 1e-12 <= np.diff(x).min() <= np.diff(x).max() <= bounds[2] + 1e-12
    assert np.abs(np.diff(x, 2)).max() <= bounds[3] + 1e-12
    for size in (0.01, 0.1, 1, 10):
        other = monotone.project(target + size * rng.normal(size=n), weight, bounds)
        assert (target - x) @ (other - x) < 1e-8 * (target @ target)


@pytest.mark.parametrize(
    "options", [{}, {"constraint": "strong"}, {"repeats": 2}, {"exact_limit": 50}, {"points": 70}]
)
def test_objective_never_rises(options):
    loadings = windows.loadings(4, 1.0)
    y = np.random.default_rng(2).laplace(size=(300, 5)) @ loadings.T
    problem = estimator.MatchingProblem(y, loadings, tolerance=1e-6, **options)
    trace = estimator.solve(problem, np.random.SeedSequence(0)).trace
    assert len(trace) > 4 and trace[-1] < trace[0]
    assert np.diff(trace).max() < 1e-12


def test_balanced_permutations_are_uniform_and_leave_less_dependence():
    rng = np.random.default_rng(0)
    sets = {b: np.array([draws.permutations(3, 100, rng, b) for _ in range(200)]) for b in (True, False)}
    assert (np.sort(sets[True]) == np.arange(100)).all()
    assert sets[True][:, :, 0].mean() == pytest.approx(49.5, abs=4)
    chance = {b: np.std([np.corrcoef(ranks)[0, 1] for ranks in sets[b]]) for b in sets}
    assert chance[False] == pytest.approx(0.1, abs=0.015)
    assert chance[True] < chance[False] / 2


def test_only_starts_within_the_margin_of_the_best_are_pooled():
    ends = [
        estimator.MatchingSolution(np.full((1, 2), x), np.array([v]), True)
        for x, v in [(9, 2), (1, 1), (3, 1.1)]
    ]
    assert estimator.pool(ends, np.array([5, 0.2, 5])).x.tolist() == [[2, 2]]
    assert estimator.pool(ends, np.zeros(3)).x.tolist() == [[1, 1]]


def test_rule_is_tight_for_a_normal_cut_at_its_outer_percentiles():
    from scipy.stats import norm

    x = norm.ppf(np.linspace(0.01, 0.99, 9801))
    found = [x.max(), np.diff(x).min(), np.diff(x).max(), np.diff(x, 2).max()]
    np.testing.assert_allclose(
        constraints.bounds("rule", np.ones(1), 9999)[0] / [2, 0.5, 2, 2], found, rtol=0.03
    )
