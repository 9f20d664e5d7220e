"""Distribution functions when a shock's s.d. is at or near 0."""

from pathlib import Path

import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.inference import kernel_cache
from bayesdyn.infrequent import characteristic, dual_series, enumeration, inversion, kernels, narrow_paths
from bayesdyn.infrequent.design import MomentDesign, default_table
from bayesdyn.infrequent.model_values import encode, evaluate


def baseline(**changes):
    values = dict(bd.infrequent.danish_baseline().params) | changes
    return bd.InfrequentShocks().process(**values)._theta


def assert_matches_the_listing(theta, rows):
    found, left = kernels.fourier(theta, rows, np.array([1e-9, 13.0]))
    listed = enumeration.enumerate_components(theta, rows, np.array([0.0, 13.0]))[0]
    assert not left[:, 0].any()
    np.testing.assert_allclose(found[:, 0], listed[:, 0], atol=1e-7, rtol=0)
    np.testing.assert_allclose(found, listed, atol=1e-4, rtol=1e-6)


@pytest.mark.parametrize("narrow", range(1, 16))
@pytest.mark.parametrize("sd", [0, 1e-4, 2e-3])
def test_any_set_of_narrow_shocks_agrees_with_the_listed_components(narrow, sd):
    rng = np.random.default_rng([narrow, int(sd * 1e4)])
    sds = np.where([narrow >> j & 1 for j in range(4)], sd, 10 ** rng.uniform(-1.3, 0, 4))
    noise = rng.choice([0, 0, sd])
    theta = np.concatenate([rng.random(4), sds, rng.random(1), rng.normal(0, 0.1, 2), [noise]])
    theta[rng.choice([0, 1, 2, 3, 8])] = rng.integers(2)  # a probability or rho at its limit
    horizon = rng.integers(1, 4)
    x = [-5, -0.3, -1e-4, 0, 0.002, theta[9], 0.7]
    intervals = ((1, 0, 0), (2, -np.inf, 1e-4), (2, 0, 0), (3, -0.3, 0.3))
    rows = np.array([[kind, horizon, at, low, high] for kind, low, high in intervals for at in x])
    assert_matches_the_listing(theta, rows)


@pytest.mark.parametrize("name", ["sigma_phi", "sigma_xi", "sigma_psi"])
@pytest.mark.parametrize("sd", [0, 1e-3])
def test_gradients_of_the_danish_moments_match_finite_differences(name, sd):
    theta = baseline(**{"mu_phi": 0.01713, "mu_xi": 0.08541, "rho": 0.3, name: sd})
    rows = encode(default_table(MomentDesign()))
    slopes = evaluate(theta, rows, True)[:, 1:]
    for j in np.flatnonzero(theta):
        step = 1e-7 * np.eye(12)[j]
        ahead, behind = (evaluate(theta + sign * step, rows, tol=1e-13)[:, 0] for sign in (1, -1))
        np.testing.assert_allclose(slopes[:, j], (ahead - behind) / 2e-7, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("helper", [characteristic, dual_series, enumeration, inversion, narrow_paths])
def test_editing_a_helper_empties_the_kernels_cache(helper, monkeypatch):
    def stamp():
        return kernel_cache.stamp.__wrapped__(Path(kernels.__file__))[:16]

    assert kernels.fourier.py_func.__qualname__.endswith(before := stamp())
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path == Path(helper.__file__)))
    assert stamp() != before
