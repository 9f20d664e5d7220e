"""The specification of the rank copula."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Never

import numpy as np
import xarray as xr

from bayesdyn.copula import checks, covariates, estimation, from_values
from bayesdyn.copula.copulas import SCALE_EXTRA
from bayesdyn.copula.description import describe
from bayesdyn.copula.indirect import Correction
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.ranking import rank_panel
from bayesdyn.core import refit
from bayesdyn.core.checks import Check, Expected
from bayesdyn.core.description import Description, duration
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, given
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run, Workers
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data.errors import DataError, DataWarning, check_choice, check_count
from bayesdyn.data.formula import formula_columns, formula_data
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Statistic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DEGREE = 5


@lru_cache(maxsize=1)
def _corrected(fit: Fit[CopulaProcess]) -> CopulaProcess:
    ranked = rank_panel(fit.records(), fit.process.context, True)
    uncorrected = fit.process._one_step().with_params(fit.details.get("before_jackknife", {}))
    return Correction(uncorrected, ranked).process


@dataclass(frozen=True, repr=False)
class RankCopula(BayesianModel[CopulaProcess]):
    r"""Mobility of earnings ranks as a copula Markov chain (Naguib and Gagliardini, 2020).

    :math:`Z_{it}` is the Gaussian rank, within its period, of the residual in
    :math:`y_{it} = \alpha'x_{it} + \eta_i + \lambda_t + \varepsilon_{it}`. It has the distribution
    :math:`G(z \mid w_1)` given the marginal score, and :math:`\xi = \Phi^{-1} G(Z \mid w_1)` follows

    .. math:: \xi_t = \Lambda(\rho(\xi_{t-1}, w_2) + \sigma(\xi_{t-1}, w_2)\,\omega_t;\, w_2),

    where :math:`w_2` is the mobility score and :math:`\Lambda` keeps :math:`\xi_t` standard normal.

    A score has at most 60 terms. In a flexible copula the log of the scale has two more orders in the rank than
    ``degree``. With ``transitory=True``, the rank is that of the chain plus noise, which is normal with
    ``transitory_sd`` and, with ``outlier_chance``, has a normal outlier added. Transitions, staying probabilities,
    simulations, forecasts and Markov chains use the noise, and so does ``loglik`` without individual effects.

    In ``to_pymc`` and ``observe`` the density of ``rank`` takes the ranks as data, and starts afresh after a gap.
    Its parameters are the uncorrected ones, and it has no noise; ``from_trace`` corrects them and adds the noise.

    ``fit.details`` holds ``copula_loglik``, the sum over pairs, and ``fit.tables`` the cubic rank regression. In
    ``fit_by``, the default profile is the mean of all groups, unless a formula cannot be evaluated on the other
    groups. Saving without microdata pools the ends and knots of a spline and the effect of a rare category; an
    index that changes so is then the same in every draw.

    Parameters
    ----------
    copula
        ``"sieve"`` for the law above, with :math:`\rho` a Hermite polynomial. ``"gaussian"`` and
        ``"plackett"`` have one parameter, whose link is linear in the mobility score.
    innovations
        ``"normal"``, with :math:`\sigma = 1`, or ``"flexible"``: a scale mixture of normals whose
        scale depends on the past rank and the score. For the sieve only.
    marginal, mobility
        Formulas of the two scores, such as ``"age + I(age**2) + C(school)"``. None means no covariates.
    individual_effects
        Whether the first stage removes :math:`\eta_i`. Without, ``loglik`` is a density of ``y`` itself.
    degree
        The order of the sieve in the past rank and in the score, from 1 to 5.
    controls
        The formula of :math:`x_{it}`; by default a quadratic in age if there is one. ``"1"`` means none.
    correct_bias
        Whether to correct the copula, by indirect inference, for the bias that removing individual effects
        causes. False gives the paper's estimator, which at six periods turns a persistence of 0.8 into 0.3.
    transitory
        Whether the chain is seen through independent noise, which is normal but for an occasional outlier.
        Ranks then remember more than one period, as real ones do. The copula's parameters are the chain's,
        and ``mobility`` is still the slope of one observed rank in the last.

    Examples
    --------
    >>> model = bd.RankCopula("gaussian")
    >>> fit = model.fit(model.process(correlation=0.6).simulate(3000, 8, seed=1))
    >>> round(fit.process.mobility(0).item(), 1)
    0.6
    """

    copula: str = "sieve"
    innovations: str = "normal"
    marginal: str | None = None
    mobility: str | None = None
    individual_effects: bool = True
    degree: int = 2
    controls: str | None = None
    correct_bias: bool = True
    transitory: bool = False

    methods = ("ml", "map")
    process_type = CopulaProcess
    default_target_accept = 0.9  # at 0.8 a rare draw diverges when both scores have covariates
    default_tune = 200

    def __post_init__(self) -> None:
        check_choice("copula", self.copula, ("sieve", "gaussian", "plackett"))
        check_choice("innovations", self.innovations, ("normal", "flexible"))
        if self.innovations == "flexible" and self.copula != "sieve":
            raise ValueError(f"innovations='flexible' needs copula='sieve', not {self.copula!r}.")
        for name in ("individual_effects", "correct_bias", "transitory"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        object.__setattr__(self, "degree", check_count("degree", self.degree, 1, MAX_DEGREE))
        for role in ("marginal", "mobility", "controls"):
            formula = getattr(self, role)
            if formula == "":
                formula = "1"
            if formula is not None and not formula_columns(formula):
                formula = "1" if role == "controls" else None
            object.__setattr__(self, role, formula)
        super().__post_init__()

    def formulas(self, panel: Panel) -> dict[str, str | None]:
        """The formula of each role on this panel."""
        controls = self.controls or ("age + I(age**2)" if panel.has_age else None)
        return {"controls": controls, "marginal": self.marginal, "mobility": self.mobility}

    def prepare(self, data: Any) -> Panel:
        panel = as_panel(data)
        frame, complete = covariates.frame_of(panel), np.ones(len(panel), dtype=bool)
        for role, formula in self.formulas(panel).items():
            if formula is None:
                continue
            columns = formula_data(formula, frame, panel.aliases)
            if any(panel.column(str(name)).name == "y" for name in columns):
                raise DataError(f"{role}={formula!r} uses y, the outcome. Use covariates only.")
            complete &= columns.notna().all(axis=1).to_numpy()
        if not complete.any():
            raise DataError("No row has all the columns of controls=, marginal= and mobility=. Use fewer.")
        if lost := int((~complete).sum()):
            warnings.warn(f"Dropped {lost:,} rows that lack a covariate.", DataWarning, stacklevel=4)
            panel = panel.derive(frame[complete], dropped=panel.dropped | {"missing covariate": lost})
        # With two periods, the residuals of a person's own effect mirror each other.
        panel.require_periods(3 if self.individual_effects else 2, "RankCopula")
        return panel

    def process(self, data: Panel | None = None, **params: Any) -> CopulaProcess:
        r"""Return the process with the given parameter values.

        Parameters
        ----------
        data
            A panel that supplies the calendar and the distribution of covariates; needed with formulas.
        **params
            For the sieve, ``rho[k, l]`` multiplies :math:`H_k(w_2)(H_{l+1}(\xi) - H_{l+1}(0))`; a list is
            its first row, and a number the linear term alone. Flexible innovations add ``mixture_weight``,
            ``mixture_sd`` and optionally ``log_scale``, laid out like ``rho`` with two more columns. The
            other copulas take ``correlation`` or ``odds_ratio``, or ``dependence``: the constant and the
            slope in the score of the inverse hyperbolic tangent of the first, or of the log of the second.
            Formulas need ``mobility_index``, or ``marginal_index`` and ``marginal_shape``; an index is
            rescaled to unit variance. ``transitory=True`` needs ``transitory_sd``, in standard deviations
            of the chain, and takes ``outlier_chance``, ``outlier_mean`` and ``outlier_sd``.
            Any other parameter of a fitted process may be given too.
        """
        return from_values.build(self, None if data is None else as_panel(data), params)

    def fit(
        self,
        data: Data,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        jackknife: bool | None = None,
        starts: int | None = None,
        max_iterations: int | None = None,
        robust: bool | None = None,
        **options: Never,
    ) -> Fit[CopulaProcess]:
        """Estimate the model.

        Parameters
        ----------
        data
            A ``Panel``.
        method
            ``"ml"``, the sequential estimator (the default), whose errors come from ``bootstrap``; or ``"map"``,
            the posterior mode, with draws from the normal approximation.
        seed, workers
            What fixes the draws. The estimate itself depends on neither.
        jackknife
            ``ml``: correct for individual effects by the half-panel jackknife, in place of indirect inference.
        starts
            ``ml``: starting directions of the mobility index, from 1 to 3; by default 2.
        max_iterations
            The most steps of each search.
        robust
            ``map``: if False, keep the plain normal approximation, which takes the ranks as data.
        """
        chosen = given(jackknife=jackknife, starts=starts, max_iterations=max_iterations, robust=robust)
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def search_space(self, like: Panel, outline: Outline) -> SearchSpace:
        raise ValueError(
            "RankCopula takes the distribution of earnings from records, so it cannot be fitted to moments. "
            "MixtureShocks can."
        )

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"})

    def description(self) -> Description:
        return describe(self)

    def checks(self, fit: Fit[CopulaProcess], arrays: PanelArrays) -> Sequence[Check]:
        # The jackknife gives neither the law of demeaned ranks nor one of the residuals that could be demeaned.
        return [] if "before_jackknife" in fit.details else checks.against_data(fit.process)

    def arrays_to_check(self, process: CopulaProcess, panel: Panel) -> PanelArrays:
        return checks.ranks_to_check(process, panel)

    def expected(
        self, process: CopulaProcess, arrays: PanelArrays, statistics: Sequence[Statistic]
    ) -> Sequence[Expected]:
        return checks.expected(process, arrays, statistics)

    def reestimate(
        self, fit: Fit[CopulaProcess], data: Panel | Moments, seed: np.random.SeedSequence
    ) -> Estimate:
        # A fit saved before there was a correction has none, and neither must its replicates.
        model = replace(self, correct_bias=fit.process.corrected)
        method, options = fit.point_estimator()
        run = estimation.Resampled(seed, start=fit.process, replicate=True)
        return getattr(model, f"estimate_{method}")(model.prepare(data), run, **options)

    def replicate_data(self, fit: Fit[CopulaProcess], kind: str, rng: np.random.Generator) -> Panel | Moments:
        if (
            kind == "people"
            or not self.individual_effects
            or fit.process.corrected
            or not isinstance(fit.data, Panel)
        ):
            return super().replicate_data(fit, kind, rng)
        # An uncorrected estimate holds the bias already, and refitting its simulations would add it again.
        return refit.simulated(_corrected(fit), fit.data, rng)

    def estimate_ml(
        self, data: Panel, run: Run, *, jackknife: bool = False, starts: int = 2, max_iterations: int = 500
    ) -> Estimate:
        if jackknife and not self.individual_effects:
            raise ValueError("The jackknife corrects for individual effects, and this model has none.")
        if jackknife and self.transitory:
            raise ValueError(
                "The jackknife cannot correct a model with transitory=True. Use the default correction."
            )
        if jackknife:
            data.require_periods(6, "The half-panel jackknife")
        starts = check_count("starts", starts, 1, 3)
        iterations = check_count("max_iterations", max_iterations, 1)
        first = estimation.sequential(self, data, run, starts, iterations, bool(jackknife))
        estimation.conclude(first.estimate, first, run, bool(jackknife))
        return first.estimate

    def default_priors(self, data: Any) -> dict[str, Prior]:
        # Ranks have no units, so nothing here scales with the data.
        priors = {}
        if self.marginal:
            priors["marginal_turn"] = Prior("Normal", mu=0, sigma=0.5)
            priors["marginal_shape"] = Prior("Normal", mu=0, sigma=np.outer([1, 0.3], [1, 0.3, 0.1, 0.03]))
        if self.mobility:
            priors["mobility_turn"] = Prior("Normal", mu=0, sigma=0.5)
        if self.copula != "sieve":
            return priors | {"dependence": Prior("Normal", mu=0, sigma=3)}
        orders = self.degree + 1 if self.mobility else 1
        if data is not None and self.mobility:
            orders = estimation.score_orders(
                self, covariates.learn_context({"mobility": self.mobility}, data)
            )
        decay = np.outer(0.25 ** np.arange(orders), 0.2 ** np.arange(self.degree))
        priors["rho"] = Prior("Normal", mu=0, sigma=2 * decay)
        if self.innovations == "flexible":
            decay = np.outer(0.5 ** np.arange(orders), 0.5 ** np.arange(self.degree + SCALE_EXTRA))
            priors["log_scale"] = Prior("Normal", mu=0, sigma=0.5 * decay)
            priors["mixture_logit"] = Prior("Normal", mu=[0, -1.5], sigma=1)
            priors["mixture_gap"] = Prior("Normal", mu=0, sigma=0.5)
        return priors

    def problem(self, data: Panel, run: Run) -> Problem[CopulaProcess]:
        from bayesdyn.copula.posterior import build_problem

        return build_problem(self, data, run)

    def profiles(self) -> dict[str, dict[str, float]]:
        """People one standard deviation apart in whichever scores the model has."""
        if not (self.marginal or self.mobility):
            return {"everyone": {}}
        levels = {"low scores": -1.0, "mean scores": 0.0, "high scores": 1.0}
        return {name: {"marginal_score": w, "mobility_score": w} for name, w in levels.items()}

    def key_quantities(self, process: CopulaProcess) -> Mapping[str, xr.DataArray]:
        ranks, profiles = np.linspace(-1.5, 1.5, 5), self.profiles()
        curves = [process._mean(ranks, profile, None, 1) for profile in profiles.values()]
        return {"mobility": xr.DataArray(curves, {"profile": list(profiles), "rank": ranks})}

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.copula import plots

        return plots.available(self)

    def findings(self, fit: Fit[CopulaProcess]) -> list[str]:
        process = fit.process
        low, middle, high = process.mobility([-1.2816, 0.0, 1.2816]).to_numpy()
        stay = process.stay_probability(horizon=5).to_numpy()
        years = process.context["years"]
        who = "At average covariates, a" if self.marginal or self.mobility else "A"
        net = ", net of each person's effect," if self.individual_effects else ""
        findings = [
            f"{who} difference in earnings rank{net} carries over {duration(years)} by a factor of "
            f"{low:.2f} at the 10th percentile, {middle:.2f} at the median and {high:.2f} at the 90th.",
            f"Of people in the bottom fifth, {stay[0]:.0%} are still there {duration(years)} later, and "
            f"{stay[-1]:.0%} stay for {duration(5 * years)} running.",
        ]
        if (table := fit.tables.get(checks.STAYING)) is not None:
            first, last = table.iloc[0], table.iloc[-1]
            measured = (
                "Measured against their own average over the panel"
                if process.corrected
                else "For these people"
            )
            findings.append(
                f"{measured}, the data show {first['data']:.0%} staying for {duration(years)} and "
                f"{last['data']:.0%} for {duration(table.index[-1] * years)}, "
                f"where the model gives {first['model']:.0%} and {last['model']:.0%}."
            )
        if self.marginal or self.mobility:
            stay = process.stay_probability(self.profiles(), horizon=1).to_numpy()[:, 0]
            findings.append(
                f"That one-period chance is {stay[0]:.0%} with scores one standard deviation below the mean, "
                f"and {stay[-1]:.0%} with scores as far above it."
            )
        return findings
