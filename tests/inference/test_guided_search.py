"""A sample guides the search along a ridge, and its curvature is mended where it is nearly flat."""

import numpy as np
import pytest

from bayesdyn.inference import register
from bayesdyn.inference.guided_search import guided_search

SIZE = 40


def curvatures(seed):
    """A true one with three flat directions, and a sample's, in which those may bend the wrong way."""
    rng = np.random.default_rng(seed)
    true = np.diag([0.01, 0.03, 0.1, *rng.uniform(0.7, 1.5, SIZE - 3)])
    noise = 0.015 * rng.normal(size=(SIZE, SIZE))
    return true, true + noise + noise.T


def ridge(precision):
    def density(x):
        straight = x + 0.004 * x[0] ** 2 * np.eye(SIZE)[-1]
        slope = -precision @ straight
        return slope @ straight / 2, slope + 0.008 * x[0] * slope[-1] * np.eye(SIZE)[0]

    return density


@pytest.mark.parametrize("seed", range(5))
def test_the_search_follows_a_curved_ridge_in_few_steps(seed):
    whole, sample = map(ridge, curvatures(seed))

    def stand_in_at(x):
        tilt = whole(x)[1] - sample(x)[1]
        return lambda point: (sample(point)[0] + tilt @ point, sample(point)[1] + tilt)

    start = np.append(100.0, np.full(SIZE - 1, 6.0))
    found, steps = guided_search(whole, stand_in_at, start, np.eye(SIZE), 1e-3, 100)
    assert found.converged and steps <= 30
    assert found.value == -whole(found.x)[0] < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_a_few_exact_directions_give_the_errors_of_the_whole(seed):
    true, sampled = curvatures(seed)
    used = []

    def bends(directions):
        used.append(directions.shape[1])
        return true @ directions

    mended = register._mended(sampled, np.zeros((SIZE, SIZE)), bends)
    np.testing.assert_allclose(np.diag(np.linalg.inv(mended)) ** 0.5, np.diag(true) ** -0.5, rtol=0.1)
    assert sum(used) <= 12
