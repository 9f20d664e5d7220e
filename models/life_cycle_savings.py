"""Saving under canonical and under nonlinear earnings, as in Arellano, Blundell and Bonhomme (2017), section 3.1.

    python models/life_cycle_savings.py PANEL [FIGURE]

PANEL has columns id, year and age, and residual log earnings y. Both processes are fitted to it, and given mean
earnings of 1 at every age. The paper finds that high earners save more under the nonlinear one, since a bad shock can
wipe out their history.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayesdyn as bd

AGE = 37  # at which households are compared
WEALTH = 1.0  # and with how many years of mean earnings
EARNINGS = [0.5, 1.0, 1.5, 2.0]  # persistent, as multiples of the mean

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)

panel = bd.read_panel(sys.argv[1])
models = {"canonical": bd.ErrorComponents.canonical(), "nonlinear": bd.NonlinearPersistence()}
savings = {name: model.fit(panel, seed=1).process.discretize(41).savings() for name, model in models.items()}


def consumption_by_earnings(saving):
    chain = saving.chain
    spent = (saving.rule(WEALTH) * chain.transitory_weights).sum("node").sel(age=AGE, method="nearest")
    return pd.Series(np.interp(EARNINGS, chain.grid.sel(age=spent["age"]), spent), EARNINGS)


wealth = pd.DataFrame({name: saving.inequality().to_series() for name, saving in savings.items()})
wealth.loc["welfare cost of risk"] = [saving.welfare_cost() for saving in savings.values()]
print("Wealth, in years of mean earnings", wealth.round(3).to_string(), sep="\n")
spent = pd.DataFrame({name: consumption_by_earnings(saving) for name, saving in savings.items()})
print(f"\nConsumption near age {AGE}, with a wealth of {WEALTH:g}")
print(spent.rename_axis("persistent earnings").round(3).to_string())

for path in sys.argv[2:]:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for name, saving in savings.items():
        profiles = (saving.wealth(), saving.consumption(), saving.consumption("variance_of_log"))
        for own, profile in zip(axes, profiles, strict=True):
            own.plot(profile["age"], profile, label=name)
    for own, title in zip(
        axes, ("Mean wealth", "Mean consumption", "Variance of log consumption"), strict=True
    ):
        own.set(xlabel="Age", title=title)
    axes[0].legend()
    figure.savefig(path)
