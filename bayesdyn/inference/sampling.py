"""How many draws to take, and with which sampler."""

import os
import sys
from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesdyn.core.estimate import SAMPLER, Estimate
from bayesdyn.inference import hmc, nuts, progress
from bayesdyn.inference.density import GraphDensity

AUTO = "auto"
MOST_DRAWS = 10_000  # in each chain
_FIRST_DRAWS = 800  # over all chains
_FEWEST_DRAWS = 100  # in each
_MOST_HMC_DRAWS = 8_000  # over all chains; a posterior that needs more is left to NUTS
_HMC_TUNE = 60  # and one more for each dimension
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2.0
_FRESH_MARGIN, _MOST_FRESH_GROWTH = 1.5, 4.0  # NUTS starts afresh, so it had better not fall short twice
_CAREFUL = 0.99  # the target_accept with which NUTS tries again after a divergence

#: Given draws by chain and their statistics: a result, and by what factor the draws are too few for its verdict.
type Judge[T] = Callable[[np.ndarray, xr.Dataset], tuple[T, float]]


def _say(text: str) -> None:
    if progress.enabled():
        print(text, file=sys.stderr)


def _by_hmc[T](
    density: GraphDensity,
    centre: np.ndarray,
    factor: np.ndarray,
    rng: np.random.Generator,
    settings: nuts.SamplerSettings,
    judge: Judge[T],
) -> T | None:
    """Return the result if its draws pass every check, and None as soon as they plainly will not."""
    cores = settings.cores or min(settings.chains, os.cpu_count() or 1)
    chains = hmc.Chains(density.whitened(centre, factor), len(centre), rng, settings.chains, cores)
    if not chains.tune(min(_HMC_TUNE + len(centre), settings.tune), settings.target_accept):
        return None
    count = max(_FIRST_DRAWS // settings.chains, _FEWEST_DRAWS)
    while True:
        _say(f"Sampling {settings.chains} chains of {count:,} draws by HMC.")
        z, statistics = chains.up_to(count)
        if nuts.sampler_problems(statistics):
            return None
        result, shortfall = judge(centre + z @ factor.T, statistics)
        if shortfall <= 1:
            return result
        count = int(count * np.clip(shortfall, _LEAST_GROWTH, _MOST_GROWTH))
        if count * settings.chains > _MOST_HMC_DRAWS:
            return None


def _by_nuts[T](
    density: GraphDensity,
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
    density: GraphDensity,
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
    if nearly_normal and (result := _by_hmc(density, centre, factor, rng, settings, judge)) is not None:
        return result, "hmc"
    return _by_nuts(density, centre, factor, rng, settings, judge), "nuts"


def record(estimate: Estimate, sampler: str, settings: nuts.SamplerSettings) -> None:
    """Say in an estimate which sampler ran, and what ``draws="auto"`` did."""
    estimate.details[SAMPLER] = sampler
    if settings.draws == AUTO and estimate.draws is not None:
        name = "Hamiltonian Monte Carlo with short paths and an accept step" if sampler == "hmc" else "NUTS"
        estimate.notes.append(
            f"draws='auto' took {settings.chains} chains of {estimate.draws.sizes['draw']:,} draws by {name}. "
            f"Its cap is {MOST_DRAWS:,} a chain."
        )
