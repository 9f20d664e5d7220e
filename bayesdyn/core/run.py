"""What every estimator is told, beside the data and its own options."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bayesdyn.core.process import Process
from bayesdyn.data.panel import Panel


class Cluster(Protocol):
    """A ``dask.distributed.Client``."""

    def submit(self, *args: Any, **kwargs: Any) -> object: ...


type Workers = int | Cluster


@dataclass(frozen=True)
class Run:
    """The circumstances of one estimate.

    Attributes
    ----------
    start
        A process at which to start the search. Keep its context, in which its parameters have their meaning.
    pooled
        In ``fit_by``, the panel of all groups. Take the age origin and the reference age from it.
    fingerprint
        That of the data.
    replicate
        Whether only the estimate and its problems will be read, as in a bootstrap. Skip errors and cautions.
    rough
        Whether an estimate within a fraction of a standard error will do, as when a remedy is tried.
    earlier
        In a refit, the estimate that is being repeated. Keep its age origin, as a group keeps the pooled one.
    """

    seed: np.random.SeedSequence
    workers: Workers = 1
    start: Process | None = None
    pooled: Panel | None = None
    fingerprint: str = ""
    replicate: bool = False
    rough: bool = False
    earlier: Process | None = None

    def rng(self) -> np.random.Generator:
        """Return a new stream, independent of those handed out before."""
        return np.random.default_rng(self.seed.spawn(1)[0])

    def draws_rng(self) -> np.random.Generator:
        """Return a new stream for the draws of a fit, which differs between data sets even if the seed does not."""
        return np.random.default_rng(keyed(self.seed.spawn(1)[0], self.fingerprint))


def keyed(seed: np.random.SeedSequence, fingerprint: str) -> np.random.SeedSequence:
    """Mix a data set's fingerprint into a seed."""
    return np.random.SeedSequence([*seed.generate_state(4).tolist(), *fingerprint.encode()])
