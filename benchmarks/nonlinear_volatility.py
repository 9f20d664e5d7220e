"""Own volatility in the nonlinear model: what it cures, what it keeps, and what survives of the PSID's surface.

    python benchmarks/nonlinear_volatility.py [walk] [nonlinear] [transitory] [psid]

Every truth is simulated here, apart from the package. BAYESDYN_REFERENCE_DATA names the folder that holds abb/.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import bayesdyn as bd

RANKS = np.arange(1, 12) / 12
PLAIN = bd.NonlinearPersistence()
OWN = bd.NonlinearPersistence(volatility=True)


def fitted(model, panel):
    start = time.process_time()
    fit = model.fit(panel, seed=1)
    print(f"volatility={model.volatility}: {time.process_time() - start:.0f} s", fit.problems, end=" ")
    print(
        [caution.code for caution in fit.cautions], fit.process.volatility().to_numpy().round(3), flush=True
    )
    return fit


def corners(process):
    surface = process.persistence().to_numpy()
    return [surface.mean(), surface[5, 5], surface[0, -1], surface[-1, 0]]


def with_bands(fit):
    names = ["mean", "median", "low earner, good shock", "high earner, bad shock"]
    bands = fit.interval(corners, draws=400)
    return pd.DataFrame(
        {name: bands[name].to_numpy() for name in ("estimate", "lower", "upper")}, names
    ).round(2)


def walk(people=2000, periods=10, seed=1):
    """A random walk with noise, both scaled by a log-normal of s.d. 0.5, entered at any time in a career."""
    rng = np.random.default_rng(seed)
    scale = np.exp(rng.normal(-0.25, 0.5, (people, 1)))
    shocks = scale * rng.normal(0, 0.02**0.5, (people, 27 + periods))
    shocks[:, 0] = rng.normal(0, 0.3, people)
    y = shocks.cumsum(axis=1) + scale * rng.normal(0, 0.2, shocks.shape)
    experience = rng.integers(0, 27, (people, 1)) + np.arange(periods)
    panel = bd.Panel.from_array(np.take_along_axis(y, experience, 1), age=25 + experience)
    for model in (PLAIN, OWN):
        fit = fitted(model, panel)
        bands = fit.interval(lambda process: process.persistence(), draws=400)
        held = ((bands["lower"] <= 1) & (bands["upper"] >= 1)).mean().item()
        print(with_bands(fit), f"Bands hold 1 in {held:.0%} of the cells.", sep="\n")


def nonlinear(people=2000, periods=8):
    """Persistence falls after large shocks, and both shocks are spread by a log-normal of s.d. 0.4."""
    rng = np.random.default_rng(1)
    ends = ndtri(RANKS[[0, -1]])

    def bend(shock):
        return 0.35 * np.log(np.cosh(np.clip(shock, *ends)))

    average = bend(rng.standard_normal(1_000_000)).mean()
    scale = np.exp(rng.normal(0, 0.4, people))
    eta, columns = 0.5 * rng.standard_normal(people), []
    for _ in range(periods):
        columns.append(eta + scale * rng.laplace(0, 0.08, people))
        shock = rng.standard_normal(people)
        eta = (
            0.9 * eta
            - average * np.tanh(eta)
            + scale * (0.22 * shock - (bend(shock) - average) * np.tanh(eta))
        )
    panel = bd.Panel.from_array(np.transpose(columns))
    for model in (PLAIN, OWN):
        surface = fitted(model, panel).process.persistence()
        truth = 0.9 - bend(ndtri(RANKS)) / np.cosh(surface["eta"].to_numpy()[:, None]) ** 2
        miss = np.abs(surface - truth).mean().item()
        print(
            f"The truth runs from {truth.min():.2f} to {truth.max():.2f}, and is missed by {miss:.3f} on average."
        )


def transitory(people=5000, periods=6):
    """Only the transitory shock has a scale of her own, which rises with her first eta."""
    rng = np.random.default_rng(1)

    def stretched(power):
        return np.sinh(power * np.arcsinh(rng.standard_normal(people)))

    eta = 0.34 * stretched(1.124)
    log_scale = rng.normal(-2.303 + 0.265 * eta, 0.286)
    columns = []
    for _ in range(periods):
        columns.append(eta + np.exp(log_scale) * stretched(2.128))
        eta = 0.9 * eta + np.logaddexp(0, -1.8 + 0.35 * eta**2) * rng.standard_normal(people)
    fit = fitted(OWN, bd.Panel.from_array(np.transpose(columns)))
    print(fit.interval(lambda process: process.volatility()).to_dataframe().round(3))
    print(f"The true s.d. of the log scale is 0 and {log_scale.std():.3f}.")


def psid():
    """The paper's sample. Each half of the households is scored by fits to the other half."""
    panel = bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "abb" / "psid_1999_2009.csv")
    ids = panel.wide().ids
    halves = [panel.select(ids[::2]), panel.select(ids[1::2])]
    scores = []
    for model in (PLAIN, OWN):
        fit = fitted(model, panel)
        print(
            with_bands(fit),
            fit.interval(lambda process: process.volatility()).to_dataframe().round(2),
            sep="\n",
        )
        print(fit.interval(lambda process: process.skewness()[[0, -1]], draws=400).to_dataframe().round(2))
        scores.append(
            pd.concat([fitted(model, one).process.loglik(other) for one, other in (halves, halves[::-1])])
        )
    gain = scores[1] - scores[0]
    print(f"Held out: {scores[0].sum():.0f} and {scores[1].sum():.0f}", end="; ")
    print(f"the s.e. of the gain is {gain.std() * len(gain) ** 0.5:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (walk, nonlinear, transitory, psid)}
    for name in sys.argv[1:] or parts:
        parts[name]()
