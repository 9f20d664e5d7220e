"""A first stage with many categories is sparse, and gives what the dense one does."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.data import formula


def counties(people, count):
    rng = np.random.default_rng(0)
    person, time = np.repeat(np.arange(people), 6), np.tile(np.arange(2000, 2006), people)
    county = (person + (rng.random(len(person)) < 0.1) * rng.integers(count, size=len(person))) % count
    columns = {
        "id": person,
        "time": time,
        "county": county,
        "state": county // 10,
        "age": time - 1970 + person % 23,
    }
    columns["w"] = (
        np.where(county == 7, 0, rng.uniform(1, 3, len(person))) + (time == 2000) * (county == 7) * 0.5
    )
    return pd.DataFrame(columns).assign(
        y=np.sin(county) + 0.02 * columns["age"] + rng.normal(size=len(person))
    )


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "terms",
    ["C(time) + poly(age, 3) + C(county)", "C(county) * age + C(state) + time + I(time ** 2) + I(age ** 4)"],
)
def test_sparse_and_dense_agree(monkeypatch, terms, weights, effects):
    panel = bd.Panel(counties(400, 40), weights=weights)

    def results():
        residuals = panel.residualize(terms, individual_effects=effects)
        np.testing.assert_allclose(residuals.first_stage.raw, panel.frame["y"], atol=1e-7)
        again = residuals.resample(np.random.default_rng(1)).repeat_first_stage()
        return [each.frame["y"] * (each.row_weights > 0) for each in (residuals, again)]

    dense = results()
    monkeypatch.setattr(formula, "_SPARSE_FROM", (30, 0))
    for ours, theirs in zip(results(), dense, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_memory_does_not_grow_with_rows_times_categories():
    panel = bd.Panel(counties(5000, 500))
    panel.residualize("age")  # imports
    tracemalloc.start()
    residuals = panel.residualize("C(time) + poly(age, 3) + C(county)")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(panel) * 500 / 4
    assert residuals.frame.groupby("county")["y"].mean().abs().max() < 1e-10
