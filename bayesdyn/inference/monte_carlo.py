"""A user's own Monte Carlo study, with the bootstrap's seeds, workers and checkpoints."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import check_count
from bayesdyn.inference.replicates import run_replicates


def _replicate(study: Callable[[int], Any], seed: np.random.SeedSequence) -> Mapping[str, np.ndarray]:
    result = study(int(seed.generate_state(1)[0]))
    return {
        f"={name}": np.asarray(float(value)) for name, value in result.items()
    }  # "=" frees any name for npz


def monte_carlo(
    study: Callable[[int], Mapping[str, float] | pd.Series],
    n: int,
    *,
    seed: int | None = None,
    workers: Any = 1,
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Call ``study(seed)`` ``n`` times, each with a seed of its own, and tabulate the numbers it returns.

    Parameters
    ----------
    study
        Typically simulates a panel, fits it, and returns estimates by name. Its warnings are hidden, so return
        ``fit.converged`` too.
    n, seed, workers, checkpoint
        As in ``Fit.bootstrap``. A checkpoint knows the study only by its name: after changing the code, use a
        new folder.

    Returns
    -------
    pandas.DataFrame
        A row for each replicate that worked. Those that raised a ``ValueError`` or an ``ArithmeticError`` are
        counted in a warning, and ``attrs["failures"]`` has their reasons. ``attrs["seed"]`` reproduces the study.
    """
    check_count("n", n, 1, 1_000_000)
    name = getattr(study, "__qualname__", type(study).__name__)
    results, failures, seed = run_replicates(
        partial(_replicate, study), n, seed, workers, "Monte Carlo", checkpoint, name
    )
    if failures:
        message = (
            f"{len(failures)} of {n} replicates failed. The first reason: {next(iter(failures.values()))}"
        )
        if not results:
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
    rows = {index: {key[1:]: float(value) for key, value in row.items()} for index, row in results.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("replicate")
    table.attrs = {"seed": seed, "failures": failures}
    return table
