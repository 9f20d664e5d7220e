"""EM says when the data are of a kind on which its bands fail."""

import numpy as np
import pytest

import bayesdyn as bd
from benchmarks.calibration import designs
from benchmarks.calibration.nonlinear import BEND, earnings


@pytest.mark.parametrize("design", [designs.RAGGED, designs.LATE], ids=lambda design: design.name)
def test_fat_tails_are_cautioned_and_normal_ones_are_not(design):
    rng = np.random.default_rng(0)
    eta, epsilon, experience = earnings(rng, design, BEND)
    panel = designs.to_panel(rng, eta + epsilon, design, experience)
    fit = bd.NonlinearPersistence().fit(panel, method="em", seed=0, starts=1, iterations=20, sweeps=2)
    assert any("fat-tailed" in caution for caution in fit.cautions) == design.fat_tails


def test_the_kurtosis_is_that_of_the_weighted_population():
    """People with fat tails are a third of this sample, but a thousandth of the population."""
    rng = np.random.default_rng(0)
    eta, epsilon, _ = earnings(rng, designs.CLEAN, 0.0)
    rare = np.arange(len(eta))[:, None] % 3 == 0
    y = eta + epsilon + rare * 0.3 * designs.shocks(rng, eta.shape, designs.RAGGED)
    weight = np.broadcast_to(np.where(rare, 0.002, 1.0), y.shape)
    frame = designs.to_panel(rng, y, designs.CLEAN, weight=weight).frame
    for weights, cautioned in [(None, True), ("weight", False)]:
        panel = bd.Panel(frame, weights=weights)
        fit = bd.NonlinearPersistence().fit(panel, method="em", seed=0, starts=1, iterations=20, sweeps=2)
        assert any("fat-tailed" in caution for caution in fit.cautions) == cautioned
