"""Earnings over whole periods, from the process in continuous time."""

from collections.abc import Mapping

import numpy as np

_MOST_DRAWS = 8_000_000  # at a time
_PEOPLE_AT_ONCE = 20_000
_SPARE = 4  # standard deviations of the number of jumps, for which random numbers are drawn


def log_earnings(
    params: Mapping[str, np.ndarray], people: int, periods: int, length: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the log of mean earnings, by person and period of ``length`` years, from the stationary distribution."""
    from bayesdyn.jumps.kernels import mean_earnings

    arrival, decay, sd = (params[name] for name in ("arrival", "decay", "sd"))
    expected = arrival * periods * length
    counts = np.ceil(expected + _SPARE * (np.sqrt(expected) + 1)).astype(int)
    # The batches do not depend on the rates, and each array has its own stream, so a jump keeps its random numbers.
    batch = max(min(_PEOPLE_AT_ONCE, int(_MOST_DRAWS / (10 * periods * length))), 1)
    earnings = np.empty((people, periods))
    for part in np.array_split(earnings, -(-people // batch)):
        waits = np.full((len(arrival), counts.max(), len(part)), np.inf)
        jumps = np.zeros(waits.shape)
        for c, count in enumerate(counts):
            of_waits, of_jumps = (np.random.default_rng(seed) for seed in rng.integers(2**63, size=2))
            waits[c, :count] = of_waits.standard_exponential((count, len(part))) / arrival[c]
            jumps[c, :count] = sd[c] * of_jumps.standard_normal((count, len(part)))
        part[:] = mean_earnings(waits, jumps, np.array(decay), float(length), periods)
    return np.log(earnings)
