"""Partial insurance: the linear benchmark of Blundell, Pistaferri and Preston (2008)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from bayesdyn.consumption import insurance_distance
from bayesdyn.consumption import insurance_process as linear
from bayesdyn.consumption.insurance_process import (
    LEAST_COUNT,
    SHOCKS,
    Changes,
    InsuranceContext,
    InsuranceProcess,
)
from bayesdyn.core.caution import Caution
from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description, Meaning
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, SmmOptions, given
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run, Workers
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data import census
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference import register_fit
from bayesdyn.inference.bayesian import BayesianModel
from bayesdyn.inference.problem import Problem
from bayesdyn.moments import attrition
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.variances import GrowthCorrelation, GrowthVariance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SUBPERIODS = 366
_MONTHS = 12
_COMMON_SHARE = 0.02  # of the changes' second moment
_MEANINGS = {
    "phi": Meaning(r"\phi", "Share of a permanent shock that reaches consumption"),
    "psi": Meaning(r"\psi", "Share of a transitory shock that reaches consumption"),
    "theta": Meaning(r"\theta", "Moving-average coefficient"),
    "var_permanent": Meaning(r"\sigma^2_z", "Variance of permanent shocks"),
    "var_transitory": Meaning(r"\sigma^2_e", "Variance of transitory shocks"),
    "var_error": Meaning(r"\sigma^2_u", "Variance of the error in consumption"),
    "var_taste": Meaning(r"\sigma^2_\xi", "Variance of taste shocks"),
}


@dataclass(frozen=True, repr=False)
class PartialInsurance(BayesianModel[InsuranceProcess]):
    r"""How much of a permanent and of a transitory income shock reaches consumption.

    .. math::

        \Delta y_t = z_t + \Delta(e_t + \theta e_{t-1}), \qquad
        \Delta c_t = \phi z_t + \psi e_t + \xi_t + \Delta u_t

    with a taste shock :math:`\xi` and measurement error :math:`u`. The variances of :math:`z`, :math:`e` and
    :math:`u` change over time, and are tied at the ends of the sample as in the paper.

    The ties are of :math:`z` over the first three and the last three changes, of :math:`e` up to the first and over
    the last three, and of :math:`u` at both ends, with its mean where consumption is unobserved. Dates in the
    summary name the inner end of a tie. Minimum distance fits the uncentred second moments of the changes that rest
    on at least 10 households, with sandwich errors. MAP and ``sample`` use the normal likelihood of the changes.

    Parameters
    ----------
    consumption
        The column of log consumption.
    simple
        Use instead :math:`c_t = \phi \eta_t + \psi e_t + u_t` with a random walk :math:`\eta` and
        :math:`\theta = 0`: the benchmark of Arellano, Blundell and Bonhomme (2017, footnote 42).
    stationary
        Give each shock one variance.
    changes
        Two columns that hold the changes in income and in consumption, if they are not to be taken from levels.
    subperiods
        How many times a period shocks arrive, such as 12 for monthly shocks in annual data (Crawley, 2020). Income
        is then the period's total, consumption is read at its end, and :math:`\theta = 0`. Variances stay per period.
    """

    consumption: str = "c"
    simple: bool = False
    stationary: bool = False
    changes: tuple[str, str] | None = None
    subperiods: int = 1

    methods = ("md", "map", "smm")
    process_type = InsuranceProcess
    default_target_accept = 0.9

    def __post_init__(self) -> None:
        for name in ("simple", "stationary"):
            check_choice(f"value of {name}", getattr(self, name), (False, True))
        if self.changes is not None:
            if isinstance(self.changes, str) or len(self.changes) != 2:
                raise ValueError("changes must name two columns: the changes in income and in consumption.")
            object.__setattr__(self, "changes", tuple(self.changes))
        if check_count("subperiods", self.subperiods, 1, _MOST_SUBPERIODS) > 1 and self.simple:
            raise ValueError(
                "With simple=True consumption follows the period's own income, so it has no subperiods."
            )
        super().__post_init__()

    @property
    def has_theta(self) -> bool:
        """Whether a transitory shock reaches the next period's income."""
        return not self.simple and self.subperiods == 1

    def process(self, **params: Any) -> InsuranceProcess:
        """Return an annual process with constant variances.

        It takes ``phi``, ``psi``, ``var_permanent``, ``var_transitory`` and, each 0 if left out, ``var_error``,
        ``theta`` and ``var_taste``.
        """
        names = list(self.default_priors(None))
        for name in params:
            check_choice("parameter", name, names)
        values = {
            name: float(params.get(name, 0 if name in ("var_error", "theta", "var_taste") else np.nan))
            for name in names
        }
        for name, value in values.items():
            if not np.isfinite(value) or (name.startswith("var_") and value < 0):
                raise ValueError(f"Give a finite value for {name}, not negative if it is a variance.")
        context: InsuranceContext = {
            "step": 1,
            "years": 1.0,
            "span": [1, 10],
            "spread": 0.0,
            "dates": {shock: [1] for shock in SHOCKS},
        }
        return InsuranceProcess(self, {k: [v] if k[4:] in SHOCKS else v for k, v in values.items()}, context)

    def prepare(self, data: Panel) -> Panel:
        as_panel(data).require_periods(4 - self.simple - (self.changes is not None), "PartialInsurance")
        return data

    def default_priors(self, data: Panel | None) -> dict[str, Prior]:
        income = consumption = 1.0
        if data is not None:
            halves = np.hsplit(linear.read_changes(self, data, data.step).values, 2)
            income, consumption = (float(np.nanmean(half**2)) for half in halves)
        share = Prior("Normal", mu=0, sigma=2 * np.sqrt(consumption / income))
        scales = {"permanent": income, "transitory": income, "error": consumption, "taste": consumption}
        priors = {"phi": share, "psi": share, "theta": Prior("Uniform", lower=-1, upper=1)}
        priors |= {f"var_{shock}": Prior("HalfNormal", sigma=scale) for shock, scale in scales.items()}
        absent = {"theta": not self.has_theta, "var_taste": self.simple}
        return {name: prior for name, prior in priors.items() if not absent.get(name)}

    def fit(  # type: ignore[override]
        self,
        data: Data,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        weights: str | None = None,
        max_iterations: int | None = None,
        robust: bool | None = None,
        **options: Unpack[SmmOptions],
    ) -> Fit[InsuranceProcess]:
        """Estimate the model.

        Parameters
        ----------
        data
            A ``Panel`` whose income and consumption are net of period effects.
        method
            ``"md"``, minimum distance (the default), or ``"map"``, the posterior mode.
        weights
            ``md``: ``"equal"`` or ``"diagonal"``. The default is each paper's: diagonal, or equal if ``simple``.
        max_iterations
            ``map``: the most steps of the search.
        robust
            ``map``: if False, keep the plain normal approximation, which assumes normal shocks.
        """
        chosen = given(weights=weights, max_iterations=max_iterations, robust=robust)
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"})

    def search_space(self, like: Panel, outline: Outline) -> SearchSpace:
        variance = outline.growth_sd**2
        guess = {"phi": 0.5, "psi": 0.1, "theta": 0.0, "var_taste": 0.05 * variance}
        guess |= {f"var_{shock}": 0.3 * variance for shock in SHOCKS}
        typed = self.process(**{name: guess[name] for name in self.default_priors(None)})
        calendar = {"step": like.step, "years": like.years_per_period, "spread": outline.level_sd}
        start = InsuranceProcess(self, typed.params, typed.context | calendar)
        bounds = dict.fromkeys(start.params, (-np.inf, np.inf)) | dict(start.parameter_bounds())
        return SearchSpace(start, {name: bounds[name] for name in start.params}, {"phi": 0.5, "psi": 0.5})

    def _free_dates(self, changes: Changes) -> dict[str, list[int]]:
        """By shock, the dates whose variance the data can tell from their neighbours'."""
        dates = changes.dates
        income, consumption = np.hsplit((~np.isnan(changes.values)).sum(axis=0) >= LEAST_COUNT, 2)
        if not (consumption[:-1] & consumption[1:]).any() or not (income[:-1] & income[1:]).any():
            raise DataError(
                f"PartialInsurance needs income and {self.consumption!r} in three periods in a row, for at least "
                f"{LEAST_COUNT} people. If the waves are two years apart, keep only those."
            )
        index = np.arange(len(dates))
        with_next = income & np.append(income[1:], False) & (index <= len(dates) - 3)
        free = {
            "permanent": with_next & np.append(False, income[:-1]) & (index >= 2),
            "transitory": with_next,
            "error": consumption & np.append(consumption[1:], False),
        }
        return {
            k: (dates[:1] if self.stationary or not v.any() else dates[v]).tolist() for k, v in free.items()
        }

    def _start(self, panel: Panel, changes: Changes, run: Run) -> InsuranceProcess:
        if isinstance(run.start, InsuranceProcess):
            return run.start
        context: InsuranceContext = {
            "step": panel.step,
            "years": panel.years_per_period,
            "span": [int(changes.dates[0]), int(changes.dates[-1])],
            "spread": float(panel.frame["y"].std()),
            "dates": self._free_dates(changes),
        }
        income, consumption = (float(np.nanmean(half**2)) for half in np.hsplit(changes.values, 2))
        if not min(income, consumption) > 0:
            raise DataError("Income or consumption never changes, so there is nothing to estimate.")
        guess: dict[str, float | np.ndarray] = {
            "phi": 0.5,
            "psi": 0.1,
            "theta": 0.0,
            "var_taste": 0.1 * consumption,
        }
        for shock, dates in context["dates"].items():
            guess[f"var_{shock}"] = np.full(len(dates), 0.3 * (consumption if shock == "error" else income))
        return InsuranceProcess(self, {name: guess[name] for name in self.default_priors(None)}, context)

    def fit_blocks(
        self,
        blocks: PanelBlocks,
        method: str,
        seed: int,
        workers: Workers,
        options: Mapping[str, Any],
        pooled: Panel | None,
    ) -> Fit | Panel | None:
        if method != "md":
            return None
        return register_fit.fit(self, self._over_blocks, blocks, method, seed, workers, options, pooled)

    def _over_blocks(
        self, blocks: PanelBlocks, whole: census.Census, run: Run, *, weights: str | None = None
    ) -> Estimate:
        sample, rule, mean_weight = whole.sample, whole.rule, whole.mean_weight
        dates, step = linear.read_changes(self, sample, sample.step).dates, sample.step

        def changes_of(block: Panel) -> Changes:
            own = linear.read_changes(self, block, step)
            halves = (pd.DataFrame(half, columns=own.dates) for half in np.hsplit(own.values, 2))
            by_person = census.own_weights(census.rows_of(block, with_zeros=False))[rule]
            values = np.hstack([half.reindex(columns=dates) for half in halves])
            return Changes(dates, values, by_person[block.wide().ids].to_numpy() / mean_weight)

        def summed(function: Callable[[Changes], np.ndarray]) -> np.ndarray:
            return blocks.sum(lambda block: function(changes_of(block)), run.workers)

        return self._by_distance(sample, run, weights, summed)

    def estimate_md(self, data: Panel, run: Run, *, weights: str | None = None) -> Estimate:
        return self._by_distance(data, run, weights, None)

    def _by_distance(
        self, data: Panel, run: Run, weights: str | None, summed: insurance_distance.Summed | None
    ) -> Estimate:
        weights = weights or ("equal" if self.simple else "diagonal")
        check_choice("weights", weights, ("equal", "diagonal"))
        changes = linear.read_changes(self, data, data.step)
        start = self._start(data, changes, run)
        estimate = insurance_distance.fit(start, changes, run, weights, summed)
        if not run.replicate:
            estimate.cautions += _cautions(data, changes)
            if weights == "diagonal":
                insurance_distance.check_weights(
                    estimate, insurance_distance.fit(start, changes, run, "equal", summed)
                )
            if self.has_theta and data.years_per_period == 1:
                estimate.notes += self._if_shocks_were_monthly(data, run, weights)
        return estimate

    def _if_shocks_were_monthly(self, data: Panel, run: Run, weights: str) -> list[str]:
        """Annual moments cannot tell when shocks arrive, so this is a note and no caution."""
        monthly = replace(self, subperiods=_MONTHS, priors={})
        try:
            params = monthly.estimate_md(data, replace(run, replicate=True), weights=weights).process.params
        except DataError:
            return []
        return [
            "Shocks are taken to arrive once a year. If they arrive monthly and income is the year's total, these data "
            f"give phi = {params['phi']:.2f} and psi = {params['psi']:.2f}; that is subperiods={_MONTHS}."
        ]

    def problem(self, data: Panel, run: Run) -> Problem[InsuranceProcess]:
        from bayesdyn.consumption import insurance_posterior

        changes = linear.read_changes(self, data, data.step)
        problem = insurance_posterior.problem(self._start(data, changes, run), changes, self.priors_for(data))
        problem.finish = lambda estimate: estimate.cautions.extend(_cautions(data, changes))
        return problem

    def checks(self, fit: Fit[InsuranceProcess], arrays: PanelArrays) -> list[Check]:
        if self.changes is not None:  # the levels are then not what was fitted
            return []
        check = Check(
            "consumption_growth",
            [GrowthVariance(1), GrowthVariance(1, self.consumption), GrowthCorrelation(1, self.consumption)],
            "The variances of the shocks, and the shares that reach consumption, rest on these.",
            remedies=[{"simple": False, "stationary": False}],
            explained_by=["period_effects", "estimated_weights"],
        )
        return [check]

    def description(self) -> Description:
        if self.simple:
            equations = [
                r"\Delta y_t = z_t + \Delta e_t",
                r"\Delta c_t = \phi z_t + \psi \Delta e_t + \Delta u_t",
            ]
        elif self.subperiods > 1:
            equations = [
                rf"y_t = \sum_{{j=1}}^{{{self.subperiods}}} (\eta_{{tj}} / {self.subperiods} + e_{{tj}})",
                r"\eta_{tj} = \eta_{t,j-1} + z_{tj}",
                r"\Delta c_t = \sum_j (\phi z_{tj} + \psi e_{tj}) + \xi_t + \Delta u_t",
            ]
        else:
            equations = [
                r"\Delta y_t = z_t + \Delta (e_t + \theta e_{t-1})",
                r"\Delta c_t = \phi z_t + \psi e_t + \xi_t + \Delta u_t",
            ]
        legend = (
            "$y$ and $c$ are a household's log income and log consumption, $z$ a permanent and $e$ a transitory "
            "shock to income, and $u$ the error in measured consumption."
        )
        taste = "" if self.simple else r" $\xi$ is a shock to tastes."
        return Description("Partial insurance of consumption", equations, legend + taste, _MEANINGS)

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.consumption import plots

        return {"variances": plots.variances, "covariances": plots.covariances}

    def findings(self, fit: Fit[InsuranceProcess]) -> list[str]:
        from bayesdyn.core.plotting import figures_in_words

        phi, psi = figures_in_words(fit, lambda p: [p.params["phi"], p.params["psi"]])
        return [
            f"Consumption takes a share {phi} of a permanent shock to income, and {psi} of a transitory one."
        ]


def _cautions(panel: Panel, changes: Changes) -> list[str]:
    """The model takes the changes to have mean zero, and who is seen to be unrelated to them."""
    cautions: list[str] = []
    for name, half in zip(("income", "consumption"), np.hsplit(changes.values, 2), strict=True):
        counts = (~np.isnan(half)).sum(axis=0)
        common = np.sum(np.nansum(half, axis=0) ** 2 / np.maximum(counts, 1)) / np.nansum(half**2)
        if common > _COMMON_SHARE + 4 * np.count_nonzero(counts) / counts.sum():
            cautions.append(
                Caution(
                    f"Growth common to all households makes up {common:.0%} of the squared changes in {name}, and the "
                    f"model takes it for shocks. Remove period effects from {name} first.",
                    "period_effects",
                )
            )
    if (leaving := attrition.measure(panel, by_wave=False)).selective:
        cautions.append(
            Caution(
                f"{leaving} The changes of those who stay then hold too few bad shocks, which biases the variances. "
                "Compare with a fit to the earlier waves.",
                "selective_attrition",
            )
        )
    return cautions
