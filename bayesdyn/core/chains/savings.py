"""A life-cycle savings problem on a Markov chain of earnings."""

from collections.abc import Callable, Iterator
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.data import memory
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.moments import statistics

if TYPE_CHECKING:
    from bayesdyn.core.chains.markov import MarkovChain

# Amounts saved, in periods of mean earnings. They are 3% apart, and closer near 0.
_SAVINGS = np.expm1(np.linspace(0, np.log1p(100_000), 400)) / 50
_LEAST_CONSUMPTION = 1e-12  # keeps utility finite for someone with nothing
_FAR = 1e9
_BYTES_A_POINT = 40
_BYTES_A_ROW = 150
_RANGES = {
    "risk_aversion": (0.1, 20),
    "discount": (0.5, 1.2),
    "interest": (-0.2, 0.5),
    "floor": (0, 1),
    "pension": (0, 2),
    "retired_years": (0, 100),
}


def _variance_of_log(x: np.ndarray, weights: np.ndarray) -> float:
    some = (x > 0) & (weights > 0)
    return statistics.shape(np.log(x[some]), weights[some]).variance if some.any() else np.nan


_STATISTICS: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "mean": lambda x, weights: x @ weights / weights.sum(),
    "median": lambda x, weights: statistics.quantiles(x, 0.5, weights).item(),
    "gini": lambda x, weights: statistics.gini(x, weights) if x @ weights > 0 else np.nan,
    "variance_of_log": _variance_of_log,
}


class SavingsSettings(NamedTuple):
    """The arguments of :meth:`MarkovChain.savings`."""

    risk_aversion: float
    discount: float
    interest: float
    floor: float
    pension: float
    retired_years: float


class _Age(NamedTuple):
    """One age's income (state, node), its chances by node, and the moves that led to it, or None if all stay."""

    income: np.ndarray
    chances: np.ndarray
    moves: np.ndarray | None


def _spend(chosen: np.ndarray, cash: np.ndarray) -> np.ndarray:
    """Consumption at given cash, by the rule that consumes ``chosen`` when it saves each of ``_SAVINGS``."""
    slope = (chosen[-1] - chosen[-2]) / (chosen[-1] - chosen[-2] + _SAVINGS[-1] - _SAVINGS[-2])
    points = np.concatenate([[0], chosen + _SAVINGS, [chosen[-1] + _SAVINGS[-1] + _FAR]])
    return np.interp(cash, points, np.concatenate([[0], chosen, [chosen[-1] + slope * _FAR]]))


class _Life:
    """The problem solved backwards on an endogenous grid, and its people carried forwards as a histogram."""

    def __init__(
        self, ages: list[_Age], initial: np.ndarray, aversion: float, patience: float, gross: float
    ) -> None:
        self.ages = ages
        self.aversion = aversion
        self.patience = patience
        self.gross = gross
        self.rules = [np.full((len(initial), len(_SAVINGS)), _FAR)] * len(
            ages
        )  # the oldest consume everything
        for at in range(len(ages) - 1, 0, -1):
            marginal = np.maximum(self.consumption(at), _LEAST_CONSUMPTION) ** -aversion @ ages[at].chances
            expected = marginal if (moves := ages[at].moves) is None else moves @ marginal
            self.rules[at - 1] = (patience * gross * expected) ** (-1 / aversion)
        self.people = [np.outer(initial, _SAVINGS == 0)]  # by state, and by what they saved at the age before
        for at in range(1, len(ages)):
            savers = self._savers(at - 1)
            self.people.append(savers if (moves := ages[at].moves) is None else moves.T @ savers)

    def cash(self, at: int) -> np.ndarray:
        """Return wealth plus income, by state, amount saved at the age before, and transitory node."""
        return self.gross * _SAVINGS[:, None] + self.ages[at].income[:, None, :]

    def consumption(self, at: int) -> np.ndarray:
        """Return consumption alike."""
        return np.array(list(map(_spend, self.rules[at], self.cash(at))))

    def shares(self, at: int) -> np.ndarray:
        """Return the shares of people alike."""
        return self.people[at][..., None] * self.ages[at].chances

    def _savers(self, at: int) -> np.ndarray:
        """The shares by state and amount saved. Those between two amounts are split so as to keep their mean."""
        count = len(_SAVINGS)
        position = np.interp(self.cash(at) - self.consumption(at), _SAVINGS, np.arange(count))
        below = np.minimum(position.astype(int), count - 2)
        upper = (self.shares(at) * (position - below)).ravel()
        cell = (below + count * np.arange(len(below))[:, None, None]).ravel()
        size = self.people[at].size
        total = np.bincount(cell, self.shares(at).ravel() - upper, size) + np.bincount(cell + 1, upper, size)
        return total.reshape(-1, count)

    def equivalent(self) -> float:
        """Return the constant consumption that is as good as this life."""
        power = 1 - self.aversion
        is_log = abs(power) < 1e-8
        utilities = []
        for at in range(len(self.ages)):
            spent = np.maximum(self.consumption(at), _LEAST_CONSUMPTION)
            utilities.append(np.sum(self.shares(at) * (np.log(spent) if is_log else spent**power)))
        mean = np.average(utilities, weights=self.patience ** np.arange(len(utilities)))
        return float(np.exp(mean) if is_log else mean ** (1 / power))


