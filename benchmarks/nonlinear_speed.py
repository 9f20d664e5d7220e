"""Speed of NonlinearPersistence on the PSID sample, in CPU time on one thread, warm.

    python benchmarks/nonlinear_speed.py

BAYESDYN_REFERENCE_DATA names the folder that holds abb/ and nlsy79/.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from measuring import peak_megabytes, timed
from nonlinear_nonemployment import nlsy79
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.nonlinear import em
from bayesdyn.nonlinear.context import make_context
from bayesdyn.nonlinear.posterior import GridLikelihood
from bayesdyn.nonlinear.quantile_functions import tensor_basis
from bayesdyn.nonlinear.spells import Spells


def seconds(function, repeats=1):
    return timed(function, repeats)[0]


def stochastic_em(model, panel):
    fit = model.fit(panel, method="em", seed=1, starts=1)
    ours = seconds(lambda: model.fit(panel, method="em", seed=1, starts=1))
    context = fit.process.context
    spells = Spells(panel, context)
    state = em.EmState(fit.process, spells, np.random.default_rng(0))
    state.params, peer = fit.process.params, []
    state.expect(200)
    for _ in range(10):
        state.expect(10)
        x = tensor_basis(context, 3, state.eta[state.later - 1], spells.ages[spells.row_class[state.later]])
        regression = sm.QuantReg(state.eta[state.later], x)
        peer.append(seconds(lambda r=regression: [r.fit(q=k / 12) for k in range(1, 12)]))
    theirs = 500 * np.mean(peer)
    print(
        f"EM, 500 iterations: {ours:.1f} s; QuantReg, 50 x (10 x 11): {theirs:.0f} s; ratio {ours / theirs:.3f}"
    )

    exact = fit.process.on_grid.smooth(spells)
    for label, sweeps, walk in (("20 of our sweeps", 20, False), ("200 random-walk sweeps", 200, True)):
        draws = []
        for _ in range(100):
            state.expect(sweeps, walk)
            draws.append((state.eta - exact.mean) / exact.sd)
        z = np.array(draws[20:])
        print(
            f"  correlation of successive draws of eta after {label}: {(z[1:] * z[:-1]).mean() / (z**2).mean():.3f}"
        )


def kernel_seconds(process, panel):
    likelihood = GridLikelihood(process, Spells(panel, process.context))
    parameters = likelihood._parameters(likelihood.arrays, process.params, np)[0]
    return seconds(lambda: likelihood._call_kernel(parameters, likelihood.spells.weights), 100)


def cost_of_volatility(panel):
    times = []
    for volatility in (False, True):
        model = bd.NonlinearPersistence(volatility=volatility)
        process = model.prior_centre(model._context(panel, "gaps"))
        likelihood = GridLikelihood(process, Spells(panel, process.context))
        times.append(seconds(partial(likelihood.value_and_gradient, process.params), 50))
    print(f"With own volatility a gradient takes {times[1] / times[0]:.1f} times as long")


def gradient(fit):
    ours = kernel_seconds(fit.process, fit.data)
    spells = Spells(fit.data, fit.process.context)
    rng = np.random.default_rng(0)
    matrix = fit.process.on_grid.transition(spells.ages)[1]
    pairs = [rng.random((2, n, len(matrix))) for n in np.bincount(spells.row_class[spells.position > 0]) if n]
    floor = seconds(lambda: [(a @ matrix, b @ matrix.T, a.T @ b) for a, b in pairs], 200)
    print(
        f"Value and gradient: {1e3 * ours:.1f} ms; three products: {1e3 * floor:.1f} ms; ratio {ours / floor:.2f}"
    )


def cost_of_zeros():
    panel = nlsy79()
    times = []
    for zeros in (False, True):
        process = bd.NonlinearPersistence(nonemployment=zeros).prior_centre(
            make_context(panel, "gaps", 2, zeros)
        )
        times.append(kernel_seconds(process, panel))
    print(
        f"NLSY79 gradient: {1e3 * times[0]:.1f} ms; with years without earnings {times[1] / times[0]:.2f} times that"
    )


def forecasts(process):
    costs = []
    for people in (1000, 10_000):
        call = partial(process.forecast, process.simulate(people, 6, seed=0), horizon=5, draws=100, seed=0)
        costs.append((seconds(call), peak_megabytes(call)))
    time, memory = np.divide(costs[1], costs[0])
    print(f"Forecasts of ten times the people: {time:.1f} times the time, {memory:.1f} times the memory")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["BAYESDYN_PROGRESS"] = "0"
    psid = bd.read_panel(Path(os.environ["BAYESDYN_REFERENCE_DATA"]) / "abb" / "psid_1999_2009.csv")
    specification = bd.NonlinearPersistence()
    with threadpool_limits(1):
        by_map = specification.fit(psid, seed=1)
        print(f"MAP: {seconds(lambda: specification.fit(psid, seed=1)):.1f} s")
        gradient(by_map)
        cost_of_volatility(psid)
        cost_of_zeros()
        forecasts(by_map.process)
        stochastic_em(specification, psid)
