"""Survey weights, groups, forecasts, and saving without microdata."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")


@pytest.mark.parametrize(
    ("settings", "method", "tolerance"),
    [
        ({"copula": "plackett", "mobility": "age + x", "individual_effects": False}, "ml", 1e-4),
        ({"correct_bias": False}, "ml", 1e-4),
        ({"copula": "gaussian"}, "ml", 0.02),  # the simulations differ
        # Priors count for more where weights are scaled to average 1.
        pytest.param({"marginal": "age", "individual_effects": False}, "map", 0.01, marks=pytest.mark.slow),
    ],
)
def test_whole_number_weights_give_the_estimate_of_duplicated_people(panel, settings, method, tolerance):
    frame = panel.frame
    frame = frame.assign(w=1 + 2 * (frame.groupby("id")["y"].transform("std") > 0.3))
    copies = pd.concat([frame[frame["w"] > k].assign(id=frame["id"] + f"-{k}") for k in range(3)]).dropna()
    model = bd.RankCopula(**settings)
    weighted, duplicated, plain = (
        model.fit(data, method=method, seed=1).process.mobility([-1, 0, 1])
        for data in (bd.Panel(frame, weights="w"), bd.Panel(copies), panel)
    )
    np.testing.assert_allclose(weighted, duplicated, atol=tolerance)
    assert abs(weighted - plain).max() > abs(weighted - duplicated).max()


def test_groups_share_their_default_profile(panel):
    frame = panel.frame.assign(old=panel.frame.groupby("id")["age"].transform("min") > 38)
    model = bd.RankCopula("gaussian", mobility="age", individual_effects=False)
    for fit in model.fit_by(bd.Panel(frame), "old").values():
        np.testing.assert_allclose(
            fit.process.mobility(), fit.process.mobility(at={"age": frame["age"].mean()})
        )
        again = model.again(fit, fit.data.select(fit.data.wide().ids[::2]), "ml", {}).process
        assert again.context["ages"] == [frame["age"].min(), frame["age"].max()]
        np.testing.assert_allclose(again.mobility(), again.mobility(at={"age": frame["age"].mean()}))


@pytest.mark.parametrize("effects", [True, False])
def test_forecast_intervals_cover_and_match_normal_conditioning(effects):
    lags = np.abs(np.subtract.outer(np.arange(13), np.arange(13)))
    covariance = 0.09 * 0.7**lags + 0.16 * effects
    y = np.random.default_rng(0).multivariate_normal(np.zeros(13), covariance, 3000)
    panel = bd.Panel.from_array(y[:, :8])
    process = bd.RankCopula("gaussian", individual_effects=effects).fit(panel).process
    paths = process.forecast(panel, draws=200, seed=1).to_numpy()
    rank = (paths < y[:, None, 8:]).sum(axis=1)
    coverage = ((rank >= 10) & (rank <= 190)).mean(axis=0)
    assert ((coverage[[0, 4]] > 0.88) & (coverage[[0, 4]] < 0.92)).all()
    exact = y[:, :8] @ np.linalg.solve(covariance[:8, :8], covariance[:8, 8:])
    assert np.std(paths.mean(axis=1) - exact) < 0.035


@pytest.mark.slow
def test_forecasts_of_every_copula_cover_with_covariates_and_gaps(process, people):
    model = bd.RankCopula(**process.model.specification() | {"individual_effects": True})
    truth = model.process(people, **process.params, effect_sd=1.0)
    inside = []
    for seed in range(3):
        frame = truth.simulate(like=people, seed=seed).frame
        gap = (frame["time"] == 2001) & (frame["x"] > 1)
        paths = truth.forecast(bd.Panel(frame[(frame["time"] < 2003) & ~gap]), draws=99, seed=seed)
        future = frame.pivot(index="id", columns="time", values="y").loc[paths["person"], [2003, 2007]]
        rank = stats.rankdata(np.hstack([future.to_numpy()[:, None], paths[..., [0, 4]]]), axis=1)[:, 0]
        inside.append((rank > 5) & (rank <= 95))
    np.testing.assert_allclose(np.vstack(inside).mean(axis=0), 0.9, atol=0.02)


@pytest.mark.parametrize("job", ["bishop", "zoologist"])  # the reference category, and another
def test_a_marked_person_is_not_in_a_fit_saved_without_microdata(people, job, tmp_path):
    rng = np.random.default_rng(0)
    frame = people.frame.iloc[:1600].assign(
        wealth=np.repeat(rng.uniform(1e4, 9e5, 200), 8), job=np.repeat(["clerk", "nurse"], 800)
    )
    marked = frame["id"] == frame["id"].iloc[0]
    frame.loc[marked, ["wealth", "job"]] = [1_234_567.89, job]
    frame.loc[marked, "y"] += 5
    late = frame[marked].tail(1).assign(time=2008, age=97, y=9.876543)
    model = bd.RankCopula(
        "gaussian", controls="bs(wealth, df=4) + C(job)", mobility="C(job)", individual_effects=False
    )
    fit = model.fit(bd.Panel(pd.concat([frame, late])), method="map", seed=0)
    fit.save(tmp_path / "fit.nc", microdata=False)
    shared = bd.load(tmp_path / "fit.nc")
    process = shared.process
    text = json.dumps(process.context) + str(shared.result.draws.coords.to_dataset().to_dict())
    assert job not in text
    assert "1234567" not in text
    assert process.context["ages"][1] < 97
    assert process.params["wage_mean"][-1] == process.params["wage_mean"][-2]
    assert np.abs(process.params["control"][-2:]).max() < 0.5
    clerk, nurse = ({"job": name, "wealth": 4e5} for name in ("clerk", "nurse"))
    assert process.simulate(50, 3, seed=0).n_people == 50
    gaps = [(p.wage_rank(0, clerk) - p.wage_rank(0, nurse)).item() for p in (process, fit.process)]
    assert gaps[0] == pytest.approx(gaps[1], abs=0.01)
