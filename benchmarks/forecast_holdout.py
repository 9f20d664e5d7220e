"""Forecast the PSID's last wave from the earlier ones, with each family: coverage and scores.

BAYESDYN_REFERENCE_DATA names the folder that holds abb/.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdyn as bd

DRAWS = 1000
MODELS = {
    "canonical": (bd.ErrorComponents.canonical(), "ml"),
    "rip": (bd.ErrorComponents.rip(ar_initial=True), "ml"),
    "nonlinear": (bd.NonlinearPersistence(), "map"),
    "copula": (bd.RankCopula(), "ml"),
}


def ranked_probability_score(paths, future):
    """E|X - y| - E|X - X'| / 2 for each person, in log points; lower is better."""
    positions = 2 * np.arange(1, DRAWS + 1) - DRAWS - 1
    return np.abs(paths - future[:, None]).mean(axis=1) - np.sort(paths) @ positions / DRAWS**2


def scores(paths, future):
    """One row for each person."""
    columns = {"score": ranked_probability_score(paths, future)}
    for level in (0.5, 0.9):
        lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=1)
        columns[f"{level:.0%} covers"] = (lower <= future) & (future <= upper)
    return pd.DataFrame(columns)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.ModelWarning)
    psid = bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "abb" / "psid_1999_2009.csv")
    past = psid.where("time < 2009")
    results = {}
    for name, (model, method) in MODELS.items():
        paths = model.fit(past, method=method, seed=1).forecast(horizon=1, draws=DRAWS, seed=1)
        results[name] = scores(paths.to_numpy()[..., 0], psid.wide().y[:, -1])
    table = pd.DataFrame({name: rows.mean() for name, rows in results.items()}).T
    table["s.e. of the gap to canonical"] = [
        (rows["score"] - results["canonical"]["score"]).sem() for rows in results.values()
    ]
    print(table.round(4).to_string())
