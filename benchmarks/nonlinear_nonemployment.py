"""Years without earnings: the nonlinear model against data, and against a simpler account of them.

    python benchmarks/nonlinear_nonemployment.py [nlsy79] [holdout] [gkos] [long-spells]
                                                 [posterior] [posterior-biennial]

BAYESDYN_REFERENCE_DATA names the folder that holds nlsy79/young_men.csv.gz. ``gkos`` is a panel simulated from
the benchmark of Guvenen, Karahan, Ozkan and Song (2021).
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import timed
from scipy.special import expit

import bayesdyn as bd
from bayesdyn.nonlinear.spells import Spells
from bayesdyn.nonlinear.work_history import share_out, status_table, still_out

AGE_GROUPS = [24, 29, 34, 39, 44, 50, 60]
JOINT = bd.NonlinearPersistence(nonemployment=True)
LONG = bd.NonlinearPersistence(nonemployment=True, long_spells=True)


def nlsy79():
    """Men of 25 to 50. A year at home has no earnings; school, the military and a blank wage are gaps."""
    men = pd.read_csv(Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "nlsy79" / "young_men.csv.gz")
    men = men[men["Age"] >= 25]
    rows = pd.DataFrame({"id": men["Identifier"], "time": men["Age"], "age": men["Age"]})
    paid = men["Choice"].isin(["blue_collar", "white_collar"]) & (men["Wage"] > 0)
    panel = bd.Panel(rows[paid].assign(y=np.log(men["Wage"][paid])), zeros=rows[men["Choice"] == "home"])
    return panel.residualize("poly(age, 3)")


def biennial(panel):
    """Every second age. The survey became biennial, and many wages in between repeat a neighbour's."""
    earning, without = (rows[rows["time"] % 2 == 0] for rows in (panel.frame, panel.zeros))
    return bd.Panel(earning, zeros=without)


def gkos(n=1000):
    rng = np.random.default_rng(0)

    def mixture(chance, mean, sd, other_sd):
        usual = rng.normal(-chance * mean / (1 - chance), other_sd, n)
        return np.where(rng.random(n) < chance, rng.normal(mean, sd, n), usual)

    covariance = 0.768 * 0.300 * 0.196
    alpha, beta = rng.multivariate_normal([0, 0], [[0.300**2, covariance], [covariance, 0.196**2]], n).T
    z = 0.714 * rng.standard_normal(n)
    years = []
    for age in range(25, 61):
        t = (age - 24) / 10
        y = alpha + beta * t + z + mixture(0.13, 0.271, 0.285, 0.037)
        out = rng.random(n) < expit(-3.353 - 0.859 * t - 5.034 * z - 2.895 * t * z)
        years.append(pd.DataFrame({"id": range(n), "time": age, "age": age, "y": y, "out": out}))
        z = 0.959 * z + mixture(0.407, -0.085, 0.364, 0.069)
    rows = pd.concat(years)
    return bd.Panel(rows[~rows["out"]], zeros=rows[rows["out"]])


def beside_the_data(panel):
    seconds, fit = timed(lambda: JOINT.fit(panel, seed=1))
    print(f"{panel}: {seconds:.0f} s", fit.problems, fit.cautions, *JOINT.findings(fit), sep="\n")

    def figures(sample):
        table = status_table(sample, fit.process.context)
        by_age = share_out(table.assign(age=pd.cut(table["age"], AGE_GROUPS))).dropna()
        return pd.concat([by_age.rename(str), still_out(table)[[1, 5]].rename("out {} years later".format)])

    simulated = pd.concat([figures(fit.process.simulate(like=panel, seed=s)) for s in range(10)], axis=1)
    print(pd.DataFrame({"data": figures(panel), "model": simulated.mean(axis=1)}).round(3))
    return fit


def long_spells():
    """The chance of no earnings four and five years after a year without."""
    for panel, horizons in ((biennial(nlsy79()), [2]), (nlsy79(), [4, 5])):
        seconds, fit = timed(lambda panel=panel: LONG.fit(panel, seed=1))
        samples = [panel, *(fit.process.simulate(like=panel, seed=seed) for seed in range(10))]
        data, *simulated = (
            still_out(status_table(sample, fit.process.context))[horizons] for sample in samples
        )
        print(f"{panel}: {seconds:.0f} s", fit.problems, [caution.code for caution in fit.cautions])
        print(pd.DataFrame({"data": data, "model": np.mean(simulated, axis=0)}).round(3), flush=True)


def two_state_loglik(training, held_out, context):
    """Each held-out person's log-likelihood under a chain of work that depends on age, but not on eta."""
    from scipy.optimize import minimize

    def logliks(b, spells):
        status = pd.DataFrame(spells.widen(np.where(np.isnan(spells.y), np.nan, np.isneginf(spells.y))))
        age = (np.nan_to_num(spells.widen(spells.age), nan=37) - 37) / 7
        position = spells.widen(spells.position)
        total, out = np.zeros((2, len(status)))
        for t, seen in status.items():
            index = b[0] + b[1] * age[:, t]
            chance = (1 - out) * expit(index) + out * expit(index + b[2])
            chance = np.where(position[:, t] == 0, expit(b[3] + b[4] * age[:, t]), chance)
            total += np.log(np.where(seen == 1, chance, np.where(seen == 0, 1 - chance, 1)))
            out = np.where(seen.isna(), chance, seen)
        return total

    spells = Spells(training, context)
    best = minimize(lambda b: -logliks(b, spells).mean(), np.zeros(5)).x
    return logliks(best, Spells(held_out, context))[: held_out.n_people]


def holdout(panel):
    """Each half of the men is scored by fits to the other half."""
    ids = pd.Index(pd.concat([panel.frame["id"], panel.zeros["id"]]).unique())
    halves = [
        bd.Panel(panel.frame[panel.frame["id"].isin(half)], zeros=panel.zeros[panel.zeros["id"].isin(half)])
        for half in (ids[::2], ids[1::2])
    ]
    gains = []
    for training, held_out in (halves, halves[::-1]):
        joint = JOINT.fit(training, seed=1).process
        plain = bd.NonlinearPersistence().fit(training, seed=1).process
        chain = two_state_loglik(training, held_out, joint.context)
        gains.append(joint.loglik(held_out) - plain.loglik(held_out) - chain)
    gain = np.concatenate(gains)
    se = gain.std() * np.sqrt(len(gain))
    print(f"{panel}: gain over the plain model and a two-state chain {gain.sum():.0f} (s.e. {se:.0f})")


def posterior(panel, draws=1000):
    seconds, fit = timed(lambda: JOINT.sample(panel, draws=draws, seed=1))
    print(f"Posterior: {seconds:.0f} s", fit.problems, fit.tables["key diagnostics"].describe(), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "nlsy79": lambda: beside_the_data(nlsy79()),
        "holdout": lambda: [holdout(panel) for panel in (nlsy79(), biennial(nlsy79()))],
        "gkos": lambda: beside_the_data(gkos()),
        "long-spells": long_spells,
        "posterior": lambda: posterior(nlsy79()),
        "posterior-biennial": lambda: posterior(biennial(nlsy79()), draws=2000),
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
