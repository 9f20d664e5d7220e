"""The coordinates in which the mixture's posterior is drawn."""

import numpy as np
import pytest
from scipy import optimize

from bayesdyn.inference.mode import find_mode
from bayesdyn.mixture.variance_share import VarianceShare


def trade_off(x):
    """Two half-normal s.d.s whose squares add up to 1, and a third parameter that follows the first square."""
    rho, first, second = x[0], *np.exp(2 * x[1:])
    total, follows = (first + second - 1) / 0.05, (rho - first) / 0.1
    value = x[1] + x[2] - (first + second + total**2 + follows**2) / 2
    in_squares = -0.5 - total / 0.05 + np.array([follows / 0.1, 0])
    return value, np.array([-follows / 0.1, *(1 + 2 * np.exp(2 * x[1:]) * in_squares)])


@pytest.fixture(scope="module")
def straight():
    mode = find_mode(trade_off, np.zeros(3))
    return VarianceShare(trade_off, mode.x, mode.factor, 1, 2)


def test_the_gradient_is_right_and_the_jacobian_constant(straight):
    for point in straight.centre + np.random.default_rng(0).normal(size=(5, 3)):
        slopes = optimize.approx_fprime(point, lambda w: straight(w)[0])
        np.testing.assert_allclose(straight(point)[1], slopes, rtol=1e-4, atol=1e-2)
        assert abs(np.linalg.det(optimize.approx_fprime(point, straight.points))) == pytest.approx(
            0.5, rel=1e-5
        )


def test_normal_draws_stay_on_the_trade_off(straight):
    noise = np.random.default_rng(0).normal(size=(4000, 3))
    rho, first, second = straight.points(straight.centre + noise @ straight.factor.T).T
    total, follows = np.exp(2 * first) + np.exp(2 * second), rho - np.exp(2 * first)
    np.testing.assert_allclose([total.mean(), total.std()], [1, 0.05], atol=0.005)
    np.testing.assert_allclose([follows.mean(), follows.std()], [0, 0.1], atol=0.01)
