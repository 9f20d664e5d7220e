"""Section 3.2 of the paper: recover random parameters from their exact moments, equally weighted.

python benchmarks/infrequent_identification.py [vectors]
"""

import sys
import time
import warnings

import numpy as np

import bayesdyn as bd
from bayesdyn.infrequent.design import MomentDesign, default_table

RANGES = dict.fromkeys(["p_phi", "p_psi", "p_eta", "p_xi"], (0.02, 0.35)) | {
    "sigma_phi": (0.01, 0.1),
    "sigma_psi": (0.05, 0.4),
    "sigma_eta": (0.1, 0.8),
    "sigma_xi": (0.03, 0.3),
    "rho": (0, 0.95),
    "mu_phi": (0.005, 0.03),
    "mu_xi": (0.05, 0.4),
}


def main(vectors=100):
    warnings.simplefilter("ignore", bd.ConvergenceWarning)
    model, table, rng, errors = (
        bd.InfrequentShocks(),
        default_table(MomentDesign()),
        np.random.default_rng(0),
        [],
    )
    started, warned = time.process_time(), 0
    for index in range(vectors):
        truth = {name: rng.uniform(*limits) for name, limits in RANGES.items()}
        fit = model.fit(
            bd.Moments(table.assign(value=model.process(**truth).moments(table).values)), seed=index
        )
        errors.append(max(abs(fit.process.params[name] - value) for name, value in truth.items()))
        warned += not fit.converged
        if errors[-1] > 0.01 or fit.problems:
            print(
                f"vector {index}: error {errors[-1]:.2g}, objective {fit.objective:.2g}",
                *fit.problems,
                flush=True,
            )
    print(f"{np.sum(np.array(errors) <= 0.01)} of {vectors} recovered to 0.01; {warned} warned")
    print(f"largest error: median {np.median(errors):.2g}, worst {max(errors):.2g}")
    print(f"{(time.process_time() - started) / vectors:.1f} CPU seconds a fit")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
