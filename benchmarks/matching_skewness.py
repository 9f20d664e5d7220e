"""Bias and spread of the Bowley-Kelley skewness of a permanent shock, from 1,500 people seen four times.

python benchmarks/matching_skewness.py [--replications 30] [--permutations 4] [--start mixture]
"""

import argparse
import warnings

import numpy as np

import bayesdyn as bd

SIZE = (1500, 4)


def fat(rng, size, drop=0.0):
    rare = rng.random(size) < 0.15
    return (rng.standard_normal(size) * np.where(rare, 3.5, 1) - drop * rare) / 1.64


def two_piece(rng, size):
    z = rng.standard_normal(size)
    return z * np.where(z < 0, 1.175, 0.825)


PERMANENT = {
    "symmetric mixture": fat,
    "skewed mixture": lambda rng, size: fat(rng, size, drop=2.85),
    "reflected gamma": lambda rng, size: -rng.gamma(6, size=size) / 6**0.5,
    "two-piece normal": two_piece,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    parser.add_argument("--permutations", type=int, default=4)
    parser.add_argument("--start", choices=["mixture", "moments"], default="mixture")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bd.ModelWarning)
    model = bd.LatentMatching(permutations=options.permutations)
    for number, (name, draw) in enumerate(PERMANENT.items()):
        rng = np.random.default_rng([2026, number])
        low, median, high = np.quantile(draw(rng, 2_000_000), [0.1, 0.5, 0.9])
        truth = (high + low - 2 * median) / (high - low)
        found = []
        for seed in range(options.replications):
            y = 0.15 * draw(rng, SIZE).cumsum(axis=1) + 0.2 * fat(rng, SIZE)
            shape = model.fit(y, seed=seed, start=options.start).process.shape()
            found.append(shape.sel(factor="permanent 2", statistic="skewness").item())
        bias = np.mean(found) - truth
        print(f"{name:18} true {truth:+.3f}  bias {bias:+.3f}  s.d. {np.std(found, ddof=1):.3f}", flush=True)


if __name__ == "__main__":
    main()
