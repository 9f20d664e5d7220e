"""RIP and HIP on the PSID heads, against a separate fit of the same sample."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from benchmarks.components_remedies import psid_men


@pytest.fixture(scope="module")
def psid(reference):
    rows = pd.read_csv(reference / "psid-heads" / "psid_heads.csv.gz")
    rows["real"] = rows["earnings"] / rows["cpi"] * rows.loc[rows["year"] == 1993, "cpi"].iloc[0]
    rows["h"] = rows["age"] - np.maximum(rows["educ"], 12) - 6
    rows = rows.query(
        "male == 1 and 20 <= age <= 64 and year <= 1992 and 520 <= hours <= 5110 "
        "and 2 <= real / hours <= 400 and 1 <= h <= 40"
    )
    rows = rows[rows.groupby("id")["year"].transform("size") >= 20]
    panel = bd.read_panel(rows, y="real", log=True).residualize("C(time) * poly(h, 3)")
    assert (panel.n_people, len(panel)) == (761, 17_244)
    return panel


def test_rip(psid):
    model = bd.ErrorComponents.rip(experience="h")
    fit = model.fit(psid, min_count=50)
    assert fit.converged
    assert fit.details["moments"] == 664
    np.testing.assert_allclose(fit.summary()["estimate"], [0.060, 0.989, 0.010, 0.072], atol=6e-4)
    assert model.fit(psid).process.params["rho"] == pytest.approx(0.989, abs=0.01)


def test_hip_is_impossible_without_the_constraint_and_says_that_it_binds(psid):
    fit = bd.ErrorComponents.hip(experience="h").fit(psid, min_count=50)
    params, free = fit.process.params, fit.tables["unconstrained"]["unconstrained"]
    assert fit.converged
    assert params["cov_alpha_beta"] ** 2 <= params["var_alpha"] * params["var_beta"]
    assert "possible correlation binds" in " ".join(fit.notes)
    np.testing.assert_allclose(
        free[["var_alpha", "rho", "var_ar", "var_transitory"]], [0.021, 0.883, 0.024, 0.052], atol=6e-4
    )
    assert free["cov_alpha_beta"] == pytest.approx(0.0028, abs=6e-5)


def test_the_first_example_of_gmmcovearn(reference):
    moments = bd.read_moments(reference / "gmmcovearn" / "example_1_moments.csv")
    params = bd.ErrorComponents.gmmcovearn().fit(moments).process.params
    published = {
        "var_alpha": 0.0683058,
        "rho": 0.3130349,
        "var_ar_initial": 0.201089,
        "var_ar": 0.0588356,
        "loading_persistent": [1.209775, 1.497133, 1.142064, 1.317238, 1.438042, 1.706241],
        "loading_permanent": [0.9159306, 1.112308, 1.307378, 1.449588, 1.466273, 1.470464],
    }
    assert set(params) == set(published)
    for name, value in published.items():
        np.testing.assert_allclose(params[name], value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
@pytest.mark.parametrize(("model", "method"), [("canonical", "ml"), ("rip", "md")])
def test_remedies_bring_simulated_variances_within_a_quarter_of_the_psids(reference, model, method):
    def variances(panel):
        y, frame = panel.wide().y, panel.frame
        by_age = frame.groupby(pd.qcut(frame["age"], 3))["y"].var()
        return np.array([*by_age, *(np.nanvar(y[:, lag:] - y[:, :-lag]) for lag in (1, 5))])

    panel = psid_men(reference)
    first = getattr(bd.ErrorComponents, model)().fit(panel, method=method, seed=1)
    before, after = (
        variances(fit.process.simulate(like=panel, seed=1)) for fit in (first, first.apply_remedies())
    )
    assert (before / variances(panel)).max() > 1.5
    np.testing.assert_allclose(after, variances(panel), rtol=0.25)
