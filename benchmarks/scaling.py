"""What ten times the usual panel costs in each family, in CPU time and memory, on one thread and warm.

python benchmarks/scaling.py [family ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
from components_speed import hip_panel
from copula_speed import MODEL as COPULA
from copula_speed import simulate as copula_panel
from measuring import peak_megabytes, timed

import bayesdyn as bd

RULES = {
    "consumption": {"eta1": 0.2, "a1": 0.1, "a1:eta1": -0.03},
    "assets": {"a1": 0.8, "y1": 0.2},
    "initial_assets": {"eta1": 0.4},
    "consumption_sd": 0.2,
    "assets_sd": 0.5,
    "initial_assets_sd": 0.9,
}
INSURANCE = {"phi": 0.6, "psi": 0.1, "var_permanent": 0.02, "var_transitory": 0.04, "var_error": 0.03}


def earnings():
    return bd.NonlinearPersistence().fit(bd.datasets.nlsy().residualize("C(time)"), seed=1)


def nonlinear():
    fit = earnings()
    methods = {"map": {}, "em": {"starts": 1, "iterations": 50}}
    return fit.model, 800, partial(fit.process.simulate, periods=6, seed=0), methods


def consumption():
    model = bd.Consumption(earnings())
    methods = {"em": {"iterations": 200}, "map": {}}
    return model, 800, partial(model.process(**RULES).simulate, periods=6, seed=0), methods


def insurance():
    model = bd.PartialInsurance()
    process = model.process(**INSURANCE, var_taste=0.01)
    return model, 1800, partial(process.simulate, periods=15, seed=0), {"md": {}, "map": {}}


def components():
    return bd.ErrorComponents.hip(), 2000, hip_panel, {"md": {}, "ml": {}}


def copula():
    return COPULA, 1480, lambda people: copula_panel(people)[0], {"ml": {}}


def infrequent():
    panel = partial(bd.infrequent.danish_baseline().simulate, periods=96, seed=1)
    return bd.InfrequentShocks(), 4000, panel, {"gmm": {}, "map": {}}


def matching():
    def panel(people):
        shocks = np.random.default_rng(0).laplace(0, 0.15, (2, people, 4))
        return bd.Panel.from_array(shocks[0].cumsum(axis=1) + shocks[1])

    return bd.LatentMatching.permanent_transitory(permutations=2), 2000, panel, {"matching": {}}


FAMILIES = (nonlinear, consumption, insurance, components, copula, infrequent, matching)

if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.ConvergenceWarning)
    for family in (f for f in FAMILIES if f.__name__ in sys.argv[1:] or len(sys.argv) == 1):
        model, people, simulate, methods = family()
        panels = [simulate(people), simulate(10 * people)]
        for method, options in methods.items():
            fits = [partial(model.fit, panel, method=method, seed=1, **options) for panel in panels]
            fits[0]()  # compile
            seconds, sizes = [timed(fit)[0] for fit in fits], [peak_megabytes(fit) for fit in fits]
            print(
                f"{family.__name__} by {method}, {people:,} people: {seconds[0]:.2f} s and {sizes[0]:.0f} MB; ten "
                f"times as many: time x{seconds[1] / seconds[0]:.1f}, memory x{sizes[1] / sizes[0]:.1f}",
                flush=True,
            )
