"""The specification of the infrequent-shocks model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from bayesdyn.core.caution import as_cautions
from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description, Meaning
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data, given
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run, Workers
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.infrequent import payroll_checks
from bayesdyn.infrequent.design import MomentDesign, design_of
from bayesdyn.infrequent.empirical import panel_moments
from bayesdyn.infrequent.gmm import STARTS, estimate_gmm
from bayesdyn.infrequent.model_values import encode
from bayesdyn.infrequent.parameters import AT, IN_UNITS_OF_Y, LOWER, NAMES, UPPER, checked, held
from bayesdyn.infrequent.process import InfrequentProcess, context_of
from bayesdyn.infrequent.search import units_of
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.dynamics import Unchanged
from bayesdyn.moments.variances import usual_horizons

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURING = ("cells", "winsorize", "months", "replicates")
_SHOCKS = {"phi": "permanent", "psi": "persistent", "eta": "mean-zero transitory", "xi": "second transitory"}
# Where simulated moments start, in standard deviations of growth where the parameter has units.
_GUESS = {
    **{"p_phi": 0.15, "p_psi": 0.03, "p_eta": 0.08, "p_xi": 0.2, "rho": 0.5, "mu_phi": 0.03, "mu_xi": 0.3},
    **{"sigma_phi": 0.15, "sigma_psi": 0.8, "sigma_eta": 2.0, "sigma_xi": 0.5, "sigma_epsilon": 0.1},
}
_DESCRIPTION = Description(
    "Monthly pay with infrequent shocks",
    [
        r"y_t = z_t + p_t + \pi^\xi_t \xi_t + \pi^\eta_t \eta_t + \epsilon_t",
        r"z_t = z_{t-1} + \pi^\phi_t \phi_t",
        r"p_t = p_{t-1} + \pi^\psi_t ((\rho - 1) p_{t-1} + \psi_t)",
    ],
    r"$y_t$ is log pay, $z_t$ its permanent and $p_t$ its persistent part. $\phi$, $\psi$, $\eta$ and $\xi$ are normal "
    r"shocks, each $\pi$ is 1 if its shock arrives and else 0, and $\epsilon$ is noise.",
    {
        **{f"p_{s}": Meaning(rf"p_\{s}", f"Chance of a {name} shock") for s, name in _SHOCKS.items()},
        **{f"sigma_{s}": Meaning(rf"\sigma_\{s}", f"S.d. of a {name} shock") for s, name in _SHOCKS.items()},
        **{f"mu_{s}": Meaning(rf"\mu_\{s}", f"Mean of a {_SHOCKS[s]} shock") for s in ("phi", "xi")},
        "rho": Meaning(r"\rho", "Share of the past that a persistent shock keeps"),
        "sigma_epsilon": Meaning(r"\sigma_\epsilon", "S.d. of the noise"),
    },
)


@dataclass(frozen=True, repr=False)
class InfrequentShocks(BayesianModel[InfrequentProcess]):
    r"""Monthly income with shocks that arrive only now and then (Druedahl, Graber and Jørgensen, 2021).

    .. math::

        y_t = z_t + p_t + \pi^\xi_t \xi_t + \pi^\eta_t \eta_t + \epsilon_t, \quad
        z_t = z_{t-1} + \pi^\phi_t \phi_t, \quad
        p_t = p_{t-1} + \pi^\psi_t ((\rho - 1) p_{t-1} + \psi_t).

    The parameters are the chances ``p_phi``, ``p_psi``, ``p_eta`` and ``p_xi`` that each :math:`\pi` is 1; the
    shocks' standard deviations ``sigma_phi``, ``sigma_psi``, ``sigma_eta``, ``sigma_xi`` and ``sigma_epsilon``;
    the means ``mu_phi`` and ``mu_xi``; and ``rho``. The data are a ``Panel``, ``Moments`` or ``PanelBlocks``.

    Parameters
    ----------
    fixed
        Values of parameters that are not estimated. A probability of 0 fixes the rest of that shock too.
        ``sigma_epsilon`` is 0 unless it is given a value, or ``None`` to estimate it.
    bounds
        ``(lower, upper)`` by parameter, for GMM. By default any possible value is allowed.
    months
        The calendar months in which changes over less than a year may end, to keep seasonal pay out. The paper
        uses ``(2, 3, 8, 9, 10, 11)``. ``fit`` and ``sample`` take it too.
    priors
        Replacements for default priors, by name.

    Examples
    --------
    >>> round(float(bd.infrequent.danish_baseline().mass_at_zero()), 2)
    0.46
    """

    fixed: Mapping[str, float | None] = field(default_factory=dict, hash=False)
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict, hash=False)
    months: Sequence[int] | None = field(default=None, kw_only=True)

    methods: ClassVar[tuple[str, ...]] = ("gmm", "map", "smm")
    process_type: ClassVar[type[InfrequentProcess]] = InfrequentProcess
    default_target_accept: ClassVar[float] = 0.9
    default_tune: ClassVar[int] = 300
    years_if_unstated: ClassVar[float] = 1 / 12

    def __post_init__(self) -> None:
        fixed, bounds = self.fixed or {}, self.bounds or {}
        if not (isinstance(fixed, Mapping) and isinstance(bounds, Mapping)):
            raise ValueError('fixed and bounds go by parameter, as in {"rho": 0.5} and {"rho": [0, 0.9]}.')
        for name in (*fixed, *bounds):
            check_choice("parameter", name, NAMES)
        for name, pair in bounds.items():
            numbers = np.shape(pair) == (2,) and np.asarray(pair).dtype.kind in "iuf"
            if not (numbers and LOWER[AT[name]] <= pair[0] < pair[1] <= UPPER[AT[name]]):
                raise ValueError(
                    f"The bounds of {name} must be a rising pair of possible values, not {pair!r}."
                )
        object.__setattr__(self, "fixed", {k: None if v is None else checked(k, v) for k, v in fixed.items()})
        object.__setattr__(self, "bounds", {k: (float(a), float(b)) for k, (a, b) in bounds.items()})
        if self.months is not None:
            object.__setattr__(
                self, "months", tuple(check_count("A month", month, 1, 12) for month in self.months)
            )
        super().__post_init__()

    def process(self, **params: Any) -> InfrequentProcess:
        """Return the monthly process with the given values. Those of a shock whose probability is 0 may be omitted."""
        chosen = {name: checked(name, value) for name, value in params.items()}
        for name, value in chosen.items():
            if self.fixed.get(name) not in (None, value):
                raise ValueError(
                    f"{name} is fixed at {self.fixed[name]:g} in this model, so it cannot be {value:g}."
                )
        values = held({**self.fixed, **chosen})
        if missing := [name for name in NAMES if name not in values]:
            raise ValueError(f"Give a value for {', '.join(missing)}.")
        return InfrequentProcess(self, {name: values[name] for name in NAMES})

    def fit(
        self,
        data: Data,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        months: Sequence[int] | None = None,
        starts: int | None = None,
        start: Mapping[str, float] | None = None,
        cells: bool | None = None,
        winsorize: float | None = None,
        replicates: int | None = None,
        max_iterations: int | None = None,
        robust: bool | None = None,
        **options: Any,
    ) -> Fit[InfrequentProcess]:
        """Estimate the model.

        Parameters
        ----------
        data
            A ``Panel`` of nominal monthly log pay, the blocks of a register, or their ``Moments``.
        method
            ``"gmm"``, the paper's estimator and the default, or ``"map"``, the posterior mode.
        seed, workers
            What fixes the result, and the processes that read a register and search.
        months
            As in the model.
        starts, start
            ``gmm``: the random starts in each round of the search (8), and values for one further start.
        cells, winsorize, replicates
            ``gmm``: how the moments of records are taken; see ``bayesdyn.infrequent.panel_moments``.
        max_iterations
            ``map``: the most steps of the search.
        robust
            ``map``: has no effect here, since the likelihood is itself adjusted to clustered errors.
        """
        chosen = given(
            months=months,
            starts=starts,
            start=start,
            cells=cells,
            winsorize=winsorize,
            replicates=replicates,
            max_iterations=max_iterations,
            robust=robust,
        )
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def sample(
        self,
        data: Data,
        *,
        draws: int | Literal["auto"] = 1000,
        tune: int | None = None,
        chains: int | None = None,
        seed: int | None = None,
        cores: int | None = None,
        target_accept: float | None = None,
        robust: bool = True,
        months: Sequence[int] | None = None,
    ) -> Fit[InfrequentProcess]:
        """Draw from the posterior. ``months`` is as in the model, and the rest as in ``BayesianModel.sample``."""
        settings = given(tune=tune, chains=chains, seed=seed, cores=cores, target_accept=target_accept)
        _require_records(data, months)
        return BayesianModel.sample(self._in(months), data, draws=draws, robust=robust, **settings)

    def _in(self, months: Sequence[int] | None) -> "InfrequentShocks":
        return self if months is None else replace(self, months=months)

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"})

    def condense(self, blocks: PanelBlocks, seed: int, workers: Workers, options: dict[str, Any]) -> Moments:
        measuring = {name: options.pop(name) for name in _MEASURING if name in options}
        return panel_moments(
            blocks, seed=seed, workers=workers, **given(months=self.months) | given(**measuring)
        )

    def remark_on_blocks(self, estimate: Estimate, sample: Panel) -> None:
        has_noise = held(self.fixed).get("sigma_epsilon") != 0
        design = design_of(sample, sample.wide().times)
        said = {caution.code for caution in as_cautions(estimate.cautions)}
        found = as_cautions(payroll_checks.cautions(sample, design, self.months, has_noise))
        estimate.cautions[:0] = [caution for caution in found if caution.code not in said]

    def checks(self, fit: Fit[InfrequentProcess], arrays: PanelArrays) -> list[Check]:
        if self.months is not None:  # the other months are not described
            return []
        check = Check(
            "unchanged_share",
            [Unchanged(horizon) for horizon in sorted({1, *usual_horizons(arrays)[:1]})],
            "How often shocks arrive is read from these shares.",
            otherwise="Free more of the parameters.",
            explained_by=["model_rejected", *payroll_checks.CODES],
        )
        return [check]

    def prepare(self, data: Data) -> Panel | Moments:
        if isinstance(data, PanelBlocks):
            return panel_moments(data, months=self.months, seed=0)
        if not isinstance(data, Moments):
            as_panel(data).require_periods(3, "InfrequentShocks")
            if not np.nanmax(np.nanmax(data.wide().y, axis=1) - np.nanmin(data.wide().y, axis=1)) > 1e-12:
                raise DataError(
                    "Column 'y' never changes for anyone, so there are no shocks. Check the y column."
                )
        return data

    def estimate_gmm(
        self,
        data: Panel | Moments,
        run: Run,
        *,
        starts: int = STARTS,
        start: Mapping[str, float] | None = None,
        cells: bool | None = None,
        winsorize: float | None = None,
        months: Sequence[int] | None = None,
        replicates: int | None = None,
    ) -> Estimate:
        _require_records(data, months)
        options = given(cells=cells, winsorize=winsorize, replicates=replicates)
        return estimate_gmm(self._in(months), data, run, starts, start, **options)

    def estimate_map(
        self,
        data: Panel | Moments,
        run: Run,
        *,
        max_iterations: int = 2000,
        robust: bool = True,
        months: Sequence[int] | None = None,
    ) -> Estimate:
        _require_records(data, months)
        return BayesianModel.estimate_map(
            self._in(months), data, run, max_iterations=max_iterations, robust=robust
        )

    def problem(self, data: Panel | Moments, run: Run) -> Problem[InfrequentProcess]:
        from bayesdyn.infrequent.posterior import problem

        return problem(self, data, run)

    def description(self) -> Description:
        return _DESCRIPTION

    def search_space(self, like: Panel, outline: Outline) -> SearchSpace:
        fixed = held(self.fixed)
        guess = {
            name: size * (outline.growth_sd if IN_UNITS_OF_Y[AT[name]] else 1)
            for name, size in _GUESS.items()
        }
        context = context_of(like, MomentDesign(like.per_year or 1, like.per_year or 1))
        context["level"][:2] = 0.0, outline.level_sd**2
        start = InfrequentProcess(self, {name: (guess | fixed)[name] for name in NAMES}, context)
        limits = {**start.parameter_bounds(), **self.bounds}
        bounds = {name: (limits[name][0], limits[name][1]) for name in NAMES if name not in fixed}
        return SearchSpace(start, bounds, {"mu_phi": 0.1 * outline.growth_sd, "mu_xi": outline.growth_sd})

    def default_priors(self, data: Panel | Moments | None) -> dict[str, Prior]:
        spread = 1.0
        if isinstance(data, Moments):
            spread = units_of(encode(data.frame), data.frame["value"].to_numpy())[AT["sigma_phi"]]
        elif data is not None:
            y, unit = data.wide().y, design_of(data, data.wide().times).unit
            changes = y[:, unit:] - y[:, :-unit]
            spread = (np.nanstd(changes) if np.isfinite(changes).any() else 0.0) or np.nanstd(y)
        priors = {name: Prior("Beta", alpha=1, beta=2) for name in NAMES[:4]}
        # A density that vanishes at zero keeps a shock distinct from no shock.
        for name, mean in {"phi": 0.5, "psi": 1.5, "eta": 2.0, "xi": 1.0, "epsilon": 0.3}.items():
            priors[f"sigma_{name}"] = Prior("Gamma", alpha=2, beta=2 / (mean * spread))
        priors["rho"] = Prior("Beta", alpha=1, beta=1)
        priors |= {
            name: Prior("Normal", mu=0, sigma=size * spread) for name, size in (("mu_phi", 0.5), ("mu_xi", 2))
        }
        misfit = {} if isinstance(data, Panel) else {"misfit": Prior("HalfCauchy", beta=10)}
        return {name: priors[name] for name in NAMES if name not in held(self.fixed)} | misfit

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.infrequent.plots import PLOTS

        return PLOTS

    def findings(self, fit: Fit[InfrequentProcess]) -> list[str]:
        v, sentences = fit.process.params, []
        period = "month" if fit.process._design.year == 12 else "period"
        for shock, name in _SHOCKS.items():
            if v[f"p_{shock}"] > 0:
                mean = f"a mean of {v[f'mu_{shock}']:.3g} and " if f"mu_{shock}" in v else ""
                sentences.append(
                    f"A {name} shock arrives in {v[f'p_{shock}']:.1%} of {period}s, with {mean}a standard deviation "
                    f"of {v[f'sigma_{shock}']:.3g}."
                )
        sentences.append(
            f"Income is unchanged from one {period} to the next {float(fit.process.mass_at_zero()):.0%} of the time."
        )
        if "misfit" in fit.details:
            sentences.append(f"The typical moment is missed by {fit.details['misfit']:.3g} standard errors.")
        return sentences


def _require_records(data: Data, months: Sequence[int] | None) -> None:
    if months is not None and isinstance(data, Moments):
        raise DataError("months can be set for a panel, but these are moments already.")


def danish_baseline() -> InfrequentProcess:
    """Return the baseline of Table 4.1 in Druedahl, Graber and Jørgensen (2021), to its three decimals."""
    return InfrequentShocks().process(
        p_phi=0.146,
        p_psi=0.008,
        p_eta=0.071,
        p_xi=0.206,
        sigma_phi=0.015,
        sigma_psi=0.198,
        sigma_eta=0.646,
        sigma_xi=0.122,
        rho=0.0,
        mu_phi=0.012,
        mu_xi=0.085,
    )
