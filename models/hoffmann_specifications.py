"""Hoffmann's model beside two that it nests, those of Hryshko (2012) and of Baker and Solon (2003).

    python models/hoffmann_specifications.py PANEL [FOLDER]

PANEL has columns id, year, age and log earnings y, and needs several cohorts and thousands of people. FOLDER gets the
appendix's figures: the variance by component, and autocovariances by cohort.

The two are stated here as restrictions of Hoffmann's model, whose appendix names them without their equations.
"""

import sys
from pathlib import Path

import pandas as pd

import bayesdyn as bd

SPECIFICATIONS = {
    # Profiles of her own and a random walk, with an AR(1) and noise; no variance changes with age or date.
    "hryshko": bd.ErrorComponents(slope=True, walk=True, ar_initial=False),
    # The same permanent part, and an AR(1) with its own start, a quartic in experience and no further noise.
    "baker-solon": bd.ErrorComponents(
        slope=True,
        walk=True,
        transitory=False,
        ar_initial=True,
        ar_degree=4,
        loadings=("permanent", "persistent"),
    ),
    "hoffmann": bd.ErrorComponents.lifecycle(),
}

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)

panel = bd.read_panel(sys.argv[1]).residualize("C(time) + poly(age, 3)")
fits = {name: model.fit(panel, seed=1) for name, model in SPECIFICATIONS.items()}
table = pd.concat({name: fit.summary()[["estimate", "se"]] for name, fit in fits.items()}, axis=1)
print(
    panel,
    table[~table.index.str.startswith("loading")].to_string(float_format="{:.3g}".format, na_rep=""),
    sep="\n",
)
for name, fit in fits.items():
    print(f"\n{name}:", *fit.problems, *fit.cautions, sep="\n  ")
    for folder in map(Path, sys.argv[2:]):
        folder.mkdir(parents=True, exist_ok=True)
        fit.plot("variance").savefig(folder / f"{name}-variance.png")
        for plot in ("experience", "lags"):
            fit.plot(plot, cohorts=4).savefig(folder / f"{name}-{plot}-by-cohort.png")
