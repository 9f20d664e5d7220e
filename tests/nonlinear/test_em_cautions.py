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
