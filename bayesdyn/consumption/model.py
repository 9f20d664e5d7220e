"""The specification of the nonlinear consumption model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Never, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayesdyn.consumption import basis, checks, em, posterior
from bayesdyn.consumption.households import HouseholdFilter, Households
from bayesdyn.consumption.process import PREFIX, ConsumptionProcess
from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description, Meaning
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, given
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run, Workers
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.inference.em_verdict import second_half, summarise_runs
from bayesdyn.inference.workers import run_tasks
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.nonlinear.posterior import coords
from bayesdyn.nonlinear.process import NonlinearProcess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_PER_TERM = 3
_LEAST_ROWS = 40


@dataclass(frozen=True, repr=False)
class Consumption(BayesianModel[ConsumptionProcess]):
    r"""The consumption and asset rules of Arellano, Blundell and Bonhomme (2017), given an earnings process.

    .. math::

        c_t = g(a_t, \eta_t, \varepsilon_t, age_t) + \nu_t, \qquad
        a_t = h(a_{t-1}, c_{t-1}, y_{t-1}, \eta_{t-1}, age_t) + \upsilon_t

    with polynomials :math:`g` and :math:`h`. Consumption does not feed back into the
    earnings parameters, but their uncertainty reaches the responses.

    An individual effect of the earnings fit enters each rule as the linear term ``effect``. A period without
    earnings has the term ``out`` in place of epsilon. Earnings inform eta in every wave, also where consumption or
    assets are missing; ``-inf`` counts as missing.

    Parameters
    ----------
    earnings
        A fit of ``NonlinearPersistence``. If it has an individual effect, or periods without earnings, each
        rule has a term for them.
    consumption, assets
        The columns of log consumption and log net worth. A wave that lacks one, as it must where wealth is
        zero or negative, is left out of the rules that need it, and counted.
    heterogeneity
        Whether both rules also depend on a household effect :math:`\xi`.
    errors
        The distribution of :math:`\nu` and :math:`\upsilon`: ``"normal"``; ``"student"``, for MAP, which is then the
        default, and the posterior; or ``"quantiles"``, for EM. Normal errors read outliers as shocks to earnings.
    habits
        Whether :math:`g` also has a term in last period's consumption. Where that is not known, as in a
        household's first period, consumption has a rule of its own.
    """

    earnings: Fit[NonlinearProcess]
    consumption: str = "c"
    assets: str = "a"
    heterogeneity: bool = False
    errors: Literal["normal", "student", "quantiles"] = field(default="normal", kw_only=True)
    habits: bool = field(default=False, kw_only=True)

    methods = ("em", "map")
    process_type = ConsumptionProcess
    default_tune = 200
    default_chains = 2

    def __post_init__(self) -> None:
        if not isinstance(getattr(self.earnings, "process", None), NonlinearProcess):
            raise ValueError(
                "earnings must be a fit of NonlinearPersistence. PartialInsurance is the counterpart for linear "
                "earnings."
            )
        if not (isinstance(self.consumption, str) and isinstance(self.assets, str)):
            raise ValueError("consumption and assets must be names of columns.")
        check_choice("heterogeneity", self.heterogeneity, (False, True))
        check_choice("habits", self.habits, (False, True))
        check_choice("errors", self.errors, ("normal", "student", "quantiles"))
        if self.errors == "student":  # the default comes first
            object.__setattr__(self, "methods", ("map", "em"))
        super().__post_init__()

    @property
    def columns(self) -> tuple[str, str]:
        """The names of consumption and assets."""
        return self.consumption, self.assets

    def fit(  # type: ignore[override]
        self,
        data: Data,
        *,
        method: Literal["em", "map"] | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        starts: int | None = None,
        iterations: int | None = None,
        max_iterations: int | None = None,
        robust: bool | None = None,
        **options: Never,
    ) -> Fit[ConsumptionProcess]:
        """Estimate the rules.

        Parameters
        ----------
        data
            A ``Panel`` with consumption and assets, and ``y`` prepared as for ``earnings``. Its survey weights
            are used.
        method
            ``"em"``, the default, is the paper's stochastic EM; bootstrap it for bands. ``"map"``, the default
            with Student's errors, maximises the posterior and gives bands from a normal approximation.
        seed, workers
            What fixes the result, and the processes among which EM's starts are shared.
        starts, iterations
            For EM: the number of runs (1) and their length. By default a run goes on, 200 iterations at a time,
            until it has settled.
        max_iterations, robust
            For MAP: the optimiser's limit (2,000), and whether the bands are calibrated to errors clustered by
            household (True).
        """
        chosen = given(starts=starts, iterations=iterations, max_iterations=max_iterations, robust=robust)
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def honours(self, method: str) -> frozenset[str]:
        return self.earnings.model.honours("map")

    def process(  # type: ignore[override]
        self,
        *,
        c: tuple[float, float] | None = None,
        a: tuple[float, float] | None = None,
        **params: ArrayLike | Mapping[str, float],
    ) -> ConsumptionProcess:
        """Return the process with given rules, and the estimated earnings process.

        Parameters
        ----------
        c, a
            The mean and s.d. that standardise consumption and assets (0 and 1); eta and age are as in ``earnings``.
        **params
            ``consumption``, ``assets`` and ``initial_assets``: coefficients, as arrays or as dicts by term such
            as ``{"eta1": 0.2}``; and ``consumption_sd``, ``assets_sd`` and ``initial_assets_sd``. With
            Student's errors, each rule has a ``_scale`` and a ``_df`` in place of its ``_sd``. With habits there is
            also the rule ``initial_consumption``, and ``consumption`` has the term ``habit``.
        """
        if self.heterogeneity or self.errors == "quantiles":
            raise ValueError(
                "A process with heterogeneity, or with errors by quantiles, can only be estimated."
            )
        outer = self.earnings.process.context
        low, high = outer["ages"]
        age = [outer["age_mean"], outer["age_sd"]]
        remedy = "To change a fit's parameters and keep its constants, use fit.process.replace(...)."
        if any(name.startswith(PREFIX) for name in params):
            raise ValueError(f"The parameters of earnings come from the model's own earnings fit. {remedy}")
        # The arrays of a process are read-only, which tells a fit's coefficients from stated ones.
        stated = params.get("consumption")
        if isinstance(stated, np.ndarray) and not stated.flags.writeable and (c is None or a is None):
            warn(
                "These coefficients look like a fit's, whose basis is standardised by its own data. Here consumption "
                f"and assets have mean 0 and s.d. 1, so this is another process. {remedy} Or give c= and a=.",
                ModelWarning,
            )
        c = (0, 1) if c is None else c
        a = (0, 1) if a is None else a
        context: basis.ConsumptionContext = {
            "earnings": outer,
            "scales": {"y": [outer["y_mean"], outer["y_sd"]], "c": list(c), "a": list(a), "age": age},
            "percentiles": {
                "a": (a[0] + a[1] * ndtri(basis.RANKS)).tolist(),
                "age": (low + (high - low) * basis.RANKS).tolist(),
            },
            "uses_age": outer["has_age"],
        }
        self._add_options(context)
        values = {}
        for rule in basis.rules(context):
            terms = basis.term_names(context, rule)
            stated = params.pop(rule, None)
            if isinstance(stated, Mapping):
                for term in stated:
                    check_choice(f"term of {rule}", term, terms)
                stated = [stated.get(term, 0) for term in terms]
            values[rule] = np.array(stated, float)
            spreads = [
                f"{rule}_{name}" for name in (("scale", "df") if self.errors == "student" else ("sd",))
            ]
            values |= {name: np.array(params.pop(name, None), float) for name in spreads}
            if (
                values[rule].shape != (len(terms),)
                or not np.isfinite(values[rule]).all()
                or not all(values[name] > 0 for name in spreads)
            ):
                raise ValueError(
                    f"Give {len(terms)} coefficients for {rule}, and a positive {' and '.join(spreads)}."
                )
        for name in params:
            check_choice("parameter", name, values)
        return self._assemble(values, self.earnings.process, context)

    def _assemble(
        self, rules: Mapping[str, ArrayLike], earnings: NonlinearProcess, context: basis.ConsumptionContext
    ) -> ConsumptionProcess:
        return ConsumptionProcess(
            self, {**rules, **{PREFIX + k: v for k, v in earnings.params.items()}}, context
        )

    def _add_options(self, context: basis.Scales) -> None:
        earnings = self.earnings.model
        if self.habits:
            context["habits"] = True
        if earnings.individual_effect:
            context["effect"] = True
        if earnings.nonemployment:
            context["zeros"] = True

    def _context(self, panel: Panel, by_em: bool = False) -> basis.ConsumptionContext:
        outer = self.earnings.process.context
        context = basis.scales(panel, self.consumption, self.assets)
        mean, sd = context["scales"]["y"]
        if abs(mean - outer["y_mean"]) > outer["y_sd"] or not 0.5 < sd / outer["y_sd"] < 2:
            raise DataError(
                f"Here y has mean {mean:.2f} and s.d. {sd:.2f}, but the earnings process was fitted to a y with "
                f"{outer['y_mean']:.2f} and {outer['y_sd']:.2f}. Prepare y in the same way for both."
            )
        self._add_options(context)
        if not by_em:
            context["hold"] = basis.HOLD
        if self.heterogeneity and not by_em:
            context["entry_means"] = basis.entry_means(context, panel, self.assets)
        return {**context, "earnings": outer}

    def prepare(self, data: Data) -> Panel:
        panel = as_panel(data)
        panel.require_periods(3 if self.heterogeneity or self.habits else 2, "Consumption")
        return panel

    def _setting(self, panel: Panel, run: Run, by_em: bool) -> tuple[Households, NonlinearProcess]:
        """The households, and the earnings process to hold fixed."""
        if isinstance(run.start, ConsumptionProcess):
            context = run.start.context
            earnings = run.start.earnings
        else:
            context = self._context(panel, by_em)
            earnings = self.earnings.process
        households = Households(panel, self.columns, context)
        if run.start is None and len(households.rows["initial_assets"]) < _LEAST_ROWS:
            households = Households(panel, self.columns, context | {"late_assets": True})
        for rule, rows in households.rows.items():
            least = max(_ROWS_PER_TERM * len(basis.term_names(households.context, rule)), _LEAST_ROWS)
            if len(rows) < least:
                raise DataError(
                    f"Only {len(rows)} rows have all that the rule for {rule.replace('_', ' ')} needs, and it takes "
                    f"{least}. Check the columns {self.consumption!r} and {self.assets!r}; the asset rule needs "
                    "two periods in a row."
                )
        return households, earnings

    def _annotate(self, panel: Panel, households: Households, run: Run, estimate: Estimate) -> None:
        if not self.earnings.converged:
            estimate.problems.append("The earnings fit that this one builds on has not converged.")
        if run.replicate:
            return
        spells = households.spells
        waves = len(spells.observed) + len(spells.without)
        used = np.concatenate([rows for rule, rows in households.rows.items() if rule in basis.SPENDING])
        if spells.with_zeros and not households.out[used].any():
            estimate.notes.append(
                "No period without earnings has both consumption and assets, so the terms 'out' are not estimated."
            )
        if lost := waves - len(used):
            estimate.notes.append(
                f"{lost:,} of {waves:,} waves lack consumption or assets (zero or negative wealth "
                "has no log). Their earnings still inform eta, but they are left out of the rules, which therefore "
                "describe households with positive wealth."
            )
        if households.context.get("late_assets"):
            estimate.notes.append(
                "Few households have assets in their first period, so initial assets are each one's first known."
            )
        if estimate.draws is not None and self.earnings.n_draws < 2:
            estimate.notes.append(
                "The earnings fit has no draws, so these intervals take the earnings process as known. "
                "Bootstrap it first, or bootstrap this fit."
            )
        estimate.cautions += checks.period_effects(panel, self.columns)
        found = checks.responses_without_normality(cast(ConsumptionProcess, estimate.process), households)
        estimate.tables[checks.WITHOUT_NORMALITY] = found.responses
        estimate.cautions += checks.normal_errors(found, self.errors, by_em="hold" not in households.context)

    def estimate_em(
        self, data: Panel, run: Run, *, starts: int = 1, iterations: int | None = None
    ) -> Estimate:
        if self.errors == "student":
            raise ValueError("EM has no Student's errors. Use method='map', or errors='quantiles'.")
        households, earnings = self._setting(data, run, by_em=True)
        if iterations is not None:
            check_count("iterations", iterations, 1, 100_000)
        task = partial(
            em.run_start,
            HouseholdFilter(households, earnings),
            self.heterogeneity,
            self.errors == "quantiles",
            iterations,
        )
        streams = [run.rng() for _ in range(check_count("starts", starts, 1, 1000))]
        rules, traces = zip(*run_tasks(task, streams, run.workers, "EM starts"), strict=True)
        processes = [self._assemble(r, earnings, households.context) for r in rules]
        # With xi there is no closed likelihood: the paper's criterion, its average over the draws, takes its place.
        scores = [
            second_half(trace).mean()
            if self.heterogeneity
            else process.person_loglik(data) @ data.person_weights
            for process, trace in zip(processes, traces, strict=True)
        ]
        estimate = summarise_runs(processes, scores, traces, len(data))
        self._annotate(data, households, run, estimate)
        return estimate

    def problem(self, data: Panel, run: Run) -> Problem[ConsumptionProcess]:
        if self.errors == "quantiles":
            raise ValueError(
                "Errors by quantiles are for method='em'. For MAP or a posterior, use errors='student'."
            )
        households, earnings = self._setting(data, run, by_em=False)
        defaults = posterior.default_priors(households.context, self.errors == "student")
        centre = posterior.centre_of(defaults)
        template = self._assemble(centre, earnings, households.context)
        likelihood = posterior.RuleLikelihood(template, households)
        # A replaced prior may rule the default start out; PyMC then picks one.
        start = {name: value for name, value in centre.items() if name not in self.priors}
        if run.start is not None:
            start = {name: run.start.params[name] for name in centre}
        fixed = HouseholdFilter(households, earnings)
        return Problem(
            partial(likelihood.build, defaults | dict(self.priors)),
            template,
            [start],
            coords={**coords(households.spells, data), "variable": list(posterior.VARIABLES)},
            misspecification=f"{checks.ERRORS[self.errors]} in the rules",
            pointwise=lambda process: fixed.loglik(process.params)[: data.n_people],
            widen=partial(likelihood.widen, self.earnings),
            finish=partial(self._annotate, data, households, run),
        )

    def checks(self, fit: Fit[ConsumptionProcess], arrays: PanelArrays) -> list[Check]:
        return checks.against_data(arrays, self.consumption)

    def description(self) -> Description:
        effect = r", \xi_i" * self.heterogeneity
        habit = ", c_{i,t-1}" * self.habits
        equations = [
            rf"c_{{it}} = g(a_{{it}}, \eta_{{it}}, \varepsilon_{{it}}, \text{{age}}_{{it}}{habit}{effect})"
            r" + \nu_{it}",
            r"a_{it} = h(a_{i,t-1}, c_{i,t-1}, y_{i,t-1}, \eta_{i,t-1}, \text{age}_{it}"
            + effect
            + r") + \upsilon_{it}",
        ]
        legend = (
            r"$c$, $a$ and $y$ are the logs of household $i$'s consumption, net worth and earnings, and $\eta$ and "
            r"$\varepsilon$ the persistent and transitory parts of $y$. The rules $g$ and $h$ are polynomials, with "
            rf"{checks.ERRORS[self.errors]}, $\nu$ and $\upsilon$. The response to a persistent shock is "
            r"$\partial g / \partial \eta$."
        )
        if self.heterogeneity:
            legend += r" $\xi_i$ is a household effect."
        meanings = {
            "consumption_sd": Meaning(r"\sigma_\nu", "S.d. of the consumption rule's error"),
            "assets_sd": Meaning(r"\sigma_\upsilon", "S.d. of the asset rule's error"),
            "initial_assets_sd": Meaning(r"\sigma_{a_1}", "S.d. of assets on entry, given eta and age"),
        }
        for rule, symbol in {"consumption": r"\nu", "assets": r"\upsilon", "initial_assets": "{a_1}"}.items():
            words = rule.replace("_", " ")
            meanings[f"{rule}_scale"] = Meaning(f"s_{symbol}", f"Scale of the error in {words}")
            meanings[f"{rule}_df"] = Meaning(f"k_{symbol}", f"Degrees of freedom of the error in {words}")
        return Description("Nonlinear consumption responses", equations, legend, meanings)

    def default_priors(self, data: Panel | None) -> dict[str, Prior]:
        unit = basis.Scales(scales={"c": [0, 1], "a": [0, 1]}, percentiles={}, uses_age=True)
        self._add_options(unit)
        if self.heterogeneity:
            unit["entry_means"] = {}
        return posterior.default_priors(
            unit if data is None else self._context(data), self.errors == "student"
        )

    def reestimate(self, fit: Fit, data: Any, seed: np.random.SeedSequence) -> Estimate:
        """Refit earnings on the replicate too; if they came from another panel, take one of their draws."""
        first = self.earnings
        own, rest = seed.spawn(2)
        if (
            first.provenance["data"]["fingerprint"] != fit.provenance["data"]["fingerprint"]
            and first.n_draws > 1
        ):
            draws = list(first.processes(1000))
            earnings = draws[np.random.default_rng(own).integers(len(draws))]
        else:
            estimate = first.model.reestimate(first, data, own)
            if estimate.problems:
                return estimate
            earnings = estimate.process
        start = fit.process.with_params({PREFIX + name: value for name, value in earnings.params.items()})
        return super().reestimate(
            Fit(replace(fit.result, process=start), fit.data, fit.provenance), data, rest
        )

    def key_quantities(self, process: ConsumptionProcess) -> Mapping[str, xr.DataArray]:
        return {"response": process.response().drop_vars(["assets", "age"])}

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.consumption.plots import PLOTS

        return PLOTS

    def findings(self, fit: Fit) -> list[str]:
        from bayesdyn.consumption.plots import findings

        return findings(fit)
