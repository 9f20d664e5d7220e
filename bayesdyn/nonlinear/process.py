"""The nonlinear earnings process and the questions it answers."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.caution import Caution
from bayesdyn.core.covariates import require_enough_people
from bayesdyn.core.process import LifeCycle, Process, as_panel
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.nonlinear import covariates, impulses, nonemployment, simulation, traits
from bayesdyn.nonlinear.chain import Chain, Smoothed
from bayesdyn.nonlinear.context import NonlinearContext, covariate_names, disclosed_context
from bayesdyn.nonlinear.quantile_functions import (
    EFFECT_DEGREE,
    SHAPE_ORDERS,
    QuantileFunctions,
    density_of,
    term_names,
)
from bayesdyn.nonlinear.spells import Spells

type At = Mapping[str, Any] | None

RANKS = knot_ranks(11)
_MOST_DEVIATIONS = 4  # of a trait
_LEAST_VOLATILITY = 0.2  # that a chain should remember
_LEAST_LEVEL = 1e-4
_SERIES_NODES = 128
_PAPERS_SHOCK_AGE = 37.0


def as_ranks(name: str, values: ArrayLike) -> np.ndarray:
    """Return an argument as an array of ranks, or raise."""
    ranks = np.atleast_1d(np.asarray(values, dtype=float))
    if ranks.ndim != 1 or not ((ranks > 0) & (ranks < 1)).all():
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {values!r}.")
    return ranks


class NonlinearProcess(Process):
    r"""Earnings :math:`y_t = \eta_t + \varepsilon_t`, with :math:`\eta_t = Q(\eta_{t-1}, age_t, u_t)`.

    The shock :math:`u_t` is uniform, and :math:`\varepsilon_t` has mean zero and is independent over time.
    Where a method takes ``eta`` and ``age``, they default to the percentiles 1/12, ..., 11/12 of past eta in
    the sample (dimension ``tau_init``) and to its mean age. Where it takes ``at``, that gives values of the
    covariates, as in ``{"recession": 1}``, or of ``"volatility"`` or ``"propensity"``, in standard deviations from
    the median person's. The rest are at their means, and the percentiles of eta stay those of the whole sample.
    """

    context: NonlinearContext  # type: ignore[assignment]
    #: The covariates of its cohort, where they are not at their means.
    cohort_covariates: Mapping[str, Any] = {}

    @cached_property
    def functions(self) -> QuantileFunctions:
        """The quantile functions, as arrays."""
        return QuantileFunctions(self.params, self.context, self.model.degree, self.model.quantiles)

    @cached_property
    def on_grid(self) -> Chain:
        """The process on the grid of its likelihood: the one it was fitted on, or for the series form a fine one."""
        least = 0 if self.context["form"] == "gaps" else _SERIES_NODES
        return Chain(self.functions, max(self.model.nodes, least))

    @cached_property
    def _percentiles(self) -> np.ndarray:
        probabilities, shift = self.on_grid.in_sample(lagged=True)
        return self.on_grid.quantiles(probabilities, RANKS) + shift

    def _age(self, age: float | None) -> float:
        low, high = self.context["ages"]
        if age is not None and not self.context["has_age"]:
            raise ValueError("This process was fitted without age, so age= has no meaning.")
        if age is not None and not low <= age <= high:
            raise ValueError(f"age={age!r} is outside the ages of this process, {low:g} to {high:g}.")
        return self.context["age_mean"] if age is None else float(age)

    def _rows(self, eta: ArrayLike | None) -> tuple[np.ndarray, str, dict[str, Any]]:
        if eta is None:
            return self._percentiles, "tau_init", {"tau_init": RANKS, "eta": ("tau_init", self._percentiles)}
        values = np.atleast_1d(np.asarray(eta, dtype=float))
        if values.ndim != 1 or not np.isfinite(values).all():
            raise ValueError("eta must be a number or a list of finite numbers.")
        return values, "eta", {"eta": values}

    def _given(self, at: At) -> QuantileFunctions:
        """The functions at a user's values of the covariates and the traits."""
        values = dict(at or {})
        own = [name for name in ("volatility", "propensity") if f"{name}_nodes" in self.context]
        known = [*self.context.get("roles", ()), *own]
        for name, value in values.items():
            if not known:
                raise ValueError(
                    "This process has no covariates, own volatility or long spells, so at= has no meaning."
                )
            check_choice("name in at:", name, known)
            if np.ndim(value) or pd.isna(value) or value in (np.inf, -np.inf):
                raise ValueError(f"at takes one value for each name, and {name} is {value!r}.")
            if name in own and (isinstance(value, str) or abs(value) > _MOST_DEVIATIONS):
                raise ValueError(
                    f"{name} counts standard deviations from the median, at most {_MOST_DEVIATIONS}, not {value!r}."
                )
        given: dict[str, Any] = {name: float(values.pop(name)) for name in own if name in values}
        if values:
            given["covariates"] = covariates.terms_given(self.context, values)
        return self.functions.given(**given)

    def _next(self, eta: np.ndarray, age: float, tau: ArrayLike, at: At = None) -> np.ndarray:
        """Quantiles (..., tau) of eta at ``age``, given eta a period before."""
        functions = self._given(at)
        before, now = functions.shift(np.array([age - self.context["years"], age]))
        return functions.quantile("transition", tau, age, eta[..., None] - before) + now

    def _spread(
        self,
        name: str,
        eta: ArrayLike | None,
        age: float | None,
        at: At,
        taus: list[float],
        fn: Callable[..., np.ndarray],
    ) -> xr.DataArray:
        values, dim, coords = self._rows(eta)
        return xr.DataArray(
            fn(*self._next(values, self._age(age), as_ranks("tau", taus), at).T), coords, dim, name
        )

    def quantiles(
        self, eta: ArrayLike | None = None, age: float | None = None, tau: ArrayLike = RANKS, *, at: At = None
    ) -> xr.DataArray:
        r"""Return :math:`Q(\eta, age, \tau)`, the quantiles of eta given its value a period before."""
        values, dim, coords = self._rows(eta)
        tau = as_ranks("tau", tau)
        result = self._next(values, self._age(age), tau, at)
        return xr.DataArray(result, coords | {"tau_shock": tau}, (dim, "tau_shock"), "quantile")

    def persistence(
        self, eta: ArrayLike | None = None, age: float | None = None, *, at: At = None
    ) -> xr.DataArray:
        r"""Return :math:`\partial Q(\eta, age, \tau) / \partial \eta` at :math:`\tau` = 1/12, ..., 11/12.

        It is the weight of past eta in present eta after a shock of rank :math:`\tau` (``tau_shock``), and
        is the same everywhere in a linear process. With own volatility it is that of the median person,
        unless ``at`` names another, and the shock is ranked among her own.
        """
        values, dim, coords = self._rows(eta)
        step = 1e-5 * self.context["y_sd"]
        above, below = self._next(np.stack([values + step, values - step]), self._age(age), RANKS, at)
        slopes = (above - below) / (2 * step)
        return xr.DataArray(slopes, coords | {"tau_shock": RANKS}, (dim, "tau_shock"), "persistence")

    def dispersion(
        self, eta: ArrayLike | None = None, age: float | None = None, tau: float = 11 / 12, *, at: At = None
    ) -> xr.DataArray:
        r"""Return the conditional dispersion :math:`Q(\tau) - Q(1 - \tau)`."""
        return self._spread("dispersion", eta, age, at, [tau, 1 - tau], lambda high, low: abs(high - low))

    def skewness(
        self, eta: ArrayLike | None = None, age: float | None = None, tau: float = 11 / 12, *, at: At = None
    ) -> xr.DataArray:
        r"""Return the conditional skewness :math:`(Q(\tau) + Q(1-\tau) - 2Q(1/2)) / (Q(\tau) - Q(1-\tau))`."""
        return self._spread(
            "skewness", eta, age, at, [tau, 1 - tau, 0.5], lambda a, b, m: (a + b - 2 * m) / abs(a - b)
        )

    def kurtosis(
        self,
        eta: ArrayLike | None = None,
        age: float | None = None,
        tau: float = 0.75,
        alpha: float = 0.025,
        *,
        at: At = None,
    ) -> xr.DataArray:
        r"""Return the conditional kurtosis :math:`(Q(1-\alpha) - Q(\alpha)) / (Q(\tau) - Q(1-\tau))`.

        The defaults give Crow and Siddiqui's measure, which is 2.91 for a normal.
        """
        taus = [1 - alpha, alpha, tau, 1 - tau]
        return self._spread("kurtosis", eta, age, at, taus, lambda a, b, c, d: abs((a - b) / (c - d)))

    def density(self, x: ArrayLike | None = None, age: float | None = None, *, at: At = None) -> xr.DataArray:
        """Return the marginal densities of eta and epsilon, by ``component`` and ``x``, at one age.

        They are those of people of every volatility, unless ``at`` names one.
        """
        age = self._age(age)
        context = self.context
        functions = self._given(at)
        chain = Chain(functions, len(self.on_grid.grid)) if at else self.on_grid
        if x is None:
            reach = abs(context["y_mean"]) + 5 * context["y_sd"]
            x = np.linspace(-reach, reach, 1 + 2 * int(np.clip(100 * reach / context["y_sd"], 500, 20_000)))
        points = np.atleast_1d(np.asarray(x, dtype=float))
        probabilities, shift = chain.in_sample(near=age if context["has_age"] else None)
        eta = np.interp(points - shift, chain.grid, probabilities / np.diff(chain.edges), left=0, right=0)
        epsilon = sum(
            share * density_of(own.knots("epsilon", age), own.rates("epsilon"), points + functions.shift(age))
            for share, own in functions.by_volatility()
        )
        return xr.DataArray([eta, epsilon], {"component": ["eta", "epsilon"], "x": points}, name="density")

    def volatility(self) -> xr.DataArray:
        """Return, for each ``shock``, the s.d. over people of the log of their own scale; 0 without own volatility."""
        values = [abs(float(self.params.get(name, 0))) for name in traits.OF_SHOCKS]
        return xr.DataArray(values, {"shock": ["persistent", "transitory"]}, name="volatility")

    def nonemployment(
        self, eta: ArrayLike | None = None, age: float | None = None, *, at: At = None
    ) -> xr.DataArray:
        r"""Return the chance of a period without earnings, by ``eta`` in that period and ``was_out`` in the last.

        .. math:: \Lambda(b_0 + b_1 \eta + b_2 age + b_3 \eta \, age + b_4 \, was\_out)

        with :math:`\Lambda` logistic, and eta and age standardised. By default ``eta`` is at its percentiles
        1/12, ..., 11/12, which are the coordinate ``tau_init``. With long spells the log odds also have a term in
        her own propensity, which is the median's unless ``at`` gives it.
        """
        self._require_nonemployment()
        values, _, coords = self._rows(eta)
        age = self._age(age)
        was_out = np.array([False, True])
        functions = self._given(at)
        chances = nonemployment.chance(functions, values[:, None] - functions.shift(age), age, was_out)
        result = xr.DataArray(chances, {"eta": values, "was_out": was_out}, name="nonemployment")
        return result.assign_coords(tau_init=("eta", RANKS)) if "tau_init" in coords else result

    def _require_nonemployment(self) -> None:
        if not self.model.nonemployment:
            raise ValueError(
                "This process does not model periods without earnings. Fit it with nonemployment=True."
            )

    def impulse_response(
        self,
        tau_init: ArrayLike = (0.1, 0.5, 0.9),
        tau_shock: ArrayLike = (0.1, 0.9),
        age: float | None = None,
        periods: int | None = None,
        *,
        of: str = "eta",
        at: At = None,
    ) -> xr.DataArray:
        """Return the effect of one shock on the later median of eta, against a shock of rank 1/2.

        Parameters
        ----------
        tau_init
            Ranks of eta a period before the shock, among people of that age.
        tau_shock
            Ranks of the shock.
        age
            The age at the shock. By default 37, as in figure 7 of the paper, or if the process does not reach
            well beyond that, a period after its youngest age.
        periods
            How many periods to follow from the shock on; by default to the oldest age.
        of
            ``"nonemployment"`` gives the effect on the chance of no earnings instead, for a person who had
            earnings a period before the shock.
        at
            Her covariates and traits, from the shock on.

        Returns
        -------
        xarray.DataArray
            Log points by ``tau_init``, ``tau_shock`` and ``age``, which counts periods if there is no age.
        """
        check_choice("response of", of, ("eta", "nonemployment"))
        if of == "nonemployment":
            self._require_nonemployment()
        tau_init = as_ranks("tau_init", tau_init)
        tau_shock = as_ranks("tau_shock", tau_shock)
        low, high = self.context["ages"]
        years = self.context["years"]
        if age is not None:
            age = self._age(age)
        elif self.context["has_age"] and low + years <= _PAPERS_SHOCK_AGE <= high - 3 * years:
            age = _PAPERS_SHOCK_AGE
        else:
            age = low + years
        periods = int((high - age) / years + 1e-9) + 1 if periods is None else periods
        ages = age + years * np.arange(check_count("periods", periods, 1, MAX_PERIODS))
        before = self.on_grid.quantiles(self.on_grid.in_sample(near=age - years)[0], tau_init)
        functions = self._given(at)
        eta = functions.quantile("transition", np.append(tau_shock, 0.5), age, before[:, None])
        follow = impulses.medians if of == "eta" else impulses.chances_out
        paths = follow(functions, eta, ages)
        coords = {"tau_init": tau_init, "tau_shock": tau_shock, "age": ages}
        return xr.DataArray(paths[:, :-1] - paths[:, -1:], coords, name="response")

    def smooth(self, panel: Panel, statistic: str = "mean") -> xr.DataArray:
        r"""Return :math:`E[\eta_{it} \mid y_i]` by ``id`` and ``time``, given all of a person's earnings.

        Gaps, and periods without earnings, are filled; those before her first observation or after her last are not.
        ``statistic="sd"`` gives the posterior standard deviation. By ``id`` alone, ``"effect"`` gives the mean of her
        individual effect, ``"volatility"`` that of her standard normal volatility, and ``"propensity"`` that of her
        propensity not to work in her last period.
        """
        check_choice("statistic", statistic, Smoothed._fields)
        spells = Spells(as_panel(panel), self.context)
        ids = spells.ids.to_numpy()
        values = getattr(self.on_grid.smooth(spells), statistic)
        if statistic not in ("mean", "sd"):
            return xr.DataArray(values, {"id": ids}, name=statistic)
        return xr.DataArray(spells.widen(values), {"id": ids, "time": spells.times}, name="eta")

    def outcome(self) -> str:
        return "y and the periods without earnings" if self.model.nonemployment else "y"

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self.scorer(panel)(self)

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        spells = Spells(panel, self.context)
        return lambda process: process.on_grid.loglik(spells)[: panel.n_people]

    def forecast_paths(self, panel: Panel, horizon: int, draws: int, rng: np.random.Generator) -> np.ndarray:
        return simulation.forecast(
            self.on_grid, Spells(panel, self.context), panel.n_people, horizon, draws, rng
        )

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        if "covariates" in self.context:
            spells = Spells(panel, self.context)
            rows = np.concatenate([spells.observed, spells.without])
            terms = spells.covariates[spells.row_class[rows]]
            require_enough_people(
                self.context["covariates"], terms, spells.person[rows], min_cell, "covariates"
            )
        return type(self)(self.model, self.params, disclosed_context(self.context, min_cell))

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        context = self.context
        age = None
        if context["has_age"]:
            entry, _, people = np.array(context["cohorts"]).T
            # Enter early enough to stay within the ages of the process, where that can be done.
            early = entry <= max(context["ages"][1] - (periods - 1) * context["years"], entry.min())
            entries = rng.choice(entry[early], n, p=people[early] / people[early].sum())
            age = entries[:, None] + context["years"] * np.arange(periods)
        times = context["step"] * np.arange(periods)
        return self._at_mean_covariates(
            Panel.from_array(np.zeros((n, periods)), times=times, age=age, step=context["step"])
        )

    def _at_mean_covariates(self, panel: Panel) -> Panel:
        unknown = [name for name in self.context.get("roles", ()) if name not in panel.frame]
        return panel.derive(panel.frame.assign(**dict.fromkeys(unknown, np.nan))) if unknown else panel

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        spells = Spells(like, self.context)
        paths = simulation.draw_paths(self.functions, spells, rng)
        return simulation.as_panel_like(like, spells, paths.y, eta=paths.eta)

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        return self._life_cycle(n, self.cohort_covariates, rng)

    def life_cycle_in(
        self, regimes: Sequence[Mapping[str, Any]], regime: np.ndarray, rng: np.random.Generator
    ) -> LifeCycle:
        values = pd.DataFrame([self.held_at(at).cohort_covariates for at in regimes])
        return self._life_cycle(
            len(regime), {name: values[name].to_numpy()[regime.ravel()] for name in values}, rng
        )

    def _life_cycle(self, n: int, covariates: Mapping[str, Any], rng: np.random.Generator) -> LifeCycle:
        low, high = self.context["ages"]
        periods = np.arange(int((high - low) / self.context["years"] + 1e-9) + 1)
        ages = low + self.context["years"] * periods
        cohort = Panel.from_array(np.zeros((n, len(ages))), times=self.context["step"] * periods, age=ages)
        cohort = cohort.derive(cohort.frame.assign(**covariates)) if covariates else cohort
        paths = simulation.draw_paths(
            self.functions, Spells(self._at_mean_covariates(cohort), self.context), rng
        )
        eta, epsilon, effect, out, volatility = (part.reshape(n, -1) for part in paths)
        fixed = effect if self.model.individual_effect else None
        if (
            fixed is None and self.model.volatility
        ):  # what it adds to eta on entry sorts people into its types
            fixed = (float(self.params[traits.LEVEL]) or _LEAST_LEVEL) * volatility
        return LifeCycle(
            ages,
            eta + effect,
            epsilon,
            out_of_work=out if self.model.nonemployment else None,
            fixed=fixed,
        )

    def chain_cautions(self, types: int) -> list[str]:
        persistent, transitory = self.volatility().to_numpy()
        count = len(traits.volatilities(self.context).values)
        forgotten = []
        if persistent > _LEAST_VOLATILITY and (types < count or self.model.individual_effect):
            cure = "" if self.model.individual_effect else f"; types={count} keeps it"
            forgotten.append(f"own volatility of persistent shocks ({persistent:.2f}{cure})")
        if transitory > _LEAST_VOLATILITY:
            forgotten.append(f"own volatility of transitory shocks ({transitory:.2f})")
        if self.model.long_spells:
            forgotten.append("own propensity not to work, so that its spells out of work are too short")
        text = f"The chain has the population's risk in each period, but does not remember {', or '.join(forgotten)}."
        return [Caution(text, "chain_forgets")] if forgotten else []

    def held_at(self, at: Mapping[str, Any]) -> Self:
        if "covariates" not in self.context:
            raise ValueError("at and regimes take the model's covariates, and it has none.")
        for name in at:
            check_choice("covariate in at:", name, self.context["roles"])
        process = type(self)(self.model, self.params, self.context)
        process.cohort_covariates = dict(at)
        return process

    def life_cycle_cautions(self) -> list[str]:
        names = ", ".join(
            name for name in self.context.get("roles", ()) if name not in self.cohort_covariates
        )
        text = (
            f"The cohort has the mean of {names} throughout, so it bears no risk of a change in it. Give discretize "
            "at= for one value, or regimes= for several."
        )
        return [Caution(text, "mean_covariates")] if names else []

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        return {name: (0.0, np.inf) for name in self.params if name.endswith("_tails")}

    def check_params(self) -> None:
        for name in self.parameter_bounds():
            if self.params[name].min() <= 0:
                raise ValueError(f"{name} must be positive.")

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {}
        terms = {"initial": "age_term", "transition": "term", "epsilon": "age_term", "effect": "effect_term"}
        for block, term in terms.items():
            dims[block] = (term, "tau")
            dims[f"{block}_tails"] = ("tail",)
            dims[f"{block}_tails_on"] = ("covariate", "tail")
            dims[f"{block}_median"] = (f"{term}_slope" if block == "effect" else term,)
            dims[f"{block}_gap"] = ("order",)
            dims[f"{block}_gap_slope"] = (f"{term}_slope", "slope_order")
        dims[traits.DRIFT] = ("move",)
        return dims | {rule: (f"{rule}_term",) for rule in nonemployment.term_names(self.context)}

    def parameter_coords(self) -> Mapping[str, Sequence[Any] | np.ndarray]:
        terms = partial(term_names, self.context)
        count = self.model.quantiles
        return {
            "term": terms(self.model.degree),
            "term_slope": terms(self.model.degree)[1:],
            "age_term": terms(0),
            "age_term_slope": terms(0)[1:],
            "effect_term": terms(EFFECT_DEGREE),
            "effect_term_slope": terms(EFFECT_DEGREE)[1:],
            **{f"{rule}_term": names for rule, names in nonemployment.term_names(self.context).items()},
            "covariate": covariate_names(self.context),
            "move": traits.MOVES,
            "tau": knot_ranks(count),
            "tail": ["lower", "upper"],
            "order": np.arange(count - 1),
            "slope_order": np.arange(min(SHAPE_ORDERS, count - 1)),
        }
