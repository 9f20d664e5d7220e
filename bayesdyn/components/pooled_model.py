"""The specification of the eight models of Stata's gmmcovearn."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Never

import numpy as np
import pandas as pd

from bayesdyn.components import pooled_distance, pooled_moments, timeline
from bayesdyn.components.description import MEANINGS
from bayesdyn.components.pooled_moments import MAX_COHORTS, MAX_PERIODS, Pooled
from bayesdyn.components.pooled_process import (
    BY_COHORT,
    BY_PERIOD,
    PooledContext,
    PooledProcess,
    experience_paths,
)
from bayesdyn.core.caution import Caution
from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description, Meaning
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, Model, given
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run, Workers
from bayesdyn.data import census
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference import register_fit
from bayesdyn.moments import attrition, variances
from bayesdyn.moments.arrays import PanelArrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class PooledComponents(Model[PooledProcess]):
    r"""The models of Stata's ``gmmcovearn`` (Doris, O'Neill and Sweetman); see ``ErrorComponents.gmmcovearn``.

    .. math::

        y_{it} = q_c p_t (\alpha_i + \beta_i h_{it} + u_{it}) + s_c \lambda_t v_{it}, \qquad
        v_{it} = \rho v_{i,t-1} + \theta \xi_{i,t-1} + \xi_{it}

    :math:`u` is a random walk in experience :math:`h`, and :math:`v` has a free variance in the first year.
    The loadings are 1 in the first year and the first cohort.

    The model is evaluated at the means of experience and of its products in each cohort and pair of years. The
    first value of :math:`v` is taken to hold the first shock in full.

    Parameters
    ----------
    number
        Models 1 and 2 have neither slope nor walk, 3 and 4 a slope, 5 and 6 a walk, and 7 and 8 both.
        Even numbers estimate :math:`\theta`.
    cohorts
        A column of groups :math:`c`, each with its own moments and loadings. For a table, ``"cohort"``.
    experience
        A column of actual or potential experience; by default it counts from the youngest age.
    """

    number: int = 1
    cohorts: str | None = None
    experience: str | None = None

    methods: ClassVar[tuple[str, ...]] = ("md",)
    process_type = PooledProcess

    def __post_init__(self) -> None:
        object.__setattr__(self, "number", check_count("model", self.number, 1, 8))
        for name in ("cohorts", "experience"):
            if not isinstance(getattr(self, name), str | None):
                raise ValueError(f"{name} must be the name of a column, not {getattr(self, name)!r}.")
        super().__post_init__()

    @property
    def slope(self) -> bool:
        """Whether people differ in their rate of growth."""
        return self.number in (3, 4, 7, 8)

    @property
    def walk(self) -> bool:
        """Whether there is a random walk."""
        return self.number > 4

    def fit(
        self,
        data: Data,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        constrained: bool | None = None,
        max_iterations: int | None = None,
        **options: Never,
    ) -> Fit[PooledProcess]:
        """Estimate the model by equally weighted minimum distance.

        Parameters
        ----------
        data
            A ``Panel``, or a table of autocovariances. A table may give the mean ``experience`` and
            ``experience_squared`` of the people in each row, at its earlier date.
        constrained
            If False, allow negative variances and impossible correlations, as Stata does.
        max_iterations
            The most steps of each search.
        """
        chosen = given(constrained=constrained, max_iterations=max_iterations)
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def process(self, **params: object) -> PooledProcess:
        """Not available: the loadings belong to the dates of a fit. Use ``fit.process.replace``."""
        raise NotImplementedError(
            "These loadings belong to the dates of a fit. Use fit.process.replace(...)."
        )

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"})

    def prepare(self, data: Panel | Moments) -> Panel | Moments:
        if not isinstance(data, Moments):
            as_panel(data).require_periods(3, "gmmcovearn")
        return data

    def pooled(self, data: Panel | Moments, process: PooledProcess) -> Pooled:
        """Return the moments of the data, on the cohorts and the scale of experience of a process."""
        if isinstance(data, Panel):
            if data.wide().times.tolist() != process.context["periods"]:
                raise DataError("These data do not span the years of the process.")
            records = pooled_moments.records_of(data, experience_paths(process, data), process.groups(data))
            return pooled_moments.from_records(records)
        table, step = pooled_moments.checked_table(data)
        labels = table["cohort"] if self.cohorts else np.zeros(len(table))
        group = pd.Index(process.context["cohorts"]).get_indexer(labels)
        return pooled_moments.from_table(table, data.replicates, group, step)

    def _frame(self, data: Panel | Moments, run: Run) -> PooledContext:
        """The dates, the cohorts and the clock of the data."""
        careers: timeline.ComponentsContext
        if isinstance(data, Panel):
            periods = data.wide().times.tolist()
            cohorts = pooled_moments.cohort_of_each(data, self.cohorts)
            careers = {"step": data.step, "years": data.years_per_period}
            careers["clock"] = timeline.clock_kind(data, self.experience)
            earlier = None if run.earlier is None else run.earlier.context["careers"]
            careers["origin"] = timeline.origin_in_run(data, self.experience, None, run.pooled, earlier)
        else:
            table, step = pooled_moments.checked_table(data)
            periods = list(
                range(table["period"].min(), (table["period"] + step * table["lag"]).max() + 1, step)
            )
            cohorts = table["cohort"] if self.cohorts else pd.Series([0])
            careers = {"step": step}
        labels = pd.Series(cohorts.unique()).infer_objects().sort_values().tolist()
        if len(periods) > MAX_PERIODS or len(labels) > MAX_COHORTS:
            raise DataError(f"gmmcovearn takes at most {MAX_PERIODS} periods and {MAX_COHORTS} cohorts.")
        return PooledContext(
            periods=periods,
            dated=periods,
            cohorts=labels,
            careers=careers,
            experience=[],
            experience_squared=[],
        )

    def _guess(self, context: PooledContext, cells: pd.DataFrame) -> PooledProcess:
        """A process of the right shapes and rough sizes, with the context completed from the moments."""
        variances = cells[cells["earlier"] == cells["later"]]
        if not variances["value"].mean() > 0:
            raise DataError("The variances of y are missing or zero, so there is nothing to estimate.")
        if (self.slope or self.walk) and cells["experience"].isna().any():
            raise DataError("Models 3 to 8 need the table's column 'experience'.")
        context = context.copy()
        context["dated"] = [context["periods"][at] for at in np.union1d(cells["earlier"], cells["later"])]
        for name in ("experience", "experience_squared"):
            table = variances.pivot(index="group", columns="earlier", values=name)
            table = table.reindex(
                index=range(len(context["cohorts"])), columns=range(len(context["periods"]))
            )
            context[name] = table.interpolate(axis=1, limit_direction="both").fillna(0).to_numpy().tolist()
        size = variances["value"].mean()
        career = max(np.max(context["experience"]), 1)
        params = {"var_alpha": size / 3}
        params |= {"var_beta": size / 10 / career**2, "cov_alpha_beta": 0.0} if self.slope else {}
        params |= {"var_walk": size / 10 / career} if self.walk else {}
        params |= {"rho": 0.5, "var_ar": size / 3, "var_ar_initial": size / 2}
        params |= {"theta": 0.0} if self.number % 2 == 0 else {}
        params |= {name: np.ones(len(context["dated"]) - 1) for name in BY_PERIOD}
        params |= {
            name: np.ones(len(context["cohorts"]) - 1) for name in BY_COHORT if len(context["cohorts"]) > 1
        }
        return PooledProcess(self, params, context)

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

    def _over_blocks(self, blocks: PanelBlocks, whole: census.Census, run: Run, **options: Any) -> Estimate:
        sample, dates = whole.sample, whole.by_date.index
        periods = list(range(dates.min(), dates.max() + 1, sample.step))
        context = self._frame(sample, run) | {"periods": periods, "dated": periods}
        process = PooledProcess(self, {}, context)

        def records_of(block: Panel) -> pooled_moments.CohortRecords:
            own = pooled_moments.records_of(block, experience_paths(process, block), process.groups(block))
            before = periods.index(block.wide().times[0])
            return pooled_moments.padded(own, before, len(periods) - before - block.n_periods)

        def summed(function: Callable[[pooled_moments.CohortRecords], np.ndarray]) -> np.ndarray:
            return blocks.sum(lambda block: function(records_of(block)), run.workers)

        moments = pooled_moments.from_sums(summed, len(context["cohorts"]), records_of(sample).frequencies)
        return self._by_distance(sample, run, context, moments, **options)

    def estimate_md(
        self, data: Panel | Moments, run: Run, *, constrained: bool = True, max_iterations: int = 1000
    ) -> Estimate:
        context = self._frame(data, run) if run.start is None else run.start.context
        moments = self.pooled(data, PooledProcess(self, {}, context))
        return self._by_distance(data, run, context, moments, constrained, max_iterations)

    def _by_distance(
        self,
        data: Panel | Moments,
        run: Run,
        context: PooledContext,
        moments: Pooled,
        constrained: bool = True,
        max_iterations: int = 1000,
    ) -> Estimate:
        check_choice("value of constrained", constrained, (True, False))
        guess = self._guess(context, moments.cells)
        estimate = pooled_distance.fit(
            guess, moments, run, constrained, check_count("max_iterations", max_iterations, 1)
        )
        if isinstance(data, Panel) and not run.replicate:
            if (self.slope or self.walk) and self.experience is None:
                estimate.notes.append(
                    f"Experience counts from {timeline.origin_in_words(context['careers'])}."
                )
            if (leaving := attrition.measure(data)).selective:
                estimate.cautions.append(
                    Caution(
                        f"{leaving} That biases the covariances of those who stay, and so the loadings of later years. "
                        "ErrorComponents with method='ml' allows for it.",
                        "selective_attrition",
                    )
                )
        return estimate

    def checks(self, fit: Fit[PooledProcess], arrays: PanelArrays) -> list[Check]:
        check = Check(
            "variances",
            variances.of_growth(arrays),
            "Covariances of levels say little about growth, so the sizes of the shocks are off by as much.",
            otherwise="For the sizes of shocks, use ErrorComponents with method='ml'.",
        )
        return [check]

    def description(self) -> Description:
        permanent = r"\alpha_i" + r" + \beta_i h_{it}" * self.slope + " + u_{it}" * self.walk
        q, s = ("q_c ", "s_c ") if self.cohorts else ("", "")
        equations = [
            rf"y_{{it}} = {q}p_t ({permanent}) + {s}\lambda_t v_{{it}}",
            r"v_{it} = \rho v_{i,t-1} + \xi_{it}" + r" + \theta \xi_{i,t-1}" * (self.number % 2 == 0),
        ]
        legend = (
            r"$y_{it}$ is the log earnings of person $i$ in year $t$, $\alpha_i$ her fixed effect, and $v_{it}$ what "
            r"is left of her shocks $\xi$. Loadings let the importance of each part change."
            + r" $\beta_i$ is her rate of growth with experience $h_{it}$." * self.slope
            + r" $u_{it}$ is a random walk." * self.walk
        )
        meanings = MEANINGS | {
            "loading_persistent": Meaning(r"\lambda", "Loading on the persistent part"),
            "loading_cohort_permanent": Meaning("q", "Cohort loading on the permanent part"),
            "loading_cohort_persistent": Meaning("s", "Cohort loading on the persistent part"),
        }
        return Description(
            f"Permanent and transitory inequality over time (model {self.number})",
            equations,
            legend,
            meanings,
        )

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.components import pooled_plots

        return {name: getattr(pooled_plots, name) for name in ("variance", "covariances", "loadings")}

    def findings(self, fit: Fit[PooledProcess]) -> list[str]:
        parts = fit.process.variance_decomposition().mean("cohort")
        share = parts.sel(component="permanent") / parts.sum("component")
        first, last = (f"{share[at].item():.0%} in {share['period'][at].item()}" for at in (0, -1))
        return [
            f"The permanent part of the variance is {first}, and {last}.",
            f"The rest has an autoregressive coefficient of {float(fit.process.params['rho']):.2f}.",
        ]
