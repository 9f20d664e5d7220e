"""The jump-drift process with parameter values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.linalg import expm

from bayesdyn.core.caution import Caution
from bayesdyn.core.process import DirectChain, LifeCycle, Process
from bayesdyn.data.errors import check_count
from bayesdyn.data.panel import Panel
from bayesdyn.jumps import simulation

NAMES = ("arrival", "decay", "sd")
#: A rate of more than once a week is no different from noise in annual earnings, and slow to simulate.
MOST_RATE = 52.0
_AGES = (25.0, 60.0)
_ALMOST_CONTINUOUS = 24  # periods a year
_MOST_STATES = 501
_LARGE_MISS = 0.1


class JumpDriftProcess(Process):
    r"""Log earnings :math:`z = \sum_j z_j`, with :math:`dz_j = -\beta_j z_j dt + (\sigma_j N - z_j) dJ_j`.

    :math:`J_j` counts jumps, which arrive at the rate :math:`\lambda_j`. A period's y is the log of its mean
    earnings, and a year's if the waves are further apart.
    """

    def variance(self) -> xr.DataArray:
        r"""Return each component's variance at an instant, :math:`\sigma^2 \lambda / (\lambda + 2 \beta)`.

        Examples
        --------
        >>> bd.JumpDrift(1).process(arrival=0.5, decay=0.25, sd=1).variance().item()
        0.5
        """
        arrival, decay, sd = (self.params[name] for name in NAMES)
        return self._by_component(sd**2 * arrival / (arrival + 2 * decay), "variance")

    def half_life(self) -> xr.DataArray:
        r"""Return the years in which half of a jump decays, if no other replaces it: :math:`\log 2 / \beta`."""
        with np.errstate(divide="ignore"):
            return self._by_component(np.log(2) / self.params["decay"], "half_life")

    def _by_component(self, values: np.ndarray, name: str) -> xr.DataArray:
        return xr.DataArray(values, self.parameter_coords(), name=name)

    def generator(self, states: int = 33, *, seed: int = 0) -> xr.DataArray:
        """Return a Markov chain in continuous time: the yearly rates of moving from ``state`` to ``next_state``.

        Its rows add up to zero, and the coordinate ``y`` has each state's log earnings. Divide by 4 for quarterly
        rates. The grid and the rates are set so that annual earnings have the process's moments.

        Parameters
        ----------
        states
            The most states. Each component gets an odd number, and the slowest most: 33 are 3 by 11, or 5 by 5.
        seed
            Fixes the simulations on which the moments are matched.
        """
        from bayesdyn.jumps import chain

        grid, rates, _ = chain.matched(
            self.params, check_count("states", states, 3, _MOST_STATES), _ALMOST_CONTINUOUS, seed
        )
        state = np.arange(len(grid))
        matrix = xr.DataArray(rates, {"state": state, "next_state": state}, name="generator")
        return matrix.assign_coords(y=("state", grid))

    def direct_chain(self, states: int, periods_per_year: int | None, seed: int) -> DirectChain:
        from bayesdyn.jumps import chain

        per_year = periods_per_year or max(round(1 / self.context["years"]), 1)
        matched = chain.matched(self.params, states, per_year, seed)
        (grid, rates, error), misses = matched, matched.misses
        cautions = []
        if misses.abs().max() > _LARGE_MISS:
            worst = misses.abs().idxmax()
            text = f"The chain misses the process's annual {worst} by {misses[worst]:+.0%}. Raise states."
            cautions.append(Caution(text, "coarse_chain"))
        moves = np.maximum(expm(rates / per_year), 0)
        return DirectChain(grid, moves / moves.sum(axis=1, keepdims=True), 1 / per_year, error, cautions)

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        years, step = self.context["years"], max(round(self.context["years"]), 1)
        return Panel.from_array(
            np.zeros((n, periods)),
            times=step * np.arange(periods),
            step=step,
            per_year=max(round(1 / years), 1),
        )

    def simulator(self, like: Panel) -> Callable[[Self, np.random.Generator], np.ndarray]:
        length = min(like.years_per_period, 1.0)
        stride = round(like.years_per_period / length)
        size = like.n_people, stride * (like.n_periods - 1) + 1
        return lambda process, rng: simulation.log_earnings(process.params, *size, length, rng)[:, ::stride]

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        return like.with_y(self.simulator(like)(self, rng))

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        ages = np.arange(_AGES[0], _AGES[1] + 1)
        y = simulation.log_earnings(self.params, n, len(ages), 1.0, rng)
        return LifeCycle(ages, y, np.zeros(y.shape))

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return dict.fromkeys(NAMES, ("component",))

    def parameter_coords(self) -> Mapping[str, Sequence[Any]]:
        return {"component": list(range(self.model.components))}

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        return {"arrival": (0.0, MOST_RATE), "decay": (0.0, MOST_RATE), "sd": (0.0, np.inf)}

    def check_params(self) -> None:
        for name in ("arrival", "sd"):
            if self.params[name].min() <= 0:
                raise ValueError(f"{name} must be positive.")
