"""Earnings, consumption and assets together."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayesdyn.consumption import basis, errors
from bayesdyn.consumption.households import HouseholdFilter, Households, read_by_row
from bayesdyn.core.process import LifeCycle, Process
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.context import disclosed_context
from bayesdyn.nonlinear.process import NonlinearProcess, as_ranks
from bayesdyn.nonlinear.quantile_functions import quantile_of
from bayesdyn.nonlinear.simulation import as_panel_like, draw_paths
from bayesdyn.nonlinear.spells import Spells

PREFIX = "earnings_"


class ConsumptionProcess(Process):
    r"""Earnings with rules for log consumption, :math:`c = g(a, \eta, \varepsilon, age, \xi) + \nu`, and assets.

    The parameters of the earnings process are among its own, under the prefix ``earnings_``, so that each
    draw of a fit has its own.
    """

    context: basis.ConsumptionContext  # type: ignore[assignment]

    @cached_property
    def earnings(self) -> NonlinearProcess:
        """The earnings process."""
        params = {k.removeprefix(PREFIX): v for k, v in self.params.items() if k.startswith(PREFIX)}
        return NonlinearProcess(self.model.earnings.model, params, self.context["earnings"])

    def response(self, to: str = "eta") -> xr.DataArray:
        r"""Return :math:`E[\partial g / \partial \eta]`, the average response of consumption, by assets and age.

        One minus the response to eta measures insurance against persistent shocks. ``to`` may also be
        ``"epsilon"``, ``"assets"`` or, with habits, ``"habit"``, which is last period's consumption; the others are
        then the responses on impact. The average is over the sample's distribution of eta, epsilon and xi, in periods
        with earnings, and the result is by ``tau_assets`` and ``tau_age``, the percentiles 1/12, ..., 11/12.
        """
        context = self.context
        check_choice("response", to, ("eta", "epsilon", "assets", *["habit"] * context.get("habits", False)))
        # The rule is linear in six terms, so their means stand for the whole distribution of eta and epsilon.
        steps = 1e-4 * np.array([to == "eta", to == "epsilon"]) / context["scales"]["y"][1]
        terms = (
            (self._mean_terms(*steps) - self._mean_terms(*-steps)) / 2e-4
            if steps.any()
            else self._mean_terms(0, 0)
        )
        eta, epsilon, to_terms = basis.anchors(context)
        return basis.by_percentile(
            context,
            "consumption",
            self.params["consumption"],
            terms @ to_terms,
            {"assets": "a", "habit": "habit"}.get(to),
            eta=eta,
            epsilon=epsilon,
            habit=context["scales"]["c"][0],
            xi=self.mean_xi,
        )

    @property
    def mean_xi(self) -> float | None:
        """The mean of the household effect, if there is one."""
        return float(self.params.get("xi_mean", 0)) if self.model.heterogeneity else None

    @cached_property
    def _latent_points(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each volatility: the shares of people at the nodes, eta there, and evenly likely values of epsilon."""
        context = self.context
        points = []
        for share, functions in self.earnings.functions.by_volatility():
            chain = Chain(functions, len(self.earnings.on_grid.grid))
            probabilities, shift = chain.in_sample()
            epsilon = functions.quantile("epsilon", knot_ranks(99), context["scales"]["age"][0])
            z = basis.standardised(context, "eta", chain.grid[:, None] + shift, False)
            e = basis.standardised(context, "epsilon", epsilon - epsilon.mean(), False)
            points.append((share * probabilities, z, e))
        return points

    def _mean_terms(self, z_step: float, e_step: float) -> np.ndarray:
        means = [
            shares @ basis.latent_terms(self.context, z + z_step, e + e_step).mean(axis=1)
            for shares, z, e in self._latent_points
        ]
        return np.sum(means, axis=0)

    def impulse_response(
        self,
        tau_init: ArrayLike = (0.1, 0.5, 0.9),
        tau_shock: ArrayLike = (0.1, 0.9),
        age: float | None = None,
        periods: int | None = None,
        *,
        tau_assets: float | None = None,
        budget: str = "estimated",
        levels: tuple[float, float, float] | None = None,
        interest: float = 0.03,
        n: int = 20_000,
        seed: int = 0,
    ) -> xr.DataArray:
        """Return the effect of one persistent shock on later medians, against a shock of rank 1/2.

        The household has earnings throughout, no individual effect, and the median volatility.

        Parameters
        ----------
        tau_init, tau_shock, age, periods
            As in the earnings process's ``impulse_response``.
        tau_assets
            The rank of assets a period before the shock, given eta and age. By default it is drawn.
        budget
            ``"estimated"`` moves assets by the fitted rule; ``"linear"`` by :math:`A' = (1 + r) A + Y - C`,
            with assets kept above the lowest value that the rules take.
        levels, interest
            For the linear budget, since the data may be residuals: the earnings and consumption over a period,
            and the assets, of a household whose three logs are at their means; and :math:`r` for a period.
        n, seed
            Households to simulate. All cases share their random numbers.

        Returns
        -------
        xarray.DataArray
            Log points by ``variable`` (earnings, consumption), ``tau_init``, ``tau_shock`` and ``age``.
        """
        check_choice("budget", budget, ("estimated", "linear"))
        if budget == "linear" and (
            levels is None or np.shape(levels) != (3,) or not np.all(np.greater(levels, 0))
        ):
            raise ValueError("A linear budget needs levels=(earnings, consumption, assets), all positive.")
        earnings = self.earnings
        functions = earnings.functions
        years = self.context["earnings"]["years"]
        response = earnings.impulse_response(tau_init, tau_shock, age, periods)
        ages = response["age"].to_numpy()
        shocks = np.append(response["tau_shock"], 0.5)[:, None]
        rng = np.random.default_rng(seed)
        n = check_count("n", n, 10, 1_000_000)
        start = earnings.on_grid.quantiles(
            earnings.on_grid.in_sample(near=ages[0] - years)[0], response["tau_init"].values
        )
        rank = rng.random(n) if tau_assets is None else as_ranks("tau_assets", tau_assets).item()
        state = start[:, None, None]
        now = ages[0] - years
        a, xi = self._enter(state + functions.shift(now), now, rank, rng.random(n))
        medians = []
        c = None
        for period in range(len(ages) + 1):
            if period:
                now = ages[period - 1]
                state = functions.clip(
                    functions.quantile("transition", shocks if period == 1 else rng.random(n), now, state)
                )
            eta = state + functions.shift(now)
            epsilon = functions.quantile("epsilon", rng.random(n), now) - functions.shift(now)
            c, following = self._choose(
                xi, c, rng.standard_normal((2, n)), a=a, eta=eta, epsilon=epsilon, y=eta + epsilon, age=now
            )
            a = (
                following
                if levels is None or budget == "estimated"
                else self._save(a, c, eta + epsilon, levels, interest)
            )
            medians.append(np.median(c, axis=-1))
        paths = np.stack(medians[1:], axis=-1)
        both = [response, response.copy(data=paths[:, :-1] - paths[:, -1:])]
        return xr.concat(both, "variable").assign_coords(variable=["earnings", "consumption"])

    def _enter(
        self, eta: Any, age: Any, rank: Any, xi_rank: np.ndarray, effect: Any = 0.0
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Assets on entry and the household effect, from their ranks."""
        params = self.params
        terms = basis.basis(self.context, "initial_assets", eta=eta, age=age, effect=effect)
        fitted = terms @ params["initial_assets"]
        if "initial_assets_tails" in params:
            a = quantile_of(np.sort(fitted, axis=-1), params["initial_assets_tails"], rank)
        else:
            a = self._held(fitted + errors.from_normal(params, "initial_assets", ndtri(rank)), "a")
        if "xi_slope" in params:
            return a, basis.xi_mean(self.context, params["xi_slope"], a=a, eta=eta, age=age) + ndtri(xi_rank)
        if "xi" not in params:
            return a, None
        knots = basis.basis(self.context, "xi", a=a, eta=eta, age=age) @ params["xi"]
        return a, quantile_of(np.sort(knots, axis=-1), params["xi_tails"], xi_rank)

    def _held(self, values: np.ndarray, name: str) -> np.ndarray:
        mean, sd = self.context["scales"][name]
        return np.clip(values, mean - basis.BOUND * sd, mean + basis.BOUND * sd)

    def _choose(self, xi: Any, last: Any, noise: np.ndarray, **values: Any) -> tuple[np.ndarray, np.ndarray]:
        """Consumption now and assets next period, given the ``last`` consumption, which is None on entry."""

        def rule(name: str, score: np.ndarray, **more: Any) -> np.ndarray:
            fitted = basis.basis(self.context, name, xi, **values | more) @ self.params[name]
            return fitted + errors.from_normal(self.params, name, score)

        spending = "initial_consumption" if last is None and self.model.habits else "consumption"
        c = self._held(rule(spending, noise[0], habit=last), "c")
        later = values["age"] + self.context["earnings"]["years"]
        return c, self._held(rule("assets", noise[1], c=c, age=later), "a")

    def _save(self, a: Any, c: Any, y: Any, levels: Sequence[float], interest: float) -> np.ndarray:
        """Log assets next period under the linear budget."""
        scales = self.context["scales"]
        earned, spent, held = (
            k * np.exp(x - scales[name][0]) for k, x, name in zip(levels, (y, c, a), "yca", strict=True)
        )
        floor = np.exp(-basis.BOUND * scales["a"][1])
        return scales["a"][0] + np.log(
            np.maximum(((1 + interest) * held + earned - spent) / levels[2], floor)
        )

    def outcome(self) -> str | None:
        if "xi" in self.params:  # EM's, which cannot be integrated out
            return None
        return f"{self.earnings.outcome()}, {self.model.consumption} and {self.model.assets}"

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self.scorer(panel)(self)

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        households = Households(panel, self.model.columns, self.context)
        return lambda process: HouseholdFilter(households, process.earnings).loglik(process.params)[
            : panel.n_people
        ]

    def forecast_paths(self, panel: Panel, horizon: int, draws: int, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError(
            "Consumption does not forecast. Its earnings process does: use process.earnings."
        )

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        context = self.context.copy()
        context["earnings"] = disclosed_context(context["earnings"], min_cell)
        # A percentile is some household's own value, or lies next to one.
        context["percentiles"] = {
            name: rounded_to_spread(values, context["scales"][name][1])
            for name, values in context["percentiles"].items()
        }
        return type(self)(self.model, self.params, context)

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        return {
            name: (0.0, np.inf) for name in self.params if name.endswith(("_tails", "_sd", "_scale", "_df"))
        }

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        return self.earnings.blank_panel(n, periods, rng)

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        return self.earnings.life_cycle(n, rng)

    def life_cycle_cautions(self) -> list[str]:
        return self.earnings.life_cycle_cautions()

    def draw_rows(self, spells: Spells, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Simulate ``eta``, ``y``, ``c`` and ``a`` in each spell row."""
        paths = draw_paths(self.earnings.functions, spells, rng)
        first = spells.bounds[:-1]
        lengths = spells.lengths
        state = {
            "eta": paths.eta,
            "epsilon": np.where(paths.out, 0, paths.epsilon),
            "y": np.where(paths.out, self.context["scales"]["y"][0], paths.y),
            "age": spells.age,
            "out": paths.out,
            "effect": paths.effect,
        }
        ranks = rng.random((2, len(first)))
        assets, xi = self._enter(paths.eta[first], spells.age[first], ranks[0], ranks[1], paths.effect[first])
        c, a = np.empty((2, len(paths.eta)))
        for period in range(lengths.max()):
            here = lengths > period
            rows = first[here] + period
            a[rows] = assets[here]
            c[rows], assets[here] = self._choose(
                None if xi is None else xi[here],
                c[rows - 1] if period else None,
                rng.standard_normal((2, len(rows))),
                a=a[rows],
                **{name: values[rows] for name, values in state.items()},
            )
        return {"eta": paths.eta, "y": paths.y, "c": c, "a": a}

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        spells = Spells(like, self.context["earnings"])
        drawn = self.draw_rows(spells, rng)
        columns = {}
        for name, values in zip(self.model.columns, (drawn["c"], drawn["a"]), strict=True):
            if has_column(like, name):  # whose gaps are then copied
                columns[str(like.column(name).name)] = values + 0 * read_by_row(like, name, spells)
            else:
                columns[name] = values
        return as_panel_like(like, spells, drawn["y"], eta=drawn["eta"], **columns)

    def reported(self) -> Mapping[str, xr.DataArray]:
        own = self.label({k: v for k, v in self.params.items() if not k.startswith(PREFIX)})
        return {str(name): value for name, value in own.items()}

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        dims = {PREFIX + name: value for name, value in self.earnings.parameter_dims().items()}
        for rule in basis.DEGREES:
            dims[rule] = (f"{rule}_term", "rank") if f"{rule}_tails" in self.params else (f"{rule}_term",)
            dims[f"{rule}_tails"] = dims[f"{rule}_errors_tails"] = ("tail",)
            dims[f"{rule}_errors"] = ("rank",)
        return dims | {"xi_slope": ("xi_variable",)}

    def parameter_coords(self) -> Mapping[str, Sequence[Any] | np.ndarray]:
        terms = {
            f"{rule}_term": basis.term_names(self.context, rule, self.model.heterogeneity)
            for rule in basis.DEGREES
        }
        return {
            **self.earnings.parameter_coords(),
            **terms,
            "rank": basis.RANKS,
            "xi_variable": list(basis.degrees(self.context, "xi")),
        }


def rounded_to_spread(values: Sequence[float], sd: float) -> list[float]:
    """Round to the power of ten that is between 1% and 10% of a standard deviation."""
    return np.round(values, 1 - int(np.floor(np.log10(sd)))).tolist()


def has_column(panel: Panel, name: str) -> bool:
    """Whether a panel has a column, in any letter case."""
    return any(str(column).casefold() == name.casefold() for column in panel.frame)


def like_column(like: Panel, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Name simulated values, given by row, as in the panel, and give them its gaps if it has the column."""
    if not has_column(like, name):
        return {name: values}
    column = like.column(name)
    return {
        str(column.name): np.where(np.isfinite(column.to_numpy(dtype=float, na_value=np.nan)), values, np.nan)
    }
