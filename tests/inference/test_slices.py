"""Draws along a curve, against a density whose every slice is normal."""

import numpy as np
from scipy import stats

from bayesdyn.inference import slices
from bayesdyn.inference.mode import find_mode

NOISE = np.random.default_rng(0).standard_normal((1, 20_000, 2))


def banana(point):
    """t is standard normal, and given t, u is normal with mean t^2 / 2 and s.d. exp(t / 2)."""
    u, t = point
    z = (u - t**2 / 2) * np.exp(-t / 2)
    gradient = [-z * np.exp(-t / 2), -t - 0.5 + z * t * np.exp(-t / 2) + z**2 / 2]
    return -(t**2) / 2 - t / 2 - z**2 / 2, np.array(gradient)


def test_the_draws_have_the_exact_distribution():
    mode = find_mode(banana, np.zeros(2))
    u, t = slices.draws_along(banana, mode, 1, NOISE)[0].T
    for standard in (t, (u - t**2 / 2) * np.exp(-t / 2)):
        assert stats.kstest(standard, "norm").statistic < 0.01


def test_a_slice_without_a_peak_gives_no_draws():
    def cut_off(point):
        return banana(point) if point[1] < 1 else (-np.inf, np.zeros(2))

    assert slices.draws_along(cut_off, find_mode(banana, np.zeros(2)), 1, NOISE) is None
