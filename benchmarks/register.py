"""Likelihoods over a register's blocks, and one likelihood on two cores.

    python benchmarks/register.py passes [--people 1000000] [--models components mixture nonlinear]
    python benchmarks/register.py cores [--people 20000] [--models mixture nonlinear]
    python benchmarks/register.py periods

``passes`` gives the CPU time of a fit of blocks as a multiple of one gradient of the whole, and the peak memory.
That gradient is the median over the calls on full blocks that are already laid out.
``cores`` gives the wall time of MAP on one and on two workers, so it needs an idle machine.
``periods`` gives the cost of ten times the periods for gmmcovearn and partial insurance.
"""

import argparse
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import timed

import bayesdyn as bd
from bayesdyn.inference import block_sums

MODELS = {
    "components": (bd.ErrorComponents.rip(ar_initial=True), "ml"),
    "mixture": (bd.MixtureShocks(), "map"),
    "nonlinear": (bd.NonlinearPersistence(), "map"),
}
PEOPLE_IN_A_FILE = 100_000
SAMPLE_PEOPLE = 35_000  # a little more than the fit's sample has


def people(ids, years=10):
    """Skewed shocks, own volatility and fat-tailed noise, which no model here has exactly."""
    rng, shape = np.random.default_rng(ids[0]), (len(ids), years)
    z = np.where(rng.random(shape) < 0.2, rng.normal(-0.2, 0.4, shape), rng.normal(0.05, 0.1, shape))
    z *= np.exp(0.3 * rng.normal(size=(len(ids), 1)))
    z[:, 0] += 0.4 * rng.normal(size=len(ids))
    for year in range(1, years):
        z[:, year] += 0.9 * z[:, year - 1]
    y = z + 0.3 * rng.normal(size=(len(ids), 1)) + 0.15 * rng.standard_t(6, shape)
    person, year = np.indices(shape).reshape(2, -1)
    age = 25 + rng.integers(0, 20, len(ids))[person] + year * min(10 / years, 1)
    c = 0.6 * z + 0.1 * rng.normal(size=shape)
    return pd.DataFrame({"id": ids[person], "year": 2000 + year, "age": age, "y": y.ravel(), "c": c.ravel()})


def passes(count, names):
    gradients, total = [], block_sums.total

    def clocked(params, share):
        seconds, result = timed(lambda: total(params, share))
        gradients.append((len(share.weights), seconds / len(share.weights)))
        return result

    block_sums.total = clocked
    with tempfile.TemporaryDirectory() as folder:
        for first in range(0, count, PEOPLE_IN_A_FILE):
            people(np.arange(first, min(first + PEOPLE_IN_A_FILE, count))).to_parquet(
                Path(folder, f"{first}.parquet")
            )
        blocks = bd.read_blocks(folder, rows=1_000_000, columns=["y", "age"])
        print(f"reading {count:,} people by 10 years takes {timed(lambda: blocks.sum(len))[0]:.1f} s")
        for name in names:
            model, method = MODELS[name]
            model.fit(bd.datasets.nlsy(), method=method, seed=1)  # compiles
            gradients.clear()
            seconds, fit = timed(lambda: model.fit(blocks, method=method, seed=1))  # noqa: B023
            sizes, costs = np.transpose(gradients)
            gradient = np.median(costs[sizes == sizes.max()]) * count
            on_blocks = np.sum(sizes[sizes > SAMPLE_PEOPLE]) / count
            print(
                f"{name}: {seconds:.0f} s, or {seconds / gradient:.0f} gradients of {gradient:.2f} s; "
                f"{fit.details['passes']} passes with {on_blocks:.0f} gradients; converged {fit.converged}; "
                f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB so far",
                flush=True,
            )


def cores(count, names):
    panel = bd.read_panel(people(np.arange(count)))
    for name in names:
        model, method = MODELS[name]
        model.fit(bd.datasets.nlsy(), method=method, seed=1)
        walls = []
        for workers in (1, 2):
            started = time.perf_counter()
            model.fit(panel, method=method, seed=1, workers=workers)
            walls.append(time.perf_counter() - started)
        print(f"{name}: {walls[0]:.0f} s on one worker; two are {walls[0] / walls[1]:.2f} times as fast")


def periods():
    short, long = (bd.read_panel(people(np.arange(2000), years).drop(columns="age")) for years in (8, 80))
    for name, model in {
        "gmmcovearn": bd.ErrorComponents.gmmcovearn(1),
        "insurance": bd.PartialInsurance(),
    }.items():
        model.fit(short, seed=1)
        few, many = (timed(lambda: model.fit(panel, seed=1))[0] for panel in (short, long))  # noqa: B023
        print(f"{name}: {few:.2f} s for 8 periods, and {many / few:.0f} times that for 80", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("study", choices=["passes", "cores", "periods"])
    parser.add_argument("--people", type=int)
    parser.add_argument("--models", nargs="+", choices=list(MODELS))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.study == "passes":
        passes(given.people or 1_000_000, given.models or list(MODELS))
    elif given.study == "cores":
        cores(given.people or 20_000, given.models or ["mixture", "nonlinear"])
    else:
        periods()
