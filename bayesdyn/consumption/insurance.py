"""Partial insurance: the linear benchmark of Blundell, Pistaferri and Preston (2008)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from bayesdyn.consumption import insurance_process as linear
from bayesdyn.consumption.insurance_process import SHOCKS, InsuranceProcess
from bayesdyn.consumption.kernels import normal_loglik
from bayesdyn.core.bands import flatten
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Run
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.panel import Panel
from bayesdyn.inference import distance
from bayesdyn.inference.bayesian import BayesianModel, Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_COUNT = 10  # households behind a moment


@dataclass(frozen=True, repr=False)
class PartialInsurance(BayesianModel):
    r"""How much of a permanent and of a transitory income shock reaches consumption.

    .. math::

        \Delta y_t = z_t + \Delta(e_t + \theta e_{t-1}), \qquad
        \Delta c_t = \phi z_t + \psi e_t + \xi_t + \Delta u_t

    with a taste shock :math:`\xi` and measurement error :math:`u`. The variances of :math:`z`, :math:`e` and
    :math:`u` change over time, and are tied at the ends of the sample as in the paper.

    Parameters
    ----------
    consumption
        The column of log consumption.
    simple
        Use instead :math:`c_t = \phi \eta_t + \psi e_t + u_t` with a random walk :math:`\eta` and
        :math:`\theta = 0`: the benchmark of Arellano, Blundell and Bonhomme (2017, footnote 42).
    stationary
        Give each shock one variance.
    changes
        Two columns that hold the changes in income and in consumption, if they are not to be taken from levels.
    """

    consumption: str = "c"
    simple: bool = False
    stationary: bool = False
    changes: tuple[str, str] | None = None

    methods = ("md", "map")
    process_type = InsuranceProcess
    default_target_accept = 0.9

    def __post_init__(self) -> None:
        for name in ("simple", "stationary"):
            check_choice(f"value of {name}", getattr(self, name), (False, True))
        if self.changes is not None:
            if isinstance(self.changes, str) or len(self.changes) != 2:
                raise ValueError("changes must name two columns: the changes in income and in consumption.")
            object.__setattr__(self, "changes", tuple(self.changes))
        super().__post_init__()

    def process(self, **params: Any) -> InsuranceProcess:
        """Return an annual process with constant variances.

        It takes ``phi``, ``psi``, ``var_permanent``, ``var_transitory`` and, each 0 if left out, ``var_error``,
        ``theta`` and ``var_taste``.
        """
        names = list(self.default_priors(None))
        for name in params:
            check_choice("parameter", name, names)
        values = {
            name: float(params.get(name, 0 if name in ("var_error", "theta", "var_taste") else np.nan))
            for name in names
        }
        for name, value in values.items():
            if not np.isfinite(value) or (name.startswith("var_") and value < 0):
                raise ValueError(f"Give a finite value for {name}, not negative if it is a variance.")
        context = {
            "step": 1,
            "years": 1.0,
            "span": [1, 10],
            "spread": 0.0,
            "dates": {shock: [1] for shock in SHOCKS},
        }
        return InsuranceProcess(self, {k: [v] if k[4:] in SHOCKS else v for k, v in values.items()}, context)

    def prepare(self, data: Any) -> Panel:
        as_panel(data).require_periods(4 - self.simple - (self.changes is not None), "PartialInsurance")
        return data

    def default_priors(self, data: Panel | None) -> dict[str, Prior]:
        income = consumption = 1.0
        if data is not None:
            halves = np.hsplit(linear.read_changes(self, data, data.step)[1], 2)
            income, consumption = (float(np.nanmean(half**2)) for half in halves)
        share = Prior("Normal", mu=0, sigma=2 * np.sqrt(consumption / income))
        scales = {"permanent": income, "transitory": income, "error": consumption, "taste": consumption}
        priors = {"phi": share, "psi": share, "theta": Prior("Uniform", lower=-1, upper=1)}
        priors |= {f"var_{shock}": Prior("HalfNormal", sigma=scale) for shock, scale in scales.items()}
        return {k: v for k, v in priors.items() if not (self.simple and k in ("theta", "var_taste"))}

    def _setting(self, panel: Panel, run: Run) -> tuple[InsuranceProcess, np.ndarray, dict[str, np.ndarray]]:
        """A process to start from, the changes, and the sharing of variances between dates."""
        dates, changes = linear.read_changes(self, panel, panel.step)
        start: Any = run.start
        if start is None:
            income, consumption = np.hsplit((~np.isnan(changes)).sum(axis=0) >= _LEAST_COUNT, 2)
            if not (consumption[:-1] & consumption[1:]).any() or not (income[:-1] & income[1:]).any():
                raise DataError(
                    f"PartialInsurance needs income and {self.consumption!r} in three periods in a row, for at least "
                    f"{_LEAST_COUNT} people. If the waves are two years apart, keep only those."
                )
            count, index = len(dates), np.arange(len(dates))
            twice = income & np.append(income[1:], False)
            free = {
                "permanent": twice & np.append(False, income[:-1]) & (index >= 2) & (index <= count - 3),
                "transitory": twice & (index <= count - 3),
                "error": consumption & np.append(consumption[1:], False),
            }
            context: dict[str, Any] = {
                "step": panel.step,
                "years": panel.years_per_period,
                "span": [int(dates[0]), int(dates[-1])],
                "spread": float(panel.frame["y"].std()),
                "dates": {
                    k: (dates[:1] if self.stationary or not v.any() else dates[v]).tolist()
                    for k, v in free.items()
                },
            }
            scale = [float(np.nanmean(half**2)) for half in np.hsplit(changes, 2)]
            if not min(scale) > 0:
                raise DataError("Income or consumption never changes, so there is nothing to estimate.")
            guess: dict[str, Any] = {"phi": 0.5, "psi": 0.1, "theta": 0.0, "var_taste": 0.1 * scale[1]}
            guess |= {
                f"var_{k}": np.full(len(v), 0.3 * scale[k == "error"]) for k, v in context["dates"].items()
            }
            start = InsuranceProcess(self, {name: guess[name] for name in self.default_priors(None)}, context)
        return start, changes, linear.sharing(start.context, dates)

    def estimate_md(self, data: Panel, run: Run, *, weights: str | None = None) -> Estimate:
        weights = weights or ("equal" if self.simple else "diagonal")
        check_choice("weights", weights, ("equal", "diagonal"))
        start, changes, shares = self._setting(data, run)
        seen, filled = 1.0 - np.isnan(changes), np.nan_to_num(changes)
        rows, columns = np.nonzero(np.triu(seen.T @ seen >= _LEAST_COUNT))
        counts = (seen.T @ seen)[rows, columns]
        target = (filled.T @ filled)[rows, columns] / counts
        variance = (((filled**2).T @ filled**2)[rows, columns] / counts - target**2) / counts
        root = np.maximum(variance, 1e-300) ** -0.5 if weights == "diagonal" else np.ones(len(target))
        first = flatten(start.label(start.params))
        ends = np.cumsum([value.size for value in start.params.values()])[:-1]

        def unpack(x: np.ndarray) -> dict[str, np.ndarray]:
            parts = zip(start.params.items(), np.split(x, ends, axis=-1), strict=True)
            return {name: part.reshape(x.shape[:-1] + value.shape) for (name, value), part in parts}

        def misses(x: np.ndarray) -> np.ndarray:
            return root * (linear.covariance(unpack(x), shares, self.simple)[rows, columns] - target)

        is_variance, is_theta = first.index.str.startswith("var_"), first.index == "theta"
        bounds = (np.where(is_variance, 0, np.where(is_theta, -1, -np.inf)), np.where(is_theta, 1, np.inf))
        # The moments are polynomials, so complex steps give their derivatives exactly.
        result = optimize.least_squares(
            misses, first.to_numpy(), "cs", bounds, x_scale="jac", ftol=1e-13, xtol=1e-13, gtol=None
        )
        if flat := distance.collinear_parameters(result.jac, list(first.index)):
            raise DataError(
                f"These data cannot tell apart {', '.join(flat)}. Try stationary=True or simple=True."
            )
        estimate = Estimate(
            start.with_params(unpack(result.x)), 2 * result.cost, details={"moments": len(target)}
        )
        if not result.success:
            estimate.problems.append("The search did not converge. Try stationary=True or simple=True.")
        if run.start is None:
            sensitivity = distance.sensitivity(result.jac, np.ones(len(target))) * root / counts
            spread = np.zeros((len(first), len(first)))
            for people in np.array_split(np.arange(len(seen)), 1 + len(seen) * len(target) // 5_000_000):
                products, both = (m[people][:, rows] * m[people][:, columns] for m in (filled, seen))
                influence = (products - both * target) @ sensitivity.T
                spread += influence.T @ influence
            errors = np.sqrt(np.diag(spread))
            on_bound = np.minimum(result.x - bounds[0], bounds[1] - result.x) < 1e-4 * errors
            estimate.se, estimate.flags = unpack(errors), dict.fromkeys(first.index[on_bound], "on its bound")
            estimate.draws = start.stack(
                unpack(np.clip(distance.normal_draws(result.x, spread, run.rng()), *bounds))
            )
            estimate.notes.append(
                f"Fitted with {weights} weights to {len(target)} second moments of the changes, with errors "
                "clustered by household. A change across a gap is not used."
            )
        return estimate

    def problem(self, data: Panel, run: Run) -> Problem:
        import pymc as pm

        from bayesdyn.consumption.ops import NormalLoglik

        start, changes, shares = self._setting(data, run)
        (order, values, seen), priors = linear.by_pattern(changes), self.priors_for(data)
        with pm.Model(coords=start.parameter_coords()) as model:
            params = {
                name: priors[name].build(name, dims=start.parameter_dims().get(name)) for name in start.params
            }
            matrix = linear.covariance(params, shares, self.simple)
            pm.Potential("y", NormalLoglik()(matrix, pm.Data("changes", values), pm.Data("seen", seen))[0])
        first, back = {k: v for k, v in start.params.items() if k not in self.priors}, np.argsort(order)

        def pointwise(process: InsuranceProcess) -> np.ndarray:
            return normal_loglik(linear.covariance(process.params, shares, self.simple), values, seen)[2][
                back
            ]

        return Problem(model, start, [first], pointwise=pointwise)

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.consumption import plots

        return {"variances": plots.variances, "covariances": plots.covariances}

    def findings(self, fit: Fit) -> list[str]:
        from bayesdyn.core.plotting import figures_in_words

        phi, psi = figures_in_words(fit, lambda p: [p.params["phi"], p.params["psi"]])
        return [
            f"Consumption takes a share {phi} of a permanent shock to income, and {psi} of a transitory one."
        ]
