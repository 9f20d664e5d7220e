"""The specification of the infrequent-shocks model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Run
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.infrequent.design import design_of
from bayesdyn.infrequent.empirical import panel_moments
from bayesdyn.infrequent.formulas import encode
from bayesdyn.infrequent.gmm import STARTS, estimate_gmm
from bayesdyn.infrequent.parameters import AT, LOWER, NAMES, UPPER, checked, held
from bayesdyn.infrequent.process import InfrequentProcess
from bayesdyn.infrequent.search import units_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURING = ("cells", "winsorize", "months", "replicates")
_SHOCKS = {"phi": "permanent", "psi": "persistent", "eta": "mean-zero transitory", "xi": "second transitory"}


@dataclass(frozen=True, repr=False)
class InfrequentShocks(BayesianModel):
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
    priors
        Replacements for default priors, by name.
    """

    fixed: Mapping[str, float | None] = field(default_factory=dict, hash=False)
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict, hash=False)

    methods: ClassVar[tuple[str, ...]] = ("gmm", "map")
    process_type: ClassVar[type[InfrequentProcess]] = InfrequentProcess
    default_target_accept: ClassVar[float] = 0.9
    default_tune: ClassVar[int] = 300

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
        super().__post_init__()

    def process(self, **params: Any) -> InfrequentProcess:
        """Return the monthly process with the given values. Those of a shock whose probability is 0 may be omitted."""
        given = {name: checked(name, value) for name, value in params.items()}
        for name, value in given.items():
            if self.fixed.get(name) not in (None, value):
                raise ValueError(
                    f"{name} is fixed at {self.fixed[name]:g} in this model, so it cannot be {value:g}."
                )
        values = held({**self.fixed, **given})
        if missing := [name for name in NAMES if name not in values]:
            raise ValueError(f"Give a value for {', '.join(missing)}.")
        return InfrequentProcess(self, {name: values[name] for name in NAMES})

    def condense(self, blocks: PanelBlocks, seed: int, workers: Any, options: dict[str, Any]) -> Moments:
        measuring = {name: options.pop(name) for name in _MEASURING if name in options}
        given = {name: value for name, value in measuring.items() if value is not None}
        return panel_moments(blocks, seed=seed, workers=workers, **given)

    def prepare(self, data: Any) -> Panel | Moments:
        if isinstance(data, PanelBlocks):
            return panel_moments(data, seed=0)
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
        options = {"cells": cells, "winsorize": winsorize, "months": months, "replicates": replicates}
        return estimate_gmm(
            self, data, run, starts, start, **{k: v for k, v in options.items() if v is not None}
        )

    def problem(self, data: Any, run: Run) -> Problem:
        from bayesdyn.infrequent.posterior import problem

        return problem(self, data, run)

    def replicate_data(self, fit: Fit, kind: str, rng: np.random.Generator) -> Any:
        if not isinstance(fit.data, Moments):
            return super().replicate_data(fit, kind, rng)
        if kind != "people" or fit.data.replicates is None:
            raise DataError(
                "A fit of moments is bootstrapped with kind='people', from their replicates. Read them with "
                "read_moments(replicates=), or fit the model to a Panel."
            )
        return Moments(fit.data.frame.assign(value=rng.choice(fit.data.replicates)), fit.data.replicates)

    def default_priors(self, data: Any) -> dict[str, Prior]:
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

    def findings(self, fit: Fit) -> list[str]:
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
