"""The specification of the nonlinear consumption model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayesdyn.consumption import basis, em, posterior
from bayesdyn.consumption.households import RULES, Filter, Households
from bayesdyn.consumption.process import PREFIX, ConsumptionProcess
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Run
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.inference.workers import run_tasks
from bayesdyn.nonlinear.em import second_half, summarise_runs
from bayesdyn.nonlinear.process import NonlinearProcess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_PER_TERM = 3


@dataclass(frozen=True, repr=False)
class Consumption(BayesianModel):
    r"""The consumption and asset rules of Arellano, Blundell and Bonhomme (2017), given an earnings process.

    .. math::

        c_t = g(a_t, \eta_t, \varepsilon_t, age_t) + \nu_t, \qquad
        a_t = h(a_{t-1}, c_{t-1}, y_{t-1}, \eta_{t-1}, age_t) + \upsilon_t

    with polynomials :math:`g` and :math:`h` and normal errors. Consumption does not feed back into the
    earnings parameters, but their uncertainty reaches the responses.

    Parameters
    ----------
    earnings
        A fit of ``NonlinearPersistence``, without an individual effect.
    consumption, assets
        The columns of log consumption and log net worth. A wave that lacks one, as it must where wealth is
        zero or negative, is left out of the rules that need it, and counted.
    heterogeneity
        Whether both rules also depend on a household effect :math:`\xi`. Only ``method="em"`` estimates it.
    """

    earnings: Fit
    consumption: str = "c"
    assets: str = "a"
    heterogeneity: bool = False

    methods = ("em", "map")
    process_type = ConsumptionProcess
    default_tune, default_chains = 200, 2

    def __post_init__(self) -> None:
        process = getattr(self.earnings, "process", None)
        if not isinstance(process, NonlinearProcess) or process.model.individual_effect:
            raise ValueError(
                "earnings must be a fit of NonlinearPersistence without an individual effect. "
                "PartialInsurance is the counterpart for linear earnings."
            )
        if not (isinstance(self.consumption, str) and isinstance(self.assets, str)):
            raise ValueError("consumption and assets must be names of columns.")
        check_choice("heterogeneity", self.heterogeneity, (False, True))
        super().__post_init__()

    def process(  # type: ignore[override]
        self, *, c: tuple[float, float] = (0, 1), a: tuple[float, float] = (0, 1), **params: Any
    ) -> ConsumptionProcess:
        """Return the process with given rules, and the estimated earnings process.

        Parameters
        ----------
        c, a
            The mean and s.d. that standardise consumption and assets; eta and age are as in ``earnings``.
        **params
            ``consumption``, ``assets`` and ``initial_assets``: coefficients, as arrays or as dicts by term such
            as ``{"eta1": 0.2}``; and ``consumption_sd``, ``assets_sd`` and ``initial_assets_sd``.
        """
        if self.heterogeneity:
            raise ValueError("A process with heterogeneity can only be estimated.")
        outer = self.earnings.process.context
        (low, high), age = outer["ages"], [outer["age_mean"], outer["age_sd"]]
        context = {
            "earnings": outer,
            "scales": {"y": [outer["y_mean"], outer["y_sd"]], "c": list(c), "a": list(a), "age": age},
            "percentiles": {
                "a": (a[0] + a[1] * ndtri(basis.RANKS)).tolist(),
                "age": (low + (high - low) * basis.RANKS).tolist(),
            },
            "uses_age": outer["has_age"],
        }
        values = {}
        for rule in RULES:
            terms, given = basis.term_names(context, rule), params.pop(rule, None)
            for term in given if isinstance(given, Mapping) else ():
                check_choice(f"term of {rule}", term, terms)
            values[rule] = np.array(
                [given.get(t, 0) for t in terms] if isinstance(given, Mapping) else given, float
            )
            values[f"{rule}_sd"] = np.array(params.pop(f"{rule}_sd", None), float)
            if (
                values[rule].shape != (len(terms),)
                or not np.isfinite(values[rule]).all()
                or not values[f"{rule}_sd"] > 0
            ):
                raise ValueError(f"Give {len(terms)} coefficients for {rule}, and a positive {rule}_sd.")
        for name in params:
            check_choice("parameter", name, values)
        return self._assemble(values, self.earnings.process, context)

    def _assemble(
        self, rules: Mapping[str, Any], earnings: Any, context: Mapping[str, Any]
    ) -> ConsumptionProcess:
        return ConsumptionProcess(
            self, {**rules, **{PREFIX + k: v for k, v in earnings.params.items()}}, context
        )

    def _context(self, panel: Panel) -> dict[str, Any]:
        outer, context = self.earnings.process.context, basis.scales(panel, self.consumption, self.assets)
        mean, sd = context["scales"]["y"]
        if abs(mean - outer["y_mean"]) > outer["y_sd"] or not 0.5 < sd / outer["y_sd"] < 2:
            raise DataError(
                f"Here y has mean {mean:.2f} and s.d. {sd:.2f}, but the earnings process was fitted to a y with "
                f"{outer['y_mean']:.2f} and {outer['y_sd']:.2f}. Prepare y in the same way for both."
            )
        return context | {"earnings": outer}

    def prepare(self, data: Any) -> Panel:
        as_panel(data).require_periods(3 if self.heterogeneity else 2, "Consumption")
        return data

    def _setting(self, panel: Panel, run: Run, **form: float) -> tuple[Households, Any]:
        """The households, and the earnings process to hold fixed."""
        start: Any = run.start
        households = Households(panel, self, self._context(panel) | form if start is None else start.context)
        for rule, rows in households.rows.items():
            least = max(_ROWS_PER_TERM * len(basis.term_names(households.context, rule)), 40)
            if len(rows) < least:
                raise DataError(
                    f"Only {len(rows)} rows have all that the rule for {rule.replace('_', ' ')} needs, and it takes "
                    f"{least}. Check the columns {self.consumption!r} and {self.assets!r}; the asset rule needs "
                    "two periods in a row."
                )
        return households, self.earnings.process if start is None else start.earnings

    def _annotate(self, households: Households, estimate: Estimate) -> None:
        spells = households.spells
        if lost := len(spells.observed) - len(households.rows["consumption"]):
            estimate.notes.append(
                f"{lost:,} of {len(spells.observed):,} waves lack consumption or assets (zero or negative wealth "
                "has no log). Their earnings still inform eta, but they are left out of the rules, which therefore "
                "describe households with positive wealth."
            )
        if estimate.draws is not None and self.earnings.n_draws < 2:
            estimate.notes.append(
                "The earnings fit has no draws, so these intervals take the earnings process as known. "
                "Bootstrap it first, or bootstrap this fit."
            )
        if not self.earnings.converged:
            estimate.problems.append("The earnings fit that this one builds on has not converged.")

    def estimate_em(
        self, data: Panel, run: Run, *, starts: int = 1, iterations: int | None = None
    ) -> Estimate:
        households, earnings = self._setting(data, run)
        if iterations is not None:
            check_count("iterations", iterations, 1, 100_000)
        task = partial(em.run_start, Filter(households, earnings), self.heterogeneity, iterations)
        streams = [run.rng() for _ in range(check_count("starts", starts, 1, 1000))]
        rules, traces = zip(*run_tasks(task, streams, run.workers, "EM starts"), strict=True)
        processes = [self._assemble(r, earnings, households.context) for r in rules]
        # With xi there is no closed likelihood: the paper's criterion, its average over the draws, takes its place.
        scores = [
            second_half(trace).mean() if self.heterogeneity else process.person_loglik(data).sum()
            for process, trace in zip(processes, traces, strict=True)
        ]
        estimate = summarise_runs(processes, scores, traces, len(data))
        self._annotate(households, estimate)
        return estimate

    def problem(self, data: Panel, run: Run) -> Problem:
        if self.heterogeneity:
            raise ValueError("With heterogeneity=True only method='em' is available; bootstrap it for bands.")
        households, earnings = self._setting(data, run, hold=basis.HOLD)
        problem = posterior.problem(
            self, households, earnings, None if run.start is None else run.start.params
        )
        return replace(problem, finish=partial(self._annotate, households))

    def default_priors(self, data: Panel | None) -> dict[str, Prior]:
        unit = {"scales": {"c": [0, 1], "a": [0, 1]}, "uses_age": True}
        return posterior.default_priors(unit if data is None else self._context(data))

    def reestimate(self, fit: Fit, data: Any, seed: np.random.SeedSequence) -> Estimate:
        """Refit earnings on the replicate too; if they came from another panel, take one of their draws."""
        first, (own, rest) = self.earnings, seed.spawn(2)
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
