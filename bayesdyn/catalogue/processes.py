"""The processes by name, with their sources. Values are as the sources print them, but for changes of units."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import NamedTuple, overload

import numpy as np
import pandas as pd

from bayesdyn import registry
from bayesdyn.core.process import Process
from bayesdyn.data.errors import check_choice

_SCHOOLING = {"no_high_school": "no high school", "high_school": "high school", "college": "college"}


class CatalogueEntry(NamedTuple):
    """A process, and where its values come from."""

    build: Callable[[], Process]
    model: str
    source: str
    sample: str
    period: str
    read_in: str = "the paper"
    second_hand: bool = False


def _linear(**params: float) -> Process:
    """The error components that these parameters belong to."""
    model = registry.resolve("ErrorComponents")(
        intercept="var_alpha" in params,
        slope="var_beta" in params,
        walk="var_walk" in params,
        ar="rho" in params,
        ar_initial="var_ar_initial" in params,
        transitory="var_transitory" in params,
    )
    return model.process(**params)


def _stationary(rho: float, var_ar: float, **noise: float) -> Process:
    """An AR(1) that starts from its long-run distribution, as in a model without ages."""
    return _linear(rho=rho, var_ar=var_ar, var_ar_initial=var_ar / (1 - rho**2), **noise)


def _normals(shock: str, chance: float, mean: float, sd: tuple[float, float]) -> dict[str, object]:
    """Two normals, of which the narrow one's mean makes the shock's zero."""
    means = [mean, -chance * mean / (1 - chance)]
    return {f"chance_{shock}": [chance, 1 - chance], f"mean_{shock}": means, f"sd_{shock}": sd}


def _gkos() -> Process:
    decade = 10.0  # the paper's unit of age
    return registry.resolve("MixtureShocks")(slope=True, volatility=False, nonemployment=True).process(
        profile=[2.581, 0.812 / decade, -0.185 / decade**2],
        sd_alpha=0.300,
        sd_beta=0.196 / decade,
        corr_alpha_beta=0.768,
        rho=0.959,
        sd_initial=0.714,
        nonemployment=[-3.353, -0.859 / decade, -5.034, -2.895 / decade],
        **_normals("persistent", 0.407, -0.085, (0.364, 0.069)),
        **_normals("transitory", 0.13, 0.271, (0.285, 0.037)),
    )


def _gkos_gaussian() -> Process:
    model = registry.resolve("MixtureShocks")(1, 1, volatility=False)
    return model.process(sd_alpha=0.12, sd_initial=0.278, rho=0.98, sd_persistent=0.11, sd_transitory=0.30)


def _gos() -> Process:
    chance = np.array([0.49, 0.51])
    expansion, recession = np.array([0.119, -0.026]), np.array([-0.102, 0.094])
    change = recession - expansion
    return registry.resolve("MixtureShocks")(
        2, 1, volatility=False, varying={"persistent": "recession"}
    ).process(
        rho=0.979,
        sd_transitory=0.186,
        chance_persistent=chance,
        sd_persistent=[0.325, 0.001],
        mean_persistent=expansion,
        persistent_on=[chance @ change],
        mean_persistent_on=[[change[0] - change[1]]],
    )


def _sty() -> Process:
    model = registry.resolve("MixtureShocks")(1, 1, volatility=False, varying={"sd_persistent": "recession"})
    boom, slump = 0.125, 0.211
    return model.process(
        rho=0.952, sd_transitory=0.255, sd_persistent=boom, sd_persistent_on=[[np.log(slump / boom)]]
    )


def _kmv() -> Process:
    quarters = 4
    return registry.resolve("JumpDrift")().process(
        arrival=quarters * np.array([0.079873, 0.0065607]),
        decay=quarters * np.array([0.761606, 0.0093918]),
        sd=[1.735224, 1.525851],
    )


def _danish() -> Process:
    from bayesdyn.infrequent.model import danish_baseline

    return danish_baseline()


def _our_nonlinear() -> Process:
    with resources.as_file(resources.files("bayesdyn.catalogue") / "abb2017.nc") as path:
        return registry.resolve("load")(path).process


def _by_schooling(
    name: str, entry: CatalogueEntry, **triples: tuple[float, float, float]
) -> dict[str, CatalogueEntry]:
    return {
        f"{name}_{key}": entry._replace(
            build=partial(entry.build, **{parameter: values[at] for parameter, values in triples.items()}),
            sample=f"{entry.sample}, {words}",
        )
        for at, (key, words) in enumerate(_SCHOOLING.items())
    }


_SSA_MEN = "US men, Social Security records"
_ENTRIES = {
    "gkos2021": CatalogueEntry(
        _gkos, "MixtureShocks", "Guvenen, Karahan, Ozkan and Song (2021), benchmark", _SSA_MEN, "1978-2013"
    ),
    "gkos2021_gaussian": CatalogueEntry(
        _gkos_gaussian,
        "MixtureShocks",
        "Guvenen, Karahan, Ozkan and Song (2021), Gaussian alternative",
        _SSA_MEN,
        "1978-2013",
        "Guvenen, Ozkan and Madera",
        second_hand=True,
    ),
    "gos2014": CatalogueEntry(_gos, "MixtureShocks", "Guvenen, Ozkan and Song (2014)", _SSA_MEN, "1978-2011"),
    "sty2004": CatalogueEntry(
        _sty,
        "MixtureShocks",
        "Storesletten, Telmer and Yaron (2004)",
        "PSID households",
        "1968-1993",
        "later papers; the abstract has 0.95, 0.12 and 0.21",
        second_hand=True,
    ),
    "kmv2018": CatalogueEntry(
        _kmv,
        "JumpDrift",
        "Kaplan, Moll and Violante (2018)",
        _SSA_MEN,
        "1978-2013",
        "their replication archive",
    ),
    "dgj2021": CatalogueEntry(
        _danish,
        "InfrequentShocks",
        "Druedahl, Graber and Jørgensen (2021), baseline",
        "Danish men, monthly pay",
        "2011-2018",
    ),
    "abb2017_ours": CatalogueEntry(
        _our_nonlinear,
        "NonlinearPersistence",
        "Our own estimate (MAP) of the model of Arellano, Blundell and Bonhomme (2017), not theirs",
        "their 792 PSID households, rebuilt; biennial",
        "1999-2009",
        "models/published_nonlinear.py",
    ),
    "floden_linde2001": CatalogueEntry(
        partial(_stationary, rho=0.9136, var_ar=0.0426),
        "ErrorComponents",
        "Floden and Lindé (2001)",
        "PSID heads, hourly wages",
        "1988-1992",
        "the VFI Toolkit's replications",
        second_hand=True,
    ),
    "kmp2016": CatalogueEntry(
        partial(_stationary, rho=0.9695, var_ar=0.196**2, var_transitory=0.228**2),
        "ErrorComponents",
        "Krueger, Mitman and Perri (2016)",
        "PSID households, earnings after tax",
        "not given in our source",
        "later papers",
        second_hand=True,
    ),
    "karahan_ozkan2013": CatalogueEntry(
        partial(
            _linear, var_alpha=0.0146, rho=0.9802, var_ar=0.0113, var_ar_initial=0.0774, var_transitory=0.0831
        ),
        "ErrorComponents",
        "Karahan and Ozkan (2013), constant over age",
        "PSID male heads",
        "1968-1997",
    ),
    "guvenen2009_rip": CatalogueEntry(
        partial(_linear, var_alpha=0.058, rho=0.988, var_ar=0.015, var_transitory=0.061),
        "ErrorComponents",
        "Guvenen (2009), restricted income profiles",
        "PSID men",
        "1968-1993",
    ),
    "guvenen2009_hip": CatalogueEntry(
        partial(
            _linear,
            var_alpha=0.022,
            var_beta=0.00038,
            cov_alpha_beta=-0.23 * np.sqrt(0.022 * 0.00038),
            rho=0.821,
            var_ar=0.029,
            var_transitory=0.047,
        ),
        "ErrorComponents",
        "Guvenen (2009), heterogeneous income profiles",
        "PSID men",
        "1968-1993",
    ),
    **_by_schooling(
        "cgm2005",
        CatalogueEntry(
            _linear,
            "ErrorComponents",
            "Cocco, Gomes and Maenhout (2005)",
            "PSID households",
            "1970-1992",
            "HARK",
            True,
        ),
        var_walk=(0.0105, 0.0106, 0.0169),
        var_transitory=(0.1056, 0.0738, 0.0584),
    ),
    **_by_schooling(
        "carroll_samwick1997",
        CatalogueEntry(
            _linear,
            "ErrorComponents",
            "Carroll and Samwick (1997)",
            "PSID households",
            "1981-1987",
            "HARK",
            True,
        ),
        var_walk=(0.0214, 0.0277, 0.0146),
        var_transitory=(0.0658, 0.0431, 0.0385),
    ),
    **_by_schooling(
        "hsz1994",
        CatalogueEntry(
            _stationary,  # type: ignore[arg-type]
            "ErrorComponents",
            "Hubbard, Skinner and Zeldes (1994)",
            "PSID households",
            "1982-1986",
            "Kirkby's replications",
            True,
        ),
        rho=(0.955, 0.946, 0.955),
        var_ar=(0.033, 0.025, 0.016),
        var_transitory=(0.040, 0.021, 0.014),
    ),
}


@overload
def published() -> pd.DataFrame: ...
@overload
def published(name: str) -> Process: ...
def published(name: str | None = None) -> pd.DataFrame | Process:
    """Return a published earnings process, or without a name, the table of them all.

    The table has each ``name``, its ``model``, ``source``, ``sample`` and ``period``, and where we read the values
    (``read_in``). ``second_hand`` marks those that we have not seen in the paper itself: check them before you cite.
    In ``"gos2014"`` and ``"sty2004"`` the covariate ``recession`` is 0 unless it is set.

    Examples
    --------
    >>> bd.published().loc["kmv2018", "source"]
    'Kaplan, Moll and Violante (2018)'
    >>> bd.published("sty2004").shocks(at={"recession": 1}).sel(statistic="sd").round(3).values.tolist()
    [0.211, 0.255]
    """
    if name is None:
        table = pd.DataFrame(list(_ENTRIES.values()), list(_ENTRIES)).drop(columns="build")
        return table.assign(name=table.index).filter(["name", *table.columns])
    check_choice("published process", name, _ENTRIES)
    return _ENTRIES[name].build()
