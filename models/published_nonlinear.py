"""Our own estimate on the sample of Arellano, Blundell and Bonhomme (2017), as bd.published("abb2017_ours") has it.

    python models/published_nonlinear.py PANEL FIT.nc

PANEL has columns id, year, age and y, the residual of log earnings.
"""

import sys

import bayesdyn as bd

if len(sys.argv) != 3:
    sys.exit(__doc__)

fit = bd.NonlinearPersistence().fit(bd.read_panel(sys.argv[1]), method="map", seed=1)
print(fit, *fit.cautions, sep="\n")
fit.bare().save(sys.argv[2], microdata=False)
