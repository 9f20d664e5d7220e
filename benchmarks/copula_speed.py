"""The single-index criterion against the direct double sum, and the cost of the correction, in CPU time.

OMP_NUM_THREADS=1 python benchmarks/copula_speed.py
"""

import math
import warnings
from functools import partial

import numba
import numpy as np
from measuring import timed

import bayesdyn as bd
from bayesdyn.copula.single_index import TRIM, IndexCriterion

PERIODS, INDEX = 25, "age + I(age**2) + skill + x"
MODEL = bd.RankCopula(marginal=INDEX, mobility=INDEX, correct_bias=False)


@numba.njit(fastmath=True)
def direct(z, w, person, period):
    """The criterion as written, but visiting each pair once."""
    n = len(z)
    h_z, h_w = z.std() * n ** (-1 / 6), n ** (-1 / 6)
    joint, alone = np.zeros(n), np.zeros(n)
    for i in range(n):
        for j in range(i):
            if person[i] != person[j] and period[i] != period[j]:
                near = math.exp(-0.5 * ((w[i] - w[j]) / h_w) ** 2)
                both = near * math.exp(-0.5 * ((z[i] - z[j]) / h_z) ** 2)
                alone[i] += near
                alone[j] += near
                joint[i] += both
                joint[j] += both
    kept = joint > TRIM
    return np.log(joint[kept] / alone[kept] / (h_z * math.sqrt(2 * math.pi))).mean()


def simulate(people):
    """A panel with two continuous covariates, so that no two scores are alike."""
    rng = np.random.default_rng(0)
    shape = (people, PERIODS)
    panel = bd.Panel.from_array(np.zeros(shape), age=rng.integers(20, 40, (people, 1)) + np.arange(PERIODS))
    skill = np.repeat(rng.normal(size=(people, 1)), PERIODS, axis=1)
    panel = panel.with_y(rng.normal(size=shape), skill=skill, x=rng.normal(size=shape))
    index = [0.2, -0.002, 0.5, 0.5]
    process = MODEL.process(
        panel, rho=[[1, 0.05], [0.2, 0]], marginal_index=index, marginal_shape=0.4, mobility_index=index
    )
    ranks = process.simulate(like=panel, seed=0)
    return ranks, process.ranks(ranks)


def measure(people, baseline):
    table = simulate(people)[1]
    z, w = (table[name].to_numpy(copy=True) for name in ("rank", "marginal_score"))
    person, period = np.divmod(np.arange(len(z)), PERIODS)
    seconds, value = timed(lambda: IndexCriterion(z, person, period)(w), 3)
    if baseline:
        direct(z[:500], w[:500], person[:500], period[:500])
        slow, exact = timed(lambda: direct(z, w, person, period))
        print(
            f"direct sum {slow:.1f} s: {slow / seconds:.0f} times slower, differs by {abs(value - exact):.1e}"
        )
    print(f"{len(z):,} rows: criterion {1e3 * seconds:.0f} ms")
    return seconds


def correction():
    """The default fit beside the uncorrected one, on 1,000 people whose persistence is 0.8."""
    warnings.simplefilter("ignore", bd.ModelWarning)
    truth = bd.RankCopula("gaussian").process(correlation=0.8, effect_sd=1.3)
    panel = truth.simulate(1000, 6, seed=0)
    truth.model.fit(panel)  # loads the kernels
    for settings in ({"copula": "gaussian"}, {"copula": "plackett"}, {}, {"innovations": "flexible"}):
        plain, corrected = (
            timed(partial(bd.RankCopula(**settings, correct_bias=switch).fit, panel), 2)[0]
            for switch in (False, True)
        )
        print(f"{settings}: uncorrected {plain:.2f} s, default {corrected:.2f} s, x{corrected / plain:.1f}")


if __name__ == "__main__":
    correction()
    usual = measure(1480, baseline=True)
    print(f"ten times the data: x{measure(14_800, baseline=False) / usual:.1f}")
