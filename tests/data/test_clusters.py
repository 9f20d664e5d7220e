"""Clusters and strata: the variance, the bootstrap and the folds that follow them."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.moments.base import mean

SIZES = {"a": 2, "b": 3, "c": 4, "d": 7}


@pytest.fixture(scope="module")
def survey():
    """Clusters are numbered from 1 in every stratum, as the PSID's are."""
    rng = np.random.default_rng(0)
    rows = [
        (stratum, psu, level + shared + rng.normal(), rng.uniform(1, 3))
        for level, (stratum, size) in enumerate(SIZES.items())
        for psu, shared in enumerate(rng.normal(size=size), 1)
        for _ in range(rng.integers(2, 7))
    ]
    people = pd.DataFrame(rows, columns=["stratum", "psu", "y", "w"]).assign(id=rng.permutation(len(rows)))
    return pd.concat([people.assign(year=2000), people.assign(year=2001)], ignore_index=True)


def read(table, **options):
    return bd.read_panel(table, **{"cluster": "psu", "strata": "stratum", "weights": "w"} | options)


def error_of_mean(panel):
    return mean(panel.wide().y, panel.wide_column("w"), panel.clusters).se


def textbook(table, inside=True):
    """The linearised error of a weighted mean, in which those outside a domain have a weight of 0."""
    weight = table["w"] * inside
    terms = weight * (table["y"] - np.average(table["y"], weights=weight)) / weight.sum()
    variance = 0.0
    for _, stratum in table.groupby("stratum"):
        totals = [terms[cluster.index].sum() for _, cluster in stratum.groupby("psu")]
        variance += len(totals) * np.var(totals, ddof=1)
    return np.sqrt(variance)


def test_the_error_of_a_mean_is_the_textbooks(survey):
    assert error_of_mean(read(survey)) == pytest.approx(textbook(survey))
    assert error_of_mean(read(survey, strata=None)) == pytest.approx(textbook(survey.assign(stratum=0)))
    by_person = textbook(survey.assign(psu=survey["id"]))
    assert error_of_mean(read(survey, cluster=None)) == pytest.approx(by_person)
    assert error_of_mean(read(survey, cluster="id")) == pytest.approx(by_person)


def test_a_part_of_the_sample_keeps_the_clusters_that_it_misses(survey):
    part = read(survey).where("psu != 2 and stratum != 'c'")
    assert error_of_mean(part) == pytest.approx(textbook(survey, survey.eval("psu != 2 and stratum != 'c'")))


def test_strata_with_one_cluster_are_joined(survey):
    split = survey.assign(
        stratum=survey["stratum"].mask(survey["stratum"] == "b", "b" + survey["psu"].astype(str))
    )
    assert error_of_mean(read(split)) == pytest.approx(textbook(survey))
    one = survey.assign(stratum=survey["stratum"].mask(survey.eval("stratum == 'b' and psu == 3"), "e"))
    joined = one.replace({"stratum": {"e": "a"}})
    assert error_of_mean(read(one)) == pytest.approx(textbook(joined))


def test_the_bootstrap_has_the_variance_of_the_formula(survey):
    clusters, rng = read(survey).clusters, np.random.default_rng(0)
    people = len(clusters.cluster)
    counts = np.array([clusters.counts(people, rng) for _ in range(20_000)])
    np.testing.assert_allclose(counts.mean(axis=0), 1, atol=0.03)
    np.testing.assert_allclose(np.cov(counts.T), clusters.covariance(np.eye(people)), atol=0.04)


def test_resamples_and_folds_keep_clusters_whole(survey):
    panel, rng = read(survey), np.random.default_rng(0)
    sizes = panel.frame.groupby(["stratum", "psu"]).size()
    copies = (panel.resample(rng).frame.groupby(["stratum", "psu"]).size() / sizes).fillna(0)
    assert (copies % 1 == 0).all() and copies.groupby("stratum").sum().to_dict() == SIZES
    units = panel.sampling_units.assign(fold=panel.clusters.places(panel.n_people, rng) % 2)
    assert (units.groupby(["stratum", "cluster"])["fold"].nunique() == 1).all()
    assert (units.groupby("stratum")["fold"].nunique() == 2).all()


def test_a_design_that_is_incomplete_or_impossible(survey):
    once = survey.assign(psu=survey["psu"].where(survey["year"] == 2000))
    assert read(once).fingerprint == read(survey).fingerprint != read(survey, strata=None).fingerprint
    assert read(survey, missing=[2]).fingerprint == read(survey).fingerprint
    with pytest.warns(bd.DataWarning, match="2 with missing cluster"):
        read(survey.assign(psu=survey["psu"].where(survey["id"] != 5)))
    with pytest.raises(bd.DataError, match="several values of 'psu'"):
        read(survey.assign(psu=survey["psu"] + (survey["year"] == 2001)))
    with pytest.raises(bd.DataError, match="Everybody is in one cluster"):
        read(survey.assign(psu=1), strata=None)
    with pytest.raises(bd.DataError, match="name the right one with strata="):
        read(survey, strata="strat")
