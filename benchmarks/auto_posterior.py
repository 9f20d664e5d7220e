"""draws="auto" beside the default NUTS: CPU time, and how far their answers differ.

    python benchmarks/auto_posterior.py [nonlinear] [copula] [--files psid_1999_2009.csv ...] [--baseline FOLDER]

NUTS runs in this checkout, or in another that --baseline names. BAYESDYN_REFERENCE_DATA holds abb/.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import timed

import bayesdyn as bd

MODELS = {
    "nonlinear": bd.NonlinearPersistence(),
    "copula": bd.RankCopula(marginal="poly(age, 2)", mobility="poly(age, 2)", individual_effects=False),
}


def key_draws(fit):
    def quantities(process):
        key = fit.model.key_quantities(process) or process.params
        return np.concatenate([np.ravel(values) for values in key.values()])

    return pd.DataFrame(map(quantities, fit.processes()))


def sample(name, file, **settings):
    """Return the CPU seconds of a posterior, after compiling, and the draws of its key quantities."""
    model, panel = MODELS[name], bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"], "abb", file))
    model.sample(panel.select(panel.wide().ids[:60]), draws=8, tune=8, chains=1, seed=0)
    seconds, fit = timed(lambda: model.sample(panel, seed=1, cores=1, **settings))
    steps = int(fit.idata["sample_stats"]["n_steps"].sum())
    print(
        f"{name}, {file}: {fit.n_draws:,} draws by {fit.method} from {steps:,} gradients, {seconds:.0f} s in all",
        *fit.problems,
        *(note for note in fit.notes if "accept step" in note),
        sep="\n  ",
        flush=True,
    )
    return seconds, key_draws(fit)


def default_in(checkout, name, file):
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.pickle")
        command = [sys.executable, __file__, name, "--files", file, "--default-to", result]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(checkout)})
        return pickle.loads(result.read_bytes())


def compare(name, file, baseline):
    seconds, auto = sample(name, file, draws="auto")
    default_seconds, nuts = default_in(baseline, name, file)
    means = np.sqrt((((auto.mean() - nuts.mean()) / nuts.std()) ** 2).mean())
    spreads = np.sqrt(((auto.std() / nuts.std() - 1) ** 2).mean())
    print(
        f"auto takes {seconds / default_seconds:.2f} of the time; in root mean square, means differ by "
        f"{means:.3f} s.d., and s.d.s by {spreads:.1%}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--files", nargs="+", default=["psid_1999_2009.csv", "psid_2005_2017.csv"])
    parser.add_argument("--baseline", type=Path, default=Path(__file__).parents[1])
    parser.add_argument("--default-to", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.default_to:
        given.default_to.write_bytes(pickle.dumps(sample(given.models[0], given.files[0])))
    else:
        for name in given.models:
            for file in given.files:
                compare(name, file, given.baseline)
