"""What a fit of a clustered survey keeps, says and refuses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

COPIES = 3


@pytest.fixture(scope="module")
def men():
    return bd.datasets.nlsy().where("id < 4000")


@pytest.fixture(scope="module")
def copied(men):
    """Each man three times, in a cluster of his own."""
    copies = [
        men.frame.assign(id=COPIES * men.frame["id"] + copy, psu=men.frame["id"]) for copy in range(COPIES)
    ]
    return bd.read_panel(pd.concat(copies), cluster="psu").where("age >= 0").residualize("C(time)")


# Copies would lift thin cells over the usual min_count, and so change the moments.
@pytest.mark.parametrize("options", [{"method": "md", "min_count": 1}, {"method": "ml"}], ids=["md", "ml"])
def test_copies_of_a_person_add_no_precision(men, copied, options, tmp_path):
    model = bd.ErrorComponents.canonical()
    once, fit = (model.fit(data, seed=1, **options) for data in (men.residualize("C(time)"), copied))
    factor = np.sqrt(men.n_people / (men.n_people - 1))
    np.testing.assert_allclose(fit.summary()["se"], factor * once.summary()["se"], rtol=0.02)
    passed = once.checks.query("passed").index  # the error of a miss also holds the spread of random draws
    np.testing.assert_allclose(fit.checks["se"][passed], factor * once.checks["se"][passed], rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.data.fingerprint == copied.fingerprint and loaded.data.cluster == "psu"
    assert "clustered by psu" in " ".join(bd.table({"a": loaded}).notes)


def test_folds_and_their_errors_follow_the_clusters(men, copied):
    def ranking(data):
        models = {"walk": bd.ErrorComponents.canonical(), "ar": bd.ErrorComponents.rip()}
        return bd.compare({name: model.fit(data, seed=1) for name, model in models.items()}, folds=2)

    found = ranking(copied)
    assert "split by psu" in found.attrs["method"]
    np.testing.assert_allclose(found["se"], COPIES * ranking(men.residualize("C(time)"))["se"], rtol=0.25)


def test_what_cannot_follow_the_clusters_says_so(copied):
    model = bd.ErrorComponents.canonical()
    with pytest.raises(bd.DataError, match="would ignore the survey's clusters"):
        model.fit(copied, errors="cohort")
    with pytest.raises(ValueError, match="simulates independent people"):
        model.fit(copied, seed=1).bootstrap(5, kind="parametric")
    with pytest.warns(bd.ModelWarning, match="Fit the panel itself"):
        bd.components.autocovariances(copied)
    mixed = copied.with_y(copied.frame["y"], group=copied.frame["id"] % 2)
    joint = model.fit_by(mixed, "group", shared=["var_transitory"], seed=1)
    assert "groups_share_clusters" in [caution.code for caution in joint[0].cautions]
    few = bd.read_panel(copied.frame.assign(psu=copied.frame["psu"] % 6), cluster="psu")
    assert "few_clusters" in [caution.code for caution in model.fit(few, seed=1).cautions]


def test_a_family_that_does_not_declare_clusters_is_cautioned_until_it_is_bootstrapped(copied):
    @dataclass(frozen=True, repr=False)
    class Unaware(bd.ErrorComponents):
        def honours(self, method):
            return frozenset()

    fit = Unaware().fit(copied, seed=1)
    assert "clusters_ignored" in [caution.code for caution in fit.cautions]
    assert "clusters_ignored" not in [caution.code for caution in fit.bootstrap(3, seed=1).cautions]
