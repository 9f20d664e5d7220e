"""The earnings process of Arellano, Blundell and Bonhomme (2017): the persistence of eta, as in figure 2d.

    python models/nonlinear_persistence.py PANEL [FIT.nc]

PANEL has columns id, year, age and y, the residual of log earnings.
"""

import sys

import bayesdyn as bd

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)

model = bd.NonlinearPersistence(degree=3, age_degree=2, quantiles=11)
fit = model.fit(bd.read_panel(sys.argv[1]), method="em", seed=1)
print(fit, fit.summary()["estimate"].round(4).to_string(), sep="\n")

table = fit.process.persistence().to_pandas().rename(index="{:.2f}".format, columns="{:.2f}".format)
table["skewness"] = fit.process.skewness().to_numpy()
print("\nPersistence by rank of past eta (rows) and of the shock (columns)")
print(table.round(2).to_string())
if len(sys.argv) == 3:
    fit.save(sys.argv[2])
