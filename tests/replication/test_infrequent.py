"""Druedahl, Graber and Jørgensen (2021): model moments and Table 4.1."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesdyn as bd

FIXED = {"rho_0.99": {"rho": 0.99}, "rho_0.5": {"rho": 0.5}, "no_psi": {"p_psi": 0}, "no_xi": {"p_xi": 0}}


@pytest.fixture(scope="module")
def danish(reference):
    return bd.read_moments(reference / "danish/moments.csv", replicates=reference / "danish/bootstrap.csv")


@pytest.fixture(scope="module")
def published(reference):
    return pd.read_csv(
        reference / "danish/estimates.csv", index_col=["specification", "parameter"]
    ).sort_index()


@pytest.mark.parametrize("name", ["baseline", "interior_a", "interior_b"])
def test_model_moments(reference, danish, name):
    values = pd.read_csv(reference / "danish/parameters.csv", index_col="name").loc[name].iloc[:11]
    expected = pd.read_csv(reference / "danish/model_moments.csv")[f"{name}_untruncated"]
    np.testing.assert_allclose(
        bd.InfrequentShocks().process(**values).moments(danish), expected, rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 10))])
def test_baseline_without_starting_values(danish, published, seed):
    fit, paper = bd.InfrequentShocks().fit(danish, seed=seed), published.loc["baseline"]
    table = fit.summary().loc[paper.index]
    assert fit.converged
    assert fit.objective <= 1.35129
    assert (np.abs(table["estimate"] - paper["estimate"]) < paper["std_error"]).all()
    np.testing.assert_allclose(table["se"], paper["std_error"], rtol=0.02)
    assert table.loc["rho", "note"] == "on its bound"


def test_the_ready_process_is_the_published_one(published):
    params = bd.infrequent.danish_baseline().params
    for name, value in published.loc["baseline", "estimate"].items():
        assert params[name] == round(value, 3)


def components(v, k, windows):
    """Theorems 1 and 2 for the components that the authors keep: weights, means, variances and covariance."""
    trials = [(k, "phi"), (k, "psi")] * windows + [(1, "eta"), (1, "xi")] * (windows + 1)
    weight, counts = np.ones(1), np.zeros((1, 0))
    for n, shock in trials:
        weights = np.outer(weight, stats.binom.pmf(np.arange(n + 1), n, v[f"p_{shock}"]))
        old, new = np.nonzero(weights > 1e-6)
        weight, counts = weights[old, new], np.column_stack([counts[old], new])
    phi, psi = counts[:, : 2 * windows : 2].T, counts[:, 1 : 2 * windows : 2].T
    eta, xi = counts[:, 2 * windows :: 2].T, counts[:, 2 * windows + 1 :: 2].T
    level, gone = v["sigma_psi"] ** 2 / (1 - v["rho"] ** 2), 1 - v["rho"] ** psi
    date = eta * v["sigma_eta"] ** 2 + xi * v["sigma_xi"] ** 2
    mean = phi * v["mu_phi"] + np.diff(xi, axis=0) * v["mu_xi"]
    variance = 2 * level * gone + phi * v["sigma_phi"] ** 2 + date[1:] + date[:-1]
    return weight, mean, np.maximum(variance, 1e-16), -level * gone.prod(axis=0) - date[1]


def pair(h, k, r):
    s = np.sqrt(1 - r**2)
    tails = special.owens_t(h, (k / h - r) / s) + special.owens_t(k, (h / k - r) / s)
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - tails


def truncated(process, moments):
    """The authors' moments, which leave out components of weight at most 1e-6."""
    table, out, v = moments.frame, process.moments(moments).values.copy(), process.params
    for kind, k in product(("kurtosis", "cdf", "cond_cdf"), table["horizon"].unique().astype(int)):
        if not (rows := (table["kind"] == kind) & (table["horizon"] == k)).any():
            continue
        x, (w, mean, variance, c) = (
            table["threshold"][rows].to_numpy(),
            components(v, k, 1 + (kind == "cond_cdf")),
        )
        sd = np.sqrt(variance)
        z = (x[:, None] - mean[-1]) / sd[-1]
        if kind == "kurtosis":
            exact = process.growth_moments(k)
            gap = mean[0] - exact["mean"].item()
            out[rows] = (
                w @ (3 * sd[0] ** 4 + 6 * (gap * sd[0]) ** 2 + gap**4) / exact["variance"].item() ** 2 - 3
            )
        elif kind == "cdf":
            out[rows] = special.ndtr(z) @ w
        else:
            r, (low, high) = np.maximum(c / sd[0] / sd[1], -1 + 1e-15), ([[-0.01], [0.01]] - mean[0]) / sd[0]
            one = components(v, k, 1)
            given = np.diff(special.ndtr(([[-0.01], [0.01]] - one[1][0]) / np.sqrt(one[2][0])) @ one[0])[0]
            out[rows] = (pair(high, z, r) - pair(low, z, r)) @ w / given
    return out


@pytest.mark.slow
@pytest.mark.parametrize("column", FIXED)
def test_other_columns_differ_only_by_the_truncation(danish, published, column):
    paper, table = published.loc[column], danish.frame
    model = bd.InfrequentShocks(fixed=FIXED[column], bounds={"sigma_psi": (0, 0.5)})
    theirs, fit = model.process(**paper["estimate"]), model.fit(danish, seed=0)

    def objective(values):
        return table["weight"] @ (values - table["value"]) ** 2

    cut, cut_at_ours = (objective(truncated(process, danish)) for process in (theirs, fit.process))
    print(
        column,
        cut,
        cut_at_ours,
        objective(theirs.moments(danish).values),
        fit.objective,
        np.abs(fit.summary()["estimate"] - paper["estimate"]).max(),
    )
    assert cut == pytest.approx(paper["objective"].iloc[0], abs=1e-5)
    # Each estimate is the better one by its own moments.
    assert cut < cut_at_ours
    assert fit.objective < objective(theirs.moments(danish).values)
    np.testing.assert_allclose(fit.summary()["estimate"][paper.index], paper["estimate"], atol=1e-3)
