"""The specification of the nonlinear earnings process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal, Never, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.checks import Check
from bayesdyn.core.covariates import CovariateDesign
from bayesdyn.core.description import Description, Meaning
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, given
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run, Workers
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.formula import formula_columns
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.inference.problem import Search
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.nonlinear import averaging, checks, em, nonemployment, priors, traits
from bayesdyn.nonlinear.context import Constants, NonlinearContext, make_context, stated_context
from bayesdyn.nonlinear.covariates import with_covariates
from bayesdyn.nonlinear.posterior import GridLikelihood, coords
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.quantile_functions import EFFECT_DEGREE
from bayesdyn.nonlinear.spells import Spells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesdyn.inference.register_plan import RegisterPlan

_LEAST_PEOPLE = 10
_MOST_STEPS = 100_000
_VOLATILITY_NODES = 5
_PROPENSITY_NODES = 5


@dataclass(frozen=True, repr=False)
class NonlinearPersistence(BayesianModel[NonlinearProcess]):
    r"""The earnings process of Arellano, Blundell and Bonhomme (2017).

    .. math:: y_{it} = \eta_{it} + \varepsilon_{it}, \qquad \eta_{it} = Q(\eta_{i,t-1}, age_{it}, u_{it})

    with :math:`u_{it}` uniform. The quantile functions of the transition, of eta on entry and of epsilon are
    piecewise linear in the rank, with exponential tails, and depend on eta and age through Hermite polynomials.

    Parameters
    ----------
    degree, age_degree
        The degrees in past eta (1 to 6) and in age (0 to 4). Without age in the data, age drops out.
    quantiles
        The number of knots (3 to 49).
    individual_effect
        Whether to add a time-invariant :math:`\zeta_i`, with quantiles that depend on initial eta and age.
    nonemployment
        Whether to model the periods in ``panel.zeros`` too. The chance of one is logistic in eta, age, their
        product and whether the last period was one, and eta keeps moving meanwhile.
    volatility
        Whether each person has a scale of her own. A standard normal :math:`v_i` spreads her persistent shock, her
        transitory shock and her eta on entry about their means, each by :math:`\exp(\kappa v_i)` with its own
        :math:`\kappa`, and moves the level of eta on entry. Without it, such differences pass for nonlinear
        persistence.
    covariates
        A formula in a few discrete columns or series by date, such as ``"recession + college"``. Its terms move every
        quantile function, and the slope in past eta. They may take 60 combinations of values, and 1,000 with age.
    long_spells
        With ``nonemployment``, whether its log odds also have her own propensity, which drifts with her record.
    nodes
        The size of the grid on which eta is integrated out (8 to 512).
    priors
        Replacements for default priors, by name. ``print(model)`` lists the names.

    Examples
    --------
    >>> panel = bd.datasets.nlsy().residualize("C(time)")
    >>> fit = bd.NonlinearPersistence(1, 0, 5, nodes=32).fit(panel, seed=1)
    >>> fit.process.persistence().dims
    ('tau_init', 'tau_shock')
    """

    degree: int = 3
    age_degree: int = 2
    quantiles: int = 11
    individual_effect: bool = False
    nodes: int = field(default=64, kw_only=True)
    nonemployment: bool = field(default=False, kw_only=True)
    volatility: bool = field(default=False, kw_only=True)
    covariates: str | None = field(default=None, kw_only=True)
    long_spells: bool = field(default=False, kw_only=True)

    methods = ("map", "em")
    process_type = NonlinearProcess
    default_tune = 150
    default_chains = 2

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, 6)
        check_count("age_degree", self.age_degree, 0, 4)
        check_count("quantiles", self.quantiles, 3, 49)
        check_count("nodes", self.nodes, 8, checks.MAX_NODES)
        for name in ("individual_effect", "nonemployment", "volatility", "long_spells"):
            check_choice(name, getattr(self, name), (False, True))
        if self.long_spells and not self.nonemployment:
            raise ValueError(
                "long_spells=True is about periods without earnings, so it needs nonemployment=True."
            )
        if self.covariates is not None and not (
            isinstance(self.covariates, str) and formula_columns(self.covariates)
        ):
            raise ValueError(
                f'covariates must be a formula such as "recession + college", not {self.covariates!r}.'
            )
        super().__post_init__()

    def fit(  # type: ignore[override]
        self,
        data: Data,
        *,
        method: Literal["map", "em"] | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        max_iterations: int | None = None,
        robust: bool | None = None,
        starts: int | None = None,
        iterations: int | None = None,
        sweeps: int | None = None,
        checkpoint: PathLike | None = None,
        **options: Never,
    ) -> Fit[NonlinearProcess]:
        """Estimate the process.

        Parameters
        ----------
        data
            A ``Panel``, usually of residual log earnings. Its survey weights are used.
        method
            ``"map"``, the default, maximises the posterior and gives bands from a normal approximation.
            ``"em"`` is the paper's stochastic EM; bootstrap it for bands.
        seed, workers
            What fixes the result, and the cores among which EM's starts, or a large likelihood, are shared.
        max_iterations, robust
            For MAP: the optimiser's limit (2,000), and whether the bands allow for survey weights (True).
        starts, iterations, sweeps
            For EM: the number of runs (3), their length (500), and the sweeps of the sampler in each E-step (20).
        checkpoint
            For the likelihood of a register's blocks: a folder from which an interrupted fit resumes.
        """
        chosen = given(
            checkpoint=checkpoint,
            max_iterations=max_iterations,
            robust=robust,
            starts=starts,
            iterations=iterations,
            sweeps=sweeps,
        )
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def process(  # type: ignore[override]
        self,
        *,
        y_mean: float = 0.0,
        y_sd: float | None = None,
        ages: tuple[float, float] | None = None,
        age_mean: float | None = None,
        age_sd: float | None = None,
        step: int = 1,
        **params: ArrayLike,
    ) -> NonlinearProcess:
        """Return the process with the given coefficients. To change those of a fit, use ``fit.process.replace``.

        Parameters
        ----------
        y_mean, y_sd, age_mean, age_sd
            The constants that standardise eta and age in the basis. They default to 0 and 1 for eta, and for
            age to the moments of a uniform distribution over ``ages``.
        ages, step
            The youngest and oldest age (25 and 60), and the years in a period.
        **params
            ``transition`` (term, knot), with the degree in age changing fastest along the terms; ``initial``
            and ``epsilon`` (age term, knot); and ``transition_tails``, ``initial_tails`` and ``epsilon_tails``,
            each a lower and an upper rate. With an individual effect, also ``effect`` and ``effect_tails``.
            Or the parameters of a fit by MAP, under their names. With periods without earnings, also
            ``nonemployment``, the log odds' terms in 1, eta, age, their product and ``was_out``, and
            ``nonemployment_initial``, the first four of these for a person's first period; long spells add the
            propensity and its product with age after the first four, and the four log odds ``propensity_drift``.
            With own volatility, also the numbers ``volatility_persistent``,
            ``volatility_transitory``, ``volatility_initial`` and ``volatility_level``.
        """
        if self.covariates:
            raise ValueError(
                "The terms of covariates depend on a sample. Fit one, and use fit.process.replace(...)."
            )
        form: Literal["series", "gaps"] = "gaps" if "transition_median" in params else "series"
        constants = Constants(y_mean, y_sd, ages, age_mean, age_sd, step)
        context = self._with_traits(stated_context(form, self.age_degree, self.nonemployment, constants))
        shapes = self._shapes(context)
        for name in params:
            check_choice("parameter", name, shapes)
        # The arrays of a process are read-only, which tells a fit's coefficients from published ones.
        fitted = form == "gaps" or all(
            isinstance(v, np.ndarray) and not v.flags.writeable for v in params.values()
        )
        remedy = "To change a fit's parameters and keep its constants, use fit.process.replace(...)."
        for name, shape in shapes.items():
            value = np.asarray(params.get(name, np.nan), dtype=float)
            positive = name.endswith("tails")
            if value.shape != shape or not np.isfinite(value).all() or (positive and value.min() <= 0):
                message = f"{name} must be given, as {'positive' if positive else 'finite'} numbers of shape {shape}."
                raise ValueError(f"{message} {remedy}" if fitted and params else message)
        if fitted and (y_sd is None or (self.age_degree and ages is None)):
            warn(
                "These coefficients look like a fit's, whose basis is standardised by its own data. Here y has mean "
                f"{y_mean:g} and s.d. {context['y_sd']:g}, and ages run from {context['ages'][0]:g} to "
                f"{context['ages'][1]:g}, so this is another process. {remedy} Or give y_sd= and ages=.",
                ModelWarning,
            )
        return NonlinearProcess(self, {name: params[name] for name in shapes}, context)

    def _shapes(self, context: NonlinearContext) -> dict[str, tuple[int, ...]]:
        if context["form"] == "gaps":
            return {name: value.shape for name, value in self.prior_centre(context).params.items()}
        degrees = {"initial": 0, "transition": self.degree, "epsilon": 0}
        degrees |= {"effect": EFFECT_DEGREE} if self.individual_effect else {}
        shapes: dict[str, tuple[int, ...]] = {}
        for block, degree in degrees.items():
            shapes[block] = ((degree + 1) * (self.age_degree + 1), self.quantiles)
            shapes[f"{block}_tails"] = (2,)
        if self.nonemployment:
            shapes |= {rule: (len(terms),) for rule, terms in nonemployment.term_names(context).items()}
        if self.volatility:
            shapes |= dict.fromkeys([*traits.LOADINGS.values(), traits.LEVEL], ())
        if self.long_spells:
            shapes[traits.DRIFT] = (len(traits.MOVES),)
        return shapes

    def _with_traits(self, context: NonlinearContext) -> NonlinearContext:
        if self.volatility:
            context["volatility_nodes"] = _VOLATILITY_NODES
        if self.long_spells:
            context["propensity_nodes"] = _PROPENSITY_NODES
        return context

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"} | ({"zeros"} if self.nonemployment else set()))

    def register_plan(self, method: str) -> "type[RegisterPlan]":
        from bayesdyn.nonlinear.register import NonlinearPlan

        return NonlinearPlan

    def prepare(self, data: Data) -> Panel:
        panel = as_panel(data)
        panel.require_periods(5 if self.individual_effect else 3, "NonlinearPersistence")
        pairs = len(panel) - panel.n_people
        least = max(5 * self.quantiles, 10 * (self.degree + 1))
        if pairs < least or panel.n_people < _LEAST_PEOPLE:
            raise DataError(
                f"NonlinearPersistence needs at least {_LEAST_PEOPLE} people and {least} repeated observations; the "
                f"panel has {panel.n_people} and {pairs}. Use more data, or a lower degree and fewer quantiles."
            )
        if self.nonemployment and not panel.has_zeros:
            raise DataError(
                "nonemployment=True models periods without earnings, and the panel has none. "
                'Read it with zeros="keep".'
            )
        return panel

    def _context(
        self, panel: Panel, form: Literal["series", "gaps"], run: Run | None = None
    ) -> NonlinearContext:
        if run is not None and isinstance(run.start, NonlinearProcess):
            return run.start.context
        context = self._with_traits(make_context(panel, form, self.age_degree, self.nonemployment))
        if self.covariates:
            context = with_covariates(context, panel, self.covariates)
        if run is None or not panel.has_age:
            return context
        # Results are given at this age, so groups must share it, and so must their refits.
        if run.pooled is not None:
            pooled = make_context(run.pooled, form, self.age_degree, self.nonemployment)
            context |= {"age_mean": pooled["age_mean"], "shared_age": True}
        elif run.earlier is not None and run.earlier.context.get("shared_age"):
            context |= {"age_mean": run.earlier.context["age_mean"], "shared_age": True}
        return context

    def _priors_in(self, context: NonlinearContext) -> dict[str, Prior]:
        return priors.default_priors(context, self.degree, self.quantiles, self.individual_effect)

    def default_priors(self, data: Panel | None) -> dict[str, Prior]:
        if data is None:
            context = self._with_traits(
                stated_context("gaps", self.age_degree, self.nonemployment, Constants())
            )
            if self.covariates:  # the formula stands for one term
                context["covariates"] = cast(CovariateDesign, {"terms": [self.covariates]})
            return self._priors_in(context)
        return self._priors_in(self._context(data, "gaps"))

    def prior_centre(self, context: NonlinearContext) -> NonlinearProcess:
        """Return the process at the centre of the default priors."""
        return NonlinearProcess(self, priors.centre_of(self._priors_in(context)), context)

    def estimate_em(
        self, data: Panel, run: Run, *, starts: int = 3, iterations: int = 500, sweeps: int = 20
    ) -> Estimate:
        if self.nonemployment:
            raise ValueError("EM does not model periods without earnings. Use method='map', or sample.")
        if self.volatility or self.covariates:
            raise ValueError("EM has neither own volatility nor covariates. Use method='map', or sample.")
        for name, count in {"starts": starts, "iterations": iterations, "sweeps": sweeps}.items():
            check_count(name, count, 1, _MOST_STEPS)
        params = {} if run.start is None else run.start.params
        template = NonlinearProcess(self, params, self._context(data, "series", run))
        estimate = em.fit_em(template, data, run, starts, iterations, sweeps)
        checks.check_data(estimate, data)
        if not run.replicate:
            process = cast(NonlinearProcess, estimate.process)
            spells = Spells(data, template.context)
            checks.check_spike(estimate, process, spells)
            checks.check_em_with_fat_tails(estimate, spells)
        if self.individual_effect:
            checks.check_em_with_effect(estimate)
        return estimate

    def estimate_map(  # type: ignore[override]
        self, data: Panel, run: Run, *, max_iterations: int = 2000, robust: bool = True
    ) -> Estimate:
        from bayesdyn.nonlinear.laplace import Laplace

        check_count("max_iterations", max_iterations, 1)
        check_choice("value of robust", robust, (True, False))
        likelihood, chosen = self._likelihood_and_priors(data, run)
        approximation = Laplace(
            self._problem(data, run, likelihood, chosen), data, likelihood, chosen, max_iterations
        )
        return approximation.laplace(run, robust)

    def problem(self, data: Panel, run: Run) -> Problem[NonlinearProcess]:
        return self._problem(data, run, *self._likelihood_and_priors(data, run))

    def _likelihood_and_priors(self, data: Panel, run: Run) -> tuple[GridLikelihood, dict[str, Prior]]:
        context = self._context(data, "gaps", run)
        likelihood = GridLikelihood(self.prior_centre(context), Spells(data, context))
        return likelihood, self._priors_in(context) | dict(self.priors)

    def _problem(
        self, data: Panel, run: Run, likelihood: GridLikelihood, chosen: Mapping[str, Prior]
    ) -> Problem[NonlinearProcess]:
        template = likelihood.template
        spells = likelihood.spells
        starts = [template.params]
        if self.individual_effect:
            starts.append(priors.with_large_effect(template.params, template.context))
        # A replaced prior may rule a default start out; PyMC then picks one.
        starts = [
            {name: value for name, value in start.items() if name not in self.priors} for start in starts
        ]

        def finish(estimate: Estimate) -> None:
            process = template.with_params(estimate.process.params)
            estimate.details["loglik"] = float(process.on_grid.loglik(spells) @ spells.weights)
            checks.check_grid(estimate, process)
            checks.check_data(estimate, data)
            if self.individual_effect:
                checks.check_reversal_with_effect(estimate, process)
                estimate.notes.append(
                    "The shapes of the shocks help to tell the individual effect from persistence, and the posterior "
                    "may have local maxima that were not found. Compare with a lower degree, and with ErrorComponents."
                )
            if not run.replicate:
                checks.check_spike(estimate, process, spells)
            if spells.source is not None:
                estimate.notes += spells.source.notes(spells.person, spells.time)
            if never := len(spells.ids) - data.n_people:
                estimate.notes.append(
                    f"{never:,} people never earn. They count in the estimate, but not in scores or forecasts."
                )

        return Problem(
            partial(likelihood.build, chosen),
            template,
            [*starts] if run.start is None else [run.start.params],
            coords=coords(spells, data),
            gradient_noise=likelihood.gradient_noise,
            search=Search(likelihood.rough_information, penalised=run.start is None, spread=True),
            finish=finish,
            average=partial(averaging.average, template.functions),
        )

    def checks(self, fit: Fit[NonlinearProcess], arrays: PanelArrays) -> list[Check]:
        return checks.against_data(arrays, self.nonemployment, fit.method)

    def key_quantities(self, process: NonlinearProcess) -> Mapping[str, xr.DataArray]:
        quantities = {"persistence": process.persistence().drop_vars("eta")}
        if self.nonemployment:
            quantities["nonemployment"] = process.nonemployment().swap_dims(eta="tau_init").drop_vars("eta")
        if self.volatility:
            quantities["volatility"] = process.volatility()
        return quantities

    def description(self) -> Description:
        effect = r"\zeta_i + " * self.individual_effect
        given = "x_{it}, " * bool(self.covariates) + "v_i, " * self.volatility
        equations = [
            rf"y_{{it}} = {effect}\eta_{{it}} + \varepsilon_{{it}}",
            r"\eta_{it} = Q(\eta_{i,t-1}, \text{age}_{it}, " + given + r"u_{it}), \qquad u_{it} \sim U(0, 1)",
        ]
        legend = (
            r"$y_{it}$ is the log earnings of person $i$ in period $t$, $\eta_{it}$ their persistent part and "
            r"$\varepsilon_{it}$ a transitory shock of mean zero. $Q$ is the quantile function of $\eta$ given its "
            r"last value, and $u_{it}$ the rank of the shock. Persistence is $\partial Q / \partial \eta$."
        )
        if self.individual_effect:
            legend += r" $\zeta_i$ is a person's fixed effect."
        symbols = {"initial": r"\eta_1", "transition": "Q", "epsilon": r"\varepsilon", "effect": r"\zeta"}
        words = {"initial": "eta on entry", "transition": "persistent shock", "epsilon": "transitory shock"}
        words |= {"effect": "individual effect"} if self.individual_effect else {}
        meanings = {
            f"{block}_tails": Meaning(rf"\lambda^{{{symbols[block]}}}", f"Tail rates of {name}")
            for block, name in words.items()
        }
        if self.covariates:
            legend += r" $x_{it}$ holds the covariates, which move every quantile function."
        if self.volatility:
            legend += (
                r" $v_i$ is her own volatility, a standard normal, which spreads each shock about its mean by "
                r"$\exp(\kappa v_i)$."
            )
            meanings |= {
                "volatility_persistent": Meaning(
                    r"\kappa_\eta", "S.d. of the log scale of persistent shocks"
                ),
                "volatility_transitory": Meaning(
                    r"\kappa_\varepsilon", "S.d. of the log scale of transitory shocks"
                ),
                "volatility_initial": Meaning(r"\kappa_1", "Loading of the spread on entry on volatility"),
                "volatility_level": Meaning(r"\delta", "Loading of eta on entry on volatility"),
            }
        if self.nonemployment:
            equations.append(
                r"P(d_{it} = 1) = \Lambda(b_0 + b_1 \eta_{it} + b_2 \text{age}_{it} "
                r"+ b_3 \eta_{it} \text{age}_{it} + b_4 d_{i,t-1}"
                + r" + (b_5 + b_6 \text{age}_{it}) w_{it}" * self.long_spells
                + ")"
            )
            legend += (
                r" $d_{it}$ is 1 in a period without earnings, $\Lambda$ is the logistic function, and in it "
                r"$\eta$ and age are standardised."
            )
            if self.long_spells:
                legend += (
                    r" $w_{it}$ is her own propensity not to work, which drifts with her record of work."
                )
                meanings[traits.DRIFT] = Meaning("b_w", "Log odds that the propensity tries a move")
            meanings[nonemployment.LATER] = Meaning("b", "Log odds of no earnings")
            meanings[nonemployment.FIRST] = Meaning("b^{1}", "Log odds of no earnings on entry")
        return Description("Nonlinear persistence", equations, legend, meanings)

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.nonlinear.plots import NONEMPLOYMENT_PLOTS, PLOTS

        return PLOTS | NONEMPLOYMENT_PLOTS if self.nonemployment else PLOTS

    def findings(self, fit: Fit[NonlinearProcess]) -> list[str]:
        from bayesdyn.nonlinear.plots import findings

        return findings(fit)
