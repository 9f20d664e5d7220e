"""Arellano, Blundell and Bonhomme (2017) on their PSID sample."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd


@pytest.fixture(scope="module")
def psid(reference):
    return bd.read_panel(reference / "abb" / "psid_1999_2009.csv")


@pytest.fixture(scope="module")
def published(reference):
    return pd.read_csv(reference / "abb" / "persistence_eta.csv").to_numpy()[:, 2:]


@pytest.fixture(scope="module")
def by_map(psid):
    return bd.NonlinearPersistence().fit(psid, seed=1)


def test_the_descriptive_surface(psid, reference):
    expected = pd.read_csv(reference / "abb" / "persistence_y.csv").to_numpy()[:, 2:]
    np.testing.assert_allclose(bd.quantile_autoregression(psid), expected, atol=1e-4)


def test_map(by_map, published):
    assert by_map.converged
    assert np.abs(by_map.process.persistence() - published).mean() < 0.03


def test_the_published_corners_lie_in_their_bands(by_map, published):
    band = by_map.interval(lambda p: p.persistence(), draws=400)
    for corner in ((0, -1), (-1, 0)):
        assert band["lower"][corner] < published[corner] < band["upper"][corner]


@pytest.mark.slow
def test_em(psid, published):
    fit = bd.NonlinearPersistence().fit(psid, method="em", seed=1, starts=1)
    assert fit.converged
    assert np.abs(fit.process.persistence() - published).mean() < 0.03


@pytest.mark.study
def test_doubling_the_grid_moves_no_cell_much(psid, by_map):
    fine = bd.NonlinearPersistence(nodes=128).fit(psid, seed=1)
    assert np.abs(fine.process.persistence() - by_map.process.persistence()).max() < 0.03


@pytest.mark.slow
def test_the_nonlinear_model_predicts_held_out_people_best(psid, by_map):
    linear = {
        name: getattr(bd.ErrorComponents, name)().fit(psid, method="ml") for name in ("canonical", "rip")
    }
    table = bd.compare({"nonlinear": by_map, **linear}, folds=2).drop("nonlinear")
    assert (table["elpd_diff"] < -4 * table["dse"]).all()


def test_the_markov_chain_keeps_variance_persistence_and_skewness(by_map):
    chain = by_map.process.discretize(21)
    cohort = bd.Panel.from_array(np.zeros((60_000, 18)), times=2 * np.arange(18), age=25 + 2 * np.arange(18))
    eta = by_map.process.simulate(like=cohort, seed=5).wide_column("eta")
    shares, grid, matrices = chain.distribution.to_numpy(), chain.grid.to_numpy(), chain.transition.to_numpy()
    centred = grid - (shares * grid).sum(axis=1, keepdims=True)
    variance = (shares * centred**2).sum(axis=1)
    covariance = np.einsum("as,ast,at->a", (shares * centred)[:-1], matrices, centred[1:])
    np.testing.assert_allclose(variance, eta.var(axis=0), rtol=0.03)
    np.testing.assert_allclose(
        covariance / np.sqrt(variance[1:] * variance[:-1]), np.diag(np.corrcoef(eta.T), 1), atol=0.01
    )
    ends = np.searchsorted(shares[9].cumsum(), [1 / 12, 11 / 12])
    quantiles = [grid[10, np.searchsorted(row.cumsum(), [1 / 12, 0.5, 11 / 12])] for row in matrices[9, ends]]
    signs = np.sign(np.array(quantiles) @ [1, -2, 1])
    assert list(signs) == list(np.sign(by_map.process.skewness().to_numpy()[[0, -1]])) == [1, -1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_rounding_error_does_not_choose_the_peak(psid, by_map, seed):
    jitter = 1e-7 * np.random.default_rng(seed).standard_normal(len(psid))
    fit = bd.NonlinearPersistence().fit(psid.with_y(psid.frame["y"] + jitter), seed=1)
    np.testing.assert_allclose(fit.process.persistence(), by_map.process.persistence(), atol=0.03)
