"""HARK's Markov consumer, simulated with the timing that its solver assumes.

In HARK 0.17, ``simulate`` starts everybody in state 0, moves them by the matrix of the age after, pays newborns 1,
and never reaches the last age. This subclass solves as its parent does, and mends those.
"""

from typing import Any

import numpy as np
from HARK.ConsumptionSaving.ConsMarkovModel import MarkovConsumerType

_BY_STATE = {"Rfree": 1.02, "LivPrb": 1.0, "PermGroFac": 1.0}


class ChainConsumerType(MarkovConsumerType):
    """A ``MarkovConsumerType`` that also has ``IncShkDstnInit``, the income of each state at birth."""

    def _step(self) -> np.ndarray:
        """The entry of the lists by age that led each person to this period."""
        return (self.t_cycle - 1) % self.T_cycle

    def get_markov_states(self) -> None:
        before, step, born = self.shocks["Mrkv"].astype(int), self._step(), self.t_age == 0
        states = np.empty_like(before)
        states[born] = self.RNG.choice(len(self.MrkvPrbsInit), born.sum(), p=self.MrkvPrbsInit)
        for (age, state), people in _cells(step, before, ~born):
            chances = self.MrkvArray[age][state]
            states[people] = self.RNG.choice(len(chances), len(people), p=chances)
        self.shocks["Mrkv"] = states

    def get_shocks(self) -> None:
        self.get_markov_states()
        step = np.where(self.t_age == 0, -1, self._step())
        shocks = np.empty((2, self.AgentCount))
        for (age, state), people in _cells(step, self.shocks["Mrkv"], np.ones(self.AgentCount, dtype=bool)):
            income = (self.IncShkDstnInit if age < 0 else self.IncShkDstn[age])[state]
            shocks[:, people] = income.atoms[:, self.RNG.choice(len(income.pmv), len(people), p=income.pmv)]
            shocks[0, people] *= 1.0 if age < 0 else self.PermGroFac[age][state]
        self.shocks["PermShk"], self.shocks["TranShk"] = shocks

    def get_Rport(self) -> np.ndarray:
        return np.array(self.Rfree)[self._step(), self.shocks["Mrkv"]]

    def get_controls(self) -> None:
        super().get_controls()
        if self.cycles == 1:  # HARK has wound the clock of the oldest back to birth
            last = self.t_age == self.T_cycle
            self.controls["cNrm"][last] = self.state_now["mNrm"][last]
            self.MPCnow[last] = 1.0


def _cells(
    ages: np.ndarray, states: np.ndarray, among: np.ndarray
) -> list[tuple[tuple[int, int], np.ndarray]]:
    """The people of each age and state."""
    return [
        ((age, state), np.flatnonzero(here & (states == state)))
        for age in np.unique(ages[among])
        for here in [among & (ages == age)]
        for state in np.unique(states[here])
    ]


def build(income: dict[str, Any], has_ages: bool, params: dict[str, Any]) -> ChainConsumerType:
    """Carry out :meth:`MarkovChain.hark_agent`."""
    steps, states = len(income["MrkvArray"]), len(income["MrkvPrbsInit"])
    life = {"cycles": 1, "T_age": steps + 1, "T_sim": steps + 1} if has_ages else {"cycles": 0, "T_age": None}
    settings: dict[str, Any] = life | {"T_cycle": steps, "BoroCnstArt": 0.0} | _BY_STATE | income | params
    for name in _BY_STATE:
        values = np.asarray(settings[name], dtype=float)
        if values.shape not in ((), (steps,), (steps, states)):
            raise ValueError(f"{name} must be a number, or one for each of the {steps} steps between ages.")
        by_step = values[:, None] if values.ndim == 1 else values
        settings[name] = list(np.broadcast_to(by_step, (steps, states)).copy())
    constructors = settings.pop("constructors", MarkovConsumerType.default_["params"]["constructors"])
    return ChainConsumerType(**settings, constructors=constructors | dict.fromkeys(income))