class Savings:
    r"""A solved life-cycle savings problem, from :meth:`MarkovChain.savings`.

    She maximises :math:`E \sum_t \beta^t C_t^{1-\gamma} / (1-\gamma)`, with :math:`A_{t+1} = (1+r)(A_t + Y_t - C_t)`.
    She starts without wealth, cannot borrow, and leaves nothing. Amounts are in the chain's units: earnings and
    consumption are rates a year, so that where mean earnings are 1, wealth is in years of them. Only
    :meth:`simulate` uses random numbers.

    Attributes
    ----------
    chain, settings
        The chain in levels, and the arguments of ``savings``.
    ages
        The working ages, and then those of retirement.
    """

    def __init__(self, chain: "MarkovChain", settings: SavingsSettings) -> None:
        for name, value in settings._asdict().items():
            low, high = _RANGES[name]
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
        if not chain.has_ages or chain.grid.sizes["age"] < 2:
            raise ValueError(
                "This is a life-cycle problem, so it needs a chain with ages, not a stationary one."
            )
        self.chain = chain
        self.settings = settings
        working = chain.grid["age"].to_numpy()
        self._years = float(working[1] - working[0])
        retired = round(settings.retired_years / self._years)
        self.ages = np.append(working, working[-1] + (working[1] - working[0]) * np.arange(1, retired + 1))
        states, nodes = chain.grid.sizes["state"], chain.transitory_grid.sizes["node"]
        memory.require(
            _BYTES_A_POINT * states * len(_SAVINGS) * (len(self.ages) + nodes),
            f"A savings problem of {states} states at {len(self.ages)} ages",
            "Use a chain with fewer states.",
        )

        # The problem is solved in units of mean earnings in a period.
        self._unit = float((chain.grid * chain.distribution).sum("state").mean())
        self._persistent = chain.grid.to_numpy() / self._unit
        self._at_work = self._persistent[0] > 0
        if not self._at_work.all():  # each state out of work has the persistent earnings of its twin
            self._persistent[:, ~self._at_work] = self._persistent[:, self._at_work]
        earnings = (chain.grid * chain.transitory_grid).to_numpy() / self._unit
        moves = [None, *chain.transition.to_numpy()]
        ages = list(
            map(_Age, np.maximum(earnings, settings.floor), chain.transitory_weights.to_numpy(), moves)
        )
        pension = np.maximum(settings.pension * self._persistent[-1], settings.floor)
        self._life = self._solve(
            ages + [_Age(pension[:, None], np.ones(1), None)] * retired, chain.initial.to_numpy()
        )

    def _solve(self, ages: list[_Age], initial: np.ndarray) -> _Life:
        aversion, discount, interest, *_ = self.settings
        return _Life(ages, initial, aversion, discount**self._years, (1 + interest) ** self._years)

    @cached_property
    def _wealth(self) -> np.ndarray:
        """Wealth at the start of a period, for each amount saved in the last."""
        return _SAVINGS * self._life.gross * self._years * self._unit

    def _by_age(
        self, name: str, statistic: str, pairs: Iterator[tuple[np.ndarray, np.ndarray]]
    ) -> xr.DataArray:
        check_choice("statistic", statistic, _STATISTICS)
        values = [_STATISTICS[statistic](x.ravel(), shares.ravel()) for x, shares in pairs]
        return xr.DataArray(values, {"age": self.ages}, name=name)

    def wealth(self, statistic: str = "mean") -> xr.DataArray:
        """Return wealth at the start of each age: its ``"mean"``, ``"median"``, ``"gini"`` or ``"variance_of_log"``.

        The last is among those who have any.
        """
        return self._by_age(
            "wealth", statistic, ((self._wealth, people.sum(axis=0)) for people in self._life.people)
        )

    def consumption(self, statistic: str = "mean") -> xr.DataArray:
        """Return consumption by age, with the statistics of :meth:`wealth`."""
        life = self._life
        pairs = ((self._unit * life.consumption(at), life.shares(at)) for at in range(len(self.ages)))
        return self._by_age("consumption", statistic, pairs)

    def inequality(self) -> xr.DataArray:
        """Return the ``mean`` and ``gini`` of wealth over all ages but the first, and the share of the ``top 1%``."""
        shares = np.mean([people.sum(axis=0) for people in self._life.people[1:]], axis=0)
        mean = shares @ self._wealth
        lorenz = np.cumsum(shares * self._wealth) / (mean or np.nan)
        values = [
            mean,
            _STATISTICS["gini"](self._wealth, shares),
            1 - np.interp(0.99, shares.cumsum(), lorenz),
        ]
        return xr.DataArray(values, {"statistic": ["mean", "gini", "top 1%"]}, name="wealth")

    def rule(self, wealth: float) -> xr.DataArray:
        """Return consumption at a given wealth, by working ``age``, ``state`` and transitory ``node``."""
        if not (isinstance(wealth, Real) and 0 <= wealth < np.inf):
            raise ValueError(f"wealth must be a number, 0 or more, not {wealth!r}.")
        template = self.chain.grid * self.chain.transitory_grid
        held = wealth / self._years / self._unit
        life = self._life
        values = [
            list(map(_spend, life.rules[at], held + life.ages[at].income)) for at in range(len(template))
        ]
        return template.copy(data=self._unit * np.array(values)).rename("consumption")

    def response(self) -> xr.DataArray:
        r"""Return the mean of :math:`\partial \log C / \partial \eta` by working age, as ``Consumption`` measures it.

        :math:`\eta` is the log of persistent earnings, and wealth and the transitory shock are held fixed. The mean
        is over those who work and have some wealth, so it is missing at the first age.
        """
        life = self._life
        values = [np.nan]
        for at, eta in enumerate(np.log(self._persistent[1:]), 1):
            spent, shares = np.log(life.consumption(at)[:, 1:]), life.shares(at)[:, 1:]
            total = people = 0.0
            for states in self._runs():
                total += np.sum(shares[states] * np.gradient(spent[states], eta[states], axis=0))
                people += shares[states].sum()
            values.append(total / people if people else np.nan)
        return xr.DataArray(values, {"age": self.ages[: len(values)]}, name="response")

    def _runs(self) -> list[np.ndarray]:
        """The working states of each type that has several. No state of a type leads to a later type's."""
        reached = np.triu(
            self.chain.transition.to_numpy().any(axis=0) | np.eye(len(self._at_work), dtype=bool)
        )
        furthest = np.maximum.accumulate((reached * np.arange(len(reached))).max(axis=1))
        types = np.split(np.arange(len(reached)), 1 + np.flatnonzero(furthest == np.arange(len(reached))))
        return [states[self._at_work[states]] for states in types if self._at_work[states].sum() > 1]

    def welfare_cost(self) -> float:
        """Return the share of consumption, at every age, that she would give up to be rid of the risk.

        She would then have the mean income of each age for sure, and still could not borrow. The risk includes where
        she starts, and her type.
        """
        life = self._life
        means = [
            people.sum(axis=1) @ age.income @ age.chances
            for people, age in zip(life.people, life.ages, strict=True)
        ]
        sure = self._solve([_Age(np.full((1, 1), mean), np.ones(1), None) for mean in means], np.ones(1))
        return 1 - life.equivalent() / sure.equivalent()

    def simulate(self, n: int, seed: int | np.random.Generator | None = None) -> Panel:
        """Return a panel of ``n`` people in their working years.

        ``y``, ``c`` and ``a`` are the logs of income, which is at least the floor, of consumption, and of wealth at
        the start of the period; ``a`` is missing without any. ``eta`` is the log of persistent earnings. Periods out of
        work are the panel's ``zeros``, and keep their consumption and wealth.
        """
        count = self.chain.grid.sizes["age"]
        memory.require(_BYTES_A_ROW * check_count("n", n, 1) * count, f"A panel of {n:,} people", "Lower n.")
        rng = np.random.default_rng(seed)
        life = self._life
        state = rng.choice(len(self._at_work), n, p=self.chain.initial.to_numpy())
        wealth = np.zeros(n)
        frames = []
        for at, (incomes, chances, moves) in enumerate(life.ages[:count]):
            if moves is not None:
                before = state.copy()
                for source in np.unique(before):
                    state[before == source] = rng.choice(
                        len(moves), np.sum(before == source), p=moves[source]
                    )
            income = incomes[state, rng.choice(len(chances), n, p=chances)]
            spent = np.empty(n)
            for own in np.unique(state):
                spent[state == own] = _spend(life.rules[at][own], (wealth + income)[state == own])
            levels = {"y": income, "c": spent, "a": wealth * self._years, "eta": self._persistent[at, state]}
            logs = {
                name: np.log(np.where(x > _LEAST_CONSUMPTION, x * self._unit, np.nan))
                for name, x in levels.items()
            }
            frames.append(
                pd.DataFrame({"id": np.arange(n), "period": at, **logs, "works": self._at_work[state]})
            )
            wealth = life.gross * np.maximum(wealth + income - spent, 0)
        return self._as_panel(pd.concat(frames, ignore_index=True))

    def _as_panel(self, rows: pd.DataFrame) -> Panel:
        period, works = rows.pop("period"), rows.pop("works")
        step = int(self._years) if self._years % 1 == 0 else 1
        rows = rows.assign(time=step * period, age=self.ages[period])
        return Panel(rows[works], zeros=None if works.all() else rows[~works], step=step)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:g}" for name, value in self.settings._asdict().items())
        return f"Savings(ages {self.ages[0]:g} to {self.ages[-1]:g}, {shown})"
