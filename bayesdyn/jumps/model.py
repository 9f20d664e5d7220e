"""The specification of the jump-drift process."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description, Meaning
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, Model
from bayesdyn.core.process import as_panel
from bayesdyn.core.space import Outline, SearchSpace, Values
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.jumps.process import NAMES, JumpDriftProcess
from bayesdyn.moments import variances
from bayesdyn.moments.arrays import PanelArrays

_MOST_COMPONENTS = 4
# The yearly rates of the fastest and the slowest component, and of a single one, at the start of a search.
_USUAL_RATES = {"arrival": (0.4, 0.04, 0.15), "decay": (4.0, 0.04, 0.1)}
_LARGEST_JUMP = 2.5  # in standard deviations of log earnings
_DESCRIPTION = Description(
    "Jumps and drift in continuous time",
    [
        r"z_t = \sum_j z_{jt}",
        r"dz_{jt} = -\beta_j z_{jt} \, dt + (\sigma_j N - z_{jt}) \, dJ_{jt}",
        r"y = \log \int e^{z_t} dt",
    ],
    r"$z_t$ is log earnings at an instant, and $y$ the log of their mean over a period. Each component decays, and at "
    r"the jumps of a Poisson process $J$ is replaced by a normal draw. Rates are by year, and the most frequent "
    "component comes first.",
    {
        "arrival": Meaning(r"\lambda", "Jumps a year"),
        "decay": Meaning(r"\beta", "Yearly rate of decay"),
        "sd": Meaning(r"\sigma", "S.d. of a jump"),
    },
)


def _most_frequent_first(values: Values) -> Values:
    order = np.argsort(-values["arrival"], kind="stable")
    return {name: values[name][order] for name in NAMES}


@dataclass(frozen=True, repr=False)
class JumpDrift(Model[JumpDriftProcess]):
    r"""The earnings process of Kaplan, Moll and Violante (2018), in continuous time, fitted by simulated moments.

    .. math:: z = \sum_j z_j, \qquad dz_j = -\beta_j z_j dt + (\sigma_j N - z_j) dJ_j

    Each component of log earnings decays at the rate ``decay``. At the rate ``arrival`` it is replaced by a normal
    draw with s.d. ``sd``. Rates are by year, and a period's y is the log of its mean earnings.

    Parameters
    ----------
    components
        Their number, from 1 to 4. A fit has the most frequent first.

    Examples
    --------
    >>> process = bd.JumpDrift().process(arrival=[0.32, 0.026], decay=[3.05, 0.038], sd=[1.74, 1.53])
    >>> process.half_life().round(1).values.tolist()
    [0.2, 18.2]
    """

    components: int = 2

    methods = ("smm",)
    process_type = JumpDriftProcess

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "components", check_count("components", self.components, 1, _MOST_COMPONENTS)
        )
        super().__post_init__()

    def process(self, **params: ArrayLike) -> JumpDriftProcess:
        """Return the annual process with the given ``arrival``, ``decay`` and ``sd``, one for each component."""
        for name in params:
            check_choice("parameter", name, NAMES)
        if missing := [name for name in NAMES if name not in params]:
            raise ValueError(f"Give a value for {', '.join(missing)}.")
        blank = JumpDriftProcess(self, dict.fromkeys(NAMES, np.ones(self.components)), {"years": 1.0})
        return blank.replace(**params)

    def prepare(self, data: Data) -> Panel:
        as_panel(data).require_periods(3, "JumpDrift")
        return as_panel(data)

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"})

    def search_space(self, like: Panel, outline: Outline) -> SearchSpace:
        guess = {
            name: np.geomspace(fastest, slowest, self.components)
            if self.components > 1
            else np.array([single])
            for name, (fastest, slowest, single) in _USUAL_RATES.items()
        }
        share = guess["arrival"] / (guess["arrival"] + 2 * guess["decay"])
        # Each component starts with the same variance at an instant, but none with jumps beyond reason.
        guess["sd"] = outline.level_sd * np.minimum(1 / np.sqrt(self.components * share), _LARGEST_JUMP)
        start = JumpDriftProcess(self, guess, {"years": like.years_per_period})
        return SearchSpace(start, start.parameter_bounds(), to_params=_most_frequent_first)

    def checks(self, fit: Fit[JumpDriftProcess], arrays: PanelArrays) -> list[Check]:
        check = Check(
            "variances",
            [*variances.by_third_of_age(arrays), *variances.of_growth(arrays)],
            "Its simulations and chains are off by as much.",
            otherwise="This process is the same at all ages. MixtureShocks is not.",
            explained_by=["targets_missed"],
        )
        return [check]

    def description(self) -> Description:
        return _DESCRIPTION

    def findings(self, fit: Fit[JumpDriftProcess]) -> list[str]:
        process = fit.process
        own = zip(
            process.params["arrival"], process.params["sd"], process.half_life().to_numpy(), strict=True
        )
        return [
            f"A jump with an s.d. of {sd:.2f} arrives every {1 / arrival:.1f} years on average, and half of it has "
            f"decayed after {half_life:.1f} years."
            for arrival, sd, half_life in own
        ]
