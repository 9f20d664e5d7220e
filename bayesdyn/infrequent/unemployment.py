"""Unemployment whose end depends on how long it has lasted (equation 4.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdyn.core.process import as_panel
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel import Panel

_MAX_DURATION = 600


@dataclass(frozen=True)
class Unemployment:
    """A Markov chain in the length of the current spell without work.

    Parameters
    ----------
    stay_employed
        The chance that someone in work is in work next period.
    stay_unemployed
        The chance of another period without work after 1, 2, ... of them. The last holds from then on.
    table
        For an estimate: by duration, the periods ``at_risk`` and the ``probability`` of staying, with its ``se``.
    """

    stay_employed: float
    stay_unemployed: Sequence[float]
    table: pd.DataFrame | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        stay = tuple(map(float, np.ravel(self.stay_unemployed)))
        check_count("The number of durations", len(stay), 1, _MAX_DURATION)
        if not (all(0 <= p <= 1 for p in (self.stay_employed, *stay)) and stay[-1] < 1):
            raise ValueError(
                "Chances of staying run from 0 to 1, and the last must be below 1 for spells to end."
            )
        object.__setattr__(self, "stay_unemployed", stay)

    @classmethod
    def from_panel(
        cls, panel: Panel, *, below: float | None = None, max_duration: int = 12, until_end: bool = False
    ) -> "Unemployment":
        """Estimate each chance as a share of the periods at risk, following people from their first job.

        Parameters
        ----------
        panel
            A period without a record counts as one without work.
        below
            So does one in which ``y`` is below this.
        max_duration
            Longer spells are pooled with those of this length.
        until_end
            Whether the periods after a person's last record are without work, as in a register that covers
            everyone throughout. By default she has left the panel, so spells still running then are missed.
        """
        check_count("max_duration", max_duration, 1, _MAX_DURATION)
        y = as_panel(panel).wide().y
        working = ~np.isnan(y) if below is None else y >= below
        last = (
            np.full(len(y), y.shape[1]) if until_end else y.shape[1] - 1 - np.isnan(y)[:, ::-1].argmin(axis=1)
        )
        at_risk, stayed = np.zeros((2, len(y), max_duration + 1))
        duration = np.full(len(y), -1)  # unknown until the first job
        for t, now in enumerate(working.T):
            who = np.flatnonzero((duration >= 0) & (t <= last))
            at_risk[who, duration[who]] += 1
            stayed[who, duration[who]] += now[who] == (duration[who] == 0)
            duration = np.where(now, 0, np.where(duration < 0, -1, np.minimum(duration + 1, max_duration)))
        exits = np.flatnonzero((at_risk - stayed)[:, 1:].any(axis=0))
        if not len(exits):
            raise DataError(
                "No spell without work both starts and ends in this panel. Such periods must be gaps in it, or "
                "have y under below=."
            )
        # Durations at which no spell ended are pooled with the longest at which one did.
        at_risk, stayed = (np.add.reduceat(a, np.arange(exits[-1] + 2), axis=1) for a in (at_risk, stayed))
        total = at_risk.sum(axis=0)
        share = stayed.sum(axis=0) / total
        se = panel.clusters.errors(stayed - share * at_risk) / total
        table = pd.DataFrame({"at_risk": total.astype(int), "probability": share, "se": se})
        return cls(float(share[0]), tuple(share[1:]), table.rename_axis("duration"))

    def stationary(self) -> pd.Series:
        """Return the long-run shares by duration. 0 is in work, and the last includes all longer spells."""
        mass = np.cumprod([1.0, 1 - self.stay_employed, *self.stay_unemployed[:-1]])
        mass[-1] /= 1 - self.stay_unemployed[-1]
        return pd.Series(mass / mass.sum(), name="share").rename_axis("duration")

    def _employed(self, n: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield who is in work, period after period."""
        idle = np.array([1 - self.stay_employed, *self.stay_unemployed])
        duration = rng.choice(len(idle), n, p=self.stationary().to_numpy())
        while True:
            yield duration == 0
            duration = np.where(rng.random(n) < idle[duration], np.minimum(duration + 1, len(idle) - 1), 0)
