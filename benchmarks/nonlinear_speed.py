"""Speed of NonlinearPersistence on the PSID sample, in CPU time on one thread, warm.

    python benchmarks/nonlinear_speed.py

BAYESDYN_REFERENCE_DATA names the folder that holds abb/psid_1999_2009.csv.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from bayesdyn.nonlinear.layout import Spells
from measuring import timed
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.nonlinear import em, kernels, law


def seconds(function, repeats=1):
    return timed(function, repeats)[0]


def stochastic_em(model, panel):
    fit = model.fit(panel, method="em", seed=1, starts=1)
    ours = seconds(lambda: model.fit(panel, method="em", seed=1, starts=1))
    context = fit.process.context
    spells = Spells(panel, context)
    state = em.State(model, context, spells, np.random.default_rng(0))
    state.params, peer = fit.process.params, []
    state.expect(200)
    for _ in range(10):
        state.expect(10)
        x = law.tensor_basis(
            context, 3, state.eta[state.later - 1], spells.ages[spells.age_class[state.later]]
        )
        regression = sm.QuantReg(state.eta[state.later], x)
        peer.append(seconds(lambda r=regression: [r.fit(q=k / 12) for k in range(1, 12)]))
    theirs = 500 * np.mean(peer)
    print(
        f"EM, 500 iterations: {ours:.1f} s; QuantReg, 50 x (10 x 11): {theirs:.0f} s; ratio {ours / theirs:.3f}"
    )

    exact = fit.process._chain.smooth(spells)
    for label, sweeps, walk in (("20 of our sweeps", 20, False), ("200 random-walk sweeps", 200, True)):
        draws = []
        for _ in range(100):
            state.expect(sweeps, walk)
            draws.append((state.eta - exact.mean) / exact.sd)
        z = np.array(draws[20:])
        print(
            f"  correlation of successive draws of eta after {label}: {(z[1:] * z[:-1]).mean() / (z**2).mean():.3f}"
        )


def gradient(fit):
    process, spells = fit.process, Spells(fit.data, fit.process.context)
    grid, batches, quantiles = process._chain.grid, spells.batches, process._law
    arguments = (
        quantiles.knots("initial", spells.ages),
        quantiles.knots("transition", spells.ages[:, None], grid).reshape(-1, 11),
        quantiles.knots("epsilon", spells.ages),
        np.array([quantiles.rates(block) for block in law.BLOCKS]),
        *(grid, batches.y, batches.rows, batches.table),
    )
    ours = seconds(lambda: kernels.loglik_and_gradient(*arguments), 200)
    rng, matrix = np.random.default_rng(0), process._chain.transition(spells.ages)[1]
    pairs = [rng.random((2, n, len(grid))) for n in np.bincount(spells.age_class[spells.position > 0]) if n]
    floor = seconds(lambda: [(a @ matrix, b @ matrix.T, a.T @ b) for a, b in pairs], 200)
    print(
        f"Value and gradient: {1e3 * ours:.1f} ms; three products: {1e3 * floor:.1f} ms; ratio {ours / floor:.2f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["BAYESDYN_PROGRESS"] = "0"
    psid = bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "abb" / "psid_1999_2009.csv")
    specification = bd.NonlinearPersistence()
    with threadpool_limits(1):
        by_map = specification.fit(psid, seed=1)
        print(f"MAP: {seconds(lambda: specification.fit(psid, seed=1)):.1f} s")
        gradient(by_map)
        stochastic_em(specification, psid)
