"""A sample's curvature is mended where it is nearly flat."""

import numpy as np
import pytest
from scipy import stats

from bayesdyn.inference import register_search

SIZE = 40


def curvatures(seed):
    """A true one with three flat directions, and a sample's, in which those may bend the wrong way."""
    rng = np.random.default_rng(seed)
    true = np.diag([0.01, 0.03, 0.1, *rng.uniform(0.7, 1.5, SIZE - 3)])
    noise = 0.015 * rng.normal(size=(SIZE, SIZE))
    return true, true + noise + noise.T


@pytest.mark.parametrize("seed", range(5))
def test_a_few_exact_directions_give_the_errors_of_the_whole(seed):
    true, sampled = curvatures(seed)
    used = []

    def bends(directions):
        used.append(directions.shape[1])
        return true @ directions

    mended = register_search._mended(sampled, np.zeros((SIZE, SIZE)), bends)
    np.testing.assert_allclose(np.diag(np.linalg.inv(mended)) ** 0.5, np.diag(true) ** -0.5, rtol=0.1)
    assert sum(used) <= 12


@pytest.mark.parametrize("wrong", [-14, -0.001, 0.001])
def test_a_samples_wrong_curvature_is_mended_in_a_few_directions(wrong):
    turn = stats.ortho_group.rvs(100, random_state=0)
    exact = np.linspace(0.5, 2, 100)
    of_whole, of_sample = (1e6 * (turn * values) @ turn.T for values in (exact, [*exact[:-1], wrong]))
    asked = []

    def bends(directions):
        asked.extend(directions.T)
        return of_whole @ directions

    mended = register_search._mended(of_sample, 1e6 * np.eye(100), bends)
    np.testing.assert_allclose(mended, of_whole, atol=1)
    assert len(asked) == 8
