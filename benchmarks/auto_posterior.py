"""draws="auto" beside the default NUTS: CPU time, and how far their answers differ.

    python benchmarks/auto_posterior.py [CASE ...] [--baseline FOLDER]

NUTS runs in this checkout, or in another that --baseline names. BAYESDYN_REFERENCE_DATA holds abb/ and psid-heads/.
"""

import argparse
import os
import pickle
import runpy
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import timed

import bayesdyn as bd

COPULA_SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "models" / "rank_copula.py"))
BY_SCHOOLING = bd.RankCopula(marginal=COPULA_SCRIPT["INDEX"], mobility=COPULA_SCRIPT["INDEX"])
BY_AGE = bd.RankCopula(marginal="poly(age, 2)", mobility="poly(age, 2)", individual_effects=False)

#: A model, a file and its reader. Age hardly moves the households' residuals, which ill identifies their scores.
CASES = {
    "nonlinear-1999": (bd.NonlinearPersistence(), "abb/psid_1999_2009.csv", bd.read_panel),
    "nonlinear-2005": (bd.NonlinearPersistence(), "abb/psid_2005_2017.csv", bd.read_panel),
    "copula-men": (BY_SCHOOLING, "psid-heads/psid_heads.csv.gz", COPULA_SCRIPT["prepare"]),
    "copula-2005": (BY_AGE, "abb/psid_2005_2017.csv", bd.read_panel),
    "copula-1999": (BY_AGE, "abb/psid_1999_2009.csv", bd.read_panel),
}


def key_draws(fit):
    def quantities(process):
        key = fit.model.key_quantities(process) or process.params
        return np.concatenate([np.ravel(values) for values in key.values()])

    return pd.DataFrame(map(quantities, fit.processes()))


def sample(name, **settings):
    """Return the CPU seconds of a posterior, after compiling, and the draws of its key quantities."""
    model, file, read = CASES[name]
    panel = read(Path(os.environ["BAYESDYN_REFERENCE_DATA"], file))
    model.sample(panel.select(panel.wide().ids[:60]), draws=8, tune=8, chains=1, seed=0)
    seconds, fit = timed(lambda: model.sample(panel, seed=1, cores=1, **settings))
    steps = int(fit.idata["sample_stats"]["n_steps"].sum())
    print(
        f"{name}: {fit.n_draws:,} draws by {fit.method} from {steps:,} gradients, {seconds:.0f} s in all",
        *fit.problems,
        *(note for note in fit.notes if "accept step" in note),
        sep="\n  ",
        flush=True,
    )
    return seconds, key_draws(fit)


def default_in(checkout, name):
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.pickle")
        command = [sys.executable, __file__, name, "--default-to", result]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(checkout)})
        return pickle.loads(result.read_bytes())


def compare(name, baseline):
    seconds, auto = sample(name, draws="auto")
    default_seconds, nuts = default_in(baseline, name)
    means = np.sqrt((((auto.mean() - nuts.mean()) / nuts.std()) ** 2).mean())
    spreads = np.sqrt(((auto.std() / nuts.std() - 1) ** 2).mean())
    print(
        f"auto takes {seconds / default_seconds:.2f} of the time; in root mean square, means differ by "
        f"{means:.3f} s.d., and s.d.s by {spreads:.1%}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--baseline", type=Path, default=Path(__file__).parents[1])
    parser.add_argument("--default-to", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.default_to:
        given.default_to.write_bytes(pickle.dumps(sample(given.cases[0])))
    else:
        for name in given.cases:
            compare(name, given.baseline)
