"""Arellano and Bonhomme's two applications."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd


def test_commuting_zone_effects_are_right_skewed_and_fat_tailed(reference):
    zones = pd.read_csv(reference / "chetty-hendren" / "commuting_zones.csv").dropna(subset="effect_p25")
    found = bd.matching.heteroskedastic_deconvolution(
        zones["effect_p25"], zones["se_p25"], weights=zones["pop2000"], trim=0.01, subsample=500, seed=1
    )
    shape = found.shape().sel(factor="effect").to_pandas()
    assert shape["skewness"] > 0  # far below the paper's 0.33: the skew lies beyond the 90th percentile
    assert found.moments().sel(factor="effect", moment="skewness") > 1
    assert shape["kurtosis"] > 3.3  # 2.91 for a normal
    assert found.rank_correlation().loc["effect", "se"] > 0.1


@pytest.mark.slow
def test_cyclicality_table_on_the_psid(reference):
    script = runpy.run_path(str(Path(__file__).parents[2] / "models" / "latent_matching.py"))
    panel = script["prepare"](reference / "psid-heads" / "psid_heads.csv.gz")
    panel = bd.Panel(panel.frame.query("time <= 1977"))  # the shortest span that the regression takes
    growth = pd.read_csv(reference / "psid-heads" / "us_real_gdp.csv", index_col="year")["log_growth"]
    result = bd.matching.cyclicality(panel, growth, model=bd.LatentMatching(permutations=1), seed=1)
    assert result.fit.converged
    assert list(result.subpanels.index) == list(range(1969, 1975))
    assert (result.subpanels["autocovariance"] < 0).all()
    assert np.isfinite(result.table).all(axis=None)
    assert (result.by_year["kurtosis"].groupby("shock").mean() > 2.91).all()
