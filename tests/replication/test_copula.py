"""Copula log-likelihoods on the PSID, against figures from a separate implementation."""

import runpy
from pathlib import Path

import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")


@pytest.fixture(scope="module")
def panel(reference):
    script = runpy.run_path(str(Path(__file__).parents[2] / "models" / "rank_copula.py"))
    return script["prepare"](reference / "psid-heads" / "psid_heads.csv.gz")


@pytest.mark.parametrize(
    ("settings", "removed", "kept"),
    [
        ({"copula": "gaussian"}, 5185, 16124),
        ({"degree": 3}, 5233, 16312),
        ({"copula": "plackett"}, 7861, 20864),
    ],
)
def test_log_likelihoods_are_matched(panel, settings, removed, kept):
    for effects, target, slope in ((True, removed, 0.65), (False, kept, 0.88)):
        fit = bd.RankCopula(individual_effects=effects, correct_bias=False, **settings).fit(panel)
        assert (panel.n_people, fit.details["pairs"]) == (1095, 24474)
        assert fit.details["copula_loglik"] == pytest.approx(target, rel=0.001)
        assert fit.tables["cubic rank regression"].loc["rank", "estimate"] == pytest.approx(slope, abs=0.005)


@pytest.mark.parametrize(("effects", "bound"), [(True, 8700), (False, 21335)])
def test_flexible_innovations_reach_the_bound_and_beat_plackett_on_new_people(panel, effects, bound):
    flexible = bd.RankCopula(innovations="flexible", degree=3, individual_effects=effects, correct_bias=False)
    assert flexible.fit(panel).details["copula_loglik"] >= bound
    ids = panel.wide().ids
    ours, plackett = (
        model.fit(panel.select(ids[::2])).process.loglik(panel.select(ids[1::2])).sum()
        for model in (flexible, bd.RankCopula("plackett", individual_effects=effects, correct_bias=False))
    )
    assert ours > plackett


def test_with_noise_people_stay_at_the_bottom_as_in_the_data(panel):
    fit = bd.RankCopula(individual_effects=False, transitory=True).fit(panel)
    staying = fit.tables["staying in the bottom fifth"].loc[5]
    assert staying["model"] == pytest.approx(staying["data"], rel=0.25)
    assert not fit.cautions
