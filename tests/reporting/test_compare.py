import re

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

CANONICAL, HIP = bd.ErrorComponents.canonical(), bd.ErrorComponents.hip()
TRUTH = HIP.process(var_alpha=0.05, var_beta=0.002, rho=0.5, var_ar=0.05, var_transitory=0.01)


@pytest.fixture(scope="module")
def panel():
    return TRUTH.simulate(800, 10, seed=0)


@pytest.fixture(scope="module")
def fits(panel):
    return {
        name: model.fit(panel, method="ml", seed=1)
        for name, model in {"canonical": CANONICAL, "hip": HIP}.items()
    }


def test_the_holdout_score_and_its_errors_equal_a_computation_by_hand(fits):
    other = TRUTH.simulate(500, 10, seed=1)
    table = bd.compare(fits, holdout=other)
    gap = fits["canonical"].process.loglik(other) - fits["hip"].process.loglik(other)
    assert list(table.index) == ["hip", "canonical"]
    np.testing.assert_allclose(
        table.loc["canonical", ["elpd_diff", "dse"]].astype(float), [gap.sum(), gap.sem() * 500]
    )


@pytest.mark.parametrize("options", [{}, {"folds": 3}, {"holdout": 0.4}, {"by": "simulation"}])
def test_the_true_model_ranks_first(fits, options):
    table = bd.compare(fits, **options)
    assert table.index[0] == "hip"
    if "folds" in options:  # out of sample, so below the maximised likelihood by about the 6 parameters
        assert 0 < fits["hip"].process.loglik(fits["hip"].data).sum() - table["elpd"].iloc[0] < 25


def test_the_true_model_passes_the_predictive_checks_and_a_wrong_one_fails(fits):
    checks = bd.predictive_checks(fits, simulations=60)
    inside = (
        checks["data"]
        .between(checks["lower"], checks["upper"])
        .groupby([checks["model"], checks["check"]])
        .mean()
    )
    assert inside["hip"].mean() > 0.8
    assert inside["canonical", "variance by age"] < 0.5


def test_likelihoods_of_other_people_or_outcomes_are_refused(fits, panel):
    for other in (panel.select(range(700)), panel.residualize("C(time)")):
        with pytest.raises(bd.DataError, match="not fitted to the same data"):
            bd.compare(fits | {"other": CANONICAL.fit(other)})
    with pytest.raises(bd.DataError, match="not of the same outcome"):
        bd.compare(fits | {"ranks": bd.RankCopula("gaussian").fit(panel)})
    with pytest.raises(bd.DataError, match="moments"):
        bd.compare(fits | {"table": CANONICAL.fit(bd.components.autocovariances(panel))})
    with pytest.raises(bd.DataError, match="100 people of the holdout were used"):
        bd.compare(fits, holdout=panel.select(range(100)))


@pytest.mark.slow
@pytest.mark.long
def test_loo_agrees_with_ten_fold_refitting(panel):
    posteriors = {"canonical": CANONICAL.sample(panel, seed=1), "hip": HIP.sample(panel, seed=1)}
    loo, folds = bd.compare(posteriors), bd.compare(posteriors, folds=10)
    assert "PSIS-LOO" in loo.attrs["method"]
    assert (abs(loo["elpd"] - folds["elpd"]) < 2 * loo["se"]).all()
    # The posterior holds the ten period means fixed, so only refitting pays for them: about one point each.
    assert (loo["elpd"] - folds["elpd"]).between(0, 20).all()


def test_names_stay_text_in_every_output(fits, tmp_path):
    names = ["=1+1 <script>x</script>", r"_$\frac{$ & \input{a}"]
    named = dict(zip(names, fits.values(), strict=True))
    bd.comparison_report(named, tmp_path / "report.html", folds=2, simulations=3, export=tmp_path / "out")
    html = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    assert not re.search(r'(src|href)="(?!data:|#)', html)
    assert set(pd.read_csv(tmp_path / "out" / "ranking.csv")["model"]) == {f"'{names[0]}", names[1]}
    assert r"\input" not in (tmp_path / "out" / "ranking.tex").read_text("utf-8")
    assert (tmp_path / "out" / "ranking.pdf").read_bytes().startswith(b"%PDF")
