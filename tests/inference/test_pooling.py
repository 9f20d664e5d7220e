"""Partial pooling: the joint density against its definition, and sample_by on groups of earnings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn.inference.hierarchy import Hierarchy, Member

PRIOR_MEAN, PRIOR_SD = np.array([0.3, -1.0]), np.array([1.5, 0.8])


def skewed(shift):
    def density(x):
        return float(np.sum(x - shift - np.exp(x - shift))), 1 - np.exp(x - shift)

    return density


@pytest.fixture(scope="module")
def joint():
    rng, members = np.random.default_rng(0), []
    for size in (2, 3, 4):
        root = np.eye(size) + 0.3 * rng.standard_normal((size, size))
        members.append(
            Member(skewed(rng.normal()), rng.normal(size=size), root @ root.T, np.array([size - 1, 0]))
        )
    return Hierarchy(members, PRIOR_MEAN, PRIOR_SD)


def test_the_gradient_matches_finite_differences(joint):
    z = joint.start + np.random.default_rng(1).standard_normal(len(joint.start))
    slopes = [(joint(z + step)[0] - joint(z - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(z))]
    np.testing.assert_allclose(joint(z)[1], slopes, rtol=1e-5, atol=1e-6)


def test_the_density_is_that_of_the_stated_model_in_other_coordinates(joint):
    def flat(z):
        point = joint.point(z)
        return np.concatenate([point.mean, point.sd, *point.members])

    def stated(z):
        mean, sd, vectors = joint.point(z)
        value = (
            stats.norm.logpdf(mean, PRIOR_MEAN, PRIOR_SD).sum()
            + stats.t.logpdf(sd, 4, scale=PRIOR_SD / 2).sum()
        )
        for member, x in zip(joint.members, vectors, strict=True):
            value += member.density(x)[0] + stats.norm.logpdf(x[member.pooled], mean, sd).sum()
        jacobian = [(flat(z + step) - flat(z - step)) / 2e-6 for step in 1e-6 * np.eye(len(z))]
        return value + np.linalg.slogdet(jacobian)[1]

    points = joint.start + np.random.default_rng(2).standard_normal((5, len(joint.start)))
    assert np.ptp([joint(z)[0] - stated(z) for z in points]) < 1e-6


@pytest.mark.slow
def test_a_small_group_borrows_what_is_alike_and_a_large_one_keeps_what_is_not(tmp_path):
    rng, tables = np.random.default_rng(0), []
    truths = {"a": (600, 0.02), "b": (600, 0.08), "c": (600, 0.04), "small": (40, 0.04)}
    for name, (people, transitory) in truths.items():
        y = 0.3 * rng.normal(size=(people, 1)) + 0.1 * rng.normal(size=(people, 6)).cumsum(axis=1)
        y += np.sqrt(transitory / 2) * rng.laplace(size=y.shape)
        frame = bd.Panel.from_array(y).frame
        tables.append(frame.assign(id=name + frame["id"].astype(str), region=name))
    panel, model = bd.Panel(pd.concat(tables)), bd.ErrorComponents.canonical()
    alone = model.fit_by(panel, "region", method="map", seed=1)
    fits = model.sample_by(
        panel, "region", pool=["var_walk", "var_transitory"], draws=400, tune=200, chains=2, seed=1
    )

    assert fits["small"].summary()["se"]["var_walk"] < 0.6 * alone["small"].summary()["se"]["var_walk"]
    for name in "abc":
        pooled, own = (each[name].summary().loc["var_transitory"] for each in (fits, alone))
        assert abs(pooled["estimate"] - own["estimate"]) < own["se"]
        assert pooled["se"] == pytest.approx(own["se"], rel=0.2)
    population = fits["a"].tables["population"]
    assert population["upper"]["typical var_walk"] > 0.01 > population["lower"]["typical var_walk"]
    assert (
        population["estimate"]["spread of var_transitory"] > 2 * population["estimate"]["spread of var_walk"]
    )
    assert bd.difference(fits["b"], fits["a"])["p_value"]["var_transitory"] < 1e-6

    loo = fits.loo()
    in_sample = sum(fit.process.loglik(fit.data).sum() for fit in fits.values())
    assert loo.elpd_i.size == panel.n_people and 0 < in_sample - loo.elpd < 30
    fits["small"].save(tmp_path / "small.nc")
    assert "partly pooled" in " ".join(bd.table({"small": bd.load(tmp_path / "small.nc")}).notes)
    with pytest.raises(ValueError, match="Did you mean 'var_walk'"):
        model.sample_by(panel, "region", pool="var_wlk")
