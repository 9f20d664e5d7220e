"""A finite Markov chain for a life-cycle model."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.data.atomic import PathLike, atomic_path
from bayesdyn.data.errors import check_choice

_ARRAYS = ("grid", "transition", "initial", "transitory_grid", "transitory_weights")


@dataclass(frozen=True, repr=False, eq=False)
class MarkovChain:
    """Log earnings as a state that follows an age-dependent chain, plus an independent transitory draw.

    Attributes
    ----------
    grid
        The value of each state, by (age, state).
    transition
        Probabilities by (age, state, next_state). The matrix at an age leads from its grid to that of the
        next age, so there is one matrix fewer than there are ages.
    initial
        The probabilities of the states at the first age.
    transitory_grid, transitory_weights
        The transitory values and their probabilities, by (age, node).
    error
        Moments of the process and of the chain side by side, by age.
    """

    grid: xr.DataArray
    transition: xr.DataArray
    initial: xr.DataArray
    transitory_grid: xr.DataArray
    transitory_weights: xr.DataArray
    error: pd.DataFrame

    @property
    def distribution(self) -> xr.DataArray:
        """The probabilities of the states at each age."""
        shares = [self.initial.to_numpy()]
        for matrix in self.transition.to_numpy():
            shares.append(shares[-1] @ matrix)
        return self.grid.copy(data=np.array(shares)).rename("distribution")

    def save(self, path: PathLike) -> None:
        """Write the five arrays and ``age`` to a ``.npz``, ``.mat`` or ``.csv`` file.

        The CSV file is long, with columns ``array``, ``age``, ``state``, ``next_state`` and ``value``. States
        count from 0, and ``state`` also numbers the transitory nodes.
        """
        suffix = Path(path).suffix.lower()
        check_choice("file type", suffix, (".npz", ".mat", ".csv"))
        arrays = {name: getattr(self, name).to_numpy() for name in _ARRAYS} | {
            "age": self.grid["age"].to_numpy()
        }
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            if suffix == ".npz":
                np.savez(file, allow_pickle=False, **arrays)
            elif suffix == ".mat":
                from scipy.io import savemat

                savemat(file, arrays, oned_as="column")
            else:
                parts = (
                    getattr(self, name).to_series().reset_index(name="value").assign(array=name)
                    for name in _ARRAYS
                )
                table = pd.concat(part.rename(columns={"node": "state"}) for part in parts)
                columns = ["array", "age", "state", "next_state", "value"]
                table[columns].astype({"next_state": "Int64"}).to_csv(file, index=False)

    def __repr__(self) -> str:
        ages = self.grid["age"].to_numpy()
        return f"MarkovChain({self.grid.sizes['state']} states, {len(ages)} ages from {ages[0]:g} to {ages[-1]:g})"
