"""Convergence of the canonical, RIP and HIP posteriors on the bundled panel and on the PSID.

Run with BAYESDYN_REFERENCE_DATA set to include the PSID. Arguments such as psid:hip pick single runs.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdyn as bd


def psid(folder):
    """Men with 20 years or more in 1968-92: log real earnings net of a cubic in experience, year by year."""
    rows = pd.read_csv(Path(folder) / "psid-heads" / "psid_heads.csv.gz")
    rows["real"] = rows["earnings"] / rows["cpi"] * rows.loc[rows["year"] == 1993, "cpi"].iloc[0]
    rows["h"] = rows["age"] - np.maximum(rows["educ"], 12) - 6
    rows = rows.query(
        "male == 1 and 20 <= age <= 64 and year <= 1992 and 520 <= hours <= 5110 "
        "and 2 <= real / hours <= 400 and 1 <= h <= 40"
    )
    rows = rows[rows.groupby("id")["year"].transform("size") >= 20]
    return bd.read_panel(rows, y="real", log=True).residualize("C(time) * poly(h, 3)")


def main():
    samples = {"nlsy": (bd.datasets.nlsy(), None)}
    if folder := os.environ.get("BAYESDYN_REFERENCE_DATA"):
        samples["psid"] = (psid(folder), "h")
    for run in sys.argv[1:] or [f"{data}:{name}" for data in samples for name in ("canonical", "rip", "hip")]:
        data, name = run.split(":")
        (panel, experience), started = samples[data], time.process_time()
        fit = getattr(bd.ErrorComponents, name)(experience=experience).sample(panel, seed=1, cores=1)
        checks, statistics = fit.tables["diagnostics"], fit.idata["sample_stats"]
        print(
            f"{run}: R-hat {checks['r_hat'].max():.3f}, ESS {checks['ess_bulk'].min():.0f}, "
            f"{int(statistics['diverging'].sum())} divergences, {float(statistics['n_steps'].mean()):.0f} "
            f"steps a draw, {time.process_time() - started:.0f} CPU s",
            flush=True,
        )


if __name__ == "__main__":
    main()
