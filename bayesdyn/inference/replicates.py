"""Many independent replicates, with failures counted and finished ones kept on disk."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.core.provenance import fix_seed
from bayesdyn.data.atomic import PathLike, atomic_path
from bayesdyn.inference.workers import run_tasks

type Replicate = Callable[[np.random.SeedSequence], Mapping[str, np.ndarray]]


class Replicates(NamedTuple):
    """The results of the replicates that worked, the reasons of those that did not, and the seed."""

    results: dict[int, Mapping[str, np.ndarray]]
    failures: dict[int, str]
    seed: int


def _attempt(replicate: Replicate, seed: np.random.SeedSequence) -> Mapping[str, np.ndarray] | str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the full sample has had its say
            return replicate(seed)
    except (ValueError, ArithmeticError) as error:  # numerical failures; anything else is a bug
        return str(error) or type(error).__name__


def _open_checkpoint(folder: Path, identity: str, earlier: Iterable[str], seed: int | None) -> int:
    """Claim the folder for this run, and return the seed to use."""
    manifest = folder / "run.json"
    if manifest.exists():
        stored = json.loads(manifest.read_text(encoding="utf-8"))
        if stored["identity"] not in (identity, *earlier) or seed not in (None, stored["seed"]):
            raise ValueError(
                f"The checkpoint {folder} belongs to another fit, kind or seed. Use a new folder."
            )
        return stored["seed"]
    seed = fix_seed(seed)
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(manifest) as temporary:
        temporary.write_text(json.dumps({"identity": identity, "seed": seed}))
    return seed


def run_replicates(
    replicate: Replicate,
    n: int,
    seed: int | None,
    workers: Any,
    label: str,
    checkpoint: PathLike | None = None,
    identity: str = "",
    earlier_identities: Iterable[str] = (),
) -> Replicates:
    """Run ``replicate(seed)`` ``n`` times. ``identity`` stops a checkpoint being resumed by another run."""
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    seed = fix_seed(seed) if folder is None else _open_checkpoint(folder, identity, earlier_identities, seed)
    outcomes: dict[int, Any] = {}
    for index in range(n):
        if folder is not None and (file := folder / f"replicate-{index}.npz").exists():
            with np.load(file) as stored:
                outcomes[index] = str(stored["$failure"]) if "$failure" in stored else dict(stored)
    pending = [index for index in range(n) if index not in outcomes]

    def keep(position: int, outcome: Any) -> None:
        outcomes[pending[position]] = outcome
        if folder is not None:
            with atomic_path(folder / f"replicate-{pending[position]}.npz") as temporary:
                np.savez(temporary, **({"$failure": outcome} if isinstance(outcome, str) else outcome))

    seeds = np.random.SeedSequence(seed).spawn(n)
    run_tasks(partial(_attempt, replicate), [seeds[index] for index in pending], workers, label, keep)
    results = {i: outcomes[i] for i in range(n) if not isinstance(outcomes[i], str)}
    return Replicates(results, {i: outcomes[i] for i in range(n) if i not in results}, seed)
