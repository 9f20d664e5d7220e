"""A finite Markov chain for a life-cycle model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.chains import chain_exports, stationary
from bayesdyn.core.chains.binning import TypeChain
from bayesdyn.core.chains.savings import Savings, SavingsSettings
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import check_choice

type Profile = pd.Series | Mapping[float, float] | Sequence[float] | np.ndarray

_MOST_LOG_EARNINGS = 50


def profile_at(profile: Profile, ages: np.ndarray) -> np.ndarray:
    """Return mean log earnings at these ages: interpolated, and level beyond the ages of the profile."""
    if isinstance(profile, pd.Series | Mapping):
        by_age = pd.Series(profile, dtype=float).sort_index()
        if by_age.empty or by_age.index[0] > ages[-1] or by_age.index[-1] < ages[0]:
            raise ValueError(
                f"The profile must be indexed by age, and reach the ages {ages[0]:g} to {ages[-1]:g}."
            )
        values = np.interp(ages, by_age.index, by_age)
    else:
        values = np.asarray(profile, dtype=float)
    if values.shape != ages.shape or not (np.abs(values) < _MOST_LOG_EARNINGS).all():
        raise ValueError(
            f"The profile is mean log earnings, not levels: a Series by age, or {len(ages)} numbers."
        )
    return values


def _over_regimes(array: xr.DataArray) -> xr.DataArray:
    return array.mean("regime") if "regime" in array.dims else array


@dataclass(frozen=True, repr=False, eq=False)
class MarkovChain:
    """Log earnings as a state that follows an age-dependent chain, plus an independent transitory draw.

    Attributes
    ----------
    grid
        The value of each state, by (age, state). States run through one type after another. Where people can
        be without earnings, the second half of each type's states are theirs, at minus infinity.
    transition
        Probabilities by (age, state, next_state). The matrix at an age leads from its grid to that of the
        next age, so there is one matrix fewer than there are ages. With regimes, ``regime`` comes first; it is that
        of the age which is entered.
    initial
        The probabilities of the states at the first age.
    transitory_grid, transitory_weights
        The transitory values and their probabilities, by (age, node). The probabilities are also by ``regime`` if
        they differ by it.
    error
        Moments of the process and of the chain side by side, by age, in logs. ``lifetime_variance`` is that
        of the mean of the persistent part from that age on.
    cautions
        What the chain misses badly, with the remedy; and the cautions of the fit that it comes from.
    levels
        Whether the values are earnings, which multiply, and not their logs, which add.
    """

    grid: xr.DataArray
    transition: xr.DataArray
    initial: xr.DataArray
    transitory_grid: xr.DataArray
    transitory_weights: xr.DataArray
    error: pd.DataFrame
    cautions: tuple[str, ...] = ()
    levels: bool = False
    _blocks: Sequence[TypeChain] = field(default=(), kw_only=True)

    @classmethod
    def of_blocks(
        cls, blocks: Sequence[TypeChain], age: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> Self:
        """Lay the chains of the types side by side."""
        from scipy.linalg import block_diag

        grid = np.hstack([block.values() for block in blocks])
        state = np.arange(grid.shape[1])
        by_type = zip(*(block.transition() for block in blocks), strict=True)
        transition = np.reshape([block_diag(*matrices) for matrices in by_type], (-1, len(state), len(state)))
        initial = np.concatenate([block.share * block.initial() for block in blocks])
        by_node = {"age": age, "node": np.arange(points.shape[1])}
        return cls(
            xr.DataArray(grid, {"age": age, "state": state}, name="grid"),
            xr.DataArray(
                transition, {"age": age[:-1], "state": state, "next_state": state}, name="transition"
            ),
            xr.DataArray(initial, {"state": state}, name="initial"),
            xr.DataArray(points, by_node, name="transitory_grid"),
            xr.DataArray(weights, by_node, name="transitory_weights"),
            pd.DataFrame(),
            _blocks=blocks,
        )

    @property
    def has_ages(self) -> bool:
        """Whether this is a life-cycle chain, and not a stationary one."""
        return "age" in self.grid.dims

    @property
    def distribution(self) -> xr.DataArray:
        """The probabilities of the states at each age; with regimes, if all are equally likely."""
        if not self.has_ages:
            return self.initial.rename("distribution")
        shares = [self.initial.to_numpy()]
        for matrix in _over_regimes(self.transition).to_numpy():
            shares.append(shares[-1] @ matrix)
        return self.grid.copy(data=np.array(shares)).rename("distribution")

    @property
    def regimes(self) -> list[str]:
        """The names of the regimes, if it has any."""
        return self.transition["regime"].to_numpy().tolist() if "regime" in self.transition.dims else []

    def in_regime(self, name: str) -> Self:
        """Return the chain of a cohort that stays in one regime, on the common grid."""
        check_choice("regime", name, self.regimes)
        arrays = (self.transition, self.transitory_weights)
        transition, weights = (a.sel(regime=name, drop=True) if "regime" in a.dims else a for a in arrays)
        return replace(self, transition=transition, transitory_weights=weights)

    def in_levels(self, profile: Profile | None = None) -> Self:
        """Return the chain of earnings, ``grid * transitory_grid``. The transitory factor has mean one.

        Parameters
        ----------
        profile
            Mean log earnings by age, such as ``panel.first_stage.profile()``, which is added before the
            logarithm is undone. Without it, earnings have mean one at each age.
        """
        if self.levels:
            raise ValueError("This chain is in levels already.")
        noise = xr.ufuncs.exp(self.transitory_grid)
        mean_noise = (noise * _over_regimes(self.transitory_weights)).sum("node")
        grid = xr.ufuncs.exp(self.grid) * mean_noise
        if profile is None:
            grid = grid / (grid * self.distribution).sum("state")
        elif self.has_ages:
            grid = grid * np.exp(profile_at(profile, self.grid["age"].to_numpy()))[:, None]
        else:
            raise ValueError("A stationary chain has no ages, so it takes no profile.")
        noise = (noise / mean_noise).rename("transitory_grid")
        return replace(self, grid=grid.rename("grid"), transitory_grid=noise, levels=True)

    def stationary(self) -> Self:
        """Return one grid and one matrix, for a model without ages. ``initial`` is the stationary distribution.

        The last step of the chain is repeated for ever. A random walk, or a process that changes with age,
        has no such chain, and raises ``ValueError``. A chain in levels comes back with mean one.
        """
        return self._settled(equal_shares=False) if self.has_ages else self

    def _settled(self, equal_shares: bool) -> Self:
        if not self._blocks:
            raise ValueError("Only a chain that discretize made without regimes can be made stationary.")
        blocks = [stationary.settle(block) for block in self._blocks]
        if equal_shares and len(blocks) > 1:
            blocks = stationary.with_equal_shares(blocks)
        points, weights = (
            np.atleast_2d(array)[[-1, -1]] for array in (self.transitory_grid, self.transitory_weights)
        )
        pair = self.of_blocks(blocks, np.arange(2), np.log(points) if self.levels else points, weights)
        shares = np.concatenate(
            [block.share * stationary.distribution(block.transition()[0]) for block in blocks]
        )
        arrays = {name: getattr(pair, name).isel(age=0, drop=True) for name in chain_exports.BY_AGE}
        chain = replace(self, **arrays, initial=pair.initial.copy(data=shares), levels=False)
        return chain.in_levels() if self.levels else chain

    def _earnings(self) -> Self:
        chain_exports.require_one_regime(self)
        return self if self.levels else self.in_levels()

    def savings(
        self,
        *,
        risk_aversion: float = 2.0,
        discount: float = 0.96,
        interest: float = 0.02,
        floor: float = 0.1,
        pension: float = 0.5,
        retired_years: float = 20,
    ) -> Savings:
        """Solve a life-cycle savings problem with these earnings, which have mean one unless they are in levels.

        Parameters
        ----------
        risk_aversion, discount, interest
            Relative risk aversion, and the discount factor and the interest rate for a year.
        floor
            The least income, in work, out of it or retired, as a share of mean earnings over the working ages.
        pension, retired_years
            The pension, as a share of her last persistent earnings, and the years for which she draws it.

        Examples
        --------
        >>> process = bd.ErrorComponents(intercept=False).process(rho=0.9, var_ar=0.02, var_transitory=0.04)
        >>> process.discretize(5, n=5000).savings().wealth().sizes["age"]
        60
        """
        chain_exports.require_one_regime(self)
        return Savings(
            self._earnings(),
            SavingsSettings(risk_aversion, discount, interest, floor, pension, retired_years),
        )

    def to_hark(self) -> dict[str, object]:
        """Return ``MrkvArray``, ``IncShkDstn`` and ``MrkvPrbsInit`` for HARK's ``MarkovConsumerType``.

        There is an entry for each step from one age to the next. Earnings are in levels, with mean one unless
        ``in_levels`` was given a profile, and enter as ``TranShk``. Set the constructors of these to None.

        HARK solves such a model rightly, but its ``simulate`` puts everybody in state 0 and is an age out.
        To simulate, use :meth:`hark_agent`.
        """
        return chain_exports.to_hark(self._earnings())

    def hark_agent(self, **params: Any) -> Any:
        """Return a HARK ``MarkovConsumerType`` with these earnings, which also simulates them rightly.

        She lives through the chain's ages, or for ever if it is stationary. ``TranShk`` is her earnings.

        Parameters
        ----------
        **params
            HARK's own, such as ``CRRA``, ``DiscFac`` and ``AgentCount``. ``Rfree`` (1.02), ``LivPrb`` (1) and
            ``PermGroFac`` (1) may be one number, or one for each step between ages. She cannot borrow, unless
            ``BoroCnstArt`` says so.

        Examples
        --------
        >>> process = bd.ErrorComponents(intercept=False).process(rho=0.9, var_ar=0.02, var_transitory=0.04)
        >>> process.discretize(3, n=5000).hark_agent(DiscFac=0.96).T_age  # doctest: +SKIP
        40
        """
        return chain_exports.hark_agent(self._earnings(), params)

    def to_sequence_jacobian(self) -> dict[str, np.ndarray]:
        """Return ``e_grid``, with mean one, and ``Pi`` of the stationary chain, for ``sequence-jacobian``.

        The transitory shock is part of the state, and changes fastest along it. ``pi_e`` is the
        distribution of the states. That solver gives all types the same share whatever it is told, so here
        they have the same share, and are spaced to keep the variance of log earnings.
        """
        chain = self._settled(equal_shares=True) if len(self._blocks) > 1 else self.stationary()
        return chain_exports.to_sequence_jacobian(chain._earnings())

    def save(self, path: PathLike, layout: str = "bayesdyn") -> None:
        """Write the five arrays, ``age`` and any ``regime`` to a ``.npz``, ``.mat`` or ``.csv`` file.

        The CSV file is long, with columns ``array``, ``age``, ``state``, ``next_state`` and ``value``. States
        count from 0, and ``state`` also numbers the transitory nodes.

        With ``layout="vfi"``, the arrays are those of the VFI Toolkit, with age last: ``z_grid`` (S, J),
        ``pi_z`` (S, S, J), ``e_grid`` and ``pi_e`` (E, J), and ``pi_z_initial``. The last age's matrix, which
        is never used, is the identity.
        """
        chain_exports.save(self, path, layout)

    def __repr__(self) -> str:
        span = "stationary"
        if self.has_ages:
            ages = self.grid["age"].to_numpy()
            span = f"{len(ages)} ages from {ages[0]:g} to {ages[-1]:g}"
        span += f", {len(self.regimes)} regimes" * bool(self.regimes)
        return f"MarkovChain({self.grid.sizes['state']} states, {span}{', in levels' * self.levels})"
