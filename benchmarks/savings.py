"""Chains judged by a savings problem: python -m benchmarks.savings [chains] [response]

``chains`` solves it on a small chain and on a far finer one. ``response`` fits ``Consumption`` to its simulated
panel. BAYESDYN_REFERENCE_DATA names the folder that holds abb/.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import bayesdyn as bd


def psid():
    return bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"], "abb", "psid_1999_2009.csv"))


def wealth(chain):
    """The mean, the Gini and the top 1% share, with log utility and neither a floor nor retirement."""
    return chain.savings(risk_aversion=1, floor=0, retired_years=0).inequality().to_series()


def cases():
    rip = {"var_alpha": 0.058, "rho": 0.988, "var_ar": 0.015, "var_transitory": 0.061}
    hip = {"var_alpha": 0.022, "var_beta": 0.00038, "cov_alpha_beta": -0.0007, "rho": 0.82, "var_ar": 0.029}
    yield "rip", bd.ErrorComponents.rip().process(**rip), (25, 5), (101, 9)
    yield "hip", bd.ErrorComponents.hip().process(**hip, var_transitory=0.047), (7, 17), (17, 60)
    if "BAYESDYN_REFERENCE_DATA" in os.environ:
        yield "nonlinear", bd.NonlinearPersistence().fit(psid(), seed=1).process, (101, 1), (401, 1)


def chains():
    for name, process, (states, types), (fine_states, fine_types) in cases():
        coarse = wealth(process.discretize(states, types=types))
        fine = wealth(
            process.discretize(fine_states, types=fine_types, transitory_nodes=15, n=600_000, seed=1)
        )
        print(
            name,
            f"{types} types of {states} states:",
            ", ".join(f"{k} {v:+.1%}" for k, v in (coarse / fine - 1).items()),
        )


def response(people=1000):
    """The panel as it comes, and with the means of each age taken out, as they should be."""
    saving = (
        bd.NonlinearPersistence().fit(psid(), seed=1).process.discretize(61, transitory_nodes=31).savings()
    )
    panel = saving.simulate(people, seed=1)
    with_wealth = panel.frame.groupby("age")["a"].count().to_numpy()
    print(f"The solver's mean response: {np.average(saving.response().fillna(0), weights=with_wealth):.3f}")
    logs = panel.frame[["y", "c", "a"]]
    net = panel.derive(panel.frame.assign(**(logs - logs.groupby(panel.frame["age"]).transform("mean"))))
    for name, sample in {"as it comes": panel, "net of age": net}.items():
        earnings = bd.NonlinearPersistence().fit(sample, seed=1)
        fit = bd.Consumption(earnings).fit(sample, seed=1)
        print(
            f"Consumption, {name}: {fit.process.response().mean().item():.3f}", [c.code for c in fit.cautions]
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["chains", "response"]:
        {"chains": chains, "response": response}[part]()
