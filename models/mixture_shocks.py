"""The benchmark of Guvenen, Karahan, Ozkan and Song (2021): simulate 2,000 careers, and estimate it again.

    python models/mixture_shocks.py [FIT.nc]

The paper's t counts decades, and ours years. Earnings are in thousands of dollars.
"""

import sys

import numpy as np

import bayesdyn as bd

if len(sys.argv) > 2:
    sys.exit(__doc__)

model = bd.MixtureShocks(slope=True, volatility=False, nonemployment=True)
truth = model.process(
    rho=0.959,
    sd_initial=0.714,
    sd_alpha=0.3,
    sd_beta=0.0196,
    corr_alpha_beta=0.768,
    chance_persistent=[0.407, 0.593],
    mean_persistent=[-0.085, 0.085 * 0.407 / 0.593],
    sd_persistent=[0.364, 0.069],
    chance_transitory=[0.13, 0.87],
    mean_transitory=[0.271, -0.271 * 0.13 / 0.87],
    sd_transitory=[0.285, 0.037],
    nonemployment=[-3.353, -0.0859, -5.034, -0.2895],
    profile=[2.581, 0.0812, -0.00185],
)
fit = model.fit(truth.simulate(2000, 36, seed=1), seed=1)
table = fit.summary().assign(true=np.concatenate([value.ravel() for value in truth.params.values()]))
print(fit, table[["true", "estimate", "se"]].round(4).to_string(), sep="\n")
print(fit.process.shocks().to_pandas().round(2).to_string())
print(fit.process.lifetime_earnings().to_pandas().round(2).to_string())
if len(sys.argv) == 2:
    fit.save(sys.argv[1])
