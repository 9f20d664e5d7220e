"""The cost of a gradient with own volatility: beside the nonlinear model's, and as the people grow tenfold.

python benchmarks/mixture_speed.py
"""

import numpy as np
from measuring import peak_megabytes, timed

import bayesdyn as bd
from bayesdyn.core.run import Run
from bayesdyn.mixture.density import MixtureDensity

MODEL = bd.MixtureShocks()
TRUTH = MODEL.process(
    rho=0.95,
    sd_initial=0.3,
    sd_alpha=0.25,
    chance_persistent=[0.2, 0.8],
    sd_persistent=[0.3, 0.07],
    volatility_persistent=0.3,
    chance_transitory=[0.15, 0.85],
    sd_transitory=[0.4, 0.08],
    volatility_transitory=0.5,
)


def mixture_gradient(panel):
    likelihood = MODEL._likelihood(panel, Run(np.random.SeedSequence(0)))
    density = MixtureDensity(likelihood)
    x = density.unconstrain(likelihood.free_start(None))
    return lambda: density(x)


def nonlinear_gradient(panel):
    likelihood, _ = bd.NonlinearPersistence()._likelihood_and_priors(panel, Run(np.random.SeedSequence(0)))
    return lambda: likelihood.value_and_gradient(likelihood.template.params)


def seconds(gradient):
    gradient()
    return timed(gradient, 7)[0]


if __name__ == "__main__":
    small, large = (TRUTH.simulate(people, 8, seed=1) for people in (2000, 20_000))
    ours, theirs = seconds(mixture_gradient(small)), seconds(nonlinear_gradient(small))
    print(f"2,000 people by 8 years: {1000 * ours:.0f} ms, {ours / theirs:.1f} times the nonlinear model's")
    memory = [peak_megabytes(lambda panel=panel: mixture_gradient(panel)()) for panel in (small, large)]
    time = seconds(mixture_gradient(large)) / ours
    print(
        f"Ten times the people: {time:.1f} times the time, and {memory[1] / memory[0]:.1f} times the memory"
    )
