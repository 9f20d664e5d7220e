import numpy as np
import pytest
from scipy.optimize import linprog

import bayesdyn as bd
from bayesdyn.inference.quantile import quantile_regression


@pytest.mark.parametrize("case", ["plain", "ties", "duplicates", "collinear", "bad start"])
def test_the_loss_equals_that_of_a_linear_program(case):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(600), rng.standard_t(3, (600, 3))])
    y = x @ [1, 2, 0, -1] + rng.standard_cauchy(600)
    if case == "ties":
        x, y = x.round(), y.round()
    if case == "duplicates":
        x, y = np.repeat(x[:200], 3, axis=0), np.repeat(y[:200], 3)
    if case == "collinear":
        x[:, 3] = x[:, 1] - x[:, 2]
    taus = np.array([0.05, 0.5, 0.8])
    betas = quantile_regression(x, y, taus, np.full((4, 3), 50.0) if case == "bad start" else None)
    for tau, residual in zip(taus, y - betas.T @ x.T, strict=True):
        dual = linprog(-y, A_eq=x.T, b_eq=np.zeros(4), bounds=(tau - 1, tau))
        assert residual @ (tau - (residual < 0)) == pytest.approx(-dual.fun, rel=1e-7)


def test_the_autoregression_of_a_linear_process_is_flat_and_skips_gaps():
    rng = np.random.default_rng(0)
    y = rng.standard_normal((20_000, 3))
    for t in (1, 2):
        y[:, t] = 0.6 * y[:, t - 1] + 0.8 * y[:, t]
    y[::2, 1] = np.nan
    np.testing.assert_allclose(bd.quantile_autoregression(bd.Panel.from_array(y)), 0.6, atol=0.05)
