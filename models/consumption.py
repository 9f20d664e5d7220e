"""Consumption insurance as in Arellano, Blundell and Bonhomme (2017): figures 5c, 7 and 8.

    python models/consumption.py PANEL

PANEL has columns id, year and age, and residual logs of earnings, consumption and net worth: y, c and a.
"""

import sys

import bayesdyn as bd

if len(sys.argv) != 2:
    sys.exit(__doc__)

panel = bd.read_panel(sys.argv[1])
earnings = bd.NonlinearPersistence().fit(panel, method="em", seed=1, starts=1)
fit = bd.Consumption(earnings=earnings).fit(panel, method="em", seed=1)
response = fit.process.response().to_pandas().rename(index="{:.2f}".format, columns="{:.2f}".format)
print(fit, f"Response of consumption to eta: {response.mean(axis=None):.3f} on average", sep="\n")
print(response.round(2).to_string())

print("\nLog points on impact, against a median shock")
impact = fit.process.impulse_response(periods=1).squeeze("age")
print(impact.to_series().unstack("tau_init").round(3).to_string())

print("\nThe linear benchmark")
print(bd.PartialInsurance(simple=True).fit(panel).summary().loc[["phi", "psi"]].round(3).to_string())
