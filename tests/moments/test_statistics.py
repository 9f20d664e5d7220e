"""The statistics of the checks, against pandas, SciPy and the spread over samples."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

import bayesdyn as bd
from bayesdyn.moments import attrition
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.dynamics import OwnVolatility, StayingAtBottom, StillOut
from bayesdyn.moments.spells import KINDS, spell_ends
from bayesdyn.moments.variances import GrowthVariance, LevelVariance, by_third_of_age, usual_horizons


def earnings(seed, people=500, periods=7, volatility=0.5):
    rng = np.random.default_rng(seed)
    scale = np.exp(volatility * rng.standard_normal((people, 1)))
    shocks = scale * rng.normal(0, 0.15, (2, people, periods))
    return rng.normal(0, 0.3, (people, 1)) + shocks[0].cumsum(axis=1) + shocks[1]


def arrays_of(y, **options):
    return PanelArrays.of(bd.Panel.from_array(y, **options))


def test_values_agree_with_pandas_and_scipy():
    y = earnings(0, periods=5)
    arrays, table = arrays_of(y), pd.DataFrame(y)
    assert LevelVariance(by_age=False).measure(arrays).value == pytest.approx(table.var(ddof=0).mean())
    assert GrowthVariance(2).measure(arrays).value == pytest.approx(table.diff(2, axis=1).var(ddof=0).mean())
    changes = table.diff(axis=1)
    sizes = (changes - changes.mean()).abs()
    assert OwnVolatility().measure(arrays).value == pytest.approx(spearmanr(sizes[1], sizes[4]).statistic)
    low = table.rank() <= 100
    assert StayingAtBottom(4).measure(arrays).value == pytest.approx(low.all(axis=1).sum() / 100)


@pytest.mark.parametrize("statistic", [LevelVariance(False), GrowthVariance(1), OwnVolatility()], ids=repr)
def test_errors_are_the_spread_over_samples(statistic):
    values, errors, _ = np.transpose([statistic.measure(arrays_of(earnings(seed))) for seed in range(150)])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.2)


def test_own_volatility_is_zero_without_it():
    assert abs(OwnVolatility().measure(arrays_of(earnings(0, 20_000, volatility=0))).value) < 0.015
    assert OwnVolatility().measure(arrays_of(earnings(0, 20_000))).value > 0.1


def test_whole_weights_count_as_copies():
    y = earnings(1, 200)
    copies = np.random.default_rng(0).integers(1, 4, len(y))
    frame = bd.Panel.from_array(y).frame
    weighted = PanelArrays.of(bd.Panel(frame.assign(w=copies[frame["id"]]), weights="w"))
    repeated = arrays_of(np.repeat(y, copies, axis=0))
    for statistic in (LevelVariance(False), GrowthVariance(3), OwnVolatility(), StayingAtBottom(2)):
        assert statistic.measure(weighted).value == pytest.approx(statistic.measure(repeated).value)


def test_the_chance_of_still_being_out_counts_those_who_never_earn():
    pay = np.array([[1, 0, 0, 2], [0, 0, 0, 0], [0, 3, 4, 0]], dtype=float)
    rows = pd.DataFrame({"id": np.repeat([1, 2, 3], 4), "year": np.tile(range(4), 3), "y": pay.ravel()})
    arrays = PanelArrays.of(bd.read_panel(rows, log=True, zeros="keep"))
    assert StillOut(0).measure(arrays).value == pytest.approx(8 / 12)
    assert StillOut(1).measure(arrays).value == pytest.approx(4 / 6)


def test_thirds_and_horizons_follow_the_design():
    biennial = arrays_of(earnings(0), times=2000 + 2 * np.arange(7), age=30 + 2 * np.arange(7))
    assert usual_horizons(biennial) == [1, 2]
    assert [third.start for third in by_third_of_age(biennial)] == [-np.inf, 34, 38]


def test_weights_undo_attrition_on_earnings():
    y = earnings(0, 40_000, volatility=0)
    stays = np.random.default_rng(1).random(y.shape) < np.where(y < -0.3, 0.7, 0.97)
    seen = np.cumprod(np.column_stack([np.ones(len(y)), stays[:, :-1]]), axis=1) > 0
    thinned, late = arrays_of(np.where(seen, y, np.nan)), LevelVariance(False, start=4)
    whole = late.measure(arrays_of(y)).value
    assert attrition.measure(thinned.panel).selective
    assert late.measure(thinned).value < 0.85 * whole
    assert late.measure(thinned.reweighted(attrition.correction(thinned))).value == pytest.approx(
        whole, rel=0.05
    )


def test_the_ends_of_the_survey_are_no_ends_of_spells():
    seen = np.array([[1, 1, 0, 1, 1, 0], [0, 1, 1, 1, 1, 1]], dtype=bool)
    marked = spell_ends(seen, np.ones(seen.shape, dtype=bool))
    found = {kind: np.argwhere(marks).tolist() for kind, marks in zip(KINDS, marked, strict=True)}
    assert found == {"first": [[1, 1]], "last": [[0, 4]], "before_gap": [[0, 1]], "after_gap": [[0, 3]]}
