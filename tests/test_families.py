"""What the base promises holds for every earnings family, on a ragged panel with text ids."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesdyn.ConvergenceWarning")]

MODELS = {
    "components": bd.ErrorComponents.rip(),
    "nonlinear": bd.NonlinearPersistence(1, 0, 5, nodes=24),
    "mixture": bd.MixtureShocks(),
    "copula": bd.RankCopula("plackett", individual_effects=False),
    "infrequent": bd.InfrequentShocks(fixed={"p_psi": 0, "p_xi": 0}),
    "matching": bd.LatentMatching.permanent_transitory(permutations=1),
}


def test_every_family_saves_simulates_discretizes_and_is_compared(tmp_path):
    frame = bd.datasets.nlsy().residualize("C(time)").frame.sample(frac=0.9, random_state=0)
    panel, fits = bd.read_panel(frame.assign(id="man-" + frame["id"].astype(str))), {}
    for name, model in MODELS.items():
        fit = fits[name] = model.fit(panel, seed=1)
        fit.save(tmp_path / "whole.nc")
        pd.testing.assert_frame_equal(bd.load(tmp_path / "whole.nc").summary(), fit.summary())
        fit.save(tmp_path / "fit.nc", microdata=False)
        loaded = bd.load(tmp_path / "fit.nc")
        assert b"man-" not in (tmp_path / "fit.nc").read_bytes()
        simulated = loaded.process.simulate(like=panel, seed=0).frame
        if name == "matching":  # its outermost points are single people's, so they are pooled
            assert "Hiding extremes" in loaded.cautions[-1]
            loaded_whole = bd.load(tmp_path / "whole.nc").process.simulate(like=panel, seed=0).frame
            assert loaded_whole.equals(fit.process.simulate(like=panel, seed=0).frame)
        else:
            assert loaded.cautions == fit.cautions
            pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
            assert simulated.equals(fit.process.simulate(like=panel, seed=0).frame)
        assert simulated[["id", "time", "age"]].equals(panel.frame[["id", "time", "age"]])
        chain = loaded.process.discretize(7, n=5000)
        np.testing.assert_allclose(chain.transition.sum("next_state"), 1)
        variance = chain.error[["variance_process", "variance_chain"]].to_numpy().T
        np.testing.assert_allclose(*variance, atol=1e-9)
    ranking = bd.comparison_report(fits, tmp_path / "report.html", simulations=5)
    assert set(ranking.index) == set(MODELS)
    assert np.isfinite(ranking["distance"]).all()
    assert "not ranked by likelihood" in (tmp_path / "report.html").read_text("utf-8")
