"""Does the copula's correction for individual effects find mobility in a short panel of realistic earnings?

    python benchmarks/copula_correction.py [--samples 20] [--method ml] [TRUTH ...]

Each sample has 2,000 people and 7 periods. No truth but "normal" is of the family that the correction simulates.
True mobility is the slope of a quadratic regression of the Gaussian rank on the last one, on 200,000 people
whose effects are known. With --method map the table also says how often the 95% band holds it.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import bayesdyn as bd

PEOPLE = 2000
PERIODS = 7
POPULATION = 200_000
BURN_IN = 30
RANKS = {"P10": -1.28, "P50": 0.0, "P90": 1.28}
SD_EFFECT = 0.4
SD_SHOCK = 0.18
# Persistent shocks of Guvenen, Karahan, Ozkan and Song (2021): the chance, mean and s.d. of two normals.
SKEWED = np.array([[0.407, -0.085, 0.364], [0.593, 0.0583, 0.069]])


class Truth(NamedTuple):
    """An autoregression with one slope below zero and one above, plus Laplace noise, times her own scale."""

    slopes: tuple[float, float] = (0.8, 0.8)
    skewed: bool = False
    sd_noise: float = 0.0
    volatile_share: float = 0.0

    def shocks(self, rng, people):
        if not self.skewed:
            return rng.standard_normal(people)
        chance, mean, sd = SKEWED.T
        kind = rng.choice(len(chance), people, p=chance)
        return rng.normal(mean[kind], sd[kind]) / np.sqrt(chance @ (mean**2 + sd**2))

    def residuals(self, rng, people, periods=PERIODS):
        path = [np.zeros(people)]
        for _ in range(BURN_IN + periods):
            path.append(np.where(path[-1] < 0, *self.slopes) * path[-1] + SD_SHOCK * self.shocks(rng, people))
        noise = self.sd_noise * rng.laplace(0, np.sqrt(0.5), (people, periods))
        scale = (
            np.where(rng.random((people, 1)) < self.volatile_share, 1.8, 0.8) if self.volatile_share else 1
        )
        return scale * (np.transpose(path[-periods:]) + noise)

    def panel(self, rng, people=PEOPLE):
        return bd.Panel.from_array(self.residuals(rng, people) + rng.normal(0, SD_EFFECT, (people, 1)))

    def mobility(self, people=POPULATION):
        return mobility_of(self.residuals(np.random.default_rng(0), people))


def mobility_of(residuals):
    z = stats.norm.ppf(stats.rankdata(residuals, axis=0) / (len(residuals) + 1))
    curve = np.polynomial.Polynomial.fit(z[:, :-1].ravel(), z[:, 1:].ravel(), 2)
    return curve.deriv()(np.array(list(RANKS.values())))


TRUTHS = {
    "normal": Truth(),
    "skewed": Truth(skewed=True),
    "noise": Truth(sd_noise=0.18),
    "all": Truth(skewed=True, sd_noise=0.18, volatile_share=0.3),
    "bent": Truth(slopes=(0.9, 0.55)),
}


def mobility(process):
    return process.mobility(list(RANKS.values()))


def study(truth, samples, method):
    true = truth.mobility()
    estimates, covered, codes = [], [], []
    for seed in range(1, samples + 1):
        fit = bd.RankCopula().fit(truth.panel(np.random.default_rng(seed)), method=method, seed=seed)
        estimates.append(mobility(fit.process).to_numpy())
        codes += [caution.code for caution in fit.cautions]
        if method == "map":
            band = fit.interval(mobility, draws=200)
            covered.append((band["lower"] < true) & (true < band["upper"]))
    columns = {"true": true, "mean": np.mean(estimates, axis=0), "s.d.": np.std(estimates, axis=0)}
    if covered:
        columns["covered"] = np.mean(covered, axis=0)
    return pd.DataFrame(columns, list(RANKS)).T, {code: codes.count(code) for code in set(codes)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("truths", nargs="*", metavar="TRUTH", help=f"any of {', '.join(TRUTHS)}")
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--method", choices=["ml", "map"], default="ml")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bd.ModelWarning)
    for name in options.truths or TRUTHS:
        started = time.process_time()
        table, cautions = study(TRUTHS[name], options.samples, options.method)
        seconds = (time.process_time() - started) / options.samples
        print(
            f"\n{name}: {seconds:.1f} s a sample; cautions {cautions}", table.round(3), sep="\n", flush=True
        )


if __name__ == "__main__":
    main()
