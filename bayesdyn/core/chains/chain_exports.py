"""A chain as files, and as solvers take it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.data import memory
from bayesdyn.data.atomic import PathLike, atomic_path
from bayesdyn.data.errors import check_choice

if TYPE_CHECKING:
    from bayesdyn.core.chains.markov import MarkovChain

BY_AGE = ("grid", "transition", "transitory_grid", "transitory_weights")
_ARRAYS = ("grid", "transition", "initial", "transitory_grid", "transitory_weights")
_MOST_JOINT_STATES = 10_000  # a matrix of 0.8 GB, which a solver copies
_BYTES_A_ROW = 250  # of the long table, while it is made


def require_one_regime(chain: "MarkovChain") -> None:
    """Refuse a chain with regimes, for a solver that has none."""
    if chain.regimes:
        raise ValueError(
            f"This takes a chain without regimes. Choose one, as in in_regime({chain.regimes[0]!r})."
        )


def _with_age_first(chain: "MarkovChain") -> list[np.ndarray]:
    arrays = [getattr(chain, name).to_numpy() for name in BY_AGE]
    return arrays if chain.has_ages else [array[None] for array in arrays]


def _outcomes(value: float, noise: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different earnings that one state can bring, and their chances."""
    earnings, position = np.unique(value * noise, return_inverse=True)
    return earnings, np.bincount(position, weights)


def _hark_incomes(chain: "MarkovChain") -> list[list[object]]:
    """The distribution of income by age and state."""
    try:
        from HARK.distributions import DiscreteDistributionLabeled
    except ImportError:
        raise ImportError("This needs HARK. Install bayesdyn[hark].") from None
    grid, _, noise, weights = _with_age_first(chain)

    def income(age: int, value: float) -> object:
        earnings, chances = _outcomes(value, noise[age], weights[age])
        atoms = np.array([np.ones(len(earnings)), earnings])
        return DiscreteDistributionLabeled(chances, atoms, var_names=["PermShk", "TranShk"])

    return [[income(age, value) for value in values] for age, values in enumerate(grid)]


def _for_hark(chain: "MarkovChain", incomes: list[list[object]]) -> dict[str, object]:
    return {
        "MrkvArray": [np.array(matrix) for matrix in _with_age_first(chain)[1]],
        "IncShkDstn": incomes[int(chain.has_ages) :],
        "MrkvPrbsInit": chain.initial.to_numpy().copy(),
    }


def to_hark(chain: "MarkovChain") -> dict[str, object]:
    """Carry out :meth:`MarkovChain.to_hark`."""
    return _for_hark(chain, _hark_incomes(chain))


def hark_agent(chain: "MarkovChain", params: dict[str, Any]) -> Any:
    """Carry out :meth:`MarkovChain.hark_agent`."""
    incomes = _hark_incomes(chain)
    from bayesdyn.core.chains.hark_agent import build

    return build(_for_hark(chain, incomes) | {"IncShkDstnInit": incomes[0]}, chain.has_ages, params)


def to_sequence_jacobian(chain: "MarkovChain") -> dict[str, np.ndarray]:
    """Carry out :meth:`MarkovChain.to_sequence_jacobian`."""
    grid, transition, noise, weights = (array[0] for array in _with_age_first(chain))
    earnings, chances = zip(*(_outcomes(value, noise, weights) for value in grid), strict=True)
    state, chance = np.repeat(np.arange(len(grid)), list(map(len, earnings))), np.concatenate(chances)
    what = f"With the transitory shock this chain has {len(state):,} states"
    remedy = "Lower states, types or transitory_nodes."
    if len(state) > _MOST_JOINT_STATES:
        raise ValueError(f"{what}, and the limit is {_MOST_JOINT_STATES:,}. {remedy}")
    memory.require(8 * len(state) ** 2, f"{what}, so it", remedy)
    return {
        "e_grid": np.concatenate(earnings),
        "Pi": (transition[:, state] * chance)[state],
        "pi_e": chain.initial.to_numpy()[state] * chance,
    }


def _for_vfi(chain: "MarkovChain") -> dict[str, np.ndarray]:
    require_one_regime(chain)
    grid, transition, noise, weights = (getattr(chain, name).to_numpy() for name in BY_AGE)
    if chain.has_ages:
        transition = np.moveaxis(np.concatenate([transition, np.eye(grid.shape[1])[None]]), 0, -1)
    arrays = {"z_grid": grid.T, "pi_z": transition, "e_grid": noise.T, "pi_e": weights.T}
    return arrays | {"pi_z_initial": chain.initial.to_numpy()}


def _long_table(chain: "MarkovChain") -> pd.DataFrame:
    memory.require(_BYTES_A_ROW * chain.transition.size, "This chain as CSV", "Save it as .npz or .mat.")
    parts = (
        getattr(chain, name).to_series().reset_index(name="value").assign(array=name) for name in _ARRAYS
    )
    table = pd.concat(part.rename(columns={"node": "state"}) for part in parts)
    columns = ["array", *(["regime"] if chain.regimes else []), "age", "state", "next_state", "value"]
    return table.reindex(columns=columns).astype({"next_state": "Int64"})


def save(chain: "MarkovChain", path: PathLike, layout: str) -> None:
    """Carry out :meth:`MarkovChain.save`."""
    suffix = Path(path).suffix.lower()
    check_choice("layout", layout, ("bayesdyn", "vfi"))
    check_choice("file type", suffix, (".npz", ".mat") if layout == "vfi" else (".npz", ".mat", ".csv"))
    arrays = (
        _for_vfi(chain) if layout == "vfi" else {name: getattr(chain, name).to_numpy() for name in _ARRAYS}
    )
    if chain.has_ages:
        arrays["age"] = chain.grid["age"].to_numpy()
    names = {"regime": np.array(chain.regimes, dtype=str)} if chain.regimes else {}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, allow_pickle=False, **arrays, **names)
        elif suffix == ".mat":
            from scipy.io import savemat

            # MATLAB rounds whatever is computed from an integer.
            savemat(
                file, {name: array.astype(float) for name, array in arrays.items()} | names, oned_as="column"
            )
        else:
            _long_table(chain).to_csv(file, index=False)
