"""Speed and memory of LatentMatching, in CPU time on one thread.

python benchmarks/matching_speed.py            against a cold SciPy assignment
python benchmarks/matching_speed.py --large    a million scalars, and three outcomes for 100,000 people
"""

import os
import resource
import sys
import time
from unittest import mock

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import bayesdyn as bd
from bayesdyn.matching import transport

LOADINGS = np.array([[1, 0, 0, 1, 0], [0, 1, 0, -1, 1], [0, 0, 1, 0, -1]])
LAW, TAU = stats.laplace(scale=0.5**0.5), np.arange(1, 20) / 20


def outcomes(n, loadings=LOADINGS):
    return LAW.rvs((n, loadings.shape[1]), random_state=n) @ loadings.T


def timed(model, y):
    started = time.process_time()
    fit = model.fit(y, seed=1)
    return fit, time.process_time() - started


def cold(y, *_):
    return lambda z: linear_sum_assignment(cdist(z, y, "sqeuclidean"))[1]


def against_scipy():
    model, y = bd.LatentMatching(LOADINGS, starts=2, permutations=1), outcomes(2000)
    ours, fast = timed(model, y)
    with mock.patch.object(transport, "matcher", cold):
        theirs, slow = timed(model, y)
    print(f"N = 2,000, T = 3, two starts: {fast:.2f} s against {slow:.1f} s, {slow / fast:.1f} times faster")
    print(f"  objective {ours.objective:.10f} against {theirs.objective:.10f}")


def large():
    for model, y in (
        (bd.LatentMatching(LOADINGS), outcomes(100_000)),
        (bd.LatentMatching.deconvolution(LAW), outcomes(1_000_000, np.ones((1, 2)))),
    ):
        fit, seconds = timed(model, y)
        error = float(np.abs(fit.process.quantiles(TAU) - LAW.ppf(TAU)).max())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{y.shape}: {seconds:.0f} s, peak so far {peak:.2f} GB, worst quantile error {error:.3f}, {fit}"
        )


if __name__ == "__main__":
    os.environ["BAYESDYN_PROGRESS"] = "0"
    timed(bd.LatentMatching(LOADINGS, starts=1, permutations=1), outcomes(200))  # compile
    (large if "--large" in sys.argv else against_scipy)()
