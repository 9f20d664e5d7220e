"""Draw the manual's pictures, all from the bundled panel or from simulations: python docs/figures.py [NAME...]"""

import io
import sys
import warnings
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import bayesdyn as bd

FOLDER = Path(__file__).with_name("figures")
PANEL = bd.datasets.nlsy()
RESIDUALS = PANEL.residualize("C(time) + poly(age, 2)")


def components() -> Figure:
    return bd.ErrorComponents.rip(ar_initial=True).fit(RESIDUALS, seed=1).plot("lags")


def facts() -> Figure:
    return bd.facts(PANEL).plot("density", bd.ErrorComponents.canonical().fit(RESIDUALS, seed=1))


def forecast() -> Figure:
    panel = PANEL.residualize("C(time) + poly(age, 2) + educ")
    fit = bd.ErrorComponents.rip(ar_initial=True).fit(panel, method="ml", seed=1)
    return fit.plot_forecast(panel.wide().ids[0], horizon=5, levels=True)


def nonlinear() -> Figure:
    panel = PANEL.residualize("C(time) + poly(age, 2) + educ")
    return bd.NonlinearPersistence(age_degree=1).fit(panel, seed=1).plot("persistence")


def mixture() -> Figure:
    return bd.MixtureShocks().fit(PANEL, seed=1).plot("shocks")


def copula() -> Figure:
    model = bd.RankCopula(
        "plackett", marginal="educ + black", mobility="age + educ", individual_effects=False
    )
    profiles = {"school": 10, "college": 16}
    at = {name: {"age": 25, "educ": years, "black": 0} for name, years in profiles.items()}
    return model.fit(PANEL).bootstrap(50, seed=1).plot("mobility", at=at)


def infrequent() -> Figure:
    payroll = bd.infrequent.danish_baseline().simulate(n=3000, periods=96, seed=1)
    return bd.InfrequentShocks(fixed={"rho": 0}).fit(payroll, seed=1).plot("conditional_cdf")


def consumption() -> Figure:
    earnings = bd.NonlinearPersistence(age_degree=0, nodes=32).fit(PANEL.residualize("C(time)"), seed=1)
    model = bd.Consumption(earnings)
    truth = model.process(
        consumption={"eta1": 0.2, "a1": 0.1, "a1:eta1": -0.03},
        assets={"a1": 0.8, "y1": 0.2},
        initial_assets={"eta1": 0.4},
        consumption_sd=0.2,
        assets_sd=0.5,
        initial_assets_sd=0.9,
    )
    return model.fit(truth.simulate(like=earnings.data, seed=1), seed=1).plot("response")


def matching() -> Figure:
    model = bd.LatentMatching.permanent_transitory(permutations=8)
    return model.fit(PANEL.residualize("C(time)"), seed=1).plot("densities")


PICTURES = {
    draw.__name__: draw
    for draw in (components, consumption, copula, facts, forecast, infrequent, matching, mixture, nonlinear)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.ModelWarning)
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or PICTURES:
        buffer = io.BytesIO()
        PICTURES[name]().savefig(buffer, dpi=110)
        Image.open(buffer).convert("RGB").quantize(128).save(FOLDER / f"{name}.png", optimize=True)
