"""The specification of an error-components model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesdyn.components import likelihood, minimum_distance, targets, timeline
from bayesdyn.components.autocovariances import autocovariances
from bayesdyn.components.layout import PARTS, SHOCKS, Layout
from bayesdyn.components.process import CAREER, ComponentsProcess
from bayesdyn.components.wald import NO_SLOPES
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Run
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import MAX_PERIODS, Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DEGREE = 6
_SWITCHES = ("intercept", "slope", "walk", "ar", "ar_initial", "transitory", "ma")


@dataclass(frozen=True, repr=False, kw_only=True)
class ErrorComponents(BayesianModel):
    r"""Earnings as a sum of components that can each be switched on or off.

    .. math::

        y_{it} = m_t + p_t (\alpha_i + \beta_i h_{it} + u_{it}) + z_{it}
                 + \phi_t (\epsilon_{it} + \theta \epsilon_{i,t-1}),
        \quad u_{it} = u_{i,t-1} + \nu_{it}, \quad z_{it} = \rho z_{i,t-1} + \lambda_t \xi_{it},

    where :math:`h` is experience in periods. At :math:`h = 0` the walk :math:`u` is 0 and :math:`z` has
    variance ``var_ar_initial``. The defaults give the model of :meth:`rip`.

    Parameters
    ----------
    intercept, slope
        Whether people differ in :math:`\alpha` and in :math:`\beta`. With both, these may be correlated.
    walk, ar, transitory
        Whether there is a random walk, an AR(1) and a transitory shock.
    ar_initial, ma
        Whether the AR(1) starts with a variance of its own, and whether :math:`\theta` is estimated.
    walk_degree, ar_degree, transitory_degree
        The degree, at most 6, of each shock's variance as a polynomial in :math:`h`.
    loadings
        The parts with time loadings: any of ``"permanent"`` (:math:`p`), ``"persistent"``
        (:math:`\lambda`) and ``"transitory"`` (:math:`\phi`).
    loading_span
        The number of periods that share a loading, such as 4 for yearly loadings on quarterly data.
    experience
        A column of potential experience. By default it counts from the youngest age in the data, or from
        the first period if there is no age.
    mean
        What :math:`m_t` is: the sample mean of each ``"period"``, one ``"constant"`` mean, or ``"zero"``.
    """

    intercept: bool = True
    slope: bool = False
    walk: bool = False
    ar: bool = True
    ar_initial: bool = False
    transitory: bool = True
    ma: bool = False
    walk_degree: int = 0
    ar_degree: int = 0
    transitory_degree: int = 0
    loadings: tuple[str, ...] = ()
    loading_span: int = 1
    experience: str | None = None
    mean: str = "period"

    methods: ClassVar[tuple[str, ...]] = ("md", "ml", "map")
    process_type = ComponentsProcess
    default_target_accept: ClassVar[float] = 0.95

    def __post_init__(self) -> None:
        for name in _SWITCHES:
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        for shock in SHOCKS:
            check_count(f"{shock}_degree", getattr(self, f"{shock}_degree"), 0, MAX_DEGREE)
        check_count("loading_span", self.loading_span, 1, MAX_PERIODS)
        check_choice("mean", self.mean, timeline.MEANS)
        if not isinstance(self.experience, str | None):
            raise ValueError(f"experience must be the name of a column, not {self.experience!r}.")
        given: Any = self.loadings
        if not isinstance(given, list | tuple | set):
            given = PARTS if given is True else [given] if given else []
        for part in given:
            check_choice("part with loadings", part, PARTS)
        object.__setattr__(self, "loadings", tuple(part for part in PARTS if part in given))
        permanent = self.intercept or self.slope or self.walk
        needs = [
            ("ar_initial", self.ar_initial, "ar", self.ar),
            ("ma", self.ma, "transitory", self.transitory),
            *((f"{s}_degree", getattr(self, f"{s}_degree"), s, getattr(self, s)) for s in SHOCKS),
            ("A permanent loading", "permanent" in given, "intercept", permanent),
            ("A persistent loading", "persistent" in given, "ar", self.ar),
            ("A transitory loading", "transitory" in given, "transitory", self.transitory),
            ("The model", True, "a component such as transitory", permanent or self.ar or self.transitory),
        ]
        for feature, used, component, present in needs:
            if used and not present:
                raise ValueError(f"{feature} needs {component}=True.")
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

    def process(self, *, first_age: float | None = None, **params: Any) -> ComponentsProcess:  # type: ignore[override]
        """Return the process with the given parameter values and a mean of zero.

        Parameters
        ----------
        first_age
            The age at which experience is 0; by default the youngest in the panel at hand.
        **params
            Values by name. ``cov_alpha_beta``, ``var_ar_initial``, ``theta`` and the coefficients on
            :math:`h, h^2, ...` (``var_ar_powers`` and the like) are 0 if left out. Loadings, such as
            ``loading_permanent``, map a date to the value from that date on; before the first they are 1.
        """
        context: dict[str, Any] = {"loadings": {}}
        if first_age is not None and self.experience is None:
            context |= {"clock": "age", "origin": float(first_age)}
        for part in self.loadings:
            if (given := params.pop(f"loading_{part}", None)) is not None:
                if not isinstance(given, Mapping | pd.Series):
                    raise ValueError(f"loading_{part} must map dates to values, such as {{1990: 1.1}}.")
                if len(given):
                    dates, params[f"loading_{part}"] = zip(*sorted(given.items()), strict=True)
                    context["loadings"][part] = [int(date) for date in dates]
        layout = Layout(self, context)
        optional = ("cov_alpha_beta", "var_ar_initial", "theta")
        values = {k: np.zeros(at.shape) for k, at in layout.slots.items() if k in optional or at.ndim}
        for name, value in params.items():
            check_choice("parameter", name, layout.slots)
            values[name] = np.asarray(value, dtype=float)
            if values[name].shape != layout.slots[name].shape or not np.isfinite(values[name]).all():
                raise ValueError(f"{name} must be {layout.slots[name].size} finite number(s), not {value!r}.")
            if name.startswith("var_") and not name.endswith("_powers") and values[name] < 0:
                raise ValueError(f"{name} is a variance, so it cannot be {value!r}.")
        if missing := [name for name in layout.slots if name not in values]:
            raise ValueError(f"Give a value for {', '.join(missing)}.")
        if "cov_alpha_beta" in values:
            most = np.sqrt(values["var_alpha"] * values["var_beta"])
            if abs(values["cov_alpha_beta"]) > most * (1 + 1e-9):
                raise ValueError(
                    f"cov_alpha_beta implies an impossible correlation. Keep it within {most:.3g}."
                )
        theta = layout.pack(values)
        profiles = [layout.powers(s, np.arange(MAX_PERIODS)) @ theta[at] for s, at in layout.shocks.items()]
        if (negative := np.min(profiles, axis=0) < 0).any():
            # The polynomials level off where one of them would turn negative.
            context["oldest"] = float(negative.argmax() - 1)
        return ComponentsProcess(self, {name: values[name] for name in layout.slots}, context)

    def condense(self, blocks: PanelBlocks, seed: int, workers: Any, options: dict[str, Any]) -> Moments:
        return autocovariances(
            blocks,
            experience=self.experience,
            differences=options.pop("differences", False),
            survey_weights=options.pop("survey_weights", None),
            max_lag=options.get("max_lag"),
            mean=self.mean,
            workers=workers,
        )

    def prepare(self, data: Any) -> Panel | Moments:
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
        check_choice("weights", weights, minimum_distance.WEIGHTS)
        check_choice("errors", errors or "cohort", minimum_distance.ERRORS)
        for name, switch in (("differences", differences), ("constrained", constrained)):
            check_choice(f"value of {name}", switch, (True, False))
        max_lag = None if max_lag is None else check_count("max_lag", max_lag, 0)
        if isinstance(data, Moments):
            sample = targets.from_moments(self, data, max_lag)
            if survey_weights is not None or differences > sample.differences:
                raise DataError(
                    "Give differences and survey_weights when the table is made, not when it is fitted."
                )
        else:
            context = None if run.start is None else run.start.context
            sample = targets.from_panel(
                self, data, context, differences=differences, survey_weights=survey_weights, max_lag=max_lag
            )
        return minimum_distance.fit(
            Layout(self, sample.context),
            sample,
            run,
            weights=weights,
            errors=errors,
            min_count=None if min_count is None else check_count("min_count", min_count, 1),
            constrained=constrained,
            max_iterations=check_count("max_iterations", max_iterations, 1),
        )

    def estimate_ml(self, data: Panel | Moments, run: Run, *, max_iterations: int = 300) -> Estimate:
        return likelihood.fit(self, _records(data), run, check_count("max_iterations", max_iterations, 1))

    def problem(self, data: Panel | Moments, run: Run) -> Problem:
        panel = _records(data)
        from bayesdyn.components.posterior import problem

        return problem(self, panel, run)

    def default_priors(self, data: Panel | Moments | None) -> dict[str, Prior]:
        variance, career = 1.0, float(CAREER)
        if data is not None:
            context = timeline.describe(_records(data), self.experience, self.mean)
            variance, career = context["variance"], max(context["oldest"], 1.0)

        def half_normal(scale: float) -> Prior:
            return Prior("HalfNormal", sigma=scale * variance)

        between = Prior("Uniform", lower=-1, upper=1)
        candidates = [
            ("var_alpha", half_normal(1), self.intercept),
            ("var_beta", half_normal(4 / career**2), self.slope),
            ("corr_alpha_beta", between, self.intercept and self.slope),
            ("var_walk", half_normal(4 / career), self.walk),
            ("rho", between, self.ar),
            ("var_ar", half_normal(1), self.ar),
            ("var_ar_initial", half_normal(1), self.ar_initial),
            ("var_transitory", half_normal(1), self.transitory),
            ("theta", between, self.ma),
            *(
                (f"profile_{s}", Prior("LogNormal", mu=0, sigma=1), getattr(self, f"{s}_degree"))
                for s in SHOCKS
            ),
            *((f"loading_{part}", Prior("LogNormal", mu=0, sigma=0.3), True) for part in self.loadings),
        ]
        return {name: prior for name, prior, present in candidates if present}

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.components import plots

        figures: dict[str, Callable[..., Figure]] = {
            "experience": plots.experience_profiles,
            "lags": plots.lag_profiles,
            "variance": plots.variance,
        }
        return figures | ({"loadings": plots.loadings} if self.loadings else {})

    def findings(self, fit: Fit) -> list[str]:
        process, findings = fit.process, []
        if self.ar and fit.process.params["var_ar"] + fit.process.params.get("var_ar_initial", 0) > 0:
            rho = float(process.params["rho"])
            findings.append(f"The persistent component has an autocorrelation of {rho:.3f} a period.")
            if 0 < rho < 1:
                years = process.context["years"] * np.log(0.5) / np.log(rho)
                findings.append(f"Half of a shock to it is gone after {years:.1f} years.")
        middle = process._career() // 2
        parts = process.variance_decomposition([middle]).to_numpy().ravel()
        names = (
            "fixed differences between people",
            "permanent shocks",
            "persistent shocks",
            "transitory shocks",
        )
        if shares := [
            f"{name} {part / parts.sum():.0%}" for name, part in zip(names, parts, strict=True) if part
        ]:
            findings.append(
                f"After {middle} periods of experience the variance of y is {parts.sum():.3g}: "
                f"{', '.join(shares)}{' (with time loadings at 1)' if self.loadings else ''}."
            )
        tests = fit.tables.get("Wald tests")
        if tests is not None and NO_SLOPES in tests.index:
            p_value = tests["p_value"][NO_SLOPES]
            verdict = "rejects" if p_value < 0.05 else "does not reject"
            findings.append(f"A Wald test {verdict} equal slopes for everybody at 5% (p = {p_value:.2g}).")
        if bound := fit.details.get("on_bound"):
            findings.append(f"A constraint binds for {', '.join(bound)}.")
        return findings


def _records(data: Panel | Moments) -> Panel:
    if isinstance(data, Moments):
        raise DataError("The likelihood needs the records. Fit a table of moments with method='md'.")
    return data
