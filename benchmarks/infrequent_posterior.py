"""The posterior on the Danish moments, found through BAYESDYN_REFERENCE_DATA.

python benchmarks/infrequent_posterior.py [draws]
"""

import os
import sys
import time
from pathlib import Path

import bayesdyn as bd


def main(draws=1000):
    folder = Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "danish"
    moments = bd.read_moments(folder / "moments.csv", replicates=folder / "bootstrap.csv")
    started = time.process_time()
    fit = bd.InfrequentShocks().sample(moments, draws=draws, seed=1, cores=1)
    statistics, diagnostics = fit.idata["sample_stats"], fit.tables["diagnostics"]
    print(fit, fit.summary().round(4).to_string(), *fit.problems, *fit.notes, sep="\n")
    print(f"R-hat at most {diagnostics['r_hat'].max():.4f}, ESS at least {diagnostics['ess_bulk'].min():.0f}")
    print(
        f"{int(statistics['diverging'].sum())} divergences, {float(statistics['n_steps'].mean()):.1f} steps a draw"
    )
    print(f"misfit {float(fit.idata['posterior']['misfit'].mean()):.1f}")
    print(f"{time.process_time() - started:.0f} CPU seconds")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
