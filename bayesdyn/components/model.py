"""The specification of an error-components model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

import numpy as np
import pandas as pd

from bayesdyn.components import (
    arguments,
    checks,
    estimation,
    estimators,
    likelihood,
    minimum_distance,
    priors,
    search_space,
    targets,
    timeline,
)
from bayesdyn.components import description as in_words
from bayesdyn.components.autocovariances import GROWTH, LEVELS, autocovariances
from bayesdyn.components.parameters import PARTS, ParameterVector
from bayesdyn.components.pooled_model import PooledComponents
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.components.timeline import ComponentsContext
from bayesdyn.core.checks import Check, Expected
from bayesdyn.core.description import Description
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, SmmOptions, given
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run, Workers
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS
from bayesdyn.inference.bayesian import BayesianModel
from bayesdyn.inference.problem import Problem
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Statistic
from bayesdyn.moments.spells import KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesdyn.inference.register_plan import RegisterPlan


@dataclass(frozen=True, repr=False, kw_only=True)
class ErrorComponents(BayesianModel[ComponentsProcess]):
    r"""Earnings as a sum of components that can each be switched on or off.

    .. math::

        y_{it} = m_t + p_t (\alpha_i + \beta_i h_{it} + u_{it}) + z_{it}
                 + \phi_t (\epsilon_{it} + \theta \epsilon_{i,t-1}),
        \quad u_{it} = u_{i,t-1} + \nu_{it}, \quad z_{it} = \rho z_{i,t-1} + \lambda_t \xi_{it},

    where :math:`h` is experience in periods. At :math:`h = 0` the walk :math:`u` is 0 and :math:`z` has
    variance ``var_ar_initial``. The defaults give the model of :meth:`rip`.

    The permanent and persistent loadings are 1 in the first two periods, and the transitory one in the first;
    before the sample all are 1. A period without data shares the loading before it. So does the persistent loading
    in the last period if the transitory one is free, since one period cannot tell the two shocks apart.

    With ``partial_years``, a kind of partial period that fewer than 20 people have is left out. The likelihood
    estimates the effects with the rest. Minimum distance drops those periods from the autocovariances, and takes
    their effects from a regression of growth. Chains, forecasts and the decomposition describe full years. With
    ``subperiods``, ``rho`` is at least 0.05, and only the transitory shock can have an age profile or loadings.

    With :math:`v` the variance of y and :math:`H` the longest experience, the default priors of variances are
    half-normal, of scale :math:`4v/H` for ``var_walk``, :math:`4v/H^2` for ``var_beta``, and otherwise :math:`v`.
    ``rho``, ``theta`` and ``corr_alpha_beta`` are uniform on (-1, 1). Loadings are log-normal (0, 0.3).
    ``profile_walk``, ``profile_ar`` and ``profile_transitory``, the Bernstein coefficients of a variance relative
    to its value at :math:`h = 0`, are log-normal (0, 1). Replace one with
    ``priors={"rho": bd.Prior("Beta", alpha=8, beta=2)}``.

    Parameters
    ----------
    intercept, slope
        Whether people differ in :math:`\alpha` and in :math:`\beta`. With both, these may be correlated.
    walk, ar, transitory
        Whether there is a random walk, an AR(1) and a transitory shock.
    ar_initial
        Whether the AR(1) starts with a variance of its own. By default it does only where the data have no
        age, since people are then first seen in mid-career.
    ma
        Whether :math:`\theta` is estimated.
    walk_degree, ar_degree, transitory_degree
        The degree, at most 6, of each shock's variance as a polynomial in :math:`h`.
    loadings
        The parts with time loadings: any of ``"permanent"`` (:math:`p`), ``"persistent"``
        (:math:`\lambda`) and ``"transitory"`` (:math:`\phi`).
    loading_span
        The number of periods that share a loading, such as 4 for yearly loadings on quarterly data.
    experience
        A column of potential experience, in periods or years. By default it counts from ``entry_age``, or from
        the first period if there is no age.
    entry_age
        The age at which careers start. By default the youngest at which a fair number of people are first
        seen; the fit's notes state it.
    mean
        What :math:`m_t` is: a mean for each ``"period"``, one ``"constant"`` mean, or ``"zero"``.
    estimate_means
        Whether the likelihood estimates :math:`m_t` with the rest, or takes the sample's means.
    partial_years
        Whether the first and the last period of a spell, and those beside a gap, have a mean and a variance of
        their own, as years worked in part do. The ends of the survey and of its ages are no ends of spells.
    subperiods
        How many times a period shocks arrive, such as 12 for monthly shocks in annual earnings. y is then the mean
        over the period, :math:`u` and :math:`z` are those at its start, and parameters stay per period.
    fixed
        Values at which to hold parameters, such as ``{"rho": 0.97}``.

    Examples
    --------
    >>> fit = bd.ErrorComponents.rip().fit(bd.datasets.nlsy(), seed=1)
    >>> list(fit.summary().index)
    ['var_alpha', 'rho', 'var_ar', 'var_transitory']
    """

    intercept: bool = True
    slope: bool = False
    walk: bool = False
    ar: bool = True
    ar_initial: bool | None = None
    transitory: bool = True
    ma: bool = False
    walk_degree: int = 0
    ar_degree: int = 0
    transitory_degree: int = 0
    loadings: tuple[str, ...] = ()
    loading_span: int = 1
    experience: str | None = None
    entry_age: float | None = None
    mean: str = "period"
    estimate_means: bool = True
    partial_years: bool = False
    subperiods: int = 1
    fixed: Mapping[str, float] = field(default_factory=dict, hash=False)

    methods: ClassVar[tuple[str, ...]] = ("md", "ml", "map", "smm")
    process_type = ComponentsProcess
    cheap_to_refit: ClassVar[bool] = True
    default_target_accept: ClassVar[float] = 0.95

    def __post_init__(self) -> None:
        arguments.tidy(self)
        super().__post_init__()

    @classmethod
    def canonical(cls, **changes: Any) -> Self:
        """Return the permanent-transitory model: an intercept, a random walk and a transitory shock."""
        return cls(**{"walk": True, "ar": False, **changes})

    @classmethod
    def rip(cls, **changes: Any) -> Self:
        """Return restricted income profiles: an intercept, an AR(1) and a transitory shock."""
        return cls(**changes)

    @classmethod
    def hip(cls, **changes: Any) -> Self:
        """Return heterogeneous income profiles: :meth:`rip` with a slope for each person."""
        return cls(**{"slope": True, **changes})

    @classmethod
    def lifecycle(cls, **changes: Any) -> Self:
        """Return Hoffmann's model: every component, variances that change with age, and time loadings."""
        on = {"slope": True, "walk": True, "ar": True, "transitory": True, **changes}
        degrees = {"walk_degree": 1, "ar_degree": 2, "transitory_degree": 2}
        defaults: dict[str, Any] = {k: v if on[k.removesuffix("_degree")] else 0 for k, v in degrees.items()}
        parts = [part for part, has in zip(PARTS, (True, on["ar"], on["transitory"]), strict=True) if has]
        return cls(**{**defaults, "ar_initial": on["ar"], "loadings": tuple(parts), **on})

    @staticmethod
    def gmmcovearn(
        model: int = 1, cohorts: str | None = None, *, experience: str | None = None
    ) -> PooledComponents:
        """Return one of the eight models of Stata's ``gmmcovearn``; :class:`PooledComponents` describes them.

        Examples
        --------
        >>> fit = bd.ErrorComponents.gmmcovearn(model=1).fit(bd.datasets.nlsy(), seed=1)
        >>> len(fit.summary())
        18
        """
        return PooledComponents(model, cohorts, experience)

    def process(self, *, first_age: float | None = None, **params: Any) -> ComponentsProcess:  # type: ignore[override]
        """Return the process with the given parameter values and a mean of zero.

        Parameters
        ----------
        first_age
            The age at which experience is 0; by default ``entry_age``, or the youngest in the panel at hand.
        **params
            Values by name. ``cov_alpha_beta``, ``var_ar_initial``, ``theta`` and the coefficients on
            :math:`h, h^2, ...` (``var_ar_powers`` and the like) are 0 if left out. Loadings, such as
            ``loading_permanent``, map a date to the value from that date on; before the first they are 1.
            ``mean_partial`` and ``var_partial`` have four values:
            ``first``, ``last``, ``before_gap`` and ``after_gap``.
        """
        context: ComponentsContext = {"loadings": {}}
        first_age = self.entry_age if first_age is None else first_age
        if first_age is not None and self.experience is None:
            context |= {"clock": "age", "origin": float(first_age)}
        for part in self.loadings:
            if (by_date := params.pop(f"loading_{part}", None)) is not None:
                if not isinstance(by_date, Mapping | pd.Series):
                    raise ValueError(f"loading_{part} must map dates to values, such as {{1990: 1.1}}.")
                if len(by_date):
                    dates, params[f"loading_{part}"] = zip(*sorted(by_date.items()), strict=True)
                    context["loadings"][part] = [int(date) for date in dates]
        if self.partial_years:
            context["partial_years"] = list(KINDS)
        params = {**self.fixed, **params}
        vector = ParameterVector(self, context)
        optional = ("cov_alpha_beta", "var_ar_initial", "theta")
        values = {k: np.zeros(at.shape) for k, at in vector.slots.items() if k in optional or at.ndim}
        for name, value in params.items():
            check_choice("parameter", name, vector.slots)
            values[name] = np.asarray(value, dtype=float)
            if values[name].shape != vector.slots[name].shape or not np.isfinite(values[name]).all():
                raise ValueError(f"{name} must be {vector.slots[name].size} finite number(s), not {value!r}.")
            if name.startswith("var_") and not name.endswith("_powers") and np.any(values[name] < 0):
                raise ValueError(f"{name} is a variance, so it cannot be {value!r}.")
        if missing := [name for name in vector.slots if name not in values]:
            raise ValueError(f"Give a value for {', '.join(missing)}.")
        theta = vector.pack(values)
        profiles = [vector.powers(s, np.arange(MAX_PERIODS)) @ theta[at] for s, at in vector.shocks.items()]
        if (negative := np.min(profiles, axis=0) < 0).any():
            # The polynomials level off where one of them would turn negative.
            context["oldest"] = float(negative.argmax() - 1)
        process = ComponentsProcess(self, {name: values[name] for name in vector.slots}, context)
        process.check_params()
        return process

    def fit(  # type: ignore[override]
        self,
        data: Data,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        weights: str | None = None,
        errors: str | None = None,
        differences: bool | None = None,
        survey_weights: str | None = None,
        max_lag: int | None = None,
        min_count: int | None = None,
        constrained: bool | None = None,
        max_iterations: int | None = None,
        robust: bool | None = None,
        checkpoint: PathLike | None = None,
        **options: Unpack[SmmOptions],
    ) -> Fit[ComponentsProcess]:
        """Estimate the model.

        Parameters
        ----------
        data
            A ``Panel``; the blocks of a register; or for minimum distance a table of autocovariances.
        method
            ``"md"``, minimum distance on autocovariances (the default); ``"ml"``, Gaussian maximum likelihood
            with errors that allow for fat tails; ``"map"``, the posterior mode; or ``"smm"``, for other moments.
        seed, workers
            What fixes the draws, and the processes that read a register.
        weights
            ``md``: how moments are weighted: ``"equal"`` (the default), ``"counts"``, ``"diagonal"`` (inverse
            variances) or ``"optimal"``.
        errors
            ``md``: where errors come from: ``"records"`` (clustered by person), the ``"replicates"`` of a table, a
            ``"jackknife"`` over cohorts, or ``"cohort"`` (clustered, as in Hoffmann's appendix B); by default the
            first of these that the data allow.
        differences
            ``md``: match the autocovariances of growth, not of levels.
        survey_weights
            ``md``: a column of sampling weights, if the panel has none of its own.
        max_lag, min_count
            ``md``: the longest lag to match, and the fewest people behind a moment: by default 30, or half the median
            count if that is less.
        constrained
            ``md``: if False, allow negative variances and impossible correlations. A fit with one has not converged.
        max_iterations
            The most steps of each search (1,000).
        robust
            ``map``: if False, keep the plain normal approximation, which assumes normal shocks.
        checkpoint
            For the likelihood of a register's blocks: a folder from which an interrupted fit resumes.
        """
        chosen = given(
            checkpoint=checkpoint,
            weights=weights,
            errors=errors,
            differences=differences,
            survey_weights=survey_weights,
            max_lag=max_lag,
            min_count=min_count,
            constrained=constrained,
            max_iterations=max_iterations,
            robust=robust,
        )
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def default_method(self, data: Data) -> str:
        return (
            "smm"
            if isinstance(data, Moments) and not data.frame["kind"].isin([LEVELS, GROWTH]).any()
            else "md"
        )

    def search_space(self, like: Panel, outline: Outline) -> SearchSpace:
        return search_space.of(self, like, outline)

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"})

    def register_plan(self, method: str) -> "type[RegisterPlan]":
        from bayesdyn.components.register import ComponentsPlan, LikelihoodPlan

        return LikelihoodPlan if method == "ml" else ComponentsPlan

    def with_origin_of(self, pooled: Panel) -> Self:
        if self.experience is not None or not pooled.has_age:
            return self
        return replace(self, entry_age=timeline.find_origin(pooled, None, self.entry_age))

    def condense(self, blocks: PanelBlocks, seed: int, workers: Workers, options: dict[str, Any]) -> Moments:
        return autocovariances(
            blocks,
            experience=self.experience,
            differences=options.pop("differences", False),
            survey_weights=options.pop("survey_weights", None),
            max_lag=options.get("max_lag"),
            mean=self.mean,
            entry_age=self.entry_age,
            workers=workers,
        )

    def prepare(self, data: Panel | Moments) -> Panel | Moments:
        if not isinstance(data, Moments):
            as_panel(data).require_periods(2, "ErrorComponents")
        return data

    def estimate_md(
        self,
        data: Panel | Moments,
        run: Run,
        *,
        weights: str = "equal",
        errors: str | None = None,
        differences: bool = False,
        survey_weights: str | None = None,
        max_lag: int | None = None,
        min_count: int | None = None,
        constrained: bool = True,
        max_iterations: int = 1000,
    ) -> Estimate:
        settings = minimum_distance.checked_settings(weights, errors, min_count, constrained, max_iterations)
        check_choice("value of differences", differences, (True, False))
        max_lag = None if max_lag is None else check_count("max_lag", max_lag, 0)
        targeted = estimators.Targeted(differences, survey_weights, max_lag)
        return estimators.by_distance(self, data, targeted, settings, run)

    def estimate_ml(self, data: Panel | Moments, run: Run, *, max_iterations: int = 300) -> Estimate:
        panel = _records(data)
        estimate = partial(
            likelihood.fit, self, panel, max_iterations=check_count("max_iterations", max_iterations, 1)
        )
        context = estimation.context_for(self, panel, run)
        result = estimation.checked(self, panel, context, run, estimate, by_likelihood=True)
        if not run.replicate:
            refit = partial(estimation.plain_likelihood, panel=panel, run=estimation.to_quote(run))
            estimation.compare_with_partial_years(self, panel, result, refit)
        return result

    def joint_estimates(
        self, groups: Mapping[Hashable, Panel], names: Sequence[str], method: str, run: Run, **options: Any
    ) -> dict[Hashable, Estimate]:
        return estimators.jointly(self, groups, names, method, run, **options)

    def remark_on_blocks(self, estimate: Estimate, sample: Panel) -> None:
        estimation.remark_on_blocks(estimate, sample)

    def checks(self, fit: Fit[ComponentsProcess], arrays: PanelArrays) -> list[Check]:
        return checks.against_data(fit, arrays)

    def expected(
        self, process: ComponentsProcess, arrays: PanelArrays, statistics: Sequence[Statistic]
    ) -> list[Expected]:
        return checks.expected(process, arrays, statistics)

    def problem(self, data: Panel | Moments, run: Run) -> Problem[ComponentsProcess]:
        panel = _records(data)
        from bayesdyn.components.posterior import problem

        return estimation.checked_problem(self, panel, run, partial(problem, self, panel))

    def default_priors(self, data: Panel | Moments | None) -> dict[str, Prior]:
        return self.priors_in({} if data is None else targets.context_of(self, _records(data)))

    def priors_in(self, context: ComponentsContext) -> dict[str, Prior]:
        """Return the default priors, scaled to the constants of a process."""
        return priors.defaults(self, context)

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.components import plots

        figures: dict[str, Callable[..., Figure]] = {
            "experience": plots.experience_profiles,
            "lags": plots.lag_profiles,
            "variance": plots.variance,
            "variance_by_year": plots.variance_by_year,
        }
        return figures | ({"loadings": plots.loadings} if self.loadings else {})

    def description(self) -> Description:
        return in_words.describe(self)

    def findings(self, fit: Fit[ComponentsProcess]) -> list[str]:
        return in_words.findings(fit)


def _records(data: Panel | Moments) -> Panel:
    if isinstance(data, Moments):
        raise DataError("The likelihood needs the records. Fit a table of moments with method='md'.")
    return data
