"""Intervals where a short panel in mid-career says little about rho."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesdyn as bd
from benchmarks.calibration import designs
from benchmarks.calibration.components import careers

RIP = bd.ErrorComponents.rip()
SHORT = designs.Design("short, no age", periods=7, earlier=10, has_age=False)
VARIANCES = ["var_alpha", "var_ar", "var_ar_initial", "var_transitory"]


@pytest.fixture(scope="module")
def y():
    return careers(np.random.default_rng(0), SHORT)[0]


def variances_given(rho, y):
    """Maximise the normal likelihood of a balanced panel by brute force, with rho held."""
    period = np.arange(y.shape[1])
    carried = np.tril(rho ** np.abs(period[:, None] - period))

    def loss(variances):
        alpha, shock, initial, transitory = variances
        ar = (carried * np.where(period == 0, initial, shock)) @ carried.T
        normal = stats.multivariate_normal(y.mean(axis=0), alpha + ar + transitory * np.eye(len(period)))
        return -normal.logpdf(y).mean()

    found = optimize.minimize(loss, [0.05] * 4, method="SLSQP", bounds=[(1e-6, 1)] * 4, tol=1e-12)
    return dict(zip(VARIANCES, found.x, strict=True))


def test_the_intervals_of_the_variances_reach_the_fit_with_rho_at_the_end_of_its_own(y):
    fit = RIP.fit(bd.Panel.from_array(y), method="ml", seed=0)
    reached = pd.Series(variances_given(fit.summary()["upper"]["rho"], y))
    rows = fit.summary().loc[VARIANCES]
    assert reached.between(rows["lower"], rows["upper"]).all()

    missed_by_a_normal = rows[abs(reached - rows["estimate"]) > 2.2 * rows["se"]]
    assert len(missed_by_a_normal)
    note = next(note for note in fit.notes if "Quote the intervals" in note)
    for name, row in missed_by_a_normal.iterrows():
        assert name in note
        assert min(abs(row[["lower", "upper"]] - reached[name])) < row["se"]


def test_inefficient_weights_alone_do_not_lengthen_the_intervals():
    rng = np.random.default_rng(0)
    panels = (bd.Panel.from_array(careers(rng, designs.AGELESS)[0]) for _ in range(60))
    rows = pd.DataFrame(
        [RIP.fit(panel, method="md", seed=0).summary().loc["var_transitory"] for panel in panels]
    )
    needed = 2 * 1.96 * rows["estimate"].std()
    assert (rows["upper"] - rows["lower"]).median() == pytest.approx(needed, rel=0.3)


def test_those_intervals_are_saved(y, tmp_path):
    fit = RIP.fit(bd.Panel.from_array(y), method="ml", seed=0)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_laplace_draws_follow_the_curve(y):
    fit = RIP.fit(bd.Panel.from_array(y), method="map", seed=0)
    rho, alpha = (fit.result.draws[name].to_numpy().ravel() for name in ("rho", "var_alpha"))
    for share in (0.05, 0.5, 0.9):
        held = np.quantile(rho, share)
        near = np.argsort(abs(rho - held))[:40]
        assert np.median(alpha[near]) == pytest.approx(variances_given(held, y)["var_alpha"], abs=0.005)
