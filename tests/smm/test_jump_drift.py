"""The jump-drift process, against small steps in NumPy and the figures of Kaplan, Moll and Violante."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import bayesdyn as bd
from bayesdyn.jumps.kernels import mean_earnings

AUTHORS_CHAIN = np.array([0.737, 0.212, 15.5, 0.490, 12.2])


def eight_moments(y):
    """As their targets: kurtosis is not excess, and the long change spans four years."""
    short, long = np.diff(y).ravel(), (y[:, 4:] - y[:, :-4]).ravel()
    shapes = [
        value for x in (short, long) for value in (x.var(), np.mean((x - x.mean()) ** 4) / x.var() ** 2)
    ]
    return np.array([y.var(), *shapes, *(np.mean(np.abs(short) < size) for size in (0.1, 0.2, 0.5))])


def by_small_steps(params, people, years, rng, steps=96):
    """Annual log earnings. Each step is sampled at its middle, and a jump falls anywhere in it."""
    arrival, decay, sd = (params[name][:, None] for name in ("arrival", "decay", "sd"))
    size = (len(arrival), people)
    z = sd * rng.standard_normal(size) * np.exp(-decay * rng.exponential(1 / arrival, size))
    totals = np.zeros((people, years))
    for step in range(years * steps):
        z *= np.exp(-decay / steps)
        c, i = np.nonzero(rng.random(size) < 1 - np.exp(-arrival / steps))
        z[c, i] = sd[c, 0] * rng.standard_normal(len(c)) * np.exp(-decay[c, 0] * rng.random(len(c)) / steps)
        totals[:, step // steps] += np.exp(z.sum(axis=0)) / steps
    return np.log(totals)


def by_chain(grid, moves, per_year, rng, people=100_000, years=6):
    state = rng.choice(len(grid), people, p=np.linalg.matrix_power(moves, 20_000)[0])
    cumulative, totals = (
        (np.arange(len(grid))[:, None] + moves.cumsum(axis=1)).ravel(),
        np.zeros((people, years)),
    )
    for period in range(years * per_year):
        totals[:, period // per_year] += np.exp(grid[state])
        state = np.searchsorted(cumulative, state + rng.random(people)) % len(grid)
    return np.log(totals)


def test_a_years_earnings_are_the_integral_of_the_path():
    decay = np.array([9.0, 0.1])
    waits = np.array([[0.2, 0.3, 0.9, 9.0], [3.0, 1.5, 9.0, 9.0]])
    jumps = np.array([[1.0, 4.0, -3.0, 0.0], [0.8, -1.2, 0.0, 0.0]])
    times = np.column_stack([-waits[:, 0], waits[:, 1:].cumsum(axis=1)])

    def earnings(t):
        last = (times <= t).sum(axis=1) - 1
        return np.exp(np.sum(jumps[[0, 1], last] * np.exp(-decay * (t - times[[0, 1], last]))))

    expected = [quad(earnings, year, year + 1, points=[0.3, 1.2, 1.5])[0] for year in range(3)]
    np.testing.assert_allclose(
        mean_earnings(waits[..., None], jumps[..., None], decay, 1.0, 3)[0], expected, rtol=1e-3
    )


def test_a_short_period_has_the_variance_of_an_instant():
    process = bd.JumpDrift().process(arrival=[1, 0.2], decay=[0.5, 0.1], sd=[0.3, 0.5])
    y = process.simulate(like=bd.Panel.from_array(np.zeros((100_000, 2)), per_year=12), seed=1).wide().y
    assert y.var() == pytest.approx(process.variance().sum().item(), rel=0.025)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"arrival": 0}, "positive"),
        ({"decay": -1}, "between"),
        ({"sd": [1, 1, 1]}, "shape"),
        ({"rate": 1}, "Unknown"),
    ],
)
def test_impossible_values_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        bd.JumpDrift().process(**{"arrival": 0.1, "decay": 0.1, "sd": 1} | params)


@pytest.fixture(scope="module")
def calibrated(kmv_targets):
    fit = bd.JumpDrift().fit(kmv_targets, seed=1)
    table = kmv_targets.frame
    return fit, (table["value"] + 3 * (table["kind"] == "kurtosis")).to_numpy(), table["weight"].to_numpy()


@pytest.mark.slow
def test_their_targets_are_matched_in_an_independent_simulation(calibrated):
    fit, targets, weights = calibrated
    misses = (
        eight_moments(by_small_steps(fit.process.params, 100_000, 6, np.random.default_rng(0))) / targets - 1
    )
    assert fit.converged
    assert np.sqrt(np.mean(weights * misses**2)) < 0.02


@pytest.mark.slow
def test_the_quarterly_chain_is_closer_to_the_targets_than_theirs(calibrated):
    fit, targets, _ = calibrated
    chain = fit.process.discretize(33, periods_per_year=4)
    assert chain.grid.size <= 33
    ours = eight_moments(by_chain(chain.grid.values, chain.transition.values, 4, np.random.default_rng(0)))
    assert np.mean(np.abs(ours[:5] / targets[:5] - 1)) < np.mean(np.abs(AUTHORS_CHAIN / targets[:5] - 1))
    exported = chain.to_sequence_jacobian()
    assert exported["pi_e"] @ exported["e_grid"] == pytest.approx(1)


@pytest.mark.slow
def test_the_generator_has_the_annual_moments_of_the_process():
    process = bd.published("kmv2018")
    generator = process.generator()
    np.testing.assert_allclose(generator.sum("next_state"), 0, atol=1e-12)
    assert (generator.values[~np.eye(len(generator), dtype=bool)] >= 0).all()
    ours = eight_moments(
        by_chain(generator["y"].values, expm(generator.values / 24), 24, np.random.default_rng(0))
    )
    exact = eight_moments(process.simulate(200_000, 6, seed=1).wide().y)
    np.testing.assert_allclose(ours[:5], exact[:5], rtol=0.07)
