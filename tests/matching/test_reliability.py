"""Results that must not repeat their start or their seed, survey weights, and what a saved fit discloses."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesdyn as bd
from bayesdyn.matching import pilot

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")


def fat(rng, size, sd, drop=0.0):
    """A mixture of normals. Its rare, wide part lies lower by ``drop``."""
    rare = rng.random(size) < 0.15
    return sd * (rng.standard_normal(size) * np.where(rare, 3.5, 1) - drop * (rare - 0.15)) / 1.64


def walk(rng, people, periods=4, drop=0.0):
    size = (people, periods)
    return (
        fat(rng, size, 0.15, drop).cumsum(axis=1) + fat(rng, size, 0.2) + 0.4 * rng.normal(size=(people, 1))
    )


def skewness(fit):
    return fit.process.shape().sel(factor="permanent 2", statistic="skewness").item()


def test_the_pilots_derivatives_equal_finite_differences():
    rng = np.random.default_rng(0)
    mixtures = 0.5 * rng.normal(size=(3, 3, 3))
    arguments = rng.normal(size=(3, 7))
    slopes = pilot._characteristic(mixtures, arguments)[1]
    for part in (np.real, np.imag):
        numerical = optimize.approx_fprime(
            mixtures.ravel(),
            lambda v, part=part: part(pilot._characteristic(v.reshape(3, 3, 3), arguments)[0]),
        )
        np.testing.assert_allclose(part(slopes), numerical.T, atol=1e-6)


@pytest.mark.slow
def test_one_person_hardly_moves_the_skewness():
    rng = np.random.default_rng(0)
    y = 0.15 * rng.normal(size=(1500, 4)).cumsum(axis=1) + 0.2 * rng.normal(size=(1500, 4))
    jump = np.outer(np.arange(1500) == 0, [0, 0, 1, 1])
    model = bd.LatentMatching(permutations=10)

    def moved(**options):
        return np.ptp([skewness(model.fit(y + size * jump, seed=1, **options)) for size in (2, -2)])

    assert moved() < 0.08
    assert moved(start="moments") > 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("drop", "truth"), [(0.0, 0.0), (2.85, -0.175)])
def test_skewness_is_recovered(drop, truth):
    rng = np.random.default_rng(0)
    low, median, high = np.quantile(fat(rng, 10**6, 1, drop), [0.1, 0.5, 0.9])
    assert (high + low - 2 * median) / (high - low) == pytest.approx(truth, abs=0.01)
    model = bd.LatentMatching(permutations=3)
    found = [skewness(model.fit(walk(rng, 1500, drop=drop), seed=seed)) for seed in range(16)]
    assert np.mean(found) == pytest.approx(truth, abs=0.06)
    assert np.std(found) < 0.14


@pytest.mark.slow
def test_a_cycle_planted_in_skewness_is_recovered():
    rng = np.random.default_rng(0)
    cycle = pd.Series(np.resize([1.0, -1, -1, 1], 18))
    y = walk(rng, 1500, len(cycle), drop=-2.85 * cycle.to_numpy())
    model = bd.LatentMatching(permutations=3)
    slope, se = bd.matching.cyclicality(bd.Panel.from_array(y), cycle, model=model, seed=0).table.loc[
        "permanent", "skewness"
    ]
    assert slope == pytest.approx(0.175, abs=0.06)
    assert slope > 3 * se


def test_monte_carlo_error_is_the_spread_over_seeds():
    y = walk(np.random.default_rng(0), 200)
    fits = [bd.LatentMatching(permutations=4).fit(y, seed=seed, start="moments") for seed in range(25)]
    spread = np.std([fit.process.shape().sel(statistic=["dispersion", "skewness"]) for fit in fits], axis=0)
    stated = np.sqrt(np.mean([fit.tables["errors"]["monte carlo"] ** 2 for fit in fits], axis=0))
    assert np.mean(stated / spread.ravel()) == pytest.approx(1, abs=0.2)


def test_monte_carlo_error_of_a_slope_is_its_spread_over_seeds():
    rng = np.random.default_rng(0)
    panel = bd.Panel.from_array(walk(rng, 40, 9))
    cycle = pd.Series(rng.normal(size=9))
    model = bd.LatentMatching(permutations=3)
    with pytest.warns(bd.ModelWarning, match="slope of .* depends on the seed"):
        results = [bd.matching.cyclicality(panel, cycle, model=model, seed=seed) for seed in range(12)]
    stated = pd.concat([result.monte_carlo for result in results], axis=1).mean(axis=1)
    spread = pd.concat([result.table["coefficient"] for result in results], axis=1).std(axis=1)
    assert (stated / spread).mean() == pytest.approx(1, abs=0.35)


def test_permutations_are_added_until_the_seed_matters_little():
    y = walk(np.random.default_rng(0), 300)
    fit = bd.LatentMatching().fit(y, seed=0)
    assert any("P90 - P10 comes out" in note for note in fit.notes)
    assert fit.details["permutations"] > 10
    assert fit.details["monte_carlo_ratio"] < 0.2
    assert not fit.cautions
    with pytest.warns(bd.ModelWarning, match="depends on the seed.*% of the sampling errors"):
        assert bd.LatentMatching(permutations=2).fit(y, seed=0).details["permutations"] == 2
    with pytest.warns(bd.ModelWarning, match="not measured"):
        bd.LatentMatching(permutations=1).fit(y, seed=0)


def test_whole_weights_act_as_duplicated_people():
    rng = np.random.default_rng(0)
    copies = np.repeat([1, 3], 200)
    y = (rng.gamma(2, size=(400, 1)) + 0.5 * rng.normal(size=(400, 2))) * copies[:, None]
    frame = bd.Panel.from_array(y).frame
    panel = bd.Panel(frame.assign(w=copies[frame["id"]]), weights="w")
    model = bd.LatentMatching.repeated_measurements(starts=1, permutations=8)
    weighted, duplicated, plain = (model.fit(d, seed=0).process for d in (panel, np.repeat(y, copies, 0), y))
    np.testing.assert_allclose(weighted.params["mean"], duplicated.params["mean"])
    tau = [0.1, 0.25, 0.5, 0.75, 0.9]
    np.testing.assert_allclose(weighted.quantiles(tau), duplicated.quantiles(tau), atol=0.2)
    assert abs(plain.quantiles(tau) - duplicated.quantiles(tau)).max() > 0.6
    with pytest.raises(ValueError, match="already has"):
        model.fit(panel, weights="y")


def test_a_marked_person_is_not_disclosed(tmp_path):
    y = walk(np.random.default_rng(0), 600)
    y[0, 2:] += 7
    age = np.tile(30.0 + np.arange(4), (600, 1))
    age[0] += 47
    panel = bd.Panel.from_array(y, age=age)
    fit = bd.LatentMatching(permutations=2, constraint="none").fit(panel, seed=0)
    hers = fit.process.params["factors"].max()
    assert hers > 3  # six times the s.d. of growth
    assert fit.process.context["ages"][1] == 80
    fit.save(tmp_path / "fit.nc", microdata=False, min_cell=5)
    saved = bd.load(tmp_path / "fit.nc").process
    assert saved.params["factors"].max() < hers / 2
    assert saved.context["ages"][1] < 45
    np.testing.assert_array_equal(saved.quantiles([0.1, 0.5, 0.9]), fit.process.quantiles([0.1, 0.5, 0.9]))
    with pytest.raises(bd.DataError, match="at most half"):
        fit.save(tmp_path / "fit.nc", microdata=False, min_cell=301)
