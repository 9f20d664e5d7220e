"""The specification of the nonlinear earnings process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Run
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.nonlinear import em, law, posterior
from bayesdyn.nonlinear.layout import Spells
from bayesdyn.nonlinear.process import NonlinearProcess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_GRID_VARIANCE = 0.15  # as a share of the variance of the persistent shock
_MAX_TIED = 0.25


@dataclass(frozen=True, repr=False)
class NonlinearPersistence(BayesianModel):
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
        Only ``method="em"`` estimates it, and is then the default.
    nodes
        The size of the grid on which eta is integrated out (8 to 512).
    priors
        Replacements for default priors, by name. ``print(model)`` lists the names.
    """

    degree: int = 3
    age_degree: int = 2
    quantiles: int = 11
    individual_effect: bool = False
    nodes: int = field(default=64, kw_only=True)

    methods = ("map", "em")
    process_type = NonlinearProcess
    default_tune, default_chains = 150, 2

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, 6)
        check_count("age_degree", self.age_degree, 0, 4)
        check_count("quantiles", self.quantiles, 3, 49)
        check_count("nodes", self.nodes, 8, 512)
        check_choice("individual_effect", self.individual_effect, (False, True))
        if self.individual_effect:
            object.__setattr__(self, "methods", ("em", "map"))
        super().__post_init__()

    def process(  # type: ignore[override]
        self,
        *,
        y_mean: float = 0.0,
        y_sd: float = 1.0,
        ages: tuple[float, float] = (25, 60),
        age_mean: float | None = None,
        age_sd: float | None = None,
        step: int = 1,
        **params: Any,
    ) -> NonlinearProcess:
        """Return the process with the given coefficients, in the paper's form or in that of a posterior.

        Parameters
        ----------
        y_mean, y_sd, age_mean, age_sd
            The constants that standardise eta and age in the basis. Those of age default to the moments of a
            uniform distribution over ``ages``.
        ages, step
            The youngest and oldest age, and the years in a period.
        **params
            ``transition`` (term, knot), with the degree in age changing fastest along the terms; ``initial``
            and ``epsilon`` (age term, knot); and ``transition_tails``, ``initial_tails`` and ``epsilon_tails``,
            each a lower and an upper rate. With an individual effect, also ``effect`` and ``effect_tails``.
            Or the parameters of a fit by MAP, under their names.
        """
        low, high = map(float, ages)
        if not (y_sd > 0 and low + check_count("step", step, 1) <= high and (age_sd is None or age_sd > 0)):
            raise ValueError("y_sd and age_sd must be positive, and ages must span at least one step.")
        context = {
            "form": "gaps" if "transition_median" in params and not self.individual_effect else "series",
            "y_mean": float(y_mean),
            "y_sd": float(y_sd),
            "bounds": [-8.0, 8.0],
            "has_age": True,
            "age_degree": self.age_degree,
            "age_mean": (low + high) / 2 if age_mean is None else float(age_mean),
            "age_sd": (high - low) / 12**0.5 if age_sd is None else float(age_sd),
            "ages": [low, high],
            "step": step,
            "years": float(step),
            "cohorts": [[low, (high - low) // step + 1, 1]],
        }
        degrees = {"initial": 0, "transition": self.degree, "epsilon": 0}
        degrees |= {"effect": law.EFFECT_DEGREE} if self.individual_effect else {}
        shapes: dict[str, tuple[int, ...]] = {}
        for block, degree in degrees.items():
            shapes |= {block: ((degree + 1) * (self.age_degree + 1), self.quantiles), f"{block}_tails": (2,)}
        if context["form"] == "gaps":
            shapes = {
                name: value.shape for name, value in posterior.prior_centre(self, context).params.items()
            }
        for name in params:
            check_choice("parameter", name, shapes)
        for name, shape in shapes.items():
            value = np.asarray(params.get(name, np.nan), dtype=float)
            if (
                value.shape != shape
                or not np.isfinite(value).all()
                or (name.endswith("tails") and value.min() <= 0)
            ):
                kind = "positive" if name.endswith("tails") else "finite"
                raise ValueError(f"{name} must be given, as {kind} numbers of shape {shape}.")
        return NonlinearProcess(self, {name: params[name] for name in shapes}, context)

    def prepare(self, data: Any) -> Panel:
        panel = as_panel(data)
        panel.require_periods(5 if self.individual_effect else 3, "NonlinearPersistence")
        pairs, least = len(panel) - panel.n_people, max(5 * self.quantiles, 10 * (self.degree + 1))
        if pairs < least or panel.n_people < 10:
            raise DataError(
                f"NonlinearPersistence needs at least 10 people and {least} repeated observations; the panel "
                f"has {panel.n_people} and {pairs}. Use more data, or a lower degree and fewer quantiles."
            )
        return panel

    def default_priors(self, data: Panel | None) -> dict[str, Prior]:
        if data is None:
            return posterior.default_priors(self.degree, self.age_degree, self.quantiles, 0.0, 1.0)
        return self._priors_in(law.make_context(data, "gaps", self.age_degree))

    def _priors_in(self, context: Mapping[str, Any]) -> dict[str, Prior]:
        scale = (context["y_mean"], context["y_sd"])
        return posterior.default_priors(self.degree, context["age_degree"], self.quantiles, *scale)

    def estimate_em(
        self, data: Panel, run: Run, *, starts: int = 3, iterations: int = 500, sweeps: int = 20
    ) -> Estimate:
        counts = {"starts": starts, "iterations": iterations, "sweeps": sweeps}
        estimate = em.fit_em(self, data, run, *(check_count(k, v, 1, 100_000) for k, v in counts.items()))
        _check_data(estimate, data)
        return estimate

    def problem(self, data: Panel, run: Run) -> Problem:
        if self.individual_effect:
            raise ValueError(
                "With individual_effect=True only method='em' is available; bootstrap it for bands."
            )
        context = law.make_context(data, "gaps", self.age_degree) if run.start is None else run.start.context
        template, spells = posterior.prior_centre(self, context), Spells(data, context)
        # A replaced prior may rule the default start out; PyMC then picks one.
        start = {k: v for k, v in template.params.items() if k not in self.priors}

        def finish(estimate: Estimate) -> None:
            estimate.details["loglik"] = float(estimate.process._chain.loglik(spells).sum())  # type: ignore[attr-defined]
            _check_grid(estimate)
            _check_data(estimate, data)

        return Problem(
            posterior.build_model(template, self._priors_in(context) | dict(self.priors), spells),
            template,
            [start if run.start is None else run.start.params],
            pointwise=lambda process: process._chain.loglik(spells),
            finish=finish,
            spread=True,
        )

    def key_quantities(self, process: NonlinearProcess) -> Mapping[str, xr.DataArray]:
        return {"persistence": process.persistence().drop_vars("eta")}

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.nonlinear.plots import PLOTS

        return PLOTS

    def findings(self, fit: Fit) -> list[str]:
        from bayesdyn.nonlinear.plots import findings

        return findings(fit)


def _check_grid(estimate: Estimate) -> None:
    """Projecting on a grid of spacing h adds a variance of h^2 / 6 to each shock, which must stay minor."""
    process: Any = estimate.process
    centre, grid = process.context["y_mean"], process._chain.grid
    variance = process.quantiles(eta=centre, tau=(np.arange(400) + 0.5) / 400).var().item()
    share = np.diff(grid).min() ** 2 / 6 / variance
    if share > _MAX_GRID_VARIANCE:
        estimate.problems.append(
            f"The grid is too coarse for persistent shocks this small: it adds {share:.0%} to their variance. "
            f"Raise nodes from {len(grid)}, or use method='em'."
        )


def _check_data(estimate: Estimate, panel: Panel) -> None:
    changes = np.diff(panel.frame["y"].to_numpy())[np.diff(panel.person_index) == 0]
    if (tied := np.mean(changes == 0)) > _MAX_TIED:
        estimate.problems.append(
            f"{tied:.0%} of changes in y are exactly zero, which continuous shocks cannot produce. "
            "InfrequentShocks is made for such data."
        )
    if not panel.has_age:
        estimate.notes.append("The panel has no age, so nothing depends on it.")
