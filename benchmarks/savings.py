"""A life-cycle savings problem on a chain, by which chains are judged: python -m benchmarks.savings

A household with log utility saves at 2% and cannot borrow. It is solved backwards on an endogenous grid, and
its wealth is carried forwards as a histogram, so that there is no simulation error.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdyn as bd

INTEREST = 1.02
PATIENCE = 0.96


def solve(chain, savings):
    """Return by age the cash and the consumption at each point of each state's rule."""
    income = (chain.grid * chain.transitory_grid).to_numpy()  # age, state, node
    weights, moves = chain.transitory_weights.to_numpy(), chain.transition.to_numpy()
    eat_everything = np.tile([0.0, 1e9], (income.shape[1], 1))
    rules = [(eat_everything, eat_everything)]
    for age in reversed(range(len(moves))):
        later = INTEREST * savings[:, None] + income[age + 1][:, None, :]  # state, savings, node
        marginal = (
            np.array([1 / np.interp(*row) for row in zip(later, *rules[0], strict=True)]) @ weights[age + 1]
        )
        chosen = 1 / (PATIENCE * INTEREST * moves[age] @ marginal)
        rules.insert(0, tuple(np.pad(x, ((0, 0), (1, 0))) for x in (chosen + savings, chosen)))
    return rules


def wealth(chain, points=300):
    """Return the mean, the Gini and the top 1% share of wealth, over all ages."""
    chain = chain.in_levels()
    savings = np.expm1(np.linspace(0, np.log1p(100_000), points)) / 50
    income = (chain.grid * chain.transitory_grid).to_numpy()
    mass = np.outer(chain.initial, np.arange(points) == 0)
    pooled = np.zeros(points)
    for age, (cash, spend) in enumerate(solve(chain, savings)[:-1]):
        held = INTEREST * savings[:, None] + income[age][:, None, :]
        saved = held - np.array([np.interp(*row) for row in zip(held, cash, spend, strict=True)])
        position = np.interp(saved, savings, np.arange(points)).clip(0, points - 1 - 1e-9)
        cell = position.astype(int) + points * np.arange(len(mass))[:, None, None]
        chance = mass[..., None] * chain.transitory_weights[age].to_numpy()
        parts = ((cell, chance * (1 - position % 1)), (cell + 1, chance * (position % 1)))
        mass = sum(np.bincount(at.ravel(), part.ravel(), mass.size) for at, part in parts).reshape(mass.shape)
        pooled += mass.sum(axis=0)
        mass = chain.transition[age].to_numpy().T @ mass
    people = np.append(0, np.cumsum(pooled)) / pooled.sum()
    lorenz = np.append(0, np.cumsum(pooled * savings)) / (pooled @ savings)
    gini = 1 - np.diff(people) @ (lorenz[1:] + lorenz[:-1])
    return pd.Series(
        {"mean": pooled @ savings / pooled.sum(), "gini": gini, "top 1%": 1 - np.interp(0.99, people, lorenz)}
    )


def cases():
    rip = {"var_alpha": 0.058, "rho": 0.988, "var_ar": 0.015, "var_transitory": 0.061}
    hip = {"var_alpha": 0.022, "var_beta": 0.00038, "cov_alpha_beta": -0.0007, "rho": 0.82, "var_ar": 0.029}
    yield "rip", bd.ErrorComponents.rip().process(**rip), (25, 5), (101, 9)
    yield "hip", bd.ErrorComponents.hip().process(**hip, var_transitory=0.047), (7, 17), (17, 60)
    if folder := os.environ.get("BAYESDYN_REFERENCE_DATA"):
        panel = bd.read_panel(Path(folder, "abb", "psid_1999_2009.csv"))
        yield "nonlinear", bd.NonlinearPersistence().fit(panel, seed=1).process, (101, 1), (401, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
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
