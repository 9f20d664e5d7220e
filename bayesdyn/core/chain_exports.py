"""A chain as files, and as solvers take it."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdyn.data.atomic import PathLike, atomic_path
from bayesdyn.data.errors import check_choice

if TYPE_CHECKING:
    from bayesdyn.core.markov import MarkovChain

BY_AGE = ("grid", "transition", "transitory_grid", "transitory_weights")
_ARRAYS = ("grid", "transition", "initial", "transitory_grid", "transitory_weights")


def _with_age_first(chain: "MarkovChain") -> list[np.ndarray]:
    arrays = [getattr(chain, name).to_numpy() for name in BY_AGE]
    return arrays if chain.has_ages else [array[None] for array in arrays]


def to_hark(chain: "MarkovChain") -> dict[str, object]:
    """Carry out :meth:`MarkovChain.to_hark`."""
    try:
        from HARK.distributions import DiscreteDistributionLabeled
    except ImportError:
        raise ImportError("to_hark needs HARK. Install bayesdyn[hark].") from None
    grid, transition, noise, weights = _with_age_first(chain)

    def income(age: int, value: float) -> object:
        atoms = np.array([np.ones(len(noise[age])), value * noise[age]])
        return DiscreteDistributionLabeled(weights[age], atoms, var_names=["PermShk", "TranShk"])

    arrivals = range(int(chain.has_ages), len(grid))
    return {
        "MrkvArray": [np.array(matrix) for matrix in transition],
        "IncShkDstn": [[income(age, value) for value in grid[age]] for age in arrivals],
        "MrkvPrbsInit": chain.initial.to_numpy().copy(),
    }


def to_sequence_jacobian(chain: "MarkovChain") -> dict[str, np.ndarray]:
    """Carry out :meth:`MarkovChain.to_sequence_jacobian`."""
    grid, transition, noise, weights = (array[0] for array in _with_age_first(chain))
    return {
        "e_grid": np.kron(grid, noise),
        "Pi": np.kron(transition, np.tile(weights, (len(weights), 1))),
        "pi_e": np.kron(chain.initial.to_numpy(), weights),
    }


def _for_vfi(chain: "MarkovChain") -> dict[str, np.ndarray]:
    grid, transition, noise, weights = (getattr(chain, name).to_numpy() for name in BY_AGE)
    if chain.has_ages:
        transition = np.moveaxis(np.concatenate([transition, np.eye(grid.shape[1])[None]]), 0, -1)
    arrays = {"z_grid": grid.T, "pi_z": transition, "e_grid": noise.T, "pi_e": weights.T}
    return arrays | {"pi_z_initial": chain.initial.to_numpy()}


def _long_table(chain: "MarkovChain") -> pd.DataFrame:
    parts = (
        getattr(chain, name).to_series().reset_index(name="value").assign(array=name) for name in _ARRAYS
    )
    table = pd.concat(part.rename(columns={"node": "state"}) for part in parts)
    return table.reindex(columns=["array", "age", "state", "next_state", "value"]).astype(
        {"next_state": "Int64"}
    )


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
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, allow_pickle=False, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            # MATLAB rounds whatever is computed from an integer.
            savemat(file, {name: array.astype(float) for name, array in arrays.items()}, oned_as="column")
        else:
            _long_table(chain).to_csv(file, index=False)
