"""A specification with parameter values."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn import registry
from bayesdyn.core import forecast as forecasts
from bayesdyn.core import lifetime
from bayesdyn.core.chains.markov import MarkovChain, Profile
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.data.panel_limits import MAX_PERIODS

if TYPE_CHECKING:
    from bayesdyn.core.model import Model

MAX_SIMULATED = 200_000_000  # person-periods; each takes about 100 bytes while the panel is made


class LifeCycle(NamedTuple):
    """One simulated cohort, split into the part that carries over and the part that does not."""

    ages: np.ndarray  # (age,)
    persistent: np.ndarray  # (person, age)
    transitory: np.ndarray  # (person, age)
    # Where known in closed form, the persistent part's mean and variance by age and its first autocovariances.
    exact: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    # Whether she has no earnings, by person and age, in a process that models it.
    out_of_work: np.ndarray | None = None
    # The part of `persistent` that is fixed at entry, by person and age, in a process that has one.
    fixed: np.ndarray | None = None
    # As `exact`, for the rest of `persistent`, if that is independent of `fixed`.
    exact_rest: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None


class DirectChain(NamedTuple):
    """A stationary chain that a process builds for itself, in place of one from a simulated cohort."""

    grid: np.ndarray
    transition: np.ndarray
    years: float  # in a period
    error: pd.DataFrame
    cautions: Sequence[str] = ()


class Process:
    """A specification with parameter values: it simulates, scores and answers economic questions.

    Attributes
    ----------
    model
        The specification.
    params
        Arrays by parameter name.
    context
        Constants that give the parameters their meaning, such as the length of a period or the mean and
        spread that standardise a basis. They are JSON values, the same for every draw of a fit, and never
        person-level.
    fit_cautions
        The cautions of the fit that it comes from, which its Markov chains carry.
    """

    fit_cautions: Sequence[str] = ()

    def __init__(
        self, model: "Model", params: Mapping[str, ArrayLike], context: Mapping[str, Any] | None = None
    ) -> None:
        self.model: Any = model
        self.params = {name: np.array(value, dtype=float) for name, value in params.items()}
        for value in self.params.values():
            value.flags.writeable = False
        self.context: Any = dict(context or {})

    def simulate(
        self,
        n: int | None = None,
        periods: int | None = None,
        *,
        like: Panel | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> Panel:
        """Simulate a panel of new people.

        Parameters
        ----------
        n, periods
            The size of a balanced panel.
        like
            Instead of a size, a panel whose ages, covariates and gaps are copied.
        seed
            Fixes the result.
        """
        rng = np.random.default_rng(seed)
        if like is None:
            if n is None or periods is None:
                raise ValueError("Give n= and periods=, or like= a panel.")
            periods = check_count("periods", periods, 1, MAX_PERIODS)
            if check_count("n", n, 1) * periods > MAX_SIMULATED:
                raise ValueError(
                    f"n={n:,} people for {periods} periods is past the limit of {MAX_SIMULATED:,} "
                    "person-periods. Simulate in parts, each with its own seed."
                )
            like = self.blank_panel(n, periods, rng)
        elif n is not None or periods is not None:
            raise ValueError("Give either like= or n= and periods=, not both.")
        return self.simulate_like(as_panel(like), rng)

    def loglik(self, panel: Panel) -> pd.Series:
        """Return each person's log-likelihood, for any panel, also one that was not used in the fit."""
        if self.outcome() is None:
            raise NotImplementedError(f"{type(self.model).__name__} has no likelihood.")
        return pd.Series(self.person_loglik(as_panel(panel)), index=panel.wide().ids, name="loglik")

    def replace(self, **params: ArrayLike) -> Self:
        """Return the process with other values of some parameters, and the same constants.

        Examples
        --------
        >>> process = bd.ErrorComponents.rip().fit(bd.datasets.nlsy(), seed=1).process
        >>> float(process.replace(rho=0.9).params["rho"])
        0.9
        """
        limits = self.parameter_bounds()
        values = {}
        for name, value in params.items():
            check_choice("parameter", name, self.params)
            shape = self.params[name].shape
            values[name] = np.asarray(value, dtype=float)
            if values[name].shape not in ((), shape) or not np.isfinite(values[name]).all():
                raise ValueError(f"{name} must be finite numbers of shape {shape}, not {value!r}.")
            lower, upper = limits.get(name, (-np.inf, np.inf))
            if np.any((values[name] < lower) | (values[name] > upper)):
                raise ValueError(
                    f"{name} must lie between {lower:g} and {upper:g}, so it cannot be {value!r}."
                )
            values[name] = np.broadcast_to(values[name], shape)
        replaced = self.with_params(values)
        replaced.check_params()
        return replaced

    def forecast(
        self, panel: Panel, *, horizon: int = 5, draws: int = 1000, seed: int | None = None
    ) -> xr.DataArray:
        r"""Draw from :math:`p(y_{i,T_i+1}, ..., y_{i,T_i+H} \mid y_{i1}, ..., y_{iT_i})` for each person.

        Parameters
        ----------
        panel
            The histories. The people need not be those of the fit.
        horizon
            The number of periods, which count from each person's own last observation.
        draws, seed
            The paths for each person, and what fixes them.

        Returns
        -------
        xarray.DataArray
            ``y`` by ``person``, ``draw`` and ``horizon``; minus infinity in a period without earnings.

        Examples
        --------
        >>> panel = bd.datasets.nlsy()
        >>> process = bd.ErrorComponents.rip().fit(panel, seed=1).process
        >>> process.forecast(panel, horizon=3, draws=100, seed=1).shape
        (545, 100, 3)
        """
        forecasts.check_size(as_panel(panel), horizon, draws)
        paths = self.forecast_paths(panel, horizon, draws, np.random.default_rng(seed))
        return forecasts.labelled([paths], panel)

    def discretize(
        self,
        states: int = 21,
        *,
        transitory_nodes: int = 9,
        n: int | None = None,
        seed: int = 0,
        types: int = 1,
        ages: tuple[float, float] | None = None,
        at: Mapping[str, Any] | None = None,
        regimes: Mapping[str, Mapping[str, Any]] | None = None,
        periods_per_year: int | None = None,
        method: str = "bins",
    ) -> MarkovChain:
        """Return a finite Markov chain, with a grid for each age, for use in a life-cycle model.

        A simulated cohort is cut at each age into the bins that lose least variance, and its moves between
        bins are counted, which keeps skewness and fat tails. Binning loses some variance and persistence, so
        the grids are then stretched, and the chance of staying put raised, until both are right again.

        Parameters
        ----------
        states, transitory_nodes
            The sizes of the grids of the persistent part (2 to 501) and of the transitory part (1 to 501). A part
            that does not vary gets one point.
        n
            People to simulate; by default 200,000, or fewer if there are more than 100 ages.
        seed
            The default gives every posterior draw the same random numbers.
        types
            Fixed kinds of people, who differ in their fixed effect and slope and never change kind. ``state``
            then runs over ``types * states``. With one type a fixed effect fades, and the chain cautions.
        ages
            The first and the last age; by default those of the process.
        at
            The date or the covariates whose risk the chain has, as in ``{"time": 1985}`` or ``{"college": 1}``.
        regimes
            Covariates by name of a regime, as in ``{"boom": {"recession": 0}, "slump": {"recession": 1}}``. There is
            one grid, and ``transition`` gains the dimension ``regime``: that of the period which is entered.
        periods_per_year
            The chain's frequency, such as 4; by default the process's. Earnings added up over the process's own
            period keep their moments. A frequency that the process does not identify is refused.
        method
            ``"bins"``, as above, or ``"rouwenhorst"`` for a Gaussian process, which needs QuantEcon.

        Examples
        --------
        >>> process = bd.ErrorComponents.rip().process(var_alpha=0.1, rho=0.9, var_ar=0.02, var_transitory=0.04)
        >>> process.discretize(11, types=5, n=20_000)
        MarkovChain(55 states, 40 ages from 0 to 39)
        """
        conditions = {"ages": ages, "at": at, "regimes": regimes, "periods_per_year": periods_per_year}
        return registry.resolve("discretize")(
            self, states, transitory_nodes, n, seed, types, method, **conditions
        )

    def lifetime_earnings(
        self, profile: Profile | None = None, *, interest: float = 0.0, n: int = 20_000, seed: int = 0
    ) -> xr.DataArray:
        r"""Return the distribution of :math:`L = \sum_a d_a Y_a / \sum_a d_a` over a simulated cohort.

        Parameters
        ----------
        profile
            Mean log earnings by age, such as ``panel.first_stage.profile()``; by default 0.
        interest
            The yearly rate at which :math:`d_a` discounts.
        n, seed
            The size of the cohort. The default seed gives every draw of a fit the same random numbers.

        Returns
        -------
        xarray.DataArray
            By ``statistic``: the ``mean``, percentiles, the ``gini`` and the ``variance_of_log``.

        Examples
        --------
        >>> process = bd.ErrorComponents(ar=False).process(var_alpha=0.25, var_transitory=0)
        >>> round(process.lifetime_earnings().sel(statistic="gini").item(), 1)
        0.3
        """
        return lifetime.distribution(self, profile, interest, n, seed)

    def lifetime_known(
        self,
        ages: ArrayLike | None = None,
        profile: Profile | None = None,
        *,
        interest: float = 0.0,
        n: int = 20_000,
        seed: int = 0,
    ) -> xr.DataArray:
        r"""Return the share of the variance of :math:`\log L` that a person knows at each age.

        She knows her earnings so far, her persistent part, and her fixed effect and slope. The share is the
        :math:`R^2` of a flexible regression on these. The other arguments are those of :meth:`lifetime_earnings`.
        """
        return lifetime.known_share(self, ages, profile, interest, n, seed)

    # What a family supplies.

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        """Names of the dimensions of each parameter that is an array."""
        return {}

    def parameter_coords(self) -> Mapping[str, Sequence[Any] | np.ndarray]:
        """Labels along those dimensions."""
        return {}

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        """The lowest and highest possible value of each parameter that has them. No interval passes these."""
        return {}

    def check_params(self) -> None:
        """Raise ``ValueError`` if the parameters are impossible together."""

    def reported(self) -> Mapping[str, xr.DataArray] | None:
        """The rows of the summary, where they are not simply the parameters."""
        return None

    def outcome(self) -> str | None:
        """What ``loglik`` is a density of; ``"y"`` means all of a person's observed y. None if nothing."""
        return None

    def person_loglik(self, panel: Panel) -> np.ndarray:
        """The log-likelihood of each person of ``panel.wide()``."""
        raise NotImplementedError

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        """A function that gives ``person_loglik(panel)`` at other parameters; override it to lay out the data once."""
        return lambda process: process.person_loglik(panel)

    def sampled_scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        """As ``scorer``, but changing with the parameters as the density that a posterior samples does."""
        return self.scorer(panel)

    def forecast_paths(self, panel: Panel, horizon: int, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of y after each person's last observation, of shape (person, draw, horizon)."""
        raise NotImplementedError(f"{type(self.model).__name__} does not forecast.")

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        """The process as ``save(microdata=False)`` writes it, given the panel that it was fitted to.

        No constant or parameter of the result may be a statistic of fewer than ``min_cell`` people: the mean
        of a thin period, the least or greatest value of a column, a rare category. ``data.cells`` has the
        means to pool or trim these. Keep each parameter's shape; an entry that changes is changed in every draw.
        """
        return self

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        """A balanced panel, of any ``y``, with the dates, ages and covariates to simulate on."""
        return Panel.from_array(np.zeros((n, periods)))

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        raise NotImplementedError

    def simulator(self, like: Panel) -> Callable[[Self, np.random.Generator], Panel | np.ndarray]:
        """A function that gives ``simulate_like`` at other parameters; override it to lay out the panel once.

        It may return y by person and period instead, with minus infinity for no earnings. For ``method="smm"``,
        which random numbers it draws must not depend on the parameters.
        """
        return lambda process, rng: process.simulate_like(like, rng)

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        """A cohort followed over all the ages of the process, from which ``discretize`` builds its chain."""
        raise NotImplementedError(f"{type(self.model).__name__} is not a life-cycle earnings process.")

    def life_cycle_cautions(self) -> list[str]:
        """How the cohort of ``life_cycle`` differs from the sample, such as in having the risk of one date."""
        return []

    def chain_cautions(self, types: int) -> list[str]:
        """What of the process the state of a chain with so many types does not remember."""
        return []

    def direct_chain(self, states: int, periods_per_year: int | None, seed: int) -> DirectChain | None:
        """A chain of the family's own making; None for one from ``life_cycle``."""
        return None

    def is_gaussian(self) -> bool:
        """Whether all shocks are normal, so that Rouwenhorst's chain applies."""
        return False

    def held_at(self, at: Mapping[str, Any]) -> "Process":
        """The process whose cohort has the risk of one date, or of these covariates, throughout."""
        raise ValueError(
            f"{type(self.model).__name__} has no dates or covariates to set. Leave out at and regimes."
        )

    def life_cycle_in(
        self, regimes: Sequence[Mapping[str, Any]], regime: np.ndarray, rng: np.random.Generator
    ) -> LifeCycle:
        """A cohort whose covariates, by person and age, are those of the regime that ``regime`` numbers."""
        raise ValueError(
            f"{type(self.model).__name__} has no regimes on one grid. Make a chain for each with at=, or fit "
            "MixtureShocks with varying=."
        )

    def at_frequency(self, periods_per_year: int) -> "Process":
        """The process in periods that add up to those asked for, where its own do not."""
        raise ValueError(
            f"This {type(self.model).__name__} does not identify {periods_per_year} periods a year, since its own "
            "periods do not add up to those. Fit JumpDrift, or a model with subperiods."
        )

    def over_ages(self, ages: tuple[float, float]) -> "Process":
        """The process with a cohort that lives through these ages, if it can be carried on so far."""
        return self

    def oldest_seen(self) -> float | None:
        """The oldest age that the process was fitted to or stated for, where ``over_ages`` can go beyond it."""
        return None

    # Shared machinery.

    def with_params(self, params: Mapping[str, ArrayLike]) -> Self:
        """The same process with some parameters replaced."""
        other = type(self)(self.model, {k: params.get(k, v) for k, v in self.params.items()}, self.context)
        other.fit_cautions = self.fit_cautions
        return other

    def label(self, arrays: Mapping[str, ArrayLike], leading: tuple[str, ...] = ()) -> xr.Dataset:
        dims, variables = self.parameter_dims(), {}
        for name, value in arrays.items():
            unnamed = tuple(f"{name}_dim_{i}" for i in range(np.ndim(value) - len(leading)))
            variables[name] = ((*leading, *dims.get(name, unnamed)), np.asarray(value))
        dataset = xr.Dataset(variables)
        coords = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
        return dataset.assign_coords(
            coords | {k: np.asarray(v) for k, v in self.parameter_coords().items() if k in coords}
        )

    def stack(self, draws: Mapping[str, ArrayLike]) -> xr.Dataset:
        """Label arrays of shape (draw, ...) as one chain. Parameters left out keep their value."""
        count = len(np.asarray(next(iter(draws.values()))))
        arrays = {
            name: np.broadcast_to(draws.get(name, value), (1, count, *value.shape)).copy()
            for name, value in self.params.items()
        }
        return self.label(arrays, ("chain", "draw"))

    def __repr__(self) -> str:
        shown = (f"{k}={v:.4g}" if v.ndim == 0 else f"{k}=array{v.shape}" for k, v in self.params.items())
        return f"{type(self).__name__}({', '.join(shown)})"


def as_panel(data: object) -> Panel:
    """Return the argument if it is a Panel; otherwise say how to get one."""
    if not isinstance(data, Panel):
        raise TypeError(f"Expected a Panel, not {type(data).__name__}. Make one with bayesdyn.read_panel.")
    return data
