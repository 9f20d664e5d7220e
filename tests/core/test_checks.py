"""A fit's checks, its cautions and their remedies, and what refits and blocks keep."""

import ast
import json
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.core import checks
from bayesdyn.extend import Estimate, Problem, Search
from bayesdyn.inference import bootstrap
from bayesdyn.moments.arrays import PanelArrays
from benchmarks.calibration import designs, outside
from benchmarks.calibration.components import careers

Model = bd.ErrorComponents
ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")


def simulate(design, people=2000, seed=0):
    rng = np.random.default_rng(seed)
    y, experience = careers(rng, design, people)
    return designs.to_panel(rng, y, design, experience)


def codes(fit):
    return [caution.code for caution in fit.cautions]


@pytest.fixture(scope="module")
def missed():
    """A random walk, fitted to earnings whose shocks fade."""
    return Model.canonical().fit(simulate(designs.CLEAN), method="ml", seed=1)


def test_a_miss_is_cautioned_once_with_the_datas_figures_and_a_remedy_that_works(missed):
    assert list(missed.checks)[:4] == ["data", "model", "se", "passed"]
    worst = missed.checks.loc[~missed.checks["passed"]].iloc[-1]
    (caution,) = missed.cautions
    assert caution.code == "variances"
    assert f"{worst['data']:.3g} in the data and {worst['model']:.3g} in the model" in caution
    better = missed.apply_remedies()
    assert better.checks["passed"].all() and not better.cautions
    assert better.process.params["rho"] == pytest.approx(0.9, abs=0.03)
    assert "walk=False" in better.notes[-1]
    assert better.apply_remedies() is better


def test_closed_forms_agree_with_simulation():
    panel = outside.panel(np.random.default_rng(0), 3000)
    fit = Model.hip(ma=True, partial_years=True, loadings=["transitory"]).fit(panel, seed=1)
    statistics = fit.model.checks(fit, PanelArrays.of(panel))[0].statistics
    simulated = checks.averaged(statistics, checks.simulations(fit.process, panel))
    np.testing.assert_allclose(fit.checks["model"], [each.value for each in simulated], rtol=0.04)


def test_attrition_on_earnings_is_no_miss_of_the_likelihood():
    leaving = designs.SELECTIVE._replace(leaving_low=0.6)
    fit = Model.rip().fit(simulate(leaving, 10_000), method="ml", seed=1)
    assert (fit.checks["model"] / fit.checks["data"]).max() > 1.15
    assert fit.checks["attrition"].min() < 0
    assert not fit.cautions


@pytest.mark.slow
@pytest.mark.parametrize("method", ["md", "ml"])
def test_a_true_model_is_seldom_cautioned_on_small_fat_tailed_panels(method):
    fits = [Model.rip().fit(simulate(designs.RAGGED, 500, seed), method=method, seed=1) for seed in range(30)]
    assert np.mean([bool(fit.cautions) for fit in fits]) <= 0.1


@pytest.mark.slow
def test_own_volatility_is_named_by_the_nonlinear_model():
    rng = np.random.default_rng(0)
    shocks = np.exp(rng.normal(0, 0.5, (1000, 1))) * rng.normal(0, 0.15, (2, 1000, 8))
    y = rng.normal(0, 0.3, (1000, 1)) + shocks[0].cumsum(axis=1) + shocks[1]
    fit = bd.NonlinearPersistence(1, 0, 5, nodes=32).fit(bd.Panel.from_array(y), seed=1)
    assert "own_volatility" in codes(fit)


def test_codes_and_remedies_survive_pickling_saving_and_a_chain(missed, tmp_path):
    missed.save(tmp_path / "fit.nc", microdata=False)
    loaded = bd.load(tmp_path / "fit.nc")
    chain = loaded.process.discretize(5, types=5, n=5000)
    for caution in (loaded.cautions[0], pickle.loads(pickle.dumps(missed.cautions[0])), chain.cautions[-1]):
        assert (caution, caution.code, caution.remedy) == (
            missed.cautions[0],
            "variances",
            missed.cautions[0].remedy,
        )
    pd.testing.assert_frame_equal(loaded.checks, missed.checks)
    with pytest.raises(bd.DataError, match="saved without its data"):
        loaded.apply_remedies()


def test_checks_of_too_few_people_do_not_leave_the_server(missed, tmp_path):
    missed.save(tmp_path / "fit.nc", microdata=False, min_cell=1500)
    loaded = bd.load(tmp_path / "fit.nc")
    assert list(loaded.checks.index.str.startswith("variance of growth")) == [True, True]
    assert "variances" in codes(loaded) and "variance at ages" not in " ".join(loaded.cautions)


def test_an_older_files_cautions_are_unknown_and_it_has_no_checks():
    fit = bd.load(ROOT / "tests/core/saved/v3-components-weighted.nc")
    assert [(caution.code, caution.remedy) for caution in fit.cautions] == [("unknown", {})]
    assert fit.checks.empty and fit.apply_remedies() is fit


