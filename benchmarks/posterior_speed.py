"""Warm posteriors beside release 0.1.0 and plain PyMC.

    python benchmarks/posterior_speed.py [rip] [nonlinear] [cores] [compiling]

Each measurement runs in a process of its own, after a short call that fills the caches. The old release comes from git.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import bayesdyn as bd

ROOT = Path(__file__).parents[1]
RELEASE = "60caf38"
SHORT = {"draws": 20, "tune": 20, "chains": 1, "seed": 0}


def bundled():
    return bd.datasets.nlsy().residualize("C(time) + poly(age, 2)")


def psid():
    return bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"], "abb", "psid_1999_2009.csv"))


def clocked(call):
    cpu, wall = time.process_time(), time.perf_counter()
    result = call()
    return {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}, result


def rip(copies=1):
    model, panel = bd.ErrorComponents.rip(), bundled()
    model.sample(panel, **SHORT)
    if copies > 1:
        wide = panel.wide()
        like = bd.Panel.from_array(
            np.tile(wide.y, (copies, 1)), times=wide.times, age=np.tile(wide.age, (copies, 1))
        )
        panel = model.fit(panel).process.simulate(like=like, seed=1)
    return clocked(lambda: model.sample(panel, seed=1, cores=1))[0]


def plain_pymc():
    """The same model as a user would write it: one multivariate normal for each cohort."""
    import pymc as pm

    wide = bundled().wide()
    entry = (wide.age[:, 0] - wide.age.min()).astype(int)

    def sample(**options):
        with pm.Model():
            alpha, shock, noise = (
                pm.HalfNormal(name, 0.25) for name in ("var_alpha", "var_ar", "var_transitory")
            )
            rho = pm.Uniform("rho", -1, 1)
            for start in np.unique(entry):
                h = start + np.arange(len(wide.times))
                built_up = (1 - rho ** (2 * np.minimum.outer(h, h))) / (1 - rho**2)
                covariance = alpha + shock * built_up * rho ** np.abs(h - h[:, None]) + noise * np.eye(len(h))
                pm.MvNormal(f"y{start}", 0, covariance, observed=wide.y[entry == start])
            return pm.sample(cores=1, random_seed=1, progressbar=False, quiet=True, **options)

    sample(draws=20, tune=20, chains=1)
    return clocked(lambda: sample(draws=1000, chains=4))[0]


def nonlinear(cores=1, draws=1000):
    model, panel = bd.NonlinearPersistence(), psid()
    model.sample(panel.select(panel.wide().ids[:60]), **SHORT)
    mode = clocked(lambda: model.fit(panel, seed=1))[0]["cpu"]
    times, fit = clocked(lambda: model.sample(panel, seed=1, cores=cores, draws=draws))
    return times | {
        "map": mode,
        "ess": fit.tables["key diagnostics"]["ess_bulk"].min(),
        "converged": fit.converged,
    }


def compiling():
    """The seconds from a family's problem to a compiled density, on other people than those who filled the cache."""
    from bayesdyn.core.run import Run
    from bayesdyn.inference import statement
    from bayesdyn.inference.density import GraphDensity

    households, payroll = psid(), bd.infrequent.danish_baseline().simulate(600, 48, seed=1)
    earnings = bd.NonlinearPersistence(1, 0, 5).fit(households, seed=1)
    models = [
        bd.ErrorComponents.rip(),
        bd.NonlinearPersistence(),
        bd.Consumption(earnings),
        bd.PartialInsurance(),
    ]
    cases = [(model, households) for model in [*models, bd.RankCopula(individual_effects=False)]]
    seconds = {}
    for model, panel in [*cases, (bd.InfrequentShocks(), payroll)]:
        for people in (panel.wide().ids[:500], panel.wide().ids[50:]):
            data = model.prepare(panel.select(people))
            problem = model.problem(data, Run(np.random.SeedSequence(0)))
            started = time.process_time()
            density = GraphDensity(
                statement.standalone(problem, data, internal=True).model, problem.starts[0], True
            )
            density(density.start)
            seconds[type(model).__name__] = round(time.process_time() - started, 1)
    return seconds


def measure(source, call):
    environment = os.environ | {"PYTHONPATH": str(source), "BAYESDYN_PROGRESS": "0"}
    done = subprocess.run(
        [sys.executable, __file__, "--call", call], env=environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def compare(study, old):
    if study == "rip":
        now, before, plain, large = (
            measure(*case)["cpu"]
            for case in ((ROOT, "rip()"), (old, "rip()"), (ROOT, "plain_pymc()"), (ROOT, "rip(20)"))
        )
        print(
            f"rip: {now:.1f} s; {before / now:.1f} times faster than 0.1.0, {plain / now:.1f} than plain PyMC"
        )
        print(f"twenty times the people cost {large / now:.2f} times as much")
    elif study == "nonlinear":
        now, before = (measure(source, "nonlinear()") for source in (ROOT, old))
        print(f"now {now}\n0.1.0 {before}\nMAP {before['map'] / now['map']:.1f} times faster")
        print(
            f"{now['ess'] / now['cpu'] / (before['ess'] / before['cpu']):.1f} times the effective draws a second"
        )
    elif study == "cores":
        one, two = (measure(ROOT, f"nonlinear({cores})")["wall"] for cores in (1, 2))
        print(f"two cores take {two / one:.2f} of the wall time of one ({two:.0f} s and {one:.0f} s)")
    else:
        print(measure(ROOT, "compiling()"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--call"]:
        print(json.dumps(eval(sys.argv[2])))
    else:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "bayesdyn"], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        with (
            tempfile.TemporaryDirectory() as folder,
            tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files,
        ):
            files.extractall(folder, filter="data")
            for name in sys.argv[1:] or ["rip", "nonlinear", "cores", "compiling"]:
                compare(name, folder)
