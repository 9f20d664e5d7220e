"""The model, its process and its fits, through the public interface."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bayesdyn as bd

A = np.array([[1.0, 1, 0], [1, 0, 1]])
TAU = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
SKEWED = stats.gamma(2, loc=-2 / 2**0.5, scale=1 / 2**0.5)
LAWS = [SKEWED, stats.norm(0, 0.5), stats.uniform(-1, 2)]
QUICK = {"starts": 1, "permutations": 3}


def measurements(n, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([law.rvs(n, random_state=rng) for law in LAWS])
    return x, x @ A.T


def earnings(n, periods, rho=1.0, seed=0):
    rng = np.random.default_rng(seed)
    level = np.zeros((n, periods))
    level[:, 0] = 0.5 * rng.normal(size=n)
    for t in range(1, periods):
        level[:, t] = rho * level[:, t - 1] - 0.2 * SKEWED.rvs(n, random_state=rng)
    return level + 0.15 * rng.normal(size=level.shape)


@pytest.fixture(scope="module")
def fit():
    return bd.LatentMatching(A, starts=2, permutations=3).fit(measurements(1000)[1], seed=1)


@pytest.fixture(scope="module")
def rolling():
    y = 10 + earnings(800, 6) + 0.1 * np.arange(6)
    y[np.random.default_rng(1).random(y.shape) < 0.05] = np.nan
    frame = bd.Panel.from_array(y, times=1990 + 2 * np.arange(6), age=30 + 2 * np.arange(6)).frame
    panel = bd.Panel(frame.assign(id="p" + frame["id"].astype(str)))
    return bd.LatentMatching(permutations=2).fit(panel, seed=1)


def test_recovers_each_distribution(fit):
    assert fit.converged
    found = fit.process.quantiles(TAU)
    assert found.dims == ("factor", "tau")
    np.testing.assert_allclose(found, [law.ppf(TAU) for law in LAWS], atol=0.15)
    assert fit.process.moments().sel(factor="X1", moment="skewness") == pytest.approx(2**0.5, abs=0.4)
    density = fit.process.density()
    np.testing.assert_allclose(density.integrate("x"), 1, atol=1e-3)
    points = fit.process.params["factors"][0]
    kde = stats.gaussian_kde(points, 0.3 / points.std(ddof=1))
    np.testing.assert_allclose(fit.process.density(TAU, width=0.3)[0], kde(TAU))
    assert len(fit.summary()) == 18


@pytest.mark.parametrize(
    "options", [{"method": "mallows", "iterations": 30}, {"exact_limit": 300}, {"repeats": 2}]
)
def test_other_algorithms_recover_it_too(options):
    other = bd.LatentMatching.repeated_measurements(starts=1, permutations=2)
    found = other.fit(measurements(800)[1], seed=1, **options).process.quantiles(TAU)
    np.testing.assert_allclose(found.sel(factor="common"), SKEWED.ppf(TAU), atol=0.15)


@pytest.mark.parametrize("method", ["matching", "mallows"])
@pytest.mark.parametrize(
    "noise",
    [0.7, stats.norm(0, 0.7), stats.norm(0, 0.7).rvs(900, random_state=1)],
    ids=["sd", "law", "sample"],
)
def test_deconvolution(noise, method):
    rng = np.random.default_rng(0)
    y = 5 + SKEWED.rvs(5000, random_state=rng) + 0.7 * rng.normal(size=5000)
    process = bd.LatentMatching.deconvolution(noise, **QUICK).fit(y, method=method, seed=1).process
    np.testing.assert_allclose(process.quantiles(TAU)[0], 5 + SKEWED.ppf(TAU), atol=0.15)
    assert process.simulate(20_000, 1, seed=0).frame["y"].var() == pytest.approx(y.var(), rel=0.06)
    grid = np.linspace(3, 15, 2000)
    weight = SKEWED.pdf(grid - 5) * stats.norm.pdf(6, grid, 0.7)
    assert process.expectation([6.0]).item() == pytest.approx(weight @ grid / weight.sum(), abs=0.06)


def test_scale_location_and_seed():
    y, model = measurements(100)[1], bd.LatentMatching(A, starts=2, permutations=2)
    base = model.fit(y, seed=3).process.params["factors"]
    for scale in (2.0**-14, 2.0**14):
        moved = model.fit(scale * (y + 7), seed=3).process.params["factors"]
        np.testing.assert_allclose(moved / scale, base, atol=1e-4)
    np.testing.assert_array_equal(model.fit(bd.Panel.from_array(y), seed=3).process.params["factors"], base)
    assert not np.array_equal(model.fit(y, seed=4).process.params["factors"], base)


@pytest.mark.slow
def test_workers_change_nothing():
    y, model = measurements(100)[1], bd.LatentMatching(A, starts=2, permutations=2)
    serial, shared = (model.sample(y, draws=4, seed=3, workers=workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(shared.summary(), serial.summary())


def test_weights_and_rescaling():
    y = measurements(600)[1] * np.repeat([1, 4], 300)[:, None]
    frame = bd.Panel.from_array(y).frame
    panel = bd.Panel(frame.assign(w=np.where(frame["id"] < 300, 1, 1e-9)))
    process = bd.LatentMatching(A, **QUICK).fit(panel, weights="w", rescale=True, seed=0).process
    variance = process.moments().sel(factor="X1", moment="variance")
    assert variance == pytest.approx(np.cov(y[:300].T, ddof=0)[0, 1], rel=1e-5)


def test_best_predictor_of_normal_factors_is_linear():
    loadings = np.array([[1.0, 0, 0, 1, 0], [0, 1, 0, -1, 1], [0, 0, 1, 0, -1]])
    spread = np.array([1, 0.6, 1.2, 0.8, 0.7])
    scores = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    process = bd.LatentMatching(loadings).process(factors=np.outer(spread, scores), mean=2.0)
    y = np.array([[1.0, -1, 0.5], [0.3, 1.5, np.nan], [np.nan] * 3])
    found = process.expectation(y + 2)
    for row, seen in enumerate(~np.isnan(y)):
        a = loadings[seen]
        exact = spread**2 * (a.T @ np.linalg.solve(a * spread**2 @ a.T, y[row, seen]))
        np.testing.assert_allclose(found[:, row], exact, atol=0.03)
    assert np.isfinite(process.expectation([500.0, 0, 0], "X1")).all()


def test_best_predictor_beats_the_linear_one(fit):
    x, y = measurements(3000, seed=5)
    linear = y @ np.linalg.lstsq(y, x[:, 0])[0]
    found = fit.process.expectation(y, 0).to_numpy()
    assert np.mean((found - x[:, 0]) ** 2) < np.mean((linear - x[:, 0]) ** 2)


def test_permanent_transitory_on_a_biennial_panel_with_gaps(rolling):
    process, panel = rolling.process, rolling.data
    found = process.quantiles(TAU)
    permanent = found.sel(factor=[f"permanent {t}" for t in (1994, 1996, 1998)]).mean("factor")
    np.testing.assert_allclose(permanent, -0.2 * SKEWED.ppf(1 - TAU), atol=0.04)
    np.testing.assert_allclose(found.sel(factor="transitory 1994"), 0.15 * stats.norm.ppf(TAU), atol=0.04)
    simulated = process.simulate(like=panel, seed=0)
    assert simulated.frame[["id", "time", "age"]].equals(panel.frame[["id", "time", "age"]])
    for statistic in (np.nanmean, np.nanstd):
        np.testing.assert_allclose(statistic(simulated.wide().y, 0), statistic(panel.wide().y, 0), atol=0.07)
    np.testing.assert_allclose(simulated.describe()["sd"], panel.describe()["sd"], rtol=0.12)
    assert process.simulate(5, 9, seed=0).n_periods == 9
    assert process.discretize(states=5, n=4000).grid.sizes["age"] == 6
    shocks = process.expectation(panel)
    total = shocks.sel(factor="opening 1992") + shocks.sel(factor="transitory 1992")
    growth = np.diff(panel.wide().y[:, :2] - process.params["mean"][:2])[:, 0]
    np.testing.assert_allclose(total[~np.isnan(growth)], growth[~np.isnan(growth)], atol=1e-9)


def test_ar1_estimates_its_loadings_first():
    process = bd.LatentMatching.ar1(permutations=2).fit(earnings(1200, 4, rho=0.7), seed=0).process
    assert process.params["rho"] == pytest.approx(0.7, abs=0.05)
    found = process.quantiles(TAU).sel(factor="permanent 2")
    np.testing.assert_allclose(found, -0.2 * SKEWED.ppf(1 - TAU), atol=0.05)


def test_given_earnings_process_has_the_implied_covariances():
    process = bd.LatentMatching.ar1().process(permanent=[-1, 1], transitory=[-2, 2], initial=[-3, 3], rho=0.5)
    found = np.cov(process.simulate(50_000, 2, seed=0).wide().y.T)
    np.testing.assert_allclose(found, [[13, 4.5], [4.5, 7.25]], rtol=0.04)


@pytest.mark.slow
def test_bootstraps_measure_sampling_error():
    model = bd.LatentMatching(A, starts=1, permutations=2)
    y = measurements(120)[1]

    def spread(process):
        return process.moments().sel(factor="X1", moment="variance") ** 0.5

    true = np.std([spread(model.fit(measurements(120, s)[1], seed=s).process) for s in range(40)])
    drawn, point = model.sample(y, draws=20, chains=2, seed=0), model.fit(y, seed=0)
    assert drawn.idata["posterior"].attrs["kind"] == "bayesian bootstrap"
    assert drawn.idata["posterior"]["factors"].shape == (2, 20, 3, 120)
    for result in (drawn, point.bootstrap(40, seed=0), point.bootstrap(40, kind="parametric", seed=0)):
        assert 0.5 < result.evaluate(spread).std() / true < 2
        band = result.interval(spread)
        assert band["lower"] < band["estimate"] < band["upper"]


def test_save_and_load(rolling, tmp_path):
    noise = np.random.default_rng(0).normal(size=50)
    single = bd.LatentMatching.deconvolution(noise, **QUICK).fit(3 * measurements(200)[1][:, 0], seed=0)
    assert not np.isin(single.model.noise, noise).any()
    for original in (
        rolling.bootstrap(2, seed=0),
        single,
        bd.LatentMatching(A, **QUICK).fit(measurements(60)[1], seed=0),
    ):
        original.save(tmp_path / "fit.nc")
        loaded = bd.load(tmp_path / "fit.nc")
        assert loaded.model == original.model
        pd.testing.assert_frame_equal(loaded.summary(), original.summary())
        original.save(tmp_path / "fit.nc", microdata=False)
        public = bd.load(tmp_path / "fit.nc").summary()
        pd.testing.assert_frame_equal(
            *(s.filter(like="quantile", axis=0) for s in (public, loaded.summary()))
        )


@pytest.mark.parametrize("method", ["matching", "mallows"])
@pytest.mark.parametrize("case", ["identity", "no noise", "equal measurements"])
def test_no_persons_value_is_a_parameter(case, method):
    own = np.random.default_rng(0).normal(size=200)
    model, y = {
        "identity": (bd.LatentMatching([[1]], constraint="none", **QUICK), own),
        "no noise": (bd.LatentMatching.deconvolution(0, constraint="none", **QUICK), own),
        "equal measurements": (bd.LatentMatching(A, constraint="none", **QUICK), np.c_[own, own]),
    }[case]
    params = model.fit(y, method=method, seed=0).process.params
    values = params["factors"][0] + params["mean"][0]
    assert np.abs(values - np.sort(own)).min() > 1e-7
    assert np.median(np.abs(values - np.sort(own))) > 0.003
    np.testing.assert_allclose(np.quantile(values, TAU), np.quantile(own, TAU), atol=0.08)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loadings": [[1, 1]]}, "1 outcome.* for 2 unknowns"),
        ({"loadings": [[1, 2, 0], [1, 2, 1]]}, "factors 1, 2: variance can be moved"),
        ({"loadings": [[1, 0], [1, 0]]}, "factor 2: its column is zero"),
        ({"loadings": [[1, np.nan]]}, "finite"),
        ({"loadings": "repeat"}, "Did you mean 'repeated'"),
        ({"constraint": (3, 1)}, "least slope"),
        ({"starts": 0}, "starts"),
        ({"noise": 1.0}, "deconvolution"),
    ],
)
def test_bad_models_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        bd.LatentMatching(**settings)


def test_bad_data_are_refused_or_flagged():
    model, y = bd.LatentMatching(A, **QUICK), measurements(60)[1]
    for data, message in (
        (y.T, "60 columns"),
        (y[:5], "Only 5"),
        (0 * y, "does not vary"),
        (y + np.inf, "Row 0"),
    ):
        with pytest.raises(bd.DataError, match=message):
            model.fit(data)
    with pytest.raises(bd.DataError, match="4 consecutive"):
        bd.LatentMatching().fit(earnings(20, 5))
    with pytest.warns(bd.ConvergenceWarning, match="still improving"):
        assert not model.fit(y, iterations=1).converged
    with pytest.warns(bd.ConvergenceWarning, match="nothing for the signal"):
        bd.LatentMatching.deconvolution(9, **QUICK).fit(y[:, 0], seed=0)
    y[0, 0] = np.nan
    assert "1 of 60 people" in model.fit(y, seed=0).notes[0]


def test_cyclicality_finds_a_planted_slope():
    rng, years = np.random.default_rng(0), np.arange(1970, 1986)
    cycle = pd.Series(rng.uniform(-1, 1, len(years)), years)
    shocks = (0.3 - 0.1 * cycle.to_numpy()) * rng.normal(size=(400, len(years)))
    panel = bd.Panel.from_array(shocks.cumsum(axis=1) + 0.1 * rng.normal(size=shocks.shape), times=years)
    result = bd.matching.cyclicality(panel, cycle, model=bd.LatentMatching(permutations=1), seed=0)
    slopes = result.table["coefficient"]
    assert slopes["permanent", "dispersion"] == pytest.approx(-0.1 * 2.563, abs=0.07)
    assert slopes["transitory", "dispersion"] == pytest.approx(0, abs=0.07)
    series = result.by_year.loc["permanent", "skewness"]
    x = sm.add_constant(np.c_[cycle[series.index], series.index])
    ols = sm.OLS(series.to_numpy(), x).fit(cov_type="HAC", cov_kwds={"maxlags": 1})
    np.testing.assert_allclose(result.table.loc["permanent", "skewness"], [ols.params[1], ols.bse[1]])
    assert result.subpanels["autocovariance"].mean() == pytest.approx(-0.01, abs=0.004)
    assert [len(result.plot(name).axes) for name in ("series", "quantiles")] == [4, 2]
    with pytest.raises(bd.DataError, match="covers 0"):
        bd.matching.cyclicality(panel, cycle.reset_index(drop=True))


@pytest.mark.slow
def test_reports_and_comparison(fit, rolling, tmp_path):
    for result in (fit, rolling):
        page = result.report(tmp_path / "report.html").read_text("utf-8")
        assert "Crow-Siddiqui" in page and page.count("<figure") == len(result.plot_names)
    walk = bd.LatentMatching(permutations=1, constraint=(0, 0.2)).fit
    with pytest.warns(bd.ConvergenceWarning, match="of the variance"):
        squeezed = walk(rolling.data, seed=0)
    assert bd.compare({"squeezed": squeezed, "free": rolling}, by="simulation").index[0] == "free"


@pytest.mark.slow
def test_command_line(tmp_path):
    panel = bd.Panel.from_array(earnings(150, 5))
    panel.frame.to_csv(tmp_path / "panel.csv", index=False)
    command = "sample matching panel.csv --time time --seed 1 --set permutations=2 --draws 3 --out f.nc"
    subprocess.run([sys.executable, "-m", "bayesdyn", *command.split()], cwd=tmp_path, check=True)
    there = bd.load(tmp_path / "f.nc")
    here = bd.LatentMatching(permutations=2).sample(there.data, draws=3, seed=1)
    pd.testing.assert_frame_equal(there.summary(), here.summary())


@pytest.mark.parametrize("kind", ["bayesian", "people", "parametric"])
def test_bands_do_not_repeat_the_shrinkage_of_the_estimate(kind):
    """In five measurements of 150 people the estimate is too narrow, and plain replicates are narrower still."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(150, 1)) + rng.normal(size=(150, 5))
    model = bd.LatentMatching.repeated_measurements(**QUICK)
    if kind == "bayesian":
        fit = model.sample(y, draws=20, seed=0)
    else:
        fit = model.fit(y, seed=0).bootstrap(20, kind=kind, seed=0)
    truth = 2 * stats.norm.ppf(0.9)
    estimated = fit.process.shape().sel(statistic="dispersion").mean()
    drawn = np.mean([p.shape().sel(statistic="dispersion") for p in fit.processes()])
    assert abs(drawn - truth) < truth - estimated
    assert sum("shrinks P90 - P10 by" in note for note in fit.notes) == 1


def test_factors_that_fall_short_of_the_variance_are_cautioned_and_rescaling_mends_them():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(150, 1)) + rng.normal(size=(150, 8))
    model = bd.LatentMatching.repeated_measurements(**QUICK)
    fit = model.fit(y, seed=0)
    variances = fit.process.params["factors"].var(axis=1)
    share = (8 * variances[0] + variances[1:].sum()) / y.var(axis=0).sum()
    assert any(f"imply {share:.0%} of the variance" in caution for caution in fit.cautions)
    assert not model.fit(y, seed=0, rescale=True).cautions
