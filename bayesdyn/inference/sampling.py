"""How many draws to take, and with which sampler."""

import os
import sys
from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesdyn.core.estimate import SAMPLER, Estimate
from bayesdyn.inference import hmc, mclmc, nuts, progress
from bayesdyn.inference.mode import LogDensity, whitened

AUTO = "auto"
MOST_DRAWS = 10_000  # in each chain
_FIRST_DRAWS = 800  # over all chains
_FEWEST_DRAWS = 100  # in each
_MOST_HMC_DRAWS = 8_000  # over all chains; a posterior that needs more is left to NUTS
_HMC_TUNE = 60  # and one more for each dimension
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2.0
_FRESH_MARGIN, _MOST_FRESH_GROWTH = 1.5, 4.0  # NUTS starts afresh, so it had better not fall short twice
_CAREFUL = 0.99  # the target_accept with which NUTS tries again after a divergence
_KINDS = {"mclmc": mclmc.MicrocanonicalChain, "hmc": hmc.HamiltonianChain}
_IN_WORDS = {
    "mclmc": "microcanonical Langevin Monte Carlo",
    "hmc": "Hamiltonian Monte Carlo with short paths and an accept step",
    "nuts": "NUTS",
}

#: Given draws by chain and their statistics: a result, and by what factor the draws are too few for its verdict.
type Judge[T] = Callable[[np.ndarray, xr.Dataset], tuple[T, float]]


def _say(text: str) -> None:
    if progress.enabled():
        print(text, file=sys.stderr)


def _by_short_steps[T](
    name: str,
    density: LogDensity,
    centre: np.ndarray,
    factor: np.ndarray,
    rng: np.random.Generator,
    settings: nuts.SamplerSettings,
    judge: Judge[T],
) -> T | None:
    """Return the result if its draws pass every check, and None as soon as they plainly will not."""
    cores = settings.cores or min(settings.chains, os.cpu_count() or 1)
    chains = hmc.Chains(
        whitened(density, centre, factor), len(centre), rng, settings.chains, cores, _KINDS[name]
    )
    if not chains.tune(min(_HMC_TUNE + len(centre), settings.tune), settings.target_accept):
        return None
    count = max(_FIRST_DRAWS // settings.chains, _FEWEST_DRAWS)
    while True:
        _say(f"Sampling {settings.chains} chains of {count:,} draws by {name.upper()}.")
        z, statistics = chains.up_to(count)
        if nuts.sampler_problems(statistics) or not chains.is_accurate():
            return None
        result, shortfall = judge(centre + z @ factor.T, statistics)
        if shortfall <= 1:
            return result
        count = int(count * np.clip(shortfall, _LEAST_GROWTH, _MOST_GROWTH))
        if count * settings.chains > _MOST_HMC_DRAWS:
            return None


def _by_nuts[T](
    density: LogDensity,
    centre: np.ndarray,
    factor: np.ndarray,
    rng: np.random.Generator,
    settings: nuts.SamplerSettings,
    judge: Judge[T],
) -> T:
    count = max(2 * _FIRST_DRAWS // settings.chains, _FEWEST_DRAWS)
    while True:
        points, statistics = nuts.run_nuts(density, centre, factor, rng, settings._replace(draws=count))
        result, shortfall = judge(points, statistics)
        if statistics["diverging"].any() and settings.target_accept < _CAREFUL:
            settings = settings._replace(target_accept=_CAREFUL)
        elif shortfall <= 1 or count == MOST_DRAWS or nuts.sampler_problems(statistics):
            return result  # more draws would not mend the sampler's own problems
        if shortfall > 1:
            count = min(int(count * min(_FRESH_MARGIN * shortfall, _MOST_FRESH_GROWTH)), MOST_DRAWS)


def sample[T](
    density: LogDensity,
    centre: np.ndarray,
    factor: np.ndarray,
    rng: np.random.Generator,
    settings: nuts.SamplerSettings,
    judge: Judge[T],
    *,
    nearly_normal: bool = True,
) -> tuple[T, str]:
    """Draw ``x = centre + factor @ z``. Return what ``judge`` made of the last draws, and the sampler's name."""
    if settings.draws != AUTO:
        return judge(*nuts.run_nuts(density, centre, factor, rng, settings))[0], "nuts"
    quick = ["mclmc", "hmc"] if len(centre) >= mclmc.LEAST_DIMENSIONS else ["hmc"]
    for name in quick if nearly_normal else []:
        if (result := _by_short_steps(name, density, centre, factor, rng, settings, judge)) is not None:
            return result, name
    return _by_nuts(density, centre, factor, rng, settings, judge), "nuts"


def record(estimate: Estimate, sampler: str, settings: nuts.SamplerSettings) -> None:
    """Say in an estimate which sampler ran, and what ``draws="auto"`` did."""
    estimate.details[SAMPLER] = sampler
    if settings.draws == AUTO and estimate.draws is not None:
        estimate.notes.append(
            f"draws='auto' took {settings.chains} chains of {estimate.draws.sizes['draw']:,} draws by "
            f"{_IN_WORDS[sampler]}. Its cap is {MOST_DRAWS:,} a chain."
        )
    if sampler == "mclmc":
        estimate.notes.append(
            "That sampler has no accept step. Its errors in energy imply that the posterior's s.d.s are off by at most "
            f"about {mclmc.bias_bound(estimate.groups['sample_stats']):.1%} in root mean square. A number of draws "
            "gives NUTS, which has no such bias."
        )
