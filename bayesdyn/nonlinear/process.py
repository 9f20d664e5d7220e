"""The nonlinear earnings process and the questions it answers."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.process import LifeCycle, Process, as_panel
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.panel import MAX_PERIODS, Panel
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.inference.hermite import term_labels
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.law import EFFECT_DEGREE, SHAPE_ORDERS, Law, density_of, quantile_of
from bayesdyn.nonlinear.layout import Spells

RANKS = knot_ranks(11)
_FINE_NODES = 256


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
    the sample (dimension ``tau_init``) and to its mean age.
    """

    @cached_property
    def _law(self) -> Law:
        return Law(self.params, self.context, self.model)

    @cached_property
    def _chain(self) -> Chain:
        """The grid of the likelihood: the one it was fitted on, or for the series form a fine one."""
        fitted_on_grid = self.context["form"] == "gaps"
        return Chain(
            self._law, self.model.nodes if fitted_on_grid else max(self.model.nodes, _FINE_NODES // 2)
        )

    @cached_property
    def _percentiles(self) -> np.ndarray:
        probabilities, shift = self._chain.in_sample(lagged=True)
        return self._chain.quantiles(probabilities, RANKS) + shift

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

    def _next(self, eta: np.ndarray, age: float, tau: ArrayLike) -> np.ndarray:
        """Quantiles (..., tau) of eta at ``age``, given eta a period before."""
        before, now = self._law.shift(np.array([age - self.context["years"], age]))
        return self._law.quantile("transition", tau, age, eta[..., None] - before) + now

    def _spread(
        self, name: str, eta: ArrayLike | None, age: float | None, taus: list[float], fn: Any
    ) -> xr.DataArray:
        values, dim, coords = self._rows(eta)
        return xr.DataArray(
            fn(*self._next(values, self._age(age), as_ranks("tau", taus)).T), coords, dim, name
        )

    def quantiles(
        self, eta: ArrayLike | None = None, age: float | None = None, tau: ArrayLike = RANKS
    ) -> xr.DataArray:
        r"""Return :math:`Q(\eta, age, \tau)`, the quantiles of eta given its value a period before."""
        (values, dim, coords), tau = self._rows(eta), as_ranks("tau", tau)
        result = self._next(values, self._age(age), tau)
        return xr.DataArray(result, coords | {"tau_shock": tau}, (dim, "tau_shock"), "quantile")

    def persistence(self, eta: ArrayLike | None = None, age: float | None = None) -> xr.DataArray:
        r"""Return :math:`\partial Q(\eta, age, \tau) / \partial \eta` at :math:`\tau` = 1/12, ..., 11/12.

        It is the weight of past eta in present eta after a shock of rank :math:`\tau` (``tau_shock``), and
        is the same everywhere in a linear process.
        """
        (values, dim, coords), step = self._rows(eta), 1e-5 * self.context["y_sd"]
        above, below = self._next(np.stack([values + step, values - step]), self._age(age), RANKS)
        slopes = (above - below) / (2 * step)
        return xr.DataArray(slopes, coords | {"tau_shock": RANKS}, (dim, "tau_shock"), "persistence")

    def dispersion(
        self, eta: ArrayLike | None = None, age: float | None = None, tau: float = 11 / 12
    ) -> xr.DataArray:
        r"""Return the conditional dispersion :math:`Q(\tau) - Q(1 - \tau)`."""
        return self._spread("dispersion", eta, age, [tau, 1 - tau], lambda high, low: abs(high - low))

    def skewness(
        self, eta: ArrayLike | None = None, age: float | None = None, tau: float = 11 / 12
    ) -> xr.DataArray:
        r"""Return the conditional skewness :math:`(Q(\tau) + Q(1-\tau) - 2Q(1/2)) / (Q(\tau) - Q(1-\tau))`."""
        return self._spread(
            "skewness", eta, age, [tau, 1 - tau, 0.5], lambda a, b, m: (a + b - 2 * m) / abs(a - b)
        )

    def kurtosis(
        self, eta: ArrayLike | None = None, age: float | None = None, tau: float = 0.75, alpha: float = 0.025
    ) -> xr.DataArray:
        r"""Return the conditional kurtosis :math:`(Q(1-\alpha) - Q(\alpha)) / (Q(\tau) - Q(1-\tau))`.

        The defaults give Crow and Siddiqui's measure, which is 2.91 for a normal.
        """
        taus = [1 - alpha, alpha, tau, 1 - tau]
        return self._spread("kurtosis", eta, age, taus, lambda a, b, c, d: abs((a - b) / (c - d)))

    def density(self, x: ArrayLike | None = None, age: float | None = None) -> xr.DataArray:
        """Return the marginal densities of eta and epsilon, by ``component`` and ``x``, at one age."""
        age, context, law = self._age(age), self.context, self._law
        if x is None:
            reach = abs(context["y_mean"]) + 5 * context["y_sd"]
            x = np.linspace(-reach, reach, 1 + 2 * int(np.clip(100 * reach / context["y_sd"], 500, 20_000)))
        points = np.atleast_1d(np.asarray(x, dtype=float))
        probabilities, shift = self._chain.in_sample(near=age if context["has_age"] else None)
        heights = probabilities / np.diff(self._chain.edges)
        eta = np.interp(points - shift, self._chain.grid, heights, left=0, right=0)
        epsilon = density_of(law.knots("epsilon", age), law.rates("epsilon"), points + law.shift(age))
        return xr.DataArray([eta, epsilon], {"component": ["eta", "epsilon"], "x": points}, name="density")

    def impulse_response(
        self,
        tau_init: ArrayLike = (0.1, 0.5, 0.9),
        tau_shock: ArrayLike = (0.1, 0.9),
        age: float | None = None,
        periods: int | None = None,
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

        Returns
        -------
        xarray.DataArray
            Log points by ``tau_init``, ``tau_shock`` and ``age``, which counts periods if there is no age.
        """
        tau_init, tau_shock = as_ranks("tau_init", tau_init), as_ranks("tau_shock", tau_shock)
        (low, high), years, law = self.context["ages"], self.context["years"], self._law
        usual = self.context["has_age"] and low + years <= 37 <= high - 3 * years
        age = self._age(age) if age is not None else 37.0 if usual else low + years
        periods = int((high - age) / years + 1e-9) + 1 if periods is None else periods
        ages = age + years * np.arange(check_count("periods", periods, 1, MAX_PERIODS))
        before = self._chain.quantiles(self._chain.in_sample(near=age - years)[0], tau_init)
        eta = law.quantile("transition", np.append(tau_shock, 0.5), age, before[:, None])
        fine, medians, state = Chain(law, _FINE_NODES), [eta], None
        for later in ages[1:]:
            if state is None:
                state = fine.project("transition", law.knots("transition", later, eta))
            else:
                state = state @ fine.transition(np.array([later]))[0]
            medians.append(np.apply_along_axis(fine.quantiles, -1, state, 0.5))
        paths = np.stack(medians, axis=-1)
        coords = {"tau_init": tau_init, "tau_shock": tau_shock, "age": ages}
        return xr.DataArray(paths[:, :-1] - paths[:, -1:], coords, name="response")

    def smooth(self, panel: Panel, statistic: str = "mean") -> xr.DataArray:
        r"""Return :math:`E[\eta_{it} \mid y_i]` by ``id`` and ``time``, given all of a person's earnings.

        Gaps are filled; periods before her first observation or after her last are missing.
        ``statistic="sd"`` gives the posterior standard deviation, and ``"effect"`` the mean individual effect.
        """
        check_choice("statistic", statistic, ("mean", "sd", "effect"))
        spells, wide = Spells(as_panel(panel), self.context), panel.wide()
        values = getattr(self._chain.smooth(spells), statistic)
        if statistic == "effect":
            return xr.DataArray(values, {"id": wide.ids.to_numpy()}, name="effect")
        time = spells.first_time[spells.person] + spells.position * self.context["step"]
        times, column = np.unique(np.concatenate([time, wide.times]), return_inverse=True)
        table = np.full((panel.n_people, len(times)), np.nan)
        table[spells.person, column[: len(time)]] = values
        return xr.DataArray(table, {"id": wide.ids.to_numpy(), "time": times}, name="eta")

    def outcome(self) -> str:
        return "y"

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self._chain.loglik(Spells(panel, self.context))

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        context, age = self.context, None
        if context["has_age"]:
            entry, _, people = np.array(context["cohorts"]).T
            # Enter early enough to stay within the ages of the process, where that can be done.
            early = entry <= max(context["ages"][1] - (periods - 1) * context["years"], entry.min())
            entries = rng.choice(entry[early], n, p=people[early] / people[early].sum())
            age = entries[:, None] + context["years"] * np.arange(periods)
        times = context["step"] * np.arange(periods)
        return Panel.from_array(np.zeros((n, periods)), times=times, age=age, step=context["step"])

    def _draw(self, spells: Spells, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Simulate eta and epsilon in each spell row, and each person's effect."""
        law, age, first = self._law, spells.ages[spells.age_class], spells.bounds[:-1]
        lengths, eta = np.diff(spells.bounds), np.empty(len(age))
        epsilon, noise = np.empty(len(age)), law.knots("epsilon", spells.ages)
        for period in range(lengths.max()):
            rows = first[lengths > period] + period
            shock, other = rng.random((2, len(rows)))
            block, before = ("transition", eta[rows - 1]) if period else ("initial", None)
            eta[rows] = law.clip(law.quantile(block, shock, age[rows], before))
            epsilon[rows] = quantile_of(noise[spells.age_class[rows]], law.rates("epsilon"), other)
        effect = np.zeros(len(first))
        if "effect" in self.params:
            effect = law.quantile("effect", rng.random(len(first)), age[first], eta[first])
        shift = law.shift(spells.ages)[spells.age_class]
        return eta + shift, epsilon - shift, effect

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        spells = Spells(like, self.context)
        eta, epsilon, effect = self._draw(spells, rng)
        y = eta + epsilon + effect[spells.person]
        return like.with_y(y[spells.observed], eta=eta[spells.observed])

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        (low, high), years = self.context["ages"], self.context["years"]
        ages = low + years * np.arange(int((high - low) / years + 1e-9) + 1)
        cohort = Panel.from_array(
            np.zeros((n, len(ages))), times=self.context["step"] * np.arange(len(ages)), age=ages
        )
        eta, epsilon, effect = self._draw(Spells(cohort, self.context), rng)
        return LifeCycle(ages, eta.reshape(n, -1) + effect[:, None], epsilon.reshape(n, -1))

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {}
        terms = {"initial": "age_term", "transition": "term", "epsilon": "age_term", "effect": "effect_term"}
        for block, term in terms.items():
            dims[block], dims[f"{block}_tails"] = (term, "tau"), ("tail",)
            dims[f"{block}_median"], dims[f"{block}_gap"] = (term,), ("order",)
            dims[f"{block}_gap_slope"] = (f"{term}_slope", "slope_order")
        return dims

    def parameter_coords(self) -> Mapping[str, Sequence[Any] | np.ndarray]:
        def terms(degree: int) -> list[str]:
            return term_labels({"eta": degree, "age": self.context["age_degree"]})

        count = self.model.quantiles
        return {
            "term": terms(self.model.degree),
            "term_slope": terms(self.model.degree)[1:],
            "age_term": terms(0),
            "age_term_slope": terms(0)[1:],
            "effect_term": terms(EFFECT_DEGREE),
            "tau": knot_ranks(count),
            "tail": ["lower", "upper"],
            "order": np.arange(count - 1),
            "slope_order": np.arange(min(SHAPE_ORDERS, count - 1)),
        }
