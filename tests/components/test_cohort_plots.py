"""Autocovariances by cohort, against those computed directly."""

import numpy as np
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")


def test_each_group_of_cohorts_has_its_own_data_and_the_models_line():
    rng = np.random.default_rng(0)
    young = np.arange(800) < 400
    y = np.where(young, 0.6, 0.3)[:, None] * rng.standard_normal((800, 1)) + rng.normal(0, 0.2, (800, 5))
    y -= y.mean(axis=0)
    panel = bd.Panel.from_array(
        y, times=2000 + np.arange(5), age=np.where(young, 25, 27)[:, None] + np.arange(5)
    )
    fit = bd.ErrorComponents(ar=False).fit(panel, seed=1)
    figure = fit.plot("experience", lags=[0, 1], cohorts=2)
    assert [text.get_text() for text in figure.legends[0].texts][:2] == ["entered 1998", "entered 2000"]
    old_data, old_model, young_data, _ = figure.axes[1].lines
    for line, own, first in ((old_data, ~young, 2), (young_data, young, 0)):
        np.testing.assert_allclose(line.get_xdata(), first + np.arange(4))
        np.testing.assert_allclose(line.get_ydata(), (y[own, 1:] * y[own, :-1]).mean(axis=0))
    np.testing.assert_allclose(old_model.get_ydata(), fit.process.params["var_alpha"])
    assert len(fit.plot("lags", cohorts=2).axes) == 3
    with pytest.raises(bd.DataError, match="one cohort"):
        bd.ErrorComponents(ar=False).fit(bd.Panel.from_array(y), seed=1).plot("lags", cohorts=2)
