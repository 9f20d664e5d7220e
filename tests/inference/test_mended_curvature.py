"""A sample's curvature is mended where it is nearly flat."""

import numpy as np
import pytest

from bayesdyn.inference import register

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

    mended = register._mended(sampled, np.zeros((SIZE, SIZE)), bends)
    np.testing.assert_allclose(np.diag(np.linalg.inv(mended)) ** 0.5, np.diag(true) ** -0.5, rtol=0.1)
    assert sum(used) <= 12
