"""Where the remedies lead on four real panels, how far that is from the data, and what the checks cost."""

import os
import time
import warnings
from pathlib import Path

import pandas as pd

import bayesdyn as bd

MODELS = ("canonical", "rip", "hip")
METHODS = ("md", "ml")


def psid_men(folder):
    rows = pd.read_csv(folder / "psid-heads" / "psid_heads.csv.gz")
    rows = rows.query(
        "male == 1 and topcoded == 0 and hours >= 260 and earnings > 0 and 1970 <= year <= 1991"
    )
    panel = bd.read_panel(
        rows.assign(pay=rows["earnings"] / rows["cpi"])[["id", "year", "age", "pay"]], y="pay", log=True
    )
    return panel.where("25 <= age <= 60", min_periods=3).residualize("C(time) + poly(age, 3)")


def panels(folder):
    return {
        "PSID men, 1970-91": psid_men(folder),
        "PSID families, 1979-92": bd.read_panel(folder / "bpp2008" / "bpp2008.csv", y="income"),
        "PSID couples, 2005-17": bd.read_panel(folder / "abb" / "psid_2005_2017.csv"),
        "bundled": bd.datasets.nlsy().residualize("C(time) + poly(age, 2)"),
    }


def worst_miss(fit):
    misses = fit.checks["model"] / fit.checks["data"] - 1
    return misses[misses.abs().idxmax()]


def changes(first, last):
    before = first.model.specification() | {"method": first.method}
    after = last.model.specification() | {"method": last.method}
    return ", ".join(f"`{name}={value!r}`" for name, value in after.items() if value != before[name])


def seconds_of_checks(fit):
    """The time of the fit less that of the same fit without its checks, and the latter."""
    seconds = []
    for checked in (True, False):
        started = time.process_time()
        fit.model.again(fit, fit.data, *fit.point_estimator(), checked=checked)
        seconds.append(time.process_time() - started)
    return seconds[0] - seconds[1], seconds[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| panel | start | worst miss | remedies | worst miss after |\n| --- | --- | --- | --- | --- |")
    costs = []
    for name, panel in panels(Path(os.environ["BAYESDYN_REFERENCE_DATA"])).items():
        for model in MODELS:
            for method in METHODS:
                first = getattr(bd.ErrorComponents, model)().fit(panel, method=method, seed=1)
                last = first.apply_remedies()
                print(
                    f"| {name} | {model}, {method} | {worst_miss(first):+.0%} | {changes(first, last) or 'none'} "
                    f"| {worst_miss(last):+.0%} |",
                    flush=True,
                )
                if model == "canonical":
                    costs.append((name, method, *seconds_of_checks(first)))
    for name, method, added, plain in costs:
        print(
            f"{name}, canonical by {method}: the checks and their trials add {added:.1f} s to {plain:.1f} s"
        )
