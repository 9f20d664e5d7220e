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
    return bd.NonlinearPersistence(age_degree=1).fit(RESIDUALS, seed=1).plot()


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


PICTURES = {draw.__name__: draw for draw in (components, copula, facts, forecast, infrequent, nonlinear)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.ModelWarning)
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or PICTURES:
        buffer = io.BytesIO()
        PICTURES[name]().savefig(buffer, dpi=110)
        Image.open(buffer).convert("RGB").quantize(128).save(FOLDER / f"{name}.png", optimize=True)