def test_every_code_is_in_the_manual():
    manual = (ROOT / "docs/codes.md").read_text("utf-8")
    positions = {"Caution": 1, "Check": 0}
    used = {
        argument.value
        for file in (ROOT / "bayesdyn").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Call) and (at := positions.get(ast.unparse(node.func))) is not None
        for argument in node.args[at : at + 1]
        if isinstance(argument, ast.Constant)
    }
    assert {"variances", "zeros_as_gaps"} <= used
    assert not [code for code in used if f"`{code}`" not in manual]


@dataclass(frozen=True, repr=False)
class Undecided(bd.Model):
    """Whichever way it is set, it advises the other."""

    up: bool = True
    methods = ("guess",)

    def estimate_guess(self, data, run):
        return Estimate(
            bd.Process(self, {}), 0.0, cautions=[bd.Caution("Turn it.", "mine", {"up": not self.up})]
        )


def test_remedies_stop_before_a_specification_comes_again():
    fit = Undecided().fit(bd.datasets.nlsy()).apply_remedies()
    assert not fit.model.up
    assert "leads back to an earlier fit" in fit.notes[-1]


def test_a_refit_of_a_group_keeps_its_age_origin():
    frame = simulate(designs.CLEAN).frame
    panel = bd.Panel(frame.assign(old=frame["age"] - frame["time"] > 40 - 2000))
    older = Model.rip().fit_by(panel, "old", seed=1)[True]
    pd.testing.assert_series_equal(older.refit(older.data).summary()["estimate"], older.summary()["estimate"])


def test_a_fit_of_blocks_has_the_cautions_and_checks_of_the_panels(tmp_path):
    rows = simulate(designs.SELECTIVE).frame.rename(columns={"time": "year"})
    idle = np.random.default_rng(0).random(len(rows)) < 0.2
    rows.assign(y=np.exp(10 + rows["y"]) * ~idle).to_parquet(tmp_path / "register.parquet")
    options = {"log": True, "zeros": "keep"}
    whole = Model.rip().fit(bd.read_panel(tmp_path / "register.parquet", **options), seed=1)
    blocks = Model.rip().fit(bd.read_blocks(tmp_path / "register.parquet", rows=4000, **options), seed=1)
    assert codes(blocks) == codes(whole) == ["selective_attrition", "zeros_as_gaps"]
    assert blocks.cautions[-1] == whole.cautions[-1]
    pd.testing.assert_frame_equal(blocks.checks, whole.checks, rtol=1e-3)


def test_a_fit_of_residuals_applies_its_first_stage_to_a_raw_panel_or_refuses(tmp_path):
    raw, formula = bd.datasets.nlsy(), "C(time) + educ"
    first, others = raw.where("id < 8000"), raw.where("id >= 8000")
    fit = Model.rip().fit(first.residualize(formula), seed=1)
    settings = {"levels": True, "draws": 5, "seed": 1}
    np.testing.assert_allclose(fit.forecast(first, **settings), fit.forecast(**settings))
    scores = [
        bd.compare({"rip": fit}, holdout=each)["elpd"]
        for each in (others, others.with_first_stage_of(fit.data))
    ]
    pd.testing.assert_series_equal(*scores)
    pd.testing.assert_frame_equal(fit.refit(first).summary(), fit.summary())
    residuals = bd.Panel(fit.data.frame)
    np.testing.assert_allclose(fit.forecast(residuals, draws=5, seed=1), fit.forecast(draws=5, seed=1))
    with pytest.raises(bd.DataError, match="Levels need the regression"):
        fit.forecast(residuals, levels=True)
    fit.save(tmp_path / "fit.nc", microdata=False)
    with pytest.raises(bd.DataError, match="Residualize the panel first"):
        bd.load(tmp_path / "fit.nc").forecast(others)


def test_a_checkpoint_of_the_first_release_resumes(tmp_path):
    fit = bd.load(ROOT / "tests/core/saved/v1-components.nc")
    later = ("entry_age", "estimate_means", "partial_years", "subperiods", "fixed", "priors")
    arguments = [
        f"{name}={value!r}" for name, value in fit.model.specification().items() if name not in later
    ]
    identity = bootstrap._identity(fit, "parametric", f"ErrorComponents({', '.join(arguments)})")
    (tmp_path / "run.json").write_text(json.dumps({"identity": identity, "seed": 7}), "utf-8")
    assert fit.bootstrap(3, kind="parametric", checkpoint=tmp_path).provenance["bootstrap"]["seed"] == 7


def test_a_problem_takes_its_search_settings_together_or_by_name():
    by_name = Problem(print, None, spread=True, curved_along="rho")
    assert by_name.search == Search(spread=True, curved_along="rho")
    by_name.spread = False
    assert (by_name.search.spread, by_name.curved_along) == (False, "rho")
